"""The Fisher matrix of a θ bin from local weights, as local/fisher.py makes it for pairs of forests.

A tracer's local weight is its own weight, in one segment and at every k∥. The window's Fisher matrix is
rescaled from the overlap of a typical pair to that of the bin's pairs.
"""

import numpy as np

from lyapx.maths.estimator.data_window import window_scale
from lyapx.maths.estimator.estimator import SampleSums
from lyapx.maths.estimator.local import checks
from lyapx.maths.estimator.local.fisher import Reference, measured_bands
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.estimator.tracers.pairwise import completed_fisher
from lyapx.maths.estimator.tracers.sums import TracerSums
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.tracer_measurement import N_PARTS, TracerWindow
from lyapx.maths.units import Array


class LocalTracerFisher:
    """`window` was made from the forests of `sample`, and from tracers with a total weight of 1.

    Args:
        tracer_share: (segments,) the share of all tracers' weight in each segment. The window samples
            their redshifts more coarsely, but local weights are too rough to be sampled like that.
        average_pair: (segments, N_k) the local weights of an average forest, times a tracer's mean weight.
    """

    def __init__(
        self,
        storage: Storage,
        window: TracerWindow,
        sample: SampleSums,
        *,
        tracer_share: Array,
        average_pair: Array,
    ) -> None:
        segments, self.bands = storage.segments, window.bands
        tracers = tracer_share[None, None]
        mean_weight = sample.local_weight / window_scale(sample.weight)
        self._reference = Reference.of(
            window.fisher,
            overlap=segments.overlap_with_points(mean_weight[None], tracers)[0],
            even=Reference.even(storage.grids, segments, n_parts=N_PARTS),
        )
        self._typical_overlap = segments.overlap_with_points(average_pair[None], tracers)[0]

    def __call__(self, overlap: Array) -> Array:
        """(2P, 2P) in (s/km)², for pairs with this overlap (3, N_z, N_k)."""
        measured = measured_bands(overlap, np.ones(len(self.bands.z)), self._typical_overlap)
        measured = np.tile(measured, N_PARTS)
        return np.where(np.outer(measured, measured), self._reference.rescaled(overlap), 0.0)

    def errors(self, sums: TracerSums, signal: P3D) -> Array:
        """(b,) what local weights would do to a real signal, in σ, in the bins that were summed pairwise."""
        errors = np.full(len(sums.fisher), np.nan)
        for theta_bin, exact in enumerate(completed_fisher(sums)):
            if sums.theta_weight[theta_bin].any():
                theta = sums.theta_moment[theta_bin].sum() / sums.theta_weight[theta_bin].sum()
                power = np.r_[checks.power_on_nodes(signal, self.bands, theta), np.zeros(self.bands.size)]
                errors[theta_bin] = checks.shift_in_sigma(self(sums.overlap[theta_bin]), exact, power)
        return errors
