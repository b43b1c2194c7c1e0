"""The models and the Hankel transform, against closed forms and direct integrals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, simpson
from scipy.special import j0, spherical_jn

from lyapx.errors import LyapxError
from lyapx.files.models import default_flux_power
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.hankel import cross_power, hankel_matrix, k_perp_grid
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.p1d import pd2013, tabulated_p1d


def test_pd2013_has_its_known_values():
    assert pd2013(3.0, [0.0, 1e-5, -0.009]) == pytest.approx([47.591, 47.591, 22.340], abs=1e-3)
    x, q = 3.2 / 4, 0.02 / 0.009
    expected = np.pi / 0.02 * 0.064 * q ** (3 - 2.55 - 0.28 * np.log(x) - 0.1 * np.log(q)) * x**3.55
    assert pd2013(2.2, 0.02) == pytest.approx(expected)


def test_a_p1d_table_is_interpolated_and_held_constant_outside():
    def truth(z, k):
        return (1 + z) ** 3 * np.exp(-50 * k)

    z, k = np.array([[3, 0.02], [2, 0.001], [2, 0.03], [3, 0.0], [2, 0.01]]).T
    p1d = tabulated_p1d(z, k, truth(z, k))
    z, k = np.array([[2.1], [2.9]]), np.array([0.002, 0.015])
    assert p1d(z, k) == pytest.approx(truth(z, k))
    assert p1d(1.0, 1.0) == pytest.approx(truth(2, 0.03))


@pytest.mark.parametrize(
    ("k", "power", "message"), [([0, 1], [1, -2], "row 2"), ([1, 1], [1, 2], "none repeated")]
)
def test_a_bad_p1d_table_is_refused(k, power, message):
    with pytest.raises(LyapxError, match=message):
        tabulated_p1d([2, 2], k, power)


@pytest.mark.parametrize("omega_m", [0.1, 0.27, 1.0])
def test_distance_and_growth_match_their_integrals(omega_m):
    def expansion(z):
        return np.sqrt(omega_m * (1 + z) ** 3 + 1 - omega_m)

    def growth(z):
        return expansion(z) * quad(lambda x: (1 + x) / expansion(x) ** 3, z, np.inf)[0]

    cosmology = Cosmology(omega_m)
    assert cosmology.hubble(2.5) == pytest.approx(100 * expansion(2.5))
    assert cosmology.comoving_distance(2.5) == pytest.approx(
        quad(lambda z: 2997.92458 / expansion(z), 0, 2.5)[0]
    )
    assert cosmology.growth(2.5) == pytest.approx(growth(2.5) / growth(0))


def test_the_default_linear_power_has_sigma8():
    model, q = default_flux_power(), np.geomspace(1e-4, 30, 5000)
    window = 3 * spherical_jn(1, 8 * q) / (8 * q)
    variance = simpson(q**2 * model.linear(q) * window**2, x=q) / (2 * np.pi**2)
    assert np.sqrt(variance) / model.cosmology.growth(2.25) == pytest.approx(0.8, rel=2e-3)


def test_the_split_finds_wiggles_put_on_a_smooth_spectrum():
    q = np.geomspace(1e-4, 50, 2000)
    x = q / 0.2  # the transfer function of Bardeen et al. (1986)
    smooth = q * np.log(1 + 2.34 * x) ** 2 / x**2 / np.polyval([6.71**4, 5.46**3, 16.1**2, 3.89, 1], x) ** 0.5
    wiggles = 0.06 * np.sin(105 * q) * np.exp(-((q / 0.2) ** 2)) * (1 - np.exp(-((q / 0.05) ** 4)))
    linear = LinearPower(q, smooth * (1 + wiggles), 0.0)
    assert linear(q) == pytest.approx(smooth * (1 + wiggles), rel=2e-5)
    assert linear.wiggles(q) == pytest.approx(wiggles, abs=0.01)


@pytest.mark.parametrize("nonlinear", ["mcdonald2003", "arinyo2015"])
def test_flux_power_follows_its_formula(nonlinear):
    model = replace(default_flux_power(), nonlinear=nonlinear, coefficients={})
    z, q, mu, cosmology = 3.0, 2.0, 0.6, model.cosmology
    matter = model.linear(q) * (cosmology.growth(z) / cosmology.growth(2.25)) ** 2
    log_d = {
        "mcdonald2003": (q / 6.4) ** 0.569
        - (q / 15.3) ** 2.01
        - (q * mu / (1.22 * (1 + q / 0.923) ** 0.451)) ** 1.5,
        "arinyo2015": 0.851 * q**3 * matter / (2 * np.pi**2) * (1 - (q / 1.1122) ** 0.548 * mu**1.61)
        - (q / 19.5) ** 2,
    }[nonlinear]
    comoving = (0.14 * (4 / 3.25) ** 2.9 * (1 + 1.4 * mu**2)) ** 2 * matter * np.exp(log_d)
    distance, rate = cosmology.comoving_distance(z), cosmology.hubble(z) / (1 + z)
    assert model(z, 0.8 * q * distance, -mu * q / rate) == pytest.approx(comoving * rate / distance**2)
    assert 0 <= model(z, 0.0, 0.0) < 1e-6


def test_each_alpha_moves_the_wiggles_along_its_own_axis():
    model, q = default_flux_power(), np.linspace(0.02, 0.3, 50)
    moved = model.updated(alpha_par=1.1)
    expected = (1 + model.linear.wiggles(q / 1.1)) / (1 + model.linear.wiggles(q))
    assert moved.comoving(2.5, 0.0, q) / model.comoving(2.5, 0.0, q) == pytest.approx(expected)
    assert moved.comoving(2.5, q, 0.0) == pytest.approx(model.comoving(2.5, q, 0.0))


def test_the_comoving_power_needs_no_distance():
    model = replace(default_flux_power(), nonlinear="none", coefficients={}, bias=1.0, bias_evolution=0.0)
    assert model.comoving(0, 0.1, 0) == pytest.approx(model.linear(0.1) / model.cosmology.growth(2.25) ** 2)


def test_parameters_are_updated_by_name():
    model = default_flux_power()
    assert model.updated(beta=1.0, k_p=9.0).parameters == model.parameters | {"beta": 1.0, "k_p": 9.0}
    with pytest.raises(LyapxError, match="no parameter 'q1'"):
        model.updated(q1=1.0)


@pytest.mark.parametrize("width", [30.0, 1000.0, 1e5])
def test_hankel_transform_of_a_gaussian(width):
    k, theta = k_perp_grid(), np.r_[0, np.geomspace(1e-6, 0.1, 30)]
    px = hankel_matrix(k, theta) @ np.exp(-0.5 * (k / width) ** 2)
    assert px * 2 * np.pi / width**2 == pytest.approx(np.exp(-0.5 * (theta * width) ** 2), abs=1e-5)


@pytest.mark.parametrize("theta", [0.0, 3e-4, 0.003, 0.02, 0.027, 0.06, 0.1])
def test_cross_power_with_bao_matches_a_direct_integral(theta):
    model, k_par = default_flux_power(), np.array([1e-5, 2e-4, 1e-3])
    k = np.r_[np.arange(0, 100, 0.05), np.arange(100, 4e5, 1.0)]
    # A sharp end to the integral would ring.
    kernel = k * j0(k * theta) * np.exp(-((k * theta / 1500) ** 8))
    direct = simpson(kernel * model(2.4, k, k_par[:, None]), x=k) / (2 * np.pi)
    nodes = k_perp_grid()
    finer = np.r_[np.geomspace(nodes[:-1], nodes[1:], 4, endpoint=False).T.ravel(), nodes[-1]]
    converged = hankel_matrix(finer, theta)[0] @ model(2.4, finer[:, None], k_par)
    assert converged == pytest.approx(direct, abs=1e-4 * abs(direct).max())
    # Beyond the BAO angle, the spacing of the usual nodes shows.
    accuracy = 1e-4 if theta < 0.03 else 5e-4
    assert cross_power(model, 2.4, theta, k_par)[0] == pytest.approx(direct, abs=accuracy * abs(direct).max())
