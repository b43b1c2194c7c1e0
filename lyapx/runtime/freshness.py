"""The one rule for whether a result is up to date with the config and the input files, and if not, why."""

import logging
import os
import textwrap
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from lyapx.errors import LyapxError
from lyapx.files.config import Config, parse_config
from lyapx.files.config.options import options_of
from lyapx.files.config.schema import CHECKSUM_PREFIX, SECTIONS, find_option, keys_of
from lyapx.files.hdf5 import DamagedFileError, Header, read_header, verify
from lyapx.runtime import first_release
from lyapx.runtime.provenance import input_checksums, output_path
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")

_DELTAS = "input.deltas"


@dataclass(frozen=True)
class State:
    verdict: Literal["done", "missing", "stale", "damaged"]
    reason: str

    @property
    def done(self) -> bool:
        return self.verdict == "done"

    def require(self, stage: str) -> None:
        """Raise unless this is the state of a finished stage."""
        if not self.done:
            raise LyapxError(f"{self.reason}. Run lyapx-{stage} first, or lyapx-run")


class Freshness:
    """Judges the outputs of one config, as they are when first asked about. Every method is collective.

    An output is compared with the config and the input files themselves, not with the stage before it. So
    making an intermediate file again, or moving the deltas, costs no later stage.
    """

    def __init__(self, config: Config, world: World, *, remember: bool = False) -> None:
        self._config, self._world, self._remember = config, world, remember
        self._warned = False
        self._headers: dict[str, Header | State] = {}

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

    def require(self, stage: str) -> None:
        """Raise, naming the key or file that differs, unless a stage's output is up to date."""
        self.state(stage).require(stage)

    def matches_config(self, stage: str) -> bool:
        """Whether a stage's output is whole and has these settings. This reads no deltas."""
        return isinstance(self._header(stage), Header)

    def state(self, stage: str) -> State:
        """Raises LyapxError if the output's name is taken by a file that lyapx must not replace."""
        header = self._header(stage)
        if isinstance(header, State):
            return header
        path = output_path(self._config, stage)
        if header.inputs and (change := self._input_change(header)):
            return State("stale", f"{path} was made from other files ({_DELTAS}): {change}")
        if first_release.read_the_deltas_of(header) and (mistakes := self._misreadings):
            return State("stale", f"{path} was made by an earlier lyapx, which {mistakes}")
        if first_release.left_noise_unsmoothed(header, self._config) and self._noise_follows_flux:
            return State("stale", f"{path} was made {first_release.UNSMOOTHED}")
        if stage not in header.timings:
            return State("done", str(path))
        return State("done", f"{path} ({header.timings[stage]:.1f} s on {ranks(header.ranks[stage])})")

    @cached_property
    def _misreadings(self) -> str:
        if not isinstance(self._inputs, LyapxError):
            return self._world.on_root(lambda: first_release.misreadings(self._config))
        if self._world.is_root:
            first_release.warn_unchecked(self._config.output.directory)
        return ""

    @cached_property
    def _noise_follows_flux(self) -> bool:
        if not isinstance(self._inputs, LyapxError):
            return self._world.on_root(lambda: first_release.noise_follows_flux(self._config))
        if self._world.is_root:
            first_release.warn_smoothing_unchecked(self._config.output.directory)
        return False

    def _header(self, stage: str) -> Header | State:
        if stage not in self._headers:
            self._headers[stage] = self._world.on_root(lambda: self._matching_header(stage))
        return self._headers[stage]

    def _matching_header(self, stage: str) -> Header | State:
        path = output_path(self._config, stage)
        if not path.exists():
            return State("missing", f"{path} does not exist")
        try:
            header = read_header(path)
            verify(path)
        except DamagedFileError as error:
            return State("damaged", str(error))
        # A setting that is no key, such as the parts of a sum, marks a file that this stage did not make.
        foreign = {key: "unset" for key in header.settings if find_option(key) is None}
        if changes := setting_changes(header, self._config.settings(stage) | foreign):
            return State("stale", f"{path} was made with other settings: {changes}")
        if stage == "convert" and self._px_was_replaced(header):
            return State("stale", f"{path} was made from an earlier px.h5")
        if stage == "convert" and first_release.misread_linear_power(path, self._config):
            return State("stale", f"{path} was made by an earlier lyapx, which misread model.linear_power")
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


def fit_settings(config: Config) -> dict[str, str]:
    """The settings on which a fit depends, besides those of its px.h5."""
    used = {"px": (), "polar": ("bins.k_perp", "convert.z", "convert.k", "convert.mu")}
    keys = [key for key in keys_of("convert") if not key.startswith(("bins.", "convert."))]
    keys += used.get(config.fit.space, ("bins.k_perp",))
    settings = config.by_content(keys + [f"fit.{key}" for key in options_of(SECTIONS["fit"])])
    if config.has_default("fit.parameters") and not (config.model.preset or config.model.theory):
        settings["fit.parameters"] = "bias beta"  # What auto then means, and what earlier releases recorded.
    return settings


def fit_state(path: Path, config: Config, px: Header) -> State:
    """Whether a fit.h5 is what lyapx-fit would make of this config and the px.h5 with this header."""
    if not path.exists():
        return State("missing", f"there is no {path}")
    header = first_release.with_checksums(path, config)
    if header.source != px.created:
        return State("stale", f"{path} is a fit to another px.h5")
    if changes := setting_changes(header, fit_settings(config)):
        return State("stale", f"{path} was made with other settings: {changes}")
    return State("done", str(path))


def ranks(count: int) -> str:
    return "1 rank" if count == 1 else f"{count} ranks"


def setting_changes(header: Header, now: dict[str, str]) -> str:
    """How these settings differ from those that made a file, in words. Empty if they mean the same.

    The file may be from an earlier release, which lacked some keys and spelled some values otherwise.
    """
    changes = []
    made_with = parse_config(header.config) if now.keys() - header.settings.keys() else None
    for key in sorted(now.keys() - {_DELTAS}):
        new = now[key]
        if header.settings.get(key) == new:
            continue
        if made_with and key not in header.settings:
            old = made_with.typed(key)  # The default, if the file predates the key.
        else:
            old = _respelled(key, header.settings[key])
        if old == new or first_release.is_former_default(key, old, new, header):
            continue
        if CHECKSUM_PREFIX in old and CHECKSUM_PREFIX in new:
            changes.append(f"the content of {key} has changed")
        else:
            changes.append(f"{key} was {_short(old)}, and is now {_short(new)}")
    return _first_few(changes)


def _respelled(key: str, text: str) -> str:
    """A recorded value, as this release would write it."""
    option = find_option(key)
    if option is None or CHECKSUM_PREFIX in text:
        return text
    try:
        return option.parser.write(option.parser.read(text, Path()))
    except ValueError:
        return text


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
