"""A survey that is uneven on the sky: patches of differing depth and density, some of them unobserved."""

import numpy as np
from scipy.spatial import KDTree

from lyapx.maths.units import Array

# A patch's depth is uniform in ±√3, so that it has unit variance and the density has a maximum.
_DEEPEST = np.sqrt(3)


class Footprint:
    """Patches, each the part of the sky nearest to one of the `centres` (n, 3).

    Args:
        holes: The fraction of the patches that have no quasars.
        depth_variation, density_variation: The rms between the other patches of ln(noise) and of
            ln(quasars per deg²). The quiet patches are the dense ones.

    Attributes:
        mean_completeness: Over all the patches.
    """

    def __init__(
        self, centres: Array, *, holes: float, depth_variation: float, density_variation: float
    ) -> None:
        self._tree = KDTree(centres)
        # The centres are in a random order. Evenly spaced depths keep a small survey's mean depth right.
        n_holes = round(holes * len(centres))
        n_observed = len(centres) - n_holes
        depth = _DEEPEST * (2 * np.arange(0.5, n_observed) / n_observed - 1)
        self._completeness = np.r_[np.exp(density_variation * (depth - depth.max())), np.zeros(n_holes)]
        self._noise_factor = np.r_[np.exp(-depth_variation * depth), np.ones(n_holes)]
        self.mean_completeness = float(self._completeness.mean())

    def completeness(self, vectors: Array) -> Array:
        """(n,) the density of quasars at unit vectors (n, 3), over that of the densest patch."""
        return self._completeness[self._tree.query(vectors)[1]]

    def noise_factor(self, vectors: Array) -> Array:
        """(n,) what multiplies the rms noise there."""
        return self._noise_factor[self._tree.query(vectors)[1]]
