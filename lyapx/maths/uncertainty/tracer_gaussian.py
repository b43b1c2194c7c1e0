"""The Gaussian covariance of the tracer × forest spectrum: the power that goes into `tracer_sky`.

The model gives only shapes. The tracers' bias, its tilt in redshift, and the offset and dispersion of their
redshifts are fitted to the measured cross-spectrum. They then give the tracers' own linear clustering. For
close pairs, where it is far from linear, it is corrected to that of the catalogue.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import least_squares

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracer_measurement import N_PARTS, REAL, TracerMeasurement
from lyapx.maths.uncertainty.blocks import diagonals, fisher_roots, matrix_power, restricted
from lyapx.maths.uncertainty.gaussian import (
    PX_PRIOR_MEAN,
    GaussianCovariance,
    band_coordinates,
    mean_over_modes,
)
from lyapx.maths.uncertainty.measured_sky import MeasuredSky
from lyapx.maths.uncertainty.radial_modes import Rings
from lyapx.maths.uncertainty.tracer_sky import MIN_TRACER_VARIANCE, TracerBlocks, TracerModes, TracerSky
from lyapx.maths.uncertainty.tracer_statistics import CLOSE_ANGLES, CLOSE_VELOCITIES
from lyapx.maths.units import Array

# Widths of the priors about the model, which matter only if the tracers are hardly detected.
BIAS_PRIOR_WIDTH = 3.0
TILT_PRIOR_WIDTH = 0.2  # in ln Px, for each Z_SCALE
OFFSET_PRIOR_WIDTH = 300.0  # km/s
DISPERSION_PRIOR_WIDTH = 600.0  # km/s
# The forests' power is taken to be at least this fraction of the model's, when the tracers' is inferred.
MIN_FOREST_POWER = 0.1


@dataclass(frozen=True, eq=False)
class FittedPower:
    """The size of the power, from which the Gaussian covariance is made.

    Attributes:
        amplitudes: (4,) of the forests' own Px, as `GaussianCovariance.amplitudes` gives them.
        bias: The tracers', at the model's pivot.
        tilt: Of ln of the tracers' contrast, for each Z_SCALE.
        offset, dispersion: Of their redshifts, in km/s.
    """

    amplitudes: Array
    bias: float
    tilt: float
    offset: float
    dispersion: float


class TracerCovariance:
    """The Gaussian X of one survey's tracers. Their weights are in units of `weight_scale`.

    Attributes:
        tracers: The measurement.
        forests: The Gaussian covariance of the same survey's forests.
    """

    def __init__(self, measurement: Measurement, model: FluxPower) -> None:
        tracers = measurement.tracers
        if tracers is None or tracers.statistics is None or measurement.sky is None:
            raise LyapxError("the measurement lacks the statistics of its tracers: run lyapx-correlate again")
        self._measurement, self._model, self.tracers = measurement, model, tracers
        self._statistics = tracers.statistics
        self.forests = GaussianCovariance(measurement, model)
        self._sky = TracerSky(
            tracers.statistics, tracers.theta_edges, removes_mean=bool(tracers.mean_share.any())
        )
        window = measurement.window
        cross, auto = _px_in_rings(tuple(window.z), tuple(window.k), tuple(tracers.theta_edges), model)
        self._cross_px, self._auto_px = mean_over_modes(window, cross), mean_over_modes(window, auto)
        self._auto_on_grid = auto
        in_bins = np.einsum("rt,nrzk->ntzk", Rings(tracers.theta_edges).bin_mean, cross)
        self._cross_bands = tracers.window.project(in_bins)[..., : tracers.bands.size]
        self._z, _ = band_coordinates(tracers.bands)
        self._k_par = np.tile(tracers.bands.k_par, len(tracers.bands.z))

    def __call__(
        self, power: FittedPower, *, n_regions: int = 1, before_mean_removal: bool = False
    ) -> TracerBlocks:
        """The tracers' blocks of X, or with `n_regions` the part that does not cross their borders."""
        measurement, sky = self._measurement, self.forests.sky
        assert isinstance(sky, MeasuredSky)
        information = by_row(diagonals(self.tracers.fisher))[REAL::N_PARTS] / self.tracers.weight_scale
        fisher_ratio = information * reciprocal(diagonals(measurement.fisher)[P1D_ROW])
        return self._sky.relative_covariance(
            self._modes(power),
            root_fisher_ratio=np.sqrt(fisher_ratio.clip(min=0)).T,
            p1d_share=sky.p1d_share,
            same_region=sky.same_region(n_regions),
            before_mean_removal=before_mean_removal,
        )

    def shared_with(self, other: "TracerCovariance", power: FittedPower) -> Array:
        """(P, 2B, 2B) X between this survey and one of other forests, with the same tracers and sky."""
        return self._sky.shared(self._modes(power), other._sky, other._modes(power))

    def shuffled(self, power: FittedPower) -> tuple[Array, Array]:
        """The mean bands (B, 2P) in km/s, and X (P, 2B, 2B), if these are tracers with permuted redshifts.

        They then know of the field only through its mean over the whole sky.
        """
        true = self._modes(power)
        rings = Rings(self.tracers.theta_edges, extended=True)
        mean = true.cross_px @ rings.bin_mean @ self._statistics.bin_shares
        modes = TracerModes(
            forests=true.forests,
            cross_px=np.broadcast_to(mean[:, None], true.cross_px.shape),
            phase=true.phase,
            auto_px=np.zeros_like(true.auto_px),
        )
        no_p1d = np.zeros((len(mean), len(self.tracers.n_pairs)))
        blocks = self._sky.relative_covariance(modes, root_fisher_ratio=no_p1d, p1d_share=no_p1d[:, :1])
        bands = np.zeros(self.tracers.gradient.shape)
        if not self.tracers.mean_share.any():
            bands[:] = np.r_[mean * np.cos(true.phase), mean * np.sin(true.phase)]
        return bands, blocks.tracers

    def bands(self, power: FittedPower) -> Array:
        """(B, 2P) the expected bands in km/s."""
        without_bias, per_bias = self._cross_bands
        factor = self._tracer_factor(power) * self._forest_factor(power.amplitudes)
        px = (without_bias + power.bias * per_bias) * factor
        px = px - self.tracers.mean_share @ px
        return np.hstack([px.real, px.imag])

    def whitening(self, power: FittedPower) -> Array:
        """(P, 2B, 2B) X^−½ of the tracers' rows alone. It ignores each row's last band in k∥."""
        tracers = self.tracers
        is_inner = np.array([np.tile(tracers.bands.first(n_k - 1), N_PARTS) for n_k in tracers.n_bands])
        kept = by_row(is_inner & (diagonals(tracers.fisher) > 0))
        whitening = matrix_power(restricted(self(power).tracers, kept), -0.5, floor=MIN_TRACER_VARIANCE)
        return np.where(kept.T[:, None, :], whitening, 0.0) / np.sqrt(tracers.weight_scale)

    def _modes(self, power: FittedPower) -> TracerModes:
        size = np.abs(self._tracer_factor(power))
        cross = np.tensordot([1, power.bias], self._cross_px, axes=1)
        auto = np.tensordot([1, power.bias, power.bias**2], self._auto_px, axes=1)
        return TracerModes(
            forests=self.forests.modes(self._measurement.gradient, power.amplitudes),
            cross_px=(cross * size * self._forest_factor(power.amplitudes)).T,
            phase=self._k_par * power.offset,
            auto_px=(auto * size**2 + self._close_excess(power)).T,
        )

    def _close_excess(self, power: FittedPower) -> Array:
        """(rings, P) the Px in km/s by which the tracers' measured ξ exceeds the linear one, at any z."""
        window, rings = self._measurement.window, Rings(self.tracers.theta_edges)
        # The linear Px at the redshifts of the close pairs, whose number goes as the density squared.
        z_share = np.interp(window.z, self.tracers.bands.z, self._statistics.density**2)
        z_share = z_share * reciprocal(z_share.sum())
        tilt = np.interp(
            window.z, self.tracers.bands.z, np.exp(2 * power.tilt * self._z[:: len(self.tracers.bands.k_par)])
        )
        linear = np.einsum("n,z,nrzk->rk", [1, power.bias, power.bias**2], z_share * tilt, self._auto_on_grid)
        errors = self._model.updated(tracer_dispersion=power.dispersion).redshift_errors(window.k)
        linear *= np.abs(errors) ** 2

        in_ring = np.searchsorted(CLOSE_ANGLES, rings.theta) == np.arange(1, len(CLOSE_ANGLES))[:, None]
        ring_mean = np.where(in_ring, rings.areas, 0.0)
        ring_mean *= reciprocal(ring_mean.sum(axis=1, keepdims=True))
        # ∫ dΔv cos(k∥ Δv) over each bin of |Δv|, for one sign of Δv: (bins, k).
        edges = CLOSE_VELOCITIES[:, None]
        cosines = np.diff(edges * np.sinc(edges * window.k / np.pi), axis=0)
        linear_xi = trapezoid((ring_mean @ linear)[:, None] * cosines, window.k) / (
            np.pi * np.diff(CLOSE_VELOCITIES)
        )
        excess_xi = np.nan_to_num(self._statistics.close_correlation - linear_xi)
        # It fades out toward the last Δv, where it is mostly noise.
        fade = np.cos(np.pi / 2 * CLOSE_VELOCITIES[:-1] / CLOSE_VELOCITIES[-1])
        excess = np.where(in_ring.T, 2.0, 0.0) @ (excess_xi * fade) @ cosines
        return mean_over_modes(window, np.repeat(excess[:, None], len(window.z), axis=1))

    def _tracer_factor(self, power: FittedPower) -> Array:
        """(P,) the complex factor on the tracers' contrast."""
        model = self._model.updated(tracer_offset=power.offset, tracer_dispersion=power.dispersion)
        return np.exp(power.tilt * self._z) * model.redshift_errors(self._k_par)

    def _forest_factor(self, amplitudes: Array) -> Array:
        """(P,) the factor on the forests' contrast: the root of that on their power."""
        fitted, model = self.forests.bands(amplitudes), self.forests.bands(PX_PRIOR_MEAN)
        areas = np.r_[0, np.diff(self.tracers.theta_edges**2)]
        ratio = areas @ (fitted * model) * reciprocal(areas @ model**2)
        return np.sqrt(np.maximum(ratio, MIN_FOREST_POWER))


def fit_power(measurement: Measurement, model: FluxPower) -> FittedPower:
    """The power that fits a survey, or the parts of a sum, weighted by the covariance of the model."""
    amplitudes = GaussianCovariance(measurement, model).amplitudes(measurement.gradient)
    bias, offset, dispersion = (
        model.parameter(name).value for name in ("tracer_bias", "tracer_offset", "tracer_dispersion")
    )

    def power_at(steps: Array) -> FittedPower:
        """The steps from the model are in units of the priors' widths. Px is smooth in the dispersion²."""
        return FittedPower(
            amplitudes=amplitudes,
            bias=bias + BIAS_PRIOR_WIDTH * steps[0],
            tilt=TILT_PRIOR_WIDTH * steps[1],
            offset=offset + OFFSET_PRIOR_WIDTH * steps[2],
            dispersion=np.sqrt(max(dispersion**2 + DISPERSION_PRIOR_WIDTH**2 * steps[3], 0)),
        )

    surveys = []
    for part in measurement.parts or [measurement]:
        gaussian = TracerCovariance(part, model)
        roots, inverse_roots = tracer_roots(gaussian.tracers)
        data = np.einsum("tab,tb->ta", inverse_roots, gaussian.tracers.gradient)
        surveys.append((gaussian, data, roots.mT, gaussian.whitening(power_at(np.zeros(4)))))

    def residuals(steps: Array) -> Array:
        misfits = [steps]
        for gaussian, data, response, whitening in surveys:
            expected = response @ gaussian.bands(power_at(steps))[:, :, None]
            misfits.append((whitening @ by_row(data - expected[:, :, 0]).T[:, :, None]).ravel())
        return np.concatenate(misfits)

    no_dispersion = -((dispersion / DISPERSION_PRIOR_WIDTH) ** 2)
    bounds = [-10, -5, -5, no_dispersion], [10, 5, 5, 20]
    best = least_squares(residuals, [0, 0, 0, 0.01], bounds=bounds, ftol=1e-10, xtol=1e-10)
    return power_at(best.x)


@lru_cache(maxsize=3)
def tracer_roots(tracers: TracerMeasurement) -> tuple[Array, Array]:
    """L and L⁻¹ of the tracers' θ bins, each (B, 2P, 2P). The fit and the covariance both need them."""
    return fisher_roots(tracers.fisher)


def by_row(values: Array) -> Array:
    """(..., 2B, P) from (..., B, 2P): a row for the real part of each θ bin, and one for the imaginary."""
    return values.reshape(*values.shape[:-2], N_PARTS * values.shape[-2], -1)


@lru_cache(maxsize=2)
def _px_in_rings(
    z: tuple[float, ...], k_par: tuple[float, ...], theta_edges: tuple[float, ...], model: FluxPower
) -> tuple[Array, Array]:
    """Px in km/s without redshift errors, as coefficients of the powers of the tracers' bias.

    They are (2, rings, len(z), len(k_par)) for tracer × forest, and (3, ...) for the tracers' own.
    """
    grid = np.array(z)[:, None, None], k_perp_grid(), np.array(k_par)[:, None]
    to_px = hankel_matrix(k_perp_grid(), Rings(np.array(theta_edges)).theta)
    biases = np.array([1.0, 2.0, 3.0])
    models = [model.updated(tracer_bias=bias, tracer_offset=0.0, tracer_dispersion=0.0) for bias in biases]

    def coefficients(p3d: list[Array]) -> Array:
        from_values = np.linalg.inv(np.vander(biases[: len(p3d)], increasing=True))
        return np.inner(to_px, np.tensordot(from_values, p3d, axes=1)).swapaxes(0, 1)

    cross = coefficients([each.tracer_cross(*grid).real for each in models[:2]])
    return cross, coefficients([each.tracer_auto(*grid) for each in models])
