"""Absorption by metal lines, which the analysis takes for Lyα at another redshift.

The gas at redshift z absorbs in line m at λ_m (1 + z). So two lines m and n of the same gas lie
Δv = c ln(λ_n / λ_m) apart, and where their mean is taken for Lyα at z_α, the gas is at
1 + z = (1 + z_α) λ_α / √(λ_m λ_n). Each pair adds, in comoving units at that redshift,

    P_mn = b_m b_n (1 + β_m μ²) (1 + β_n μ²) P_L(q) exp[−(0.07 q)²] × cos(k∥ Δv),

twice if m ≠ n. Lyα and the tracers count as lines at λ_α. The BAO scales, HCDs and D do not act on these.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.parameters import parameter
from lyapx.maths.theory.terms.term import Addition, Term
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

if TYPE_CHECKING:
    from lyapx.maths.theory.p3d import FluxPower

# Rest wavelengths in Å, by the key of their bias.
SILICON = {
    "si3_bias": 1206.500,
    "si2_1190_bias": 1190.4158,
    "si2_1193_bias": 1193.2897,
    "si2_1260_bias": 1260.4221,
}
# The doublet's effective wavelength. Its gas is too far in front to correlate with anything but itself.
CARBON = 1549.06
SMOOTHING_LENGTH = 0.07  # Mpc/h, which is 0.1 Mpc


class _Line(NamedTuple):
    """A wavelength in Å, b and bβ as functions of the gas's redshift, and a Gaussian width in km/s."""

    wavelength: float
    bias: Callable[[Array], Array]
    velocity_bias: Callable[[Array], Array]
    width: float = 0.0


@dataclass(frozen=True)
class _GasPower:
    """P_L μ⁰, P_L μ² and P_L μ⁴ in km/s rad², of the gas whose 1 + z is `stretch` times that of Lyα."""

    cosmology: Cosmology
    linear: LinearPower
    stretch: float

    def __call__(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        z_gas = self.stretch * (1 + z) - 1
        wave = Wavevectors.observed(self.cosmology, z_gas, k_perp, k_par)
        growth = self.cosmology.growth(z_gas) / self.cosmology.growth(self.linear.z)
        power = growth**2 * wave.to_observed * self.linear(wave.q)
        power = power * np.exp(-(SMOOTHING_LENGTH**2) * wave.q_squared)
        return np.array([power, power * wave.mu_squared, power * wave.mu_squared**2])


def _bias(line: str, label: str, **facts: Any) -> Any:
    return parameter(0.0, f"Bias of {line}", bounds=(-0.5, 0.5), latex=rf"b_\mathrm{{{label}}}", **facts)


@dataclass(frozen=True)
class Metals(Term):
    """Four lines of silicon with all their cross terms, and C IV with itself."""

    is_smooth = False
    amplitudes = (*SILICON, "c4_bias")

    si3_bias: float = _bias("Si III 1207", "SiIII")
    si2_1190_bias: float = _bias("Si II 1190", "1190")
    si2_1193_bias: float = _bias("Si II 1193", "1193")
    si2_1260_bias: float = _bias("Si II 1260", "1260")
    c4_bias: float = _bias("C IV, of which only the square matters", "CIV", start=-0.02)
    metal_beta: float = parameter(0.5, "β of the metal lines", bounds=(-10, 10), latex=r"\beta_m")
    metal_evolution: float = parameter(
        1.0, "Power of the gas's 1 + z in the metals' biases", bounds=(-20, 20), latex=r"\gamma_m"
    )
    metal_smoothing: float = parameter(
        0.0, "Gaussian σ of the metal lines", unit="km/s", bounds=(0, 2000), start=50.0, latex=r"\sigma_m"
    )
    c4_beta: float | None = parameter(
        None, "β of C IV. auto: metal_beta", bounds=(-10, 10), latex=r"\beta_\mathrm{CIV}"
    )
    c4_evolution: float | None = parameter(
        None, "Evolution of C IV. auto: metal_evolution", bounds=(-20, 20), latex=r"\gamma_\mathrm{CIV}"
    )

    def automatic(self, key: str, model: "FluxPower") -> float:
        return self.metal_beta if key == "c4_beta" else self.metal_evolution

    def additions(self, model: "FluxPower") -> Iterator[Addition]:
        silicon = self._silicon(model)
        forest = _Line(LYMAN_ALPHA, model.bias_at, lambda z: model.bias_at(z) * model.beta_at(z))
        for first, second in combinations([forest, *silicon], 2):
            yield _pair(model, first, second, count=2)
        for line in silicon:
            yield _pair(model, line, line)
        if self.c4_bias:
            beta = self.metal_beta if self.c4_beta is None else self.c4_beta
            evolution = self.metal_evolution if self.c4_evolution is None else self.c4_evolution
            carbon = self._line(model, CARBON, bias=self.c4_bias, beta=beta, evolution=evolution)
            yield _pair(model, carbon, carbon)

    def tracer_additions(self, model: "FluxPower") -> Iterator[Addition]:
        """A line bluer than Lyα by Δv absorbs at v_forest − v_tracer = −Δv, which is exp(+i k∥ Δv)."""
        tracer = _Line(LYMAN_ALPHA, model.tracer_bias_at, model.tracer_velocity_bias_at)
        for line in self._silicon(model):
            yield _pair(model, tracer, line)

    def _silicon(self, model: "FluxPower") -> list[_Line]:
        return [
            self._line(model, wavelength, bias=bias, beta=self.metal_beta, evolution=self.metal_evolution)
            for key, wavelength in SILICON.items()
            if (bias := getattr(self, key))
        ]

    def _line(
        self, model: "FluxPower", wavelength: float, *, bias: float, beta: float, evolution: float
    ) -> _Line:
        return _Line(
            wavelength=wavelength,
            bias=lambda z: bias * model.evolved(z, evolution),
            velocity_bias=lambda z: bias * beta * model.evolved(z, evolution),
            width=self.metal_smoothing,
        )


def _pair(model: "FluxPower", first: _Line, second: _Line, *, count: int = 1) -> Addition:
    stretch = LYMAN_ALPHA / np.sqrt(first.wavelength * second.wavelength)

    def weights(z: Array) -> Array:
        z_gas = stretch * (1 + z) - 1
        b1, b2 = first.bias(z_gas), second.bias(z_gas)
        v1, v2 = first.velocity_bias(z_gas), second.velocity_bias(z_gas)
        # (b1 + v1 μ²) (b2 + v2 μ²), by powers of μ².
        return count * np.array([b1 * b2, b1 * v2 + v1 * b2, v1 * v2])

    return Addition(
        shapes=_GasPower(model.cosmology, model.linear, stretch),
        weights=weights,
        smoothing=np.hypot(first.width, second.width),
        delta_v=SPEED_OF_LIGHT * np.log(first.wavelength / second.wavelength),
    )
