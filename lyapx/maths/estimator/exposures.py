"""P1D from pairs of exposures of one quasar, whose noise is independent and so needs no subtracting.

The gradient Σ u_Iᵗ S_α u_J and the Fisher matrix F = Σ Tr W_I S_α W_J S_β are those of any pairs: the paper's
Eqs. (22) and (23). But both exposures hold the same signal, so the gradient's variance is more than F. For
one Fourier mode of power P, in exposures of weight a_I = 1 / (P + noise), the gradient is ½ uᵗ M u, where M
is 1 but for zeros on its diagonal. Then

    F = Σ_{I<J} a_I a_J,    variance = ½ Tr (M Σ)²,    Σ_II = a_I,    Σ_IJ = a_I a_J P.

The local weights give the a_I at each (v, k∥), and so the ratio X of the two in each band.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import ForestList
from lyapx.maths.estimator.estimator import ForestEstimator, TileEstimator
from lyapx.maths.estimator.pairs import Pairs
from lyapx.maths.estimator.pairwise.correlator import Correlator
from lyapx.maths.estimator.pairwise.sums import PairwiseSums
from lyapx.maths.estimator.storage import Fetch
from lyapx.maths.estimator.weighted_forests import WeightedForests
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.uncertainty.blocks import fisher_roots
from lyapx.maths.uncertainty.p1d_scatter import groups_or_regions
from lyapx.maths.units import Array

# The pairs are summed as the one θ bin of a binning of their own.
PAIR_ROW = 1
# The cost grows as the square of a quasar's exposures. More than this suggest an ID that many quasars share.
MOST_EXPOSURES = 50

log = logging.getLogger("lyapx")


def exposure_groups(forests: ForestList, among: Array) -> list[Array]:
    """The sorted indices of each quasar's exposures: its Lyα forests that share wavelengths with another."""
    among = among[forests.has_p1d[among]]
    _, label, counts = np.unique(forests.quasar[among], return_inverse=True, return_counts=True)
    repeated = among[counts[label] > 1]
    repeated = repeated[np.argsort(forests.quasar[repeated], kind="stable")]
    groups = []
    for group in np.split(repeated, np.flatnonzero(np.diff(forests.quasar[repeated])) + 1):
        if len(group) > MOST_EXPOSURES:
            message = "%d forests share the quasar %d, too many to be its exposures. They are not paired"
            log.warning(message, len(group), forests.id[group[0]])
            continue
        blue_end, red_end = forests.extent[group].T
        overlaps = np.maximum.outer(blue_end, blue_end) < np.minimum.outer(red_end, red_end)
        if len(group := group[overlaps.sum(axis=1) > 1]):
            groups.append(group)
    return groups


@dataclass(eq=False)
class ExposureSums(PairwiseSums):
    """Attributes: mode_fisher and mode_variance, (N_z, N_k), the sums over modes of F and the variance."""

    mode_fisher: Array
    mode_variance: Array


class ExposureEstimator(TileEstimator[ExposureSums]):
    """All the pairs of a quasar belong to its first exposure. `p1d` is the fiducial that weighted them."""

    spectrum = "exposures"

    def __init__(self, forests: ForestEstimator, p1d: P1D) -> None:
        self.catalogue, self.regions, self.storage = forests.catalogue, forests.regions, forests.storage
        self._forests, self._p1d = forests, p1d
        n_k = forests.binning.n_bands[P1D_ROW]
        self.binning = Binning(
            bands=forests.binning.bands,
            theta_edges=np.array([0.0, 1.0]),
            n_bands=np.array([n_k, n_k]),
            limit_k=False,
        )
        kept = self.catalogue.kept
        groups = exposure_groups(self.catalogue, among=kept[self.storage.has_matrix[kept]])
        self.groups = {int(group[0]): group for group in groups}

    def zeros(self, n_patches: int) -> ExposureSums:
        sums = PairwiseSums.zeros(
            self.binning, self.storage.n_realisations, n_patches, self._forests.n_by_region
        )
        shape = self.binning.bands.shape
        return ExposureSums(**sums.arrays(), mode_fisher=np.zeros(shape), mode_variance=np.zeros(shape))

    def cost(self, owners: Array) -> float:
        return 1.0 + sum(map(len, self._groups_of(owners)))

    def dependencies(self, owners: Array) -> list[Any]:
        _, patch = self.patches(owners)
        digests = [self.catalogue.digest[group] for group in self._groups_of(owners)]
        return [self.catalogue.digest[owners], patch, *digests]

    def sum_tile(self, owners: Array, fetch: Fetch) -> ExposureSums:
        regions, patch = self.patches(owners)
        sums, groups = self.zeros(len(regions)), self._groups_of(owners)
        if not groups:
            return sums
        members = np.concatenate(groups)
        patches = np.concatenate(
            [np.full(len(group), patch[owners.searchsorted(group[0])]) for group in groups]
        )
        order = np.argsort(members)
        (forests,) = self.storage.fetch_matrices([(0, members[order])], fetch)
        pairs = self._pairs(groups)
        sums.count(self.binning, self.catalogue, alone=np.zeros(0, int), pairs=pairs)
        self._correlator.add(
            sums,
            forests,
            pairs,
            patches=patches[order],
            reach=self._correlator.partner_reach(forests.indices, pairs),
            partners={0: forests},
            with_self=False,
        )
        for group in groups:
            self._add_modes(sums, forests, group)
        return sums

    def measurement(self, total: ExposureSums, of_forests: Measurement, realisation: int) -> Measurement:
        """A measurement of P1D alone, with the window, regions and fiducial `of_forests`.

        Its Fisher matrix is the true inverse covariance of the bands. With F = L Lᵗ and Cov(g) = L X Lᵗ,
        that is L X⁻¹ Lᵗ, and the gradient L X⁻¹ L⁻¹ g gives the same power as before.
        """
        bands, row = self.binning.bands, [PAIR_ROW]
        fisher, gradient, region_gradient = total.completed(self.binning, self._forests.accuracy)
        (root,), (inverse_root,) = fisher_roots(fisher[row])
        relative = np.maximum(total.mode_variance * reciprocal(total.mode_fisher), 1).ravel()
        precision, transform = root / relative @ root.T, root / relative @ inverse_root

        def transformed(values: Array) -> Array:
            return values[..., row, :, :].reshape(*values.shape[:-3], 1, bands.size) @ transform.T

        information = total.patch_information[:, row].reshape(-1, 1, bands.size)
        region_share = information * reciprocal(information.sum(axis=0))
        n_k = int(self.binning.n_bands[PAIR_ROW])
        of_fiducial = precision @ of_forests.window.project(of_forests.fiducial_p1d, n_k)
        gradients = transformed(gradient) - of_fiducial
        # For M modes of weight w, the trace is M w and the Fisher matrix M w² / 2. M counts quasars here.
        fisher_ratio = np.diag(precision) * reciprocal(np.diag(of_forests.fisher[P1D_ROW]))
        trace = of_forests.trace * np.sqrt(fisher_ratio * len(self.groups) / of_forests.n_pairs[P1D_ROW])
        measurement = replace(
            of_forests,
            theta_edges=np.zeros(1),
            n_pairs=total.n_pairs[row],
            n_bands=self.binning.n_bands[row],
            gradient=gradients[realisation],
            fisher=precision[None],
            fiducial=of_forests.fiducial[[P1D_ROW]],
            trace=trace,
            theta_weight=of_forests.theta_weight[:0],
            theta_mean=of_forests.theta_mean[:0],
            region_gradient=transformed(region_gradient)[:, realisation] - region_share * of_fiducial,
            region_information=region_share * np.diag(precision),
            realisations=np.roll(gradients, -realisation, axis=0),
            fisher_method="pairwise",
            fisher_error=None,
            sky=None,
            p1d_groups=None,
            tracers=None,
            zero_sum=None,
        )
        return replace(measurement, p1d_groups=groups_or_regions(measurement))

    @cached_property
    def _correlator(self) -> Correlator:
        return Correlator(self._forests.basis, self._forests.accuracy, self.binning, self.catalogue)

    def _groups_of(self, owners: Array) -> list[Array]:
        return [self.groups[owner] for owner in owners.tolist() if owner in self.groups]

    def _pairs(self, groups: list[Array]) -> Pairs:
        """As in any pair, the owner is the forest that starts further to the blue."""
        from_blue = (group[np.argsort(self.storage.start[group], kind="stable")] for group in groups)
        owner, partner = np.transpose(sorted(pair for group in from_blue for pair in combinations(group, 2)))
        return Pairs(
            owner=owner, partner=partner, theta=np.zeros(len(owner)), row=np.full(len(owner), PAIR_ROW)
        )

    def _add_modes(self, sums: ExposureSums, forests: WeightedForests, group: Array) -> None:
        segments, power = self.storage.segments, self._power_in_segments
        length = segments.width * self.storage.grids.grid.step
        weights = np.zeros((*power.shape, len(group)))
        for number, forest in enumerate(group):
            cells, weight = forests.weight_of(forest)
            table = segments.local_weights(weight, cells.start) / length
            weights[cells.start // segments.width :][: len(table), :, number] = table
        # Local weights ring, but no exposure can have a weight above 1 / P.
        weights = np.minimum(weights, reciprocal(power)[..., None])
        products = weights[..., :, None] * weights[..., None, :]
        is_other = ~np.eye(len(group), dtype=bool)
        covariance = np.where(is_other, products * power[..., None, None], weights[..., None])
        m_sigma = covariance.sum(axis=-2, keepdims=True) - covariance
        hat_squared = segments.hat_products[0]
        sums.mode_fisher += hat_squared @ products[..., is_other].sum(axis=-1) / 2
        sums.mode_variance += hat_squared @ np.einsum("mkij,mkji->mk", m_sigma, m_sigma) / 2

    @cached_property
    def _power_in_segments(self) -> Array:
        return self.storage.segments.power(self._p1d)
