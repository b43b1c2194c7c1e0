"""Distances and growth in a flat ΛCDM universe without radiation.

astropy's distances agree to 1e-15, but take 0.8 s to import and 4 times as long to call. It has no growth.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import hyp2f1

from lyapx.errors import LyapxError
from lyapx.maths.units import SPEED_OF_LIGHT, Array

HUBBLE_CONSTANT = 100.0  # km/s per Mpc/h


@dataclass(frozen=True)
class Cosmology:
    """Flat ΛCDM, with lengths in Mpc/h."""

    omega_m: float = 0.27

    def __post_init__(self) -> None:
        if not 0 < self.omega_m <= 1:
            raise LyapxError(f"omega_m must be above 0 and at most 1; got {self.omega_m}")

    def hubble(self, z: ArrayLike) -> Array:
        """H(z) in km/s per Mpc/h."""
        return HUBBLE_CONSTANT * np.sqrt(self.omega_m * (1 + np.asarray(z)) ** 3 + 1 - self.omega_m)

    def comoving_distance(self, z: ArrayLike) -> Array:
        """D_M = ∫ c dz / H in Mpc/h."""
        scale = 2 * SPEED_OF_LIGHT / (HUBBLE_CONSTANT * np.sqrt(self.omega_m))
        return scale * (self._conformal_time(0.0) - self._conformal_time(z))

    def growth(self, z: ArrayLike) -> Array:
        """The linear growth factor, 1 at z = 0."""
        return self._growing_mode(z) / self._growing_mode(0.0)

    def growth_rate(self, z: ArrayLike) -> Array:
        """f = d ln(growth) / d ln a. It is a difference, so that it serves a tabulated growth too."""
        step, expansion = 1e-4, 1 + np.asarray(z, dtype=float)
        later, earlier = expansion * np.exp(-step) - 1, expansion * np.exp(step) - 1
        return np.log(self.growth(later) / self.growth(earlier)) / (2 * step)

    def _conformal_time(self, z: ArrayLike) -> Array:
        """∫ c dz / H from z to infinity, in units of 2c / (H0 √Ωm)."""
        a = 1 / (1 + np.asarray(z, dtype=float))
        return np.sqrt(a) * hyp2f1(1 / 6, 1 / 2, 7 / 6, a**3 * (1 - 1 / self.omega_m))

    def _growing_mode(self, z: ArrayLike) -> Array:
        a = 1 / (1 + np.asarray(z, dtype=float))
        return a * hyp2f1(1 / 3, 1, 11 / 6, a**3 * (1 - 1 / self.omega_m))
