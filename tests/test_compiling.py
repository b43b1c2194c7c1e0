"""Compiled code is kept for the next process, in a folder that nobody else can write to."""

import os
import subprocess
import sys

import pytest

LOOP = """
import sys
import numpy as np
from lyapx.compiling import compiled

@compiled
def total(values):
    result = 0.0
    for value in values:
        result += value
    return result

print(total(np.arange(5, dtype=sys.argv[1])), sum(total.stats.cache_hits.values()))
"""


@pytest.fixture
def start(tmp_path):
    """Start a process that sums 0 … 4, and prints the sum and how often it used the cache."""
    (tmp_path / "loop.py").write_text(LOOP)
    (tmp_path / "tmp").mkdir()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment["TMPDIR"] = str(tmp_path / "tmp")

    def process(dtype="f8"):
        line = [sys.executable, tmp_path / "loop.py", dtype]
        return subprocess.Popen(line, env=environment, stdout=subprocess.PIPE, text=True)

    return process


def output(process):
    return process.communicate(timeout=120)[0].split()


def test_processes_that_start_together_compile_each_signature_once(start):
    processes = [start(dtype) for dtype in ("f8", "f4", "f8", "f4")]
    assert sorted(map(output, processes)) == 2 * [["10.0", "0"]] + 2 * [["10.0", "1"]]


def test_a_cache_that_is_damaged_or_open_to_others_is_not_used(start, tmp_path):
    assert output(start()) == ["10.0", "0"]
    (folder,) = (tmp_path / "tmp").iterdir()
    folder.chmod(0o777)
    assert output(start()) == ["10.0", "0"]
    folder.chmod(0o700)
    assert output(start()) == ["10.0", "1"]
    for path in folder.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert output(start()) == ["10.0", "0"]
