"""Orthogonal splits of whitened data, into what some columns can describe and what they cannot."""

import numpy as np
from scipy.linalg import lapack

from lyapx.maths.linalg import EIGENVALUE_CUT
from lyapx.maths.units import Array


def independent_columns(matrix: Array) -> Array:
    """The indices of columns that span a matrix, judged after scaling each to unit length."""
    norms = np.linalg.norm(matrix, axis=0)
    live = np.flatnonzero(norms)
    if not len(live):
        return live
    unit = matrix[:, live] / norms[live]
    _, pivots, rank, _ = lapack.dpstrf((unit.T @ unit).T, tol=EIGENVALUE_CUT, overwrite_a=True)
    return live[pivots[: min(rank, len(matrix))] - 1]


def rotated(columns: Array, arrays: list[Array]) -> list[Array]:
    """Qᵗ times each array (m, ...), for an orthogonal Q whose first r columns span `columns` (m, r)."""
    if not columns.size:
        return arrays
    workspace = 64 * (max(columns.shape[1], *(array.size // len(array) for array in arrays)) + 65)
    reflectors, scales, _, _ = lapack.dgeqrf(columns, lwork=workspace)

    def rotate(array: Array) -> Array:
        flat = array.reshape(len(array), -1)
        return lapack.dormqr("L", "T", reflectors, scales, flat, workspace)[0].reshape(array.shape)

    return [rotate(array) if array.size else array for array in arrays]
