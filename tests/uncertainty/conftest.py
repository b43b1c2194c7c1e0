"""A dense, low-noise patch, with realisations drawn from its pixel covariance by Cholesky."""

import numpy as np
import pytest

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.driver import measure
from lyapx.maths.forest import Forest
from lyapx.maths.theory.hankel import cross_power
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT

N_FORESTS, N_PIXELS, PIXEL, SIGMA, SIDE, REALISATIONS = 130, 32, 400.0, 200.0, 0.03, 400


def pixel_covariance(model, separation):
    """(forests · pixels)² for a field that does not evolve."""
    theta, k = np.r_[0, np.geomspace(1e-5, 0.05, 200)], np.arange(0.5, 750) * 2e-5
    window = np.exp(-((k * SIGMA) ** 2)) * np.sinc(k * PIXEL / (2 * np.pi)) ** 2
    xi = cross_power(model, 2.3, theta, k) * window @ np.cos(np.outer(k, PIXEL * np.arange(N_PIXELS)))
    by_lag = np.stack([np.interp(separation, theta, column) for column in xi.T * 2e-5 / np.pi], axis=-1)
    lag = np.abs(np.subtract.outer(*[np.arange(N_PIXELS)] * 2))
    return by_lag[:, :, lag].swapaxes(1, 2).reshape(N_FORESTS * N_PIXELS, -1)


@pytest.fixture(scope="package")
def model():
    return default_flux_power()


@pytest.fixture(scope="package")
def forests(model):
    rng = np.random.default_rng(0)
    position = rng.uniform(0, SIDE, (N_FORESTS, 2))
    noise = (0.04 * np.exp(0.4 * rng.normal(size=N_FORESTS))) ** 2
    covariance = pixel_covariance(model, np.linalg.norm(position[:, None] - position, axis=-1))
    root = np.linalg.cholesky(covariance + np.diag(np.repeat(noise, N_PIXELS)))
    delta = (rng.normal(size=(REALISATIONS, len(root))) @ root.T).reshape(-1, N_FORESTS, N_PIXELS)
    wavelength = LYMAN_ALPHA * 3.23 * np.exp(PIXEL * np.arange(N_PIXELS) / SPEED_OF_LIGHT)
    return [
        Forest(
            i,
            *position[i],
            2.6,
            wavelength,
            delta[:, i],
            np.full(N_PIXELS, noise[i]),
            SIGMA,
            continuum_order=1,
        )
        for i in range(N_FORESTS)
    ]


@pytest.fixture(scope="package")
def measure_patch():
    bands = Bands(np.array([2.22, 2.38]), np.array([0, 7e-4, 1.4e-3, 2.2e-3, 3.2e-3, 4.5e-3, 6e-3]))
    edges = np.array([0, 1e-3, 2e-3, 3.5e-3, 6e-3, 0.01, 0.016, 0.025])
    return lambda forests, **options: measure(forests, bands, edges, regions=12, **options)


@pytest.fixture(scope="package")
def patch(forests, measure_patch):
    return measure_patch(forests)
