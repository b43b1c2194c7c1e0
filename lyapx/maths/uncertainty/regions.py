"""Compact sky regions of similar weight, for resampling."""

import numpy as np

from lyapx.maths.units import Array

MAX_DEFAULT_REGIONS = 200


def default_region_count(n_forests: int) -> int:
    """√n, which lets both the number of regions and their size grow with the survey."""
    return int(np.clip(round(np.sqrt(n_forests)), 1, MAX_DEFAULT_REGIONS))


def split_regions(vectors: Array, weights: Array, n_regions: int) -> Array:
    """(n,) labels 0, 1, ... for unit vectors (n, 3) with weights (n,); min(n, n_regions) of them.

    The set is cut across its longest axis, again and again, with the weight shared in proportion to
    the number of regions on each side.
    """
    labels = np.zeros(len(vectors), dtype=np.int64)
    pending = [(np.arange(len(vectors)), 0, min(n_regions, len(vectors)))]
    while pending:
        members, first, count = pending.pop()
        if count <= 1:
            labels[members] = first
            continue
        members = members[np.argsort(along_longest_axis(vectors[members]), kind="stable")]
        left = count // 2
        total = np.cumsum(weights[members])
        cut = np.argmin(np.abs(total - total[-1] * left / count)) + 1
        cut = np.clip(cut, left, len(members) - (count - left))
        pending += [(members[:cut], first, left), (members[cut:], first + left, count - left)]
    return labels


def along_longest_axis(vectors: Array) -> Array:
    """(n,) the coordinate of each vector (n, 3) on the direction in which they spread most."""
    centred = vectors - vectors.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    # LAPACK leaves the sign open, and rounding would order the cells of one HEALPix ring by chance.
    return np.round(centred @ axis * np.sign(axis @ [1.0, np.e, np.pi]), 12)
