"""The derivatives S_α of the signal covariance, Eq. (29) of the paper, on a grid."""

from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lyapx.compiling import compiled
from lyapx.maths.bands import Bands, hats, padded_nodes
from lyapx.maths.estimator.grids import Interpolator, VelocityGrid
from lyapx.maths.units import Array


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
    lags, legendre = _legendre_quadrature()
    # A band's hat depends only on its neighbours.
    first = max(k - 1, 0)
    correlation = band_correlations(bands.k_par[first : k + 2], length / 2 * lags.ravel())[k - first]
    matrix = legendre.T @ correlation.reshape(lags.shape) @ legendre
    return max(float(np.linalg.norm(matrix[n_terms:, n_terms:]) / np.linalg.norm(matrix)), 0.005)


@cache
def _legendre_quadrature(count: int = 64) -> tuple[Array, Array]:
    """The differences (n, n) of Gauss-Legendre points, and the weights that project on unit polynomials."""
    x, weights = np.polynomial.legendre.leggauss(count)
    norms = np.sqrt(np.arange(count) + 0.5)
    return np.subtract.outer(x, x), np.polynomial.legendre.legvander(x, count - 1) * np.outer(weights, norms)


def band_limited_hats(nodes: Array, points: Array) -> Array:
    """(len(nodes), len(points)) the hats on regular points, low-passed so that their kinks do not alias."""
    kernel = Interpolator(oversampling=1.25, attenuation=80.0)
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
    """S_α(v, v') = hat_z((v + v')/2) ξ_k(v − v') in s/km, which is Eq. (29), as its two factors on a grid.

    Attributes:
        hats: (N_z, 2 size − 1) on the grid's midpoints.
        correlations: (N_k, size) on its lags.
    """

    def __init__(self, bands: Bands, grid: VelocityGrid) -> None:
        self.hats = band_limited_hats(bands.velocity, grid.midpoints)
        self.correlations = band_correlations(bands.k_par, grid.lags)
        self._by_signed_lag = np.r_[self.correlations.T[:0:-1], self.correlations.T]

    def block(self, z: int, k: int | slice, rows: slice, columns: slice) -> Array:
        """S_α[rows, columns] at the z node z, with a leading axis if k is a slice."""
        return by_midpoint(self.hats[z], rows, columns) * by_lag(self.correlations[k], rows, columns)

    def products(
        self, nodes: range, n_k: int, rows: slice, columns: slice, left: Array, right: Array
    ) -> Array:
        """(sums, nodes, n_k, R) uᵗ S_α U, for u (rows, R) and U (sums, columns, R)."""
        n_sums, _, n_realisations = right.shape
        each_as_one_row = right.mT.reshape(n_sums * n_realisations, 1, -1)
        sums = self._contract(nodes, n_k, rows, columns, factors=left.T, matrices=each_as_one_row)
        return sums.reshape(n_sums, n_realisations, len(nodes), n_k).transpose(0, 2, 3, 1)

    def traces(self, nodes: range, n_k: int, cells: slice, matrix: Array) -> Array:
        """(nodes, n_k) Tr X S_α, for a symmetric X on `cells`."""
        return self.inner_products(n_k, cells, cells, matrix)[nodes.start : nodes.stop]

    def inner_products(self, n_k: int, rows: slice, columns: slice, matrix: Array) -> Array:
        """(N_z, n_k) Σ_ac S_α[a, c] X[a, c], for any X on `rows` and `columns`."""
        ones = np.ones((1, len(matrix)), matrix.dtype)
        return self._contract(range(len(self.hats)), n_k, rows, columns, factors=ones, matrices=matrix[None])[
            0
        ]

    def sums_by_lag(self, rows: slice, columns: slice, matrix: Array) -> tuple[Array, slice]:
        """(N_z, lags) Σ hat_z X[a, c] along each diagonal of X, and those lags, as c − a + size − 1."""
        ones = np.ones((1, len(matrix)), matrix.dtype)
        sums, lags = self._along_diagonals(range(len(self.hats)), rows, columns, ones, matrix[None])
        return sums[0], lags

    def _contract(
        self, nodes: range, n_k: int, rows: slice, columns: slice, factors: Array, matrices: Array
    ) -> Array:
        """Σ_ac S_α[a, c] factors[s, a] matrices[s, a, c]: first along each diagonal, then over the lags."""
        sums, lags = self._along_diagonals(nodes, rows, columns, factors, matrices)
        xi = self._by_signed_lag[lags, :n_k]
        return (sums.reshape(-1, len(xi)) @ xi).reshape(len(matrices), -1, n_k)

    def _along_diagonals(
        self, nodes: range, rows: slice, columns: slice, factors: Array, matrices: Array
    ) -> tuple[Array, slice]:
        zero = self.correlations.shape[1] - 1
        lags = slice(zero + columns.start - rows.stop + 1, zero + columns.stop - rows.start)
        midpoints = slice(rows.start + columns.start, rows.stop + columns.stop - 1)
        total = np.zeros((len(matrices), len(nodes), lags.stop - lags.start), matrices.dtype)
        hats = self.hats[nodes.start : nodes.stop, midpoints].astype(total.dtype)
        _sum_by_lag(total, hats, np.ascontiguousarray(factors), np.ascontiguousarray(matrices))
        return total.astype(float), lags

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


@compiled
def _sum_by_lag(total: Array, hats: Array, factors: Array, rows: Array) -> None:
    """total[s, z, c − a + n − 1] += hats[z, a + c] factors[s, a] rows[s, a, c], over n rows a and all c.

    `factors` repeats along s, and `rows` may hold one row that serves every a.
    """
    n, m = factors.shape[1], rows.shape[2]
    for z in range(len(hats)):
        hat, live = hats[z], np.flatnonzero(hats[z])
        if not len(live):
            continue
        for s in range(len(total)):
            target = total[s, z]
            for a in range(n):
                factor, row = factors[s % len(factors), a], rows[s, min(a, rows.shape[1] - 1)]
                midpoint, lag = np.uint64(a), np.uint64(n - 1 - a)
                for c in range(np.uint64(max(live[0] - a, 0)), np.uint64(min(max(live[-1] + 1 - a, 0), m))):
                    target[lag + c] += factor * hat[midpoint + c] * row[c]
