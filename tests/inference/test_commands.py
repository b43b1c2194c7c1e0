"""lyapx-convert, lyapx-fit, lyapx-combine and the files that they exchange with the API."""

import re
import subprocess
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import EDGES, GaussianPower, bands_of, synthetic

import lyapx as api
from lyapx.commands import combine, fit
from lyapx.files.config import load_config
from lyapx.files.hdf5 import Header
from lyapx.files.px import write_px
from lyapx.runtime.world import World
from lyapx.stages import convert

TRUTH = api.flux_model(bias=-0.12, beta=1.7)
POWER = bands_of(TRUTH)
CONFIG = """
[input]
deltas = deltas
[output]
directory = .
[bins]
k_perp = 0 100 200 400 700 1200 2000 3500
[errors]
covariance = fisher
"""


def make_run(folder, measurement, blinding="none"):
    """A folder with a config and a px.h5."""
    folder.mkdir()
    (folder / "run.ini").write_text(CONFIG)
    header = Header(load_config(folder / "run.ini").text(), blinding=blinding, created=folder.name)
    write_px(folder / "px.h5", measurement, header)
    return folder


def run_convert(folder, *overrides):
    convert.run(load_config(folder / "run.ini", overrides), World())
    return folder / "p3d.h5"


def run_fit(folder, *overrides):
    return fit.main([str(folder / "run.ini"), "--input", str(folder), *(f"--set={x}" for x in overrides)])


@pytest.fixture
def run(tmp_path):
    return make_run(tmp_path / "first", synthetic(POWER, seed=1))


def test_p3d_h5_holds_what_the_api_gives(run):
    path = run_convert(run, "convert.also=polar multipoles xi", "convert.z=2.4", "errors.covariance=gaussian")
    p3d = api.open(path)
    assert (p3d.kind, p3d.source.covariance) == ("p3d", "gaussian")
    with h5py.File(path, locking=False) as file:
        assert file.attrs["covariance"] == "gaussian"
        assert_allclose(file["power"], p3d.power)
        assert_allclose(file["px/error"], api.open(run).error)
        assert np.nanmax(file["px/error"] / api.open(run, covariance="fisher").error) > 1.02
        assert file["polar/power"].shape[0] == file["multipoles/error"].shape[0] == 1
        assert file["xi/labels/r_par"].attrs["units"] == "Mpc/h"
        measured = np.isfinite(file["power"][:]).ravel()
        fisher = file["fisher"][:][np.ix_(measured, measured)]
        step = np.linalg.solve(fisher, file["gradient"][:].ravel()[measured])
        pulls = (step - (p3d.power - p3d.fiducial).ravel()[measured]) / p3d.error.ravel()[measured]
    assert np.abs(pulls).max() < 0.01


def test_p3d_h5_needs_no_other_file(run):
    q = np.geomspace(1e-4, 50, 600)
    np.savetxt(run / "pk.txt", np.c_[q, 2 * TRUTH.linear(q)])
    path = run_convert(run, f"model.linear_power={run / 'pk.txt'}", "convert.use_p1d=yes")
    (run / "pk.txt").unlink()
    (run / "px.h5").unlink()
    p3d = api.open(path)
    assert p3d.source.model.linear(0.1) == pytest.approx(2 * TRUTH.linear(0.1), rel=1e-3)
    with h5py.File(path) as file:
        assert_allclose(p3d.power, file["power"], rtol=1e-3)


@pytest.mark.parametrize("use_p1d", ["yes", "no"])
def test_a_run_of_p1d_alone_converts(tmp_path, use_p1d):
    run = make_run(tmp_path / "run", synthetic(POWER[:1], edges=np.zeros(1)))
    with h5py.File(run_convert(run, f"convert.use_p1d={use_p1d}", "convert.also=polar xi")) as file:
        assert np.isnan(file["power"][:, :-1]).all()
        assert_allclose(file["px/power"][0, :, :-1], POWER[0, :, :-1])


@pytest.mark.parametrize("space", ["px", "polar"])
def test_fit_prints_a_table_and_writes_it(run, space, capsys):
    assert run_fit(run, f"fit.space={space}", "fit.priors=beta 1.7 0.5") == 0
    result = api.open(run / "fit.h5")
    assert (result.names, result.space, result.covariance_kind) == (("bias", "beta"), space, "fisher")
    assert np.all(np.abs(result.values - [-0.12, 1.7]) < 3 * result.errors)
    assert f"{result.values[0]:.6g}" in capsys.readouterr().out


def test_fit_takes_p3d_unless_there_are_too_few_theta_bins(run):
    for overrides, space in (((), "p3d"), (("bins.k_perp=paper",), "px")):
        assert run_fit(run, *overrides) == 0
        assert api.open(run / "fit.h5").space == space


def test_a_fit_that_cannot_be_made_leaves_no_file(run, lyapx):
    arguments = [run / "run.ini", "--input", run, "--set", "fit.parameters=bias q1"]
    result = lyapx("fit", *arguments, check=False)
    assert result.returncode != 0
    assert "no parameter 'q1'" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (run / "fit.h5").exists()


def test_the_config_names_the_side_band(tmp_path):
    metals = GaussianPower(lambda z, k: 3 + 0 * z * k).at_nodes()
    run = make_run(tmp_path / "forest", synthetic(POWER + metals))
    key = f"systematics.sideband={make_run(tmp_path / 'side', synthetic(metals)) / 'px.h5'}"
    with h5py.File(run_convert(run, key)) as file:
        assert file.attrs["sideband_subtracted"]
        assert_allclose(file["px/power"][..., :-1], POWER[..., :-1], atol=1e-4)
    assert api.open(run / "p3d.h5").chi2(TRUTH) < 0.01
    assert run_fit(run, key) == 0
    assert_allclose(api.open(run / "fit.h5").values, [-0.12, 1.7], rtol=3e-3)


def test_combine_writes_a_sum_that_cannot_be_counted_twice(run, tmp_path):
    second, total = make_run(tmp_path / "second", synthetic(POWER, seed=2)), tmp_path / "sum"
    assert combine.main([str(run), str(second / "px.h5"), "-o", str(total)]) == 0
    assert_allclose(api.open(total).power, (api.open(run).power + api.open(second).power) / 2, atol=1e-6)
    assert api.open(total / "p3d.h5").probability(TRUTH) > 0.001
    assert combine.main([str(total), str(second), "-o", str(tmp_path / "again")]) != 0
    assert not (tmp_path / "again").exists()


def test_combine_refuses_other_bins_other_blinding_and_overwriting_a_run(run, tmp_path):
    before = (run / "px.h5").read_bytes()
    wider = make_run(tmp_path / "wider", synthetic(POWER, edges=1.1 * EDGES))
    blind = make_run(tmp_path / "blind", synthetic(POWER, seed=2), blinding="desi_y3")
    for other in (wider, blind):
        assert combine.main([str(run), str(other), "-o", str(tmp_path / "sum")]) != 0
    assert combine.main([str(blind), "-o", str(run)]) != 0
    assert not (tmp_path / "sum").exists()
    assert (run / "px.h5").read_bytes() == before
    assert "blinding desi_y3" in repr(api.open(blind))


def test_the_examples_in_the_manual_run(run):
    run_convert(run)
    page, names = (Path(__file__).parents[2] / "docs" / "api.rst").read_text(), {}
    for block in re.findall(r"code-block:: python\n((?:\n|   .*\n)+)", page):
        exec(textwrap.dedent(block).replace("runs/demo", str(run)), names)
    assert np.all(np.abs(names["result"].values - [-0.12, 1.7]) < 3 * names["result"].errors)
    assert names["small"].measured[1, :, 1].all()


def test_the_api_does_not_import_mpi(run):
    code = f"import sys, lyapx; lyapx.open({str(run)!r}).power; sys.exit('mpi4py' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ra": 150.0}, "radians"),
        ({"wavelength": np.linspace(1050, 1150, 50)}, "observed"),
        ({"noise": np.ones(3)}, "shapes"),
        ({"noise": -np.ones(50)}, "variance"),
        ({"delta": np.full(50, np.nan)}, "not finite"),
        ({"id": 1}, "give each its own"),
    ],
)
def test_measure_refuses_malformed_arrays(changes, message):
    good = api.Forest(1, 0.0, 0.0, 2.5, np.linspace(4000, 4050, 50), np.zeros(50), np.ones(50))
    with pytest.raises(api.LyapxError, match=message):
        api.measure([good, replace(good, **{"id": 2} | changes)])
