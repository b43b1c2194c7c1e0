"""The gradient and Fisher sums of a group of forests and the pairs that they own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.estimator.pairwise.contraction import DirectContraction, SubspaceContraction, Terms
from lyapx.maths.estimator.pairwise.remainder import WholeProducts, WholeSignal
from lyapx.maths.estimator.pairwise.subspace import Frames
from lyapx.maths.estimator.pairwise.sums import PairwiseSums
from lyapx.maths.estimator.pairwise.truncation import drop_distant_modes
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.units import Array

# The most elements of summed weights that are contracted at once; more would leave the cache.
BATCH_ELEMENTS = 350_000


@dataclass(frozen=True, eq=False)
class Forests:
    """The spectra, on one level, of the catalogue `rows` (sorted)."""

    rows: Array
    spectra: WeightedForests


@dataclass(frozen=True, eq=False)
class _Owner:
    """One forest, ready to meet its neighbours."""

    contraction: SubspaceContraction | DirectContraction
    whole: WholeProducts | None
    extent: Array
    patch: int


class Correlator:
    """Adds forests and pairs to `PairwiseSums`.

    Attributes:
        row_level: (T,) the level of the grid on which the partners of each row are given.
    """

    def __init__(
        self,
        basis: Basis,
        accuracy: Accuracy,
        binning: Binning,
        catalogue: Catalogue,
        *,
        row_level: Array,
    ) -> None:
        self.basis, self.accuracy, self.binning, self.catalogue = basis, accuracy, binning, catalogue
        self.row_level = row_level
        reduces = basis.modes and accuracy.subspace_tolerance > 0
        self._frames = Frames(basis, accuracy) if reduces else None
        self._whole = WholeSignal(basis.grids) if basis.modes and accuracy.whole_gradient else None

    def add(
        self,
        sums: PairwiseSums,
        owners: Forests,
        patches: Array,
        pairs: Pairs,
        reach: Array,
        neighbours: Mapping[int, Forests],
        *,
        with_self: bool,
    ) -> None:
        """Add the pairs to their owners' `patches`, and if `with_self` each owner with itself.

        `reach` (owners, T) is `partner_reach` of all the owners' pairs, of which these may be a part.
        """
        first = np.searchsorted(pairs.owner, owners.rows, side="left")
        last = np.searchsorted(pairs.owner, owners.rows, side="right")
        # In this order, forests that share a frame follow one another.
        for i in np.argsort(owners.spectra.start, kind="stable"):
            owned = pairs.where(slice(first[i], last[i]))
            rows = np.r_[0, owned.row] if with_self else owned.row
            if not len(rows):
                continue
            cells, weight, data = self._own_spectrum(owners, i)
            owner = _Owner(
                contraction=self._contraction(
                    owners.rows[i], cells, weight, data, n_k=self.binning.n_bands[rows].max()
                ),
                whole=self._whole.of_forest(cells, weight, data) if self._whole else None,
                extent=self.catalogue.extent[owners.rows[i]],
                patch=patches[i],
            )
            if with_self:
                self._add_self(sums, owner)
            if len(owned.row):
                self._add_pairs(sums, owner, owned, reach[i], neighbours)

    def partner_reach(self, owners: Array, pairs: Pairs) -> Array:
        """(owners, T) where the last of each owner's partners in each row ends, in km/s."""
        reach = np.zeros((len(owners), len(self.binning.theta_edges)))
        place = np.searchsorted(owners, pairs.owner), pairs.row
        np.maximum.at(reach, place, self.catalogue.extent[pairs.partner, 1])
        return reach

    def own_fisher(self, forests: Forests, index: int) -> Array:
        """(N_z, N_k, N_z, N_k) ½ Tr W S_α W S_β of one forest."""
        bands, n_k, row = self.basis.bands, self.binning.n_bands[0], forests.rows[index]
        contraction = self._contraction(row, *self._own_spectrum(forests, index), n_k=n_k)
        terms, _ = contraction.with_itself(range(*bands.nodes_under(*self.catalogue.extent[row])), n_k)
        fisher, z = np.zeros(bands.shape * 2), slice(terms.nodes.start, terms.nodes.stop)
        fisher[z, :n_k, z, :n_k] = terms.fisher[0] / 2
        return fisher

    def frames_needed(self, extent: Array) -> int:
        """Roughly how many frames serve forests with these first and last pixels (n, 2), in km/s."""
        if self._frames is None:
            return 0
        return len(np.unique(extent // (self._frames.quantum * self.basis.grids.grid.step), axis=0))

    def move_on(self, cell: int) -> None:
        """Free what only forests that start before this cell need."""
        if self._frames is not None:
            self._frames.forget_before(cell)

    def frames_held(self) -> tuple[int, int]:
        """How many frames are in memory, and their bytes."""
        return (0, 0) if self._frames is None else (len(self._frames), self._frames.nbytes)

    def _summed(
        self, spectra: WeightedForests, members: Array, slots: Array, factor: int
    ) -> tuple[slice, Array, Array]:
        """The cells that the members cover, and their summed W and u there."""
        grid, dk_off = self.basis.grids.grid, self.accuracy.dk_off
        if np.isinf(dk_off):
            cells = spectra.cells(members)
            return cells, *spectra.summed(members, slots, cells)
        cells = slice(0, grid.size // factor)
        weights, data = spectra.summed(members, slots, cells)
        return (
            cells,
            drop_distant_modes(weights.swapaxes(0, 1), grid.step * factor, dk_off).swapaxes(0, 1),
            data,
        )

    def _own_spectrum(self, forests: Forests, index: int) -> tuple[slice, Array, Array]:
        """One forest's cells, its W (c, c) and its u (c, R)."""
        cells, weights, data = self._summed(forests.spectra, np.array([index]), np.zeros(1, int), 1)
        return cells, weights[:, 0], data[0]

    def _contraction(
        self, row: int, cells: slice, weight: Array, data: Array, *, n_k: int
    ) -> SubspaceContraction | DirectContraction:
        if self._frames is None:
            return DirectContraction(self.basis, cells, weight, data)
        frame = self._frames.holding(cells, int(self.catalogue.n_terms[row]))
        return SubspaceContraction(frame, cells, weight, data, n_k)

    def _add_self(self, sums: PairwiseSums, owner: _Owner) -> None:
        """½ (uᵗ S_α u − Tr W S_α) and ½ Tr W S_α W S_β."""
        nodes, n_k = range(*self.basis.bands.nodes_under(*owner.extent)), self.binning.n_bands[0]
        terms, traces = owner.contraction.with_itself(nodes, n_k)
        halved = Terms(nodes, (terms.data - traces[..., None]) / 2, terms.fisher / 2)
        whole = owner.whole.with_itself(nodes, n_k) / 2 if owner.whole else None
        sums.add_terms(np.zeros(1, int), owner.patch, halved, whole)
        sums.trace[nodes, :n_k] += traces

    def _add_pairs(
        self, sums: PairwiseSums, owner: _Owner, pairs: Pairs, reach: Array, neighbours: Mapping[int, Forests]
    ) -> None:
        """Add one forest's pairs. Rows that need the same bands are contracted together."""
        counts = self.binning.n_bands[pairs.row]
        # A partner starts no earlier than its owner, to within the width of a pixel's window.
        first, stops = self.basis.bands.nodes_under(owner.extent[0], (owner.extent[1] + reach[pairs.row]) / 2)
        owner.contraction.prepare(range(first, stops.max()), counts.max())
        for n_k, stop in sorted(set(zip(counts.tolist(), stops.tolist(), strict=True))):
            alike = pairs.where((counts == n_k) & (stops == stop))
            for rows, cells, factor, weights, data in self._batches(alike, neighbours):
                terms = owner.contraction.with_sums(range(first, stop), n_k, cells, factor, weights, data)
                whole = owner.whole.with_sums(terms.nodes, n_k, cells, factor, data) if owner.whole else None
                sums.add_terms(rows, owner.patch, terms, whole)

    def _batches(
        self, pairs: Pairs, neighbours: Mapping[int, Forests]
    ) -> Iterator[tuple[Array, slice, int, Array, Array]]:
        """A few rows at a time, with the cells, the level's factor, and the summed W and u of each row."""
        rows, slots = np.unique(pairs.row, return_inverse=True)
        level = self.row_level[rows[0]]
        spectra, factor = neighbours[level].spectra, self.basis.grids.levels[level].factor
        members = np.searchsorted(neighbours[level].rows, pairs.partner)
        span = spectra.cells(members)
        batch = max(1, BATCH_ELEMENTS // (span.stop - span.start) ** 2)
        for first in range(0, len(rows), batch):
            chosen = (slots >= first) & (slots < first + batch)
            cells, weights, data = self._summed(spectra, members[chosen], slots[chosen] - first, factor)
            yield rows[first : first + batch], cells, factor, weights, data
