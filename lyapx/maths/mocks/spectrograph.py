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
    """The pixel windows of one forest: the integral of Eq. (7) of the paper.

    The window that all pixels share is applied in Fourier space. A Gaussian one cell wide is left out
    of it, and instead interpolates from the fine grid, together with whatever varies from pixel to pixel.

    Args:
        k_par: (k,) the wavenumbers of the field's Fourier series, in s/km.
        grid: (cells,) v in km/s, over one period.
    """

    def __init__(self, forest: Forest, k_par: Array, grid: Array) -> None:
        self._n_cells, step = len(grid), grid[1] - grid[0]
        forest, rebinning = _before_rebinning(forest)
        if forest.resolution_matrix is None:
            window, self._pixels = _gaussian_windows(forest, k_par, grid)
        else:
            window, self._pixels = _matrix_windows(forest, forest.resolution_matrix, k_par, grid)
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
    x = 2 * (velocity - velocity[0]) / np.ptp(velocity) - 1
    return np.polynomial.legendre.legvander(x, order).T


def _gaussian_windows(forest: Forest, k_par: Array, grid: Array) -> tuple[Array, sparse.csr_array]:
    """Eq. (12) of the paper, as the window (k,) that all pixels share and the rest (pixels, cells)."""
    width, step = forest.pixel_width, grid[1] - grid[0]
    variance = np.broadcast_to(np.square(forest.resolution), width.shape)
    window = np.exp(-0.5 * np.minimum(k_par**2 * variance.min(), 60))
    has_one_width = len(width) > 2 and np.ptp(width[1:-1]) < 1e-5 * width[0]
    top_hat = None
    if not forest.resolution_includes_pixel:
        if has_one_width:
            window = window * np.sinc(k_par * width[1] / (2 * np.pi))
        else:
            top_hat = width
    sigma = np.sqrt(variance - variance.min() + step**2)
    return window, _kernels(forest.velocity, sigma=sigma, top_hat=top_hat, grid=grid)


def _matrix_windows(
    forest: Forest, matrix: Array, k_par: Array, grid: Array
) -> tuple[Array, sparse.csr_array]:
    """The same for a resolution matrix (pixels, diagonals)."""
    # A matrix acts on samples at the pixel centres, so waves that they would alias are left out.
    over_nyquist = k_par * np.median(forest.pixel_width) / np.pi
    window = erfc(np.minimum(10 * (over_nyquist - 1.2), 5)) / 2
    centres = _extended(forest.velocity, matrix.shape[1] // 2)
    samples = _kernels(centres, sigma=np.full(len(centres), grid[1] - grid[0]), top_hat=None, grid=grid)
    return window, _banded(matrix, first=np.arange(len(matrix)), n_columns=len(centres)) @ samples


def _before_rebinning(forest: Forest) -> tuple[Forest, sparse.csr_array | None]:
    """The wavelengths and resolution of the native pixels, and the matrix that averages those pixels."""
    if forest.native_grid is None:
        return forest, None
    centre, count, step = forest.native_pixels()
    first = centre - step * (count - 1) / 2
    starts = np.rint((first - first[0]) / step).astype(int)
    native = np.arange(starts[-1] + count[-1])
    pixel_of_native = starts.searchsorted(native, side="right") - 1
    matrix = forest.resolution_matrix
    unbinned = replace(
        forest,
        wavelength=first[0] + step[0] * native,
        resolution=np.broadcast_to(forest.resolution, count.shape)[pixel_of_native],
        resolution_matrix=None if matrix is None else matrix[pixel_of_native],
        native_grid=None,
    )
    shares = (1 / count[pixel_of_native]).astype(np.float32)
    return unbinned, sparse.csr_array((shares, (pixel_of_native, native)), shape=(len(count), len(native)))


def _kernels(velocity: Array, *, sigma: Array, top_hat: Array | None, grid: Array) -> sparse.csr_array:
    """(pixels, cells) Gaussians at these v, convolved with top-hats if there are any. All are in km/s."""
    step = grid[1] - grid[0]
    reach = 4.5 * sigma.max()
    if top_hat is not None:
        reach += top_hat.max() / 2
    half = int(np.ceil(reach / step))
    centre = (velocity - grid[0]) / step
    first = np.floor(centre).astype(int) + 1 - half
    # From each pixel to its cells, in units of σ.
    x = (first - centre).astype(np.float32)[:, None] + np.arange(2 * half, dtype=np.float32)
    x *= (step / sigma).astype(np.float32)[:, None]
    if top_hat is None:
        values = np.exp(-0.5 * x**2) * (step / np.sqrt(2 * np.pi) / sigma)[:, None]
    else:
        edge = (top_hat / 2 / sigma)[:, None]
        values = (ndtr(x + edge) - ndtr(x - edge)) * (step / top_hat)[:, None]
    return _banded(values, first=first, n_columns=len(grid))


def _banded(values: Array, *, first: Array, n_columns: int) -> sparse.csr_array:
    """The matrix with M[i, first[i] + j] = values[i, j]. The columns wrap around."""
    n_pixels, width = values.shape
    columns = (first[:, None] + np.arange(width)) % n_columns
    starts = width * np.arange(n_pixels + 1)
    return sparse.csr_array(
        (values.astype(np.float32).ravel(), columns.ravel(), starts), shape=(n_pixels, n_columns)
    )


def _extended(velocity: Array, n: int) -> Array:
    """The pixel centres, continued by n at each end."""
    steps = np.arange(1, n + 1)
    before = velocity[0] - steps[::-1] * (velocity[1] - velocity[0])
    return np.r_[before, velocity, velocity[-1] + steps * (velocity[-1] - velocity[-2])]
