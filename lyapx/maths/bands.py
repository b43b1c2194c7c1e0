"""Band powers in redshift and radial wavenumber: linear (hat) kernels on nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.units import Array, velocity_of_redshift

# The paper's grid.
PAPER_Z = 2.936 * np.exp(0.07 * np.arange(7)) - 1
PAPER_K_PAR = np.r_[2e-4 * np.arange(6), 1e-3 * np.exp(0.2 * np.arange(1, 16))]
PAPER_THETA = np.r_[2e-4 * np.arange(6), 1e-3 * np.exp(0.2 * np.arange(1, 22))]
PAPER_K_PERP = np.r_[60.0 * np.arange(6), 300 * np.exp(0.2 * np.arange(1, 16))]

# The rows of the forest's own spectrum: each forest with itself, then the pairs of each θ bin.
P1D_ROW = 0
PAIR_ROWS = slice(1, None)

# A pair at angle θ has no signal above k∥ = max(floor, scale / θ). The floor keeps the radial BAO.
K_LIMIT_FLOOR = 0.003  # s/km
K_LIMIT_SCALE = 3e-5  # rad s/km


def padded_nodes(nodes: Array) -> Array:
    """(n + 2,) the nodes, with the points one spacing beyond each end where the outer hats reach zero."""
    return np.r_[2 * nodes[0] - nodes[1], nodes, 2 * nodes[-1] - nodes[-2]]


def hats(nodes: Array, x: ArrayLike) -> Array:
    """(n, *x.shape) the value at x of the hat on each of n ≥ 2 nodes."""
    knots = padded_nodes(nodes)
    return np.array(
        [np.interp(np.asarray(x, float), knots[i : i + 3], [0.0, 1.0, 0.0]) for i in range(len(nodes))]
    )


@dataclass(frozen=True, eq=False)
class Bands:
    """The kernels w_α(z, k∥) of the paper's Eq. (17): hats in ln(1 + z) and in |k∥| (s/km), on nodes.

    The band index is α = (z index) · N_k + (k index).
    """

    z: Array
    k_par: Array

    def __post_init__(self) -> None:
        for name in ("z", "k_par"):
            nodes = np.asarray(getattr(self, name), dtype=float)
            if nodes.ndim != 1 or len(nodes) < 2 or not (nodes[0] >= 0 and np.all(np.diff(nodes) > 0)):
                raise LyapxError(f"{name} needs two or more increasing nodes, none negative; got {nodes}")
            object.__setattr__(self, name, nodes)

    @property
    def shape(self) -> tuple[int, int]:
        """(N_z, N_k)."""
        return len(self.z), len(self.k_par)

    @property
    def size(self) -> int:
        """P = N_z N_k."""
        return len(self.z) * len(self.k_par)

    @cached_property
    def velocity(self) -> Array:
        """(N_z,) the z nodes in km/s."""
        return velocity_of_redshift(self.z)

    def k_reach(self, n_k: int | None = None) -> float:
        """The k∥ in s/km where the last of the first `n_k` hats (default: all) reaches zero."""
        return float(padded_nodes(self.k_par)[(n_k or len(self.k_par)) + 1])

    def count_reaching(self, k: float) -> int:
        """The number of k∥ bands up to and including the first node at or above k."""
        return min(int(np.searchsorted(self.k_par, k)) + 1, len(self.k_par))

    def counts_with_signal(self, theta_edges: Array) -> Array:
        """(T,) the number of k∥ bands that hold signal in row 0 and in each θ bin."""
        # The centre stands for a narrow bin. A wide one must serve its closest pairs.
        angles = np.minimum((theta_edges[:-1] + theta_edges[1:]) / 2, 1.1 * theta_edges[:-1])
        limits = [max(K_LIMIT_FLOOR, K_LIMIT_SCALE / angle) if angle else np.inf for angle in angles]
        return np.array([self.count_reaching(k) for k in [np.inf, *limits]])

    def nodes_under(self, low: ArrayLike, high: ArrayLike) -> tuple[Any, Any]:
        """The first z node, and the one after the last, whose hats meet the intervals in v (km/s)."""
        knots = padded_nodes(self.velocity)
        return np.searchsorted(knots[2:], low, side="right"), np.searchsorted(knots[:-2], high)

    def first(self, n_k: int) -> Array:
        """(P,) whether each band is among the first `n_k` in k∥."""
        return np.tile(np.arange(len(self.k_par)) < n_k, len(self.z))
