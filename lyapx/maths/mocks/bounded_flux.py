"""A flux between 0 and 1 that has a given P3D.

The flux is a monotonic map of a Gaussian field r, with Φ the normal distribution function:

    F = Φ[(x + r/a) / √(1 − ⟨r²⟩/a²)],    Φ(x) = F̄ (1 + L),    a = ⟨φ(x)⟩ / F̄.

L is the part of δ that the quasars trace, and is 0 without them. The mean of δ = F/F̄ − 1 over r is exactly L,
so the map leaves the quasars' cross-spectrum as it is. The correlation of δ is the tetrachoric series

    ξ = ξ_L + Σ_{n ≥ 1} ⟨h_n(L) h_n(L′)⟩ (ξ_r/a²)ⁿ,    h_n = φ(x) He_{n−1}(x) / (F̄ √n!),

whose first term is ξ_r. The others are short-ranged, and their power N is taken out of that of r. Powers are
in km/s rad², k⊥ in 1/rad and k∥ in s/km.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from numpy.typing import ArrayLike
from scipy import fft
from scipy.ndimage import map_coordinates
from scipy.special import factorial, ndtr, ndtri

from lyapx.errors import LyapxError
from lyapx.maths.mocks.mean_flux import mean_flux
from lyapx.maths.mocks.sight_lines import SightLines, chebyshev_nodes, polynomial_weights
from lyapx.maths.theory.base import P3D
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.units import Array, redshift_of_velocity, velocity_of_redshift

# ξ is tabulated at these angles, and at this many steps in v, which are those of the mock's fine grid.
_ANGLES = np.geomspace(3e-7, 0.03, 110)
_N_STEPS = 256
_ORDERS_IN_R, _ORDERS_IN_L = 80, 4
# ⟨r²⟩/a². At 1 the flux would be only 0 or 1. Up to here, the orders that are left out hold under 0.1% of
# the variance.
_STEEPEST = 0.97
# F̄ (1 + L) is kept this far from 0 and 1.
_EDGE = 1e-4
# Where N nears the target, the power of r fades over this fraction of it. A kink would make Px ring.
_SOFTNESS = 0.03
_DAMPING, _TOLERANCE, _MOST_ROUNDS = 0.5, 1e-4, 200
_N_TABULATED_REDSHIFTS = 64


@dataclass(frozen=True, eq=False)
class _Solution:
    """At one redshift.

    Attributes:
        higher_orders: (k⊥, k∥) N.
        smoothing: (k∥,) s in rad², of the factor exp(−s k⊥²) on the power of r.
        slope, steepness: a, and ⟨r²⟩/a².
        traced_fraction: The response of δ to L, which is below 1 if F̄ (1 + L) often passes 1.
    """

    higher_orders: Array
    smoothing: Array
    slope: float
    steepness: float
    traced_fraction: float


class BoundedFlux:
    """The map, and the power that r must have.

    Args:
        target: The P3D that δ − L is to have.
        traced: That of L, or None.

    Attributes:
        traced_fraction: The lowest response of δ to L at any redshift. It multiplies the cross-spectrum.
    """

    def __init__(self, target: P3D, lines: SightLines, *, traced: P3D | None = None) -> None:
        self._target, self._traced = target, traced
        self._k_par = np.linspace(0, lines.k_par[-1], _N_STEPS // 2 + 1)
        n_nodes = 5 + int((lines.v_last - lines.v_first) / 40_000)
        nodes = chebyshev_nodes(lines.v_first, lines.v_last, n_nodes)
        solved = [_solve(target, traced, float(z), self._k_par) for z in redshift_of_velocity(nodes)]

        self._velocity = np.linspace(lines.v_first, lines.v_last, _N_TABULATED_REDSHIFTS)
        weights = polynomial_weights(nodes, self._velocity)
        size = np.array([each.higher_orders[0, 0] for each in solved]) + 1e-300
        shapes = np.array([each.higher_orders for each in solved]) / size[:, None, None]
        self._higher_orders = np.tensordot(weights * np.exp(weights @ np.log(size))[:, None], shapes, axes=1)
        self._smoothing = weights @ np.array([each.smoothing for each in solved])
        self._slope = weights @ np.array([each.slope for each in solved])
        self._steepness = weights @ np.array([each.steepness for each in solved])
        self.traced_fraction = min(each.traced_fraction for each in solved)

    def gaussian_power(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The P3D of r. The arguments broadcast."""
        target = self._target(np.asarray(z), np.asarray(k_perp), np.asarray(k_par))
        smoothing = _interpolate(self._smoothing, self._z_index(z), self._k_par_index(k_par))
        left = _soft_difference(target, self.higher_orders(z, k_perp, k_par))
        return left * np.exp(-np.maximum(smoothing, 0) * np.square(k_perp))

    def higher_orders(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """N, the power that the map adds."""
        grid = k_perp_grid()
        k_perp_index = np.interp(np.asarray(k_perp, dtype=float), grid, np.arange(len(grid)))
        return _interpolate(self._higher_orders, self._z_index(z), k_perp_index, self._k_par_index(k_par))

    def __call__(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The P3D that δ has: the target and that of L, wherever they can be reached."""
        power = self.gaussian_power(z, k_perp, k_par) + self.higher_orders(z, k_perp, k_par)
        if self._traced is None:
            return power
        return power + self._traced(np.asarray(z), np.asarray(k_perp), np.asarray(k_par))

    def largest_miss(self) -> float:
        """By what fraction the P1D or the P3D of δ departs from its aim, at worst, to half the highest k∥.

        For P3D it is sought at k⊥ from 20 to 20,000, and where the aim is over a thousandth of its peak.
        """
        z = redshift_of_velocity(self._velocity[::9])[:, None, None]
        k_perp, k_par = k_perp_grid()[:, None], self._k_par[: _N_STEPS // 4]
        aim = self._target(z, k_perp, k_par) + (0 if self._traced is None else self._traced(z, k_perp, k_par))
        miss = self(z, k_perp, k_par) - aim
        matters = (k_perp > 20) & (k_perp < 20_000) & (aim > 1e-3 * aim.max(axis=(1, 2), keepdims=True))
        in_p1d = (_to_angles()[0] @ miss) / (_to_angles()[0] @ aim)
        return float(np.abs(np.r_[in_p1d.ravel(), miss[matters] / aim[matters]]).max())

    def on_grid(self, velocity: Array) -> "FluxMap":
        """The map at some v in km/s."""
        steepness = np.interp(velocity, self._velocity, self._steepness)
        return FluxMap(
            mean=mean_flux(redshift_of_velocity(velocity)).astype(np.float32),
            slope=np.interp(velocity, self._velocity, self._slope).astype(np.float32),
            width=np.sqrt(1 - steepness).astype(np.float32),
        )

    def _z_index(self, z: ArrayLike) -> Array:
        return np.interp(velocity_of_redshift(z), self._velocity, np.arange(len(self._velocity)))

    def _k_par_index(self, k_par: ArrayLike) -> Array:
        return np.abs(k_par) / self._k_par[1]


@dataclass(frozen=True, eq=False)
class FluxMap:
    """F̄, a and √(1 − ⟨r²⟩/a²) in some cells, each (cells,)."""

    mean: Array
    slope: Array
    width: Array

    def contrast(self, gaussian: Array, traced: Array | float = 0.0) -> Array:
        """δ from r and L, which are (..., cells)."""
        return ndtr((_threshold(self.mean, traced) + gaussian / self.slope) / self.width) / self.mean - 1


def _solve(target: P3D, traced: P3D | None, z: float, k_par: Array) -> _Solution:
    """Iterate P_r = target − N[P_r].

    Beyond the pressure scale N exceeds the target, which no r can mend. That surplus is taken from the
    highest k⊥ of r, so that P1D is the target's, and Px changes only at angles of a few arcseconds.
    """
    k_perp = k_perp_grid()[:, None]
    shape = (len(k_perp), len(k_par))
    wanted = np.broadcast_to(target(np.asarray(z), k_perp, k_par), shape)
    of_traced = np.zeros(shape) if traced is None else traced(np.asarray(z), k_perp, k_par)
    flux = float(mean_flux(z))
    slope, traced_fraction, terms = _series(flux, _correlation(of_traced, k_par))
    to_p1d = _to_angles()[0]
    wanted_p1d = to_p1d @ wanted
    variance = _correlation(wanted, k_par)[0, 0]
    highest = slope**2 * _STEEPEST + _sum_series(terms[:, 0, 0], _STEEPEST)
    if variance > highest:
        raise LyapxError(
            f"no flux between 0 and 1 has this model's power: at z = {z:.2f} the mean flux of {flux:.2f} "
            f"leaves room for a variance of {highest:.3f} in δ, and the model asks for {variance:.3f}. "
            "Lower the model's bias, or set mock.flux = gaussian"
        )

    power, smoothing = 0.6 * wanted, np.zeros(len(k_par))
    for _ in range(_MOST_ROUNDS):
        latent = _correlation(power, k_par) / slope**2
        added = _sum_series(terms, np.minimum(latent, _STEEPEST))
        added_p1d, higher_orders = _power(added, k_par)
        left = _soft_difference(wanted, higher_orders)
        smoothing = _smoothing(left, np.maximum(wanted_p1d - added_p1d, 0.02 * wanted_p1d), start=smoothing)
        step = left * np.exp(-smoothing * k_perp**2) - power
        # A steep map answers a change in r's variance with several times that change in N.
        power = power + step * min(_DAMPING, 1.5 / (1 + _response(terms[:, 0, 0], latent[0, 0]) / slope**2))
        if np.all(to_p1d @ np.abs(step) <= _TOLERANCE * wanted_p1d.max()):
            break
    else:
        raise LyapxError(f"found no flux between 0 and 1 with this model's power at z = {z:.2f}")
    return _Solution(
        higher_orders=higher_orders,
        smoothing=smoothing,
        slope=slope,
        steepness=float(latent[0, 0]),
        traced_fraction=traced_fraction,
    )


def _series(flux: float, traced: Array) -> tuple[float, float, Array]:
    """a, the response of δ to L, and the coefficients (orders, angles, steps) of the series, given ξ_L.

    Each is itself a Hermite series in ξ_L. The first lacks the a² that makes the term ξ_r.
    """
    unit, weights = hermegauss(80)
    weights, variance = weights / weights.sum(), max(traced[0, 0], 1e-12)
    x = _threshold(flux, np.sqrt(variance) * unit)
    n, m = np.arange(1, _ORDERS_IN_R + 1), np.arange(_ORDERS_IN_L)
    density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    h = (density / flux)[:, None] * hermevander(x, _ORDERS_IN_R - 1) / np.sqrt(factorial(n))
    projections = (h.T * weights) @ hermevander(unit, _ORDERS_IN_L - 1) / np.sqrt(factorial(m))
    slope = float(projections[0, 0])
    projections[0, 0] = 0
    terms = np.tensordot(projections**2, (traced / variance) ** m[:, None, None], axes=1)
    response = weights @ (unit * ndtr(x) / flux) / np.sqrt(variance)
    return slope, float(response), terms


def _sum_series(terms: Array, latent: Array | float) -> Array:
    """Σ terms[n − 1] latentⁿ."""
    total = np.zeros(terms.shape[1:])
    for term in terms[::-1]:
        total += term
        total *= latent
    return total


def _response(terms: Array, latent: float) -> float:
    """The derivative of that sum at one point."""
    orders = np.arange(1, len(terms) + 1)
    return float(np.sum(orders * terms * min(latent, _STEEPEST) ** (orders - 1)))


def _smoothing(power: Array, p1d: Array, *, start: Array) -> Array:
    """(k∥,) the s ≥ 0 for which power × exp(−s k⊥²) has this P1D: a step of Newton's method in its log."""
    k_squared = k_perp_grid()[:, None] ** 2
    smoothed = power * np.exp(-start * k_squared)
    now, slope = _to_angles()[0] @ smoothed + 1e-300, _to_angles()[0] @ (smoothed * k_squared) + 1e-300
    return np.maximum(start + np.log(now / (p1d + 1e-300)) * now / slope, 0)


def _soft_difference(target: Array, taken: Array) -> Array:
    """target − taken, where that is well above 0."""
    left = 1 - np.minimum(np.maximum(taken, 0), 100 * target) / np.maximum(target, 1e-300)
    return target * _SOFTNESS * np.logaddexp(0, left / _SOFTNESS)


def _threshold(flux: Array | float, traced: Array | float) -> Array:
    """x."""
    return ndtri(np.clip(flux * (1 + traced), _EDGE, 1 - _EDGE))


def _correlation(power: Array, k_par: Array) -> Array:
    """(1 + angles, steps) ξ at θ = 0 and at `_ANGLES`, from a P3D (k⊥, k∥) that ends at the last k∥."""
    px = _to_angles() @ power
    px[:, -1] /= 2
    return fft.dct(px, type=1, n=_N_STEPS + 1) * k_par[1] / (2 * np.pi)


def _power(correlation: Array, k_par: Array) -> tuple[Array, Array]:
    """The reverse: P1D (k∥,) and P3D (k⊥, k∥)."""
    px = fft.idct(correlation, type=1)[:, : len(k_par)] * 2 * np.pi / k_par[1]
    return px[0], _from_angles() @ px[1:]


@cache
def _to_angles() -> Array:
    return hankel_matrix(k_perp_grid(), np.r_[0, _ANGLES])


@cache
def _from_angles() -> Array:
    """The Hankel transform is its own inverse, but for 4π²."""
    return 4 * np.pi**2 * hankel_matrix(_ANGLES, k_perp_grid())


def _interpolate(table: Array, *indices: Array) -> Array:
    """Linearly, at fractional indices that broadcast."""
    points = np.broadcast_arrays(*indices)
    values = map_coordinates(table, np.reshape(points, (len(points), -1)), order=1, mode="nearest")
    return values.reshape(points[0].shape)
