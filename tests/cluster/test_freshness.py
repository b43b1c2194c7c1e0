"""A change makes stale what depends on it, and nothing else."""

import hashlib
import os
import shutil

import fitsio
import h5py
import numpy as np
import pytest
from tiny_run import assert_same_result, differences

import lyapx
from lyapx.commands.run import main
from lyapx.errors import LyapxError
from lyapx.files.config import STAGES, load_config, parse_config
from lyapx.files.hdf5 import read_header
from lyapx.runtime.provenance import OUTPUTS


def change_one_forest(run):
    path = min((run.folder / "deltas").glob("delta-*"))
    before = path.stat()
    with fitsio.FITS(path) as file:
        tables = [(hdu.read(), hdu.read_header()) for hdu in file[1:]]
    tables[0][0]["DELTA"] *= 3
    with fitsio.FITS(path, "rw", clobber=True) as file:
        for table, header in tables:
            file.write(table, header=header)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return path


def test_a_finished_run_is_skipped_though_its_files_moved_or_were_touched(finished):
    for path in (finished.folder / "deltas").rglob("*"):
        path.touch()
    assert finished.run("fit.k_max=0.002", "slurm.nodes=4", "mock.seed=99") == set()


@pytest.mark.parametrize(
    ("setting", "first"),
    [
        ("bins.k_par=0 0.0005 0.001", "decompose"),
        ("weights.continuum_order=2", "project"),
        ("bins.theta=0 0.002 0.005", "correlate"),
        ("bins.k_perp=0 300", "convert"),
    ],
)
def test_a_setting_makes_its_stage_and_the_later_ones_stale(finished, fresh_twin, setting, first):
    stale = STAGES[STAGES.index(first) :]
    reasons = finished.undone(setting)
    assert tuple(reasons) == stale
    assert all(setting.partition("=")[0] in reason for reason in reasons.values())
    written = finished.run(setting)
    assert {stage for stage in STAGES if OUTPUTS[stage] in written} == set(stale)
    assert any(name.startswith("spectra") for name in written) == ("project" in stale)
    fresh_twin.run(setting)
    assert_same_result(finished.out, fresh_twin.out)
    assert finished.files() == fresh_twin.files()


@pytest.fixture
def fresh_twin(reference, tmp_path):
    return reference.copy_to(tmp_path / "twin", finished=False)


def test_a_stage_refuses_an_input_made_with_other_settings(finished):
    with pytest.raises(LyapxError, match="weights.continuum_order was auto, and is now 2.*lyapx-project"):
        finished.run("weights.continuum_order=2", stages=["correlate"])


def test_a_changed_forest_costs_its_own_tile_of_spectra(finished, fresh_twin, reference):
    path = change_one_forest(finished)
    reasons = finished.undone()
    assert tuple(reasons) == STAGES[1:]
    assert len([name for name in finished.run() if name.startswith("spectra/tiles")]) == 1
    assert path.name in reasons["project"]
    change_one_forest(fresh_twin)
    fresh_twin.run()
    assert_same_result(finished.out, fresh_twin.out)
    assert differences(finished.out / "px.h5", reference.out / "px.h5")[0] > 0.01


def test_a_changed_table_is_noticed_by_its_content(fresh):
    def write_table(power):
        rows = [(z, k, power) for z in (1.5, 3, 4.5) for k in (1e-5, 1e-3, 0.2)]
        np.savetxt(fresh.folder / "p1d.txt", rows)

    write_table(30)
    fresh.run("weights.p1d=p1d.txt", stages=STAGES[:2])
    assert "project" not in fresh.undone("weights.p1d=p1d.txt")
    write_table(31)
    assert "the content of weights.p1d has changed" in fresh.undone("weights.p1d=p1d.txt")["project"]


def test_results_outlive_purged_deltas(finished):
    shutil.rmtree(finished.folder / "deltas")
    assert finished.run("bins.k_perp=0 300", stages=["convert"]) == {"p3d.h5"}


def test_status_says_what_is_done_and_why_not_and_writes_nothing(finished, capsys):
    (finished.out / "p3d.h5").unlink()
    before = finished.stamps(), finished.files()
    assert main([str(finished.ini), "--status", "--set", "bins.theta=0 0.002"]) == 0
    lines = capsys.readouterr().out.splitlines()
    verdicts = ["done", "done", "stale", "missing"]
    assert [tuple(line.split()[:2]) for line in lines] == list(zip(STAGES, verdicts, strict=True))
    assert "bins.theta was" in lines[2]
    assert before == (finished.stamps(), finished.files())


def test_each_output_records_how_it_was_made(reference):
    deltas = list((reference.folder / "deltas").glob("delta-*"))
    checksums = {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in deltas}
    for count, (stage, name) in enumerate(OUTPUTS.items(), 1):
        header = read_header(reference.out / name)
        assert parse_config(header.config).text() == load_config(reference.ini).text()
        assert (header.versions["lyapx"], header.versions["numpy"]) == (lyapx.__version__, np.__version__)
        assert header.ranks == dict.fromkeys(STAGES[:count], 1)
        assert tuple(header.timings) == STAGES[:count] and header.timings[stage] > 0
        assert stage == "decompose" or header.inputs.items() >= checksums.items() > set()


def test_an_output_of_a_newer_lyapx_is_neither_read_nor_replaced(finished):
    with h5py.File(finished.out / "px.h5", "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(LyapxError, match=r"px.h5 has format version \d.*upgrade lyapx"):
        finished.run(force=True)
