"""Interpolation kernels, and their Hankel and Fourier transforms in closed form."""

import numpy as np
from scipy.special import itj0y0, j0

from lyapx.maths.units import Array


def interpolation(nodes: Array, x: Array) -> Array:
    """(*x.shape, n) the weights of linear interpolation between n ≥ 1 nodes, constant beyond them."""
    return np.stack([np.interp(x, nodes, unit) for unit in np.eye(len(nodes))], axis=-1)


def hankel_of_hats(nodes: Array, theta: Array) -> Array:
    """(len(theta), n − 1) ∫ dk k J0(kθ) w(k) / 2π for the hats on all but the last of n nodes.

    The first is constant below its node. Hats are differences of ramps, for which
    ∫₀ᴷ (K − k) k J0(kθ) dk = K³ (∫₀ˣ J0 − x J0(x)) / x³, with x = Kθ.
    """
    x = np.outer(theta, nodes)
    large = np.maximum(x, 0.1)
    series = 1 / 6 - x**2 / 80 + x**4 / 2688 - x**6 / 165888
    ramps = nodes**3 * np.where(x < 0.1, series, (itj0y0(large)[0] - large * j0(large)) / large**3)
    return _hats_from_ramps(ramps, nodes) / (2 * np.pi)


def cosine_of_hats(nodes: Array, k: Array) -> Array:
    """(len(k), n − 1) ∫ dx exp(−ikx) w(|x|) over both signs, for the hats on all but the last of n nodes."""
    return _hats_from_ramps(nodes**2 * np.sinc(np.outer(k, nodes) / (2 * np.pi)) ** 2, nodes)


def _hats_from_ramps(ramps: Array, nodes: Array) -> Array:
    steps = np.diff(ramps, axis=1) / np.diff(nodes)
    return np.diff(steps, axis=1, prepend=0)
