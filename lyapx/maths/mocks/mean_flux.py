"""The mean transmission of a mock's forest."""

import numpy as np
from numpy.typing import ArrayLike

from lyapx.maths.units import Array


def mean_flux(z: ArrayLike) -> Array:
    """F̄ = exp[−0.0025 (1 + z)^3.7]: 0.83 at z = 2.2, and 0.66 at z = 3."""
    return np.exp(-0.0025 * (1 + np.asarray(z, dtype=float)) ** 3.7)
