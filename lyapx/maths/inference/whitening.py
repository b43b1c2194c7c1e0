"""The likelihood of Px from a covariance that is made of small blocks, with no dense matrix."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from lyapx.maths.inference.factors import Product
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.units import Array


def block_likelihood(
    gradient: Array, *, roots: Array, inverse_roots: Array, inflation: Array, origin: Array
) -> Likelihood:
    """The likelihood of a gradient g (T, P) with covariance L X Lᵗ: y = X^(−1/2) L⁻¹ g and A = X^(−1/2) Lᵗ.

    Args:
        roots: L, (T, P, P), one block across the bands for each row. It is zero in the bands with no data.
        inverse_roots: (T, P, P) a generalised L⁻¹, for which L⁻¹ L is an orthogonal projector.
        inflation: X, (P, T, T), one block across the rows for each band.
        origin: (T, P) the bands at which the gradient was taken.
    """
    live = np.asarray(roots.any(axis=2))
    inputs = np.flatnonzero(live)
    rows = zip(roots, live, strict=True)
    transposed_roots = sparse.block_diag([root[np.ix_(kept, kept)].T for root, kept in rows], format="csr")
    inflation_root = np.linalg.cholesky(inflation)
    mixing = _across_rows(np.linalg.inv(inflation_root), live)
    data = mixing @ np.einsum("tab,tb->ta", inverse_roots, gradient)[live]
    design = Product(sparse.csr_array(transposed_roots), (mixing,))
    likelihood = Likelihood(data, design, inputs, design, inputs, origin)
    # Where a row's Fisher matrix is singular, no band affects these combinations of y.
    return likelihood.without(
        _across_rows(inflation_root, live).T @ _null_vectors(roots, inverse_roots, live)
    )


def _across_rows(blocks: Array, live: Array) -> sparse.csr_array:
    """(m, m) for the m bands that are `live` (T, P), from one lower triangle for each band (P, T, T)."""
    position = (np.cumsum(live) - 1).reshape(live.shape)
    band, row, column = np.nonzero(np.tril(blocks) * live.T[:, :, None] * live.T[:, None, :])
    indices = position[row, band], position[column, band]
    return sparse.csr_array((blocks[band, row, column], indices), shape=(live.sum(), live.sum()))


def _null_vectors(roots: Array, inverse_roots: Array, live: Array) -> Array:
    """(m, r) orthonormal vectors that L takes to zero."""
    blocks = []
    for root, inverse, kept in zip(roots, inverse_roots, live, strict=True):
        projector = (inverse @ root)[np.ix_(kept, kept)]
        n_null = len(projector) - round(np.trace(projector))
        blocks.append(np.linalg.eigh(projector)[1][:, :n_null] if n_null else projector[:, :0])
    return block_diag(*blocks)
