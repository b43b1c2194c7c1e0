"""The covariance of the estimator for a Gaussian field, with the correlations between forests.

Each band is treated as a set of radial modes in which a forest is one number. The weights come from
the measurement's own sums, and the power from a model that is first scaled to the data.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from lyapx.maths.bands import padded_nodes
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import matrix_power, restricted
from lyapx.maths.uncertainty.measured_sky import MeasuredSky
from lyapx.maths.uncertainty.sight_lines import RadialModes, outer, ring_angles
from lyapx.maths.uncertainty.sky_statistics import SkyStatistics
from lyapx.maths.uncertainty.uniform_sky import UniformSky
from lyapx.maths.units import Array
from lyapx.maths.window import Window

# The scales on which the data may differ from the model: in ln(1 + z), and in ln(k∥ + K_SMOOTH).
Z_SCALE = 0.4
K_SCALE = 2.5
K_SMOOTH = 1e-3  # s/km
# Prior widths, as fractions of the model: its amplitude, its two tilts, and the change for β + 1.
PX_PRIOR = np.array([1.0, 0.5, 0.3, 0.5])
P1D_PRIOR = 0.3
MIN_EXCESS = -0.999  # forests cannot have negative power
# A band's weight comes from the Fisher matrix of its pairs once it has many more than this.
FEW_PAIRS = 30


class GaussianCovariance:
    """Maps a gradient (T, P) to the inflation X (P, T, T); realisations of one geometry share the set-up."""

    def __init__(self, measurement: Measurement, model: FluxPower) -> None:
        self._measurement = measurement
        self._live = np.einsum("taa->ta", measurement.fisher) > 0
        self._sky, density = _sky_and_density(measurement)
        self._density = np.clip(density, 0, None)
        per_trace = 2 * reciprocal(measurement.trace)
        self._weight = np.clip(measurement.fisher[0].sum(axis=1) * per_trace, 0, None)

        z, k = _band_coordinates(measurement)
        rings, bands = _model_power(measurement.window, tuple(measurement.theta_edges), model)
        self._ring_templates, self._band_templates = _templates(rings, z, k), _templates(bands, z, k)
        self._smoother = _excess_smoother(measurement, z, k)

    def __call__(self, gradient: Array, *, amplitudes: Array | None = None, n_regions: int = 1) -> Array:
        """X, or with `n_regions` the part of it that does not cross their borders."""
        modes = self._modes(gradient, self.amplitudes(gradient) if amplitudes is None else amplitudes)
        return matrix_power(restricted(self._sky.relative_covariance(modes, n_regions), self._live), 1)

    def amplitudes(self, gradient: Array) -> Array:
        """(4,) the coefficients of the model, its two tilts and its change with β that fit Px best."""
        templates = self._band_templates
        expected = np.einsum("tab,itb->ita", self._measurement.fisher[1:], templates)
        fisher = np.einsum("ita,jta->ij", expected, templates) + np.diag(PX_PRIOR**-2)
        start = np.array([1.0, 0.0, 0.0, 0.0])
        return np.linalg.solve(fisher, np.einsum("ita,ta->i", templates, gradient[1:]) + start / PX_PRIOR**2)

    def bands(self, amplitudes: Array) -> Array:
        """(T, P) the Px bands in km/s that the amplitudes describe, and zero in row 0."""
        return np.pad(np.tensordot(amplitudes, self._band_templates, axes=1), ((1, 0), (0, 0)))

    def shared_with(self, other: "GaussianCovariance", amplitudes: Array) -> Array:
        """(P, T, T) the part of X between this survey and one of other forests on the same sky."""
        ours, theirs = (each._modes(each._measurement.gradient, amplitudes) for each in (self, other))
        if isinstance(self._sky, UniformSky):
            shared = self._sky.shared(ours, theirs)
        else:
            assert isinstance(other._sky, MeasuredSky), "both halves of a survey come from one estimator"
            shared = self._sky.shared(ours, other._sky, theirs)
        return shared * (self._live.T[:, :, None] & other._live.T[:, None, :])

    def shuffled(self, gradient: Array, n_pairs: Array) -> tuple[Array, Array]:
        """The mean Px (P,) in km/s of every θ bin, and X, once permuted positions give `n_pairs` (T,)."""
        return self._sky.shuffled(self._modes(gradient, self.amplitudes(gradient)), n_pairs)

    def _modes(self, gradient: Array, amplitudes: Array) -> RadialModes:
        px = np.tensordot(amplitudes, self._ring_templates, axes=1)
        own = 1 + np.clip(self._smoother @ gradient[0], MIN_EXCESS, None)
        return RadialModes(px.T, self._density[:, None], self._weight[:, None], own[:, None])


def sum_of_parts(measurement: Measurement, inflations: Sequence[Array]) -> Array:
    """(P, T, T) X of a sum's gradient from those of its parts, each by its share of the information."""
    whole = np.einsum("taa->ta", measurement.fisher)
    total = np.zeros_like(inflations[0])
    for part, inflation in zip(measurement.parts, inflations, strict=True):
        root = np.sqrt(np.clip(np.einsum("taa->ta", part.fisher) * reciprocal(whole), 0, None)).T
        total += outer(root, root) * inflation
    return restricted(total, whole > 0)


@lru_cache(maxsize=4)
def _model_power(window: Window, theta_edges: tuple[float, ...], model: FluxPower) -> tuple[Array, Array]:
    """Px in km/s for β and β + 1: (2, rings, P) over the modes that each band weights, and (2, T − 1, P)."""
    bin_mean = ring_angles(np.array(theta_edges))[1]
    px = _px_in_rings(tuple(window.z), tuple(window.k), theta_edges, model)
    averaged = np.tensordot(px, window.response, ((2, 3), (1, 2)))
    return averaged * reciprocal(window.response.sum(axis=(1, 2))), bin_mean.T @ window.project(px)


@lru_cache(maxsize=2)
def _px_in_rings(
    z: tuple[float, ...], k_par: tuple[float, ...], theta_edges: tuple[float, ...], model: FluxPower
) -> Array:
    """(2, rings, len(z), len(k_par)) Px for β and β + 1. The parts of a sum all need the same."""
    grid = np.array(z)[:, None, None], k_perp_grid(), np.array(k_par)[:, None]
    p3d = np.array([model.updated(beta=beta)(*grid) for beta in (model.beta, model.beta + 1)])
    return np.inner(hankel_matrix(k_perp_grid(), ring_angles(np.array(theta_edges))[0]), p3d).swapaxes(0, 1)


def _band_coordinates(measurement: Measurement) -> tuple[Array, Array]:
    """Each (P,): the bands' redshift and wavenumber, in units of Z_SCALE and K_SCALE."""
    z, k = np.log1p(measurement.bands.z), np.log(measurement.bands.k_par + K_SMOOTH)
    z, k = np.meshgrid((z - z.mean()) / Z_SCALE, (k - np.log(2 * K_SMOOTH)) / K_SCALE, indexing="ij")
    return z.ravel(), k.ravel()


def _templates(models: Array, z: Array, k: Array) -> Array:
    """(4, ..., P) a model, its tilts in z and k∥, and its change with β."""
    power, steeper = models
    return np.array([power, power * z, power * k, steeper - power])


def _sky_and_density(measurement: Measurement) -> tuple[MeasuredSky | UniformSky, Array]:
    """The survey's geometry, and (P,) the density of weight in each band, as RadialModes defines it."""
    edges, n_pairs = measurement.theta_edges, measurement.n_pairs
    if measurement.sky is None:
        uniform = UniformSky(edges, n_pairs)
        per_pair = _fisher_per_pair(measurement, n_pairs[1:, None])
        return uniform, uniform.pair_density * per_pair * 2 * reciprocal(measurement.trace)
    measured = MeasuredSky(measurement.sky, edges, n_pairs, np.einsum("taa->ta", measurement.fisher))
    return measured, _total_weight(measurement, measurement.sky, measured.pairs)


def _total_weight(measurement: Measurement, sky: SkyStatistics, pairs: Array) -> Array:
    """(P,) Σ w over the forests in s/km, given the density of their `pairs` (N_z, T − 1).

    A band of M radial modes has the trace M Σ w, and its pairs the Fisher matrix M Σ w_I w_J. Their ratio
    needs no M, which the continuum reduces at low k∥. With few pairs, M comes from the band's widths.
    """
    bands = measurement.bands
    n_k, knots = len(bands.k_par), padded_nodes(bands.k_par)
    # ∫ dk∥ hat / 2π, over both signs of k∥.
    widths = (knots[2:] - np.maximum(knots[:-2], 0)) / (2 * np.pi)
    from_widths = measurement.trace * reciprocal(sky.copies * np.outer(sky.length, widths).ravel())

    # The estimator adds the pairs' rough weights over redshift. This shares them out again.
    by_z = sky.weight[:, None] ** 2 * pairs
    by_z = by_z * reciprocal(by_z.sum(axis=0))
    rough = by_z * measurement.theta_weight.sum(axis=1) * reciprocal(sky.copies * sky.weight[:, None] ** 2)
    from_pairs = _fisher_per_pair(measurement, np.repeat(rough.T, n_k, axis=1)) * reciprocal(
        measurement.trace
    )

    counts = np.repeat((by_z * measurement.n_pairs[1:]).T, n_k, axis=1) / sky.copies
    count = np.sum(counts * _measured_in_full(measurement), axis=0)
    return (count * from_pairs + FEW_PAIRS * from_widths) / (count + FEW_PAIRS)


def _measured_in_full(measurement: Measurement) -> Array:
    """(T − 1, P) the bands of each θ bin, less the last of one that stops early, which may be filtered."""
    bands, counts = measurement.bands, measurement.n_bands[1:, None]
    k_index = np.arange(bands.size) % len(bands.k_par)
    return k_index < np.where(counts == len(bands.k_par), counts, counts - 1)


def _fisher_per_pair(measurement: Measurement, pairs: Array) -> Array:
    """(P,) Σ_β F_αβ over the `pairs` (T − 1, P or 1), each element from the bins that measure it in full."""
    kept = _measured_in_full(measurement).astype(float)
    total = np.einsum("ta,tb,tab->ab", kept, kept, measurement.fisher[1:])
    return np.sum(total * reciprocal((kept * pairs).T @ kept), axis=1)


def _excess_smoother(measurement: Measurement, z: Array, k: Array) -> Array:
    """(P, P) takes row 0's gradient to the fraction by which the forests' power exceeds the assumed one.

    That fraction is 2 g / trace. A Gaussian process filters it, so that a band's own noise does not set
    its error. A wrong fiducial acts on the signal's share of the power, and a wrong noise on the rest.
    """
    per_trace = 2 * reciprocal(measurement.trace)
    signal = np.clip(measurement.fisher[0] @ measurement.fiducial[0] * per_trace, 0, 1)
    prior = P1D_PRIOR**2 * np.exp(-(np.subtract.outer(z, z) ** 2 + np.subtract.outer(k, k) ** 2) / 2)
    prior *= np.outer(signal, signal) + np.outer(1 - signal, 1 - signal)
    noise = measurement.fisher[0] * np.outer(per_trace, per_trace)
    # Bands that the data hardly reach can be degenerate, or empty.
    noise += np.diag(np.where(np.diag(noise) > 0, 0.01 * np.diag(noise), 1e6))
    return np.linalg.solve(prior + noise, prior).T * per_trace
