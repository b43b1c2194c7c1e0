"""The Gaussian covariance of a survey that is taken as uniform, with its density from its close pairs.

It serves measurements without sky statistics, such as files of the first release. These are Eqs. (C4) to
(C7) of docs/errors.rst with one density n, less what the edges of a square take away.
"""

import numpy as np

from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.blocks import outer, with_p1d_row
from lyapx.maths.uncertainty.radial_modes import (
    RadialModes,
    Rings,
    annulus_areas,
    mean_angles,
    shuffled_covariance,
)
from lyapx.maths.units import Array

# The density is measured by the pairs inside INNER_ANGLE (rad), or by the closest INNER_PAIRS, but by no
# more than INNER_SHARE of all pairs.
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
        self._rings = Rings(theta_edges)
        self.pair_density, self._coverage = _coverage(theta_edges, n_pairs)
        self._inverse_side = np.sqrt(2 * self.pair_density) / max(n_pairs[P1D_ROW], 1)
        # Rings beyond the last bin take its coverage.
        row_of_ring = np.minimum(np.searchsorted(theta_edges, self._rings.theta), len(n_pairs) - 1)
        self._ring_coverage = np.r_[1.0, self._coverage][row_of_ring]
        self._covered_areas = self._rings.areas * self._ring_coverage
        # The chance that a triangle fits in the survey is the root of the product of its sides' chances.
        self._to_p3d = self._rings.transforms * np.sqrt(self._ring_coverage)[:, None]

    def relative_covariance(self, modes: RadialModes, n_regions: int = 1) -> Array:
        """(P, T, T) X, term by term as in `MeasuredSky.relative_covariance`."""
        rings, px = self._rings, modes.px
        density, typical, variance = modes.total_weight, modes.typical_weight, modes.variance_ratio
        same_region = self._same_region(n_regions)
        bins_within = same_region @ rings.bin_mean
        n_p3d = density * px @ self._to_p3d
        n_p3d_within = density * px * same_region @ self._to_p3d

        # Three and four forests. Without regions, the two add up to (v + n P3D)² − v².
        same_end = 2 / 3 * variance * (n_p3d + n_p3d_within) + n_p3d * n_p3d_within / 2
        opposite_ends = 2 / 3 * variance * n_p3d + n_p3d**2 / 2
        pairs = self._between_bins(same_end)
        pairs += np.sqrt(np.outer(bins_within, bins_within)) * self._between_bins(opposite_ends)
        # Two pairs with a forest in common, each correlated along its own length.
        along_pair = px @ rings.bin_mean * np.sqrt(rings.bin_areas * self._coverage) * (1 + bins_within) / 2
        pairs += 2 * outer(typical * density * along_pair, along_pair)
        # One pair twice.
        same_pair = variance**2 + typical**2 * px**2 @ rings.bin_mean
        pairs += same_pair[:, None] * np.eye(len(bins_within))

        members = (1 + bins_within) * self._in_bins(variance * n_p3d)
        third = self._in_bins(n_p3d * n_p3d_within)
        neighbours = px**2 @ (self._covered_areas * same_region)[:, None]
        return with_p1d_row(
            p1d=variance**2 + typical * density * neighbours,
            p1d_with_pairs=np.sqrt(typical * reciprocal(density)) * (members + third),
            pairs=pairs,
        )

    def shared(self, first: RadialModes, second: RadialModes) -> Array:
        """(P, T, T) X between two sets of forests that cover one sky, and have no forest in common."""
        spectrum = (first.px @ self._to_p3d) * (second.px @ self._to_p3d)
        per_density = with_p1d_row(
            p1d=first.px * second.px @ self._covered_areas[:, None],
            p1d_with_pairs=self._in_bins(spectrum),
            pairs=self._between_bins(spectrum),
        )
        return outer(self._row_densities(first), self._row_densities(second)) * per_density

    def shuffled(self, modes: RadialModes, n_pairs: Array) -> tuple[Array, Array]:
        """The mean Px of any bin (P,) in km/s, and X (P, T, T), if the positions are permuted at random."""
        summed_px = modes.px @ self._covered_areas
        return summed_px * self._inverse_side**2, shuffled_covariance(modes, summed_px, n_pairs)

    def _row_densities(self, modes: RadialModes) -> Array:
        """(P, T) the factor that a set of forests brings to `shared`: √(w̄ n) in P1D, and n in a θ bin."""
        for_pairs = np.repeat(modes.total_weight, len(self._coverage), axis=1)
        return np.hstack([np.sqrt(modes.typical_weight * modes.total_weight), for_pairs])

    def _in_bins(self, spectrum: Array) -> Array:
        """(P, B) √a_t ∫ dk⊥ k⊥ J_t spectrum / 2π, for a spectrum (P, K)."""
        return spectrum * self._rings.k_perp_weights @ self._rings.bin_kernels.T

    def _between_bins(self, spectrum: Array) -> Array:
        """(P, B, B) √(a_t a_t′) ∫ dk⊥ k⊥ J_t J_t′ spectrum / 2π."""
        weighted, kernels = spectrum * self._rings.k_perp_weights, self._rings.bin_kernels
        coupling = np.empty((len(spectrum), len(kernels), len(kernels)))
        for t, kernel in enumerate(kernels):
            coupling[:, t] = weighted @ (kernel * kernels).T
        return coupling

    def _same_region(self, n_regions: int) -> Array:
        """(rings,) the chance that two forests at each separation lie in one of n square regions."""
        if n_regions == 1:
            return np.ones_like(self._rings.theta)
        overlap = _overlap(self._rings.theta * self._inverse_side * np.sqrt(n_regions))
        return overlap / np.maximum(self._ring_coverage, np.maximum(overlap, 1e-6))


def _coverage(theta_edges: Array, n_pairs: Array) -> tuple[float, Array]:
    """The pairs per rad² of separation if the survey had no edges, and (B,) the fraction that bins reach.

    Close pairs give the density. The little that they lose at the edges is taken to be that of a square.
    """
    areas, theta = annulus_areas(theta_edges), mean_angles(theta_edges)
    n_forests, counts = n_pairs[P1D_ROW], n_pairs[PAIR_ROWS]
    closer_pairs = np.cumsum(counts) - counts
    inner = (theta_edges[1:] <= INNER_ANGLE) | (closer_pairs < INNER_PAIRS)
    # Once a bin holds a fair part of all pairs, it tells more of the survey's shape than of its density.
    inner &= closer_pairs <= INNER_SHARE * n_forests**2 / 2
    if not counts[inner].any():
        return 0.0, np.ones_like(areas)
    kept = np.ones_like(areas)
    for _ in range(EDGE_ITERATIONS):
        density = counts[inner].sum() / (areas * kept)[inner].sum()
        inverse_side = np.sqrt(2 * density) / n_forests
        kept = np.maximum(_overlap(theta * inverse_side), MIN_OVERLAP)
    return density, np.where(inner, kept, counts / areas / density)


def _overlap(x: Array) -> Array:
    """The chance that a step of x sides, from a random point of a square, ends inside it."""
    x = np.minimum(x, 2)
    return np.clip(1 - x * (4 - x) / np.pi, 0, None)
