"""Keeping what a step logs, for the header of its result, and so for the report of a run.

The steps of a run may be separate commands, on several ranks, and may be killed and resumed. So each rank
adds its warnings to a hidden file as they come, and the files stay until the step has finished.
"""

import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lyapx.files.hdf5 import StepLog
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")

NO_RECORD = "an earlier lyapx ran this step, and kept no record of its warnings"

# What these modules log below a warning is about tiles and time, and not about the data.
_ABOUT_THE_WORK = {"progress", "pipeline", "decompose", "project", "correlate"}


class Journal(logging.Handler):
    """The warnings of one step, and its notes on the data.

    Args:
        path: This rank's file, whose name ends in its rank. None keeps them in memory only.
    """

    def __init__(self, step: str, path: Path | None = None) -> None:
        super().__init__(logging.INFO)
        self.step, self._path = step, path
        self.warnings: list[str] = []
        self._notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warn(record.getMessage())
        elif record.module not in _ABOUT_THE_WORK:
            self._notes.append(record.getMessage())

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        if self._path is not None:
            # A full disk is for the stage to report. The line starts afresh, in case a kill cut the last.
            with suppress(OSError), self._path.open("a") as file:
                file.write(f"\n{json.dumps(text)}")

    def so_far(self) -> StepLog:
        """Each message once, with the warnings of the other ranks and of earlier attempts."""
        paths = [] if self._path is None else sorted(self._path.parent.glob(f"{self._path.stem}.*"))
        warnings = [text for path in paths for text in _read(path)] + self.warnings
        return {"warnings": list(dict.fromkeys(warnings)), "notes": list(dict.fromkeys(self._notes))}


def _read(path: Path) -> Iterator[str]:
    for line in path.read_text(errors="replace").splitlines():
        with suppress(ValueError):
            yield str(json.loads(line))


@contextmanager
def listening(step: str, path: Path | None = None) -> Iterator[Journal]:
    """Keep what this process logs in the block."""
    journal = Journal(step, path)
    log.addHandler(journal)
    try:
        yield journal
    finally:
        log.removeHandler(journal)


@contextmanager
def kept(
    step: str, folder: Path, world: World, *, key: str | None = None, earlier: Iterable[str] = ()
) -> Iterator[None]:
    """Keep what all ranks log in the block, in a folder that they have locked (collective).

    Args:
        key: A hash of the work. The warnings of a killed attempt hold if it had the same. None drops them.
        earlier: Warnings that were given before the block.
    """
    prefix = f".lyapx-warnings-{step}-"

    def remove(*, but: str | None = None) -> None:
        for path in folder.glob(f"{prefix}*"):
            if path.stem != but:
                path.unlink(missing_ok=True)

    world.on_root(lambda: remove(but=None if key is None else f"{prefix}{key}"))
    with listening(step, folder / f"{prefix}{key}.{world.rank}") as journal:
        for text in earlier:
            journal.warn(text)
        yield
    world.barrier()
    world.on_root(remove)


def record_of(step: str) -> dict[str, StepLog]:
    """For a header: what the step has logged, under its name. Empty if nothing is listening to it."""
    for handler in log.handlers:
        if isinstance(handler, Journal) and handler.step == step:
            return {step: handler.so_far()}
    return {}
