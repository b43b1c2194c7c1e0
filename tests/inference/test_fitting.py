"""Fits, sums and the side band, on synthetic measurements."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import BANDS, EDGES, K_PERP, GaussianPower, bands_of, synthetic

from lyapx import LyapxError, fit, flux_model
from lyapx.maths.bands import Bands
from lyapx.maths.inference.combination import combine
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.p1d import pd2013

MODEL = flux_model()
TRUTH = MODEL.updated(bias=-0.12, beta=1.7)


def spectrum(measurement, sideband=None, model=MODEL):
    return Spectrum.of(SpectrumSource(measurement, model, "fisher", sideband))


def pulls(result, truth):
    return (result.values - [truth.parameters[name] for name in result.names]) / result.errors


@pytest.fixture(scope="module")
def power():
    return bands_of(TRUTH)


@pytest.mark.parametrize("use_p1d", [True, False])
@pytest.mark.parametrize("space", ["px", "p3d", "polar"])
def test_the_bias_and_beta_come_back_without_noise(power, space, use_p1d):
    bands = spectrum(synthetic(power, forests=1e6))
    bands = bands if use_p1d else bands.without_p1d()
    bands = (bands if space == "px" else bands.convert("p3d", k_perp=K_PERP)).without_zero_modes()
    result = fit((bands.convert("polar") if space == "polar" else bands).cut(0.005))
    assert np.abs(pulls(result, TRUTH)).max() < 0.1
    assert np.abs(pulls(result, MODEL)).min() > 3
    assert result.space == space


def test_the_error_is_where_chi2_rises_by_one(power):
    bands = spectrum(synthetic(power, seed=3)).without_p1d()
    result = fit(bands, ["bias"], model=TRUTH)
    moved = bands.chi2(TRUTH.updated(bias=result.values[0] + result.errors[0]))
    assert moved - result.chi2 == pytest.approx(1, abs=0.02)
    assert result.dof == bands.dof - 1


def test_a_prior_combines_with_the_data(power):
    bands = spectrum(synthetic(power)).without_p1d()
    (error,) = fit(bands, ["beta"], model=TRUTH).errors
    result = fit(bands, ["beta"], model=TRUTH, priors={"beta": (1.7 + 2 * error, error)})
    assert result.values[0] == pytest.approx(1.7 + error, abs=0.05 * error)
    assert result.errors[0] == pytest.approx(error / np.sqrt(2), rel=0.02)


@pytest.mark.parametrize(
    ("nonlinear", "changes"),
    [
        ("mcdonald2003", {"k_v0": 1.0, "bias_evolution": 3.3, "beta_evolution": -0.5}),
        ("arinyo2015", {"q1": 0.6, "k_v": 0.9}),
    ],
)
def test_evolution_and_non_linear_parameters_come_back(nonlinear, changes):
    start, truth = flux_model(nonlinear=nonlinear), flux_model(nonlinear=nonlinear, bias=-0.12, **changes)
    result = fit(spectrum(synthetic(bands_of(truth), forests=1e8), model=start), ["bias", *changes])
    assert np.abs(pulls(result, truth)).max() < 0.1
    assert np.abs(pulls(result, start)).min() > 2


def test_broadband_terms_keep_the_bao_scales_right_under_a_smooth_error():
    bands, edges = Bands(BANDS.z[:2], np.linspace(0, 3e-3, 16)), np.r_[0, np.geomspace(2e-3, 0.06, 20)]
    truth = MODEL.updated(alpha_par=1.03, alpha_perp=0.97)

    def tilted(z, k_perp, k_par):
        return truth(z, k_perp, k_par) * (1 + 0.3 * np.tanh(np.hypot(k_par, k_perp / 4e5) / 2e-3))

    cross = spectrum(synthetic(bands_of(tilted, bands, edges), bands, edges, forests=1e7)).without_p1d()
    names = ["bias", "beta", "alpha_par", "alpha_perp"]
    plain, protected = fit(cross, names, broadband=0), fit(cross, names)
    assert np.abs(pulls(protected, truth)[2:]).max() < 0.2
    assert np.abs(pulls(protected, MODEL)[2:]).min() > 1
    assert protected.chi2 < 10 < 100 < plain.chi2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["q1"]}, "no parameter 'q1'"),
        ({"parameters": ["bias", "bias"]}, "each once"),
        ({"priors": {"k_p": (15, 1)}}, "not among the fitted"),
        ({"priors": {"beta": (1, 0)}}, "width above 0"),
        ({"parameters": ["beta_evolution"], "model": MODEL.updated(beta=0)}, "do not constrain"),
    ],
)
def test_impossible_fits_are_refused(power, options, message):
    with pytest.raises(LyapxError, match=message):
        fit(spectrum(synthetic(power)), **options)


def test_a_sum_is_the_weighted_mean_whatever_the_fiducials(power):
    first = synthetic(power, seed=1)
    second = synthetic(power, seed=2, forests=3e5, p1d=lambda z, k: 2 * pd2013(z, k))
    total = combine([first, second], "ab")
    assert_allclose(total.power, (first.power + 3 * second.power) / 4, atol=1e-8)
    assert_allclose(total.error, first.error / 2)
    assert_allclose(total.region_gradient.sum(axis=0), total.gradient)
    assert_allclose(spectrum(total).expected(TRUTH), spectrum(first).expected(TRUTH), atol=1e-6)


def test_realisations_in_one_measurement_are_added(power):
    parts = [synthetic(power, seed=seed) for seed in range(4)]
    total = combine([replace(parts[0], realisations=np.array([part.gradient for part in parts]))], "a")
    assert_allclose(total.power, np.mean([part.power for part in parts], axis=0), atol=1e-8)
    assert_allclose(total.error, parts[0].error / 2)


def test_sums_refuse_other_bins_and_repeats(power):
    first = synthetic(power)
    with pytest.raises(LyapxError, match="b has other bins: its bins.theta"):
        combine([first, synthetic(power, edges=1.01 * EDGES)], "ab")
    with pytest.raises(LyapxError, match="count twice"):
        combine([first, first], "ab")


def test_the_side_band_is_subtracted_with_its_errors(power):
    metals = GaussianPower(lambda z, k: 3 + 0 * z * k).at_nodes()
    forest, side = synthetic(power + metals), synthetic(metals, forests=5e4)
    cleaned = spectrum(forest, side)
    assert_allclose(cleaned.power[..., :-1], power[..., :-1], atol=1e-4)
    assert_allclose(cleaned.error[..., :-1], np.hypot(forest.error, side.error)[..., :-1], rtol=1e-6)
    assert np.abs(pulls(fit(cleaned), TRUTH)).max() < 0.1
    assert np.abs(pulls(fit(spectrum(forest)), TRUTH)).max() > 5
