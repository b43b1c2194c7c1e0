"""From the field along a sight line to the pixels of a forest."""

from dataclasses import replace

import numpy as np
from scipy import fft, sparse
from scipy.special import erfc, ndtr

from lyapx.maths.forest import Forest
from lyapx.maths.mocks.sight_lines import SightLines
from lyapx.maths.units import Array


def highest_wavenumber(resolution: float, pixel_width: float) -> float:
    """The k∥ in s/km beyond which pixels see nothing, for the smallest σ and width, in km/s."""
    return 3 / max(resolution, 3 * pixel_width / (2 * np.pi))


def fine_grid(lines: SightLines) -> Array:
    """The v of a grid that samples the shortest wave four times."""
    return lines.grid(fft.next_fast_len(4 * len(lines.k_par), real=True))


class Spectrograph:
    """The pixel windows of one forest.

    The window that all pixels share is applied in Fourier space. A Gaussian one cell wide is left out
    of it, and instead interpolates from the fine grid, together with whatever varies from pixel to pixel.
    """

    def __init__(self, forest: Forest, k_par: Array, grid: Array) -> None:
        self._n_cells, step = len(grid), grid[1] - grid[0]
        forest, rebinning = _before_rebinning(forest)
        velocity, width, matrix = forest.velocity, forest.pixel_width, forest.resolution_matrix
        if matrix is None:
            variance = np.broadcast_to(np.square(forest.resolution), velocity.shape)
            window = np.exp(-0.5 * np.minimum(k_par**2 * variance.min(), 60))
            top_hat = None if forest.resolution_includes_pixel else width
            if top_hat is not None and len(width) > 2 and np.ptp(width[1:-1]) < 1e-5 * width[0]:
                window, top_hat = window * np.sinc(k_par * width[1] / (2 * np.pi)), None
            sigma = np.sqrt(variance - variance.min() + step**2)
            self._pixels = _kernels(velocity - grid[0], sigma, top_hat, step, len(grid))
        else:
            # A matrix acts on samples at the pixel centres, so waves that they would alias are left out.
            window = erfc(np.minimum(10 * (k_par * np.median(width) / np.pi - 1.2), 5)) / 2
            centres = _extended(velocity, matrix.shape[1] // 2) - grid[0]
            samples = _kernels(centres, np.full(len(centres), step), None, step, len(grid))
            self._pixels = _banded(matrix, np.arange(len(matrix)), len(centres)) @ samples
        if rebinning is not None:
            self._pixels = rebinning @ self._pixels
        self._window = (window * np.exp(0.5 * (k_par * step) ** 2)).astype(np.float32)

    def observe(self, coefficients: Array, weights: Array) -> Array:
        """(realisations, pixels) from Fourier series (terms, realisations, k) and weights (terms, cells)."""
        terms = fft.irfft(coefficients * self._window, self._n_cells, norm="forward")
        return (self._pixels @ np.einsum("trc,tc->cr", terms, weights)).T


def continuum_shapes(forest: Forest) -> Array:
    """(order + 1, pixels) Legendre polynomials in ln λ. A forest with no order has a constant and a slope."""
    velocity = forest.velocity
    order = 1 if forest.continuum_order is None else forest.continuum_order
    return np.polynomial.legendre.legvander(2 * (velocity - velocity[0]) / np.ptp(velocity) - 1, order).T


def _before_rebinning(forest: Forest) -> tuple[Forest, sparse.csr_array | None]:
    """The wavelengths and resolution of the native pixels, and the matrix that averages those pixels."""
    if forest.native_grid is None:
        return forest, None
    centre, count, step = forest.native_pixels()
    first = centre - step * (count - 1) / 2
    starts = np.rint((first - first[0]) / step).astype(int)
    native = np.arange(starts[-1] + count[-1])
    owner = starts.searchsorted(native, side="right") - 1
    sigma, matrix = np.broadcast_to(forest.resolution, count.shape), forest.resolution_matrix
    unbinned = replace(
        forest,
        wavelength=first[0] + step[0] * native,
        resolution=sigma[owner],
        resolution_matrix=None if matrix is None else matrix[owner],
        native_grid=None,
    )
    shares = (1 / count[owner]).astype(np.float32)
    return unbinned, sparse.csr_array((shares, (owner, native)), shape=(len(count), len(native)))


def _kernels(
    centre: Array, sigma: Array, top_hat: Array | None, step: float, n_cells: int
) -> sparse.csr_array:
    """(pixels, cells) Gaussians, convolved with top-hats if there are any."""
    half = int(np.ceil((4.5 * sigma.max() + (0 if top_hat is None else top_hat.max() / 2)) / step))
    first = np.floor(centre / step).astype(int) + 1 - half
    x = (first - centre / step).astype(np.float32)[:, None] + np.arange(2 * half, dtype=np.float32)
    x *= (step / sigma).astype(np.float32)[:, None]
    if top_hat is None:
        values = np.exp(-0.5 * x**2) * (step / np.sqrt(2 * np.pi) / sigma)[:, None]
    else:
        edge = (top_hat / 2 / sigma)[:, None]
        values = (ndtr(x + edge) - ndtr(x - edge)) * (step / top_hat)[:, None]
    return _banded(values, first, n_cells)


def _banded(values: Array, first: Array, n_columns: int) -> sparse.csr_array:
    """The matrix whose row i holds values[i] from column first[i] on."""
    n_rows, width = values.shape
    columns = (first[:, None] + np.arange(width)) % n_columns
    entries = values.astype(np.float32).ravel(), columns.ravel(), width * np.arange(n_rows + 1)
    return sparse.csr_array(entries, shape=(n_rows, n_columns))


def _extended(velocity: Array, n: int) -> Array:
    """The pixel centres, continued by n at each end."""
    steps = np.arange(1, n + 1)
    before = velocity[0] - steps[::-1] * (velocity[1] - velocity[0])
    return np.r_[before, velocity, velocity[-1] + steps * (velocity[-1] - velocity[-2])]
