"""Which forests pair with which, on the sphere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lyapx.maths.units import Array


def unit_vectors(ra: Array, dec: Array) -> Array:
    """(n, 3) for angles in radians."""
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def chord(theta: float) -> float:
    """The distance between unit vectors θ apart."""
    return 2 * np.sin(min(theta, np.pi) / 2)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of catalogue rows, sorted by owner, with their angle in radians and their result row t ≥ 1.

    `end` is where the last of the owner's partners in that row ends, however the pairs are split later.
    """

    owner: Array
    partner: Array
    theta: Array
    row: Array
    end: Array

    def where(self, kept: Array | slice) -> "Pairs":
        """The pairs that a mask or slice picks."""
        return Pairs(self.owner[kept], self.partner[kept], self.theta[kept], self.row[kept], self.end[kept])


@dataclass(frozen=True, eq=False)
class PairFinder:
    """Gives each pair to exactly one of its forests: the one that starts further to the blue.

    The rule does not involve tiles, so no tiling or number of ranks can change a result.

    Attributes:
        vectors: (n, 3) positions.
        start: (n,) where each forest starts. The catalogue's order breaks ties.
        end: (n,) its last usable pixel, in km/s.
        quasar: (n,) labels. Forests that share one are not a pair.
        plates: (n, m) labels, padded with −1. Forests that share one are not a pair.
        rows: The sorted rows that take part.
    """

    vectors: Array
    start: Array
    end: Array
    quasar: Array
    plates: Array
    theta_edges: Array
    rows: Array

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.vectors[self.rows])

    @cached_property
    def _precedence(self) -> Array:
        return np.argsort(np.argsort(self.start, kind="stable"))

    def candidates(self, owners: Array, theta: float) -> Array:
        """The sorted rows that may lie within θ of any of the owners."""
        centre = self.vectors[owners].mean(axis=0)
        radius = np.linalg.norm(self.vectors[owners] - centre, axis=1).max() + chord(theta)
        return self.rows[self._tree.query_ball_point(centre, radius + 1e-9, return_sorted=True)]

    def owned_by(self, owners: Array) -> Pairs:
        """The pairs that belong to these sorted rows."""
        candidates = self.candidates(owners, self.theta_edges[-1])
        parts = [self._among(owners[top : top + 64], candidates) for top in range(0, len(owners), 64)]
        return Pairs(*map(np.concatenate, zip(*parts, strict=True)))

    def _among(self, owners: Array, candidates: Array) -> tuple[Array, ...]:
        # Chords keep the precision at small angles that arccos loses.
        chords = cdist(self.vectors[owners], self.vectors[candidates])
        later = self._precedence[owners, None] < self._precedence[candidates]
        i, j = np.nonzero(later & (chords <= chord(self.theta_edges[-1]) + 1e-9))
        owner, partner, theta = owners[i], candidates[j], 2 * np.arcsin(np.minimum(chords[i, j] / 2, 1))
        row = np.searchsorted(self.theta_edges, theta, side="right")
        kept = (row < len(self.theta_edges)) & (self.quasar[owner] != self.quasar[partner])
        for plate in self.plates[owners].T:
            if plate.max() >= 0:
                kept &= ~((plate[i] >= 0) & np.any(self.plates[partner] == plate[i, None], axis=1))
        ends = np.zeros((len(owners), len(self.theta_edges)))
        np.maximum.at(ends, (i[kept], row[kept]), self.end[partner[kept]])
        return owner[kept], partner[kept], theta[kept], row[kept], ends[i[kept], row[kept]]
