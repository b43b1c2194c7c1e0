"""The estimator with local weights. Its gradient is exact, and only its sample needs W.

The closest pairs of the survey are contracted pairwise. They fill the sparse first rows, where local weights
are at their worst, and show how large that error is.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.estimator.data_window import add_weights, window_scale
from lyapx.maths.estimator.estimator import SAMPLE_BATCH, Derivatives, ForestEstimator, SampleSums
from lyapx.maths.estimator.gradient import WholeSignal
from lyapx.maths.estimator.local import checks
from lyapx.maths.estimator.local import sample as sampling
from lyapx.maths.estimator.local.fisher import Reference, measured_bands
from lyapx.maths.estimator.local.sums import CompactForests, LocalSums
from lyapx.maths.estimator.local.weights import SPREAD
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.estimator.pairwise.subspace import FRAME_QUANTUM
from lyapx.maths.estimator.pairwise.sums import PairwiseSums
from lyapx.maths.estimator.storage import Fetch, matrix_names
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.linalg import pseudo_inverse, reciprocal
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array
from lyapx.maths.window import Window

# A forest's own cost, in units of that of one candidate partner.
FOREST_COST = 5000
# The costs of a close pair and of making a frame, in units of that of one forest's own Fisher matrix.
CLOSE_PAIR_COST, FRAME_COST = 2.0, 7.0


@dataclass(eq=False)
class LocalSampleSums(SampleSums):
    """Sums over the forests that were drawn, each over its chance, and over the closest pairs.

    Attributes:
        own_fisher: (2, P, P) Σ ½ Tr W S_α W S_β, in two halves of the sample.
        own_overlap: (2, 3, N_z, N_k) the overlap of the same forests with themselves.
        close: The sums of the closest pairs, by region.
        close_overlap: (T, 3, N_z, N_k) their overlap.
    """

    own_fisher: Array
    own_overlap: Array
    close: PairwiseSums
    close_overlap: Array


class LocalEstimator(ForestEstimator[LocalSums, LocalSampleSums]):
    """Its tiles keep their sums by region."""

    @cached_property
    def close_pairs(self) -> Pairs:
        """The closest pairs of forests that both have their W."""
        kept = self.catalogue.kept
        finder = self.catalogue.pair_finder(
            self.binning.theta_edges, among=kept[self.storage.has_matrix[kept]]
        )
        return finder.closest(sampling.CLOSE_PAIRS)

    @cached_property
    def drawn(self) -> Array:
        """The forests of the random sample, from blue to red, so that every second one makes a like half."""
        kept = self.catalogue.kept
        drawn = kept[self.catalogue.sample_weight[kept] > 0]
        if not len(drawn):
            raise LyapxError("too few forests are left for local weights: set accuracy.fisher = pairwise")
        blue_end, red_end = self.catalogue.extent[drawn].T
        return drawn[np.lexsort((red_end, blue_end))]

    def zeros(self, n_patches: int) -> LocalSums:
        return LocalSums.zeros(self.binning, self.storage.n_realisations, n_patches, self.n_by_region)

    def dependencies(self, owners: Array) -> list[Any]:
        close = self.close_pairs.where(np.isin(self.close_pairs.owner, owners))
        places = np.searchsorted(self.neighbourhood(owners), np.c_[close.owner, close.partner])
        return [*super().dependencies(owners), places]

    def cost(self, owners: Array) -> float:
        return float(len(owners) * (FOREST_COST + len(self.neighbourhood(owners))))

    # The sums of a tile.

    def sum_tile(self, owners: Array, fetch: Fetch) -> LocalSums:
        regions, patch = self.patches(owners)
        sums, pairs = self.zeros(len(regions)), self.finder.owned_by(owners)
        has_p1d = self.catalogue.has_p1d[owners]
        sums.count(self.binning, self.catalogue, alone=owners[has_p1d], pairs=pairs)
        pairs = self._without_close(pairs)

        is_needed = np.zeros(len(self.catalogue), bool)
        is_needed[owners] = True
        is_needed[pairs.partner] = True
        needed = np.flatnonzero(is_needed)
        values, trace, noise_bias = fetch([("compact", needed), ("trace", owners), ("noise_bias", owners)])
        forests = CompactForests(self.storage, needed, values)

        # P1D's gradient is ½ (uᵗ S_α u − Tr W S_α), the terms of Eq. (22) with I = J.
        for number in np.unique(patch[has_p1d]):
            alone = owners[has_p1d & (patch == number)]
            gradient = self._gradient(forests, P1D_ROW, owner=alone, partner=alone)
            sums.add_products(P1D_ROW, number, gradient / 2, forests.overlap(alone, alone))
        sums.subtract_from_p1d(self.binning, (trace + noise_bias)[has_p1d], patch[has_p1d])
        sums.trace += self.binning.only_measured(P1D_ROW, trace[has_p1d].sum(axis=0))

        # The pairs go by patch and row. NumPy sorts small integers in linear time.
        n_rows = self.binning.n_rows
        pairs_owned = np.diff(np.searchsorted(pairs.owner, owners), append=len(pairs.row))
        group = np.repeat(patch, pairs_owned) * n_rows + pairs.row
        order = np.argsort(group.astype(np.min_scalar_type(len(regions) * n_rows)), kind="stable")
        for number, (first, last) in enumerate(pairwise(np.r_[0, np.cumsum(np.bincount(group))])):
            if first == last:
                continue
            patch_number, row = divmod(number, n_rows)
            owner, partner = pairs.owner[order[first:last]], pairs.partner[order[first:last]]
            gradient = self._gradient(forests, row, owner=owner, partner=partner)
            sums.add_products(row, patch_number, gradient, forests.overlap(owner, partner))
        return sums

    def _gradient(self, forests: CompactForests, row: int, *, owner: Array, partner: Array) -> Array:
        level, n_k = self._row_level[row], self.binning.n_bands[row]
        return forests.gradient(self._signal, owner, partner, level=level, n_k=n_k)

    @cached_property
    def _signal(self) -> WholeSignal:
        return WholeSignal(self.basis.grids)

    @cached_property
    def _row_level(self) -> Array:
        levels = self.binning.levels(self.basis.grids)
        # The noise in P1D cancels only if uᵗ S_α u is on the grid of Tr W S_α, the finest.
        levels[P1D_ROW] = 0
        return levels

    def _without_close(self, pairs: Pairs) -> Pairs:
        close, kept = self.close_pairs, np.ones(len(pairs.row), bool)
        first = np.searchsorted(pairs.owner, close.owner, side="left")
        last = np.searchsorted(pairs.owner, close.owner, side="right")
        for start, stop, partner in zip(first, last, close.partner, strict=True):
            kept[start:stop] &= pairs.partner[start:stop] != partner
        return pairs if kept.all() else pairs.where(kept)

    # The sums of the sample.

    def sample_counts(self) -> Array:
        return np.bincount(self.drawn, self.catalogue.sample_weight[self.drawn], len(self.catalogue))

    def sum_sample(self, fetch: Fetch, part: int = 0, n_parts: int = 1) -> LocalSampleSums:
        bands, n_cells = self.basis.bands, self.basis.grids.grid.size
        sums = LocalSampleSums(
            weight=np.zeros((n_cells, n_cells)),
            local_weight=np.zeros((self.storage.segments.count, len(bands.k_par))),
            own_fisher=np.zeros((2, bands.size, bands.size)),
            own_overlap=np.zeros((2, 3, *bands.shape)),
            close=PairwiseSums.zeros(
                self.binning, self.storage.n_realisations, len(self.regions.centres), self.n_by_region
            ),
            close_overlap=np.zeros((self.binning.n_rows, 3, *bands.shape)),
        )
        for batch in self._sample_batches(part, n_parts):
            self.correlator.move_on(self.storage.start[batch].min())
            pairs = self.close_pairs.where(np.isin(self.close_pairs.owner, batch))
            needed = np.union1d(batch, pairs.partner)
            weights, data, values = fetch([(name, needed) for name in (*matrix_names(0), "compact")])
            forests = self.storage.unpacked(0, needed, weights=weights, data=data)
            compact = CompactForests(self.storage, needed, values)
            self._add_drawn(sums, batch[self.catalogue.sample_weight[batch] > 0], forests, compact)
            self._add_close(sums, pairs, forests, compact)
        return sums

    def _sample_batches(self, part: int, n_parts: int) -> list[Array]:
        """One part of the drawn forests and of the owners of close pairs, as sorted batches.

        Ranks wait for one another at each fetch, so all batches cost the same. A part is one run in redshift,
        and so needs few frames.
        """
        forests = np.union1d(self.drawn, self.close_pairs.owner)
        forests = forests[np.argsort(self.storage.start[forests], kind="stable")]
        is_drawn = self.catalogue.sample_weight[forests] > 0
        is_owner = np.isin(forests, self.close_pairs.owner)
        matrix_size = (self.storage.size[forests] / np.median(self.storage.size[forests])) ** 2
        costs = matrix_size * (np.where(is_drawn, 1, 0) + np.where(is_owner, CLOSE_PAIR_COST, 0))
        # The first user of a frame pays for its own functions, and the first owner for its partners'.
        frames = self.catalogue.extent[forests] // FRAME_QUANTUM
        for users in (np.arange(len(forests)), np.flatnonzero(is_owner)):
            _, first_users = np.unique(frames[users], axis=0, return_index=True)
            costs[users[first_users]] += FRAME_COST
        n_rounds = math.ceil(len(forests) / (n_parts * SAMPLE_BATCH))
        batch = ((np.cumsum(costs) - costs / 2) / costs.sum() * n_parts * n_rounds).astype(int)
        return [np.sort(forests[batch == number]) for number in np.unique(batch[batch // n_rounds == part])]

    def _add_drawn(
        self, sums: LocalSampleSums, drawn: Array, forests: WeightedForests, compact: CompactForests
    ) -> None:
        if not len(drawn):
            return
        sample_weight = self.catalogue.sample_weight
        add_weights(
            sums.weight, forests, np.where(np.isin(forests.indices, drawn), sample_weight[forests.indices], 0)
        )
        drawn = drawn[np.argsort(self.storage.start[drawn], kind="stable")]
        halves = np.where(np.isin(drawn, self.drawn[1::2]), 1, 0)
        for forest, half, factor in zip(drawn, halves, sample_weight[drawn], strict=True):
            weights = compact.weights(np.array([forest]), groups=np.zeros(1, int))
            sums.local_weight += factor * weights[0]
            if not self.catalogue.has_p1d[forest]:
                continue
            sums.own_fisher[half] += factor * self.correlator.own_fisher(forests, forest)
            sums.own_overlap[half] += factor * self.storage.segments.overlap(weights, weights)

    def _add_close(
        self, sums: LocalSampleSums, pairs: Pairs, forests: WeightedForests, compact: CompactForests
    ) -> None:
        sums.close.count(self.binning, self.catalogue, alone=np.zeros(0, int), pairs=pairs)
        self.correlator.add(
            sums.close,
            forests,
            pairs,
            patches=self.regions.region[self.place_among_kept(forests.indices)],
            reach=self.correlator.partner_reach(forests.indices, pairs),
            partners={0: forests},
            with_self=False,
        )
        for row in np.unique(pairs.row):
            in_row = pairs.where(pairs.row == row)
            sums.close_overlap[row] += self.binning.only_measured(
                row, compact.overlap(in_row.owner, in_row.partner)
            )

    # From the sums to the Fisher matrix.

    def derivatives(
        self, total: LocalSums, sample: LocalSampleSums, window: Window, signal: P3D | None
    ) -> Derivatives:
        of_pairs = self._pair_reference(sample, window)
        of_forests = Reference.of(sample.own_fisher.sum(axis=0), sample.own_overlap.sum(axis=0), self._even)
        coverage = total.coverage - sample.close.coverage
        local = np.array(
            [
                self._fisher(
                    of_forests if row == P1D_ROW else of_pairs, total.overlap[row], coverage[row], sample
                )
                for row in range(self.binning.n_rows)
            ]
        )
        spread = total.overlap[:, SPREAD]
        diagonal = np.einsum("taa->ta", local).reshape(spread.shape)
        is_local = diagonal > 0
        close_fisher, close_gradient, close_region_gradient = sample.close.completed(
            self.binning, self.accuracy
        )
        is_close = (sample.close.coverage > 0)[:, :, None]

        error = self._pair_errors(close_fisher, sample, of_pairs, signal)
        error[P1D_ROW] = self._p1d_error(local[P1D_ROW], total, sample)
        checks.report_errors({"P1D": error[[P1D_ROW]], "Px": error[PAIR_ROWS]})
        checks.warn_of_missed_nodes(
            self.basis.bands,
            sampled=sample.own_overlap[:, SPREAD].sum(axis=0),
            whole=spread[P1D_ROW],
            is_measured=is_local[P1D_ROW],
        )

        def both(of_local: Array, of_close: Array) -> Array:
            return np.where(is_local, of_local, 0.0) + np.where(is_close, of_close, 0.0)

        # The regions share the diagonal as they share the spread overlap.
        information = total.patch_information * diagonal * reciprocal(spread)
        return Derivatives(
            fisher=local + close_fisher,
            gradient=both(total.gradient, close_gradient),
            region_gradient=both(total.patch_gradient, close_region_gradient),
            region_information=both(information, sample.close.patch_information),
            method="local",
            error=error,
        )

    @cached_property
    def _even(self) -> Reference:
        return Reference.even(self.basis.grids, self.storage.segments)

    def _pair_reference(self, sample: LocalSampleSums, window: Window) -> Reference:
        """The window's Fisher matrix is that of W̄ with itself, so it serves as F̄."""
        mean_weight = sample.local_weight[None] / window_scale(sample.weight)
        return Reference.of(
            window.fisher, self.storage.segments.overlap(mean_weight, mean_weight), self._even
        )

    def _fisher(
        self, reference: Reference, overlap: Array, coverage: Array, sample: LocalSampleSums
    ) -> Array:
        """(P, P) of one row, from its overlap (3, N_z, N_k) and its pairs (N_z,) under each hat."""
        average_forest = sample.local_weight[None] / self.catalogue.sample_weight[self.drawn].sum()
        typical_overlap = self.storage.segments.overlap(average_forest, average_forest)
        measured = measured_bands(overlap, coverage, typical_overlap)
        return np.where(np.outer(measured, measured), reference.rescaled(overlap), 0.0)

    def _pair_errors(
        self, exact: Array, sample: LocalSampleSums, reference: Reference, signal: P3D | None
    ) -> Array:
        """(T,) what local weights would do to the signal in the closest pairs, in σ. NaN in other rows."""
        pairs, errors = self.close_pairs, np.full(len(exact), np.nan)
        if signal is None:
            return errors
        for row in np.unique(pairs.row):
            power = checks.power_on_nodes(
                signal, self.basis.bands, theta=pairs.theta[pairs.row == row].mean()
            )
            local = self._fisher(reference, sample.close_overlap[row], sample.close.coverage[row], sample)
            errors[row] = checks.shift_in_sigma(local, exact[row], power)
        return errors

    def _p1d_error(self, fisher: Array, total: LocalSums, sample: LocalSampleSums) -> float:
        """The error of the measured P1D in σ that comes of sampling: half the change between two halves."""
        if np.all(self.catalogue.sample_weight[self.catalogue.kept] == 1):
            return 0.0
        first, second = (
            Reference.of(own_fisher, overlap, self._even).rescaled(total.overlap[P1D_ROW])
            for own_fisher, overlap in zip(sample.own_fisher, sample.own_overlap, strict=True)
        )
        inverse, _ = pseudo_inverse(fisher)
        excess_power = inverse @ total.gradient[0, P1D_ROW].ravel()
        return checks.shift_in_sigma(fisher, fisher + (first - second) / 2, excess_power)
