"""Signal covariances on a grid: the derivatives S_α, and the fiducial S."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands, hats, padded_nodes
from lyapx.maths.estimator import fourier
from lyapx.maths.estimator.grid import Grid, Interpolator
from lyapx.maths.units import SPEED_OF_LIGHT, Array, redshift_of_velocity
from lyapx.maths.window import spline_weights

Power1D = Callable[[Array, Array], Array]

# A larger fiducial S is not kept whole, but made anew for each forest.
LARGEST_KEPT = 5300


def band_correlations(k_par: Array, lags: Array) -> Array:
    """(N_k, len(lags)) ξ_k(τ) = ∫ dk/2π exp(ikτ) hat_k(|k|), in s/km, for τ in km/s.

    A hat that falls by h over a segment of centre m and half-width w adds h m sinc(mτ) sinc(wτ) / π.
    """
    knots = np.maximum(padded_nodes(k_par), 0)
    centre, half = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / 2
    segments = (
        centre[:, None] * np.sinc(np.outer(centre, lags) / np.pi) * np.sinc(np.outer(half, lags) / np.pi)
    )
    return -np.diff(hats(k_par, knots)) @ segments / np.pi


@lru_cache(maxsize=4096)
def surviving_fraction(bands: Bands, k: int, length: float, n_terms: int) -> float:
    """‖Π S Π‖ / ‖S‖ of one k∥ band on `length` km/s, where Π removes a polynomial with `n_terms` terms.

    The kinks of the z hats, left out here, survive any polynomial. They set the floor.
    """
    if bands.k_reach(k + 1) * length > 100:
        return 1.0
    x, weights = np.polynomial.legendre.leggauss(64)
    matrix = band_correlations(bands.k_par, length / 2 * np.subtract.outer(x, x).ravel())[k].reshape(64, 64)
    legendre = np.polynomial.legendre.legvander(x, 63) * np.outer(weights, np.sqrt(np.arange(64) + 0.5))
    matrix = legendre.T @ matrix @ legendre
    return max(float(np.linalg.norm(matrix[n_terms:, n_terms:]) / np.linalg.norm(matrix)), 0.02)


def band_limited_hats(nodes: Array, points: Array) -> Array:
    """(len(nodes), len(points)) the hats on regular points, low-passed so that their kinks do not alias."""
    kernel = Interpolator(1.25, 80.0)
    x = np.arange(-16 * kernel.half_width, 16 * kernel.half_width + 1) / 16
    weights, step = kernel(x), points[1] - points[0]
    return hats(nodes, np.add.outer(points, step * x)) @ (weights / weights.sum())


def by_midpoint(values: Array, rows: slice, columns: slice) -> Array:
    """A view of the matrix values[..., a + b], for cells a in `rows` and b in `columns`."""
    used = values[..., rows.start + columns.start : rows.stop + columns.stop - 1]
    return sliding_window_view(used, columns.stop - columns.start, axis=-1)


def by_lag(values: Array, rows: slice, columns: slice) -> Array:
    """A view of the matrix values[..., |a − b|], for cells a in `rows` and b in `columns`."""
    used = values[..., np.abs(np.arange(columns.start - rows.stop + 1, columns.stop - rows.start))]
    return sliding_window_view(used, columns.stop - columns.start, axis=-1)[..., ::-1, :]


class BandSignal:
    """S_α(v, v') = hat_z((v + v')/2) ξ_k(v − v'), as its two factors on a grid.

    Attributes:
        hats: (N_z, 2 size − 1) on the grid's midpoints.
        correlations: (N_k, size) on its lags.
    """

    def __init__(self, bands: Bands, grid: Grid) -> None:
        self.hats = band_limited_hats(bands.velocity, grid.midpoints)
        self.correlations = band_correlations(bands.k_par, grid.lags)

    def block(self, z: int, k: int | slice, rows: slice, columns: slice) -> Array:
        """S_α[rows, columns] at the z node z, with a leading axis if k is a slice."""
        return by_midpoint(self.hats[z], rows, columns) * by_lag(self.correlations[k], rows, columns)

    def support(self, z: int, rows: slice, columns: slice) -> tuple[slice, slice]:
        """The part of [rows, columns] outside which the hat on node z vanishes. It can be empty."""
        low, high = np.flatnonzero(self.hats[z])[[0, -1]]
        return (
            slice(max(rows.start, low - columns.stop + 1), min(rows.stop, high - columns.start + 1)),
            slice(max(columns.start, low - rows.stop + 1), min(columns.stop, high - rows.start + 1)),
        )

    def nodes(self, rows: slice, columns: slice) -> range:
        """The z nodes whose hats are not zero throughout [rows, columns]."""
        midpoints = slice(rows.start + columns.start, rows.stop + columns.stop - 1)
        live = np.flatnonzero(self.hats[:, midpoints].any(axis=1))
        return range(live[0], live[-1] + 1)


def checked_power(p1d: Power1D, z: Array, k: Array) -> Array:
    """(len(z), len(k)) the fiducial P1D in km/s, which must be a possible power."""
    power = np.broadcast_to(p1d(z[:, None], k[None, :]), (len(z), len(k)))
    if not np.all(np.isfinite(power) & (power >= 0)):
        raise LyapxError(f"the fiducial P1D is negative or not finite for z = {z[0]:.2f} to {z[-1]:.2f}")
    return power


class FiducialSignal:
    """S(v, v') = ∫ dk/2π exp(ik(v − v')) P1D(z of the mean v, k), for |k| below `k_cut` (s/km)."""

    def __init__(self, p1d: Power1D, bands: Bands, k_cut: float, dtype: type, attenuation: float) -> None:
        interpolator = Interpolator(1.25, attenuation)
        self.grid = Grid.covering(bands, np.pi / (interpolator.oversampling * k_cut), interpolator)
        self.dtype = dtype
        first, last = bands.velocity[[0, -1]]
        samples = np.linspace(first, last, 4 + int((last - first) / (0.01 * SPEED_OF_LIGHT)))
        # A long period keeps the wrapped-around tail of ξ negligible.
        length = 2 ** int(np.ceil(np.log2(max(4 * self.grid.size, 1e6 / self.grid.step))))
        k = 2 * np.pi * np.fft.rfftfreq(length, self.grid.step)
        fade = np.sin(np.pi / 2 * np.clip((k_cut - k) / (0.1 * k_cut), 0, 1)) ** 2
        power = checked_power(p1d, redshift_of_velocity(samples), np.minimum(k, k_cut)) * fade
        self._correlations = fourier.backward(power + 0j)[:, : self.grid.size] / self.grid.step
        self._weights = spline_weights(samples, self.grid.midpoints)

    def block(self, cells: slice) -> Array:
        """S[cells, cells]."""
        return self._whole[cells, cells] if self.grid.size <= LARGEST_KEPT else self._make(cells)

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
