"""Raw sums over forests and pairs. They add, and are turned into a measurement once."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.units import Array

# The pairs of a θ bin are counted in this many equal parts of it, over which a theory is averaged.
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
class PatchSums(Additive):
    """Sums in which the fields named patch_… have a first axis over patches of sky."""

    @staticmethod
    def measured(binning: Binning) -> Array:
        """Whether each row measures each band, in the shape of one realisation's gradient."""
        return binning.measured.reshape(-1, *binning.bands.shape)

    def add(self, other: Self, patches: Array) -> None:
        """Add other sums, whose patches go to `patches` here."""
        for name, values in other.arrays().items():
            total = getattr(self, name)
            if name.startswith("patch_"):
                for patch, part in zip(patches, values, strict=True):
                    total[patch] += part
            else:
                total += values


@dataclass(eq=False)
class Sums(PatchSums):
    """What both ways to the Fisher matrix sum, for T rows, in total and for each of several patches of sky.

    Attributes:
        n_pairs: (T,).
        gradient: (realisations, T, N_z, N_k) in s/km.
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
        n_rows, (n_z, n_k) = binning.n_rows, binning.bands.shape
        return {
            "n_pairs": np.zeros(n_rows, np.int64),
            "gradient": np.zeros((n_realisations, n_rows, n_z, n_k)),
            "trace": np.zeros((n_z, n_k)),
            "coverage": np.zeros((n_rows, n_z), np.int64),
            "theta_weight": np.zeros((n_rows - 1, THETA_PARTS)),
            "theta_moment": np.zeros((n_rows - 1, THETA_PARTS)),
            "patch_gradient": np.zeros((n_patches, n_by_patch, n_rows, n_z, n_k)),
            "patch_information": np.zeros((n_patches, n_rows, n_z, n_k)),
        }

    def subtract_from_p1d(self, binning: Binning, bias: Array, patches: Array) -> None:
        """Take from P1D's gradient half of each forest's mean (n, N_z, N_k) of uᵗ S_α u, as in Eq. (22)."""
        half = binning.only_measured(P1D_ROW, bias / 2)
        self.gradient[:, P1D_ROW] -= half.sum(axis=0)
        for patch in np.unique(patches):
            self.patch_gradient[patch, :, P1D_ROW] -= half[patches == patch].sum(axis=0)

    def count(self, binning: Binning, catalogue: Catalogue, alone: Array, pairs: Pairs) -> None:
        """Add what follows from the catalogue, for the forests that are `alone` in P1D and for some pairs."""
        rows = np.r_[np.full(len(alone), P1D_ROW), pairs.row]
        self.n_pairs += np.bincount(rows, minlength=binning.n_rows)
        self._count_coverage(
            binning, catalogue.extent, rows, one=np.r_[alone, pairs.owner], other=np.r_[alone, pairs.partner]
        )
        own_weight = catalogue.z_weight.take(pairs.owner, axis=0)
        partner_weight = catalogue.z_weight.take(pairs.partner, axis=0)
        count_angles(
            self.theta_weight,
            self.theta_moment,
            binning.theta_edges,
            theta=pairs.theta,
            theta_bin=pairs.row - 1,
            weight=np.einsum("pz,pz->p", own_weight, partner_weight),
        )

    def _count_coverage(
        self, binning: Binning, extent: Array, rows: Array, *, one: Array, other: Array
    ) -> None:
        """A pair counts from the first hat over its midpoints, and is taken off again after the last."""
        n_rows, n_z = self.coverage.shape
        blue_end, red_end = extent.T
        first_node, stop_node = binning.bands.nodes_under(
            low=(blue_end[one] + blue_end[other]) / 2, high=(red_end[one] + red_end[other]) / 2
        )

        def histogram(node: Array) -> Array:
            return np.bincount(rows * (n_z + 1) + node, minlength=n_rows * (n_z + 1)).reshape(n_rows, -1)

        self.coverage += np.cumsum(histogram(first_node) - histogram(stop_node), axis=1)[:, :n_z]


def count_angles(
    total_weight: Array, total_moment: Array, edges: Array, *, theta: Array, theta_bin: Array, weight: Array
) -> None:
    """Add n pairs to Σ w and Σ w θ (bins, THETA_PARTS) in each part of each θ bin."""
    fraction = (theta - edges[theta_bin]) / np.diff(edges)[theta_bin]
    part = np.minimum((fraction * THETA_PARTS).astype(int), THETA_PARTS - 1)
    place = theta_bin.astype(int) * THETA_PARTS + part
    for total, values in ((total_weight, weight), (total_moment, weight * theta)):
        total += np.bincount(place, values, minlength=total.size).reshape(total.shape)


def mean_angles(edges: Array, weight: Array, moment: Array) -> Array:
    """(bins, THETA_PARTS) Σ w θ / Σ w in each part of each θ bin, or its centre if it is empty."""
    fractions = (np.arange(THETA_PARTS) + 0.5) / THETA_PARTS
    centres = edges[:-1, None] + np.outer(np.diff(edges), fractions)
    return np.divide(moment, weight, out=centres, where=weight > 0)
