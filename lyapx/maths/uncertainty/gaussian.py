"""The covariance of the estimator for a Gaussian field, with the correlations between forests.

Each band is treated as a set of radial modes in which a forest is one number. The weights come from
the measurement's own sums, and the power from a model that is first scaled to the data.
"""

from functools import lru_cache

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.blocks import matrix_power, restricted
from lyapx.maths.uncertainty.sight_lines import Modes, SightLines, ring_angles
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


class GaussianInflation:
    """Maps a gradient (T, P) to the inflation X (P, T, T); realisations of one geometry share the set-up."""

    def __init__(self, measurement: Measurement, model: FluxPower) -> None:
        self._measurement = measurement
        self._live = np.einsum("taa->ta", measurement.fisher) > 0
        self._sight_lines = SightLines(measurement.theta_edges, measurement.n_pairs)
        per_trace = 2 * reciprocal(measurement.trace)
        pair_weight = _mean_pair_fisher(measurement).sum(axis=1)
        self._density = np.clip(self._sight_lines.pair_density * pair_weight * per_trace, 0, None)
        self._weight = np.clip(measurement.fisher[0].sum(axis=1) * per_trace, 0, None)

        z, k = _band_coordinates(measurement)
        rings, bands = _model_power(measurement.window, tuple(measurement.theta_edges), model)
        self._ring_templates, self._band_templates = _templates(rings, z, k), _templates(bands, z, k)
        self._smoother = _excess_smoother(measurement, z, k)

    def __call__(self, gradient: Array, *, amplitudes: Array | None = None, n_regions: int = 1) -> Array:
        """X, or with `n_regions` the part of it that does not cross their borders."""
        modes = self._modes(gradient, self.amplitudes(gradient) if amplitudes is None else amplitudes)
        return matrix_power(restricted(self._sight_lines.inflation(modes, n_regions), self._live), 1)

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

    def shared_with(self, other: "GaussianInflation", amplitudes: Array) -> Array:
        """(P, T, T) the part of X between this survey and one of other forests on the same sky."""
        ours, theirs = (each._modes(each._measurement.gradient, amplitudes) for each in (self, other))
        return self._sight_lines.shared(ours, theirs) * (self._live.T[:, :, None] & other._live.T[:, None, :])

    def shuffled(self, gradient: Array) -> tuple[Array, Array]:
        """The mean Px (P,) in km/s of every θ bin, and X, once the forests' positions are permuted."""
        return self._sight_lines.shuffled(self._modes(gradient, self.amplitudes(gradient)))

    def _modes(self, gradient: Array, amplitudes: Array) -> Modes:
        px = np.tensordot(amplitudes, self._ring_templates, axes=1)
        own = 1 + np.clip(self._smoother @ gradient[0], MIN_EXCESS, None)
        return Modes(px.T, self._density[:, None], self._weight[:, None], own[:, None])


@lru_cache(maxsize=4)
def _model_power(window: Window, theta_edges: tuple[float, ...], model: FluxPower) -> tuple[Array, Array]:
    """Px in km/s for β and β + 1: (2, rings, P) over the modes that each band weights, and (2, T − 1, P)."""
    theta, bin_mean = ring_angles(np.array(theta_edges))
    grid = window.z[:, None, None], k_perp_grid(), window.k[:, None]
    p3d = np.array([model.updated(beta=beta)(*grid) for beta in (model.beta, model.beta + 1)])
    px = np.inner(hankel_matrix(k_perp_grid(), theta), p3d).swapaxes(0, 1)
    averaged = np.tensordot(px, window.response, ((2, 3), (1, 2)))
    return averaged * reciprocal(window.response.sum(axis=(1, 2))), bin_mean.T @ window.project(px)


def _band_coordinates(measurement: Measurement) -> tuple[Array, Array]:
    """Each (P,): the bands' redshift and wavenumber, in units of Z_SCALE and K_SCALE."""
    z, k = np.log1p(measurement.bands.z), np.log(measurement.bands.k_par + K_SMOOTH)
    z, k = np.meshgrid((z - z.mean()) / Z_SCALE, (k - np.log(2 * K_SMOOTH)) / K_SCALE, indexing="ij")
    return z.ravel(), k.ravel()


def _templates(models: Array, z: Array, k: Array) -> Array:
    """(4, ..., P) a model, its tilts in z and k∥, and its change with β."""
    power, steeper = models
    return np.array([power, power * z, power * k, steeper - power])


def _mean_pair_fisher(measurement: Measurement) -> Array:
    """(P, P) the Fisher matrix of an average pair, each element from the rows that measure it in full."""
    bands = measurement.bands
    total, count = np.zeros((2, bands.size, bands.size))
    for row, n_k in enumerate(measurement.n_bands[1:], start=1):
        # A row that stops early may filter the modes of its last band.
        kept = bands.first(n_k if n_k == len(bands.k_par) else n_k - 1)
        total += np.outer(kept, kept) * measurement.fisher[row]
        count += np.outer(kept, kept) * measurement.n_pairs[row]
    return total * reciprocal(count)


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
