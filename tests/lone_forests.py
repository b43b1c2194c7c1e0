"""Cheap mocks of independent forests that are not Gaussian, and the scatter of their P1D over its errors.

They share nothing with lyapx's own mocks. Each forest is a stretch of one periodic Gaussian field of its own.
"""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.special import chdtrc

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.driver import measure_realisations
from lyapx.maths.forest import Forest
from lyapx.maths.inference.px_likelihood import px_likelihood
from lyapx.maths.uncertainty.null_statistics import split_test
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT

PIXEL, SIGMA, CELLS = 200.0, 140.0, 256  # km/s, km/s, and the period in pixels
BANDS = Bands(np.array([2.0, 2.3, 2.6, 2.9]), np.array([0, 4, 8, 14, 22, 33, 45, 60, 75, 90]) * 1e-4)
MODEL = default_flux_power()
AMPLITUDE_SCATTER = 0.5


def true_p1d(z, k):
    """That of the Gaussian field, in km/s."""
    return 25 * ((1 + z) / 3.3) ** 3.6 / (1 + (k / 0.01) ** 2)


def gaussian(field, rng):
    return field


def scattered_amplitude(field, rng):
    """Each forest's power is a multiple of the mean, with a gamma distribution."""
    variance = AMPLITUDE_SCATTER**2
    return field * np.sqrt(rng.gamma(1 / variance, variance, (len(field), 1)))


def absorbed(field, rng):
    """A skewed flux. A quarter of the forests have a trough with damping wings, 300 to 1500 km/s wide."""
    flux = np.exp(-0.12 * np.exp(1.1 * field / 0.17))
    size = (len(field), 1)
    centre, width = rng.uniform(0, CELLS, size), 300 * 5 ** rng.random(size) / (2 * PIXEL)
    depth = (rng.random(size) < 0.25) * (width / (np.arange(CELLS) - centre)) ** 2
    return flux * np.exp(-depth) / 0.82 - 1


def forests(count, distort, *, realisations, seed, noise=8.0, z_quasar=(2.3, 3.1), noise_scatter=1.0):
    """Far apart on the sky, from 1040 to 1200 Å. Noise powers scatter by e^±`noise_scatter` about `noise`."""
    rng, k = np.random.default_rng(seed), 2 * np.pi * fft.rfftfreq(CELLS, PIXEL)
    seen = sum(
        true_p1d(2.3, each) * np.exp(-((each * SIGMA) ** 2)) * np.sinc(each * PIXEL / (2 * np.pi)) ** 2
        for each in (k, 2 * np.pi / PIXEL - k)
    )
    made = []
    for number, z in enumerate(rng.uniform(*z_quasar, count)):
        wavelength = 1040 * (1 + z) * np.exp(PIXEL * np.arange(214) / SPEED_OF_LIGHT)
        white = rng.standard_normal((realisations, CELLS))
        field = distort(fft.irfft(fft.rfft(white) * np.sqrt(seen / PIXEL)), rng)[:, : len(wavelength)]
        variance = noise * np.exp(noise_scatter * rng.normal()) / PIXEL
        delta = field * (wavelength / LYMAN_ALPHA / 3.3) ** 1.8 + np.sqrt(variance) * rng.normal(
            size=field.shape
        )
        made.append(
            Forest(
                id=number,
                ra=rng.uniform(0, 2 * np.pi),
                dec=np.arcsin(rng.uniform(-1, 1)),
                z_quasar=z,
                wavelength=wavelength,
                delta=delta.astype(np.float32),
                noise=np.full(len(wavelength), variance),
                resolution=SIGMA,
                continuum_order=1,
            )
        )
    return made


def measure_each(forests, *, fisher="pairwise", fiducial=0.8, bands=BANDS):
    """A measurement for each realisation, weighted with this multiple of the Gaussian field's power."""
    return measure_realisations(
        forests,
        bands,
        np.zeros(1),
        count=len(forests[0].delta),
        p1d=lambda z, k: fiducial * true_p1d(z, k),
        accuracy=replace(PRESETS["default"], fisher=fisher),
        regions=2,
        max_chi2=np.inf,
    )


def chosen(measurement, resampled):
    return measurement if resampled else replace(measurement, p1d_groups=None)


def pulls(measurements, *, resampled):
    """For each realisation: χ²/ν about the mean of all, and some fitted amplitudes over their errors.

    "shift" is the deviation of the overall amplitude itself.
    """
    first = measurements[0]
    mean = first.inverse_fisher[0][0] @ np.mean([each.gradient[0] for each in measurements], axis=0)
    power = first.fiducial[0] + mean
    z, k = (grid.ravel() for grid in np.meshgrid(first.bands.z, first.bands.k_par, indexing="ij"))
    templates = {
        "amplitude": [power],
        "amplitude at one z": [power * (z == node) for node in np.roll(first.bands.z, -1)],
        "amplitude at low k": [power * (k < 0.0015), power * (k >= 0.0015)],
        "tilt": [power * k / 0.005, power],
    }
    # The mean holds a little of each realisation.
    gain = np.sqrt(len(measurements) / (len(measurements) - 1))
    found = {name: [] for name in ("chi2", "probability", "shift", *templates)}
    for measurement in measurements:
        likelihood = px_likelihood(chosen(measurement, resampled), "gaussian", MODEL)
        residual = gain * (likelihood.data - likelihood.design @ mean[likelihood.bands])
        found["chi2"].append(residual @ residual / len(residual))
        found["probability"].append(chdtrc(len(residual), residual @ residual))
        for name, columns in templates.items():
            design = likelihood.design @ np.transpose(columns)[likelihood.bands]
            covariance = np.linalg.inv(design.T @ design)
            shift = (covariance @ design.T @ residual)[0]
            found[name].append(shift / np.sqrt(covariance[0, 0]))
            if name == "amplitude":
                found["shift"].append(shift)
    return {name: np.array(values) for name, values in found.items()}


def null_probabilities(forests, whole, *, resampled=(False, True), **options):
    """(choices, realisations) of P1D in the quiet half against the noisy one."""
    ordered = sorted(forests, key=lambda forest: forest.noise[0])
    halves = [
        measure_each(half, **options) for half in (ordered[: len(ordered) // 2], ordered[len(ordered) // 2 :])
    ]

    def probability(total, parts, choice):
        (result,) = split_test(
            total, [chosen(part, choice) for part in parts], "gaussian", MODEL, interleaved=False
        )
        return result.probability

    return np.array(
        [
            [probability(total, parts, choice) for total, *parts in zip(whole, *halves, strict=True)]
            for choice in resampled
        ]
    )


def amplitude_variances(count, *, realisations, seed, fisher="local"):
    """The quoted variance of P1D's amplitude in all, low and high k∥, and its closed forms, for like forests.

    A forest with no noise, whose power is A times the fiducial, has a gradient of mean (A − 1) F p and of
    covariance A² F. If A has the mean 1 and the variance s², N forests give Cov = (1 + s²) F⁻¹ + s² p pᵗ / N.
    """
    alike = forests(
        count,
        scattered_amplitude,
        realisations=realisations,
        seed=seed,
        noise=1e-3,
        z_quasar=(2.7, 2.7),
        noise_scatter=0,
    )
    bands = Bands(np.array([2.16, 2.66]), np.r_[BANDS.k_par, 0.011, 0.0135, 0.0157])
    measurements = measure_each(alike, fisher=fisher, fiducial=1, bands=bands)
    first, k = measurements[0], np.tile(bands.k_par, 2)
    power, fisher_matrix = first.fiducial[0], first.fisher[0]
    # Each amplitude is a fixed sum of the bands, with Gaussian weights.
    sums = np.array(
        [
            chosen_bands * (fisher_matrix @ power)
            for chosen_bands in (k < 0.01, k < 0.004, (k > 0.004) & (k < 0.01))
        ]
    )
    sums /= (sums @ power)[:, None]

    def variances(covariance):
        return np.einsum("ia,ab,ib->i", sums, covariance, sums)

    designs = (px_likelihood(each, "gaussian", MODEL).design for each in measurements)
    found = np.mean([variances(np.linalg.inv(design.T @ design)) for design in designs], axis=0)
    of_gaussian, scatter = variances(first.inverse_fisher[0][0]), AMPLITUDE_SCATTER**2
    return found, {"gaussian": of_gaussian, "true": (1 + scatter) * of_gaussian + scatter / count}
