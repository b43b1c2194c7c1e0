"""Null tests: combinations of bands that should be zero, with their χ².

Everything is done on whitened gradients y = L⁻¹ g, whose covariance is the X of Eq. (C1) in docs/errors.rst.
A power p gives them the mean Lᵗ p. A contrast is a combination of them on which p has no effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, cholesky, null_space, solve_triangular
from scipy.special import chdtrc

from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.linalg import scaled_eigh
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracer_measurement import N_PARTS, TracerMeasurement
from lyapx.maths.uncertainty.blocks import fisher_roots, positive_definite
from lyapx.maths.uncertainty.covariance import estimator_covariance, joint_covariance
from lyapx.maths.uncertainty.gaussian import GaussianCovariance, zero_sum_gradient
from lyapx.maths.uncertainty.tracer_gaussian import TracerCovariance, fit_power
from lyapx.maths.uncertainty.tracer_sky import MIN_TRACER_VARIANCE
from lyapx.maths.units import Array

# Directions in which a row has less than this fraction of its typical information are not tested.
WEAKEST = 1e-3
# The least variance of any combination of two halves, relative to the Fisher matrix.
MIN_VARIANCE = 0.01


@dataclass(frozen=True)
class NullResult:
    """χ² of one statistic: "P1D", "Px", or "amplitude", the part of Px that has the model's shape.

    For the tracer × forest spectrum the last two are "tracer Px" and "tracer amplitude".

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
    """One set of forests, in n rows of P bands. With tracers, a θ bin counts as one row of 2P bands.

    Attributes:
        roots: L, (n, P, P).
        tested: For each row, (P, m) the orthonormal directions that can be tested.
        residual: (n, P) the whitened gradient, less what is expected.
        signal: (n, P) the whitened gradient of the power that the whole survey measures.
        couplings: (r, n, P) the u of Eq. (C18), if the covariance has any.
    """

    roots: Array
    tested: list[Array]
    residual: Array
    signal: Array
    couplings: Array | None = None

    @classmethod
    def of(cls, fisher: Array, ignored: Array, *, residual: Array, power: Array) -> "_Whitened":
        """From the Fisher matrices, a mask (n, P) of bands not to test, a gradient, and a power in km/s."""
        roots, inverse_roots = fisher_roots(fisher)
        return cls(
            roots=roots,
            tested=[_tested(fisher[row], roots[row], ignored[row]) for row in range(len(fisher))],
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
    errors = [estimator_covariance(half, kind, model, amplitudes=amplitudes) for half in halves]
    first, second = (each.relative for each in errors)
    shared = np.zeros_like(first)
    if interleaved and kind != "fisher":
        shared = gaussians[0].shared_with(gaussians[1], amplitudes)
    relative = positive_definite(np.block([[first, shared], [shared.mT, second]]), floor=MIN_VARIANCE)

    sets = []
    for half, gaussian, error in zip(halves, gaussians, errors, strict=True):
        power = gaussian.bands(amplitudes)
        residual = half.gradient - zero_sum_gradient(half) - np.einsum("tab,tb->ta", half.fisher, power)
        whitened = _Whitened.of(half.fisher, _last_bands(half), residual=residual, power=power)
        sets.append(replace(whitened, couplings=error.couplings))
    rows = range(len(whole.gradient))
    mixing = block_diag(*(np.eye(len(first)) if e.p1d_mixing is None else e.p1d_mixing for e in errors))
    return [
        *_results(sets, relative, rows=[P1D_ROW], name="P1D", mixing=mixing),
        *_results(sets, relative, rows=rows[PAIR_ROWS], name="Px", amplitude_name="amplitude"),
    ]


def shuffle_test(whole: Measurement, shuffled: Measurement, kind: str, model: FluxPower) -> list[NullResult]:
    """Whether Px vanishes when the forests of `whole` are given each other's positions.

    True neighbours then land in random bins. On a small patch they leave a mean, which is subtracted.
    So is that of a zero sum, which `shuffled` must have if `whole` has.
    """
    gaussian, rows = GaussianCovariance(whole, model), range(len(whole.gradient))
    mean, relative = gaussian.shuffled(whole.gradient, shuffled.n_pairs)
    if kind == "fisher":
        relative = np.broadcast_to(np.eye(len(rows)), relative.shape)
    whitened = _Whitened.of(
        shuffled.fisher,
        _last_bands(shuffled),
        residual=shuffled.gradient - zero_sum_gradient(shuffled) - shuffled.fisher @ mean,
        power=gaussian.bands(gaussian.amplitudes(whole.gradient)),
    )
    return _results([whitened], relative, rows=rows[PAIR_ROWS], name="Px", amplitude_name="amplitude")


def tracer_split_test(
    whole: Measurement, halves: Sequence[Measurement], kind: str, model: FluxPower, *, interleaved: bool
) -> list[NullResult]:
    """The same as `split_test` for the tracers' Px. Each half of the forests is paired with all tracers."""
    power, of_tracers = fit_power(whole, model), slice(len(whole.gradient), None)
    gaussians = [TracerCovariance(half, model) for half in halves]
    scale = gaussians[0].tracers.weight_scale
    errors = [joint_covariance(half, kind, model, power=power) for half in halves]
    first, second = (each.relative[:, of_tracers, of_tracers] / scale for each in errors)
    shared = np.zeros_like(first)
    if interleaved and kind != "fisher":
        shared = gaussians[0].shared_with(gaussians[1], power)
    first, second, shared = _parts_apart(first), _parts_apart(second), _parts_apart(shared)
    relative = positive_definite(np.block([[first, shared], [shared.mT, second]]), floor=MIN_TRACER_VARIANCE)

    sets = []
    for gaussian, error in zip(gaussians, errors, strict=True):
        expected = gaussian.bands(power)
        ignored = np.tile(_last_bands(gaussian.tracers), N_PARTS)
        whitened = _whitened_tracers(gaussian.tracers, ignored, expected=expected, power=expected)
        if error.tracer_couplings is not None:
            whitened = replace(whitened, couplings=error.tracer_couplings / np.sqrt(scale))
        sets.append(whitened)
    return _tracer_results(sets, relative)


def shuffled_tracers_test(
    whole: Measurement, shuffled: Measurement, kind: str, model: FluxPower
) -> list[NullResult]:
    """Whether the tracers' Px vanishes when the tracers of `whole` are given each other's redshifts.

    They keep their density as projected on the sky, which still traces the field at k∥ = 0. That band is
    therefore left out. On a small patch they also leave a mean, which is subtracted.
    """
    power, gaussian = fit_power(whole, model), TracerCovariance(shuffled, model)
    tracers = gaussian.tracers
    mean, relative = gaussian.shuffled(power)
    if kind == "fisher":
        relative = np.broadcast_to(np.eye(relative.shape[1]), relative.shape)
    relative = positive_definite(_parts_apart(relative), floor=MIN_TRACER_VARIANCE)
    ignored = _last_bands(tracers) | np.tile(tracers.bands.k_par == 0, len(tracers.bands.z))
    whitened = _whitened_tracers(
        tracers, np.tile(ignored, N_PARTS), expected=mean, power=gaussian.bands(power)
    )
    return _tracer_results([whitened], relative)


def _whitened_tracers(
    tracers: TracerMeasurement, ignored: Array, *, expected: Array, power: Array
) -> _Whitened:
    """With the weights in units of their `weight_scale`."""
    fisher, gradient = tracers.fisher / tracers.weight_scale, tracers.gradient / tracers.weight_scale
    return _Whitened.of(
        fisher, ignored, residual=gradient - np.einsum("tab,tb->ta", fisher, expected), power=power
    )


def _tracer_results(sets: Sequence[_Whitened], relative: Array) -> list[NullResult]:
    rows = range(len(sets[0].roots))
    return _results(sets, relative, rows=rows, name="tracer Px", amplitude_name="tracer amplitude")


def _parts_apart(relative: Array) -> Array:
    """(P, 2B, 2B) X of the tracers' rows, reordered: all the real parts, then all the imaginary ones."""
    order = np.arange(relative.shape[1]).reshape(-1, N_PARTS).T.ravel()
    return relative[:, order][:, :, order]


def _last_bands(measurement: Measurement | TracerMeasurement) -> Array:
    """(rows, P) each row's last band in k∥. It also absorbs the power beyond it, as the weights decide."""
    bands = measurement.bands
    return np.array([bands.first(n_k) & ~bands.first(n_k - 1) for n_k in measurement.n_bands])


def _results(
    sets: Sequence[_Whitened],
    relative: Array,
    *,
    rows: Sequence[int],
    name: str,
    amplitude_name: str = "",
    mixing: Array | None = None,
) -> list[NullResult]:
    """χ² of some rows, and of the signal's amplitude in them: for one set, or for the difference of two.

    `relative` is X of all rows of the first set, then all of the second. For tracers, a set has all its real
    parts, then all its imaginary ones. For P1D, `mixing` holds each set's M of Eq. (C17).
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

    mixed = contrasts if mixing is None else {row: mixing @ columns for row, columns in contrasts.items()}
    covariance = _covariance(mixed, relative)
    for number, each in enumerate(sets):
        if each.couplings is not None:
            of_set = [np.vsplit(columns, len(sets))[number] for columns in contrasts.values()]
            coupled = np.hstack(
                [each.couplings[:, row] @ columns for row, columns in zip(contrasts, of_set, strict=True)]
            )
            covariance += coupled.T @ coupled
    factor = cholesky(covariance.T, lower=True, overwrite_a=True)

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


def _tested(fisher: Array, root: Array, ignored: Array) -> Array:
    """(P, m) orthonormal directions of a row's whitened gradient that the `ignored` bands do not affect."""
    _, values, vectors = scaled_eigh(fisher)
    return _unaffected(vectors[:, values > WEAKEST], responses=root.T[:, ignored])


def _contrasts(first: _Whitened, second: _Whitened, row: int) -> Array:
    """(2P, m) orthonormal combinations of two halves' whitened gradients that no common power affects."""
    tested = block_diag(first.tested[row], second.tested[row])
    return _unaffected(tested, responses=np.vstack([first.roots[row].T, second.roots[row].T]))


def _unaffected(directions: Array, *, responses: Array) -> Array:
    """The orthonormal combinations of `directions` that are orthogonal to the columns of `responses`."""
    responses = responses[:, responses.any(axis=0)]
    overlap = (responses / np.linalg.norm(responses, axis=0)).T @ directions
    return directions @ null_space(overlap, rcond=1e-7) if overlap.any() else directions


def _covariance(contrasts: dict[int, Array], relative: Array) -> Array:
    """The covariance of the contrasts of each row, one row after another.

    A contrast spans several blocks of P bands: one for each set of forests, and for tracers each part.
    """
    all_contrasts = np.hstack(list(contrasts.values()))
    n_bands, size = len(relative), all_contrasts.shape[1]
    n_blocks = len(all_contrasts) // n_bands
    n_rows = relative.shape[1] // n_blocks
    relative = relative.reshape(n_bands, n_blocks, n_rows, n_blocks, n_rows)
    all_contrasts = all_contrasts.reshape(n_blocks, n_bands, size)
    row_of_contrast = np.concatenate([np.full(columns.shape[1], row) for row, columns in contrasts.items()])
    covariance = np.empty((size, size))
    for row, columns in contrasts.items():
        # a is the band, h and g the blocks, and n the contrast.
        with_all = np.einsum("ahgn,gan->han", relative[:, :, row][..., row_of_contrast], all_contrasts)
        covariance[row_of_contrast == row] = columns.T @ with_all.reshape(len(columns), size)
    return covariance
