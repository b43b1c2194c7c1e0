"""What a run with local weights finds out about the error of its own Fisher matrix."""

import logging

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.linalg import pseudo_inverse, reciprocal
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array

# An error of the bands, in σ rms, that deserves a warning.
LARGEST_ERROR = 0.15
# So does a band in which the sample stands for less than this fraction of the survey.
LEAST_SAMPLED = 0.01

log = logging.getLogger("lyapx")


def shift_in_sigma(fisher: Array, true_fisher: Array, power: Array) -> float:
    """The rms error of the bands, in σ, if `fisher` is used for `true_fisher` (P, P) on a power (P,)."""
    inverse, measured = pseudo_inverse(fisher)
    shift = inverse @ (true_fisher - fisher) @ power * reciprocal(np.sqrt(np.diag(inverse)))
    return float(np.sqrt(np.mean(shift[measured] ** 2))) if measured.any() else np.nan


def power_on_nodes(signal: P3D, bands: Bands, theta: float) -> Array:
    """(P,) the Px of a model at one angle in radians, in km/s."""
    p3d = signal(bands.z[:, None, None], k_perp_grid(), bands.k_par[:, None]).reshape(bands.size, -1)
    return p3d @ hankel_matrix(k_perp_grid(), theta)[0]


def report_errors(errors: dict[str, Array]) -> None:
    """Log the errors in σ that the run found in its own Fisher matrix, given by row for each spectrum."""
    worst = {name: np.fmax.reduce(rows, initial=np.nan) for name, rows in errors.items()}
    worst = {name: value for name, value in worst.items() if np.isfinite(value)}
    found = " and ".join(f"{name} by {value:.3f}σ" for name, value in worst.items())
    if max(worst.values(), default=0) > LARGEST_ERROR:
        advice = "Set accuracy.fisher = pairwise to avoid that"
        if worst.get("P1D", 0) > LARGEST_ERROR:
            advice += ". For P1D, a weights.p1d nearer to the data lowers it too"
        log.warning("local weights move the bands of %s (rms). %s", found, advice)
    elif worst:
        log.info("correlate: local weights move the bands of %s (rms)", found)


def warn_of_missed_nodes(bands: Bands, *, sampled: Array, whole: Array, is_measured: Array) -> None:
    """Warn of z nodes that the sample misses. Its two halves agree there, however wrong.

    `sampled` and `whole` are the spread overlaps of P1D in the sample and in the survey. All are (N_z, N_k).
    """
    is_missed = np.any(is_measured & (sampled < LEAST_SAMPLED * whole), axis=1)
    if is_missed.any():
        log.warning(
            "the sample of whole weight matrices has next to no forest at z = %s, so the bands there "
            "may be off by 1σ. Leave those nodes out, or set accuracy.fisher = pairwise",
            ", ".join(f"{z:.3g}" for z in bands.z[is_missed]),
        )
