"""Fits of the flux model's parameters to any representation of a measurement."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from lyapx.errors import LyapxError
from lyapx.maths.fitting.broadband import BROADBAND_PRIOR, broadband_powers, without_broadband
from lyapx.maths.fitting.result import BAO_RANGE, BAO_SCALES, Fit, unconstrained
from lyapx.maths.inference.band_grid import transverse_scale
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array

# The optimiser takes its steps in rounds, after each of which it may give up.
STEPS_IN_ROUND, MAX_ROUNDS = 15, 20
# A round that gains less χ² than this, along a direction that the data leave free, is the last.
NEGLIGIBLE_CHI2 = 0.01
PROGRESS_SECONDS = 5.0

# The values for which b(z) (1 + β(z) μ²) is 1.
_NO_KAISER = {"bias": 1.0, "beta": 0.0, "bias_evolution": 0.0, "beta_evolution": 0.0}

log = logging.getLogger("lyapx")


def fit(
    spectrum: Spectrum,
    parameters: Sequence[str] = ("bias", "beta"),
    *,
    model: FluxPower | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    broadband: int | None = None,
    broadband_prior: float = BROADBAND_PRIOR,
) -> Fit:
    """Fit parameters of the model to all the bands that a spectrum has left.

    It logs a warning for a parameter that the data do not constrain, and for an unlikely χ².

    Args:
        model: The starting point, and the values of the fixed parameters. Default: the spectrum's fiducial.
        priors: The mean and σ of a Gaussian, by parameter.
        broadband: The number of broadband powers. Default: three if a BAO scale is free, else none.
        broadband_prior: The σ of each broadband term, as a fraction of the smooth power; may be infinite.
    """
    start, priors = model or spectrum.source.model, priors or {}
    names = tuple(parameters.split() if isinstance(parameters, str) else parameters)
    check_parameters(start, names, priors)
    broadband = broadband_powers(broadband, free=names)
    spectrum = without_broadband(spectrum, n_powers=broadband, prior=broadband_prior)
    dof = spectrum.dof + len(priors) - len(names)
    if dof < 0:
        raise LyapxError(f"only {spectrum.dof} independent bands are left, too few to fit {', '.join(names)}")
    log.info("fit: %s to %d independent bands of %s", ", ".join(names), spectrum.dof, spectrum.kind)
    source, evaluate = spectrum.source, model_on_grid(start, spectrum.theory_grid)

    def residuals(values: Array) -> Array:
        trial = dict(zip(names, values, strict=True))
        # A trial step may overflow the non-linear term; the optimiser then takes a shorter one.
        with np.errstate(all="ignore"):
            bands = spectrum.likelihood.residual(source.predictor(evaluate(trial)))
        return np.r_[bands, [(trial[name] - mean) / width for name, (mean, width) in priors.items()]]

    bounds = np.transpose([BAO_RANGE if name in BAO_SCALES else (-np.inf, np.inf) for name in names])
    first = np.clip([start.parameters[name] for name in names], *bounds)
    if not np.isfinite(residuals(first)).all():
        raise LyapxError(f"the model is not finite at its starting values, {start.parameters}")
    values, covariance, chi2 = _minimise(_with_progress(residuals), names, first, bounds)
    result = Fit(
        names=names,
        values=values,
        covariance=covariance,
        chi2=chi2,
        dof=dof,
        space=spectrum.kind,
        covariance_kind=source.covariance,
        broadband=broadband,
        blinding=source.blinding,
        model=start.updated(**dict(zip(names, values.tolist(), strict=True))),
    )
    for warning in result.warnings:
        log.warning("%s", warning)
    return result


def model_on_grid(model: FluxPower, grid: tuple[Array, Array, Array]) -> Callable[[dict[str, float]], Array]:
    """A function from some parameters to P3D on a grid of z, k⊥ and k∥.

    The bias and β enter only through the factor b²(z) (1 + β(z) μ²)². The rest costs ten times as much,
    and is evaluated again only when another parameter changes.
    """
    z, k_perp, k_par = grid
    mu_squared = k_par**2 / (k_par**2 + (k_perp / transverse_scale(model.cosmology, z)) ** 2)
    x = (1 + z) / (1 + model.z_pivot)

    @lru_cache(maxsize=2)
    def without_kaiser(**others: float) -> Array:
        return model.updated(**others, **_NO_KAISER)(*grid)

    def evaluate(parameters: dict[str, float]) -> Array:
        trial = model.updated(**parameters)
        bias, beta = trial.bias * x**trial.bias_evolution, trial.beta * x**trial.beta_evolution
        others = {name: value for name, value in parameters.items() if name not in _NO_KAISER}
        # In place, since the grid has about a million points.
        power = bias * beta * mu_squared
        power += bias
        power *= power
        power *= without_kaiser(**others)
        return power

    return evaluate


def check_parameters(
    model: FluxPower, names: Sequence[str], priors: Mapping[str, tuple[float, float]]
) -> None:
    """Refuse parameters that the model lacks, and priors that would have no effect."""
    if not names or len(set(names)) < len(names):
        raise LyapxError(f"name one or more parameters to fit, each once; got {' '.join(names) or 'none'}")
    for name in names:
        if name not in model.parameters:
            choices = ", ".join(model.parameters)
            raise LyapxError(f"the {model.nonlinear} model has no parameter {name!r}; it has {choices}")
    for name, (mean, width) in priors.items():
        if name not in names:
            raise LyapxError(f"{name} has a prior, but is not among the fitted parameters, {' '.join(names)}")
        if not (np.isfinite(mean) and 0 < width < np.inf):
            raise LyapxError(f"the prior on {name} needs a mean and a width above 0; got {mean}, {width}")


def _minimise(
    residuals: Callable[[Array], Array], names: tuple[str, ...], values: Array, bounds: Array
) -> tuple[Array, Array, float]:
    """The best values, their covariance, and χ²."""
    chi2 = np.inf
    for _ in range(MAX_ROUNDS):
        found = least_squares(
            residuals, values, bounds=bounds, x_scale="jac", ftol=1e-9, max_nfev=STEPS_IN_ROUND
        )
        values, gain, chi2 = found.x, chi2 - 2 * found.cost, 2 * found.cost
        covariance, determined = pseudo_inverse(found.jac.T @ found.jac)
        is_free = not determined.all() or unconstrained(names, values, np.sqrt(np.diag(covariance)))
        if found.success or (is_free and gain < NEGLIGIBLE_CHI2):
            break
    reached = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
    advice = "Fit fewer parameters, give priors, or use more data"
    if not determined.all():
        free = ", ".join(np.array(names)[~determined])
        raise LyapxError(f"the data do not constrain {free}; the fit reached {reached}. {advice}")
    if not (found.success or is_free):
        raise LyapxError(f"the fit did not converge; it reached {reached}. {advice}")
    return values, covariance, chi2


def _with_progress(residuals: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function, which logs the lowest χ² every few seconds."""
    count, lowest, last_report = 0, np.inf, time.monotonic()

    def reporting(values: Array) -> Array:
        nonlocal count, lowest, last_report
        found = residuals(values)
        with np.errstate(all="ignore"):
            count, lowest = count + 1, np.fmin(lowest, found @ found)
        if time.monotonic() - last_report > PROGRESS_SECONDS:
            log.info("fit: chi2 = %.2f after %d trials of the model", lowest, count)
            last_report = time.monotonic()
        return found

    return reporting
