"""One forest against itself, and against the sums of its neighbours.

With V = Σ_J W_J and U = Σ_J u_J over the neighbours in one θ bin, forest I adds
u_Iᵗ S_α U to the gradient and Tr W_I S_α V S_β to the Fisher matrix.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.kernels import scatter_strip, trace_strip
from lyapx.maths.estimator.pairwise.subspace import Frame, Side
from lyapx.maths.estimator.weighted_forests import offsets
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """The products for each of several sums (slots), on the z nodes `nodes` and the first n k∥ bands.

    Attributes:
        data: (slots, nodes, n, realisations) uᵗ S_α U.
        fisher: (slots, nodes, n, nodes, n) Tr W S_α V S_β.
    """

    nodes: range
    data: Array
    fisher: Array


def _shifted(cells: slice, origin: int) -> slice:
    return slice(cells.start - origin, cells.stop - origin)


def _projected_strips(functions: Array, matrices: Array, edges: Array) -> Iterator[Array]:
    """Xᵗ V X for symmetric V (c, slots, c), one band of rows (r, slots, columns up to its own) at a time."""
    cells, slots, _ = matrices.shape
    half = (functions.T @ matrices.reshape(cells, -1)).reshape(-1, slots, cells)
    for first, last in pairwise(edges.tolist()):
        yield (half[first:last].reshape(-1, cells) @ functions[:, :last]).reshape(-1, slots, last)


@dataclass(frozen=True, eq=False)
class _OwnHalf:
    """s_αᵗ M, packed as `scatter_strip` says with these `starts`, and s_αᵗ y (nodes, Σ r', R)."""

    side: Side
    nodes: range
    starts: Array
    matrix: Array
    vector: Array


class SubspaceContraction:
    """The products in a frame's functions: Tr M s_α N s_βᵗ, with M = Qᵗ W Q and N = Pᵗ V P.

    `n_k` is the most k∥ bands that it will be asked for.
    """

    def __init__(self, frame: Frame, cells: slice, weight: Array, data: Array, n_k: int) -> None:
        self.frame, self.edges = frame, frame.own.edges[: n_k + 1]
        shared = slice(max(cells.start, frame.own.cells.start), min(cells.stop, frame.own.cells.stop))
        inside = _shifted(shared, cells.start)
        weight, data = weight[inside, inside], data[inside]
        functions = frame.own.functions[_shifted(shared, frame.own.cells.start), : self.edges[-1]]
        self.strips = list(_projected_strips(functions, weight[:, None], self.edges))
        # Only the blocks on and below the diagonal are ever read.
        self.projected = np.empty((self.edges[-1],) * 2, weight.dtype)
        for first, strip in zip(self.edges, self.strips, strict=False):
            self.projected[first : strip.shape[2], : strip.shape[2]] = strip[:, 0]
        self.amplitudes = functions.T @ data

    def with_itself(self, nodes: range, n_k: int) -> tuple[Terms, Array]:
        """The terms for V = W and U = u, and Tr W S_α (nodes, n_k) from the same S and W."""
        side = self.frame.own
        traces = [
            side.of(nodes, k).reshape(len(nodes), -1) @ self.projected[first:last, first:last].ravel()
            for k, (first, last) in enumerate(pairwise(self.edges[: n_k + 1]))
        ]
        half = self._own_half(side, nodes, n_k)
        return self._terms(half, nodes, n_k, self.strips[:n_k], self.amplitudes[None]), np.array(
            traces, float
        ).T

    def prepare(self, nodes: range, n_k: int) -> None:
        """Get ready for `with_sums` on at most these nodes and bands."""
        self._cross = self._own_half(self.frame.partner(n_k), nodes, n_k)

    def with_sums(
        self, nodes: range, n_k: int, cells: slice, factor: int, weights: Array, data: Array
    ) -> Terms:
        """The terms for V (c, slots, c) and U (slots, c, R), on `cells` of the level with this factor."""
        side = self._cross.side
        first = cells.start * factor - side.cells.start
        functions = side.functions[first::factor, : side.edges[n_k]][: cells.stop - cells.start]
        # BLAS packs the functions once for each band, which is slow from rows that lie far apart.
        functions = functions.copy() if factor > 1 else functions
        strips = _projected_strips(functions, weights, side.edges[: n_k + 1])
        return self._terms(self._cross, nodes, n_k, strips, functions.T @ data)

    def _own_half(self, side: Side, nodes: range, n_k: int) -> _OwnHalf:
        own, other, dtype = self.edges[: n_k + 1], side.edges[: n_k + 1], self.projected.dtype
        starts = offsets(np.diff(own) * other[1:])
        matrix = np.empty((len(nodes), starts[-1]), dtype)
        vector = np.empty((len(nodes), other[-1], self.amplitudes.shape[1]), dtype)
        for k, (first, last) in enumerate(pairwise(own.tolist())):
            signal = side.of(nodes, k)
            strip = signal.reshape(-1, last - first) @ self.projected[first : own[-1], first:last].T
            scatter_strip(matrix, strip.reshape(*signal.shape[:2], -1), k, own, other, starts)
            np.matmul(signal, self.amplitudes[first:last], out=vector[:, other[k] : other[k + 1]])
        return _OwnHalf(side, nodes, starts, matrix, vector)

    def _terms(self, half: _OwnHalf, nodes: range, n_k: int, strips: Iterable[Array], data: Array) -> Terms:
        slots, edges = len(data), half.side.edges[: n_k + 1]
        chosen = slice(nodes.start - half.nodes.start, nodes.stop - half.nodes.start)
        left, fisher = half.matrix[chosen], np.empty((slots, len(nodes), n_k, len(nodes), n_k))
        for k, strip in enumerate(strips):
            right = strip.reshape(len(strip), -1).T @ half.side.of(nodes, k)
            trace_strip(fisher, left, right.reshape(len(nodes), slots, -1), half.starts[k], edges, k)
        products = half.vector[None, chosen, : edges[-1]] * data[:, None, : edges[-1]]
        return Terms(nodes, np.add.reduceat(products, edges[:-1], axis=2), fisher)


class DirectContraction:
    """The same products by plain multiplication with the whole S_α."""

    COLUMNS_AT_ONCE = 192

    def __init__(self, basis: Basis, cells: slice, weight: Array, data: Array) -> None:
        self.basis, self.cells, self.weight, self.data = basis, cells, weight, data

    def with_itself(self, nodes: range, n_k: int) -> tuple[Terms, Array]:
        """The terms for V = W and U = u, and Tr W S_α (nodes, n_k)."""
        terms = self.with_sums(nodes, n_k, self.cells, 1, self.weight[:, None], self.data[None])
        return terms, self.basis.traces(self.weight, self.cells)[nodes, :n_k]

    def prepare(self, nodes: range, n_k: int) -> None:
        """Nothing is shared between sums."""

    def with_sums(
        self, nodes: range, n_k: int, cells: slice, factor: int, weights: Array, data: Array
    ) -> Terms:
        """The terms for V (c, slots, c) and U (slots, c, R), on `cells` of the level with this factor."""
        fine = slice(cells.start * factor, (cells.stop - 1) * factor + 1)
        touched = self.basis.signal.nodes(self.cells, fine)
        nodes = range(max(nodes.start, touched.start), min(nodes.stop, touched.stop))
        blocks = [self._signal(z, fine, factor, n_k) for z in nodes]
        products = np.zeros((len(data), len(nodes), n_k, data.shape[2]))
        for z, (rows, columns, signal) in enumerate(blocks):
            products[:, z] = np.einsum("kcr,scr->skr", signal.mT @ self.data[rows], data[:, columns])
        fisher = np.array([self._fisher(blocks, matrix) for matrix in weights.swapaxes(0, 1)])
        return Terms(nodes, products, fisher.reshape(len(data), len(nodes), n_k, len(nodes), n_k))

    def _signal(self, z: int, fine: slice, factor: int, n_k: int) -> tuple[slice, slice, Array]:
        """The rows of W and the columns of V that node z touches, and S_α (n_k, rows, columns) there."""
        rows, columns = self.cells, fine
        if factor == 1 and not self.basis.modes:
            rows, columns = self.basis.signal.support(z, rows, columns)
        signal = np.array([self.basis.block(z, k, rows, columns)[:, ::factor] for k in range(n_k)])
        first = columns.start - fine.start
        return _shifted(rows, self.cells.start), slice(first, first + signal.shape[2]), signal

    def _fisher(self, blocks: list[tuple[slice, slice, Array]], other: Array) -> Array:
        """Σ_ac (W S_α)_ac (S_β V)_ac, a few columns c at a time to bound the memory."""
        n_k = len(blocks[0][2])
        fisher = np.zeros((len(blocks) * n_k,) * 2)
        for first in range(0, len(other), self.COLUMNS_AT_ONCE):
            last = min(first + self.COLUMNS_AT_ONCE, len(other))
            left, right = np.zeros((2, len(blocks), n_k, len(self.weight), last - first))
            for z, (rows, columns, signal) in enumerate(blocks):
                np.matmul(signal, other[columns, first:last], out=right[z, :, rows])
                shared = slice(max(first, columns.start), min(last, columns.stop))
                if shared.start < shared.stop:
                    part = signal[:, :, _shifted(shared, columns.start)]
                    np.matmul(self.weight[:, rows], part, out=left[z, :, :, _shifted(shared, first)])
            fisher += left.reshape(len(fisher), -1) @ right.reshape(len(fisher), -1).T
        return fisher
