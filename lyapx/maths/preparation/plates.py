"""What leaving out the pairs that share a plate does to a survey."""

import numpy as np
from scipy.spatial import KDTree

from lyapx.maths.units import Array


def plates_leave_no_pair(ra: Array, dec: Array, quasar: Array, plates: Array, theta: float) -> bool:
    """Whether there are pairs of quasars within θ (radians), and every one of them shares a plate.

    `plates` is (n, width), padded with −1.
    """
    vectors = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    tree, has_pairs = KDTree(vectors), False
    for row, vector in enumerate(vectors):
        near = np.array(tree.query_ball_point(vector, 2 * np.sin(theta / 2)))
        partners = near[quasar[near] != quasar[row]]
        own = plates[row][plates[row] >= 0]
        if not np.isin(plates[partners], own).any(axis=1).all():
            return False
        has_pairs |= len(partners) > 0
    return has_pairs
