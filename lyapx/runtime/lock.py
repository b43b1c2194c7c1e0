"""One run at a time in an output folder, on file systems that have no flock.

A run first leaves a claim file, and only then looks for other claims, so two runs cannot miss each other.
A claim from this host holds while its process lives. One from another host holds while its owner keeps
touching it, which needs no agreement between clocks.
"""

import logging
import os
import re
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from lyapx.errors import LyapxError
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")

BEAT_SECONDS = 1.0
DEAD_SECONDS = 30.0

_CLAIM = re.compile(r"\.lyapx-lock\.(?P<host>.+)\.(?P<pid>\d+)\.(?P<start>\d+)")


@contextmanager
def locked(directory: Path, world: World) -> Iterator[None]:
    """Hold the folder for the length of the block (collective)."""
    with ExitStack() as stack:
        world.on_root(lambda: stack.enter_context(_claim(directory)))
        yield


def holder(directory: Path) -> str | None:
    """The run that seems to hold the folder, in words. This never waits, and so trusts the clocks."""
    for path, claim in _claims(directory):
        local = claim["host"] == socket.gethostname()
        if _process_lives(claim) if local else time.time() - (_last_beat(path) or 0) < DEAD_SECONDS:
            return _describe(claim)
    return None


@contextmanager
def _claim(directory: Path) -> Iterator[None]:
    mine = directory / f".lyapx-lock.{socket.gethostname()}.{os.getpid()}.{_start_time(os.getpid())}"
    is_new = not directory.exists()
    try:
        directory.mkdir(parents=True, exist_ok=True)
        mine.touch()
    except OSError as error:
        raise LyapxError(f"output.directory: cannot write in {directory}: {error.strerror}") from error
    finished = threading.Event()
    heart = threading.Thread(target=_beat, args=(mine, finished), daemon=True)
    heart.start()
    try:
        _clear_others(mine)
        yield
    finally:
        finished.set()
        heart.join()
        with suppress(OSError):
            mine.unlink()
            if is_new:
                directory.rmdir()  # Succeeds only if the run left nothing.


def _beat(path: Path, finished: threading.Event) -> None:
    while not finished.wait(BEAT_SECONDS):
        with suppress(OSError):
            path.touch()


def _clear_others(mine: Path) -> None:
    for path, claim in _claims(mine.parent):
        if path == mine:
            continue
        local = claim["host"] == socket.gethostname()
        if _process_lives(claim) if local else _still_beats(path, claim, now=mine.stat().st_mtime):
            raise LyapxError(
                f"another run is using {mine.parent} ({_describe(claim)}): "
                "wait for it, stop it, or choose another output.directory"
            )
        path.unlink(missing_ok=True)


def _claims(directory: Path) -> list[tuple[Path, re.Match]]:
    paths = directory.glob(".lyapx-lock.*")
    return [(path, claim) for path in paths if (claim := _CLAIM.fullmatch(path.name))]


def _describe(claim: re.Match) -> str:
    return f"process {claim['pid']} on {claim['host']}"


def _start_time(pid: int) -> int:
    """Seconds from boot to the start of a process, which tells it from a later one with the same ID."""
    return round(psutil.Process(pid).create_time() - psutil.boot_time())


def _process_lives(claim: re.Match) -> bool:
    pid = int(claim["pid"])
    try:
        same = abs(_start_time(pid) - int(claim["start"])) <= 1
        return same and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _last_beat(path: Path) -> float | None:
    # Opening the file makes a network file system drop its cached times.
    with suppress(FileNotFoundError), path.open() as file:
        return os.fstat(file.fileno()).st_mtime
    return None


def _still_beats(path: Path, claim: re.Match, now: float) -> bool:
    first = _last_beat(path)
    # Only a silence far longer than any difference between clocks is believed without watching.
    if first is None or now - first > 10 * DEAD_SECONDS:
        return False
    log.info("waiting up to %.0f s to see whether %s still runs", DEAD_SECONDS, _describe(claim))
    deadline = time.monotonic() + DEAD_SECONDS
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 2)
        if (latest := _last_beat(path)) != first:
            return latest is not None
    return False
