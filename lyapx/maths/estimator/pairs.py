"""Which forests pair with which, on the sphere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lyapx.maths.sphere import chord
from lyapx.maths.units import Array

# So few owners keep their table of distances in the cache.
OWNERS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Pairs:
    """The indices of two forests, sorted by owner, with their angle in radians and their row t ≥ 1."""

    owner: Array
    partner: Array
    theta: Array
    row: Array

    def where(self, kept: Array | slice) -> "Pairs":
        """The pairs that a mask or slice picks."""
        return Pairs(
            owner=self.owner[kept], partner=self.partner[kept], theta=self.theta[kept], row=self.row[kept]
        )


@dataclass(frozen=True, eq=False)
class PairFinder:
    """Gives each pair an owner: the one of its forests that starts further to the blue.

    The rule does not involve tiles, so no tiling or number of ranks can change a result.

    Attributes:
        vectors: (n, 3) positions.
        start: (n,) where each forest starts. The catalogue's order breaks ties.
        quasar: (n,) labels. Forests that share one are not a pair.
        plates: (n, m) labels, padded with −1. Forests that share one are not a pair.
        among: The sorted indices of the forests that take part.
    """

    vectors: Array
    start: Array
    quasar: Array
    plates: Array
    theta_edges: Array
    among: Array

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.vectors[self.among])

    @cached_property
    def _precedence(self) -> Array:
        return np.argsort(np.argsort(self.start, kind="stable"))

    @cached_property
    def _has_plates(self) -> bool:
        return bool(np.any(self.plates >= 0))

    def candidates(self, owners: Array, theta: float) -> Array:
        """The sorted indices of the forests that may lie within θ of any of the owners."""
        centre = self.vectors[owners].mean(axis=0)
        radius = np.linalg.norm(self.vectors[owners] - centre, axis=1).max() + chord(theta)
        return self.among[self._tree.query_ball_point(centre, radius + 1e-9, return_sorted=True)]

    def owned_by(self, owners: Array) -> Pairs:
        """The pairs that belong to these sorted forests."""
        candidates = self.candidates(owners, self.theta_edges[-1])
        parts = [
            self._between(owners[first : first + OWNERS_AT_ONCE], candidates)
            for first in range(0, len(owners), OWNERS_AT_ONCE)
        ]
        return Pairs(
            owner=np.concatenate([part.owner for part in parts]),
            partner=np.concatenate([part.partner for part in parts]),
            theta=np.concatenate([part.theta for part in parts]),
            row=np.concatenate([part.row for part in parts]),
        )

    def closest(self, count: int) -> Pairs:
        """The `count` closest pairs within the last θ edge, or all if there are fewer."""
        theta, widest = min(1e-5, self.theta_edges[-1]), self.theta_edges[-1]
        while True:
            first, second = self.among[self._tree.query_pairs(chord(theta), output_type="ndarray")].T
            first_owns = self._precedence[first] < self._precedence[second]
            owner, partner = np.where(first_owns, first, second), np.where(first_owns, second, first)
            distance = np.linalg.norm(self.vectors[owner] - self.vectors[partner], axis=1)
            pairs = self._allowed(owner, partner, distance)
            if len(pairs.row) >= count or theta == widest:
                break
            theta = min(1.5 * theta, widest)
        pairs = pairs.where(np.lexsort((pairs.partner, pairs.owner, pairs.theta))[:count])
        return pairs.where(np.lexsort((pairs.partner, pairs.owner)))

    def _between(self, owners: Array, candidates: Array) -> Pairs:
        # Chords keep the precision at small angles that arccos loses.
        chords = cdist(self.vectors[owners], self.vectors[candidates])
        later = self._precedence[owners, None] < self._precedence[candidates]
        i, j = np.nonzero(later & (chords <= chord(self.theta_edges[-1]) + 1e-9))
        return self._allowed(owners[i], candidates[j], chords[i, j])

    def _allowed(self, owner: Array, partner: Array, chords: Array) -> Pairs:
        """The pairs that fall in a θ bin and share no quasar or plate."""
        theta = 2 * np.arcsin(np.minimum(chords / 2, 1))
        row = np.searchsorted(self.theta_edges, theta, side="right")
        kept = (row < len(self.theta_edges)) & (self.quasar[owner] != self.quasar[partner])
        if self._has_plates:
            partner_plates = self.plates[partner]
            for plate in self.plates[owner].T:
                kept &= (plate < 0) | np.all(partner_plates != plate[:, None], axis=1)
        return Pairs(owner=owner, partner=partner, theta=theta, row=row).where(kept)
