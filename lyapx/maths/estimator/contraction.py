"""One forest against itself, and against the sums of its neighbours.

With V = Σ_J W_J and U = Σ_J u_J over the neighbours in one θ bin, forest I adds
u_Iᵗ S_α U to the gradient and Tr W_I S_α V S_β to the Fisher matrix.
"""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.kernels import trace_strip
from lyapx.maths.estimator.subspace import Frame, Side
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


def _lower_blocks(functions: Array, matrices: Array, edges: Array) -> Array:
    """Xᵗ V X for each symmetric V (slots, c, c), in the blocks of `edges` on and below the diagonal."""
    slots, cells, _ = matrices.shape
    half = (matrices.reshape(-1, cells) @ functions).reshape(slots, cells, -1)
    product = np.empty((slots, edges[-1], edges[-1]), half.dtype)
    top = 0
    for end in edges[1:]:
        if end - top >= 64 or end == edges[-1]:
            np.matmul(functions[:, top:end].T, half[:, :, :end], out=product[:, top:end, :end])
            top = end
    return product


class SubspaceContraction:
    """The products in a frame's functions: Tr M s_α N s_βᵗ, with M = Qᵗ W Q and N = Pᵗ V P.

    `n_own` and `n_cross` are the most k∥ bands that `with_itself` and `with_sums` will be asked for.
    """

    def __init__(
        self, frame: Frame, cells: slice, weight: Array, data: Array, n_own: int, n_cross: int
    ) -> None:
        self.frame, self.n_own = frame, n_own
        self.edges = frame.own.edges[: max(n_own, n_cross) + 1]
        functions = frame.own.functions[_shifted(cells, frame.own.cells.start), : self.edges[-1]]
        self.projected = _lower_blocks(functions, weight[None], self.edges)
        self.amplitudes = functions.T @ data
        if n_cross:
            self.partner = frame.partner(n_cross)
            self.cross = self._times_signal(self.partner, n_cross)

    def _times_signal(self, side: Side, n_k: int) -> tuple[Array, Array]:
        """M s_α (nodes, Σ r, Σ r') in the blocks on and below the diagonal, and s_αᵗ y (nodes, Σ r', R)."""
        rows, columns, dtype = self.edges[: n_k + 1], side.edges[: n_k + 1], self.projected.dtype
        matrix = np.empty((len(side.nodes), rows[-1], columns[-1]), dtype)
        vector = np.empty((len(side.nodes), columns[-1], self.amplitudes.shape[1]), dtype)
        for k, signal in enumerate(side.signal[:n_k]):
            own, other = slice(*rows[k : k + 2]), slice(*columns[k : k + 2])
            np.matmul(self.projected[0, own.start : rows[-1], own], signal, out=matrix[:, own.start :, other])
            np.matmul(signal.mT, self.amplitudes[own], out=vector[:, other])
        return matrix, vector

    def _terms(self, side: Side, left: tuple[Array, Array], projected: Array, data: Array, n_k: int) -> Terms:
        slots, n_z, edges = len(projected), len(side.nodes), side.edges[: n_k + 1]
        fisher = np.empty((slots, n_z, n_k, n_z, n_k))
        for k, signal in enumerate(side.signal[:n_k]):
            strip = (
                signal.reshape(-1, signal.shape[2]) @ projected[:, edges[k] : edges[k + 1], : edges[k + 1]]
            )
            trace_strip(fisher, left[0], strip.reshape(slots, n_z, -1, edges[k + 1]), self.edges[k], edges, k)
        products = left[1][None, :, : edges[-1]] * data[:, None, : edges[-1]]
        return Terms(side.nodes, np.add.reduceat(products, edges[:-1], axis=2), fisher)

    def with_itself(self) -> tuple[Terms, Array]:
        """The terms for V = W and U = u, and Tr W S_α (nodes, n) from the same S and W."""
        side = self.frame.own
        left = self._times_signal(side, self.n_own)
        diagonal = np.einsum("zii->zi", left[0]).astype(float)
        traces = np.add.reduceat(diagonal, side.edges[: self.n_own], axis=1)
        return self._terms(side, left, self.projected, self.amplitudes[None], self.n_own), traces

    def with_sums(self, cells: slice, factor: int, weights: Array, data: Array, n_k: int) -> Terms:
        """The terms for V (slots, c, c) and U (slots, c, R), on `cells` of the level with this factor."""
        side = self.partner
        first = cells.start * factor - side.cells.start
        functions = side.functions[first::factor, : side.edges[n_k]][: cells.stop - cells.start]
        projected = _lower_blocks(functions, weights, side.edges[: n_k + 1])
        return self._terms(side, self.cross, projected, functions.T @ data, n_k)


class DirectContraction:
    """The same products by plain multiplication with the whole S_α."""

    COLUMNS_AT_ONCE = 192

    def __init__(self, basis: Basis, cells: slice, weight: Array, data: Array, n_own: int) -> None:
        self.basis, self.cells, self.weight, self.data, self.n_own = basis, cells, weight, data, n_own

    def with_itself(self) -> tuple[Terms, Array]:
        """The terms for V = W and U = u, and Tr W S_α (nodes, n)."""
        terms = self.with_sums(self.cells, 1, self.weight[None], self.data[None], self.n_own)
        return terms, self.basis.traces(self.weight, self.cells)[terms.nodes, : self.n_own]

    def with_sums(self, cells: slice, factor: int, weights: Array, data: Array, n_k: int) -> Terms:
        """The terms for V (slots, c, c) and U (slots, c, R), on `cells` of the level with this factor."""
        fine = slice(cells.start * factor, (cells.stop - 1) * factor + 1)
        nodes = self.basis.signal.nodes(self.cells, fine)
        blocks = [self._signal(z, fine, factor, n_k) for z in nodes]
        products = np.zeros((len(data), len(nodes), n_k, data.shape[2]))
        for z, (rows, columns, signal) in enumerate(blocks):
            products[:, z] = np.einsum("kcr,scr->skr", signal.mT @ self.data[rows], data[:, columns])
        fisher = np.array([self._fisher(blocks, matrix) for matrix in weights])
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
