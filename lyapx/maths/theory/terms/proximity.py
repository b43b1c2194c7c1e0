"""The transverse proximity effect: a quasar's own light ionises the forests that pass it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.parameters import parameter
from lyapx.maths.theory.terms.term import Addition, Term
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import Array

if TYPE_CHECKING:
    from lyapx.maths.theory.p3d import FluxPower

# The transform falls only as 1/q. A Gaussian core, in Mpc/h, ends it before the grid in k⊥ does.
CORE = 0.02


@dataclass(frozen=True)
class _Glow:
    """The transform of exp(−r/λ) / r², which is 4π arctan(qλ) / q, in observed units."""

    cosmology: Cosmology
    length: float

    def __call__(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        wave = Wavevectors.observed(self.cosmology, z, k_perp, k_par)
        core = np.exp(-((CORE * wave.perp) ** 2))
        return (np.arctan(wave.q * self.length) / wave.q * (4 * np.pi * wave.to_observed * core))[None]


@dataclass(frozen=True)
class Proximity(Term):
    """ξ of tracer × forest gains S exp(−r/λ) / r², for a source that is steady and isotropic."""

    proximity_strength: float = parameter(
        0.0, "Strength S of the tracers' proximity effect", unit="(Mpc/h)^2", bounds=(-20, 20), latex="S"
    )
    proximity_length: float = parameter(
        300.0, "Its range λ", unit="Mpc/h", bounds=(1, 1e4), latex=r"\lambda_\mathrm{prox}"
    )

    def tracer_additions(self, model: "FluxPower") -> Iterator[Addition]:
        if self.proximity_strength:
            yield Addition(
                shapes=_Glow(model.cosmology, self.proximity_length),
                weights=lambda z: np.full((1, *np.shape(z)), self.proximity_strength),
            )
