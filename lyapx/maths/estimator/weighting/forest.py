"""Inverse-covariance weighting of one forest: from δ to u = Rᵗ C⁻¹ δ and W = Rᵗ C⁻¹ R.

C = R S_fid Rᵗ + N is the paper's Eq. (27). In its notation, u is Rᵗ y (Eq. 30) and W is C_R⁻¹ (Eq. 33). Both
are dimensionless, and lie on the cells of a regular grid in velocity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import gaussian_filter1d

from lyapx.errors import LyapxError
from lyapx.maths.bands import hats
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.local.weights import Segments
from lyapx.maths.estimator.storage import matrix_names
from lyapx.maths.estimator.weighted_forests import pack
from lyapx.maths.estimator.weighting.fiducial import FiducialSignal, checked_power
from lyapx.maths.estimator.weighting.response import PixelWindows, response
from lyapx.maths.estimator.weighting.whitening import Whitening
from lyapx.maths.forest import Forest
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import Array

# Weights never assume less noise than this, so that a noiseless forest has an invertible covariance.
NOISE_FLOOR = 1e-7
# Above this noise variance, C is conditioned well enough for float32.
SINGLE_PRECISION_NOISE = 1e-3
# The wavenumbers (s/km) at which the fiducial power may be cut. Forests that pick the same one share S.
K_CUTS = 0.1 * 2.0 ** (np.arange(-6, 9) / 2)


@dataclass(frozen=True, eq=False)
class WeightedForest:
    """What the sums need of one forest.

    Attributes:
        start, size: The finest cells that it covers.
        arrays: Its part of each array of `Storage`.
        z_weight: (N_z,) its rough large-scale weight under each z hat.
        n_terms: How many smooth shapes were marginalised.
        reduced_chi2: δᵗ C⁻¹ δ per degree of freedom, in the realisation where that is largest.
    """

    start: int
    size: int
    arrays: dict[str, Array]
    z_weight: Array
    n_terms: int
    reduced_chi2: float


class Weighting:
    """Weights forests with C = R S_fid Rᵗ + N, marginalising their continuum polynomials and templates.

    `noise_smoothing` is the σ in km/s of a Gaussian that smooths the N in C. With `local`, the forests get
    local weights.
    """

    def __init__(self, basis: Basis, p1d: P1D, *, noise_smoothing: float = 0.0, local: bool = False) -> None:
        self.basis, self.p1d, self.noise_smoothing = basis, p1d, noise_smoothing
        self._segments = Segments(basis.grids) if local else None
        bands = basis.bands
        self._power_at_cuts = checked_power(p1d, bands.z, 0.9 * K_CUTS).max(axis=0)
        self._large_scale_power = checked_power(p1d, bands.z, np.array([1e-3]))[:, 0]
        self._smallest_power = checked_power(p1d, bands.z, np.array([bands.k_reach()])).min()
        self._signals: dict[tuple[float, type], FiducialSignal] = {}

    def __call__(self, forest: Forest, *, keep_matrix: bool = True) -> WeightedForest:
        """Weight one forest. With local weights, its W is dropped unless `keep_matrix`."""
        grids, usable = self.basis.grids, forest.usable
        windows = PixelWindows(forest)
        true_noise = np.minimum(forest.noise[usable], 1e20)
        noise = np.maximum(self._smoothed(forest) if self.noise_smoothing else true_noise, NOISE_FLOOR)
        dtype = grids.dtype if noise.min() > SINGLE_PRECISION_NOISE else np.float64
        templates, delta = _templates_and_residual(forest, noise)
        values, starts = response(windows, grids.grid, dtype)

        system = Whitening(np.c_[templates, delta], values, starts - starts[0])
        self._fiducial(windows, noise, dtype).fill_covariance(system.matrix, windows)
        if not system.solve(noise):
            raise LyapxError(
                f"the covariance of forest {forest.id} is not positive definite: "
                "is the fiducial P1D smooth in z and k?"
            )

        # With C = Uᵗ U, "white" means times U⁻ᵗ. Infinite prior variance projects the white templates out.
        n_templates = templates.shape[1]
        white_response = system.response
        white_templates = _orthonormal(system.vectors[:, :n_templates])
        white_delta = system.vectors[:, n_templates:]
        residual = white_delta - white_templates @ (white_templates.T @ white_delta)
        on_grid = white_response.T @ np.c_[white_templates, residual]
        templates_on_grid, data = np.hsplit(on_grid, [n_templates])
        weight = system.gram(less=templates_on_grid)

        start, size = int(starts[0]), len(weight)
        noise_bias = np.zeros(self.basis.bands.shape)
        if not np.array_equal(noise, true_noise):
            # u = gainᵗ δ, so noise that the weights do not know of adds gainᵗ ΔN gain to ⟨u uᵗ⟩.
            projected_response = white_response - white_templates @ templates_on_grid.T
            gain = solve_triangular(system.factor, projected_response, check_finite=False)
            excess = gain.T @ (gain * (true_noise - noise).astype(dtype)[:, None])
            cells = slice(start, start + size)
            if self._segments is None:
                noise_bias = self.basis.traces(excess, cells)
            else:
                # Local weights take the gradient from the whole S_α, which is also many times quicker here.
                noise_bias = self.basis.signal.inner_products(noise_bias.shape[1], cells, cells, excess)

        weight, data = weight.astype(grids.dtype, copy=False), data.astype(grids.dtype)
        arrays = self._arrays(start, weight, data, keep_matrix=keep_matrix)
        chi2 = np.sum(residual.astype(float) ** 2, axis=0).max()
        # Templates beyond the first two are taken to be narrow, like sky lines.
        n_terms = min(n_templates, 2 if forest.continuum_order is None else forest.continuum_order + 3)
        return WeightedForest(
            start=start,
            size=size,
            arrays=arrays | {"noise_bias": noise_bias[None]},
            z_weight=self._z_weight(windows, noise),
            n_terms=n_terms,
            reduced_chi2=chi2 / max(len(noise) - n_templates, 1),
        )

    def _arrays(self, start: int, weight: Array, data: Array, *, keep_matrix: bool) -> dict[str, Array]:
        """What is stored of W (c, c) and u (c, R). On a coarser level they are Dᵗ W D and Dᵗ u."""
        levels = self.basis.grids.levels
        data_by_level = [level.coarser_data(start, data)[1] for level in levels]
        arrays = {}
        if self._segments is None:
            for number, level in enumerate(levels):
                weight_name, data_name = matrix_names(number)
                arrays[weight_name] = pack(level.coarser_weight(start, weight))
                arrays[data_name] = data_by_level[number]
            return arrays

        cells, n_k = slice(start, start + len(weight)), len(self.basis.bands.k_par)
        local_weights = self._segments.local_weights(weight, start)
        arrays["compact"] = np.concatenate([*data_by_level, local_weights], axis=None)
        arrays["trace"] = self.basis.signal.inner_products(n_k, cells, cells, weight)[None]
        weight_name, data_name = matrix_names(0)
        arrays[weight_name] = pack(weight) if keep_matrix else np.zeros(0, weight.dtype)
        arrays[data_name] = data if keep_matrix else data[:0]
        return arrays

    def _smoothed(self, forest: Forest) -> Array:
        """The noise of the usable pixels, smoothed. Outliers such as sky lines keep their own."""
        usable = forest.usable
        noise = np.minimum(forest.noise, 1e20)
        typical = usable & (noise <= 10 * np.median(noise[usable]))
        sigma = self.noise_smoothing / np.median(forest.pixel_width)
        total = gaussian_filter1d(np.where(typical, noise, 0), sigma, mode="constant")
        count = gaussian_filter1d(typical.astype(float), sigma, mode="constant")
        return np.divide(total, count, out=noise, where=typical)[usable]

    def _fiducial(self, windows: PixelWindows, noise: Array, dtype: type) -> FiducialSignal:
        """S_fid, up to where the pixels stop seeing it, aliased or not."""
        single = self.basis.grids.single_precision
        floor = min(np.min(noise * windows.width), self._smallest_power) * (1e-3 if single else 1e-5)
        unseen = self._power_at_cuts * windows.envelope(0.9 * K_CUTS) <= floor
        beyond_pixels = max(0.089, np.pi / windows.width.min()) <= 0.9 * K_CUTS
        high_enough = K_CUTS[unseen | beyond_pixels]
        k_cut = high_enough[0] if len(high_enough) else K_CUTS[-1]
        if (k_cut, dtype) not in self._signals:
            attenuation = 90.0 if dtype is np.float32 else 120.0
            self._signals[k_cut, dtype] = FiducialSignal(
                self.p1d, self.basis.bands, k_cut=k_cut, dtype=dtype, attenuation=attenuation
            )
        return self._signals[k_cut, dtype]

    def _z_weight(self, windows: PixelWindows, noise: Array) -> Array:
        """(N_z,) ∫ dv hat_z / (P1D + noise power) on large scales."""
        nodes = self.basis.bands.velocity
        power = np.interp(windows.velocity, nodes, self._large_scale_power) + noise * windows.width
        return hats(nodes, windows.velocity) @ (windows.width / power)


@dataclass(frozen=True, eq=False)
class RegionWeighting:
    """The Lyα and the Lyβ region each have a fiducial P1D of their own."""

    lya: Weighting
    lyb: Weighting

    @classmethod
    def of(cls, basis: Basis, p1d: P1D, lyb_p1d: P1D, *, noise_smoothing: float, local: bool) -> Self:
        lya, lyb = (
            Weighting(basis, each, noise_smoothing=noise_smoothing, local=local) for each in (p1d, lyb_p1d)
        )
        return cls(lya=lya, lyb=lyb)

    def __call__(self, forest: Forest, *, keep_matrix: bool = True) -> WeightedForest:
        weighting = self.lyb if forest.is_lyb else self.lya
        return weighting(forest, keep_matrix=keep_matrix)

    def each(self, forests: Sequence[Forest], *, keep_matrix: Array) -> list[WeightedForest]:
        """Weight n forests, and keep the W of those that a mask (n,) flags."""
        return [self(forest, keep_matrix=keep) for forest, keep in zip(forests, keep_matrix, strict=True)]


def _templates_and_residual(forest: Forest, noise: Array) -> tuple[Array, Array]:
    """Independent templates (n, r), and δ (n, realisations) without its best fit to them.

    The fit changes nothing in exact arithmetic. Made in float64, it keeps a large offset out of float32.
    """
    usable = forest.usable
    velocity = forest.velocity[usable]
    shapes = np.zeros((len(velocity), 0))
    if forest.continuum_order is not None:
        x = (velocity - velocity.mean()) / max(np.ptp(velocity) / 2, 1.0)
        shapes = np.polynomial.legendre.legvander(x, forest.continuum_order)
    if forest.templates is not None:
        shapes = np.c_[shapes, forest.templates[:, usable].T]
    scale = np.sqrt(noise + 0.1)[:, None]
    shapes = shapes[:, np.any(shapes != 0, axis=0)] / scale
    delta = np.atleast_2d(forest.delta)[:, usable].T / scale
    if shapes.size:
        vectors, values, _ = np.linalg.svd(shapes / np.linalg.norm(shapes, axis=0), full_matrices=False)
        shapes = vectors[:, values > 1e-9 * values[0]]
    return shapes * scale, (delta - shapes @ (shapes.T @ delta)) * scale


def _orthonormal(columns: Array) -> Array:
    """(n, r) orthonormal columns that span independent ones. Their few products are taken in float64."""
    if not columns.size:
        return columns
    wide = columns.astype(float)
    return (wide @ np.linalg.inv(np.linalg.cholesky(wide.T @ wide)).T).astype(columns.dtype)
