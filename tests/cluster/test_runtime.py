"""Ranks, failures, the lock, progress and atomic files, with no survey."""

import logging
import os
import socket
import subprocess
import sys
import textwrap
import threading
import time

import h5py
import numpy as np
import pytest

from lyapx.errors import LyapxError
from lyapx.files import hdf5
from lyapx.runtime import lock, progress
from lyapx.runtime.world import World

PRELUDE = """
import os, sys, numpy as np
from lyapx.commands.common import execute
from lyapx.errors import LyapxError
def action(world):
"""


def on_ranks(body, ranks, parallel=True, **env):
    """Run `body` as the action of a command."""
    script = PRELUDE + textwrap.indent(textwrap.dedent(body), "    ")
    script += f"\nsys.exit(execute(action, parallel={parallel}))"
    line = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-c", script]
    return subprocess.run(line, capture_output=True, text=True, timeout=120, env={**os.environ, **env})


def test_collectives_work_with_messages_cut_into_pieces():
    body = """
        import lyapx.runtime.world
        from mpi4py.util import pkl5
        lyapx.runtime.world.MESSAGE_BYTES = 56
        pkl5._bigmpi.blocksize = 64
        data = np.arange(100.0).reshape(10, 10).T
        assert np.array_equal(world.sum(data * (world.rank + 1)), 6 * data)
        assert np.array_equal(world.broadcast(data + world.rank), data)
        assert np.array_equal(world.allgather(data + world.rank), [data, data + 1, data + 2])
        received = world.alltoall([data + 10 * world.rank + to for to in range(3)])
        assert np.array_equal(received, [data + 10 * sender + world.rank for sender in range(3)])
        shares = world.gather(world.share("abcdef", [1, 9, 2, 5, 4, 3]))
        assert shares == ([["b"], ["d", "c", "a"], ["e", "f"]] if world.is_root else [])
    """
    result = on_ranks(body, 3)
    assert result.returncode == 0, result.stderr


def test_an_exception_on_one_rank_stops_the_others_and_names_it():
    result = on_ranks("if world.rank == 1: raise LyapxError('bad tile')\nworld.allgather(0)", 2)
    assert result.returncode == 1
    assert "rank 1: bad tile" in result.stderr
    assert "Traceback" not in result.stderr


def test_a_bug_on_one_rank_keeps_its_traceback():
    result = on_ranks("1 / world.rank\nworld.barrier()", 2)
    assert result.returncode == 1
    assert "rank 0: a bug" in result.stderr and "ZeroDivisionError" in result.stderr


def test_an_error_on_all_ranks_is_one_message():
    result = on_ranks("raise LyapxError('bad key')", 2)
    assert result.returncode == 1
    assert result.stderr.count("bad key") == 1


def test_a_serial_command_under_a_launcher_runs_once():
    assert on_ranks("print('ran')", 2, parallel=False).stdout == "ran\n"


def test_a_mismatched_mpi_is_refused():
    result = on_ranks("print('ran')", 1, SLURM_STEP_NUM_TASKS="4", SLURM_PROCID="2")
    assert (result.returncode, result.stdout) == (1, "")
    assert "started 4 processes, but MPI sees a world of 1" in result.stderr


def test_one_process_needs_no_mpi_library_but_several_do():
    no_library = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
    assert on_ranks("print(world.size)", 1, SLURM_PROCID="0", **no_library).stdout == "1\n"
    result = on_ranks("print(world.size)", 2, **no_library)
    assert result.returncode != 0
    assert "no MPI library" in result.stderr and "Traceback" not in result.stderr


def test_blas_has_one_thread_whatever_the_job_asks():
    body = """
        import scipy.linalg, threadpoolctl
        print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
    """
    assert on_ranks(body, 1, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2").stdout == "{1}\n"


def test_progress_is_plain_lines_in_a_log_and_a_bar_on_a_terminal(caplog, capsys, monkeypatch):
    caplog.set_level(logging.INFO, "lyapx")
    clock = iter([0.0, 20.0, 20.0, 21.0, 80.0])
    with monkeypatch.context() as patch:
        patch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
        with progress.Progress(World(), "tiles", 4) as bar:
            for amount in (1, 1, 2):
                bar.advance(amount)
    assert caplog.messages == ["tiles: 25%, 00:20 gone, 01:00 left", "tiles: 100%, 01:20 gone, 00:00 left"]

    monkeypatch.setenv(progress.TERMINAL_VARIABLE, "60")
    with progress.Progress(World(), "tiles", 4) as bar:
        bar.advance(4)
    assert "\rtiles: 100%|" in capsys.readouterr().err


def test_a_live_run_holds_the_folder_and_a_killed_one_does_not(tmp_path):
    script = (
        "import sys, pathlib; from lyapx.runtime.lock import locked, World\n"
        "with locked(pathlib.Path(sys.argv[1]), World()): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as other:
        other.stdout.readline()
        assert str(other.pid) in lock.holder(tmp_path)
        with pytest.raises(LyapxError, match=f"another run.*{other.pid}"), lock.locked(tmp_path, World()):
            pass
        other.kill()
        os.waitid(os.P_PID, other.pid, os.WEXITED | os.WNOWAIT)  # Dead, but not yet reaped.
        with lock.locked(tmp_path, World()):
            assert str(os.getpid()) in lock.holder(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_reused_process_id_does_not_hold_the_folder(tmp_path):
    (tmp_path / f".lyapx-lock.{socket.gethostname()}.{os.getppid()}.999999999").touch()
    with lock.locked(tmp_path, World()):
        assert len(list(tmp_path.iterdir())) == 1


def test_a_run_on_another_host_holds_the_folder_while_it_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    claim = tmp_path / ".lyapx-lock.node.7.example.123.45"
    claim.touch()
    finished = threading.Event()
    heart = threading.Thread(target=lock._beat, args=(claim, finished))
    heart.start()
    try:
        with pytest.raises(LyapxError, match="123 on node.7.example"), lock.locked(tmp_path, World()):
            pass
    finally:
        finished.set()
        heart.join()
    monkeypatch.setattr(lock, "DEAD_SECONDS", 0.5)
    os.utime(claim, (time.time(),) * 2)
    with lock.locked(tmp_path, World()):
        assert not claim.exists()


HEADER = hdf5.Header(config="[bins]\nθ", settings={"bins.z": "2 3"}, inputs={"a": "0f"}, ranks={"project": 3})


@pytest.fixture
def written(tmp_path):
    with hdf5.create(tmp_path / "a.h5", "px", HEADER) as file:
        hdf5.put(file, "power", np.full(1000, np.pi), "km/s")
    return tmp_path / "a.h5"


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(written):
    with pytest.raises(ZeroDivisionError), hdf5.create(written, "px", hdf5.Header()):
        raise ZeroDivisionError
    assert hdf5.read_header(written) == HEADER
    assert list(written.parent.iterdir()) == [written]


def test_damage_is_named(written):
    whole = written.read_bytes()
    at = whole.index(np.float64(np.pi).tobytes()) + 800
    for damaged in (b"", whole[:-100], whole[:at] + b"\1" + whole[at + 1 :]):
        written.write_bytes(damaged)
        with pytest.raises(hdf5.DamagedFileError, match="a.h5 is truncated or corrupt"):
            hdf5.verify(written)


def test_newer_and_foreign_files_are_refused(written):
    with pytest.raises(LyapxError, match="a px file, not a basis file"):
        hdf5.read_header(written, "basis")
    with h5py.File(written, "r+") as file:
        file.attrs["format_version"] = hdf5.FORMAT_VERSION + 1
    with pytest.raises(LyapxError, match=f"format version {hdf5.FORMAT_VERSION + 1}.*upgrade"):
        hdf5.read_header(written)
    h5py.File(written, "w").close()
    with pytest.raises(LyapxError, match="not written by lyapx"):
        hdf5.read_header(written)


def test_files_are_read_without_a_lock(written):
    fcntl = pytest.importorskip("fcntl")
    with written.open() as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        with pytest.raises(OSError):
            h5py.File(written, "r", locking=True)
        assert hdf5.read_header(written) == HEADER


def test_a_file_that_the_user_holds_open_can_be_read(written):
    with h5py.File(written):
        assert hdf5.read_header(written) == HEADER
