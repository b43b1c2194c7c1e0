"""Ripples that the window's grid does not resolve, against a window on a grid that does."""

import logging
import pickle
from dataclasses import replace

import numpy as np
import pytest

import lyapx
from lyapx.maths import window
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import driver
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.mocks import BOSS, InventedSurvey
from lyapx.maths.theory.function import as_theory
from lyapx.maths.tracers import Tracers

BANDS = Bands(np.array([2.1, 2.5]), np.r_[0, 5e-4, np.geomspace(1e-3, 0.02, 16)])
EDGES = np.array([0, 3e-4, 1e-3, 3e-3])
CLEAN = lyapx.flux_model()
METALS = CLEAN.updated(
    si3_bias=-0.01, si2_1190_bias=-0.01, si2_1193_bias=-0.01, si2_1260_bias=-0.02, metal_smoothing=20.0
)


@pytest.fixture(scope="module")
def predictors():
    """Of one survey: with the usual window, and with one whose grid has ten points to the fastest ripple."""
    recipe = replace(BOSS, forests=12, density=3000.0, z_quasar=(2.5, 2.6))
    forests = InventedSurvey(recipe, 1).load(np.arange(12))
    ra, dec = np.transpose([(forest.ra + 1e-4, forest.dec) for forest in forests])
    tracers = Tracers(
        ra=ra, dec=dec, z=np.linspace(2.15, 2.45, 12), weight=np.ones(12), id=100 + np.arange(12)
    )

    def predictor():
        made = Predictor(driver.measure(forests, BANDS, EDGES, limit_k=False, tracers=tracers))
        made.both(CLEAN)
        return made

    usual = predictor()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(window, "RELATIVE_K_STEP", 0.0)
        patch.setattr(window, "SMALLEST_K_STEP", 3.5e-5)
        return usual, predictor()


def worst_error(predictors, predict):
    """The largest error in the metals' share of a band, as a fraction of the clean P1D there."""
    usual, fine = predictors
    exact = fine(METALS(*fine.grid)) - fine(CLEAN(*fine.grid))
    return np.abs((predict(usual) - usual(CLEAN) - exact) / fine(CLEAN)[0]).max()


def function(z, k_perp, k_par):
    return METALS(z, k_perp, k_par)


@pytest.mark.parametrize(
    "theory", [METALS, function, as_theory(function, fiducial=CLEAN)], ids=["built in", "function", "theory"]
)
def test_a_ripple_is_projected_and_not_aliased(predictors, theory):
    assert worst_error(predictors, lambda predictor: predictor(theory)) < 2e-3


def test_plain_samples_of_a_ripple_are_aliased_and_say_so(predictors, caplog):
    with caplog.at_level(logging.WARNING, "lyapx"):
        predictors[0](CLEAN(*predictors[0].grid))
        assert not caplog.text
        assert worst_error(predictors, lambda predictor: predictor(METALS(*predictor.grid))) > 0.05
    assert caplog.text.count("aliased") >= 1


def test_the_one_sided_ripples_of_tracers_are_projected(predictors):
    usual, fine = predictors
    errors = {"tracer_dispersion": 100.0, "tracer_offset": 200.0}
    clean, metals = CLEAN.updated(**errors), METALS.updated(**errors)
    exact = fine.tracers(metals.tracer_cross(*fine.grid)) - fine.tracers(clean.tracer_cross(*fine.grid))
    size = np.abs(fine.tracers(CLEAN)[0, : BANDS.size])
    for theory in (metals, metals.tracer_cross):
        error = usual.tracers(theory) - usual.tracers(clean) - exact
        assert np.abs(error / np.tile(size, 2)).max() < 2e-3


def test_a_predictor_and_its_theory_can_be_sent_to_another_process(predictors):
    expected = predictors[0](METALS)
    predictor, theory = pickle.loads(pickle.dumps((predictors[0], METALS)))
    assert np.array_equal(predictor(theory), expected)


def test_a_smooth_function_is_sampled_on_the_grid(predictors):
    predictor = predictors[0]
    values = CLEAN(*predictor.grid)
    assert np.array_equal(predictor(lambda *point: CLEAN(*point)), predictor(values))
    assert np.array_equal(predictor(lambda z, k_perp, k_par: values + 0 * k_par), predictor(values))
    assert predictor(CLEAN) == pytest.approx(predictor(values), rel=1e-10)


def test_the_quick_path_of_a_model_with_terms_gives_the_same_bands(predictors):
    predictor = predictors[0]
    model = CLEAN.updated(hcd_bias=-0.05, uv_bias=0.1, phi_smooth=1.05, sigma_par=6.0, c4_bias=-0.02)
    model = model.updated(proximity_strength=0.5, tracer_offset=100.0)
    plain = predictor(model(*predictor.grid)), predictor.tracers(model.tracer_cross(*predictor.grid))
    for quick, expected in zip(predictor.both(model), plain, strict=True):
        assert quick == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())
