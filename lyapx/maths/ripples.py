"""Ripples in k∥ that are too fast for the window's grid.

A line Δv from Lyα multiplies the power by cos(k∥ Δv). The grid steps by 3% in k∥, so above 0.005 s/km its
samples of that would alias into a slow wave that the bands respond to. The window stores ∫ W s_j for each
spline s_j, and W is smooth where the grid is coarse. So it is handed not samples, but the values of the
spline that fits the power best in the least-squares sense: what that leaves out is orthogonal to W.
"""

from functools import cached_property

import numpy as np

from lyapx.maths.units import Array
from lyapx.maths.window import gauss_points, spline_fit, spline_weights, subdivided

# Samples this far apart in s/km do not alias any Δv up to 45,000 km/s, which is the length of a forest.
FINE_STEP = 7e-5
# Samples that miss the values between them by more than this share of the largest one are not enough.
SPLINE_TOLERANCE = 1e-4
# A wave of four or five samples to a period, and a few per cent of the power, is rougher than this.
ROUGHNESS = 3e-3


class SplineProjection:
    """Least-squares fits by the cubic splines on a window's wavenumbers k (n,), in s/km.

    Attributes:
        fine: Those wavenumbers, and enough between them to sample any ripple.
    """

    def __init__(self, k: Array) -> None:
        self.k = k
        self.fine = subdivided(k, FINE_STEP)

    def ripple(self, delta_v: float) -> Array:
        """(n, n) complex: from a smooth envelope on the grid to the fit of it times exp(i k∥ Δv)."""
        points, splines, fit = self._quadrature
        phase = points * delta_v
        return (fit * np.cos(phase)) @ splines + 1j * ((fit * np.sin(phase)) @ splines)

    @cached_property
    def from_fine(self) -> Array:
        """(n, len(fine)): from any power on `fine` to its fit."""
        points, _, fit = self._quadrature
        return fit @ spline_weights(self.fine, points)

    def resolves(self, samples: Array, fine_samples: Array) -> bool:
        """Whether the splines through samples (..., n) of some curves give those (..., len(fine))."""
        error = np.abs(samples @ self._to_fine.T - fine_samples).max(axis=-1)
        return not np.any(error > SPLINE_TOLERANCE * np.abs(fine_samples).max(axis=-1))

    def looks_aliased(self, samples: Array) -> bool:
        """Whether curves (..., n) alternate from sample to sample where the grid is coarse."""
        coarse = samples[..., 1:][..., np.diff(self.k) > FINE_STEP]
        # The eighth difference multiplies the fastest wave by 2⁸, and leaves nothing of a smooth curve.
        alternation = np.abs(np.diff(coarse, n=8)).max(axis=-1, initial=0) / 2**8
        return bool(np.any(alternation > ROUGHNESS * np.abs(samples).max(axis=-1)))

    @cached_property
    def _to_fine(self) -> Array:
        return spline_weights(self.k, self.fine)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        """Points (m,), the splines there (m, n), and the matrix (n, m) from values there to their fit."""
        points, weights = gauss_points(self.fine, order=4)
        return points, spline_weights(self.k, points), spline_fit(self.k, points, weights)
