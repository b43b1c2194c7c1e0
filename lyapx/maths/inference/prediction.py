"""What a theory predicts for the measured Px bands."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline

from lyapx.errors import LyapxError
from lyapx.maths.bands import hats
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array, velocity_of_redshift


class Predictor:
    """The map from P3D on a fixed grid to the bands of one measurement.

    J0 is averaged over the pairs of each θ bin, and the data's own window is applied in z and k∥.

    Attributes:
        angles: (n,) θ = 0 for P1D, then the mean angle in each part of each bin.
        average: (T, n) the weight of each angle in each row.
        hankel: (T, N⊥), which takes P3D on `k_perp_grid()` to the mean Px of each row.
        grid: z, k⊥ and k∥, shaped to broadcast to (N⊥, len(window.z), len(window.k)).
    """

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        self.angles, self.average = _angular_average(measurement)
        self.hankel = self.average @ hankel_matrix(k_perp_grid(), self.angles)
        window = measurement.window
        self.grid = window.z[None, :, None], k_perp_grid()[:, None, None], window.k[None, None, :]
        self._projector = window.projector(len(measurement.bands.k_par))
        self._narrowing = _narrowing(measurement, self._projector)
        self._p1d_projector = _p1d_projector(measurement)

    def evaluate(self, p3d: P3D | Array) -> Array:
        """P3D in km/s rad² on `grid`, from a function of (z, k⊥, k∥) or from values already there."""
        shape = np.broadcast_shapes(*(axis.shape for axis in self.grid))
        values = np.asarray(p3d(*self.grid) if callable(p3d) else p3d, dtype=float)
        if values.ndim != 3 or any(n not in (1, full) for n, full in zip(values.shape, shape, strict=True)):
            raise LyapxError(f"the theory must have the grid's shape, {shape}; got {values.shape}")
        return np.broadcast_to(values, shape)

    def __call__(self, p3d: P3D | Array) -> Array:
        """(T, P) the expected band powers in km/s."""
        values = self.evaluate(p3d)
        cross = (self.hankel @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        cross[0] -= self.measurement.fiducial_p1d
        return self.measurement.fiducial + self.project(cross)

    def project(self, cross: Array) -> Array:
        """(T, P) the bands of a Px given for each row on the window's grid."""
        bands = cross.reshape(len(cross), -1) @ self._projector.T
        for rows, matrix in self._narrowing:
            bands[rows] = bands[rows] @ matrix.T
        bands[0] = self._p1d_projector @ cross[0].ravel()
        return bands


@lru_cache(maxsize=2)
def predictor(measurement: Measurement) -> Predictor:
    """The Predictor of a measurement, kept for the next call."""
    return Predictor(measurement)


def predict(measurement: Measurement, p3d: P3D) -> Array:
    """(T, P) the expected band powers in km/s of p3d(z, k⊥, k∥), whose arguments must broadcast."""
    return predictor(measurement)(p3d)


def _p1d_projector(measurement: Measurement) -> Array:
    """(P, len(window.z) · len(window.k)) the projector of row 0.

    The window Π is that of a pair. A forest with itself gives more weight to the best spectra, and so to
    high k∥. The Fisher matrices give the ratio r of the two weights, which moves the bands by Π(r ε) / r
    to first order, where ε is the part of the power that the hats fail to describe.
    """
    window, bands = measurement.window, measurement.bands
    projector = window.projector(int(measurement.n_bands[0]))
    ratio = np.diag(measurement.fisher[0]) * reciprocal(np.diag(window.fisher))
    log_ratio = np.array([_log_shape(bands.k_par, row) for row in ratio.reshape(bands.shape)])
    along_z = hats(bands.velocity, velocity_of_redshift(window.z)).T
    on_grid = np.exp(along_z @ make_interp_spline(bands.k_par, log_ratio, k=1, axis=1)(window.k))
    shift = projector * (np.outer(np.exp(-log_ratio), on_grid) - 1)
    return projector + shift - shift @ np.kron(along_z, hats(bands.k_par, window.k).T) @ projector


def _log_shape(k_par: Array, ratio: Array) -> Array:
    """ln of a ratio about its mean. It is continued over empty bands, and k∥ = 0, which is marginalised."""
    live = (ratio > 0) & (k_par > 0)
    if not live.any():
        return np.zeros(len(k_par))
    return np.interp(k_par, k_par[live], np.log(ratio[live]) - np.log(ratio[live]).mean())


def _narrowing(measurement: Measurement, projector: Array) -> list[tuple[Array, Array]]:
    """The rows that lack some k∥ bands, each set with the matrix (P, P) from all the bands to theirs."""
    counts = measurement.n_bands
    short = np.unique(counts[counts < len(measurement.bands.k_par)])
    inverse = np.linalg.solve(projector @ projector.T, projector).T
    return [(counts == n_k, measurement.window.projector(int(n_k)) @ inverse) for n_k in short]


def _angular_average(measurement: Measurement) -> tuple[Array, Array]:
    """The angles (n,), and their normalised weights in each row (T, n). An empty bin is weighted by area."""
    theta, weight = measurement.theta_mean, measurement.theta_weight
    weight = np.where(weight.any(axis=1, keepdims=True), weight, theta)
    weight = weight * reciprocal(weight.sum(axis=1, keepdims=True))
    row, part = np.nonzero(weight)
    average = np.zeros((len(theta) + 1, len(row) + 1))
    average[0, 0] = 1.0
    average[row + 1, np.arange(len(row)) + 1] = weight[row, part]
    return np.r_[0.0, theta[row, part]], average
