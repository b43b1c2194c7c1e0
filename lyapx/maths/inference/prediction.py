"""What a theory predicts for the measured Px bands: Eq. (10), then Eq. (19) of the paper.

A theory is sampled on a fixed grid in z, k⊥ and k∥. A matrix takes that to the mean Px of each θ bin, and
the data's own window takes Px to the bands.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import block_diag

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW, hats
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.spectrograph import SpectrographMeans
from lyapx.maths.theory.base import P3D, Theory
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.theory.terms.term import Observation
from lyapx.maths.theory.transform import GridTransform, built_in_px
from lyapx.maths.tracer_measurement import TracerMeasurement, TracerWindow
from lyapx.maths.uncertainty.radial_modes import Rings
from lyapx.maths.units import Array, velocity_of_redshift
from lyapx.maths.window import Window


class Predictor:
    """The map from a theory to the bands of one measurement.

    Its methods take a Theory, a function p3d(z, k⊥, k∥) in km/s rad², or the values of one on `grid`.

    Attributes:
        angles: (n,) θ = 0 for P1D, the mean angle in each part of each bin, and those of a zero sum.
        average: (T, n) the weight of each angle in each row. A zero sum takes off the mean of all pairs.
        hankel: (T, N⊥), which takes P3D on `k_perp_grid()` to the mean Px of each row.
        grid: z, k⊥ and k∥, shaped to broadcast to (N⊥, len(window.z), len(window.k)).
    """

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        angles, average = _angular_average(measurement.theta_mean, measurement.theta_weight)
        self.angles, self.average = np.r_[0.0, angles], block_diag(1.0, average)
        if (zero_sum := measurement.zero_sum) is not None:
            self.angles, self.average = (
                np.r_[self.angles, zero_sum.angles],
                np.c_[self.average, -zero_sum.shares],
            )
        self.hankel = self.average @ hankel_matrix(k_perp_grid(), self.angles)
        window = measurement.window
        self._forests = GridTransform(self.hankel, window.z, window.k, is_complex=False)
        self.grid = self._forests.grid
        self._projection = _Projection(window, measurement.n_bands)
        self._p1d_projector = _p1d_projector(measurement)

    def __call__(self, p3d: P3D | Array) -> Array:
        """(T, P) the expected bands of the forest's own spectrum, in km/s."""
        if isinstance(p3d, FluxPower):
            [px] = built_in_px(p3d, self._forests)
        else:
            px = self._forests.of_function(p3d, always_fine=isinstance(p3d, Theory))
        return self._forest_bands(px, p3d)

    def tracers(self, p3d: P3D | Array) -> Array:
        """(B, 2P) the expected bands of tracer × forest. A function or an array is that complex spectrum."""
        if isinstance(p3d, FluxPower):
            _, px = built_in_px(p3d, self._forests, self._tracers)
        elif isinstance(p3d, Theory):
            px = self._tracers.of_function(p3d.tracer_cross, always_fine=True)
        else:
            px = self._tracers.of_function(p3d, always_fine=False)
        return self.project_tracers(px)

    def both(self, theory: Theory) -> tuple[Array, Array | None]:
        """The bands of both spectra, for less than the cost of each. None if there are no tracers."""
        if self.measurement.tracers is None:
            return self(theory), None
        if not isinstance(theory, FluxPower):
            return self(theory), self.tracers(theory)
        px, tracer_px = built_in_px(theory, self._forests, self._tracers)
        return self._forest_bands(px, theory), self.project_tracers(tracer_px)

    def templates(self, theory: Theory, names: Sequence[str]) -> Array:
        """(n, T, P) the change of the forest's bands with each of the theory's `linear_parameters`."""
        without = theory.updated(**dict.fromkeys(names, 0.0))
        nothing = np.zeros(self._forests.px_shape)
        origin = self._forest_bands(nothing, without)
        changes = [self._forest_bands(nothing, without.updated(**{name: 1.0})) - origin for name in names]
        return np.reshape(changes, (len(names), *origin.shape))

    def evaluate(self, p3d: P3D | Array) -> Array:
        """P3D in km/s rad² on `grid`. These are plain samples, in which a metal's ripple is aliased."""
        return self._forests.sampled(p3d)

    def project(self, cross: Array) -> Array:
        """(T, P) the bands of a Px (T, len(window.z), len(window.k)) in km/s."""
        bands = self._projection(cross)
        bands[P1D_ROW] = self._p1d_projector @ cross[P1D_ROW].ravel()
        if self.measurement.zero_sum is not None:
            bands *= 1 - 2 * self.measurement.zero_sum.own_share
        return bands

    def project_tracers(self, cross: Array) -> Array:
        """(B, 2P) the bands of a complex Px (B, len(window.z), len(window.k)), less the mean's share."""
        parts = np.stack([cross.real, cross.imag], axis=1)
        return self._tracer_projection(parts - np.tensordot(self._tracer_sums.mean_share, parts, axes=1))

    @cached_property
    def hankel_of_bins(self) -> Array:
        """`hankel`, with nothing taken off for a zero sum."""
        if self.measurement.zero_sum is None:
            return self.hankel
        return np.maximum(self.average, 0) @ hankel_matrix(k_perp_grid(), self.angles)

    @property
    def tracer_angles(self) -> Array:
        """(n,) the mean angle in each part of each of the tracers' bins, then `_pairs_beyond_the_bins`."""
        return self._tracer_geometry[0]

    @property
    def tracer_average(self) -> Array:
        """(B, n) the weight of each of those angles in each bin. It is negative beyond the bins."""
        return self._tracer_geometry[1]

    @cached_property
    def tracer_hankel(self) -> Array:
        """(B, N⊥), which takes P3D on `k_perp_grid()` to the mean Px of each of the tracers' bins."""
        return self.tracer_average @ hankel_matrix(k_perp_grid(), self.tracer_angles)

    def _forest_bands(self, px: Array, p3d: P3D | Array) -> Array:
        """The bands of a Px, with those terms of a theory that have no P3D."""
        px = px.copy()
        terms = [term for term in p3d.terms if not term.has_p3d] if isinstance(p3d, Theory) else []
        for term in terms:
            px[P1D_ROW] *= term.p1d_factor(self._observation)
        for term in terms:
            term.add_to_px(px, self._observation)
        px[P1D_ROW] -= self.measurement.fiducial_p1d
        return self.measurement.fiducial + self.measurement.mean_of_all_pairs + self.project(px)

    @cached_property
    def _observation(self) -> Observation:
        measurement = self.measurement
        sums = measurement.spectrograph_sums
        return Observation(
            z=measurement.window.z,
            k_par=measurement.window.k,
            z_nodes=measurement.bands.z,
            angles=self.angles,
            average=self.average,
            spectrograph=None if sums is None else SpectrographMeans.from_sums(sums),
            same_plate_pairs=measurement.same_plate_pairs,
        )

    @property
    def _tracer_sums(self) -> TracerMeasurement:
        if self.measurement.tracers is None:
            raise LyapxError("this measurement has no tracers")
        return self.measurement.tracers

    @cached_property
    def _tracer_geometry(self) -> tuple[Array, Array]:
        sums = self._tracer_sums
        angles, average = _angular_average(sums.theta_mean, sums.theta_weight)
        wider_angles, wider_average = _pairs_beyond_the_bins(sums)
        return np.r_[angles, wider_angles], np.c_[average, -np.tile(wider_average, (len(average), 1))]

    @cached_property
    def _tracers(self) -> GridTransform:
        window = self._tracer_sums.window
        return GridTransform(self.tracer_hankel, window.z, window.k, is_complex=True)

    @cached_property
    def _tracer_projection(self) -> "_Projection":
        return _Projection(self._tracer_sums.window, self._tracer_sums.n_bands)


class _Projection:
    """A window's F⁻¹ G, for rows that each measure their own number of k∥ bands.

    One large matrix gives all the bands. A small one then takes those to the bands of a row that has fewer.
    """

    def __init__(self, window: Window | TracerWindow, n_bands: Array) -> None:
        n_k = len(window.bands.k_par)
        self._all_bands = window.projector(n_k)
        inverse = np.linalg.solve(self._all_bands @ self._all_bands.T, self._all_bands).T
        self._narrowing = [
            (n_bands == fewer, window.projector(int(fewer)) @ inverse)
            for fewer in np.unique(n_bands[n_bands < n_k])
        ]

    def __call__(self, px: Array) -> Array:
        bands = px.reshape(len(px), -1) @ self._all_bands.T
        for rows, matrix in self._narrowing:
            bands[rows] = bands[rows] @ matrix.T
        return bands


@lru_cache(maxsize=2)
def predictor(measurement: Measurement) -> Predictor:
    """The Predictor of a measurement, kept for the next call."""
    return Predictor(measurement)


def predict(measurement: Measurement, p3d: P3D) -> Array:
    """(T, P) the expected band powers in km/s of p3d(z, k⊥, k∥), whose arguments must broadcast."""
    return predictor(measurement)(p3d)


def _p1d_projector(measurement: Measurement) -> Array:
    """(P, len(window.z) · len(window.k)) the projector of the P1D row.

    The window Π is that of a pair. A forest with itself gives more weight to the best spectra, and so to
    high k∥. The Fisher matrices give the ratio r of the two weights, which moves the bands by Π(r ε) / r
    to first order, where ε is the part of the power that the hats fail to describe.
    """
    window, bands = measurement.window, measurement.bands
    projector = window.projector(int(measurement.n_bands[P1D_ROW]))
    ratio = np.diag(measurement.fisher[P1D_ROW]) * reciprocal(np.diag(window.fisher))
    log_ratio = np.array([_log_shape(bands.k_par, at_one_z) for at_one_z in ratio.reshape(bands.shape)])
    along_z = hats(bands.velocity, velocity_of_redshift(window.z)).T
    ratio_on_grid = np.exp(along_z @ make_interp_spline(bands.k_par, log_ratio, k=1, axis=1)(window.k))
    shift = projector * (np.outer(np.exp(-log_ratio), ratio_on_grid) - 1)
    # ε = P − hats Π P
    hats_on_grid = np.kron(along_z, hats(bands.k_par, window.k).T)
    return projector + shift - shift @ hats_on_grid @ projector


def _log_shape(k_par: Array, ratio: Array) -> Array:
    """ln of a ratio about its mean. It is continued over empty bands, and k∥ = 0, which is marginalised."""
    live = (ratio > 0) & (k_par > 0)
    if not live.any():
        return np.zeros(len(k_par))
    return np.interp(k_par, k_par[live], np.log(ratio[live]) - np.log(ratio[live]).mean())


def _angular_average(theta_mean: Array, theta_weight: Array) -> tuple[Array, Array]:
    """The angles (n,), and their shares of each θ bin (B, n). An empty bin is weighted by area."""
    weight = np.where(theta_weight.any(axis=1, keepdims=True), theta_weight, theta_mean)
    weight = weight * reciprocal(weight.sum(axis=1, keepdims=True))
    theta_bin, part = np.nonzero(weight)
    average = np.zeros((len(weight), len(part)))
    average[theta_bin, np.arange(len(part))] = weight[theta_bin, part]
    return theta_mean[theta_bin, part], average


def _pairs_beyond_the_bins(sums: TracerMeasurement) -> tuple[Array, Array]:
    """Angles (n,), and weights (n,) that give the mean Px of all pairs beyond the last θ edge.

    If the mean δ was removed, so was the mean of Px over all pairs. That is the mean of these pairs, plus
    each bin's `mean_share` of its difference from them.
    """
    n_bins, share_beyond = len(sums.n_pairs), 1 - sums.mean_share.sum()
    if not sums.mean_share.any() or sums.statistics is None or share_beyond < 0.01:
        return np.zeros(0), np.zeros(0)
    rings = Rings(sums.theta_edges, extended=True)
    share = rings.bin_mean[:, n_bins:] @ sums.statistics.bin_shares[n_bins:]
    return rings.theta[share > 0], share[share > 0] / share_beyond
