"""The sums over pairs of a weighted forest and a tracer, by tile and for the whole survey."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import PAIR_ROWS
from lyapx.maths.estimator.data_window import window_scale
from lyapx.maths.estimator.estimator import ForestEstimator, SampleSums, TileEstimator
from lyapx.maths.estimator.local.sums import CompactForests, add_runs
from lyapx.maths.estimator.local.weights import SPREAD
from lyapx.maths.estimator.storage import Fetch
from lyapx.maths.estimator.sums import Additive, count_angles
from lyapx.maths.estimator.tracers.pairs import TracerOptions, TracerPairFinder, TracerPairs
from lyapx.maths.estimator.tracers.pairwise import add_coverage, add_fisher
from lyapx.maths.estimator.tracers.signal import TracerSignal
from lyapx.maths.estimator.tracers.sums import TracerSums
from lyapx.maths.estimator.tracers.window import TypicalTracers, window_of_tracers
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array

# With `fisher = auto` in a survey that keeps every W, the first θ bins are pairwise up to this many pairs.
MOST_PAIRWISE_PAIRS = 10_000
# Otherwise, about this many close pairs of the forests that do keep it show the error of local weights.
CHECKED_PAIRS = 200
# A tile is taken in parts with at most this many candidate pairs, to bound the memory.
CANDIDATES_AT_ONCE = 2_000_000
# A forest's own cost, in units of that of one candidate tracer.
FOREST_COST = 5000


@dataclass(eq=False)
class TracerSampleSums(Additive):
    """What is summed once for the whole survey.

    Attributes:
        response, fisher: Of the window.
        checked: The sums of the close pairs on which local weights are checked.
    """

    response: Array
    fisher: Array
    checked: TracerSums


class TracerEstimator(TileEstimator[TracerSums]):
    """It shares the catalogue, bins and regions of the forests' own estimator."""

    spectrum = "tracers"

    def __init__(self, forests: ForestEstimator, tracers: Tracers, options: TracerOptions) -> None:
        self.catalogue, self.binning, self.regions = forests.catalogue, forests.binning, forests.regions
        self.storage, self.accuracy, self.n_by_region = forests.storage, forests.accuracy, forests.n_by_region
        self.bands, self.options = self.binning.bands, options
        self.n_bands = self.binning.n_bands[PAIR_ROWS]
        self.tracers = tracers.between(self.bands.z[0], self.bands.z[-1])
        if not len(self.n_bands):
            raise LyapxError("tracers need one or more θ bins, but bins.theta is only 0")
        if not self.tracers.weight.sum() > 0:
            raise LyapxError(
                f"no tracer with any weight lies between z = {self.bands.z[0]:g} and {self.bands.z[-1]:g}"
            )
        self.finder = TracerPairFinder(self.catalogue, self.tracers, self.binning.theta_edges, options)
        self._bin_level = self.binning.levels(self.storage.grids)[PAIR_ROWS]
        self._signals = {level: TracerSignal(self.storage.grids, level) for level in {0, *self._bin_level}}

    @cached_property
    def n_pairwise(self) -> int:
        """How many θ bins, from the first on, have a pairwise Fisher matrix."""
        if self.storage.is_local:
            return 0
        if self.accuracy.fisher == "auto":
            return self._bins_holding(MOST_PAIRWISE_PAIRS, self.catalogue.kept)
        return len(self.n_bands)

    def zeros(self, n_patches: int, n_pairwise: int | None = None) -> TracerSums:
        return TracerSums.zeros(
            self.binning,
            self.storage,
            n_pairwise=self.n_pairwise if n_pairwise is None else n_pairwise,
            n_patches=n_patches,
            n_by_patch=self.n_by_region,
        )

    def cost(self, owners: Array) -> float:
        return float(len(owners) * (FOREST_COST + len(self.finder.candidates(owners))))

    def dependencies(self, owners: Array) -> list[Any]:
        near, options = self.tracers.where(self.finder.candidates(owners)), self.options
        _, patch = self.patches(owners)
        return [
            self.catalogue.digest[owners],
            self.catalogue.id[owners],
            self.catalogue.z_quasar[owners],
            patch,
            np.c_[near.ra, near.dec, near.z, near.weight],
            near.id,
            (options.match_radius, options.own_quasar_angle, options.own_quasar_velocity, self.n_pairwise),
        ]

    # The sums of a tile.

    def sum_tile(self, owners: Array, fetch: Fetch) -> TracerSums:
        regions, patch = self.patches(owners)
        sums, tracers = self.zeros(len(regions)), self.tracers.where(self.finder.candidates(owners))
        if self.storage.is_local:
            (values,) = fetch([("compact", owners)])
            compact = CompactForests(self.storage, owners, values)
        else:
            matrices = self.storage.fetch_matrices([(level, owners) for level in self._all_levels], fetch)
            compact = CompactForests.of_matrices(self.storage, matrices)
            self._add_pairwise(sums, dict(enumerate(matrices)), tracers, self._bin_level)

        cells, stack = compact.data(0, owners, groups=np.zeros(len(owners), int))
        sums.stack[cells] += stack[0]
        spread = {
            level: signal.spread(tracers.velocity, tracers.weight) for level, signal in self._signals.items()
        }
        for number in range(len(regions)):
            for forests in self._parts(owners[patch == number], tracers):
                pairs = self.finder.pairs(forests, tracers)
                self._add_weights(sums, number, compact, forests, tracers, pairs)
                self._add_gradient(sums, number, compact, forests, spread, pairs)
        return sums

    @property
    def _all_levels(self) -> range:
        return range(len(self.storage.grids.levels))

    @staticmethod
    def _parts(forests: Array, tracers: Tracers) -> Iterator[Array]:
        size = max(1, CANDIDATES_AT_ONCE // max(len(tracers), 1))
        for first in range(0, len(forests), size):
            yield forests[first : first + size]

    def _add_gradient(
        self,
        sums: TracerSums,
        patch: int,
        compact: CompactForests,
        forests: Array,
        spread: dict[int, tuple[Array, Array]],
        pairs: TracerPairs,
    ) -> None:
        """Σ w_q u_Iᵗ s_α. Each forest meets the sum of its tracers in a θ bin, spread on the grid."""
        data = {
            level: compact.data(level, forests, groups=np.arange(len(forests)))
            for level in set(self._bin_level)
        }
        order = np.argsort(pairs.theta_bin, kind="stable")
        edges = np.r_[0, np.cumsum(np.bincount(pairs.theta_bin))]
        for theta_bin, (first, last) in enumerate(pairwise(edges)):
            if first == last:
                continue
            level, n_k = self._bin_level[theta_bin], self.n_bands[theta_bin]
            signal, (first_cell, weights), (cells, u) = self._signals[level], spread[level], data[level]
            forest, tracer = pairs.forest[order[first:last]], pairs.tracer[order[first:last]].astype(int)
            # The pairs are sorted by forest, and in a narrow bin most forests have none.
            is_first_of_forest = np.diff(forest, prepend=-1) > 0
            paired = forest[is_first_of_forest]
            summed = np.zeros((len(paired), signal.grid.size), weights.dtype)
            add_runs(
                summed,
                groups=np.cumsum(is_first_of_forest) - 1,
                places=first_cell[tracer],
                lengths=np.full(len(tracer), weights.shape[1]),
                values=weights.reshape(-1),
                sources=tracer * weights.shape[1],
            )
            gradient = signal.gradient(n_k, cells, u[paired], summed)
            sums.gradient[:, theta_bin, :, :, :n_k] += gradient
            sums.patch_gradient[patch, :, theta_bin, :, :, :n_k] += gradient[: self.n_by_region]

    def _add_weights(
        self,
        sums: TracerSums,
        patch: int,
        compact: CompactForests,
        forests: Array,
        tracers: Tracers,
        pairs: TracerPairs,
    ) -> None:
        """The counts, the overlap, and the histogram in θ."""
        segments, n_bins = self.storage.segments, len(self.n_bands)
        local_weights = compact.weights(forests, groups=np.arange(len(forests)))
        sums.stacked_weight += local_weights.sum(axis=0)
        sums.n_pairs += np.bincount(pairs.theta_bin, minlength=n_bins)

        # The place of each pair in a table of (forest, segment of its tracer).
        place = pairs.forest * segments.count + self._segment_of(tracers)[pairs.tracer]
        weight, table_size = tracers.weight[pairs.tracer], len(forests) * segments.count
        by_segment = np.bincount(
            pairs.theta_bin.astype(int) * table_size + place, weight, n_bins * table_size
        )
        overlap = segments.overlap_with_points(local_weights, by_segment.reshape(n_bins, len(forests), -1))
        overlap = np.where(np.arange(overlap.shape[3]) < self.n_bands[:, None, None, None], overlap, 0.0)
        sums.overlap += overlap
        sums.patch_information[patch] += overlap[:, SPREAD, None]

        # A tracer beside a forest responds most to the signal. One beyond its ends must count a little too.
        forest_weight = local_weights[:, :, : self.n_bands.min()].sum(axis=2, dtype=float)
        forest_weight += 0.01 * forest_weight.mean(axis=1, keepdims=True)
        count_angles(
            sums.theta_weight,
            sums.theta_moment,
            self.binning.theta_edges,
            theta=pairs.theta,
            theta_bin=pairs.theta_bin,
            weight=weight * forest_weight.ravel()[place],
        )

    def _segment_of(self, tracers: Tracers) -> Array:
        grid = self.storage.grids.grid
        return (
            np.rint((tracers.velocity - grid.origin) / grid.step).astype(int) // self.storage.segments.width
        )

    def _add_pairwise(
        self, sums: TracerSums, matrices: dict[int, WeightedForests], tracers: Tracers, bin_level: Array
    ) -> None:
        """The Fisher matrix of the bins that have room in the sums, from the forests' W on each level."""
        if not len(sums.fisher):
            return
        forests = matrices[0].indices
        pairs = self.finder.pairs(forests, tracers)
        pairs = pairs.where((pairs.theta_bin < len(sums.fisher)) & (tracers.weight[pairs.tracer] > 0))
        extent = self.catalogue.extent[forests]
        add_coverage(sums.coverage, pairs, bands=self.bands, extent=extent, velocity=tracers.velocity)
        for level in np.unique(bin_level[pairs.theta_bin]):
            add_fisher(
                sums.fisher,
                pairs.where(bin_level[pairs.theta_bin] == level),
                forests=matrices[level],
                tracers=tracers,
                signal=self._signals[level],
                n_bands=self.n_bands,
            )

    def _bins_holding(self, n_pairs: int, forests: Array) -> int:
        """How many θ bins, from the first on, these forests fill with at most so many pairs."""
        return int(np.count_nonzero(np.cumsum(self.finder.rough_counts(forests)) <= n_pairs))

    # The sums of the whole survey.

    @cached_property
    def _typical(self) -> TypicalTracers:
        return TypicalTracers.of(self.tracers, self.storage.grids.grid, self.storage.segments)

    @cached_property
    def by_segment(self) -> Array:
        """(segments,) the weight of all tracers in each."""
        return np.bincount(self._segment_of(self.tracers), self.tracers.weight, self.storage.segments.count)

    @cached_property
    def profile(self) -> Array:
        """(cells, 2P) Σ w_q s_α(v) over all tracers."""
        signal = self._signals[0]
        on_grid = np.zeros(signal.grid.size)
        for first in range(0, len(self.tracers), 100_000):
            some = slice(first, first + 100_000)
            cell, weights = signal.spread(self.tracers.velocity[some], self.tracers.weight[some])
            cells = cell[:, None] + np.arange(weights.shape[1])
            on_grid += np.bincount(cells.ravel(), weights.ravel(), minlength=len(on_grid))
        return signal.of_many(on_grid)

    def sum_sample(
        self, fetch: Fetch, sample: SampleSums, part: int = 0, n_parts: int = 1
    ) -> TracerSampleSums:
        """One of `n_parts` parts of the window, and of the check. `sample` is the forests' own, all of it."""
        mean_weight = sample.weight / window_scale(sample.weight)
        chosen = range(part, len(self._typical.cell), n_parts)
        response, fisher = window_of_tracers(self._signals[0], mean_weight, self._typical, chosen)
        return TracerSampleSums(
            response=response, fisher=fisher, checked=self._sum_checked(fetch, part, n_parts)
        )

    def _sum_checked(self, fetch: Fetch, part: int, n_parts: int) -> TracerSums:
        """With local weights, both kinds of sum for the closest pairs of the forests that keep their W."""
        if not self.storage.is_local:
            return self.zeros(n_patches=1, n_pairwise=0)
        kept = self.catalogue.kept
        forests = kept[self.storage.has_matrix[kept]]
        n_bins = max(self._bins_holding(CHECKED_PAIRS, forests), 1)
        sums = self.zeros(n_patches=1, n_pairwise=n_bins)
        paired = self.finder.with_a_tracer_within(forests, self.binning.theta_edges[n_bins])[:CHECKED_PAIRS]
        forests = paired[part::n_parts]
        if len(forests):
            (matrices,) = self.storage.fetch_matrices([(0, forests)], fetch)
            (values,) = fetch([("compact", forests)])
            tracers = self.tracers.where(self.finder.near_any(forests, self.binning.theta_edges[n_bins]))
            self._add_pairwise(sums, {0: matrices}, tracers, np.zeros(len(self.n_bands), int))
            compact = CompactForests(self.storage, forests, values)
            self._add_weights(sums, 0, compact, forests, tracers, self.finder.pairs(forests, tracers))
        return sums
