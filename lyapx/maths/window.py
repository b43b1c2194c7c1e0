"""Projection of a continuous Px(z, k∥) onto the bands."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from lyapx.maths.bands import Bands, hats
from lyapx.maths.units import SPEED_OF_LIGHT, Array, redshift_of_velocity, velocity_of_redshift

# Weight of the uniform window, against the data's, that settles bands which the data leave free.
REGULARISATION = 1e-7


def theory_grid(bands: Bands) -> tuple[Array, Array]:
    """Redshifts and wavenumbers (s/km) on which cubic splines resolve a theory, BAO included."""
    first, last = bands.velocity[[0, -1]]
    n_z = max(4, int(np.ceil((last - first) / (0.025 * SPEED_OF_LIGHT))) + 1)
    k = [0.0]
    while k[-1] < 1.1 * bands.k_reach() or len(k) < 4:
        k.append(k[-1] + max(2.5e-5, 0.03 * k[-1]))
    return redshift_of_velocity(np.linspace(first, last, n_z)), np.array(k)


def spline_weights(nodes: Array, x: Array) -> Array:
    """(len(x), len(nodes)) the matrix that takes values on the nodes to their cubic spline at x."""
    return CubicSpline(nodes, np.eye(len(nodes)))(x)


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
    """The pseudo-inverse of the hats, p = I⁻¹ ∫ w P with I = ∫ w w, for equal weight in ln(1 + z) and k∥."""
    z, k = theory_grid(bands)
    along_z = _overlaps(bands.velocity, velocity_of_redshift(z), *bands.velocity[[0, -1]])
    along_k = _overlaps(bands.k_par, k, 0.0, bands.k_reach())
    response = np.einsum("ai,bj->abij", along_z[0], along_k[0]).reshape(bands.size, len(z), len(k))
    return Window(bands, z, k, response, np.kron(along_z[1], along_k[1]))


def _overlaps(nodes: Array, samples: Array, low: float, high: float) -> tuple[Array, Array]:
    """∫ hat · spline weight and ∫ hat · hat over [low, high], exact by Gauss-Legendre between all knots."""
    knots = np.unique(np.clip(np.r_[nodes, samples, low, high, 2 * nodes[0] - nodes[1]], low, high))
    points, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(knots)[:, None] / 2
    x = (knots[:-1, None] + half * (1 + points)).ravel()
    kernels = hats(nodes, x)
    weighted = kernels * (half * weights).ravel()
    return weighted @ spline_weights(samples, x), weighted @ kernels.T
