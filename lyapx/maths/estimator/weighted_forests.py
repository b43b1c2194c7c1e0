"""Weighted spectra of many forests, packed for disk, messages and neighbour sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import get_lapack_funcs

from lyapx.maths.estimator.grids import Level
from lyapx.maths.estimator.kernels import add_neighbours
from lyapx.maths.estimator.stencil import Stencil
from lyapx.maths.units import Array


def pack(matrix: Array) -> Array:
    """(m (m + 1)/2,) the lower triangle of a matrix, row by row."""
    return get_lapack_funcs("trttp", (matrix,))(matrix.T, "U")[0]


def packed_size(size: Array) -> Array:
    """m (m + 1)/2."""
    size = np.asarray(size, dtype=np.int64)
    return size * (size + 1) // 2


def offsets(lengths: Array) -> Array:
    """(n + 1,) where each of n consecutive runs starts, and where the last ends."""
    return np.r_[0, np.cumsum(lengths, dtype=np.int64)]


def coarsening(level: Level, start: int, size: int, dtype: np.dtype) -> tuple[int, Stencil]:
    """The level's first cell under some fine cells, and Dᵗ, where D interpolates from it to them."""
    first, count = level.extent(np.array(start), np.array(size))
    starts = (first + np.arange(int(count))) * level.factor - level.margin - start
    taps = np.broadcast_to(level.taps.astype(dtype), (len(starts), len(level.taps)))
    return int(first), Stencil(taps, starts).within(size)


def coarser_data(level: Level, start: int, data: Array) -> Array:
    """Dᵗ u (coarse cells, R), for u (c, R) on the fine cells from `start`. It spares making D."""
    first, count = level.extent(np.array(start), np.array(len(data)))
    before = int(start + level.margin - first * level.factor)
    padded = np.zeros(((count - 1) * level.factor + len(level.taps), data.shape[1]), data.dtype)
    padded[before : before + len(data)] = data
    return sliding_window_view(padded, len(level.taps), axis=0)[:: level.factor] @ level.taps.astype(
        data.dtype
    )


@dataclass(frozen=True, eq=False)
class WeightedForests:
    """u = Rᵗ C⁻¹ δ and W = Rᵗ C⁻¹ R of n forests, on one level of the grid.

    They are the paper's y and M in factored form: y_α = T_αᵗ u and M_αβ = T_αᵗ W T_β.

    Attributes:
        start, size: (n,) the cells that each forest covers.
        weights: The packed lower triangles of W, one after another.
        data: (Σ size, realisations) u, one after another.
    """

    start: Array
    size: Array
    weights: Array
    data: Array

    @cached_property
    def weight_offsets(self) -> Array:
        """(n + 1,) where each forest starts in `weights`."""
        return offsets(packed_size(self.size))

    @cached_property
    def data_offsets(self) -> Array:
        """(n + 1,) where each forest starts in `data`."""
        return offsets(self.size)

    def summed(self, members: Array, slots: Array, cells: slice) -> tuple[Array, Array]:
        """Σ W (c, slots, c) and Σ u (slots, c, R) over the members in each slot, on `cells`.

        No member starts before `cells`, and what lies after them is left out.
        """
        shape = (slots.max() + 1, cells.stop - cells.start)
        weights = np.zeros((shape[1], *shape), self.weights.dtype)
        data = np.zeros((*shape, self.data.shape[1]), self.data.dtype)
        add_neighbours(
            weights,
            data,
            slots,
            self.start[members] - cells.start,
            self.size[members],
            self.weights,
            self.weight_offsets[members],
            self.data.reshape(-1),
            self.data_offsets[members],
        )
        return weights, data

    def cells(self, members: Array) -> slice:
        """The smallest range of cells that holds all the members."""
        return slice(int(self.start[members].min()), int((self.start[members] + self.size[members]).max()))
