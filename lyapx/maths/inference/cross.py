"""From a measurement's sums to its likelihood, with a chosen covariance."""

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from lyapx.errors import LyapxError
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.whitening import block_likelihood
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import fisher_roots
from lyapx.maths.uncertainty.covariance import MIN_REGIONS, estimator_covariance
from lyapx.maths.uncertainty.gaussian import GaussianInflation
from lyapx.maths.units import Array

# The likelihood is a few dense matrices of this side, 1.2 GB each.
MAX_BANDS = 12_000


def cross_likelihood(measurement: Measurement, covariance: str, model: FluxPower) -> Likelihood:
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
        inflation=errors.inflation,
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
    amplitudes = GaussianInflation(total, model).amplitudes(total.gradient)
    for part in total.parts:
        errors = estimator_covariance(part, covariance, model, amplitudes=amplitudes)
        mapping, inverse = (inverse_roots @ errors.roots)[live], np.linalg.inv(errors.inflation)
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
