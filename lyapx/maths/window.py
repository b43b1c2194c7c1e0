"""Projection of a continuous Px(z, k∥) onto the bands: Eq. (19) of the paper, with the data's weights."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from lyapx.maths.bands import Bands, hats
from lyapx.maths.units import SPEED_OF_LIGHT, Array, redshift_of_velocity, velocity_of_redshift

# Weight of the uniform window, against the data's, that settles bands which the data leave free.
REGULARISATION = 1e-7
# The steps of the grid on which a theory is sampled: in ln(1 + z), and in k∥ (s/km).
Z_STEP = 0.025
SMALLEST_K_STEP, RELATIVE_K_STEP = 2.5e-5, 0.03


def theory_grid(bands: Bands) -> tuple[Array, Array]:
    """Redshifts and wavenumbers (s/km) on which cubic splines resolve a theory, BAO included.

    They do not resolve the ripples of metal lines, which maths/ripples.py projects onto the splines.
    """
    first, last = bands.velocity[[0, -1]]
    n_z = max(4, int(np.ceil((last - first) / (Z_STEP * SPEED_OF_LIGHT))) + 1)
    k = [0.0]
    while k[-1] < 1.1 * bands.k_reach() or len(k) < 4:
        k.append(k[-1] + max(SMALLEST_K_STEP, RELATIVE_K_STEP * k[-1]))
    return redshift_of_velocity(np.linspace(first, last, n_z)), np.array(k)


def spline_weights(nodes: Array, x: Array) -> Array:
    """(len(x), len(nodes)) the matrix that takes values on the nodes to their cubic spline at x."""
    return CubicSpline(nodes, np.eye(len(nodes)))(x)


def spline_fit(nodes: Array, x: Array, weights: Array) -> Array:
    """(len(nodes), len(x)) the matrix that takes values at x to those of their least-squares spline."""
    splines = spline_weights(nodes, x)
    weighted = splines.T * weights
    return np.linalg.solve(weighted @ splines, weighted)


def gauss_points(edges: Array, order: int) -> tuple[Array, Array]:
    """The points and weights of Gauss-Legendre quadrature, with `order` of them between each two edges."""
    points, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


def subdivided(edges: Array, largest_step: float) -> Array:
    """The edges, with each interval cut into the fewest equal parts that are no wider than a step."""
    counts = np.ceil(np.diff(edges) / largest_step).astype(int)
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], edges)


@dataclass(frozen=True, eq=False)
class Window:
    """The expected gradient of a typical pair for any Px, which makes the bands p = F⁻¹ G Px.

    Attributes:
        z, k: The grid on which a theory is sampled; k in s/km.
        response: G, (P, len(z), len(k)).
        fisher: F, (P, P), with the same weights as G.
    """

    bands: Bands
    z: Array
    k: Array
    response: Array
    fisher: Array
    _projectors: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def projector(self, n_k: int) -> Array:
        """(P, len(z) · len(k)) F⁻¹ G for a row that measures `n_k` bands in k∥, and zero in the others."""
        if n_k not in self._projectors:
            kept = self.bands.first(n_k)
            fisher, response = self._regularised
            inverse = np.zeros_like(fisher)
            inverse[np.ix_(kept, kept)] = np.linalg.inv(fisher[np.ix_(kept, kept)])
            self._projectors[n_k] = inverse @ response
        return self._projectors[n_k]

    def project(self, power: Array, n_k: int | None = None) -> Array:
        """(..., P) the bands that a power (..., len(z), len(k)) gives, in the same units."""
        flat = power.reshape(*power.shape[:-2], -1)
        return flat @ self.projector(n_k or len(self.bands.k_par)).T

    @cached_property
    def _regularised(self) -> tuple[Array, Array]:
        """F (P, P) and G (P, len(z) · len(k)), with a little of the uniform window added."""
        uniform = uniform_window(self.bands)
        ratio = np.diag(self.fisher) / np.diag(uniform.fisher)
        weight = REGULARISATION * (ratio.max() or 1.0)
        response = self.response + weight * uniform.response
        return self.fisher + weight * uniform.fisher, response.reshape(self.bands.size, -1)


def uniform_window(bands: Bands) -> Window:
    """Eq. (19) of the paper, p = I⁻¹ ∫ w P with I = ∫ w w, for equal weight in ln(1 + z) and k∥."""
    z, k = theory_grid(bands)
    first, last = bands.velocity[[0, -1]]
    z_response, z_fisher = _overlaps(bands.velocity, velocity_of_redshift(z), low=first, high=last)
    k_response, k_fisher = _overlaps(bands.k_par, k, low=0.0, high=bands.k_reach())
    response = np.einsum("ai,bj->abij", z_response, k_response).reshape(bands.size, len(z), len(k))
    return Window(bands=bands, z=z, k=k, response=response, fisher=np.kron(z_fisher, k_fisher))


def _overlaps(nodes: Array, samples: Array, *, low: float, high: float) -> tuple[Array, Array]:
    """∫ hat · spline weight and ∫ hat · hat over [low, high], exact by Gauss-Legendre between all knots."""
    knots = np.unique(np.clip(np.r_[nodes, samples, low, high, 2 * nodes[0] - nodes[1]], low, high))
    x, weights = gauss_points(knots, order=3)
    kernels = hats(nodes, x)
    weighted = kernels * weights
    return weighted @ spline_weights(samples, x), weighted @ kernels.T
