"""Bounds, linear parameters, profiles, scans, posteriors and distances, each against a plain calculation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.stats import truncnorm
from synthetic import BANDS, EDGES, GaussianPower, synthetic
from synthetic_tracers import with_tracers

import lyapx
from lyapx import LyapxError, fit, flux_model
from lyapx.files.chains import write_chain
from lyapx.files.fit import write_fit
from lyapx.files.hdf5 import Header
from lyapx.files.models import preset_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.fitting import minimum
from lyapx.maths.fitting.parameters import chosen_names
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum

MODEL = flux_model()
CONFIG = "[input]\ndeltas = /nowhere\n[output]\ndirectory = /nowhere/out\n"
SMALL = Bands(BANDS.z[:2], BANDS.k_par[:5])
BAO_BANDS = Bands(np.array([2.2, 2.4, 2.6]), np.linspace(0, 2.4e-3, 13))
BAO_EDGES = np.r_[0, np.geomspace(4e-3, 0.05, 14)]
ALPHAS = ["alpha_par", "alpha_perp"]


def pairs(measurement, model=MODEL):
    return Spectrum.of(SpectrumSource(measurement, model, "fisher")).without_p1d()


def observed(truth, bands=BAO_BANDS, edges=BAO_EDGES, *, model=MODEL, **options):
    """The pairs of a survey whose mean is just what the package predicts for a theory."""
    empty = synthetic(np.zeros((len(edges), bands.size)), bands, edges)
    return pairs(synthetic(Predictor(empty)(truth), bands, edges, **options), model)


def two_gaussians(z, k_perp, k_par, narrow=0.8, Wide=0.1):
    """A theory that is linear in its two parameters."""
    return narrow * GaussianPower()(z, k_perp, k_par) + Wide * GaussianPower(width=4e-3)(z, k_perp, k_par)


@pytest.fixture(scope="module")
def small():
    power = GaussianPower().at_nodes(SMALL, EDGES[:8])
    return pairs(synthetic(power, SMALL, EDGES[:8], forests=1e4, seed=1))


@pytest.fixture(scope="module")
def exact(small):
    """The best values and covariance of `two_gaussians`, by linear algebra."""
    likelihood, predictor = small.likelihood, small.source.predictor
    grid = small.theory_grid
    design = np.transpose([likelihood.whitened(predictor(two_gaussians(*grid, *unit))) for unit in np.eye(2)])
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ likelihood.data, covariance


@pytest.fixture(scope="module")
def bao():
    return observed(MODEL.updated(alpha_par=1.03, alpha_perp=0.98), forests=3e6)


def test_a_function_is_fitted_by_its_keywords(small, exact):
    result = fit(small, model=two_gaussians)
    assert result.names == ("narrow", "Wide")
    assert_allclose(result.values, exact[0], atol=1e-3 * result.errors.min())
    assert_allclose(result.covariance, exact[1], rtol=1e-6)
    assert small.chi2(result.model) == pytest.approx(result.chi2)


def test_a_theory_in_single_precision_is_fitted_too(small, exact):
    def rounded(z, k_perp, k_par, narrow=0.8, Wide=0.1):
        return two_gaussians(z, k_perp, k_par, narrow, Wide).astype(np.float32)

    result = fit(small, model=rounded)
    assert_allclose((result.values - exact[0]) / result.errors, 0, atol=0.05)
    assert_allclose(result.errors, np.sqrt(np.diag(exact[1])), rtol=0.05)


def test_a_parameter_stops_at_its_bound_and_says_so(small, exact):
    (narrow, wide), covariance = exact
    end = wide + 2 * np.sqrt(covariance[1, 1])
    result = fit(small, model=two_gaussians, bounds={"Wide": (end, 1)})
    conditional = narrow + covariance[0, 1] / covariance[1, 1] * (end - wide)
    assert_allclose(result.values, [conditional, end], atol=0.01 * result.errors.min())
    assert result.at_bound == ("Wide",)
    assert "at a bound" in repr(result) and "end of its range" in result.warnings[0]
    assert fit(small, model=two_gaussians, bounds={"Wide": (-1, 1)}).at_bound == ()


def test_a_width_that_ends_at_zero_has_a_finite_error():
    small = observed(GaussianPower(), SMALL, EDGES[:8], forests=1e7)

    def damped(z, k_perp, k_par, width=0.0):
        # Smoother than the data at every width, so that the best is none.
        return GaussianPower()(z, k_perp, k_par) * np.exp(-((k_par * 50) ** 2 + (k_par * width) ** 2))

    result = fit(small, model=damped, bounds={"width": (0, 2000)})
    assert result.at_bound == ("width",)
    residual = [
        small.likelihood.residual(small.predicted(damped(*small.theory_grid, width)))
        for width in (0, result.errors[0])
    ]
    assert np.linalg.norm(residual[1] - residual[0]) == pytest.approx(1, abs=0.05)


def test_degenerate_pairs_are_named(small):
    def twins(z, k_perp, k_par, a=0.5, b=0.5, width=2e-3):
        return a * GaussianPower()(z, k_perp, k_par) + b * GaussianPower(width=width)(z, k_perp, k_par)

    with pytest.raises(LyapxError, match="do not constrain a, b"):
        fit(small, "a b", model=twins)
    close = fit(small, "a b", model=fit(small, "a", model=twins).model.updated(width=2.1e-3))
    assert "a and b are nearly degenerate" in close.warnings[0]


def test_minuit_finishes_what_gauss_newton_steps_leave_and_a_failure_is_raised(small, exact, monkeypatch):
    def curved(z, k_perp, k_par, log_narrow=-2.0, Wide=0.1):
        return two_gaussians(z, k_perp, k_par, np.exp(log_narrow), Wide)

    monkeypatch.setattr(minimum, "STEPS_IN_ROUND", 1)
    monkeypatch.setattr(minimum, "MAX_ROUNDS", 1)
    result = fit(small, model=curved)
    assert abs(result.values[0] - np.log(exact[0][0])) < 0.05 * result.errors[0]
    migrad = minimum.Minuit.migrad
    monkeypatch.setattr(minimum.Minuit, "migrad", lambda self, **_: migrad(self, ncall=1, iterate=1))
    with pytest.raises(LyapxError, match="did not converge"):
        fit(small, model=curved)


@pytest.mark.parametrize("priors", [{}, {"sky_amplitude_1": (0.1, 0.02), "beta": (1.5, 0.1)}])
def test_linear_parameters_come_out_as_if_they_were_varied(priors):
    model = MODEL.updated(sky_amplitude=0.05, sky_resolution=50.0)
    bands = observed(model.updated(sky_amplitude=0.2), SMALL, EDGES, forests=1e6, seed=2)
    options = {"parameters": "bias sky_amplitude beta", "model": model, "priors": priors}
    analytic = fit(bands, **options)
    varied = fit(bands, bounds={"sky_amplitude": (-50, 50)}, **options)
    assert [p.is_marginalised for p in analytic.free] == [False, True, True, False]
    assert not any(p.is_marginalised for p in varied.free)
    assert_allclose((analytic.values - varied.values) / varied.errors, 0, atol=0.01)
    assert_allclose(analytic.covariance, varied.covariance, rtol=1e-3)
    assert (analytic.chi2, analytic.dof) == (pytest.approx(varied.chi2, abs=1e-3), varied.dof)


def test_a_presets_priors_apply_until_they_are_replaced():
    model = preset_flux_power("desi")
    bands = observed(model, SMALL, EDGES, model=model, forests=1e5)

    def error(**options):
        return fit(bands, "hcd_beta", **options).errors[0]

    flat = error(priors={"hcd_beta": None})
    assert error() == pytest.approx((flat**-2 + 0.09**-2) ** -0.5, rel=1e-3)
    assert error(priors={"hcd_beta": (0.5, 0.01)}) == pytest.approx((flat**-2 + 0.01**-2) ** -0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        ("auto", {}, "bias beta tracer_bias tracer_dispersion tracer_offset"),
        ("BIAS alpha", {}, "bias alpha tracer_bias tracer_dispersion tracer_offset"),
        ("bias tracer_bias", {}, "bias tracer_bias"),
        ("bias", {"tracer_names": ()}, "bias"),
        ("auto phi", {"spectra": ["forest"]}, "bias beta phi"),
        ("auto", {"spectra": ["tracers"]}, "tracer_bias tracer_dispersion tracer_offset"),
    ],
)
def test_tracers_bring_their_parameters(names, options, expected):
    assert chosen_names(MODEL, names, **{"spectra": ["forest", "tracers"], **options}) == tuple(
        expected.split()
    )


def test_a_profile_follows_a_likelihood_that_is_not_gaussian(small, exact):
    """The limits of a profile do not depend on the parametrisation, and in `Wide` they are known."""
    (_, wide), error = exact[0], np.sqrt(exact[1][1, 1])

    def curved(z, k_perp, k_par, narrow=0.8, x=1.0):
        return two_gaussians(z, k_perp, k_par, narrow, wide + 5 * error * (np.exp(x) - 1))

    profile = fit(small, model=curved, profile="x").profiles["x"]
    for sigmas in (1, 2):
        assert_allclose(profile.interval(sigmas), np.log([1 - sigmas / 5, 1 + sigmas / 5]), rtol=0.01)
    low, high = fit(small, model=curved, profile="x", bounds={"x": (-0.1, 3)}).profiles["x"].interval()
    assert np.isnan(low) and high == pytest.approx(np.log(1.2), rel=0.01)


def test_a_profile_finds_that_the_fit_is_a_local_minimum(small, exact):
    (_, wide), error = exact[0], np.sqrt(exact[1][1, 1])

    def bumpy(z, k_perp, k_par, narrow=0.8, x=-1.0):
        return two_gaussians(z, k_perp, k_par, narrow, wide + error * (1.5 - 0.5 * x + (x**2 - 1) ** 2 / 2))

    result = fit(small, model=bumpy, priors={"x": (-1, 3)}, profile="x")
    assert any("only a local minimum" in warning for warning in result.warnings)


def test_the_scan_and_the_significance_are_those_of_plain_minimisations(bao):
    result = fit(bao, ["bias", *ALPHAS], broadband=0, scan=3)

    def lowest(model):
        return minimize_scalar(lambda b: bao.chi2(model.updated(bias=b)), (-0.15, -0.13), tol=1e-6).fun

    radial, transverse = result.scan.axes
    corner = lowest(MODEL.updated(alpha_par=radial[0], alpha_perp=transverse[2]))
    assert result.scan.delta_chi2[0, 2] == pytest.approx(corner - result.chi2, abs=0.02)
    assert result.scan.delta_chi2[1, 1] == pytest.approx(0, abs=0.01)
    assert result.scan.significance**2 == pytest.approx(
        lowest(MODEL.without_wiggles()) - result.chi2, abs=0.02
    )
    assert result.scan.significance > 5


def test_a_peak_that_is_not_there_is_not_significant():
    result = fit(observed(MODEL.without_wiggles(), forests=3e5), "bias alpha", broadband=0, scan=3)
    assert result.scan.significance == 0
    assert any("significance of only" in warning for warning in result.warnings)


def test_the_posterior_is_the_truncated_gaussian_and_getdist_reads_it(small, exact, tmp_path):
    getdist = pytest.importorskip("getdist")
    (narrow, wide), covariance = exact
    error = np.sqrt(covariance[1, 1])
    end = wide - 0.5 * error
    posterior = fit(small, model=two_gaussians, bounds={"Wide": (end, np.inf)}, posterior=True).posterior
    assert posterior.converged and not posterior.warnings

    write_chain(tmp_path / "fit", posterior, blinding="none")
    chain = getdist.loadMCSamples(str(tmp_path / "fit"), no_cache=True)
    assert chain.ranges.getLower("Wide") == end and chain.ranges.getUpper("Wide") is None
    expected = truncnorm(-0.5, np.inf, loc=wide, scale=error)
    slope = covariance[0, 1] / covariance[1, 1]
    narrow_std = np.sqrt(covariance[0, 0] - slope**2 * (error**2 - expected.var()))
    # The chain holds 800 or more independent samples, so these limits are 3σ or more.
    assert chain.mean("Wide") == pytest.approx(expected.mean(), abs=0.11 * expected.std())
    assert chain.mean("narrow") == pytest.approx(
        narrow + slope * (expected.mean() - wide), abs=0.11 * narrow_std
    )
    assert_allclose([chain.std("narrow"), chain.std("Wide")], [narrow_std, expected.std()], rtol=0.09)


def test_a_short_chain_says_so_and_draws_the_linear_parameters():
    model = MODEL.updated(sky_amplitude=0.2, sky_resolution=50.0)
    bands = observed(model, SMALL, EDGES, forests=1e6)
    result = fit(bands, "bias sky_amplitude", model=model, posterior=40)
    assert not result.posterior.converged
    assert "has not converged" in result.warnings[-1] and "NOT converged" in repr(result)
    assert_allclose([result.posterior[name].std() for name in result.names], result.errors, rtol=0.2)


def test_the_distances_are_the_same_in_both_parametrisations(bao):
    peak = fit(bao, ["bias", *ALPHAS]).distances["peak"]
    other = fit(bao, "bias alpha phi").distances["peak"]
    assert_allclose(other.values, peak.values, rtol=1e-4)
    assert_allclose(other.covariance, peak.covariance, rtol=5e-3)
    assert other.z == pytest.approx(peak.z, abs=1e-3)

    def hubble_distance(z):
        return 2997.92458 / np.sqrt(0.27 * (1 + z) ** 3 + 0.73)

    truth = [1.03 * hubble_distance(peak.z), 0.98 * quad(hubble_distance, 0, peak.z)[0]]
    assert_allclose(peak.values * MODEL.sound_horizon, truth, rtol=2e-4)


@pytest.mark.parametrize(
    ("name", "free", "part"),
    [("alpha", "alpha", "peak"), ("phi_smooth", "alpha_par_smooth alpha_perp_smooth", "smooth")],
)
def test_the_scales_are_those_of_the_effective_redshift(name, free, part):
    """The truth's scale runs with z, and the fit returns its value at z_eff."""
    slope = 0.02

    def running(z, k_perp, k_par):
        truths = [MODEL.updated(**{name: 1 + slope * (one - 2.4)}) for one in z.ravel()]
        return np.concatenate(
            [truth(one, k_perp, k_par) for truth, one in zip(truths, z.ravel(), strict=True)], axis=1
        )

    distances = fit(observed(running, forests=3e7), f"bias beta {free}").distances[part]
    radial, transverse = distances.scales
    fitted = radial if name == "alpha" else transverse / radial
    assert abs(distances.z - 2.4) > 0.01  # The middle of the range would not do.
    assert 2.4 + (fitted - 1) / slope == pytest.approx(distances.z, abs=0.003)


def test_both_spectra_are_fitted_unless_one_is_picked():
    truth = MODEL.updated(
        bias=-0.12, tracer_bias=2.0, tracer_offset=150.0, tracer_dispersion=400.0, alpha=1.02
    )
    forests = observed(truth, forests=3e6).source.measurement
    empty = with_tracers(forests, np.zeros((len(BAO_EDGES) - 1, 2, *BAO_BANDS.shape)))
    measurement = with_tracers(forests, Predictor(empty).tracers(truth).reshape(empty.tracers.shape))
    bands = pairs(measurement).select(k_par=(1e-4, 2e-3))

    joint = fit(bands, "bias beta alpha")
    assert (joint.spectra, joint.broadband_values.shape) == (("forest", "tracers"), (2, 3, 3))
    assert joint.names[3:] == ("tracer_bias", "tracer_dispersion", "tracer_offset")
    assert_allclose(
        (joint.values - [truth.parameters[name] for name in joint.names]) / joint.errors, 0, atol=0.02
    )
    forest, alone = fit(bands, "bias beta alpha", spectra="forest"), fit(bands.tracers, model=truth)
    assert joint.errors[2] < 0.8 * forest.errors[2]
    assert (alone.spectra, alone.names) == (("tracers",), joint.names[3:])
    assert joint.dof + 6 == (forest.dof + 3) + (alone.dof + 3)
    with pytest.raises(LyapxError, match='spectra="forest"'):
        fit(bands.select(bands.labels["z"] < 2.5))


def test_a_full_shape_fit_has_no_broadband_and_reports_the_ratio():
    result = fit(observed(MODEL.updated(phi_smooth=1.04), forests=3e6), "bias beta phi_smooth alpha")
    smooth = result.distances["smooth"]
    fiducial = smooth.fiducial[1] / smooth.fiducial[0]
    assert result.broadband == 0
    assert_allclose(smooth.ratio, [1.04 * fiducial, result.errors[2] * fiducial], rtol=1e-3)


def test_all_of_a_fit_comes_back_from_its_file(bao, tmp_path):
    result = fit(bao, "bias alpha", priors={"bias": (-0.1, 0.1)}, profile="bias", scan=3, posterior=20)
    peak = result.distances["peak"]
    derived = result.posterior["DH_over_rd"] / result.posterior["alpha"]
    assert_allclose(derived, peak.values[0] / result.parameters["alpha"])
    write_fit(tmp_path / "fit.h5", result, Header(config=CONFIG))
    stored = lyapx.open(tmp_path / "fit.h5")
    assert (repr(stored), stored.warnings, stored.free) == (repr(result), result.warnings, result.free)
    assert_allclose(stored.broadband_values, result.broadband_values)
    assert stored.model == result.model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"beta": (2, 1)}}, "a low and a higher"),
        ({"bounds": {"k_p": (1, 20)}}, "k_p has bounds, but is not among"),
        ({"profile": "k_p"}, "not among the fitted"),
        ({"scan": True}, "scales of the BAO peak"),
        ({"posterior": 3}, "20 or more steps"),
        ({"spectra": "tracers"}, "no tracers"),
        ({"model": lambda z, k_perp, k_par: k_perp}, "no parameter to fit"),
    ],
)
def test_impossible_requests_are_refused(small, options, message):
    with pytest.raises(LyapxError, match=message):
        fit(small, **options)


def test_a_fit_of_absorbers_beside_close_tracers_warns():
    edges = np.array([0, 0.002, 0.003, 0.006, 0.012])
    truth = MODEL.updated(hcd_bias=-0.02)
    forests = observed(truth, SMALL, edges).source.measurement
    empty = with_tracers(forests, np.zeros((len(edges) - 1, 2, *SMALL.shape)))
    bands = pairs(with_tracers(forests, Predictor(empty).tracers(truth).reshape(empty.tracers.shape)))

    def warns(bands, model):
        result = fit(bands, "tracer_bias", model=model)
        return any("fit.theta = 0.0025" in warning for warning in result.warnings)

    assert warns(bands, truth)
    assert not warns(bands.select(theta=(0.0025, 1)), truth) and not warns(bands, MODEL)
