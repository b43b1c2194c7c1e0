"""δ that was forced to sum to zero at each wavelength, against the same realisations as they were."""

from dataclasses import replace

import numpy as np
import pytest

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.driver import measure
from lyapx.maths.inference.combination import add_realisations, combine, realisation
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.mocks import BOSS, mock_forests, mock_with_tracers

pytestmark = pytest.mark.slow

TRUTH = default_flux_power()
BANDS = Bands(np.array([2.0, 2.3, 2.6]), np.array([0, 5, 10, 18, 30, 45, 65]) * 1e-4)
THETA = np.array([0, 2, 5, 10]) * 1e-3
RECIPE = replace(BOSS, forests=80, density=100, pixel=150.0, resolution=(100.0, 130.0), z_quasar=(2.3, 2.7))
COUNT = 60
# The continuum takes the first k∥ band, and the last holds the power beyond it.
INNER = np.tile(np.r_[False, np.ones(5, bool), False], 3)


def less_their_stack(forests, signal_variance=0.03):
    """The default gives a writer's weights. They leave out the pixels' correlation, and lyapx's do not."""
    grid = np.unique(np.concatenate([forest.wavelength for forest in forests]))
    weights, total = np.zeros(len(grid)), np.zeros((*np.shape(forests[0].delta)[:-1], len(grid)))
    for forest in forests:
        place, weight = grid.searchsorted(forest.wavelength), 1 / (forest.noise + signal_variance)
        weights[place] += weight
        total[..., place] += weight * forest.delta
    stack = total / np.where(weights > 0, weights, 1)
    return [
        replace(f, delta=(f.delta - stack[..., grid.searchsorted(f.wavelength)]) * f.usable) for f in forests
    ]


def residuals(measurement):
    """(R, T, P) the gradient less the one that the truth predicts."""
    each = [realisation(measurement, index) for index in range(len(measurement.realisations))]
    predicted = Predictor(each[0])(TRUTH) - each[0].mean_of_all_pairs - measurement.fiducial
    expected = np.einsum("tab,tb->ta", measurement.fisher, predicted)
    return np.array([m.gradient - expected - (m.zero_sum.gradient if m.zero_sum else 0) for m in each])


def constant_offset(gradients, measurement):
    """The mean (T,) and its error of the constant power in km/s that best fits each row."""
    information = measurement.fisher[:, INNER][:, :, INNER].sum(axis=(1, 2))
    offsets = gradients[:, :, INNER].sum(axis=2) / information
    return offsets.mean(axis=0), offsets.std(axis=0, ddof=1) / np.sqrt(len(offsets))


@pytest.fixture(scope="module")
def forests():
    return mock_forests(RECIPE, TRUTH, seed=1, realisations=COUNT)


@pytest.fixture(scope="module")
def free(forests):
    return measure(forests, BANDS, THETA)


@pytest.fixture(scope="module")
def forced(forests):
    return measure(less_their_stack(forests), BANDS, THETA)


def test_a_zero_sum_is_recognised(free, forced):
    assert free.zero_sum is None
    assert forced.zero_sum is not None


def loss_and_what_is_left(free, forced):
    """The offsets (T,) of the zero sum without and with its prediction, and the error of the second."""
    loss, _ = constant_offset(forced.realisations - free.realisations, free)
    return loss, *constant_offset(residuals(forced) - residuals(free), free)


@pytest.mark.parametrize("fisher", ["pairwise", "local"])
def test_the_prediction_follows_a_stack_with_the_estimators_weights(forests, fisher):
    accuracy = replace(PRESETS["default"], fisher=fisher)
    # P1D over the pixel's width.
    stacked = less_their_stack(forests, signal_variance=0.2)
    loss, left, error = loss_and_what_is_left(
        *(measure(f, BANDS, THETA, accuracy=accuracy) for f in (forests, stacked))
    )
    assert np.all(loss < -30 * error)
    assert np.all(np.abs(left) < 3 * error)


def test_the_prediction_follows_a_writers_stack_except_in_part_for_p1d(free, forced):
    """P1D leans on the best forests, which such a stack takes more from. So may a bin of few pairs."""
    loss, left, error = loss_and_what_is_left(free, forced)
    assert np.all(np.abs(left[2:]) < 3 * error[2:])
    assert np.all(np.abs(left[:2]) < 0.2 * np.abs(loss[:2]))


@pytest.mark.parametrize("lyb_fraction", [0, 0.25])
def test_the_mean_of_all_pairs_is_that_of_one_bin_that_holds_them_all(forests, lyb_fraction):
    n_lyb = lyb_fraction * len(forests)
    survey = [replace(f, delta=f.delta[0], is_lyb=index < n_lyb) for index, f in enumerate(forests)]
    whole = measure(survey, BANDS, np.array([0, 2.001 * RECIPE.radius]), zero_sum="yes", limit_k=False)
    difference = (whole.power[1].ravel() - whole.mean_of_all_pairs[1]) / whole.error[1].ravel()
    assert np.sqrt(np.mean(difference**2)) < 0.05
    signal = Predictor(replace(whole, zero_sum=None))(TRUTH)[1]
    left = Predictor(whole)(TRUTH)[1] - whole.mean_of_all_pairs[1]
    assert np.abs(left).max() < 0.02 * signal.max()


def test_sums_of_surveys_keep_each_ones_zero_sum(free, forced):
    def miss(*parts):
        """(T, P) the prediction of the sum less the mean of the parts', in the sum's errors."""
        total = combine(parts, ["a", "b", "c"])
        mean = np.mean([Predictor(part)(TRUTH) for part in parts], axis=0)
        return (Predictor(total)(TRUTH) - mean) / total.error.reshape(mean.shape)

    one, two, three = (realisation(forced, index) for index in range(3))
    assert np.nanmax(np.abs(miss(one, two, three))) < 1e-3
    # If only some parts have one, the sum misses a term of second order: 2s times a part of the true mean.
    assert np.nanmax(np.abs(miss(realisation(free, 0), two, three))) < 0.05
    each = [realisation(forced, index).mean_of_all_pairs for index in range(COUNT)]
    assert add_realisations(forced).mean_of_all_pairs == pytest.approx(np.mean(each, axis=0), abs=1e-4)


def test_the_tracers_lose_their_mean_with_a_zero_sum():
    forests, tracers, _ = mock_with_tracers(RECIPE, TRUTH, seed=1)
    assert measure(less_their_stack(forests), BANDS, THETA, tracers=tracers).tracers.mean_share.sum() > 0.1
