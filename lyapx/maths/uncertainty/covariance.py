"""The covariance of the estimator, across θ, z and k∥. Eqs. (C1) onward are those of docs/errors.rst.

The paper stops at the Fisher matrix, its Eqs. (4) and (23), which is the covariance of the gradient if the
forests are independent. Its section VIII B notes that they are not.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracer_measurement import N_PARTS
from lyapx.maths.uncertainty.blocks import (
    diagonals,
    fisher_roots,
    matrix_power,
    positive_definite,
    restricted,
)
from lyapx.maths.uncertainty.couplings import find_couplings, within_bands
from lyapx.maths.uncertainty.gaussian import GaussianCovariance, own_p1d_variance, sum_of_parts
from lyapx.maths.uncertainty.p1d_scatter import p1d_mixing
from lyapx.maths.uncertainty.resampling import (
    can_resample,
    jackknife_deviations,
    region_shares,
    resampled_covariance,
)
from lyapx.maths.uncertainty.tracer_gaussian import (
    FittedPower,
    TracerCovariance,
    by_row,
    fit_power,
    tracer_roots,
)
from lyapx.maths.uncertainty.tracer_sky import TracerBlocks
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
        p1d_mixing: M of Eq. (C17), (P, P), if P1D is resampled. Its L M then stands for L in Eq. (C1).
        couplings: The u of Eq. (C18), (n, T, P), if Px is resampled. X then stands for X + Σ u uᵗ.
    """

    kind: str
    roots: Array
    inverse_roots: Array
    relative: Array
    p1d_mixing: Array | None = field(default=None, kw_only=True)
    couplings: Array | None = field(default=None, kw_only=True)

    def without_mixing(self, gradient: Array) -> tuple[Self, Array]:
        """A covariance with no M, and a gradient (T, P), that together have the same likelihood.

        M⁻¹ L⁻¹ g has the covariance X and the mean M⁻¹ Lᵗ p. So L M⁻¹ takes the place of L.
        """
        if self.p1d_mixing is None:
            return self, gradient
        roots, inverse_roots, gradient = self.roots.copy(), self.inverse_roots.copy(), gradient.copy()
        unmixing = np.linalg.inv(self.p1d_mixing)
        roots[P1D_ROW] = self.roots[P1D_ROW] @ unmixing
        inverse_roots[P1D_ROW] = self.p1d_mixing @ self.inverse_roots[P1D_ROW]
        gradient[P1D_ROW] = roots[P1D_ROW] @ unmixing @ self.inverse_roots[P1D_ROW] @ gradient[P1D_ROW]
        return replace(self, roots=roots, inverse_roots=inverse_roots, p1d_mixing=None), gradient


@dataclass(frozen=True, eq=False)
class JointCovariance(Covariance):
    """The same for the forests' T rows and the tracers' B θ bins together.

    The tracers' whitened gradient (B, 2P) follows the forests' as 2B more rows: T + 2t is the real part of
    bin t, and T + 2t + 1 its imaginary part. So `relative` is (P, T + 2B, T + 2B). Its first T rows and
    columns are those of `estimator_covariance`.

    Attributes:
        tracer_roots, tracer_inverse_roots: L and L⁻¹ of the tracers' bins, each (B, 2P, 2P).
        tracer_couplings: Their u, (n, B, 2P), if they are resampled.
    """

    tracer_roots: Array
    tracer_inverse_roots: Array
    tracer_couplings: Array | None = field(default=None, kw_only=True)


def estimator_covariance(
    measurement: Measurement, kind: str, model: FluxPower, *, amplitudes: Array | None = None
) -> Covariance:
    """The covariance of P1D and of the forests' Px, of one of KINDS.

    `model` gives the shape of P3D. Its size is fitted to the data, unless `amplitudes` come from others.
    If the measurement has `p1d_groups`, every kind but fisher takes the covariance of P1D from them.
    """
    _check_kind(measurement, kind)
    roots, inverse_roots = fisher_roots(measurement.fisher)
    n_rows, n_bands = measurement.gradient.shape
    couplings = None
    if kind == "fisher":
        relative = np.tile(np.eye(n_rows), (n_bands, 1, 1))
    elif kind == "gaussian":
        relative = gaussian = _gaussian(measurement, model, amplitudes, by_region=False)[0]
    else:
        smooth = GaussianCovariance(measurement, model)
        amplitudes = smooth.amplitudes(measurement.gradient) if amplitudes is None else amplitudes
        gaussian, expected = _gaussian(measurement, model, amplitudes, by_region=True)
        shares = region_shares(measurement.region_information)
        deviations = jackknife_deviations(measurement.region_gradient, shares, inverse_roots)
        of_pairs = find_couplings(
            deviations[:, PAIR_ROWS],
            shares[:, PAIR_ROWS],
            gaussian=gaussian[:, PAIR_ROWS, PAIR_ROWS],
            signal=np.einsum("tab,ta->tb", roots, smooth.bands(amplitudes))[PAIR_ROWS],
            bands=measurement.bands,
            is_complex=False,
        )
        couplings = np.insert(of_pairs, P1D_ROW, 0.0, axis=1)
        relative = resampled_covariance(
            deviations,
            shares,
            gaussian=gaussian,
            expected=expected + within_bands(couplings),
            bootstrap=kind == "bootstrap",
            shape=measurement.bands.shape,
        )
    mixing = None
    if kind != "fisher" and measurement.p1d_groups is not None:
        mixing = p1d_mixing(
            measurement,
            inverse_roots[P1D_ROW],
            own=own_p1d_variance(measurement),
            gaussian=gaussian[:, P1D_ROW, P1D_ROW],
            relative=relative[:, P1D_ROW, P1D_ROW],
        )
    return Covariance(
        kind=kind,
        roots=roots,
        inverse_roots=inverse_roots,
        relative=relative,
        p1d_mixing=mixing,
        couplings=couplings,
    )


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


def joint_covariance(
    measurement: Measurement, kind: str, model: FluxPower, *, power: FittedPower | None = None
) -> JointCovariance:
    """The covariance of P1D, the forests' Px and the tracers' Px, of one of KINDS.

    `model` gives the shapes of the power. Their sizes are fitted to the data, unless `power` is given.
    """
    tracers = measurement.tracers
    if tracers is None:
        raise LyapxError("the measurement has no tracers")
    _check_kind(measurement, kind)
    roots, inverse_roots = tracer_roots(tracers)
    information = _joint_information(measurement)
    n_forest_rows, n_bands = measurement.gradient.shape
    # Until the last step, the tracers' weights are in units in which their shot noise is 1.
    scale = np.sqrt(np.r_[np.ones(n_forest_rows), np.full(N_PARTS * len(roots), tracers.weight_scale)])

    if kind == "fisher":
        forests = estimator_covariance(measurement, kind, model)
        relative = np.tile(np.eye(len(scale)), (n_bands, 1, 1))
    else:
        power = power or fit_power(measurement, model)
        forests = estimator_covariance(measurement, kind, model, amplitudes=power.amplitudes)
        relative, expected = _joint_gaussian(measurement, model, power, by_region=kind != "gaussian")
    couplings = None
    if kind in ("jackknife", "bootstrap"):
        assert power is not None and forests.couplings is not None
        own, unit = slice(n_forest_rows, None), scale[-1]
        shares = region_shares(measurement.region_information)
        tracer_shares = region_shares(tracers.region_information)
        deviations = [
            jackknife_deviations(measurement.region_gradient, shares, forests.inverse_roots),
            by_row(jackknife_deviations(tracers.region_gradient, tracer_shares, inverse_roots)) / unit,
        ]
        smooth = TracerCovariance((measurement.parts or [measurement])[0], model).bands(power)
        in_rows = find_couplings(
            deviations[1],
            by_row(tracer_shares),
            gaussian=relative[:, own, own],
            signal=by_row(np.einsum("tab,ta->tb", roots, smooth)) / unit,
            bands=measurement.bands,
            is_complex=True,
        )
        couplings = unit * in_rows.reshape(len(in_rows), *tracers.gradient.shape)
        expected[:, :n_forest_rows, :n_forest_rows] += within_bands(forests.couplings)
        expected[:, own, own] += within_bands(in_rows)
        relative = resampled_covariance(
            np.concatenate(deviations, axis=1),
            np.concatenate([shares, by_row(tracer_shares)], axis=1),
            gaussian=relative,
            expected=expected,
            bootstrap=kind == "bootstrap",
            shape=measurement.bands.shape,
            n_tracer_rows=N_PARTS * len(roots),
        )
        relative = _with_forests_block(relative, forests.relative)
    return JointCovariance(
        kind=kind,
        roots=forests.roots,
        inverse_roots=forests.inverse_roots,
        p1d_mixing=forests.p1d_mixing,
        couplings=forests.couplings,
        tracer_couplings=couplings,
        tracer_roots=roots,
        tracer_inverse_roots=inverse_roots,
        relative=restricted(relative * np.outer(scale, scale), information > 0),
    )


def tracer_jackknife_error(measurement: Measurement, model: FluxPower) -> Array:
    """(B, 2, N_z, N_k) the same as `jackknife_error`, for the tracers' bands.

    The regions' scatter does not see that the mean δ was removed, so here the correction can be negative.
    """
    tracers = measurement.tracers
    assert tracers is not None
    shares = region_shares(tracers.region_information)
    deviations = jackknife_deviations(tracers.region_gradient, shares, tracers.inverse_fisher[0])
    scatter = np.sum(deviations**2, axis=0)
    _, inverse_roots = tracer_roots(tracers)

    def variance_of_bands(relative: Array) -> Array:
        whitened = diagonals(relative).T[len(measurement.gradient) :].reshape(tracers.gradient.shape)
        return tracers.weight_scale * np.einsum("tab,ta->tb", inverse_roots**2, whitened)

    gaussian, expected = _joint_gaussian(measurement, model, fit_power(measurement, model), by_region=True)
    total, seen = variance_of_bands(gaussian), variance_of_bands(expected)
    variance = np.where(total >= seen, scatter + total - seen, scatter * total * reciprocal(seen))
    return tracers.on_nodes(np.where(can_resample(shares), np.sqrt(variance), np.nan))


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


def _joint_information(measurement: Measurement) -> Array:
    """(T + 2B, P) the diagonal of the Fisher matrix."""
    assert measurement.tracers is not None
    return np.vstack([diagonals(measurement.fisher), by_row(diagonals(measurement.tracers.fisher))])


def _joint_gaussian(
    measurement: Measurement, model: FluxPower, power: FittedPower, *, by_region: bool
) -> tuple[Array, Array]:
    """Each (P, T + 2B, T + 2B): `_gaussian` with the tracers' rows, in units of their shot noise."""
    if measurement.parts:
        # The parts of a sum have been brought to one weight_scale.
        parts = [_joint_gaussian(part, model, power, by_region=by_region) for part in measurement.parts]
        information = [_joint_information(part) for part in measurement.parts]
        totals, expectations = zip(*parts, strict=True)
        return sum_of_parts(information, totals), sum_of_parts(information, expectations)

    forests, forests_expected = _gaussian(measurement, model, power.amplitudes, by_region=by_region)
    gaussian, has_data = TracerCovariance(measurement, model), _joint_information(measurement) > 0
    blocks = gaussian(power)
    total = blocks.joined(forests, has_data)
    n_regions = len(measurement.region_gradient)
    if not by_region or n_regions < 2:
        return total, total
    # The mean δ is taken from each region in proportion to its share, which leaves their scatter as it was.
    if gaussian.tracers.mean_share.any():
        blocks = gaussian(power, before_mean_removal=True)
    within = gaussian(power, n_regions=n_regions, before_mean_removal=True)
    expected = TracerBlocks(
        *(_expected_by_jackknife(*each, n_regions) for each in zip(blocks, within, strict=True))
    )
    return total, expected.joined(positive_definite(forests_expected), has_data)


def _with_forests_block(joint: Array, forests: Array) -> Array:
    """X with the forests' rows rescaled to this block, so that tracers do not change the forests' errors."""
    own = slice(forests.shape[1])
    rescaling = np.tile(np.eye(joint.shape[1]), (len(joint), 1, 1))
    rescaling[:, own, own] = matrix_power(forests, 0.5) @ matrix_power(joint[:, own, own], -0.5)
    return rescaling @ joint @ rescaling.mT
