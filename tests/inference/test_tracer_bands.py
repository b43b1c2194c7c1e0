"""Tracers × forest against closed forms: an offset in redshift gives a phase, a dipole and a shifted ξ."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import spherical_jn
from synthetic import GaussianPower, synthetic
from synthetic_tracers import complex_bands_of, with_tracers

from lyapx import LyapxError
from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands, hats
from lyapx.maths.inference.hat_transforms import fourier_of_hats
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum

MODEL = default_flux_power()
# With this fiducial, all the power has to come through the kernels.
NO_POWER = MODEL.updated(bias=0)
ISOTROPIC = replace(MODEL, nonlinear="none", coefficients={}).updated(beta=0, tracer_beta=0).without_wiggles()
Z = np.array([2.3, 2.4])
OFFSET = 400.0  # km/s by which the tracers' redshifts are too high


def offset(p3d):
    return lambda z, k_perp, k_par: p3d(z, k_perp, k_par) * np.exp(1j * k_par * OFFSET)


def tracer_px(power, bands, edges, *, model=NO_POWER, mean_share=None):
    forests = synthetic(np.zeros((len(edges), *bands.shape)), bands, edges, forests=1e10)
    measurement = with_tracers(forests, power, coupling=0.2)
    if mean_share is not None:
        measurement = replace(measurement, tracers=replace(measurement.tracers, mean_share=mean_share))
    return Spectrum.of(SpectrumSource(measurement, model, "fisher"), "tracers")


class Gaussian:
    """A flat spectrum in k∥ with a Gaussian profile on the sky, seen with the offset."""

    bands = Bands(Z, np.linspace(0, 3e-3, 4))
    edges = np.r_[np.linspace(0, 0.01, 21), np.geomspace(0.011, 0.05, 12)]
    p3d = GaussianPower()
    phase = np.array([np.cos(bands.k_par * OFFSET), np.sin(bands.k_par * OFFSET)])
    px = p3d.at_nodes(bands, edges)[1:, None] * phase[:, None, :]


@pytest.fixture(scope="module")
def gaussian():
    return tracer_px(Gaussian.px, Gaussian.bands, Gaussian.edges)


def test_the_fourier_transform_of_hats_matches_quadrature():
    nodes, k = np.array([-300, -100, 50, 400.0]), np.array([0, 1e-5, 0.02])
    for i, j in np.ndindex(3, 2):

        def integrand(x, i=i, j=j):
            return np.exp(-1j * k[i] * x) * np.interp(x, nodes, np.eye(4)[j + 1])

        expected = sum(quad(integrand, *nodes[n : n + 2], complex_func=True)[0] for n in range(3))
        assert fourier_of_hats(nodes, k)[i, j] == pytest.approx(expected, rel=1e-8)


def test_px_has_the_power_and_error_of_the_measurement(gaussian):
    sums = gaussian.source.measurement.tracers
    assert list(gaussian.axes) == ["theta", "part", "z", "k_par"]
    assert_allclose(gaussian.power[..., :-1], Gaussian.px[..., :-1], atol=1e-8)
    assert_allclose(gaussian.error[..., :-1], sums.error[..., :-1], rtol=1e-8)
    assert np.isnan(gaussian.power[..., -1]).all()
    imaginary = gaussian.select(part="imaginary", z=2.4)
    assert imaginary.dof == np.count_nonzero(imaginary.measured[:, 1, 1]) == 32 * 3
    assert gaussian.without_p1d().dof == gaussian.dof == 32 * 2 * 2 * 3


@pytest.mark.parametrize("has_mean", [True, False])
def test_p3d_has_the_phase_of_the_offset(has_mean):
    share = np.full(32, 0.0 if has_mean else 0.01)
    power = Gaussian.px - np.tensordot(share, Gaussian.px, axes=1)
    px = tracer_px(power, Gaussian.bands, Gaussian.edges, mean_share=share)
    p3d = px.convert("p3d", k_perp=np.arange(0, 2500, 125))
    size = Gaussian.p3d(*(p3d.labels[name] for name in ("z", "k_perp", "k_par")))
    expected = size * Gaussian.phase[:, None, None, :]
    assert_allclose(p3d.power[:, :, :12, :-1], expected[:, :, :12, :-1], atol=0.015 * size.max())


def test_the_window_in_k_perp_returns_each_real_hat_to_its_own_band():
    gaussian = tracer_px(Gaussian.px, Gaussian.bands, Gaussian.edges, model=MODEL)
    nodes = np.array([0, 200, 500, 1000, 2000.0])
    k = np.linspace(0, nodes[-1], 4001)
    window = gaussian.convert("p3d", k_perp=nodes).k_perp_window(k)[:, 1, :, 2]
    overlaps = np.trapezoid(window[:, :, None] * hats(nodes, k)[:-1], k)
    assert_allclose(overlaps, [np.eye(5, 4), np.zeros((5, 4))], atol=2e-3)


def test_rebinning_in_theta_is_the_weighted_mean(gaussian):
    merged = gaussian.rebin(theta=Gaussian.edges[[0, 3, 5]])
    weights = gaussian.source.measurement.tracers.n_pairs[:3]
    assert merged.power.shape == (2, 2, 2, 4)
    assert_allclose(merged.power[0], np.average(gaussian.power[:3], axis=0, weights=weights), atol=1e-6)
    assert_allclose(merged.error[0], np.sum(gaussian.error[:3] ** -2.0, axis=0) ** -0.5, rtol=1e-6)


def test_xi_peaks_where_the_forest_lies_in_front_of_the_listed_redshift():
    bands, edges, scale = Bands(Z, np.linspace(0, 6e-3, 31)), np.array([0, 1e-3, 3e-3]), 1200.0
    even = GaussianPower(lambda z, k: 20 * np.exp(-((k * scale) ** 2) / 2) + 0 * z)
    px = tracer_px(complex_bands_of(offset(even), bands, edges), bands, edges)
    xi = px.convert("xi", delta_v=np.arange(0, 8000, 550))
    delta_v = xi.labels["delta_v"]
    assert_allclose(xi.axes["delta_v"], 550 * np.arange(-14, 15))
    expected = 20 / (np.sqrt(2 * np.pi) * scale) * np.exp(-(((delta_v + OFFSET) / scale) ** 2) / 2)
    expected *= even.profile(edges)[1:, None, None]
    # Hats sit 1.8% of the peak from this curve.
    assert_allclose(xi.power, expected, atol=0.03 * expected.max())
    assert np.array_equal(xi.select(r_par=(-500, -1)).measured, delta_v < 0)


def test_the_fiducial_xi_of_an_offset_model_is_the_same_curve_moved():
    def fiducial(model, delta_v):
        px = tracer_px(Gaussian.px[:12], Gaussian.bands, Gaussian.edges[:13], model=model)
        return px.convert("xi", delta_v=delta_v).fiducial[2:]

    delta_v = np.arange(-3000, 3001, 500.0)
    still = fiducial(MODEL, delta_v + OFFSET)
    moved = fiducial(MODEL.updated(tracer_offset=OFFSET), delta_v)
    assert_allclose(moved, still, atol=1e-3 * np.abs(still).max())


@pytest.fixture(scope="module")
def isotropic():
    """P3D of A(k̃) exp(i k̃ μ̃ d), about a fiducial with no offset."""
    bands, edges = Bands(Z, np.linspace(0, 3.6e-3, 19)), np.r_[0, np.geomspace(2e-4, 0.05, 28)]
    px = tracer_px(
        complex_bands_of(offset(ISOTROPIC.tracer_cross), bands, edges), bands, edges, model=ISOTROPIC
    )
    k_perp = np.r_[np.arange(0, 1000, 80), np.geomspace(1100, 4000, 6)]
    return px.convert("p3d", k_perp=k_perp).without_zero_modes()


def amplitude(spectrum):
    return ISOTROPIC.tracer_cross(spectrum.labels["z"], 0.0, spectrum.labels["k"]).real


def test_the_multipoles_of_an_offset_are_spherical_bessel_functions(isotropic):
    poles = isotropic.convert("multipoles", k=np.arange(6e-4, 3.1e-3, 3e-4))
    k, ell = poles.labels["k"], poles.labels["ell"]
    assert list(poles.axes["ell"]) == [0, 1, 2, 3, 4]
    # exp(ixμ) = Σ (2ℓ + 1) i^ℓ j_ℓ(x) L_ℓ(μ)
    expected = (2 * ell + 1) * (-1) ** (ell // 2) * spherical_jn(ell, k * OFFSET)
    assert_allclose((poles.power / amplitude(poles))[:, 2:-1], expected[:, 2:-1], atol=0.02)


def test_the_fiducial_multipoles_of_an_offset_have_its_dipole(gaussian):
    def poles(model):
        px = Spectrum.of(replace(gaussian.source, model=model), "tracers")
        return px.convert("p3d", k_perp=[0, 1000]).convert("multipoles", k=[1e-4, 2e-4]).fiducial

    still, moved = poles(MODEL), poles(MODEL.updated(tracer_offset=OFFSET))
    assert not still[..., 1::2].any()
    # To first order, the dipole of i k̃ d μ̃ P is k̃ d (P₀ + 2 P₂ / 5).
    assert_allclose(
        moved[..., 1], np.array([1e-4, 2e-4]) * OFFSET * (still[..., 0] + 0.4 * still[..., 2]), rtol=2e-3
    )


def test_polar_bands_have_the_phase_and_no_imaginary_part_across_the_line_of_sight(isotropic):
    polar = isotropic.convert("polar", k=np.arange(6e-4, 3.1e-3, 3e-4))
    phase = polar.labels["k_par"][0] * OFFSET
    expected = np.array([np.cos(phase), np.sin(phase)])
    assert_allclose((polar.power / amplitude(polar))[..., 1:-1, 1:], expected[..., 1:-1, 1:], atol=0.02)
    assert not polar.measured[1, ..., 0].any()


@pytest.mark.parametrize("kind", ["px", "p3d", "polar", "multipoles", "xi"])
def test_chi2_follows_its_degrees_of_freedom_and_tells_the_sign_of_the_offset(kind):
    bands, edges = (
        Bands(Z, np.array([0, 5e-4, 1e-3, 2e-3, 3e-3, 4e-3])),
        np.r_[0, np.geomspace(1e-3, 0.03, 8)],
    )
    truth = MODEL.updated(bias=-0.12, tracer_offset=OFFSET)
    power = complex_bands_of(truth.tracer_cross, bands, edges)
    forests = synthetic(np.zeros((len(edges), *bands.shape)), bands, edges, limit_k=True)
    chi2 = dof = 0
    for seed in range(3):
        measurement = with_tracers(forests, power, weight_scale=4.0, coupling=0.3, seed=seed)
        spectrum = Spectrum.of(SpectrumSource(measurement, MODEL, "fisher"), "tracers")
        spectrum = spectrum if kind == "px" else spectrum.convert(kind)
        chi2, dof = chi2 + spectrum.chi2(truth), dof + spectrum.dof
    assert abs(chi2 - dof) < 3.5 * np.sqrt(2 * dof)
    assert spectrum.chi2(truth.updated(tracer_offset=-OFFSET)) > spectrum.chi2(truth) + 100


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda s: s.select(part="odd"), "real or imaginary"),
        (lambda s: s.forest.select(part="real"), "of the forest has no coordinate 'part'"),
        (lambda s: s.cut(0.003, only="quasars"), "only must be tracers"),
        (lambda s: s.with_spectra("both"), "one of forest, tracers, joint"),
        (lambda s: s.rebin(part=[0]), "not of part"),
        (lambda s: s.convert("p3d", k_perp=[0, 900]).convert("multipoles", ell=[0.5]), "whole numbers"),
        (lambda s: s.forest.convert("xi", delta_v=[-500, 500]), "must not be negative"),
    ],
)
def test_mistakes_are_named(gaussian, action, message):
    with pytest.raises(LyapxError, match=message):
        action(gaussian)
