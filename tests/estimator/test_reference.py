"""Real BOSS forests alone and with tracers, against brute-force answers that were made outside lyapx."""

import subprocess
import sys

import pytest

from lyapx.files.config import load_config
from lyapx.runtime.world import World
from lyapx.stages import pipeline

STAGES = ("decompose", "project", "correlate")


@pytest.mark.parametrize(
    ("name", "preset", "limits"),
    [
        ("boss_p1d", "default", (0.01, 0.012)),
        pytest.param("boss_p1d", "exact", (0.01, 0.0003), marks=pytest.mark.slow),
        ("boss_tracers", "default", (0.02, 0.02)),
    ],
)
def test_real_forests_match_the_brute_force_reference(shared, tmp_path, name, preset, limits):
    settings = [f"output.directory={tmp_path}", f"accuracy.preset={preset}"]
    pipeline.run(load_config(shared / "reference" / f"{name}.ini", settings), World(), STAGES)
    files = [shared / "reference" / "compare.py", tmp_path / "px.h5", shared / "reference" / f"{name}.h5"]
    result = subprocess.run([sys.executable, *files, *map(str, limits)], capture_output=True, text=True)
    print(result.stdout)
    assert result.returncode == 0, result.stdout + result.stderr
