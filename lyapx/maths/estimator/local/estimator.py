"""The estimator with local weights. Its gradient is exact, and only its sample needs W.

The closest pairs of the survey are contracted pairwise. They fill the sparse first rows, where local weights
are at their worst, and show how large that error is.
"""

import logging
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.estimator.data_window import add_weights
from lyapx.maths.estimator.estimator import SAMPLE_BATCH, Derivatives, Estimator, SampleSums
from lyapx.maths.estimator.local import sample as sampling
from lyapx.maths.estimator.local.fisher import Reference, measured_bands, shift_in_sigma
from lyapx.maths.estimator.local.sums import CompactForests, LocalSums
from lyapx.maths.estimator.local.weights import SPREAD
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.estimator.pairwise.correlator import Correlator, Forests
from lyapx.maths.estimator.pairwise.subspace import FRAME_QUANTUM
from lyapx.maths.estimator.pairwise.sums import PairwiseSums
from lyapx.maths.estimator.signal import BandSignal
from lyapx.maths.estimator.storage import Fetch, matrix_names
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.linalg import pseudo_inverse, reciprocal
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array
from lyapx.maths.window import Window

# A forest's own cost, in units of that of one candidate partner.
FOREST_COST = 5000
# The costs of a close pair and of making a frame, in units of that of one forest's own Fisher matrix.
CLOSE_PAIR_COST, FRAME_COST = 2.0, 7.0
# An error of the bands, in σ rms, that deserves a warning.
LARGEST_ERROR = 0.15
# So does a band in which the sample stands for less than this fraction of the survey.
LEAST_SAMPLED = 0.01

log = logging.getLogger("lyapx")


@dataclass(eq=False)
class LocalSampleSums(SampleSums):
    """Sums over the forests that were drawn, each over its chance, and over the closest pairs.

    Attributes:
        local_weight: (segments, N_k) Σ w.
        own_fisher: (2, P, P) Σ ½ Tr W S_α W S_β, in two halves of the sample.
        own_overlap: (2, 3, N_z, N_k) the overlap of the same forests with themselves.
        close: The sums of the closest pairs, by region.
        close_overlap: (T, 3, N_z, N_k) their overlap.
    """

    local_weight: Array
    own_fisher: Array
    own_overlap: Array
    close: PairwiseSums
    close_overlap: Array


class LocalEstimator(Estimator[LocalSums, LocalSampleSums]):
    """Its tiles keep their sums by region."""

    @cached_property
    def close_pairs(self) -> Pairs:
        """The closest pairs of forests that both have their W."""
        rows = self.catalogue.rows[self.storage.has_matrix[self.catalogue.rows]]
        return self.catalogue.pair_finder(self.binning.theta_edges, rows).closest(sampling.CLOSE_PAIRS)

    @cached_property
    def drawn(self) -> Array:
        """The rows of the random sample, from blue to red, so that every second one makes a like half."""
        rows = self.catalogue.rows[self.catalogue.sample_weight[self.catalogue.rows] > 0]
        if not len(rows):
            raise LyapxError("too few forests are left for local weights: set accuracy.fisher = pairwise")
        return rows[np.lexsort(self.catalogue.extent[rows].T[::-1])]

    @cached_property
    def correlator(self) -> Correlator:
        return Correlator(
            self.basis,
            self.accuracy,
            self.binning,
            self.catalogue,
            row_level=np.zeros(len(self.binning.theta_edges), int),
        )

    @cached_property
    def _signals(self) -> list[BandSignal]:
        grids = self.basis.grids
        return [BandSignal(grids.bands, grids.grid.coarser(level.factor)) for level in grids.levels]

    def zeros(self, n_patches: int) -> LocalSums:
        return LocalSums.zeros(self.binning, self.storage.n_realisations, n_patches, self.n_by_region)

    def patches(self, owners: Array) -> tuple[Array, Array]:
        regions, patch = np.unique(self.regions.region[self._place(owners)], return_inverse=True)
        return regions, patch

    def dependencies(self, owners: Array) -> list[Any]:
        close = self.close_pairs.where(np.isin(self.close_pairs.owner, owners))
        places = np.searchsorted(self.neighbourhood(owners), np.c_[close.owner, close.partner])
        return [*super().dependencies(owners), places]

    def cost(self, owners: Array) -> float:
        return float(len(owners) * (FOREST_COST + len(self.neighbourhood(owners))))

    def sum_tile(self, owners: Array, fetch: Fetch) -> LocalSums:
        regions, patch = self.patches(owners)
        sums, pairs = self.zeros(len(regions)), self.finder.owned_by(owners)
        sums.count(self.binning, self.catalogue, owners, pairs)
        pairs = self._without_close(pairs)

        member = np.zeros(len(self.storage.start), int)
        member[owners] = member[pairs.partner] = 1
        needed = np.flatnonzero(member)
        member[needed] = np.arange(len(needed))
        values, trace, noise_bias = fetch([("compact", needed), ("trace", owners), ("noise_bias", owners)])
        forests = CompactForests(self.storage, needed, values)

        # Row 0 is ½ (uᵗ S_α u − Tr W S_α), and each forest's overlap with itself.
        for index in range(len(regions)):
            alone = member[owners[patch == index]]
            gradient, overlap = self._products(forests, 0, alone, alone)
            sums.add_products(0, index, gradient / 2, overlap)
        sums.subtract_from_p1d(self.binning, trace + noise_bias, patch)
        sums.trace += trace.sum(axis=0) * self.binning.measured[0].reshape(sums.trace.shape)

        n_rows = len(self.binning.theta_edges)
        pairs_owned = np.diff(np.searchsorted(pairs.owner, owners), append=len(pairs.row))
        group = np.repeat(patch, pairs_owned) * n_rows + pairs.row
        # NumPy sorts small integers in linear time.
        order = np.argsort(group.astype(np.min_scalar_type(len(regions) * n_rows)), kind="stable")
        owner, partner = member[pairs.owner[order]], member[pairs.partner[order]]
        edges = np.r_[0, np.cumsum(np.bincount(group))]
        for number, (first, last) in enumerate(pairwise(edges)):
            if first < last:
                index, row = divmod(number, n_rows)
                products = self._products(forests, row, owner[first:last], partner[first:last])
                sums.add_products(row, index, *products)
        return sums

    def _products(
        self, forests: CompactForests, row: int, owner: Array, partner: Array
    ) -> tuple[Array, Array]:
        """The gradient and the overlap of pairs of members, in one row."""
        level, n_k = self._row_level[row], self.binning.n_bands[row]
        return forests.gradient(level, self._signals[level], n_k, owner, partner), forests.overlap(
            owner, partner
        )

    @cached_property
    def _row_level(self) -> Array:
        # The noise in P1D cancels only if uᵗ S_α u is on the grid of Tr W S_α.
        return np.r_[0, self.binning.levels(self.basis.grids)[1:]]

    def _without_close(self, pairs: Pairs) -> Pairs:
        close, kept = self.close_pairs, np.ones(len(pairs.row), bool)
        first, last = (np.searchsorted(pairs.owner, close.owner, side) for side in ("left", "right"))
        for start, stop, partner in zip(first, last, close.partner, strict=True):
            kept[start:stop] &= pairs.partner[start:stop] != partner
        return pairs if kept.all() else pairs.where(kept)

    def sum_sample(self, fetch: Fetch, part: int = 0, n_parts: int = 1) -> LocalSampleSums:
        bands, n_rows = self.basis.bands, len(self.binning.theta_edges)
        sums = LocalSampleSums(
            weight=np.zeros((self.basis.grids.grid.size,) * 2),
            local_weight=np.zeros((self.storage.segments.count, len(bands.k_par))),
            own_fisher=np.zeros((2, bands.size, bands.size)),
            own_overlap=np.zeros((2, 3, *bands.shape)),
            close=PairwiseSums.zeros(
                self.binning, self.storage.n_realisations, len(self.regions.centres), self.n_by_region
            ),
            close_overlap=np.zeros((n_rows, 3, *bands.shape)),
        )
        for rows in self._sample_batches(part, n_parts):
            self.correlator.move_on(self.storage.start[rows].min())
            drawn = rows[self.catalogue.sample_weight[rows] > 0]
            pairs = self.close_pairs.where(np.isin(self.close_pairs.owner, rows))
            needed = np.union1d(rows, pairs.partner)
            *matrices, values = fetch([(name, needed) for name in (*matrix_names(0), "compact")])
            forests = Forests(needed, WeightedForests(*self.storage.cells(0, needed), *matrices))
            compact = CompactForests(self.storage, needed, values)
            self._add_drawn(sums, drawn, forests, compact)
            self._add_close(sums, pairs, forests, compact)
        return sums

    def _sample_batches(self, part: int, n_parts: int) -> list[Array]:
        """One part of the drawn forests and of the owners of close pairs, as the sorted rows of each batch.

        Ranks wait for one another at each fetch, so all batches cost the same. A part is one run in redshift,
        and so needs few frames.
        """
        rows = np.union1d(self.drawn, self.close_pairs.owner)
        rows = rows[np.argsort(self.storage.start[rows], kind="stable")]
        is_drawn, is_owner = self.catalogue.sample_weight[rows] > 0, np.isin(rows, self.close_pairs.owner)
        area = (self.storage.size[rows] / np.median(self.storage.size[rows])) ** 2
        costs = area * (np.where(is_drawn, 1, 0) + np.where(is_owner, CLOSE_PAIR_COST, 0))
        frames = self.catalogue.extent[rows] // FRAME_QUANTUM
        for users in (np.arange(len(rows)), np.flatnonzero(is_owner)):
            costs[users[np.unique(frames[users], axis=0, return_index=True)[1]]] += FRAME_COST
        n_rounds = -(-len(rows) // (n_parts * SAMPLE_BATCH))
        batch = ((np.cumsum(costs) - costs / 2) / costs.sum() * n_parts * n_rounds).astype(int)
        return [np.sort(rows[batch == number]) for number in np.unique(batch[batch // n_rounds == part])]

    def _add_drawn(
        self, sums: LocalSampleSums, rows: Array, forests: Forests, compact: CompactForests
    ) -> None:
        if not len(rows):
            return
        members, factors = np.searchsorted(forests.rows, rows), np.zeros(len(forests.rows))
        factors[members] = self.catalogue.sample_weight[rows]
        add_weights(sums.weight, forests.spectra, factors)
        halves = np.isin(forests.rows, self.drawn[1::2]).astype(int)
        for member in members[np.argsort(self.storage.start[rows], kind="stable")]:
            weights = compact.weights(members=np.array([member]), slots=np.zeros(1, int))
            fisher = self.correlator.own_fisher(forests, member).reshape(sums.own_fisher.shape[1:])
            sums.local_weight += factors[member] * weights[0]
            sums.own_fisher[halves[member]] += factors[member] * fisher
            sums.own_overlap[halves[member]] += factors[member] * self.storage.segments.overlap(
                weights, weights
            )

    def _add_close(
        self, sums: LocalSampleSums, pairs: Pairs, forests: Forests, compact: CompactForests
    ) -> None:
        rows = forests.rows
        sums.close.count(self.binning, self.catalogue, rows[:0], pairs)
        regions, reach = self.regions.region[self._place(rows)], self.correlator.partner_reach(rows, pairs)
        self.correlator.add(sums.close, forests, regions, pairs, reach, {0: forests}, with_self=False)
        for row in np.unique(pairs.row):
            in_row, n_k = pairs.where(pairs.row == row), self.binning.n_bands[row]
            overlap = compact.overlap(rows.searchsorted(in_row.owner), rows.searchsorted(in_row.partner))
            sums.close_overlap[row, :, :, :n_k] += overlap[:, :, :n_k]

    def derivatives(
        self, total: LocalSums, sample: LocalSampleSums, window: Window, signal: P3D | None
    ) -> Derivatives:
        segments = self.storage.segments
        even = Reference.even(self.basis.grids, segments)
        # The window's Fisher matrix is that of Σ W with itself, after its largest element was made 1.
        mean_weight = sample.local_weight / np.abs(sample.weight).max()
        of_pairs = Reference.of(window.fisher, segments.overlap(mean_weight[None], mean_weight[None]), even)
        of_forests = Reference.of(sample.own_fisher.sum(axis=0), sample.own_overlap.sum(axis=0), even)

        local = np.zeros((len(total.overlap), self.basis.bands.size, self.basis.bands.size))
        coverage, typical = total.coverage - sample.close.coverage, self._typical_overlap(sample)
        for row, overlap in enumerate(total.overlap):
            measured = measured_bands(overlap, coverage[row], typical)
            reference = of_pairs if row else of_forests
            local[row] = reference.rescaled(overlap) * np.outer(measured, measured)
        diagonal = np.einsum("taa->ta", local).reshape(total.overlap[:, SPREAD].shape)
        # The regions share the diagonal as they share the spread overlap.
        information = total.patch_information * diagonal * reciprocal(total.overlap[:, SPREAD])

        exact, close_gradient, close_region_gradient = sample.close.completed(self.binning, self.accuracy)
        is_local, is_close = diagonal > 0, (sample.close.coverage > 0)[:, :, None]
        error = self._pair_errors(exact, sample, of_pairs, signal)
        error[0] = self._p1d_error(local[0], total, sample, even)
        _report(error)
        self._check_reach(total, sample, is_local[0])
        return Derivatives(
            fisher=local + exact,
            gradient=total.gradient * is_local + close_gradient * is_close,
            region_gradient=total.patch_gradient * is_local + close_region_gradient * is_close,
            region_information=information + sample.close.patch_information * is_close,
            method="local",
            error=error,
        )

    def _check_reach(self, total: LocalSums, sample: LocalSampleSums, is_measured: Array) -> None:
        """Warn of z nodes that the sample misses. Its two halves agree there, however wrong."""
        sampled, whole = sample.own_overlap[:, SPREAD].sum(axis=0), total.overlap[0, SPREAD]
        is_missed = np.any(is_measured & (sampled < LEAST_SAMPLED * whole), axis=1)
        if is_missed.any():
            log.warning(
                "the sample of whole weight matrices has next to no forest at z = %s, so the bands there "
                "may be off by 1σ. Leave those nodes out, or set accuracy.fisher = pairwise",
                ", ".join(f"{z:.3g}" for z in self.basis.bands.z[is_missed]),
            )

    def _typical_overlap(self, sample: LocalSampleSums) -> Array:
        """(3, N_z, N_k) the overlap of two average forests."""
        mean = sample.local_weight[None] / self.catalogue.sample_weight[self.drawn].sum()
        return self.storage.segments.overlap(mean, mean)

    def _pair_errors(
        self, exact: Array, sample: LocalSampleSums, reference: Reference, signal: P3D | None
    ) -> Array:
        """(T,) what local weights would do to the signal in the closest pairs, in σ. NaN in other rows."""
        bands, pairs, errors = self.basis.bands, self.close_pairs, np.full(len(exact), np.nan)
        if signal is None:
            return errors
        p3d = signal(bands.z[:, None, None], k_perp_grid(), bands.k_par[:, None]).reshape(bands.size, -1)
        for row in np.unique(pairs.row):
            power = p3d @ hankel_matrix(k_perp_grid(), pairs.theta[pairs.row == row].mean(keepdims=True))[0]
            measured = measured_bands(
                sample.close_overlap[row], sample.close.coverage[row], self._typical_overlap(sample)
            )
            local = reference.rescaled(sample.close_overlap[row]) * np.outer(measured, measured)
            errors[row] = shift_in_sigma(local, exact[row], power)
        return errors

    def _p1d_error(self, fisher: Array, total: LocalSums, sample: LocalSampleSums, even: Reference) -> float:
        """The error of the measured P1D in σ that comes of sampling: half the change between two halves."""
        if np.all(self.catalogue.sample_weight[self.catalogue.rows] == 1):
            return 0.0
        first, second = (
            Reference.of(own_fisher, overlap, even).rescaled(total.overlap[0])
            for own_fisher, overlap in zip(sample.own_fisher, sample.own_overlap, strict=True)
        )
        excess = pseudo_inverse(fisher)[0] @ total.gradient[0, 0].ravel()
        return shift_in_sigma(fisher, fisher + (first - second) / 2, excess)


def _report(error: Array) -> None:
    """Log the errors (T,) in σ that the run found in its own Fisher matrix."""
    worst = {"P1D": error[0], "Px": np.fmax.reduce(error[1:], initial=np.nan)}
    worst = {name: value for name, value in worst.items() if np.isfinite(value)}
    found = " and ".join(f"{name} by {value:.3f}σ" for name, value in worst.items())
    if max(worst.values(), default=0) > LARGEST_ERROR:
        log.warning(
            "local weights move the bands of %s (rms). Set accuracy.fisher = pairwise to avoid that. "
            "For P1D, a weights.p1d nearer to the data lowers it too",
            found,
        )
    elif worst:
        log.info("correlate: local weights move the bands of %s (rms)", found)
