"""The approximations that the estimator may make."""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Accuracy:
    """The paper's five knobs, and three of ours. The field defaults switch every one of them off.

    Attributes:
        e_min: Keep the eigenmodes of S_α with |eigenvalue| above this fraction of the largest.
        f_norm: Cut the Fourier tails of each eigenmode, keeping this fraction of its squared norm.
        dk_off: Drop the correlations in W between wavenumbers further apart than this, in s/km.
        f_z, f_k: Drop the Fisher elements of bands further apart than this in ln(1 + z), or in s/km.
        subspace_tolerance: The fraction of its norm that S_α, restricted to a forest, may lose when it is
            reduced to fewer functions.
        single_precision: Multiply in float32 where that is safe, and store W on coarser grids too.
        guards_low_k: Tighten `e_min` and `subspace_tolerance` in the lowest k∥ bands, where marginalising
            the continuum removes the leading modes and leaves only small ones.
    """

    e_min: float = 0.0
    f_norm: float = 1.0
    dk_off: float = inf
    f_z: float = inf
    f_k: float = inf
    subspace_tolerance: float = 0.0
    single_precision: bool = False
    guards_low_k: bool = False

    @property
    def decomposes(self) -> bool:
        """Whether S_α is replaced by its eigenmodes. If none were cut, they would only cost time."""
        return self.e_min > 0 or self.f_norm < 1


PRESETS = {
    "default": Accuracy(e_min=5e-4, subspace_tolerance=5e-3, single_precision=True, guards_low_k=True),
    "paper": Accuracy(0.02, 0.999, 5.57e-4, 0.175, 5e-4, subspace_tolerance=1e-3, single_precision=True),
    "exact": Accuracy(),
}
