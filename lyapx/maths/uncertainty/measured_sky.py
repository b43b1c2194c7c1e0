"""The Gaussian covariance of pair sums on a survey's own sky, with its edges, holes, depths and plates.

`MeasuredSky.relative_covariance` is Eqs. (C4) and (C7) of docs/errors.rst, and `SkySums` is Eqs. (C5) and
(C6): the sums over three and four forests. On a uniform sky these hold the density of the forests. Here it
becomes d_t(r), which depends on the θ bin and on the angle r that a correlation spans, and is fitted to the
sums that `sky_statistics` counted.
"""

from functools import cache, cached_property

import numpy as np

from lyapx.maths.bands import P1D_ROW, PAIR_ROWS, hats
from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.blocks import outer, with_p1d_row
from lyapx.maths.uncertainty.radial_modes import (
    THETA_SMOOTH,
    RadialModes,
    Rings,
    annulus_areas,
    annulus_transform,
    k_perp_quadrature,
    mean_angles,
    shuffled_covariance,
)
from lyapx.maths.uncertainty.sky_statistics import RING_AREAS, RING_EDGES, SkyStatistics
from lyapx.maths.units import Array

FITTING_ITERATIONS = 50
RATIO_DAMPING = 0.2
MIN_VARIANCE_RATIO = 1e-3  # forests cannot have negative power


class MeasuredSky:
    """The geometry of a survey, for T = B + 1 rows and P = N_z N_k bands.

    Args:
        n_pairs: (T,) the forests, then the pairs in each θ bin.
        information: (T, P) the diagonal of the Fisher matrix.

    Attributes:
        pairs: (N_z, B) Σ s_I s_J per rad² of separation in each θ bin, as in SkyStatistics.
        p1d_share: (P, 1) the fraction of the weight in forests that enter P1D.
    """

    def __init__(self, sky: SkyStatistics, theta_edges: Array, n_pairs: Array, information: Array) -> None:
        self._sky, self._rings = sky, Rings(theta_edges)
        self._sums = SkySums(self._rings, RING_EDGES, n_z=len(sky.weight), n_bands=information.shape[1])
        self._z_index = self._sums.z_index
        self._has_pairs = n_pairs[PAIR_ROWS] > 0
        # (P, B) √(F_t / F_P1D).
        self._root_fisher_ratio = np.sqrt(
            np.clip(information[PAIR_ROWS] * reciprocal(information[P1D_ROW]), 0, None)
        ).T
        self.p1d_share = (np.ones_like(sky.weight) if sky.p1d_share is None else sky.p1d_share)[
            self._z_index, None
        ]
        self._to_bins = self._sums.to_bins(sky.pairs)
        self.pairs = self._on_bins(sky.pairs)
        self._depth = self._on_bins(sky.deep_pairs * reciprocal(sky.pairs))[self._z_index]
        self._neighbours = self._sums.on_rings(sky.neighbours) * self._rings.areas

    def relative_covariance(self, modes: RadialModes, n_regions: int = 1) -> Array:
        """(P, T, T) X = Cov(g_t, g_t′) / √(F_t F_t′).

        With several regions it is only the part in which both pairs belong to one region.
        """
        same_region = self.same_region(n_regions)
        px_within = modes.px if n_regions == 1 else modes.px * same_region
        bins_within = same_region @ self._rings.bin_mean
        total, typical = modes.total_weight, modes.typical_weight
        bin_px = modes.px @ self._rings.bin_mean
        variance = variance_at_depth(modes, self._sky.depth_squared[self._z_index, None])

        # Eq. (C7). P1D with P1D: of one forest, or of two that are correlated.
        neighbours = np.sum(modes.px * px_within * self._neighbours, axis=1, keepdims=True)
        p1d = variance**2 + typical * total * self.p1d_share * neighbours
        # P1D with a pair: of one of the pair's two forests, or of a third that is correlated with both.
        members = (1 + bins_within) * variance * self._depth * bin_px
        # Every pair has at least one forest that enters P1D.
        members /= 2 - self.p1d_share
        third = total * self.p1d_share * self._third_forests(modes.px, px_within)
        return with_p1d_row(
            p1d=p1d,
            p1d_with_pairs=self._root_fisher_ratio * typical * (members + third),
            pairs=self._pairs_with_pairs(modes, px_within, bins_within),
        )

    def _pairs_with_pairs(self, modes: RadialModes, px_within: Array, bins_within: Array) -> Array:
        """(P, B, B) Eq. (C4).

        Args:
            px_within: (P, rings) Px times the chance that its two ends lie in one region.
            bins_within: (P, B) that chance for the two forests of a pair. It is 1 without regions.
        """
        total, typical = modes.total_weight, modes.typical_weight
        variance = variance_at_depth(modes, self._depth)
        power = total * modes.px
        triangles = triangles_within = self._triangles(power)
        quadrangles = quadrangles_within = self._quadrangles(power, self, power)
        if px_within is not modes.px:
            triangles_within = self._triangles(total * px_within)
            quadrangles_within = self._quadrangles(power, self, total * px_within)

        # A pair belongs to the region of its first forest. The first forests of two pairs lie at the same
        # end of them, or at opposite ends. If the pairs share a forest, it is the same end two times in
        # three. Without regions, the two add up to 2 v N T + N² Q.
        shared_forest = np.sqrt(outer(variance, variance))
        same_end = 2 / 3 * shared_forest * (triangles + triangles_within)
        same_end += (quadrangles_within + quadrangles_within.mT) / 4
        opposite_ends = 2 / 3 * shared_forest * triangles + quadrangles / 2
        relative = same_end + np.sqrt(outer(bins_within, bins_within)) * opposite_ends

        # Two pairs with a forest in common, each correlated along its own length: the third line of (C4).
        along_pair = modes.px @ self._rings.bin_mean * np.sqrt(self._rings.bin_areas) * (1 + bins_within) / 2
        relative += 2 * outer(typical * total * along_pair, along_pair) * self._spoke_density[self._z_index]

        # One pair twice.
        same_pair = variance**2 + (typical * self._depth) ** 2 * (modes.px**2 @ self._rings.bin_mean)
        return relative + same_pair[:, None] * np.eye(same_pair.shape[1])

    def shared(self, ours: RadialModes, other: "MeasuredSky", theirs: RadialModes) -> Array:
        """(P, T, T) X between two sets of forests that cover one sky, and have no forest in common."""
        n_rows = len(self._has_pairs) + 1
        relative = np.zeros((len(ours.px), n_rows, n_rows))
        relative[:, PAIR_ROWS, PAIR_ROWS] = self._quadrangles(
            ours.total_weight * ours.px, other, theirs.total_weight * theirs.px
        )
        # The geometric means of the two sets' Σ w², and of their neighbours, stand for the mixed sums.
        squared_weight = np.sqrt(
            ours.typical_weight * ours.total_weight * theirs.typical_weight * theirs.total_weight
        )
        neighbours = squared_weight * np.sqrt(
            self.p1d_share * self._neighbours * other.p1d_share * other._neighbours
        )
        relative[:, P1D_ROW, P1D_ROW] = np.sum(ours.px * theirs.px * neighbours, axis=1)
        relative[:, PAIR_ROWS, P1D_ROW] = (
            self._root_fisher_ratio
            * squared_weight
            * other.p1d_share
            * self._third_forests(ours.px, theirs.px)
        )
        relative[:, P1D_ROW, PAIR_ROWS] = (
            other._root_fisher_ratio
            * squared_weight
            * self.p1d_share
            * other._third_forests(ours.px, theirs.px)
        )
        return relative

    def shuffled(self, modes: RadialModes, n_pairs: Array) -> tuple[Array, Array]:
        """The mean Px of any bin (P,) in km/s, and X (P, T, T), if the positions are permuted at random.

        Each bin then draws its `n_pairs` (T,) from all that there are, whose sum is that of the true sky.
        """
        mean = np.sum(modes.px * self._sums.on_rings(self._sky.pairs) * self._rings.areas, axis=1)
        return mean, shuffled_covariance(modes, mean, n_pairs)

    def same_region(self, n_regions: int) -> Array:
        """(P, rings) the chance that two forests at each separation lie in one region."""
        chance = self._sums.on_rings(self._sky.same_region)
        return np.ones_like(chance) if n_regions == 1 else chance

    def _on_bins(self, values: Array) -> Array:
        """(N_z, B, ...) from values (N_z, C, ...) in the coarse rings."""
        return np.einsum("ztc,zc...->zt...", self._to_bins, values)

    def _in_bins_with_pairs(self, factors: Array) -> Array:
        """(N_z, B, C) from factors (N_z, C, C). A bin without pairs is coupled to none."""
        return np.where(self._has_pairs[:, None], self._on_bins(factors), 0.0)

    @cached_property
    def _spoke_density(self) -> Array:
        """(N_z, B, B) the density of a forest's second partner, for a first one in each bin."""
        sky = self._sky
        symmetric = (sky.spokes + sky.spokes.mT) / 2 * reciprocal(np.sqrt(outer(sky.pairs, sky.pairs)))
        return self._to_bins @ symmetric @ self._to_bins.mT

    @cached_property
    def _triangle_factors(self) -> Array:
        return self._in_bins_with_pairs(self._sums.fit(self._sky.triangles, self._sky.pairs, correlations=1))

    @cached_property
    def _quadrangle_factors(self) -> Array:
        factors = self._sums.fit(self._sky.quadrangles, self._sky.pairs, correlations=2)
        return self._in_bins_with_pairs(factors)

    def _triangles(self, power: Array) -> Array:
        return self._sums.triangles(self._triangle_factors, power, self._triangle_factors)

    def _quadrangles(self, ours: Array, other: "MeasuredSky", theirs: Array) -> Array:
        return self._sums.quadrangles(self._quadrangle_factors, ours, other._quadrangle_factors, theirs)

    def _third_forests(self, first_px: Array, second_px: Array) -> Array:
        density = self._in_bins_with_pairs(self._sky.bystanders * reciprocal(self._sky.pairs)[..., None])
        return self._sums.third_forests(density, first_px, second_px)


def variance_at_depth(modes: RadialModes, depth: Array) -> Array:
    """(P, n) v for forests of the depths ρ (P, n). Excess power counts in proportion to a forest's weight."""
    return np.maximum(1 + (modes.variance_ratio - 1) * depth, MIN_VARIANCE_RATIO)


class SkySums:
    """Sums over three and four points on an uneven sky, for B θ bins and P bands.

    The statistics of the sky are known at each z node in C coarse rings, and Px in the finer `rings`.
    "Factors" are d_t(r), (N_z, B, C).

    Attributes:
        z_index: (P,) the z node of each band.
    """

    def __init__(self, rings: Rings, coarse_edges: Array, *, n_z: int, n_bands: int) -> None:
        self._rings, self._coarse_edges = rings, coarse_edges
        self.z_index = np.repeat(np.arange(n_z), n_bands // n_z)
        self._to_rings = self._interpolation(np.ones(len(coarse_edges) - 1, bool))

    def on_rings(self, values: Array) -> Array:
        """(P, rings) from values (N_z, C)."""
        return (values @ self._to_rings.T)[self.z_index]

    def to_bins(self, pairs: Array) -> Array:
        """(N_z, B, C) weights that interpolate to the bins, among the rings that hold `pairs` (N_z, C)."""
        return np.array([self._rings.bin_mean.T @ self._interpolation(counts > 0) for counts in pairs])

    def fit(self, counted: Array, pairs: Array, *, correlations: int) -> Array:
        """(N_z, C, C) the factors d_t(r), in coarse rings t, that give the `counted` sums (N_z, C, C).

        These are of triangles, which hold one correlation, or of quadrangles, which hold two. The method
        is iterative proportional fitting: of all couplings between bins with the right sums over t′, it
        finds the one that is closest to a uniform sky's. Only ratios of the rings' areas enter, so it also
        serves rings that are RING_EDGES scaled down.
        """
        root_pairs = np.sqrt(pairs * RING_AREAS)[..., None]
        target = counted * RING_AREAS[:, None] * reciprocal(root_pairs)
        factors = np.sqrt(counted * reciprocal(pairs)[..., None])
        for _ in range(FITTING_ITERATIONS):
            sums = np.einsum("rts,zsr->ztr", _uniform_coupling(correlations), factors * root_pairs)
            factors = np.sqrt(factors * target * reciprocal(sums))
        return factors

    def fit_two_kinds(
        self, *, counted: tuple[Array, Array], pairs: tuple[Array, Array], correlations: int
    ) -> tuple[Array, Array]:
        """The same for sums between two kinds of pair, each counted by the ring of one kind."""
        # Both count the same things, so their totals in each ring r differ only by sampling noise.
        totals = [np.einsum("ztr,t->zr", each, RING_AREAS)[:, None, :] for each in counted]
        common = np.sqrt(totals[0] * totals[1])
        sums = [each * common * reciprocal(total) for each, total in zip(counted, totals, strict=True)]
        root_pairs = np.sqrt(np.array(pairs) * RING_AREAS)[..., None]
        target = np.array(sums) * RING_AREAS[:, None] * reciprocal(root_pairs)
        factors = np.sqrt(np.array(sums) * reciprocal(np.array(pairs))[..., None])
        for _ in range(FITTING_ITERATIONS):
            of_other_kind = (factors * root_pairs)[::-1]
            found = np.einsum("rts,nzsr->nztr", _uniform_coupling(correlations), of_other_kind)
            factors = np.sqrt(factors * target * reciprocal(found))
            # The sums fix little more than the product of the two. Their ratio would drift with the noise.
            ratio = np.where(factors.all(axis=0), factors[0] * reciprocal(factors[1]), 1.0)
            factors *= np.array([ratio**-RATIO_DAMPING, ratio**RATIO_DAMPING])
        return factors[0], factors[1]

    def triangles(self, left: Array, px: Array, right: Array) -> Array:
        """(P, B, B) T[Px] of Eq. (C5), for Px (P, rings) and the factors of the bins t and t′."""
        left, right = (left @ self._to_rings.T).mT, (right @ self._to_rings.T).mT
        total = np.zeros((len(px), left.shape[2], right.shape[2]))
        if not total.size:
            return total
        for z in range(len(left)):
            by_ring = left[z][:, :, None] * self._uniform_triangles * right[z][:, None, :]
            at_z = self.z_index == z
            total[at_z] = np.tensordot(px[at_z], by_ring, axes=1)
        return total

    def quadrangles(self, left: Array, left_px: Array, right: Array, right_px: Array) -> Array:
        """(P, B, B) Q[Px, Px′] of Eq. (C6), for two Px (P, rings) and the factors of the bins t and t′."""
        kernels = self._weighted_kernels
        total = np.zeros((len(left_px), len(kernels), len(kernels)))
        is_symmetric = left is right and left_px is right_px
        for band, z in enumerate(self.z_index):
            first = kernels * self._p3d(left[z], left_px[band])
            second = first if is_symmetric else kernels * self._p3d(right[z], right_px[band])
            total[band] = first @ second.T
        return total

    def third_forests(self, density: Array, first_px: Array, second_px: Array) -> Array:
        """(P, B) R[Px, Px′] of Eq. (C7): Σ_L s_L ρ_L Px(IL) Px′(JL), for an average pair IJ of each bin.

        `density` (N_z, B, C) is that of the forests L, in each ring about the pair's ends.
        """
        rings, factors = self._rings, np.sqrt(density)
        kernels = rings.bin_kernels * rings.k_perp_weights / np.sqrt(rings.bin_areas)[:, None]
        total = np.zeros((len(first_px), len(kernels)))
        for band, z in enumerate(self.z_index):
            first = self._p3d(factors[z], first_px[band])
            second = first if second_px is first_px else self._p3d(factors[z], second_px[band])
            total[band] = np.einsum("tk,tk,tk->t", kernels, first, second)
        return total

    def _p3d(self, factors: Array, px: Array) -> Array:
        """(B, K) ∫ d²r J0(k⊥ r) d_t(r) Px(r), for factors (B, C) and Px (rings,)."""
        return factors @ ((self._to_rings.T * px) @ self._rings.transforms)

    @cached_property
    def _weighted_kernels(self) -> Array:
        """(B, K) the bins' kernels, scaled so that a sum of products over K is ∫ dk⊥ k⊥ / 2π."""
        return self._rings.bin_kernels * np.sqrt(self._rings.k_perp_weights)

    @cached_property
    def _uniform_triangles(self) -> Array:
        """(rings, B, B) what a unit of Px in each ring adds to T, where d = 1."""
        kernels = self._weighted_kernels
        return np.stack([self._rings.transforms @ (kernel * kernels).T for kernel in kernels], axis=1)

    def _interpolation(self, known: Array) -> Array:
        """(rings, C) weights that interpolate among the `known` coarse rings, and are flat beyond them."""
        weights = np.zeros((len(self._rings.theta), len(known)))
        if np.count_nonzero(known) < 2:
            weights[:, known] = 1
            return weights
        softening = THETA_SMOOTH * self._coarse_edges[-1] / RING_EDGES[-1]
        nodes = np.log(mean_angles(self._coarse_edges) + softening)[known]
        place = np.clip(np.log(self._rings.theta + softening), nodes[0], nodes[-1])
        weights[:, known] = hats(nodes, place).T
        return weights


@cache
def _uniform_coupling(correlations: int) -> Array:
    """(C, C, C) for each coarse ring r, how one or two correlations across it couple the rings t and t′.

    For points of unit density, without edges, and per unit of r's area for each correlation.
    """
    k_perp, k_perp_weights = k_perp_quadrature(RING_EDGES[-1])
    areas = annulus_areas(RING_EDGES)[:, None]
    transforms = annulus_transform(RING_EDGES, k_perp)
    kernels = transforms / np.sqrt(areas)
    spectra = (transforms / areas) ** correlations * k_perp_weights
    return np.clip(spectra[:, None] * kernels @ kernels.T, 0, None)
