"""A program that was written against the first release still runs, and gives the answers that it gave."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from tiny_run import FIXTURES

FOLDER = FIXTURES / "first_release_program"
THEN = json.loads((FOLDER / "answers.json").read_text())


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    pytest.importorskip("cobaya", reason="the program needs lyapx[cobaya]")
    run = shutil.copytree(FIXTURES / "format_1_run", tmp_path_factory.mktemp("program") / "run")
    result = subprocess.run([sys.executable, FOLDER / "program.py", run], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_every_name_argument_flag_and_key_is_still_there(now):
    lost = {group: set(names) - set(now["names"].get(group, ())) for group, names in THEN["names"].items()}
    assert not any(lost.values()), str({group: names for group, names in lost.items() if names})


@pytest.mark.parametrize("name", THEN["numbers"])
def test_the_answer_is_the_same(now, name):
    """The program scales its numbers to be near 1: most are in units of their errors, or logarithms."""
    assert np.isfinite(THEN["numbers"][name]).sum() > 0
    np.testing.assert_allclose(now["numbers"][name], THEN["numbers"][name], rtol=1e-3, atol=1e-3)
