"""HEALPix tiles for sharing out work, and the finer patches from which jackknife regions are built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ducc0.healpix import Healpix_Base  # healpy takes two seconds to import, on every rank

from lyapx.maths.uncertainty.resampling import default_region_count, split_regions
from lyapx.maths.units import Array

FINEST_NSIDE = 2**14
MAX_TILE_FORESTS = 500
MAX_TILE_BYTES = 200e6


def pixels(vectors: Array, nside: int) -> Array:
    """(n,) the nested HEALPix pixel of each unit vector (n, 3)."""
    return Healpix_Base(nside, "NEST").vec2pix(vectors)


def nside_for(vectors: Array, n_pixels: float) -> int:
    """The coarsest nside at which the forests occupy at least `n_pixels`."""
    nside = FINEST_NSIDE
    occupied = np.unique(pixels(vectors, nside))
    while nside > 1:
        # In nested order, four pixels in turn make one of the next coarser nside.
        occupied = np.unique(occupied // 4)
        if len(occupied) < n_pixels:
            break
        nside //= 2
    return nside


def tile_nside(vectors: Array) -> int:
    """An nside whose tiles hold at most about 250 forests, and are enough to balance a few ranks."""
    n = len(vectors)
    return nside_for(vectors, max(n / 250, min(32, n / 16)))


def sky_order(vectors: Array) -> Array:
    """(n,) the order in which the forests of any nested HEALPix pixel follow one another."""
    return np.argsort(pixels(vectors, FINEST_NSIDE), kind="stable")


def tile_edges(vectors: Array, nbytes: Array, nside: int | None) -> Array:
    """(tiles + 1,) where each tile starts among forests in `sky_order` that take `nbytes` (n,) each.

    A tile is a HEALPix pixel, or an equal part of one that would be too large to hold in memory.
    """
    starts = np.unique(pixels(vectors, nside or tile_nside(vectors)), return_index=True)[1]
    counts = np.diff(np.r_[starts, len(vectors)])
    load = np.maximum(np.add.reduceat(nbytes, starts) / MAX_TILE_BYTES, counts / MAX_TILE_FORESTS)
    parts = np.minimum(np.ceil(load).astype(int), counts)
    edges = [start + count * np.arange(n) // n for start, count, n in zip(starts, counts, parts, strict=True)]
    return np.r_[np.concatenate(edges), len(vectors)]


def tiles_of(vectors: Array, nbytes: Array, forests: Array) -> list[Array]:
    """The sorted indices in each tile, for some `forests` of a catalogue that take `nbytes` each."""
    order = sky_order(vectors[forests])
    edges = tile_edges(vectors[forests[order]], nbytes[order], nside=None)
    return [np.sort(tile) for tile in np.split(forests[order], edges[1:-1])]


@dataclass(frozen=True, eq=False)
class Regions:
    """The patch (n,) of each forest, the region (patches,) of each patch, and their RA and declination."""

    patch: Array
    region_of_patch: Array
    centres: Array

    @cached_property
    def region(self) -> Array:
        """(n,) the region of each forest."""
        return self.region_of_patch[self.patch]

    @classmethod
    def of(cls, vectors: Array, weights: Array, n_regions: int | None) -> "Regions":
        """Compact regions of similar weight. The patches are the same for any `n_regions`."""
        n = len(vectors)
        # About six forests to a patch, and enough patches in a small survey to make some regions.
        nside = nside_for(vectors, min(1500, max(n / 6, min(n / 2, 100))))
        numbers, patch = np.unique(pixels(vectors, nside), return_inverse=True)
        centres = Healpix_Base(nside, "NEST").pix2vec(numbers)
        labels = split_regions(centres, np.bincount(patch, weights), n_regions or default_region_count(n))
        x, y, z = (np.bincount(labels[patch], weights * component) for component in vectors.T)
        ra, dec = np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))
        return cls(patch=patch, region_of_patch=labels, centres=np.c_[ra, dec])
