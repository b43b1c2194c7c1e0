"""The spectra of tracers. Signs are pinned in configuration space, and through the estimator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import lyapx
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import driver
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.tracers import Tracers

C = 299792.458
MODEL = lyapx.flux_model(tracer_bias=3.0)
Z, THETA = 2.4, 1e-3
K = np.arange(0.5, 1000) * 2.5e-5


def px(model, k_par=K, theta=THETA):
    return hankel_matrix(k_perp_grid(), theta)[0] @ model.tracer_cross(Z, k_perp_grid()[:, None], k_par)


def xi(power, delta_v):
    """ξ at Δv = v_forest − v_tracer, as the manual defines it."""
    phase = np.outer(delta_v, K)
    return (np.cos(phase) @ power.real - np.sin(phase) @ power.imag) * (K[1] - K[0]) / np.pi


@pytest.mark.parametrize("omega_m", [0.27, 1.0])
def test_the_growth_rate_follows_from_the_growth_integral(omega_m):
    def expansion(z):
        return np.sqrt(omega_m * (1 + z) ** 3 + 1 - omega_m)

    integral = quad(lambda z: (1 + z) / expansion(z) ** 3, Z, np.inf)[0]
    expected = ((1 + Z) ** 2 / (expansion(Z) * integral) - 1.5 * omega_m * (1 + Z) ** 3) / expansion(Z) ** 2
    assert Cosmology(omega_m).growth_rate(Z) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("form", "factor"), [("gaussian", np.exp(-0.5 * 0.6**2)), ("lorentzian", (1 + 0.6**2) ** -0.5)]
)
def test_the_cross_power_is_the_geometric_mean_of_the_two(form, factor):
    model = MODEL.updated(hcd_bias=-0.05, uv_bias=0.1, tracer_dispersion=300.0, tracer_dispersion_form=form)
    z, k_par, cosmology = 3.0, 2e-3, model.cosmology
    rate, distance = cosmology.hubble(z) / 4, cosmology.comoving_distance(z)
    q_par, q_perp = k_par * rate, 0.75 * k_par * rate
    matter = model.linear(1.25 * q_par) * (cosmology.growth(z) / cosmology.growth(2.25)) ** 2
    kaiser = 3 * (4 / 3.25) ** 1.44 + cosmology.growth_rate(z) * 0.64
    tracers = (kaiser * factor) ** 2 * matter * rate / distance**2
    point = z, q_perp * distance, k_par
    assert model.tracer_auto(*point) == pytest.approx(tracers)
    assert model.tracer_cross(*point) == pytest.approx(-np.sqrt(tracers * model(*point)))


def test_a_given_beta_holds_at_the_pivot():
    assert MODEL.updated(tracer_beta=0.4).tracer_beta_at(2.25) == pytest.approx(0.4)


def test_redshifts_that_are_too_high_move_the_absorption_to_the_blue_of_the_tracer():
    delta_v = np.arange(-2000, 2001, 50.0)
    moved = xi(px(MODEL.updated(tracer_offset=400.0)), delta_v)
    assert moved == pytest.approx(xi(px(MODEL), delta_v + 400))
    assert delta_v[moved.argmin()] == -400


@pytest.mark.parametrize(
    ("key", "wavelength"),
    [
        ("si3_bias", 1206.5),
        ("si2_1190_bias", 1190.4158),
        ("si2_1193_bias", 1193.2897),
        ("si2_1260_bias", 1260.4221),
    ],
)
def test_a_metal_absorbs_at_its_own_wavelength_beside_the_tracer(key, wavelength):
    """It is what a forest with the metal's bias would show, at the gas's redshift."""
    delta_v, position = np.arange(-12_000, 12_001, 100.0), C * np.log(wavelength / 1215.67)
    found = xi(px(MODEL.updated(**{key: -0.01})) - px(MODEL), delta_v)
    like_metal = lyapx.flux_model(nonlinear="none", tracer_bias=3.0, bias=-0.01, beta=0.5, bias_evolution=1.0)
    z_gas = (1 + Z) * np.sqrt(1215.67 / wavelength) - 1
    power = like_metal.tracer_cross(z_gas, k_perp_grid()[:, None], K)
    expected = xi(hankel_matrix(k_perp_grid(), THETA)[0] @ power, delta_v - position)
    assert found == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())


def test_carbon_does_not_correlate_with_the_tracers():
    assert np.array_equal(px(MODEL.updated(c4_bias=-0.02), K[:5]), px(MODEL, K[:5]))


@pytest.mark.parametrize("theta", [2e-4, 0.003, 0.02])
def test_the_proximity_effect_is_the_transform_of_its_profile(theta):
    rate, r_perp = MODEL.cosmology.hubble(Z) / (1 + Z), theta * MODEL.cosmology.comoving_distance(Z)

    def profile(v):
        r = np.hypot(v / rate, r_perp)
        return 0.7 * np.exp(-r / 200) / r**2

    k_par = np.array([1e-5, 1e-4, 1e-3])
    expected = [2 * quad(profile, 0, 4e5, weight="cos", wvar=k, limit=500)[0] for k in k_par]
    glowing = MODEL.updated(proximity_strength=0.7, proximity_length=200.0)
    found = px(glowing, k_par, theta) - px(MODEL, k_par, theta)
    assert found == pytest.approx(expected, abs=2e-3 * expected[0])


def test_the_estimator_finds_the_predicted_bands_in_a_forest_that_holds_the_profile():
    """A line of absorption 2270 km/s to the blue of a tracer whose redshift is given 300 km/s too high."""
    velocity, v_tracer = C * np.log(3.25) + 100.0 * np.arange(280), C * np.log(1 + Z)
    flat = {"bias_evolution": 0.0, "tracer_evolution": 1.0, "metal_evolution": 0.0}
    model = MODEL.updated(**flat, si3_bias=-0.05, tracer_offset=300.0)
    clean = px(MODEL.updated(**flat))
    silicon = px(lyapx.flux_model(nonlinear="none", tracer_bias=3.0, bias=-0.05, beta=0.5, **flat))
    window = np.sinc(K * 50 / np.pi)
    delta = xi(clean * window, velocity - v_tracer) + xi(silicon * window, velocity - v_tracer + 2270)
    forest = lyapx.Forest(
        id=1,
        ra=1.0,
        dec=0.0,
        z_quasar=2.8,
        wavelength=1215.67 * np.exp(velocity / C),
        delta=delta,
        noise=np.full(280, 0.1),
    )
    z_given = np.expm1((v_tracer + 300) / C)
    tracers = Tracers(
        ra=np.array([1 + THETA]), dec=np.zeros(1), z=np.array([z_given]), weight=np.ones(1), id=np.array([2])
    )
    bands = Bands(np.array([2.24, 2.58]), np.linspace(0, 0.008, 17))
    measurement = driver.measure([forest], bands, np.array([0, 2 * THETA]), limit_k=False, tracers=tracers)
    sums = measurement.tracers

    def chi2(theory):
        residual = sums.gradient[0] - sums.fisher[0] @ Predictor(measurement).tracers(theory)[0]
        return residual @ np.linalg.pinv(sums.fisher[0], rcond=1e-6) @ residual

    assert chi2(model) < 1e-3 * chi2(model.updated(tracer_offset=-300.0))
    assert chi2(model) < 1e-2 * chi2(model.updated(si3_bias=0.0))

    halved = replace(measurement, tracers=replace(sums, mean_share=np.array([0.25])))
    assert Predictor(halved).tracers(model) == pytest.approx(0.75 * Predictor(measurement).tracers(model))
