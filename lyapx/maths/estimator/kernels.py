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
def scatter_strip(packed: Array, strip: Array, band: int, own: Array, other: Array, starts: Array) -> None:
    """Copy the rows (N_z, r', own[-1] − own[band]) of one k band into the layout that `trace_strip` reads.

    There, the block of bands k ≤ l is one run, which starts at starts[l] + other[k] r_l.
    """
    for z in range(len(strip)):
        target = packed[z]
        for later in range(band, len(own) - 1):
            width, first = np.uint64(own[later + 1] - own[later]), np.uint64(own[later] - own[band])
            position = np.uint64(starts[later]) + np.uint64(other[band]) * width
            for row in range(strip.shape[1]):
                source = strip[z, row]
                for column in range(width):
                    target[position + column] = source[first + column]
                position += width


@compiled
def trace_strip(fisher: Array, left: Array, right: Array, start: int, runs: Array, band: int) -> None:
    """Fill the elements of `fisher` (slots, N_z, N_k, N_z, N_k) between k band `band` and those up to it.

    F[s, z, k, z', band] = Σ_{i in runs[k] … runs[k + 1]} left[z, start + i] right[s, z', i].
    """
    n_slots, n_z, _ = right.shape
    shift, zero = np.uint64(start), right.dtype.type(0)
    for slot in range(n_slots):
        for k in range(band + 1):
            # Two rows against two keep the sums in registers. An odd row is done twice.
            for a in range(0, n_z, 2):
                b = min(a + 1, n_z - 1)
                for c in range(0, n_z, 2):
                    d = min(c + 1, n_z - 1)
                    ac = ad = bc = bd = zero
                    for i in range(np.uint64(runs[k]), np.uint64(runs[k + 1])):
                        ac += left[a, shift + i] * right[slot, c, i]
                        ad += left[a, shift + i] * right[slot, d, i]
                        bc += left[b, shift + i] * right[slot, c, i]
                        bd += left[b, shift + i] * right[slot, d, i]
                    for z, other, total in ((a, c, ac), (a, d, ad), (b, c, bc), (b, d, bd)):
                        fisher[slot, z, k, other, band] = fisher[slot, other, band, z, k] = total
