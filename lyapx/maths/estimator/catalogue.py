"""What every rank knows of every forest. A forest is named by its index in these arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.pairs import PairFinder
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.units import Array

# The attributes of a WeightedForest that every rank needs.
SUMMARY = ("start", "size", "z_weight", "n_terms", "reduced_chi2")
# No plate or petal has this label.
LYB_LABEL = 2**62


def with_lyb_label(plates: Array, is_lyb: Array) -> Array:
    """The `plates` (n, m), and a label that all Lyβ forests share, as their Lyβ absorption correlates."""
    return np.c_[plates, np.where(is_lyb, LYB_LABEL, -1)] if is_lyb.any() else plates


@dataclass(frozen=True, eq=False)
class ForestList:
    """What is known of n forests before they are weighted.

    Attributes:
        id: (n,) of the quasar, as its file gives it.
        vectors: (n, 3) positions.
        quasar: (n,) labels. Forests that share one are not a pair.
        plates: (n, m) labels, padded with −1. Forests that share one are not a pair.
        has_p1d: (n,) False in the Lyβ region, whose forests stay out of P1D.
        z_quasar: (n,).
        extent: (n, 2) the first and last usable pixel, in km/s.
        pixel_width: (n,) in km/s.
        noise_power: (n,) roughly, the noise variance times the pixel's width, in km/s.
        digest: (n,) 64-bit hashes of the forests, which also serve as their random numbers.
    """

    id: Array
    vectors: Array
    quasar: Array
    plates: Array
    has_p1d: Array
    z_quasar: Array
    extent: Array
    pixel_width: Array
    noise_power: Array
    digest: Array

    def __len__(self) -> int:
        return len(self.vectors)


@dataclass(frozen=True, eq=False)
class Sample:
    """The forests that keep their whole W: all for a pairwise Fisher matrix, and a few with local weights.

    Attributes:
        is_local: Whether the forests get local weights.
        weight: (n,) 1 / chance for the forests that were drawn at random, and 0 for the rest.
        has_matrix: (n,) whether W is kept.
    """

    is_local: bool
    weight: Array
    has_matrix: Array

    def reordered(self, order: Array) -> "Sample":
        return Sample(is_local=self.is_local, weight=self.weight[order], has_matrix=self.has_matrix[order])


@dataclass(frozen=True, eq=False)
class Catalogue(ForestList):
    """The same forests once they are weighted.

    Attributes:
        z_weight: (n, N_z) rough weights, for the histogram in θ and the regions.
        n_terms: (n,) how many smooth shapes were marginalised.
        sample_weight: (n,) the `weight` of the Sample.
        storage: Where each forest's u and W are.
        kept: The sorted indices of the forests that take part in the sums.
    """

    z_weight: Array
    n_terms: Array
    sample_weight: Array
    storage: Storage
    kept: Array

    @classmethod
    def of(
        cls,
        forests: ForestList,
        sample: Sample,
        summary: Mapping[str, Array],
        *,
        grids: VelocityGrids,
        n_realisations: int,
        is_outlier: Array,
    ) -> Self:
        """From an array (n, ...) for each name in SUMMARY. The outliers (n,) take no part."""
        storage = Storage(
            grids=grids,
            start=summary["start"],
            size=summary["size"],
            has_matrix=sample.has_matrix,
            n_realisations=n_realisations,
            is_local=sample.is_local,
        )
        return cls(
            **{field.name: getattr(forests, field.name) for field in fields(ForestList)},
            z_weight=summary["z_weight"],
            n_terms=summary["n_terms"],
            sample_weight=sample.weight,
            storage=storage,
            kept=np.flatnonzero(~is_outlier),
        )

    def pair_finder(self, theta_edges: Array, among: Array | None = None) -> PairFinder:
        """For the pairs among some sorted indices. Default: among all that take part."""
        return PairFinder(
            vectors=self.vectors,
            start=self.storage.start,
            quasar=self.quasar,
            plates=self.plates,
            theta_edges=np.asarray(theta_edges, float),
            among=self.kept if among is None else among,
        )
