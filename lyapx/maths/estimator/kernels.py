"""The few loops that NumPy cannot run at memory speed."""

import os

import numba
import numpy as np

from lyapx.maths.units import Array

# numba's disk cache races on shared file systems, so it is used only where the user has placed it.
compiled = numba.njit(fastmath=True, cache="NUMBA_CACHE_DIR" in os.environ)


@compiled
def add_neighbours(
    weight_sums: Array,
    data_sums: Array,
    slots: Array,
    starts: Array,
    sizes: Array,
    weights: Array,
    weight_offsets: Array,
    data: Array,
    data_offsets: Array,
) -> None:
    """Add each neighbour's packed W and its u into its slot of (slots, c, c) and (slots, c, R)."""
    n_slots, n_cells, n_realisations = data_sums.shape
    all_weights, all_data = weight_sums.reshape(-1), data_sums.reshape(-1)
    one = np.uint64(1)
    # Unsigned indices spare numba its test for negative ones, which would stop the loops vectorising.
    for n in range(len(slots)):
        first = slots[n] * n_cells + starts[n]
        size = min(sizes[n], n_cells - starts[n])
        source, target = np.uint64(weight_offsets[n]), np.uint64(first * n_cells + starts[n])
        for row in range(size):
            length = np.uint64(row) + one
            for column in range(length):
                all_weights[target + column] += weights[source + column]
            source += length
            target += np.uint64(n_cells)
        source, target = np.uint64(data_offsets[n] * n_realisations), np.uint64(first * n_realisations)
        for item in range(np.uint64(max(size, 0) * n_realisations)):
            all_data[target + item] += data[source + item]
    for slot in range(n_slots):
        matrix = weight_sums[slot]
        for top in range(0, n_cells, 16):
            for j in range(np.uint64(min(top + 16, n_cells))):
                for i in range(max(np.uint64(top), j + one), np.uint64(min(top + 16, n_cells))):
                    matrix[j, i] = matrix[i, j]


@compiled
def trace_strip(fisher: Array, left: Array, right: Array, first_row: int, edges: Array, band: int) -> None:
    """Fill the elements of `fisher` (slots, N_z, N_k, N_z, N_k) between k band `band` and those below it.

    F[s, z, k, z', band] = Σ_j Σ_{i in edges[k] … edges[k + 1]} left[z, first_row + j, i] right[s, z', j, i].
    """
    n_slots, n_z, n_rows, n_columns = right.shape
    sums = np.empty(n_columns, right.dtype)
    for slot in range(n_slots):
        for z in range(n_z):
            for other in range(n_z):
                for i in range(np.uint64(n_columns)):
                    sums[i] = 0
                for j in range(n_rows):
                    x, y = left[z, first_row + j], right[slot, other, j]
                    for i in range(np.uint64(n_columns)):
                        sums[i] += x[i] * y[i]
                for k in range(band + 1):
                    total = 0.0
                    for i in range(np.uint64(edges[k]), np.uint64(edges[k + 1])):
                        total += sums[i]
                    fisher[slot, z, k, other, band] = total
                    fisher[slot, other, band, z, k] = total
