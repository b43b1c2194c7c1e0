"""What every command shares: its arguments, its log, and turning a failure into an exit code."""

import argparse
import ctypes
import logging
import os
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from lyapx.errors import LyapxError
from lyapx.runtime.world import World, connect, launched_rank, wait
from lyapx.version import __version__

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

# How long a rank that has failed waits to see whether all the others fail too.
_GRACE_SECONDS = 2.0


def config_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with CONFIG (`args.config`) and --set (`args.set`)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the INI file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="override one setting; repeatable",
    )
    parser.add_argument("--version", action="version", version=f"lyapx {__version__}")
    return parser


def add_px_input(parser: argparse.ArgumentParser) -> None:
    """Add --input. `args.input` is the path of a px.h5, or None for the run's own."""
    parser.add_argument(
        "--input",
        type=lambda text: Path(text, "px.h5") if Path(text).is_dir() else Path(text),
        help="a px.h5 or its folder, such as a sum from lyapx-combine; default: the run's",
    )


def execute(action: Callable[[World], object], *, parallel: bool = False) -> int:
    """Call action(world) with one BLAS thread, and return the exit code. A failure stops all ranks.

    If a launcher starts several copies of a command that is not `parallel`, the first does the work.
    """
    if not parallel and launched_rank():
        return 0
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    _keep_freed_memory()
    try:
        world = connect() if parallel else World()
    except LyapxError as error:
        _report(str(error))
        return 1
    _start_log(world)
    _name_ranks(world)
    # A communicator of its own, so that a failure cannot be matched with a collective call of the work.
    failures = World(world.comm.Dup()) if world.comm is not None else world
    try:
        with threadpool_limits(1):
            action(world)
        world.barrier()
    except (Exception, KeyboardInterrupt) as error:
        _stop(failures, _describe(error))
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _keep_freed_memory() -> None:
    """Stop glibc from returning each freed matrix to the system, which would clear new pages for the next."""
    trim_threshold, mmap_threshold = -1, -3  # The options' numbers in malloc.h.
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 * 2**20)
        mallopt(trim_threshold, 64 * 2**20)


def _start_log(world: World) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("" if world.is_root else f"rank {world.rank}: "))
    log = logging.getLogger("lyapx")
    log.handlers = [handler]
    log.setLevel(logging.INFO if world.is_root else logging.WARNING)


def _name_ranks(world: World) -> None:
    """mpiexec reports a dead rank by its process ID only. srun, used for large jobs, gives the rank."""
    if 1 < world.size <= 16:
        names = world.gather(f"rank {world.rank} is PID {os.getpid()}")
        logging.getLogger("lyapx").info("%s", ", ".join(names))


class _Formatter(logging.Formatter):
    def __init__(self, prefix: str) -> None:
        super().__init__(f"%(asctime)s {prefix}%(label)s%(message)s", "%H:%M:%S")

    def format(self, record: logging.LogRecord) -> str:
        record.label = "warning: " if record.levelno >= logging.WARNING else ""
        return super().format(record)


def _describe(error: BaseException) -> str:
    if isinstance(error, LyapxError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "a bug in lyapx; please report it with this text.\n" + "".join(traceback.format_exception(error))


def _report(message: str) -> None:
    sys.stderr.write(f"lyapx: error: {message}\n")
    sys.stderr.flush()


def _stop(world: World, message: str) -> None:
    """Report a failure once if all ranks share it. Otherwise name the rank, and abort the rest."""
    if world.comm is None:
        _report(message)
    # Low ranks give up first, so that one message appears when many ranks fail.
    elif wait(world.comm.Ibarrier(), _GRACE_SECONDS + 0.5 * min(world.rank, 4)):
        messages = world.gather(message)
        if messages:
            _report(message if len(set(messages)) == 1 else f"rank 0: {message}")
    else:
        _report(f"rank {world.rank}: {message}")
        time.sleep(0.2)  # The launcher drops output that it has not forwarded yet.
        world.comm.Abort(1)
