"""From the forests' sums to the likelihood of their Px bands, with a chosen covariance.

The gradient g has the covariance L X Lᵗ (`uncertainty.covariance`). L is the root of each row's Fisher
matrix, and X couples the rows, one band at a time. Both are made of small blocks: neither is dense.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW
from lyapx.maths.inference.factors import Product
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracer_measurement import TracerMeasurement
from lyapx.maths.uncertainty.blocks import fisher_roots
from lyapx.maths.uncertainty.covariance import MIN_REGIONS, Covariance, estimator_covariance
from lyapx.maths.uncertainty.gaussian import GaussianCovariance
from lyapx.maths.units import Array

# The likelihood is a few dense matrices of this side, 1.2 GB each.
MAX_BANDS = 12_000


def px_likelihood(measurement: Measurement, covariance: str, model: FluxPower) -> Likelihood:
    """The likelihood of all Px bands about the measurement's fiducial."""
    check_size(int(np.count_nonzero(np.einsum("taa->ta", measurement.fisher))), "Px")
    if _parts_have_own_covariance(measurement, covariance):
        return _product_of_parts(measurement, covariance, model)
    errors, gradient = estimator_covariance(measurement, covariance, model).without_mixing(
        measurement.gradient
    )
    likelihood = block_likelihood(
        gradient,
        roots=errors.roots,
        inverse_roots=errors.inverse_roots,
        relative=errors.relative,
        origin=measurement.fiducial,
    )
    return _with_couplings(likelihood, errors)


def block_likelihood(
    gradient: Array, *, roots: Array, inverse_roots: Array, relative: Array, origin: Array
) -> Likelihood:
    """The likelihood of a gradient g (T, P) with covariance L X Lᵗ: y = X^(−1/2) L⁻¹ g and A = X^(−1/2) Lᵗ.

    Args:
        roots: L, (T, P, P), one block across the bands for each row. It is zero in the bands with no data.
        inverse_roots: (T, P, P) a generalised L⁻¹, for which L⁻¹ L is an orthogonal projector.
        relative: X, (P, T, T), one block across the rows for each band.
        origin: (T, P) the bands at which the gradient was taken.
    """
    live = np.asarray(roots.any(axis=2))
    inputs = np.flatnonzero(live)
    transposed_roots = sparse.block_diag([root.T for root in _live_blocks(roots, live)], format="csr")
    relative_root = np.linalg.cholesky(relative)
    whitening = across_rows(np.tril(np.linalg.inv(relative_root)), live)
    data = whitening @ np.einsum("tab,tb->ta", inverse_roots, gradient)[live]
    design = Product(sparse.csr_array(transposed_roots), (whitening,))
    likelihood = Likelihood(data, design=design, bands=inputs, response=design, inputs=inputs, origin=origin)
    # Where a row's Fisher matrix is singular, no band affects these combinations of y.
    nulls = block_diag(*map(null_vectors, _live_blocks(inverse_roots @ roots, live)))
    return likelihood.without(across_rows(relative_root, live).T @ nulls)


def across_rows(blocks: Array, live: Array) -> sparse.csr_array:
    """(m, m) for the m bands that are `live` (T, P), from a block across the rows for each band (P, T, T)."""
    position = (np.cumsum(live) - 1).reshape(live.shape)
    both_live = live.T[:, :, None] & live.T[:, None, :]
    band, row, other_row = np.nonzero(both_live & (blocks != 0))
    indices = position[row, band], position[other_row, band]
    size = np.count_nonzero(live)
    return sparse.csr_array((blocks[band, row, other_row], indices), shape=(size, size))


def null_vectors(projector: Array) -> Array:
    """(n, r) orthonormal vectors that a projector L⁻¹ L (n, n), and so L, takes to zero."""
    n_null = len(projector) - round(np.trace(projector))
    if not n_null:
        return projector[:, :0]
    return np.linalg.eigh(projector).eigenvectors[:, :n_null]


def last_bands(sums: Measurement | TracerMeasurement) -> Array:
    """The last k∥ band that each row measures, which also absorbs the power beyond it. Shaped as `power`."""
    is_last = np.arange(len(sums.bands.k_par)) == sums.n_bands[:, None] - 1
    if isinstance(sums, TracerMeasurement):
        return np.broadcast_to(is_last[:, None, None, :], sums.shape)
    return np.repeat(is_last[:, None, :], len(sums.bands.z), axis=1)


def check_size(n_bands: int, name: str) -> None:
    """Refuse a likelihood that would not fit in memory."""
    if n_bands > MAX_BANDS:
        raise LyapxError(f"a likelihood can hold {MAX_BANDS} bands, but {name} has {n_bands}: use fewer bins")


def _with_couplings(likelihood: Likelihood, errors: Covariance) -> Likelihood:
    """Eq. (C18). Each u is a change L⁻ᵗ u of the bands, whose amplitude has a unit Gaussian prior."""
    if errors.couplings is None or not len(errors.couplings):
        return likelihood
    changes = np.einsum("tab,nta->ntb", errors.inverse_roots, errors.couplings, optimize=True)
    return likelihood.with_nuisance(likelihood.whitened_changes(changes))


def _lost_to_couplings(errors: Covariance, inverse: Array) -> Array:
    """(n, T, P) vectors v with (X + Σ u uᵗ)⁻¹ = X⁻¹ − Σ v vᵗ, given X⁻¹ (P, T, T): Woodbury's identity."""
    if errors.couplings is None or not len(errors.couplings):
        return np.zeros((0, *errors.roots.shape[:2]))
    weighted = np.einsum("ats,nsa->nta", inverse, errors.couplings, optimize=True)
    overlaps = np.tensordot(weighted, errors.couplings, ((1, 2), (1, 2)))
    return np.tensordot(np.linalg.inv(np.linalg.cholesky(np.eye(len(overlaps)) + overlaps)), weighted, 1)


def _live_blocks(blocks: Array, live: Array) -> list[Array]:
    """Each row's block (P, P), cut down to the bands that it measures."""
    return [block[np.ix_(kept, kept)] for block, kept in zip(blocks, live, strict=True)]


def _parts_have_own_covariance(measurement: Measurement, covariance: str) -> bool:
    """Whether this is a sum whose parts each have a covariance of this kind, beyond their Fisher matrix."""
    if not measurement.parts or covariance == "fisher":
        return False
    return covariance == "gaussian" or all(len(p.region_gradient) >= MIN_REGIONS for p in measurement.parts)


def _product_of_parts(total: Measurement, covariance: str, model: FluxPower) -> Likelihood:
    """The product of the likelihoods of a sum's parts, in which each counts by its own covariance.

    They are added in the variables Lᵗ p, for the L of the sum, where their precision H is well conditioned.
    With M = L⁻¹ L_i, part i adds M X⁻¹ Mᵗ to H, and M X⁻¹ L_i⁻¹ g_i to the gradient. For H = R Rᵗ, A = Rᵗ Lᵗ.
    """
    roots, inverse_roots = fisher_roots(total.fisher)
    live = np.asarray(roots.any(axis=2))
    inputs = np.flatnonzero(live)
    row_of_band = inputs // total.bands.size
    bands_of_row = [row_of_band == row for row in range(len(live))]

    # Directions that no part measures get unit precision, and no band affects them.
    precision = block_diag(*_live_blocks(np.eye(total.bands.size) - inverse_roots @ roots, live))
    gradient, lost = np.zeros(len(inputs)), []
    amplitudes = GaussianCovariance(total, model).amplitudes(total.gradient)
    for part in total.parts:
        errors = estimator_covariance(
            replace(part, p1d_groups=None), covariance, model, amplitudes=amplitudes
        )
        mapping = (inverse_roots @ errors.roots)[live]  # M, (m, P)
        inverse = np.linalg.inv(errors.relative)  # X⁻¹, (P, T, T)
        whitened = np.einsum("tab,tb->ta", errors.inverse_roots, part.gradient_about(total.fiducial_p1d))
        weighted = np.einsum("ats,sa->ta", inverse, whitened)
        gradient += np.sum(mapping * weighted[row_of_band], axis=1)
        for row, bands in enumerate(bands_of_row):
            precision[bands] += mapping[bands] @ (inverse[:, row, row_of_band] * mapping.T)
        for direction in _lost_to_couplings(errors, inverse):
            mapped = np.sum(mapping * direction[row_of_band], axis=1)
            gradient -= mapped * np.vdot(direction, whitened)
            lost.append(mapped)
    if lost:
        precision -= np.transpose(lost) @ lost

    design = cholesky(precision, overwrite_a=True)  # Rᵗ
    data = solve_triangular(design, gradient, trans="T")
    if total.p1d_groups is not None:
        # The parts are resampled together. Each alone would count for more if it lacked strong absorbers.
        mixing = estimator_covariance(total, covariance, model, amplitudes=amplitudes).p1d_mixing
        assert mixing is not None
        p1d, best = bands_of_row[P1D_ROW], solve_triangular(design, data)
        design[:, p1d] = design[:, p1d] @ np.linalg.inv(mixing[np.ix_(live[P1D_ROW], live[P1D_ROW])])
        data = design @ best
    for root, bands in zip(_live_blocks(roots, live), bands_of_row, strict=True):
        design[:, bands] = design[:, bands] @ root.T
    likelihood = Likelihood(
        data, design=design, bands=inputs, response=design, inputs=inputs, origin=total.fiducial
    )
    return likelihood.compressed()
