"""P1D's gradient, forest by forest, summed in groups. `uncertainty.p1d_scatter` makes a covariance of it.

It is one pass over the weighted forests, with no pairs. The groups depend on the catalogue alone, and their
number is bounded, so neither ranks nor tiles nor the size of the survey matter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.estimator import ForestEstimator
from lyapx.maths.estimator.local.sums import CompactForests
from lyapx.maths.estimator.storage import Fetch
from lyapx.maths.estimator.sums import Additive
from lyapx.maths.measurement import Measurement
from lyapx.maths.p1d_groups import P1DGroups
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import Array

# With this many, the noise of a variance is 3%.
MAX_GROUPS = 2000
# Forests are fetched this many at a time, or fewer if they take more than this.
BATCH_FORESTS, BATCH_BYTES = 1000, 100e6
# Most of the Gaussian covariance between the P1D of two forests comes from within this angle, in radians.
CLOSE_ANGLE = 0.003
CLOSE_SAMPLE = 2000


@dataclass(eq=False)
class GroupSums(Additive):
    """The sums of each group.

    Attributes:
        gradient: (groups, r, N_z, N_k) of P1D in s/km, for the first r realisations.
        response: (groups, N_z, N_k) Σ hat_z w² P1D over the local weights w. The mean gradient is in
            proportion to it, if the true power is a multiple of the fiducial.
    """

    gradient: Array
    response: Array


class GroupEstimator:
    """The groups of the forests that enter P1D. `p1d` is the fiducial that weighted them."""

    def __init__(self, estimator: ForestEstimator, p1d: P1D) -> None:
        catalogue = estimator.catalogue
        self._estimator, self._storage = estimator, estimator.storage
        self._power = self._storage.segments.power(p1d)
        self.forests = catalogue.kept[catalogue.has_p1d[catalogue.kept]]
        self._vectors = catalogue.vectors[self.forests]
        self.group = group_labels(
            self._vectors, quasar=catalogue.quasar[self.forests], digest=catalogue.digest[self.forests]
        )

    def sum(self, fetch: Fetch, part: int = 0, n_parts: int = 1) -> GroupSums:
        """The sums of one of `n_parts` parts of the forests."""
        n_groups, shape = self.group.max(initial=-1) + 1, self._estimator.binning.bands.shape
        sums = GroupSums(
            gradient=np.zeros((n_groups, self._estimator.n_by_region, *shape)),
            response=np.zeros((n_groups, *shape)),
        )
        places = np.array_split(np.arange(len(self.forests)), n_parts)[part]
        load = np.maximum(self._storage.nbytes(self.forests[places]) / BATCH_BYTES, 1 / BATCH_FORESTS)
        _, starts = np.unique(np.cumsum(load).astype(int), return_index=True)
        for batch in np.split(places, starts)[1:]:
            self._add(sums, self.forests[batch], self.group[batch], fetch)
        return sums

    def groups(self, total: GroupSums, measurement: Measurement, realisation: int) -> P1DGroups:
        """What the sums of the whole survey come to, for one of the first realisations."""
        n_bands = measurement.bands.size
        return P1DGroups.of(
            gradient=total.gradient[:, realisation].reshape(-1, n_bands),
            response=total.response.reshape(-1, n_bands),
            fisher=measurement.fisher[P1D_ROW],
            close_pairs=self._close_pairs,
        )

    def _add(self, sums: GroupSums, forests: Array, groups: Array, fetch: Fetch) -> None:
        """The terms of Eq. (22) with I = J: ½ (uᵗ S_α u − Tr W S_α), from the whole S_α."""
        signal, (n_z, n_k) = self._estimator.basis.signal, self._estimator.binning.bands.shape
        compact, mean = self._fetch(forests, fetch)
        np.subtract.at(sums.gradient, groups, mean[:, None] / 2)
        for start, group, whole in zip(
            self._storage.start[forests], groups, compact.each_data(0), strict=True
        ):
            cells, data = slice(start, start + len(whole)), whole[:, : self._estimator.n_by_region]
            (products,) = signal.products(range(n_z), n_k, cells, cells, data, data[None])
            sums.gradient[group] += products.transpose(2, 0, 1) / 2

        # The hats add up to one, so hat_z is the sum of its products with itself and its two neighbours.
        squared, with_next = self._storage.segments.hat_products
        hats = squared + with_next + np.roll(with_next, 1, axis=0)
        weights = compact.weights(forests, groups=np.arange(len(forests)))
        np.add.at(sums.response, groups, hats @ (weights**2 * self._power))

    def _fetch(self, forests: Array, fetch: Fetch) -> tuple[CompactForests, Array]:
        """u and the local weights, and (n, N_z, N_k) the mean of uᵗ S_α u for the fiducial power."""
        storage = self._storage
        if storage.is_local:
            values, trace, noise_bias = fetch(
                [(name, forests) for name in ("compact", "trace", "noise_bias")]
            )
            return CompactForests(storage, forests, values), trace + noise_bias
        by_level = storage.fetch_matrices(
            [(level, forests) for level in range(len(storage.grids.levels))], fetch
        )
        (noise_bias,) = fetch([("noise_bias", forests)])
        signal, n_k = self._estimator.basis.signal, len(storage.grids.bands.k_par)
        matrices = map(by_level[0].weight_of, forests)
        trace = np.array([signal.inner_products(n_k, cells, cells, weight) for cells, weight in matrices])
        return CompactForests.of_matrices(storage, by_level), trace + noise_bias

    @cached_property
    def _close_pairs(self) -> float:
        """The fraction of the pairs within CLOSE_ANGLE that share a group, about a sample of the forests."""
        digest = self._estimator.catalogue.digest[self.forests]
        sample = np.argsort(digest, kind="stable")[:CLOSE_SAMPLE]
        pairs = KDTree(self._vectors[sample]).sparse_distance_matrix(
            KDTree(self._vectors), CLOSE_ANGLE, output_type="ndarray"
        )
        one, other = sample[pairs["i"]], pairs["j"]
        is_shared = (self.group[one] == self.group[other])[one != other]
        return float(is_shared.mean()) if len(is_shared) else 0.0


def group_labels(vectors: Array, *, quasar: Array, digest: Array) -> Array:
    """(n,) the group of each forest: its quasar, or one of MAX_GROUPS equal runs of them in HEALPix order."""
    order = np.lexsort((digest, sky.pixels(vectors, sky.FINEST_NSIDE)))
    _, first, label = np.unique(quasar[order], return_index=True, return_inverse=True)
    place_of_quasar = np.argsort(np.argsort(first))
    groups = np.empty(len(order), int)
    groups[order] = place_of_quasar[label] * min(MAX_GROUPS, len(first)) // max(len(first), 1)
    return groups
