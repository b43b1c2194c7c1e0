"""The rows of a result: P1D, then the θ bins."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class Binning:
    """The rows of a result: the θ edges (T,) in radians, and how many k∥ bands (T,) each row measures.

    With `limit_k`, wide pairs measure only low k∥, and may do so on a coarse grid.
    """

    bands: Bands
    theta_edges: Array
    n_bands: Array
    limit_k: bool

    @classmethod
    def of(cls, bands: Bands, theta_edges: Array, *, limit_k: bool, pixel_width: float) -> "Binning":
        """Leave out bands beyond k∥ = π / `pixel_width` (Nyquist), and if `limit_k` those with no signal."""
        sampled = max(1, int(np.sum(bands.k_par <= np.pi / pixel_width)))
        counts = bands.counts_with_signal(theta_edges) if limit_k else np.full(len(theta_edges), sampled)
        return cls(bands, theta_edges, np.minimum(counts, sampled), limit_k)

    def levels(self, grids: VelocityGrids) -> Array:
        """(T,) the index of the coarsest level that serves each row."""
        served = np.array([level.n_k for level in grids.levels])
        return (np.sum(served >= self.n_bands[:, None], axis=1) - 1) * self.limit_k

    @property
    def measured(self) -> Array:
        """(T, P) whether each row measures each band."""
        return np.array([self.bands.first(n_k) for n_k in self.n_bands])
