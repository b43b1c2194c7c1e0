"""Raw sums over forests and pairs. They add, and are turned into a measurement once."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.units import Array

THETA_PARTS = 16


@dataclass(eq=False)
class Additive:
    """Arrays, or other such objects, that add element by element."""

    def arrays(self) -> dict[str, Any]:
        """Every field, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """A copy with a function, such as the sum over ranks, applied to each array."""
        changed = {
            name: value.mapped(function) if isinstance(value, Additive) else function(value)
            for name, value in self.arrays().items()
        }
        return replace(self, **changed)


@dataclass(eq=False)
class Sums(Additive):
    """What both ways to the Fisher matrix sum, for T rows, in total and for each of several patches of sky.

    Attributes:
        n_pairs: (T,).
        gradient: (realisations, T, N_z, N_k).
        trace: (N_z, N_k) Σ Tr W S_α.
        coverage: (T, N_z) the pairs with any two pixels under each z hat.
        theta_weight, theta_moment: (T − 1, THETA_PARTS) Σ w and Σ w θ of the pairs.
        patch_gradient: (patches, r, T, N_z, N_k) that of the first r realisations.
        patch_information: (patches, T, N_z, N_k) the diagonal of the Fisher matrix, or of the overlap.
    """

    n_pairs: Array
    gradient: Array
    trace: Array
    coverage: Array
    theta_weight: Array
    theta_moment: Array
    patch_gradient: Array
    patch_information: Array

    @staticmethod
    def zero_arrays(
        binning: Binning, n_realisations: int, n_patches: int, n_by_patch: int
    ) -> dict[str, Array]:
        """The fields, with nothing summed yet. The patches keep the first `n_by_patch` realisations."""
        rows, shape = len(binning.theta_edges), binning.bands.shape
        return {
            "n_pairs": np.zeros(rows, np.int64),
            "gradient": np.zeros((n_realisations, rows, *shape)),
            "trace": np.zeros(shape),
            "coverage": np.zeros((rows, shape[0]), np.int64),
            "theta_weight": np.zeros((rows - 1, THETA_PARTS)),
            "theta_moment": np.zeros((rows - 1, THETA_PARTS)),
            "patch_gradient": np.zeros((n_patches, n_by_patch, rows, *shape)),
            "patch_information": np.zeros((n_patches, rows, *shape)),
        }

    def add(self, other: Self, patches: Array) -> None:
        """Add other sums, whose patches go to `patches` here."""
        for name, values in other.arrays().items():
            if name.startswith("patch"):
                for patch, part in zip(patches, values, strict=True):
                    getattr(self, name)[patch] += part
            else:
                getattr(self, name)[...] += values

    def subtract_from_p1d(self, binning: Binning, bias: Array, patches: Array) -> None:
        """Take from row 0 half of each forest's bias (n, N_z, N_k) in uᵗ S_α u."""
        half = bias / 2 * binning.measured[0].reshape(binning.bands.shape)
        self.gradient[:, 0] -= half.sum(axis=0)
        for patch in np.unique(patches):
            self.patch_gradient[patch, :, 0] -= half[patches == patch].sum(axis=0)

    def count(self, binning: Binning, catalogue: Catalogue, owners: Array, pairs: Pairs) -> None:
        """Add what follows from the catalogue alone: counts, coverage in z and the histogram in θ."""
        edges, (n_rows, n_z) = binning.theta_edges, self.coverage.shape
        rows = np.r_[np.zeros(len(owners), int), pairs.row]
        self.n_pairs += np.bincount(rows, minlength=n_rows)

        # A pair counts from the first hat over its midpoints, and is taken off again after the last.
        one, other = np.r_[owners, pairs.owner], np.r_[owners, pairs.partner]
        low, high = ((ends[one] + ends[other]) / 2 for ends in catalogue.extent.T)
        first, stop = (
            np.bincount(rows * (n_z + 1) + node, minlength=n_rows * (n_z + 1)).reshape(n_rows, -1)
            for node in binning.bands.nodes_under(low, high)
        )
        self.coverage += np.cumsum(first - stop, axis=1)[:, :n_z]

        bins = pairs.row - 1
        parts = ((pairs.theta - edges[bins]) / np.diff(edges)[bins] * THETA_PARTS).astype(int)
        index = bins * THETA_PARTS + np.minimum(parts, THETA_PARTS - 1)
        own, partner = (catalogue.z_weight.take(forests, axis=0) for forests in (pairs.owner, pairs.partner))
        weight = np.einsum("pz,pz->p", own, partner)
        for total, values in ((self.theta_weight, weight), (self.theta_moment, weight * pairs.theta)):
            total += np.bincount(index, values, minlength=total.size).reshape(total.shape)
