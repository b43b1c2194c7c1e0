"""Points with a redshift that trace the same field as the forest: quasars, galaxies or absorbers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lyapx.maths.sphere import unit_vectors
from lyapx.maths.units import Array, velocity_of_redshift


@dataclass(frozen=True, eq=False)
class Tracers:
    """A catalogue of n tracers. Each acts as a forest of one pixel, with δ = 1.

    Attributes:
        ra, dec: (n,) in radians.
        z: (n,) redshifts.
        weight: (n,) none negative; 1 by default. Their overall scale changes neither the power nor a fit.
        id: (n,) integers. A tracer is never paired with a forest of the same id, unless that is 0 or −1.
    """

    ra: Array
    dec: Array
    z: Array
    weight: Array = field(default_factory=lambda: np.array(1.0))
    id: Array = field(default_factory=lambda: np.array(-1))

    def __post_init__(self) -> None:
        for name in ("weight", "id"):
            if np.ndim(getattr(self, name)) == 0:
                object.__setattr__(self, name, np.full(np.shape(self.z), getattr(self, name)))

    def __len__(self) -> int:
        return len(self.z)

    @cached_property
    def vectors(self) -> Array:
        """(n, 3) positions."""
        return unit_vectors(self.ra, self.dec)

    @cached_property
    def velocity(self) -> Array:
        """(n,) c ln(1 + z) in km/s."""
        return velocity_of_redshift(self.z)

    def where(self, kept: Array) -> "Tracers":
        """Those that a mask or some indices pick."""
        return Tracers(
            ra=self.ra[kept], dec=self.dec[kept], z=self.z[kept], weight=self.weight[kept], id=self.id[kept]
        )

    def between(self, lowest_z: float, highest_z: float) -> "Tracers":
        """Those in a closed range of redshift."""
        return self.where(np.logical_and(self.z >= lowest_z, self.z <= highest_z))
