"""A positive-definite covariance from fewer regions than there are bands.

The samples are whitened by the expected covariance, so each band's T × T sample covariance is the
identity, plus noise, plus whatever the expectation lacks. An empirical Bayes filter keeps the last:
first what all elements of one family share, then what all bands share, then what the bands of one k∥
share, then what is left in each band.

The result is the mean of the true covariance given the samples. χ² and parameter variances are linear
in the true covariance, so they come out right with no further factor for the number of samples.
"""

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.blocks import matrix_power
from lyapx.maths.units import Array

# No direction may get less than this fraction of its expected variance.
MIN_VARIANCE = 0.1


def shrunk_covariance(samples: Array, jackknife: Array, freedom: Array, shape: tuple[int, int]) -> Array:
    """(P, T, T) the covariance across rows of each band.

    Args:
        samples: (n, T, P) whitened deviations, whose summed squares estimate it.
        jackknife: (regions, T, P) the regions' own deviations, which tell the noise of that estimate.
        freedom: (T, P) the degrees of freedom of each variance; zero where there is no estimate.
        shape: (N_z, N_k).
    """
    identity = np.eye(len(freedom))
    weight = np.minimum(freedom.T[:, :, None], freedom.T[:, None, :])
    sample = _summed_products(samples)
    # Sparse bins have heavier tails than a Gaussian, and the fourth moment shows it.
    noise = _summed_products(jackknife**2) - sample**2 / (weight + 1)
    common = _family_means(sample - identity, weight, np.maximum(noise, _gaussian_noise(identity, weight)))
    noise = np.maximum(noise, _gaussian_noise(identity + common, weight))

    weight, noise, residual = (x.reshape(*shape, *identity.shape) for x in (weight, noise, sample - identity))
    correction = common + np.zeros_like(residual)
    for axes in (0, 1), (0,), ():
        fractions = weight * reciprocal(weight.sum(axis=axes, keepdims=True))
        mean = np.sum(fractions * (residual - correction), axis=axes, keepdims=True)
        correction += _filtered(mean, np.sum(fractions**2 * noise, axis=axes, keepdims=True))
    return matrix_power(identity + correction.reshape(sample.shape), 1, floor=MIN_VARIANCE)


def _summed_products(samples: Array) -> Array:
    """(P, T, T) Σ_n x_t x_t' for samples (n, T, P)."""
    by_band = np.ascontiguousarray(samples.transpose(2, 1, 0))
    return by_band @ by_band.transpose(0, 2, 1)


def _gaussian_noise(covariance: Array, freedom: Array) -> Array:
    """The variance of each element of a sample covariance, if the samples are Gaussian."""
    return (np.outer(np.diag(covariance), np.diag(covariance)) + covariance**2) * reciprocal(freedom)


def _families(n_rows: int) -> list[Array]:
    """Masks (T, T) of P1D's variance, the pairs' variances, and the covariances with P1D and among pairs."""
    rows, columns = np.indices((n_rows, n_rows))
    return [2 * (rows == columns) + (rows * columns == 0) == family for family in range(4)]


def _family_means(values: Array, weight: Array, noise: Array) -> Array:
    """(T, T) the mean of each family over all bands, shrunk toward zero by its own noise."""
    means = np.zeros(values.shape[-2:])
    for members in _families(len(means)):
        fractions = weight[..., members] * reciprocal(weight[..., members].sum())
        mean = np.sum(fractions * values[..., members])
        # Each covariance appears twice.
        variance = np.sum(fractions**2 * (noise * (2 - np.eye(len(means))))[..., members])
        means[members] = mean - variance / mean if mean**2 > variance else 0
    return means


def _filtered(values: Array, noise: Array) -> Array:
    """Shrink (..., T, T) estimates toward zero by signal / (signal + noise).

    The signal variance is their scatter beyond the noise, in each family.
    """
    precision = reciprocal(noise)
    signal = np.zeros(values.shape[-2:])
    for members in _families(len(signal)):
        total = precision[..., members].sum()
        excess = np.sum((precision * (values**2 - noise))[..., members])
        signal[members] = max(excess, 0) / total if total else 0
    return values * signal * reciprocal(signal + noise)
