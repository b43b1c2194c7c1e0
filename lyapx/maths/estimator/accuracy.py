"""The approximations that the estimator may make."""

from dataclasses import dataclass, replace
from math import inf

MOST_PAIRWISE_FORESTS = 2000


@dataclass(frozen=True)
class Accuracy:
    """The paper's five knobs (its table I), and ours. The field defaults switch every one of them off.

    Attributes:
        e_min: Keep the eigenmodes of S_α with |eigenvalue| above this fraction of the largest.
        f_norm: Cut the Fourier tails of each eigenmode, keeping this fraction of its squared norm.
        dk_off: Drop the correlations in W between wavenumbers further apart than this, in s/km.
        f_z, f_k: Drop the Fisher elements of bands further apart than this in ln(1 + z), or in s/km.
        subspace_tolerance: The fraction of its norm that S_α, restricted to a forest, may lose when it is
            reduced to fewer functions.
        longest_cell: Sample W at least this finely, in km/s, even if the k∥ bands ask for less. The kinks
            of the z hats, which are all that the continuum leaves of the lowest band, need it.
        single_precision: Multiply in float32 where that is safe, and store W on coarser grids too.
        guards_low_k: Tighten `e_min` and `subspace_tolerance` in the lowest k∥ bands, where marginalising
            the continuum removes the leading modes and leaves only small ones.
        whole_gradient: Take the gradient from the whole S_α, so that the cuts touch only the Fisher matrix.
        fisher: How to sum the Fisher matrix: "pairwise", from "local" weights, or "auto" by its size.
    """

    e_min: float = 0.0
    f_norm: float = 1.0
    dk_off: float = inf
    f_z: float = inf
    f_k: float = inf
    subspace_tolerance: float = 0.0
    longest_cell: float = 100.0
    single_precision: bool = False
    guards_low_k: bool = False
    whole_gradient: bool = False
    fisher: str = "pairwise"

    @property
    def decomposes(self) -> bool:
        """Whether S_α is replaced by its eigenmodes. If none were cut, they would only cost time."""
        return self.e_min > 0 or self.f_norm < 1

    @property
    def allows_local_weights(self) -> bool:
        """They keep no W for `dk_off` to cut, and always take the gradient from the whole S_α."""
        return self.dk_off == inf and (self.whole_gradient or not self.decomposes)

    def uses_local_weights(self, n_forests: int) -> bool:
        """Whether a survey of this size gets its Fisher matrix from local weights."""
        if self.fisher == "auto":
            return n_forests > MOST_PAIRWISE_FORESTS and self.allows_local_weights
        return self.fisher == "local"


_FAST = Accuracy(longest_cell=120.0, single_precision=True)

PRESETS = {
    "default": replace(
        _FAST, e_min=2e-3, subspace_tolerance=0.01, guards_low_k=True, whole_gradient=True, fisher="auto"
    ),
    "paper": replace(
        _FAST, e_min=0.02, f_norm=0.999, dk_off=5.57e-4, f_z=0.175, f_k=5e-4, subspace_tolerance=2e-3
    ),
    "exact": Accuracy(),
}
