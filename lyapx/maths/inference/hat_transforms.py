"""Linear interpolation ("hats"), and its Hankel and Fourier transforms in closed form.

A hat is a second difference of ramps, max(K − x, 0), whose transforms are elementary.
"""

import numpy as np
from scipy.special import itj0y0, j0

from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array


def interpolation(nodes: Array, x: Array) -> Array:
    """(*x.shape, n) the weights of linear interpolation between n ≥ 1 nodes, constant beyond them."""
    return np.stack([np.interp(x, nodes, unit) for unit in np.eye(len(nodes))], axis=-1)


def hankel_of_hats(nodes: Array, theta: Array) -> Array:
    """(len(theta), n − 1) ∫ dk k J0(kθ) w(k) / 2π in 1/rad², for the hats w on all but the last of n nodes.

    This is the integral over k⊥ in Eq. (39) of the paper. The first hat is constant below its node.
    A ramp gives ∫₀ᴷ (K − k) k J0(kθ) dk = K³ (∫₀ˣ J0 − x J0(x)) / x³, with x = Kθ.
    """
    x = np.outer(theta, nodes)
    large = np.maximum(x, 0.1)
    integral_of_j0, _ = itj0y0(large)
    closed_form = (integral_of_j0 - large * j0(large)) / large**3
    series = 1 / 6 - x**2 / 80 + x**4 / 2688 - x**6 / 165888
    ramps = nodes**3 * np.where(x < 0.1, series, closed_form)
    return _hats_from_ramps(ramps, nodes) / (2 * np.pi)


def cosine_of_hats(nodes: Array, k: Array) -> Array:
    """(len(k), n − 1) ∫ dx exp(−ikx) w(|x|) over both signs, for the hats on all but the last of n nodes."""
    return _hats_from_ramps(_cosine_of_ramps(nodes, k), nodes)


def fourier_of_hats(nodes: Array, k: Array) -> Array:
    """(len(k), n − 2) ∫ dx exp(−ikx) w(x), complex, for the hats on all but the two ends of n nodes."""
    phase = np.outer(k, nodes)
    # (1 − ikx − exp(−ikx)) / k², whose second derivative in x is exp(−ikx).
    ramps = _cosine_of_ramps(nodes, k) / 2 + 1j * (np.sin(phase) - phase) * reciprocal(k**2)[:, None]
    return _hats_from_ramps(ramps, nodes)[:, 1:]


def _cosine_of_ramps(nodes: Array, k: Array) -> Array:
    """(len(k), n) 2 (1 − cos kK) / k² for each node K."""
    return nodes**2 * np.sinc(np.outer(k, nodes) / (2 * np.pi)) ** 2


def _hats_from_ramps(ramps: Array, nodes: Array) -> Array:
    slopes = np.diff(ramps, axis=1) / np.diff(nodes)
    return np.diff(slopes, axis=1, prepend=0)
