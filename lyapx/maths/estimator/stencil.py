"""Matrices whose rows are short stencils that move steadily to the right."""

from copy import copy
from typing import Literal

import numpy as np

from lyapx.compiling import compiled
from lyapx.maths.units import Array

BLOCK_ROWS = 48


class Stencil:
    """The matrix A[i, starts[i] + j] = values[i, j], multiplied block by block so that BLAS skips its zeros.

    Attributes:
        dense: (n, m) the columns from `offset` on that hold anything.
        blocks: The rows and columns of each non-zero block.
    """

    def __init__(self, values: Array, starts: Array) -> None:
        n, width = values.shape
        self.offset = int(starts[0])
        first = starts - self.offset
        self.dense = np.zeros((n, first[-1] + width), values.dtype)
        place_rows(self.dense, np.ascontiguousarray(values), first)
        edges = [*range(0, n, BLOCK_ROWS), n]
        self.blocks = [
            (slice(top, end), slice(int(first[top]), int(first[end - 1]) + width))
            for top, end in zip(edges, edges[1:], strict=False)
        ]

    @property
    def columns(self) -> slice:
        """Where `dense` lies among all columns."""
        return slice(self.offset, self.offset + self.dense.shape[1])

    def times(self, matrix: Array) -> Array:
        """A X, for X (m, r)."""
        product = np.empty((len(self.dense), matrix.shape[1]), self.dense.dtype)
        for rows, columns in self.blocks:
            np.matmul(self.dense[rows, columns], matrix[columns], out=product[rows])
        return product

    def sandwich(self, symmetric: Array, order: Literal["C", "F"] = "C") -> Array:
        """(n, n) a matrix whose lower triangle is that of A S Aᵗ, for S (m, m). The rest is undefined."""
        half = np.empty(self.dense.shape, self.dense.dtype)
        for rows, columns in self.blocks:
            end = columns.stop
            np.matmul(self.dense[rows, columns], symmetric[columns, :end], out=half[rows, :end])
        product = np.empty((len(half), len(half)), half.dtype, order)
        for rows, columns in self.blocks:
            np.matmul(
                half[rows.start :, columns], self.dense[rows, columns].T, out=product[rows.start :, rows]
            )
        return product

    def within(self, n_columns: int) -> "Stencil":
        """The same matrix with only the columns 0 … n_columns − 1, which it must already span."""
        part = copy(self)
        part.offset, part.dense = 0, self.dense[:, -self.offset : n_columns - self.offset]
        part.blocks = [
            (rows, slice(max(columns.start + self.offset, 0), min(columns.stop + self.offset, n_columns)))
            for rows, columns in self.blocks
        ]
        return part


@compiled
def place_rows(matrix: Array, values: Array, starts: Array) -> None:
    """matrix[i, starts[i] + j] = values[i, j]."""
    for i in range(len(values)):
        for j in range(np.uint64(values.shape[1])):
            matrix[i, np.uint64(starts[i]) + j] = values[i, j]
