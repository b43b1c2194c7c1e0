"""Choosing bins that suit a survey's redshifts, pixels, density and extent."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from lyapx.maths.bands import PAPER_Z, Bands
from lyapx.maths.estimator.weighting.response import PixelWindows
from lyapx.maths.forest import Forest
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.units import Array

# The number of pairs of quasars within each of some angles in radians.
PairCounter = Callable[[Array], Array]

# k∥ stops at this fraction of the Nyquist frequency, where the resolution leaves this fraction of the power,
# or at this many s/km, beyond which the forest has little power and the basis grows costly.
NYQUIST_FRACTION, FAINTEST_WINDOW, HIGHEST_K_PAR = 0.8, 0.1, 0.05
# Below this many forests, bands are twice as wide as the paper's.
SMALL_SURVEY = 5000
# Enough that a θ bin is not left empty by pairs that share no redshifts.
FEWEST_PAIRS = 30
# The likelihood is dense, so its cost goes as the cube of the number of bands.
MOST_BANDS = 8000

# At z = 2.3 the BAO peak lies at θ = 0.027, and a wiggle lasts 6e-4 s/km in k∥: four of these nodes.
BAO_K_PAR = np.linspace(0, 0.003, 21)
BAO_THETA = np.r_[
    0,
    0.0005,
    np.linspace(0.001, 0.003, 3),
    np.linspace(0.004, 0.018, 8),
    np.linspace(0.02, 0.033, 14),
    np.linspace(0.034, 0.04, 4),
    np.linspace(0.045, 0.06, 4),
]
# The BAO begins to show with this many forests, and with the pairs that they have at BOSS's density.
BAO_RING, BAO_FORESTS, BAO_PAIRS = np.array([0.02, 0.035]), 30_000, 1.5e6


def z_nodes(low: float, high: float) -> Array:
    """Nodes with the paper's spacing that span these redshifts."""
    origin, step = np.log1p(PAPER_Z[0]), np.diff(np.log1p(PAPER_Z))[0]
    first, last = np.floor((np.log1p([low, high]) - origin) / step)
    return np.expm1(origin + step * np.arange(first, last + 2))


def highest_k_par(forests: Sequence[Forest]) -> float:
    """The k∥ in s/km up to which a typical one of these forests holds signal."""
    k = np.geomspace(1e-4, HIGHEST_K_PAR, 200)
    limits = []
    for forest in forests:
        power = np.mean(np.abs(PixelWindows(forest)(k)) ** 2, axis=0)
        lost = (power < FAINTEST_WINDOW) | (k * forest.pixel_width.max() > NYQUIST_FRACTION * np.pi)
        limits.append(k[max(int(np.argmax(lost)) - 1, 0)] if lost.any() else k[-1])
    return float(np.median(limits))


def sees_bao(n_forests: float, pairs_within: PairCounter) -> bool:
    """Whether a survey is large and wide enough to be worth the BAO's finer bins."""
    return bool(n_forests >= BAO_FORESTS and np.diff(pairs_within(BAO_RING))[0] >= BAO_PAIRS)


def k_par_nodes(k_max: float, n_forests: float, *, bao: bool) -> Array:
    """Nodes in s/km up to `k_max`: even ones from 0, and then logarithmic ones."""
    if bao:
        even, step = BAO_K_PAR, 0.2
    elif n_forests >= SMALL_SURVEY:
        even, step = np.linspace(0, 0.001, 6), 0.2
    else:
        even, step = np.linspace(0, 0.0012, 4), 0.4
    nodes = np.r_[even, even[-1] * np.exp(step * np.arange(1, np.log(k_max / even[-1]) / step))]
    return nodes[nodes <= k_max] if k_max >= nodes[1] else np.array([0, k_max])


def theta_edges(pairs_within: PairCounter, n_forests: float, *, bao: bool) -> Array:
    """Edges in radians. A bin with too few pairs joins the next, and a lone 0 is left if all have too few."""
    if bao:
        candidates = BAO_THETA
    else:
        candidates = np.r_[0, np.geomspace(2e-4, 0.04, 19 if n_forests >= SMALL_SURVEY else 14)]
    counts = pairs_within(candidates)
    kept = [0]
    for edge in range(1, len(candidates)):
        if counts[edge] - counts[kept[-1]] >= FEWEST_PAIRS:
            kept.append(edge)
    return candidates[kept]


def k_perp_nodes(edges: Array) -> Array:
    """Nodes in 1/rad that θ bins with these edges can tell apart: two or more, and at most one a bin.

    Bins somewhat narrower than π/k⊥ follow J0(k⊥θ). If they reach out to θ, they resolve steps of π/θ in k⊥.
    """
    if len(edges) < 2:
        return np.array([0.0, 1000.0])
    widest_so_far = np.maximum.accumulate(np.diff(edges))
    nodes = [0.0]
    while len(nodes) < max(len(edges) - 1, 2):
        following = np.count_nonzero(nodes[-1] * widest_so_far < NYQUIST_FRACTION * np.pi)
        if not following:
            break
        nodes.append(nodes[-1] + np.pi / edges[following])
    return np.array(nodes)


def affordable_z(z: Array, k_par: Array, edges: Array, k_perp: Array) -> Array:
    """The z nodes, or fewer over the same range if Px or P3D would have more than `MOST_BANDS`."""
    per_node = max(Bands(z, k_par).counts_with_signal(edges).sum(), len(k_par) * len(k_perp))
    count = max(MOST_BANDS // per_node, 2)
    return z if len(z) <= count else np.geomspace(1 + z[0], 1 + z[-1], count) - 1


def counted_pairs(ra: Array, dec: Array, most_centres: int = 3000) -> PairCounter:
    """Counts the pairs of quasars at these positions in radians, around an even sample if there are many."""
    vectors = unit_vectors(ra, dec)
    tree, centres = KDTree(vectors), KDTree(vectors[:: math.ceil(len(vectors) / most_centres)])

    def pairs_within(theta: Array) -> Array:
        neighbours = centres.count_neighbors(tree, 2 * np.sin(theta / 2)) - centres.n
        return neighbours * tree.n / centres.n / 2

    return pairs_within


def pairs_in_disc(n_quasars: float, area: float) -> PairCounter:
    """The expected pairs of quasars spread evenly over a flat disc of this area in steradians."""
    diameter = 2 * np.sqrt(area / np.pi)

    def pairs_within(theta: Array) -> Array:
        x = np.minimum(theta / diameter, 1)
        fraction = 1 + 2 / np.pi * ((4 * x**2 - 1) * np.arccos(x) - x * (1 + 2 * x**2) * np.sqrt(1 - x**2))
        return n_quasars * (n_quasars - 1) / 2 * fraction

    return pairs_within
