"""Cuts on forests and on their pixels."""

from dataclasses import dataclass, replace

import numpy as np

from lyapx.maths.forest import Forest
from lyapx.maths.preparation.absorbers import Absorbers
from lyapx.maths.preparation.pixels import keep_pixels
from lyapx.maths.units import LYMAN_ALPHA, Array

TOO_FEW_IN_FILE = "too few unmasked pixels in the file"


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """What to keep. A range is (low, high), ends included, or None for no cut. Wavelengths are in Å.

    Attributes:
        z: Range of absorber redshift, λ/λ_α − 1.
        footprint: A HEALPix map in ring order, true where forests are kept.
        observed_masks, rest_masks: (n, 2) ranges to mask.
        min_transmission: Pixels where the absorbers transmit less are masked.
        correct_wings: Whether to divide the other pixels by that transmission.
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
    absorbers: Absorbers | None
    min_transmission: float
    correct_wings: bool

    def __call__(self, forest: Forest, snr: float) -> Forest | str:
        """What is left of a forest, or the reason why it is dropped."""
        if self.z_quasar is not None and not self.z_quasar[0] <= forest.z_quasar <= self.z_quasar[1]:
            return "quasar redshift outside cuts.z_quasar"
        if snr < self.min_snr:
            return "S/N below cuts.min_snr"
        if self.footprint is not None and not self._in_footprint(self.footprint, forest):
            return "outside cuts.footprint"
        forest, clear = self._without_absorbers(forest)
        keep = forest.usable
        for reason, passed in (
            (TOO_FEW_IN_FILE, True),
            ("too few pixels between the outer z nodes", self._between_nodes(forest.wavelength)),
            ("too few pixels after the wavelength cuts and masks", self._unmasked(forest)),
            ("too few pixels outside DLAs", clear),
        ):
            keep &= passed
            if np.count_nonzero(keep) < self.min_pixels:
                return reason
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
                low, high = masks.T[:, :, None] * stretch
                keep &= ~_inside(forest.wavelength, low, high).any(axis=0)
        return keep

    def _without_absorbers(self, forest: Forest) -> tuple[Forest, Array | bool]:
        """The forest with the absorbers' wings divided out, and the pixels outside their cores."""
        passed = self.absorbers.transmission(forest.id, forest.wavelength) if self.absorbers else None
        if passed is None:
            return forest, True
        clear = passed >= self.min_transmission
        if self.correct_wings:
            passed = np.where(clear, passed, 1)
            forest = replace(forest, delta=(1 + forest.delta) / passed - 1, noise=forest.noise / passed**2)
        return forest, clear


def _inside(wavelength: Array, low: float | Array, high: float | Array) -> Array:
    # A limit typed as a pixel's wavelength includes that pixel, however its grid was rounded.
    return (wavelength >= low - 1e-7) & (wavelength <= high + 1e-7)
