"""Keeping the forests' mean δ out of the tracer spectrum.

A tracer has δ = 1, and not a contrast about the mean density. So a mean δ(λ), such as a calibration error,
correlates with the tracers' distribution in redshift, and does so alike at every angle. It is measured by
pairing all forests with all tracers, as randoms would, and each θ bin loses its share of that.

That also takes out the mean of the true signal over all pairs, which a prediction must allow for.
"""

import logging

import numpy as np

from lyapx.maths.estimator.local.weights import SPREAD
from lyapx.maths.estimator.tracers.sums import TracerSums
from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array

# With more forests than this, next to no signal goes with the mean, and it is always removed.
MANY_FORESTS = 1000
# With fewer, it is removed if it is detected at this many σ.
DETECTION = 5.0

log = logging.getLogger("lyapx")


def removes_mean(choice: str, *, n_forests: int, stack: Array, summed_weight: Array) -> bool:
    """Whether to remove the mean, for a `choice` of yes, no or auto.

    Args:
        stack: (cells,) Σ u over the forests.
        summed_weight: (cells, cells) Σ W, which is the covariance of Σ u if they are independent.
    """
    if choice != "auto":
        return choice == "yes"
    if n_forests > MANY_FORESTS:
        return True
    significance = (stack @ stack - np.trace(summed_weight)) / (np.sqrt(2) * np.linalg.norm(summed_weight))
    if significance > DETECTION:
        log.info(
            "correlate: the forests have a mean δ (%.0fσ), which is kept out of the tracers' Px", significance
        )
    return bool(significance > DETECTION)


def share_of_all_pairs(
    sums: TracerSums, *, all_overlap: Array, profile: Array, n_k: int
) -> tuple[Array, Array]:
    """Each bin's share (B,) of all pairs, and its share of their gradient, in the shape of `sums.gradient`.

    Args:
        all_overlap: (3, N_z, N_k) of all forests with all tracers.
        profile: (cells, 2P) Σ w_q s_α(v) over all tracers.
        n_k: How many k∥ bands every bin measures.
    """
    of_bins, of_all = sums.overlap[:, SPREAD], all_overlap[SPREAD]
    gradient_of_all = (sums.stack.T @ profile).reshape(-1, 1, *sums.gradient.shape[2:])
    share = of_bins[:, :, :n_k].sum(axis=(1, 2)) / of_all[:, :n_k].sum()
    return share, gradient_of_all * (of_bins * reciprocal(of_all))[:, None]
