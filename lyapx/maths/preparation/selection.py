"""Cuts on forests and on their pixels."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from lyapx.maths.forest import Forest
from lyapx.maths.preparation.absorbers import Absorbers, Troughs, trough_ranges
from lyapx.maths.preparation.dla_finder import find_absorbers
from lyapx.maths.preparation.pixels import keep_pixels
from lyapx.maths.units import LYMAN_ALPHA, Array

TOO_FEW_IN_FILE = "too few unmasked pixels in the file"
# An absorber this close in redshift to its quasar has been given the quasar's own redshift.
SAME_REDSHIFT = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """What to keep. A range is (low, high), ends included, or None for no cut. Wavelengths are in Å.

    Attributes:
        z: Range of absorber redshift, λ/λ_α − 1.
        footprint: A HEALPix map in ring order, true where forests are kept.
        observed_masks, rest_masks: (n, 2) ranges to mask.
        absorber_masks: (n, 2) ranges to mask in the rest frame of each absorber.
        min_transmission: Pixels where the absorbers transmit less are masked.
        correct_wings: Whether to divide the other pixels by that transmission.
        find_above: The lowest log10 N_HI of the absorbers to be found in the forest itself, or None.
        drop_bals: Whether to drop the quasars that have troughs, or to mask the troughs.
    """

    min_pixels: int
    z: tuple[float, float]
    min_snr: float
    z_quasar: Array | None
    footprint: Array | None
    observed: Array | None
    rest_frame: Array | None
    observed_masks: Array
    rest_masks: Array
    absorber_masks: Array
    absorbers: Absorbers | None
    min_transmission: float
    correct_wings: bool
    find_above: float | None
    troughs: Troughs | None
    drop_bals: bool

    def __call__(self, forest: Forest, snr: float, masked: Counter[str]) -> Forest | str:
        """What is left of a forest, or the reason why it is dropped.

        What the catalogues did is added to `masked`. For each of DLA and BAL, "listed" counts the forests
        with an entry, "forests" those that lost pixels or were dropped for it, and "pixels" the pixels that
        the kept ones lost. "DLA at quasar" counts the forests whose absorbers are at the quasar's redshift.
        Absorbers that are found count as "found DLA", and "found DLA listed" is their number.
        """
        if self.z_quasar is not None and not self.z_quasar[0] <= forest.z_quasar <= self.z_quasar[1]:
            return "quasar redshift outside cuts.z_quasar"
        if snr < self.min_snr:
            return "S/N below cuts.min_snr"
        if self.footprint is not None and not self._in_footprint(self.footprint, forest):
            return "outside cuts.footprint"
        keep = forest.usable
        for reason, passed in (
            (TOO_FEW_IN_FILE, True),
            ("too few pixels between the outer z nodes", self._between_nodes(forest.wavelength)),
            ("too few pixels after the wavelength cuts and masks", self._unmasked(forest)),
        ):
            keep &= passed
            if np.count_nonzero(keep) < self.min_pixels:
                return reason
        return self._without_catalogued(forest, keep, masked)

    def _without_catalogued(self, forest: Forest, keep: Array, masked: Counter[str]) -> Forest | str:
        """The forest's pixels in `keep`, less those in its DLAs and BAL troughs."""
        clear = {}
        if self.absorbers is not None and len((absorbers := self.absorbers.of(forest.id)).z):
            masked["DLA listed"] += 1
            if np.all(np.abs(absorbers.z - forest.z_quasar) < SAME_REDSHIFT):
                masked["DLA at quasar"] += 1
            forest, clear["DLA"] = self._without_absorbers(forest, absorbers, divide=self.correct_wings)
        if self.troughs is not None and len(velocity := self.troughs.of(forest.id)):
            masked["BAL listed"] += 1
            if self.drop_bals or np.isnan(velocity).any():
                masked["BAL forests"] += 1
                return "a BAL quasar" if self.drop_bals else "a BAL quasar whose troughs are not given"
            clear["BAL"] = _outside(forest.wavelength, trough_ranges(velocity) * (1 + forest.z_quasar))
        searched = np.logical_and.reduce([keep, *clear.values()])
        if self.find_above is not None and np.count_nonzero(searched) >= self.min_pixels:
            absorbers, level = find_absorbers(forest, searched, min_log_column=self.find_above)
            if len(absorbers.z):
                masked["found DLA listed"] += len(absorbers.z)
                forest = replace(forest, delta=(1 + forest.delta) / level - 1, noise=forest.noise / level**2)
                forest, clear["found DLA"] = self._without_absorbers(forest, absorbers, divide=True)
        lost = {}
        for kind, passed in clear.items():
            if count := int(np.count_nonzero(keep & ~passed)):
                masked[f"{kind} forests"] += 1
                lost[f"{kind} pixels"] = count
            keep = keep & passed
            if np.count_nonzero(keep) < self.min_pixels:
                return f"too few pixels outside {kind}s"
        masked.update(lost)
        return keep_pixels(forest, keep)

    @staticmethod
    def _in_footprint(footprint: Array, forest: Forest) -> bool:
        import healpy  # Takes seconds, which only runs with a footprint should pay.

        nside = healpy.npix2nside(len(footprint))
        return footprint[healpy.ang2pix(nside, np.pi / 2 - forest.dec, forest.ra)]

    def _between_nodes(self, wavelength: Array) -> Array:
        return _inside(wavelength, LYMAN_ALPHA * (1 + self.z[0]), LYMAN_ALPHA * (1 + self.z[1]))

    def _unmasked(self, forest: Forest) -> Array:
        keep = np.ones(len(forest.wavelength), bool)
        for limits, masks, stretch in (
            (self.observed, self.observed_masks, 1.0),
            (self.rest_frame, self.rest_masks, 1 + forest.z_quasar),
        ):
            if limits is not None:
                keep &= _inside(forest.wavelength, *(limits * stretch))
            if len(masks):
                keep &= _outside(forest.wavelength, masks * stretch)
        return keep

    def _without_absorbers(
        self, forest: Forest, absorbers: Absorbers, *, divide: bool
    ) -> tuple[Forest, Array]:
        """The forest with the absorbers' wings divided out, and the pixels outside their cores and lines."""
        passed = absorbers.transmission(forest.wavelength)
        clear = passed >= self.min_transmission
        for z in absorbers.z:
            clear &= _outside(forest.wavelength, self.absorber_masks * (1 + z))
        if divide:
            passed = np.where(clear, passed, 1)
            forest = replace(forest, delta=(1 + forest.delta) / passed - 1, noise=forest.noise / passed**2)
        return forest, clear


def _outside(wavelength: Array, ranges: Array) -> Array:
    """Whether each wavelength is in none of the ranges (n, 2)."""
    low, high = ranges.T[:, :, None]
    return np.all(~_inside(wavelength, low, high), axis=0)


def _inside(wavelength: Array, low: float | Array, high: float | Array) -> Array:
    # A limit typed as a pixel's wavelength includes that pixel, however its grid was rounded.
    return (wavelength >= low - 1e-7) & (wavelength <= high + 1e-7)
