"""Sums over pairs that need only u and the local weights: the gradient and the overlap."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lyapx.compiling import compiled
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.gradient import WholeSignal
from lyapx.maths.estimator.local.weights import SPREAD
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.estimator.sums import Sums
from lyapx.maths.estimator.weighted_forests import WeightedForests, offsets
from lyapx.maths.units import Array

# The parts of a compact record are u on each level, and last the local weights.
WEIGHTS = -1


@dataclass(eq=False)
class LocalSums(Sums):
    """Attributes: overlap (T, 3, N_z, N_k), the sum of `Segments.overlap` over the pairs."""

    overlap: Array

    @classmethod
    def zeros(cls, binning: Binning, n_realisations: int, n_patches: int, n_by_patch: int = 1) -> Self:
        arrays = cls.zero_arrays(binning, n_realisations, n_patches, n_by_patch)
        return cls(**arrays, overlap=np.zeros((binning.n_rows, 3, *binning.bands.shape)))

    def add_products(self, row: int, patch: int, gradient: Array, overlap: Array) -> None:
        """Add a gradient (realisations, N_z, n_k) and an overlap (3, N_z, N_k) to one row."""
        n_k, in_patch = gradient.shape[2], self.patch_gradient[patch]
        self.gradient[:, row, :, :n_k] += gradient
        in_patch[:, row, :, :n_k] += gradient[: len(in_patch)]
        self.overlap[row, :, :, :n_k] += overlap[:, :, :n_k]
        self.patch_information[patch, row, :, :n_k] += overlap[SPREAD, :, :n_k]


class CompactForests:
    """u and the local weights of some forests, from the array "compact" of their sorted `indices`.

    The methods take pairs as two arrays of indices, and sum each owner's partners before they multiply.
    """

    def __init__(self, storage: Storage, indices: Array, values: Array) -> None:
        self.storage, self._values = storage, values
        # A table is faster than a search, for the millions of pairs of a tile.
        self._place = np.zeros(len(storage.start), int)
        self._place[indices] = np.arange(len(indices))
        # Each is (parts, forests): where a part starts on its grid, its length, and its place in `values`.
        self._starts, self._lengths = storage.compact_parts(indices)
        self._sources = offsets(self._lengths.T.ravel())[:-1].reshape(len(indices), -1).T

    @classmethod
    def of_matrices(cls, storage: Storage, by_level: list[WeightedForests]) -> Self:
        """The same for forests that were stored with their W, on every level, and with no local weights."""
        finest, records = by_level[0], []
        for place, forest in enumerate(finest.indices):
            records += [
                each.data[each.data_offsets[place] : each.data_offsets[place + 1]] for each in by_level
            ]
            cells, weight = finest.weight_of(forest)
            records.append(storage.segments.local_weights(weight, cells.start))
        return cls(storage, finest.indices, np.concatenate(records, axis=None))

    def gradient(self, signal: WholeSignal, owner: Array, partner: Array, *, level: int, n_k: int) -> Array:
        """(realisations, N_z, n_k) Σ u_Iᵗ S_α u_J, the first term of Eq. (22), on a level of the grid."""
        owners, groups = np.unique(owner, return_inverse=True)
        own_cells, own = self.data(level, owners, groups=np.arange(len(owners)))
        partner_cells, partners = self.data(level, partner, groups=groups)
        return signal.pair_gradient(
            level=level, n_k=n_k, own=own, own_cells=own_cells, partners=partners, partner_cells=partner_cells
        )

    def overlap(self, owner: Array, partner: Array) -> Array:
        """(3, N_z, N_k) the sum of `Segments.overlap` over the pairs."""
        owners, groups = np.unique(owner, return_inverse=True)
        own = self.weights(owners, groups=np.arange(len(owners)))
        return self.storage.segments.overlap(own, self.weights(partner, groups=groups))

    def data(self, level: int, forests: Array, *, groups: Array) -> tuple[slice, Array]:
        """The cells of a level that the forests cover, and Σ u (groups, cells, R) over each group."""
        places, n_realisations = self._place[forests], self.storage.n_realisations
        starts = self._starts[level][places]
        span = slice(int(starts.min()), int((starts + self._lengths[level][places]).max()))
        total = self._summed(level, places, groups, span)
        cells = slice(span.start // n_realisations, span.stop // n_realisations)
        return cells, total.reshape(len(total), -1, n_realisations)

    def each_data(self, level: int) -> list[Array]:
        """u (cells, R) of each forest, on its own cells of a level."""
        runs = zip(self._sources[level], self._lengths[level], strict=True)
        return [self._values[at : at + size].reshape(-1, self.storage.n_realisations) for at, size in runs]

    def weights(self, forests: Array, *, groups: Array) -> Array:
        """(groups, segments, N_k) Σ w over each group of forests."""
        n_segments, n_k = self.storage.segments.count, len(self.storage.grids.bands.k_par)
        total = self._summed(WEIGHTS, self._place[forests], groups, slice(0, n_segments * n_k))
        return total.reshape(-1, n_segments, n_k)

    def _summed(self, part: int, places: Array, groups: Array, span: slice) -> Array:
        """(groups, span) the sum of one part over each group. The span must hold every forest."""
        total = np.zeros((groups.max() + 1, span.stop - span.start), self._values.dtype)
        add_runs(
            total,
            groups=groups,
            places=self._starts[part][places] - span.start,
            lengths=self._lengths[part][places],
            values=self._values,
            sources=self._sources[part][places],
        )
        return total


@compiled
def add_runs(
    total: Array, groups: Array, places: Array, lengths: Array, values: Array, sources: Array
) -> None:
    """total[groups[n], places[n] + i] += values[sources[n] + i], for i below lengths[n]."""
    for n in range(len(groups)):
        target, place, source = total[groups[n]], np.uint64(places[n]), np.uint64(sources[n])
        for i in range(np.uint64(max(lengths[n], 0))):
            target[place + i] += values[source + i]
