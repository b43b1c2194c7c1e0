"""Jobs under a real Slurm."""

import os
import re
import signal
import subprocess
from pathlib import Path

import local_slurm
import pytest
from tiny_run import assert_same_result, wait_until

from lyapx.commands.submit import main
from lyapx.files.config import STAGES
from lyapx.files.hdf5 import read_header

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[2] / "slurm"


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with local_slurm.running(tmp_path_factory.mktemp("slurm")) as running:
        yield running


@pytest.fixture
def submit(slurm, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])

    def jobs_by_stage(run, *options):
        monkeypatch.chdir(run.folder)
        assert main([run.ini.name, "--set=slurm.ranks_per_node=2", *options]) == 0
        return local_slurm.jobs_in(capsys.readouterr().out)

    return jobs_by_stage


def test_a_chain_that_is_cancelled_and_submitted_again_finishes(slurm, submit, reference, tmp_path):
    # Slurm and the shell must both leave this name alone.
    run = reference.copy_to(tmp_path / "a b'c\"d $(touch x) `touch y` %j #e;", finished=False)
    jobs = submit(run)
    assert tuple(jobs) == STAGES
    assert wait_until(lambda: run.tiles("project"))
    # Rank 0 is held still, so that the stage cannot finish before Slurm acts.
    log = (run.out / "logs" / f"project-{jobs['project']}.log").read_text()
    os.kill(int(re.search(r"rank 0 is PID (\d+)", log)[1]), signal.SIGSTOP)
    slurm("scancel", jobs["project"])
    assert slurm.finish(jobs.values()) == ["COMPLETED", "CANCELLED", "CANCELLED", "CANCELLED"]
    kept = {path: path.stat().st_mtime_ns for path in run.tiles("project")}

    jobs = submit(run)
    assert tuple(jobs) == STAGES[1:]
    assert slurm.finish(jobs.values()) == ["COMPLETED"] * 3
    assert_same_result(run.out, reference.out)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert read_header(run.out / "p3d.h5").ranks == {
        "decompose": 2,
        "project": 2,
        "correlate": 2,
        "convert": 1,
    }
    assert "correlate: wrote" in (run.out / "logs" / f"correlate-{jobs['correlate']}.log").read_text()
    assert not {"x", "y"} & {path.name for path in run.folder.iterdir()}
    assert submit(run) == {}


def test_submitting_twice_queues_one_chain(slurm, submit, fresh, tmp_path, monkeypatch, capsys):
    hold = "--set=slurm.sbatch_options=--hold"
    jobs = submit(fresh, hold)
    monkeypatch.setenv("SQUEUE_NAMES", "another")
    for options in ([], ["--force"], ["--stages=decompose"]):
        assert main([str(fresh.ini), "--set=slurm.ranks_per_node=2", hold, *options]) == 1
        assert f"scancel {' '.join(jobs.values())}" in capsys.readouterr().err
    assert set(slurm("squeue", "--noheader", "--format=%i").split()) == set(jobs.values())

    of_a_copy = submit(fresh.copy_to(tmp_path / "copy"), hold)
    slurm("scancel", *jobs.values())
    again = submit(fresh, hold)
    slurm("scancel", *of_a_copy.values(), *again.values())
    assert tuple(of_a_copy) == tuple(again) == STAGES


def test_a_failing_stage_stops_the_chain(slurm, submit, fresh):
    fresh.run(stages=["decompose"])
    jobs = submit(fresh, "--set=slurm.sbatch_options=--hold")
    damaged = min((fresh.folder / "deltas").glob("delta-*"))
    damaged.write_bytes(damaged.read_bytes()[:4000])
    slurm("scontrol", "release", ",".join(jobs.values()))
    assert slurm.finish(jobs.values()) == ["FAILED", "CANCELLED", "CANCELLED"]
    assert str(damaged) in (fresh.out / "logs" / f"project-{jobs['project']}.log").read_text()


@pytest.mark.parametrize("names", [STAGES, ["run"]], ids=["by stage", "whole"])
def test_the_scripts_for_editing_by_hand(slurm, fresh, reference, names):
    jobs = []
    for name in names:
        options = [f"--dependency=afterok:{job}" for job in jobs[-1:]] + ["--kill-on-invalid-dep=yes"]
        options += [] if name == "convert" else ["--ntasks-per-node=2"]
        jobs += slurm(
            "sbatch", "--parsable", *options, SCRIPTS / f"{name}.sh", fresh.ini, cwd=fresh.folder
        ).split()
    assert slurm.finish(jobs) == ["COMPLETED"] * len(names)
    assert read_header(fresh.out / "px.h5").ranks["correlate"] == 2
    assert_same_result(fresh.out, reference.out)


def test_srun_with_the_wrong_mpi_is_refused(slurm, fresh):
    line = ["srun", "--mpi=none", "--ntasks=2", "lyapx-run", fresh.ini]
    result = subprocess.run(line, env=slurm.env, capture_output=True, text=True, timeout=300)
    assert result.returncode != 0
    assert "started 2 processes, but MPI sees a world of 1" in result.stderr
    assert not fresh.out.exists()
