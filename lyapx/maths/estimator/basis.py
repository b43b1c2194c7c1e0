"""The eigenmodes S_α = T_α D_α T_αᵗ of the band derivatives, as in the paper's Eq. (30)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import lu, qr

from lyapx.maths.bands import Bands, padded_nodes
from lyapx.maths.estimator import fourier
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.signal import BandSignal, surviving_fraction
from lyapx.maths.units import Array

# The basis is made before any forest is read. It allows for one of this length (km/s) and these many terms.
SHORTEST_FOREST, MOST_TERMS = 10000.0, 4


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """The eigenvalues D (r,) of one S_α in s/km, largest magnitude first, and its vectors T (cells, r)."""

    values: Array
    vectors: Array

    def above(self, fraction: float) -> "Eigenmodes":
        """The modes whose eigenvalues reach this fraction of the largest."""
        count = np.count_nonzero(np.abs(self.values) >= fraction * abs(self.values[0]))
        return Eigenmodes(self.values[:count], self.vectors[:, :count])


@dataclass(frozen=True, eq=False)
class Basis:
    """Every S_α on the common grid. With no `modes`, they are used whole."""

    grids: VelocityGrids
    modes: list[Eigenmodes]

    @property
    def bands(self) -> Bands:
        """The nodes that α runs over."""
        return self.grids.bands

    @cached_property
    def signal(self) -> BandSignal:
        """The S_α before any truncation."""
        return BandSignal(self.bands, self.grids.grid)

    def of(self, z: int, k: int) -> Eigenmodes:
        """The modes of the band on nodes z and k."""
        return self.modes[z * len(self.bands.k_par) + k]

    def block(self, z: int, k: int, rows: slice, columns: slice) -> Array:
        """S_α[rows, columns], as the estimator uses it."""
        if not self.modes:
            return self.signal.block(z, k, rows, columns)
        modes = self.of(z, k)
        return (modes.vectors[rows] * modes.values) @ modes.vectors[columns].T

    def traces(self, matrix: Array, cells: slice) -> Array:
        """(N_z, N_k) Tr X S_α, for a symmetric X on `cells`. For X = W it is Eq. (31)."""
        n_z, n_k = self.bands.shape
        if not self.modes:
            return self.signal.traces(range(n_z), n_k, cells, matrix)
        traces = np.zeros((n_z, n_k))
        for z, k in product(self.signal.nodes(cells, cells), range(n_k)):
            modes = self.of(z, k)
            traces[z, k] = np.vdot(modes.vectors[cells] * modes.values, matrix @ modes.vectors[cells])
        return traces


def expected_modes(bands: Bands, band: int) -> int:
    """Roughly how many modes a band holds: two for each 2π of its area in (v, k∥)."""
    z, k = divmod(band, len(bands.k_par))
    v, k_par = padded_nodes(bands.velocity), padded_nodes(bands.k_par)
    return int((v[z + 2] - v[z]) * (k_par[k + 2] - k_par[k]) / np.pi)


def decompose_band(grids: VelocityGrids, signal: BandSignal, band: int, accuracy: Accuracy) -> Eigenmodes:
    """T_α and D_α of Eq. (30) for α = `band`, cut at `e_min` and `f_norm` (the paper's table I)."""
    z, k = divmod(band, len(grids.bands.k_par))
    cells = slice(0, grids.grid.size)
    matrix: Array = signal.block(z, k, cells, cells).astype(grids.dtype)
    e_min = accuracy.e_min
    if accuracy.guards_low_k:
        e_min *= surviving_fraction(grids.bands, k, length=SHORTEST_FOREST, n_terms=MOST_TERMS)
    # The kinks of the z hat add a tail of eigenvalues that fall as 1/n².
    guess = max(expected_modes(grids.bands, band), int(0.9 / np.sqrt(max(e_min, 1e-12))))
    values, vectors = leading_eigenmodes(matrix, e_min, guess=guess)
    if accuracy.f_norm < 1:
        vectors = cut_fourier_tails(vectors, accuracy.f_norm)
    return Eigenmodes(values.astype(grids.dtype), np.ascontiguousarray(vectors, grids.dtype))


def decompose(bands: Bands, accuracy: Accuracy) -> Basis:
    """The modes of every band, in one process."""
    grids = VelocityGrids.of(bands, accuracy)
    signal = BandSignal(bands, grids.grid)
    if not accuracy.decomposes:
        return Basis(grids, modes=[])
    return Basis(grids, modes=[decompose_band(grids, signal, band, accuracy) for band in range(bands.size)])


def leading_eigenmodes(matrix: Array, fraction: float, *, guess: int) -> tuple[Array, Array]:
    """The eigenvalues (r,) above `fraction` of the largest in magnitude, and their vectors (n, r).

    Subspace iteration costs n² r, where a full decomposition costs 10 n³. The subspace grows until it
    is a fifth larger than what is kept.
    """
    size = int(1.2 * guess) + 48
    while True:
        if 2 * size > len(matrix):
            values, vectors = np.linalg.eigh(matrix)
        else:
            space = np.random.default_rng(0).random((len(matrix), size), np.float32) - 0.5
            # Between the products, LU keeps the columns apart as well as QR does, and sooner.
            space = lu(_times(matrix, space), permute_l=True, check_finite=False)[0]
            space = qr(_times(matrix, space), mode="economic", check_finite=False)[0]
            values, rotation = np.linalg.eigh(space.T @ _times(matrix, space))
            vectors = space @ rotation
        order = np.argsort(-np.abs(values))
        kept = order[np.abs(values[order]) >= fraction * np.abs(values).max()]
        if len(values) == len(matrix) or len(kept) <= size / 1.2:
            return values[kept], vectors[:, kept]
        size = int(1.5 * size)


def _times(matrix: Array, columns: Array) -> Array:
    """S X, without the zeros that S has away from its z hat."""
    product = np.zeros(columns.shape, matrix.dtype)
    for top in range(0, len(matrix), 256):
        rows = matrix[top : top + 256]
        if len(used := np.flatnonzero(rows.any(axis=0))):
            span = slice(used[0], used[-1] + 1)
            product[top : top + 256] = rows[:, span] @ columns[span]
    return product


def cut_fourier_tails(vectors: Array, f_norm: float) -> Array:
    """Cut equal tails off the spectrum of each column, leaving `f_norm` of its norm² (section IV D)."""
    spectrum = fourier.forward(vectors.T)
    power = np.abs(spectrum) ** 2
    power[:, 1:-1] *= 2
    power /= power.sum(axis=1, keepdims=True)
    below = np.cumsum(power, axis=1)
    tail = (1 - f_norm) / 2
    is_kept = (below > tail) & (below - power < 1 - tail)
    return fourier.backward(np.where(is_kept, spectrum, 0)).T
