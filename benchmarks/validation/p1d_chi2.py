"""The paper's table of P1D χ² against the accuracy knobs, on one mock.

    python benchmarks/validation/p1d_chi2.py [--excess 0.05] [--only default paper]

The mock has as many independent sight lines as BOSS: a few BOSS-like forests, each drawn many times from
its exact covariance. All analyses take about a quarter of an hour.
"""

import argparse
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import PAPER_K_PAR, PAPER_Z, Bands
from lyapx.maths.estimator.accuracy import PRESETS, Accuracy
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.pairwise.truncation import fisher_mask
from lyapx.maths.forest import Forest
from lyapx.maths.measurement import Measurement
from lyapx.maths.mocks import BOSS, mock_forests
from lyapx.maths.theory.p1d import pd2013
from lyapx.maths.units import SPEED_OF_LIGHT, Array

BANDS = Bands(PAPER_Z, PAPER_K_PAR)
N_FORESTS, N_DRAWS = 150, 900
PAPER = PRESETS["paper"]
ANALYSES = {
    "exact": PRESETS["exact"],
    "default": PRESETS["default"],
    "paper": PAPER,
    "paper, f_z = 0.1": replace(PAPER, f_z=0.1),
    "paper, f_k = 0.00045": replace(PAPER, f_k=4.5e-4),
    "paper, e_min = 0.03": replace(PAPER, e_min=0.03),
    "paper, f_norm = 0.995": replace(PAPER, f_norm=0.995),
    "paper, dk_off = 0.000743": replace(PAPER, dk_off=7.43e-4),
}


def drawn(forest: Forest, excess: float, rng: np.random.Generator) -> Forest:
    """The forest with N_DRAWS new δ, from a covariance that is integrated here directly."""
    v, width, length = forest.velocity, forest.pixel_width.mean(), 2**15
    k = 2 * np.pi * np.fft.rfftfreq(length, width / 4)
    window = np.exp(-((k * forest.resolution) ** 2)) * np.sinc(k * width / (2 * np.pi)) ** 2
    slices = np.linspace(v[0], v[-1], 8)
    power = (1 + excess) * pd2013(np.expm1(slices / SPEED_OF_LIGHT)[:, None], k) * window
    xi = np.fft.irfft(power)[:, : 4 * len(v) : 4] / (width / 4)
    table = CubicSpline(slices, xi)(np.linspace(v[0], v[-1], 2 * len(v) - 1))
    i = np.flatnonzero(forest.usable)
    covariance = table[np.add.outer(i, i), np.abs(np.subtract.outer(i, i))] + np.diag(forest.noise[i])
    delta = np.zeros((N_DRAWS, len(v)), np.float32)
    delta[:, i] = rng.standard_normal((N_DRAWS, len(i))) @ np.linalg.cholesky(covariance).T
    return replace(forest, delta=delta)


@cache
def mock(excess: float) -> list[Forest]:
    rng = np.random.default_rng(1)
    return [
        drawn(f, excess, rng)
        for f in mock_forests(replace(BOSS, forests=N_FORESTS), default_flux_power(), seed=1)
    ]


@cache
def measured(accuracy: Accuracy, excess: float) -> Measurement:
    return measure(mock(excess), BANDS, np.zeros(1), accuracy=accuracy)


def chi2(accuracy: Accuracy, excess: float) -> list[float]:
    """Against the truth, for all bands and with the last one and two k∥ nodes marginalised."""
    # The cuts on F come last, so analyses that differ only in them share a run.
    result = measured(replace(accuracy, f_z=np.inf, f_k=np.inf), excess)
    covariance = np.linalg.inv(N_DRAWS * result.fisher[0] * fisher_mask(BANDS, accuracy.f_z, accuracy.f_k))
    residual: Array = covariance @ result.realisations[:, 0].sum(axis=0)
    residual -= result.window.project(excess * result.fiducial_p1d)
    kept = [BANDS.first(len(BANDS.k_par) - dropped) for dropped in range(3)]
    return [
        residual[bands] @ np.linalg.solve(covariance[np.ix_(bands, bands)], residual[bands]) for bands in kept
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--excess", type=float, default=0.05, help="the true P1D over the fiducial, less 1")
    parser.add_argument("--only", nargs="+", choices=list(ANALYSES), default=list(ANALYSES))
    args = parser.parse_args()
    print(f"{N_FORESTS * N_DRAWS} sight lines\n{'bands':<26}{147:8}{140:8}{133:8}")
    for name in args.only:
        print(
            f"{name:<26}" + "".join(f"{value:8.1f}" for value in chi2(ANALYSES[name], args.excess)),
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
