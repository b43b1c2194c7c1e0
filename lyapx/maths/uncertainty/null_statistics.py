"""Null tests: combinations of bands that should be zero, with their χ²."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space, solve_triangular
from scipy.special import chdtrc

from lyapx.maths.linalg import scaled_eigh
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import fisher_roots, matrix_power
from lyapx.maths.uncertainty.covariance import estimator_covariance
from lyapx.maths.uncertainty.gaussian import GaussianCovariance
from lyapx.maths.units import Array

# Directions in which a row has less than this fraction of its typical information are not tested.
WEAKEST = 1e-3


@dataclass(frozen=True)
class NullResult:
    """χ² of one statistic: "P1D", "Px", or "amplitude", the part of Px that has the model's shape.

    Attributes:
        value, error: For "amplitude", as fractions of the measured power. Otherwise NaN.
    """

    statistic: str
    chi2: float
    dof: int
    value: float = np.nan
    error: float = np.nan

    @property
    def probability(self) -> float:
        """The chance of a larger χ²."""
        return float(chdtrc(self.dof, self.chi2))


def split_test(
    whole: Measurement, halves: Sequence[Measurement], kind: str, model: FluxPower, *, interleaved: bool
) -> list[NullResult]:
    """Whether two disjoint sets of forests from `whole` have the same power, with a covariance of this kind.

    The halves average the power over different angles and redshifts, so each is first compared with the
    model that fits the whole. Halves that are `interleaved` on the sky share part of their cosmic variance.
    """
    gaussians = [GaussianCovariance(half, model) for half in halves]
    amplitudes = GaussianCovariance(whole, model).amplitudes(whole.gradient)
    errors = [estimator_covariance(half, kind, model, amplitudes=amplitudes) for half in halves]
    first, second = (error.relative for error in errors)
    shared = gaussians[0].shared_with(gaussians[1], amplitudes) * (interleaved and kind != "fisher")
    inflation = matrix_power(np.block([[first, shared], [shared.mT, second]]), 1, floor=0.01)

    signal, residual = [], []
    for half, error, gaussian in zip(halves, errors, gaussians, strict=True):
        signal.append(np.einsum("tab,ta->tb", error.roots, gaussian.bands(amplitudes)))
        residual.append(np.einsum("tab,tb->ta", error.inverse_roots, half.gradient) - signal[-1])
    contrasts = [_contrasts(halves, [e.roots[row] for e in errors], row) for row in range(len(first[0]))]
    return _results(contrasts, np.array(residual), np.array([signal[0], -signal[1]]) / 2, inflation)


def shuffle_test(whole: Measurement, shuffled: Measurement, kind: str, model: FluxPower) -> list[NullResult]:
    """Whether Px vanishes when the forests of `whole` are given each other's positions.

    True neighbours then land in random bins. On a small patch they leave a mean, which is subtracted.
    """
    gaussian = GaussianCovariance(whole, model)
    amplitudes = gaussian.amplitudes(whole.gradient)
    mean, inflation = gaussian.shuffled(whole.gradient, shuffled.n_pairs)
    if kind == "fisher":
        inflation = np.broadcast_to(np.eye(len(whole.gradient)), inflation.shape)
    roots, inverse_roots = fisher_roots(shuffled.fisher)
    residual = np.einsum("tab,tb->ta", inverse_roots, shuffled.gradient - shuffled.fisher @ mean)
    signal = np.einsum("tab,ta->tb", roots, gaussian.bands(amplitudes))
    contrasts = [_tested(shuffled, root, row) for row, root in enumerate(roots)]
    contrasts[0] = contrasts[0][:, :0]
    return _results(contrasts, residual[None], signal[None], inflation)


def _tested(measurement: Measurement, root: Array, row: int) -> Array:
    """(P, n) orthonormal directions of a row's whitened gradient that its last k∥ band does not affect.

    That band also absorbs the power beyond it, by an amount that depends on the weights.
    """
    _, values, vectors = scaled_eigh(measurement.fisher[row])
    vectors, n_k = vectors[:, values > WEAKEST], measurement.n_bands[row]
    last = measurement.bands.first(n_k) & ~measurement.bands.first(n_k - 1)
    return vectors @ _unaffected(_unit_columns(root.T[:, last]), vectors)


def _contrasts(halves: Sequence[Measurement], roots: Sequence[Array], row: int) -> Array:
    """(2P, n) orthonormal combinations of the halves' whitened gradients that no common power affects."""
    tested = block_diag(*(_tested(half, root, row) for half, root in zip(halves, roots, strict=True)))
    return tested @ _unaffected(_unit_columns(np.vstack([root.T for root in roots])), tested)


def _unit_columns(design: Array) -> Array:
    live = design[:, design.any(axis=0)]
    return live / np.linalg.norm(live, axis=0)


def _unaffected(design: Array, directions: Array) -> Array:
    """The combinations of orthonormal `directions` that are orthogonal to the columns of `design`."""
    overlap = design.T @ directions
    return null_space(overlap, rcond=1e-7) if overlap.any() else np.eye(directions.shape[1])


def _results(
    contrasts: Sequence[Array], residual: Array, signal: Array, inflation: Array
) -> list[NullResult]:
    """χ² of row 0, of the other rows, and of the amplitude of `signal` in those.

    Args:
        contrasts: For each row, (H P, n) the combinations to test, of H sets of forests.
        residual, signal: (H, T, P) whitened.
        inflation: (P, H T, H T).
    """
    results = []
    for name, rows in ("P1D", [0]), ("Px", range(1, len(contrasts))):
        if rows := [row for row in rows if contrasts[row].size]:
            values = np.vstack(
                [(np.array([residual[:, t], signal[:, t]]).reshape(2, -1) @ contrasts[t]).T for t in rows]
            )
            factor = np.linalg.cholesky(_covariance(contrasts, rows, inflation))
            data, template = solve_triangular(factor, values, lower=True).T
            results.append(NullResult(name, float(data @ data), len(data)))
            if template.any():
                error = 1 / np.linalg.norm(template)
                value = template @ data * error**2
                results.append(
                    NullResult("amplitude", float(value / error) ** 2, 1, float(value), float(error))
                )
    return results


def _covariance(contrasts: Sequence[Array], rows: Sequence[int], inflation: Array) -> Array:
    """The covariance of the contrasts of these rows, one row after another."""
    n_bands, n_rows = len(inflation), len(contrasts)
    inflation = inflation.reshape(n_bands, -1, n_rows, inflation.shape[2] // n_rows, n_rows)
    columns = np.hstack([contrasts[row] for row in rows]).reshape(
        -1, n_bands, sum(contrasts[t].shape[1] for t in rows)
    )
    row_of = np.repeat(rows, [contrasts[row].shape[1] for row in rows])
    mixed = (np.einsum("ahgn,gan->han", inflation[:, :, row][..., row_of], columns) for row in rows)
    return np.vstack(
        [contrasts[row].T @ x.reshape(-1, len(row_of)) for row, x in zip(rows, mixed, strict=True)]
    )
