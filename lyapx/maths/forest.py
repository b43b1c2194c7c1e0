"""One line of sight, as the estimator needs it."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.units import SPEED_OF_LIGHT, Array, velocity_of_wavelength


@dataclass(frozen=True, eq=False)
class Forest:
    """Flux contrasts on n consecutive pixels of a grid that is regular in λ or in ln λ.

    Masked pixels stay on the grid, with infinite noise.

    Attributes:
        id: The quasar's identifier. Forests that share one are never a cross pair.
        ra, dec: Position in radians.
        z_quasar: The quasar's redshift.
        wavelength: (n,) observed pixel centres in Å, increasing.
        delta: (n,) flux contrast, or (realisations, n) for mocks that share a geometry.
        noise: (n,) noise variance of `delta`: infinite where masked, and zero if noiseless.
        resolution: Gaussian σ in km/s, one value or (n,). Unused if there is a matrix.
        resolution_includes_pixel: Whether σ already holds the pixel's top-hat.
        resolution_matrix: (n, 2h + 1), with [i, d] the weight in pixel i of the unsmoothed field at
            the centre of pixel i + d − h, which may lie beyond the ends. It includes the pixel.
        continuum_order: Order of the polynomial in ln λ to marginalise, or None.
        templates: (n_templates, n) further shapes to marginalise.
        native_grid: For rebinned spectra, the centre of any one of the original pixels and their constant
            step, in Å. Each pixel is then the mean of the native pixels whose centres it holds. The
            resolution is theirs: a matrix's diagonals are one native pixel apart, and it is the native
            pixel that the matrix or σ includes.
        is_lyb: Whether this is the Lyβ region, which also holds the Lyβ absorption of gas at a higher
            redshift. Such forests stay out of P1D, and are not paired with one another.
    """

    id: int
    ra: float
    dec: float
    z_quasar: float
    wavelength: Array
    delta: Array
    noise: Array
    resolution: float | Array = 0.0
    resolution_includes_pixel: bool = False
    resolution_matrix: Array | None = None
    continuum_order: int | None = None
    templates: Array | None = None
    native_grid: tuple[float, float] | None = None
    is_lyb: bool = False

    @property
    def velocity(self) -> Array:
        """(n,) pixel centres in km/s."""
        return velocity_of_wavelength(self.wavelength)

    @property
    def pixel_width(self) -> Array:
        """(n,) pixel widths T in km/s."""
        return SPEED_OF_LIGHT * np.gradient(self.wavelength) / self.wavelength

    @property
    def usable(self) -> Array:
        """(n,) whether each pixel is unmasked."""
        return np.isfinite(self.noise)

    def native_pixels(self) -> tuple[Array, Array, Array]:
        """(n,) each: the mean wavelength of the native pixels in each pixel, their number and step in Å."""
        width = np.gradient(self.wavelength)
        if self.native_grid is None:
            return self.wavelength, np.ones(len(width), int), width
        origin, step = self.native_grid
        between = (self.wavelength[:-1] + self.wavelength[1:]) / 2
        edges = np.r_[self.wavelength[0] - width[0] / 2, between, self.wavelength[-1] + width[-1] / 2]
        first = np.ceil((edges - origin) / step)
        count = np.maximum(np.diff(first), 1).astype(int)
        return origin + step * (first[:-1] + (count - 1) / 2), count, np.full(len(width), step)
