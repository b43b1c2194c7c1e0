"""The fiducial signal covariance R S Rᵗ of a forest's pixels: the paper's Eq. (11) at Δθ = 0."""

from functools import cached_property

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import fourier
from lyapx.maths.estimator.grids import Interpolator, VelocityGrid
from lyapx.maths.estimator.stencil import Stencil
from lyapx.maths.estimator.weighting.lattice import Lattice, LatticeSignal
from lyapx.maths.estimator.weighting.response import PixelWindows, response
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import SPEED_OF_LIGHT, Array, redshift_of_velocity
from lyapx.maths.window import spline_weights

# A larger fiducial S is not kept whole, but made anew for each forest.
LARGEST_KEPT = 5300


def checked_power(p1d: P1D, z: Array, k: Array) -> Array:
    """(len(z), len(k)) the fiducial P1D in km/s, which must be a possible power."""
    power = np.broadcast_to(p1d(z[:, None], k[None, :]), (len(z), len(k)))
    if not np.all(np.isfinite(power) & (power >= 0)):
        raise LyapxError(f"the fiducial P1D is negative or not finite for z = {z[0]:.2f} to {z[-1]:.2f}")
    return power


class FiducialSignal:
    """S(v, v') = ∫ dk/2π exp(ik(v − v')) P1D(z of the mean v, k), for |k| below `k_cut` (s/km)."""

    def __init__(self, p1d: P1D, bands: Bands, *, k_cut: float, dtype: type, attenuation: float) -> None:
        interpolator = Interpolator(oversampling=1.25, attenuation=attenuation)
        self.grid = VelocityGrid.covering(bands, np.pi / (interpolator.oversampling * k_cut), interpolator)
        self.p1d, self.k_cut, self.dtype = p1d, k_cut, dtype
        self._range = bands.velocity[0], bands.velocity[-1]
        self._on_lattices = LatticeSignal(self._power, self._range, k_cut, dtype)

    def fill_covariance(self, matrix: Array, windows: PixelWindows) -> None:
        """Write the upper triangle of R S Rᵗ into the first n columns of a matrix with n rows."""
        if (lattice := Lattice.of(windows)) is not None:
            self._on_lattices.fill_covariance(matrix, windows, lattice)
            return
        values, starts = response(windows, self.grid, self.dtype)
        pixel_response = Stencil(values, starts)
        cells = pixel_response.columns
        signal = self._whole[cells, cells] if self.grid.size <= LARGEST_KEPT else self._make(cells)
        matrix[:, : len(matrix)] = np.triu(pixel_response.sandwich(signal, "F").T)

    def _power(self, velocity: Array, k: Array) -> Array:
        fade = np.sin(np.pi / 2 * np.clip((self.k_cut - k) / (0.1 * self.k_cut), 0, 1)) ** 2
        return checked_power(self.p1d, redshift_of_velocity(velocity), np.minimum(k, self.k_cut)) * fade

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """ξ (samples, lags) at some redshifts, and (midpoints, samples) the spline through them."""
        first, last = self._range
        samples = np.linspace(first, last, 4 + int((last - first) / (0.01 * SPEED_OF_LIGHT)))
        # A long period keeps the wrapped-around tail of ξ negligible.
        length = 2 ** int(np.ceil(np.log2(max(4 * self.grid.size, 1e6 / self.grid.step))))
        k = 2 * np.pi * np.fft.rfftfreq(length, self.grid.step)
        correlations = fourier.backward(self._power(samples, k) + 0j)[:, : self.grid.size] / self.grid.step
        return correlations, spline_weights(samples, self.grid.midpoints)

    @cached_property
    def _whole(self) -> Array:
        return self._make(slice(0, self.grid.size))

    def _make(self, cells: slice) -> Array:
        """S on these cells, filled one diagonal at a time."""
        size = cells.stop - cells.start
        matrix = np.empty((size, size), self.dtype)
        flat = matrix.ravel()
        correlations, weights = self._tables
        weights = weights[2 * cells.start : 2 * cells.stop - 1]
        for first in range(0, size, 256):
            table = correlations[:, first : min(first + 256, size)].T @ weights.T
            for lag, row in enumerate(table, start=first):
                diagonal = row[lag : 2 * size - 1 - lag : 2]
                flat[lag :: size + 1][: size - lag] = diagonal
                flat[lag * size :: size + 1] = diagonal
        return matrix
