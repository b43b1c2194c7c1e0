"""Stacks of symmetric matrices: one across bands for each row, or one across rows for each band."""

import numpy as np

from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.units import Array


def fisher_roots(fisher: Array) -> tuple[Array, Array]:
    """L = D^½ ρ^½ and its generalised inverse, each (T, P, P), for F = D^½ ρ D^½ with unit diagonal in ρ.

    Of all roots, the symmetric one keeps each whitened component closest to its own band.
    """
    roots, inverses = np.zeros_like(fisher), np.zeros_like(fisher)
    for row, block in enumerate(fisher):
        scale, values, vectors = scaled_eigh(block)
        roots[row] = scale[:, None] * (vectors * np.sqrt(values)) @ vectors.T
        inverses[row] = (vectors / np.sqrt(values)) @ vectors.T * reciprocal(scale)
    return roots, inverses


def restricted(blocks: Array, kept: Array) -> Array:
    """The blocks (P, T, T), with the identity in the rows that are not `kept` (T, P)."""
    return np.where(kept.T[:, :, None] & kept.T[:, None, :], blocks, np.eye(len(kept)))


def matrix_power(blocks: Array, power: float, *, floor: float = 1e-6) -> Array:
    """(P, T, T) each block to a real power, after raising its eigenvalues to `floor`."""
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.maximum(values, floor)[:, None, :] ** power) @ vectors.transpose(0, 2, 1)
