"""The part of the gradient that reducing S_α to a few functions leaves out.

With S = S̃ + δS, the gradient changes at first order in δS but the Fisher matrix only at second order.
So F comes from a cheap S̃, and the remainder δg = uᵗ δS U is added from the whole S, which is cheap too.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.signal import BandSignal
from lyapx.maths.estimator.weighted_forests import coarsening
from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array

# Γ over the variance of δg. In the worst direction the gradient's variance then exceeds F by 1 / (4 MARGIN).
MARGIN = 3.0


class WholeSignal:
    """Products with the untruncated S_α, on each level of the grid."""

    def __init__(self, grids: VelocityGrids) -> None:
        self._levels = {level.factor: level for level in grids.levels}
        self._signals = {f: BandSignal(grids.bands, grids.grid.coarser(f)) for f in self._levels}

    def of_forest(self, cells: slice, weight: Array, data: Array) -> "WholeProducts":
        """For W (c, c) and u (c, R) on these of the finest cells."""
        on_levels = {1: (cells, data)}
        for factor in self._levels.keys() - {1}:
            first, stencil = coarsening(self._levels[factor], cells.start, len(data), data.dtype)
            on_levels[factor] = slice(first, first + len(stencil.dense)), stencil.times(data)
        return WholeProducts(self._signals, weight, on_levels)


class WholeProducts:
    """One forest's gradient terms."""

    def __init__(
        self, signals: dict[int, BandSignal], weight: Array, data: dict[int, tuple[slice, Array]]
    ) -> None:
        self._signals, self._weight, self._data = signals, weight, data

    def with_itself(self, nodes: range, n_k: int) -> Array:
        """(1, nodes, n_k, R) uᵗ S_α u − Tr W S_α."""
        cells, data = self._data[1]
        traces = self._signals[1].traces(nodes, n_k, cells, self._weight)
        return self.with_sums(nodes, n_k, cells, 1, data[None]) - traces[..., None]

    def with_sums(self, nodes: range, n_k: int, cells: slice, factor: int, data: Array) -> Array:
        """(slots, nodes, n_k, R) uᵗ S_α U, for U (slots, c, R) on `cells` of the level with this factor."""
        own_cells, own = self._data[factor]
        return self._signals[factor].products(nodes, n_k, own_cells, cells, own, data)


def remainder_filter(bands: Bands, fisher: Array, tolerance: float) -> Array:
    """(P, P) F (F + Γ)⁻¹, which passes δg except where F is no larger than the variance that δg would add.

    Such directions, like a z hat that the data only graze, keep the gradient of S̃, whose covariance is F
    exactly. The variance of δg is about tolerance² times the information of the z nodes nearby.
    """
    nearby = maximum_filter1d(np.diag(fisher).reshape(bands.shape), 5, axis=0).ravel()
    scale = np.sqrt(MARGIN * np.maximum(nearby, 0)) * tolerance
    scaled = fisher * np.outer(reciprocal(scale), reciprocal(scale))
    return np.linalg.solve(scaled + np.eye(len(scale)), scaled) * np.outer(scale, reciprocal(scale))
