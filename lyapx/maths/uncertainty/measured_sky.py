"""The Gaussian covariance of pair sums on a survey's own sky, with its edges, holes, depths and plates.

For randomly placed sight lines of density n, the sums over three and four of them are 2 n P3D and (n P3D)²,
seen through two θ bins. Here n becomes d_t(r) d_t′(r), for a correlation across the angle r between pairs of
the bins t and t′. The factors d make the sums over t′ equal those that `sky_statistics` counted.
"""

from functools import cache, cached_property

import numpy as np

from lyapx.maths.bands import hats
from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.sight_lines import (
    THETA_SMOOTH,
    RadialModes,
    annulus_transform,
    bordered,
    k_perp_quadrature,
    outer,
    ring_angles,
    ring_edges,
    shuffled_inflation,
)
from lyapx.maths.uncertainty.sky_statistics import RING_AREAS, RING_EDGES, SkyStatistics
from lyapx.maths.units import Array

SCALING_ITERATIONS = 50
MIN_OWN = 1e-3  # forests cannot have negative power


class MeasuredSky:
    """The geometry of a survey, for T rows and P = N_z N_k radial modes.

    Args:
        n_pairs: (T,) forests in row 0, and pairs in the others.
        information: (T, P) the diagonal of the Fisher matrix.

    Attributes:
        pairs: (N_z, T − 1) Σ s_I s_J per rad² of separation in each θ bin, as in SkyStatistics.
    """

    def __init__(self, sky: SkyStatistics, theta_edges: Array, n_pairs: Array, information: Array) -> None:
        self._sky, self._n_pairs = sky, n_pairs
        self._z = np.repeat(np.arange(len(sky.weight)), information.shape[1] // len(sky.weight))
        self._against_p1d = np.sqrt(np.clip(information[1:] * reciprocal(information[0]), 0, None)).T
        self._theta_edges, self._rings = theta_edges, ring_edges(theta_edges)
        self._areas, self._ring_areas = np.pi * np.diff(theta_edges**2), np.pi * np.diff(self._rings**2)
        self._theta, self._bin_mean = ring_angles(theta_edges)
        # Only the bins that hold pairs are coupled.
        self._live = np.flatnonzero(n_pairs[1:])

        # From the coarse rings of the statistics to the fine rings, and to the bins among those with pairs.
        self._to_rings = _interpolation(self._theta, np.ones(len(RING_AREAS), bool))
        self._to_bins = np.array([self._bin_mean.T @ _interpolation(self._theta, p > 0) for p in sky.pairs])
        self.pairs = self._on_bins(sky.pairs)
        self._depth = self._on_bins(sky.deep_pairs * reciprocal(sky.pairs))[self._z]
        self._neighbours = (sky.neighbours @ self._to_rings.T)[self._z] * self._ring_areas

    def relative_covariance(self, modes: RadialModes, n_regions: int = 1) -> Array:
        """(P, T, T) Cov(g_t, g_t') / √(F_t F_t'), counting only pairs of pairs that one region owns.

        The forests have an order, and a pair belongs to the region of its first. Two pairs that share a
        forest then have it at the same end two times in three. With one region, every term counts.
        """
        px, density, weight = modes.px, modes.density, modes.weight
        # A forest's excess power counts in proportion to its weight, so deep ones have more of it.
        own = np.maximum(1 + (modes.own - 1) * self._depth, MIN_OWN)
        own_p1d = np.maximum(1 + (modes.own - 1) * self._sky.depth_squared[self._z, None], MIN_OWN)
        ring_chance = (
            np.ones_like(px) if n_regions == 1 else (self._sky.same_region @ self._to_rings.T)[self._z]
        )
        chance, local = ring_chance @ self._bin_mean, px if n_regions == 1 else px * ring_chance
        bin_px = px @ self._bin_mean

        power = density * px
        three, four = self._triangles(power), self._quadrangles(power, self, power)
        local_three, local_four = three, four
        if n_regions > 1:
            local_three = self._triangles(density * local)
            local_four = self._quadrangles(power, self, density * local)
        at_vertex = np.sqrt(outer(own, own))
        aligned = at_vertex * (three + local_three) * 2 / 3 + (local_four + local_four.mT) / 4
        opposed = at_vertex * three * 2 / 3 + four / 2
        pairs = aligned + np.sqrt(outer(chance, chance)) * opposed
        # Two pairs with a sight line in common, each correlated along its own length; then one pair twice.
        spokes = bin_px * np.sqrt(self._areas) * (1 + chance) / 2
        pairs += 2 * outer(weight * density * spokes, spokes) * self._spokes[self._z]
        twice = own**2 + (weight * self._depth) ** 2 * (px**2 @ self._bin_mean)
        pairs += twice[:, None] * np.eye(len(self._areas))

        # P1D with a pair: of one of its own forests, or of a third that is correlated with both.
        member = (1 + chance) * own_p1d * self._depth * bin_px
        mixed = self._against_p1d * weight * (member + density * self._bystanders(px, local))
        neighbours = np.sum(px * local * self._neighbours, axis=1, keepdims=True)
        return bordered(own_p1d**2 + weight * density * neighbours, mixed, pairs)

    def shared(self, ours: RadialModes, other: "MeasuredSky", theirs: RadialModes) -> Array:
        """(P, T, T) the same between two sets of sight lines that cover one sky, and have none in common."""
        inflation = np.zeros((len(ours.px), len(self._n_pairs), len(self._n_pairs)))
        inflation[:, 1:, 1:] = self._quadrangles(ours.density * ours.px, other, theirs.density * theirs.px)
        # Each set's Σ w² per unit area, near its own forests.
        first, second = ours.weight * ours.density, theirs.weight * theirs.density
        both = np.sqrt(first * self._neighbours * second * other._neighbours)
        inflation[:, 0, 0] = np.sum(ours.px * theirs.px * both, axis=1)
        # A set's own P1D, scaled to the other's Σ w², stands for the other's.
        inflation[:, 1:, 0] = (
            self._against_p1d * np.sqrt(first * second) * self._bystanders(ours.px, theirs.px)
        )
        inflation[:, 0, 1:] = (
            other._against_p1d * np.sqrt(first * second) * other._bystanders(ours.px, theirs.px)
        )
        return inflation

    def shuffled(self, modes: RadialModes, n_pairs: Array) -> tuple[Array, Array]:
        """The mean Px of any bin (P,), and the inflation (P, T, T), if the positions are permuted at random.

        Each bin then draws its `n_pairs` (T,) from all that there are, whose sum is that of the true sky.
        """
        mean = np.sum(modes.px * (self._sky.pairs @ self._to_rings.T)[self._z] * self._ring_areas, axis=1)
        return mean, shuffled_inflation(modes, mean, n_pairs)

    def _on_bins(self, values: Array) -> Array:
        """(N_z, T − 1, ...) from values (N_z, C, ...) in the coarse rings."""
        return np.einsum("ztc,zc...->zt...", self._to_bins, values)

    @cached_property
    def _transforms(self) -> tuple[Array, Array]:
        """The transforms of the live bins (n, K), times √(dk⊥ k⊥ / 2π a), and of the rings (rings, K)."""
        k_perp, measure = k_perp_quadrature(self._rings[-1])
        bins = annulus_transform(self._theta_edges, k_perp) * np.sqrt(measure / self._areas[:, None])
        return bins[self._live], annulus_transform(self._rings, k_perp)

    @cached_property
    def _spokes(self) -> Array:
        """(N_z, T − 1, T − 1) the density of a forest's second partner, for a first one in each bin."""
        sky = self._sky
        symmetric = (sky.spokes + sky.spokes.mT) / 2 * reciprocal(np.sqrt(outer(sky.pairs, sky.pairs)))
        return self._to_bins @ symmetric @ self._to_bins.mT

    @cached_property
    def _triangle_shapes(self) -> Array:
        """(N_z, rings, n, n) what a unit of density × Px in each ring adds to the live bins."""
        bins, rings = self._transforms
        uniform = np.stack([rings @ (row * bins).T for row in bins], axis=1)
        factors = self._on_bins(_scaling(self._sky.triangles, self._sky.pairs, links=1))
        factors = (factors[:, self._live] @ self._to_rings.T).mT
        return factors[..., :, None] * uniform * factors[..., None, :]

    @cached_property
    def _quadrangle_factors(self) -> Array:
        """(N_z, n, C) the density that multiplies Px in each coarse ring, for each live bin."""
        return self._on_bins(_scaling(self._sky.quadrangles, self._sky.pairs, links=2))[:, self._live]

    def _triangles(self, power: Array) -> Array:
        """(P, T − 1, T − 1) the sum over three sight lines, for `power` = density × Px (P, rings)."""
        total = np.zeros((len(power), len(self._areas), len(self._areas)))
        if len(self._live):
            for z, shapes in enumerate(self._triangle_shapes):
                modes = np.flatnonzero(self._z == z)
                total[np.ix_(modes, self._live, self._live)] = np.tensordot(power[modes], shapes, axes=1)
        return total

    def _quadrangles(self, ours: Array, other: "MeasuredSky", theirs: Array) -> Array:
        """(P, T − 1, T − 1) the sum over four sight lines, two of them on another sky or on this one."""
        total = np.zeros((len(ours), len(self._areas), len(self._areas)))
        if len(self._live) and len(other._live):
            for mode, z in enumerate(self._z):
                left = right = self._transforms[0] * self._p3d(self._quadrangle_factors[z], ours[mode])
                if other is not self or theirs is not ours:
                    right = other._transforms[0] * other._p3d(other._quadrangle_factors[z], theirs[mode])
                total[mode][np.ix_(self._live, other._live)] = left @ right.T
        return total

    def _bystanders(self, first: Array, second: Array) -> Array:
        """(P, T − 1) Σ_L s_L ρ_L Px(IL) Px(JL) for an average pair IJ, with two Px (P, rings)."""
        total = np.zeros((len(first), len(self._areas)))
        if len(self._live):
            sky, (bins, _) = self._sky, self._transforms
            factors = np.sqrt(self._on_bins(sky.bystanders * reciprocal(sky.pairs)[..., None]))[:, self._live]
            kernels = bins * np.sqrt(k_perp_quadrature(self._rings[-1])[1] / self._areas[self._live, None])
            for mode, z in enumerate(self._z):
                left = self._p3d(factors[z], first[mode])
                right = left if second is first else self._p3d(factors[z], second[mode])
                total[mode, self._live] = np.einsum("tk,tk,tk->t", kernels, left, right)
        return total

    def _p3d(self, factors: Array, px: Array) -> Array:
        """(n, K) the transform of Px (rings,) times each row of `factors` (n, C)."""
        return factors @ ((self._to_rings.T * px) @ self._transforms[1])


def _interpolation(theta: Array, known: Array) -> Array:
    """(len(theta), C) weights that interpolate among the `known` coarse rings, and are flat beyond them."""
    weights = np.zeros((len(theta), len(known)))
    if known.sum() < 2:
        return weights + known
    nodes = np.log(2 * np.pi / 3 * np.diff(RING_EDGES**3) / RING_AREAS + THETA_SMOOTH)[known]
    weights[:, known] = hats(nodes, np.clip(np.log(theta + THETA_SMOOTH), nodes[0], nodes[-1])).T
    return weights


@cache
def _uniform_chains(links: int) -> Array:
    """(C, C, C) for each ring r, how one or two correlations across it couple the rings t and t′.

    For sight lines of unit density, without edges, and per unit of r's area for each link.
    """
    k_perp, measure = k_perp_quadrature(RING_EDGES[-1])
    rings = annulus_transform(RING_EDGES, k_perp)
    bins = rings / np.sqrt(RING_AREAS)[:, None]
    return np.clip(((rings / RING_AREAS[:, None]) ** links * measure)[:, None] * bins @ bins.T, 0, None)


def _scaling(chains: Array, pairs: Array, *, links: int) -> Array:
    """(N_z, C, C) the factors d_t(r) with which `_uniform_chains` add up to the counted `chains`.

    This is iterative proportional fitting: of all couplings with these sums, it finds the one that is
    closest to the uniform sky's.
    """
    root = np.sqrt(pairs * RING_AREAS)[..., None]
    target = chains * RING_AREAS[:, None] * reciprocal(root)
    factors = np.sqrt(chains * reciprocal(pairs)[..., None])
    for _ in range(SCALING_ITERATIONS):
        sums = np.einsum("rts,zsr->ztr", _uniform_chains(links), factors * root)
        factors = np.sqrt(factors * target * reciprocal(sums))
    return factors
