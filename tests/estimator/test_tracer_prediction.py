"""The predicted bands of tracer × forest, against the exact mean of their gradient from a loop over pairs."""

from dataclasses import replace
from types import SimpleNamespace

import dense
import numpy as np
import pytest
from pair_counts import correlation_function

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.tracers.pairs import TracerOptions
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.mocks import BOSS, InventedSurvey
from lyapx.maths.theory.p1d import pd2013
from lyapx.maths.tracers import Tracers

pytestmark = pytest.mark.slow

TRUTH = default_flux_power().updated(tracer_bias=4.5, tracer_offset=150.0, tracer_dispersion=400.0)
BANDS = Bands(np.array([2.0, 2.2, 2.4]), np.array([0, 3, 6, 10, 15, 22, 31]) * 1e-4)
THETA = np.array([0, 4.5, 7, 11, 17]) * 1e-3
# The field is 0.025 rad across, so that the mean of all pairs is a large part of the signal.
RECIPE = replace(
    BOSS, forests=100, density=60, pixel=300.0, resolution=(120.0, 120.0), noise=0.14, z_quasar=(2.25, 2.45)
)


@pytest.fixture(scope="module")
def survey():
    forests = InventedSurvey(RECIPE, 1).load(np.arange(RECIPE.forests))
    forests = [replace(f, noise=np.where(f.velocity > BANDS.velocity[0], f.noise, np.inf)) for f in forests]
    others = InventedSurvey(RECIPE, 2).load(np.arange(RECIPE.forests))
    ra, dec = np.transpose([(other.ra, other.dec) for other in others])
    return forests, Tracers(ra=ra, dec=dec, z=np.random.default_rng(3).uniform(2.05, 2.4, len(ra)))


@pytest.fixture(scope="module")
def mean_gradients(survey):
    """(B + 1, 2P) Σ s_αᵗ W ξ over the pairs of each bin, and over those beyond the last."""
    forests, tracers = survey
    xi = correlation_function(TRUTH.tracer_cross, resolution=120.0, pixel=RECIPE.pixel, widest=0.027)
    xi.bounds_error, xi.fill_value = False, 0.0
    plain = dense.Dense(BANDS.z, BANDS.k_par, pd2013)
    waves = dense.DenseTracers(plain, BANDS.k_par).waves
    sums = np.zeros((len(THETA), 2, *BANDS.shape))
    for forest in forests:
        points, matrix = dense.sampling(forest)
        weighting = matrix.T @ plain.inverse_covariance(forest, forest.noise)
        pixels = forest.velocity[forest.usable]
        for ra, dec, v in zip(tracers.ra, tracers.dec, tracers.velocity, strict=True):
            theta = dense.angle(forest, SimpleNamespace(ra=ra, dec=dec))
            u = weighting @ xi(np.c_[(pixels + v) / 2, np.full(len(pixels), theta), pixels - v])
            hats = np.array([dense.hat(plain.v, i, (points + v) / 2) for i in range(len(plain.v))])
            products = (hats * u) @ waves(points - v)
            sums[np.sum(theta >= THETA) - 1] += [products.real, -products.imag]
    return sums.reshape(len(THETA), -1)


@pytest.mark.parametrize("remove_mean", ["no", "yes"])
def test_the_prediction_is_the_mean_of_the_gradient(survey, mean_gradients, remove_mean):
    forests, tracers = survey
    options = TracerOptions(remove_mean=remove_mean)
    result = measure(forests, BANDS, THETA, tracers=tracers, tracer_options=options, limit_k=False)
    exact = mean_gradients[:-1] - np.outer(result.tracers.mean_share, mean_gradients.sum(axis=0))
    bands = Predictor(result).tracers(TRUTH)
    predicted = np.einsum("tab,tb->ta", result.tracers.fisher, bands)

    def by_k(gradient):
        return (gradient * bands).reshape(-1, len(BANDS.k_par)).sum(axis=0)[1:-1]

    assert by_k(exact) == pytest.approx(by_k(predicted), rel=0.02)
    assert by_k(exact).sum() == pytest.approx(by_k(predicted).sum(), rel=0.01)
