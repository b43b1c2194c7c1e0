"""Whether a stage's output is up to date with the config and the input files, and if not, why."""

import logging
import os
import textwrap
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal

from lyapx.errors import LyapxError
from lyapx.files.config import Config, parse_config
from lyapx.files.config.schema import find_option
from lyapx.files.hdf5 import DamagedFileError, Header, read_header, verify
from lyapx.stages.provenance import input_checksums, output_path
from lyapx.stages.world import World

log = logging.getLogger("lyapx")

_DELTAS = "input.deltas"
_CHECKSUM = "sha256:"


@dataclass(frozen=True)
class State:
    verdict: Literal["done", "missing", "stale", "damaged"]
    reason: str

    @property
    def done(self) -> bool:
        return self.verdict == "done"


class Freshness:
    """Judges the outputs of one config. Every method is collective.

    An output is compared with the config and the input files themselves, not with the stage before it. So
    making an intermediate file again, or moving the deltas, costs no later stage.
    """

    def __init__(self, config: Config, world: World, *, remember: bool = False) -> None:
        self._config, self._world, self._remember = config, world, remember
        self._warned = False

    @cached_property
    def _inputs(self) -> dict[str, str] | LyapxError:
        try:
            return input_checksums(self._config, self._world, remember=self._remember)
        except LyapxError as error:
            return error

    def inputs(self) -> dict[str, str]:
        """The checksums of the input files, taken once."""
        if isinstance(self._inputs, LyapxError):
            raise self._inputs
        return self._inputs

    def state(self, stage: str) -> State:
        """Raises LyapxError if the output's name is taken by a file that lyapx must not replace."""
        header = self._world.on_root(lambda: self._matching_header(stage))
        if isinstance(header, State):
            return header
        path = output_path(self._config, stage)
        if header.inputs and (change := self._input_change(header)):
            return State("stale", f"{path} was made from other files ({_DELTAS}): {change}")
        if stage not in header.timings:
            return State("done", str(path))
        return State("done", f"{path} ({header.timings[stage]:.1f} s on {ranks(header.ranks[stage])})")

    def _matching_header(self, stage: str) -> Header | State:
        path = output_path(self._config, stage)
        if not path.exists():
            return State("missing", f"{path} does not exist")
        try:
            header = read_header(path)
            verify(path)
        except DamagedFileError as error:
            return State("damaged", str(error))
        if changes := setting_changes(header, self._config.settings(stage)):
            return State("stale", f"{path} was made with other settings: {changes}")
        if stage == "convert" and self._px_was_replaced(header):
            return State("stale", f"{path} was made from an earlier px.h5")
        return header

    def _px_was_replaced(self, header: Header) -> bool:
        try:
            return read_header(output_path(self._config, "correlate")).created != header.source
        except DamagedFileError:
            return False

    def _input_change(self, header: Header) -> str:
        if not isinstance(self._inputs, LyapxError):
            return file_changes(header.inputs, self._inputs)
        # Results outlive deltas that were purged from scratch, or left behind on the cluster. But other
        # deltas in a folder that has not moved are a mistake in the config.
        before, now = header.settings.get(_DELTAS), self._config.settings("project")[_DELTAS]
        if before != now and parse_config(header.config).output.directory == self._config.output.directory:
            return str(self._inputs)
        if self._world.is_root and not self._warned:
            log.warning("cannot check that the input files are unchanged: %s", self._inputs)
        self._warned = True
        return ""


def ranks(count: int) -> str:
    return f"{count} rank{'s' * (count != 1)}"


def setting_changes(header: Header, now: dict[str, str]) -> str:
    """How these settings differ from those that made a file, in words. Empty if they mean the same.

    The file may be from an earlier release, which lacked some keys and spelled some values otherwise.
    """
    changes = []
    unknown = {key for key in header.settings if find_option(key) is None}
    for key in sorted((now.keys() | unknown) - {_DELTAS}):
        new = now.get(key, "unset")
        if header.settings.get(key) == new or (old := _recorded(header, key)) == new:
            continue
        if _CHECKSUM in old and _CHECKSUM in new:
            changes.append(f"the content of {key} has changed")
        else:
            changes.append(f"{key} was {_short(old)}, and is now {_short(new)}")
    return _first_few(changes)


def _recorded(header: Header, key: str) -> str:
    """A setting of a file, as this release would write it. A key that it predates has its default."""
    if key not in header.settings:
        return _parsed(header.config).typed(key)
    text, option = header.settings[key], find_option(key)
    if option is None or _CHECKSUM in text:
        return text
    try:
        return option.parser.write(option.parser.read(text, Path()))
    except ValueError:
        return text


_parsed = lru_cache(maxsize=8)(parse_config)


def file_changes(before: dict[str, str], now: dict[str, str]) -> str:
    """How two sets of input checksums differ, in words. Empty if the same files only moved."""
    if _by_name(before) == _by_name(now):
        return ""
    changes = [f"{path} has changed" for path in now if before.get(path, now[path]) != now[path]]
    changes += [f"{path} is new" for path in now if path not in before]
    changes += [f"{path} is no longer read" for path in before if path not in now]
    return _first_few(changes)


def _by_name(checksums: dict[str, str]) -> Counter:
    return Counter((os.path.basename(path), checksum) for path, checksum in checksums.items())


def _short(value: str) -> str:
    return textwrap.shorten(value, 70, placeholder=" ...")


def _first_few(changes: list[str]) -> str:
    return "; ".join(changes[:4]) + (f"; and {len(changes) - 4} more" if len(changes) > 4 else "")
