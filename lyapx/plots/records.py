"""What the files of a run record about it: logs, counts and settings."""

import json
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import STAGES, parse_config
from lyapx.files.config.options import options_of
from lyapx.files.config.schema import SECTIONS, keys_of
from lyapx.files.hdf5 import Header, StepLog, open_file, read_header
from lyapx.plots.results import NothingToDrawError, Results
from lyapx.runtime.freshness import file_changes, setting_changes
from lyapx.tasks.overlap import PARTS

_MEASURING_KEYS = keys_of(*STAGES[: STAGES.index("convert")])


class Records:
    """Of the last of basis.h5, the index and px.h5, and of the files that were made from just that px.h5."""

    def __init__(self, results: Results) -> None:
        self.results, self.folder = results, results.px_path.parent
        paths = (results.px_path, self.folder / "spectra" / "index.h5", self.folder / "basis.h5")
        self._path = next(path for path in paths if path.exists())
        self.header = read_header(self._path)
        self.has_px = self._path == results.px_path

    @cached_property
    def logs(self) -> dict[str, StepLog | None]:
        """What each step logged. None for one that an earlier lyapx ran, which kept no log."""
        logs: dict[str, StepLog | None] = {}
        # Each file repeats the steps before it, so the first to name a step is the one to believe.
        for header in (self.header, *self._later_headers()):
            steps = header.log if "combine" in header.log else dict.fromkeys(header.timings) | header.log
            logs |= {step: each for step, each in steps.items() if step not in logs}
        return logs

    @property
    def dropped(self) -> dict[str, int] | None:
        """The number of forests that were left out, by reason. None for a sum, or if none were read."""
        with open_file(self._path) as file:
            counts = json.loads(file.attrs.get("dropped", "null"))
        return None if PARTS in self.header.settings else counts

    @cached_property
    def null_tests(self) -> Path | str:
        """The null.h5 that tests this measurement, or else why there is none."""
        path = self.folder / "null.h5"
        if not path.exists() or not self.has_px:
            return "None were run. lyapx-null runs them."
        try:
            header = read_header(path, "null")
        except LyapxError as error:
            return str(error)
        # Null tests are never shifted, and the seed's checksum must stay out of the answer.
        keys = [
            key for key in _MEASURING_KEYS if key in self.header.settings and not key.startswith("blinding.")
        ]
        changes = setting_changes(header, {key: self.header.settings[key] for key in keys})
        changes = changes or file_changes(header.inputs, self.header.inputs)
        return f"null.h5 tests another measurement: {changes}. Run lyapx-null again." if changes else path

    def settings(self) -> dict[str, tuple[str, bool]]:
        """The value of every "section.key", and whether that is its default. The seed's file is not named.

        The keys of the measurement are those that its file records, and the others those of the config.
        """
        measured_with, found = parse_config(self.header.config), {}
        for key in (f"{name}.{key}" for name, kind in SECTIONS.items() for key in options_of(kind)):
            config = measured_with if key in _MEASURING_KEYS else self.results.config
            is_secret = key == "blinding.seed_file" and not config.has_default(key)
            found[key] = "(withheld)" if is_secret else config.typed(key), config.has_default(key)
        return found

    def _later_headers(self) -> list[Header]:
        headers = []
        if self.has_px and (self.folder / "p3d.h5").exists():
            converted = read_header(self.folder / "p3d.h5")
            headers += [converted] if converted.source == self.header.created else []
        if isinstance(self.null_tests, Path):
            headers.append(read_header(self.null_tests))
        with suppress(NothingToDrawError):
            _ = self.results.fit
            headers.append(read_header(self.folder / "fit.h5"))
        return headers
