"""The fiducial covariance of pixels that are alike and evenly spaced, in λ or in ln λ.

It needs no matrix R. Near any place, the pixels' ξ is the transform of P1D |W|², with its aliases. Along
the forest, that ξ at each lag is a polynomial through a few places.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lyapx.compiling import compiled
from lyapx.maths.estimator import fourier
from lyapx.maths.estimator.weighting.response import PixelWindows, roll_off
from lyapx.maths.units import SPEED_OF_LIGHT, Array

# km/s. Wavelengths that were stored in single precision scatter by this much.
TOLERANCE = 0.2
# Forests share their spectra if their ends agree to this, in km/s.
RANGE_QUANTUM = 6000.0
# km/s. Over a longer forest, linear pixels change too much in width for the polynomial.
LONGEST_LINEAR = 0.25 * SPEED_OF_LIGHT
# The transform repeats after at least this many km/s, where ξ is negligible.
SHORTEST_PERIOD = 2e5

# The polynomial goes through this many places. As a constant, it lets the compiler unroll their sum.
LATTICE_NODES = 8
_NODES = np.cos(np.pi * (np.arange(LATTICE_NODES) + 0.5) / LATTICE_NODES)
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


@dataclass(frozen=True, eq=False)
class Lattice:
    """Pixels at origin + step · sites, in v or, if linear in λ, in c exp(v/c)."""

    sites: Array
    origin: float
    step: float
    is_linear: bool

    @classmethod
    def of(cls, windows: PixelWindows) -> "Lattice | None":
        """None if the pixels are uneven, rebinned, or differ in σ."""
        velocity = windows.velocity
        if windows.rebinned or len(velocity) < 2 or (windows.matrix is None and np.ptp(windows.sigma) > 0):
            return None
        # Pixels that are linear in λ narrow by the fraction Δv / c along a forest.
        narrowing = abs(windows.width[0] / windows.width[-1] - 1)
        is_linear = bool(narrowing > np.ptp(velocity) / SPEED_OF_LIGHT / 2)
        if is_linear and np.ptp(velocity) > LONGEST_LINEAR:
            return None
        coordinate, stretch = _coordinate(velocity, is_linear)
        offsets = coordinate - coordinate[0]
        sites = np.rint(offsets / np.mean(windows.width * stretch)).astype(int)
        step = offsets[-1] / sites[-1]
        if np.abs((offsets - sites * step) / stretch).max() > TOLERANCE:
            return None
        return cls(sites, origin=coordinate[0], step=step, is_linear=is_linear)


def _coordinate(velocity: Array, is_linear: bool) -> tuple[Array, Array]:
    """A lattice's coordinate, and its derivative by v."""
    if not is_linear:
        return velocity, np.ones_like(velocity)
    stretch = np.exp(velocity / SPEED_OF_LIGHT)
    return SPEED_OF_LIGHT * stretch, stretch


class LatticeSignal:
    """For a power(v, k) in km/s that is known between the two `ends` in v, and zero above `k_cut`."""

    def __init__(
        self, power: Callable[[Array, Array], Array], ends: tuple[float, float], k_cut: float, dtype: type
    ) -> None:
        self._power, self._ends, self._k_cut, self._dtype = power, ends, k_cut, dtype
        self._spectra = lru_cache(maxsize=128)(self._make_spectra)

    def fill_covariance(self, matrix: Array, windows: PixelWindows, lattice: Lattice) -> None:
        """Write the upper triangle of R S Rᵗ into the first n columns of a matrix with n rows."""
        sites = lattice.sites
        if windows.matrix is None:
            _fill_lattice(matrix, sites, *self._terms(windows, lattice, margin=0))
            return
        # A resolution matrix mixes the points of the same lattice, up to `margin` beyond each end.
        margin = windows.matrix.shape[1] // 2
        points = np.arange(sites[-1] + 1 + 2 * margin)
        unblurred: Array = np.empty((len(points), len(points)), self._dtype)
        _fill_lattice(unblurred, points, *self._terms(windows, lattice, margin=margin))
        taps: Array = np.zeros((2 * margin + 1, sites[-1] + 1), self._dtype)
        taps[:, sites] = windows.matrix.T
        _blur_lattice(matrix, sites, taps, unblurred)

    def _terms(self, windows: PixelWindows, lattice: Lattice, *, margin: int) -> tuple[Array, Array]:
        """The weight (nodes, 2 m − 1) of each node at the midpoints of m points, and its ξ (nodes, m).

        At a node with pixels T wide, ξ(l) = ∫₀ dk/π P1D(k) |W(k)|² cos(k l T). Folding k onto one period
        of 2π/T makes that a discrete cosine transform.
        """
        count = lattice.sites[-1] + 1 + 2 * margin
        first, last = windows.velocity[[0, -1]]
        low = max(np.floor(first / RANGE_QUANTUM) * RANGE_QUANTUM, min(self._ends[0], first))
        high = min(np.ceil(last / RANGE_QUANTUM) * RANGE_QUANTUM, max(self._ends[1], last))
        if windows.matrix is not None:
            window = "matrix"
        elif windows.top_hat[0]:
            window = "top-hat"
        else:
            window = "point"
        rounded_step = float(f"{lattice.step:.5e}")
        k, spectra, period = self._spectra(low, high, rounded_step, lattice.is_linear, window)
        if windows.matrix is None:
            spectra = spectra * np.exp(-np.minimum((float(windows.sigma[0]) * k) ** 2, 60))
        aliased: Array = np.zeros((LATTICE_NODES, period), self._dtype)
        for start in range(0, k.shape[1], period):
            aliased[:, : k.shape[1] - start] += spectra[:, start : start + period]
        correlations = fourier.cosine_sums(aliased)

        ends, _ = _coordinate(np.array([low, high]), lattice.is_linear)
        centre, half = ends.mean(), np.ptp(ends) / 2
        if lattice.is_linear:
            # Two pixels that are far apart in λ are a little further apart in v than their midpoint says.
            lags = np.arange(count) * (lattice.step / (centre + half * _NODES))[:, None]
            places = np.arange(count) * (1 + lags**2 / 12)
            sampled = np.arange(correlations.shape[1])
            correlations = np.array(
                [np.interp(x, sampled, y) for x, y in zip(places, correlations, strict=True)]
            )
        midpoints = lattice.origin + lattice.step * (np.arange(2 * count - 1) / 2 - margin)
        weights = _TO_POWERS.T @ _powers((midpoints - centre) / half)
        return weights.astype(self._dtype), np.ascontiguousarray(correlations[:, :count], self._dtype)

    def _make_spectra(
        self, low: float, high: float, step: float, is_linear: bool, window: str
    ) -> tuple[Array, Array, int]:
        """k and P1D |W|² dk/π, each (nodes, j), less the Gaussian part of W; and the period in pixels."""
        ends, _ = _coordinate(np.array([low, high]), is_linear)
        nodes = ends.mean() + np.ptp(ends) / 2 * _NODES
        velocity = SPEED_OF_LIGHT * np.log(nodes / SPEED_OF_LIGHT) if is_linear else nodes
        width = step / _coordinate(velocity, is_linear)[1]
        period = 2 ** int(np.ceil(np.log2(max(4 * (high - low), SHORTEST_PERIOD) / width.min())))
        phase = 2 * np.pi / period * np.arange(int(self._k_cut * period * width.max() / (2 * np.pi)) + 1)
        k = phase / width[:, None]
        spectra = np.array([self._power(v[None], row)[0] for v, row in zip(velocity, k, strict=True)])
        if window == "top-hat":
            spectra *= np.sinc(phase / (2 * np.pi)) ** 2
        if window == "matrix":
            spectra *= roll_off(phase) ** 2
        spectra *= 2 / (period * width[:, None])
        spectra[:, 0] /= 2
        return k.astype(self._dtype), spectra.astype(self._dtype), period


def _powers(x: Array) -> Array:
    """(nodes, len(x)) x to each power, the highest first. It is several times faster than np.vander."""
    powers = np.ones((LATTICE_NODES, len(x)))
    for row in range(LATTICE_NODES - 2, -1, -1):
        np.multiply(powers[row + 1], x, out=powers[row])
    return powers


@compiled
def _fill_lattice(matrix: Array, sites: Array, weights: Array, correlations: Array) -> None:
    """matrix[j, i] = Σ_s weights[s, a + b] correlations[s, a − b] for i ≥ j, on sites a and b."""
    values = np.empty(sites[-1] + 1, matrix.dtype)
    for j in range(len(sites)):
        midpoint, row = np.uint64(2 * sites[j]), matrix[j]
        for lag in range(np.uint64(len(values) - sites[j])):
            total = matrix.dtype.type(0)
            for s in range(LATTICE_NODES):
                total += weights[s, midpoint + lag] * correlations[s, lag]
            values[lag] = total
        for i in range(np.uint64(j), np.uint64(len(sites))):
            row[i] = values[np.uint64(sites[i] - sites[j])]


@compiled
def _blur_lattice(matrix: Array, sites: Array, taps: Array, unblurred: Array) -> None:
    """matrix[j, i] = Σ_de taps[d, a] taps[e, b] X[a + d, b + e] for i ≥ j, on sites a and b.

    X is symmetric. `unblurred` holds its upper triangle, and gains the few diagonals below that are needed.
    """
    width, count = taps.shape
    for a in range(len(unblurred)):
        for b in range(max(a - width, 0), a):
            unblurred[a, b] = unblurred[b, a]
    half, values = np.empty(len(unblurred), matrix.dtype), np.empty(count, matrix.dtype)
    for j in range(len(sites)):
        first, row = np.uint64(sites[j]), matrix[j]
        half[first:], values[first:] = 0, 0
        for d in range(width):
            tap, source = taps[d, first], unblurred[sites[j] + d]
            for b in range(first, np.uint64(len(half))):
                half[b] += tap * source[b]
        for e in range(np.uint64(width)):
            source = taps[e]
            for b in range(first, np.uint64(count)):
                values[b] += source[b] * half[b + e]
        for i in range(np.uint64(j), np.uint64(len(sites))):
            row[i] = values[np.uint64(sites[i])]
