"""The demo under a real Slurm gives the result of `make demo`. It is too slow for the suite."""

import subprocess
from pathlib import Path

import local_slurm
from tiny_run import assert_same_result

CHECKOUT = Path(__file__).parents[1]


def test_lyapx_submit_takes_the_demo_through_all_stages(tmp_path):
    line = ["lyapx-submit", CHECKOUT / "configs" / "demo.ini", f"--set=output.directory={tmp_path / 'out'}"]
    with local_slurm.running(tmp_path) as slurm:
        jobs = local_slurm.jobs_in(subprocess.check_output(line, env=slurm.env, text=True))
        assert slurm.finish(jobs.values(), seconds=1200) == ["COMPLETED"] * 4
    assert_same_result(tmp_path / "out", CHECKOUT / "runs" / "demo")
