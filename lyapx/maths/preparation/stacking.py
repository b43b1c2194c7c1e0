"""Means over all forests at each observed wavelength."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre

from lyapx.maths.forest import Forest
from lyapx.maths.units import Array

# Sums are kept in fixed point, so that they do not depend on the order of the forests.
UNIT = 2.0**-30
# The signal's rough variance in a pixel. Any value gives an unbiased mean.
SIGNAL_VARIANCE = 0.1
# The mean flux gets one polynomial degree for each stretch of this length, in km/s.
MEAN_FLUX_SCALE = 30_000.0


@dataclass(frozen=True)
class Cells:
    """`count` cells of width `step` from `origin`, in km/s."""

    origin: float
    step: float
    count: int

    @classmethod
    def covering(cls, low: float, high: float, pixel_width: float) -> "Cells":
        """Cells narrower than a pixel, so that each pixel of a common grid has its own."""
        step = 0.7 * pixel_width
        return cls(low - step / np.pi, step, int((high - low) / step) + 2)

    def index(self, forest: Forest) -> Array:
        return ((forest.velocity - self.origin) / self.step).astype(int)

    @property
    def centres(self) -> Array:
        return self.origin + self.step * (np.arange(self.count) + 0.5)


def stack(forests: Iterable[Forest], cells: Cells, n_realisations: int) -> Array:
    """(2 + realisations, cells) integer sums of 1, w and w δ, with w = 1/(N + 0.1). Stacks add."""
    sums = np.zeros((cells.count, 2 + n_realisations), np.int64)
    for forest in forests:
        weight = 1 / (forest.noise + SIGNAL_VARIANCE)
        terms = np.vstack([forest.usable * UNIT, weight, weight * forest.delta])
        np.add.at(sums, cells.index(forest), np.rint(terms.T / UNIT).astype(np.int64))
    return sums.T


def mean_delta(sums: Array) -> Array:
    """(realisations, cells) the weighted mean of δ; zero in empty cells."""
    return sums[2:] / np.maximum(sums[1], 1)


def smooth_mean(sums: Array, cells: Cells) -> Legendre:
    """A polynomial in v through the mean. Unlike the mean itself, it takes no small-scale power away."""
    filled = sums[1] > 0
    velocity = cells.centres[filled]
    degree = min(1 + int(np.ptp(velocity) / MEAN_FLUX_SCALE), len(velocity) - 1)
    domain = (cells.origin, cells.origin + cells.step * cells.count)
    return Legendre.fit(velocity, mean_delta(sums)[0, filled], degree, domain, w=np.sqrt(sums[1, filled]))
