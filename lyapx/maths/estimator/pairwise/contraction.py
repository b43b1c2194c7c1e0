"""The paper's Eqs. (30) and (33): one forest against itself, and against the sums of its partners.

With V = Σ_J W_J and U = Σ_J u_J over its partners in one θ bin, forest I adds u_Iᵗ S_α U to the gradient, in
s/km, and Tr W_I S_α V S_β to the Fisher matrix, in (s/km)².

`DirectContraction` does just that, so read it first. `SubspaceContraction` does it in a few functions.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lyapx.compiling import compiled
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.pairwise.subspace import BandFunctions, Frame
from lyapx.maths.estimator.weighted_forests import offsets
from lyapx.maths.units import Array

# The direct contraction takes this many columns of V at a time, to bound its memory.
COLUMNS_AT_ONCE = 192


@dataclass(frozen=True, eq=False)
class PartnerSums:
    """Several sums V (c, sums, c) and U (sums, c, R), on `cells` of a grid of every `factor`-th fine cell."""

    cells: slice
    factor: int
    weights: Array
    data: Array


@dataclass(frozen=True, eq=False)
class Terms:
    """The products with each of several sums, on the z nodes `nodes` and the first n k∥ bands.

    Attributes:
        gradient: (sums, nodes, n, realisations) uᵗ S_α U.
        fisher: (sums, nodes, n, nodes, n) Tr W S_α V S_β.
    """

    nodes: range
    gradient: Array
    fisher: Array


def _shifted(cells: slice, origin: int) -> slice:
    return slice(cells.start - origin, cells.stop - origin)


class _SignalBlock(NamedTuple):
    """S_α (n_k, rows, columns) of one z node, on the rows of W and the columns of V that its hat touches."""

    rows: slice
    columns: slice
    signal: Array


class DirectContraction:
    """The products by plain multiplication with S_α, for W (c, c) and u (c, R) on `cells`."""

    def __init__(self, basis: Basis, cells: slice, weight: Array, data: Array) -> None:
        self.basis, self.cells, self.weight, self.data = basis, cells, weight, data

    def with_itself(self, nodes: range, n_k: int) -> tuple[Terms, Array]:
        """The terms for V = W and U = u, and Tr W S_α (nodes, n_k), which is Eq. (31)."""
        itself = PartnerSums(cells=self.cells, factor=1, weights=self.weight[:, None], data=self.data[None])
        traces = self.basis.traces(self.weight, self.cells)
        return self.with_partners(nodes, n_k, itself), traces[nodes, :n_k]

    def prepare(self, nodes: range, n_k: int) -> None:
        """Nothing is shared between sums."""

    def with_partners(self, nodes: range, n_k: int, partners: PartnerSums) -> Terms:
        """Eqs. (30) and (33) for each sum of partners."""
        factor, (n_sums, _, n_realisations) = partners.factor, partners.data.shape
        fine_cells = slice(partners.cells.start * factor, (partners.cells.stop - 1) * factor + 1)
        touched = self.basis.signal.nodes(self.cells, fine_cells)
        nodes = range(max(nodes.start, touched.start), min(nodes.stop, touched.stop))
        blocks = [self._signal(z, fine_cells, factor, n_k) for z in nodes]

        gradient = np.zeros((n_sums, len(nodes), n_k, n_realisations))
        for z, (rows, columns, signal) in enumerate(blocks):
            gradient[:, z] = np.einsum("kcr,scr->skr", signal.mT @ self.data[rows], partners.data[:, columns])
        fisher = np.array([self._fisher(blocks, partners.weights[:, group]) for group in range(n_sums)])
        return Terms(nodes, gradient, fisher.reshape(n_sums, len(nodes), n_k, len(nodes), n_k))

    def _signal(self, z: int, fine_cells: slice, factor: int, n_k: int) -> _SignalBlock:
        rows, columns = self.cells, fine_cells
        if factor == 1 and not self.basis.modes:
            rows, columns = self.basis.signal.support(z, rows, columns)
        signal = np.array([self.basis.block(z, k, rows, columns)[:, ::factor] for k in range(n_k)])
        first = columns.start - fine_cells.start
        return _SignalBlock(
            rows=_shifted(rows, self.cells.start),
            columns=slice(first, first + signal.shape[2]),
            signal=signal,
        )

    def _fisher(self, blocks: list[_SignalBlock], summed_weight: Array) -> Array:
        """Tr W S_α V S_β = Σ_ac (W S_α)_ac (S_β V)_ac, a few columns c at a time."""
        n_k = len(blocks[0].signal)
        n_bands = len(blocks) * n_k
        fisher = np.zeros((n_bands, n_bands))
        for first in range(0, len(summed_weight), COLUMNS_AT_ONCE):
            last = min(first + COLUMNS_AT_ONCE, len(summed_weight))
            w_s = np.zeros((len(blocks), n_k, len(self.weight), last - first))
            s_v = np.zeros(w_s.shape)
            for z, (rows, columns, signal) in enumerate(blocks):
                np.matmul(signal, summed_weight[columns, first:last], out=s_v[z, :, rows])
                shared = slice(max(first, columns.start), min(last, columns.stop))
                if shared.start < shared.stop:
                    part = signal[:, :, _shifted(shared, columns.start)]
                    np.matmul(self.weight[:, rows], part, out=w_s[z, :, :, _shifted(shared, first)])
            fisher += w_s.reshape(n_bands, -1) @ s_v.reshape(n_bands, -1).T
        return fisher


@dataclass(frozen=True, eq=False)
class _OwnHalf:
    """The factors that do not depend on the partners, for S_α ≈ Q s_α Pᵗ.

    Attributes:
        functions: P.
        matrix: (nodes, ...) s_αᵗ M, packed as `_pack_band` says with these `starts`.
        vector: (nodes, columns of P, R) s_αᵗ Qᵗ u.
    """

    functions: BandFunctions
    nodes: range
    starts: Array
    matrix: Array
    vector: Array


class SubspaceContraction:
    """The same products in a frame's functions: Tr M s_α N s_βᵗ, with M = Qᵗ W Q and N = Pᵗ V P.

    That is the last form of Eq. (33), with Q and P in place of the eigenvectors T, and s in place of D. M and
    N are symmetric, so only their blocks of k∥ bands on and below the diagonal are made.

    `n_k` is the most k∥ bands that it will be asked for.
    """

    def __init__(self, frame: Frame, cells: slice, weight: Array, data: Array, *, n_k: int) -> None:
        self.frame, self.edges = frame, frame.own.edges[: n_k + 1]
        shared = slice(max(cells.start, frame.own.cells.start), min(cells.stop, frame.own.cells.stop))
        inside = _shifted(shared, cells.start)
        weight, data = weight[inside, inside], data[inside]
        functions = frame.own.values[_shifted(shared, frame.own.cells.start), : self.edges[-1]]
        self.projected_bands = list(_projected_by_band(functions, weight[:, None], self.edges))
        self.projected = np.empty((self.edges[-1], self.edges[-1]), weight.dtype)
        for (first, last), band in zip(pairwise(self.edges), self.projected_bands, strict=True):
            self.projected[first:last, :last] = band[:, 0]
        self.amplitudes = functions.T @ data

    def with_itself(self, nodes: range, n_k: int) -> tuple[Terms, Array]:
        """The terms for V = W and U = u, and Tr W S_α = Tr M s_α (nodes, n_k), which is Eq. (32)."""
        functions = self.frame.own
        traces = np.empty((len(nodes), n_k))
        for k, (first, last) in enumerate(pairwise(self.edges[: n_k + 1])):
            block = self.projected[first:last, first:last]
            traces[:, k] = functions.signal_of(nodes, k).reshape(len(nodes), -1) @ block.ravel()
        half = self._own_half(functions, nodes, n_k)
        return self._terms(half, nodes, n_k, self.projected_bands[:n_k], self.amplitudes[None]), traces

    def prepare(self, nodes: range, n_k: int) -> None:
        """Get ready for `with_partners` on at most these nodes and bands."""
        self._half_for_pairs = self._own_half(self.frame.partner(n_k), nodes, n_k)

    def with_partners(self, nodes: range, n_k: int, partners: PartnerSums) -> Terms:
        """Eqs. (30) and (33) for each sum of partners."""
        half, cells, factor = self._half_for_pairs, partners.cells, partners.factor
        edges = half.functions.edges[: n_k + 1]
        first = cells.start * factor - half.functions.cells.start
        functions = half.functions.values[first::factor, : edges[-1]][: cells.stop - cells.start]
        if factor > 1:
            # BLAS packs the functions once for each band, which is slow from rows that lie far apart.
            functions = functions.copy()
        projected_bands = _projected_by_band(functions, partners.weights, edges)
        return self._terms(half, nodes, n_k, projected_bands, functions.T @ partners.data)

    def _own_half(self, functions: BandFunctions, nodes: range, n_k: int) -> _OwnHalf:
        own, other, dtype = self.edges[: n_k + 1], functions.edges[: n_k + 1], self.projected.dtype
        starts = offsets(np.diff(own) * other[1:])
        matrix = np.empty((len(nodes), starts[-1]), dtype)
        vector = np.empty((len(nodes), other[-1], self.amplitudes.shape[1]), dtype)
        for k, (first, last) in enumerate(pairwise(own.tolist())):
            signal = functions.signal_of(nodes, k)
            product = signal.reshape(-1, last - first) @ self.projected[first : own[-1], first:last].T
            _pack_band(matrix, product.reshape(*signal.shape[:2], -1), k, own, other, starts)
            np.matmul(signal, self.amplitudes[first:last], out=vector[:, other[k] : other[k + 1]])
        return _OwnHalf(functions=functions, nodes=nodes, starts=starts, matrix=matrix, vector=vector)

    def _terms(
        self, half: _OwnHalf, nodes: range, n_k: int, projected_bands: Iterable[Array], amplitudes: Array
    ) -> Terms:
        """From N, one k∥ band at a time, and Pᵗ U (sums, columns of P, R)."""
        n_sums, edges = len(amplitudes), half.functions.edges[: n_k + 1]
        chosen = slice(nodes.start - half.nodes.start, nodes.stop - half.nodes.start)
        fisher = np.empty((n_sums, len(nodes), n_k, len(nodes), n_k))
        for k, band in enumerate(projected_bands):
            n_s = band.reshape(len(band), -1).T @ half.functions.signal_of(nodes, k)
            n_s = n_s.reshape(len(nodes), n_sums, -1)
            _traces_of_band(fisher, half.matrix[chosen], n_s, half.starts[k], edges, k)
        products = half.vector[None, chosen, : edges[-1]] * amplitudes[:, None, : edges[-1]]
        return Terms(nodes=nodes, gradient=np.add.reduceat(products, edges[:-1], axis=2), fisher=fisher)


def _projected_by_band(functions: Array, matrices: Array, edges: Array) -> Iterator[Array]:
    """Xᵗ V X for symmetric V (c, sums, c): the rows (r, sums, columns up to its own) of each k∥ band."""
    n_cells, n_sums, _ = matrices.shape
    half = (functions.T @ matrices.reshape(n_cells, -1)).reshape(-1, n_sums, n_cells)
    for first, last in pairwise(edges.tolist()):
        yield (half[first:last].reshape(-1, n_cells) @ functions[:, :last]).reshape(-1, n_sums, last)


@compiled
def _pack_band(packed: Array, rows: Array, band: int, own: Array, other: Array, starts: Array) -> None:
    """Copy the rows (N_z, r', own[-1] − own[band]) of one k∥ band into the layout of `_traces_of_band`.

    There, the block of bands k ≤ l is one run, which starts at starts[l] + other[k] r_l.
    """
    for z in range(len(rows)):
        target = packed[z]
        for later in range(band, len(own) - 1):
            width, first = np.uint64(own[later + 1] - own[later]), np.uint64(own[later] - own[band])
            position = np.uint64(starts[later]) + np.uint64(other[band]) * width
            for row in range(rows.shape[1]):
                source = rows[z, row]
                for column in range(width):
                    target[position + column] = source[first + column]
                position += width


@compiled
def _traces_of_band(fisher: Array, left: Array, right: Array, start: int, edges: Array, band: int) -> None:
    """Fill the elements of `fisher` (sums, N_z, N_k, N_z, N_k) between k band `band` and those up to it.

    F[s, z, k, z', band] = Σ_i left[z, start + i] right[z', s, i], over the run of block (k, band).
    """
    n_z, n_sums, length = right.shape
    runs = edges * (length // edges[band + 1])
    shift, zero = np.uint64(start), right.dtype.type(0)
    for group in range(n_sums):
        for k in range(band + 1):
            # Two rows against two keep the sums in registers. An odd row is done twice.
            for a in range(0, n_z, 2):
                b = min(a + 1, n_z - 1)
                for c in range(0, n_z, 2):
                    d = min(c + 1, n_z - 1)
                    ac = ad = bc = bd = zero
                    for i in range(np.uint64(runs[k]), np.uint64(runs[k + 1])):
                        ac += left[a, shift + i] * right[c, group, i]
                        ad += left[a, shift + i] * right[d, group, i]
                        bc += left[b, shift + i] * right[c, group, i]
                        bd += left[b, shift + i] * right[d, group, i]
                    for z, other, total in ((a, c, ac), (a, d, ad), (b, c, bc), (b, d, bd)):
                        fisher[group, z, k, other, band] = fisher[group, other, band, z, k] = total
