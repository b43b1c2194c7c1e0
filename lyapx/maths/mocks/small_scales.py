"""The short modes of the field, which correlate only neighbours.

At each k∥, the Fourier coefficients of the sight lines are L w, where w is white noise that belongs to a
quasar and L Lᵗ is their covariance Px(z, θ, k∥). With the quasars in a fixed order, a row of the Cholesky
factor L depends only on nearby ones. So tiles that each factorise their own surroundings agree.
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
class Band:
    """A range of k∥ in which L is a cubic spline.

    Attributes:
        modes: Its part of `SightLines.k_par`.
        correlation: (k nodes, z nodes, angles) Px(θ) / Px(0).
        to_splines: (k nodes, k nodes) from values at the nodes to B-spline coefficients.
        splines: For each B-spline, the modes of the band where it is not zero, and its values there.
        reach: Radius in radians of a tile's surroundings.
    """

    modes: slice
    correlation: Array
    to_splines: Array
    splines: list[tuple[slice, Array]]
    reach: float

    def factors(self, vectors: Array, own: Array) -> Array:
        """(B-splines, z nodes × len(own), len(vectors)) the rows `own` of L."""
        angle = 2 * np.arcsin(np.minimum(cdist(vectors, vectors) / 2, 1))
        position = np.minimum(np.arcsinh(angle / _CORE) / _STEP, _N_ANGLES - 1)
        index = position.astype(np.intp)
        fraction = (position - index).astype(np.float32)
        rows = []
        for table in self.correlation.reshape(-1, _N_ANGLES):
            matrix = table.take(index) + fraction * np.ediff1d(table, to_end=table[-1:]).take(index)
            np.fill_diagonal(matrix, 1)
            factor, failed = spotrf(matrix.T, lower=True, overwrite_a=True)
            if failed:
                raise LyapxError(
                    f"{len(vectors)} quasars are packed too closely for a mock of a field this smooth; "
                    "lower the density"
                )
            rows.append(factor[own])
        at_nodes = np.reshape(rows, (len(self.splines), -1))
        return (self.to_splines @ at_nodes).reshape(len(self.splines), -1, len(vectors))


class SmallScales:
    """δ(v) = growth(v) Σ_nodes weight(v) Σ_±k c(node, k) exp(ik (v − origin)), for a few redshift nodes."""

    def __init__(self, p3d: P3D, lines: SightLines, seed: int) -> None:
        self._seed, self._vectors, self._tree = seed, lines.vectors, KDTree(lines.vectors)
        n_nodes = 3 + int((lines.v_last - lines.v_first) / (0.45 * SPEED_OF_LIGHT))
        self.nodes = chebyshev_nodes(lines.v_first, lines.v_last, n_nodes)
        self._p3d, self._hankel = p3d, hankel_matrix(k_perp_grid(), _ANGLES)

        k = lines.k_par
        variance = self._cross_power(k, self._hankel[:1])[..., 0].T * k[1] / np.pi
        variance[:, 0] *= 2  # the real part alone carries k = 0
        self._trend = np.polyfit(self.nodes, np.log(variance.sum(axis=1) + 1e-30) / 2, 1)
        self.amplitude = (np.sqrt(variance) / 2 / self.growth(self.nodes)[:, None]).astype(np.float32)

        split = int(np.searchsorted(k, 1.5 * LARGE_K_PAR))
        high = np.geomspace(k[split], k[-1], 4 + int(3 * np.log(k[-1] / k[split])))
        self.bands = [
            self._band(k, slice(0, split), np.linspace(0, k[split], 16)),
            self._band(k, slice(split, len(k)), high),
        ]

    def growth(self, velocity: Array) -> Array:
        """A power law in 1 + z that takes out most of the evolution."""
        return np.exp(np.polyval(self._trend, velocity))

    def weights(self, velocity: Array) -> Array:
        """(z nodes, len(velocity)) growth(v) weight(v)."""
        return polynomial_weights(self.nodes, velocity).T * self.growth(velocity)

    def surroundings(self, rows: Array, band: Band) -> Array:
        """The sorted rows of the quasars that matter for a tile, its own included."""
        return np.unique(np.concatenate(self._tree.query_ball_point(self._vectors[rows], band.reach)))

    def coefficients(self, rows: Array, batches: list[int]) -> Iterator[Array]:
        """c for the quasars of one tile, as (z nodes, len(rows), realisations, k), a batch at a time."""
        parts = [self._correlated(rows, number, batches) for number in range(len(self.bands))]
        for bands in zip(*parts, strict=True):
            yield np.concatenate(bands, axis=-1) * self.amplitude[:, None, None]

    def _correlated(self, rows: Array, number: int, batches: list[int]) -> Iterator[Array]:
        """L w in one band."""
        band = self.bands[number]
        members = self.surroundings(rows, band)
        factors = band.factors(self._vectors[members], np.searchsorted(members, rows))
        randoms = [generator(self._seed, Stream.SMALL_SCALES, number, member) for member in members]
        n_real = 2 * (band.modes.stop - band.modes.start)
        for size in batches:
            white = np.stack([random.standard_normal((size, n_real), np.float32) for random in randoms])
            result = np.zeros((factors.shape[1], size, n_real), np.float32)
            for factor, (support, values) in zip(factors, band.splines, strict=True):
                weighted = (white[..., support] * values).reshape(len(members), -1)
                result[..., support] += (factor @ weighted).reshape(len(factor), size, -1)
            yield result.view(np.complex64).reshape(len(self.nodes), len(rows), size, -1)

    def _cross_power(self, k_par: Array, hankel: Array) -> Array:
        """(k, z nodes, angles) Px of the small scales."""
        k, z, k_perp = k_par[:, None, None], redshift_of_velocity(self.nodes)[:, None], k_perp_grid()
        power = self._p3d(z, k_perp, k) * (1 - large_scale_share(k_perp, k))
        return np.broadcast_to(power, (len(k), len(z), len(k_perp))) @ hankel.T

    def _band(self, k: Array, modes: slice, nodes: Array) -> Band:
        power = self._cross_power(nodes, self._hankel)
        correlation = (1 - _NUGGET) * power / np.maximum(power[..., :1], 1e-300)
        correlation[..., -1] = 0
        correlation[np.abs(correlation) < _FLOOR] = _FLOOR
        significant = np.abs(correlation).max(axis=(0, 1)) > _NEGLIGIBLE
        reach = min(_ANGLES[significant].max(initial=0), _WIDEST_REACH)
        cardinal = make_interp_spline(nodes, np.eye(len(nodes)))
        basis = BSpline(cardinal.t, np.eye(len(nodes)), 3)(k[modes]).repeat(2, axis=0).astype(np.float32)
        splines = []
        for values in basis.T:
            first, last = np.flatnonzero(values)[[0, -1]]
            splines.append((slice(first, last + 1), values[first : last + 1].copy()))
        return Band(modes, correlation.astype(np.float32), cardinal.c.astype(np.float32), splines, reach)
