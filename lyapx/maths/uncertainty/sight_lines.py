"""The Gaussian covariance of pair sums over sight lines, one radial mode at a time.

Sight line I has the weight w_I and u_I = w_I δ_I, so that U = ⟨u uᵗ⟩ = diag(w + w² ΔP1D) + w Px w.
With A_t the matrix that marks the pairs of row t, g_t = uᵗ A_t u / 2 and
Cov(g_t, g_t') = Tr[A_t U A_t' U] / 2. This module holds what the two ways to average that trace over the
positions share: `measured_sky` and `uniform_sky`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import j1

from lyapx.maths.units import Array

# Radians. Px beyond this angle adds nothing to the covariance, and below the other it is flat.
THETA_REACH = 0.07
THETA_SMOOTH = 1e-3
RING_WIDTH = 0.08  # in ln(θ + THETA_SMOOTH)
K_PERP_REACH = 3e4  # 1/rad


@dataclass(frozen=True, eq=False)
class RadialModes:
    """The power and the weights in each of P radial modes.

    Attributes:
        px: (P, rings) the true Px at `ring_angles`, in km/s.
        density: (P, 1) Σ w per rad², in s/km. For a measured sky, as if all lay within one rad².
        weight: (P, 1) Σ w² / Σ w, in s/km.
        own: (P, 1) 1 + weight × (true − fiducial P1D).
    """

    px: Array
    density: Array
    weight: Array
    own: Array


def shuffled_inflation(modes: RadialModes, total: Array, n_pairs: Array) -> Array:
    """(P, T, T) X of bins that draw `n_pairs` (T,) at random, where `total` (P,) is ∫ Px d²θ."""
    share = np.sqrt(np.r_[0, n_pairs[1:]] / max(n_pairs[0] * (n_pairs[0] - 1) / 2, 1))
    own = modes.own[:, None]
    common = np.clip((own + (modes.density[:, 0] * total)[:, None, None]) ** 2 - own**2, 0, None)
    return own**2 * np.eye(len(share)) + common * np.outer(share, share)


def ring_angles(theta_edges: Array) -> tuple[Array, Array]:
    """The angles (rings,) at which Px is needed, and (rings, T − 1) their weights in each bin's mean."""
    rings = ring_edges(theta_edges)
    theta = np.sqrt((rings[1:] ** 2 + rings[:-1] ** 2) / 2)
    in_bin = np.searchsorted(theta_edges, theta)[:, None] == np.arange(1, len(theta_edges))
    return theta, in_bin * np.diff(rings**2)[:, None] / np.diff(theta_edges**2)


def outer(left: Array, right: Array) -> Array:
    """(P, n, m) the outer product of (P, n) and (P, m), mode by mode."""
    return left[:, :, None] * right[:, None, :]


def bordered(corner: Array, edge: Array, rest: Array) -> Array:
    """(P, T, T) symmetric matrices from element 0, 0 (P, 1), the rest of row 0 (P, T − 1), and the others."""
    return np.block([[corner[:, None], edge[:, None, :]], [edge[:, :, None], rest]])


def ring_edges(theta_edges: Array) -> Array:
    """The θ edges, subdivided until Px is nearly constant in each ring, and continued to THETA_REACH."""
    edges = np.r_[theta_edges, THETA_REACH] if theta_edges[-1] < 0.9 * THETA_REACH else theta_edges
    stretched = np.log(edges + THETA_SMOOTH)
    parts = [
        np.linspace(low, high, int(np.ceil((high - low) / RING_WIDTH)) + 1)[1:]
        for low, high in zip(stretched[:-1], stretched[1:], strict=True)
    ]
    return np.r_[0.0, np.exp(np.concatenate(parts)) - THETA_SMOOTH]


def k_perp_quadrature(reach: float) -> tuple[Array, Array]:
    """Wavenumbers in 1/rad that resolve angles up to `reach`, and their weights in ∫ dk⊥ k⊥ / 2π."""
    step = 0.5 / reach
    k_perp = np.arange(step / 2, K_PERP_REACH, step)
    return k_perp, k_perp * step / (2 * np.pi)


def annulus_transform(edges: Array, k_perp: Array) -> Array:
    """(n − 1, len(k_perp)) ∫ d²θ J0(k⊥ θ) between consecutive edges, in rad²."""
    return np.diff(2 * np.pi * edges[:, None] * j1(np.outer(edges, k_perp)) / k_perp, axis=0)
