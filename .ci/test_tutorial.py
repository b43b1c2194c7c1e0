"""The commands of docs/tutorial.rst work as printed, and end in a BAO fit that is first blind, then right."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import lyapx
from lyapx.maths.blinding import is_shifted

CHECKOUT = Path(__file__).parents[1]


def test_the_tutorial_finds_the_bao(tmp_path):
    (tmp_path / ".venv").symlink_to(sys.prefix)
    (tmp_path / "docs").symlink_to(CHECKOUT / "docs")
    # The tutorial keeps a seed that it finds, which makes this run repeatable.
    folder = tmp_path / "runs" / "tutorial"
    folder.mkdir(parents=True)
    (folder / "seed.txt").write_text("0123456789abcdef" * 2)
    line = [sys.executable, CHECKOUT / ".ci" / "run_manual.py", "docs/tutorial.rst"]
    subprocess.run(line, cwd=tmp_path, check=True)

    blind, true = lyapx.open(folder / "out" / "fit.h5"), lyapx.open(folder / "unblinded.h5")
    assert is_shifted(blind.blinding) and not is_shifted(true.blinding)
    assert true.spectra == ("forest", "tracers") and 1e-3 < true.probability < 1 - 1e-3
    scales = [true.names.index(name) for name in ("alpha_par", "alpha_perp")]
    assert np.all(true.errors[scales] < 0.05)
    assert np.all(np.abs(true.values[scales] - 1) < 3 * true.errors[scales])
    assert np.abs(blind.values[scales] - true.values[scales]).max() > 0.001
