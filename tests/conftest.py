"""Fixtures for the whole suite."""

import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

CHECKOUT = Path(__file__).parents[1]

# Tests run side by side, and start MPI ranks with the mpiexec that is installed beside Python.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ["PATH"] = os.pathsep.join(
    map(str, [Path(sys.executable).parent, CHECKOUT / "bin", os.environ["PATH"]])
)
threadpool_limits(1)
# The tests start hundreds of programs. Each would compile its imports anew if it could not keep the bytecode.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(autouse=True)
def _restore_log():
    """A command that runs in the test's process attaches the log to a stream that closes with the test."""
    yield
    log = logging.getLogger("lyapx")
    log.handlers.clear()
    log.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def shared():
    """The folder with real delta files in data/ and reference results in reference/."""
    folder = os.environ.get("LYAPX_TEST_DATA")
    if not folder:
        pytest.skip("needs real data: set LYAPX_TEST_DATA")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def lyapx():
    """Run a command, as in lyapx("run", config, "--force", ranks=2), and return the finished process."""

    def run(command, *arguments, ranks=1, check=True, env=None, **options):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        line = [*launcher, sys.executable, "-m", f"lyapx.commands.{command}", *map(str, arguments)]
        environment = {**os.environ, **(env or {})}
        result = subprocess.run(line, capture_output=True, text=True, timeout=900, env=environment, **options)
        assert not check or result.returncode == 0, f"{line} failed:\n{result.stdout}\n{result.stderr}"
        return result

    return run
