"""The clustering of the tracers, and the errors of their redshifts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lyapx.maths.theory.parameters import parameter, setting
from lyapx.maths.theory.terms.term import Term
from lyapx.maths.units import Array

if TYPE_CHECKING:
    from lyapx.maths.theory.p3d import FluxPower


@dataclass(frozen=True)
class TracerClustering(Term):
    """A tracer's contrast is b (1 + β μ²) times the matter's. b is a power law in 1 + z, and bβ ∝ f(z)."""

    tracer_bias: float = parameter(3.5, "Bias of the tracers", bounds=(-100, 100), latex="b_T")
    tracer_beta: float | None = parameter(
        None, "β of the tracers. auto: f/b", bounds=(-10, 10), latex=r"\beta_T"
    )
    tracer_evolution: float = parameter(
        1.44, "Power of 1 + z in the tracers' bias", bounds=(-20, 20), latex=r"\gamma_T"
    )
    tracer_dispersion: float = parameter(
        0.0,
        "Scatter σ of the tracers' redshifts",
        unit="km/s",
        bounds=(0, 5000),
        start=300.0,
        largest_error=2000.0,
        latex=r"\sigma_v",
    )
    tracer_dispersion_form: str = setting(
        "lorentzian",
        "gaussian: exp(−k∥²σ²/2). lorentzian: 1/√(1 + k∥²σ²)",
        choices=("lorentzian", "gaussian"),
    )
    tracer_offset: float = parameter(
        0.0,
        "By how much the tracers' redshifts are too high",
        unit="km/s",
        bounds=(-3000, 3000),
        largest_error=2000.0,
        latex=r"\Delta v",
    )

    def automatic(self, key: str, model: "FluxPower") -> float:
        return float(model.cosmology.growth_rate(model.z_pivot) / self.tracer_bias)

    def bias_at(self, z: Array, model: "FluxPower") -> Array:
        """b(z)."""
        return self.tracer_bias * model.evolved(z, self.tracer_evolution)

    def velocity_bias_at(self, z: Array, model: "FluxPower") -> Array:
        """b(z) β(z). It is the growth rate f(z), unless β is given at the pivot."""
        rate = model.cosmology.growth_rate(z)
        if self.tracer_beta is None:
            return rate
        return self.tracer_bias * self.tracer_beta * rate / model.cosmology.growth_rate(model.z_pivot)

    def redshift_errors(self, k_par: Array) -> Array:
        """The complex factor on the cross-power, for k∥ in s/km.

        If the redshifts are too high by an offset, ξ(Δv) becomes ξ(Δv + offset), which is exp(i k∥ offset).
        """
        x_squared = (k_par * self.tracer_dispersion) ** 2
        if self.tracer_dispersion_form == "gaussian":
            scatter = np.exp(-x_squared / 2)
        else:
            scatter = 1 / np.sqrt(1 + x_squared)
        return scatter * np.exp(1j * k_par * self.tracer_offset)
