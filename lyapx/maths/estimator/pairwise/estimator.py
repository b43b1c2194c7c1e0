"""The paper's algorithm: every forest is contracted with its partners, and all their W are needed."""

import math
from collections.abc import Iterator

import numpy as np

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator.data_window import add_weights, window_sample
from lyapx.maths.estimator.estimator import SAMPLE_BATCH, Derivatives, ForestEstimator, SampleSums
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.estimator.pairwise.sums import PairwiseSums
from lyapx.maths.estimator.storage import Fetch, matrix_names
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array
from lyapx.maths.window import Window

# A tile whose partners take more than this meets them in several turns.
HALO_BYTES = 500e6
# The cost of a tile is scaled up from this many of its forests.
COST_SAMPLE = 16


class PairwiseEstimator(ForestEstimator[PairwiseSums, SampleSums]):
    """Its tiles keep their sums for small patches of sky, so that other regions need no new contraction."""

    def zeros(self, n_patches: int) -> PairwiseSums:
        return PairwiseSums.zeros(self.binning, self.storage.n_realisations, n_patches, self.n_by_region)

    def patches(self, owners: Array) -> tuple[Array, Array]:
        patches, patch = np.unique(self.regions.patch[self.place_among_kept(owners)], return_inverse=True)
        return self.regions.region_of_patch[patches], patch

    def cost(self, owners: Array) -> float:
        """A contraction for each forest and θ bin, and a sum for each pair. The factors were measured."""
        sample = owners[:: math.ceil(len(owners) / COST_SAMPLE)]
        pairs = self.finder.owned_by(sample)
        size = self.storage.size / self.storage.size.max()
        reach = np.array([self.binning.bands.k_reach(n_k) for n_k in self.binning.n_bands])
        matrix_size = (reach / reach[P1D_ROW]) ** 2
        owner, row = np.unique(np.c_[pairs.owner, pairs.row], axis=0).T
        with_itself = np.sum(size[sample] ** 2)
        contractions = np.sum(size[owner] * (0.06 + 0.3 * matrix_size[row]))
        sums = 0.006 * np.sum(size[pairs.partner] ** 2 * matrix_size[pairs.row])
        return float(with_itself + contractions + sums) * len(owners) / len(sample)

    def sum_tile(self, owners: Array, fetch: Fetch) -> PairwiseSums:
        regions, patch = self.patches(owners)
        sums, pairs = self.zeros(len(regions)), self.finder.owned_by(owners)
        has_p1d = self.catalogue.has_p1d[owners]
        sums.count(self.binning, self.catalogue, alone=owners[has_p1d], pairs=pairs)
        (noise_bias,) = fetch([("noise_bias", owners)])
        sums.subtract_from_p1d(self.binning, noise_bias[has_p1d], patch[has_p1d])
        reach = self.correlator.partner_reach(owners, pairs)
        for turn, (some_pairs, partners) in enumerate(self._turns(pairs)):
            own, *by_level = self.storage.fetch_matrices([(0, owners), *partners.items()], fetch)
            self.correlator.add(
                sums,
                own,
                some_pairs,
                patches=patch,
                reach=reach,
                partners=dict(zip(partners, by_level, strict=True)),
                with_self=turn == 0,
            )
            del own, by_level  # One halo is held at a time.
        return sums

    def halo_bytes(self, owners: Array) -> int:
        """What the owners' partners take, on the levels on which they are needed."""
        return sum(
            self.storage.nbytes(forests, matrix_names(level)).sum()
            for _, partners in self._turns(self.finder.owned_by(owners))
            for level, forests in partners.items()
        )

    def sample_counts(self) -> Array:
        kept = self.catalogue.kept
        return np.bincount(kept[window_sample(self.catalogue.z_quasar[kept])], minlength=len(self.catalogue))

    def sum_sample(self, fetch: Fetch, part: int = 0, n_parts: int = 1) -> SampleSums:
        n_cells = self.basis.grids.grid.size
        share = np.array_split(np.flatnonzero(self.sample_counts()), n_parts)[part]
        weight = np.zeros((n_cells, n_cells))
        segments = self.storage.segments
        local_weight = np.zeros((segments.count, len(self.basis.bands.k_par)))
        for first in range(0, len(share), SAMPLE_BATCH):
            (batch,) = self.storage.fetch_matrices([(0, share[first : first + SAMPLE_BATCH])], fetch)
            add_weights(weight, batch)
            for forest in batch.indices:
                cells, one = batch.weight_of(forest)
                table = segments.local_weights(one, cells.start)
                local_weight[cells.start // segments.width :][: len(table)] += table
        return SampleSums(weight=weight, local_weight=local_weight)

    def derivatives(
        self, total: PairwiseSums, sample: SampleSums, window: Window, signal: P3D | None
    ) -> Derivatives:
        fisher, gradient, region_gradient = total.completed(self.binning, self.accuracy)
        return Derivatives(
            fisher=fisher,
            gradient=gradient,
            region_gradient=region_gradient,
            region_information=total.patch_information,
            method="pairwise",
        )

    def _turns(self, pairs: Pairs) -> Iterator[tuple[Pairs, dict[int, Array]]]:
        """The pairs in one or more parts of at most HALO_BYTES, with their partners on each level."""
        level_of_pair = self.correlator.row_level[pairs.row]
        turn_of_pair = np.zeros(len(pairs.row), int)
        bytes_so_far = 0
        for level in np.unique(level_of_pair):
            on_level = level_of_pair == level
            forests, forest_of_pair = np.unique(pairs.partner[on_level], return_inverse=True)
            nbytes = bytes_so_far + np.cumsum(self.storage.nbytes(forests, matrix_names(level)))
            turn_of_pair[on_level] = (nbytes // HALO_BYTES)[forest_of_pair]
            bytes_so_far = nbytes[-1]
        # A tile with no pairs still has one turn, for P1D.
        for turn in np.unique(turn_of_pair) if len(turn_of_pair) else [0]:
            now = turn_of_pair == turn
            partners = {
                int(level): np.unique(pairs.partner[now & (level_of_pair == level)])
                for level in np.unique(level_of_pair[now])
            }
            yield pairs.where(now), partners
