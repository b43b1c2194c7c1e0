"""A mock with tracers, measured through the API and taken through convert, combine, export and plot."""

import logging
import pickle
import re
import textwrap
from dataclasses import replace
from pathlib import Path

import fitsio
import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import lyapx
from lyapx.commands import combine, export, fit, plot
from lyapx.files.config import load_config
from lyapx.files.hdf5 import Header
from lyapx.files.px import write_px
from lyapx.maths.inference.combination import add_realisations, realisation
from lyapx.maths.mocks import BOSS, InventedSurvey, mock_forests
from lyapx.maths.uncertainty.covariance import KINDS, joint_covariance
from lyapx.maths.units import redshift_of_velocity
from lyapx.plots.gallery import draw
from lyapx.plots.results import Results
from lyapx.runtime.world import World
from lyapx.stages import convert

MODEL = lyapx.flux_model()
OFFSET = 300.0  # km/s
BINS = {"z": [2.05, 2.35], "k_par": [0, 5e-4, 1e-3, 2e-3, 3e-3, 4.5e-3], "theta": [0, 1e-3, 2e-3, 4e-3, 8e-3]}
CONFIG = "[input]\ndeltas = deltas\n[output]\ndirectory = .\n[bins]\nk_perp = 0 300 900 3000\n"


def measured_mock(seed, *, count=200, weight=1.0, realisations=1, bins=BINS):
    """Each sight line has tracers where it absorbs most, listed with redshifts that are too high."""
    recipe = replace(BOSS, forests=count, density=100, z_quasar=(2.38, 2.42), pixel=300.0, noise=0.05)
    forests = mock_forests(InventedSurvey(recipe, seed), MODEL, seed=seed, realisations=realisations)
    columns = []
    for forest in forests:
        for pixel in np.argsort(np.atleast_2d(forest.delta)[0])[:3]:
            z = redshift_of_velocity(forest.velocity[pixel] + OFFSET)
            columns.append((forest.ra, forest.dec, z))
    ra, dec, z = np.transpose(columns)
    tracers = lyapx.Tracers(ra=ra, dec=dec, z=z, weight=weight)
    return lyapx.measure(forests, tracers=tracers, regions=10, **bins).source.measurement


def make_run(folder, measurement):
    (folder / "run.ini").write_text(CONFIG)
    header = Header(load_config(folder / "run.ini").text(), created=folder.name)
    write_px(folder / "px.h5", measurement, header)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return make_run(tmp_path_factory.mktemp("tracers"), measured_mock(1, realisations=2))


@pytest.fixture(autouse=True)
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lyapx"), "handlers", [])
    caplog.set_level(logging.INFO, "lyapx")


def command(module, run, *arguments):
    return module.main([str(run / "run.ini"), "--input", str(run), *map(str, arguments)])


def test_xi_of_the_mock_is_displaced_by_the_offset(run):
    xi = lyapx.open(run, spectra="tracers", model=MODEL.updated(bias=0)).convert(
        "xi", delta_v=[0, 1000, 2000]
    )
    in_front, behind = (np.nansum((xi.power / xi.error)[:2, :, node]) for node in (1, 3))
    assert np.nansum((xi.power / xi.error)[:2, :, 2]) < -10
    assert in_front < behind - 3


@pytest.mark.parametrize("kind", KINDS)
def test_the_joint_chi2_is_the_dense_one_for_each_covariance(run, kind):
    joint = lyapx.open(run, spectra="joint", covariance=kind).without_zero_modes().cut(0.003)
    forests = joint.source.measurement
    errors = joint_covariance(forests, kind, MODEL)
    inverse = block_diag(*forests.inverse_fisher[0], *forests.tracers.inverse_fisher[0])
    p1d_root = errors.roots[0] if kind == "fisher" else errors.roots[0] @ errors.p1d_mixing
    weights = (inverse @ block_diag(p1d_root, *errors.roots[1:], *errors.tracer_roots))[joint.measured]
    relative = np.einsum("ats,ab->tasb", errors.relative, np.eye(forests.bands.size)).reshape(inverse.shape)
    if kind in ("jackknife", "bootstrap"):
        both = errors.couplings, errors.tracer_couplings
        couplings = block_diag(*(each.reshape(len(each), np.prod(each.shape[1:])) for each in both))
        relative = relative + couplings.T @ couplings
    residual = np.r_[forests.power.ravel(), forests.tracers.power.ravel()] - joint.predicted(MODEL)
    residual = residual[joint.measured]
    expected = residual @ np.linalg.solve(weights @ relative @ weights.T, residual)
    assert joint.chi2(MODEL) == pytest.approx(expected, rel=1e-6)
    assert pickle.loads(pickle.dumps(joint)).forest.chi2(MODEL) == pytest.approx(joint.forest.chi2(MODEL))


def test_p3d_h5_holds_what_the_api_gives(run, tmp_path):
    folder = make_run(tmp_path, lyapx.open(run).source.measurement)
    convert.run(load_config(folder / "run.ini", ["convert.also=polar multipoles xi"]), World())
    p3d = lyapx.open(folder / "p3d.h5", spectra="tracers")
    with h5py.File(folder / "p3d.h5", locking=False) as file:
        group = file["tracers"]
        assert group.attrs["axes"] == "part z k_perp k_par"
        assert_allclose(group["power"], p3d.power)
        assert_allclose(group["px/error"], lyapx.open(folder).tracers.error)
        assert_allclose(group["multipoles/power"], p3d.without_zero_modes().convert("multipoles").power)
        assert_allclose(np.flip(group["xi/delta_v"][:]), -group["xi/delta_v"][:])
        assert group["polar/fisher"].shape == (group["polar/power"].size,) * 2
    convert.run(load_config(folder / "run.ini", ["convert.tracers=no"]), World())
    with h5py.File(folder / "p3d.h5", locking=False) as file:
        assert list(file["tracers"]) == ["px"]


@pytest.mark.slow
def test_a_sum_does_not_depend_on_the_scale_of_the_weights(run, tmp_path):
    sums = []
    for weight in 1.0, 1e3:
        (folder := tmp_path / f"weight{weight}").mkdir()
        make_run(folder, measured_mock(2, count=100, weight=weight))
        assert combine.main([str(run), str(folder), "-o", str(folder / "sum")]) == 0
        sums.append(lyapx.open(folder / "sum", spectra="joint"))
    assert sums[0].chi2(MODEL) == pytest.approx(sums[1].chi2(MODEL), rel=1e-5)
    assert np.nanmax(sums[0].tracers.error / lyapx.open(run).tracers.error) < 1


def test_realisations_of_the_tracers_are_picked_and_added(run):
    whole = lyapx.open(run).source.measurement
    first, second = (realisation(whole, index).tracers for index in range(2))
    total = add_realisations(whole).tracers
    assert np.nanmax(np.abs(first.power - second.power) / first.error) > 2
    assert_allclose(total.power, (first.power + second.power) / 2, rtol=1e-6)
    assert_allclose(total.error, first.error / np.sqrt(2), rtol=1e-6)
    assert_allclose(total.region_gradient.sum(axis=0), total.gradient, atol=1e-9)


def test_a_joint_table_gives_the_chi2_of_the_likelihood(run, tmp_path):
    assert command(export, run, "--spectra", "joint", "--units", "comoving", "-o", tmp_path) == 0
    table = fitsio.read(tmp_path / "joint_px_comoving.fits", "BANDS")
    covariance = fitsio.read(tmp_path / "joint_px_comoving.fits", "COVARIANCE")
    residual, joint = table["POWER"] - table["MODEL"], lyapx.open(run).joint
    assert residual @ np.linalg.solve(covariance, residual) == pytest.approx(joint.chi2(MODEL), rel=1e-5)
    tracers = joint.tracers
    imaginary = (tracers.power * tracers.grid.comoving_factor)[:, 1][tracers.measured[:, 1]]
    assert_allclose(table["POWER"][table["PART"] == 1], imaginary)
    assert table["R_PERP_MAX"][table["TRACERS"] == 1].min() > 0 == table["R_PERP_MAX"].min()


def test_a_text_table_of_xi_has_both_signs_and_cupix_is_refused(run, tmp_path, capsys):
    assert command(export, run, "--spectra=tracers", "--kind=xi", "--format=text", "-o", tmp_path) == 0
    low, high, _, delta_v, power, _, _ = np.loadtxt(tmp_path / "tracers_xi_observed.txt").T
    xi = lyapx.open(run).tracers.convert("xi")
    assert_allclose(power, xi.power[xi.measured], rtol=1e-8)
    assert_allclose((low + high) / 2, xi.labels["theta"][xi.measured])
    assert delta_v.min() == -delta_v.max()
    assert command(export, run, "--spectra=tracers", "--format=cupix", "-o", tmp_path) != 0
    assert "no place for the tracers" in capsys.readouterr().err


def test_the_figures_show_the_bands_and_only_a_fit_that_included_them(run, tmp_path):
    def lines(*keys):
        assert command(fit, run, *(f"--set={key}" for key in keys)) == 0
        results = Results(load_config(run / "run.ini", keys), run / "px.h5")
        imaginary = draw(results, "tracer_px").axes[6]
        points, power = imaginary.containers[0][0].get_ydata(), results.tracers.power[:, 1]
        shown = np.isin(power, points)
        assert imaginary.get_ylabel().startswith("Im") and shown.sum() == len(points) > 1
        return results, shown, {line.get_label(): line.get_ydata() for line in imaginary.lines[::-1]}

    assert "_best fit" not in lines("fit.spectra=forest")[2]
    results, shown, drawn = lines("fit.parameters=bias tracer_bias tracer_offset")
    assert drawn["_best fit"] == pytest.approx(results.tracers.expected(results.fit.model)[:, 1][shown])
    assert abs(results.fit.values[-1] - OFFSET) < 3 * results.fit.errors[-1] < OFFSET

    assert command(plot, run, "--only=tracer_multipoles", "--only=tracer_xi", "-o", tmp_path) == 0
    for name in "tracer_multipoles", "tracer_xi":
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05


def test_the_example_in_the_manual_runs(run):
    page = (Path(__file__).parents[2] / "docs" / "api.rst").read_text()
    [block] = re.findall(r"code:: python\n((?:\n|   .*\n)+)", page)
    names = {"lyapx": lyapx, "px": lyapx.open(run)}
    exec(textwrap.dedent(block), names)
    assert names["both"].tracers.grid.wavenumber[names["both"].tracers.measured].max() <= 0.003


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ra": [150.0, 151.0]}, "radians"),
        ({"z": [2.3]}, r"must be \(n,\)"),
        ({"z": [2.3, np.nan]}, "not finite"),
        ({"weight": [1.0, -1.0]}, "none negative"),
        ({"id": [1.5, 2.0]}, "integers"),
    ],
)
def test_measure_refuses_malformed_tracers(changes, message):
    forest = lyapx.Forest(1, 0.0, 0.0, 2.5, np.linspace(4000, 4050, 50), np.zeros(50), np.ones(50))
    tracers = lyapx.Tracers(**{"ra": [0.0, 0.001], "dec": [0.0, 0.0], "z": [2.3, 2.31]} | changes)
    with pytest.raises(lyapx.LyapxError, match=message):
        lyapx.measure([forest], tracers=tracers, k_par=[0, 0.001])
