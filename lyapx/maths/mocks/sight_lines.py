"""Where a mock's field is needed, and the grids and random streams that all its parts share."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import erfc

from lyapx.maths.forest import Forest
from lyapx.maths.units import Array

# Large scales lie inside this ellipse in k⊥ [1/rad] and k∥ [s/km]: about 0.6 h/Mpc, past the last wiggle.
LARGE_K_PERP, LARGE_K_PAR = 2300.0, 0.0059
# The periodic grid along the line of sight extends this far, in km/s, beyond the pixels at each end.
MARGIN = 5000.0


@dataclass(frozen=True, eq=False)
class SightLines:
    """Unit vectors (n, 3), the range in v [km/s] of all pixels, and the highest k∥ [s/km] they respond to."""

    vectors: Array
    v_first: float
    v_last: float
    k_max: float

    @property
    def origin(self) -> float:
        """The v in km/s at which the periodic grid starts."""
        return self.v_first - MARGIN

    @property
    def period(self) -> float:
        """Its length in km/s."""
        return self.v_last - self.v_first + 2 * MARGIN

    @property
    def k_par(self) -> Array:
        """The wavenumbers in s/km of a real Fourier series with that period."""
        return np.arange(0, max(self.k_max, 3 * LARGE_K_PAR), 2 * np.pi / self.period)

    def grid(self, n: int) -> Array:
        """(n,) evenly spaced v over one period."""
        return self.origin + self.period / n * np.arange(n)


class Geometry(Protocol):
    """A survey before the field is known. `load` gives forests whose `delta` is to be replaced."""

    @property
    def sight_lines(self) -> SightLines: ...

    def load(self, indices: Array) -> list[Forest]: ...


class Stream(IntEnum):
    """The independent uses of random numbers."""

    QUASARS = 0
    SPECTROGRAPH = 1
    LARGE_SCALES = 2
    SMALL_SCALES = 3
    NOISE = 4
    TRACED_FIELD = 20
    POPULATION = 21
    CATALOGUE = 22
    ABSORBERS = 30
    FOOTPRINT = 40
    SKY = 41
    PIPELINE = 42
    DIFF = 43
    CONTINUUM = 44
    OUTSIDE_FOREST = 45


def generator(seed: int, stream: Stream, *labels: int) -> np.random.Generator:
    """Random numbers that depend only on what they are for, never on who draws them or when."""
    key = (int(stream), *map(int, labels))
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def large_scale_share(k_perp: Array, k_par: Array) -> Array:
    """The fraction of P3D that goes to the large scales. It is smooth, so the rest has a short range."""
    radius = np.hypot(k_perp / LARGE_K_PERP, k_par / LARGE_K_PAR)

    def step(x: Array | float) -> Array:
        return erfc((x - 0.65) / 0.16)

    return np.maximum(step(radius) - step(1.0), 0) / (step(0.0) - step(1.0))


def chebyshev_nodes(low: float, high: float, n: int) -> Array:
    """(n,) increasing nodes for polynomial interpolation on [low, high]."""
    return (low + high) / 2 - (high - low) / 2 * np.cos(np.pi * (np.arange(n) + 0.5) / n)


def polynomial_weights(nodes: Array, x: Array) -> Array:
    """(len(x), len(nodes)) the weights of the polynomial through values at the nodes."""
    gaps = (nodes[:, None] - nodes) / np.ptp(nodes) + np.eye(len(nodes))
    # Left to itself, SciPy multiplies the gaps in a random order, and so rounds differently on each rank.
    return BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=1 / gaps.prod(axis=1))(x)
