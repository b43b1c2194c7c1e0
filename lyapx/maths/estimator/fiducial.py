"""The fiducial signal covariance R S Rᵗ of a forest's pixels."""

from functools import cached_property

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import fourier
from lyapx.maths.estimator.grid import Grid, Interpolator
from lyapx.maths.estimator.kernels import fill_lattice
from lyapx.maths.estimator.pixel_windows import PixelWindows
from lyapx.maths.estimator.response import response
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import SPEED_OF_LIGHT, Array, redshift_of_velocity
from lyapx.maths.window import spline_weights

# A larger fiducial S is not kept whole, but made anew for each forest.
LARGEST_KEPT = 5300
# Along one forest on a lattice, P1D is a polynomial in v through these points of [−1, 1].
CHEBYSHEV = np.cos(np.pi * (np.arange(6) + 0.5) / 6)
_TO_POWERS = np.linalg.inv(np.vander(CHEBYSHEV))


def checked_power(p1d: P1D, z: Array, k: Array) -> Array:
    """(len(z), len(k)) the fiducial P1D in km/s, which must be a possible power."""
    power = np.broadcast_to(p1d(z[:, None], k[None, :]), (len(z), len(k)))
    if not np.all(np.isfinite(power) & (power >= 0)):
        raise LyapxError(f"the fiducial P1D is negative or not finite for z = {z[0]:.2f} to {z[-1]:.2f}")
    return power


class FiducialSignal:
    """S(v, v') = ∫ dk/2π exp(ik(v − v')) P1D(z of the mean v, k), for |k| below `k_cut` (s/km)."""

    def __init__(self, p1d: P1D, bands: Bands, k_cut: float, dtype: type, attenuation: float) -> None:
        interpolator = Interpolator(1.25, attenuation)
        self.grid = Grid.covering(bands, np.pi / (interpolator.oversampling * k_cut), interpolator)
        self.p1d, self.k_cut, self.dtype = p1d, k_cut, dtype
        first, last = bands.velocity[[0, -1]]
        samples = np.linspace(first, last, 4 + int((last - first) / (0.01 * SPEED_OF_LIGHT)))
        # A long period keeps the wrapped-around tail of ξ negligible.
        length = 2 ** int(np.ceil(np.log2(max(4 * self.grid.size, 1e6 / self.grid.step))))
        k = 2 * np.pi * np.fft.rfftfreq(length, self.grid.step)
        self._correlations = (
            fourier.backward(self._power(samples, k) + 0j)[:, : self.grid.size] / self.grid.step
        )
        self._weights = spline_weights(samples, self.grid.midpoints)

    def covariance(self, windows: PixelWindows) -> Array:
        """(n, n) in Fortran order, a matrix whose lower triangle is that of R S Rᵗ."""
        if (sites := windows.lattice_sites()) is not None:
            return self._on_lattice(windows, sites)
        pixel_response = response(windows, self.grid, self.dtype)
        cells = pixel_response.columns
        signal = self._whole[cells, cells] if self.grid.size <= LARGEST_KEPT else self._make(cells)
        return pixel_response.sandwich(signal, "F")

    def _power(self, velocity: Array, k: Array) -> Array:
        fade = np.sin(np.pi / 2 * np.clip((self.k_cut - k) / (0.1 * self.k_cut), 0, 1)) ** 2
        return checked_power(self.p1d, redshift_of_velocity(velocity), np.minimum(k, self.k_cut)) * fade

    def _on_lattice(self, windows: PixelWindows, sites: Array) -> Array:
        """Equal pixels at equal steps need no R: their ξ is the transform of P1D |W|², with its aliases."""
        first, last = windows.velocity[[0, -1]]
        step = (last - first) / sites[-1]
        length = 2 ** int(np.ceil(np.log2(max(4 * sites[-1], 2e5 / step))))
        k = 2 * np.pi / (length * step) * np.arange(int(self.k_cut * length * step / (2 * np.pi)) + 1)
        spectrum = np.zeros((len(CHEBYSHEV), length * (len(k) // length + 1)))
        spectrum[:, : len(k)] = self._power((first + last + (last - first) * CHEBYSHEV) / 2, k)
        spectrum[:, : len(k)] *= windows.of_pixel(0, k) ** 2
        spectrum[:, 0] /= 2
        folded = spectrum.reshape(len(CHEBYSHEV), -1, length).sum(axis=1)
        correlations = 2 / (length * step) * fourier.forward(folded).real[:, : sites[-1] + 1]
        weights = (np.vander(np.linspace(-1, 1, 2 * sites[-1] + 1), len(CHEBYSHEV)) @ _TO_POWERS).T
        matrix: Array = np.empty((len(sites), len(sites)), self.dtype)
        fill_lattice(matrix, sites, *(np.ascontiguousarray(x, self.dtype) for x in (weights, correlations)))
        return matrix.T

    @cached_property
    def _whole(self) -> Array:
        return self._make(slice(0, self.grid.size))

    def _make(self, cells: slice) -> Array:
        size = cells.stop - cells.start
        matrix = np.empty((size, size), self.dtype)
        flat = matrix.ravel()
        weights = self._weights[2 * cells.start : 2 * cells.stop - 1]
        for first in range(0, size, 256):
            table = self._correlations[:, first : min(first + 256, size)].T @ weights.T
            for lag, row in enumerate(table, start=first):
                diagonal = row[lag : 2 * size - 1 - lag : 2]
                flat[lag :: size + 1][: size - lag] = flat[lag * size :: size + 1] = diagonal
        return matrix
