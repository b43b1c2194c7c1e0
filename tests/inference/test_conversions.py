"""Each representation against a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import j0
from synthetic import BANDS, EDGES, K_PERP, GaussianPower, annulus_power, bands_of, synthetic

from lyapx import LyapxError
from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands, hats
from lyapx.maths.inference.band_grid import transverse_scale
from lyapx.maths.inference.hat_transforms import cosine_of_hats, hankel_of_hats
from lyapx.maths.inference.prediction import predict
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.uncertainty.covariance import estimator_covariance

MODEL = default_flux_power()
# With this fiducial, all the power has to come through the kernels.
NO_POWER = MODEL.updated(bias=0)
# The hats describe it exactly, except for the last in k∥.
SLOPED = GaussianPower(lambda z, k: 20 * np.log1p(z) * (1 - 100 * k))


def spectrum(measurement, covariance="fisher", model=MODEL):
    return Spectrum.of(SpectrumSource(measurement, model, covariance))


@pytest.fixture(scope="module")
def gaussian():
    return spectrum(synthetic(SLOPED.at_nodes(), forests=1e9))


@pytest.fixture(scope="module")
def kaiser():
    """Linear theory, on nodes that are fine enough to interpolate it, about another fiducial."""
    bands = Bands(np.array([2.3, 2.4]), np.linspace(0, 4.2e-3, 22))
    edges = np.r_[0, np.geomspace(2e-4, 0.05, 32)]
    fiducial = replace(MODEL, nonlinear="none", coefficients={})
    truth = fiducial.updated(bias=-0.12, beta=1.8)
    cross = spectrum(synthetic(bands_of(truth, bands, edges), bands, edges, forests=1e10), model=fiducial)
    k_perp = np.r_[np.arange(0, 1000, 80), np.geomspace(1100, 4000, 6)]
    return truth, cross.without_p1d().convert("p3d", k_perp=k_perp).without_zero_modes()


def test_transforms_of_hats_match_quadrature():
    nodes = np.array([0, 60, 200, 500.0])
    for i in range(3):

        def hat(x, i=i):
            return np.interp(x, nodes, np.eye(4)[i])

        for x in (0, 1e-4, 0.02):
            hankel = quad(lambda k, x=x: k * j0(k * x) * hat(k), 0, 500, points=nodes)[0] / (2 * np.pi)
            cosine = 2 * quad(lambda v, x=x: np.cos(v * x) * hat(v), 0, 500, points=nodes)[0]
            assert hankel_of_hats(nodes, np.array([x]))[0, i] == pytest.approx(hankel, rel=1e-6)
            assert cosine_of_hats(nodes, np.array([x]))[0, i] == pytest.approx(cosine, rel=1e-6)


def test_a_gaussian_p3d_predicts_its_analytic_px():
    theory = GaussianPower(lambda z, k: np.log1p(z) * np.clip(1 - k / BANDS.k_reach(), None, 1))
    measurement = synthetic(theory.at_nodes())
    assert_allclose(predict(measurement, theory), theory.at_nodes().reshape(len(EDGES), -1), atol=1e-4)


def test_rows_with_fewer_bands_are_projected_onto_those():
    measurement = synthetic(SLOPED.at_nodes(), limit_k=True)
    assert measurement.n_bands[-1] == 6
    wide = GaussianPower(lambda z, k: np.exp(-k / 2e-3) + 0 * z, width=0.03)
    k = np.linspace(0, BANDS.k_reach(), 6501)
    kernels = hats(BANDS.k_par, k)[:6] * np.sqrt(np.gradient(k) * np.r_[0.5, np.ones(6499), 0.5])
    values = np.exp(-k / 2e-3) * np.sqrt(np.gradient(k) * np.r_[0.5, np.ones(6499), 0.5])
    expected = np.r_[np.linalg.lstsq(kernels.T, values)[0], 0] * wide.profile(EDGES)[-1]
    assert_allclose(predict(measurement, wide)[-1].reshape(BANDS.shape)[1], expected, atol=2e-4)


def test_px_has_the_power_and_error_of_the_measurement(gaussian):
    measurement = gaussian.source.measurement
    assert_allclose(gaussian.power[..., :-1], SLOPED.at_nodes()[..., :-1], atol=1e-6)
    assert_allclose(gaussian.error[..., :-1], measurement.error[..., :-1], rtol=1e-6)
    assert np.isnan(gaussian.power[..., -1]).all()
    assert gaussian.dof == len(EDGES) * 3 * 6


@pytest.mark.parametrize("use_p1d", [True, False])
def test_an_analytic_px_becomes_its_gaussian_p3d(use_p1d):
    edges = np.r_[np.linspace(0, 0.01, 21), np.geomspace(0.011, 0.05, 12)]
    bands = Bands(BANDS.z[:2], BANDS.k_par[:4])
    cross = spectrum(synthetic(SLOPED.at_nodes(bands, edges), bands, edges), model=NO_POWER)
    p3d = (cross if use_p1d else cross.without_p1d()).convert("p3d", k_perp=np.arange(0, 2500, 125))
    expected = SLOPED(*(p3d.labels[name] for name in ("z", "k_perp", "k_par")))
    # Hats h apart sit h² P″ / 12 from a curve: 0.5% of the peak.
    assert_allclose(p3d.power[:, 1:12, :-1], expected[:, 1:12, :-1], atol=0.015 * expected.max())


def test_xi_of_a_gaussian_spectrum_is_a_gaussian():
    bands, scale = Bands(BANDS.z[:2], np.linspace(0, 6e-3, 31)), 1200.0
    theory = GaussianPower(lambda z, k: 20 * np.exp(-((k * scale) ** 2) / 2) + 0 * z)
    edges = np.array([0, 1e-3, 3e-3])
    measurement = synthetic(bands_of(theory, bands, edges), bands, edges, forests=1e10)
    cross = spectrum(measurement, model=NO_POWER)
    xi = cross.convert("xi", delta_v=np.arange(0, 8000, 550))
    expected = 20 / (np.sqrt(2 * np.pi) * scale) * np.exp(-((xi.labels["delta_v"] / scale) ** 2) / 2)
    expected *= theory.profile(edges)[:, None, None]
    # Hats sit 1.8% of the peak from this curve.
    assert_allclose(xi.power, expected, atol=0.03 * expected.max())


def test_the_fiducial_xi_integrates_to_px_at_zero_wavenumber():
    bands, edges = Bands(BANDS.z[:2], BANDS.k_par), np.array([0, 1e-3, 3e-3])
    cross = spectrum(synthetic(np.zeros((3, *bands.shape)), bands, edges))
    delta_v = np.r_[0, np.geomspace(20, 1e5, 150)]
    integral = 2 * np.trapezoid(cross.convert("xi", delta_v=delta_v).fiducial[:, 0], delta_v)
    assert_allclose(integral, annulus_power(MODEL, bands.z[0], np.zeros(1), edges)[:, 0], rtol=0.01)


def test_multipoles_are_those_of_kaiser(kaiser):
    truth, p3d = kaiser
    poles = p3d.convert("multipoles", z=[2.35], k=np.arange(4e-4, 3.7e-3, 2e-4))
    beta, labels = truth.beta, poles.labels
    factors = [1 + 2 * beta / 3 + beta**2 / 5, 4 * beta / 3 + 4 * beta**2 / 7, 8 * beta**2 / 35]
    isotropic = truth.comoving(2.35, labels["q"], 0 * labels["q"])
    assert_allclose(
        (poles.power * poles.grid.comoving_factor / isotropic)[0, 3:-1], [factors] * 13, atol=0.12
    )


def test_polar_bands_on_one_redshift_node_recover_the_truth(kaiser):
    truth, p3d = kaiser
    polar = p3d.convert("polar", z=[2.35], k=np.arange(4e-4, 3.7e-3, 2e-4))
    k, mu = polar.labels["k"], polar.labels["mu"]
    k_perp = k * np.sqrt(1 - mu**2) * transverse_scale(truth.cosmology, np.array(2.35))
    # With k∥ = 0 marginalised, μ̃ < 0.5 is hardly measured.
    assert_allclose(polar.power[:, 2:, 2:], truth(2.35, k_perp, k * mu)[:, 2:, 2:], rtol=0.02)
    assert np.abs(polar.fiducial / truth(2.35, k_perp, k * mu) - 1).max() > 0.3


def test_comoving_labels():
    labels = spectrum(synthetic(SLOPED.at_nodes())).convert("p3d", k_perp=K_PERP).labels
    hubble = 100 * np.sqrt(0.27 * 3.4**3 + 0.73)
    distance = quad(lambda z: 2997.92458 / np.sqrt(0.27 * (1 + z) ** 3 + 0.73), 0, 2.4)[0]
    assert labels["q_par"][1, 2, 3] == pytest.approx(1.4e-3 * hubble / 3.4)
    assert labels["q_perp"][1, 2, 3] == pytest.approx(200 / distance)
    assert_allclose(labels["q"], np.hypot(labels["q_par"], labels["q_perp"]))


def test_k_perp_windows_return_each_hat_to_its_own_band(gaussian):
    p3d = gaussian.without_p1d().convert("p3d", k_perp=K_PERP)
    k = np.linspace(0, K_PERP[-1], 7001)
    window = p3d.k_perp_window(k)[1, :, 2]
    overlaps = np.trapezoid(window[:, None] * hats(K_PERP, k)[:-1], k)
    assert_allclose(overlaps, np.eye(8, 7), atol=2e-3)


def test_rebinning_in_theta_is_the_weighted_mean(gaussian):
    merged = gaussian.rebin(theta=EDGES[[0, 3, 5]])
    weights = gaussian.source.measurement.n_pairs[1:4]
    assert_allclose(merged.power[1], np.average(gaussian.power[1:4], axis=0, weights=weights), rtol=1e-5)
    assert_allclose(merged.error[1], np.sum(gaussian.error[1:4] ** -2.0, axis=0) ** -0.5, rtol=1e-6)


def test_rebinning_keeps_a_power_that_the_new_hats_describe():
    fine = spectrum(synthetic(SLOPED.at_nodes(), p1d=lambda z, k: 0 * z * k))
    coarse = fine.rebin(z=[2.3, 2.5], k_par=[0, 3.5e-3])
    expected = SLOPED.at_nodes(Bands(np.array([2.3, 2.5]), np.array([0, 3.5e-3])))
    assert_allclose(coarse.power, expected, atol=1e-5)
    assert (coarse.error < fine.error[:, [0, 2]][..., [0, 5]]).all()


def test_selections_and_cuts_keep_the_values_of_the_other_bands(gaussian):
    chosen = gaussian.select(z=2.4, k_par=(4e-4, 2.2e-3))
    assert chosen.dof == chosen.measured.sum() == len(EDGES) * 4
    assert_allclose(chosen.error[chosen.measured], gaussian.error[chosen.measured], rtol=1e-6)
    p3d = gaussian.convert("p3d", k_perp=K_PERP)
    assert np.array_equal(p3d.cut(2e-3).measured, p3d.labels["k"] <= 2e-3)


def test_a_prior_on_the_bands_combines_with_the_data(gaussian):
    one = gaussian.select(theta=0, z=2.4, k_par=8e-4)
    error, power = np.nanmax(one.error), np.nanmax(one.power)
    both = one.with_prior(error, mean=power + 2)
    assert np.nanmax(both.power) == pytest.approx(power + 1)
    assert np.nanmax(both.error) == pytest.approx(error / np.sqrt(2))


def test_expected_is_the_mean_of_realisations_under_a_prior():
    edges, count = EDGES[:4], 100
    power = bands_of(MODEL, edges=edges)
    plain = spectrum(synthetic(power, edges=edges))
    width = np.where(plain.measured & (plain.labels["k_par"] > 0), plain.error, np.inf)
    realisations = [
        spectrum(synthetic(power, edges=edges, seed=seed)).with_prior(width, mean=np.nan_to_num(power / 2))
        for seed in range(count)
    ]
    measured, expected = realisations[0].measured, realisations[0].expected(MODEL)
    found = np.array([each.power[measured] for each in realisations])
    error_of_mean = found.std(axis=0, ddof=1) / np.sqrt(count)
    assert np.abs((found.mean(axis=0) - expected[measured]) / error_of_mean).max() < 4
    assert np.abs((plain.expected(MODEL) - expected)[measured] / error_of_mean).max() > 10


def test_the_pull_of_priors_is_followed_through_every_later_step():
    truth = MODEL.updated(bias=-0.11)
    # Every step is linear, so data without noise give the mean of realisations.
    power = spectrum(synthetic(bands_of(truth))).source.predictor(truth)
    cross = spectrum(synthetic(power)).with_prior(0.5, mean=1.0).without_p1d()
    p3d = cross.convert("p3d", k_perp=K_PERP)
    twice = p3d.with_prior(0.1 * p3d.fiducial.max()).without_zero_modes()
    for bands in cross, cross.rebin(z=[2.4]), p3d, twice, twice.convert("polar", z=[2.4]):
        assert np.nanmax(np.abs(bands.power - bands.expected(truth)) / bands.error) < 1e-4


def test_a_prior_as_tight_as_the_data_halves_the_window(gaussian):
    one = gaussian.select(theta=0, z=2.4, k_par=8e-4)
    halved = one.with_prior(np.nanmax(one.error)).k_perp_window([100.0, 300.0])
    assert_allclose(halved, one.k_perp_window([100.0, 300.0]) / 2, rtol=1e-6)


def test_chi2_is_that_of_the_displayed_bands():
    cross = spectrum(synthetic(bands_of(MODEL), seed=1), "gaussian")
    residual = (cross.power - cross.expected(MODEL))[cross.measured]
    assert cross.chi2(MODEL) == pytest.approx(residual @ np.linalg.solve(cross.covariance, residual))
    assert cross.log_likelihood(MODEL(*cross.theory_grid)) == pytest.approx(-cross.chi2(MODEL) / 2, rel=1e-12)


def test_the_chosen_covariance_reaches_every_representation():
    measurement = synthetic(bands_of(MODEL))
    chosen = estimator_covariance(measurement, "gaussian", MODEL)
    inverse = measurement.inverse_fisher[0] @ chosen.roots
    variance = np.einsum("tag,gtt,tag->ta", inverse, chosen.relative, inverse).reshape(-1, *BANDS.shape)
    plain, inflated = spectrum(measurement), spectrum(measurement, "gaussian")
    assert_allclose(inflated.error[..., :-1], np.sqrt(variance)[..., :-1], rtol=1e-6)
    for kind in ("p3d", "polar", "multipoles", "xi"):
        first, second = plain.convert(kind), inflated.convert(kind)
        assert np.trace(second.likelihood.fisher) < 0.98 * np.trace(first.likelihood.fisher)
        assert "gaussian covariance" in repr(second)


@pytest.mark.parametrize("kind", ["px", "p3d", "polar", "xi"])
def test_chi2_follows_its_degrees_of_freedom_when_the_fisher_matrix_is_singular(kind):
    truth, total, dof = MODEL.updated(bias=-0.12), 0, 0
    power = bands_of(truth)
    for seed in range(3):
        bands = spectrum(synthetic(power, seed=seed))
        bands = bands if kind == "px" else bands.convert(kind)
        total, dof = total + bands.chi2(truth), dof + bands.dof
    assert abs(total - dof) < 3.5 * np.sqrt(2 * dof)
    assert kind != "p3d" or bands.dof < len(bands.likelihood.bands)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda s: s.convert("p3d", k_perp=[0, 0.1, 0.5]), "1/rad"),
        (lambda s: s.convert("polar", k=[0.1, 1]), "s/km"),
        (lambda s: s.convert("multipoles", ell=[0, 1]), "even"),
        (lambda s: s.convert("p3d").convert("xi"), "made from px"),
        (lambda s: s.convert("p3d", mu=[0, 1]), "not of mu"),
        (lambda s: s.select(z=(3, 4)).chi2(MODEL), "no band is left"),
        (lambda s: s.cut(0.5), "s/km"),
        (lambda s: s.select(z=2.43), "the nearest has 2.4"),
        (lambda s: s.select(redshift=2.4), "no coordinate"),
        (lambda s: s.rebin(theta=[0, 0.0123]), "among the edges"),
        (lambda s: s.chi2(np.ones(5)), "shape"),
        (lambda s: s.chi2(lambda z, k_perp, k_par: np.nan * z), "not finite"),
    ],
)
def test_mistakes_are_named(gaussian, action, message):
    with pytest.raises(LyapxError, match=message):
        action(gaussian)
