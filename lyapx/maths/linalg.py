"""Symmetric matrices that are singular, and whose diagonals span many decades."""

import numpy as np

from lyapx.maths.units import Array

EIGENVALUE_CUT = 1e-10


def scaled_eigh(matrix: Array, *, cut: float = EIGENVALUE_CUT) -> tuple[Array, Array, Array]:
    """Factor a positive semi-definite F (n, n) as diag(s) V diag(λ) Vᵗ diag(s), with s = √diag F.

    Returns s (n,), and the λ (r,) and V (n, r) with λ above `cut` times the largest.
    """
    scale = np.sqrt(np.clip(np.diag(matrix), 0, None))
    live = scale > 0
    if not live.any():
        return scale, np.zeros(0), np.zeros((len(scale), 0))
    values, vectors = np.linalg.eigh(matrix[np.ix_(live, live)] / np.outer(scale[live], scale[live]))
    kept = values > cut * values[-1]
    full = np.zeros((len(scale), kept.sum()))
    full[live] = vectors[:, kept]
    return scale, values[kept], full


def reciprocal(x: Array) -> Array:
    """1 / x, and zero where x is zero."""
    return np.divide(1.0, x, out=np.zeros(np.shape(x)), where=x != 0)


def pseudo_inverse(matrix: Array, *, cut: float = EIGENVALUE_CUT) -> tuple[Array, Array]:
    """A generalised inverse (n, n) of F, and (n,) whether F determines each parameter on its own.

    A parameter is undetermined if it takes part in a direction that F does not constrain: the
    generalised inverse would give it a finite error that is not there.
    """
    scale, values, vectors = scaled_eigh(matrix, cut=cut)
    determined = 1 - np.sum(vectors**2, axis=1) < 1e-6
    vectors = vectors * reciprocal(scale)[:, None]
    return (vectors / values) @ vectors.T, determined
