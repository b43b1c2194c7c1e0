"""lyapx-plot: which files appear, and whether the figures hold the run's numbers."""

import base64
import logging
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from lyapx.commands import plot
from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.files.hdf5 import read_header
from lyapx.files.px import read_px, write_px
from lyapx.maths.fitting.profiles import Scan
from lyapx.maths.inference.combination import add_realisations
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.plots.checks import cumulative_chi2
from lyapx.plots.gallery import FIGURES, draw, write_figures
from lyapx.plots.results import Results
from lyapx.runtime.world import World
from lyapx.stages import pipeline
from lyapx.tasks import fit, mock

TINY = Path(__file__).parent / "fixtures" / "tiny.ini"
KEYS = [
    *("mock.forests=150", "mock.density=100", "mock.realisations=3", "tiles.nside=32", "errors.regions=6"),
    *("bins.k_par=0 0.001 0.002 0.004", "bins.k_perp=0 300 900 3000", "bins.theta=0 0.001 0.002 0.004 0.008"),
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A fitted run on a mock whose truth is not the config's model."""
    path = shutil.copy(TINY, tmp_path_factory.mktemp("plots"))
    config = load_config(path, KEYS)
    mock.run(load_config(path, [*KEYS, "model.bias=-0.18"]), World())
    pipeline.run(config, World())
    fit.run(config, World())
    return Results(config)


@pytest.fixture(autouse=True)
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lyapx"), "handlers", [])
    caplog.set_level(logging.INFO, "lyapx")


def copy_of_px(results, folder, **changes):
    header = replace(read_header(results.px_path), **changes)
    write_px(folder / "px.h5", add_realisations(read_px(results.px_path)), header)
    return Results(results.config, folder / "px.h5")


def test_the_command_writes_every_figure_that_is_not_noise(results):
    assert plot.main([str(results.config.path), *(f"--set={key}" for key in KEYS)]) == 0
    folder = results.config.output.directory / "plots"
    names = [name for name in FIGURES if not name.startswith("tracer_") and name not in ("bao", "scan")]
    files = {f"{name}.{suffix}" for name in names for suffix in ("png", "pdf")}
    assert {path.name for path in folder.iterdir()} == files | {"report.html"}
    report = (folder / "report.html").read_text()
    assert "bao: the model expects the BAO at only" in report
    for name in names:
        assert base64.b64encode((folder / f"{name}.png").read_bytes()).decode() in report
        assert imread(folder / f"{name}.png")[..., :3].std() > 0.05
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_px_shows_the_bands_with_the_truth_and_the_best_fit(results):
    axes, below = draw(results, "px").axes[2:4]
    assert axes.get_title() == r"$\theta$ = 3.4′–6.9′"
    points, _, (bars,) = axes.containers[0]
    with h5py.File(results.px_path.with_name("p3d.h5")) as file:
        power, error = (file["px"][name][2, 0, 1:-1] for name in ("power", "error"))
    assert points.get_xdata() == pytest.approx([0.001, 0.002], rel=0.02)
    assert points.get_ydata() == pytest.approx(power)
    assert np.ptp(np.array(bars.get_segments())[..., 1], axis=1) == pytest.approx(2 * error)

    model = results.px.source.model
    for name, theory in [
        ("truth", model.updated(bias=-0.18)),
        ("best fit to P3D", model.updated(**results.fit.parameters)),
    ]:
        line = next(line for line in axes.lines if line.get_label() == f"_{name}")
        assert line.get_ydata() == pytest.approx(results.px.expected(theory)[2, 0, 1:-1])
    assert below.lines[0].get_ydata() == pytest.approx((power - line.get_ydata()) / error)


def test_p1d_has_a_best_fit_only_if_it_was_fitted(results, tmp_path):
    assert list(results.curves(results.px.p1d)) == ["truth"]
    config = load_config(results.config.path, [*KEYS, "fit.use_p1d=yes", "fit.space=px"])
    other = replace(copy_of_px(results, tmp_path), config=config)
    fit.run(config, World(), other.px_path)
    assert list(other.curves(other.px.p1d)) == ["model", "best fit to Px"]


def test_open_markers_are_the_bands_that_the_fit_left_out(results, tmp_path):
    keys = ["fit.space=px", "fit.k_max=0.0025", "fit.theta=0.001 0.004", "fit.parameters=bias"]
    config = load_config(results.config.path, [*KEYS, *keys])
    other = replace(copy_of_px(results, tmp_path), config=config)
    fit.run(config, World(), other.px_path)
    pairs = other.px.without_p1d().without_zero_modes()
    is_fitted = other.drawn(pairs).is_fitted
    assert is_fitted.any() and not is_fitted.all()
    assert is_fitted.tolist() == fit.fitted_bands(config, other.px).measured[pairs.measured].tolist()


def test_a_noisy_redshift_does_not_set_the_scale(results):
    noisy, clean = Results(results.config), draw(results, "px").axes[0].get_ylim()
    measurement = add_realisations(results.px.source.measurement)
    weight = np.repeat([0.01, 1], len(measurement.bands.k_par))
    changes = {
        "fisher": measurement.fisher * np.outer(weight, weight),
        "gradient": measurement.gradient * weight,
    }
    source = replace(results.px.source, measurement=replace(measurement, **changes), covariance="fisher")
    vars(noisy)["px"] = Spectrum.of(source)
    assert np.nanmax(noisy.px.error[1, 0]) > 3 * np.ptp(clean)
    figure = draw(noisy, "px")
    assert [container.get_label() for container in figure.axes[0].containers] == ["$z$ = 2.40"]
    assert np.ptp(figure.axes[0].get_ylim()) < 1.5 * np.ptp(clean)


def test_a_figure_of_noise_is_drawn_when_it_is_named(results, tmp_path):
    options = [f"--set={key}" for key in KEYS]
    assert plot.main([str(results.config.path), *options, "--only=bao", "-o", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"bao.png", "bao.pdf"}


def test_chi2_is_that_of_the_first_realisation_and_of_their_sum(results):
    source, (_, truth) = results.px.source, results.reference
    source = replace(source, covariance="fisher")
    total = replace(source, measurement=add_realisations(source.measurement))
    values = cumulative_chi2(Spectrum.of(source), truth)
    assert values[[0, -1]] == pytest.approx(
        [Spectrum.of(each).chi2(truth) for each in (source, total)], rel=1e-5
    )


def test_the_contours_enclose_their_probability(results):
    axes = next(axes for axes in draw(results, "contours").axes if axes.patches)
    samples = np.random.default_rng(1).multivariate_normal(results.fit.values, results.fit.covariance, 20_000)
    inside = {patch.get_label(): patch.get_path().contains_points(samples).mean() for patch in axes.patches}
    assert inside == pytest.approx({"68%": 0.68, "95%": 0.95}, abs=0.01)


@pytest.mark.parametrize("count", [1, 2])
def test_the_scan_of_a_gaussian_lies_on_its_approximation(results, count):
    best = results.fit
    axes = [
        value + error * np.linspace(-4, 4, 41 + 10 * i)
        for i, (value, error) in enumerate(zip(best.values, best.errors, strict=True))
    ]
    precision = np.linalg.inv(best.covariance[:count, :count])

    def delta_chi2(points):
        return np.sum((points - best.values[:count]) @ precision * (points - best.values[:count]), axis=-1)

    grid = np.stack(np.meshgrid(*axes[:count], indexing="ij"), axis=-1)
    scanned = Results(results.config)
    vars(scanned)["fit"] = replace(best, scan=Scan(best.names[:count], axes[:count], delta_chi2(grid), 30.0))
    [panel] = draw(scanned, "scan").axes
    if count == 1:
        assert panel.lines[0].get_ydata() == pytest.approx(panel.lines[1].get_ydata())
    else:
        inner = panel.collections[0].get_paths()[0]
        assert delta_chi2(inner.vertices) == pytest.approx(2.279, rel=0.1)


def test_a_footprint_across_zero_stays_whole(results):
    ra = draw(results, "footprint").axes[0].lines[0].get_xdata()
    assert len(ra) == 150 and ra.min() < 360 < ra.max() < ra.min() + 2


def test_the_blinding_tag_is_shown_as_text(results, tmp_path):
    figure = draw(copy_of_px(results, tmp_path, blinding=r"dr$\3$"), "p1d")
    figure.savefig(tmp_path / "figure.png")
    assert r"blinding dr$\3$" in figure.get_supxlabel()


def test_figures_without_input_are_skipped_with_the_reason(results, tmp_path, caplog):
    other = copy_of_px(results, tmp_path, created="later")
    shutil.copy(results.px_path.with_name("fit.h5"), tmp_path)
    written = write_figures(other, ["basis", "chi2", "contours", "errors"])
    assert [path.name for path in written] == ["errors.png", "errors.pdf"]
    for reason in ("basis: there is no", "chi2: the run has one realisation", "a fit to another px.h5"):
        assert reason in caplog.text
    assert list(other.theories) == ["model"]


@pytest.mark.parametrize(
    ("key", "message"),
    [("bins.theta=0 0.003", r"bins\.theta"), ("output.directory=nowhere", "nothing to plot")],
)
def test_a_stale_or_missing_run_is_refused(results, key, message):
    with pytest.raises(LyapxError, match=message):
        write_figures(Results(load_config(results.config.path, [*KEYS, key])), ["px"])


def test_a_run_of_p1d_alone_gets_its_figures(results, tmp_path):
    config = load_config(results.config.path, [*KEYS, "bins.theta=0", f"output.directory={tmp_path}"])
    pipeline.run(config, World())
    written = write_figures(Results(config), FIGURES.keys() - {"basis", "footprint"})
    assert {path.stem for path in written} == {"p1d", "chi2", "correlation", "errors"}
