"""The u and W of many forests, packed for disk, messages and sums over neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs

from lyapx.compiling import compiled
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


@dataclass(frozen=True, eq=False)
class WeightedForests:
    """u = Rᵗ C⁻¹ δ and W = Rᵗ C⁻¹ R of n forests, on one level of the grid.

    They are the paper's y and M in factored form: y_α = T_αᵗ u (Eq. 30) and M_αβ = T_αᵗ W T_β (Eq. 34).

    Attributes:
        indices: (n,) sorted, in the catalogue.
        start, size: (n,) the cells that each forest covers.
        weights: The packed lower triangles of W, one after another.
        data: (Σ size, realisations) u, one after another.
    """

    indices: Array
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

    def summed(self, forests: Array, groups: Array, cells: slice) -> tuple[Array, Array]:
        """Σ W (c, sums, c) and Σ u (sums, c, R) on `cells`. Each forest goes to the sum that `groups` names.

        No forest starts before `cells`, and what lies after them is left out.
        """
        places = np.searchsorted(self.indices, forests)
        n_sums, n_cells = groups.max() + 1, cells.stop - cells.start
        weights = np.zeros((n_cells, n_sums, n_cells), self.weights.dtype)
        data = np.zeros((n_sums, n_cells, self.data.shape[1]), self.data.dtype)
        _add_neighbours(
            weight_sums=weights,
            data_sums=data,
            groups=groups,
            starts=self.start[places] - cells.start,
            sizes=self.size[places],
            weights=self.weights,
            weight_offsets=self.weight_offsets[places],
            data=self.data.reshape(-1),
            data_offsets=self.data_offsets[places],
        )
        return weights, data

    def weight_of(self, forest: int) -> tuple[slice, Array]:
        """One forest's cells, and its W (c, c)."""
        alone = np.array([forest])
        cells = self.cells(alone)
        weights, _ = self.summed(alone, groups=np.zeros(1, int), cells=cells)
        return cells, weights[:, 0]

    def cells(self, forests: Array) -> slice:
        """The smallest range of cells that holds these forests."""
        places = np.searchsorted(self.indices, forests)
        return slice(int(self.start[places].min()), int((self.start[places] + self.size[places]).max()))


@compiled
def _add_neighbours(
    weight_sums: Array,
    data_sums: Array,
    groups: Array,
    starts: Array,
    sizes: Array,
    weights: Array,
    weight_offsets: Array,
    data: Array,
    data_offsets: Array,
) -> None:
    """Add each neighbour's packed W and its u into its group's sums, (c, sums, c) and (sums, c, R)."""
    n_sums, n_cells, n_realisations = data_sums.shape
    all_weights, all_data = weight_sums.reshape(-1), data_sums.reshape(-1)
    one = np.uint64(1)
    # Unsigned indices spare numba its test for negative ones, which would stop the loops vectorising.
    for n in range(len(groups)):
        first = groups[n] * n_cells + starts[n]
        size = min(sizes[n], n_cells - starts[n])
        source = np.uint64(weight_offsets[n])
        target = np.uint64((starts[n] * n_sums + groups[n]) * n_cells + starts[n])
        for row in range(size):
            length = np.uint64(row) + one
            for column in range(length):
                all_weights[target + column] += weights[source + column]
            source += length
            target += np.uint64(n_sums * n_cells)
        source, target = np.uint64(data_offsets[n] * n_realisations), np.uint64(first * n_realisations)
        for item in range(np.uint64(max(size, 0) * n_realisations)):
            all_data[target + item] += data[source + item]
    # The upper triangles are copied from the lower, in blocks that stay in the cache.
    for group in range(n_sums):
        matrix = weight_sums[:, group]
        for top in range(0, n_cells, 16):
            for j in range(np.uint64(min(top + 16, n_cells))):
                for i in range(max(np.uint64(top), j + one), np.uint64(min(top + 16, n_cells))):
                    matrix[j, i] = matrix[i, j]
