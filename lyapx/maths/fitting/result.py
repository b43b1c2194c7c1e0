"""The result of a fit, and what its user should be warned of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import chdtrc

from lyapx.display.markup import bullets, element
from lyapx.display.table import Table
from lyapx.errors import LyapxError
from lyapx.maths.fitting.broadband import broadband_bands
from lyapx.maths.fitting.parameters import FreeParameter, chosen_for_plot, known_values, unconstrained
from lyapx.maths.fitting.posterior import Posterior
from lyapx.maths.fitting.profiles import Profile, Scan
from lyapx.maths.fitting.scales import Distances
from lyapx.maths.inference.labelled import LabelledLikelihood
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

    def predicted(self, spectrum: LabelledLikelihood) -> Array:
        """The Px bands of the best model with its broadband terms, as `spectrum.predicted` gives them."""
        if self.model is None:
            raise LyapxError("this fit has no model, since its table of linear power cannot be read")
        bands = spectrum.predicted(self.model)
        if self.broadband and self.broadband_values is not None:
            for name, amplitudes in zip(self.spectra, self.broadband_values, strict=True):
                if name in spectrum.spectra:
                    bands = bands + broadband_bands(spectrum, name, amplitudes)
        return bands

    def table(self) -> Table:
        """One row for each parameter, with its value, error and unit, and their covariance."""
        columns = {
            "parameter": np.array(self.names),
            "value": self.values,
            "error": self.errors,
            "unit": np.array([parameter.unit if parameter.unit != "1" else "" for parameter in self.free]),
            "note": np.array([self._note(parameter) for parameter in self.free]),
        }
        return Table(f"Fit to {self._description}", columns, _make_covariance=self.covariance.copy)

    def plot(
        self, ax: Any = None, *, parameters: str | Sequence[str] | None = None, truth: Any = None
    ) -> Any:
        """Draw the Gaussian approximation for each parameter and pair, and return the grid of axes.

        Args:
            ax: An (n, n) grid of axes, as an earlier call returned, or a figure to fill. Default: a new one.
            parameters: Their names. Default: all, or of more than eight the scales and then the first.
            truth: Values to mark, as a dictionary or as a theory.
        """
        from lyapx.display.triangle import Triangle, parameter_label  # It imports Matplotlib.

        usable = [name for name, error in zip(self.names, self.errors, strict=True) if np.isfinite(error)]
        names = chosen_for_plot(usable, parameters)
        shown = [self.names.index(name) for name in names]
        free = [self.free[i] for i in shown]
        triangle = Triangle([parameter_label(each.name, each.latex, each.unit) for each in free], ax)
        triangle.draw_gaussian(self.values[shown], self.covariance[np.ix_(shown, shown)])
        triangle.mark(known_values(truth, names))
        return triangle.axes

    def __repr__(self) -> str:
        width = max(16, *(len(name) + 1 for name in self.names))
        lines = [f"{'parameter':<{width}}{'value':>12}{'error':>12}"]
        for parameter, value, error in zip(self.free, self.values, self.errors, strict=True):
            lines.append(
                f"{parameter.name:<{width}}{value:12.6g}{error:12.3g}  {self._note(parameter)}".rstrip()
            )
        lines += [self._goodness, self._description]
        lines += [repr(each) for each in (*self.distances.values(), *self._extras())]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = self.table()
        others = (*self.distances.values(), *self.profiles.values(), *([self.scan] if self.scan else []))
        warnings = [element("b", f"warning: {text}") for text in self.warnings]
        parts: list[str] = [element("p", element("b", table.title)), table.html()]
        parts.append(bullets([self._goodness, *map(repr, others), *warnings]))
        if self.posterior is not None:
            parts.append(self.posterior._repr_html_())
        return element("div", *parts)

    @property
    def _goodness(self) -> str:
        return f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom (p = {self.probability:.3g})"

    @property
    def _description(self) -> str:
        spectra = "" if self.spectra == ("forest",) else f" of {' and '.join(self.spectra)}"
        return (
            f"{self.space}{spectra} with {self.covariance_kind} covariance, "
            f"{self.broadband} broadband powers, blinding {self.blinding}"
        )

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
