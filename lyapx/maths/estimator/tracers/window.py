"""The data's own window for the tracer spectrum.

A typical pair is the mean forest W̄ with a tracer at a typical redshift. A correlation ξ(v, v_q) gives it the
gradient s_αᵗ W̄ ξ, and its Fisher matrix is s_αᵗ W̄ s_β. As for forests, F̄⁻¹ G is the paper's Eq. (B9).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from lyapx.maths.estimator.data_window import spline_quadrature
from lyapx.maths.estimator.grids import VelocityGrid
from lyapx.maths.estimator.local.weights import Segments
from lyapx.maths.estimator.tracers.signal import TracerSignal
from lyapx.maths.tracer_measurement import N_PARTS
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array, velocity_of_redshift
from lyapx.maths.window import spline_weights, theory_grid

# The tracers in this many segments count as one, at their mean redshift.
SEGMENTS_AS_ONE = 2


@dataclass(frozen=True, eq=False)
class TypicalTracers:
    """A few tracers that stand for all: the cell (n,) of each, and its share (n,) of the total weight."""

    cell: Array
    share: Array

    @classmethod
    def of(cls, tracers: Tracers, grid: VelocityGrid, segments: Segments) -> Self:
        position = (tracers.velocity - grid.origin) / grid.step
        group = (position // (SEGMENTS_AS_ONE * segments.width)).astype(int)
        weight, moment = np.bincount(group, tracers.weight), np.bincount(group, tracers.weight * position)
        used = weight > 0
        return cls(cell=np.rint(moment[used] / weight[used]).astype(int), share=weight[used] / weight.sum())


def window_of_tracers(
    signal: TracerSignal, mean_weight: Array, typical: TypicalTracers, chosen: Iterable[int]
) -> tuple[Array, Array]:
    """The response G (2P, 2, n_z, n_k) and Fisher matrix F̄ (2P, 2P), from some of the typical tracers.

    `signal` and `mean_weight`, W̄ (cells, cells), are on the finest grid.
    """
    bands, grid = signal.bands, signal.grid
    z, k = theory_grid(bands)
    z_splines: Array = spline_weights(velocity_of_redshift(z), grid.midpoints).astype(signal.dtype)
    reached = np.flatnonzero(np.diag(mean_weight))
    cells = slice(reached[0], reached[-1] + 1)
    weight: Array = mean_weight[cells, cells].astype(signal.dtype)

    shape = (N_PARTS, *bands.shape)
    fisher = np.zeros((*shape, *shape))
    # Σ s_αᵗ W̄ times each spline in z, at each Δv. Its first axis is Δv in cells, plus size − 1.
    by_lag: Array = np.zeros((2 * grid.size - 1, len(z), *shape), signal.dtype)
    for number in chosen:
        cell, share = typical.cell[number], float(typical.share[number])
        nodes, derivatives = signal.of_one(grid.origin + cell * grid.step, cells, len(bands.k_par))
        s = derivatives.reshape(len(derivatives), -1)
        weighted = share * (weight @ s)
        live = slice(nodes.start, nodes.stop)
        fisher[:, live, :, :, live, :] += (s.T @ weighted).reshape(derivatives.shape[1:] * 2)
        lags = slice(grid.size - 1 + cells.start - cell, grid.size - 1 + cells.stop - cell)
        splines = z_splines[cells.start + cell : cells.stop + cell, :, None, None, None]
        by_lag[lags, :, :, live] += splines * weighted.reshape(derivatives.shape)[:, None]

    wavenumbers, quadrature = spline_quadrature(k, longest_lag=grid.lags[-1])
    phases = np.outer(wavenumbers, grid.lags)
    cosines, sines = quadrature @ np.cos(phases), quadrature @ np.sin(phases)
    # The correlation of a real and of an imaginary Px at each k of the theory, for both signs of Δv.
    transforms: Array = np.array(
        [np.c_[cosines[:, :0:-1], cosines], np.c_[sines[:, :0:-1], -sines]], signal.dtype
    )
    response = np.tensordot(transforms, by_lag.reshape(len(by_lag), len(z), -1), axes=1)
    return response.transpose(3, 0, 2, 1).astype(float), fisher.reshape(N_PARTS * bands.size, -1)
