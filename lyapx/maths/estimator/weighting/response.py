"""The response R of a forest's pixels to a band-limited field on a grid."""

from functools import lru_cache

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.estimator.grids import WINDOW_MARGIN, Interpolator, VelocityGrid
from lyapx.maths.estimator.weighting.pixel_windows import PixelWindows, turn
from lyapx.maths.units import Array


@lru_cache(maxsize=64)
def _synthesis(interpolator: Interpolator, width: int, dtype: type) -> tuple[Array, Array]:
    """The frequencies (f,) in radians per cell that the kernel passes, and a matrix (2 f, width).

    It takes a window's real and imaginary parts, in turn, to that window convolved with the kernel.
    """
    period = width + 4
    stop = 1 - 0.5 / interpolator.oversampling
    frequency = 2 * np.pi / period * np.arange(int(stop * period) + 3)
    amplitude = np.where(frequency > 0, 2, 1) * interpolator.transform(frequency) / period
    phase = np.outer(frequency, np.arange(width))
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=1) * amplitude[:, None, None]
    return frequency.astype(dtype), waves.reshape(-1, width).astype(dtype)


def response(windows: PixelWindows, grid: VelocityGrid, dtype: type) -> tuple[Array, Array]:
    """R (pixels, cells): each pixel's window, convolved with the grid's interpolation kernel.

    Row i of R is values[i] from the cell starts[i] on, and the two are returned.
    It is built in Fourier space, because a Gaussian sampled on a grid as coarse as σ would alias.
    """
    interpolation = grid.interpolator.half_width * grid.step
    k_max = (2 - 1 / grid.interpolator.oversampling) * np.pi / grid.step
    reach = windows.half_width(interpolation, k_max)
    if reach > interpolation + WINDOW_MARGIN:
        raise LyapxError(f"a pixel's window reaches {reach:.0f} km/s: is the resolution a σ in km/s?")
    width = 2 * int(np.ceil(reach / grid.step))
    position = (windows.velocity - grid.origin) / grid.step
    starts = np.floor(position).astype(int) + 1 - width // 2

    frequency, synthesis = _synthesis(grid.interpolator, width, dtype)
    spectrum = turn(np.outer((position - starts).astype(dtype), frequency))
    spectrum *= windows(frequency / grid.step)
    return spectrum.view(dtype) @ synthesis, starts
