"""The paper's table of P1D χ² against the accuracy knobs, with no noise.

The estimator's exact mean on some BOSS-like forests is scaled to as many sight lines as BOSS has. The table
has what each analysis's bias adds to the χ² of the true P1D.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from evidence import size, write_table
from expected_gradient import expected_p1d
from scipy.interpolate import CubicSpline

from lyapx.maths.bands import P1D_ROW, PAPER_K_PAR, PAPER_Z, Bands
from lyapx.maths.estimator.accuracy import PRESETS, Accuracy
from lyapx.maths.estimator.pairwise.truncation import fisher_mask
from lyapx.maths.forest import Forest
from lyapx.maths.measurement import Measurement
from lyapx.maths.mocks import BOSS, InventedSurvey
from lyapx.maths.theory.p1d import pd2013
from lyapx.maths.units import SPEED_OF_LIGHT, Array

BANDS = size(Bands(PAPER_Z, PAPER_K_PAR), tiny=Bands(PAPER_Z[1:3], PAPER_K_PAR[:6]))
FORESTS, SIGHT_LINES = size(24, tiny=3), 135_000
EXCESS = 0.05  # of the true P1D over the fiducial
PAPER = PRESETS["paper"]
KNOBS = {"f_z": 0.1, "f_k": 4.5e-4, "e_min": 0.03, "f_norm": 0.995, "dk_off": 7.43e-4}
ANALYSES = {f"``{preset}``": PRESETS[preset] for preset in ("exact", "default", "paper")} | {
    f"``paper``, ``{knob} = {value}``": replace(PAPER, **{knob: value}) for knob, value in KNOBS.items()
}


def signal(forest: Forest) -> Array:
    """(pixels, pixels) the covariance of the true P1D, which is integrated here directly."""
    v, width, length = forest.velocity, forest.pixel_width.mean(), 2**15
    k = 2 * np.pi * np.fft.rfftfreq(length, width / 4)
    window = np.exp(-((k * forest.resolution) ** 2)) * np.sinc(k * width / (2 * np.pi)) ** 2
    slices = np.linspace(v[0], v[-1], 8)
    power = (1 + EXCESS) * pd2013(np.expm1(slices / SPEED_OF_LIGHT)[:, None], k) * window
    xi = np.fft.irfft(power)[:, : 4 * len(v) : 4] / (width / 4)
    table = CubicSpline(slices, xi)(np.linspace(v[0], v[-1], 2 * len(v) - 1))
    i = np.arange(len(v))
    return table[np.add.outer(i, i), np.abs(np.subtract.outer(i, i))]


@cache
def expected(accuracy: Accuracy) -> Measurement:
    """The mean of the estimator, for forests that sample the quasars' redshifts evenly."""
    pool = InventedSurvey(replace(BOSS, forests=20 * FORESTS), 1).load(np.arange(20 * FORESTS))
    forests = sorted(pool, key=lambda forest: forest.z_quasar)[19::20]
    return expected_p1d(signal, forests, BANDS, accuracy=accuracy)


def added_chi2(accuracy: Accuracy) -> list[float]:
    """For all bands, and with the last one and two k∥ nodes marginalised."""
    # The cuts on F come last, so analyses that differ only in them share a run.
    result = expected(replace(accuracy, f_z=np.inf, f_k=np.inf))
    fisher = result.fisher[P1D_ROW]
    cut = fisher * fisher_mask(BANDS, accuracy.f_z, accuracy.f_k)
    bias = np.linalg.solve(cut, result.gradient[P1D_ROW]) - result.window.project(
        EXCESS * result.fiducial_p1d
    )
    # The cut matrix need not be positive, so the errors are those of the whole one.
    covariance = np.linalg.inv(fisher)
    copies = SIGHT_LINES / result.n_pairs[P1D_ROW]
    kept = [BANDS.first(len(BANDS.k_par) - dropped) for dropped in range(3)]
    return [copies * bias[b] @ np.linalg.solve(covariance[np.ix_(b, b)], bias[b]) for b in kept]


def main() -> None:
    found = {name: added_chi2(ANALYSES[name]) for name in size(ANALYSES, tiny=list(ANALYSES)[:4])}
    write_table(
        "accuracy_p1d",
        ["Analysis", *(f"{BANDS.size - dropped * len(BANDS.z)} bands" for dropped in range(3))],
        [[name, *(f"{value:.1f}" for value in values)] for name, values in found.items()],
    )


if __name__ == "__main__":
    main()
