"""The sections of a config, and what each stage depends on."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_type_hints

from lyapx.errors import LyapxError
from lyapx.files.config.options import Option, options_of
from lyapx.files.config.sections import convert, cuts, data, errors, estimator, fit, mock, model, slurm
from lyapx.files.config.sections.blinding import BlindingSection
from lyapx.files.config.sections.lyb import LybSection
from lyapx.files.config.sections.tracers import TracerSection

STAGES = ("decompose", "project", "correlate", "convert")
CHECKSUM_PREFIX = "sha256:"


@dataclass(frozen=True, eq=False)
class Config:
    """A checked config, with every default filled in. `path` is None if it was parsed from text."""

    path: Path | None
    input: data.Input
    lyb: LybSection
    output: data.Output
    cuts: cuts.Cuts
    systematics: data.Systematics
    tracers: TracerSection
    blinding: BlindingSection
    bins: estimator.Bins
    weights: estimator.Weights
    accuracy: estimator.AccuracySection
    tiles: estimator.Tiles
    errors: errors.Errors
    model: model.Model
    convert: convert.Convert
    fit: fit.FitSection
    mock: mock.Mock
    slurm: slurm.Slurm

    @property
    def measures_only_p1d(self) -> bool:
        """Whether there is no θ bin, and so no pair."""
        return len(self.bins.theta) == 1

    @property
    def may_read_blinded(self) -> bool:
        """Whether blind deltas are read: by permission, or since no result will show the BAO position."""
        return self.input.allow_blinded or self.blinding.seed_file is not None or self.measures_only_p1d

    def for_lyb(self) -> "Config":
        """The config under which the deltas of [lyb] are read, as if they were those of [input]."""
        own = self.lyb.replacing("deltas", "attributes", "noise", "var_lss_mod", "var_lss", "resolution")
        return replace(
            self,
            input=replace(self.input, **own),
            weights=replace(self.weights, **self.lyb.replacing("continuum_order")),
            cuts=replace(self.cuts, rest_frame=self.lyb.rest_frame),
        )

    def text(self) -> str:
        """The resolved config as INI, which `parse_config` reads back with no file present."""
        blocks = [
            f"[{name}]\n"
            + "".join(f"{key} = {o.parser.write(value)}\n" for key, o, value in self._items(name))
            for name in SECTIONS
        ]
        return "\n".join(blocks)

    def typed(self, name: str) -> str:
        """The value of a "section.key" as it could be typed."""
        option, value = self._item(name)
        return option.parser.write(value)

    def has_default(self, name: str) -> bool:
        """Whether a "section.key" has the value that it has when left out."""
        option, _ = self._item(name)
        if option.default is None:
            return False
        return self.typed(name) == option.parser.write(option.parser.read(option.default, Path()))

    def settings(self, stage: str) -> dict[str, str]:
        """Every "section.key" on which a stage's result depends, those of earlier stages included."""
        return self.by_content(keys_of(*STAGES[: STAGES.index(stage) + 1]))

    def by_content(self, names: Iterable[str]) -> dict[str, str]:
        """The value of each "section.key" as text.

        Files stand as checksums of their content, except for the deltas, which stand as their paths.
        """
        items = {name: self._item(name) for name in names}
        return {
            name: option.parser.write(_by_content(name, value)) for name, (option, value) in items.items()
        }

    def _item(self, name: str) -> tuple[Option, Any]:
        section, _, key = name.partition(".")
        return options_of(SECTIONS[section])[key], getattr(getattr(self, section), key)

    def _items(self, name: str) -> Iterator[tuple[str, Option, Any]]:
        section = getattr(self, name)
        return ((key, option, getattr(section, key)) for key, option in options_of(section).items())


SECTIONS: dict[str, type] = {name: kind for name, kind in get_type_hints(Config).items() if name != "path"}


def keys_of(*stages: str) -> list[str]:
    """Each "section.key" that first affects one of these stages."""
    return [
        f"{name}.{key}"
        for name, kind in SECTIONS.items()
        for key, option in options_of(kind).items()
        if option.stage in stages
    ]


def find_option(name: str) -> Option | None:
    """The declaration of a "section.key", or None if there is no such key."""
    section, _, key = name.partition(".")
    return options_of(SECTIONS[section]).get(key) if section in SECTIONS else None


def _by_content(key: str, value: Any) -> Any:
    if key in ("input.deltas", "lyb.deltas"):
        return value
    if isinstance(value, tuple):
        return tuple(_by_content(key, item) for item in value)
    if not isinstance(value, Path):
        return value
    checksum = hashlib.sha256()
    try:
        with open(value, "rb") as file:
            while block := file.read(1 << 20):
                checksum.update(block)
    except OSError as error:
        raise LyapxError(f"{key}: cannot read {value}: {error.strerror}") from None
    return f"{CHECKSUM_PREFIX}{checksum.hexdigest()[:16]}"
