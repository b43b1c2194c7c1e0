"""The three-dimensional flux power spectrum, in observed coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.units import Array

P3D = Callable[[Array, Array, Array], Array]

# Wavenumbers are in h/Mpc. The values are those of the public codes baofit and lyaforecast.
NONLINEAR_COEFFICIENTS = {
    "mcdonald2003": {
        "k_nl": 6.40,
        "a_nl": 0.569,
        "k_p": 15.3,
        "a_p": 2.01,
        "k_v0": 1.22,
        "a_v0": 1.5,
        "k_v1": 0.923,
        "a_v1": 0.451,
    },
    "arinyo2015": {"q1": 0.851, "q2": 0.0, "k_v": 1.1122, "a_v": 0.548, "b_v": 1.61, "k_p": 19.5},
    "none": {},
}
LINEAR_PARAMETERS = ("bias", "beta", "bias_evolution", "beta_evolution", "alpha_par", "alpha_perp")


@dataclass(frozen=True)
class FluxPower:
    """P3D = b²(z) (1 + β(z) μ²)² P_L(q, z) D(q, μ) · H / ((1 + z) D_M²), in km/s rad².

    Here q∥ = k∥ H / (1 + z) and q⊥ = k⊥ / D_M. The bias and β are power laws in (1 + z) / (1 + z_pivot).
    The wiggles of P_L, and nothing else, are evaluated at (q∥ / α∥, q⊥ / α⊥).

    Attributes:
        nonlinear: The form of D, a key of `NONLINEAR_COEFFICIENTS`.
        coefficients: Those of D. Any that are not given take their default.
    """

    cosmology: Cosmology
    linear: LinearPower
    bias: float = -0.14
    beta: float = 1.4
    z_pivot: float = 2.25
    bias_evolution: float = 2.9
    beta_evolution: float = 0.0
    nonlinear: str = "mcdonald2003"
    coefficients: Mapping[str, float] = field(default_factory=dict, hash=False)
    alpha_par: float = 1.0
    alpha_perp: float = 1.0

    def __post_init__(self) -> None:
        if self.nonlinear not in NONLINEAR_COEFFICIENTS:
            choices = ", ".join(NONLINEAR_COEFFICIENTS)
            raise LyapxError(f"unknown non-linear model {self.nonlinear!r}; choose from {choices}")
        defaults = NONLINEAR_COEFFICIENTS[self.nonlinear]
        for name in self.coefficients.keys() - defaults.keys():
            choices = ", ".join([*LINEAR_PARAMETERS, *defaults])
            raise LyapxError(f"the {self.nonlinear} model has no parameter {name!r}; it has {choices}")
        object.__setattr__(self, "coefficients", {**defaults, **self.coefficients})

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter that can be fitted, by name."""
        return {name: getattr(self, name) for name in LINEAR_PARAMETERS} | dict(self.coefficients)

    def updated(self, **parameters: float) -> "FluxPower":
        """A copy with other values for some of `parameters`."""
        linear: dict[str, Any] = {
            name: parameters.pop(name) for name in LINEAR_PARAMETERS & parameters.keys()
        }
        return replace(self, coefficients={**self.coefficients, **parameters}, **linear)

    def __call__(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The power at k⊥ [1/rad] and k∥ [s/km]. The arguments broadcast."""
        z = np.asarray(z, dtype=float)
        velocity_per_length = self.cosmology.hubble(z) / (1 + z)
        distance = self.cosmology.comoving_distance(z)
        q_perp, q_par = np.asarray(k_perp) / distance, np.abs(k_par) * velocity_per_length
        return self.comoving(z, q_perp, q_par) * (velocity_per_length / distance**2)

    def comoving(self, z: ArrayLike, q_perp: ArrayLike, q_par: ArrayLike) -> Array:
        """The power in (Mpc/h)³ at q⊥ and q∥ in h/Mpc. The arguments broadcast."""
        perp2, par2 = np.square(q_perp), np.square(q_par)
        q = np.sqrt(perp2 + par2 + 1e-60)
        mu = np.abs(q_par) / q
        shifted = np.sqrt(perp2 / self.alpha_perp**2 + par2 / self.alpha_par**2)
        growth = self.cosmology.growth(z) / self.cosmology.growth(self.linear.z)
        matter = growth**2 * self.linear.smooth(q) * (1 + self.linear.wiggles(shifted))
        x = (1 + np.asarray(z)) / (1 + self.z_pivot)
        kaiser = self.bias * x**self.bias_evolution * (1 + self.beta * x**self.beta_evolution * mu**2)
        return kaiser**2 * matter * np.exp(self._log_nonlinear(q, mu, matter))

    def _log_nonlinear(self, q: Array, mu: Array, matter: Array) -> Array:
        """ln D of McDonald (2003) or Arinyo-i-Prats et al. (2015)."""
        c = self.coefficients
        if self.nonlinear == "none":
            return np.zeros(())
        if self.nonlinear == "mcdonald2003":
            k_v = c["k_v0"] * (1 + q / c["k_v1"]) ** c["a_v1"]
            return (q / c["k_nl"]) ** c["a_nl"] - (q / c["k_p"]) ** c["a_p"] - (q * mu / k_v) ** c["a_v0"]
        variance = q**3 * matter / (2 * np.pi**2)
        damping = 1 - (q / c["k_v"]) ** c["a_v"] * mu ** c["b_v"]
        return (c["q1"] + c["q2"] * variance) * variance * damping - (q / c["k_p"]) ** 2
