"""How a survey's weight is spread on the sky: sums over two, three and four forests, by sampling.

The trace in Eq. (C3) of docs/errors.rst runs over triangles and quadrangles of forests. Two of their sides
are pairs that the estimator keeps, and the others are correlations, which no cut on plates removes. The sums
here count them in coarse rings of separation, so they hold the footprint's edges and holes, its deep and
shallow fields, and the pairs that were left out.
"""

from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from lyapx.maths.bands import Bands, hats
from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.radial_modes import annulus_areas
from lyapx.maths.units import Array

# In radians. The wide rings are narrow enough to follow the end of a deep field.
RING_EDGES = np.array([0, 1, 2, 4, 7, 11, 16, 23, 33, 47, 70]) * 1e-3
RING_AREAS = annulus_areas(RING_EDGES)
# The pattern on the sky is measured at no more redshifts than this, and interpolated between them.
MAX_REDSHIFTS = 4
# How many first corners are drawn: so many for each forest, up to a limit.
DRAWS_PER_FOREST = 20
MAX_DRAWS = 3000
# A neighbour is drawn from a catalogue that is thinned to about this many in reach, but no further than
# to MIN_THINNED in all.
NEIGHBOURS = 24
MIN_THINNED = 100


@dataclass(frozen=True, eq=False)
class SkyStatistics:
    """Sums at each z node, in C rings of separation with the edges RING_EDGES.

    Forest I has the share s_I of the survey's weight, and the depth ρ_I: its weight per unit length, over
    the mean of that with the weights s. Sums run over ordered sets of distinct quasars, and are divided by
    the area in rad² of each ring that they name. "IJ" is a pair that the estimator keeps, in the ring of
    the second axis. K lies near J and L near I, in the ring of the third axis.

    Attributes:
        weight: (N_z,) the sum of the forests' rough weights.
        length: (N_z,) the velocity range in km/s that the forests fill under each z hat.
        depth_squared: (N_z,) Σ s_I ρ_I².
        neighbours: (N_z, C) Σ s_I ρ_I s_L ρ_L, kept or not.
        same_region: (N_z, C) the fraction of s_I s_L that lies within one jackknife region.
        pairs: (N_z, C) Σ s_I s_J.
        deep_pairs: (N_z, C) Σ s_I s_J ρ_I.
        bystanders: (N_z, C, C) Σ s_I s_J s_L ρ_L: a pair, and a third forest near it.
        spokes: (N_z, C, C) Σ s_I s_J s_L ρ_I, where IL is kept too: two pairs that share I.
        triangles: (N_z, C, C) Σ s_I s_J s_K, where IK is kept too.
        quadrangles: (N_z, C, C) Σ s_I s_J s_K s_L, where KL is kept too.
        copies: How many independent realisations of these forests the measurement adds.
        p1d_share: (N_z,) the fraction of the weight in forests that enter P1D. None if all do.
    """

    weight: Array
    length: Array
    depth_squared: Array
    neighbours: Array
    same_region: Array
    pairs: Array
    deep_pairs: Array
    bystanders: Array
    spokes: Array
    triangles: Array
    quadrangles: Array
    copies: int
    p1d_share: Array | None = None


def sky_statistics(
    bands: Bands,
    vectors: Array,
    *,
    z_weight: Array,
    extent: Array,
    quasar: Array,
    plates: Array,
    region: Array,
    has_p1d: Array | None = None,
) -> SkyStatistics:
    """The statistics of n forests, in any order.

    Args:
        vectors: (n, 3) unit vectors.
        z_weight: (n, N_z) each forest's rough weight under each z hat.
        extent: (n, 2) its first and last usable pixel, in km/s.
        quasar: (n,) labels. Forests that share one are not a pair.
        plates: (n, m) labels, padded with −1. Forests that share one are not a pair.
        region: (n,) the jackknife region.
        has_p1d: (n,) whether a forest enters P1D. Those that do not must share a plate. Default: all do.
    """
    p1d_share = None
    if has_p1d is not None and not has_p1d.all():
        p1d_share = z_weight[has_p1d].sum(axis=0) * reciprocal(z_weight.sum(axis=0))
    order = curve_order(vectors, extent[:, 0])
    z_length = lengths_under_hats(bands, extent)
    z_groups = redshift_groups(bands)
    samples = []
    for z_group in z_groups:
        weight, length = z_weight @ z_group, z_length @ z_group
        present = order[(weight[order] > 0) & (length[order] > 0)]
        forests = WeightedPoints(
            vectors=vectors[present], weight=weight[present], quasar=quasar[present], plates=plates[present]
        )
        samples.append(_sampled_sums(forests, weight[present] / length[present], region[present]))
    return SkyStatistics(
        weight=z_weight.sum(axis=0),
        length=_filled_lengths(bands, extent, z_weight.sum(axis=1)),
        copies=1,
        p1d_share=p1d_share,
        **on_z_nodes(samples, z_groups),
    )


def curve_order(vectors: Array, velocity: Array) -> Array:
    """(n,) the order of points along HEALPix's space-filling curve, and in `velocity` where they coincide."""
    return np.lexsort((velocity, Healpix_Base(2**24, "NEST").vec2pix(vectors)))


def redshift_groups(bands: Bands) -> Array:
    """(groups, N_z) the weight of each z node in the few wide hats under which the sky is sampled."""
    n_z = len(bands.z)
    return hats(np.linspace(0, n_z - 1, min(n_z, MAX_REDSHIFTS)), np.arange(n_z))


def on_z_nodes(samples: list[dict[str, Array]], z_groups: Array) -> dict[str, Array]:
    """The sums of each group of redshifts, interpolated to the z nodes."""
    return {name: np.tensordot(z_groups.T, [each[name] for each in samples], axes=1) for name in samples[0]}


def velocity_cells(bands: Bands, extent: Array) -> tuple[Array, Array]:
    """The edges (501,) of cells that span the forests, and ∫ hat_z dv over each (N_z, 500), in km/s."""
    edges = np.linspace(extent.min(), extent.max(), 501)
    return edges, hats(bands.velocity, (edges[1:] + edges[:-1]) / 2) * np.diff(edges)


def weight_per_length(edges: Array, extent: Array, weight: Array) -> Array:
    """(cells,) the forests' summed weight per km/s, if each spreads its `weight` (n,) over its extent."""
    per_length = weight * reciprocal(extent[:, 1] - extent[:, 0])
    starts = np.histogram(extent[:, 0], edges, weights=per_length)[0]
    ends = np.histogram(extent[:, 1], edges, weights=per_length)[0]
    return np.cumsum(starts - ends)


def lengths_under_hats(bands: Bands, extent: Array) -> Array:
    """(n, N_z) ∫ hat_z dv along each forest, in km/s."""
    edges, cells = velocity_cells(bands, extent)
    integrals = np.pad(np.cumsum(cells, axis=1), ((0, 0), (1, 0)))
    return np.column_stack([np.diff(np.interp(extent, edges, integral)) for integral in integrals])


def _filled_lengths(bands: Bands, extent: Array, weight: Array) -> Array:
    """(N_z,) (∫ hat_z w dv)² / ∫ hat_z w² dv in km/s, for the forests' summed weight w(v)."""
    edges, cells = velocity_cells(bands, extent)
    total = weight_per_length(edges, extent, weight)
    return (cells @ total) ** 2 * reciprocal(cells @ total**2)


class WeightedPoints:
    """Points in `curve_order`, from which the corners of triangles and quadrangles are drawn.

    Attributes:
        share: (n,) each one's fraction of the weight.
    """

    def __init__(
        self,
        *,
        vectors: Array,
        weight: Array,
        quasar: Array,
        plates: Array,
        ring_edges: Array = RING_EDGES,
        seed: int = 0,
    ) -> None:
        self.vectors, self.quasar, self.plates, self.ring_edges = vectors, quasar, plates, ring_edges
        self.share = weight / weight.sum()
        self._cumulative_share = np.cumsum(self.share)
        self._random = np.random.default_rng(seed)

    def draw_evenly(self, count: int) -> Array:
        """(count,) the points at equal steps of the weight along the curve, so heavy ones repeat."""
        marks = (np.arange(count) + self._random.random(count)) / count
        return np.minimum(np.searchsorted(self._cumulative_share, marks), len(self.share) - 1)

    def thinned_sizes(self) -> Array:
        """(C,) how many draws from all the points leave NEIGHBOURS within each ring's outer edge."""
        count = 4 * len(self.share)
        tree = KDTree(self.vectors[self.draw_evenly(count)])
        centres = self.vectors[self.draw_evenly(200)]
        within = [tree.query_ball_point(centres, r, return_length=True).mean() for r in self.ring_edges[1:]]
        return np.maximum(NEIGHBOURS * count / np.maximum(within, 1), MIN_THINNED).astype(int)

    def distinct(self, first: Array, second: Array, others: "WeightedPoints | None" = None) -> Array:
        """Whether the points are of different quasars. The `second` are among the `others`, if given."""
        return self.quasar[first] != (others or self).quasar[second]

    def kept(self, first: Array, second: Array, others: "WeightedPoints | None" = None) -> Array:
        """Whether the estimator would take the points as a pair, were they close enough."""
        kept, theirs = self.distinct(first, second, others), (others or self).plates[second]
        for plate in self.plates.T:
            ours = plate[first][..., None]
            kept &= ~np.any((ours >= 0) & (ours == theirs), axis=-1)
        return kept

    def is_pair(self, first: Array, second: Array, others: "WeightedPoints | None" = None) -> Array:
        """Whether the points are kept, and within the last ring. There a chord is as good as an arc."""
        step = self.vectors[first] - (others or self).vectors[second]
        in_reach = np.einsum("...i,...i->...", step, step) < self.ring_edges[-1] ** 2
        return self.kept(first, second, others) & in_reach

    def draw_neighbours(
        self,
        centres: Array,
        ring: int,
        thinned_size: int,
        *,
        only_kept: bool,
        centres_of: "WeightedPoints | None" = None,
    ) -> tuple[Array, Array]:
        """A neighbour in the ring for each of the `centres`, and Σ s per rad² of all that it stands for.

        The centres are among these points, or among `centres_of`. The chance of each neighbour is in
        proportion to its weight. Where there is none, that sum is zero.
        """
        owner = centres_of or self
        candidates, share = np.arange(len(self.share)), self.share
        if thinned_size < len(candidates):
            candidates, repeats = np.unique(self.draw_evenly(thinned_size), return_counts=True)
            share = repeats / thinned_size

        # Every candidate in the ring of every distinct centre, sorted by centre.
        unique_centres, centre_index = np.unique(centres, return_inverse=True)
        centre_tree = KDTree(owner.vectors[unique_centres], balanced_tree=False)
        candidate_tree = KDTree(self.vectors[candidates], balanced_tree=False)
        inner, outer = self.ring_edges[ring : ring + 2]
        links = centre_tree.sparse_distance_matrix(candidate_tree, outer, output_type="ndarray")
        links = links[links["v"] >= inner]
        is_allowed = owner.kept if only_kept else owner.distinct
        links = links[is_allowed(unique_centres[links["i"]], candidates[links["j"]], self)]
        if not len(links):
            return np.zeros_like(centres), np.zeros(centres.shape)
        links = links[np.argsort(links["i"] * len(candidates) + links["j"])]

        # Each centre has a stretch of the links' cumulative weight, in which it picks a random place.
        totals = np.bincount(links["i"], share[links["j"]], minlength=len(unique_centres))
        stretch_end, stretch = np.cumsum(totals)[centre_index], totals[centre_index]
        marks = stretch_end - stretch * self._random.random(centres.shape)
        chosen = np.minimum(np.searchsorted(np.cumsum(share[links["j"]]), marks), len(links) - 1)
        return candidates[links["j"][chosen]], stretch / annulus_areas(self.ring_edges)[ring]


class PairSample:
    """Pairs IJ in all C rings, drawn from first corners that are spread evenly over the weight.

    Args:
        corners: (draws,) the points I.
        partners: For each ring, what `draw_neighbours` gave for the corners.

    Attributes:
        i, j: (pairs,) the two points.
        draw: (pairs,) the place of I among the corners.
    """

    def __init__(self, corners: Array, partners: list[tuple[Array, Array]]) -> None:
        points = np.array([point for point, _ in partners])
        densities = np.array([density for _, density in partners])
        self._n_rings = len(partners)
        self._ring, self.draw = np.nonzero(densities)
        self.i, self.j = corners[self.draw], points[self._ring, self.draw]
        self._weight = densities[self._ring, self.draw] / len(corners)

    def sum(self, values: Array | float) -> Array:
        """(C,) Σ s_I s_J × values (pairs,), per rad² of each ring."""
        return np.bincount(self._ring, self._weight * values, minlength=self._n_rings)


def _sampled_sums(forests: WeightedPoints, depth: Array, region: Array) -> dict[str, Array]:
    """The sums of SkyStatistics at one redshift, for forests with weights per unit length `depth` (n,)."""
    n_rings = len(RING_AREAS)
    sums = {name: np.zeros(n_rings) for name in ("neighbours", "same_region", "pairs", "deep_pairs")}
    for name in "bystanders", "spokes", "triangles", "quadrangles":
        sums[name] = np.zeros((n_rings, n_rings))
    if not len(depth):
        return sums | {"depth_squared": np.array(0.0)}
    depth = depth / (forests.share @ depth)
    sums["depth_squared"] = forests.share @ depth**2

    sizes = forests.thinned_sizes()
    corners = forests.draw_evenly(min(DRAWS_PER_FOREST * len(depth), MAX_DRAWS))
    partners = [forests.draw_neighbours(corners, r, sizes[r], only_kept=True) for r in range(n_rings)]
    pairs = PairSample(corners, partners)
    i, j = pairs.i, pairs.j
    sums["pairs"] = pairs.sum(1.0)
    sums["deep_pairs"] = pairs.sum((depth[i] + depth[j]) / 2)

    for ring in range(n_rings):
        near, density = forests.draw_neighbours(corners, ring, sizes[ring], only_kept=False)
        sums["neighbours"][ring] = np.mean(density * depth[corners] * depth[near])
        in_one_region = region[corners] == region[near]
        sums["same_region"][ring] = density[in_one_region].sum() * reciprocal(density.sum())
        if not len(i):
            continue
        # L is near I and K near J. Neither may be the other end of the pair.
        near_i = near[pairs.draw]
        s_l = np.where(forests.distinct(near_i, j), density[pairs.draw], 0)
        near_j, s_k = forests.draw_neighbours(j, ring, sizes[ring], only_kept=False)
        s_k = np.where(forests.distinct(near_j, i), s_k, 0)
        sums["bystanders"][:, ring] = pairs.sum(s_l * depth[near_i])
        sums["spokes"][:, ring] = pairs.sum(np.where(forests.kept(i, near_i), s_l * depth[i], 0))
        sums["triangles"][:, ring] = pairs.sum(np.where(forests.is_pair(i, near_j), s_k, 0))
        sums["quadrangles"][:, ring] = pairs.sum(np.where(forests.is_pair(near_i, near_j), s_k * s_l, 0))
    return sums
