"""Is the likelihood unbiased at the precision of DESI DR2, on the paper's bins?

The estimator's expected gradient, for a truth that is not the fiducial, is scaled to 820,000 forests at
60 per deg² and fitted. The errors are Fisher errors, which are the smallest and so the strictest.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from expected_gradient import Field, expected_p1d, expected_pairs

import lyapx
from lyapx.files.hdf5 import Header, create, open_file
from lyapx.files.px import load, store
from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.px_likelihood import last_bands
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.mocks import DESI, InventedSurvey
from lyapx.maths.theory.hankel import k_perp_grid
from lyapx.maths.window import uniform_window

BANDS, EDGES = Bands(PAPER_Z, PAPER_K_PAR), PAPER_THETA
COUNTS = 820_000 * np.r_[1, 60 * np.degrees(1) ** 2 * np.pi * np.diff(EDGES**2) / 2]
FIDUCIAL = lyapx.flux_model()
TRUTH = FIDUCIAL.updated(bias=-0.12, beta=1.65, alpha_par=1.02, alpha_perp=0.98)
PARAMETERS = ("bias", "beta", "alpha_par", "alpha_perp")


def representative(count):
    """DESI-like forests that sample quasar redshift and noise evenly, and reach the highest redshift."""
    pool = InventedSurvey(replace(DESI, forests=50 * count), 1).load(np.arange(50 * count))
    pool.sort(key=lambda forest: forest.z_quasar)
    groups = [sorted(pool[i : i + 50], key=lambda f: np.median(f.noise)) for i in range(0, len(pool), 50)]
    return [group[int(50 * ((0.618034 * i + 0.5) % 1))] for i, group in enumerate(groups)] + pool[-1:]


def expectation(n_pairs, n_p1d):
    """All the rows, with the window of the paired forests; and row 0 alone, with the window of its own."""
    field, basis = Field(TRUTH, BANDS, EDGES), decompose(BANDS, PRESETS["default"])
    p1d = expected_p1d(field, representative(n_p1d), BANDS, basis=basis)
    gradient, fisher = np.zeros((len(EDGES), BANDS.size)), np.zeros((len(EDGES), BANDS.size, BANDS.size))
    scale = COUNTS[0] / p1d.n_pairs[0]
    p1d = replace(p1d, gradient=scale * p1d.gradient, fisher=scale * p1d.fisher)
    gradient[0], fisher[0] = p1d.gradient[0], p1d.fisher[0]
    for rows in np.split(np.arange(1, len(EDGES)), [5, 10, 14, 18]):
        pairs = expected_pairs(field, representative(n_pairs), BANDS, EDGES, rows, basis=basis)
        scale = COUNTS[rows] / pairs.n_pairs[rows]
        gradient[rows] = scale[:, None] * pairs.gradient[rows]
        fisher[rows] = scale[:, None, None] * pairs.fisher[rows]
    # The gradient is that of pairs spread evenly over each annulus.
    parts = np.linspace(EDGES[:-1], EDGES[1:], pairs.theta_weight.shape[1] + 1).T
    angles = {"theta_weight": np.diff(parts**2), "theta_mean": 2 / 3 * np.diff(parts**3) / np.diff(parts**2)}
    return replace(pairs, gradient=gradient, fisher=fisher, n_pairs=COUNTS, **angles), p1d


def worst(measurement, predicted, rows):
    """The largest |pull| in some rows, with and without their last k∥ bands."""
    pulls = np.abs(measurement.power - predicted.reshape(-1, *BANDS.shape)) / measurement.error
    inner = np.where(last_bands(measurement), 0, pulls)
    return f"{np.nanmax(inner[rows]):.3f} (last band {np.nanmax((pulls - inner)[rows]):.3f})"


def report_bands(survey, p1d):
    own = Predictor(survey)
    nodes = TRUTH(BANDS.z[:, None], k_perp_grid()[:, None, None], BANDS.k_par)
    print("Worst Px band, in σ")
    for label, predicted in {
        "the data's window": own(TRUTH),
        "the window of other forests": Predictor(replace(survey, window=p1d.window))(TRUTH),
        "a uniform window": Predictor(replace(survey, window=uniform_window(BANDS)))(TRUTH),
        "sampling at the nodes": np.tensordot(own.hankel, nodes, axes=1),
    }.items():
        print(f"  {label:30}{worst(survey, predicted, slice(1, None))}")
    print("Worst P1D band, in σ:", worst(p1d, Predictor(p1d)(TRUTH), 0))


def report_fits(survey):
    print("Offset from the truth in σ (and σ) of", ", ".join(PARAMETERS), "for k̃ < 0.005 s/km")
    whole = lyapx.Spectrum.of(SpectrumSource(survey, FIDUCIAL, "fisher"))
    cross = whole.without_p1d()
    p3d = cross.convert("p3d").without_zero_modes()
    for label, spectrum, broadband in (
        ("Px", cross.without_zero_modes(), 0),
        ("Px, broadband", cross.without_zero_modes(), 3),
        ("Px and P1D", whole.without_zero_modes(), 0),
        ("P3D", p3d, 0),
        ("P3D′", p3d.convert("polar"), 0),
    ):
        result = lyapx.fit(spectrum.cut(0.005), PARAMETERS, broadband=broadband)
        offsets = (result.values - [TRUTH.parameters[name] for name in PARAMETERS]) / result.errors
        print(f"  {label:16}", *(f"{x:+.3f} ({e:.4f})" for x, e in zip(offsets, result.errors, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cache", type=Path, help="an HDF5 file for the expected gradient, reused if it exists"
    )
    parser.add_argument("--paired", type=int, default=11, help="forests that are paired in every θ bin")
    parser.add_argument("--single", type=int, default=120, help="forests for P1D")
    args = parser.parse_args()
    if not args.cache.exists():
        survey, p1d = expectation(args.paired, args.single)
        with create(args.cache, "expectation", Header()) as file:
            store(file.create_group("survey"), survey)
            store(file.create_group("p1d"), p1d)
    with open_file(args.cache, "expectation") as file:
        survey, p1d = load(file["survey"]), load(file["p1d"])
    report_bands(survey, p1d)
    report_fits(survey)


if __name__ == "__main__":
    main()
