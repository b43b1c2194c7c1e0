"""A run of the first release, copied anywhere, goes on working and gives the answers that it gave.

fixtures/format_1_run is what that release's lyapx-mock, -run, -fit, -null and -export --format text made of
run.ini. other_theta.json is its result for other θ bins. Never make them again.
"""

import json
import shutil
from dataclasses import make_dataclass, replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tiny_run import FIXTURES

import lyapx
from lyapx.commands import export, fit, null, plot, run
from lyapx.files.config import load_config, parsers, schema
from lyapx.files.config.options import option
from lyapx.files.hdf5 import read_header
from lyapx.runtime.freshness import setting_changes

ORIGINAL = FIXTURES / "format_1_run"


def test_lyapx_run_finds_it_up_to_date(released, capsys):
    before = released.stamps()
    assert run.main([str(released.ini)]) == 0
    log = capsys.readouterr().err
    assert log.count("up to date, skipped") == 4 and "warning" not in log
    assert released.stamps() == before


@pytest.mark.parametrize(
    ("name", "group"), [("run.ini", "px"), ("out", "px"), ("out/px.h5", "px"), ("out/p3d.h5", "/")]
)
def test_it_opens(released, name, group):
    spectrum = lyapx.open(released.folder / name)
    with h5py.File(ORIGINAL / "out" / "p3d.h5") as file:
        power, error = file[group]["power"][:], file[group]["error"][:]
    assert np.isfinite(error).sum() > 5
    assert_allclose(spectrum.power / error, power / error, atol=1e-3)
    assert_allclose(spectrum.error, error, rtol=1e-3)


def test_it_is_fitted(released):
    before = lyapx.open(released.out / "fit.h5")
    assert before.parameters == pytest.approx({"bias": -0.159016}, abs=1e-6)
    assert fit.main([str(released.ini)]) == 0
    after = lyapx.open(released.out / "fit.h5")
    assert (after.names, after.dof) == (before.names, before.dof)
    assert_allclose([*after.values, *after.errors], [*before.values, *before.errors], rtol=1e-3)
    assert after.chi2 == pytest.approx(before.chi2, abs=0.01)


def test_it_is_plotted_with_its_fit(released):
    names = {"basis", "footprint", "px", "contours"}
    assert plot.main([str(released.ini), *(f"--only={name}" for name in names)]) == 0
    assert {path.stem for path in (released.out / "plots").glob("*.png")} == names


def test_it_is_exported(released):
    shutil.rmtree(released.out / "export")
    assert export.main([str(released.ini), "--format=text"]) == 0
    for name in ("px_observed.txt", "px_observed_covariance.txt"):
        now, then = (np.loadtxt(out / "export" / name) for out in (released.out, ORIGINAL / "out"))
        assert_allclose(now, then, rtol=1e-3, atol=1e-6 * np.abs(then).max())


def test_it_is_null_tested(released):
    assert null.main([str(released.ini)]) == 0
    with h5py.File(released.out / "null.h5") as now, h5py.File(ORIGINAL / "out" / "null.h5") as then:
        for name in ("test", "statistic", "dof"):
            assert now[name][:].tolist() == then[name][:].tolist()
        assert_allclose(now["chi2"], then["chi2"], rtol=0.01, atol=0.01)


def test_new_theta_bins_reuse_its_spectra(released):
    then = json.loads((ORIGINAL / "other_theta.json").read_text())
    shutil.rmtree(released.out / "sums")
    written = released.run(f"bins.theta={then['theta']}")
    assert {name for name in written if not name.startswith("sums")} == {"px.h5", "p3d.h5"}
    with h5py.File(released.out / "px.h5") as file:
        assert file["n_pairs"][:].tolist() == then["n_pairs"]
        assert_allclose(file["error"], then["error"], rtol=1e-3)
        assert_allclose(file["power"][:] / then["error"], np.divide(then["power"], then["error"]), atol=1e-3)


def test_a_new_key_makes_it_stale_only_away_from_its_default(released, monkeypatch):
    new_key = ("novelty", int, option("3", parsers.integer(0), "A key of a later release.", "decompose"))
    section = make_dataclass("Tiles", [new_key], bases=(schema.SECTIONS["tiles"],), frozen=True, eq=False)
    monkeypatch.setitem(schema.SECTIONS, "tiles", section)
    assert released.undone() == {}
    assert "tiles.novelty was 3, and is now 4" in released.undone("tiles.novelty=4")["decompose"]


def test_another_spelling_is_no_change(released):
    header, now = read_header(released.out / "p3d.h5"), load_config(released.ini).settings("convert")
    spelled = {"bins.z": "2.10, 2.40", "convert.use_p1d": "False", "accuracy.preset": "DEFAULT"}
    assert setting_changes(replace(header, settings=header.settings | spelled), now) == ""
    assert "bins.z" in setting_changes(replace(header, settings=header.settings | {"bins.z": "2.1 2.5"}), now)
