"""Mocks with tracers, measured and set against their known spectra and the errors that lyapx quotes."""

from dataclasses import dataclass, replace

import numpy as np

from lyapx.files.models import default_flux_power
from lyapx.maths.estimator.driver import measure
from lyapx.maths.inference.joint import JointSpectrum
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.measurement import Measurement
from lyapx.maths.mocks import mock_with_tracers
from lyapx.maths.theory.p3d import FluxPower

# The covariance starts from this. It has the default tracers, with no errors in their redshifts.
START = default_flux_power().updated(bias=-0.12, beta=1.0, bias_evolution=2.0)
# The parameters that are fitted, each with the step of its derivative.
STEPS = {"bias": 0.002, "beta": 0.02, "tracer_bias": 0.05, "tracer_offset": 5.0, "tracer_dispersion": 5.0}


@dataclass(frozen=True)
class Measured:
    """One mock, the theory that it was drawn from, and the true bands of its tracers."""

    measurement: Measurement
    theory: FluxPower
    tracer_bands: np.ndarray


def weighted_mock(recipe, theory, *, tracers_per_forest, seed):
    """A mock with errors in its continua, whose tracers have random weights from 0.1 to 0.5."""
    mock = mock_with_tracers(
        recipe, theory, tracers_per_forest=tracers_per_forest, seed=seed, continuum_error=0.1
    )
    weight = np.random.default_rng(seed).uniform(0.1, 0.5, len(mock.tracers))
    return mock._replace(tracers=replace(mock.tracers, weight=weight))


def measured(mock, theory, bands, theta_edges, **options):
    measurement = measure(mock.forests, bands, theta_edges, tracers=mock.tracers, **options)
    # The mock's tracers have the theory's cross-power unless they are very dense.
    tracer_bands = Predictor(measurement).tracers(theory if mock.truth.is_exact else mock.truth.tracer_cross)
    return Measured(measurement=measurement, theory=theory, tracer_bands=tracer_bands)


def joint_spectrum(mock, kind):
    return JointSpectrum.of(SpectrumSource(mock.measurement, START, kind))


def true_bands(spectrum, mock):
    return spectrum.stacked(forest=spectrum.source.predictor(mock.theory), tracers=mock.tracer_bands)


def chi2_and_dof(spectrum, mock):
    """χ² of the truth."""
    return np.sum(spectrum.likelihood.residual(true_bands(spectrum, mock)) ** 2), spectrum.dof


def score_and_fisher(spectrum, mock):
    """The gradient of ln L in the parameters of STEPS at their true values, and its Fisher matrix."""
    derivatives = []
    for name, step in STEPS.items():
        value = mock.theory.parameter(name).value
        above, below = (spectrum.predicted(mock.theory.updated(**{name: value + s})) for s in (step, -step))
        derivatives.append((above - below) / (2 * step))
    jacobian = spectrum.likelihood.whitened_changes(np.array(derivatives))
    return jacobian.T @ spectrum.likelihood.residual(true_bands(spectrum, mock)), jacobian.T @ jacobian


def amplitude_pulls(spectrum, mock):
    """The deviation over the error of the tracers' amplitude at each k∥ but the first and the last."""
    n_k = len(mock.measurement.bands.k_par)
    k_index = np.arange(mock.tracer_bands.shape[1]) % n_k
    templates = np.array([np.where(k_index == k, mock.tracer_bands, 0) for k in range(1, n_k - 1)])
    responses = spectrum.likelihood.whitened_changes(spectrum.stacked(tracers=templates))
    residual = spectrum.likelihood.residual(true_bands(spectrum, mock))
    return residual @ responses / np.linalg.norm(responses, axis=0)
