"""The power that the damping wings of single absorbers add to P1D."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lyapx.maths.theory.parameters import parameter
from lyapx.maths.theory.terms.term import Observation, Term
from lyapx.maths.units import Array

# The templates are held constant below this k∥ in s/km. That of large DLAs has a pole at about 0.0003.
LOWEST_K = 1e-3


class _Profile(NamedTuple):
    """a and b (km/s) at z = 2, and their powers of (1 + z) / 3. The values are those of the code cup1d."""

    a: float
    a_evolution: float
    b: float
    b_evolution: float


_PROFILES = {
    "hcd_p1d_lls": _Profile(2.2001, 0.0134, 36.449, -0.0674),
    "hcd_p1d_sub_dla": _Profile(1.5083, 0.0994, 81.388, -0.2287),
    "hcd_p1d_small_dla": _Profile(1.1415, 0.0937, 162.95, 0.0126),
    "hcd_p1d_large_dla": _Profile(0.8633, 0.2943, 429.58, -0.4964),
}


def _amplitude(systems: str, label: str) -> Any:
    return parameter(0.0, f"P1D: amplitude of {systems}", bounds=(-1, 1), latex=rf"f_\mathrm{{{label}}}")


@dataclass(frozen=True)
class DampingWings(Term):
    """P1D → P1D [1 + c + Σ_i f_i (a_i exp(b_i k∥) − 1)⁻²], for four classes of column density."""

    has_p3d = False
    is_smooth = False
    amplitudes = (*_PROFILES, "hcd_p1d_constant")

    hcd_p1d_lls: float = _amplitude("Lyman-limit systems", "LLS")
    hcd_p1d_sub_dla: float = _amplitude("sub-DLAs", "sub")
    hcd_p1d_small_dla: float = _amplitude("small DLAs", "small")
    hcd_p1d_large_dla: float = _amplitude("large DLAs", "large")
    hcd_p1d_constant: float = _amplitude("the constant that goes with those four", "0")

    def p1d_factor(self, observation: Observation) -> Array | float:
        x = (1 + observation.z[:, None]) / 3
        k = np.maximum(observation.k_par, LOWEST_K)
        factor = 1 + self.hcd_p1d_constant
        for key, profile in _PROFILES.items():
            if amplitude := getattr(self, key):
                a, b = profile.a * x**profile.a_evolution, profile.b * x**profile.b_evolution
                factor = factor + amplitude / (a * np.exp(b * k) - 1) ** 2
        return factor
