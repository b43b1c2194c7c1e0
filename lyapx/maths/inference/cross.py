"""From a measurement's sums to its likelihood, with a chosen covariance."""

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.covariance import estimator_covariance
from lyapx.maths.units import Array

# The likelihood is a few dense matrices of this side, 1.2 GB each.
MAX_BANDS = 12_000


def cross_likelihood(measurement: Measurement, covariance: str, model: FluxPower) -> Likelihood:
    """The likelihood of all Px bands about the measurement's fiducial.

    The gradient has covariance L X Lᵗ, so y = X^(−1/2) L⁻¹ g and A = X^(−1/2) Lᵗ.
    """
    live = np.einsum("taa->ta", measurement.fisher) > 0
    check_size(live.sum(), "Px")
    errors = estimator_covariance(measurement, covariance, model)
    mixing = np.linalg.inv(np.linalg.cholesky(errors.inflation))
    data = np.einsum("ats,sab,sb->at", mixing, errors.inverse_roots, measurement.gradient, optimize=True)
    band, row = np.nonzero(errors.roots.any(axis=1).T)
    input_row, input_band = np.nonzero(live)
    design = mixing[band, row][:, input_row] * errors.roots[input_row, input_band][:, band].T
    inputs = np.flatnonzero(live)
    return Likelihood(data[band, row], design, inputs, design, inputs, measurement.fiducial).compressed()


def last_bands(measurement: Measurement) -> Array:
    """(T, N_z, N_k) the last k∥ band that each row measures, which also absorbs the power beyond it."""
    n_z, n_k = measurement.bands.shape
    return np.repeat(np.arange(n_k) == measurement.n_bands[:, None, None] - 1, n_z, axis=1)


def check_size(n_bands: int, name: str) -> None:
    """Refuse a likelihood that would not fit in memory."""
    if n_bands > MAX_BANDS:
        raise LyapxError(f"a likelihood can hold {MAX_BANDS} bands, but {name} has {n_bands}: use fewer bins")
