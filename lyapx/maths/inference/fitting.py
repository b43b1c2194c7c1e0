"""Fits of the flux model's parameters to any representation of a measurement."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc, eval_legendre

from lyapx.errors import LyapxError
from lyapx.maths.inference.grid import transverse_scale
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array

BAO_SCALES = ("alpha_par", "alpha_perp")
BAO_RANGE = (0.7, 1.3)
BAO_BROADBAND = 3
BROADBAND_PRIOR = 0.2
# Broadband terms are polynomials in k̃ / (k̃ + this), in s/km: the middle of the BAO range.
BROADBAND_PIVOT = 1.5e-3

log = logging.getLogger("lyapx")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The maximum of the likelihood, and the inverse of the Fisher matrix there.

    Attributes:
        chi2, dof: At the maximum, with priors included and the fitted parameters taken off.
        space: The kind of Spectrum that was fitted.
        covariance_kind: The covariance of its bands.
        broadband: The number of broadband powers that were marginalised.
    """

    names: tuple[str, ...]
    values: Array
    covariance: Array
    chi2: float
    dof: int
    space: str
    covariance_kind: str
    broadband: int
    blinding: str

    @property
    def parameters(self) -> dict[str, float]:
        """The best values by name, as `FluxPower.updated` takes them."""
        return dict(zip(self.names, self.values.tolist(), strict=True))

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def probability(self) -> float:
        """The chance of a larger χ²."""
        return float(chdtrc(self.dof, self.chi2))

    def __repr__(self) -> str:
        rows = zip(self.names, self.values, self.errors, strict=True)
        return "\n".join(
            [
                f"{'parameter':<16}{'value':>12}{'error':>12}",
                *(f"{name:<16}{value:12.6g}{error:12.3g}" for name, value, error in rows),
                f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom (p = {self.probability:.3g})",
                f"{self.space} with {self.covariance_kind} covariance, {self.broadband} broadband powers, "
                f"blinding {self.blinding}",
            ]
        )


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

    Args:
        model: The starting point, and the values of the fixed parameters. Default: the spectrum's fiducial.
        priors: The mean and σ of a Gaussian, by parameter.
        broadband: The number of broadband powers. Default: three if a BAO scale is free, else none.
        broadband_prior: The σ of each broadband term, as a fraction of the smooth power; may be infinite.
    """
    start, priors = model or spectrum.source.model, priors or {}
    names = tuple(parameters.split() if isinstance(parameters, str) else parameters)
    check_parameters(start, names, priors)
    if broadband is None:
        broadband = BAO_BROADBAND if set(names) & set(BAO_SCALES) else 0
    spectrum = without_broadband(spectrum, broadband, broadband_prior)
    dof = spectrum.dof + len(priors) - len(names)
    if dof < 0:
        raise LyapxError(f"only {spectrum.dof} independent bands are left, too few to fit {', '.join(names)}")

    def residuals(values: Array) -> Array:
        trial = dict(zip(names, values, strict=True))
        # A trial step may overflow the non-linear term; the optimiser then takes a shorter one.
        with np.errstate(all="ignore"):
            bands = spectrum.likelihood.residual(spectrum.source.predictor(start.updated(**trial)))
        return np.r_[bands, [(trial[name] - mean) / width for name, (mean, width) in priors.items()]]

    bounds = np.transpose([BAO_RANGE if name in BAO_SCALES else (-np.inf, np.inf) for name in names])
    first = np.clip([start.parameters[name] for name in names], *bounds)
    if not np.isfinite(residuals(first)).all():
        raise LyapxError(f"the model is not finite at its starting values, {start.parameters}")
    result = least_squares(residuals, first, bounds=bounds, x_scale="jac", ftol=1e-9, max_nfev=300)
    covariance, determined = pseudo_inverse(result.jac.T @ result.jac)
    _check_result(names, result.x, determined, result.success)
    source = spectrum.source
    return Fit(
        names,
        result.x,
        covariance,
        2 * result.cost,
        dof,
        spectrum.kind,
        source.covariance,
        broadband,
        source.blinding,
    )


def without_broadband(spectrum: Spectrum, n_powers: int, prior: float) -> Spectrum:
    """Marginalise the terms P_smooth x L_i(2x − 1) L_ℓ(μ̃), for i < n_powers and ℓ = 0, 2, 4.

    P_smooth is the fiducial P3D without its wiggles, L a Legendre polynomial, and x = k̃ / (k̃ + pivot).
    They vanish on large scales, where the bias and β are defined.
    """
    if n_powers < 0 or not prior > 0:
        raise LyapxError(f"broadband must be 0 or more, and its prior above 0; got {n_powers} and {prior}")
    if not n_powers:
        return spectrum
    model, predictor, likelihood = spectrum.source.model, spectrum.source.predictor, spectrum.likelihood
    q = np.geomspace(1e-5, 1e3, 2000)
    smooth = predictor.evaluate(replace(model, linear=LinearPower(q, model.linear.smooth(q), model.linear.z)))
    z, k_perp, k_par = predictor.grid
    k = np.hypot(k_par, k_perp / transverse_scale(model.cosmology, z))
    x, mu = k / (k + BROADBAND_PIVOT), k_par / k
    nothing = likelihood.whitened(predictor(0 * smooth))
    radial = [smooth * x * eval_legendre(i, 2 * x - 1) for i in range(n_powers)]
    angular = [eval_legendre(ell, mu) for ell in (0, 2, 4)]
    templates = np.transpose(
        [likelihood.whitened(predictor(r * a)) - nothing for r in radial for a in angular]
    )
    likelihood = (
        likelihood.without(templates) if np.isinf(prior) else likelihood.with_nuisance(prior * templates)
    )
    return replace(spectrum, likelihood=likelihood)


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


def _check_result(names: tuple[str, ...], values: Array, determined: Array, converged: bool) -> None:
    reached = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
    advice = "Fit fewer parameters, give priors, or use more data"
    if not determined.all():
        free = ", ".join(np.array(names)[~determined])
        raise LyapxError(f"the data do not constrain {free}; the fit reached {reached}. {advice}")
    if not converged:
        raise LyapxError(f"the fit did not converge; it reached {reached}. {advice}")
    for name, value in zip(names, values, strict=True):
        if name in BAO_SCALES and np.isclose(value, BAO_RANGE, atol=1e-3).any():
            log.warning("%s = %.3f is at the end of its range: the BAO is not detected", name, value)
