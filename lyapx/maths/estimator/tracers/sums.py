"""Raw sums over the pairs of a forest and a tracer."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lyapx.maths.bands import PAIR_ROWS
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.estimator.sums import THETA_PARTS, PatchSums
from lyapx.maths.tracer_measurement import N_PARTS
from lyapx.maths.units import Array


@dataclass(eq=False)
class TracerSums(PatchSums):
    """For B θ bins, of which the first b have a pairwise Fisher matrix.

    Attributes:
        n_pairs: (B,).
        gradient: (realisations, B, 2, N_z, N_k) in s/km.
        overlap: (B, 3, N_z, N_k) that of the forests' local weights with the tracers' weights.
        fisher: (b, 2, N_z, N_k, 2, N_z, N_k) in (s/km)².
        coverage: (b, N_z) the pairs with any pixel under each z hat.
        theta_weight, theta_moment: (B, THETA_PARTS) Σ w and Σ w θ of the pairs.
        stack: (cells, realisations) Σ u over the forests.
        stacked_weight: (segments, N_k) the sum of their local weights.
        patch_gradient: (patches, r, B, 2, N_z, N_k) that of the first r realisations.
        patch_information: (patches, B, 2, N_z, N_k) the spread overlap.
    """

    n_pairs: Array
    gradient: Array
    overlap: Array
    fisher: Array
    coverage: Array
    theta_weight: Array
    theta_moment: Array
    stack: Array
    stacked_weight: Array
    patch_gradient: Array
    patch_information: Array

    @classmethod
    def zeros(
        cls, binning: Binning, storage: Storage, *, n_pairwise: int, n_patches: int, n_by_patch: int
    ) -> Self:
        n_bins, (n_z, n_k) = binning.n_rows - 1, binning.bands.shape
        shape = (N_PARTS, n_z, n_k)
        return cls(
            n_pairs=np.zeros(n_bins, np.int64),
            gradient=np.zeros((storage.n_realisations, n_bins, *shape)),
            overlap=np.zeros((n_bins, 3, n_z, n_k)),
            fisher=np.zeros((n_pairwise, *shape, *shape)),
            coverage=np.zeros((n_pairwise, n_z), np.int64),
            theta_weight=np.zeros((n_bins, THETA_PARTS)),
            theta_moment=np.zeros((n_bins, THETA_PARTS)),
            stack=np.zeros((storage.grids.grid.size, storage.n_realisations)),
            stacked_weight=np.zeros((storage.segments.count, n_k)),
            patch_gradient=np.zeros((n_patches, n_by_patch, n_bins, *shape)),
            patch_information=np.zeros((n_patches, n_bins, *shape)),
        )

    @staticmethod
    def measured(binning: Binning) -> Array:
        """(B, 2, N_z, N_k) whether each θ bin measures each band."""
        one_part = binning.measured[PAIR_ROWS].reshape(-1, 1, *binning.bands.shape)
        return np.repeat(one_part, N_PARTS, axis=1)
