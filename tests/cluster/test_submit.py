"""The scripts that lyapx-submit writes. test_slurm.py runs them."""

import json
import os
import subprocess
import sys

import pytest

from lyapx.commands import submit
from lyapx.errors import LyapxError
from lyapx.files.config import load_config, parse_config
from lyapx.files.job_script import job_script
from lyapx.runtime import slurm_queue


def config(*overrides):
    return parse_config("[input]\ndeltas = d\n[output]\ndirectory = /out", overrides)


def options(script):
    lines = (line.removeprefix("#SBATCH --") for line in script.splitlines() if line.startswith("#SBATCH"))
    return dict(line.partition("=")[::2] for line in lines)


def test_jobs_are_sized_by_their_stage():
    sized = config("slurm.nodes=8", "slurm.account=m1", "slurm.time=2:00:00", "bins.z=2 3")
    found = {
        stage: options(job_script(sized, stage, ["x"])) for stage in ("decompose", "correlate", "convert")
    }
    assert {stage: (o["nodes"], o["ntasks-per-node"], o["time"]) for stage, o in found.items()} == {
        "decompose": ("1", "42", "00:15:00"),
        "correlate": ("8", "128", "2:00:00"),
        "convert": ("1", "1", "00:15:00"),
    }
    perlmutter = {"account": "m1", "constraint": "cpu", "qos": "regular", "cpus-per-task": "2"}
    assert found["correlate"].items() >= perlmutter.items()


def test_another_site_needs_only_other_settings():
    site = [
        "qos=none",
        "constraint=none",
        "partition=batch",
        "sbatch_options=--mem=0",
        "srun_options=--mpi=pmix",
    ]
    script = job_script(config(*(f"slurm.{setting}" for setting in site)), "project", ["x"])
    assert options(script).items() >= {"partition": "batch", "mem": "0"}.items()
    assert not {"qos", "constraint", "account"} & options(script).keys()
    assert "--mpi=pmix" in script and "--cpu-bind" not in script


@pytest.mark.parametrize(("restarts", "tail"), [("0", ["--force"]), ("1", [])])
def test_arguments_stay_text_and_a_requeued_job_is_not_forced(tmp_path, restarts, tail):
    words = ["a b", "$(touch x)", "`touch x`", "it's", '"; touch x #', "line\nbreak", "$HOME"]
    show = [sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    script = job_script(config("slurm.srun_options=none"), "project", show + words, force=True)
    shell = ["bash", "-c", 'srun() { shift 2; "$@"; }\n' + script]
    env = os.environ | {"SLURM_RESTART_COUNT": restarts}
    assert json.loads(subprocess.check_output(shell, cwd=tmp_path, env=env)) == words + tail
    assert not list(tmp_path.iterdir())


def test_a_path_cannot_start_a_new_line_of_the_script(tmp_path):
    path = tmp_path / "a\ntouch x" / "run.ini"
    path.parent.mkdir()
    path.write_text("[input]\ndeltas = d\n[output]\ndirectory = out")
    with pytest.raises(LyapxError, match="line break"):
        job_script(load_config(path), "project", ["x"])


def test_nothing_is_queued_if_the_earlier_jobs_cannot_be_looked_up(tmp_path, monkeypatch):
    slurm_queue.record(tmp_path, [slurm_queue.Job(stage="project", id="7", cluster="", user=0)])
    monkeypatch.setenv("PATH", "")
    with pytest.raises(LyapxError, match=r"cannot tell .*squeue was not found.*delete .*\.lyapx-jobs\.json"):
        slurm_queue.refuse_if_queued(tmp_path)


def test_print_shows_the_unfinished_stages_and_submits_nothing(finished, capsys):
    assert submit.main([str(finished.ini), "--print", "--set", "bins.theta=0 0.002"]) == 0
    scripts = capsys.readouterr().out.split("#!/bin/bash")[1:]
    assert [options(script)["job-name"] for script in scripts] == ["lyapx-correlate", "lyapx-convert"]
    assert all("'--set=bins.theta=0 0.002'" in script for script in scripts)
    assert not (finished.out / "logs").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set=input.deltas=nowhere"], "nowhere"),
        (["--set=slurm.setup=absent.sh"], "absent.sh does not exist"),
        (["--stages=correlate"], "Run lyapx-decompose first"),
        ([], "sbatch was not found"),
    ],
)
def test_mistakes_show_before_anything_is_queued(fresh, monkeypatch, capsys, arguments, message):
    monkeypatch.setenv("PATH", "")
    assert submit.main([str(fresh.ini), *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not fresh.out.exists()
