"""From the overlap of local weights to the Fisher matrix, which stands in for the paper's Eq. (23).

Pairs differ in how much weight they have at each (v, k∥), which the overlap A sums exactly. The coupling of
bands by edges, masks and the continuum is the same for all, on average. So one exact Fisher matrix F̄, whose
overlap is B, is rescaled: F = T F̄ Tᵗ, with T = (A B⁻¹)^½ in each k∥ band. F is then positive, as F̄ is.

That fails where a few pairs only graze a z hat. Forests that do not overlap at all still give the gradient a
variance, so F could be too small by any factor. The spread overlap D counts those pairs too, and guards F.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from lyapx.maths.bands import hats, padded_nodes
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.local.weights import NEXT_NODE, SAME_NODE, SPREAD, Segments
from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array

# The share of an endless, even forest in every reference. It stands in where the sample has no weight.
STAND_IN_SHARE = 1e-9
# The diagonal of F is raised to this fraction of what D predicts. Well-covered bands never fall so low.
LOWEST_DIAGONAL = 0.8
# What is added comes from long lags, which barely respond to a smooth power. So it anticorrelates k∥ bands.
NEIGHBOUR_CORRELATION = -0.4
# A band with less than this fraction of the information of one typical pair is not measured.
LEAST_INFORMATION = 0.02
# Nor is one with less than this fraction of the next z node's overlap, since F̄ is not that accurate.
LEAST_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class Reference:
    """A Fisher matrix F̄ that is known exactly, and the overlap (3, N_z, N_k) of the same forests.

    F̄ is (P, P), or (2P, 2P) for tracers, whose real and imaginary bands have the same overlap.
    """

    fisher: Array
    overlap: Array

    @classmethod
    def of(cls, fisher: Array, overlap: Array, even: "Reference") -> "Reference":
        """With F̄ made symmetric and positive, and a trace of the `even` reference added."""
        # A hat that only the wings of W reach has errors far above its own diagonal. Judged on that scale,
        # they would give huge eigenvalues, and spoil the other nodes. So all z nodes share one scale.
        n_k = overlap.shape[2]
        largest = np.diag(fisher).reshape(-1, n_k).max(axis=0, initial=0)
        scale = np.tile(np.sqrt(largest), len(fisher) // n_k)
        scaled = (fisher + fisher.T) / 2 * np.outer(reciprocal(scale), reciprocal(scale))
        values, vectors = np.linalg.eigh(scaled)
        vectors *= scale[:, None]
        positive = (vectors * np.maximum(values, 0)) @ vectors.T
        share = STAND_IN_SHARE * (overlap.max() or 1.0) / even.overlap.max()
        return cls(fisher=positive + share * even.fisher, overlap=overlap + share * even.overlap)

    @classmethod
    def even(cls, grids: VelocityGrids, segments: Segments, *, n_parts: int = 1) -> "Reference":
        """For W = 1 / `segments.width` on the whole grid, so that w = 1. F̄ factorises into z and k∥."""
        bands = grids.bands
        ones = np.ones((1, segments.count, len(bands.k_par)))
        overlap = segments.overlap(ones, ones)
        # Two points of Gauss-Legendre between the nodes integrate a product of hats exactly.
        knots = np.maximum(padded_nodes(bands.k_par), 0)
        half = np.diff(knots) / 2
        kernels = hats(bands.k_par, knots[:-1] + np.outer(1 + np.array([-1, 1]) / np.sqrt(3), half))
        along_k = np.einsum("aps,bps,s->ab", kernels, kernels, half) / np.pi
        # Tr W S W S is ∫ dv hat² ∫ dk/2π hat_k² over (width · step)², and the overlap is that first integral
        # in segments, each width · step long.
        fisher = np.kron(_matrices(overlap)[0], along_k) / (segments.width * grids.grid.step)
        return cls(fisher=np.kron(np.eye(n_parts), fisher), overlap=overlap)

    def rescaled(self, overlap: Array) -> Array:
        """F = T F̄ Tᵗ in (s/km)², for pairs with this overlap (3, N_z, N_k)."""
        _, n_z, n_k = overlap.shape
        n_parts = len(self.fisher) // (n_z * n_k)
        # With B = L Lᵗ, T = L (L⁻¹ A L⁻ᵗ)^½ L⁻¹.
        root = np.linalg.cholesky(_matrices(self.overlap))
        inverse_root = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse_root @ _matrices(overlap) @ inverse_root.mT)
        transform = root @ (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT @ inverse_root
        transform[overlap[SAME_NODE].T == 0] = 0
        by_band = np.einsum("kab,kl->akbl", transform, np.eye(n_k)).reshape(n_z * n_k, -1)
        by_band = np.kron(np.eye(n_parts), by_band)
        fisher = by_band @ self.fisher @ by_band.T

        # The guard for grazed bands.
        expected = np.diag(self.fisher) * np.tile((overlap[SPREAD] / self.overlap[SPREAD]).ravel(), n_parts)
        missing = np.sqrt(np.maximum(LOWEST_DIAGONAL * expected - np.diag(fisher), 0))
        along_k = np.eye(n_k) + NEIGHBOUR_CORRELATION * (np.eye(n_k, k=1) + np.eye(n_k, k=-1))
        return (fisher + fisher.T) / 2 + np.outer(missing, missing) * np.kron(np.eye(n_parts * n_z), along_k)


def _matrices(overlap: Array) -> Array:
    """(N_k, N_z, N_z) the tridiagonal matrices that an overlap (3, N_z, N_k) lists."""
    diagonal, beside = overlap[SAME_NODE].T[..., None], overlap[NEXT_NODE].T[..., None]
    upper = beside * np.eye(diagonal.shape[1], k=1)
    return diagonal * np.eye(diagonal.shape[1]) + upper + upper.mT


def measured_bands(overlap: Array, coverage: Array, typical_overlap: Array) -> Array:
    """(P,) the bands that a row measures, from its overlap and its pairs (N_z,) under each hat.

    `typical_overlap` is that of one pair of average forests. Both are (3, N_z, N_k).
    """
    is_informative = overlap[SPREAD] > LEAST_INFORMATION * typical_overlap[SPREAD].max(axis=0)
    is_informative &= overlap[SAME_NODE] >= LEAST_SHARE * maximum_filter1d(overlap[SAME_NODE], 3, axis=0)
    return (is_informative & (coverage > 0)[:, None]).ravel()
