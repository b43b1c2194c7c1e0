"""The covariance of the estimator, across θ, z and k∥."""

from dataclasses import dataclass

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.gaussian import GaussianInflation
from lyapx.maths.uncertainty.resampling import bootstrap_deviations, jackknife_deviations, region_shares
from lyapx.maths.uncertainty.shrinkage import shrink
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
    inflation: Array


def estimator_covariance(measurement: Measurement, kind: str, model: FluxPower) -> Covariance:
    """The covariance of one of KINDS. `model` gives the shape of P3D; its size is fitted to the data."""
    if kind not in KINDS:
        raise LyapxError(f"the covariance must be one of {', '.join(KINDS)}; got {kind!r}")
    roots, inverse_roots = fisher_roots(measurement.fisher)
    n_rows, n_bands = measurement.gradient.shape
    if kind == "fisher":
        return Covariance(kind, roots, inverse_roots, np.tile(np.eye(n_rows), (n_bands, 1, 1)))
    inflation = GaussianInflation(measurement, model)(measurement.gradient)
    if kind != "gaussian":
        inflation = resampled_inflation(measurement, kind, inverse_roots, inflation)
    return Covariance(kind, roots, inverse_roots, inflation)


def resampled_inflation(measurement: Measurement, kind: str, inverse_roots: Array, target: Array) -> Array:
    """(P, T, T) the jackknife's or the bootstrap's X, shrunk toward `target` as far as its noise demands."""
    n_regions = len(measurement.region_gradient)
    if n_regions < MIN_REGIONS:
        raise LyapxError(
            f"the {kind} covariance needs {MIN_REGIONS} or more regions, and the measurement has "
            f"{n_regions}: raise errors.regions, or set errors.covariance = gaussian"
        )
    resample = jackknife_deviations if kind == "jackknife" else bootstrap_deviations
    return shrink(resample(measurement, inverse_roots), region_shares(measurement), target)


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
