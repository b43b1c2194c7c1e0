"""From INI text to a checked Config."""

import difflib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lyapx.errors import LyapxError
from lyapx.files.config.ini import Entry, read_entries, read_override
from lyapx.files.config.options import Option, options_of
from lyapx.files.config.schema import SECTIONS, Config
from lyapx.files.config.sections.model import preset_defaults
from lyapx.files.text import read_text


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Config:
    """Read a config file. Overrides are "section.key=value"; their paths too start from its folder."""
    path = Path(os.path.expanduser(path)).absolute()
    path = path.parent.resolve() / path.name
    return _build(read_text(path), overrides, path)


def parse_config(text: str, overrides: Iterable[str] = ()) -> Config:
    """Read a config from text. Relative paths start from the working folder."""
    return _build(text, overrides, None)


def _build(text: str, overrides: Iterable[str], path: Path | None) -> Config:
    source = str(path or "config")
    entries: dict[tuple[str, str], Entry] = {}
    for entry in read_entries(text, source):
        _check_name(entry)
        first = entries.setdefault((entry.section, entry.key), entry)
        if first.value != entry.value:
            line = first.origin.rpartition(", ")[2]
            raise LyapxError(f"{entry.origin}: {entry.section}.{entry.key} was already set on {line}")
    for entry in map(read_override, overrides):
        _check_name(entry)
        entries[entry.section, entry.key] = entry
    model_keys = {key: entry.value for (section, key), entry in entries.items() if section == "model"}
    for key, value in preset_defaults(model_keys).items():
        if not model_keys.get(key, "").strip():
            entries["model", key] = Entry("model", key, value, source)

    folder = path.parent if path else Path.cwd()
    sections = {}
    for name, kind in SECTIONS.items():
        values = {
            key: _value(entries.get((name, key), Entry(name, key, "", source)), option, folder)
            for key, option in options_of(kind).items()
        }
        try:
            sections[name] = kind(**values)
        except ValueError as error:
            raise LyapxError(f"{source}, [{name}]: {error}") from None
    return Config(path=path, **sections)


def _value(entry: Entry, option: Option, folder: Path) -> Any:
    """The typed value, or the default where the key is absent or left blank."""
    name = f"{entry.section}.{entry.key}"
    text = entry.value.strip() or option.default
    if text is None:
        raise LyapxError(f"{entry.origin}: {name} is required. {option.help}")
    try:
        return option.parser.read(text, folder)
    except ValueError as error:
        shown = " ".join(text.split())
        shown = shown if len(shown) <= 80 else shown[:77] + "..."
        raise LyapxError(f"{entry.origin}: {name} = {shown}: {error}") from None


def _check_name(entry: Entry) -> None:
    if entry.section not in SECTIONS:
        nearest = difflib.get_close_matches(entry.section, SECTIONS, n=1, cutoff=0)[0]
        raise LyapxError(
            f"{entry.origin}: unknown section [{entry.section}]; the nearest is [{nearest}]. "
            f"The sections are {', '.join(SECTIONS)}"
        )
    keys = options_of(SECTIONS[entry.section])
    if entry.key not in keys:
        raise LyapxError(
            f"{entry.origin}: unknown key {entry.section}.{entry.key}; the nearest is {_nearest_key(entry)}. "
            f"[{entry.section}] takes {', '.join(keys)}"
        )


def _nearest_key(entry: Entry) -> str:
    """The most similar key of any section, with a preference for the section it was typed in."""
    scores = {}
    for name, kind in SECTIONS.items():
        preference = 0.1 if name == entry.section else 0.0
        for key in options_of(kind):
            scores[f"{name}.{key}"] = difflib.SequenceMatcher(None, entry.key, key).ratio() + preference
    return max(scores, key=scores.__getitem__)
