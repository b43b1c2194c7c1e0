"""Compiling loops with numba, and keeping the machine code for the next process.

numba's own disk cache is unsafe when ranks write to it at once, and it holds pickles, which run code when
they are loaded. So the cache lives in a folder that belongs to this user and this node, behind a lock.
"""

import fcntl
import os
import socket
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba

# A process that holds the lock for longer has been suspended.
LONGEST_WAIT_SECONDS = 60


@cache
def cache_folder() -> Path | None:
    """The folder for compiled code, inside NUMBA_CACHE_DIR or else TMPDIR. None if it would not be safe."""
    parent = Path(os.environ.get("NUMBA_CACHE_DIR") or tempfile.gettempdir())
    # With the host's name, a parent on a shared file system still gives each node its own.
    folder = parent / f"lyapx-compiled-{os.getuid()}-{socket.gethostname()}"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_private = status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return folder if stat.S_ISDIR(status.st_mode) and is_private else None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Raises OSError if the file system has no locks, or the wait is too long."""
    deadline = time.monotonic() + LONGEST_WAIT_SECONDS
    with open(folder / "lock", "a") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        yield


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, compiled at its first call. It may call no other compiled function."""
    folder = cache_folder()
    if folder is None:
        return numba.njit(function, fastmath=True)

    # numba reads this setting once for each function, so other libraries keep their own.
    setting = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        dispatcher: Any = numba.njit(function, fastmath=True, cache=True)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(function, fastmath=True)
    finally:
        numba.config.CACHE_DIR = setting  # type: ignore[attr-defined]
    load_or_compile = dispatcher.compile

    def one_process_at_a_time(signature: Any) -> Any:
        try:
            with _locked(folder):
                return load_or_compile(signature)
        except Exception:
            # A cache that is full, damaged or purged must not stop a run. A real fault is raised again here.
            dispatcher._cache.disable()
            return load_or_compile(signature)

    dispatcher.compile = one_process_at_a_time
    return dispatcher
