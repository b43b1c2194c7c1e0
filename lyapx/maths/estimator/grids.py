"""Regular grids in velocity on which a band-limited field is known exactly: the δ of the paper's Eq. (26)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import i0

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.stencil import Stencil
from lyapx.maths.units import Array

# Room beyond the outer z nodes for the wings of a pixel's window, in km/s.
WINDOW_MARGIN = 2500.0
# The paper's bands take 1280 cells, and DESI's P1D to its Nyquist frequency about 5000.
MAX_CELLS = 16384


@dataclass(frozen=True)
class Interpolator:
    """A Kaiser-windowed sinc, flat up to the Nyquist frequency over `oversampling`.

    `attenuation` is its largest error there, in decibels.
    """

    oversampling: float
    attenuation: float

    @property
    def half_width(self) -> int:
        """Half of the kernel's support, in cells, from Kaiser's formula."""
        transition = 2 * np.pi * (1 - 1 / self.oversampling)
        return int(np.ceil((self.attenuation - 8) / (2.285 * transition) / 2))

    def __call__(self, x: Array) -> Array:
        """The kernel at x cells from its centre."""
        beta = 0.1102 * (self.attenuation - 8.7)  # Kaiser's formula, above 50 dB
        inside = np.sqrt(np.clip(1 - (x / self.half_width) ** 2, 0, None))
        return np.sinc(x) * (i0(beta * inside) - 1) / (i0(beta) - 1)

    def transform(self, frequency: Array) -> Array:
        """The kernel's Fourier transform, at frequencies in radians per cell."""
        x = np.arange(-4 * self.half_width, 4 * self.half_width + 1) / 4
        return np.cos(np.outer(frequency, x)) @ self(x) / 4


@dataclass(frozen=True)
class VelocityGrid:
    """Cells at v = origin + step · (0 … size − 1), in km/s."""

    origin: float
    step: float
    size: int
    interpolator: Interpolator

    @classmethod
    def covering(
        cls, bands: Bands, step: float, interpolator: Interpolator, spare: int = 0
    ) -> "VelocityGrid":
        """The grid for the window of any pixel between the outer z nodes, plus `spare` cells a side."""
        first, last = bands.velocity[[0, -1]]
        margin = int(np.ceil(WINDOW_MARGIN / step)) + interpolator.half_width + spare + 2
        size = int(np.ceil((last - first) / step)) + 2 * margin
        # A multiple of 64 can be halved for the coarser levels, and transforms quickly.
        size = 64 * math.ceil(size / 64)
        return cls(origin=float(first - margin * step), step=step, size=size, interpolator=interpolator)

    def coarser(self, factor: int) -> "VelocityGrid":
        """Every `factor`-th cell."""
        return replace(self, step=self.step * factor, size=self.size // factor)

    @property
    def midpoints(self) -> Array:
        """(2 size − 1,) the mean v of cells a and b, indexed by a + b."""
        return self.origin + self.step / 2 * np.arange(2 * self.size - 1)

    @property
    def lags(self) -> Array:
        """(size,) the distance between cells a and b in km/s, indexed by |a − b|."""
        return self.step * np.arange(self.size)


COARSENING = Interpolator(oversampling=1.25, attenuation=60.0)


@dataclass(frozen=True)
class Level:
    """Every `factor`-th cell of the grid, which is enough for the first `n_k` bands in k∥."""

    factor: int
    n_k: int

    @property
    def margin(self) -> int:
        """The fine cells by which coarsening widens a forest at each end."""
        return 0 if self.factor == 1 else COARSENING.half_width * self.factor - 1

    @cached_property
    def taps(self) -> Array:
        """(2 margin + 1,) the weight of one of its cells in the fine cells around it."""
        return COARSENING(np.arange(-self.margin, self.margin + 1) / self.factor)

    def extent(self, start: Array, size: Array) -> tuple[Array, Array]:
        """The start and size, in this level's cells, of forests with the given extent in fine cells."""
        first = (start - self.margin + self.factor - 1) // self.factor
        last = (start + size - 1 + self.margin) // self.factor
        return first, last + 1 - first

    def coarser_data(self, start: int, data: Array) -> tuple[slice, Array]:
        """This level's cells under u (c, R) on the fine cells from `start`, and Dᵗ u there.

        D interpolates from this level to the finest, so uᵗ S u′ = (Dᵗ u)ᵗ S (Dᵗ u′) in the level's bands.
        """
        if self.factor == 1:
            return slice(start, start + len(data)), data
        first, count = map(int, self.extent(np.array(start), np.array(len(data))))
        before = start + self.margin - first * self.factor
        padded = np.zeros(((count - 1) * self.factor + len(self.taps), data.shape[1]), data.dtype)
        padded[before : before + len(data)] = data
        under_each_cell = sliding_window_view(padded, len(self.taps), axis=0)[:: self.factor]
        return slice(first, first + count), under_each_cell @ self.taps.astype(data.dtype)

    def coarser_weight(self, start: int, weight: Array) -> Array:
        """The lower triangle of Dᵗ W D, for W (c, c) on the fine cells from `start`."""
        if self.factor == 1:
            return weight
        first, count = map(int, self.extent(np.array(start), np.array(len(weight))))
        starts = (first + np.arange(count)) * self.factor - self.margin - start
        taps = np.broadcast_to(self.taps.astype(weight.dtype), (count, len(self.taps)))
        return Stencil(taps, starts).within(len(weight)).sandwich(weight)


@dataclass(frozen=True)
class VelocityGrids:
    """The grid that resolves every band, and its coarser levels for pairs that need only low k∥."""

    bands: Bands
    single_precision: bool
    longest_cell: float

    @classmethod
    def of(cls, bands: Bands, accuracy: Accuracy) -> "VelocityGrids":
        return cls(bands, single_precision=accuracy.single_precision, longest_cell=accuracy.longest_cell)

    @cached_property
    def _leak(self) -> float:
        """How far in k∥ the kinks of the z hats spread S_α beyond its own hat."""
        return (12 if self.single_precision else 30) / float(np.diff(self.bands.velocity).min())

    @cached_property
    def _interpolator(self) -> Interpolator:
        if self.single_precision:
            return Interpolator(oversampling=1.15, attenuation=60.0)
        return Interpolator(oversampling=1.25, attenuation=100.0)

    @cached_property
    def _step(self) -> float:
        resolved = (self.bands.k_reach() + self._leak) * self._interpolator.oversampling
        under_hats = float(np.diff(self.bands.velocity).min()) / (32 if self.single_precision else 64)
        return min(np.pi / resolved, under_hats, self.longest_cell)

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        """Finest first. They depend on the bands alone, so new θ bins never need new spectra."""
        n_k = len(self.bands.k_par)
        fewest = self.bands.counts_with_signal(np.array([0.0, 1.0, 2.0]))[-1]
        reach = np.array([self.bands.k_reach(n) for n in range(1, n_k + 1)]) + self._leak
        levels = [Level(factor=1, n_k=n_k)]
        for factor in (2, 4) if self.single_precision else ():
            served = int(np.count_nonzero(reach * COARSENING.oversampling <= np.pi / (factor * self._step)))
            if served >= fewest and factor * self._step <= np.diff(self.bands.velocity).min() / 16:
                levels.append(Level(factor=factor, n_k=served))
        return tuple(levels)

    @cached_property
    def grid(self) -> VelocityGrid:
        """The finest level."""
        grid = VelocityGrid.covering(self.bands, self._step, self._interpolator, spare=self.levels[-1].margin)
        if grid.size > MAX_CELLS:
            raise LyapxError(
                f"z from {self.bands.z[0]:g} to {self.bands.z[-1]:g} with k_par up to "
                f"{self.bands.k_par[-1]:g} s/km needs a grid of {grid.size} cells, over {MAX_CELLS}. Lower "
                "the last k_par node, space the z nodes more widely, or split their range over several runs"
            )
        return grid

    def cells_for(self, length: Array) -> Array:
        """Roughly how many of the finest cells a forest covers, for its length in km/s."""
        return np.ceil((length + 500) / self.grid.step).astype(int) + 2 * self._interpolator.half_width

    @property
    def dtype(self) -> type:
        """The type in which W, u and the eigenmodes are stored."""
        return np.float32 if self.single_precision else np.float64
