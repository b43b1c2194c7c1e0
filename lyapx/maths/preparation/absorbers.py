"""Damped Lyman-α absorbers."""

from dataclasses import dataclass

import numpy as np
from scipy.special import voigt_profile

from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

# Wavelength in Å, oscillator strength and damping constant in 1/s of Lyα and Lyβ (Morton 2003).
LINES = ((LYMAN_ALPHA, 0.4164, 6.265e8), (1025.722, 0.07914, 1.897e8))
CROSS_SECTION = 0.026540  # πe²/(m_e c), in cm² Hz
DOPPLER_PARAMETER = 30.0  # km/s; the damping wings do not depend on it


def damped_transmission(wavelength: Array, z: float, log_column: float) -> Array:
    """exp(−τ) at observed wavelengths in Å, for an absorber with log10(N_HI cm²) at redshift z."""
    depth = np.zeros(len(wavelength))
    for line, strength, damping in LINES:
        centre = SPEED_OF_LIGHT * 1e13 / line  # Hz
        offset = centre * (line * (1 + z) / wavelength - 1)
        sigma = centre * DOPPLER_PARAMETER / (np.sqrt(2) * SPEED_OF_LIGHT)
        depth += CROSS_SECTION * strength * voigt_profile(offset, sigma, damping / (4 * np.pi))
    return np.exp(-(10.0**log_column) * depth)


@dataclass(frozen=True, eq=False)
class Absorbers:
    """A catalogue of absorbers, sorted by the ID of their quasar."""

    id: Array
    z: Array
    log_column: Array

    def transmission(self, quasar: int, wavelength: Array) -> Array | None:
        """The transmission of all absorbers in front of a quasar, or None if it has none."""
        rows = range(self.id.searchsorted(quasar), self.id.searchsorted(quasar, "right"))
        profiles = [damped_transmission(wavelength, self.z[row], self.log_column[row]) for row in rows]
        return np.prod(profiles, axis=0) if profiles else None
