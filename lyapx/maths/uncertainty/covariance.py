"""The covariance of the estimator, across θ, z and k∥."""

from dataclasses import dataclass

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import fisher_roots, matrix_power, restricted
from lyapx.maths.uncertainty.gaussian import GaussianCovariance
from lyapx.maths.uncertainty.resampling import (
    bootstrap_deviations,
    can_resample,
    gaussian_expectation,
    jackknife_deviations,
    region_shares,
)
from lyapx.maths.uncertainty.shrinkage import shrunk_covariance
from lyapx.maths.units import Array

KINDS = ("fisher", "gaussian", "jackknife", "bootstrap")
MIN_REGIONS = 8


@dataclass(frozen=True, eq=False)
class Covariance:
    """Cov(g_tα, g_t'β) = Σ_γ L_tαγ X_γtt' L_t'βγ, for the gradient g of T rows and P bands.

    The likelihood with this covariance has the Fisher matrix L X⁻¹ Lᵗ and the gradient L X⁻¹ L⁻¹ g.

    Attributes:
        kind: One of KINDS.
        roots: L, (T, P, P), with L_t L_tᵗ = F_t.
        inverse_roots: (T, P, P) a generalised L⁻¹, which whitens the gradient of independent forests.
        inflation: X, (P, T, T), positive definite. It is the identity in rows that lack the band.
    """

    kind: str
    roots: Array
    inverse_roots: Array
    relative: Array


def estimator_covariance(
    measurement: Measurement, kind: str, model: FluxPower, *, amplitudes: Array | None = None
) -> Covariance:
    """The covariance of one of KINDS.

    `model` gives the shape of P3D. Its size is fitted to the data, unless `amplitudes` come from others.
    """
    if kind not in KINDS:
        raise LyapxError(f"the covariance must be one of {', '.join(KINDS)}; got {kind!r}")
    roots, inverse_roots = fisher_roots(measurement.fisher)
    n_rows, n_bands = measurement.gradient.shape
    if kind == "fisher":
        inflation = np.tile(np.eye(n_rows), (n_bands, 1, 1))
    elif kind == "gaussian" and measurement.parts:
        inflation = gaussian_expectation(measurement, model, amplitudes)[0]
    elif kind == "gaussian":
        inflation = GaussianCovariance(measurement, model)(measurement.gradient, amplitudes=amplitudes)
    else:
        expectation = gaussian_expectation(measurement, model, amplitudes)
        inflation = _resampled(measurement, kind, inverse_roots, *expectation)
    return Covariance(kind, roots, inverse_roots, inflation)


def _resampled(measurement: Measurement, kind: str, inverse_roots: Array, total: Array, seen: Array) -> Array:
    """(P, T, T) the Gaussian X, corrected by how the regions' scatter differs from the `seen` part of it."""
    n_regions = len(measurement.region_gradient)
    if n_regions < MIN_REGIONS:
        raise LyapxError(
            f"the {kind} covariance needs {MIN_REGIONS} or more regions, and the measurement has "
            f"{n_regions}: raise errors.regions, or set errors.covariance = gaussian"
        )
    shares = region_shares(measurement)
    usable = can_resample(shares)
    whitening = matrix_power(restricted(seen, usable), -0.5)
    jackknife = np.einsum(
        "ats,rsa->rta", whitening, jackknife_deviations(measurement, inverse_roots), optimize=True
    )
    samples = jackknife if kind == "jackknife" else bootstrap_deviations(jackknife)
    freedom = np.where(usable, reciprocal(np.sum(shares**2, axis=0)) - 1, 0)
    ratio = shrunk_covariance(samples, jackknife, freedom, measurement.bands.shape)
    root = matrix_power(total, 0.5)
    return restricted(root @ ratio @ root, shares.sum(axis=0) > 0)
