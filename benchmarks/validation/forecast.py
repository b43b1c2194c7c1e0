"""What errors on the BAO scales would lyapx give for DESI DR2, from forests, from quasars, and from both?

Round patches of a DESI-like sky go through the estimator, and their gradient is set to that of the preset's
model. A patch loses pairs at its edge, in proportion to 1/√area. So the information per forest is measured
for several areas, and continued along a line in 1/√area to that of DR2.
"""

import argparse
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from bao_bins import bao_config
from evidence import kept, size, write_table
from expected_gradient import with_gradient
from noise_free import FORESTS

import lyapx
from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator.driver import measure
from lyapx.maths.inference.combination import add_realisations
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.mocks import DESI, InventedSurvey
from lyapx.maths.theory.terms.metals import SILICON
from lyapx.maths.tracers import Tracers
from lyapx.tasks.fit import fitted_bands

QUASARS = 1_200_000
# Those without a forest are spread evenly over these redshifts.
NEARER_QUASARS = (1.77, 2.1)
# Three of DESI's pixels in one. They keep all k∥ that the BAO bins measure, and are far quicker to weight.
REBINNED = replace(DESI, pixel=3 * DESI.pixel, noise=DESI.noise / np.sqrt(3), resolution=(64.0, 76.0))
LYB_REGION = (920.0, 1020.0)  # Å
MODEL = lyapx.flux_model(preset="desi")
SCALES = ("alpha_par", "alpha_perp")
SPECTRA = {"forest": "Forest × forest", "tracers": "Quasar × forest", "joint": "**Joint**"}
PUBLISHED = ["DESI DR2 (arXiv:2503.14739), statistical", "1.14%", "1.33%", "-0.43", "2.33"]


def lyb_region(forest):
    """The Lyβ region of the same quasar, with the same noise and resolution. None if it is too blue."""
    wavelength = replace(REBINNED, rest_frame=LYB_REGION, z_quasar=(3.0, 3.5)).wavelength(forest.z_quasar)
    if len(wavelength) < 20:
        return None

    def rise_in_blue(pixels):
        return (1 + np.exp((REBINNED.blue_limit - pixels) / 100)) ** 2

    noise = np.median(forest.noise / rise_in_blue(forest.wavelength)) * rise_in_blue(wavelength)
    return replace(forest, wavelength=wavelength, delta=np.zeros(len(wavelength)), noise=noise, is_lyb=True)


def patch(count, *, lyb):
    """The measurement of so many forests and of their share of the quasars, with δ = 0."""
    forests = InventedSurvey(replace(REBINNED, forests=count), 1).load(np.arange(count))
    n_nearer = round(count * (QUASARS / FORESTS - 1))
    same_patch = replace(REBINNED, forests=n_nearer, density=REBINNED.density * n_nearer / count)
    quasars = forests + InventedSurvey(same_patch, 2).load(np.arange(n_nearer))
    nearer_z = np.random.default_rng(1).uniform(*NEARER_QUASARS, n_nearer)
    tracers = Tracers(
        ra=np.array([quasar.ra for quasar in quasars]),
        dec=np.array([quasar.dec for quasar in quasars]),
        z=np.r_[[forest.z_quasar for forest in forests], nearer_z],
    )
    if lyb:
        forests = forests + [region for region in map(lyb_region, forests) if region is not None]
    bins = bao_config().bins
    return measure(forests, bins.bands, bins.theta, tracers=tracers, regions=1, max_chi2=np.inf)


def copied(measurement, copies):
    """So many independent copies of a patch, which hold the model's Px and the fiducial P1D."""

    def holding(sums, bands):
        gradient = np.einsum("tab,tb->ta", sums.fisher, bands)
        return replace(with_gradient(sums, gradient), realisations=np.tile(gradient, (copies, 1, 1)))

    bands, tracer_bands = Predictor(measurement).both(MODEL)
    bands[P1D_ROW] = 0.0
    one = replace(holding(measurement, bands), tracers=holding(measurement.tracers, tracer_bands))
    return add_realisations(one)


def errors(survey, spectra, covariance):
    """σ(α∥), σ(α⊥), their correlation and z_eff, with the preset's nuisances and the broadband free."""
    config = bao_config(f"fit.spectra={spectra}")
    spectrum = fitted_bands(config, lyapx.Spectrum.of(SpectrumSource(survey, MODEL, covariance)))
    names = ["auto", *SCALES]
    if spectra == "tracers":
        # Alone, this spectrum measures only the product of the two biases, so the forest's is held.
        names += ["beta", "hcd_bias", "hcd_beta", "hcd_length", *SILICON]
    result = lyapx.fit(spectrum, size(names, tiny=SCALES))
    places = [result.names.index(name) for name in SCALES]
    par, perp = result.errors[places]
    return par, perp, result.covariance[places[0], places[1]] / (par * perp), result.distances["peak"].z


def continued(counts, results):
    """σ(α∥) and σ(α⊥) for one patch of DR2's area, from the `errors` of patches with `counts` forests."""
    slope, intercept = np.polyfit(np.power(counts, -0.5), np.array(results)[:, :2] ** -2, 1)
    return (intercept + slope * FORESTS**-0.5) ** -0.5


def per_cent(values):
    return [f"{value:.2%}" for value in values[:2]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the patches' measurements, which are reused")
    parser.add_argument(
        "--forests", type=int, nargs="+", default=size([4000, 10_000], tiny=[100, 200]), help="in each patch"
    )
    parser.add_argument("--no-lyb", action="store_true", help="leave out the Lyβ region")
    parser.add_argument("--covariance", default="gaussian", choices=("gaussian", "fisher"))
    args = parser.parse_args()
    # Every fit would warn that its χ² is too low.
    logging.getLogger("lyapx").setLevel(logging.ERROR)
    counts = sorted(set(args.forests))
    if len(counts) < 2 or any(FORESTS % count for count in counts):
        parser.error(f"--forests needs two or more numbers that divide {FORESTS}")

    found = {spectra: [] for spectra in SPECTRA}
    for count in counts:
        path = args.work / f"{count}{'' if args.no_lyb else '-lyb'}.pickle"
        survey = copied(kept(path, partial(patch, count, lyb=not args.no_lyb)), FORESTS // count)
        for spectra, results in found.items():
            results.append(errors(survey, spectra, args.covariance))

    rows = [
        [SPECTRA[spectra], *per_cent(continued(counts, results)), *(f"{x:.2f}" for x in results[-1][2:])]
        for spectra, results in found.items()
    ]
    write_table("forecast", ["Spectra", "σ(α∥)", "σ(α⊥)", "Correlation", "z_eff"], [*rows, PUBLISHED])
    rows = [[f"{count:,}", *per_cent(result)] for count, result in zip(counts, found["joint"], strict=True)]
    write_table("forecast_patches", ["Forests in a patch", "σ(α∥)", "σ(α⊥)"], rows)


if __name__ == "__main__":
    main()
