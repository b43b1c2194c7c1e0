"""Matrices kept as products of sparse matrices and rotations, which cost far less than the dense whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lyapx.maths.linalg import EIGENVALUE_CUT, reciprocal
from lyapx.maths.units import Array

# What is left of a column below this fraction of its length is round-off.
ABSORBED = 1e-9
# LAPACK applies this many Householder reflections at a time.
_BLOCK = 128


def _column_lengths(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def independent_columns(matrix: Array) -> Array:
    """The indices of columns that span a matrix, judged after scaling each to unit length."""
    if not matrix.any():
        return np.zeros(0, dtype=int)
    products = matrix.T @ matrix
    scale = reciprocal(np.sqrt(np.diag(products)))
    products *= scale
    products *= scale[:, None]
    # A Cholesky factorisation that takes the most independent column next, until none is left.
    _, pivots, rank, _ = lapack.dpstrf(products.T, tol=EIGENVALUE_CUT, overwrite_a=True)
    return pivots[: min(rank, len(matrix))] - 1


class Rotation:
    """A part of Qᵗ, for the QR factorisation of `columns` (m, r), with r ≥ 1.

    It gives the r components of a vector along the columns if `along`, and otherwise the m − r across them.
    """

    def __init__(self, columns: Array, *, along: bool) -> None:
        size, rank = columns.shape
        self._reflectors, self._blocks, _ = lapack.dgeqrt(min(_BLOCK, rank), columns)
        self._kept = slice(rank) if along else slice(rank, None)
        self.shape = (rank if along else size - rank, size)
        # The numbers read in one product, as for a sparse matrix. Each reflection is read twice.
        self.size = rank * (2 * size - rank)

    @property
    def triangle(self) -> Array:
        """R, (r, r): the components of the columns along themselves."""
        rank = self._reflectors.shape[1]
        return np.tril(self._reflectors[:rank].T).T

    def __matmul__(self, array: Array) -> Array:
        return self._multiplied(array, transposed=False)[self._kept]

    def transposed_times(self, array: Array) -> Array:
        """The transpose times an array."""
        padded = np.zeros((self.shape[1], *array.shape[1:]))
        padded[self._kept] = array
        return self._multiplied(padded, transposed=True)

    def _multiplied(self, array: Array, *, transposed: bool) -> Array:
        if not array.size:
            return array
        # LAPACK sees a C array as its transpose, so Q goes on the right and nothing is reordered.
        vectors = array.reshape(len(array), -1).T
        product, _ = lapack.dgemqrt(
            self._reflectors, self._blocks, vectors, side="R", trans="T" if transposed else "N"
        )
        return product.T.reshape(array.shape)


@dataclass(frozen=True, eq=False)
class Product:
    """A matrix: `first`, dense or sparse, multiplied from the left by each of `steps` in turn.

    A step is a sparse matrix, or has `shape`, `size`, `@` and `transposed_times`, as a Rotation does.
    """

    first: Any
    steps: tuple[Any, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        last = self.steps[-1] if self.steps else self.first
        return last.shape[0], self.first.shape[1]

    @property
    def size(self) -> int:
        """The numbers that a product with a vector reads."""
        return self.first.size + sum(step.size for step in self.steps)

    def then(self, step: Any) -> "Product":
        """The step times this."""
        return Product(self.first, (*self.steps, step))

    def times(self, matrix: Any) -> "Product":
        """This times a sparse matrix."""
        return Product(self.first @ matrix, self.steps)

    def columns(self, chosen: Array) -> "Product":
        """The columns that a mask flags."""
        return Product(self.first[:, np.flatnonzero(chosen)], self.steps)

    def __matmul__(self, array: Array) -> Array:
        array = self.first @ array
        for step in self.steps:
            array = step @ array
        return array

    def by_columns(self) -> Array:
        """The dense matrix, with exact zeros in the columns of which a rotation leaves only round-off."""
        matrix = self.first.toarray(order="C") if sparse.issparse(self.first) else self.first
        for step in self.steps:
            before = matrix
            matrix = step @ before
            if isinstance(step, Rotation):
                matrix[:, _column_lengths(matrix) <= ABSORBED * _column_lengths(before)] = 0
        return matrix

    def by_rows(self) -> Array:
        """The dense matrix, in a time that grows with its height and not its width."""
        if not self.steps:
            return self.by_columns()
        transpose = np.eye(self.shape[0])
        for step in reversed(self.steps):
            transpose = step.T @ transpose if sparse.issparse(step) else step.transposed_times(transpose)
        return np.ascontiguousarray(transpose.T @ self.first)
