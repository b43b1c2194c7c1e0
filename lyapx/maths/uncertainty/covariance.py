"""The covariance of the estimator, across θ, z and k∥. Eqs. (C1) onward are those of docs/errors.rst.

The paper stops at the Fisher matrix, its Eqs. (4) and (23), which is the covariance of the gradient if the
forests are independent. Its section VIII B notes that they are not.
"""

from dataclasses import dataclass

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import diagonals, fisher_roots
from lyapx.maths.uncertainty.gaussian import GaussianCovariance, sum_of_parts
from lyapx.maths.uncertainty.resampling import (
    can_resample,
    jackknife_deviations,
    region_shares,
    resampled_covariance,
)
from lyapx.maths.units import Array

KINDS = ("fisher", "gaussian", "jackknife", "bootstrap")
MIN_REGIONS = 8


@dataclass(frozen=True, eq=False)
class Covariance:
    """Eq. (C1): Cov(g_tα, g_t′β) = Σ_γ L_tαγ X_γtt′ L_t′βγ, for the gradient g of T rows and P bands.

    The likelihood with this covariance has the Fisher matrix L X⁻¹ Lᵗ and the gradient L X⁻¹ L⁻¹ g.

    Attributes:
        kind: One of KINDS.
        roots: L, (T, P, P) in s/km, with L_t L_tᵗ = F_t.
        inverse_roots: (T, P, P) a generalised L⁻¹, which whitens the gradient of independent forests.
        relative: X, (P, T, T), the covariance relative to the Fisher matrix. It is positive definite, and
            the identity in rows that lack the band.
    """

    kind: str
    roots: Array
    inverse_roots: Array
    relative: Array


def estimator_covariance(
    measurement: Measurement, kind: str, model: FluxPower, *, amplitudes: Array | None = None
) -> Covariance:
    """The covariance of P1D and of the forests' Px, of one of KINDS.

    `model` gives the shape of P3D. Its size is fitted to the data, unless `amplitudes` come from others.
    """
    _check_kind(measurement, kind)
    roots, inverse_roots = fisher_roots(measurement.fisher)
    n_rows, n_bands = measurement.gradient.shape
    if kind == "fisher":
        relative = np.tile(np.eye(n_rows), (n_bands, 1, 1))
    elif kind == "gaussian":
        relative = _gaussian(measurement, model, amplitudes, by_region=False)[0]
    else:
        gaussian, expected = _gaussian(measurement, model, amplitudes, by_region=True)
        shares = region_shares(measurement.region_information)
        relative = resampled_covariance(
            jackknife_deviations(measurement.region_gradient, shares, inverse_roots),
            shares,
            gaussian=gaussian,
            expected=expected,
            bootstrap=kind == "bootstrap",
            shape=measurement.bands.shape,
        )
    return Covariance(kind=kind, roots=roots, inverse_roots=inverse_roots, relative=relative)


def jackknife_error(measurement: Measurement, model: FluxPower) -> Array:
    """(T, N_z, N_k) errors of the band powers in km/s; NaN if unmeasured, or measured in one region only.

    The variance is the jackknife's, Eq. (C9), plus the Gaussian covariance between regions. `model` gives
    the shape of P3D for that, and its size is fitted to the data.
    """
    shares = region_shares(measurement.region_information)
    deviations = jackknife_deviations(measurement.region_gradient, shares, measurement.inverse_fisher[0])
    gaussian, expected = _gaussian(measurement, model, amplitudes=None, by_region=True)
    between_regions = np.clip(diagonals(gaussian - expected), 0, None)
    _, inverse_roots = fisher_roots(measurement.fisher)
    variance = np.sum(deviations**2, axis=0) + np.einsum("tab,at->tb", inverse_roots**2, between_regions)
    return measurement.on_nodes(np.where(can_resample(shares), np.sqrt(variance), np.nan))


def _check_kind(measurement: Measurement, kind: str) -> None:
    if kind not in KINDS:
        raise LyapxError(f"the covariance must be one of {', '.join(KINDS)}; got {kind!r}")
    n_regions = len(measurement.region_gradient)
    if kind in ("jackknife", "bootstrap") and n_regions < MIN_REGIONS:
        raise LyapxError(
            f"the {kind} covariance needs {MIN_REGIONS} or more regions, and the measurement has "
            f"{n_regions}: raise errors.regions, or set errors.covariance = gaussian"
        )


def _gaussian(
    measurement: Measurement, model: FluxPower, amplitudes: Array | None, *, by_region: bool
) -> tuple[Array, Array]:
    """Each (P, T, T): the Gaussian X, and X_J, the jackknife's mean for it (X again, unless `by_region`)."""
    gaussian = GaussianCovariance(measurement, model)
    if amplitudes is None:
        amplitudes = gaussian.amplitudes(measurement.gradient)
    if measurement.parts:
        parts = [_gaussian(part, model, amplitudes, by_region=by_region) for part in measurement.parts]
        information = [diagonals(part.fisher) for part in measurement.parts]
        totals, expectations = zip(*parts, strict=True)
        return sum_of_parts(information, totals), sum_of_parts(information, expectations)
    total = gaussian(measurement.gradient, amplitudes=amplitudes)
    n_regions = len(measurement.region_gradient)
    if not by_region or n_regions < 2:
        return total, total
    within = gaussian(measurement.gradient, amplitudes=amplitudes, n_regions=n_regions)
    return total, _expected_by_jackknife(total, within, n_regions)


def _expected_by_jackknife(total: Array, within: Array, n_regions: int) -> Array:
    """X_J of Eq. (C10). Resampling takes the regions as independent, so it misses what lies between them."""
    return total - (total - within) * n_regions / (n_regions - 1)
