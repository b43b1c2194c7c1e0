"""Coordinates along the line of sight: v = c ln(λ / λ_α) in km/s, so that 1 + z = exp(v / c)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

SPEED_OF_LIGHT = 299792.458  # km/s
LYMAN_ALPHA = 1215.67  # Å
LYMAN_BETA = 1025.72  # Å


def velocity_of_wavelength(wavelength: ArrayLike) -> Array:
    """v = c ln(λ / λ_α) in km/s, for λ in Å."""
    return SPEED_OF_LIGHT * np.log(np.asarray(wavelength, dtype=float) / LYMAN_ALPHA)


def velocity_of_redshift(z: ArrayLike) -> Array:
    """v = c ln(1 + z) in km/s."""
    return SPEED_OF_LIGHT * np.log1p(np.asarray(z, dtype=float))


def redshift_of_velocity(velocity: ArrayLike) -> Array:
    """z = exp(v / c) − 1, for v in km/s."""
    return np.expm1(np.asarray(velocity, dtype=float) / SPEED_OF_LIGHT)
