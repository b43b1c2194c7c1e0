"""The damping of the BAO wiggles by bulk flows."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.theory.parameters import parameter
from lyapx.maths.theory.terms.term import Term
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import Array


@dataclass(frozen=True)
class BaoDamping(Term):
    """O(q) → A O(q) exp[−(q∥² Σ∥² + q⊥² Σ⊥²) / 2]."""

    sigma_par: float = parameter(
        0.0,
        "Radial damping Σ∥ of the BAO",
        unit="Mpc/h",
        bounds=(0, 50),
        start=6.0,
        latex=r"\Sigma_\parallel",
    )
    sigma_perp: float = parameter(
        0.0,
        "Transverse damping Σ⊥ of the BAO",
        unit="Mpc/h",
        bounds=(0, 50),
        start=3.0,
        latex=r"\Sigma_\perp",
    )
    bao_amplitude: float = parameter(
        1.0, "Height of the BAO wiggles; 0 removes them", bounds=(-5, 5), latex=r"A_\mathrm{BAO}"
    )

    def on_wiggles(self, wiggles: Array, wave: Wavevectors) -> Array:
        radial, transverse = _gaussian(wave.par * self.sigma_par), _gaussian(wave.perp * self.sigma_perp)
        return wiggles * (self.bao_amplitude * radial) * transverse


def _gaussian(x: Array) -> Array:
    # The floor avoids subnormal numbers, which are slow.
    return np.exp(np.maximum(-0.5 * x**2, -100))
