"""Which tracers pair with which forests, on the sphere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from lyapx.compiling import compiled
from lyapx.maths.estimator.catalogue import ForestList
from lyapx.maths.preparation.identity import ARCSECOND, PLACEHOLDER_IDS
from lyapx.maths.sphere import chord
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array, velocity_of_redshift


@dataclass(frozen=True)
class TracerOptions:
    """The choices of the section [tracers].

    Attributes:
        match_radius: In radians. A tracer this close to a forest is taken to be its own quasar.
        own_quasar_angle, own_quasar_velocity: In radians and km/s. A pair is left out if its tracer is
            within both of the forest's quasar, since errors in redshift then leak in through the continuum.
        remove_mean: Whether to take out what the forests' mean δ adds to the gradient: yes, no or auto.
    """

    match_radius: float = 2 * ARCSECOND
    own_quasar_angle: float = 0.0
    own_quasar_velocity: float = 0.0
    remove_mean: str = "auto"


@dataclass(frozen=True, eq=False)
class TracerPairs:
    """Pairs, as places in a list of forests and in one of tracers, with their angle in radians and θ bin."""

    forest: Array
    tracer: Array
    theta: Array
    theta_bin: Array

    def where(self, kept: Array) -> "TracerPairs":
        """The pairs that a mask or some indices pick."""
        return TracerPairs(
            forest=self.forest[kept],
            tracer=self.tracer[kept],
            theta=self.theta[kept],
            theta_bin=self.theta_bin[kept],
        )


@dataclass(frozen=True, eq=False)
class TracerPairFinder:
    """Every pair belongs to its forest, so no tile needs another's forests."""

    forests: ForestList
    tracers: Tracers
    theta_edges: Array
    options: TracerOptions

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.tracers.vectors)

    def candidates(self, forests: Array) -> Array:
        """The sorted indices of the tracers that may pair with any forest of a tile."""
        vectors = self.forests.vectors[forests]
        centre = vectors.mean(axis=0)
        radius = np.linalg.norm(vectors - centre, axis=1).max() + chord(self.theta_edges[-1])
        return np.array(self._tree.query_ball_point(centre, radius + 1e-9, return_sorted=True), int)

    def pairs(self, forests: Array, tracers: Tracers) -> TracerPairs:
        """The pairs of some forests, given by their indices, with some tracers. They are sorted by forest."""
        room = len(forests) * len(tracers)
        forest, tracer = np.empty(room, np.int32), np.empty(room, np.int32)
        theta, theta_bin = np.empty(room), np.empty(room, np.int16)
        has_id = ~np.isin(tracers.id, PLACEHOLDER_IDS)
        count = _find_pairs(
            forest_vectors=self.forests.vectors[forests],
            forest_ids=self.forests.id[forests].astype(np.int64),
            quasar_velocity=velocity_of_redshift(self.forests.z_quasar[forests]),
            tracer_vectors=np.ascontiguousarray(tracers.vectors.T),
            tracer_ids=tracers.id.astype(np.int64),
            has_id=has_id,
            tracer_velocity=tracers.velocity,
            edges=np.asarray(self.theta_edges, float),
            match_radius=float(self.options.match_radius),
            own_angle=float(self.options.own_quasar_angle),
            own_velocity=float(self.options.own_quasar_velocity),
            found=(forest, tracer, theta, theta_bin),
        )
        return TracerPairs(
            forest=forest[:count], tracer=tracer[:count], theta=theta[:count], theta_bin=theta_bin[:count]
        )

    def rough_counts(self, forests: Array) -> Array:
        """(B,) the pairs of these forests in each θ bin, but for the cuts by ID and velocity."""
        edges = np.maximum(self.theta_edges, self.options.match_radius)
        within = KDTree(self.forests.vectors[forests]).count_neighbors(self._tree, [chord(x) for x in edges])
        return np.diff(within)

    def with_a_tracer_within(self, forests: Array, theta: float) -> Array:
        """Those of the forests that have a tracer within θ, beyond the match radius."""
        vectors = self.forests.vectors[forests]
        near, own = (
            self._tree.query_ball_point(vectors, chord(angle), return_length=True)
            for angle in (theta, self.options.match_radius)
        )
        return forests[near > own]

    def near_any(self, forests: Array, theta: float) -> Array:
        """The sorted indices of the tracers within θ of any of these forests, wherever they lie."""
        near = self._tree.query_ball_point(self.forests.vectors[forests], chord(theta) + 1e-9)
        return np.unique(np.concatenate(near)).astype(int)

    def own_tracers(self, forests: Array) -> Array:
        """(forests,) the index of each forest's own quasar among the tracers, or −1."""
        distance, own = self._tree.query(self.forests.vectors[forests])
        own = np.where(distance <= chord(self.options.match_radius), own, -1)
        ids, order = self.forests.id[forests], np.argsort(self.tracers.id, kind="stable")
        nearest_id = order[np.searchsorted(self.tracers.id[order], ids).clip(max=len(order) - 1)]
        has_same_id = (self.tracers.id[nearest_id] == ids) & ~np.isin(ids, PLACEHOLDER_IDS)
        return np.where(has_same_id, nearest_id, own)


@compiled
def _find_pairs(
    forest_vectors: Array,
    forest_ids: Array,
    quasar_velocity: Array,
    tracer_vectors: Array,
    tracer_ids: Array,
    has_id: Array,
    tracer_velocity: Array,
    edges: Array,
    match_radius: float,
    own_angle: float,
    own_velocity: float,
    found: tuple[Array, Array, Array, Array],
) -> int:
    """Fill the fields of TracerPairs in `found`, and return how many there are."""
    forests, tracers, angles, bins = found
    widest = (2 * np.sin(edges[-1] / 2) + 1e-9) ** 2
    x, y, z = tracer_vectors[0], tracer_vectors[1], tracer_vectors[2]
    squared_chords = np.empty(len(x))
    count = 0
    for i in range(len(forest_vectors)):
        x0, y0, z0 = forest_vectors[i, 0], forest_vectors[i, 1], forest_vectors[i, 2]
        for q in range(len(x)):
            # Chords keep the precision at small angles that arccos loses.
            squared_chords[q] = (x[q] - x0) ** 2 + (y[q] - y0) ** 2 + (z[q] - z0) ** 2
        for q in range(len(x)):
            if squared_chords[q] > widest:
                continue
            theta = 2 * np.arcsin(np.sqrt(squared_chords[q]) / 2)
            is_own_quasar = theta <= match_radius or (has_id[q] and tracer_ids[q] == forest_ids[i])
            is_near_it = theta < own_angle and abs(tracer_velocity[q] - quasar_velocity[i]) < own_velocity
            if theta >= edges[-1] or is_own_quasar or is_near_it:
                continue
            # Most pairs are in the widest bins.
            theta_bin = len(edges) - 2
            while theta < edges[theta_bin]:
                theta_bin -= 1
            forests[count], tracers[count], angles[count], bins[count] = i, q, theta, theta_bin
            count += 1
    return count
