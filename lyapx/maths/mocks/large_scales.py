"""The long modes of the field, which correlate the whole survey, on shells of constant redshift.

δ(n, v) = Σ_modes Y(n) Σ_k √(P(z(v), k⊥, k) Δk / π) (a cos kv + b sin kv), with unit Gaussians a and b.
Two points then share √(P(z) P(z′)), which is P at their mean v up to terms of second order in (v − v′)/c.
"""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import erfc

from lyapx.maths.mocks.harmonics import Plane, Sphere, harmonics_for
from lyapx.maths.mocks.sight_lines import (
    LARGE_K_PAR,
    MARGIN,
    SightLines,
    Stream,
    chebyshev_nodes,
    generator,
    large_scale_share,
    polynomial_weights,
)
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array, redshift_of_velocity

REDSHIFT_NODES = 16  # enough to follow the wiggles as they move in k⊥
_SHORTEST_PERIOD, _PERIOD_PADDING = 120_000.0, 30_000.0  # km/s; they keep periodic images far away
_COEFFICIENTS_AT_ONCE = 2**27  # a gigabyte


@dataclass(frozen=True)
class ShellBlock:
    """A block of the array (realisations, shells, quasars) that is computed in one go."""

    realisations: slice
    shells: slice


class ShellField:
    """A Gaussian field on shells. Two of them with the same modes, seed and stream share their a and b.

    Args:
        shells: (shells,) v in km/s.
        k_par: (k,) in s/km.
        weights: (shells, z nodes) from the redshift nodes to the shells.
        amplitudes: For each ring of `harmonics`, (z nodes, its first few k) √(P Δk / π), perhaps complex.
    """

    def __init__(
        self,
        *,
        harmonics: Sphere | Plane,
        shells: Array,
        k_par: Array,
        weights: Array,
        amplitudes: list[Array],
        seed: int,
        stream: Stream,
    ) -> None:
        self.harmonics = harmonics
        self.shells = shells
        self._waves = np.exp(1j * np.outer(shells, k_par)).astype(np.complex64)
        self._weights = weights.astype(np.float32)
        self._amplitudes = amplitudes
        self._seed, self._stream = seed, stream
        self._k_par = k_par
        self._factor: Callable[[Array, Array, Array], Array] | None = None

    def filtered(self, factor: Callable[[Array, Array, Array], Array]) -> Self:
        """The same realisation, with each mode multiplied by a real function of z, k⊥ and k∥."""
        field = copy(self)
        field._factor = factor
        return field

    def blocks(self, n_realisations: int, *, fewest: int = 1) -> list[ShellBlock]:
        """Independent pieces of work, of about equal cost. The shells are cut into at least `fewest`."""
        n_coefficients = len(self.shells) * len(self.harmonics.k_perp)
        n_blocks = max(math.ceil(n_coefficients / _COEFFICIENTS_AT_ONCE), fewest)
        edges = np.linspace(0, len(self.shells), n_blocks + 1).astype(int).tolist()
        at_once = self.harmonics.n_fields
        return [
            ShellBlock(
                realisations=slice(first, min(first + at_once, n_realisations)), shells=slice(start, stop)
            )
            for first in range(0, n_realisations, at_once)
            for start, stop in pairwise(edges)
        ]

    def mixing(self, shells: slice | Array) -> Iterator[tuple[slice, Array]]:
        """For each ring of angular modes, the matrix (shells, 2 k) that takes its a and b to these shells."""
        waves, weights = self._waves[shells], self._weights[shells]
        z = redshift_of_velocity(self.shells[shells])[:, None]
        for ring, amplitude in zip(self.harmonics.rings, self._amplitudes, strict=True):
            n_k = amplitude.shape[1]
            mixing = waves[:, :n_k] * (weights @ amplitude)
            if self._factor is not None:
                mixing *= self._factor(z, self.harmonics.k_perp[ring].mean(), self._k_par[:n_k])
            yield ring, mixing.view(np.float32)

    def coefficients(self, block: ShellBlock) -> Array:
        """(shells, angular modes) complex64, for `harmonics.synthesise`."""
        random = generator(self._seed, self._stream, block.realisations.start)
        n_shells = len(self.shells[block.shells])
        coefficients = np.empty((n_shells, len(self.harmonics.k_perp)), np.complex64)
        for ring, mixing in self.mixing(block.shells):
            white = random.standard_normal((mixing.shape[1], 2 * (ring.stop - ring.start)), np.float32)
            np.matmul(mixing, white, out=coefficients[:, ring].view(np.float32))
        return coefficients

    def compute(self, block: ShellBlock) -> Array:
        """(realisations, shells, quasars) float32."""
        fields = np.stack([self.harmonics.synthesise(shell) for shell in self.coefficients(block)], axis=1)
        return fields[: block.realisations.stop - block.realisations.start]


class LargeScales(ShellField):
    """The large scales' share of a P3D, on a grid over one period. It fades to zero in the margins."""

    def __init__(self, p3d: P3D, lines: SightLines, seed: int) -> None:
        harmonics = harmonics_for(lines.vectors)
        shells = large_scale_shells(lines)
        k_par, step = long_waves(lines, LARGE_K_PAR)
        nodes = chebyshev_nodes(shells[0], shells[-1], REDSHIFT_NODES)
        z = redshift_of_velocity(nodes)[:, None]

        amplitudes = []
        for ring in harmonics.rings:
            k_perp = harmonics.k_perp[ring].mean()
            share = np.trim_zeros(large_scale_share(k_perp, k_par), "b")
            variance = p3d(z, k_perp, k_par[: len(share)]) * share * step / np.pi
            amplitudes.append(np.sqrt(variance).astype(np.float32))

        super().__init__(
            harmonics=harmonics,
            shells=shells,
            k_par=k_par,
            weights=polynomial_weights(nodes, shells) * fade(lines, shells)[:, None],
            amplitudes=amplitudes,
            seed=seed,
            stream=Stream.LARGE_SCALES,
        )


def large_scale_shells(lines: SightLines) -> Array:
    """The v in km/s of an odd number of shells, just enough to sample the shortest of the long modes."""
    n_shells = int(1.05 * lines.period * LARGE_K_PAR / np.pi)
    if n_shells % 2 == 0:
        n_shells += 1
    return lines.grid(n_shells)


def long_waves(lines: SightLines, k_max: float) -> tuple[Array, float]:
    """The k∥ of the sum up to k_max, and their step, in s/km."""
    step = 2 * np.pi / max(lines.period + _PERIOD_PADDING, _SHORTEST_PERIOD)
    return np.arange(step / 2, k_max, step), step


def fade(lines: SightLines, velocity: Array) -> Array:
    """1 at the pixels, falling to 0 across the margins, so that a field becomes periodic."""
    outside = np.maximum(lines.v_first - velocity, velocity - lines.v_last)
    return erfc(5 * (outside / MARGIN - 0.5)) / 2
