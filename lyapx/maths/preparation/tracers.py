"""Checks on a catalogue of tracers: objects that stand twice, and positions that miss the forests."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lyapx.maths.preparation.identity import ARCSECOND, label_quasars
from lyapx.maths.sphere import chord
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array

# Two entries in one place are one object if they are within this many km/s. Absorbers can be further apart.
SAME_REDSHIFT = 1000.0
# A tracer this close to a forest is surely its quasar, in radians.
SAME_POSITION = 2 * ARCSECOND


def first_of_duplicates(tracers: Tracers, radius: float) -> Array:
    """(n,) False for later entries of one object: of one ID or within `radius` radians, at one redshift."""
    if not len(tracers):
        return np.zeros(0, bool)
    place = label_quasars(tracers.id, tracers.ra, tracers.dec, radius)
    order = np.lexsort((tracers.velocity, place))
    is_another = (np.diff(place[order]) != 0) | (np.diff(tracers.velocity[order]) > SAME_REDSHIFT)
    first_entries = np.minimum.reduceat(order, np.flatnonzero(np.r_[True, is_another]))
    return np.isin(np.arange(len(tracers)), first_entries)


def covered_share(tracers: Tracers, forest_vectors: Array, theta: float) -> float:
    """The fraction of the forests (n, 3) that have a tracer within θ radians."""
    distance, _ = KDTree(tracers.vectors).query(forest_vectors, distance_upper_bound=chord(theta))
    return float(np.mean(np.isfinite(distance)))


def misread_angles(tracers: Tracers, forest_vectors: Array, theta: float) -> str | None:
    """The mistake in the tracers' angles, if mending a common one brings them onto the forests (n, 3).

    It must match more of the forests' own quasars, or reach forests within θ where none was reached.
    """
    mended = {"RA and DEC seem to be swapped": replace(tracers, ra=tracers.dec, dec=tracers.ra)}
    if np.abs(tracers.ra).max() <= np.radians(24):
        mended["RA seems to be in hours"] = replace(tracers, ra=15 * tracers.ra)
    if np.abs(tracers.ra).max() <= np.radians(2 * np.pi) and np.abs(tracers.dec).max() <= np.radians(
        np.pi / 2
    ):
        in_radians = replace(tracers, ra=np.degrees(tracers.ra), dec=np.degrees(tracers.dec))
        mended = {"RA and DEC seem to be in radians": in_radians} | mended
    matched, reached = (covered_share(tracers, forest_vectors, angle) for angle in (SAME_POSITION, theta))
    if matched > 0.25:
        return None
    for mistake, other in mended.items():
        if covered_share(other, forest_vectors, SAME_POSITION) > 0.25:
            return mistake
        if not reached and covered_share(other, forest_vectors, theta) > 0.5:
            return mistake
    return None
