"""The loop over forests and their partners that sums the paper's Eqs. (22) and (23) pairwise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.gradient import ForestGradient, WholeSignal
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.estimator.pairwise.contraction import (
    DirectContraction,
    PartnerSums,
    SubspaceContraction,
    Terms,
)
from lyapx.maths.estimator.pairwise.subspace import Frames
from lyapx.maths.estimator.pairwise.sums import PairwiseSums
from lyapx.maths.estimator.pairwise.truncation import drop_distant_modes
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.units import Array

# The most elements of summed weights that are contracted at once; more would leave the cache.
BATCH_ELEMENTS = 350_000


@dataclass(frozen=True, eq=False)
class _Owner:
    """One forest, ready to meet its partners.

    Attributes:
        contraction: Gives the Fisher matrix, and the gradient of the same reduced S_α.
        whole: Gives the gradient of the whole S_α, if that differs and is wanted.
        extent: (2,) its first and last pixel, in km/s.
    """

    contraction: SubspaceContraction | DirectContraction
    whole: ForestGradient | None
    extent: Array
    patch: int


class Correlator:
    """Adds forests and pairs to `PairwiseSums`.

    Attributes:
        row_level: (T,) the level of the grid on which the partners of each row are given.
    """

    def __init__(self, basis: Basis, accuracy: Accuracy, binning: Binning, catalogue: Catalogue) -> None:
        self.basis, self.accuracy, self.binning, self.catalogue = basis, accuracy, binning, catalogue
        if catalogue.storage.is_local:
            # The few forests that keep their W keep it on the finest grid alone.
            self.row_level = np.zeros(binning.n_rows, int)
        else:
            self.row_level = binning.levels(basis.grids)
        self._frames = Frames(basis, accuracy) if basis.modes and accuracy.subspace_tolerance > 0 else None
        self._whole = WholeSignal(basis.grids) if basis.modes and accuracy.whole_gradient else None

    def add(
        self,
        sums: PairwiseSums,
        owners: WeightedForests,
        pairs: Pairs,
        *,
        patches: Array,
        reach: Array,
        partners: Mapping[int, WeightedForests],
        with_self: bool,
    ) -> None:
        """Add the pairs to the sums, and if `with_self` each owner with itself.

        Args:
            owners: On the finest level.
            patches: (owners,) the patch of each.
            reach: (owners, T) `partner_reach` of all the owners' pairs, of which these may be a part.
            partners: By level.
        """
        first = np.searchsorted(pairs.owner, owners.indices, side="left")
        last = np.searchsorted(pairs.owner, owners.indices, side="right")
        # In this order, forests that share a frame follow one another.
        for place in np.argsort(owners.start, kind="stable"):
            forest, owned = owners.indices[place], pairs.where(slice(first[place], last[place]))
            is_in_p1d = with_self and self.catalogue.has_p1d[forest]
            rows = np.r_[P1D_ROW, owned.row] if is_in_p1d else owned.row
            if not len(rows):
                continue
            cells, weight, data = self._arrays_of(owners, forest)
            n_k = self.binning.n_bands[rows].max()
            owner = _Owner(
                contraction=self._contraction(forest, cells, weight, data, n_k=n_k),
                whole=ForestGradient(self._whole, cells, weight, data) if self._whole else None,
                extent=self.catalogue.extent[forest],
                patch=patches[place],
            )
            if is_in_p1d:
                self._add_self(sums, owner)
            if len(owned.row):
                self._add_pairs(sums, owner, owned, reach[place], partners)

    def partner_reach(self, owners: Array, pairs: Pairs) -> Array:
        """(owners, T) where the last of each owner's partners in each row ends, in km/s."""
        reach = np.zeros((len(owners), self.binning.n_rows))
        place = np.searchsorted(owners, pairs.owner)
        np.maximum.at(reach, (place, pairs.row), self.catalogue.extent[pairs.partner, 1])
        return reach

    def own_fisher(self, forests: WeightedForests, forest: int) -> Array:
        """(P, P) ½ Tr W S_α W S_β of one forest: its term with I = J in Eq. (23)."""
        bands, n_k = self.basis.bands, self.binning.n_bands[P1D_ROW]
        cells, weight, data = self._arrays_of(forests, forest)
        contraction = self._contraction(forest, cells, weight, data, n_k=n_k)
        terms, _ = contraction.with_itself(self._nodes_under(self.catalogue.extent[forest]), n_k)
        fisher = np.zeros((*bands.shape, *bands.shape))
        z = slice(terms.nodes.start, terms.nodes.stop)
        fisher[z, :n_k, z, :n_k] = terms.fisher[0] / 2
        return fisher.reshape(bands.size, bands.size)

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

    def _add_self(self, sums: PairwiseSums, owner: _Owner) -> None:
        """The terms with I = J: ½ (uᵗ S_α u − Tr W S_α) in Eq. (22), and ½ Tr W S_α W S_β in Eq. (23)."""
        nodes, n_k = self._nodes_under(owner.extent), self.binning.n_bands[P1D_ROW]
        terms, traces = owner.contraction.with_itself(nodes, n_k)
        halved = Terms(
            nodes=nodes, gradient=(terms.gradient - traces[..., None]) / 2, fisher=terms.fisher / 2
        )
        whole = owner.whole.with_itself(nodes, n_k) / 2 if owner.whole else None
        sums.add_terms(np.array([P1D_ROW]), owner.patch, halved, whole)
        sums.trace[nodes, :n_k] += traces

    def _add_pairs(
        self,
        sums: PairwiseSums,
        owner: _Owner,
        pairs: Pairs,
        reach: Array,
        partners: Mapping[int, WeightedForests],
    ) -> None:
        """The terms with I ≠ J. Each pair stands twice in the equations, which cancels their ½.

        Rows that need the same bands are contracted together.
        """
        n_bands = self.binning.n_bands[pairs.row]
        # A partner starts no earlier than its owner, to within the width of a pixel's window.
        first_node, stop_nodes = self.basis.bands.nodes_under(
            low=owner.extent[0], high=(owner.extent[1] + reach[pairs.row]) / 2
        )
        owner.contraction.prepare(range(first_node, stop_nodes.max()), n_bands.max())
        for n_k, stop_node in sorted(set(zip(n_bands.tolist(), stop_nodes.tolist(), strict=True))):
            alike = pairs.where((n_bands == n_k) & (stop_nodes == stop_node))
            level = self.row_level[alike.row[0]]
            for rows, summed in self._sums_by_row(alike, partners[level], level):
                terms = owner.contraction.with_partners(range(first_node, stop_node), n_k, summed)
                whole = None
                if owner.whole:
                    whole = owner.whole.with_partners(
                        terms.nodes, n_k, level=level, cells=summed.cells, partners=summed.data
                    )
                sums.add_terms(rows, owner.patch, terms, whole)

    def _sums_by_row(
        self, pairs: Pairs, partners: WeightedForests, level: int
    ) -> Iterator[tuple[Array, PartnerSums]]:
        """A few rows at a time, with the summed W and u of the partners in each."""
        rows, groups = np.unique(pairs.row, return_inverse=True)
        cells = partners.cells(pairs.partner)
        batch = max(1, BATCH_ELEMENTS // (cells.stop - cells.start) ** 2)
        for first in range(0, len(rows), batch):
            chosen = (groups >= first) & (groups < first + batch)
            summed = self._summed(partners, pairs.partner[chosen], groups[chosen] - first, level=level)
            yield rows[first : first + batch], summed

    def _summed(self, stored: WeightedForests, forests: Array, groups: Array, *, level: int) -> PartnerSums:
        """The sums of W and u over each group of forests, with the paper's cut `dk_off` if that is set."""
        grid, factor = self.basis.grids.grid, self.basis.grids.levels[level].factor
        is_cut = np.isfinite(self.accuracy.dk_off)
        # The cut is made in Fourier space, which spreads W over the whole grid.
        cells = slice(0, grid.size // factor) if is_cut else stored.cells(forests)
        weights, data = stored.summed(forests, groups, cells)
        if is_cut:
            by_group = drop_distant_modes(weights.swapaxes(0, 1), grid.step * factor, self.accuracy.dk_off)
            weights = by_group.swapaxes(0, 1)
        return PartnerSums(cells=cells, factor=factor, weights=weights, data=data)

    def _arrays_of(self, stored: WeightedForests, forest: int) -> tuple[slice, Array, Array]:
        """One forest's cells, its W (c, c) and its u (c, R)."""
        alone = self._summed(stored, np.array([forest]), groups=np.zeros(1, int), level=0)
        return alone.cells, alone.weights[:, 0], alone.data[0]

    def _nodes_under(self, extent: Array) -> range:
        first, stop = self.basis.bands.nodes_under(low=extent[0], high=extent[1])
        return range(first, stop)

    def _contraction(
        self, forest: int, cells: slice, weight: Array, data: Array, *, n_k: int
    ) -> SubspaceContraction | DirectContraction:
        if self._frames is None:
            return DirectContraction(self.basis, cells, weight, data)
        frame = self._frames.holding(cells, int(self.catalogue.n_terms[forest]))
        return SubspaceContraction(frame, cells, weight, data, n_k=n_k)
