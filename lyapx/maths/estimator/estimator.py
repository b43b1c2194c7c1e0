"""The steps from weighted forests to a measurement. driver.py takes them in order.

1. `sum_tile` sums some forests, and the pairs that they own. `add_tile` adds that to the survey's total.
2. `sum_sample` sums what needs the whole W of a sample of forests, such as their mean.
3. The mean W gives the data's window, and `measurements` puts it all together.

Every sum adds over tiles and over parts of the sample, so they can be shared out in any way.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.pairwise.correlator import Correlator
from lyapx.maths.estimator.pairwise.truncation import fisher_mask
from lyapx.maths.estimator.sky import Regions
from lyapx.maths.estimator.storage import Fetch
from lyapx.maths.estimator.sums import Additive, PatchSums, Sums, mean_angles
from lyapx.maths.estimator.weighting.fiducial import checked_power
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.uncertainty.sky_statistics import SkyStatistics, sky_statistics
from lyapx.maths.units import Array
from lyapx.maths.window import Window

# The W of about this many forests of the sample are fetched at once.
SAMPLE_BATCH = 200


@dataclass(eq=False)
class SampleSums(Additive):
    """Sums over a sample of forests, which are in proportion to the survey's means.

    Attributes:
        weight: (cells, cells) Σ W.
        local_weight: (segments, N_k) the sum of the same forests' local weights.
    """

    weight: Array
    local_weight: Array


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of ln L, with respect to the bands of T rows: Eqs. (22) and (23) of the paper.

    Attributes:
        fisher: (T, P, P) in (s/km)².
        gradient: (realisations, T, N_z, N_k) in s/km.
        region_gradient: (regions, r, T, N_z, N_k) for the first r realisations.
        region_information: (regions, T, N_z, N_k).
        method, error: As `fisher_method` and `fisher_error` of a Measurement.
    """

    fisher: Array
    gradient: Array
    region_gradient: Array
    region_information: Array
    method: str
    error: Array | None = None


AnyTileSums = TypeVar("AnyTileSums", bound=PatchSums)
ForestSums = TypeVar("ForestSums", bound=Sums)
AnySampleSums = TypeVar("AnySampleSums", bound=SampleSums)


class TileEstimator(ABC, Generic[AnyTileSums]):
    """The sums of one spectrum, tile by tile. A tile is given as its `owners`: sorted indices of forests."""

    spectrum: ClassVar[str]
    catalogue: Catalogue
    binning: Binning
    regions: Regions

    @abstractmethod
    def zeros(self, n_patches: int) -> AnyTileSums:
        """Nothing summed yet."""

    @abstractmethod
    def cost(self, owners: Array) -> float:
        """The relative time of `sum_tile`."""

    @abstractmethod
    def sum_tile(self, owners: Array, fetch: Fetch) -> AnyTileSums:
        """The sums of these forests, and of the pairs that they own."""

    @abstractmethod
    def dependencies(self, owners: Array) -> list[Any]:
        """All that the owners' sums depend on, besides the settings."""

    def patches(self, owners: Array) -> tuple[Array, Array]:
        """The region of each patch into which the owners' sums are split, and the patch of each owner."""
        regions, patch = np.unique(self.regions.region[self.place_among_kept(owners)], return_inverse=True)
        return regions, patch

    def empty_total(self) -> AnyTileSums:
        """Sums with one patch for each region."""
        return self.zeros(len(self.regions.centres))

    def add_tile(self, total: AnyTileSums, owners: Array, sums: AnyTileSums) -> None:
        region_of_patch, _ = self.patches(owners)
        total.add(sums, region_of_patch)

    def place_among_kept(self, forests: Array) -> Array:
        """Where some forests are among those that take part, which is the order of the Regions."""
        return np.searchsorted(self.catalogue.kept, forests)


class ForestEstimator(TileEstimator[ForestSums], Generic[ForestSums, AnySampleSums]):
    """P1D and Px of one catalogue. The regions keep the gradients of the first `n_by_region` realisations."""

    spectrum = "forest"

    def __init__(
        self,
        basis: Basis,
        accuracy: Accuracy,
        binning: Binning,
        catalogue: Catalogue,
        *,
        n_regions: int | None = None,
        n_by_region: int = 1,
    ) -> None:
        self.basis = basis
        self.accuracy = accuracy
        self.binning = binning
        self.catalogue = catalogue
        self.storage = catalogue.storage
        self.n_by_region = n_by_region
        self.finder = catalogue.pair_finder(binning.theta_edges)
        kept = catalogue.kept
        self.regions = Regions.of(catalogue.vectors[kept], catalogue.z_weight[kept].sum(axis=1), n_regions)

    @abstractmethod
    def sum_sample(self, fetch: Fetch, part: int = 0, n_parts: int = 1) -> AnySampleSums:
        """The sums of one of `n_parts` parts of the sample."""

    @abstractmethod
    def sample_counts(self) -> Array:
        """(n,) how many times each forest of the catalogue counts in the sample's Σ W."""

    @abstractmethod
    def derivatives(
        self, total: ForestSums, sample: AnySampleSums, window: Window, signal: P3D | None
    ) -> Derivatives:
        """What the sums of the whole survey come to."""

    @cached_property
    def correlator(self) -> Correlator:
        """For the forests that are contracted pairwise."""
        return Correlator(self.basis, self.accuracy, self.binning, self.catalogue)

    def neighbourhood(self, owners: Array) -> Array:
        """The sorted indices of the owners, and of all that may be their partners."""
        return self.finder.candidates(owners, self.binning.theta_edges[-1])

    def dependencies(self, owners: Array) -> list[Any]:
        near = self.neighbourhood(owners)
        # Labels and indices are counted within the neighbourhood, so that distant forests do not matter.
        _, quasars = np.unique(self.catalogue.quasar[near], return_inverse=True)
        _, patch = self.patches(owners)
        places = np.searchsorted(near, owners)
        return [self.catalogue.digest[near], places, patch, quasars, self.catalogue.plates[near]]

    def measurements(
        self,
        total: ForestSums,
        sample: AnySampleSums,
        window: Window,
        sky: SkyStatistics,
        *,
        p1d: P1D,
        signal: P3D | None = None,
    ) -> list[Measurement]:
        """One measurement for each of the first `n_by_region` realisations.

        `p1d` is the fiducial that weighted the forests. With a typical `signal`, an approximate Fisher matrix
        is judged by what it does to that.
        """
        bands, edges = self.binning.bands, self.binning.theta_edges
        derivatives = self.derivatives(total, sample, window, signal)
        has_information = np.einsum("taa->ta", derivatives.fisher) > 0

        def by_band(values: Array) -> Array:
            """(..., T, P) from (..., T, N_z, N_k), with zeros where there is no information."""
            return np.where(has_information, values.reshape(*values.shape[:-2], bands.size), 0.0)

        # Eq. (21): the fiducial forests are independent of one another.
        fiducial = np.zeros(has_information.shape)
        fiducial[P1D_ROW] = checked_power(p1d, bands.z, bands.k_par).ravel()
        is_near_diagonal = fisher_mask(bands, self.accuracy.f_z, self.accuracy.f_k)
        gradients = by_band(derivatives.gradient)
        region_gradients = by_band(derivatives.region_gradient)
        shared: dict[str, Any] = {
            "bands": bands,
            "theta_edges": edges,
            "n_pairs": total.n_pairs,
            "n_bands": self.binning.n_bands,
            "fisher": np.where(is_near_diagonal, derivatives.fisher, 0.0),
            "fiducial": fiducial,
            "fiducial_p1d": np.array(checked_power(p1d, window.z, window.k)),
            "trace": np.where(has_information[P1D_ROW], total.trace.ravel(), 0.0),
            "theta_weight": total.theta_weight,
            "theta_mean": mean_angles(edges, total.theta_weight, total.theta_moment),
            "window": window,
            "region_information": by_band(derivatives.region_information),
            "region_centres": self.regions.centres,
            "fisher_method": derivatives.method,
            "fisher_error": derivatives.error,
            "sky": sky,
        }
        return [
            Measurement(
                gradient=gradients[realisation],
                region_gradient=region_gradients[:, realisation],
                realisations=np.roll(gradients, -realisation, axis=0),
                **shared,
            )
            for realisation in range(self.n_by_region)
        ]

    def sky_statistics(self) -> SkyStatistics:
        """What the Gaussian covariance needs to know of the survey's sky."""
        catalogue, kept = self.catalogue, self.catalogue.kept
        return sky_statistics(
            self.binning.bands,
            catalogue.vectors[kept],
            z_weight=catalogue.z_weight[kept],
            extent=catalogue.extent[kept],
            quasar=catalogue.quasar[kept],
            plates=catalogue.plates[kept],
            region=self.regions.region,
            has_p1d=catalogue.has_p1d[kept],
        )
