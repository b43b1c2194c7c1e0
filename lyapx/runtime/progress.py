"""Progress and time left: a bar on a terminal, plain lines in a log."""

import logging
import os
import sys
import time

from tqdm import tqdm

from lyapx.runtime.world import World

log = logging.getLogger("lyapx")

# mpiexec hides the terminal behind a pipe, so `lyapx-run -n` passes its width down.
TERMINAL_VARIABLE = "LYAPX_TERMINAL_WIDTH"
SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Follows `total` units of this rank's work. Only rank 0 reports: the shares are balanced."""

    def __init__(self, world: World, label: str, total: float) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._start = self._last_line = time.monotonic()
        self._shown = world.is_root and total > 0 and log.isEnabledFor(logging.INFO)
        self._bar: tqdm | None = None

    def __enter__(self) -> "Progress":
        width = os.environ.get(TERMINAL_VARIABLE)
        if self._shown and (width or sys.stderr.isatty()):
            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                smoothing=0,
                ncols=int(width) if width else None,
                bar_format="{l_bar}{bar}| {elapsed} gone, {remaining} left",
            )
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._shown and failure is None and self._done:
            self._write_line()

    def advance(self, amount: float = 1) -> None:
        amount = min(amount, self._total - self._done)
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif self._shown and 0 < self._done < 0.995 * self._total and self._line_is_due():
            self._write_line()

    def _line_is_due(self) -> bool:
        # Lines thin out as a run goes on, so that a long job has a short log.
        now = time.monotonic()
        return now - self._last_line >= max(SECONDS_BETWEEN_LINES, (now - self._start) / 10)

    def _write_line(self) -> None:
        self._last_line = time.monotonic()
        gone, fraction = self._last_line - self._start, self._done / self._total
        times = tqdm.format_interval(gone), tqdm.format_interval(gone * (1 / fraction - 1))
        log.info("%s: %.0f%%, %s gone, %s left", self._label, 100 * fraction, *times)
