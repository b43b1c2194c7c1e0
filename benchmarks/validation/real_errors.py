"""Why are some χ² large on small real samples? The S/N null test of P1D, Px, and shuffled galaxies."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from evidence import kept, size, write_table
from scipy.special import chdtrc

from lyapx.files.basis import read_basis
from lyapx.files.config import parse_config
from lyapx.files.models import default_flux_power
from lyapx.files.px import read_px
from lyapx.files.spectra import read_index
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths.estimator.driver import measure
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.uncertainty.null_statistics import shuffled_tracers_test, split_test
from lyapx.runtime.world import World
from lyapx.stages import pipeline
from lyapx.stages.correlate import correlate
from lyapx.stages.ingest import ingest
from lyapx.tasks.null_tests import lower_half, with_shuffled_redshifts

CONFIG = f"""
[input]
var_lss_mod = 1
[bins]
z = {size("2.0 2.4 2.8 3.2 3.6", tiny="2.2 2.3")}
k_par = {size("0 0.001 0.002 0.0035 0.005 0.0075 0.01 0.014 0.018 0.024", tiny="0 0.001 0.002 0.004")}
theta = 0 0.001 0.002 0.0035 0.005
k_par_limit = none
"""
NOISES = {
    "1/IVAR": ["weights.noise_smoothing=0"],
    "1/IVAR, smoothed weights": [],
    "From DIFF": ["weights.noise_smoothing=0", "input.noise_calibration=diff"],
    "From DIFF, smoothed weights": ["input.noise_calibration=diff"],
}
SAMPLES = {
    "boss_p1d": [],
    "boss_bao": ["input.resolution=80"],
    "desi_table": ["input.resolution=45"],
    "desi_p1d": [],
}
CLAMATO = [
    f"bins.z={size('2.0 2.3 2.6', tiny='2.25 2.3')}",
    "bins.k_par=0 0.0004 0.0008 0.0012 0.0018 0.0027 0.004 0.006",
    "bins.theta=0 0.0004 0.001 0.0023 0.005",
    "accuracy.fisher=local",
]
MODEL, WORLD = default_flux_power(), World()


def run(deltas, work, settings):
    """The config of a run up to correlate, and its measurement."""
    config = parse_config(
        CONFIG, [f'input.deltas="{deltas}"', f'output.directory="{work / "run"}"', *settings]
    )
    pipeline.run(config, WORLD, ("decompose", "project", "correlate"), force=False)
    return config, read_px(config.output.directory / "px.h5")


# The S/N null test.


def split_results(config, whole, first_half):
    """P1D's NullResult with the Gaussian covariance, and with the resampled one."""
    halves = [correlate(config, WORLD, selected=half) for half in (first_half, ~first_half)]
    gaussian = [replace(half, p1d_groups=None) for half in halves]
    return [split_test(whole, each, "gaussian", MODEL, interleaved=True)[0] for each in (gaussian, halves)]


def null_results(deltas, work, settings, *, n_random=0):
    """Those of the split by S/N, and then of some random splits."""
    config, whole = run(deltas, work, ["bins.theta=0", *settings])
    by_snr = lower_half(read_index(config.output.directory).catalogue, "snr")
    splits = [by_snr, *(np.random.default_rng(seed).permutation(by_snr) for seed in range(n_random))]
    return [split_results(config, whole, half) for half in splits]


def null_table(data, work):
    rows, n_random = [], size(12, tiny=2)
    for number, (name, settings) in enumerate(NOISES.items()):
        count = n_random if number == len(NOISES) - 1 else 0
        by_snr, *at_random = kept(
            work / f"null{number}.pkl",
            lambda settings=settings, count=count: null_results(
                data / "eboss_p1d", work, settings, n_random=count
            ),
        )
        rows.append([name, *(f"{r.chi2:.0f} / {r.dof}, p = {r.probability:.2g}" for r in by_snr)])
    reduced = np.array([[result.chi2 / result.dof for result in each] for each in at_random])
    rows.append([f"The same, {n_random} random splits: χ²/ν", *map(mean_and_error, reduced.T)])
    write_table("real_errors_null", ["Noise", "``gaussian``", "``resampled``"], rows)


# Px of the small samples.


def with_shifts(forest, count, rng):
    """The forest, and more realisations in which its δ has slid along the pixels, mirrored at the ends.

    δ is in units of its rough rms as it slides, so that noisy pixels stay noisy.
    """
    usable = forest.usable
    rms = np.sqrt(forest.noise[usable] + 0.1)
    scaled = forest.delta[usable] / rms
    cycle = np.r_[scaled, scaled[::-1]]
    delta = np.tile(forest.delta, (count + 1, 1))
    places = rng.integers(len(cycle), size=(count, 1)) + np.arange(len(scaled))
    delta[1:, usable] = cycle[places % len(cycle)] * rms
    return replace(forest, delta=delta)


def fisher_chi2(measurement, gradients):
    """χ²/ν of the pair rows of gradients (..., T, P), and ν."""
    inverse, pairs = measurement.inverse_fisher[0][1:], gradients[..., 1:, :]
    dof = round(np.einsum("tab,tba", inverse, measurement.fisher[1:]))
    return np.einsum("...ta,tab,...tb->...", pairs, inverse, pairs) / dof, dof


def px_figures(deltas, work, settings):
    config, whole = run(deltas, work, settings)
    directory, rng = config.output.directory, np.random.default_rng(0)
    catalogue = read_index(directory).catalogue
    positions = np.c_[catalogue["ra"], catalogue["dec"]]
    shuffles = [
        correlate(config, WORLD, positions=rng.permutation(positions)) for _ in range(size(8, tiny=2))
    ]

    survey = ingest(config, WORLD)
    forests = [
        with_shifts(each, size(200, tiny=2), rng) for each in survey.load(range(len(survey.catalogue)))
    ]
    survey.discard()
    options = {"limit_k": False, "max_chi2": np.inf, "noise_smoothing": survey.noise_smoothing}
    shifted = measure(
        forests, whole.bands, whole.theta_edges, basis=read_basis(directory / "basis.h5"), **options
    )

    def less_prediction(measurement):
        expected = Predictor(measurement)(MODEL) - measurement.fiducial
        return fisher_chi2(whole, whole.gradient - np.einsum("tab,tb->ta", whole.fisher, expected))[0]

    # The bands that a fit takes. The shifted forests get the covariance of the real ones.
    fitted = Spectrum.of(SpectrumSource(whole, MODEL, "gaussian")).without_p1d().without_zero_modes()
    # The residual of these bands is the power that each shift measures.
    bands = (
        np.einsum("tab,rtb->rta", whole.inverse_fisher[0], whole.gradient - shifted.realisations[1:])
        + whole.fiducial
    )
    return {
        "zero": fisher_chi2(whole, whole.gradient),
        "signal": less_prediction(replace(whole, zero_sum=None)),
        "both": less_prediction(whole),
        "shifted": fisher_chi2(shifted, shifted.realisations[1:])[0],
        "shuffled": [fisher_chi2(each, each.gradient)[0] for each in shuffles],
        "fitted": (fitted.chi2(MODEL), fitted.dof),
        "fitted, shifted": np.array([np.sum(fitted.likelihood.residual(each) ** 2) for each in bands]),
    }


def px_tables(data, work):
    of_fisher, of_gaussian = [], []
    for name, settings in SAMPLES.items():
        found = kept(
            work / f"{name}.pkl", lambda name=name, keys=settings: px_figures(data / name, work, keys)
        )
        (zero, dof), shifted = found["zero"], found["shifted"]
        of_fisher.append(
            [
                f"``{name}``",
                dof,
                *(f"{value:.2f}" for value in (zero, found["signal"], found["both"])),
                f"{shifted.mean():.2f}, rms {shifted.std():.2f}",
                mean_and_error(found["shuffled"]),
                f"{np.mean(shifted > found['both']):.2f}",
            ]
        )
        (chi2, dof), shifted = found["fitted"], found["fitted, shifted"]
        of_gaussian.append(
            [
                f"``{name}``",
                f"{chi2:.0f} / {dof}",
                f"{chdtrc(dof, chi2):.2g}",
                f"{shifted.mean() / dof:.2f}",
                f"{shifted.std() / np.sqrt(2 * dof):.1f}",
                f"{np.mean(shifted > chi2):.2f}",
            ]
        )
    header = [
        "Folder",
        "ν",
        "Against zero",
        "Less the signal",
        "And the zero sum",
        "Shifted",
        "Shuffled",
        "p",
    ]
    write_table("real_errors_px", header, of_fisher)
    header = ["Folder", "χ²/ν", "p from χ²", "Shifted: χ²/ν", "Its rms over √(2/ν)", "p from the shifts"]
    write_table("real_errors_fitted", header, of_gaussian)


# Shuffled galaxies.


def galaxy_shuffles(folder, work):
    """The measurement with the real galaxies, and then those with their redshifts permuted."""
    config, whole = run(folder, work, [*CLAMATO, f'tracers.catalogue="{folder / "galaxies.txt"}"'])
    galaxies = read_tracers(config).tracers.between(*config.bins.bands.z[[0, -1]])
    catalogues = (with_shuffled_redshifts(galaxies, seed) for seed in range(size(20, tiny=2)))
    return [whole, *(correlate(config, WORLD, tracers=each) for each in catalogues)]


def galaxy_pulls(whole, shuffled):
    """The amplitude over its error: as if the catalogue were real, and from the null test."""
    model = MODEL.updated(bias=-0.11, tracer_bias=1.5)
    bands = Spectrum.of(SpectrumSource(shuffled, model, "gaussian"), "tracers").without_zero_modes()
    minus, zero, plus = (bands.chi2(lambda *k, a=a: a * model.tracer_cross(*k)) for a in (-1, 0, 1))
    _, amplitude = shuffled_tracers_test(whole, shuffled, "gaussian", model)
    return (minus - plus) / 4 / np.sqrt((minus + plus) / 2 - zero), amplitude.value / amplitude.error


def galaxy_table(data, work):
    whole, *shuffles = kept(work / "galaxies.pkl", lambda: galaxy_shuffles(data / "clamato", work))
    pulls = np.array([galaxy_pulls(whole, each) for each in shuffles])
    names = ["Fitted as a real catalogue", "``shuffle_tracers``"]
    rows = [
        [name, mean_and_error(each), f"{each.std(ddof=1):.2f}"]
        for name, each in zip(names, pulls.T, strict=True)
    ]
    write_table("real_errors_galaxies", ["Amplitude over its error", "Mean", "Scatter"], rows)


def mean_and_error(values):
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"


def main():
    parts = {"null": null_table, "px": px_tables, "galaxies": galaxy_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder for the runs")
    parser.add_argument("data", type=Path, metavar="DATA", help="holds the folders of real_data.rst")
    parser.add_argument("part", choices=parts)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    parts[args.part](args.data.resolve(), args.work.resolve())


if __name__ == "__main__":
    main()
