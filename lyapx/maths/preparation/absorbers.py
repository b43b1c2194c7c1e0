"""Damped Lyman-α absorbers (DLAs), and the broad absorption lines (BALs) of quasars' outflows."""

from dataclasses import dataclass

import numpy as np
from scipy.special import voigt_profile

from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

# Wavelength in Å, oscillator strength and damping constant in 1/s of Lyα and Lyβ (Morton 2003).
LINES = ((LYMAN_ALPHA, 0.4164, 6.265e8), (1025.722, 0.07914, 1.897e8))
CROSS_SECTION = 0.026540  # πe²/(m_e c), in cm² Hz
DOPPLER_PARAMETER = 30.0  # km/s; the damping wings do not depend on it

# Vacuum wavelengths in Å of the lines that absorb at the velocities of a C IV trough. They reach the side
# bands, the Lyα forest and the Lyβ forest.
BAL_LINES = {
    "C IV": (1548.20, 1550.78),
    "Si IV": (1393.76, 1402.77),
    "N V": (1238.82, 1242.80),
    "H I": (LYMAN_ALPHA, 1025.72, 972.54),
    "C III": (1175.7, 977.02),
    "P V": (1117.98, 1128.01),
    "S IV": (1062.66, 1072.97),
    "O I": (1039.23,),
    "O VI": (1031.93, 1037.62),
    "N III": (989.80,),
}
_BAL_WAVELENGTHS = np.concatenate(list(BAL_LINES.values()))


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

    def of(self, quasar: int) -> "Absorbers":
        """Those in front of one quasar."""
        rows = _rows_of(self.id, quasar)
        return Absorbers(self.id[rows], self.z[rows], self.log_column[rows])

    def transmission(self, wavelength: Array) -> Array:
        """The transmission of all of them together, at observed wavelengths in Å."""
        pairs = zip(self.z, self.log_column, strict=True)
        return np.prod([damped_transmission(wavelength, z, log_column) for z, log_column in pairs], axis=0)


@dataclass(frozen=True, eq=False)
class Troughs:
    """The C IV troughs of BAL quasars, sorted by ID.

    Attributes:
        velocity: (n, 2) the slowest and fastest outflow in km/s. NaN for a quasar that is known to be a
            BAL, but whose troughs are not given.
    """

    id: Array
    velocity: Array

    def of(self, quasar: int) -> Array:
        """(n, 2) the velocities of one quasar's troughs."""
        return self.velocity[_rows_of(self.id, quasar)]


def trough_ranges(velocity: Array) -> Array:
    """(n · lines, 2) the rest-frame ranges in Å, λ (1 − v/c), that troughs (n, 2) cover in `BAL_LINES`."""
    shift = 1 - velocity[:, ::-1] / SPEED_OF_LIGHT
    return (_BAL_WAVELENGTHS[:, None, None] * shift).reshape(-1, 2)


def _rows_of(ids: Array, quasar: int) -> slice:
    return slice(ids.searchsorted(quasar), ids.searchsorted(quasar, "right"))
