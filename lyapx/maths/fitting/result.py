"""The result of a fit, and what its user should be warned of."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.p3d import NONLINEAR_COEFFICIENTS, FluxPower
from lyapx.maths.units import Array

BAO_SCALES = ("alpha_par", "alpha_perp")
BAO_RANGE = (0.7, 1.3)
# A χ² in either tail beyond this probability is reported.
UNLIKELY = 1e-3

# An error above these spans every plausible value. For the non-linear term it is the default value, or 1.
_LARGEST_ERROR = {
    "beta": 1.5,
    "bias_evolution": 5.0,
    "beta_evolution": 5.0,
    **dict.fromkeys(BAO_SCALES, 0.15),
    **{name: max(value, 1.0) for form in NONLINEAR_COEFFICIENTS.values() for name, value in form.items()},
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The maximum of the likelihood, and the inverse of the Fisher matrix there.

    Attributes:
        chi2, dof: At the maximum, with priors included and the fitted parameters taken off.
        space: The kind of Spectrum that was fitted.
        covariance_kind: The covariance of its bands.
        broadband: The number of broadband powers that were marginalised.
        model: The best P3D(z, k⊥, k∥), with the fixed parameters, cosmology and linear power of the fit.
            It is None only for a file that names a table of linear power that can no longer be read.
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
    model: FluxPower | None = None

    @property
    def parameters(self) -> dict[str, float]:
        """The best values of the fitted parameters, by name. `lyapx.flux_model` makes `model` of them."""
        values = dict(zip(self.names, self.values.tolist(), strict=True))
        if self.model is None or _only_differs_in(self.model, self.names):
            return values
        return {name: FittedValue.of(value, self) for name, value in values.items()}

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def probability(self) -> float:
        """The chance of a larger χ²."""
        return float(chdtrc(self.dof, self.chi2))

    @property
    def unconstrained(self) -> tuple[str, ...]:
        """The parameters whose errors are too large to say anything."""
        return unconstrained(self.names, self.values, self.errors)

    @property
    def warnings(self) -> list[str]:
        """The reasons not to quote this fit."""
        found = []
        for name, value, error in zip(self.names, self.values, self.errors, strict=True):
            if name in self.unconstrained:
                found.append(
                    f"the data do not constrain {name} = {value:.3g} ± {error:.2g}, so do not quote this "
                    "fit. Fit fewer parameters, give priors, or use more data"
                )
            if name in BAO_SCALES and np.isclose(value, BAO_RANGE, atol=1e-3).any():
                found.append(f"{name} = {value:.3f} is at the end of its range: the BAO is not detected")
        goodness = f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom"
        if self.dof and self.probability < UNLIKELY:
            found.append(
                f"{goodness} is too high (p = {self.probability:.2g}): the model does not describe the data, "
                "or the errors are too small. Check the noise and resolution, or fit larger scales"
            )
        if self.dof and self.probability > 1 - UNLIKELY:
            found.append(f"{goodness} is too low: the errors are too large, unless the data have no noise")
        return found

    def __repr__(self) -> str:
        lines = [f"{'parameter':<16}{'value':>12}{'error':>12}"]
        for name, value, error in zip(self.names, self.values, self.errors, strict=True):
            remark = "  not constrained" if name in self.unconstrained else ""
            lines.append(f"{name:<16}{value:12.6g}{error:12.3g}{remark}")
        lines += [
            f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom (p = {self.probability:.3g})",
            f"{self.space} with {self.covariance_kind} covariance, {self.broadband} broadband powers, "
            f"blinding {self.blinding}",
        ]
        return "\n".join(lines)


def unconstrained(names: tuple[str, ...], values: Array, errors: Array) -> tuple[str, ...]:
    """The parameters with errors beyond their plausible range. For the bias, b² is within 1σ of zero."""
    limits = _LARGEST_ERROR | {"bias": abs(values[names.index("bias")]) / 2 if "bias" in names else np.inf}
    return tuple(name for name, error in zip(names, errors, strict=True) if error > limits.get(name, np.inf))


class FittedValue(float):
    """A number that remembers its fit.

    `flux_model(**fit.parameters)` must keep what the fit held fixed, but programs rely on those keys being
    the fitted names alone, and no number could stand for a table.
    """

    fit: Fit

    @classmethod
    def of(cls, value: float, fit: Fit) -> "FittedValue":
        number = cls(value)
        number.fit = fit
        return number


def fitted_model(parameters: Mapping[str, float]) -> FluxPower | None:
    """The model of the one fit that these values come from, if they name all its parameters."""
    fits = {value.fit for value in parameters.values() if isinstance(value, FittedValue)}
    if len(fits) != 1:
        return None
    (fit,) = fits
    return fit.model if parameters.keys() >= set(fit.names) else None


def _only_differs_in(model: FluxPower, names: tuple[str, ...]) -> bool:
    """Whether a model is the default one, apart from these parameters."""
    default = FluxPower(Cosmology(), model.linear)
    if not model.linear.is_default or model.nonlinear != default.nonlinear:
        return False
    return model == default.updated(**{name: model.parameters[name] for name in names})
