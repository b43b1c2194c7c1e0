"""The steps from weighted forests to a measurement, which both ways to the Fisher matrix follow.

1. `sum_tile` sums some forests, and the pairs that they own. `add_tile` adds that to the survey's total.
2. `sum_sample` sums what needs the whole W of a sample of forests, such as their mean.
3. The mean W gives the data's window, and `measurements` puts it all together.

Every sum adds over tiles and over parts of the sample, so they can be shared out in any way.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.pairwise.correlator import Correlator
from lyapx.maths.estimator.pairwise.truncation import fisher_mask
from lyapx.maths.estimator.sky import Regions
from lyapx.maths.estimator.storage import Fetch
from lyapx.maths.estimator.sums import THETA_PARTS, Additive, Sums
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
    """Attributes: weight, Σ W (cells, cells), which is in proportion to the survey's mean W."""

    weight: Array


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of ln L, with respect to the bands of T rows.

    Attributes:
        fisher: (T, P, P).
        gradient: (realisations, T, N_z, N_k).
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


TileSums = TypeVar("TileSums", bound=Sums)
Sample = TypeVar("Sample", bound=SampleSums)


class Estimator(ABC, Generic[TileSums, Sample]):
    """The sums of one catalogue. The regions keep the gradients of the first `n_by_region` realisations."""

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
        self.basis, self.accuracy, self.binning, self.catalogue = basis, accuracy, binning, catalogue
        self.storage, self.n_by_region = catalogue.storage, n_by_region
        self.finder = catalogue.pair_finder(binning.theta_edges)
        rows = catalogue.rows
        self.regions = Regions.of(catalogue.vectors[rows], catalogue.z_weight[rows].sum(axis=1), n_regions)

    @cached_property
    @abstractmethod
    def correlator(self) -> Correlator:
        """For the forests that are contracted pairwise."""

    @abstractmethod
    def zeros(self, n_patches: int) -> TileSums:
        """Nothing summed yet."""

    @abstractmethod
    def patches(self, owners: Array) -> tuple[Array, Array]:
        """The region of each patch into which the owners' sums are split, and the patch of each owner."""

    @abstractmethod
    def cost(self, owners: Array) -> float:
        """The relative time of `sum_tile`."""

    @abstractmethod
    def sum_tile(self, owners: Array, fetch: Fetch) -> TileSums:
        """The sums of these sorted rows of the catalogue, and of the pairs that they own."""

    @abstractmethod
    def sum_sample(self, fetch: Fetch, part: int = 0, n_parts: int = 1) -> Sample:
        """The sums of one of `n_parts` parts of the sample."""

    @abstractmethod
    def derivatives(self, total: TileSums, sample: Sample, window: Window, signal: P3D | None) -> Derivatives:
        """What the sums of the whole survey come to."""

    def dependencies(self, owners: Array) -> list[Any]:
        """All that the owners' sums depend on, besides the settings and their `neighbourhood`'s spectra."""
        near = self.neighbourhood(owners)
        quasars = np.unique(self.catalogue.quasar[near], return_inverse=True)[1]
        return [np.searchsorted(near, owners), self.patches(owners)[1], quasars, self.catalogue.plates[near]]

    def neighbourhood(self, owners: Array) -> Array:
        """The sorted rows of the owners, and of all that may be their partners."""
        return self.finder.candidates(owners, self.binning.theta_edges[-1])

    def empty_total(self) -> TileSums:
        """Sums with one patch for each region."""
        return self.zeros(len(self.regions.centres))

    def add_tile(self, total: TileSums, owners: Array, sums: TileSums) -> None:
        total.add(sums, self.patches(owners)[0])

    def measurements(
        self,
        total: TileSums,
        sample: Sample,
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
        live = np.einsum("taa->ta", derivatives.fisher) > 0

        def flat(values: Array) -> Array:
            return values.reshape(*values.shape[:-2], bands.size) * live

        fiducial = np.zeros(live.shape)
        fiducial[0] = checked_power(p1d, bands.z, bands.k_par).ravel()
        centres = edges[:-1, None] + np.outer(np.diff(edges), (np.arange(THETA_PARTS) + 0.5) / THETA_PARTS)
        theta_mean = np.divide(
            total.theta_moment, total.theta_weight, out=centres, where=total.theta_weight > 0
        )
        gradients, region_gradients = flat(derivatives.gradient), flat(derivatives.region_gradient)
        shared: dict[str, Any] = {
            "bands": bands,
            "theta_edges": edges,
            "n_pairs": total.n_pairs,
            "n_bands": self.binning.n_bands,
            "fisher": derivatives.fisher * fisher_mask(bands, self.accuracy.f_z, self.accuracy.f_k),
            "fiducial": fiducial,
            "fiducial_p1d": np.array(checked_power(p1d, window.z, window.k)),
            "trace": total.trace.ravel() * live[0],
            "theta_weight": total.theta_weight,
            "theta_mean": theta_mean,
            "window": window,
            "region_information": flat(derivatives.region_information),
            "region_centres": self.regions.centres,
            "fisher_method": derivatives.method,
            "fisher_error": derivatives.error,
            "sky": sky,
        }
        return [
            Measurement(
                gradient=gradients[index],
                region_gradient=region_gradients[:, index],
                realisations=np.roll(gradients, -index, axis=0),
                **shared,
            )
            for index in range(self.n_by_region)
        ]

    def sky_statistics(self) -> SkyStatistics:
        """What the Gaussian covariance needs to know of the survey's sky."""
        catalogue, rows = self.catalogue, self.catalogue.rows
        return sky_statistics(
            self.binning.bands,
            catalogue.vectors[rows],
            z_weight=catalogue.z_weight[rows],
            extent=catalogue.extent[rows],
            quasar=catalogue.quasar[rows],
            plates=catalogue.plates[rows],
            region=self.regions.region,
        )

    def _place(self, owners: Array) -> Array:
        """Where some rows of the catalogue are among those that take part."""
        return np.searchsorted(self.catalogue.rows, owners)
