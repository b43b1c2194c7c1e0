"""Errors of calibration that do not correlate two forests, and so show only in P1D."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW
from lyapx.maths.theory.parameters import ByRedshift, parameter
from lyapx.maths.theory.terms.term import Observation, Term
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

# The width in Å to which an error of the resolution is referred: DESI's pixel.
REFERENCE_WIDTH = 0.8


@dataclass(frozen=True)
class P1DNuisances(Term):
    """P1D → P1D [1 + 2 r (k∥ w)²] + n P_noise + A exp[−(k∥ σ)²], where w is 0.8 Å in km/s.

    r > 0 means that the spectra are sharper than was assumed, and n > 0 that they are noisier. The last
    part is the power of features of width σ by which each quasar differs from its fitted continuum.
    """

    has_p3d = False
    is_smooth = False
    amplitudes = ("p1d_resolution", "p1d_noise", "p1d_continuum")

    p1d_resolution: ByRedshift = parameter(
        ByRedshift(), "P1D: error of the resolution, as a fraction of 0.8 Å", bounds=(-1, 1), latex="r"
    )
    p1d_noise: ByRedshift = parameter(
        ByRedshift(), "P1D: fractional error of the noise power", bounds=(-1, 10), latex="n"
    )
    p1d_continuum: ByRedshift = parameter(
        ByRedshift(),
        "P1D: power of continuum errors at k∥ = 0",
        unit="km/s",
        bounds=(-1e4, 1e4),
        latex=r"A_\mathrm{cont}",
    )
    p1d_continuum_width: float = parameter(
        2000.0, "P1D: Gaussian σ of continuum errors", unit="km/s", bounds=(100, 2e4), latex=r"\sigma_c"
    )

    def linear_keys(self, free: Collection[str]) -> Collection[str]:
        return ("p1d_noise",) if "p1d_continuum_width" in free else ("p1d_noise", "p1d_continuum")

    def p1d_factor(self, observation: Observation) -> Array:
        width = SPEED_OF_LIGHT * REFERENCE_WIDTH / (LYMAN_ALPHA * (1 + observation.z[:, None]))
        error = observation.along_z(self.p1d_resolution, "p1d_resolution")
        return 1 + 2 * error * (observation.k_par * width) ** 2

    def add_to_px(self, px: Array, observation: Observation) -> None:
        continuum = observation.along_z(self.p1d_continuum, "p1d_continuum")
        px[P1D_ROW] += continuum * np.exp(-((observation.k_par * self.p1d_continuum_width) ** 2))
        noise_error = observation.along_z(self.p1d_noise, "p1d_noise")
        if not noise_error.any():
            return
        if observation.spectrograph is None:
            raise LyapxError(
                "p1d_noise needs the survey's noise power, which this measurement does not record. "
                "Run lyapx-run --force"
            )
        px[P1D_ROW] += noise_error * observation.spectrograph.noise_in_p1d
