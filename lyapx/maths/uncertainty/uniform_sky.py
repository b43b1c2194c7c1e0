"""The Gaussian covariance of a survey that is taken as uniform, with its density from its close pairs.

It serves measurements without sky statistics, such as files of lyapx releases that kept none.
"""

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.sight_lines import (
    RadialModes,
    annulus_transform,
    bordered,
    k_perp_quadrature,
    outer,
    ring_angles,
    ring_edges,
    shuffled_inflation,
)
from lyapx.maths.units import Array

# Pairs inside this angle, or this many, measure the density.
INNER_ANGLE = 0.003
INNER_PAIRS = 3000
INNER_SHARE = 0.2
EDGE_ITERATIONS = 20
MIN_OVERLAP = 1e-3


class UniformSky:
    """The geometry of a survey, as far as its counts of forests and pairs, (T,), tell it.

    Attributes:
        pair_density: Pairs per rad² of separation, were none lost at the survey's edges.
    """

    def __init__(self, theta_edges: Array, n_pairs: Array) -> None:
        rings = ring_edges(theta_edges)
        self._theta, self._bin_mean = ring_angles(theta_edges)
        self._areas = np.pi * np.diff(theta_edges**2)
        self.pair_density, self._coverage = _coverage(theta_edges, n_pairs)
        self._inverse_side = np.sqrt(2 * self.pair_density) / max(n_pairs[0], 1)
        row_of_ring = np.searchsorted(theta_edges, self._theta)
        self._ring_coverage = np.r_[1.0, self._coverage][np.minimum(row_of_ring, len(n_pairs) - 1)]
        self._covered_areas = np.pi * np.diff(rings**2) * self._ring_coverage

        k_perp, self._measure = k_perp_quadrature(rings[-1])
        self._bin_modes = annulus_transform(theta_edges, k_perp) / np.sqrt(self._areas)[:, None]
        # The chance that a triangle fits in the survey is the root of the product of its sides' chances.
        self._ring_modes = annulus_transform(rings, k_perp) * np.sqrt(self._ring_coverage)[:, None]

    def relative_covariance(self, modes: RadialModes, n_regions: int = 1) -> Array:
        """(P, T, T) Cov(g_t, g_t') / √(F_t F_t'), counting only pairs of pairs that one region owns.

        The forests have an order, and a pair belongs to the region of its first. Two pairs that share a
        forest then have it at the same end two times in three. With one region, every term counts.
        """
        px, density, weight, own = modes.px, modes.density, modes.weight, modes.own
        ring_chance = self._same_region(n_regions)
        chance = ring_chance @ self._bin_mean
        p3d, local_p3d = density * px @ self._ring_modes, density * px * ring_chance @ self._ring_modes

        # Sums over three and four sight lines. With one region: (own + density · P3D)² − own².
        aligned = own * (p3d + local_p3d) * 2 / 3 + p3d * local_p3d / 2
        opposed = own * p3d * 2 / 3 + p3d**2 / 2
        pairs = self._couple(aligned) + np.sqrt(np.outer(chance, chance)) * self._couple(opposed)
        # Two pairs with a sight line in common, each correlated along its own length; then one pair twice.
        spokes = px @ self._bin_mean * np.sqrt(self._areas * self._coverage) * (1 + chance) / 2
        pairs += 2 * outer(weight * density * spokes, spokes)
        pairs += (own**2 + weight**2 * px**2 @ self._bin_mean)[:, None] * np.eye(len(chance))

        two, three = np.array([own * p3d, p3d * local_p3d]) * self._measure @ self._bin_modes.T
        mixed = np.sqrt(weight * reciprocal(density)) * ((1 + chance) * two + three)
        neighbours = px**2 @ (self._covered_areas * ring_chance)[:, None]
        return bordered(own**2 + weight * density * neighbours, mixed, pairs)

    def shared(self, first: RadialModes, second: RadialModes) -> Array:
        """(P, T, T) the same between two sets of sight lines that cover one sky, and have none in common."""
        spectrum = (first.px @ self._ring_modes) * (second.px @ self._ring_modes)
        mixed = spectrum * self._measure @ self._bin_modes.T
        neighbours = first.px * second.px @ self._covered_areas[:, None]
        left, right = (
            np.hstack([np.sqrt(modes.weight * modes.density), np.broadcast_to(modes.density, mixed.shape)])
            for modes in (first, second)
        )
        return outer(left, right) * bordered(neighbours, mixed, self._couple(spectrum))

    def shuffled(self, modes: RadialModes, n_pairs: Array) -> tuple[Array, Array]:
        """The mean Px of any bin (P,), and the inflation (P, T, T), if the positions are permuted at random.

        Each bin then draws its `n_pairs` (T,) from all that there are, whose sum is that of the true sky.
        """
        total = modes.px @ self._covered_areas
        return total * self._inverse_side**2, shuffled_inflation(modes, total, n_pairs)

    def _couple(self, spectrum: Array) -> Array:
        """(P, T − 1, T − 1) √(a_t a_t') ∫ dk⊥ k⊥ J0_t J0_t' spectrum / 2π, for annuli of area a."""
        weighted, modes = spectrum * self._measure, self._bin_modes
        coupling = np.empty((len(spectrum), len(modes), len(modes)))
        for row, mode in enumerate(modes):
            coupling[:, row] = weighted @ (mode * modes).T
        return coupling

    def _same_region(self, n_regions: int) -> Array:
        """(rings,) the chance that two forests at each separation lie in one of n square regions."""
        if n_regions == 1:
            return np.ones_like(self._theta)
        overlap = _overlap(self._theta * self._inverse_side * np.sqrt(n_regions))
        return overlap / np.maximum(self._ring_coverage, np.maximum(overlap, 1e-6))


def _coverage(theta_edges: Array, n_pairs: Array) -> tuple[float, Array]:
    """The pairs per rad² of separation if the survey had no edges, and (T − 1,) the fraction that bins reach.

    Close pairs give the density. The little that they lose at the edges is taken to be that of a square.
    """
    areas, counts = np.pi * np.diff(theta_edges**2), n_pairs[1:]
    theta = 2 * np.pi / 3 * np.diff(theta_edges**3) / areas
    inner = (theta_edges[1:] <= INNER_ANGLE) | (np.cumsum(counts) - counts < INNER_PAIRS)
    # Once a bin holds a fair part of all pairs, it tells more of the survey's shape than of its density.
    inner &= np.cumsum(counts) - counts <= INNER_SHARE * n_pairs[0] ** 2 / 2
    if not counts[inner].any():
        return 0.0, np.ones_like(areas)
    kept = np.ones_like(areas)
    for _ in range(EDGE_ITERATIONS):
        density = counts[inner].sum() / (areas * kept)[inner].sum()
        kept = np.maximum(_overlap(theta * np.sqrt(2 * density) / n_pairs[0]), MIN_OVERLAP)
    return density, np.where(inner, kept, counts / areas / density)


def _overlap(x: Array) -> Array:
    """The chance that a step of x sides, from a random point of a square, ends inside it."""
    x = np.minimum(x, 2)
    return np.clip(1 - x * (4 - x) / np.pi, 0, None)
