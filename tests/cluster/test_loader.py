"""Every way into a result applies one rule, and a result opened by its name means what it records."""

import subprocess
import sys
from dataclasses import replace

import fitsio
import h5py
import numpy as np
import pytest
from delta_files import write_tables
from numpy.testing import assert_allclose

import lyapx
from lyapx.commands import combine, export, fit, null, plot
from lyapx.errors import LyapxError
from lyapx.files.config import STAGES, load_config
from lyapx.files.hdf5 import read_header
from lyapx.files.px import read_px, write_px
from lyapx.files.spectra import read_index
from lyapx.maths.units import SPEED_OF_LIGHT
from lyapx.plots.results import Results
from lyapx.runtime.provenance import OUTPUTS, READING

SIDEBAND, TABLE = "systematics.sideband=side.h5", "model.linear_power=pk.txt"


def write_sideband(run, scale):
    measurement, header = read_px(run.out / "px.h5"), read_header(run.out / "px.h5")
    scaled = replace(measurement, gradient=scale * measurement.gradient)
    write_px(run.folder / "side.h5", scaled, replace(header, created=f"side band {scale}"))


def write_table(run, scale, header=""):
    q = np.geomspace(1e-4, 50, 600)
    np.savetxt(run.folder / "pk.txt", np.c_[q, scale * lyapx.flux_model().linear(q)], header=header)


FILES = pytest.mark.parametrize(("key", "write"), [(SIDEBAND, write_sideband), (TABLE, write_table)])


def change_the_deltas(run):
    with fitsio.FITS(run.folder / "deltas" / "delta-0.fits", "rw") as file:
        file[1].write_column("DELTA", 3 * file[1]["DELTA"][:])


def theories(run, *overrides):
    return list(Results(load_config(run.ini, overrides)).theories)


def test_changed_deltas_are_refused_by_every_way_in(released, capsys):
    before = lyapx.open(released.ini).power
    change_the_deltas(released)
    for command in (fit, plot, export, null):
        assert command.main([str(released.ini)]) == 1
        assert "was made from other files (input.deltas)" in capsys.readouterr().err
    with pytest.raises(LyapxError, match="made from other files"):
        lyapx.open(released.ini)
    assert_allclose(lyapx.open(released.out).power, before)


def test_cobaya_refuses_changed_deltas(released):
    cobaya = pytest.importorskip("cobaya")
    from lyapx.cobaya import ForestPower

    change_the_deltas(released)
    with pytest.raises(cobaya.LoggedError, match="made from other files"):
        ForestPower({"config": str(released.ini)})


@FILES
def test_a_result_keeps_the_files_that_it_was_made_with(released, tmp_path, key, write):
    write(released, 0.5)
    released.run(key)
    before = lyapx.open(released.out)
    write(released, 2)
    assert combine.main([str(released.out), "-o", str(tmp_path / "sum")]) == 0
    for folder in (released.out, tmp_path / "sum"):
        assert_allclose(lyapx.open(folder).power, before.power, rtol=1e-6)
        assert_allclose(lyapx.open(folder).error, before.error, rtol=1e-3)
    released.run(key)
    after = lyapx.open(released.out)
    assert np.nanmax(np.abs(after.power - before.power) + np.abs(after.error / before.error - 1)) > 0.05


@FILES
def test_a_px_on_its_own_refuses_a_changed_file(released, key, write):
    write(released, 0.5)
    released.run(key, stages=["correlate"], force=True)
    lyapx.open(released.out)
    write(released, 2)
    with pytest.raises(LyapxError, match=f"the content of {key.partition('=')[0]} = .* has changed"):
        lyapx.open(released.out)


@pytest.mark.parametrize(
    "key", ["fit.k_max=0.001", "fit.priors=bias -0.1 0.01", "model.beta=1", "errors.covariance=fisher"]
)
def test_plots_leave_out_a_fit_made_with_other_settings(released, caplog, key):
    assert theories(released, key) == ["truth"]
    assert f"{key.partition('=')[0]} was" in caplog.text
    assert fit.main([str(released.ini), f"--set={key}"]) == 0
    assert theories(released, key) == ["truth", "best fit"]
    assert theories(released) == ["truth"]


def test_plots_keep_a_fit_that_the_settings_do_not_touch(released):
    assert "best fit" in theories(released, "convert.also=xi", "convert.mu=0 1", "slurm.nodes=2")


@FILES
@pytest.mark.parametrize("first_release", [False, True])
def test_plots_leave_out_a_fit_whose_files_have_changed(released, key, write, first_release):
    write(released, 0.5)
    released.run(key)
    assert fit.main([str(released.ini), f"--set={key}"]) == 0
    if first_release:
        with h5py.File(released.out / "fit.h5", "r+") as file, h5py.File(released.out / "px.h5") as px:
            file.attrs["settings"] = px.attrs["settings"]
    assert "best fit" in theories(released, key)
    write(released, 2)
    assert "best fit" not in theories(released, key)
    released.run(key)
    assert "best fit" not in theories(released, key)


def test_a_p3d_from_a_table_read_in_the_wrong_units_is_stale(released, caplog):
    write_table(released, 1, header="h = 0.7\nk [1/Mpc] P [Mpc^3]")
    released.run(TABLE)
    assert released.undone(TABLE) == {}
    with h5py.File(released.out / "p3d.h5", "r+") as file:
        file["linear_power"][:] = file["linear_power"][:] * [[0.7], [0.7**-3]]
    assert "misread model.linear_power" in released.undone(TABLE)["convert"]
    lyapx.open(released.out)
    assert "misread model.linear_power" in caplog.text


def check_is_stale_until_made_again(run, caplog, mistake, *keys):
    reasons = run.undone(*keys)
    assert tuple(reasons) == STAGES[1:] and mistake in reasons["correlate"]
    with pytest.raises(LyapxError, match=mistake):
        Results(load_config(run.ini, keys)).file("px.h5", "correlate")
    assert lyapx.open(run.out).measured.any()
    assert mistake in caplog.text
    run.run(*keys)
    assert run.undone(*keys) == {}


def run_as_the_first_release(run, *keys):
    run.run(*keys, force=True)
    for name in OUTPUTS.values():
        with h5py.File(run.out / name, "r+") as file:
            file.attrs["versions"] = "{}"


def test_a_first_release_run_on_rebinned_pixels_is_stale(released, caplog):
    rng, tables = np.random.default_rng(0), []
    wavelength, kernel = 3800 + 2.4 * np.arange(100), np.exp(-0.5 * (np.arange(-5, 6) / 0.85) ** 2)
    for index in range(8):
        header = {"TARGETID": index + 1, "RA": 1 + 0.001 * index, "DEC": 0.3, "Z": 2.45}
        columns = {
            "LAMBDA": wavelength,
            "DELTA": rng.normal(0, 0.3, 100),
            "IVAR": np.full(100, 100.0),
            "RESO": 0.85 * 0.8 / wavelength * SPEED_OF_LIGHT,
            "RESOMAT": np.tile(kernel / kernel.sum(), (100, 1)),
        }
        tables.append((header, columns))
    write_tables(released.folder / "coarse" / "delta-1.fits", tables)
    keys = "input.deltas=coarse", "weights.continuum_order=1"
    run_as_the_first_release(released, *keys)
    check_is_stale_until_made_again(released, caplog, "missed the rebinning", *keys)


def test_a_first_release_run_with_a_misread_catalogue_is_stale(released, caplog):
    quasar = read_index(released.out).catalogue["id"].max()
    (released.folder / "dla.txt").write_text(f"TARGETID Z Z_ABS NHI\n{quasar} 2.4 2.25 20.0\n")
    run_as_the_first_release(released, "cuts.dla_catalogue=dla.txt")
    check_is_stale_until_made_again(released, caplog, "took the quasar's Z", "cuts.dla_catalogue=dla.txt")


def test_a_result_records_which_release_read_its_deltas(released):
    released.run(stages=["correlate"], force=True)
    assert READING not in read_header(released.out / "px.h5").versions
    released.run(force=True)
    assert READING in read_header(released.out / "p3d.h5").versions


def test_opening_and_fitting_import_nothing_heavy(released):
    code = f"""
import sys, lyapx
from lyapx.commands import fit
lyapx.open({str(released.ini)!r}).power
assert fit.main([{str(released.ini)!r}]) == 0
print(*{{"numba", "healpy", "matplotlib", "mpi4py", "pyfftw", "astropy"}} & sys.modules.keys(), "loaded")
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1] == "loaded"
