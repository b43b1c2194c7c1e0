"""Null tests: combinations of bands that should be zero, with their χ².

Everything is done on whitened gradients y = L⁻¹ g, whose covariance is the X of Eq. (C1) in docs/errors.rst.
A power p gives them the mean Lᵗ p. A contrast is a combination of them on which p has no effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space, solve_triangular
from scipy.special import chdtrc

from lyapx.maths.bands import P1D_ROW, PAIR_ROWS, Bands
from lyapx.maths.linalg import scaled_eigh
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import fisher_roots, positive_definite
from lyapx.maths.uncertainty.covariance import estimator_covariance
from lyapx.maths.uncertainty.gaussian import GaussianCovariance
from lyapx.maths.units import Array

# Directions in which a row has less than this fraction of its typical information are not tested.
WEAKEST = 1e-3
# The least variance of any combination of two halves, relative to the Fisher matrix.
MIN_VARIANCE = 0.01


@dataclass(frozen=True)
class NullResult:
    """χ² of one statistic: "P1D", "Px", or "amplitude", the part of Px that has the model's shape.

    Attributes:
        value, error: For an amplitude, as fractions of the measured power. Otherwise NaN.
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


@dataclass(frozen=True, eq=False)
class _Whitened:
    """One set of forests, in n rows of P bands.

    Attributes:
        roots: L, (n, P, P).
        tested: For each row, (P, m) the orthonormal directions that can be tested.
        residual: (n, P) the whitened gradient, less what is expected.
        signal: (n, P) the whitened gradient of the power that the whole survey measures.
    """

    roots: Array
    tested: list[Array]
    residual: Array
    signal: Array

    @classmethod
    def of(cls, bands: Bands, fisher: Array, n_bands: Array, *, residual: Array, power: Array) -> "_Whitened":
        """From the rows' Fisher matrices and numbers of k∥ bands, a gradient, and a power in km/s."""
        roots, inverse_roots = fisher_roots(fisher)
        return cls(
            roots=roots,
            tested=[_tested(bands, fisher[row], roots[row], n_bands[row]) for row in range(len(fisher))],
            residual=np.einsum("tab,tb->ta", inverse_roots, residual),
            signal=np.einsum("tab,ta->tb", roots, power),
        )


def split_test(
    whole: Measurement, halves: Sequence[Measurement], kind: str, model: FluxPower, *, interleaved: bool
) -> list[NullResult]:
    """Whether two disjoint sets of forests from `whole` have the same power, with a covariance of this kind.

    The halves average the power over different angles and redshifts, so each is first compared with the
    model that fits the whole. Halves that are `interleaved` on the sky share part of their cosmic variance.
    """
    amplitudes = GaussianCovariance(whole, model).amplitudes(whole.gradient)
    gaussians = [GaussianCovariance(half, model) for half in halves]
    first, second = (estimator_covariance(h, kind, model, amplitudes=amplitudes).relative for h in halves)
    shared = np.zeros_like(first)
    if interleaved and kind != "fisher":
        shared = gaussians[0].shared_with(gaussians[1], amplitudes)
    relative = positive_definite(np.block([[first, shared], [shared.mT, second]]), floor=MIN_VARIANCE)

    sets = []
    for half, gaussian in zip(halves, gaussians, strict=True):
        power = gaussian.bands(amplitudes)
        residual = half.gradient - np.einsum("tab,tb->ta", half.fisher, power)
        sets.append(_Whitened.of(half.bands, half.fisher, half.n_bands, residual=residual, power=power))
    rows = range(len(whole.gradient))
    return [
        *_results(sets, relative, rows=[P1D_ROW], name="P1D"),
        *_results(sets, relative, rows=rows[PAIR_ROWS], name="Px", amplitude_name="amplitude"),
    ]


def shuffle_test(whole: Measurement, shuffled: Measurement, kind: str, model: FluxPower) -> list[NullResult]:
    """Whether Px vanishes when the forests of `whole` are given each other's positions.

    True neighbours then land in random bins. On a small patch they leave a mean, which is subtracted.
    """
    gaussian, rows = GaussianCovariance(whole, model), range(len(whole.gradient))
    mean, relative = gaussian.shuffled(whole.gradient, shuffled.n_pairs)
    if kind == "fisher":
        relative = np.broadcast_to(np.eye(len(rows)), relative.shape)
    whitened = _Whitened.of(
        shuffled.bands,
        shuffled.fisher,
        shuffled.n_bands,
        residual=shuffled.gradient - shuffled.fisher @ mean,
        power=gaussian.bands(gaussian.amplitudes(whole.gradient)),
    )
    return _results([whitened], relative, rows=rows[PAIR_ROWS], name="Px", amplitude_name="amplitude")


def _results(
    sets: Sequence[_Whitened], relative: Array, *, rows: Sequence[int], name: str, amplitude_name: str = ""
) -> list[NullResult]:
    """χ² of some rows, and of the signal's amplitude in them: for one set, or for the difference of two.

    `relative` is X of all rows of the first set, then all of the second.
    """
    if len(sets) == 1:
        contrasts = {row: sets[0].tested[row] for row in rows}
        residual, signal = sets[0].residual, sets[0].signal
    else:
        first, second = sets
        contrasts = {row: _contrasts(first, second, row) for row in rows}
        residual = np.hstack([first.residual, second.residual])
        signal = np.hstack([first.signal, -second.signal]) / 2
    contrasts = {row: columns for row, columns in contrasts.items() if columns.size}
    if not contrasts:
        return []

    factor = np.linalg.cholesky(_covariance(contrasts, relative, n_sets=len(sets)))

    def normalised(values: Array) -> Array:
        stacked = np.concatenate([values[row] @ columns for row, columns in contrasts.items()])
        return solve_triangular(factor, stacked, lower=True)

    data, template = normalised(residual), normalised(signal)
    results = [NullResult(statistic=name, chi2=float(data @ data), dof=len(data))]
    if amplitude_name and template.any():
        error = float(1 / np.linalg.norm(template))
        value = float(template @ data) * error**2
        results.append(
            NullResult(statistic=amplitude_name, chi2=(value / error) ** 2, dof=1, value=value, error=error)
        )
    return results


def _tested(bands: Bands, fisher: Array, root: Array, n_k: int) -> Array:
    """(P, m) orthonormal directions of a row's whitened gradient that its last k∥ band does not affect.

    That band also absorbs the power beyond it, by an amount that depends on the weights.
    """
    _, values, vectors = scaled_eigh(fisher)
    is_last = bands.first(n_k) & ~bands.first(n_k - 1)
    return _unaffected(vectors[:, values > WEAKEST], responses=root.T[:, is_last])


def _contrasts(first: _Whitened, second: _Whitened, row: int) -> Array:
    """(2P, m) orthonormal combinations of two halves' whitened gradients that no common power affects."""
    tested = block_diag(first.tested[row], second.tested[row])
    return _unaffected(tested, responses=np.vstack([first.roots[row].T, second.roots[row].T]))


def _unaffected(directions: Array, *, responses: Array) -> Array:
    """The orthonormal combinations of `directions` that are orthogonal to the columns of `responses`."""
    responses = responses[:, responses.any(axis=0)]
    overlap = (responses / np.linalg.norm(responses, axis=0)).T @ directions
    return directions @ null_space(overlap, rcond=1e-7) if overlap.any() else directions


def _covariance(contrasts: dict[int, Array], relative: Array, *, n_sets: int) -> Array:
    """The covariance of the contrasts (n_sets P, m) of each row, one row after another."""
    n_bands, n_rows = len(relative), relative.shape[1] // n_sets
    relative = relative.reshape(n_bands, n_sets, n_rows, n_sets, n_rows)
    all_contrasts = np.hstack(list(contrasts.values())).reshape(n_sets, n_bands, -1)
    row_of_contrast = np.concatenate([np.full(columns.shape[1], row) for row, columns in contrasts.items()])
    covariance = []
    for row, columns in contrasts.items():
        # a is the band, h and g the sets, and n the contrast.
        with_all = np.einsum("ahgn,gan->han", relative[:, :, row][..., row_of_contrast], all_contrasts)
        covariance.append(columns.T @ with_all.reshape(len(columns), -1))
    return np.vstack(covariance)
