"""What every rank knows of every weighted forest."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.estimator.pairs import PairFinder
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A row for each of n forests.

    Attributes:
        vectors: (n, 3) positions.
        quasar: (n,) labels. Forests that share one are not a pair.
        plates: (n, m) labels, padded with −1. Forests that share one are not a pair.
        z_quasar: (n,).
        extent: (n, 2) the first and last usable pixel, in km/s.
        z_weight: (n, N_z) rough weights, for the histogram in θ and the regions.
        n_terms: (n,) how many smooth shapes were marginalised.
        sample_weight: (n,) with local weights, 1 / chance for the forests drawn for the sample. Otherwise 0.
        storage: Where its u and W are.
        rows: The sorted rows that take part.
    """

    vectors: Array
    quasar: Array
    plates: Array
    z_quasar: Array
    extent: Array
    z_weight: Array
    n_terms: Array
    sample_weight: Array
    storage: Storage
    rows: Array

    def pair_finder(self, theta_edges: Array, rows: Array | None = None) -> PairFinder:
        """For the pairs among `rows`. Default: among all that take part."""
        return PairFinder(
            vectors=self.vectors,
            start=self.storage.start,
            quasar=self.quasar,
            plates=self.plates,
            theta_edges=np.asarray(theta_edges, float),
            rows=self.rows if rows is None else rows,
        )
