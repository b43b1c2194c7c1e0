"""The error of a sky model, which all the fibres of a DESI petal or an SDSS plate share."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.spectrograph import SpectrographMeans
from lyapx.maths.theory.parameters import ByRedshift, parameter, setting
from lyapx.maths.theory.terms.term import Observation, Term
from lyapx.maths.units import Array


class Sector(NamedTuple):
    """A slice of a round focal plane, in degrees. Its tip is cut straight across at the inner radius."""

    opening: float
    inner: float
    outer: float


FIELDS = {
    # A petal spans 36°, but its fibres reach neither its sides nor one corner. This sector has their T.
    "desi_petal": Sector(opening=28.7, inner=0.495, outer=1.807),
    "sdss_plate": Sector(opening=360, inner=0, outer=1.49),
    # Each of SDSS's two spectrographs has a sky model of its own.
    "sdss_half_plate": Sector(opening=180, inner=0, outer=1.49),
}


@dataclass(frozen=True)
class SkyResidual(Term):
    """Px → Px + A(z) T(θ) / R²(k∥). It is white in the pixels, and never had the resolution R."""

    has_p3d = False
    is_smooth = False
    amplitudes = ("sky_amplitude",)

    sky_amplitude: ByRedshift = parameter(
        ByRedshift(), "Power of the sky residual", unit="km/s", bounds=(-1e3, 1e3), latex=r"A_\mathrm{sky}"
    )
    sky_field: str = setting("desi_petal", "The fibres that share a sky model", choices=tuple(FIELDS))
    sky_resolution: float | None = setting(
        None, "For a px.h5 that does not record the resolution: its Gaussian σ in km/s, pixel included"
    )

    def linear_keys(self, free: Collection[str]) -> Collection[str]:
        return self.amplitudes

    def add_to_px(self, px: Array, observation: Observation) -> None:
        amplitude = observation.along_z(self.sky_amplitude, "sky_amplitude")
        if not amplitude.any():
            return
        spectrograph = observation.spectrograph or self._assumed_spectrograph(observation)
        px[P1D_ROW] += amplitude * spectrograph.white_in_p1d
        if observation.same_plate_pairs:
            shared = observation.average[PAIR_ROWS] @ shared_fraction(self.sky_field, observation.angles)
            px[PAIR_ROWS] += shared[:, None, None] * (amplitude * spectrograph.white_in_pairs)

    def _assumed_spectrograph(self, observation: Observation) -> SpectrographMeans:
        if self.sky_resolution is None:
            raise LyapxError(
                "sky_amplitude needs the survey's resolution, which this measurement does not record. "
                "Run lyapx-run --force, or set model.sky_resolution to a Gaussian σ in km/s"
            )
        return SpectrographMeans.gaussian(self.sky_resolution, observation.z, observation.k_par)


def shared_fraction(field: str, theta: Array) -> Array:
    """T(θ): the chance that a point θ radians from a fibre, in any direction, is in the same field."""
    return np.interp(np.degrees(theta), *_overlap(FIELDS[field]))


@cache
def _overlap(sector: Sector) -> tuple[Array, Array]:
    """Angles in degrees, and T at them.

    The field is convex, so a line crosses it in one chord L, on which pairs θ apart fill a length L − θ.
    T is the sum of that over all lines, divided by its value at θ = 0.
    """
    chords = np.sort(np.concatenate([_chords(sector, turn) for turn in np.pi * np.arange(0.5, 180) / 180]))
    theta = np.linspace(0, 2 * sector.outer, 1001)
    shorter = np.searchsorted(chords, theta)
    total_of_longer = chords.sum() - np.r_[0, np.cumsum(chords)][shorter]
    return theta, (total_of_longer - theta * (len(chords) - shorter)) / chords.sum()


def _chords(sector: Sector, direction: float) -> Array:
    """The lengths within the field of evenly spaced lines, at an angle in radians to its axis."""
    offset = sector.outer * np.arange(-399.5, 400) / 400
    end = np.sqrt(sector.outer**2 - offset**2)
    start = -end
    if sector.opening < 360:
        # Each straight side keeps the points at least some distance along its inward normal.
        side = np.radians(90 - sector.opening / 2)
        for normal, distance in ((side, 0.0), (-side, 0.0), (0.0, sector.inner)):
            slope = np.cos(normal - direction)
            crossing = (distance - offset * np.sin(normal - direction)) / slope
            if slope > 0:
                start = np.maximum(start, crossing)
            else:
                end = np.minimum(end, crossing)
    return np.maximum(end - start, 0)
