"""The result of a fit, and what its user should be warned of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from lyapx.maths.fitting.parameters import FreeParameter, unconstrained
from lyapx.maths.fitting.posterior import Posterior
from lyapx.maths.fitting.profiles import Profile, Scan
from lyapx.maths.fitting.scales import Distances
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.theory.terms.scales import PEAK_SCALES, SCALE_RANGE
from lyapx.maths.units import Array

# A χ² in either tail beyond this probability is reported.
UNLIKELY = 1e-3
# Beyond this correlation, each parameter of a pair widens the other's error more than tenfold.
DEGENERATE = 0.995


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
        spectra: "forest", "tracers" or both.
        free: The bounds, prior and unit of each of `names`.
        at_bound: Those that stopped at an end of their range.
        remarks: The warnings that only the fit itself could give.
        broadband_values: (spectra, broadband, 3) the best amplitudes of those terms, for ℓ = 0, 2 and 4.
        distances: From the scales of the "peak" and of the "smooth" part, if they were fitted.
        profiles, scan, posterior: If they were asked for.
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
    model: Theory | None = None
    spectra: tuple[str, ...] = ("forest",)
    free: tuple[FreeParameter, ...] = ()
    at_bound: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    broadband_values: Array | None = None
    distances: Mapping[str, Distances] = field(default_factory=dict)
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    scan: Scan | None = None
    posterior: Posterior | None = None

    def __post_init__(self) -> None:
        if not self.free:
            described = [
                FreeParameter(name, value) if self.model is None else FreeParameter.of(self.model, name)
                for name, value in zip(self.names, self.values, strict=True)
            ]
            object.__setattr__(self, "free", tuple(described))

    @property
    def parameters(self) -> dict[str, float]:
        """The best values of the fitted parameters, by name. `lyapx.flux_model` makes `model` of them."""
        values = dict(zip(self.names, self.values.tolist(), strict=True))
        if not isinstance(self.model, FluxPower) or _only_differs_in(self.model, self.names):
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
        return unconstrained(self.free, self.values, self.errors)

    @property
    def warnings(self) -> list[str]:
        """The reasons not to quote this fit."""
        found = [*self._parameter_warnings(), *self._degeneracies(), *self.remarks]
        goodness = f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom"
        if self.dof and self.probability < UNLIKELY:
            found.append(
                f"{goodness} is too high (p = {self.probability:.2g}): the model does not describe the data, "
                "or the errors are too small. Check the noise and resolution, or fit larger scales"
            )
        if self.dof and self.probability > 1 - UNLIKELY:
            found.append(f"{goodness} is too low: the errors are too large, unless the data have no noise")
        for extra in self._extras():
            found += extra.warnings
        return found

    def __repr__(self) -> str:
        width = max(16, *(len(name) + 1 for name in self.names))
        lines = [f"{'parameter':<{width}}{'value':>12}{'error':>12}"]
        for parameter, value, error in zip(self.free, self.values, self.errors, strict=True):
            lines.append(
                f"{parameter.name:<{width}}{value:12.6g}{error:12.3g}  {self._note(parameter)}".rstrip()
            )
        spectra = "" if self.spectra == ("forest",) else f" of {' and '.join(self.spectra)}"
        lines += [
            f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom (p = {self.probability:.3g})",
            f"{self.space}{spectra} with {self.covariance_kind} covariance, "
            f"{self.broadband} broadband powers, blinding {self.blinding}",
        ]
        lines += [repr(each) for each in (*self.distances.values(), *self._extras())]
        return "\n".join(lines)

    def _extras(self) -> list[Profile | Scan | Posterior]:
        extras = (*self.profiles.values(), self.scan, self.posterior)
        return [extra for extra in extras if extra is not None]

    def _note(self, parameter: FreeParameter) -> str:
        notes = []
        if parameter.name in self.unconstrained:
            notes.append("not constrained")
        if parameter.name in self.at_bound:
            notes.append("at a bound")
        if parameter.prior is not None:
            notes.append("prior {:g} ± {:g}".format(*parameter.prior))
        if parameter.is_marginalised:
            notes.append("linear")
        return ", ".join(notes)

    def _parameter_warnings(self) -> list[str]:
        found = []
        for parameter, value, error in zip(self.free, self.values, self.errors, strict=True):
            name, (low, high) = parameter.name, parameter.bounds
            if name in self.unconstrained:
                found.append(
                    f"the data do not constrain {name} = {value:.3g} ± {error:.2g}, so do not quote this "
                    "fit. Fit fewer parameters, give priors, or use more data"
                )
            if name in self.at_bound:
                meaning = "its error is no interval, so use a profile or the posterior"
                if name in PEAK_SCALES and parameter.bounds == SCALE_RANGE:
                    meaning = "the BAO is not detected"
                found.append(
                    f"{name} = {value:.3g} is at the end of its range, {low:g} to {high:g}: {meaning}"
                )
        return found

    def _degeneracies(self) -> list[str]:
        correlation = self.covariance / np.outer(self.errors, self.errors)
        return [
            f"{self.names[i]} and {self.names[j]} are nearly degenerate (correlation "
            f"{correlation[i, j]:.4f}): the data measure only a combination. Fix one, or give it a prior"
            for i, j in combinations(range(len(self.names)), 2)
            if abs(correlation[i, j]) > DEGENERATE
        ]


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
    """The built-in model of the one fit that these values come from, if they name all its parameters."""
    fits = {value.fit for value in parameters.values() if isinstance(value, FittedValue)}
    if len(fits) != 1:
        return None
    (fit,) = fits
    is_whole = parameters.keys() >= set(fit.names)
    return fit.model if is_whole and isinstance(fit.model, FluxPower) else None


def _only_differs_in(model: FluxPower, names: tuple[str, ...]) -> bool:
    """Whether a model is the default one, apart from these parameters."""
    default = FluxPower(Cosmology(), model.linear)
    if not model.linear.is_default or model.nonlinear != default.nonlinear:
        return False
    return model == default.updated(**{name: model.parameters[name] for name in names})
