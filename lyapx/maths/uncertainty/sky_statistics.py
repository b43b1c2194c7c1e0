"""How a survey's weight is spread on the sky: sums over two, three and four forests, by sampling.

The Gaussian covariance of two pair sums is a sum over closed chains of forests. Some links of a chain are
pairs that the estimator keeps, and the others are correlations, which no cut on plates removes. The sums
here count such chains in coarse rings of separation, so they hold the footprint's edges and holes, its deep
and shallow fields, and the pairs that were left out.
"""

from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from lyapx.maths.bands import Bands, hats
from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array

# In radians. The wide rings are narrow enough to follow the end of a deep field.
RING_EDGES = np.array([0, 1, 2, 4, 7, 11, 16, 23, 33, 47, 70]) * 1e-3
RING_AREAS = np.pi * np.diff(RING_EDGES**2)
# The pattern on the sky is measured at no more redshifts than this, and interpolated between them.
MAX_REDSHIFTS = 4
# How many chains are drawn: so many for each forest, up to a limit.
CHAINS_PER_FOREST, MAX_CHAINS = 20, 3000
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
        bystanders: (N_z, C, C) Σ s_I s_J s_L ρ_L.
        spokes: (N_z, C, C) Σ s_I s_J s_L ρ_I, where IL is kept too.
        triangles: (N_z, C, C) Σ s_I s_J s_K, where IK is kept too.
        quadrangles: (N_z, C, C) Σ s_I s_J s_K s_L, where KL is kept too.
        copies: How many independent realisations of these forests the measurement adds.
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


def sky_statistics(
    bands: Bands,
    vectors: Array,
    *,
    z_weight: Array,
    extent: Array,
    quasar: Array,
    plates: Array,
    region: Array,
) -> SkyStatistics:
    """The statistics of n forests, in any order.

    Args:
        vectors: (n, 3) unit vectors.
        z_weight: (n, N_z) each forest's rough weight under each z hat.
        extent: (n, 2) its first and last usable pixel, in km/s.
        quasar: (n,) labels. Forests that share one are not a pair.
        plates: (n, m) labels, padded with −1. Forests that share one are not a pair.
        region: (n,) the jackknife region.
    """
    order = np.lexsort((extent[:, 0], Healpix_Base(2**24, "NEST").vec2pix(vectors)))
    z_length, filled = _lengths(bands, extent, z_weight.sum(axis=1))
    n_z = len(bands.z)
    pools = hats(np.linspace(0, n_z - 1, min(n_z, MAX_REDSHIFTS)), np.arange(n_z))
    samples = []
    for pool in pools:
        weight, length = z_weight @ pool, z_length @ pool
        rows = order[(weight[order] > 0) & (length[order] > 0)]
        catalogue = _Catalogue(
            vectors=vectors[rows],
            share=weight[rows] / weight[rows].sum(),
            quasar=quasar[rows],
            plates=plates[rows],
        )
        samples.append(_sampled_sums(catalogue, weight[rows] / length[rows], region[rows]))
    sums = {name: np.tensordot(pools.T, [each[name] for each in samples], axes=1) for name in samples[0]}
    return SkyStatistics(weight=z_weight.sum(axis=0), length=filled, copies=1, **sums)


def _lengths(bands: Bands, extent: Array, weight: Array) -> tuple[Array, Array]:
    """In km/s, ∫ hat_z dv along each forest (n, N_z), and (∫ hat_z w dv)² / ∫ hat_z w² dv for their sum w."""
    edges = np.linspace(extent.min(), extent.max(), 501)
    steps = hats(bands.velocity, (edges[1:] + edges[:-1]) / 2) * np.diff(edges)
    integrals = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    lengths = np.column_stack([np.diff(np.interp(extent, edges, integral)) for integral in integrals])
    per_length = weight * reciprocal(extent[:, 1] - extent[:, 0])
    starts, ends = (np.histogram(velocity, edges, weights=per_length)[0] for velocity in extent.T)
    total = np.cumsum(starts - ends)
    return lengths, (steps @ total) ** 2 * reciprocal(steps @ total**2)


class _Catalogue:
    """Forests in the order of a space-filling curve, from which chains are drawn. `share` sums to 1."""

    def __init__(self, *, vectors: Array, share: Array, quasar: Array, plates: Array) -> None:
        self.vectors, self.share, self.quasar, self.plates = vectors, share, quasar, plates
        self._random = np.random.default_rng(0)

    def evenly(self, count: int) -> Array:
        """(count,) rows at equal steps of the weight along the curve, so heavy forests repeat."""
        marks = (np.arange(count) + self._random.random(count)) / count
        return np.minimum(np.searchsorted(np.cumsum(self.share), marks), len(self.share) - 1)

    def thinning(self) -> Array:
        """(C,) how many draws from the whole catalogue leave NEIGHBOURS within each ring's outer edge."""
        count = 4 * len(self.share)
        tree, centres = KDTree(self.vectors[self.evenly(count)]), self.vectors[self.evenly(200)]
        within = [tree.query_ball_point(centres, edge, return_length=True).mean() for edge in RING_EDGES[1:]]
        return np.maximum(NEIGHBOURS * count / np.maximum(within, 1), MIN_THINNED).astype(int)

    def distinct(self, first: Array, second: Array) -> Array:
        """Whether the forests are of different quasars."""
        return self.quasar[first] != self.quasar[second]

    def kept(self, first: Array, second: Array) -> Array:
        """Whether the estimator would take the forests as a pair, were they close enough."""
        kept, theirs = self.distinct(first, second), self.plates[second]
        for plate in self.plates.T:
            ours = plate[first][..., None]
            kept &= ~np.any((ours >= 0) & (ours == theirs), axis=-1)
        return kept

    def in_reach(self, first: Array, second: Array) -> Array:
        """Whether the forests lie within the last ring. At such angles a chord is as good as an arc."""
        step = self.vectors[first] - self.vectors[second]
        return np.einsum("...i,...i->...", step, step) < RING_EDGES[-1] ** 2

    def draw(self, centres: Array, ring: int, thinning: int, *, only_kept: bool) -> tuple[Array, Array]:
        """A neighbour in the ring for each of the `centres`, and Σ s per rad² of all that it stands for.

        The chance of each is in proportion to its weight. Where there is none, that sum is zero.
        """
        rows, share = np.arange(len(self.share)), self.share
        if thinning < len(rows):
            rows, repeats = np.unique(self.evenly(thinning), return_counts=True)
            share = repeats / thinning
        distinct, slot = np.unique(centres, return_inverse=True)
        trees = (KDTree(self.vectors[each], balanced_tree=False) for each in (distinct, rows))
        links = KDTree.sparse_distance_matrix(*trees, RING_EDGES[ring + 1], output_type="ndarray")
        links = links[links["v"] >= RING_EDGES[ring]]
        links = links[(self.kept if only_kept else self.distinct)(distinct[links["i"]], rows[links["j"]])]
        if not len(links):
            return centres, np.zeros(centres.shape)
        links = links[np.argsort(links["i"] * len(rows) + links["j"])]
        totals = np.bincount(links["i"], share[links["j"]], minlength=len(distinct))
        marks = np.cumsum(totals)[slot] - totals[slot] * self._random.random(centres.shape)
        chosen = np.minimum(np.searchsorted(np.cumsum(share[links["j"]]), marks), len(links) - 1)
        return rows[links["j"][chosen]], totals[slot] / RING_AREAS[ring]


def _sampled_sums(catalogue: _Catalogue, depth: Array, region: Array) -> dict[str, Array]:
    """The sums of SkyStatistics at one redshift, for forests with weights per unit length `depth` (n,)."""
    n_rings = len(RING_AREAS)
    sums = {name: np.zeros(n_rings) for name in ("neighbours", "same_region", "pairs", "deep_pairs")}
    sums |= {
        name: np.zeros((n_rings, n_rings)) for name in ("bystanders", "spokes", "triangles", "quadrangles")
    }
    if not len(depth):
        return sums | {"depth_squared": np.array(0.0)}
    depth = depth / (catalogue.share @ depth)
    thinning, roots = catalogue.thinning(), catalogue.evenly(min(CHAINS_PER_FOREST * len(depth), MAX_CHAINS))

    # All the pairs IJ in one list, with the ring of each.
    drawn = [catalogue.draw(roots, ring, thinning[ring], only_kept=True) for ring in range(n_rings)]
    partners, found = map(np.array, zip(*drawn, strict=True))
    pair_ring, root = np.nonzero(found)
    i, j, s_ij = roots[root], partners[pair_ring, root], found[pair_ring, root] / len(roots)

    def over_pairs(values: Array | float) -> Array:
        return np.bincount(pair_ring, s_ij * values, minlength=n_rings)

    sums["pairs"], sums["deep_pairs"] = over_pairs(1.0), over_pairs((depth[i] + depth[j]) / 2)
    for ring in range(n_rings):
        near, s_near = catalogue.draw(roots, ring, thinning[ring], only_kept=False)
        sums["neighbours"][ring] = np.mean(s_near * depth[roots] * depth[near])
        sums["same_region"][ring] = s_near @ (region[roots] == region[near]) * reciprocal(s_near.sum())
        if not len(i):
            continue
        near_i, s_l = near[root], np.where(catalogue.distinct(near[root], j), s_near[root], 0)
        near_j, s_k = catalogue.draw(j, ring, thinning[ring], only_kept=False)
        s_k = np.where(catalogue.distinct(near_j, i), s_k, 0)
        triangle = catalogue.kept(i, near_j) & catalogue.in_reach(i, near_j)
        quadrangle = catalogue.kept(near_i, near_j) & catalogue.in_reach(near_i, near_j)
        sums["bystanders"][:, ring] = over_pairs(s_l * depth[near_i])
        sums["spokes"][:, ring] = over_pairs(np.where(catalogue.kept(i, near_i), s_l * depth[i], 0))
        sums["triangles"][:, ring] = over_pairs(np.where(triangle, s_k, 0))
        sums["quadrangles"][:, ring] = over_pairs(np.where(quadrangle, s_k * s_l, 0))
    return sums | {"depth_squared": catalogue.share @ depth**2}
