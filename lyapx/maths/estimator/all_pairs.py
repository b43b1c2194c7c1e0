"""The mean Px of all pairs of forests, however far apart, which `maths/zero_sum.py` explains the use of.

With U = Σ u_I and V = Σ W_I, Eqs. (22) and (23) of the paper summed over all pairs need no search for them:

    gradient    ½ (Uᵗ S_α U − Σ_I u_Iᵗ S_α u_I)
    Fisher      ½ (Tr V S_α V S_β − Σ_I Tr W_I S_α W_I S_β)

The second term of each is known from P1D. Two forests of the Lyβ region are not a pair.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtr

from lyapx.maths.bands import P1D_ROW, PAIR_ROWS, hats
from lyapx.maths.estimator.data_window import window_scale
from lyapx.maths.estimator.estimator import ForestEstimator, SampleSums
from lyapx.maths.estimator.local.sums import CompactForests
from lyapx.maths.estimator.storage import Fetch, matrix_names
from lyapx.maths.estimator.sums import Additive
from lyapx.maths.linalg import pseudo_inverse, reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.sphere import chord
from lyapx.maths.units import Array
from lyapx.maths.zero_sum import ZeroSum

log = logging.getLogger("lyapx")

LYA, LYB = 0, 1
# A zero sum is recognised if independent forests would have so small a sum with less than this chance.
DETECTION = 1e-5
# Forests with less than this fraction of the fiducial power are empty, as in a forecast, and show nothing.
LEAST_POWER = 0.01
# In radians. The mean of the true Px is taken from its values here, and it is negligible beyond.
ANGLES = np.r_[0.0, np.geomspace(5e-5, 0.12, 64)]
# The distribution of the pairs in angle is that of at most this many forests.
ANGLE_SAMPLE = 2000
# A band with less than this fraction of Tr V S V S in pairs lies under one forest alone.
LEAST_IN_PAIRS = 0.1


@dataclass(eq=False)
class Stack(Additive):
    """Sums over all forests.

    Attributes:
        data: (2, cells, R) U of the Lyα and of the Lyβ region, on the finest grid.
        noise_bias: (N_z, N_k) of the Lyα region.
    """

    data: Array
    noise_bias: Array


def sum_stack(estimator: ForestEstimator, tiles: Iterable[Array], fetch: Fetch) -> Stack:
    """The Stack of some tiles."""
    storage, has_p1d = estimator.storage, estimator.catalogue.has_p1d
    stack = Stack(
        data=np.zeros((2, storage.grids.grid.size, storage.n_realisations)),
        noise_bias=np.zeros(storage.grids.bands.shape),
    )
    _, data_name = matrix_names(0)
    for forests in tiles:
        values, noise_bias = fetch(
            [("compact" if storage.is_local else data_name, forests), ("noise_bias", forests)]
        )
        start, size = storage.cells(0, forests)
        if storage.is_local:
            each = CompactForests(storage, forests, values).each_data(0)
        else:
            each = np.split(values, np.cumsum(size)[:-1])
        for region, first, data in zip(np.where(has_p1d[forests], LYA, LYB), start, each, strict=True):
            stack.data[region, first : first + len(data)] += data
        stack.noise_bias += noise_bias[has_p1d[forests]].sum(axis=0)
    return stack


class AllPairs:
    """The gradient and Fisher matrix of all pairs, for the `measurement` of the first realisation.

    Attributes:
        self_terms: (R, P) ½ Σ_I u_Iᵗ S_α u_I, in s/km.
    """

    def __init__(
        self, estimator: ForestEstimator, measurement: Measurement, stack: Stack, sample: SampleSums
    ) -> None:
        self._estimator, self._measurement, self._stack, self._sample = estimator, measurement, stack, sample
        mean_self_terms = (measurement.trace + stack.noise_bias.ravel()) / 2
        self.self_terms = measurement.realisations[:, P1D_ROW] + mean_self_terms

    def shows_zero_sum(self) -> bool:
        """Whether the Lyα forests' sum is too small for chance. Clustering only ever makes it larger."""
        ratio, n_modes = self._power_of_sum
        is_small = bool(chdtr(n_modes, n_modes * max(ratio, 0)) < DETECTION)
        if is_small:
            log.info(
                "correlate: the sum of the forests has %.0f%% of the power that chance would give it. δ was "
                "forced to sum to zero, which predictions allow for",
                100 * ratio,
            )
        return is_small

    def with_zero_sum(self, measurements: list[Measurement]) -> list[Measurement]:
        """The measurements of the first realisations, each with its own first in its zero sum."""
        means = self._zero_sum()
        return [
            replace(each, zero_sum=replace(means, realisations=np.roll(means.realisations, -first, axis=0)))
            for first, each in enumerate(measurements)
        ]

    def _zero_sum(self) -> ZeroSum:
        """What the predictions of all realisations need."""
        measurement = self._measurement
        lya, lyb = self._stack.data.transpose(0, 2, 1)
        products = [self._products(a, a + 2 * b) / 2 for a, b in zip(lya, lyb, strict=True)]
        gradient = np.array(products) - self.self_terms
        fisher = self._fisher(self._whole_over_window * np.sqrt(1 - (1 - self._lya_share) ** 2))

        # A row with fewer k∥ bands sees the mean through those alone.
        mean = np.zeros(measurement.realisations.shape)
        for n_k in np.unique(measurement.n_bands):
            kept = measurement.bands.first(int(n_k))
            inverse, _ = pseudo_inverse(np.where(np.outer(kept, kept), fisher, 0.0))
            mean[:, measurement.n_bands == n_k] = (gradient @ inverse)[:, None]
        return ZeroSum(
            realisations=np.einsum("tab,rtb->rta", measurement.fisher, mean),
            angles=ANGLES,
            shares=np.tile(self._angle_shares(), (len(measurement.n_bands), 1)),
            own_share=self._own_share(),
        )

    @cached_property
    def _power_of_sum(self) -> tuple[float, float]:
        """The power of the Lyα forests' sum over that for independent ones, and its number of modes."""
        data = self._stack.data[LYA, :, 0]
        fisher = self._fisher(self._whole_over_window * self._lya_share)
        expected = self._measurement.trace / 2
        # These weights are about 1 / Σ w, which gives every Fourier mode of U the same say.
        weights = expected * reciprocal(np.abs(fisher).sum(axis=1))
        if not weights @ self.self_terms[0] > LEAST_POWER * weights @ expected:
            return 1.0, 1.0
        ratio = weights @ self._products(data, data) / 2 / (weights @ self.self_terms[0])
        return float(ratio), float(2 * (weights @ expected) ** 2 / (weights @ fisher @ weights))

    def _own_share(self) -> Array:
        """(T, P) Σ w² / (Σ w)², scaled down if the stack held other forests too, or if there was none."""
        measurement, (ratio, _) = self._measurement, self._power_of_sum
        whole = (self._whole_over_window * self._lya_share) ** 2 * np.diag(measurement.window.fisher) / 2
        share = np.zeros(measurement.gradient.shape)
        share[PAIR_ROWS] = np.minimum(np.diag(measurement.fisher[P1D_ROW]) * reciprocal(whole), 0.5)
        return share * np.clip(1 - ratio, 0, 1)

    def _products(self, left: Array, right: Array) -> Array:
        """(P,) leftᵗ S_α right, for two vectors on the whole grid."""
        basis = self._estimator.basis
        cells, (n_z, n_k) = slice(0, len(left)), basis.bands.shape
        return basis.signal.products(
            range(n_z), n_k, cells, cells, left[:, None], right[None, :, None]
        ).ravel()

    def _fisher(self, factor: Array) -> Array:
        """(P, P) of all pairs, where V is `factor` (P,) times the window's W̄.

        Taking off the forests' own terms rescales the window's Fisher matrix, so that it stays positive.
        """
        typical = self._measurement.window.fisher
        own = np.diag(self._measurement.fisher[P1D_ROW])
        whole = factor**2 * np.diag(typical) / 2
        in_pairs = np.where((own > 0) & (whole - own > LEAST_IN_PAIRS * whole), whole - own, 0.0)
        scale = np.sqrt(in_pairs * reciprocal(np.diag(typical)))
        return typical * np.outer(scale, scale)

    @cached_property
    def _whole_over_window(self) -> Array:
        """(P,) V over W̄. The window is that of a sample, whose weight is scaled up to the survey's."""
        estimator, weight = self._estimator, self._sample.weight
        catalogue, bands = estimator.catalogue, estimator.basis.bands
        whole = catalogue.z_weight[catalogue.kept].sum(axis=0)
        sampled = estimator.sample_counts() @ catalogue.z_weight
        return window_scale(weight) * np.repeat(whole * reciprocal(sampled), len(bands.k_par))

    @cached_property
    def _lya_share(self) -> Array:
        """(P,) the fraction of the weight that is in the Lyα region."""
        catalogue = self._estimator.catalogue
        weight, is_lya = catalogue.z_weight[catalogue.kept], catalogue.has_p1d[catalogue.kept]
        share = weight[is_lya].sum(axis=0) * reciprocal(weight.sum(axis=0))
        return np.repeat(share, len(self._estimator.basis.bands.k_par))

    def _angle_shares(self) -> Array:
        """The fraction of all pairs' weight at each of ANGLES, between which Px is taken as linear."""
        catalogue = self._estimator.catalogue
        forests = catalogue.kept[np.argsort(catalogue.digest[catalogue.kept], kind="stable")[:ANGLE_SAMPLE]]
        vectors, weight, is_lya = (
            values[forests] for values in (catalogue.vectors, catalogue.z_weight, catalogue.has_p1d)
        )
        pair_weight = np.where(is_lya[:, None] | is_lya, weight @ weight.T, 0.0)
        total = (pair_weight.sum() - np.trace(pair_weight)) / 2

        one, other = KDTree(vectors).query_pairs(chord(ANGLES[-1]), output_type="ndarray").T
        theta = 2 * np.arcsin(np.linalg.norm(vectors[one] - vectors[other], axis=1) / 2)
        edges = np.interp(np.arange(0, len(ANGLES) - 0.9, 0.125), np.arange(len(ANGLES)), ANGLES)
        counts, _ = np.histogram(theta, edges, weights=pair_weight[one, other])
        return hats(ANGLES, (edges[1:] + edges[:-1]) / 2) @ counts * reciprocal(total)
