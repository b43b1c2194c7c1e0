"""The gradient and Fisher sums of a group of forests and the pairs that they own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lyapx.maths.bands import padded_nodes
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.contraction import DirectContraction, SubspaceContraction, Terms
from lyapx.maths.estimator.geometry import Pairs
from lyapx.maths.estimator.remainder import WholeProducts, WholeSignal
from lyapx.maths.estimator.spectra import Spectra
from lyapx.maths.estimator.subspace import Frames
from lyapx.maths.estimator.sums import THETA_PARTS, Binning, Sums
from lyapx.maths.estimator.truncation import drop_distant_modes
from lyapx.maths.units import Array

# The most elements of summed weights that are contracted at once; more would leave the cache.
BATCH_ELEMENTS = 350_000


@dataclass(frozen=True, eq=False)
class Forests:
    """The spectra, on one level, of the catalogue `rows` (sorted)."""

    rows: Array
    spectra: Spectra


@dataclass(frozen=True, eq=False)
class Summaries:
    """What the sums need of every forest in the catalogue, besides its spectrum.

    Attributes:
        extent: (n, 2) the first and last usable pixel, in km/s.
        z_weight: (n, N_z) rough weights, for the histogram in θ.
        n_terms: (n,) how many smooth shapes were marginalised.
    """

    extent: Array
    z_weight: Array
    n_terms: Array


@dataclass(frozen=True, eq=False)
class _Owner:
    """One forest, ready to meet its neighbours."""

    contraction: SubspaceContraction | DirectContraction
    whole: WholeProducts | None
    extent: Array
    patch: int


class Correlator:
    """Adds forests and pairs to `Sums`."""

    def __init__(self, basis: Basis, accuracy: Accuracy, binning: Binning, summaries: Summaries) -> None:
        self.basis, self.accuracy, self.binning, self.summaries = basis, accuracy, binning, summaries
        self.row_level = binning.levels(basis.ladder)
        self._knots = padded_nodes(basis.bands.velocity)
        reduces = basis.modes and accuracy.subspace_tolerance > 0
        self._frames = Frames(basis, accuracy) if reduces else None
        self._whole = WholeSignal(basis.ladder) if basis.modes and accuracy.whole_gradient else None

    def add(
        self,
        sums: Sums,
        owners: Forests,
        patches: Array,
        pairs: Pairs,
        neighbours: Mapping[int, Forests],
        *,
        with_self: bool,
    ) -> None:
        """Add the pairs to their owners' `patches`, and if `with_self` each owner with itself."""
        self._count(sums, pairs)
        first, last = (
            np.searchsorted(pairs.owner, owners.rows),
            np.searchsorted(pairs.owner, owners.rows, "right"),
        )
        # In this order, forests that share a frame follow one another.
        for i in np.argsort(owners.spectra.start, kind="stable"):
            owned = pairs.where(slice(first[i], last[i]))
            n_k = max(self.binning.n_bands[owned.row].max(initial=0), self.binning.n_bands[0] * with_self)
            if not n_k:
                continue
            owner = self._owner(owners, i, patches[i], n_k)
            if with_self:
                self._add_self(sums, owner)
            if len(owned.row):
                self._add_pairs(sums, owner, owned, neighbours)

    def frames_held(self) -> tuple[int, int]:
        """How many frames are in memory, and their bytes."""
        return (0, 0) if self._frames is None else (len(self._frames), self._frames.nbytes)

    def _summed(
        self, spectra: Spectra, members: Array, slots: Array, factor: int
    ) -> tuple[slice, Array, Array]:
        """The cells that the members cover, and their summed W and u there."""
        grid, dk_off = self.basis.ladder.grid, self.accuracy.dk_off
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

    def _owner(self, owners: Forests, index: int, patch: int, n_k: int) -> _Owner:
        cells, weights, (data,) = self._summed(owners.spectra, np.array([index]), np.zeros(1, int), 1)
        row, weight = owners.rows[index], weights[:, 0]
        contraction: SubspaceContraction | DirectContraction
        if self._frames is None:
            contraction = DirectContraction(self.basis, cells, weight, data)
        else:
            frame = self._frames.holding(cells, int(self.summaries.n_terms[row]))
            contraction = SubspaceContraction(frame, cells, weight, data, n_k)
        whole = self._whole.of_forest(cells, weight, data) if self._whole else None
        return _Owner(contraction, whole, self.summaries.extent[row], patch)

    def _add_self(self, sums: Sums, owner: _Owner) -> None:
        """½ (uᵗ S_α u − Tr W S_α) and ½ Tr W S_α W S_β."""
        nodes, n_k = range(*self._nodes_under(*owner.extent)), self.binning.n_bands[0]
        terms, traces = owner.contraction.with_itself(nodes, n_k)
        halved = Terms(nodes, (terms.data - traces[..., None]) / 2, terms.fisher / 2)
        whole = owner.whole.with_itself(nodes, n_k) / 2 if owner.whole else None
        sums.add_terms(np.zeros(1, int), owner.patch, halved, whole)
        sums.trace[nodes, :n_k] += traces
        sums.n_pairs[0] += 1
        sums.coverage[0, nodes] += 1

    def _add_pairs(self, sums: Sums, owner: _Owner, pairs: Pairs, neighbours: Mapping[int, Forests]) -> None:
        """Add one forest's pairs. Rows that need the same bands are contracted together."""
        counts = self.binning.n_bands[pairs.row]
        # A partner starts no earlier than its owner, to within the width of a pixel's window.
        first, stops = self._nodes_under(owner.extent[0], (owner.extent[1] + pairs.end) / 2)
        owner.contraction.prepare(range(first, stops.max()), counts.max())
        kinds = counts * (stops.max() + 1) + stops
        for kind in np.unique(kinds):
            n_k, stop = divmod(int(kind), stops.max() + 1)
            for rows, cells, factor, weights, data in self._batches(pairs.where(kinds == kind), neighbours):
                terms = owner.contraction.with_sums(range(first, stop), n_k, cells, factor, weights, data)
                whole = owner.whole.with_sums(terms.nodes, n_k, cells, factor, data) if owner.whole else None
                sums.add_terms(rows, owner.patch, terms, whole)

    def _batches(
        self, pairs: Pairs, neighbours: Mapping[int, Forests]
    ) -> Iterator[tuple[Array, slice, int, Array, Array]]:
        """A few rows at a time, with the cells, the level's factor, and the summed W and u of each row."""
        rows, slots = np.unique(pairs.row, return_inverse=True)
        level = self.row_level[rows[0]]
        spectra, factor = neighbours[level].spectra, self.basis.ladder.levels[level].factor
        members = np.searchsorted(neighbours[level].rows, pairs.partner)
        span = spectra.cells(members)
        batch = max(1, BATCH_ELEMENTS // (span.stop - span.start) ** 2)
        for first in range(0, len(rows), batch):
            chosen = (slots >= first) & (slots < first + batch)
            cells, weights, data = self._summed(spectra, members[chosen], slots[chosen] - first, factor)
            yield rows[first : first + batch], cells, factor, weights, data

    def _nodes_under(self, low: Array, high: Array) -> tuple[Any, Any]:
        """The first z node, and the one after the last, whose hats meet the intervals in v."""
        return np.searchsorted(self._knots[2:], low, "right"), np.searchsorted(self._knots[:-2], high)

    def _count(self, sums: Sums, pairs: Pairs) -> None:
        """Add what follows from the catalogue alone: counts, coverage in z and the histogram in θ."""
        edges, n_rows = self.binning.theta_edges, len(sums.n_pairs)
        sums.n_pairs += np.bincount(pairs.row, minlength=n_rows)
        extent = self.summaries.extent
        first, stop = self._nodes_under(*((extent[pairs.owner] + extent[pairs.partner]) / 2).T)
        for z in range(sums.coverage.shape[1]):
            sums.coverage[:, z] += np.bincount(pairs.row[(first <= z) & (z < stop)], minlength=n_rows)
        bins = pairs.row - 1
        parts = ((pairs.theta - edges[bins]) / np.diff(edges)[bins] * THETA_PARTS).astype(int)
        index = bins * THETA_PARTS + np.minimum(parts, THETA_PARTS - 1)
        weight = np.einsum(
            "pz,pz->p", self.summaries.z_weight[pairs.owner], self.summaries.z_weight[pairs.partner]
        )
        for total, values in ((sums.theta_weight, weight), (sums.theta_moment, weight * pairs.theta)):
            total += np.bincount(index, values, minlength=total.size).reshape(total.shape)
