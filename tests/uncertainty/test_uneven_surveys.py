"""The quoted errors against the scatter of mocks: benchmarks/validation/uneven_errors.py, in small."""

from dataclasses import replace

import numpy as np
import patchy_mocks as mocks
import pytest
from patchy_scatter import START, scatter_over_error

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.driver import measure
from lyapx.maths.inference.combination import add_realisations
from lyapx.maths.uncertainty.covariance import estimator_covariance

BANDS = Bands(np.array([2.05, 2.4]), np.array([0, 5, 10, 17, 26, 38]) * 1e-4)
THETA = np.array([0, 1.5, 3, 6, 10, 16, 25]) * 1e-3
QUIET = mocks.uniform(250, density=60, noise=4, seed=1)


def measured(layout, seed=1, *, theta=THETA, realisations=80):
    forests = mocks.forests(
        layout, realisations=realisations, seed=seed, pixel=400.0, sigma=280.0, z_quasar=(2.45, 2.6)
    )
    return measure(forests, BANDS, theta, plates=layout.plates)


@pytest.fixture(scope="module")
def quiet():
    return measured(QUIET)


def check(parts):
    figures = scatter_over_error(parts)
    assert figures.pop("χ²/ν")[0] == pytest.approx(1, abs=0.05)
    for name, (ratio, noise) in figures.items():
        assert ratio == pytest.approx(1, abs=0.05 + 2.5 * noise), name


def chi2_if_uniform(parts):
    return scatter_over_error(parts, as_uniform=True, count=20)["χ²/ν"][0]


def test_an_even_survey_with_p1d_and_px_fitted_together(quiet):
    check([quiet])


@pytest.mark.parametrize(
    "layout",
    [mocks.with_plates(QUIET, side=0.012, passes=1, seed=1), mocks.deep_and_shallow(300, seed=1)],
    ids=["same plate left out", "deep, shallow and holes"],
)
@pytest.mark.slow
def test_an_uneven_survey(layout):
    parts = [measured(layout)]
    check(parts)
    assert chi2_if_uniform(parts) > 1.15


@pytest.mark.slow
def test_a_sum_of_unlike_surveys(quiet):
    parts = [measured(mocks.uniform(300, density=15, noise=30, seed=2), seed=2), quiet]
    check(parts)
    assert chi2_if_uniform(parts) > 1.15


def test_added_realisations_are_no_denser_than_one(quiet):
    mean = replace(quiet, gradient=quiet.realisations.mean(axis=0))
    amplitudes = np.array([1.0, 0.0, 0.0, 0.0])
    one, many = (
        estimator_covariance(each, "gaussian", START, amplitudes=amplitudes).relative
        for each in (mean, add_realisations(quiet))
    )
    assert np.linalg.norm(many - one) < 0.05 * np.linalg.norm(one)


def test_p1d_has_the_variance_from_neighbours_even_if_no_pair_is_measured(quiet):
    alone = measured(QUIET, theta=np.zeros(1), realisations=1)
    # With no gradient, the forests have just the power that their weights assume.
    without, with_pairs = (
        estimator_covariance(
            replace(each, gradient=0 * each.gradient), "gaussian", mocks.MODEL, amplitudes=np.eye(4)[0]
        ).relative[:, 0, 0]
        for each in (alone, quiet)
    )
    assert with_pairs.mean() > 1.15
    assert without.mean() - 1 == pytest.approx(with_pairs.mean() - 1, rel=0.2)
