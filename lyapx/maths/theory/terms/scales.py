"""The Alcock-Paczynski scales of the BAO peak and of the smooth power."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lyapx.maths.theory.parameters import parameter
from lyapx.maths.theory.terms.term import Term

PEAK_SCALES = ("alpha_par", "alpha_perp", "alpha", "phi")
SMOOTH_SCALES = ("alpha_par_smooth", "alpha_perp_smooth", "alpha_smooth", "phi_smooth")
FULL_SCALES = ("alpha_full", "phi_full")

# Beyond this range a fit finds the neighbouring wiggle.
SCALE_RANGE = (0.7, 1.3)
LARGEST_SCALE_ERROR = 0.15


def _alpha(meaning: str, latex: str) -> Any:
    return parameter(1.0, meaning, bounds=SCALE_RANGE, largest_error=LARGEST_SCALE_ERROR, latex=latex)


def _phi(meaning: str, latex: str) -> Any:
    return parameter(1.0, meaning, bounds=(0.5, 1.5), largest_error=2 * LARGEST_SCALE_ERROR, latex=latex)


@dataclass(frozen=True)
class Scales(Term):
    """Factors on α∥ and α⊥, with α = √(α∥ α⊥) and φ = α⊥ / α∥. All that apply to one part multiply.

    The peak's own alpha_par and alpha_perp are fields of FluxPower.
    """

    alpha: float = _alpha("BAO scale α = √(α∥ α⊥)", r"\alpha")
    phi: float = _phi("BAO anisotropy φ = α⊥/α∥", r"\phi")
    alpha_par_smooth: float = _alpha("α∥ of the smooth power", r"\alpha_{\parallel,s}")
    alpha_perp_smooth: float = _alpha("α⊥ of the smooth power", r"\alpha_{\perp,s}")
    alpha_smooth: float = _alpha("α of the smooth power", r"\alpha_s")
    phi_smooth: float = _phi("φ of the smooth power", r"\phi_s")
    alpha_full: float = _alpha("α of the peak and the smooth power together", r"\alpha_f")
    phi_full: float = _phi("φ of the peak and the smooth power together", r"\phi_f")

    def of_peak(self, alpha_par: float, alpha_perp: float) -> tuple[float, float]:
        """The resulting α∥ and α⊥ of the wiggles."""
        return self._combined(alpha_par, alpha_perp, alpha=self.alpha, phi=self.phi)

    def of_smooth_power(self) -> tuple[float, float]:
        """The resulting α∥ and α⊥ of all the rest."""
        return self._combined(
            self.alpha_par_smooth, self.alpha_perp_smooth, alpha=self.alpha_smooth, phi=self.phi_smooth
        )

    def _combined(self, par: float, perp: float, *, alpha: float, phi: float) -> tuple[float, float]:
        isotropic, stretch = alpha * self.alpha_full, float(np.sqrt(phi * self.phi_full))
        return par * isotropic / stretch, perp * isotropic * stretch
