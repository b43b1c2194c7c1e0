"""The user's own function as a theory."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.theory.parameters import Parameter
from lyapx.maths.theory.terms.term import Term
from lyapx.maths.units import Array

# The attributes of a user's function that may hold its spectra with tracers.
TRACER_SPECTRA = ("tracer_cross", "tracer_auto")


@dataclass(frozen=True)
class FunctionTheory(Theory):
    """A function p3d(z, k⊥, k∥, **parameters), with the terms that show only in the bands.

    Attributes:
        name: What messages and fit.h5 call it.
        function: None for a theory that was read from a result, which holds no code.
        values: Its parameters.
        built_in: The model that stands in for it as the fiducial, and gives the cosmology.
    """

    name: str
    function: Callable[..., Array] | None
    values: Mapping[str, float] = field(hash=False)
    built_in: FluxPower
    terms: tuple[Term, ...] = ()
    preset: str | None = None

    @classmethod
    def of(
        cls,
        name: str,
        function: Callable[..., Array] | None,
        values: Mapping[str, float],
        built_in: FluxPower,
    ) -> "FunctionTheory":
        """With the preset of the built-in model, and those of its terms that have no P3D."""
        terms = tuple(term for term in built_in.terms if not term.has_p3d)
        return cls(name, function, values, built_in, terms=terms, preset=built_in.preset)

    @property
    def cosmology(self) -> Cosmology:  # type: ignore[override]
        return self.built_in.cosmology

    @property
    def fiducial(self) -> FluxPower:
        return self.built_in.fiducial

    def __call__(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        power = self._evaluate(self._code(), z, k_perp, k_par)
        if np.iscomplexobj(power):
            raise LyapxError(f"{self._title} returned complex numbers, but the forest's own power is real")
        return power

    def tracer_cross(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        return self._evaluate(self._tracer_spectrum("tracer_cross"), z, k_perp, k_par)

    def tracer_auto(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        return self._evaluate(self._tracer_spectrum("tracer_auto"), z, k_perp, k_par)

    def usual_parameters(self, *, tracers: bool = False, p1d: bool = False) -> tuple[str, ...]:
        used = set(_keyword_defaults(self._code()))
        if tracers:
            used |= set(_keyword_defaults(self._tracer_spectrum("tracer_cross")))
        own = [name for name in self.values if name in used]
        # A preset adds those of its parameters that this theory's terms have.
        of_terms = set(self.parameter_names) - set(self.values)
        return (*own, *(name for name in self.built_in.usual_parameters(p1d=p1d) if name in of_terms))

    def _code(self) -> Callable[..., Array]:
        if self.function is None:
            raise LyapxError(
                f"{self._title} was read from a result, which never runs code. Import the function "
                "yourself, and call it with this model's `values`"
            )
        return self.function

    def _tracer_spectrum(self, attribute: str) -> Callable[..., Array]:
        if not hasattr(self._code(), attribute):
            raise LyapxError(
                f"{self._title} has no spectrum with tracers. Give the function an attribute {attribute}, "
                "which is another such function, or leave the tracers out"
            )
        return getattr(self.function, attribute)

    def _evaluate(self, function: Callable[..., Array], *point: ArrayLike) -> Array:
        axes = [np.asarray(axis, dtype=float) for axis in point]
        values = {name: self.values[name] for name in _keyword_defaults(function)}
        try:
            power = np.asarray(function(*axes, **values))
        except LyapxError:
            raise
        except Exception as error:
            raise LyapxError(
                f"{self._title} raised {type(error).__name__}: {error}. It is called with arrays of z, "
                "k_perp and k_par that broadcast"
            ) from error
        shape = np.broadcast_shapes(*(axis.shape for axis in axes))
        if not np.issubdtype(power.dtype, np.number):
            raise LyapxError(f"{self._title} must return an array of numbers; got {power.ravel()[:1]}")
        try:
            return np.broadcast_to(power, shape)
        except ValueError:
            raise LyapxError(
                f"{self._title} must return the shape of its broadcast arguments, {shape}; got {power.shape}"
            ) from None

    @property
    def _title(self) -> str:
        return f"the theory {self.name}"

    @property
    def _own_values(self) -> dict[str, float]:
        return dict(self.values)

    def _own_parameter(self, name: str) -> Parameter:
        return Parameter(self.values[name])

    def _with(self, own_values: dict[str, Any], terms: tuple[Term, ...]) -> Self:
        return replace(self, values={**self.values, **own_values}, terms=terms)

    def _can_hold(self, kind: type[Term]) -> bool:
        return not kind.has_p3d


def as_theory(model: Theory | Callable[..., Array], *, fiducial: Theory, name: str | None = None) -> Theory:
    """A theory as it is, or a function as one. Its keyword arguments that default to numbers are parameters.

    Args:
        fiducial: The model whose cosmology, fiducial power and terms without a P3D go with a function.
    """
    if isinstance(model, Theory):
        return model
    name = name or getattr(model, "__name__", type(model).__name__)
    if not callable(model):
        raise LyapxError(f"a theory must be a function of z, k_perp and k_par; got a {type(model).__name__}")
    spectra = [model, *(getattr(model, spectrum) for spectrum in TRACER_SPECTRA if hasattr(model, spectrum))]
    values: dict[str, float] = {}
    for function in spectra:
        try:
            inspect.signature(function).bind("z", "k_perp", "k_par")
        except TypeError as error:
            raise LyapxError(
                f"the theory {name} must take z, k_perp and k_par, and have defaults for the rest: {error}"
            ) from None
        for key, default in _keyword_defaults(function).items():
            values.setdefault(key, default)
    if isinstance(fiducial, FunctionTheory):
        return replace(fiducial, name=name, function=model, values=values)
    assert isinstance(fiducial, FluxPower)
    return FunctionTheory.of(name, model, values, fiducial)


def _keyword_defaults(function: Callable[..., Array]) -> dict[str, float]:
    """The arguments after z, k⊥ and k∥ whose defaults are real numbers."""
    arguments = list(inspect.signature(function).parameters.values())
    positional = [
        item for item in arguments if item.kind in (item.POSITIONAL_ONLY, item.POSITIONAL_OR_KEYWORD)
    ]
    return {
        item.name: float(item.default)
        for item in arguments
        if item not in positional[:3]
        and isinstance(item.default, Real)
        and not isinstance(item.default, bool)
    }
