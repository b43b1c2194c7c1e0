"""How much weight a forest has at each (v, k∥): a small table that stands in for its matrix W."""

import math

import numpy as np

from lyapx.compiling import compiled
from lyapx.maths.bands import hats
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.signal import band_correlations
from lyapx.maths.estimator.weighting.fiducial import checked_power
from lyapx.maths.linalg import reciprocal
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import Array, redshift_of_velocity

SEGMENT_LENGTH = 900.0  # km/s
SEGMENTS_UNDER_A_HAT = 16
# The spread overlap is summed in groups of this many segments.
GROUP = 4
# If the lowest k∥ band turns by less than this along a forest, it takes the shape of the next band.
FEWEST_RADIANS = 20
# The three parts of an overlap (3, N_z, N_k): A[z, z], A[z, z + 1], and the spread overlap.
SAME_NODE, NEXT_NODE, SPREAD = range(3)


class Segments:
    """Runs of `width` cells of the grid, short beside a z hat, in which the weights are summed.

    Attributes:
        count: How many cover the grid.
        hat_products: (2, N_z, count) the mean in each of hat_z², and of hat_z times the next hat.
    """

    def __init__(self, grids: VelocityGrids) -> None:
        self._grids = grids
        grid, bands = grids.grid, grids.bands
        length = min(SEGMENT_LENGTH, np.diff(bands.velocity).min() / SEGMENTS_UNDER_A_HAT)
        self.width = max(1, round(length / grid.step))
        self.count = GROUP * math.ceil(grid.size / (GROUP * self.width))
        midpoints = grid.origin + grid.step / 2 * np.arange(2 * self.width * self.count)
        hat = hats(bands.velocity, midpoints.reshape(self.count, -1))
        next_hat = np.r_[hat[1:], np.zeros_like(hat[:1])]
        self.hat_products = np.array([hat * hat, hat * next_hat]).mean(axis=-1)

        self._lowest_band_reach = bands.k_reach(1) * grid.step
        correlations = band_correlations(bands.k_par, grid.lags)
        self._lag_kernels: Array = (correlations / correlations[:, :1]).T.astype(grids.dtype)
        self._lag_kernels[1:] *= 2  # Both signs of the lag.
        self._spread_kernels = _spread_kernels(grids, GROUP * self.width, self.count // GROUP)

    def extent(self, start: Array, size: Array) -> tuple[Array, Array]:
        """The first segment, and how many, under forests on `size` cells from `start`."""
        first = start // self.width
        return first, (start + size - 1) // self.width + 1 - first

    def power(self, p1d: P1D) -> Array:
        """(count, N_k) a P1D in km/s, at the centre of each segment and at the k∥ nodes."""
        grid, bands = self._grids.grid, self._grids.bands
        centres = grid.origin + grid.step * self.width * (np.arange(self.count) + 0.5)
        return checked_power(p1d, redshift_of_velocity(centres.clip(*bands.velocity[[0, -1]])), bands.k_par)

    def local_weights(self, weight: Array, start: int) -> Array:
        """(segments, N_k) w(m, k) = Σ_ab W[a, b] ξ_k(a − b) / ξ_k(0), for midpoints (a + b)/2 in segment m.

        `weight` is W (c, c) on the cells from `start`. ξ_k is the correlation function of a k∥ band. In a
        long forest of even noise, w is the segment's length over the total power of δ at that k∥.
        """
        _, count = self.extent(np.array(start), np.array(len(weight)))
        by_lag = np.zeros((int(count), len(weight)), weight.dtype)
        _sum_by_segment_and_lag(by_lag, weight, start % self.width, self.width)
        weights = by_lag @ self._lag_kernels[: len(weight)]
        # They ring below zero beside edges and masks. Clipping that must not add to the forest's total.
        clipped = np.maximum(weights, 0)
        if self._lowest_band_reach * len(weight) < FEWEST_RADIANS:
            # The band's correlations span the forest, so only its total means anything.
            clipped[:, 0] = clipped[:, 1]
        scale = np.maximum(weights.sum(axis=0), 0) * reciprocal(clipped.sum(axis=0))
        return clipped * scale.astype(clipped.dtype)

    def overlap(self, first: Array, second: Array) -> Array:
        """(3, N_z, N_k) sums over n pairs of tables w and w′, each (n, count, N_k).

        The first two are the overlap Σ_m hat_z hat_z′ w w′ for z′ = z and z + 1.
        The last is the spread overlap.
        """
        products = np.einsum("nmk,nmk->mk", first, second)
        return np.r_[self.hat_products @ products, [self._spread_overlap(first, second)]]

    def overlap_with_points(self, weights: Array, points: Array) -> Array:
        """(sets, 3, N_z, N_k) `overlap` for tables w (n, count, N_k), and tables w′ that are flat in k∥.

        `points` (sets, n, count) is w′: the weight of the tracers of each forest that lie in each segment.
        """
        n_sets, n_forests, _ = points.shape
        n_groups, n_k = self.count // GROUP, weights.shape[2]
        points = points.astype(weights.dtype)
        products = np.ascontiguousarray(points.transpose(2, 0, 1)) @ weights.swapaxes(0, 1)
        overlap = np.einsum("pzm,msk->spzk", self.hat_products, products, optimize=True)

        own = weights.reshape(n_forests, n_groups, GROUP, n_k).sum(axis=2).transpose(2, 1, 0)
        others = np.einsum("snmg->nms", points.reshape(n_sets, n_forests, n_groups, GROUP))
        by_groups = own.reshape(-1, n_forests) @ others.reshape(n_forests, -1)
        spread = self._spread_kernels @ by_groups.reshape(n_k, n_groups**2, n_sets)
        return np.concatenate([overlap, spread.transpose(2, 1, 0)[:, None]], axis=1)

    def _spread_overlap(self, first: Array, second: Array) -> Array:
        """(N_z, N_k) Σ_mm′ hat_z²((m + m′)/2) K_k(m − m′) w(m) w′(m′), for n pairs of tables (n, count, N_k).

        K_k is ξ_k², with unit sum. For even weights this is the overlap. But it also counts forests that
        do not overlap, and yet lie within a band's correlation length, as the diagonal of F does.
        """
        one, other = (
            np.einsum("nmgk->knm", table.reshape(len(table), -1, GROUP, table.shape[2]))
            for table in (first, second)
        )
        products = (one.mT @ other).reshape(len(one), -1, 1)
        return (self._spread_kernels @ products)[:, :, 0].T


def _spread_kernels(grids: VelocityGrids, width: int, count: int) -> Array:
    """(N_k, N_z, count²) hat_z² K_k / GROUP, averaged over two groups of `width` cells each."""
    grid, bands = grids.grid, grids.bands
    # Both the sum and the difference of two cells, one from each group, have a triangular distribution.
    offsets = np.arange(1 - width, width)
    chances = (width - np.abs(offsets)) / width**2
    sums = np.add.outer(width * np.arange(2 * count - 1) + width - 1, offsets)
    by_sum = hats(bands.velocity, grid.origin + grid.step / 2 * sums) ** 2 @ chances
    lags = np.add.outer(width * np.arange(count), offsets)
    by_lag = band_correlations(bands.k_par, grid.step * lags.ravel()).reshape(-1, *lags.shape) ** 2 @ chances
    by_lag /= 2 * by_lag.sum(axis=1, keepdims=True) - by_lag[:, :1]
    one, other = np.indices((count, count)).reshape(2, -1)
    return (by_lag[:, None, np.abs(one - other)] * by_sum[:, one + other] / GROUP).astype(grids.dtype)


@compiled
def _sum_by_segment_and_lag(total: Array, matrix: Array, first: int, width: int) -> None:
    """total[m, a − b] += matrix[a, b] for a ≥ b, where m = ((a + b) // 2 + first) // width."""
    for a in range(len(matrix)):
        row, b = matrix[a], 0
        while b <= a:
            segment = (a + b + 2 * first) // (2 * width)
            stop = min(2 * width * (segment + 1) - 2 * first - a, a + 1)
            target = total[segment]
            for column in range(np.uint64(b), np.uint64(stop)):
                target[np.uint64(a) - column] += row[column]
            b = stop
