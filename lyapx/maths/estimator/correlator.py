"""The gradient and Fisher sums of a group of forests and the pairs that they own."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lyapx.maths.bands import padded_nodes
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.contraction import DirectContraction, SubspaceContraction, Terms
from lyapx.maths.estimator.geometry import Pairs
from lyapx.maths.estimator.spectra import Spectra
from lyapx.maths.estimator.subspace import Frames
from lyapx.maths.estimator.sums import THETA_PARTS, Binning, Sums
from lyapx.maths.estimator.truncation import drop_distant_modes
from lyapx.maths.units import Array

# The most elements of summed weights that are contracted at once; more would leave the cache.
BATCH_ELEMENTS = 400_000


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


class Correlator:
    """Adds forests and pairs to `Sums`."""

    def __init__(self, basis: Basis, accuracy: Accuracy, binning: Binning, summaries: Summaries) -> None:
        self.basis, self.accuracy, self.binning, self.summaries = basis, accuracy, binning, summaries
        self.row_level = np.array([basis.ladder.level_for(n_k) for n_k in binning.n_bands])
        reduces = basis.modes and accuracy.subspace_tolerance > 0
        self._frames = Frames(basis, accuracy) if reduces else None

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
            n_k = self.binning.n_bands[owned.row]
            n_own, n_cross = int(self.binning.n_bands[0]) * with_self, int(n_k.max(initial=0))
            if not n_own + n_cross:
                continue
            contraction = self._contraction(owners, i, n_own, n_cross)
            if with_self:
                self._add_self(sums, owners.rows[i], patches[i], *contraction.with_itself())
            for count in np.unique(n_k):
                self._add_pairs(sums, patches[i], contraction, owned.where(n_k == count), neighbours)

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
        return cells, drop_distant_modes(weights, grid.step * factor, dk_off), data

    def _contraction(
        self, owners: Forests, index: int, n_own: int, n_cross: int
    ) -> SubspaceContraction | DirectContraction:
        cells, (weight,), (data,) = self._summed(owners.spectra, np.array([index]), np.zeros(1, int), 1)
        if self._frames is None:
            return DirectContraction(self.basis, cells, weight, data, n_own)
        frame = self._frames.holding(cells, int(self.summaries.n_terms[owners.rows[index]]))
        return SubspaceContraction(frame, cells, weight, data, n_own, n_cross)

    def _add_self(self, sums: Sums, row: int, patch: int, terms: Terms, traces: Array) -> None:
        """½ (uᵗ S_α u − Tr W S_α) and ½ Tr W S_α W S_β."""
        bands = slice(terms.nodes.start, terms.nodes.stop), slice(traces.shape[1])
        halved = Terms(terms.nodes, (terms.data - traces[..., None]) / 2, terms.fisher / 2)
        sums.add_terms(np.zeros(1, int), patch, halved)
        sums.trace[bands] += traces
        sums.n_pairs[0] += 1
        sums.coverage[0] += self._under_hats(self.summaries.extent[[row]])[0]

    def _add_pairs(
        self,
        sums: Sums,
        patch: int,
        contraction: SubspaceContraction | DirectContraction,
        pairs: Pairs,
        neighbours: Mapping[int, Forests],
    ) -> None:
        """Add one forest's pairs, in rows that all measure the same bands."""
        rows, slots = np.unique(pairs.row, return_inverse=True)
        level = self.row_level[rows[0]]
        spectra, factor = neighbours[level].spectra, self.basis.ladder.levels[level].factor
        members = np.searchsorted(neighbours[level].rows, pairs.partner)
        span = spectra.cells(members)
        batch = max(1, BATCH_ELEMENTS // (span.stop - span.start) ** 2)
        by_slot = np.argsort(slots, kind="stable")
        for first in range(0, len(rows), batch):
            chosen = by_slot[slice(*np.searchsorted(slots[by_slot], [first, first + batch]))]
            cells, weights, data = self._summed(spectra, members[chosen], slots[chosen] - first, factor)
            terms = contraction.with_sums(cells, factor, weights, data, self.binning.n_bands[rows[0]])
            sums.add_terms(rows[first : first + batch], patch, terms)

    def _under_hats(self, extent: Array) -> Array:
        """(n, N_z) whether each interval (n, 2) in v meets each z hat."""
        knots = padded_nodes(self.basis.bands.velocity)
        return (extent[:, 1:] > knots[:-2]) & (extent[:, :1] < knots[2:])

    def _count(self, sums: Sums, pairs: Pairs) -> None:
        """Add what follows from the catalogue alone: counts, coverage in z and the histogram in θ."""
        edges, n_rows = self.binning.theta_edges, len(sums.n_pairs)
        sums.n_pairs += np.bincount(pairs.row, minlength=n_rows)
        under = self._under_hats(
            (self.summaries.extent[pairs.owner] + self.summaries.extent[pairs.partner]) / 2
        )
        for z, column in enumerate(under.T):
            sums.coverage[:, z] += np.bincount(pairs.row[column], minlength=n_rows)
        bins = pairs.row - 1
        parts = ((pairs.theta - edges[bins]) / np.diff(edges)[bins] * THETA_PARTS).astype(int)
        index = bins * THETA_PARTS + np.minimum(parts, THETA_PARTS - 1)
        weight = np.einsum(
            "pz,pz->p", self.summaries.z_weight[pairs.owner], self.summaries.z_weight[pairs.partner]
        )
        for total, values in ((sums.theta_weight, weight), (sums.theta_moment, weight * pairs.theta)):
            total += np.bincount(index, values, minlength=total.size).reshape(total.shape)
