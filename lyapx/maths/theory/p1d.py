"""Models of the one-dimensional flux power P1D(z, k∥), in km/s for k∥ in s/km."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.units import LYMAN_ALPHA, LYMAN_BETA, Array

P1D = Callable[[ArrayLike, ArrayLike], Array]

# Lyβ's power over that of the same gas's Lyα. It only weights pixels, so a rough value will do.
LYMAN_BETA_SHARE = 0.15


def pd2013(z: ArrayLike, k: ArrayLike) -> Array:
    """The fit of Palanque-Delabrouille et al. (2013), held constant below its maximum in k.

    kP/π = 0.064 q^(3 + n − 0.1 ln q) x^3.55, with q = k / 0.009, x = (1 + z)/4 and n = −2.55 − 0.28 ln x.
    """
    log_x = np.log((1 + np.asarray(z, dtype=float)) / 4)
    slope = 2 - 2.55 - 0.28 * log_x
    log_q = np.log(np.maximum(np.abs(k) / 0.009, np.exp(slope / 0.2)))
    return 0.064 * np.pi / 0.009 * np.exp((slope - 0.1 * log_q) * log_q + 3.55 * log_x)


def with_lyman_beta(p1d: P1D) -> P1D:
    """The power in the Lyβ region, roughly: Lyα's, and some of that of the gas whose Lyβ falls there."""

    def both(z: ArrayLike, k: ArrayLike) -> Array:
        z_of_gas = (1 + np.asarray(z, dtype=float)) * LYMAN_ALPHA / LYMAN_BETA - 1
        return p1d(z, k) + LYMAN_BETA_SHARE * p1d(z_of_gas, k)

    return both


def tabulated_p1d(z: ArrayLike, k: ArrayLike, power: ArrayLike) -> P1D:
    """Interpolate the rows (z, k, P) of a table. Each redshift may have its own wavenumbers.

    ln P is linear in k and in ln(1 + z) between the rows, and constant beyond them.
    """
    z, k, power = (np.asarray(column, dtype=float) for column in (z, k, power))
    good = np.isfinite(z + k + power) & (z >= 0) & (k >= 0) & (power > 0)
    if not good.all():
        row = np.argmin(good)
        raise LyapxError(
            f"a P1D table needs z ≥ 0, k ≥ 0 and P > 0; row {row + 1} has "
            f"z = {z[row]:g}, k = {k[row]:g}, P = {power[row]:g}"
        )
    nodes = np.unique(z)
    curves = [_curve(node, k[z == node], power[z == node]) for node in nodes]

    def p1d(z: ArrayLike, k: ArrayLike) -> Array:
        log_power = np.zeros(())
        for only_this_node, (k_table, log_table) in zip(np.eye(len(nodes)), curves, strict=True):
            share = np.interp(np.log1p(z), np.log1p(nodes), only_this_node)
            log_power = log_power + share * np.interp(np.abs(k), k_table, log_table)
        return np.exp(log_power)

    return p1d


def _curve(z: float, k: Array, power: Array) -> tuple[Array, Array]:
    """Sorted k and ln P at one redshift."""
    unique, order = np.unique(k, return_index=True)
    if len(unique) < max(len(k), 2):
        raise LyapxError(
            f"a P1D table needs two or more wavenumbers at each redshift, none repeated; "
            f"z = {z:g} has {len(k)} rows and {len(unique)} wavenumbers"
        )
    return unique, np.log(power[order])
