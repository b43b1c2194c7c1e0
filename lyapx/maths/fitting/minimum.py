"""The minimum of χ²: Gauss-Newton steps, checked and finished by Minuit, and the covariance there."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from iminuit import Minuit
from scipy.optimize import OptimizeResult, least_squares

from lyapx.errors import LyapxError
from lyapx.maths.fitting.chi_square import ChiSquare
from lyapx.maths.fitting.parameters import FreeParameter, unconstrained
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.units import Array

log = logging.getLogger("lyapx")

# Gauss-Newton steps are taken in rounds, after each of which the fit may give up.
STEPS_IN_ROUND, MAX_ROUNDS = 15, 20
# A change of χ² below this is of no consequence.
NEGLIGIBLE_CHI2 = 0.01
# Derivatives are differences over this part of a parameter's size. A theory in single precision can bear it.
DIFFERENCE_STEP = 1e-4
PROGRESS_SECONDS = 5.0

Residual = Callable[[Array], Array]

_ADVICE = "Fit fewer parameters, give priors, or use more data"


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best fit of n + l parameters, the linear ones included, and b broadband amplitudes.

    Attributes:
        values: (n + l,).
        broadband: (b,).
        slopes: (M, n + l + b) the fall of the raw residual with each of those.
        inverse_fisher: (n + l + b, n + l + b) their covariance.
        at_bound: The parameters that stopped at an end of their range.
        doubt: Why this may not be the minimum. Empty if there is no reason.
    """

    values: Array
    broadband: Array
    chi2: float
    slopes: Array
    inverse_fisher: Array
    at_bound: tuple[str, ...]
    doubt: str

    @property
    def covariance(self) -> Array:
        """(n + l, n + l)."""
        return self.inverse_fisher[: len(self.values), : len(self.values)]


class Ticker:
    """Logs a message if some seconds have passed since the last."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def __call__(self, message: str, *values: object) -> None:
        if time.monotonic() - self._last > PROGRESS_SECONDS:
            log.info(message, *values)
            self._last = time.monotonic()


def minimise(chi_square: ChiSquare) -> Minimum:
    """The nearest minimum. Raises LyapxError if there is none, or if the Fisher matrix is singular there."""
    varied = chi_square.varied
    residual = _with_progress(chi_square.residual)
    values = np.array([_first_value(parameter) for parameter in varied])
    if not np.isfinite(residual(values)).all():
        start = chi_square.theory_at(values).parameters
        raise LyapxError(f"the model is not finite at its starting values, {start}")
    if not varied:
        return _minimum_at(chi_square, values, doubt="")

    found, is_loose = _descend(residual, varied, values)
    # Minuit would only wander along a direction that the data leave free. The result says which that is.
    if is_loose:
        return _minimum_at(chi_square, found.x, doubt="")
    minuit = _migrad(residual, varied, found)
    # Gauss-Newton steps stall where the model's curvature matters, as for a weak BAO peak.
    has_gained = minuit.fval < 2 * found.cost - NEGLIGIBLE_CHI2 / 100
    values = np.array(minuit.values) if has_gained else found.x
    if minuit.valid:
        return _minimum_at(chi_square, values, doubt="")
    if not found.success:
        raise LyapxError(f"the fit did not converge; it reached {_listed(varied, values)}. {_ADVICE}")
    doubt = f"Minuit could not confirm the minimum, and expects chi2 to fall by {minuit.fmin.edm:.2g} more"
    return _minimum_at(chi_square, values, doubt=doubt)


def minimise_others(chi_square: ChiSquare, values: Array, held: Sequence[int]) -> tuple[Array, float]:
    """The best values (n,) and χ², to about `NEGLIGIBLE_CHI2`, with those at the positions `held` fixed.

    χ² is infinite if the theory is not finite at the start, and NaN if the steps do not converge.
    """
    others = [i for i in range(len(values)) if i not in held]
    chi2 = chi_square(values)
    if not others or np.isinf(chi2):
        return values, chi2

    def completed(moved: Array) -> Array:
        whole = values.copy()
        whole[others] = moved
        return whole

    found = _gauss_newton(
        lambda moved: chi_square.residual(completed(moved)),
        [chi_square.varied[i] for i in others],
        values[others],
        tolerance=NEGLIGIBLE_CHI2 / max(chi2, 1.0),
        max_steps=STEPS_IN_ROUND * MAX_ROUNDS,
    )
    return completed(found.x), 2 * found.cost if found.success else np.nan


def difference_step(parameter: FreeParameter, value: float) -> float:
    """The step over which a derivative is taken."""
    return DIFFERENCE_STEP * max(abs(value), 0.1 * parameter.span)


def _first_value(parameter: FreeParameter) -> float:
    """The start, moved inside its bounds. A width that starts at zero has no slope there to follow."""
    low, high = parameter.bounds
    if parameter.start <= low:
        return low + 0.1 * parameter.span
    if parameter.start >= high:
        return high - 0.1 * parameter.span
    return parameter.start


def _descend(
    residual: Residual, parameters: Sequence[FreeParameter], values: Array
) -> tuple[OptimizeResult, bool]:
    """Where Gauss-Newton steps lead, and whether the data leave some parameter free there."""
    chi2 = np.inf
    for _ in range(MAX_ROUNDS):
        found = _gauss_newton(residual, parameters, values, tolerance=1e-9, max_steps=STEPS_IN_ROUND)
        values = found.x
        gain = chi2 - 2 * found.cost
        chi2 = 2 * found.cost
        inside = np.array([not _is_near_bound(p, value) for p, value in zip(parameters, values, strict=True)])
        covariance, determined = pseudo_inverse(found.jac.T @ found.jac)
        errors = np.where(inside, np.sqrt(np.diag(covariance)), 0.0)
        is_loose = not determined[inside].all() or bool(unconstrained(parameters, values, errors))
        if found.success or gain < NEGLIGIBLE_CHI2:
            break
    return found, is_loose


def _gauss_newton(
    residual: Residual,
    parameters: Sequence[FreeParameter],
    values: Array,
    *,
    tolerance: float,
    max_steps: int,
) -> OptimizeResult:
    """Steps within a trust region and the bounds, until χ² falls by less than the fraction `tolerance`."""
    latest: dict[bytes, Array] = {}

    def remembered(trial: Array) -> Array:
        """A Jacobian is asked for where the residual has just been taken."""
        if trial.tobytes() not in latest:
            latest.clear()
            latest[trial.tobytes()] = residual(trial)
        return latest[trial.tobytes()]

    def jacobian(trial: Array) -> Array:
        columns = []
        for i, parameter in enumerate(parameters):
            step = difference_step(parameter, trial[i])
            if trial[i] + step > parameter.bounds[1]:
                step = -step
            columns.append((residual(_moved(trial, i, trial[i] + step)) - remembered(trial)) / step)
        return _checked_finite(np.transpose(columns), parameters, trial)

    bounds = np.transpose([parameter.bounds for parameter in parameters])
    return least_squares(
        remembered, values, jac=jacobian, bounds=bounds, x_scale="jac", ftol=tolerance, max_nfev=max_steps
    )


def _migrad(residual: Residual, parameters: Sequence[FreeParameter], found: OptimizeResult) -> Minuit:
    """Minuit, run from where the Gauss-Newton steps ended. It measures the true curvature of χ²."""
    ceiling = 2 * found.cost + 1e10

    def chi2(values: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.fmin(np.sum(residual(values) ** 2), ceiling))

    minuit = Minuit(chi2, found.x)
    minuit.errordef = Minuit.LEAST_SQUARES
    minuit.limits = [parameter.bounds for parameter in parameters]
    spans = np.array([parameter.span for parameter in parameters])
    minuit.errors = 1 / np.maximum(np.linalg.norm(found.jac, axis=0), 10 / spans)
    return minuit.migrad(iterate=2)


def _minimum_at(chi_square: ChiSquare, values: Array, *, doubt: str) -> Minimum:
    """The linear parameters, and the covariance of all: the inverse of the Fisher matrix."""
    chi2, linear, broadband = chi_square.solve(values)
    parameters, templates = chi_square.parameters, chi_square.templates
    at_bound = []
    on_varied = np.empty((len(templates), len(values)))
    for i, parameter in enumerate(chi_square.varied):
        on_varied[:, i] = _slope(chi_square, values, i)
        if _is_at_bound(chi_square, values, i, chi2):
            at_bound.append(parameter.name)
            # The slope of a width vanishes at zero, and would make its error infinite.
            secant = _slope_over_one_sigma(chi_square, values, i)
            if np.linalg.norm(secant) > 2 * np.linalg.norm(on_varied[:, i]):
                on_varied[:, i] = secant
    _checked_finite(on_varied, chi_square.varied, values)
    on_linear, on_broadband = np.split(templates, [len(linear)], axis=1)
    slopes = np.hstack([chi_square.all_values(on_varied, on_linear), on_broadband])
    inverse_fisher, determined = pseudo_inverse(slopes.T @ slopes)
    all_values = chi_square.all_values(values, linear)
    if free := [parameter.name for i, parameter in enumerate(parameters) if not determined[i]]:
        raise LyapxError(
            f"the data do not constrain {', '.join(free)}: there is no effect on these bands, or an exact "
            f"degeneracy. The fit reached {_listed(parameters, all_values)}. {_ADVICE}"
        )
    return Minimum(
        values=all_values,
        broadband=broadband,
        chi2=chi2,
        slopes=slopes,
        inverse_fisher=inverse_fisher,
        at_bound=tuple(at_bound),
        doubt=doubt,
    )


def _slope(chi_square: ChiSquare, values: Array, i: int) -> Array:
    """(M,) the fall of the raw residual with one parameter, by a central difference within its bounds."""
    parameter = chi_square.varied[i]
    step = difference_step(parameter, values[i])
    below = max(values[i] - step, parameter.bounds[0])
    above = min(values[i] + step, parameter.bounds[1])
    fall = chi_square.raw_residual(_moved(values, i, below)) - chi_square.raw_residual(
        _moved(values, i, above)
    )
    return fall / (above - below)


def _slope_over_one_sigma(chi_square: ChiSquare, values: Array, i: int) -> Array:
    """(M,) the same from a bound, over the distance inwards in which the residual changes by about 1."""
    parameter = chi_square.varied[i]
    low, high = parameter.bounds
    inwards = 1.0 if values[i] - low < high - values[i] else -1.0
    here = chi_square.raw_residual(values)
    distance = difference_step(parameter, values[i])
    for _ in range(8):
        step = inwards * distance
        fall = here - chi_square.raw_residual(_moved(values, i, values[i] + step))
        # This is exact for a change that grows as the square of the distance.
        distance = min(distance / np.sqrt(max(float(np.linalg.norm(fall)), 1e-8)), 0.9 * parameter.span)
    return fall / step


def _is_near_bound(parameter: FreeParameter, value: float) -> bool:
    return min(abs(value - end) for end in parameter.bounds) < 0.02 * parameter.span


def _is_at_bound(chi_square: ChiSquare, values: Array, i: int, chi2: float) -> bool:
    """Whether a parameter is so near a bound that χ² is no worse there."""
    parameter = chi_square.varied[i]
    if not _is_near_bound(parameter, values[i]):
        return False
    nearest = min(parameter.bounds, key=lambda end: abs(values[i] - end))
    # The theory may not be defined on the bound itself.
    almost = nearest + 1e-3 * (values[i] - nearest)
    return chi_square(_moved(values, i, almost)) < chi2 + NEGLIGIBLE_CHI2


def _moved(values: Array, i: int, value: float) -> Array:
    moved = values.copy()
    moved[i] = value
    return moved


def _checked_finite(slopes: Array, parameters: Sequence[FreeParameter], values: Array) -> Array:
    if broken := [
        p.name for p, slope in zip(parameters, slopes.T, strict=True) if not np.isfinite(slope).all()
    ]:
        raise LyapxError(
            f"the model is not finite just beside {_listed(parameters, values)}: "
            f"give bounds to {', '.join(broken)}"
        )
    return slopes


def _listed(parameters: Sequence[FreeParameter], values: Array) -> str:
    return ", ".join(f"{p.name} = {value:.4g}" for p, value in zip(parameters, values, strict=True))


def _with_progress(residual: Residual) -> Residual:
    """The same function, which logs the lowest χ² every few seconds."""
    count, lowest, tick = 0, np.inf, Ticker()

    def reporting(values: Array) -> Array:
        nonlocal count, lowest
        found = residual(values)
        count += 1
        with np.errstate(all="ignore"):
            lowest = np.fmin(lowest, found @ found)
        tick("fit: chi2 = %.2f after %d trials of the model", lowest, count)
        return found

    return reporting
