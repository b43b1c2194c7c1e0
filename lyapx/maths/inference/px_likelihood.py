"""From a measurement's sums to its likelihood, with a chosen covariance."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular

from lyapx.errors import LyapxError
from lyapx.maths.inference.factors import Product
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import fisher_roots
from lyapx.maths.uncertainty.covariance import MIN_REGIONS, estimator_covariance
from lyapx.maths.uncertainty.gaussian import GaussianCovariance
from lyapx.maths.units import Array

# The likelihood is a few dense matrices of this side, 1.2 GB each.
MAX_BANDS = 12_000


def px_likelihood(measurement: Measurement, covariance: str, model: FluxPower) -> Likelihood:
    """The likelihood of all Px bands about the measurement's fiducial."""
    live = np.einsum("taa->ta", measurement.fisher) > 0
    check_size(live.sum(), "Px")
    if _stacks(measurement, covariance):
        return _stacked_likelihood(measurement, covariance, model)
    errors = estimator_covariance(measurement, covariance, model)
    return block_likelihood(
        measurement.gradient,
        roots=errors.roots,
        inverse_roots=errors.inverse_roots,
        inflation=errors.relative,
        origin=measurement.fiducial,
    )


def _stacks(measurement: Measurement, covariance: str) -> bool:
    """Whether this is a sum whose parts each have a covariance of this kind, beyond their Fisher matrix."""
    if not measurement.parts or covariance == "fisher":
        return False
    return covariance == "gaussian" or all(len(p.region_gradient) >= MIN_REGIONS for p in measurement.parts)


def _stacked_likelihood(total: Measurement, covariance: str, model: FluxPower) -> Likelihood:
    """The product of the likelihoods of a sum's parts, in which each counts by its own covariance.

    They are added in the variables Lᵗ p, for the L of the sum, where their precision H is well conditioned.
    Part i adds M X⁻¹ Mᵗ to it, with M = L⁻¹ L_i. For H = R Rᵗ, A = Rᵗ Lᵗ.
    """
    roots, inverse_roots = fisher_roots(total.fisher)
    live: Array = np.asarray(roots.any(axis=2))
    rows = [slice(stop - size, stop) for size, stop in zip(live.sum(1), np.cumsum(live.sum(1)), strict=True)]
    inputs = np.flatnonzero(live)
    row_of = inputs // total.bands.size
    # Directions that no part measures get unit precision, and no band affects them.
    unmeasured = np.eye(total.bands.size) - inverse_roots @ roots
    precision = block_diag(*(block[np.ix_(kept, kept)] for block, kept in zip(unmeasured, live, strict=True)))
    gradient = np.zeros(len(inputs))
    amplitudes = GaussianCovariance(total, model).amplitudes(total.gradient)
    for part in total.parts:
        errors = estimator_covariance(part, covariance, model, amplitudes=amplitudes)
        mapping, inverse = (inverse_roots @ errors.roots)[live], np.linalg.inv(errors.relative)
        white = np.einsum("tab,tb->ta", errors.inverse_roots, part.gradient_about(total.fiducial_p1d))
        gradient += np.sum(mapping * np.einsum("ats,sa->ta", inverse, white)[row_of], axis=1)
        for row, bands in enumerate(rows):
            precision[bands] += mapping[bands] @ (inverse[:, row, row_of] * mapping.T)
    design = cholesky(precision, overwrite_a=True)
    data = solve_triangular(design, gradient, trans="T")
    for root, kept, bands in zip(roots, live, rows, strict=True):
        design[:, bands] = design[:, bands] @ root[np.ix_(kept, kept)].T
    return Likelihood(data, design, inputs, design, inputs, total.fiducial).compressed()


def last_bands(measurement: Measurement) -> Array:
    """(T, N_z, N_k) the last k∥ band that each row measures, which also absorbs the power beyond it."""
    n_z, n_k = measurement.bands.shape
    return np.repeat(np.arange(n_k) == measurement.n_bands[:, None, None] - 1, n_z, axis=1)


def check_size(n_bands: int, name: str) -> None:
    """Refuse a likelihood that would not fit in memory."""
    if n_bands > MAX_BANDS:
        raise LyapxError(f"a likelihood can hold {MAX_BANDS} bands, but {name} has {n_bands}: use fewer bins")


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
