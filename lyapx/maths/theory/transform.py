"""From a P3D to the Px of a measurement's θ bins, on its window's grid: quickly, and without aliasing."""

import logging
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import make_interp_spline

from lyapx.errors import LyapxError
from lyapx.maths.ripples import SplineProjection
from lyapx.maths.theory.base import P3D
from lyapx.maths.theory.hankel import k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.theory.terms.term import Addition
from lyapx.maths.units import Array

log = logging.getLogger("lyapx")

# The nodes in k⊥ at which a function is tried for ripples.
_TRIAL_K_PERP = slice(None, None, 16)
# The built-in model is evaluated in pieces of the grid that fit in a processor's cache.
_Z_AT_ONCE = 3
# Outside these k⊥ in 1/rad, about 0.001 and 0.8 h/Mpc, the power is smooth in k⊥. Above them it is in z too.
# Fewer points there change Px by 3e-5 or less of its peak at each θ.
_BAO_START, _BAO_END = 5.0, 3200.0


class GridTransform:
    """Eq. (10) of the paper for one spectrum. Each Px is (n, len(z), len(k)) in km/s.

    Attributes:
        hankel: (n, N⊥), which takes P3D on `k_perp_grid()` to the mean Px of each of n θ bins.
        grid: z, k⊥ and k∥, shaped to broadcast to (N⊥, len(z), len(k)).
        is_complex: True for tracer × forest, and False for the forest's own spectrum.
    """

    def __init__(self, hankel: Array, z: Array, k: Array, *, is_complex: bool) -> None:
        self.hankel, self.z, self.k, self.is_complex = hankel, z, k, is_complex
        self.grid = z[None, :, None], k_perp_grid()[:, None, None], k[None, None, :]
        self.px_shape = len(hankel), len(z), len(k)
        self._splines = SplineProjection(k)
        self._dtype = complex if is_complex else float
        self._has_warned = False
        # Room for every pair of lines of one cosmology.
        self._px_of_shapes = lru_cache(maxsize=16)(self._transform_shapes)
        self._stacked_px = lru_cache(maxsize=3)(self._stack)

    def __reduce__(self) -> tuple:
        """A sampler's pool pickles its likelihood. The copy starts with empty caches."""
        return partial(GridTransform, is_complex=self.is_complex), (self.hankel, self.z, self.k)

    @cached_property
    def hankel_of_few(self) -> Array:
        """`hankel`, for P3D on fewer nodes in k⊥."""
        _, to_all = _few_k_perp()
        return self.hankel @ to_all

    @cached_property
    def few_redshifts(self) -> tuple[Array, Array]:
        """Chebyshev nodes in ln(1 + z), and the matrix from values there to their polynomial on the grid."""
        log_z = np.log1p(self.z)
        middle, half = (log_z[-1] + log_z[0]) / 2, (log_z[-1] - log_z[0]) / 2
        degree = 3 + int(half / 0.08)
        nodes = chebyshev.chebpts2(degree + 1)
        coefficients = np.linalg.inv(chebyshev.chebvander(nodes, degree))
        to_grid = chebyshev.chebvander((log_z - middle) / half, degree) @ coefficients
        return np.expm1(middle + half * nodes), to_grid

    def sampled(self, p3d: P3D | Array) -> Array:
        """P3D on `grid`, from a function or from values that are already there."""
        shape = (len(k_perp_grid()), len(self.z), len(self.k))
        values = np.asarray(p3d(*self.grid) if callable(p3d) else p3d)
        if not _fills(values, shape):
            raise LyapxError(f"the theory must have the grid's shape, {shape}; got {values.shape}")
        return np.broadcast_to(values.astype(self._dtype, copy=False), shape)

    def of_function(self, p3d: P3D | Array, *, always_fine: bool) -> Array:
        """Px of any function, or of its values on `grid`.

        Args:
            always_fine: Whether to sample it finely in k∥ even if it has no ripple. A fit needs that, since
                a change of method as a ripple grows would be a step in χ².
        """
        if callable(p3d) and always_fine:
            return self._finely_sampled(p3d)
        values = self.sampled(p3d)
        if not callable(p3d):
            self._warn_if_aliased(values)
        elif self._has_ripples(p3d, values):
            return self._finely_sampled(p3d)
        return np.tensordot(self.hankel, values, axes=1)

    def of_additions(self, additions: Sequence[Addition]) -> Array | float:
        """Px of their sum. Their smoothing varies slowly, so it is applied after the ripple is projected."""
        total: Array | float = 0.0
        for smoothing in {addition.smoothing for addition in additions}:
            alike = [addition for addition in additions if addition.smoothing == smoothing]
            weights = np.concatenate([addition.weights(self.z) for addition in alike])
            shapes = self._stacked_px(tuple((addition.shapes, addition.delta_v) for addition in alike))
            px = (weights.T[:, None, :] @ shapes).view(self._dtype).reshape(len(self.z), -1, len(self.k))
            total = total + px.swapaxes(0, 1) * np.exp(-0.5 * (self.k * smoothing) ** 2)
        return total

    def _stack(self, parts: tuple[tuple[P3D, float], ...]) -> Array:
        return np.concatenate([self._px_of_shapes(shapes, delta_v) for shapes, delta_v in parts], axis=1)

    def _transform_shapes(self, shapes: P3D, delta_v: float) -> Array:
        """(len(z), shapes, n · len(k)) the Px of each, with its ripple. A complex number is two real ones."""
        px = np.array([self.hankel @ shapes(z, k_perp_grid()[:, None], self.k) for z in self.z])
        if delta_v:
            ripple = self._splines.ripple(delta_v)
            px = px @ (ripple if self.is_complex else ripple.real).T
        return px.astype(self._dtype).view(float).reshape(*px.shape[:2], -1)

    def _finely_sampled(self, p3d: P3D) -> Array:
        k_perp, k_par = k_perp_grid()[:, None, None], self._splines.fine[None, None, :]
        shape = (k_perp.size, 1, k_par.size)
        # One redshift at a time, since the fine grid can have millions of points.
        px = [
            self.hankel @ np.broadcast_to(p3d(np.full((1, 1, 1), z), k_perp, k_par), shape)[:, 0]
            for z in self.z
        ]
        return np.stack(px, axis=1) @ self._splines.from_fine.T

    def _has_ripples(self, p3d: P3D, values: Array) -> bool:
        """Whether a function does anything between its `values` on the grid that their splines miss."""
        z, k_perp, _ = self.grid
        samples = values[_TRIAL_K_PERP]
        shape = (*samples.shape[:2], len(self._splines.fine))
        try:
            fine = np.asarray(p3d(z, k_perp[_TRIAL_K_PERP], self._splines.fine[None, None, :]))
            fine = np.broadcast_to(fine, shape)
        except ValueError:
            # It holds arrays that were made for the grid, so it is no more than its values there.
            self._warn_if_aliased(values)
            return False
        return not self._splines.resolves(samples, fine)

    def _warn_if_aliased(self, values: Array) -> None:
        if not self._has_warned and self._splines.looks_aliased(values[_TRIAL_K_PERP, len(self.z) // 2]):
            self._has_warned = True
            log.warning(
                "the theory's values ripple in k∥ faster than theory_grid resolves, so they are aliased. "
                "Pass the function itself, which is then sampled finely"
            )


def built_in_px(
    model: FluxPower, forests: GridTransform, tracers: GridTransform | None = None
) -> list[Array]:
    """Px of the forest's own spectrum, and then that of tracer × forest if its transform is given."""
    transforms = [forests] if tracers is None else [forests, tracers]
    # The clean forest keeps every point of the grid. Its terms cost as much again, which fewer points repay.
    if model.terms:
        k_perp, hankels = _few_k_perp()[0], [each.hankel_of_few for each in transforms]
        few_z, to_grid = forests.few_redshifts
    else:
        k_perp, hankels = k_perp_grid(), [each.hankel for each in transforms]
        few_z, to_grid = forests.z, np.eye(len(forests.z))

    def px_from(nodes: Array, z: Array) -> Array:
        return _smooth_px(model, z, k_perp[nodes], forests.k, [hankel[:, nodes] for hankel in hankels])

    has_bao = k_perp < _BAO_END
    both = px_from(has_bao, forests.z) + to_grid @ px_from(~has_bao, few_z)
    px, tracer_px = np.split(both, [len(forests.hankel)])
    px += forests.of_additions(model.additions())
    if tracers is None:
        return [px]
    with_additions = tracer_px + tracers.of_additions(model.tracer_additions())
    return [px, with_additions * model.redshift_errors(tracers.k)]


def _smooth_px(model: FluxPower, z: Array, k_perp: Array, k_par: Array, hankels: list[Array]) -> Array:
    """(T + B, len(z), len(k_par)) Px without the additions: the forest's rows, then any tracers' bins."""
    spectra = [model.forest_power, model.tracer_forest_power]
    pieces = []
    for start in range(0, len(z), _Z_AT_ONCE):
        clustering = model.clustering(z[start : start + _Z_AT_ONCE, None, None], k_perp[:, None], k_par)
        parts = [hankel @ power(clustering) for hankel, power in zip(hankels, spectra, strict=False)]
        pieces.append(np.concatenate(parts, axis=1))
    return np.concatenate(pieces).swapaxes(0, 1)


@cache
def _few_k_perp() -> tuple[Array, Array]:
    """Nodes that skip some on each side of the BAO, and the matrix from values there to all of them."""
    k = k_perp_grid()
    low, high = np.searchsorted(k, [_BAO_START, _BAO_END])
    few = np.unique(np.r_[k[:low:3], k[low:high], k[high::2], k[-1]])
    return few, make_interp_spline(np.log(few), np.eye(len(few)), k=5)(np.log(k))


def _fills(values: Array, shape: tuple[int, ...]) -> bool:
    """Whether an array has a length of 1, or the full one, along each axis of a shape."""
    return values.ndim == len(shape) and all(
        n in (1, full) for n, full in zip(values.shape, shape, strict=True)
    )
