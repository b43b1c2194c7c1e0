"""The Fisher matrix Σ w_q s_αᵗ W_I s_β, pair by pair.

It is linear in W_I, so each tracer meets only V = Σ_I W_I, the sum of its forests in a θ bin.
"""

from itertools import pairwise

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.tracers.pairs import TracerPairs
from lyapx.maths.estimator.tracers.signal import TracerSignal
from lyapx.maths.estimator.tracers.sums import TracerSums
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array


def add_fisher(
    fisher: Array,
    pairs: TracerPairs,
    *,
    forests: WeightedForests,
    tracers: Tracers,
    signal: TracerSignal,
    n_bands: Array,
) -> None:
    """Add the pairs to `fisher` (bins, 2, N_z, N_k, 2, N_z, N_k), in (s/km)²: Eq. (23), with a tracer for J.

    `forests` and `signal` are on one level of the grid, and `n_bands` (bins,) counts each bin's k∥ bands.
    """
    pairs = pairs.where(np.lexsort((pairs.theta_bin, pairs.tracer)))
    _, starts = np.unique(np.c_[pairs.tracer, pairs.theta_bin], axis=0, return_index=True)
    for first, last in pairwise(np.r_[starts, len(pairs.tracer)]):
        tracer, theta_bin = pairs.tracer[first], pairs.theta_bin[first]
        partners = forests.indices[pairs.forest[first:last]]
        cells, n_k = forests.cells(partners), n_bands[theta_bin]
        summed_weight, _ = forests.summed(partners, groups=np.zeros(len(partners), int), cells=cells)
        nodes, derivatives = signal.of_one(tracers.velocity[tracer], cells, n_k)
        s = derivatives.reshape(len(derivatives), -1)
        products = s.T @ (summed_weight[:, 0] @ s)
        z, shape = slice(nodes.start, nodes.stop), derivatives.shape[1:]
        fisher[theta_bin, :, z, :n_k, :, z, :n_k] += tracers.weight[tracer] * products.reshape(*shape, *shape)


def completed_fisher(sums: TracerSums) -> Array:
    """(b, 2P, 2P) of the θ bins that were summed pairwise."""
    n_bins, n_parts, n_z, n_k = sums.fisher.shape[:4]
    size = n_parts * n_z * n_k
    fisher = sums.fisher.reshape(n_bins, size, size)
    # The hats on the grid ring a little beyond their ends, which must not pass for a measurement.
    is_covered = np.tile(np.repeat(sums.coverage > 0, n_k, axis=1), n_parts)
    return np.where(is_covered[:, :, None] & is_covered[:, None, :], (fisher + fisher.mT) / 2, 0.0)


def add_coverage(
    coverage: Array, pairs: TracerPairs, *, bands: Bands, extent: Array, velocity: Array
) -> None:
    """Count in `coverage` (bins, N_z) the pairs that have a midpoint under each z hat.

    `extent` (forests, 2) is each forest's first and last pixel and `velocity` each tracer's place, in km/s.
    """
    midpoints = (extent[pairs.forest] + velocity[pairs.tracer, None]) / 2
    first, stop = bands.nodes_under(low=midpoints[:, 0], high=midpoints[:, 1])
    for node in range(len(bands.z)):
        is_under = (first <= node) & (node < stop)
        coverage[:, node] += np.bincount(pairs.theta_bin[is_under], minlength=len(coverage))
