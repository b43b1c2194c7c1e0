"""One radial mode at a time: the forests' weights and power in it, and the rings on which Px is sampled.

In one mode, forest I is one number δ_I with the weight w_I. Eqs. (C2) and (C3) of docs/errors.rst give the
covariance of the pair sums as a trace over forests. `measured_sky` and `uniform_sky` are two ways to average
that trace over their positions, and this module holds what they share.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import j1

from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.units import Array

THETA_REACH = 0.07  # rad; Px beyond this angle adds nothing to the covariance
THETA_SMOOTH = 1e-3  # rad; below this angle Px is flat
RING_WIDTH = 0.08  # in ln(θ + THETA_SMOOTH)
RINGS_IN_EXTRA_BIN = 4
K_PERP_REACH = 3e4  # 1/rad


@dataclass(frozen=True, eq=False)
class RadialModes:
    """The power and the weights in the radial modes of each of P bands, with the symbols of docs/errors.rst.

    Attributes:
        px: (P, rings) the true Px at `Rings.theta`, in km/s.
        total_weight: N, (P, 1) Σ w over the forests, in s/km. For a uniform sky it is n, per rad².
        typical_weight: w̄, (P, 1) Σ w² / Σ w, in s/km.
        variance_ratio: v, (P, 1) a forest's true variance over that which its weight assumes:
            1 + w̄ (true − fiducial P1D).
    """

    px: Array
    total_weight: Array
    typical_weight: Array
    variance_ratio: Array


class Rings:
    """The B θ bins, divided into rings in which Px is nearly constant. The rings go on to THETA_REACH.

    If `extended`, so do the bins.

    Attributes:
        edges: (rings + 1,) in radians.
        theta, areas: (rings,) the rms angle of each ring in radians, and its area in rad².
        bin_edges: (B + 1,) in radians.
        bin_areas: a_t, (B,) in rad².
        bin_mean: (rings, B) takes values in the rings to their mean over each bin.
    """

    def __init__(self, theta_edges: Array, *, extended: bool = False) -> None:
        self.edges = _ring_edges(theta_edges)
        self.theta = np.sqrt((self.edges[1:] ** 2 + self.edges[:-1] ** 2) / 2)
        self.areas = annulus_areas(self.edges)
        self.bin_edges = theta_edges
        if extended:
            beyond = self.edges[1:][self.theta > theta_edges[-1]]
            self.bin_edges = np.r_[theta_edges, beyond[::-RINGS_IN_EXTRA_BIN][::-1]]
        self.bin_areas = annulus_areas(self.bin_edges)
        in_bin = np.searchsorted(self.bin_edges, self.theta)[:, None] == np.arange(1, len(self.bin_edges))
        self.bin_mean = np.where(in_bin, self.areas[:, None] / self.bin_areas, 0.0)
        self._k_perp, self.k_perp_weights = k_perp_quadrature(self.edges[-1])

    @cached_property
    def transforms(self) -> Array:
        """(rings, K) takes Px in the rings to P3D at K wavenumbers k⊥: Eq. (10) of the paper, inverted."""
        return annulus_transform(self.edges, self._k_perp)

    @cached_property
    def bin_kernels(self) -> Array:
        """(B, K) √a_t J_t(k⊥) of Eq. (C5), in radians. J_t is the mean of J0(k⊥ θ) over bin t."""
        return annulus_transform(self.bin_edges, self._k_perp) / np.sqrt(self.bin_areas)[:, None]


def _ring_edges(theta_edges: Array) -> Array:
    edges = np.r_[theta_edges, THETA_REACH] if theta_edges[-1] < 0.9 * THETA_REACH else theta_edges
    stretched = np.log(edges + THETA_SMOOTH)
    outer_edges = []
    for low, high in zip(stretched[:-1], stretched[1:], strict=True):
        n_rings = int(np.ceil((high - low) / RING_WIDTH))
        outer_edges.append(np.linspace(low, high, n_rings + 1)[1:])
    return np.r_[0.0, np.exp(np.concatenate(outer_edges)) - THETA_SMOOTH]


def annulus_areas(edges: Array) -> Array:
    """(n − 1,) the area in rad² between consecutive edges."""
    return np.pi * np.diff(edges**2)


def mean_angles(edges: Array) -> Array:
    """(n − 1,) the mean θ in radians over the area between consecutive edges."""
    return 2 * np.pi / 3 * np.diff(edges**3) / annulus_areas(edges)


def annulus_transform(edges: Array, k_perp: Array) -> Array:
    """(n − 1, len(k_perp)) ∫ d²θ J0(k⊥ θ) between consecutive edges, in rad²."""
    return np.diff(2 * np.pi * edges[:, None] * j1(np.outer(edges, k_perp)) / k_perp, axis=0)


def k_perp_quadrature(reach: float) -> tuple[Array, Array]:
    """Wavenumbers in 1/rad that resolve angles up to `reach`, and their weights in ∫ dk⊥ k⊥ / 2π."""
    step = 0.5 / reach
    k_perp = np.arange(step / 2, K_PERP_REACH, step)
    return k_perp, k_perp * step / (2 * np.pi)


def shuffled_covariance(modes: RadialModes, summed_px: Array, n_pairs: Array) -> Array:
    """(P, T, T) X of θ bins that each draw their pairs at random, from all that a survey has.

    The bins then share just one mode, the sum over all forests, whose variance is v + N `summed_px`.

    Args:
        summed_px: (P,) the sum of Px over a forest's neighbours, per unit of `total_weight`.
        n_pairs: (T,) the forests, then the pairs in each bin.
    """
    n_forests = n_pairs[P1D_ROW]
    all_pairs = max(n_forests * (n_forests - 1) / 2, 1)
    root_share = np.sqrt(np.r_[0, n_pairs[PAIR_ROWS]] / all_pairs)
    variance = modes.variance_ratio[:, :, None]
    variance_of_sum = variance + (modes.total_weight[:, 0] * summed_px)[:, None, None]
    common = np.clip(variance_of_sum**2 - variance**2, 0, None)
    return variance**2 * np.eye(len(n_pairs)) + common * np.outer(root_share, root_share)
