"""The rows of a result, P1D and then the θ bins, and the k∥ bands that each one measures."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class Binning:
    """The Θ_α and w_α of the paper's Eq. (17).

    Attributes:
        theta_edges: (T,) in radians, from 0.
        n_bands: (T,) how many k∥ bands each row measures.
        limit_k: Whether wide pairs measure only low k∥, and may do so on a coarse grid.
    """

    bands: Bands
    theta_edges: Array
    n_bands: Array
    limit_k: bool

    @classmethod
    def of(cls, bands: Bands, theta_edges: Array, *, limit_k: bool, pixel_width: float) -> "Binning":
        """Leave out bands beyond k∥ = π / `pixel_width` (Nyquist), and if `limit_k` those with no signal."""
        below_nyquist = max(1, int(np.count_nonzero(bands.k_par <= np.pi / pixel_width)))
        n_bands = np.full(len(theta_edges), below_nyquist)
        if limit_k:
            n_bands = np.minimum(n_bands, bands.counts_with_signal(theta_edges))
        return cls(bands=bands, theta_edges=theta_edges, n_bands=n_bands, limit_k=limit_k)

    @property
    def n_rows(self) -> int:
        """T."""
        return len(self.theta_edges)

    def levels(self, grids: VelocityGrids) -> Array:
        """(T,) the index of the coarsest level of the grid that serves each row."""
        if not self.limit_k:
            return np.zeros(self.n_rows, int)
        served = np.array([level.n_k for level in grids.levels])
        return np.count_nonzero(served >= self.n_bands[:, None], axis=1) - 1

    @property
    def measured(self) -> Array:
        """(T, P) whether each row measures each band."""
        return np.array([self.bands.first(n_k) for n_k in self.n_bands])

    def only_measured(self, row: int, values: Array) -> Array:
        """Values (..., N_k), with zeros in the k∥ bands that a row does not measure."""
        return np.where(np.arange(len(self.bands.k_par)) < self.n_bands[row], values, 0.0)
