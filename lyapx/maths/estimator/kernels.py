"""The few loops that NumPy cannot run at memory speed."""

import numpy as np

from lyapx.compiling import compiled
from lyapx.maths.units import Array

# How many terms `fill_lattice` sums. As a constant, it lets the compiler unroll that loop.
LATTICE_NODES = 8


@compiled
def place_rows(matrix: Array, values: Array, starts: Array) -> None:
    """matrix[i, starts[i] + j] = values[i, j]."""
    for i in range(len(values)):
        for j in range(np.uint64(values.shape[1])):
            matrix[i, np.uint64(starts[i]) + j] = values[i, j]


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
    """Add each neighbour's packed W and its u into its slot of (c, slots, c) and (slots, c, R)."""
    n_slots, n_cells, n_realisations = data_sums.shape
    all_weights, all_data = weight_sums.reshape(-1), data_sums.reshape(-1)
    one = np.uint64(1)
    # Unsigned indices spare numba its test for negative ones, which would stop the loops vectorising.
    for n in range(len(slots)):
        first = slots[n] * n_cells + starts[n]
        size = min(sizes[n], n_cells - starts[n])
        source = np.uint64(weight_offsets[n])
        target = np.uint64((starts[n] * n_slots + slots[n]) * n_cells + starts[n])
        for row in range(size):
            length = np.uint64(row) + one
            for column in range(length):
                all_weights[target + column] += weights[source + column]
            source += length
            target += np.uint64(n_slots * n_cells)
        source, target = np.uint64(data_offsets[n] * n_realisations), np.uint64(first * n_realisations)
        for item in range(np.uint64(max(size, 0) * n_realisations)):
            all_data[target + item] += data[source + item]
    for slot in range(n_slots):
        matrix = weight_sums[:, slot]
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
def trace_strip(fisher: Array, left: Array, right: Array, start: int, edges: Array, band: int) -> None:
    """Fill the elements of `fisher` (slots, N_z, N_k, N_z, N_k) between k band `band` and those up to it.

    F[s, z, k, z', band] = Σ_i left[z, start + i] right[z', s, i], over the run of block (k, band).
    """
    n_z, n_slots, length = right.shape
    runs = edges * (length // edges[band + 1])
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
                        ac += left[a, shift + i] * right[c, slot, i]
                        ad += left[a, shift + i] * right[d, slot, i]
                        bc += left[b, shift + i] * right[c, slot, i]
                        bd += left[b, shift + i] * right[d, slot, i]
                    for z, other, total in ((a, c, ac), (a, d, ad), (b, c, bc), (b, d, bd)):
                        fisher[slot, z, k, other, band] = fisher[slot, other, band, z, k] = total


@compiled
def sum_by_lag(total: Array, hats: Array, factors: Array, rows: Array) -> None:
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


@compiled
def sum_by_segment_and_lag(total: Array, matrix: Array, first: int, width: int) -> None:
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


@compiled
def add_runs(
    total: Array, slots: Array, places: Array, lengths: Array, values: Array, sources: Array
) -> None:
    """total[slots[n], places[n] + i] += values[sources[n] + i], for i below lengths[n]."""
    for n in range(len(slots)):
        target, place, source = total[slots[n]], np.uint64(places[n]), np.uint64(sources[n])
        for i in range(np.uint64(max(lengths[n], 0))):
            target[place + i] += values[source + i]


@compiled
def fill_lattice(matrix: Array, sites: Array, weights: Array, correlations: Array) -> None:
    """matrix[j, i] = Σ_s weights[s, a + b] correlations[s, a − b] for i ≥ j, on sites a and b."""
    values = np.empty(sites[-1] + 1, matrix.dtype)
    for j in range(len(sites)):
        midpoint, row = np.uint64(2 * sites[j]), matrix[j]
        for lag in range(np.uint64(len(values) - sites[j])):
            total = matrix.dtype.type(0)
            for s in range(LATTICE_NODES):
                total += weights[s, midpoint + lag] * correlations[s, lag]
            values[lag] = total
        for i in range(np.uint64(j), np.uint64(len(sites))):
            row[i] = values[np.uint64(sites[i] - sites[j])]


@compiled
def blur_lattice(matrix: Array, sites: Array, taps: Array, unblurred: Array) -> None:
    """matrix[j, i] = Σ_de taps[d, a] taps[e, b] X[a + d, b + e] for i ≥ j, on sites a and b.

    X is symmetric. `unblurred` holds its upper triangle, and gains the few diagonals below that are needed.
    """
    width, count = taps.shape
    for a in range(len(unblurred)):
        for b in range(max(a - width, 0), a):
            unblurred[a, b] = unblurred[b, a]
    half, values = np.empty(len(unblurred), matrix.dtype), np.empty(count, matrix.dtype)
    for j in range(len(sites)):
        first, row = np.uint64(sites[j]), matrix[j]
        half[first:], values[first:] = 0, 0
        for d in range(width):
            tap, source = taps[d, first], unblurred[sites[j] + d]
            for b in range(first, np.uint64(len(half))):
                half[b] += tap * source[b]
        for e in range(np.uint64(width)):
            source = taps[e]
            for b in range(first, np.uint64(count)):
                values[b] += source[b] * half[b + e]
        for i in range(np.uint64(j), np.uint64(len(sites))):
            row[i] = values[np.uint64(sites[i])]


@compiled
def shear(sheared: Array, matrix: Array) -> None:
    """sheared[p, i, j] = matrix[i − j, i + j + p]: the midpoint index 2i + p, and the lag 2j + p."""
    size = len(matrix)
    for top in range(0, size, 32):
        for a in range(0, size):
            row = matrix[a]
            for b in range(max(top, a), min(top + 32, size)):
                sheared[(b - a) & 1, (a + b) >> 1, (b - a) >> 1] = row[b]
