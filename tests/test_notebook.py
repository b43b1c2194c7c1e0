"""Results in a notebook: P1D alone, tables, plots on given axes, and what is displayed."""

import inspect
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy import units
from astropy.cosmology.units import littleh
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from synthetic import bands_of, synthetic
from synthetic_tracers import complex_bands_of, with_tracers

import lyapx
from lyapx.display.bands import UPPER_LIMIT
from lyapx.maths.bands import Bands
from lyapx.maths.fitting.posterior import Posterior
from lyapx.maths.inference.source import SpectrumSource

BANDS = Bands(np.array([2.3, 2.5]), np.array([0, 5e-4, 1.2e-3, 2.2e-3, 3.5e-3, 5e-3]))
EDGES = np.r_[0, np.geomspace(5e-4, 0.03, 7)]
K_PERP = [0, 200, 600, 2000]
TRUTH = lyapx.flux_model(bias=-0.12, tracer_offset=300.0)
MARKUP = "<script>alert(1)</script> & $\\nothing$"


@pytest.fixture(scope="module")
def px():
    forests = synthetic(bands_of(TRUTH, BANDS, EDGES), BANDS, EDGES, limit_k=True, seed=1)
    measurement = with_tracers(forests, complex_bands_of(TRUTH.tracer_cross, BANDS, EDGES), seed=2)
    return lyapx.Spectrum.of(SpectrumSource(measurement, lyapx.flux_model(), "fisher", blinding=MARKUP))


@pytest.fixture(scope="module")
def result(px):
    return lyapx.fit(px.without_p1d().without_zero_modes(), "bias beta", spectra="forest")


@pytest.fixture
def axes():
    return Figure().add_subplot()


def points_of(axes, number=0):
    """x, y and the half length of the bars of one series."""
    points, _, (bars,) = axes.containers[number]
    return points.get_xdata(), points.get_ydata(), np.ptp(np.array(bars.get_segments())[..., 1], axis=1) / 2


def line_of(axes, gid):
    return next(line for line in axes.lines if line.get_gid() == gid)


def test_p1d_is_the_inverse_of_the_first_row_with_no_padding(px):
    sums = px.source.measurement
    covariance = np.linalg.inv(sums.fisher[0])
    power = px.fiducial[0] + (covariance @ sums.gradient[0]).reshape(BANDS.shape)
    kept = np.tile(BANDS.k_par < BANDS.k_par[-1], 2)
    assert list(px.p1d.axes) == ["z", "k_par"] and px.p1d.units == "km/s"
    assert_allclose(px.p1d.power, power[:, :-1])
    assert_allclose(px.p1d.covariance, covariance[np.ix_(kept, kept)], atol=1e-6 * covariance.max())
    assert px.p1d.chi2(TRUTH) == pytest.approx(px.select(theta=0).chi2(TRUTH))


def test_p1d_keeps_the_cuts_of_px_and_can_be_cut_and_fitted(px):
    cut = px.select(z=2.5).without_zero_modes().cut(0.003).p1d
    assert_allclose(cut.power, px.power[0, 1:, 1:4])
    assert_allclose(px.p1d.select(z=2.5).without_zero_modes().cut(0.003).table()["power"], cut.power[0])
    of_row = lyapx.fit(px.select(theta=0), "bias", spectra="forest")
    assert lyapx.fit(px.p1d, "bias").values == pytest.approx(of_row.values, rel=1e-4)
    for other in (px.tracers, px.joint, px.convert("p3d", k_perp=K_PERP)):
        assert_allclose(other.p1d.power, px.p1d.power)


def test_a_missing_p1d_is_explained(px):
    pairs = px.without_p1d()
    with pytest.raises(lyapx.LyapxError, match="no band of P1D is left"):
        _ = pairs.p1d
    assert "p1d" not in dict(inspect.getmembers(pairs))
    assert not hasattr(px.p1d, "tracers")


def test_a_table_has_a_row_for_each_measured_band(px):
    table = px.select(arcmin=5, z=2.3).table(model=TRUTH)
    row = np.searchsorted(EDGES, np.radians(5 / 60))
    measured = px.measured[row, 0]
    assert table.keys() == ["arcmin", "theta_min", "theta_max", "z", "k_par", "power", "error", "model"]
    assert len(table) == measured.sum() and np.isfinite(list(dict(table).values())).all()
    assert_allclose(table["arcmin"], 60 * np.degrees(EDGES[row - 1 : row + 1].mean()))
    assert_allclose(table["power"], px.power[row, 0, measured])
    assert_allclose(table["model"], px.expected(TRUTH)[row, 0, measured])
    assert_allclose(np.diag(table.covariance), table["error"] ** 2)
    assert (table.units["power"], table.units["k_par"]) == ("km/s", "s/km")
    assert table.to_pandas()["k_par"].tolist() == table["k_par"].tolist()


def test_a_comoving_table_keeps_k_times_power(px):
    observed, comoving = px.p1d.table(), px.p1d.table("comoving")
    assert_allclose(comoving["q_par"] * comoving["power"], observed["k_par"] * observed["power"])
    assert_allclose(np.diag(comoving.covariance), comoving["error"] ** 2)
    speed = 100 * np.sqrt(0.27 * 3.3**3 + 0.73) / 3.3  # H / (1 + z) at z = 2.3
    assert comoving["q_par"][1] / observed["k_par"][1] == pytest.approx(speed)


def test_astropy_gets_the_units_that_are_meant(px):
    p3d = px.convert("p3d", k_perp=K_PERP)
    assert p3d.table().to_astropy()["power"].unit == units.km / units.s * units.rad**2
    comoving = p3d.table("comoving").to_astropy()
    assert comoving["power"].unit == (units.Mpc / littleh) ** 3
    assert comoving["q_par"].unit == littleh / units.Mpc


def test_a_joint_table_names_the_spectrum_and_the_part(px):
    table = px.joint.table()
    chosen = (table["spectrum"] == "tracers") & (table["part"] == "imaginary")
    assert_allclose(table["power"][chosen], px.tracers.select(part="imaginary").table()["power"], rtol=1e-5)


def test_a_plot_holds_the_bands_the_model_and_the_residuals(px, axes):
    assert px.plot(axes, z=2.5, arcmin=5, model=TRUTH, residuals=True) is axes
    table = px.select(z=2.5, arcmin=5).without_zero_modes().table(model=TRUTH)
    assert_allclose(points_of(axes), [table[name] for name in ("k_par", "power", "error")])
    assert_allclose(line_of(axes, "theory").get_ydata(), table["model"])
    pulls = line_of(axes.figure.axes[1], "residuals").get_ydata()
    assert_allclose(pulls, (table["power"] - table["model"]) / table["error"])


def test_angles_are_plotted_in_arcminutes(px, axes):
    px.plot(axes, x="theta", z=2.3, k_par=5e-4)
    assert_allclose(points_of(axes)[0], 60 * np.degrees((EDGES[1:] + EDGES[:-1]) / 2))
    assert "arcmin" in axes.get_xlabel()


def test_a_negative_band_on_a_logarithmic_axis_is_an_upper_limit(axes):
    power = bands_of(TRUTH, BANDS, EDGES)
    power[0, 0, 2] = -1.0
    p1d = lyapx.Spectrum.of(SpectrumSource(synthetic(power, BANDS, EDGES), TRUTH, "fisher")).p1d
    p1d.plot(axes, z=2.3)
    k = BANDS.k_par[2]
    assert k not in points_of(axes)[0] and axes.get_yscale() == "log"
    [[x, y]] = line_of(axes, UPPER_LIMIT).get_xydata()
    assert (x, y) == pytest.approx((k, 2 * p1d.error[0, 2] * k / np.pi))
    assert axes.get_ylim()[0] < y


@pytest.mark.parametrize("spectra", ["forest", "tracers"])
@pytest.mark.parametrize("kind", ["px", "p3d", "polar", "multipoles", "xi"])
def test_every_kind_shows_itself_with_text_as_text(px, spectra, kind, axes):
    spectrum = px.with_spectra(spectra).without_p1d()
    if kind != "px":
        spectrum = spectrum.convert("xi") if kind == "xi" else spectrum.convert("p3d", k_perp=K_PERP)
    if kind in ("polar", "multipoles"):
        spectrum = spectrum.convert(kind, z=[2.4])
    spectrum.plot(axes, units="comoving", model=TRUTH)
    axes.figure.draw_without_rendering()
    assert len(points_of(axes)[0]) > 1 and "$h$" in axes.get_xlabel()
    assert "nan" not in spectrum.table().text() and MARKUP in repr(spectrum)
    assert MARKUP in text_of(spectrum._repr_html_())


def text_of(html):
    pieces, parser = [], HTMLParser()
    parser.handle_data = pieces.append
    parser.feed(html)
    return "".join(pieces)


def test_two_results_on_the_same_axes_differ_in_colour(px, axes):
    px.p1d.plot(axes, z=2.3, label="one")
    px.p1d.plot(axes, z=2.5, label="other")
    assert [text.get_text() for text in axes.get_legend().texts] == ["one", "other"]
    assert len({container[0].get_color() for container in axes.containers}) == 2


def test_a_fit_is_labelled_by_what_it_was_fitted_to(px, result, axes):
    px.p1d.plot(axes, model=result)
    assert axes.get_legend().texts[-1].get_text() == "fit to Px"


def test_the_bands_of_a_fit_include_its_broadband(px):
    bands = px.joint.without_p1d().without_zero_modes()
    best = lyapx.fit(bands, "beta", tracer_parameters="tracer_offset", broadband=1, broadband_prior=np.inf)
    residual = (bands.power - bands.expected(best))[bands.measured]
    assert residual @ np.linalg.solve(bands.covariance, residual) == pytest.approx(best.chi2, rel=1e-3)
    assert bands.chi2(best.model) > 2 * best.chi2


def test_a_fit_gives_a_table_a_triangle_and_its_warnings(result):
    table = result.table()
    assert table["parameter"].tolist() == ["bias", "beta"] and table["value"] == pytest.approx(result.values)
    assert_allclose(table.covariance, result.covariance)
    grid = result.plot(Figure(), truth={"beta": 1.4})
    assert [line.get_xdata()[0] for line in grid[1, 1].lines[1:]] == [1.4] and len(grid[0, 0].lines) == 1
    assert f"warning: {MARKUP}" in text_of(replace(result, remarks=(MARKUP,))._repr_html_())


def test_the_contours_of_a_posterior_enclose_their_probability():
    def draw(seed):
        x, y = np.random.default_rng(seed).normal(size=(2, 20_000))
        return np.c_[x, x**2 / 2 + y]

    chain = draw(1).reshape(-1, 16, 2)
    posterior = Posterior(("a", "b"), ("a", ""), np.zeros((2, 2)), 2, chain, chain[..., 0], 1.0, 0.0, 0.5)
    regions = posterior.plot(Figure())[1, 0].collections
    inside = [region.get_paths()[0].contains_points(draw(2)).mean() for region in regions]
    assert inside == pytest.approx([0.95, 0.68], abs=0.012)
    assert posterior.table()["mean"] == pytest.approx([0, 0.5], abs=0.03)
    assert "converged" in posterior._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda px, axes: px.table("Mpc"), "observed or comoving"),
        (lambda px, axes: px.table()["k"], "no column 'k'; it has arcmin"),
        (lambda px, axes: px.plot(axes, x="mu"), "x must be one of k_par, theta, z"),
        (lambda px, axes: px.plot(axes, arcmin=500), "no θ bin holds 500 arcmin"),
        (lambda px, axes: px.plot(axes, z=(3, 4)), "no measured band of Px"),
        (lambda px, axes: px.joint.plot(axes), "a pair of axes"),
    ],
)
def test_mistakes_are_named(px, axes, call, message):
    with pytest.raises(lyapx.LyapxError, match=message):
        call(px, axes)
