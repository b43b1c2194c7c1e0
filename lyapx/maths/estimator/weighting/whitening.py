"""The Cholesky factor of one forest's covariance, applied to its response and its data as it is made."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from lyapx.maths.estimator.stencil import place_rows
from lyapx.maths.units import Array

# How many pixels are factored at a time, and how many cells of W are made at a time.
PIXELS_AT_ONCE, CELLS_AT_ONCE = 64, 96


class Whitening:
    """The matrix [C | X | R] of n pixels, which `solve` turns into [U | U⁻ᵗ X | U⁻ᵗ R], where Uᵗ U = C.

    X (n, e) holds templates and data. R (n, c) is values[i] from the column starts[i] on, so U⁻ᵗ R too is
    zero above a staircase. Matrix products that skip those zeros take half the time of LAPACK's potrf and
    trsm, which are slow at this size.

    Attributes:
        matrix: The caller writes the upper triangle of the signal covariance into its first n columns.
    """

    def __init__(self, vectors: Array, values: Array, starts: Array) -> None:
        n, width = values.shape
        self._first_cell = n + vectors.shape[1]
        self._stops = starts + width
        self.matrix = np.zeros((n, self._first_cell + self._stops[-1]), values.dtype)
        self.factor, self.vectors, self.response = np.hsplit(self.matrix, [n, self._first_cell])
        self.vectors[...] = vectors
        place_rows(self.matrix, values, starts + self._first_cell)

    def solve(self, noise: Array) -> bool:
        """Add the noise variances (n,) to C, and factor it. False if C is not positive definite."""
        matrix, n = self.matrix, len(self.matrix)
        matrix[np.diag_indices(n)] += noise
        cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
        for top in range(0, n, PIXELS_AT_ONCE):
            bottom = min(top + PIXELS_AT_ONCE, n)
            columns = slice(top, self._first_cell + self._stops[bottom - 1])
            rows = matrix[:top, top:bottom].T @ matrix[:top, columns]
            np.subtract(matrix[top:bottom, columns], rows, out=rows)
            corner, failure = cholesky(rows[:, : bottom - top].T, lower=True)
            if failure:
                return False
            np.matmul(invert(corner, lower=True)[0], rows, out=matrix[top:bottom, columns])
            matrix[top:bottom, top:bottom] = corner.T
        return True

    def gram(self, less: Array) -> Array:
        """(c, c) Rᵗ C⁻¹ R − Y Yᵗ once solved, for Y (c, r)."""
        white = self.response
        gram = np.empty((white.shape[1],) * 2, white.dtype)
        for left in range(0, len(gram), CELLS_AT_ONCE):
            cells, top = slice(left, left + CELLS_AT_ONCE), np.searchsorted(self._stops, left, side="right")
            rows = gram[cells, : cells.stop]
            np.matmul(white[top:, cells].T, white[top:, : cells.stop], out=rows)
            rows -= less[cells] @ less[: cells.stop].T.copy()
            gram[:left, cells] = rows[:, :left].T
        return gram
