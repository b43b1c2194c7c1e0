"""From P3D to the cross-power, Eq. (10) of the paper: Px(θ) = ∫ dk⊥ k⊥ J0(k⊥ θ) P3D(k⊥) / 2π."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.special import erfc, j0

from lyapx.maths.theory.base import P3D
from lyapx.maths.units import Array
from lyapx.maths.window import gauss_points, subdivided

# J0 is faded out smoothly around k⊥θ = 200. A spectrum that is smooth there contributes nothing beyond.
_FADE_CENTRE, _FADE_WIDTH, _FADE_END = 200.0, 25.0, 320.0
_PANEL = 0.008  # width in ln k⊥ of a four-point Gauss panel: under half a period of J0 at the fade's end


@cache
def k_perp_grid() -> Array:
    """About 250 nodes from 0.03 to 10⁶ per radian: logarithmic, but eight to a period of the BAO.

    They give the Px of the flux model to 1e-4 of its peak at each θ < 0.03, and to 5e-4 out to 0.1.
    """
    nodes = [0.03]
    while (k := nodes[-1]) < 1e6:
        nodes.append(k + min(0.2 * k, 22 + 0.1 * k / (1 + (5000 / k) ** 4)))
    grid = np.array(nodes)
    grid.flags.writeable = False
    return grid


def hankel_matrix(k_perp: ArrayLike, theta: ArrayLike) -> Array:
    """(len(theta), len(k_perp)) the matrix of Eq. (10) of the paper, in 1/rad².

    It takes P3D (km/s rad²) at positive nodes k⊥ (1/rad) to Px (km/s) at the angles θ (radians).
    P3D is a quintic spline in ln k⊥ between the nodes, constant below them and zero above.
    """
    nodes, angles = np.asarray(k_perp, dtype=float), np.atleast_1d(np.asarray(theta, dtype=float))
    cardinal = make_interp_spline(np.log(nodes), np.eye(len(nodes)), k=5)
    log_k, weights = gauss_points(subdivided(np.log(nodes), _PANEL), order=4)
    k = np.exp(log_k)
    splines = cardinal.design_matrix(log_k, cardinal.t, cardinal.k).T.tocsr()
    weights = weights * k**2 / (2 * np.pi)
    matrix = np.array([splines @ (weights * _faded_bessel(k * angle)) for angle in angles]) @ cardinal.c
    # The disc below the first node, with J0 at its rms radius.
    matrix[:, 0] += nodes[0] ** 2 / (4 * np.pi) * j0(nodes[0] * angles / np.sqrt(2))
    return matrix


def cross_power(p3d: P3D, z: float, theta: ArrayLike, k_par: ArrayLike) -> Array:
    """(len(theta), len(k_par)) Px in km/s at one redshift. At θ = 0 it is P1D: Eq. (20) of the paper."""
    k_perp = k_perp_grid()
    return hankel_matrix(k_perp, theta) @ p3d(np.asarray(z), k_perp[:, None], np.atleast_1d(k_par)[None, :])


def _faded_bessel(x: Array) -> Array:
    """J0(x) times the fade, for increasing x."""
    values = np.zeros_like(x)
    start, end = np.searchsorted(x, [2 * _FADE_CENTRE - _FADE_END, _FADE_END])
    values[:end] = j0(x[:end])
    values[start:end] *= erfc((x[start:end] - _FADE_CENTRE) / _FADE_WIDTH) / 2
    return values
