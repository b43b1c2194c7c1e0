"""The data's own window in z and k∥.

Sky position is independent of a forest's weights, so the mean of W_I ⊗ W_J over pairs is W̄ ⊗ W̄, and a
typical pair responds to any signal covariance S with a gradient Tr (W̄ S_α W̄) S.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lyapx.compiling import compiled
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.units import Array, velocity_of_redshift
from lyapx.maths.window import Window, spline_weights, theory_grid

# W̄ is the mean of at most this many forests. Its noise enters only through what the hats fail to describe.
SAMPLE_SIZE = 1000


def window_sample(z_quasar: Array, size: int = SAMPLE_SIZE) -> Array:
    """The sorted places of the forests that make W̄: an even sample in quasar redshift."""
    order = np.argsort(z_quasar, kind="stable")
    return np.sort(order[np.linspace(0, len(order) - 1, min(len(order), size)).astype(int)])


def add_weights(total: Array, forests: WeightedForests, factors: Array | None = None) -> None:
    """Add each forest's W, times its factor, to a sum (cells, cells) on the whole grid."""
    if factors is not None:
        scale = np.repeat(factors.astype(forests.weights.dtype), np.diff(forests.weight_offsets))
        forests = replace(forests, weights=scale * forests.weights)
    cells = forests.cells(forests.indices)
    weights, _ = forests.summed(forests.indices, groups=np.zeros(len(forests.indices), int), cells=cells)
    total[cells, cells] += weights[:, 0]


def window_scale(summed_weight: Array) -> float:
    """What Σ W is divided by to make W̄. The window does not depend on it, but float32 must hold W̄ S W̄."""
    return np.abs(summed_weight).max()


def window_of_bands(basis: Basis, summed_weight: Array, band_indices: Iterable[int]) -> tuple[Array, Array]:
    """The response G (P, n_z, n_k) and Fisher matrix F̄ (P, P) of a typical pair, for some bands α alone.

    F̄ = Tr W̄ S_α W̄ S_β is Eq. (23). G has, in place of S_β, the covariance of a Px that is the spline through
    1 at one point of the theory's grid. F̄⁻¹ G is Eq. (B9), with the data's own weights as its f.
    """
    bands, grid, dtype = basis.bands, basis.grids.grid, basis.grids.dtype
    z, k = theory_grid(bands)
    z_splines = spline_weights(velocity_of_redshift(z), grid.midpoints).T
    along_z = np.r_[z_splines, basis.signal.hats].astype(dtype)
    wavenumbers, quadrature = spline_quadrature(k, longest_lag=grid.lags[-1])
    along_k = quadrature @ np.cos(np.outer(wavenumbers, grid.lags))
    weight: Array = (summed_weight / window_scale(summed_weight)).astype(dtype)
    response, fisher = np.zeros((bands.size, len(z), len(k))), np.zeros((bands.size, *bands.shape))
    for band in band_indices:
        by_lag = _sum_along_diagonals(along_z, _weighted_signal(basis, weight, band))
        response[band] = by_lag[: len(z)] @ along_k.T
        fisher[band] = by_lag[len(z) :] @ basis.signal.correlations.T
    return response, fisher.reshape(bands.size, -1)


def data_window(basis: Basis, response: Array, fisher: Array) -> Window:
    """The window that `window_of_bands` makes, once it is summed over all bands."""
    z, k = theory_grid(basis.bands)
    return Window(bands=basis.bands, z=z, k=k, response=response, fisher=fisher)


def _weighted_signal(basis: Basis, weight: Array, band: int) -> Array:
    """W̄ S_α W̄."""
    if basis.modes:
        weighted = weight @ basis.modes[band].vectors
        return (weighted * basis.modes[band].values) @ weighted.T
    cells = slice(0, len(weight))
    z, k = divmod(band, len(basis.bands.k_par))
    rows, columns = basis.signal.support(z, cells, cells)
    return weight[:, rows] @ basis.signal.block(z, k, rows, columns).astype(weight.dtype) @ weight[columns]


def _sum_along_diagonals(along_z: Array, matrix: Array) -> Array:
    """(n, cells) Σ_ab f(a + b) X_ab for each |a − b|, for n functions f on the midpoints and X symmetric."""
    size = len(matrix)
    sheared = np.zeros((2, size, size // 2), matrix.dtype)
    _shear(sheared, matrix)
    sums = np.empty((len(along_z), size))
    for parity in (0, 1):
        sums[:, parity::2] = (
            2 * np.ascontiguousarray(along_z[:, parity::2]) @ sheared[parity, : size - parity]
        )
    sums[:, 0] /= 2
    return sums


def spline_quadrature(k: Array, *, longest_lag: float) -> tuple[Array, Array]:
    """Gauss-Legendre points (n,) in s/km, and (len(k), n) the weights for ∫₀ dk/π of each node's spline.

    They resolve cos(kτ) and sin(kτ) up to `longest_lag`, in km/s.
    """
    edges = np.union1d(k, np.arange(0, k[-1], 4 / longest_lag))
    points, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + half * (1 + points)).ravel()
    return x, spline_weights(k, x).T * (half * weights).ravel() / np.pi


@compiled
def _shear(sheared: Array, matrix: Array) -> None:
    """sheared[p, i, j] = matrix[i − j, i + j + p]: the midpoint index 2i + p, and the lag 2j + p."""
    size = len(matrix)
    for top in range(0, size, 32):
        for a in range(0, size):
            row = matrix[a]
            for b in range(max(top, a), min(top + 32, size)):
                sheared[(b - a) & 1, (a + b) >> 1, (b - a) >> 1] = row[b]
