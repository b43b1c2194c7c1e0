"""The paper's algorithm: every forest is contracted with its neighbours, and all their W are needed."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lyapx.maths.estimator.data_window import add_weights, window_sample
from lyapx.maths.estimator.estimator import SAMPLE_BATCH, Derivatives, Estimator, SampleSums
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.estimator.pairwise.correlator import Correlator, Forests
from lyapx.maths.estimator.pairwise.sums import PairwiseSums
from lyapx.maths.estimator.storage import Fetch, matrix_names
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array
from lyapx.maths.window import Window

# A tile whose neighbours take more than this meets them in several turns.
HALO_BYTES = 500e6
# The cost of a tile is scaled up from this many of its forests.
COST_SAMPLE = 16


class PairwiseEstimator(Estimator[PairwiseSums, SampleSums]):
    """Its tiles keep their sums for small patches of sky, so that other regions need no new contraction."""

    @cached_property
    def correlator(self) -> Correlator:
        return Correlator(
            self.basis,
            self.accuracy,
            self.binning,
            self.catalogue,
            row_level=self.binning.levels(self.basis.grids),
        )

    def zeros(self, n_patches: int) -> PairwiseSums:
        return PairwiseSums.zeros(self.binning, self.storage.n_realisations, n_patches, self.n_by_region)

    def patches(self, owners: Array) -> tuple[Array, Array]:
        patches, patch = np.unique(self.regions.patch[self._place(owners)], return_inverse=True)
        return self.regions.region_of_patch[patches], patch

    def cost(self, owners: Array) -> float:
        """A contraction for each forest and θ bin, and a sum for each pair."""
        sample = owners[:: -(-len(owners) // COST_SAMPLE)]
        pairs, size = self.finder.owned_by(sample), self.storage.size / self.storage.size.max()
        reach = np.array([self.binning.bands.k_reach(n_k) for n_k in self.binning.n_bands])
        area = (reach / reach[0]) ** 2
        owner, row = np.unique(np.c_[pairs.owner, pairs.row], axis=0).T
        own = np.sum(size[sample] ** 2)
        contractions = np.sum(size[owner] * (0.06 + 0.3 * area[row]))
        sums = 0.006 * np.sum(size[pairs.partner] ** 2 * area[pairs.row])
        return float(own + contractions + sums) * len(owners) / len(sample)

    def sum_tile(self, owners: Array, fetch: Fetch) -> PairwiseSums:
        regions, patch = self.patches(owners)
        sums, pairs = self.zeros(len(regions)), self.finder.owned_by(owners)
        sums.count(self.binning, self.catalogue, owners, pairs)
        sums.subtract_from_p1d(self.binning, fetch([("noise_bias", owners)])[0], patch)
        reach = self.correlator.partner_reach(owners, pairs)
        for turn, (some_pairs, partners) in enumerate(self.turns(pairs)):
            own, *others = self.storage.fetch_spectra([(0, owners), *partners.items()], fetch)
            neighbours = {
                level: Forests(rows, spectra)
                for (level, rows), spectra in zip(partners.items(), others, strict=True)
            }
            self.correlator.add(
                sums, Forests(owners, own), patch, some_pairs, reach, neighbours, with_self=turn == 0
            )
            del own, others, neighbours  # One halo is held at a time.
        return sums

    def turns(self, pairs: Pairs) -> Iterator[tuple[Pairs, dict[int, Array]]]:
        """The pairs in one or more parts of at most HALO_BYTES, with their partners on each level."""
        level_of_pair = self.correlator.row_level[pairs.row]
        turn_of_pair, held = np.zeros(len(pairs.row), int), 0
        for level in np.unique(level_of_pair):
            on_level = level_of_pair == level
            rows, which = np.unique(pairs.partner[on_level], return_inverse=True)
            nbytes = held + np.cumsum(self.storage.nbytes(rows, matrix_names(level)))
            turn_of_pair[on_level], held = (nbytes // HALO_BYTES)[which], nbytes[-1]
        for turn in np.unique(turn_of_pair) if len(turn_of_pair) else [0]:
            now = turn_of_pair == turn
            partners = {
                int(level): np.unique(pairs.partner[now & (level_of_pair == level)])
                for level in np.unique(level_of_pair[now])
            }
            yield pairs.where(now), partners

    def halo_bytes(self, owners: Array) -> int:
        """What the owners' partners take, on the levels on which they are needed."""
        return sum(
            self.storage.nbytes(rows, matrix_names(level)).sum()
            for _, partners in self.turns(self.finder.owned_by(owners))
            for level, rows in partners.items()
        )

    def sum_sample(self, fetch: Fetch, part: int = 0, n_parts: int = 1) -> SampleSums:
        rows = self.catalogue.rows[window_sample(self.catalogue.z_quasar[self.catalogue.rows])]
        weight = np.zeros((self.basis.grids.grid.size,) * 2)
        share = np.array_split(rows, n_parts)[part]
        for first in range(0, len(share), SAMPLE_BATCH):
            batch = share[first : first + SAMPLE_BATCH]
            add_weights(weight, self.storage.fetch_spectra([(0, batch)], fetch)[0])
        return SampleSums(weight)

    def derivatives(
        self, total: PairwiseSums, sample: SampleSums, window: Window, signal: P3D | None
    ) -> Derivatives:
        fisher, gradient, region_gradient = total.completed(self.binning, self.accuracy)
        return Derivatives(fisher, gradient, region_gradient, total.patch_information, method="pairwise")
