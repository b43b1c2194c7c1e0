"""What every representation of one measurement shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.inference.band_grid import BandGrid, theta_centres
from lyapx.maths.inference.combination import check_same_bins, is_repeat
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.px_likelihood import px_likelihood
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class SpectrumSource:
    """A measurement, and the choices that turn it into a likelihood.

    Attributes:
        model: The fiducial P3D, whose cosmology gives the comoving labels.
        covariance: fisher, gaussian, jackknife or bootstrap.
        sideband: A measurement of metal power on the same bins, to subtract.
    """

    measurement: Measurement
    model: FluxPower
    covariance: str
    sideband: Measurement | None = None
    blinding: str = "none"

    def __post_init__(self) -> None:
        if self.sideband is not None:
            check_same_bins(self.measurement, self.sideband, "the side band")
            if is_repeat(self.measurement, self.sideband):
                raise LyapxError("the side band is the forest's own measurement")

    @property
    def fiducial(self) -> FluxPower:
        """The P3D about which bands are expanded, and which shapes the covariance."""
        return self.model

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.measurement)

    def describe(self) -> str:
        """The choices, in a few words."""
        words = f"{self.covariance} covariance, blinding {self.blinding}"
        return words if self.sideband is None else f"{words}, side band subtracted"

    def px_grid(self) -> BandGrid:
        """The measured bands."""
        edges, bands = self.measurement.theta_edges, self.measurement.bands
        return BandGrid("px", (theta_centres(edges), bands.z, bands.k_par), self.model.cosmology, edges)

    def likelihood(self) -> Likelihood:
        """The likelihood of all the forests' Px bands, with the side band subtracted."""
        forest = px_likelihood(self.measurement, self.covariance, self.fiducial)
        if self.sideband is None:
            return forest
        metals = px_likelihood(self.sideband, self.covariance, self.fiducial)
        return forest.less(metals.shifted(_bands_of_no_power(self.sideband)))


def _bands_of_no_power(measurement: Measurement) -> Array:
    """(T, P) not quite zero for P1D, since the hats do not describe its fiducial exactly."""
    return Predictor(measurement)(np.zeros((1, 1, 1)))
