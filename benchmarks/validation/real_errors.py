"""Why are some χ² large on small real samples? The S/N null test of P1D, Px, and shuffled galaxies."""

import argparse
import logging
from dataclasses import replace
from functools import cache
from itertools import compress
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
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import driver
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.estimator.tracers.assembly import tracer_measurements
from lyapx.maths.inference.combination import combine
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.uncertainty.null_statistics import shuffled_tracers_test, split_test
from lyapx.runtime.world import World
from lyapx.stages import pipeline
from lyapx.stages.correlate import configured_estimator, configured_tracer_estimator
from lyapx.stages.halo import Halo
from lyapx.stages.ingest import ingest
from lyapx.tasks.null_tests import lower_half, with_shuffled_redshifts

BANDS = Bands(
    np.array(size([2.0, 2.4, 2.8, 3.2, 3.6], tiny=[2.2, 2.3])),
    np.array(size([0, 1, 2, 3.5, 5, 7.5, 10, 14, 18, 24], tiny=[0, 1, 2, 4])) * 1e-3,
)
# The four θ bins of real_data.rst, a gap, and then three in which the forests' own Px is negligible.
THETA = np.array([0, 0.001, 0.002, 0.0035, 0.005, 0.01, 0.014, 0.018, 0.022])
CLOSE, WIDE = slice(1, 5), slice(6, 9)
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


def configured(deltas, work, settings):
    keys = [f'input.deltas="{deltas}"', f'output.directory="{work / "run"}"', "input.var_lss_mod=1"]
    bins = [f"bins.{name}={' '.join(map(str, getattr(BANDS, name)))}" for name in ("z", "k_par")]
    return parse_config("", [*keys, *bins, *settings])


def read(config):
    """The survey of a config, and its forests."""
    survey = ingest(config, WORLD)
    forests = survey.load(range(len(survey.catalogue)))
    survey.discard()
    return survey, forests


@cache
def basis():
    return decompose(BANDS, PRESETS["default"])


def measure(survey, forests, theta, **options):
    smoothing = survey.noise_smoothing
    return driver.measure(
        forests, BANDS, theta, basis=basis(), limit_k=False, noise_smoothing=smoothing, **options
    )


# The S/N null test.


def null_results(config):
    """P1D's NullResult with the Gaussian covariance, and with the resampled one."""
    survey, forests = read(config)
    is_noisy = lower_half(survey.catalogue, "snr")
    halves = [
        measure(survey, list(compress(forests, half)), THETA[:1], zero_sum="no")
        for half in (is_noisy, ~is_noisy)
    ]
    whole, gaussian = combine(halves, ["noisy", "quiet"]), [replace(half, p1d_groups=None) for half in halves]
    return [split_test(whole, each, "gaussian", MODEL, interleaved=True)[0] for each in (gaussian, halves)]


def null_table(data, work):
    rows = []
    for number, (name, settings) in enumerate(NOISES.items()):
        config = configured(data / "eboss_p1d", work, settings)
        results = kept(work / f"null{number}.pkl", lambda config=config: null_results(config))
        rows.append(
            [name, *(f"{each.chi2:.0f} / {each.dof}, p = {each.probability:.1g}" for each in results)]
        )
    write_table("real_errors_null", ["Noise and weights", "``gaussian``", "``resampled``"], rows)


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


def shifted_measurement(config):
    """Its first realisation is the data."""
    (survey, forests), rng = read(config), np.random.default_rng(0)
    return measure(
        survey, [with_shifts(each, size(100, tiny=2), rng) for each in forests], THETA, max_chi2=np.inf
    )


def fisher_chi2(measurement, gradients, rows):
    """χ²/ν of some rows of gradients (..., T, P), and ν."""
    inverse, chosen = measurement.inverse_fisher[0][rows], gradients[..., rows, :]
    dof = round(np.einsum("tab,tba", inverse, measurement.fisher[rows]))
    return np.einsum("...ta,tab,...tb->...", chosen, inverse, chosen) / dof, dof


def fisher_row(measurement, rows):
    def less_prediction(assumed):
        expected = np.einsum("tab,tb->ta", assumed.fisher, Predictor(assumed)(MODEL) - assumed.fiducial)
        return fisher_chi2(measurement, measurement.gradient - expected, rows)[0]

    against_zero, dof = fisher_chi2(measurement, measurement.gradient, rows)
    signal, both = less_prediction(replace(measurement, zero_sum=None)), less_prediction(measurement)
    shifted, _ = fisher_chi2(measurement, measurement.realisations[1:], rows)
    values = against_zero, signal, both, shifted.mean(), shifted.std(), np.mean(shifted > both)
    return [measurement.n_pairs[rows].sum(), dof, *(f"{value:.2f}" for value in values)]


def fitted_row(measurement):
    """For the close bands that a fit takes. The shifted forests get the covariance of the real ones."""
    px = Spectrum.of(SpectrumSource(measurement, MODEL, "gaussian"))
    fitted = px.without_p1d().without_zero_modes().select(theta=(0, THETA[CLOSE][-1]))
    chi2, dof = fitted.chi2(MODEL), fitted.dof
    # The data's residual from these bands is the power that each shift measures.
    difference = measurement.gradient - measurement.realisations[1:]
    bands = np.einsum("tab,rtb->rta", measurement.inverse_fisher[0], difference) + measurement.fiducial
    shifted = np.array([np.sum(fitted.likelihood.residual(each) ** 2) for each in bands])
    return [
        f"{chi2:.0f} / {dof}",
        f"{chdtrc(dof, chi2):.1g}",
        f"{shifted.mean() / dof:.2f}",
        f"{shifted.std() / np.sqrt(2 * dof):.1f}",
        f"{np.mean(shifted > chi2):.2f}",
    ]


def px_tables(data, work):
    measured = {}
    for name, settings in SAMPLES.items():
        config = configured(data / name, work, settings)
        measured[f"``{name}``"] = kept(
            work / f"{name}.pkl", lambda config=config: shifted_measurement(config)
        )
    write_table(
        "real_errors_px",
        ["Folder", "θ", "Pairs", "ν", "Against zero", "Less signal", "And zero sum", "Shifted", "Rms", "p"],
        [
            [name, label, *fisher_row(each, rows)]
            for label, rows in {"close": CLOSE, "wide": WIDE}.items()
            for name, each in measured.items()
        ],
    )
    header = ["Folder", "χ²/ν", "p from χ²", "Shifted: χ²/ν", "Its rms over √(2/ν)", "p from the shifts"]
    write_table("real_errors_fitted", header, [[name, *fitted_row(each)] for name, each in measured.items()])


# Shuffled galaxies.


def galaxy_shuffles(folder, work):
    """The measurement with the real galaxies, and then those with their redshifts permuted.

    The forests' own sums are made once, which lyapx-null would repeat for each.
    """
    config = configured(folder, work, [*CLAMATO, f'tracers.catalogue="{folder / "galaxies.txt"}"'])
    pipeline.run(config, WORLD, ("decompose", "project", "correlate"), force=False)
    directory = config.output.directory
    whole, index, modes = (
        read_px(directory / "px.h5"),
        read_index(directory),
        read_basis(directory / "basis.h5"),
    )
    forests = configured_estimator(config, modes, index.weighted(modes.grids))
    galaxies = read_tracers(config).tracers.between(*config.bins.bands.z[[0, -1]])
    measurements = [whole]
    with Halo(directory, index, forests.storage, WORLD).serving() as fetch:
        sample = forests.sum_sample(fetch)
        for seed in range(size(20, tiny=2)):
            estimator = configured_tracer_estimator(config, forests, with_shuffled_redshifts(galaxies, seed))
            total, owners = estimator.empty_total(), forests.catalogue.kept
            estimator.add_tile(total, owners, estimator.sum_tile(owners, fetch))
            (tracers,) = tracer_measurements(
                estimator,
                total,
                sample,
                estimator.sum_sample(fetch, sample),
                signal=None,
                has_zero_sum=whole.zero_sum is not None,
            )
            measurements.append(replace(whole, tracers=tracers))
    return measurements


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
