"""How a forest's pixels respond to a plane wave (the paper's Eq. 12), and to a field on a grid (Eq. 26)."""

from functools import lru_cache

import numpy as np
from scipy.special import erfc

from lyapx.errors import LyapxError
from lyapx.maths.estimator.grids import WINDOW_MARGIN, Interpolator, VelocityGrid
from lyapx.maths.forest import Forest
from lyapx.maths.units import SPEED_OF_LIGHT, Array, velocity_of_wavelength

# A resolution matrix says nothing beyond the pixels' Nyquist frequency. Its window fades out there,
# around kT = ROLL_OFF with this width, which lengthens the kernel by ROLL_OFF_PIXELS.
ROLL_OFF, ROLL_OFF_WIDTH, ROLL_OFF_PIXELS = 1.2 * np.pi, 0.1 * np.pi, 6


class PixelWindows:
    """The Fourier windows W_i(k) of a forest's usable pixels: δ_i = W_i(k) exp(ik v_i) for a plane wave.

    W = exp(−k²σ²/2) sin(kT/2)/(kT/2) is Eq. (12), and W = Σ_d R[i, d] exp(ik (d − h) T) for a resolution
    matrix. T is the width of a native pixel. The mean of m of them has the further factor
    sin(mkT/2)/(m sin(kT/2)).

    Attributes:
        velocity: (n,) v_i in km/s. For a rebinned pixel, the mean of its native pixels.
        width, native_width: (n,) of a pixel, and T, in km/s. They are equal unless the forest is rebinned.
        count: (n,) m.
        rebinned: Whether the forest has a native grid.
    """

    def __init__(self, forest: Forest) -> None:
        usable = forest.usable
        wavelength, self.count, step = (values[usable] for values in forest.native_pixels())
        self.rebinned = forest.native_grid is not None
        self.velocity = velocity_of_wavelength(wavelength)
        self.native_width = SPEED_OF_LIGHT * step / wavelength
        self.width = forest.pixel_width[usable] if self.rebinned else self.native_width
        self.sigma = np.broadcast_to(forest.resolution, usable.shape)[usable]
        self.top_hat = np.where(forest.resolution_includes_pixel, 0.0, self.native_width)
        self.matrix = None if forest.resolution_matrix is None else forest.resolution_matrix[usable]

    def __call__(self, k: Array) -> Array:
        """(n, len(k)) the windows at k in s/km, in the precision of k."""
        if self.matrix is None:
            are_alike = not (self.rebinned or np.ptp(self.sigma) or np.ptp(self.top_hat) > 1e-3)
            window = self.of_pixel(0 if are_alike else slice(None), k)
            return np.broadcast_to(window, (len(self.sigma), len(k)))
        phase = np.outer(self.native_width.astype(k.dtype), k)
        step = phasor(phase)
        window = np.zeros_like(step)
        # Horner's rule for the polynomial in exp(ikT).
        for diagonal in self.matrix.astype(k.dtype).T[::-1]:
            window *= step
            window += diagonal[:, None]
        window *= phasor(-(self.matrix.shape[1] // 2) * phase)
        if self._rolls_off(k[-1]):
            window *= roll_off(phase)
        return window * self._rebinning(slice(None), k) if self.rebinned else window

    def of_pixel(self, pixels: int | slice, k: Array) -> Array:
        """(pixels, len(k)) the windows of some of them, if there is no matrix."""
        gaussian = np.exp(-0.5 * np.minimum(np.outer(self.sigma[pixels].astype(k.dtype), k) ** 2, 60))
        phase = np.maximum(np.outer(self.top_hat[pixels].astype(k.dtype) / 2, k), 1e-10)
        window = gaussian * np.sin(phase) / phase
        return window * self._rebinning(pixels, k) if self.rebinned else window

    def _rebinning(self, pixels: int | slice, k: Array) -> Array:
        """(pixels, len(k)) the window of the mean of m native pixels."""
        count = np.reshape(self.count[pixels], (-1, 1))
        phase = np.outer(self.native_width[pixels] / 2, k)
        sine = np.sin(phase)
        at_pole = np.abs(sine) < 1e-6
        above = np.where(at_pole, np.cos(count * phase), np.sin(count * phase))
        return (above / np.where(at_pole, np.cos(phase), count * sine)).astype(k.dtype)

    def _rolls_off(self, k: float) -> bool:
        return bool(k * self.native_width.max() > ROLL_OFF - 3.5 * ROLL_OFF_WIDTH)

    def half_width(self, interpolation: float, k_max: float) -> float:
        """How far in km/s a window reaches, once convolved with a kernel that reaches `interpolation`."""
        spread = ((self.count - 1) * self.native_width).max() / 2
        if self.matrix is None:
            sigma = self.sigma.max()
            return max(interpolation + 2 * sigma, 6 * sigma) + self.top_hat.max() / 2 + spread
        pixels = self.matrix.shape[1] // 2
        if self._rolls_off(k_max):
            pixels += ROLL_OFF_PIXELS
        return interpolation + pixels * self.native_width.max() + spread

    def envelope(self, k: Array) -> Array:
        """(len(k),) an upper bound on |W(k)|² of any pixel."""
        if self.matrix is not None:
            return np.where(k * self.native_width.min() < np.pi, 1.0, 0.0)
        return np.exp(-((k * self.sigma.min()) ** 2)) / np.maximum(1, k * self.top_hat.min() / 2) ** 2


def roll_off(phase: Array) -> Array:
    """How the window of a resolution matrix fades, for phases kT."""
    return erfc(np.minimum((phase - ROLL_OFF) / ROLL_OFF_WIDTH, 5)) / 2


def phasor(phase: Array) -> Array:
    """exp(i phase). NumPy vectorises the real functions, but not the complex one."""
    value = np.empty(phase.shape, np.result_type(phase, np.complex64))
    value.real, value.imag = np.cos(phase), np.sin(phase)
    return value


@lru_cache(maxsize=64)
def _synthesis(interpolator: Interpolator, width: int, dtype: type) -> tuple[Array, Array]:
    """The frequencies (f,) in radians per cell that the kernel passes, and a matrix (2 f, width).

    It takes a window's real and imaginary parts, in phasor, to that window convolved with the kernel.
    """
    period = width + 4
    stop = 1 - 0.5 / interpolator.oversampling
    frequency = 2 * np.pi / period * np.arange(int(stop * period) + 3)
    amplitude = np.where(frequency > 0, 2, 1) * interpolator.transform(frequency) / period
    phase = np.outer(frequency, np.arange(width))
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=1) * amplitude[:, None, None]
    return frequency.astype(dtype), waves.reshape(-1, width).astype(dtype)


def response(windows: PixelWindows, grid: VelocityGrid, dtype: type) -> tuple[Array, Array]:
    """R (pixels, cells) of Eq. (26): each pixel's window, convolved with the grid's interpolation kernel.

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
    spectrum = phasor(np.outer((position - starts).astype(dtype), frequency))
    spectrum *= windows(frequency / grid.step)
    return spectrum.view(dtype) @ synthesis, starts
