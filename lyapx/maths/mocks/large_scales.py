"""The long modes of the field, which correlate the whole survey, on shells of constant redshift.

δ(n, v) = Σ_modes Y(n) Σ_k √(P(z(v), k⊥, k) Δk / π) (a cos kv + b sin kv), with unit Gaussians a and b.
Two points then share √(P(z) P(z′)), which is P at their mean v up to terms of second order in (v − v′)/c.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import erfc

from lyapx.maths.mocks.harmonics import harmonics_for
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

_REDSHIFT_NODES = 16  # enough to follow the wiggles as they move in k⊥
_SHORTEST_PERIOD, _PERIOD_PADDING = 120_000.0, 30_000.0  # km/s; they keep periodic images far away
_COEFFICIENTS_AT_ONCE = 2**27  # a gigabyte


@dataclass(frozen=True)
class Job:
    """A block of the array (realisations, shells, quasars) that is computed in one go."""

    realisations: slice
    shells: slice


class LargeScales:
    """The field on `shells`, the v of a grid over one period. It fades to zero in the margins."""

    def __init__(self, p3d: P3D, lines: SightLines, seed: int) -> None:
        self._seed = seed
        self.harmonics = harmonics_for(lines.vectors)
        self.shells = lines.grid(int(1.05 * lines.period * LARGE_K_PAR / np.pi) | 1)
        step = 2 * np.pi / max(lines.period + _PERIOD_PADDING, _SHORTEST_PERIOD)
        k_par = np.arange(step / 2, LARGE_K_PAR, step)
        self._waves = np.exp(1j * np.outer(self.shells, k_par)).astype(np.complex64)

        nodes = chebyshev_nodes(self.shells[0], self.shells[-1], _REDSHIFT_NODES)
        outside = np.maximum(lines.v_first - self.shells, self.shells - lines.v_last)
        fade = erfc(5 * (outside / MARGIN - 0.5)) / 2
        self._weights = (polynomial_weights(nodes, self.shells) * fade[:, None]).astype(np.float32)
        z = redshift_of_velocity(nodes)[:, None]
        self._amplitudes = []
        for ring in self.harmonics.rings:
            k_perp = self.harmonics.k_perp[ring].mean()
            share = np.trim_zeros(large_scale_share(k_perp, k_par), "b")
            variance = p3d(z, k_perp, k_par[: len(share)]) * share * step / np.pi
            self._amplitudes.append(np.sqrt(variance).astype(np.float32))

    def jobs(self, n_realisations: int) -> list[Job]:
        """Independent pieces of work, of about equal cost."""
        n_blocks = -(-len(self.shells) * len(self.harmonics.k_perp) // _COEFFICIENTS_AT_ONCE)
        edges = np.linspace(0, len(self.shells), n_blocks + 1).astype(int).tolist()
        group = self.harmonics.n_fields
        return [
            Job(slice(first, min(first + group, n_realisations)), slice(*block))
            for first in range(0, n_realisations, group)
            for block in pairwise(edges)
        ]

    def mixing(self, shells: slice | Array) -> Iterator[tuple[slice, Array]]:
        """For each ring of angular modes, the matrix that takes its a and b to these shells."""
        waves, weights = self._waves[shells], self._weights[shells]
        for ring, amplitude in zip(self.harmonics.rings, self._amplitudes, strict=True):
            yield ring, (waves[:, : amplitude.shape[1]] * (weights @ amplitude)).view(np.float32)

    def compute(self, job: Job) -> Array:
        """(realisations, shells, quasars) float32."""
        random = generator(self._seed, Stream.LARGE_SCALES, job.realisations.start)
        coefficients = np.empty((len(self.shells[job.shells]), len(self.harmonics.k_perp)), np.complex64)
        for ring, mixing in self.mixing(job.shells):
            white = random.standard_normal((mixing.shape[1], 2 * (ring.stop - ring.start)), np.float32)
            np.matmul(mixing, white, out=coefficients[:, ring].view(np.float32))
        fields = np.stack([self.harmonics.synthesise(shell) for shell in coefficients], axis=1)
        return fields[: job.realisations.stop - job.realisations.start]
