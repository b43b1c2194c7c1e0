"""A positive-definite covariance from fewer regions than there are bands."""

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array


def shrink(deviations: Array, shares: Array, target: Array) -> Array:
    """(P, T, T) the sample covariance of whitened deviations (samples, T, P), shrunk toward `target`."""
    sample = np.einsum("rta,rsa->ats", deviations, deviations)
    n = np.clip(reciprocal(np.sum(shares**2, axis=0)).min(axis=0) - 1, 0, None)[:, None, None]
    prior = 10 * target.shape[1]
    return (n * sample + prior * target) / (n + prior)
