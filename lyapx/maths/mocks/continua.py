"""The unabsorbed spectra of mock quasars: a power law and Gaussian emission lines, which differ for each."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.mocks.mean_flux import mean_flux
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

# Centre, equivalent width and σ, in Å in the rest frame. They resemble those of composite spectra.
EMISSION_LINES = np.array(
    [
        (977.0, 3.0, 6.0),  # C III
        (1033.0, 10.0, 7.5),  # Lyβ and O VI
        (1071.0, 1.2, 7.0),  # Fe II and S IV
        (1122.0, 2.5, 9.0),  # Fe III and P V
        (1176.0, 0.9, 5.5),  # C III*
        (1215.67, 30.0, 4.0),  # Lyα, narrow
        (1215.67, 45.0, 12.0),  # Lyα, broad
        (1240.0, 18.0, 6.5),  # N V
        (1262.0, 2.0, 5.0),  # Si II
        (1304.0, 3.0, 6.0),  # O I
        (1335.0, 1.0, 5.0),  # C II
        (1399.0, 9.0, 12.0),  # Si IV and O IV]
        (1549.0, 35.0, 14.0),  # C IV
    ]
)
MEAN_SLOPE, SLOPE_SCATTER = -1.5, 0.7  # of f_λ
# The rms of the logarithms of the equivalent widths, for all lines together and for each, and of the widths.
COMMON_STRENGTH_SCATTER, OWN_STRENGTH_SCATTER, WIDTH_SCATTER = 0.3, 0.2, 0.15
_PIVOT = 1120.0  # Å


@dataclass(frozen=True, eq=False)
class Continuum:
    """One quasar's.

    Attributes:
        z: The redshift of its emission lines, which the catalogue does not know exactly.
        amplitude, slope: Its power law is amplitude (λ_rest / 1120 Å)^slope.
        lines: (n, 3) as `EMISSION_LINES`.
    """

    z: float
    amplitude: float
    slope: float
    lines: Array

    @classmethod
    def draw(
        cls, random: np.random.Generator, *, z: float, amplitude: float, diversity: float, line_shift: float
    ) -> "Continuum":
        """`diversity` multiplies each scatter of the shape. `line_shift` is an rms in km/s about `z`."""
        slope, strength, width, shift = random.standard_normal(4)
        own_strength = random.standard_normal(len(EMISSION_LINES))
        ln_strength = COMMON_STRENGTH_SCATTER * strength + OWN_STRENGTH_SCATTER * own_strength
        lines = EMISSION_LINES.copy()
        lines[:, 1] *= np.exp(diversity * ln_strength)
        lines[:, 2] *= np.exp(diversity * WIDTH_SCATTER * width)
        return cls(
            z=(1 + z) * np.exp(line_shift * shift / SPEED_OF_LIGHT) - 1,
            amplitude=amplitude,
            slope=MEAN_SLOPE + diversity * SLOPE_SCATTER * slope,
            lines=lines,
        )

    def __call__(self, wavelength: Array) -> Array:
        """The flux density at observed wavelengths (n,) in Å."""
        rest = wavelength / (1 + self.z)
        centre, equivalent_width, sigma = self.lines.T
        profiles = np.exp(-0.5 * ((rest[:, None] - centre) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
        return self.amplitude * (rest / _PIVOT) ** self.slope * (1 + profiles @ equivalent_width)

    def expected_flux(self, wavelength: Array) -> Array:
        """The same times the mean flux F̄: the flux where δ = 0."""
        return self(wavelength) * mean_flux(wavelength / LYMAN_ALPHA - 1)
