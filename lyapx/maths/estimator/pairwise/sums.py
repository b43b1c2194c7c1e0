"""The sums of a Fisher matrix that is contracted pair by pair.

With S = S̃ + δS, the gradient changes at first order in δS but the Fisher matrix only at second order. So F
comes from a cheap S̃, and the remainder δg = uᵗ δS U is added from the whole S, which is cheap too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.pairwise.contraction import Terms
from lyapx.maths.estimator.sums import Sums
from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array

# Γ over the variance of δg. In the worst direction the gradient's variance then exceeds F by 1 / (4 MARGIN).
MARGIN = 3.0


@dataclass(eq=False)
class PairwiseSums(Sums):
    """The gradients here are those of the reduced S̃_α, as is the Fisher matrix.

    Attributes:
        fisher: (T, N_z, N_k, N_z, N_k) in (s/km)².
        remainder, patch_remainder: δg, what the whole S_α adds to the gradients.
    """

    fisher: Array
    remainder: Array
    patch_remainder: Array

    @classmethod
    def zeros(cls, binning: Binning, n_realisations: int, n_patches: int, n_by_patch: int = 1) -> Self:
        arrays = cls.zero_arrays(binning, n_realisations, n_patches, n_by_patch)
        return cls(
            **arrays,
            fisher=np.zeros((binning.n_rows, *binning.bands.shape, *binning.bands.shape)),
            remainder=np.zeros(arrays["gradient"].shape),
            patch_remainder=np.zeros(arrays["patch_gradient"].shape),
        )

    def add_terms(self, rows: Array, patch: int, terms: Terms, whole: Array | None) -> None:
        """Add one forest's terms, and its gradient from the `whole` S_α, to each of the distinct `rows`."""
        z, k = slice(terms.nodes.start, terms.nodes.stop), slice(terms.gradient.shape[2])

        def add_gradient(values: Array, total: Array, in_patch: Array) -> None:
            by_realisation = values.transpose(3, 0, 1, 2)
            total[:, rows, z, k] += by_realisation
            in_patch[:, rows, z, k] += by_realisation[: len(in_patch)]

        add_gradient(terms.gradient, self.gradient, self.patch_gradient[patch])
        if whole is not None:
            add_gradient(whole - terms.gradient, self.remainder, self.patch_remainder[patch])
        self.patch_information[patch][rows, z, k] += np.einsum("szkzk->szk", terms.fisher)
        for row, fisher in zip(rows.tolist(), terms.fisher, strict=True):
            self.fisher[row, z, k, z, k] += fisher

    def completed(self, binning: Binning, accuracy: Accuracy) -> tuple[Array, Array, Array]:
        """The Fisher matrix (T, P, P), and the gradients in total and by patch with their remainders."""
        bands = binning.bands
        # Truncated modes reach a little beyond their hats, which must not pass for a measurement.
        is_covered = np.repeat(self.coverage > 0, len(bands.k_par), axis=1)
        fisher = self.fisher.reshape(binning.n_rows, bands.size, bands.size)
        fisher = np.where(is_covered[:, :, None] & is_covered[:, None, :], (fisher + fisher.mT) / 2, 0.0)
        tolerance = max(accuracy.subspace_tolerance, accuracy.e_min, 1e-4)
        gradient, patch_gradient = self.gradient.copy(), self.patch_gradient.copy()
        for row in np.flatnonzero(self.n_pairs):
            passed = _remainder_filter(bands, fisher[row], tolerance)
            for total, remainder in ((gradient, self.remainder), (patch_gradient, self.patch_remainder)):
                values = remainder[..., row, :, :]
                total[..., row, :, :] += (values.reshape(-1, bands.size) @ passed.T).reshape(values.shape)
        return fisher, gradient, patch_gradient


def _remainder_filter(bands: Bands, fisher: Array, tolerance: float) -> Array:
    """(P, P) F (F + Γ)⁻¹, which passes δg except where F is no larger than the variance that δg would add.

    Such directions, like a z hat that the data only graze, keep the gradient of S̃, whose covariance is F
    exactly. The variance of δg is about tolerance² times the information of the z nodes nearby.
    """
    nearby = maximum_filter1d(np.diag(fisher).reshape(bands.shape), 5, axis=0).ravel()
    scale = np.sqrt(MARGIN * np.maximum(nearby, 0)) * tolerance
    scaled = fisher * np.outer(reciprocal(scale), reciprocal(scale))
    return np.linalg.solve(scaled + np.eye(len(scale)), scaled) * np.outer(scale, reciprocal(scale))
