"""The terms of the forest's P3D, each against a closed form or a direct integral."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.integrate import quad

import lyapx
from lyapx.errors import LyapxError
from lyapx.files.models import preset_flux_power
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.hankel import cross_power

C = 299792.458
CLEAN = lyapx.flux_model(nonlinear="arinyo2015")
LINEAR = lyapx.flux_model(nonlinear="none")
Q_PERP, Q_PAR = np.array([[0.003], [0.04], [0.11], [0.9]]), np.array([0.0, 0.02, 0.07, 0.25])
Q = np.hypot(Q_PERP, Q_PAR)
MU2 = (Q_PAR / Q) ** 2
ALPHA, PHI = np.sqrt(1.06 * 0.97), 0.97 / 1.06


def ratio(model, base=CLEAN, z=2.9):
    return model.comoving(z, Q_PERP, Q_PAR) / base.comoving(z, Q_PERP, Q_PAR)


def test_hcds_are_a_tracer_seen_through_a_lorentzian_profile():
    def profile(r):
        return 2 * 7 / (np.pi * (r**2 + 7**2))

    transform = np.array([quad(profile, 0, np.inf, weight="cos", wvar=q)[0] if q else 1 for q in Q_PAR])
    expected = (1 + 0.05 * transform * (1 + 0.6 * MU2) / (0.14 * (1 + 1.4 * MU2))) ** 2
    assert ratio(CLEAN.updated(hcd_bias=-0.05, hcd_beta=0.6, hcd_length=7.0)) == pytest.approx(expected)


def test_the_ionising_background_is_light_that_is_absorbed_on_its_way():
    def kernel(q):
        return quad(lambda r: np.exp(-r / 200) / 200 * np.sinc(q * r / np.pi), 0, 4000, limit=2000)[0]

    w = np.vectorize(kernel)(Q)
    expected = (1 + 0.1 * w / (1 - 0.66 * w) / (-0.14 * (1 + 1.4 * MU2))) ** 2
    assert ratio(CLEAN.updated(uv_bias=0.1, uv_length=200.0)) == pytest.approx(expected, rel=1e-5)


def test_damping_is_an_average_of_the_wiggles_over_random_displacements():
    points, weights = np.polynomial.hermite_e.hermegauss(40)

    def mean_phase(x):
        return np.cos(x[..., None] * points) @ weights / weights.sum()

    smooth = LINEAR.without_wiggles()
    kept = mean_phase(6.4 * Q_PAR) * mean_phase(3.2 * Q_PERP)
    damped = LINEAR.updated(sigma_par=6.4, sigma_perp=3.2, bao_amplitude=0.8)
    assert ratio(damped, smooth) - 1 == pytest.approx(0.8 * kept * (ratio(LINEAR, smooth) - 1), abs=1e-10)


@pytest.mark.parametrize(
    "scales",
    [
        {"alpha_full": ALPHA, "phi_full": PHI},
        {"alpha_par": 1.06, "alpha_perp": 0.97, "alpha_par_smooth": 1.06, "alpha_perp_smooth": 0.97},
        {"alpha": ALPHA, "phi": PHI, "alpha_smooth": ALPHA, "phi_smooth": PHI},
    ],
)
def test_equal_scales_stretch_the_correlation_function(scales):
    """ξ(r∥, r⊥) = ξ_template(α∥ r∥, α⊥ r⊥), so Px(θ, k∥) = Px_template(α⊥ θ, k∥ / α∥) / α∥."""
    template = CLEAN.updated(hcd_bias=-0.05, sigma_par=6.0, sigma_perp=3.0, uv_bias=0.1)
    k = np.array([1e-4, 4e-4, 1e-3, 3e-3])
    for theta in (0.0, 0.002, 0.026):
        expected = cross_power(template, 2.4, 0.97 * theta, k / 1.06) / 1.06
        found = cross_power(template.updated(**scales), 2.4, theta, k)
        assert found == pytest.approx(expected, abs=3e-4 * abs(expected).max())


def test_the_smooth_scales_leave_the_wiggles_where_they_are():
    moved = LINEAR.updated(alpha_smooth=1.1, phi_smooth=0.9)
    assert ratio(moved, moved.without_wiggles()) == pytest.approx(1 + LINEAR.linear.wiggles(Q))
    assert moved.peak_scales == (1, 1)
    assert moved.smooth_scales == pytest.approx((1.1 / 0.9**0.5, 1.1 * 0.9**0.5))


def test_the_distance_ratios_are_in_units_of_the_tables_sound_horizon():
    def hubble_distance(z):
        return C / (67.36 * np.sqrt(0.3152 * (1 + z) ** 3 + 0.6848))

    expected = hubble_distance(2.33) / 147.10, quad(hubble_distance, 0, 2.33)[0] / 147.10
    assert preset_flux_power("desi").distance_ratios(2.33) == pytest.approx(expected)


@dataclass(frozen=True)
class Static(Cosmology):
    """A universe that looks the same at every redshift, so that a metal's gas is like that of Lyα."""

    def hubble(self, z):
        return 100 * (1 + np.asarray(z))

    def comoving_distance(self, z):
        return 4000 + 0 * np.asarray(z)

    def growth(self, z):
        return 1 + 0 * np.asarray(z)


def test_the_silicon_lines_are_shifted_copies_of_one_field():
    lines = {"si3": 1206.5, "si2_1190": 1190.4158, "si2_1193": 1193.2897, "si2_1260": 1260.4221}
    biases = {"si3": -0.03, "si2_1190": -0.02, "si2_1193": -0.012, "si2_1260": -0.025}
    model = replace(LINEAR, cosmology=Static(), bias_evolution=0.0).updated(
        **{f"{name}_bias": bias for name, bias in biases.items()}, metal_evolution=0.0, metal_smoothing=150.0
    )
    k_par = Q_PAR / 100
    forest = -0.14 * (1 + 1.4 * MU2)
    metals = sum(biases[name] * np.exp(1j * k_par * C * np.log(1215.67 / lines[name])) for name in lines)
    field = forest + metals * (1 + 0.5 * MU2) * np.exp(-0.5 * (150 * k_par) ** 2)
    expected = forest**2 + (np.abs(field) ** 2 - forest**2) * np.exp(-((0.07 * Q) ** 2))
    assert model.comoving(2.5, Q_PERP, Q_PAR) == pytest.approx(expected * model.linear(Q))


def test_a_metal_has_the_distances_and_the_growth_of_its_own_gas():
    k_perp, k_par, z = np.array([[30.0], [300.0]]), np.array([0.0, 3e-4, 1e-3]), 2.6

    def gas(wavelength, **parameters):
        return LINEAR.updated(**parameters)((1 + z) * 1215.67 / wavelength - 1, k_perp, k_par)

    def added(**parameters):
        return LINEAR.updated(**parameters)(z, k_perp, k_par) - LINEAR(z, k_perp, k_par)

    carbon = gas(1549.06, bias=-0.02, beta=0.27, bias_evolution=0.3)
    assert added(c4_bias=-0.02, c4_beta=0.27, c4_evolution=0.3) == pytest.approx(carbon, rel=2e-4)
    assert added(c4_bias=-0.02, metal_beta=0.27, metal_evolution=0.3) == pytest.approx(carbon, rel=2e-4)

    between, silicon = np.sqrt(1215.67 * 1260.4221), {"bias": -0.01, "beta": 0.5, "bias_evolution": 1.0}
    cross = np.sqrt(gas(between) * gas(between, **silicon)) * np.cos(C * np.log(1260.4221 / 1215.67) * k_par)
    assert added(si2_1260_bias=-0.01) == pytest.approx(2 * cross + gas(1260.4221, **silicon), rel=2e-4)


def test_the_fiducial_keeps_only_the_smooth_terms():
    smooth = CLEAN.updated(hcd_bias=-0.05, sigma_par=6.0)
    assert smooth.fiducial is smooth
    assert smooth.updated(si3_bias=-0.01, sky_amplitude=0.2, p1d_noise=0.1).fiducial == smooth


def test_a_term_shows_among_the_parameters_once_it_is_used():
    assert "hcd_bias" in set(CLEAN.parameter_names) - set(CLEAN.parameters)
    model = CLEAN.updated(hcd_bias=-0.05, sky_amplitude=[0.3, 0.1], tracer_bias=3.0)
    assert model.parameters.items() >= {"hcd_length": 5.0, "sky_amplitude_1": 0.1}.items()
    assert model.updated(**model.parameters) == model == replace(model)
    assert hash(model) == hash(replace(model))
    with pytest.raises(LyapxError, match="no parameter 'hcd_bais'; the nearest is hcd_bias"):
        model.updated(hcd_bais=0.0)
    with pytest.raises(LyapxError, match="sky_field must be one of"):
        model.updated(sky_field="lamost")
    with pytest.raises(LyapxError, match="cannot be fitted"):
        model.freed(["sky_field"], n_z=2)


def test_freeing_gives_every_name_a_number_that_has_a_slope():
    names = ["bias", "sky_amplitude", "p1d_noise_1", "tracer_beta", "sigma_par", "c4_bias"]
    model, free = CLEAN.updated(sky_amplitude=0.2).freed(names, n_z=2)
    assert free == ("bias", "sky_amplitude_0", "sky_amplitude_1", *names[2:])
    assert all(model.parameters[name] for name in free if name != "p1d_noise_1")
    assert model.tracer_beta_at([2.0, 3.0]) == pytest.approx(CLEAN.tracer_beta_at([2.0, 3.0]))
    assert model.linear_parameters(free) == ("sky_amplitude_0", "sky_amplitude_1", "p1d_noise_1")
    assert model.linear_parameters(["p1d_continuum_0"]) == ("p1d_continuum_0",)
    assert model.linear_parameters(["p1d_continuum_0", "p1d_continuum_width"]) == ()
