"""The short modes of the field, which correlate only neighbours.

At each k∥, the Fourier coefficients of the sight lines are L w, where w is white noise that belongs to a
quasar and L Lᵗ is their covariance Px(z, θ, k∥). With the quasars in a fixed order, a quasar's part of the
Cholesky factor L depends only on nearby ones. So tiles that each factorise their own surroundings agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg.lapack import spotrf
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lyapx.errors import LyapxError
from lyapx.maths.mocks.sight_lines import (
    LARGE_K_PAR,
    SightLines,
    Stream,
    chebyshev_nodes,
    generator,
    large_scale_share,
    polynomial_weights,
)
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import SPEED_OF_LIGHT, Array, redshift_of_velocity

# Px is tabulated at θ = _CORE sinh(_STEP i), out to 0.04.
_CORE, _STEP, _N_ANGLES = 3e-5, 0.008, 990
_ANGLES = _CORE * np.sinh(_STEP * np.arange(_N_ANGLES))
# A tile's surroundings end where the correlation has fallen to this, or at this angle.
_NEGLIGIBLE, _WIDEST_REACH = 3e-5, 0.016
# Keeps the matrix positive when two quasars coincide.
_NUGGET = 1e-4
# Stands for zero. True zeros fill in with subnormal numbers, which slow the factorisation tenfold.
_FLOOR = 1e-9


@dataclass(frozen=True, eq=False)
class ModeRange:
    """A range of k∥ in which L is a cubic spline.

    Attributes:
        modes: Its part of `SightLines.k_par`.
        correlation: (k nodes, z nodes, angles) Px(θ) / Px(0).
        to_splines: (k nodes, k nodes) from values at the nodes to B-spline coefficients.
        splines: For each B-spline, the real and imaginary parts of the modes where it is not zero, and its
            values there.
        reach: Radius in radians of a tile's surroundings.
    """

    modes: slice
    correlation: Array
    to_splines: Array
    splines: list[tuple[slice, Array]]
    reach: float

    def factors(self, vectors: Array, own: Array) -> Array:
        """(B-splines, z nodes × len(own), len(vectors)) L[own], for quasars at these unit vectors."""
        angle = 2 * np.arcsin(np.minimum(cdist(vectors, vectors) / 2, 1))
        position = np.minimum(np.arcsinh(angle / _CORE) / _STEP, _N_ANGLES - 1)
        index = position.astype(np.intp)
        fraction = (position - index).astype(np.float32)
        own_factors = []
        for table in self.correlation.reshape(-1, _N_ANGLES):
            slope = np.ediff1d(table, to_end=table[-1:])
            matrix = table.take(index) + fraction * slope.take(index)
            np.fill_diagonal(matrix, 1)
            factor, failed = spotrf(matrix.T, lower=True, overwrite_a=True)
            if failed:
                raise LyapxError(
                    f"{len(vectors)} quasars are packed too closely for a mock of a field this smooth; "
                    "lower the density"
                )
            own_factors.append(factor[own])
        at_nodes = np.reshape(own_factors, (len(self.splines), -1))
        return (self.to_splines @ at_nodes).reshape(len(self.splines), -1, len(vectors))


class SmallScales:
    """δ(v) = growth(v) Σ_nodes weight(v) Σ_±k c(node, k) exp(ik (v − origin)), for a few redshift nodes.

    The c of two sight lines have the covariance of Eq. (25) of the paper.

    Attributes:
        nodes: (z nodes,) v in km/s.
        amplitude: (z nodes, k) the rms of the real and of the imaginary part of c.
        ranges: The low k∥, whose Px reaches far, and the high ones.
    """

    def __init__(self, p3d: P3D, lines: SightLines, seed: int) -> None:
        self._seed, self._p3d = seed, p3d
        self._vectors, self._tree = lines.vectors, KDTree(lines.vectors)
        self._hankel = hankel_matrix(k_perp_grid(), _ANGLES)
        n_nodes = 3 + int((lines.v_last - lines.v_first) / (0.45 * SPEED_OF_LIGHT))
        self.nodes = chebyshev_nodes(lines.v_first, lines.v_last, n_nodes)

        k = lines.k_par
        k_step = k[1]
        p1d = self._cross_power(k, self._hankel[:1])[..., 0].T
        variance = p1d * k_step / np.pi
        variance[:, 0] *= 2  # the real part alone carries k = 0
        log_rms = np.log(variance.sum(axis=1) + 1e-30) / 2
        self._trend = np.polyfit(self.nodes, log_rms, deg=1)
        self.amplitude = (np.sqrt(variance) / 2 / self.growth(self.nodes)[:, None]).astype(np.float32)

        split = int(np.searchsorted(k, 1.5 * LARGE_K_PAR))
        low_nodes = np.linspace(0, k[split], 16)
        high_nodes = np.geomspace(k[split], k[-1], 4 + int(3 * np.log(k[-1] / k[split])))
        self.ranges = [
            self._mode_range(k, modes=slice(0, split), k_nodes=low_nodes),
            self._mode_range(k, modes=slice(split, len(k)), k_nodes=high_nodes),
        ]

    def growth(self, velocity: Array) -> Array:
        """A power law in 1 + z that takes out most of the evolution, at v in km/s."""
        return np.exp(np.polyval(self._trend, velocity))

    def weights(self, velocity: Array) -> Array:
        """(z nodes, len(velocity)) growth(v) weight(v)."""
        return polynomial_weights(self.nodes, velocity).T * self.growth(velocity)

    def surroundings(self, indices: Array, mode_range: ModeRange) -> Array:
        """The sorted indices of the quasars that matter for a tile, its own included."""
        neighbours = self._tree.query_ball_point(self._vectors[indices], mode_range.reach)
        return np.unique(np.concatenate(neighbours))

    def coefficients(self, indices: Array, batches: list[int]) -> Iterator[Array]:
        """c of one tile, as (z nodes, len(indices), realisations, k), for batches of so many realisations."""
        of_ranges = [self._correlated(indices, number, batches) for number in range(len(self.ranges))]
        for parts in zip(*of_ranges, strict=True):
            yield np.concatenate(parts, axis=-1) * self.amplitude[:, None, None]

    def _correlated(self, indices: Array, number: int, batches: list[int]) -> Iterator[Array]:
        """L w in one range of k∥."""
        mode_range = self.ranges[number]
        members = self.surroundings(indices, mode_range)
        factors = mode_range.factors(self._vectors[members], own=np.searchsorted(members, indices))
        randoms = [generator(self._seed, Stream.SMALL_SCALES, number, member) for member in members]
        n_real = 2 * (mode_range.modes.stop - mode_range.modes.start)
        for size in batches:
            white = np.stack([random.standard_normal((size, n_real), np.float32) for random in randoms])
            result = np.zeros((factors.shape[1], size, n_real), np.float32)
            for factor, (support, values) in zip(factors, mode_range.splines, strict=True):
                weighted = (white[..., support] * values).reshape(len(members), -1)
                result[..., support] += (factor @ weighted).reshape(len(factor), size, -1)
            yield result.view(np.complex64).reshape(len(self.nodes), len(indices), size, -1)

    def _cross_power(self, k_par: Array, hankel: Array) -> Array:
        """(k, z nodes, angles) Px of the small scales in km/s: Eq. (10) of the paper."""
        k = k_par[:, None, None]
        z = redshift_of_velocity(self.nodes)[:, None]
        k_perp = k_perp_grid()
        power = self._p3d(z, k_perp, k) * (1 - large_scale_share(k_perp, k))
        return np.broadcast_to(power, (len(k), len(z), len(k_perp))) @ hankel.T

    def _mode_range(self, k: Array, *, modes: slice, k_nodes: Array) -> ModeRange:
        power = self._cross_power(k_nodes, self._hankel)
        correlation = (1 - _NUGGET) * power / np.maximum(power[..., :1], 1e-300)
        correlation[..., -1] = 0
        correlation[np.abs(correlation) < _FLOOR] = _FLOOR
        significant = np.abs(correlation).max(axis=(0, 1)) > _NEGLIGIBLE

        cardinal = make_interp_spline(k_nodes, np.eye(len(k_nodes)))
        at_modes = BSpline(cardinal.t, np.eye(len(k_nodes)), k=3)(k[modes])
        at_both_parts = at_modes.repeat(2, axis=0).astype(np.float32)
        splines = []
        for values in at_both_parts.T:
            first, last = np.flatnonzero(values)[[0, -1]]
            splines.append((slice(first, last + 1), values[first : last + 1].copy()))
        return ModeRange(
            modes=modes,
            correlation=correlation.astype(np.float32),
            to_splines=cardinal.c.astype(np.float32),
            splines=splines,
            reach=min(_ANGLES[significant].max(initial=0), _WIDEST_REACH),
        )
