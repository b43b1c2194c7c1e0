"""Stacks of small matrices: one across the P bands for each row, or one across the T rows for each band."""

import numpy as np

from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.units import Array


def fisher_roots(fisher: Array) -> tuple[Array, Array]:
    """L of Eq. (C1) and its generalised inverse, each (T, P, P), for Fisher matrices F (T, P, P).

    L = D^½ ρ^½, where F = D^½ ρ D^½ and ρ has a unit diagonal. Of all roots, this symmetric one keeps each
    component of the whitened gradient L⁻¹ g closest to its own band.
    """
    roots, inverses = np.zeros_like(fisher), np.zeros_like(fisher)
    for row, block in enumerate(fisher):
        scale, values, vectors = scaled_eigh(block)
        roots[row] = scale[:, None] * (vectors * np.sqrt(values)) @ vectors.T
        inverses[row] = (vectors / np.sqrt(values)) @ vectors.T * reciprocal(scale)
    return roots, inverses


def diagonals(blocks: Array) -> Array:
    """(n, m) the diagonal of each of the matrices (n, m, m)."""
    return np.einsum("naa->na", blocks)


def outer(left: Array, right: Array) -> Array:
    """(P, n, m) the outer product of (P, n) and (P, m), band by band."""
    return left[:, :, None] * right[:, None, :]


def with_p1d_row(*, p1d: Array, p1d_with_pairs: Array, pairs: Array) -> Array:
    """(P, T, T) symmetric matrices from their three parts, of shapes (P, 1), (P, B) and (P, B, B)."""
    return np.block([[p1d[:, None], p1d_with_pairs[:, None, :]], [p1d_with_pairs[:, :, None], pairs]])


def restricted(blocks: Array, kept: Array) -> Array:
    """The blocks (P, T, T), with the identity in the rows that are not `kept` (T, P)."""
    both_kept = kept.T[:, :, None] & kept.T[:, None, :]
    return np.where(both_kept, blocks, np.eye(len(kept)))


def matrix_power(blocks: Array, power: float, *, floor: float = 1e-6) -> Array:
    """(..., T, T) each symmetric block to a real power, after raising its eigenvalues to `floor`."""
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.maximum(values, floor)[..., None, :] ** power) @ vectors.mT


def positive_definite(blocks: Array, *, floor: float = 1e-6) -> Array:
    """(P, T, T) the symmetric blocks, with their eigenvalues raised to `floor`."""
    return matrix_power(blocks, 1, floor=floor)
