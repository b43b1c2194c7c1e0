"""Which forests belong to one quasar, and which share a plate."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lyapx.maths.sphere import chord, unit_vectors
from lyapx.maths.units import Array

ARCSECOND = np.pi / 648_000
# Catalogues give these to any object that has no ID of its own.
PLACEHOLDER_IDS = (-1, 0)


def label_quasars(ids: Array, ra: Array, dec: Array, radius: float) -> Array:
    """(n,) labels, equal for forests joined by a chain of equal IDs or of separations within `radius`.

    Angles are in radians.
    """
    vectors = unit_vectors(ra, dec)
    # Merging equal positions first keeps the pair list short even if a whole file is at one position.
    places, place = np.unique(vectors, axis=0, return_inverse=True)
    close = KDTree(places).query_pairs(chord(radius), output_type="ndarray")
    order = np.argsort(ids, kind="stable")
    same = (ids[order[1:]] == ids[order[:-1]]) & ~np.isin(ids[order[1:]], PLACEHOLDER_IDS)
    links = np.concatenate([close, np.column_stack([place[order[1:][same]], place[order[:-1][same]]])])
    graph = coo_array((np.ones(len(links), bool), links.T), shape=(len(places), len(places)))
    return connected_components(graph, directed=False)[1][place]


def first_copies(quasar: Array, fingerprint: Array) -> Array:
    """(n,) for each forest, the first one that has both its quasar and its fingerprint."""
    keys = np.rec.fromarrays([quasar, fingerprint])
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def count_overlaps(quasar: Array, v_first: Array, v_last: Array) -> int:
    """How many forests share over half their length with the one before them of the same quasar."""
    order = np.lexsort((v_first, quasar))
    quasar, v_first, v_last = quasar[order], v_first[order], v_last[order]
    shared = np.minimum(v_last[:-1], v_last[1:]) - v_first[1:]
    return int(np.sum((quasar[1:] == quasar[:-1]) & (shared > (v_last - v_first)[1:] / 2)))


def plates_leave_no_pair(ra: Array, dec: Array, quasar: Array, plates: Array, theta: float) -> bool:
    """Whether there are pairs of quasars within θ (radians), and every one of them shares a plate.

    `plates` is (n, width), padded with −1.
    """
    vectors = unit_vectors(ra, dec)
    tree, has_pairs = KDTree(vectors), False
    for forest, vector in enumerate(vectors):
        near = np.array(tree.query_ball_point(vector, chord(theta)))
        partners = near[quasar[near] != quasar[forest]]
        own = plates[forest][plates[forest] >= 0]
        if not np.isin(plates[partners], own).any(axis=1).all():
            return False
        has_pairs |= len(partners) > 0
    return has_pairs
