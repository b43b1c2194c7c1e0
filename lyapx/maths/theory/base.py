"""What fits, likelihoods and plots ask of a theory, whether it is the built-in one or the user's."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.theory.parameters import ByRedshift, Parameter
from lyapx.maths.theory.presets import PRESETS
from lyapx.maths.theory.terms import TERMS
from lyapx.maths.theory.terms.term import Term
from lyapx.maths.units import Array

if TYPE_CHECKING:
    from lyapx.maths.theory.cosmology import Cosmology
    from lyapx.maths.theory.p3d import FluxPower

# A function of z, k⊥ [1/rad] and k∥ [s/km], which broadcast, that gives a power in km/s rad².
P3D = Callable[[Array, Array, Array], Array]

SomeTerm = TypeVar("SomeTerm", bound=Term)

TERM_OF_KEY = {item.name: kind for kind in TERMS for item in fields(kind)}
_DECLARED = {key: declared for kind in TERMS for key, declared in kind.declared().items()}
_KEYS_BY_REDSHIFT = [key for key in _DECLARED if isinstance(getattr(TERM_OF_KEY[key], key), ByRedshift)]


class Theory(ABC):
    """A P3D with named parameters: some of its own, and those of its terms. It never changes.

    Attributes:
        cosmology: The distances that turn angles and velocities into lengths.
        terms: Those that have been given any value, in the order of TERMS. The others do nothing.
        preset: The survey whose priors apply, or None.
    """

    cosmology: "Cosmology"
    terms: tuple[Term, ...]
    preset: str | None

    @abstractmethod
    def __call__(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The forest's power in km/s rad², at k⊥ [1/rad] and k∥ [s/km]. The arguments broadcast."""

    @abstractmethod
    def tracer_cross(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The complex power of tracer × forest: ξ = ∫ dk∥/2π Px exp[i k∥ (v_forest − v_tracer)]."""

    @abstractmethod
    def tracer_auto(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The tracers' own power, without shot noise."""

    @property
    @abstractmethod
    def fiducial(self) -> "FluxPower":
        """A smooth P3D near this one. Bands of P3D are expanded about it, and it shapes the covariance."""

    @property
    @abstractmethod
    def _title(self) -> str:
        """What messages call it."""

    @property
    @abstractmethod
    def _own_values(self) -> dict[str, float]:
        """The parameters that belong to no term."""

    @abstractmethod
    def _own_parameter(self, name: str) -> Parameter:
        """One of those."""

    @abstractmethod
    def _with(self, own_values: dict[str, Any], terms: tuple[Term, ...]) -> Self:
        """A copy with some of those changed, and with these terms."""

    @abstractmethod
    def _can_hold(self, kind: type[Term]) -> bool:
        """Whether a term applies to this theory."""

    @abstractmethod
    def usual_parameters(self, *, tracers: bool = False, p1d: bool = False) -> tuple[str, ...]:
        """What a fit varies unless it is told, given whether it includes the tracers and P1D."""

    def term(self, kind: type[SomeTerm]) -> SomeTerm:
        """Its term of one kind, with the defaults if none has been given a value."""
        for term in self.terms:
            if isinstance(term, kind):
                return term
        return kind()

    @property
    def parameters(self) -> dict[str, float]:
        """The values of its own parameters, and of those of the terms in use, by name."""
        values = self._own_values
        for term in self.terms:
            values |= {name: value for name, value in term.parameters.items() if name not in values}
        return values

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """All that can be fitted, whether or not its term is in use."""
        keys = [key for key in _DECLARED if self._can_hold(TERM_OF_KEY[key])]
        return tuple(dict.fromkeys([*self.parameters, *keys]))

    def parameter(self, name: str) -> Parameter:
        """The value, unit, bounds and prior of one parameter."""
        if name in self._own_values:
            return self._own_parameter(name)
        key, node = self._key_and_node(name)
        if key not in _DECLARED:
            raise LyapxError(f"{name} is a setting of the model, and cannot be fitted")
        term = self.term(TERM_OF_KEY[key])
        value, declared = getattr(term, key), _DECLARED[key]
        if isinstance(value, ByRedshift):
            value = dict(value.own).get(-1 if node is None else node, value.common or 0.0)
        elif value is None:
            value = term.automatic(key, self.fiducial)
        if node is not None:
            declared = replace(declared, latex=f"{declared.latex}^{{({node})}}")
        if self.preset is not None:
            preset = PRESETS[self.preset]
            bounds = preset.bounds.get(key, declared.bounds)
            declared = replace(declared, bounds=bounds, prior=preset.priors.get(key))
        return replace(declared, value=value)

    def updated(self, **parameters: Any) -> Self:
        """A copy with other values for some parameters, or for the settings of its terms."""
        own = {name: parameters.pop(name) for name in self._own_values if name in parameters}
        terms = {type(term): term for term in self.terms}
        # A key sorts before its own nodes, so that a value for all of them does not undo one for each.
        for name in sorted(parameters):
            key, node = self._key_and_node(name)
            kind = TERM_OF_KEY[key]
            terms[kind] = (terms.get(kind) or kind()).with_value(key, node, parameters[name])
        return self._with(own, tuple(terms[kind] for kind in TERMS if kind in terms))

    def freed(self, names: Iterable[str], *, n_z: int) -> tuple[Self, tuple[str, ...]]:
        """The theory from which a fit of these parameters starts, and their full names.

        A key with a value for each of the bands' `n_z` redshifts stands for all of those. Every name is
        among the `parameters` of the result.
        """
        full_names = []
        for name in names:
            if name in _KEYS_BY_REDSHIFT and name not in self._own_values:
                full_names += [f"{name}_{node}" for node in range(n_z)]
            else:
                full_names.append(name)
        values = {}
        for name in full_names:
            parameter = self.parameter(name)
            has_no_slope = parameter.value == 0 and parameter.start is not None
            values[name] = parameter.start if has_no_slope else parameter.value
        return self.updated(**values), tuple(full_names)

    def linear_parameters(self, free: Sequence[str]) -> tuple[str, ...]:
        """Those of the free parameters in which the bands are linear, with templates that stay the same."""
        keys = {name: self._key_and_node(name)[0] for name in free if name not in self._own_values}
        return tuple(
            name
            for name, key in keys.items()
            if key in self.term(TERM_OF_KEY[key]).linear_keys(keys.values())
        )

    def _key_and_node(self, name: str) -> tuple[str, int | None]:
        """The key of a term's parameter, and the index of its z node if it has one."""
        key, _, index = name.rpartition("_")
        if key in _KEYS_BY_REDSHIFT and index.isdecimal():
            return key, int(index)
        if name in TERM_OF_KEY and self._can_hold(TERM_OF_KEY[name]):
            return name, None
        names = self.parameter_names
        nearest = difflib.get_close_matches(name, names, n=1, cutoff=0)[0]
        raise LyapxError(
            f"{self._title} has no parameter {name!r}; the nearest is {nearest}. It has {', '.join(names)}"
        )
