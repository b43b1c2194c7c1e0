"""The covariance of the estimator for a Gaussian field, with the correlations between forests.

This module finds what Eqs. (C4) to (C7) of docs/errors.rst need in each band: the weights N and w̄ from the
measurement's own sums, Eq. (C8), and v and Px from a model that is first scaled to the data.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from lyapx.maths.bands import P1D_ROW, PAIR_ROWS, Bands, padded_nodes
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import diagonals, fisher_roots, outer, positive_definite, restricted
from lyapx.maths.uncertainty.measured_sky import MIN_VARIANCE_RATIO, MeasuredSky, variance_at_depth
from lyapx.maths.uncertainty.radial_modes import RadialModes, Rings
from lyapx.maths.uncertainty.sky_statistics import SkyStatistics
from lyapx.maths.uncertainty.uniform_sky import UniformSky
from lyapx.maths.units import Array
from lyapx.maths.window import Window

# The scales on which the data may differ from the model: in ln(1 + z), and in ln(k∥ + K_SMOOTH).
Z_SCALE = 0.4
K_SCALE = 2.5
K_SMOOTH = 1e-3  # s/km
# The four amplitudes: of the model, of its tilts in z and k∥, and of its change for β + 1.
PX_PRIOR_MEAN = np.array([1.0, 0.0, 0.0, 0.0])
PX_PRIOR_WIDTH = np.array([1.0, 0.5, 0.3, 0.5])
P1D_PRIOR_WIDTH = 0.3  # as a fraction of the power that the weights assume
MIN_EXCESS = -0.999  # forests cannot have negative power
# In a small dense field, X is a sum of large approximate terms, whose weakest direction can be negative.
# It is held above this fraction of the variance of independent pairs.
MIN_VARIANCE = 0.25
# A band's weight comes from the Fisher matrix of its pairs once it has many more than this.
FEW_PAIRS = 30


class GaussianCovariance:
    """X (P, T, T) of Eq. (C1) for a Gaussian field. Realisations of one geometry can share the set-up.

    Attributes:
        sky: The geometry, which does the sums over forests.
    """

    def __init__(self, measurement: Measurement, model: FluxPower) -> None:
        self._measurement, self._model = measurement, model
        self._has_data = diagonals(measurement.fisher) > 0
        self.sky, total_weight = _sky_and_total_weight(measurement)
        self._total_weight = np.clip(total_weight, 0, None)
        # Eq. (C8).
        p1d_information = measurement.fisher[P1D_ROW].sum(axis=1)
        self._typical_weight = np.clip(2 * p1d_information * reciprocal(measurement.trace), 0, None)

        z, k = band_coordinates(measurement.bands)
        in_rings, as_bands = _model_power(measurement.window, tuple(measurement.theta_edges), model)
        self._ring_templates = _templates(in_rings, z, k)
        self._band_templates = _templates(_ring_weights(measurement) @ as_bands, z, k)
        self._excess_filter = _excess_filter(measurement, z, k)

    def __call__(self, gradient: Array, *, amplitudes: Array | None = None, n_regions: int = 1) -> Array:
        """X for a gradient (T, P), or with `n_regions` the part of it that does not cross their borders."""
        modes = self.modes(gradient, self.amplitudes(gradient) if amplitudes is None else amplitudes)
        relative = restricted(self.sky.relative_covariance(modes, n_regions), self._has_data)
        # The scale of one pair's variance, for forests twice as deep as the mean.
        one_pair = np.minimum(variance_at_depth(modes, np.array(2.0)), 1)[:, :, None] ** 2
        return one_pair * positive_definite(relative / one_pair, floor=MIN_VARIANCE)

    def amplitudes(self, gradient: Array) -> Array:
        """(4,) the coefficients of the model, its two tilts and its change with β that fit Px best.

        A sum of surveys is fitted through its parts, with their own gradients.
        """
        parts = self._measurement.parts
        if parts:
            equations = [GaussianCovariance(p, self._model)._normal_equations(p.gradient) for p in parts]
        else:
            equations = [self._normal_equations(gradient)]
        return _best_amplitudes(*(np.sum(terms, axis=0) for terms in zip(*equations, strict=True)))

    def _normal_equations(self, gradient: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """The Fisher matrix (4, 4) of the amplitudes, and their gradient (4,) at zero."""
        weights = self._template_weights if weights is None else weights
        fisher = self._measurement.fisher[PAIR_ROWS]
        responses = np.einsum("tab,itb->ita", fisher, self._band_templates)
        signal = (gradient - zero_sum_gradient(self._measurement))[PAIR_ROWS]
        return np.einsum("ita,jta->ij", weights, responses), np.einsum("ita,ta->i", weights, signal)

    @cached_property
    def _template_weights(self) -> Array:
        """(4, B, P) L⁻ᵗ X⁻¹ Lᵗ times each template, for the X of a first fit with X = 1.

        With X = 1, a dense field would seem to measure the amplitudes far better than it does. They would
        follow its few largest modes, and so would the covariance that weights those same modes.
        """
        measurement = self._measurement
        # Files of the first release keep the errors that they had.
        if measurement.sky is None or not self._band_templates.size:
            return self._band_templates
        roots, inverse_roots = fisher_roots(measurement.fisher[PAIR_ROWS])
        first = _best_amplitudes(*self._normal_equations(measurement.gradient, self._band_templates))
        relative = self(measurement.gradient, amplitudes=first)[:, PAIR_ROWS, PAIR_ROWS]
        whitened = np.einsum("tab,ita->bti", roots, self._band_templates)
        return np.einsum("tab,ati->itb", inverse_roots, np.linalg.solve(relative, whitened))

    def bands(self, amplitudes: Array) -> Array:
        """(T, P) the Px bands in km/s that the amplitudes describe, and zero in the row of P1D.

        With a zero sum they lack their mean over all pairs.
        """
        bands = np.zeros(self._has_data.shape)
        bands[PAIR_ROWS] = np.tensordot(amplitudes, self._band_templates, axes=1)
        return bands

    def modes(self, gradient: Array, amplitudes: Array) -> RadialModes:
        """The weights and the power in each band."""
        excess = np.clip(self._excess_filter @ gradient[P1D_ROW], MIN_EXCESS, None)
        return RadialModes(
            px=np.tensordot(amplitudes, self._ring_templates, axes=1).T,
            total_weight=self._total_weight[:, None],
            typical_weight=self._typical_weight[:, None],
            variance_ratio=1 + excess[:, None],
        )

    def shared_with(self, other: "GaussianCovariance", amplitudes: Array) -> Array:
        """(P, T, T) X between this survey and one of other forests on the same sky."""
        ours = self.modes(self._measurement.gradient, amplitudes)
        theirs = other.modes(other._measurement.gradient, amplitudes)
        if isinstance(self.sky, UniformSky):
            shared = self.sky.shared(ours, theirs)
        else:
            assert isinstance(other.sky, MeasuredSky), "both halves of a survey come from one estimator"
            shared = self.sky.shared(ours, other.sky, theirs)
        return np.where(self._has_data.T[:, :, None] & other._has_data.T[:, None, :], shared, 0.0)

    def shuffled(self, gradient: Array, n_pairs: Array) -> tuple[Array, Array]:
        """The mean Px (P,) in km/s of every θ bin, and X, once permuted positions give `n_pairs` (T,)."""
        amplitudes = self.amplitudes(gradient)
        if self._measurement.zero_sum is not None:
            # The mean of all pairs is then measured, and it is all that the bins share.
            amplitudes = np.zeros_like(amplitudes)
        return self.sky.shuffled(self.modes(gradient, amplitudes), n_pairs)


def _best_amplitudes(fisher: Array, gradient: Array) -> Array:
    prior = PX_PRIOR_WIDTH**-2
    return np.linalg.solve(fisher + np.diag(prior), gradient + prior * PX_PRIOR_MEAN)


def zero_sum_gradient(measurement: Measurement) -> Array:
    """(T, P) the part of the gradient that comes from forcing δ to sum to zero."""
    return (
        np.zeros_like(measurement.gradient) if measurement.zero_sum is None else measurement.zero_sum.gradient
    )


def own_p1d_variance(measurement: Measurement) -> Array:
    """(P,) the first term of X_00 in Eq. (C7), which is all of it for forests with no neighbours."""
    if measurement.parts:
        information = [diagonals(part.fisher)[[P1D_ROW]] for part in measurement.parts]
        variances = [own_p1d_variance(part)[:, None, None] for part in measurement.parts]
        return sum_of_parts(information, variances).ravel()
    excess_filter = _excess_filter(measurement, *band_coordinates(measurement.bands))
    excess = np.clip(excess_filter @ measurement.gradient[P1D_ROW], MIN_EXCESS, None)
    if measurement.sky is not None:
        excess *= np.repeat(measurement.sky.depth_squared, len(measurement.bands.k_par))
    return np.maximum(1 + excess, MIN_VARIANCE_RATIO) ** 2


def sum_of_parts(information: Sequence[Array], relative: Sequence[Array]) -> Array:
    """(P, T, T) X of a sum of independent gradients, from each one's Fisher diagonal (T, P) and X."""
    whole = np.sum(information, axis=0)
    total = np.zeros_like(relative[0])
    for part_information, part_relative in zip(information, relative, strict=True):
        root_share = np.sqrt(np.clip(part_information * reciprocal(whole), 0, None)).T
        total += outer(root_share, root_share) * part_relative
    return restricted(total, whole > 0)


def band_coordinates(bands: Bands) -> tuple[Array, Array]:
    """Each (P,): the bands' redshift and wavenumber, in units of Z_SCALE and K_SCALE."""
    ln_z, ln_k = np.log1p(bands.z), np.log(bands.k_par + K_SMOOTH)
    z, k = np.meshgrid((ln_z - ln_z.mean()) / Z_SCALE, (ln_k - np.log(2 * K_SMOOTH)) / K_SCALE, indexing="ij")
    return z.ravel(), k.ravel()


def mean_over_modes(window: Window, power: Array) -> Array:
    """(..., P) the mean of a power (..., len(window.z), len(window.k)) over the modes of each band."""
    weighted = np.tensordot(power, window.response, ((-2, -1), (1, 2)))
    return weighted * reciprocal(window.response.sum(axis=(1, 2)))


@lru_cache(maxsize=4)
def _model_power(window: Window, theta_edges: tuple[float, ...], model: FluxPower) -> tuple[Array, Array]:
    """Px in km/s for β and β + 1: its mean over each band's modes, and the bands. Each is (2, rings, P)."""
    px = _px_in_rings(tuple(window.z), tuple(window.k), theta_edges, model)
    return mean_over_modes(window, px), window.project(px)


def _ring_weights(measurement: Measurement) -> Array:
    """(B, rings) takes Px in the rings to what each θ bin measures of it."""
    rings, zero_sum = Rings(measurement.theta_edges), measurement.zero_sum
    if zero_sum is None:
        return rings.bin_mean.T
    to_angles = np.array(
        [np.interp(zero_sum.angles, rings.theta, ring, right=0) for ring in np.eye(len(rings.theta))]
    )
    return rings.bin_mean.T - zero_sum.shares[PAIR_ROWS] @ to_angles.T


@lru_cache(maxsize=2)
def _px_in_rings(
    z: tuple[float, ...], k_par: tuple[float, ...], theta_edges: tuple[float, ...], model: FluxPower
) -> Array:
    """(2, rings, len(z), len(k_par)) Px for β and β + 1, by Eq. (10) of the paper.

    The arguments are tuples so that it can be remembered: the parts of a sum all need the same.
    """
    grid = np.array(z)[:, None, None], k_perp_grid(), np.array(k_par)[:, None]
    p3d = np.array([model.updated(beta=beta)(*grid) for beta in (model.beta, model.beta + 1)])
    to_px = hankel_matrix(k_perp_grid(), Rings(np.array(theta_edges)).theta)
    return np.inner(to_px, p3d).swapaxes(0, 1)


def _templates(models: Array, z: Array, k: Array) -> Array:
    """(4, ..., P) a model, its tilts in z and k∥, and its change with β, from it at β and β + 1."""
    power, with_larger_beta = models
    return np.array([power, power * z, power * k, with_larger_beta - power])


def _sky_and_total_weight(measurement: Measurement) -> tuple[MeasuredSky | UniformSky, Array]:
    """The survey's geometry, and (P,) `RadialModes.total_weight`."""
    edges, n_pairs = measurement.theta_edges, measurement.n_pairs
    if measurement.sky is None:
        uniform = UniformSky(edges, n_pairs)
        per_pair = _fisher_per_pair(measurement, n_pairs[PAIR_ROWS, None])
        return uniform, uniform.pair_density * per_pair * 2 * reciprocal(measurement.trace)
    measured = MeasuredSky(measurement.sky, edges, n_pairs, diagonals(measurement.fisher))
    return measured, _total_weight(measurement, measurement.sky, measured.pairs)


def _total_weight(measurement: Measurement, sky: SkyStatistics, pairs: Array) -> Array:
    """(P,) N = Σ w over the forests in s/km, Eq. (C8), given the density of their `pairs` (N_z, B).

    A band of M radial modes has the trace M Σ w, and its pairs the Fisher matrix M Σ w_I w_J. Their ratio
    needs no M, which the continuum reduces at low k∥. With few pairs, M comes from the band's widths.
    """
    n_k, knots = len(measurement.bands.k_par), padded_nodes(measurement.bands.k_par)
    trace = measurement.trace
    if sky.p1d_share is not None:
        trace = trace * np.repeat(reciprocal(sky.p1d_share), n_k)
    # ∫ dk∥ hat / 2π, over both signs of k∥.
    k_widths = (knots[2:] - np.maximum(knots[:-2], 0)) / (2 * np.pi)
    n_modes = sky.copies * np.outer(sky.length, k_widths).ravel()
    from_widths = trace * reciprocal(n_modes)

    # The estimator adds the pairs' rough weights over redshift. This shares them out again.
    z_share = sky.weight[:, None] ** 2 * pairs
    z_share = z_share * reciprocal(z_share.sum(axis=0))
    rough_weight = z_share * measurement.theta_weight.sum(axis=1)
    summed_shares = rough_weight * reciprocal(sky.copies * sky.weight[:, None] ** 2)  # Σ s_I s_J, (N_z, B)
    from_pairs = _fisher_per_pair(measurement, np.repeat(summed_shares.T, n_k, axis=1)) * reciprocal(trace)

    counts = np.repeat((z_share * measurement.n_pairs[PAIR_ROWS]).T, n_k, axis=1) / sky.copies
    count = np.sum(counts, axis=0, where=_measured_in_full(measurement))
    return (count * from_pairs + FEW_PAIRS * from_widths) / (count + FEW_PAIRS)


def _measured_in_full(measurement: Measurement) -> Array:
    """(B, P) the bands of each θ bin, less the last of one that stops early, which may be filtered."""
    bands, counts = measurement.bands, measurement.n_bands[PAIR_ROWS, None]
    k_index = np.arange(bands.size) % len(bands.k_par)
    return k_index < np.where(counts == len(bands.k_par), counts, counts - 1)


def _fisher_per_pair(measurement: Measurement, pairs: Array) -> Array:
    """(P,) Σ_β F_αβ over the `pairs` (B, P or 1), each element from the bins that measure it in full."""
    kept = np.where(_measured_in_full(measurement), 1.0, 0.0)
    fisher = np.einsum("ta,tb,tab->ab", kept, kept, measurement.fisher[PAIR_ROWS])
    return np.sum(fisher * reciprocal((kept * pairs).T @ kept), axis=1)


def _excess_filter(measurement: Measurement, z: Array, k: Array) -> Array:
    """(P, P) takes the gradient of P1D to v − 1, the excess of the forests' power over the assumed one.

    That fraction is 2 g / trace. A Gaussian process filters it, so that a band's own noise does not set
    its error. A wrong fiducial acts on the signal's share of the power, and a wrong noise on the rest.
    """
    fisher = measurement.fisher[P1D_ROW]
    to_excess = 2 * reciprocal(measurement.trace)
    signal_share = np.clip(fisher @ measurement.fiducial[P1D_ROW] * to_excess, 0, 1)
    squared_distance = np.subtract.outer(z, z) ** 2 + np.subtract.outer(k, k) ** 2
    prior = P1D_PRIOR_WIDTH**2 * np.exp(-squared_distance / 2)
    prior *= np.outer(signal_share, signal_share) + np.outer(1 - signal_share, 1 - signal_share)
    noise = fisher * np.outer(to_excess, to_excess)
    # Bands that the data hardly reach can be degenerate, or empty.
    noise += np.diag(np.where(np.diag(noise) > 0, 0.01 * np.diag(noise), 1e6))
    return np.linalg.solve(prior + noise, prior).T * to_excess
