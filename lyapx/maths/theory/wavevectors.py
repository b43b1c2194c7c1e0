"""From observed wavenumbers to comoving ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class Wavevectors:
    """Comoving wavenumbers q⊥ and q∥ ≥ 0 in h/Mpc, at the redshifts z. The three arrays broadcast.

    Attributes:
        to_observed: The factor that takes a power in (Mpc/h)³ to one in km/s rad².
    """

    z: Array
    perp: Array
    par: Array
    to_observed: Array | float = 1.0

    @classmethod
    def observed(
        cls, cosmology: Cosmology, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike
    ) -> "Wavevectors":
        """Eq. (40) of the paper: q∥ = k∥ H / (1 + z) and q⊥ = k⊥ / D_M, for k⊥ in 1/rad and k∥ in s/km."""
        z = np.asarray(z, dtype=float)
        velocity_per_length = cosmology.hubble(z) / (1 + z)
        distance = cosmology.comoving_distance(z)
        return cls(
            z=z,
            perp=np.asarray(k_perp) / distance,
            par=np.abs(k_par) * velocity_per_length,
            to_observed=velocity_per_length / distance**2,
        )

    def rescaled(self, alpha_par: float, alpha_perp: float) -> "Wavevectors":
        """Where a template is read if lengths are α times larger in it: q/α, with a power 1/(α∥ α⊥²)."""
        if alpha_par == alpha_perp == 1:
            return self
        return Wavevectors(
            z=self.z,
            perp=self.perp / alpha_perp,
            par=self.par / alpha_par,
            to_observed=self.to_observed / (alpha_par * alpha_perp**2),
        )

    @cached_property
    def q_squared(self) -> Array:
        """q², which is kept above zero so that μ and ln q exist."""
        return (self.perp**2 + 1e-60) + self.par**2

    @cached_property
    def q(self) -> Array:
        return np.sqrt(self.q_squared)

    @cached_property
    def log_q(self) -> Array:
        return 0.5 * np.log(self.q_squared)

    @cached_property
    def mu_squared(self) -> Array:
        return self.par**2 / self.q_squared
