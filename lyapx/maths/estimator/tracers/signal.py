"""The derivatives s_α(v) = hat_z((v + v_q)/2) ∫₀^∞ dk/π hat_k(k) {cos kΔv, −sin kΔv}, with Δv = v − v_q.

The real part is the paper's Eq. (29) with one pixel at the tracer. s_α is band-limited in v_q too, so tracers
can be spread over the cells of the grid with its interpolation kernel, and summed there.
"""

from functools import cached_property

import numpy as np

from lyapx.maths.bands import hats, padded_nodes
from lyapx.maths.estimator.grids import COARSENING, VelocityGrids
from lyapx.maths.estimator.signal import BandSignal, band_correlations, by_midpoint
from lyapx.maths.tracer_measurement import N_PARTS
from lyapx.maths.units import Array

# For a single tracer, the correlations are tabulated at this many places in a cell, and linear in between.
PLACES_IN_A_CELL = 32


def band_sines(k_par: Array, lags: Array) -> Array:
    """(N_k, len(lags)) ∫₀^∞ dk/π hat_k(k) sin kτ, in s/km, for τ in km/s.

    By parts, a hat that rises by h over a segment of centre m and half-width w adds
    h (cos(mτ) sinc(wτ) − 1) / πτ.
    """
    knots = np.maximum(padded_nodes(k_par), 0)
    centre, half = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / 2
    segments = np.cos(np.outer(centre, lags)) * np.sinc(np.outer(half, lags) / np.pi) - 1
    return np.diff(hats(k_par, knots)) @ segments / (np.pi * np.where(lags == 0, 1.0, lags))


def part_correlations(k_par: Array, delta_v: Array) -> Array:
    """(len(delta_v), 2, N_k) the ξ(Δv) of the real and the imaginary band at each k∥ node."""
    return np.stack([band_correlations(k_par, delta_v).T, -band_sines(k_par, delta_v).T], axis=1)


class TracerSignal:
    """s_α on one level of the grid."""

    def __init__(self, grids: VelocityGrids, level: int) -> None:
        self.bands, self.dtype = grids.bands, grids.dtype
        self.grid = grids.grid.coarser(grids.levels[level].factor)
        self._kernel = self.grid.interpolator if level == 0 else COARSENING
        self._signal = BandSignal(self.bands, self.grid)
        # Indexed by the tracer's cell less the forest's, plus size − 1.
        self._delta_v = self.grid.step * np.arange(self.grid.size - 1, -self.grid.size, -1)
        self._correlations = part_correlations(self.bands.k_par, self._delta_v)
        self._between_cells: dict[int, Array] = {}

    def spread(self, velocity: Array, weight: Array) -> tuple[Array, Array]:
        """Tracers on the grid: the first cell (n,) of each, and its weights (n, m) from there on."""
        position = (velocity - self.grid.origin) / self.grid.step
        half_width = self._kernel.half_width
        first = np.floor(position).astype(int) + 1 - half_width
        distances = (first - position)[:, None] + np.arange(2 * half_width)
        return first, (weight[:, None] * np.interp(distances, *self._kernel_table)).astype(self.dtype)

    def gradient(self, n_k: int, cells: slice, data: Array, tracers: Array) -> Array:
        """(R, 2, N_z, n_k) Σ w_q u_Iᵗ s_α in s/km: Eq. (22), with a tracer for forest J.

        Args:
            data: (forests, cells, R) u_I on `cells`.
            tracers: (forests, size) the sum of each forest's tracers, spread on the whole grid.
        """
        used = np.flatnonzero(tracers.any(axis=0))
        gradient = np.zeros((data.shape[2], N_PARTS, len(self.bands.z), n_k))
        if not len(used):
            return gradient
        columns = slice(used[0], used[-1] + 1)
        for realisation in range(data.shape[2]):
            outer_product = data[:, :, realisation].T @ tracers[:, columns]
            by_lag, lags = self._signal.sums_by_lag(cells, columns, outer_product)
            gradient[realisation] = by_lag @ self._correlations[lags, :, :n_k].swapaxes(0, 1)
        return gradient

    def of_one(self, velocity: float, cells: slice, n_k: int) -> tuple[range, Array]:
        """The z nodes that matter, and s_α (cells, 2, nodes, n_k) in s/km, for one tracer."""
        position = (velocity - self.grid.origin) / self.grid.step
        cell = int(position)
        place, beyond = divmod((position - cell) * PLACES_IN_A_CELL, 1)
        lags = slice(self.grid.size - 1 + cells.start - cell, self.grid.size - 1 + cells.stop - cell)
        before, after = (self._correlations_at(int(place) + step)[lags, :, :n_k] for step in (0, 1))
        correlations = before + float(beyond) * (after - before)

        nodes = self._signal.nodes(cells, slice(cell, cell + 2))
        hats = self._signal.hats[nodes.start : nodes.stop, cells.start + cell : cells.stop + cell + 1]
        hat: Array = (hats[:, :-1] + (position - cell) * np.diff(hats)).T.astype(self.dtype)
        return nodes, hat[:, None, :, None] * correlations[:, :, None, :]

    def _correlations_at(self, place: int) -> Array:
        """(2 size − 1, 2, N_k) for a tracer at one place in its cell, in rising order of Δv."""
        if place not in self._between_cells:
            delta_v = self._delta_v[::-1] - place / PLACES_IN_A_CELL * self.grid.step
            self._between_cells[place] = part_correlations(self.bands.k_par, delta_v).astype(self.dtype)
        return self._between_cells[place]

    def of_many(self, tracers: Array) -> Array:
        """(size, 2P) Σ w_q s_α(v) in s/km, for tracers (size,) that are spread on the grid."""
        size, everywhere = self.grid.size, slice(0, self.grid.size)
        forest_cell, tracer_cell = np.indices((size, size))
        total = np.empty((size, N_PARTS, *self.bands.shape))
        by_lag = np.zeros((size, 2 * size - 1))
        for z, hat in enumerate(self._signal.hats):
            by_lag[forest_cell, tracer_cell - forest_cell + size - 1] = (
                by_midpoint(hat, everywhere, everywhere) * tracers
            )
            total[:, :, z] = np.tensordot(by_lag, self._correlations, axes=1)
        return total.reshape(size, -1)

    @cached_property
    def _kernel_table(self) -> tuple[Array, Array]:
        """The kernel is slow to evaluate. Between these points it is linear to 10⁻⁶."""
        x = np.linspace(-1, 1, 2048 * self._kernel.half_width + 1) * self._kernel.half_width
        return x, self._kernel(x)
