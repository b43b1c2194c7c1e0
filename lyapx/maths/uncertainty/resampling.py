"""Jackknife and bootstrap over sky regions, from the regions' sums alone.

A pair belongs to one region, wherever its other forest lies, so its noise is counted once. Both
methods are linearised: leaving a region out, or drawing it twice, needs no new inverse of F.

Resampling takes the regions as independent, but pairs that belong to different regions see the same
modes. Where θ exceeds a region's size, that is a large part of the variance, so it is added back.
"""

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import fisher_roots
from lyapx.maths.uncertainty.gaussian import GaussianCovariance, sum_of_parts
from lyapx.maths.units import Array

BOOTSTRAP_SAMPLES = 1000
# A region that holds more of a band than this leaves nothing to compare it with.
MAX_SHARE = 0.99


def region_shares(measurement: Measurement) -> Array:
    """(regions, T, P) each region's fraction f of the information on each band."""
    information = np.clip(measurement.region_information, 0, None)
    return information * reciprocal(information.sum(axis=0))


def can_resample(shares: Array) -> Array:
    """(T, P) whether each band is spread over more than one region."""
    largest = shares.max(axis=0)
    return (largest > 0) & (largest < MAX_SHARE)


def jackknife_deviations(measurement: Measurement, transform: Array) -> Array:
    """(regions, T, P) deviations whose summed squares estimate the variance of x = transform · gradient.

    Leaving region r out moves x by −(x_r − f_r x) / (1 − f_r), and that shift has the weight 1 − f_r:
    the usual (n − 1) / n, for regions that need not be equal. `transform` is (T, P, P).
    """
    shares = region_shares(measurement)
    parts = (transform @ measurement.region_gradient.transpose(1, 2, 0)).transpose(2, 0, 1)
    residuals = parts - shares * parts.sum(axis=0)
    return can_resample(shares) * residuals / np.sqrt(1 - np.minimum(shares, MAX_SHARE))


def bootstrap_deviations(jackknife: Array) -> Array:
    """(samples, T, P) the same, from seeded draws of as many regions as there are, with replacement."""
    n = len(jackknife)
    counts = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), size=BOOTSTRAP_SAMPLES)
    return np.tensordot(counts - 1, jackknife, axes=1) / np.sqrt(BOOTSTRAP_SAMPLES)


def gaussian_expectation(
    measurement: Measurement, model: FluxPower, amplitudes: Array | None = None
) -> tuple[Array, Array]:
    """Each (P, T, T): the Gaussian inflation X, and what resampling would find for it on average."""
    gaussian, n = GaussianCovariance(measurement, model), len(measurement.region_gradient)
    if measurement.parts:
        amplitudes = gaussian.amplitudes(measurement.gradient) if amplitudes is None else amplitudes
        totals, seen = zip(
            *(gaussian_expectation(p, model, amplitudes) for p in measurement.parts), strict=True
        )
        return sum_of_parts(measurement, totals), sum_of_parts(measurement, seen)
    total = gaussian(measurement.gradient, amplitudes=amplitudes)
    if n < 2:
        return total, total
    within = gaussian(measurement.gradient, amplitudes=amplitudes, n_regions=n)
    return total, total - (total - within) * n / (n - 1)


def jackknife_error(measurement: Measurement, model: FluxPower) -> Array:
    """(T, N_z, N_k) errors of the band powers in km/s; NaN if unmeasured, or measured in one region only.

    The variance is the jackknife's, plus the Gaussian covariance between regions. `model` gives the
    shape of P3D for that, and its size is fitted to the data.
    """
    variance = np.sum(jackknife_deviations(measurement, measurement.inverse_fisher[0]) ** 2, axis=0)
    total, seen = gaussian_expectation(measurement, model)
    missed = np.clip(np.einsum("att->ta", total - seen), 0, None)
    variance += np.einsum("tab,ta->tb", fisher_roots(measurement.fisher)[1] ** 2, missed)
    return measurement.on_nodes(np.where(can_resample(region_shares(measurement)), np.sqrt(variance), np.nan))
