"""The Gaussian covariance of the tracer × forest sums, with each other and with the forests' own.

In one radial mode the tracers are a field like a forest's, with shot noise in place of pixel noise. Eqs.
(C11) to (C14) of docs/errors.rst follow as (C4) and (C7) do. The tracers' weights are in units of their
Σ w² / Σ w here, so X is 1 for shot noise alone.

The bands of θ bin t are in two rows: 2t for the real part, and 2t + 1 for the imaginary part.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.blocks import matrix_power, outer, positive_definite, restricted
from lyapx.maths.uncertainty.measured_sky import SkySums, variance_at_depth
from lyapx.maths.uncertainty.radial_modes import RadialModes, Rings
from lyapx.maths.uncertainty.tracer_statistics import TracerStatistics
from lyapx.maths.units import Array

# The tracers' actual redshift distribution may take away at most this fraction of its expected power.
MAX_PROFILE_DEFICIT = 0.5
# The least variance of any combination of the tracers' rows. It binds if the mean δ is removed and the θ bins
# hold nearly all pairs, whose sum is then zero.
MIN_TRACER_VARIANCE = 0.25
# The blocks of X are good to about this fraction, so that much of what cancels between them is kept.
BLOCK_ACCURACY = 0.03


@dataclass(frozen=True, eq=False)
class TracerModes:
    """The power in the radial modes of each of P bands.

    Attributes:
        forests: The forests' own weights and power.
        cross_px: (P, rings) Px of tracer × forest in km/s, without its phase.
        phase: (P,) in radians: k∥ times the offset of the tracers' redshifts.
        auto_px: (P, rings) Px of the tracers with each other in km/s, without shot noise.
    """

    forests: RadialModes
    cross_px: Array
    phase: Array
    auto_px: Array


class TracerBlocks(NamedTuple):
    """The parts of X that involve the tracers.

    Attributes:
        with_forests: (P, T, 2B) of the forests' rows with the tracers'.
        tracers: (P, 2B, 2B).
        shot_noise: (P, 2B, 2B) the terms of `tracers` in which two pairs share their tracer.
    """

    with_forests: Array
    tracers: Array
    shot_noise: Array

    def joined(self, forests: Array, has_data: Array) -> Array:
        """(P, T + 2B, T + 2B) all of X, for the forests' own (P, T, T) and a mask (T + 2B, P).

        In a dense field the forests' own pairs explain most of the tracers' variance. What they leave is a
        small difference of approximate terms, but it is at least the shot noise, which no forest sees.
        """
        of_forests, of_tracers = has_data[: forests.shape[1]], has_data[forests.shape[1] :]
        mixed = np.where(of_forests.T[:, :, None] & of_tracers.T[:, None, :], self.with_forests, 0.0)
        explained = mixed.mT @ np.linalg.solve(forests, mixed)
        left = restricted(self.tracers, of_tracers) - explained
        root = matrix_power(restricted(self.shot_noise, of_tracers), 0.5, floor=MIN_TRACER_VARIANCE)
        inverse_root = np.linalg.inv(root)
        left = root @ positive_definite(inverse_root @ left @ inverse_root, floor=1) @ root
        return np.block([[forests, mixed], [mixed.mT, (1 + BLOCK_ACCURACY) * explained + left]])


class _Terms(NamedTuple):
    """Terms of Eq. (C11), each (P, bins, bins).

    Attributes:
        shot_noise: The two pairs share their tracer.
        direct: Their forests are correlated with each other, and so are their tracers.
        exchanged: Each forest is correlated with the other pair's tracer. These have the sign ±.
    """

    shot_noise: Array
    direct: Array
    exchanged: Array


class TracerSky:
    """The geometry of the tracers and forests, for B θ bins and P bands.

    Inside, the bins go on to the reach of the correlations, since the mean δ is measured with all pairs.

    Args:
        removes_mean: Whether each bin has lost its share of the gradient of all pairs.
    """

    def __init__(self, statistics: TracerStatistics, theta_edges: Array, *, removes_mean: bool) -> None:
        self._statistics, self._removes_mean = statistics, removes_mean
        self._rings, self._n_bins = Rings(theta_edges, extended=True), len(theta_edges) - 1
        self._sums = SkySums(
            self._rings,
            statistics.ring_edges,
            n_z=len(statistics.density),
            n_bands=len(statistics.profile_power),
        )
        z = self._z_index = self._sums.z_index
        self._density = statistics.density[z, None]
        self._shot_noise = statistics.shot_noise[z, None]
        self._profile_power = statistics.profile_power
        self._has_pairs = statistics.bin_shares > 0
        self._to_bins = self._sums.to_bins(statistics.pairs)
        self._to_forest_bins = self._sums.to_bins(statistics.forest_pairs)
        self._depth = self._on_bins(statistics.deep_pairs * reciprocal(statistics.pairs))[z]

    def relative_covariance(
        self,
        modes: TracerModes,
        *,
        root_fisher_ratio: Array,
        p1d_share: Array,
        same_region: Array | None = None,
        before_mean_removal: bool = False,
    ) -> TracerBlocks:
        """Eqs. (C11) to (C14).

        Args:
            root_fisher_ratio: (P, B) √(F_t / F_P1D) for the real part of each bin.
            p1d_share: (P, 1) the fraction of the forests' weight that P1D has.
            same_region: (P, rings) the chance that two forests lie in one region. With it, only the part of X
                counts in which both pairs belong to one region.
            before_mean_removal: Gives X of the sums as they were before the mean δ was taken out.
        """
        same_region = np.ones_like(modes.cross_px) if same_region is None else same_region
        removes_mean = self._removes_mean and not before_mean_removal
        one_forest = self._with_shared_forest(modes)
        two_forests = self._with_distinct_forests(modes, self, modes, same_region)
        terms = _Terms(*(_symmetrised(a + b) for a, b in zip(one_forest, two_forests, strict=True)))
        variance_of_sum = modes.forests.variance_ratio + self._correlated_forests(modes, modes, same_region)
        shot_noise, clustering = self._by_part(
            terms, modes, variance_of_sum, other=self, removes_mean=removes_mean
        )
        tracers = shot_noise + clustering

        with_p1d = self._with_p1d(modes, same_region, root_fisher_ratio) * p1d_share
        with_pairs = self._with_forest_pairs(modes, same_region)[:, : self._n_bins]
        mixed = np.concatenate([with_p1d[:, None], with_pairs], axis=1)
        if removes_mean:
            mixed = mixed @ self._mean_removal[:, :-1].T
        # Eq. (C12) is for the part that is in phase with the signal.
        parts = np.stack([np.cos(modes.phase), np.sin(modes.phase)], axis=1)
        mixed = mixed[:, :, : self._n_bins, None] * parts[:, None, None, :]
        return TracerBlocks(
            with_forests=mixed.reshape(len(mixed), self._n_bins + 1, -1),
            tracers=tracers,
            shot_noise=shot_noise,
        )

    def shared(self, ours: TracerModes, other: "TracerSky", theirs: TracerModes) -> Array:
        """(P, 2B, 2B) X between two sets of forests on one sky, which are paired with the same tracers."""
        everywhere = np.ones_like(ours.cross_px)
        removes_mean = self._removes_mean or other._removes_mean
        terms = self._with_distinct_forests(ours, other, theirs, everywhere)
        variance_of_sum = self._correlated_forests(ours, theirs, everywhere)
        shot_noise, clustering = self._by_part(
            terms, ours, variance_of_sum, other=other, removes_mean=removes_mean
        )
        return shot_noise + clustering

    # Eq. (C11).

    def _with_shared_forest(self, modes: TracerModes) -> _Terms:
        """The terms in which the two pairs have one forest."""
        variance = variance_at_depth(modes.forests, self._depth)
        same_pair = (variance * self._shot_noise)[:, None] * np.eye(variance.shape[1])
        factors = self._factors["two_tracers"]
        two_tracers = self._sums.triangles(factors, self._density * modes.auto_px, factors)

        statistics = self._statistics
        spokes = _symmetrised(statistics.spokes) * reciprocal(
            np.sqrt(outer(statistics.pairs, statistics.pairs))
        )
        along_pair = self._along_pair(modes.cross_px)
        exchanged = outer(modes.forests.typical_weight * self._density * along_pair, along_pair)
        return _Terms(
            shot_noise=same_pair,
            direct=np.sqrt(outer(variance, variance)) * two_tracers,
            exchanged=exchanged * (self._to_bins @ spokes @ self._to_bins.mT)[self._z_index],
        )

    def _with_distinct_forests(
        self, ours: TracerModes, other: "TracerSky", theirs: TracerModes, same_region: Array
    ) -> _Terms:
        """The terms in which they have two, the second one from the `other` sky."""
        sums, left, right = self._sums, self._factors, other._factors
        total = np.sqrt(self._total_weight(ours) * other._total_weight(theirs))
        forest_power = total * ours.forests.px * same_region
        shot_noise = sums.triangles(
            left["two_forests"], self._shot_noise * forest_power, right["two_forests"]
        )
        direct = sums.quadrangles(
            left["aligned"], forest_power, right["aligned"], self._density * ours.auto_px
        )
        cross_power = np.sqrt(total * self._density) * ours.cross_px
        exchanged = sums.quadrangles(left["crossed"], cross_power, right["crossed"], cross_power)
        # Here the two forests are about as far apart as the ends of a pair.
        within = np.sqrt(same_region @ self._rings.bin_mean)
        return _Terms(shot_noise=shot_noise, direct=direct, exchanged=exchanged * outer(within, within))

    def _by_part(
        self,
        terms: _Terms,
        modes: TracerModes,
        variance_of_sum: Array,
        *,
        other: "TracerSky",
        removes_mean: bool,
    ) -> tuple[Array, Array]:
        """Each (P, 2B, 2B), for real and imaginary parts: what the shot noise gives, and all the rest."""
        if removes_mean:
            terms = _Terms(*(self._without_mean(each, other) for each in terms))
        shot_noise, direct, exchanged = (each[:, : self._n_bins, : self._n_bins] for each in terms)
        # The exchanged terms turn with twice the phase.
        cos, sin = np.cos(2 * modes.phase), np.sin(2 * modes.phase)
        turned = np.array([[cos, sin], [sin, -cos]]).transpose(2, 0, 1)
        unturned = np.broadcast_to(np.eye(2), turned.shape)
        profile, shot_share = self._from_profile(
            modes, variance_of_sum, other=other, removes_mean=removes_mean
        )
        return (
            _interleaved(shot_noise, unturned) + shot_share * profile,
            _interleaved(direct, unturned) + _interleaved(exchanged, turned) + (1 - shot_share) * profile,
        )

    # Eq. (C12).

    def _with_forest_pairs(self, modes: TracerModes, same_region: Array) -> Array:
        """(P, bins, bins) X of each bin of the forests' own pairs with each bin of the tracers'."""
        forests, sums, statistics = modes.forests, self._sums, self._statistics
        total, variance = self._total_weight(modes), variance_at_depth(forests, self._depth)
        # A pair of forests belongs to the region of either one, with equal chance.
        bins_within = same_region @ self._rings.bin_mean
        either_end = ((1 + bins_within) / 2)[:, :, None]

        left, right = self._mixed_factors["triangles"]
        triangles = sums.triangles(left, modes.cross_px, right) * variance[:, None, :]
        spokes = statistics.mixed_spokes.mT * reciprocal(
            np.sqrt(outer(statistics.forest_pairs, statistics.pairs))
        )
        spokes = (self._to_forest_bins @ spokes @ self._to_bins.mT)[self._z_index]
        spokes = spokes * outer(
            forests.typical_weight * self._along_pair(forests.px), self._along_pair(modes.cross_px)
        )

        left, right = self._mixed_factors["quadrangles"]
        quadrangles = sums.quadrangles(left, total * forests.px, right, modes.cross_px)
        if np.any(same_region < 1):
            same_end = sums.quadrangles(left, total * forests.px * same_region, right, modes.cross_px)
            quadrangles = (same_end + bins_within[:, :, None] * quadrangles) / 2
        scale = np.sqrt(2 * total * self._density)[:, :, None]
        return scale * (either_end * (triangles + spokes) + quadrangles)

    def _with_p1d(self, modes: TracerModes, same_region: Array, root_fisher_ratio: Array) -> Array:
        """(P, bins) X of P1D with each bin of the tracers' pairs."""
        forests, statistics = modes.forests, self._statistics
        member = (
            variance_at_depth(forests, self._depth) * self._depth * (modes.cross_px @ self._rings.bin_mean)
        )
        density = self._in_bins_with_pairs(statistics.bystanders * reciprocal(statistics.pairs)[..., None])
        third = self._sums.third_forests(density, forests.px * same_region, modes.cross_px)
        # F_t is in proportion to a bin's share. That also serves the bins that do not measure a band.
        measured = root_fisher_ratio > 0
        measured_share = np.where(measured, statistics.bin_shares[: self._n_bins], 0).sum(axis=1)
        per_share = np.sum(root_fisher_ratio**2, axis=1) * reciprocal(measured_share)
        root_ratio = np.sqrt(np.outer(per_share, statistics.bin_shares))
        root_ratio[:, : self._n_bins][measured] = root_fisher_ratio[measured]
        return root_ratio * forests.typical_weight * (member + self._total_weight(modes) * third)

    # Eq. (C13).

    def _from_profile(
        self, modes: TracerModes, variance_of_sum: Array, *, other: "TracerSky", removes_mean: bool
    ) -> tuple[Array, Array]:
        """(P, 2B, 2B) what the tracers' redshift distribution adds, and (P, 1, 1) r / Π₀."""
        neighbours = self._sums.on_rings(self._statistics.tracer_neighbours) * self._rings.areas
        clustering = self._density * np.sum(modes.auto_px * neighbours, axis=1, keepdims=True)
        expected = (self._shot_noise + clustering.clip(min=0))[:, :, None]
        excess = expected * positive_definite(
            self._profile_power / expected - np.eye(2), floor=-MAX_PROFILE_DEFICIT
        )
        coverage = (self._statistics.coverage + other._statistics.coverage) / 2
        if not removes_mean:
            shares = [sky._statistics.bin_shares[: self._n_bins] for sky in (self, other)]
            coverage = coverage + np.sqrt(np.outer(*shares))
        return _interleaved(variance_of_sum[:, :, None] * coverage, excess), self._shot_noise[
            :, :, None
        ] / expected

    def _correlated_forests(self, ours: TracerModes, theirs: TracerModes, same_region: Array) -> Array:
        """(P, 1) what the forests' correlations add to the variance of their sum: N ∫ d²r d(r) Px(r)."""
        neighbours = self._sums.on_rings(self._statistics.forest_neighbours) * self._rings.areas
        total = np.sqrt(self._total_weight(ours) * self._total_weight(theirs))
        return total * np.sum(ours.forests.px * neighbours * same_region, axis=1, keepdims=True).clip(min=0)

    # Eq. (C14).

    @cached_property
    def _mean_removal(self) -> Array:
        """(bins, bins + 1) 1 − √σ √σᵗ, where the last column is for all pairs beyond the bins."""
        shares = self._statistics.bin_shares
        if not self._removes_mean:
            return np.eye(len(shares), len(shares) + 1)
        root_shares = np.sqrt(np.r_[shares, max(1 - shares.sum(), 0)])
        return (np.eye(len(root_shares)) - np.outer(root_shares, root_shares))[:-1]

    def _without_mean(self, terms: Array, other: "TracerSky") -> Array:
        """(P, bins, bins) the terms once the mean is removed. Pairs beyond the bins vary as others do."""
        ours, theirs = np.sqrt(self._statistics.bin_shares), np.sqrt(other._statistics.bin_shares)
        with_rest = np.pad(terms, ((0, 0), (0, 1), (0, 1)))
        with_rest[:, -1, -1] = ours @ terms @ theirs * reciprocal(ours @ theirs)
        return self._mean_removal @ with_rest @ other._mean_removal.T

    # The geometry.

    def _total_weight(self, modes: TracerModes) -> Array:
        """(P, 1) N, where the forests meet the tracers."""
        return modes.forests.total_weight * self._statistics.forest_density[self._z_index, None]

    def _along_pair(self, px: Array) -> Array:
        """(P, bins) √a_t Px_t."""
        return np.where(self._has_pairs, px @ self._rings.bin_mean * np.sqrt(self._rings.bin_areas), 0.0)

    def _on_bins(self, values: Array) -> Array:
        return np.einsum("ztc,zc...->zt...", self._to_bins, values)

    def _in_bins_with_pairs(self, factors: Array) -> Array:
        return np.where(self._has_pairs[:, None], self._on_bins(factors), 0.0)

    @cached_property
    def _factors(self) -> dict[str, Array]:
        """d_t(r), (N_z, bins, C), for each sum between two pairs with tracers."""
        statistics = self._statistics
        return {
            name: self._in_bins_with_pairs(
                self._sums.fit(getattr(statistics, name), statistics.pairs, correlations=correlations)
            )
            for name, correlations in {"two_tracers": 1, "two_forests": 1, "aligned": 2, "crossed": 2}.items()
        }

    @cached_property
    def _mixed_factors(self) -> dict[str, tuple[Array, Array]]:
        """The same between a pair of forests and one with a tracer: the factors of each."""
        statistics, factors = self._statistics, {}
        for name, correlations in {"triangles": 1, "quadrangles": 2}.items():
            of_forests, of_tracers = self._sums.fit_two_kinds(
                counted=(getattr(statistics, f"forest_{name}"), getattr(statistics, f"mixed_{name}")),
                pairs=(statistics.forest_pairs, statistics.pairs),
                correlations=correlations,
            )
            factors[name] = self._to_forest_bins @ of_forests, self._in_bins_with_pairs(of_tracers)
        return factors


def _symmetrised(blocks: Array) -> Array:
    return (blocks + blocks.mT) / 2


def _interleaved(between_bins: Array, between_parts: Array) -> Array:
    """(P, 2B, 2B) the Kronecker product of (P, B, B) and (P, 2, 2), band by band."""
    product = np.einsum("ats,apq->atpsq", between_bins, between_parts)
    return product.reshape(len(product), 2 * between_bins.shape[1], -1)
