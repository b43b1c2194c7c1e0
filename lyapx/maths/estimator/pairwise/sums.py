"""The sums of a Fisher matrix that is contracted pair by pair."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.pairwise.contraction import Terms
from lyapx.maths.estimator.pairwise.remainder import remainder_filter
from lyapx.maths.estimator.sums import Sums
from lyapx.maths.units import Array


@dataclass(eq=False)
class PairwiseSums(Sums):
    """The gradients here are those of the reduced S_α, as is the Fisher matrix.

    Attributes:
        fisher: (T, N_z, N_k, N_z, N_k).
        remainder, patch_remainder: What the whole S_α adds to the gradients.
    """

    fisher: Array
    remainder: Array
    patch_remainder: Array

    @classmethod
    def zeros(cls, binning: Binning, n_realisations: int, n_patches: int, n_by_patch: int = 1) -> Self:
        arrays = cls.zero_arrays(binning, n_realisations, n_patches, n_by_patch)
        return cls(
            **arrays,
            fisher=np.zeros((len(binning.theta_edges), *binning.bands.shape, *binning.bands.shape)),
            remainder=np.zeros(arrays["gradient"].shape),
            patch_remainder=np.zeros(arrays["patch_gradient"].shape),
        )

    def add_terms(self, rows: Array, patch: int, terms: Terms, whole: Array | None) -> None:
        """Add one forest's terms and `whole` data terms, with a slot for each of the distinct `rows`."""
        z, k = slice(terms.nodes.start, terms.nodes.stop), slice(terms.data.shape[2])
        targets = [(terms.data, self.gradient, self.patch_gradient[patch])]
        if whole is not None:
            targets.append((whole - terms.data, self.remainder, self.patch_remainder[patch]))
        for values, total, in_patch in targets:
            by_realisation = values.transpose(3, 0, 1, 2)
            total[:, rows, z, k] += by_realisation
            in_patch[:, rows, z, k] += by_realisation[: len(in_patch)]
        self.patch_information[patch][rows, z, k] += np.einsum("szkzk->szk", terms.fisher)
        for slot, row in enumerate(rows.tolist()):
            self.fisher[row, z, k, z, k] += terms.fisher[slot]

    def completed(self, binning: Binning, accuracy: Accuracy) -> tuple[Array, Array, Array]:
        """The Fisher matrix (T, P, P), and the gradients in total and by patch with their remainders."""
        bands = binning.bands
        # Truncated modes reach a little beyond their hats, which must not pass for a measurement.
        live = np.repeat(self.coverage > 0, len(bands.k_par), axis=1)
        fisher = self.fisher.reshape(*live.shape, bands.size) * (live[:, :, None] & live[:, None, :])
        fisher = (fisher + fisher.mT) / 2
        tolerance = max(accuracy.subspace_tolerance, accuracy.e_min, 1e-4)
        gradient, patch_gradient = self.gradient.copy(), self.patch_gradient.copy()
        for row in np.flatnonzero(self.n_pairs):
            passed = remainder_filter(bands, fisher[row], tolerance)
            for total, remainder in ((gradient, self.remainder), (patch_gradient, self.patch_remainder)):
                values = remainder[..., row, :, :]
                total[..., row, :, :] += (values.reshape(-1, bands.size) @ passed.T).reshape(values.shape)
        return fisher, gradient, patch_gradient
