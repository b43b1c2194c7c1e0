"""A survey small enough to run many times, and ways to watch, kill and compare runs of it."""

import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
import psutil

from lyapx.files.config import STAGES, load_config
from lyapx.runtime.world import World
from lyapx.stages import pipeline

FIXTURES = Path(__file__).parent / "fixtures"


class TinyRun:
    """A folder that holds a config, its deltas and its output."""

    def __init__(self, folder, name="tiny.ini"):
        self.folder, self.ini, self.out = folder, folder / name, folder / "out"

    def copy_to(self, folder, *, finished=True):
        shutil.copytree(self.folder, folder, ignore=None if finished else shutil.ignore_patterns("out"))
        return TinyRun(folder, self.ini.name)

    def run(self, *overrides, stages=STAGES, force=False):
        """Run in this process, and return the files that were written or replaced."""
        before = self.stamps()
        pipeline.run(load_config(self.ini, overrides), World(), stages, force=force)
        return {name for name, stamp in self.stamps().items() if before.get(name) != stamp}

    def stamps(self):
        """When each visible file of the output was written, by relative path."""
        paths = (path for path in self.out.rglob("[!.]*") if path.is_file())
        return {str(path.relative_to(self.out)): path.stat().st_mtime_ns for path in paths}

    def files(self):
        return {str(path.relative_to(self.out)) for path in self.out.rglob("*") if path.is_file()}

    def tiles(self, stage):
        return sorted((self.out / pipeline.TILE_FOLDERS[stage]).glob("*/*.h5"))

    def undone(self, *overrides):
        """Why each stage is not up to date."""
        states = pipeline.status(load_config(self.ini, overrides), World())
        return {stage: state.reason for stage, state in states.items() if not state.done}

    @contextmanager
    def started(self, ranks, *arguments):
        """A running lyapx-run with its log on a pipe. Whatever is left of it is killed at the end."""
        line = [sys.executable, "-m", "lyapx.commands.run", self.ini, "-n", str(ranks), *arguments]
        with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
            try:
                yield process
            finally:
                kill_tree(process)


def read_until(process, words):
    """The log, up to the first line that holds these words."""
    log = ""
    for line in process.stdout:
        log += line
        if words in line:
            return log
    raise AssertionError(f"the run ended without saying {words!r}:\n{log}")


def family(process):
    """A process and all that it started."""
    if process.poll() is not None:
        return []
    parent = psutil.Process(process.pid)
    return [*parent.children(recursive=True), parent]


def alive(member):
    with suppress(psutil.NoSuchProcess):
        return member.is_running() and member.status() != psutil.STATUS_ZOMBIE
    return False


def kill_tree(process):
    members = family(process)
    for member in members:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    assert wait_until(lambda: not any(map(alive, members)))


def wait_until(condition, seconds=120, step=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(step)
    return True


def differences(ours, theirs):
    """The worst differences of two px.h5: of the gradient over √F_aa, and of F_ab over √(F_aa F_bb)."""
    with h5py.File(ours) as one, h5py.File(theirs) as other:
        np.testing.assert_array_equal(one["n_pairs"], other["n_pairs"])
        assert np.all(other["n_pairs"][:] > 0)
        gradient, fisher = (one[name][:] - other[name][:] for name in ("gradient", "fisher"))
        information = np.einsum("taa->ta", other["fisher"][:])
    root = np.sqrt(np.where(information > 0, information, np.inf))
    return (
        np.abs(gradient.reshape(root.shape) / root).max(),
        np.abs(fisher / root[:, :, None] / root[:, None, :]).max(),
    )


def assert_same_result(ours, theirs):
    """Two output folders agree in Px, in the jackknife errors and in P3D."""
    np.testing.assert_array_less(differences(ours / "px.h5", theirs / "px.h5"), 1e-4)
    with h5py.File(ours / "px.h5") as one, h5py.File(theirs / "px.h5") as other:
        np.testing.assert_allclose(one["error_jackknife"], other["error_jackknife"], rtol=1e-3)
    with h5py.File(ours / "p3d.h5") as one, h5py.File(theirs / "p3d.h5") as other:
        error = other["error"][:]
        assert np.isfinite(error).any()
        np.testing.assert_allclose(one["power"][:] / error, other["power"][:] / error, atol=1e-3)
