"""A positive-definite covariance from fewer regions than there are bands.

The samples are whitened by the expected covariance, so each band's T × T sample covariance is the
identity, plus noise, plus whatever the expectation lacks. An empirical Bayes filter keeps the last:
first what all bands share, then what the bands of one k∥ share, then what is left in each band.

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
    noise = np.maximum(noise, (1 + identity) * reciprocal(weight))

    weight, noise, residual = (x.reshape(*shape, *identity.shape) for x in (weight, noise, sample - identity))
    correction = np.zeros_like(residual)
    for axes in (0, 1), (0,), ():
        fractions = weight * reciprocal(weight.sum(axis=axes, keepdims=True))
        mean = np.sum(fractions * (residual - correction), axis=axes, keepdims=True)
        correction += _filtered(mean, np.sum(fractions**2 * noise, axis=axes, keepdims=True))
    return matrix_power(identity + correction.reshape(sample.shape), 1, floor=MIN_VARIANCE)


def _summed_products(samples: Array) -> Array:
    """(P, T, T) Σ_n x_t x_t' for samples (n, T, P)."""
    by_band = np.ascontiguousarray(samples.transpose(2, 1, 0))
    return by_band @ by_band.transpose(0, 2, 1)


def _filtered(values: Array, noise: Array) -> Array:
    """Shrink (..., T, T) estimates toward zero by signal / (signal + noise).

    The signal variance is their scatter beyond the noise. P1D's variance, the pairs' variances, and the
    covariances of P1D with pairs and among pairs each have their own.
    """
    rows, columns = np.indices(values.shape[-2:])
    family = 2 * (rows == columns) + (rows * columns == 0)
    precision = reciprocal(noise)
    signal = np.zeros(family.shape)
    for members in (family == each for each in range(4)):
        total = precision[..., members].sum()
        excess = np.sum((precision * (values**2 - noise))[..., members])
        signal[members] = max(excess, 0) / total if total else 0
    return values * signal * reciprocal(signal + noise)
