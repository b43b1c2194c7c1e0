"""A mock's known power comes back through the estimator and the likelihood."""

from dataclasses import replace

import numpy as np
import pytest

import lyapx
from lyapx.maths.inference.combination import add_realisations
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.mocks import BOSS, InventedSurvey, mock_forests

FIDUCIAL = lyapx.flux_model()
TRUTH = FIDUCIAL.updated(bias=-0.12, beta=1.65)
METALS = FIDUCIAL.updated(bias=-0.09, beta=0.3)
COUNT = 6
BINS = {
    "z": [2.05, 2.2, 2.35],
    "k_par": [0, 5e-4, 1e-3, 1.7e-3, 2.7e-3, 4e-3, 6e-3],
    "theta": [0, 4e-4, 8e-4, 1.3e-3, 2e-3, 3e-3, 4.5e-3, 6.5e-3, 0.01],
}
K_PERP = [0, 200, 500, 1000, 2000, 4000]


@pytest.fixture(scope="module")
def measurements():
    """Sums of COUNT realisations of the forest, of the forest with metals, and of a side band."""
    recipe = replace(BOSS, forests=250, density=40, z_quasar=(2.38, 2.42), rest_frame=(1090, 1190), noise=0.2)
    survey = InventedSurvey(recipe, 1)
    clean = mock_forests(survey, TRUTH, seed=1, realisations=COUNT, continuum_error=0.1)
    side = mock_forests(survey, METALS, seed=2, realisations=COUNT, continuum_error=0.1)
    quiet = InventedSurvey(replace(recipe, noise=0.0), 1)
    metals = mock_forests(quiet, METALS, seed=3, realisations=COUNT)
    forests = [
        replace(forest, delta=np.r_[forest.delta, forest.delta + metal.delta, other.delta])
        for forest, metal, other in zip(clean, metals, side, strict=True)
    ]
    measured = lyapx.measure(forests, **BINS).source.measurement
    return [
        add_realisations(replace(measured, realisations=part)) for part in np.split(measured.realisations, 3)
    ]


def spectrum(measurement, sideband=None):
    return lyapx.Spectrum.of(SpectrumSource(measurement, FIDUCIAL, "gaussian", sideband))


def offsets(bands):
    result = lyapx.fit(bands)
    return np.abs(result.values - [TRUTH.bias, TRUTH.beta]) / result.errors


@pytest.mark.parametrize(
    "view",
    [
        lambda whole: whole.select(theta=0),
        lambda whole: whole.without_p1d(),
        lambda whole: whole.convert("p3d", k_perp=K_PERP),
        lambda whole: whole.without_p1d().convert("p3d", k_perp=K_PERP),
        lambda whole: whole.convert("xi"),
    ],
    ids=["p1d", "px", "p3d", "p3d without p1d", "xi"],
)
def test_the_truth_has_an_acceptable_chi2_and_a_wrong_amplitude_does_not(measurements, view):
    bands = view(spectrum(measurements[0]))
    assert 0.001 < bands.probability(TRUTH) < 0.999
    assert bands.probability(TRUTH.updated(bias=1.2 * TRUTH.bias)) < 1e-4


def test_the_bias_and_beta_come_back(measurements):
    assert offsets(spectrum(measurements[0]).without_p1d()).max() < 3


def test_metals_bias_the_fit_unless_the_side_band_is_subtracted(measurements):
    _, contaminated, side = measurements
    raw, cleaned = spectrum(contaminated), spectrum(contaminated, side)
    assert offsets(raw).max() > 4
    assert raw.probability(TRUTH) < 1e-4
    assert offsets(cleaned).max() < 3
    assert 0.001 < cleaned.probability(TRUTH) < 0.999
    assert np.nanmin(cleaned.error / raw.error) > 1
