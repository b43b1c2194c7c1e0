"""Fluctuations of the ionising background."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.theory.parameters import parameter
from lyapx.maths.theory.terms.term import Term
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import Array


@dataclass(frozen=True)
class IonisingBackground(Term):
    """b → b + b_Γ W / (1 + b′ W), with W = arctan(qλ) / qλ. It leaves bβ as it is."""

    uv_bias: float = parameter(
        0.0, "Response b_Γ to the ionising background", bounds=(-1, 1), latex=r"b_\Gamma"
    )
    uv_absorber_bias: float = parameter(
        -0.66, "Response b′ of the absorbers of ionising photons", bounds=(-0.99, 10), latex="b'_a"
    )
    uv_length: float = parameter(
        300.0,
        "Mean free path λ of ionising photons",
        unit="Mpc/h",
        bounds=(1, 1e4),
        latex=r"\lambda_\mathrm{UV}",
    )

    def extra_bias(self, wave: Wavevectors) -> tuple[Array, float] | None:
        if not self.uv_bias:
            return None
        x = wave.q * self.uv_length
        angle = np.arctan(x)
        return self.uv_bias * angle / (x + self.uv_absorber_bias * angle), 0.0
