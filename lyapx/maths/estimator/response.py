"""The response R of a forest's pixels to a band-limited field on a grid."""

from functools import lru_cache

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.estimator import fourier
from lyapx.maths.estimator.grid import WINDOW_MARGIN, Grid, Interpolator
from lyapx.maths.estimator.pixel_windows import PixelWindows, turn
from lyapx.maths.estimator.stencil import Stencil
from lyapx.maths.units import Array


@lru_cache(maxsize=64)
def _taper(interpolator: Interpolator, length: int, dtype: type) -> tuple[Array, Array]:
    """The frequencies (radians per cell) of `length` cells that the kernel passes, and its transform."""
    stop = 1 - 0.5 / interpolator.oversampling
    frequency = 2 * np.pi / length * np.arange(min(int(stop * length) + 3, length))
    return frequency.astype(dtype), interpolator.transform(frequency).astype(dtype)


def response(windows: PixelWindows, grid: Grid, dtype: type) -> Stencil:
    """R (pixels, cells): each pixel's window, convolved with the grid's interpolation kernel.

    It is built in Fourier space, because a Gaussian sampled on a grid as coarse as σ would alias.
    """
    interpolation = grid.interpolator.half_width * grid.step
    k_max = (2 - 1 / grid.interpolator.oversampling) * np.pi / grid.step
    reach = windows.half_width(interpolation, k_max)
    if reach > interpolation + WINDOW_MARGIN:
        raise LyapxError(f"a pixel's window reaches {reach:.0f} km/s: is the resolution a σ in km/s?")
    width = 2 * int(np.ceil(reach / grid.step))
    length = -(-(width + 4) // 16) * 16
    position = (windows.velocity - grid.origin) / grid.step
    starts = np.floor(position).astype(int) + 1 - width // 2

    frequency, taper = _taper(grid.interpolator, length, dtype)
    shift = turn(np.outer((starts - position).astype(dtype), frequency))
    spectrum = np.conj(windows(frequency / grid.step)) * taper * shift
    # Sampling on the cells folds what lies beyond their Nyquist frequency back below it.
    folded = spectrum[:, : length // 2 + 1]
    folded[:, length + 1 - len(frequency) :] += np.conj(spectrum[:, : length // 2 - 1 : -1])
    return Stencil(fourier.backward_rows(folded)[:, :width], starts)
