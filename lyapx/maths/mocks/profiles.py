"""What the quasars add to the forests around them: the term H (g + ε) of `tracer_power`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from lyapx.compiling import compiled
from lyapx.maths.mocks.sight_lines import SightLines
from lyapx.maths.mocks.tracer_power import TracerPower
from lyapx.maths.theory.base import P3D
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.units import Array, redshift_of_velocity

_N_REDSHIFTS = 24
# A profile ends where it has fallen to this fraction of its peak.
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class Points:
    """Unit vectors (n, 3) and true v (n,) in km/s."""

    vectors: Array
    velocity: Array

    @classmethod
    def joined(cls, parts: list["Points"]) -> "Points":
        return cls(
            vectors=np.concatenate([part.vectors for part in parts]),
            velocity=np.concatenate([part.velocity for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class _Octave:
    """Some `modes` of `SightLines.k_par`, their table (z nodes, angles, 2, modes), and its last chord."""

    modes: slice
    table: Array
    reach: float


def profile_reach(power: TracerPower) -> tuple[float, float]:
    """How far a profile extends, in radians and in km/s: past the BAO peak and the ringing of the filter."""
    return max(0.04, 0.018 / power.field.scale), max(14_000.0, 7000.0 / power.field.scale)


class Profiles:
    """The sum of all quasars' profiles along each sight line, as a Fourier series.

    A forest lies in front of a quasar, so its mean δ would be their cross-correlation at θ = 0. In real data
    the continuum fit takes that out. Here it is subtracted, or it would leak into other quasars' pairs.

    Args:
        quasars: All of them, catalogued or not.
        hosts: The quasar of each sight line.
        growth: The function of v by which the series will be multiplied.
    """

    def __init__(
        self,
        power: TracerPower,
        lines: SightLines,
        *,
        quasars: Points,
        hosts: Points,
        growth: Callable[[Array], Array],
    ) -> None:
        self._lines, self._quasars, self._hosts, self._growth = lines, quasars, hosts, growth
        self._k_par = lines.k_par
        self._tree = KDTree(quasars.vectors, balanced_tree=False)
        self._nodes = np.linspace(lines.origin, lines.origin + lines.period, _N_REDSHIFTS)
        widest_angle, self._v_reach = profile_reach(power)
        angles = _angles(widest_angle, widest_step=0.25 / power.field.k_perp_max)
        self._chords = 2 * np.sin(angles / 2)
        # No step is shorter than the first, so its multiples find any chord's place to within one.
        multiples = np.arange(0, self._chords[-1] + self._chords[1], self._chords[1])
        self._chord_below = (self._chords.searchsorted(multiples, side="right") - 1).astype(np.int16)

        hankel = hankel_matrix(k_perp_grid(), angles)
        self._own = self._spline(power.cross_without_errors, hankel[:1])(self._k_par)[:, 0]
        profile = self._spline(power.profile, hankel)
        peak = np.abs(profile(profile.x)).max(axis=(1, 2), keepdims=True)

        # Short waves reach less far, so k∥ is cut into octaves above the filter.
        starts = self._k_par.searchsorted(1.1 * power.field.k_par_max * 2.0 ** np.arange(8))
        self._octaves = []
        for start, stop in pairwise(np.unique(np.r_[0, starts, len(self._k_par)])):
            table = profile(self._k_par[start:stop]).astype(np.complex64)
            matters = np.any(np.abs(table) > _NEGLIGIBLE * peak, axis=(0, 2))
            if matters.any():
                last = np.flatnonzero(matters)[-1]
                table = np.stack([table.real, table.imag], axis=2)[:, : last + 1].copy()
                self._octaves.append(_Octave(slice(start, stop), table=table, reach=self._chords[last]))

    def coefficients(self, indices: Array, v_ranges: Array) -> Array:
        """(n, k) c of δ = growth(v) Σ_±k c exp(ik (v − origin)), for n sight lines that are close together.

        It holds between the two v of each line's pixels, `v_ranges` (n, 2).
        """
        vectors, v_hosts = self._hosts.vectors[indices], self._hosts.velocity[indices]
        result = -self._own[self._node(v_hosts)] * _complex(self._phases(v_hosts, slice(None)))
        centre = vectors.mean(axis=0)
        radius = np.linalg.norm(vectors - centre, axis=1).max()
        lowest, highest = v_ranges[:, 0] - self._v_reach, v_ranges[:, 1] + self._v_reach

        for octave in self._octaves:
            near = np.array(self._tree.query_ball_point(centre, radius + octave.reach), dtype=int)
            near = near[np.argsort(self._quasars.velocity[near])]
            velocity = self._quasars.velocity[near]
            total = _sum_profiles(
                lines=vectors,
                starts=velocity.searchsorted(lowest),
                stops=velocity.searchsorted(highest),
                quasars=self._quasars.vectors[near],
                phases=self._phases(velocity, octave.modes),
                nodes=self._node(velocity),
                uniform=100 * velocity % 1,
                chords=self._chords[: octave.table.shape[1]],
                chord_below=self._chord_below,
                table=octave.table,
            )
            result[:, octave.modes] += _complex(total)
        return (result / self._lines.period).astype(np.complex64)

    def _phases(self, velocity: Array, modes: slice) -> Array:
        """(n, 2, modes) the real and imaginary parts of exp[−ik (v − origin)]."""
        phase = np.outer(self._lines.origin - velocity, self._k_par[modes]).astype(np.float32)
        parts = np.empty((len(phase), 2, phase.shape[1]), np.float32)
        np.cos(phase, out=parts[:, 0])
        np.sin(phase, out=parts[:, 1])
        return parts

    def _node(self, velocity: Array) -> Array:
        """The redshift node of each quasar. The decimals of its v serve as its random numbers."""
        return _either_node(velocity, self._nodes, uniform=velocity % 1)

    def _spline(self, p3d: P3D, hankel: Array) -> CubicSpline:
        """A function of k∥ that gives (z nodes, angles, k) Px / growth around a quasar at each node.

        Px belongs at the pair's mean v, and the growth at the pixel's. Both are expanded to first order in
        Δv about the quasar, and a factor Δv is i ∂/∂k∥.
        """
        k = np.r_[np.arange(0, 0.004, 8e-5), np.geomspace(0.004, self._k_par[-1], 30)]
        z = redshift_of_velocity(self._nodes)[:, None, None]
        px = hankel @ p3d(z, k_perp_grid()[:, None], k)
        growth = self._growth(self._nodes)[:, None, None]
        px_slope = CubicSpline(self._nodes, px)(self._nodes, 1)
        growth_slope = np.gradient(np.log(growth), self._nodes, axis=0)
        first_order = CubicSpline(k, px_slope / 2 - px * growth_slope, axis=2)(k, 1)
        return CubicSpline(k, (px + 1j * first_order) / growth, axis=2)


@compiled
def _sum_profiles(
    lines: Array,
    starts: Array,
    stops: Array,
    quasars: Array,
    phases: Array,
    nodes: Array,
    uniform: Array,
    chords: Array,
    chord_below: Array,
    table: Array,
) -> Array:
    """(lines, 2, modes) Σ table[z node, chord] × phase, over each line's range of the quasars.

    `lines` and `quasars` are unit vectors. A quasar takes the chord below or above its own, as `_either_node`
    does, and adds nothing beyond the last. Real and imaginary parts are kept apart, for speed.
    """
    total = np.zeros((len(lines), 2, table.shape[3]), np.float32)
    found, distance = np.empty(len(quasars), np.int64), np.empty(len(quasars))
    for line in range(len(lines)):
        # With no branch, which would be mispredicted half of the time.
        n_found = 0
        for quasar in range(starts[line], stops[line]):
            squared = 0.0
            for axis in range(3):
                squared += (lines[line, axis] - quasars[quasar, axis]) ** 2
            found[n_found], distance[n_found] = quasar, np.sqrt(squared)
            n_found += distance[n_found] < chords[-1]
        angles = np.empty(n_found, np.int64)
        for pair in range(n_found):
            below = chord_below[int(distance[pair] / chords[1])]
            below += distance[pair] >= chords[below + 1]
            fraction = (distance[pair] - chords[below]) / (chords[below + 1] - chords[below])
            angles[pair] = below + (fraction + uniform[found[pair]] >= 1)
        for pair in range(n_found):
            quasar = found[pair]
            node, angle = nodes[quasar], angles[pair]
            for mode in range(table.shape[3]):
                real, imaginary = table[node, angle, 0, mode], table[node, angle, 1, mode]
                total[line, 0, mode] += real * phases[quasar, 0, mode] - imaginary * phases[quasar, 1, mode]
                total[line, 1, mode] += real * phases[quasar, 1, mode] + imaginary * phases[quasar, 0, mode]
    return total


def _complex(parts: Array) -> Array:
    return parts[:, 0] + np.complex64(1j) * parts[:, 1]


def _either_node(x: Array, nodes: Array, uniform: Array) -> Array:
    """The node below or above each x, by chance: on average linear interpolation, at half the cost."""
    position = np.interp(x, nodes, np.arange(len(nodes)))
    return (position + uniform).astype(int)


def _angles(widest: float, *, widest_step: float) -> Array:
    """From 0 to `widest` radians, close enough for linear interpolation."""
    angles = [0.0]
    while angles[-1] < widest:
        angles.append(angles[-1] + min(2e-6 + 0.04 * angles[-1], widest_step))
    return np.array(angles)
