"""Which parameters a fit varies, and their bounds and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.terms.scales import FULL_SCALES, PEAK_SCALES, SMOOTH_SCALES
from lyapx.maths.units import Array

# Stands for the theory's usual parameters in a list of names.
AUTO = "auto"
UNBOUNDED = (-np.inf, np.inf)
# A figure of more parameters than this could not be read.
MAX_PLOTTED = 8

Priors = Mapping[str, tuple[float, float] | None]
Bounds = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class FreeParameter:
    """One parameter of a fit.

    Attributes:
        bounds: The ends of its flat prior.
        prior: The mean and σ of a Gaussian prior within those.
        largest_error: An error above this spans every plausible value.
        is_marginalised: Whether the bands are linear in it, and it is integrated over analytically.
    """

    name: str
    start: float
    bounds: tuple[float, float] = UNBOUNDED
    prior: tuple[float, float] | None = None
    largest_error: float = np.inf
    unit: str = "1"
    latex: str = ""
    is_marginalised: bool = False

    @classmethod
    def of(cls, theory: Theory, name: str) -> "FreeParameter":
        """As the theory describes it."""
        described = theory.parameter(name)
        return cls(
            name=name,
            start=described.value,
            bounds=described.bounds,
            prior=described.prior,
            largest_error=described.largest_error,
            unit=described.unit,
            latex=described.latex,
        )

    @property
    def span(self) -> float:
        """A rough size of its plausible range, which sets first steps and tolerances."""
        low, high = self.bounds
        span = min(high - low, self.largest_error)
        if np.isfinite(span):
            return span
        return abs(self.start) or 1.0


def chosen_names(
    theory: Theory,
    names: str | Sequence[str],
    *,
    spectra: Sequence[str] = ("forest",),
    has_p1d: bool = False,
    tracer_names: Sequence[str] = (AUTO,),
) -> tuple[str, ...]:
    """The names to fit, with `AUTO` replaced by the theory's usual ones.

    The tracers' spectrum brings `tracer_names` with it. By default those are the usual ones of the tracers,
    unless `names` has one of them already: a list written for the forest alone must not hold the tracers'
    bias at a guess. That spectrum alone cannot tell the forest's bias from the tracers', so `AUTO` then
    stands for the tracers' parameters only.
    """
    typed = [_as_spelled(theory, name) for name in (names.split() if isinstance(names, str) else names)]
    if not typed or len(set(typed)) < len(typed):
        raise LyapxError(f"name one or more parameters to fit, each once; got {' '.join(typed) or 'none'}")
    of_forest = theory.usual_parameters(tracers=False, p1d=has_p1d)
    chosen: list[str] = []
    for name in typed:
        if name != AUTO:
            chosen.append(name)
        elif "forest" in spectra:
            chosen += of_forest
    if "tracers" in spectra:
        usual = [name for name in theory.usual_parameters(tracers=True, p1d=has_p1d) if name not in of_forest]
        wants_usual = AUTO in typed or not set(usual) & set(typed)
        for name in tracer_names:
            if name != AUTO:
                chosen.append(_as_spelled(theory, name))
            elif wants_usual:
                chosen += usual
    if not chosen:
        raise LyapxError("the theory has no parameter to fit: give its function keywords with defaults")
    return tuple(dict.fromkeys(chosen))


def free_parameters(
    theory: Theory, names: Sequence[str], *, n_z: int, priors: Priors, bounds: Bounds
) -> tuple[Theory, tuple[FreeParameter, ...]]:
    """The theory with these parameters switched on, and each of them. Bad priors and bounds are refused.

    Args:
        n_z: The number of z nodes. Some names stand for one parameter at each.
        priors, bounds: These replace the theory's own. A prior of None, or of infinite width, is flat.
    """
    freed, names = theory.freed(names, n_z=n_z)
    priors = _for_each_parameter(theory, priors, names, n_z=n_z, what="a prior")
    bounds = _for_each_parameter(theory, bounds, names, n_z=n_z, what="bounds")
    # The integral over a linear parameter is analytic only if it has no ends.
    linear = set(freed.linear_parameters(names)) - bounds.keys()
    parameters = []
    for name in dict.fromkeys(names):
        parameter = FreeParameter.of(freed, name)
        if name in priors:
            parameter = replace(parameter, prior=_checked_prior(name, priors[name]))
        if name in bounds:
            parameter = replace(parameter, bounds=_checked_bounds(name, bounds[name]))
        if name in linear:
            parameter = replace(parameter, bounds=UNBOUNDED, is_marginalised=True)
        parameters.append(parameter)
    return freed, tuple(parameters)


def check_parameters(
    theory: Theory,
    names: Sequence[str],
    *,
    tracer_names: Sequence[str],
    n_z: int,
    priors: Priors,
    bounds: Bounds,
) -> None:
    """Refuse names, priors and bounds that a fit would refuse, whichever spectra it comes to have."""
    names = chosen_names(
        theory, names, spectra=("forest", "tracers"), has_p1d=True, tracer_names=tracer_names
    )
    free_parameters(theory, names, n_z=n_z, priors=priors, bounds=bounds)


def unconstrained(parameters: Sequence[FreeParameter], values: Array, errors: Array) -> tuple[str, ...]:
    """The parameters with errors beyond their plausible range. For the bias, b² is within 1σ of zero."""
    names = []
    for parameter, value, error in zip(parameters, values, errors, strict=True):
        largest = abs(value) / 2 if parameter.name == "bias" else parameter.largest_error
        if error > largest:
            names.append(parameter.name)
    return tuple(names)


def _as_spelled(theory: Theory, name: str) -> str:
    """The built-in names may be typed in any case, but a user's own may have capitals."""
    return name if name in theory.parameter_names else name.lower()


def _for_each_parameter(theory: Theory, given: Mapping, names: Sequence[str], *, n_z: int, what: str) -> dict:
    """The same mapping, with a name that stands for several parameters replaced by each of them."""
    expanded = {}
    for typed, value in given.items():
        _, members = theory.freed([_as_spelled(theory, typed)], n_z=n_z)
        fitted = [name for name in members if name in names]
        if not fitted:
            raise LyapxError(f"{typed} has {what}, but is not among the fitted parameters, {' '.join(names)}")
        for name in fitted:
            if name == typed or name not in given:
                expanded[name] = value
    return expanded


def _checked_prior(name: str, prior: tuple[float, float] | None) -> tuple[float, float] | None:
    if prior is None:
        return None
    if np.shape(prior) != (2,) or not (np.isfinite(prior[0]) and prior[1] > 0):
        raise LyapxError(f"the prior on {name} needs a mean and a width above 0; got {prior}")
    mean, width = prior
    return None if np.isinf(width) else (float(mean), float(width))


def _checked_bounds(name: str, bounds: tuple[float, float]) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or None in bounds or not bounds[0] < bounds[1]:
        raise LyapxError(f"the bounds of {name} need a low and a higher value, or ±inf; got {bounds}")
    return float(bounds[0]), float(bounds[1])


def chosen_for_plot(names: Sequence[str], wanted: str | Sequence[str] | None) -> list[str]:
    """The wanted ones among these parameters. Default: all, or of too many the scales and then the first."""
    if wanted is None:
        scales = {*PEAK_SCALES, *SMOOTH_SCALES, *FULL_SCALES}
        wanted = sorted(sorted(names, key=lambda name: name not in scales)[:MAX_PLOTTED], key=names.index)
    chosen = wanted.split() if isinstance(wanted, str) else list(wanted)
    if not chosen or not set(chosen) <= set(names):
        raise LyapxError(f"parameters must be some of {', '.join(names) or 'none'}; got {chosen}")
    return chosen


def known_values(known: Theory | Mapping[str, float] | None, names: Sequence[str]) -> Array:
    """The values that a theory or a dictionary gives these parameters, with NaN for those that it lacks."""
    if isinstance(known, Theory):
        known = {name: known.parameter(name).value for name in names if name in known.parameter_names}
    return np.array([(known or {}).get(name, np.nan) for name in names])
