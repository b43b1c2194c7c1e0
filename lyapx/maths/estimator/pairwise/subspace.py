"""The few functions that a k∥ band needs on one stretch of the grid.

On a frame of cells A that holds a forest, and the cells B where its partners lie, every S_α of one k∥
node is S_α[A, B] ≈ Q s_α Pᵗ. The orthonormal Q and P are shared by all z nodes, so the stack of them has
several times fewer columns than the stack of eigenmodes from which they are made.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.basis import Basis, Eigenmodes
from lyapx.maths.estimator.signal import surviving_fraction
from lyapx.maths.estimator.weighted_forests import offsets
from lyapx.maths.units import Array

# Frames start and end on multiples of this many km/s, so that many forests share each one.
FRAME_QUANTUM = 3300.0
# A forest's outermost cells hold only the last ripples of the interpolation kernel. If the gradient is
# restored from the whole S, this many may stick out of the frame.
OVERHANG = 6
FRAME_CACHE_BYTES = 600e6


def principal_columns(matrix: Array, tolerance: float) -> Array:
    """(n, r) the fewest left singular vectors that hold a matrix (n, m) to this fraction of its norm."""
    if matrix.shape[1] < matrix.shape[0]:
        vectors = matrix @ principal_columns(matrix.T, tolerance)
        return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-30)
    wide = matrix.astype(float)
    gram = wide @ wide.T
    allowed = tolerance**2 * np.trace(gram)
    # Pivoted Cholesky strips the null space cheaply, and leaves a small eigenproblem.
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=allowed / (4 * len(gram)), lower=1, overwrite_a=1)
    if rank == 0:
        return np.zeros((len(matrix), 1), matrix.dtype)
    tall = np.empty((len(matrix), rank))
    tall[pivots - 1] = np.tril(factor[:, :rank])
    values, vectors = np.linalg.eigh(tall.T @ tall)
    kept = np.cumsum(values) > allowed
    return (tall @ (vectors[:, kept] / np.sqrt(values[kept]))).astype(matrix.dtype)


@dataclass(frozen=True, eq=False)
class BandFunctions:
    """The stacked functions of the first k∥ bands on some cells, and the S_α that end on them.

    Attributes:
        cells: Where the functions are sampled.
        nodes: The z nodes that matter there.
        values: (cells, Σ r), with band k in columns edges[k] … edges[k + 1].
        signal: For each k∥ band, s_αᵗ (len(nodes), r, columns of Q).
    """

    cells: slice
    nodes: range
    values: Array
    edges: Array
    signal: list[Array]

    @classmethod
    def stacked(
        cls, cells: slice, nodes: range, functions: list[Array], signal: list[Array]
    ) -> "BandFunctions":
        """From one block of functions and one s_α for each k∥ band."""
        edges = offsets(np.array([block.shape[1] for block in signal]))
        return cls(
            cells=cells, nodes=nodes, values=np.concatenate(functions, axis=1), edges=edges, signal=signal
        )

    def signal_of(self, nodes: range, k: int) -> Array:
        """s_αᵗ for some of the nodes."""
        return self.signal[k][nodes.start - self.nodes.start : nodes.stop - self.nodes.start]

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.values.nbytes + sum(block.nbytes for block in self.signal)


class Frame:
    """Q on `cells`, and P on `partner_cells` for as many bands as pairs have needed so far.

    Band k loses the fraction tolerances[k] of its norm in Q, and again in P. It is made from the eigenmodes
    above floors[k] times the largest.
    """

    def __init__(
        self, basis: Basis, cells: slice, partner_cells: slice, *, tolerances: Array, floors: Array
    ) -> None:
        self.basis, self.tolerances, self.floors = basis, tolerances, floors
        nodes = basis.signal.nodes(cells, partner_cells)
        own_nodes = basis.signal.nodes(cells, cells)
        functions, signal = [], []
        for k, tolerance in enumerate(tolerances):
            scaled = [m.vectors[cells] * (m.values / m.values[0]) for m in self._modes(nodes, k)]
            functions.append(principal_columns(np.concatenate(scaled, axis=1), tolerance))
            reduced = [(functions[-1].T @ m.vectors[cells], m.values) for m in self._modes(own_nodes, k)]
            signal.append(np.array([(vectors * values) @ vectors.T for vectors, values in reduced]))
        self.own = BandFunctions.stacked(cells, own_nodes, functions, signal)
        empty = np.zeros((partner_cells.stop - partner_cells.start, 0), basis.grids.dtype)
        self._partner = BandFunctions(
            cells=partner_cells, nodes=nodes, values=empty, edges=np.zeros(1, int), signal=[]
        )

    def _modes(self, nodes: range, k: int) -> list[Eigenmodes]:
        return [self.basis.of(z, k).above(self.floors[k]) for z in nodes]

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.own.nbytes + self._partner.nbytes

    def partner(self, n_k: int) -> BandFunctions:
        """P and s_α for at least the first `n_k` bands."""
        known = self._partner
        if len(known.signal) < n_k:
            functions, signal = [known.values], list(known.signal)
            for k in range(len(known.signal), n_k):
                band_functions, band_signal = self._partner_band(k)
                functions.append(band_functions)
                signal.append(band_signal)
            self._partner = BandFunctions.stacked(known.cells, known.nodes, functions, signal)
        return self._partner

    def _partner_band(self, k: int) -> tuple[Array, Array]:
        own = self.own.values[:, self.own.edges[k] : self.own.edges[k + 1]]
        modes = self._modes(self._partner.nodes, k)
        rows = np.array(
            [(own.T @ m.vectors[self.own.cells] * m.values) @ m.vectors[self._partner.cells].T for m in modes]
        )
        scaled = rows / np.array([mode.values[0] for mode in modes])[:, None, None]
        functions = principal_columns(scaled.reshape(-1, rows.shape[2]).T, self.tolerances[k])
        return functions, functions.T @ rows.mT


class Frames:
    """Makes frames on demand, and keeps those used most. A forest's frame depends on that forest alone."""

    def __init__(self, basis: Basis, accuracy: Accuracy) -> None:
        self.basis, self.accuracy = basis, accuracy
        self.quantum = max(8, round(FRAME_QUANTUM / basis.grids.grid.step))
        self.overhang = OVERHANG if accuracy.whole_gradient else 0
        self._frames: dict[tuple[int, int, int], Frame] = {}
        self._uses: Counter[tuple[int, int, int]] = Counter()

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def nbytes(self) -> int:
        """The memory that they hold."""
        return sum(frame.nbytes for frame in self._frames.values())

    def holding(self, cells: slice, n_terms: int) -> Frame:
        """The frame for a forest with `n_terms` marginalised, whose partners start no earlier."""
        start = self.quantum * math.floor((cells.start + self.overhang) / self.quantum)
        stop = self.quantum * math.ceil((cells.stop - self.overhang) / self.quantum)
        key = start, min(stop, self.basis.grids.grid.size), n_terms
        if key not in self._frames:
            while self.nbytes > FRAME_CACHE_BYTES:
                # Every tile runs through the frames in the same order, so the oldest is needed next.
                del self._frames[min(self._frames, key=self._uses.__getitem__)]
            self._frames[key] = self._make(*key)
        self._uses[key] += 1
        return self._frames[key]

    def forget_before(self, cell: int) -> None:
        """Drop the frames that no forest from this cell on can use."""
        for key in [key for key in self._frames if key[0] + self.quantum <= cell]:
            del self._frames[key]

    def _make(self, start: int, stop: int, n_terms: int) -> Frame:
        grids, bands = self.basis.grids, self.basis.bands
        fractions = np.ones(len(bands.k_par))
        if self.accuracy.guards_low_k:
            # Nearly the shortest forest that this frame can hold.
            n_cells = stop - start + 2 * self.overhang - 3 * self.quantum // 2
            cells_in_wings = int(grids.cells_for(np.array(0.0)))
            length = max(n_cells - cells_in_wings, 4) * grids.grid.step
            fractions = np.array(
                [surviving_fraction(bands, k, length, n_terms) for k in range(len(fractions))]
            )
        return Frame(
            self.basis,
            cells=slice(start, stop),
            partner_cells=slice(max(start - self.overhang - grids.levels[-1].margin, 0), grids.grid.size),
            tolerances=self.accuracy.subspace_tolerance * fractions,
            floors=self.accuracy.e_min * fractions,
        )
