"""How tracers and forests are spread about each other on the sky and in redshift, by sampling.

These are the counterparts of `sky_statistics` for Eqs. (C11) to (C14) of docs/errors.rst.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lyapx.maths.bands import Bands, hats
from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.sphere import chord
from lyapx.maths.uncertainty.blocks import positive_definite
from lyapx.maths.uncertainty.radial_modes import Rings
from lyapx.maths.uncertainty.sky_statistics import (
    DRAWS_PER_FOREST,
    MAX_DRAWS,
    RING_EDGES,
    PairSample,
    WeightedPoints,
    curve_order,
    lengths_under_hats,
    on_z_nodes,
    redshift_groups,
    velocity_cells,
    weight_per_length,
)
from lyapx.maths.units import Array

# The draws cost most in a survey of middling size, where they no longer repeat. They stay below this many
# for each forest there, but are never fewer than MIN_DRAWS.
DRAWS_PER_FOREST_IF_COSTLY = 0.05
MIN_DRAWS = 600
FEW_POINTS = 2500
# The coverage is that of at most so many forests, and of about so many pairs.
COVERAGE_FORESTS = 1500
COVERAGE_PAIRS = 3e6
DENSITY_STEP = 3000.0  # km/s; the tracers' density is taken as constant over this
# The tracers' own ξ is measured in these rings (rad) and bins of |Δv| (km/s), from about so many pairs.
CLOSE_ANGLES = np.array([0, 0.5, 1, 2, 4]) * 1e-3
CLOSE_VELOCITIES = np.linspace(0, 2500, 26)
CLOSE_PAIRS = 4e6
FEWEST_DISTANT_PAIRS = 20

_BY_RING = ("pairs", "deep_pairs", "forest_pairs", "forest_neighbours", "tracer_neighbours")
_BY_TWO_RINGS = (
    "two_tracers",
    "two_forests",
    "aligned",
    "crossed",
    "spokes",
    "mixed_spokes",
    "bystanders",
    "mixed_triangles",
    "mixed_quadrangles",
    "forest_triangles",
    "forest_quadrangles",
)


@dataclass(frozen=True, eq=False)
class TracerStatistics:
    """Sums at each z node, in C rings of separation, for B θ bins and P bands.

    I and J are forests, and q and p tracers. Each has its share s of its kind's weight, and a forest has the
    depth ρ, as in SkyStatistics. Sums run over distinct quasars, and are divided by the area in rad² of each
    ring that they name. The second axis is the ring of the first pair, which is Iq unless stated. "J ~ I"
    puts J near I, in the ring of the third axis. "Jp" alone says that the estimator keeps that pair too.
    The tracers' weights are in units of the whole catalogue's Σ w² / Σ w.

    Attributes:
        ring_edges: (C + 1,) in radians. They are narrower for a small field.
        density: m, (N_z,) the tracers' Σ w per km/s, where they meet the forests.
        shot_noise: r, (N_z,) their Σ w² / Σ w.
        forest_density: (N_z,) the forests' weight per km/s where they meet the tracers, over its own mean.
        profile_power: Π, (P, 2, 2) the power of the tracers' redshift distribution in the real and imaginary
            part of each band. Shot noise alone makes it r times the identity, on average.
        bin_shares: σ, (≥ B,) Σ s_I s_q in each bin of `Rings(theta_edges, extended=True)`.
        coverage: (B, B) the covariance over forests of c_t / √σ_t, where c_t is a forest's Σ s_q in bin t.
        close_correlation: The tracers' own ξ, between CLOSE_ANGLES and between CLOSE_VELOCITIES.
            It is NaN in a ring that has too few pairs.
        pairs: (N_z, C) Σ s_I s_q.
        deep_pairs: (N_z, C) Σ s_I s_q ρ_I.
        forest_pairs: (N_z, C) Σ s_I s_J for the pairs IJ.
        forest_neighbours, tracer_neighbours: (N_z, C) Σ s_I s_J and Σ s_q s_p, kept or not.
        two_tracers: (N_z, C, C) Σ s_I s_q s_p, with p ~ q and Ip.
        two_forests: (N_z, C, C) Σ s_I s_q s_J w_q / r, with J ~ I and Jq.
        aligned: (N_z, C, C) Σ s_I s_q s_J s_p, with J ~ I, p ~ q and Jp.
        crossed: (N_z, C, C) the same with p ~ I and J ~ q.
        spokes: (N_z, C, C) Σ s_I s_q s_p ρ_I, with p ~ I.
        mixed_spokes: (N_z, C, C) Σ s_I s_q s_J ρ_I, with J ~ I and IJ.
        bystanders: (N_z, C, C) Σ s_I s_q s_J ρ_J, with J ~ I.
        mixed_triangles: (N_z, C, C) Σ s_I s_q s_J, with J ~ q and IJ.
        mixed_quadrangles: (N_z, C, C) Σ s_I s_q s_J s_K, with J ~ q, K ~ I and JK.
        forest_triangles: (N_z, C, C) the mixed triangles again, by the ring of their pair of forests.
        forest_quadrangles: (N_z, C, C) likewise.
    """

    ring_edges: Array
    density: Array
    shot_noise: Array
    forest_density: Array
    profile_power: Array
    bin_shares: Array
    coverage: Array
    close_correlation: Array
    pairs: Array
    deep_pairs: Array
    forest_pairs: Array
    forest_neighbours: Array
    tracer_neighbours: Array
    two_tracers: Array
    two_forests: Array
    aligned: Array
    crossed: Array
    spokes: Array
    mixed_spokes: Array
    bystanders: Array
    mixed_triangles: Array
    mixed_quadrangles: Array
    forest_triangles: Array
    forest_quadrangles: Array


def tracer_statistics(
    bands: Bands,
    theta_edges: Array,
    *,
    vectors: Array,
    z_weight: Array,
    extent: Array,
    quasar: Array,
    plates: Array,
    tracer_vectors: Array,
    tracer_velocity: Array,
    tracer_weight: Array,
    own_tracer: Array,
    profile: Array,
    fisher: Array,
) -> TracerStatistics:
    """The statistics of n forests and m tracers, each in any order.

    Args:
        vectors, z_weight, extent, quasar, plates: The forests, as for `sky_statistics`.
        tracer_vectors, tracer_velocity, tracer_weight: (m, 3), (m,) in km/s, and (m,).
        own_tracer: (n,) the index of each forest's own quasar among the tracers, or −1.
        profile: (2P, 2P) f_αᵗ V f_β, for f_α = Σ_q w_q s_α over all tracers, and the forests' mean W, V.
        fisher: (2P, 2P) Σ_q w_q s_αᵗ V s_β.
    """
    weight_scale = tracer_weight @ tracer_weight / tracer_weight.sum()
    tracer_weight = tracer_weight / weight_scale
    # A tracer has the label of the forests behind it, or else one of its own.
    quasar = np.unique(quasar, return_inverse=True)[1]
    tracer_quasar = len(quasar) + np.arange(len(tracer_weight))
    has_own = own_tracer >= 0
    tracer_quasar[own_tracer[has_own]] = quasar[has_own]
    forest_order = curve_order(vectors, extent[:, 0])
    tracer_order = curve_order(tracer_vectors, tracer_velocity)
    ring_edges = _ring_edges(vectors, tracer_vectors)

    def forests_with(weight: Array) -> tuple[WeightedPoints, Array]:
        present = forest_order[weight[forest_order] > 0]
        points = WeightedPoints(
            vectors=vectors[present],
            weight=weight[present],
            quasar=quasar[present],
            plates=plates[present],
            ring_edges=ring_edges,
        )
        return points, present

    def tracers_with(weight: Array) -> tuple[WeightedPoints, Array]:
        present = tracer_order[weight[tracer_order] > 0]
        points = WeightedPoints(
            vectors=tracer_vectors[present],
            weight=weight[present],
            quasar=tracer_quasar[present],
            plates=np.zeros((len(present), 0), int),
            ring_edges=ring_edges,
            seed=1,
        )
        return points, present

    z_groups, z_length = redshift_groups(bands), lengths_under_hats(bands, extent)
    tracer_hats = hats(bands.velocity, tracer_velocity)
    samples = []
    for z_group in z_groups:
        depth = z_weight @ z_group * reciprocal(z_length @ z_group)
        forests, forest_indices = forests_with(np.where(depth > 0, z_weight @ z_group, 0))
        tracers, tracer_indices = tracers_with(z_group @ tracer_hats * tracer_weight)
        samples.append(
            _sampled_sums(forests, tracers, depth=depth[forest_indices], weight=tracer_weight[tracer_indices])
        )

    all_forests, _ = forests_with(z_weight.sum(axis=1))
    all_tracers, _ = tracers_with(tracer_weight)
    bin_shares, coverage = _coverage(all_forests, all_tracers, theta_edges)
    density, shot_noise, forest_density = _along_the_line_of_sight(
        bands,
        extent=extent,
        forest_weight=z_weight.sum(axis=1),
        velocity=tracer_velocity,
        weight=tracer_weight,
    )
    return TracerStatistics(
        ring_edges=ring_edges,
        density=density,
        shot_noise=shot_noise,
        forest_density=forest_density,
        profile_power=_profile_power(profile, fisher) / weight_scale,
        bin_shares=bin_shares,
        coverage=coverage,
        close_correlation=close_correlation(
            tracer_vectors[tracer_order], tracer_velocity[tracer_order], tracer_weight[tracer_order]
        ),
        **on_z_nodes(samples, z_groups),
    )


def close_correlation(vectors: Array, velocity: Array, weight: Array) -> Array:
    """ξ of tracers in `curve_order`. Their pairs at larger Δv in the same ring stand for random ones."""
    tree, reach = KDTree(vectors, balanced_tree=False), CLOSE_ANGLES[-1]
    neighbours = tree.query_ball_point(vectors[:: len(vectors) // 200 + 1], reach, return_length=True).mean()
    centres = np.arange(0, len(vectors), int(neighbours * len(vectors) / CLOSE_PAIRS) + 1)
    links = KDTree(vectors[centres]).sparse_distance_matrix(tree, reach, output_type="ndarray")
    links = links[centres[links["i"]] != links["j"]]
    first, second = centres[links["i"]], links["j"]
    counts = np.histogram2d(
        links["v"],
        np.abs(velocity[first] - velocity[second]),
        bins=[CLOSE_ANGLES, np.r_[CLOSE_VELOCITIES, np.inf]],
        weights=weight[first] * weight[second],
    )[0]
    close, distant = counts[:, :-1], counts[:, -1]

    # The chance of each |Δv| for two tracers that are drawn from a smooth distribution in redshift.
    profile = np.bincount(((velocity - velocity.min()) / DENSITY_STEP).astype(int), weight) / weight.sum()
    at_zero, at_one_step = profile @ profile, profile[1:] @ profile[:-1]
    middles = (CLOSE_VELOCITIES[1:] + CLOSE_VELOCITIES[:-1]) / 2
    chance = (
        np.interp(middles, [0, DENSITY_STEP], [at_zero, at_one_step])
        * 2
        * np.diff(CLOSE_VELOCITIES)
        / DENSITY_STEP
    )
    expected = np.outer(distant, chance) / max(1 - chance.sum(), 1e-3)
    enough = (distant > FEWEST_DISTANT_PAIRS * np.mean(weight) ** 2)[:, None] & (chance.sum() < 0.5)
    return np.where(enough, close * reciprocal(expected) - 1, np.nan)


def _ring_edges(forests: Array, tracers: Array) -> Array:
    """RING_EDGES, scaled down if they would reach beyond the widest pair."""
    centre = forests.mean(axis=0)
    widest = np.linalg.norm(forests - centre, axis=1).max() + np.linalg.norm(tracers - centre, axis=1).max()
    return RING_EDGES * np.clip(widest / RING_EDGES[-1], 0.01, 1)


def _along_the_line_of_sight(
    bands: Bands, *, extent: Array, forest_weight: Array, velocity: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """`density`, `shot_noise` and `forest_density`, each (N_z,), as means over the pairs of each z hat."""
    edges, hat_cells = velocity_cells(bands, extent)
    forests = weight_per_length(edges, extent, forest_weight)
    cell = np.searchsorted(edges, velocity) - 1
    inside = (cell >= 0) & (cell < len(forests))
    forests_at_tracer = np.where(inside, forests[cell.clip(0, len(forests) - 1)], 0).clip(min=0)

    # The density of the other tracers about each one, so that its own weight does not count.
    low, high = bands.velocity[[0, -1]]
    n_steps = int(np.ceil((high - low) / DENSITY_STEP))
    step = ((velocity - low) / (high - low) * n_steps).astype(int).clip(0, n_steps - 1)
    others = (np.bincount(step, weight)[step] - weight) * n_steps / (high - low)

    in_pairs = hats(bands.velocity, velocity) * weight * forests_at_tracer
    total = in_pairs.sum(axis=1)
    in_pairs *= reciprocal(total)[:, None]
    # Tracers beyond the forests' ends still make pairs, with a little information.
    shot_noise = np.where(total > 0, in_pairs @ weight, weight @ weight / weight.sum())
    own_mean = hat_cells @ forests**2 * reciprocal(hat_cells @ forests)
    return in_pairs @ others, shot_noise, in_pairs @ forests_at_tracer * reciprocal(own_mean)


def _profile_power(profile: Array, fisher: Array) -> Array:
    """(P, 2, 2) the elements of L⁻¹ profile L⁻ᵗ within each band, for L Lᵗ = fisher."""
    # The two matrices are not accurate enough to be compared in the weakest directions.
    scale, values, vectors = scaled_eigh(fisher, cut=1e-4)
    inverse_root = (vectors / np.sqrt(values)) @ vectors.T * reciprocal(scale)
    n_bands = len(fisher) // 2
    whitened = (inverse_root @ profile @ inverse_root.T).reshape(2, n_bands, 2, n_bands)
    return np.einsum("paqa->apq", whitened)


def _coverage(forests: WeightedPoints, tracers: WeightedPoints, theta_edges: Array) -> tuple[Array, Array]:
    """`bin_shares` and `coverage`, from all the tracers about a sample of the forests."""
    edges = np.array([chord(theta) for theta in Rings(theta_edges, extended=True).bin_edges])
    n_bins, tree = len(edges) - 1, KDTree(tracers.vectors, balanced_tree=False)
    in_reach = tree.query_ball_point(forests.vectors[forests.draw_evenly(50)], edges[-1], return_length=True)
    count = int(np.clip(COVERAGE_PAIRS / max(in_reach.mean(), 1), 100, COVERAGE_FORESTS))
    if count >= len(forests.share):
        centres, share = np.arange(len(forests.share)), forests.share
    else:
        centres, repeats = np.unique(forests.draw_evenly(count), return_counts=True)
        share = repeats / count

    links = KDTree(forests.vectors[centres]).sparse_distance_matrix(tree, edges[-1], output_type="ndarray")
    links = links[forests.distinct(centres[links["i"]], links["j"], tracers) & (links["v"] < edges[-1])]
    theta_bin, tracer_share = np.searchsorted(edges, links["v"], side="right") - 1, tracers.share[links["j"]]
    by_forest = np.bincount(links["i"] * n_bins + theta_bin, tracer_share, len(centres) * n_bins)
    by_forest = by_forest.reshape(-1, n_bins)
    bin_shares = share @ by_forest

    # Each tracer with itself is shot noise, which the covariance has already.
    deviations = by_forest - bin_shares
    shot_noise = np.bincount(theta_bin, share[links["i"]] * tracer_share**2, n_bins)
    covariance = (deviations.T * share) @ deviations - np.diag(shot_noise)
    scale = reciprocal(np.sqrt(bin_shares))
    measured = slice(len(theta_edges) - 1)
    relative = (covariance * np.outer(scale, scale))[measured, measured]
    return bin_shares, positive_definite(relative[None], floor=0)[0]


def _number_of_draws(n_forests: int, n_tracers: int) -> int:
    if n_forests + n_tracers <= FEW_POINTS:
        return min(DRAWS_PER_FOREST * n_forests, MAX_DRAWS)
    return int(np.clip(DRAWS_PER_FOREST_IF_COSTLY * n_forests, MIN_DRAWS, MAX_DRAWS))


def _sampled_sums(
    forests: WeightedPoints, tracers: WeightedPoints, *, depth: Array, weight: Array
) -> dict[str, Array]:
    """The sums in rings at one redshift, for the forests' weight per unit length and the tracers' weight."""
    n_rings = len(forests.ring_edges) - 1
    sums = {name: np.zeros(n_rings) for name in _BY_RING}
    sums |= {name: np.zeros((n_rings, n_rings)) for name in _BY_TWO_RINGS}
    if not (len(depth) and len(weight)):
        return sums
    depth, weight = depth / (forests.share @ depth), weight / (tracers.share @ weight)
    forest_sizes, tracer_sizes = forests.thinned_sizes(), tracers.thinned_sizes()

    def forests_near(
        owner: WeightedPoints, centres: Array, ring: int, kept: bool = False
    ) -> tuple[Array, Array]:
        return forests.draw_neighbours(centres, ring, forest_sizes[ring], only_kept=kept, centres_of=owner)

    def tracers_near(owner: WeightedPoints, centres: Array, ring: int) -> tuple[Array, Array]:
        return tracers.draw_neighbours(centres, ring, tracer_sizes[ring], only_kept=False, centres_of=owner)

    n_draws = _number_of_draws(len(depth), len(weight))
    corners, tracer_corners = forests.draw_evenly(n_draws), tracers.draw_evenly(n_draws)
    cross = PairSample(corners, [tracers_near(forests, corners, ring) for ring in range(n_rings)])
    auto = PairSample(corners, [forests_near(forests, corners, ring, kept=True) for ring in range(n_rings)])
    sums["pairs"] = cross.sum(1.0)
    sums["deep_pairs"] = cross.sum(depth[cross.i])
    sums["forest_pairs"] = auto.sum(1.0)

    def drawn(found: tuple[Array, Array], pairs: PairSample) -> tuple[Array, Array]:
        """What was found near the corners, for each of the pairs."""
        points, density = found
        return points[pairs.draw], density[pairs.draw]

    for ring in range(n_rings):
        forest_by_corner = forests_near(forests, corners, ring)
        tracer_by_corner = tracers_near(forests, corners, ring)
        sums["forest_neighbours"][ring] = forest_by_corner[1].mean()
        sums["tracer_neighbours"][ring] = tracers_near(tracers, tracer_corners, ring)[1].mean()

        # Pairs Iq, with a forest and a tracer near each end. None of them may be the other end.
        i, q = cross.i, cross.j
        forest_i, s_forest_i = drawn(forest_by_corner, cross)
        tracer_i, s_tracer_i = drawn(tracer_by_corner, cross)
        forest_q, s_forest_q = forests_near(tracers, q, ring)
        tracer_q, s_tracer_q = tracers_near(tracers, q, ring)
        s_tracer_i = np.where(tracers.distinct(tracer_i, q), s_tracer_i, 0)
        s_forest_q = np.where(forests.distinct(forest_q, i), s_forest_q, 0)
        terms: dict[str, tuple[Array | bool, Array]] = {
            "two_tracers": (forests.is_pair(i, tracer_q, tracers), s_tracer_q),
            "two_forests": (forests.is_pair(forest_i, q, tracers), s_forest_i * weight[q]),
            "aligned": (forests.is_pair(forest_i, tracer_q, tracers), s_forest_i * s_tracer_q),
            "crossed": (forests.is_pair(forest_q, tracer_i, tracers), s_forest_q * s_tracer_i),
            "spokes": (True, s_tracer_i * depth[i]),
            "mixed_spokes": (forests.kept(i, forest_i), s_forest_i * depth[i]),
            "bystanders": (True, s_forest_i * depth[forest_i]),
            "mixed_triangles": (forests.is_pair(i, forest_q), s_forest_q),
            "mixed_quadrangles": (forests.is_pair(forest_i, forest_q), s_forest_i * s_forest_q),
        }
        for name, (is_closed, density) in terms.items():
            sums[name][:, ring] = cross.sum(np.where(is_closed, density, 0))

        # Pairs IJ, with a tracer near I and a forest near J.
        i, j = auto.i, auto.j
        tracer_i, s_tracer_i = drawn(tracer_by_corner, auto)
        forest_j, s_forest_j = forests_near(forests, j, ring)
        is_triangle = forests.is_pair(j, tracer_i, tracers)
        is_quadrangle = forests.is_pair(forest_j, tracer_i, tracers) & forests.distinct(forest_j, i)
        sums["forest_triangles"][:, ring] = auto.sum(np.where(is_triangle, s_tracer_i, 0))
        sums["forest_quadrangles"][:, ring] = auto.sum(np.where(is_quadrangle, s_tracer_i * s_forest_j, 0))
    return sums
