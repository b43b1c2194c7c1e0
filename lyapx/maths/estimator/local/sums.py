"""Sums over pairs that need only u and the local weights.

In each row, the gradient is Σ_ac S_α[a, c] G[a, c] with G = Σ_I u_I U_Iᵗ, where U_I = Σ_J u_J is the sum over
the partners of forest I. One matrix product gives G for many forests, and the whole S_α meets it once.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.kernels import add_runs
from lyapx.maths.estimator.local.weights import SPREAD
from lyapx.maths.estimator.signal import BandSignal
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.estimator.sums import Sums
from lyapx.maths.estimator.weighted_forests import offsets
from lyapx.maths.units import Array

# The index of the local weights among the parts of a compact record.
WEIGHTS = -1


@dataclass(eq=False)
class LocalSums(Sums):
    """Attributes: overlap (T, 3, N_z, N_k), the sum of `Segments.overlap` over the pairs."""

    overlap: Array

    @classmethod
    def zeros(cls, binning: Binning, n_realisations: int, n_patches: int, n_by_patch: int = 1) -> Self:
        arrays = cls.zero_arrays(binning, n_realisations, n_patches, n_by_patch)
        return cls(**arrays, overlap=np.zeros((len(binning.theta_edges), 3, *binning.bands.shape)))

    def add_products(self, row: int, patch: int, gradient: Array, overlap: Array) -> None:
        """Add a gradient (realisations, N_z, n_k) and an overlap (3, N_z, N_k) to one row."""
        n_k, in_patch = gradient.shape[2], self.patch_gradient[patch]
        self.gradient[:, row, :, :n_k] += gradient
        in_patch[:, row, :, :n_k] += gradient[: len(in_patch)]
        self.overlap[row, :, :, :n_k] += overlap[:, :, :n_k]
        self.patch_information[patch, row, :, :n_k] += overlap[SPREAD, :, :n_k]


class CompactForests:
    """The records of the sorted catalogue `rows`. A member is a place in that list."""

    def __init__(self, storage: Storage, rows: Array, values: Array) -> None:
        self.storage, self.rows, self._values = storage, rows, values
        self._places, self._lengths = storage.compact_parts(rows)
        self._sources = offsets(self._lengths.T.ravel())[:-1].reshape(len(rows), -1).T

    def span(self, part: int, members: Array) -> slice:
        """The numbers of a part's whole grid that the members cover."""
        places = self._places[part][members]
        return slice(int(places.min()), int((places + self._lengths[part][members]).max()))

    def summed(self, part: int, members: Array, slots: Array, span: slice) -> Array:
        """(slots, span) the sum of the members in each slot. What lies outside the span is left out."""
        places = self._places[part][members]
        first = np.maximum(places, span.start)
        lengths = np.minimum(places + self._lengths[part][members], span.stop) - first
        sources = self._sources[part][members] + first - places
        total = np.zeros((slots.max() + 1, span.stop - span.start), self._values.dtype)
        add_runs(total, slots, first - span.start, lengths, self._values, sources)
        return total

    def gradient(self, level: int, signal: BandSignal, n_k: int, owner: Array, partner: Array) -> Array:
        """(realisations, N_z, n_k) Σ u_Iᵗ S_α u_J over pairs of members, with S_α on a level of the grid."""
        owners, slots = np.unique(owner, return_inverse=True)
        own_span, partner_span = self.span(level, owners), self.span(level, partner)
        own = self.summed(level, owners, np.arange(len(owners)), own_span)
        partners = self.summed(level, partner, slots, partner_span)
        count = self.storage.n_realisations
        rows, columns = (slice(span.start // count, span.stop // count) for span in (own_span, partner_span))
        outer_products = (own[:, index::count].T @ partners[:, index::count] for index in range(count))
        return np.array([signal.inner_products(n_k, rows, columns, matrix) for matrix in outer_products])

    def overlap(self, owner: Array, partner: Array) -> Array:
        """(3, N_z, N_k) the overlap of pairs of members, and after it their spread overlap."""
        owners, slots = np.unique(owner, return_inverse=True)
        own, partners = self.weights(owners, np.arange(len(owners))), self.weights(partner, slots)
        return self.storage.segments.overlap(own, partners)

    def weights(self, members: Array, slots: Array) -> Array:
        """(slots, segments, N_k) the sum of the members' local weights in each slot."""
        shape = self.storage.segments.count, len(self.storage.grids.bands.k_par)
        return self.summed(WEIGHTS, members, slots, slice(0, shape[0] * shape[1])).reshape(-1, *shape)
