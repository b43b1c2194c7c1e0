"""Couplings between distant k∥ bands of Px, from the scatter between sky regions: Eqs. (C18) and (C19).

A skewed flux has more power in some places than in others, at every k∥ at once, and the error of one tracer's
redshift moves all its k∥ too. The X of Eq. (C1) cannot hold that, since it takes one band at a time. So the
covariance of the whitened gradient gains Σ u uᵗ, for a few directions u that are shaped like the signal.
"""

from collections.abc import Iterator

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.linalg import reciprocal
from lyapx.maths.uncertainty.resampling import can_resample
from lyapx.maths.units import Array

# A shape of which less than this fraction is new, as in a row with one k∥ band, is not used.
_LEAST_NEW = 1e-6


def find_couplings(
    deviations: Array, shares: Array, *, gaussian: Array, signal: Array, bands: Bands, is_complex: bool
) -> Array:
    """(n, R, P) the directions u of Eqs. (C18) and (C19), for the R rows of one spectrum's θ bins.

    Args:
        deviations, shares: (regions, R, P) of the whitened gradient, and of the information.
        gaussian: (P, R, R) the Gaussian X of those rows.
        signal: (R, P) the whitened gradient of a smooth model of the power.
        is_complex: Whether the rows are the real and the imaginary part of each θ bin in turn.
    """
    shapes = _shapes(np.where(can_resample(shares), signal, 0.0), bands, is_complex=is_complex)
    all_rows = np.arange(len(signal))
    each_z, all_z = np.repeat(np.eye(len(bands.z)), len(bands.k_par), axis=1), np.ones((1, bands.size))
    # First what each θ bin has by itself, then what the bins share, and last what the z nodes share.
    scopes = [(rows, each_z) for rows in all_rows.reshape(-1, 2 if is_complex else 1)]
    found = np.zeros((0, *signal.shape))
    for rows, groups in [*scopes, (all_rows, each_z), (all_rows, all_z)]:
        precision = np.linalg.inv(gaussian[:, rows][:, :, rows])
        for shape, weights in _orthonormal(shapes[:, rows], precision, groups):
            variance = _excess_variance(
                shape, weights, deviations[:, rows], shares[:, rows], known=found[:, rows], groups=groups
            )
            if variance > 0:
                new = np.zeros((len(groups), *signal.shape))
                new[:, rows] = np.sqrt(variance) * shape * groups[:, None, :]
                found = np.concatenate([found, new[new.any(axis=(1, 2))]])
    return found


def within_bands(couplings: Array) -> Array:
    """(P, R, R) the part of Σ u uᵗ that has the form of X."""
    by_band = couplings.transpose(2, 1, 0)
    return by_band @ by_band.mT


def _shapes(signal: Array, bands: Bands, *, is_complex: bool) -> Array:
    """(2 or 3, R, P) how the signal changes with its amplitude, a tilt in k∥ and an offset in velocity."""
    tilted = signal * np.tile(bands.k_par, len(bands.z))
    if not is_complex:
        return np.array([signal, tilted])
    times_i = np.empty_like(tilted)
    times_i[0::2], times_i[1::2] = -tilted[1::2], tilted[0::2]
    return np.array([signal, tilted, times_i])


def _orthonormal(shapes: Array, precision: Array, groups: Array) -> Iterator[tuple[Array, Array]]:
    """Shapes s (R, P) and weights w = X⁻¹ s, with w · s′ = 0 or 1 in each of some groups (G, P) of bands."""

    def product(first: Array, second: Array) -> Array:
        """(P,) the scalar product within each band's group."""
        return groups.T @ (groups @ np.sum(first * second, axis=0))

    earlier: list[tuple[Array, Array]] = []
    for whole in shapes:
        shape = whole - sum(other * product(whole, weights) for other, weights in earlier)
        weights = np.einsum("ats,sa->ta", precision, shape)
        size, whole_size = product(shape, weights), product(whole, np.einsum("ats,sa->ta", precision, whole))
        scale = np.sqrt(reciprocal(np.where(size > _LEAST_NEW * whole_size, size, 0.0)))
        earlier.append((shape * scale, weights * scale))
        yield earlier[-1]


def _excess_variance(
    shape: Array, weights: Array, deviations: Array, shares: Array, *, known: Array, groups: Array
) -> float:
    """Eq. (C19): the variance of the shape's amplitude that neither X nor the `known` directions hold."""

    def between_bands(vectors: Array) -> Array:
        """(G,) Σ x_α x_β over the vectors (n, R, P), and over the pairs of different bands in each group."""
        x = np.sum(vectors * weights, axis=1)
        return np.sum((x @ groups.T) ** 2 - x**2 @ groups.T, axis=0)

    region_share = np.sum(shares * np.abs(shape * weights), axis=1) @ groups.T
    effective_regions = region_share.sum(axis=0) ** 2 * reciprocal(np.sum(region_share**2, axis=0))
    dof = np.maximum(effective_regions - 1, 0)
    information = float(dof @ between_bands(shape[None]))
    if information < 1:
        return 0.0
    excess = float(dof @ (between_bands(deviations) - between_bands(known))) / information
    # As in the rest of the jackknife, what does not stand above its noise is dropped.
    noise = 2 / information
    return excess - noise / excess if excess > np.sqrt(noise) else 0.0
