"""The clustering of the high column density systems (HCDs) that remain after masking."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.theory.parameters import parameter
from lyapx.maths.theory.terms.term import Term
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import Array

# In radians: 10 Mpc/h at z = 2.3, where the fits of DESI DR1 and eBOSS begin. Closer to a quasar, absorbers
# are far from linear in the density.
LINEAR_ANGLE = 0.0025


@dataclass(frozen=True)
class HighColumnDensity(Term):
    """b → b + b_HCD F and bβ → bβ + b_HCD β_HCD F, where F = exp(−L q∥) is the transform of their profile."""

    hcd_bias: float = parameter(
        0.0, "Bias of high column density systems (HCDs)", bounds=(-1, 1), latex=r"b_\mathrm{HCD}"
    )
    hcd_beta: float = parameter(0.5, "β of HCDs", bounds=(-10, 10), latex=r"\beta_\mathrm{HCD}")
    hcd_length: float = parameter(
        5.0, "Length L of an HCD's profile", unit="Mpc/h", bounds=(0, 100), latex=r"L_\mathrm{HCD}"
    )

    def extra_bias(self, wave: Wavevectors) -> tuple[Array, Array]:
        bias = self.hcd_bias * np.exp(-self.hcd_length * wave.par)
        return bias, bias * self.hcd_beta
