"""Positions on the sky, as unit vectors."""

import numpy as np

from lyapx.maths.units import Array


def unit_vectors(ra: Array, dec: Array) -> Array:
    """(n, 3) for angles in radians."""
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def chord(theta: float) -> float:
    """The distance between unit vectors θ apart."""
    return 2 * np.sin(min(theta, np.pi) / 2)
