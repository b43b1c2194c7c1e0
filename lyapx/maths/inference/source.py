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
from lyapx.maths.inference.row_likelihood import RowLikelihood
from lyapx.maths.inference.tracer_likelihood import joint_rows, less_sideband, sideband_rows, tracer_rows
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracer_measurement import IMAGINARY, REAL, TracerMeasurement
from lyapx.maths.uncertainty.covariance import JointCovariance, joint_covariance
from lyapx.maths.uncertainty.p1d_scatter import with_p1d_covariance
from lyapx.maths.units import Array

# What a likelihood can be made of: forest × forest, tracers × forest, or both.
SPECTRA = {"forest": ("forest",), "tracers": ("tracers",), "joint": ("forest", "tracers")}


class NoTracersError(LyapxError, AttributeError):
    """Also an AttributeError, so that hasattr and inspect.getmembers work on a Spectrum with no tracers."""


@dataclass(frozen=True, eq=False)
class SpectrumSource:
    """A measurement, and the choices that turn it into a likelihood.

    Attributes:
        model: The theory that fits start from. Its cosmology gives the comoving labels.
        covariance: fisher, gaussian, jackknife or bootstrap.
        sideband: A measurement of metal power on the same bins, to subtract.
        p1d_covariance: auto, resampled or gaussian. It has no effect on the fisher covariance.
    """

    measurement: Measurement
    model: Theory
    covariance: str
    sideband: Measurement | None = None
    blinding: str = "none"
    p1d_covariance: str = "auto"

    def __post_init__(self) -> None:
        if self.sideband is not None:
            check_same_bins(self.measurement, self.sideband, "the side band")
            if is_repeat(self.measurement, self.sideband):
                raise LyapxError("the side band is the forest's own measurement")

    @property
    def fiducial(self) -> FluxPower:
        """The P3D about which bands are expanded, and which shapes the covariance."""
        return self.model.fiducial

    @property
    def has_tracers(self) -> bool:
        return self.measurement.tracers is not None

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.measurement)

    @property
    def p1d_kind(self) -> str:
        """Where the covariance of P1D comes from: "resampled" forests, or that which `covariance` names."""
        return self.covariance if self._with_errors(self.measurement).p1d_groups is None else "resampled"

    def describe(self) -> str:
        """The choices, in a few words."""
        of_p1d = " (P1D resampled)" if self.p1d_kind == "resampled" else ""
        words = f"{self.covariance} covariance{of_p1d}, blinding {self.blinding}"
        return words if self.sideband is None else f"{words}, side band subtracted"

    def sums(self, spectrum: str) -> Measurement | TracerMeasurement:
        """The raw sums of "forest" or "tracers"."""
        if spectrum == "forest":
            return self.measurement
        if self.measurement.tracers is None:
            raise NoTracersError("this measurement has no tracers: set tracers.catalogue, and run it again")
        return self.measurement.tracers

    def px_grid(self, spectrum: str = "forest") -> BandGrid:
        """The measured bands of "forest" or "tracers"."""
        sums = self.sums(spectrum)
        edges, bands = sums.theta_edges, sums.bands
        nodes: tuple[Array, ...] = (theta_centres(edges), bands.z, bands.k_par)
        if spectrum == "tracers":
            nodes = (theta_centres(edges, p1d=False), np.array([REAL, IMAGINARY]), bands.z, bands.k_par)
        return BandGrid("px", nodes, self.model.cosmology, theta_edges=edges, spectrum=spectrum)

    def likelihood(self, spectra: str = "forest") -> Likelihood:
        """The likelihood of all Px bands of one of SPECTRA, less the side band in the forests' own."""
        if spectra not in SPECTRA:
            raise LyapxError(f"spectra must be one of {', '.join(SPECTRA)}; got {spectra!r}")
        if spectra == "forest":
            return self._forest_likelihood()
        if spectra == "tracers":
            return RowLikelihood(tracer_rows(self.measurement, self._joint_covariance))
        rows = joint_rows(self.measurement, self._joint_covariance)
        if self.sideband is not None:
            no_power = _bands_of_no_power(self.sideband)
            metals = sideband_rows(self._with_errors(self.sideband), self.covariance, self.fiducial, no_power)
            rows = less_sideband(rows, metals)
        return RowLikelihood(rows)

    def _forest_likelihood(self) -> Likelihood:
        forest = px_likelihood(self._with_errors(self.measurement), self.covariance, self.fiducial)
        if self.sideband is None:
            return forest
        metals = px_likelihood(self._with_errors(self.sideband), self.covariance, self.fiducial)
        return forest.less(metals.shifted(_bands_of_no_power(self.sideband)))

    @cached_property
    def _joint_covariance(self) -> JointCovariance:
        self.sums("tracers")
        return joint_covariance(self._with_errors(self.measurement), self.covariance, self.fiducial)

    def _with_errors(self, measurement: Measurement) -> Measurement:
        return with_p1d_covariance(
            measurement, "gaussian" if self.covariance == "fisher" else self.p1d_covariance
        )


def _bands_of_no_power(measurement: Measurement) -> Array:
    """(T, P) not quite zero for P1D, since the hats do not describe its fiducial exactly."""
    return Predictor(measurement)(np.zeros((1, 1, 1)))
