"""INI syntax as people type it.

configparser would take an indented key for part of the value above it, and cuts quoted text at " #".
"""

import re
from dataclasses import dataclass

from lyapx.errors import LyapxError

_QUOTED = r""""[^"]*"|'[^']*'"""
_WORD_IN_QUOTES = rf"(?:(?<=[\s=:,])|^)(?:{_QUOTED})"
_COMMENT = re.compile(rf"{_WORD_IN_QUOTES}|(?P<comment>(?:(?<=[\s\]\"'])|^)[#;].*)")
_SECTION = re.compile(r"\[\s*([A-Za-z][\w\s-]*?)\s*\]")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w-]*(?:[ \t][\w-]+)*)\s*(?:=|:(?![/\\]))\s*(.*)")
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


@dataclass
class Entry:
    """One `key = value`, with where it was typed."""

    section: str
    key: str
    value: str
    origin: str


def canonical(name: str) -> str:
    """A section or key name in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def read_entries(text: str, source: str) -> list[Entry]:
    """The entries of an INI text. A line that is indented and sets no key continues the value above."""
    entries: list[Entry] = []
    section, is_open = None, False
    for number, typed in enumerate(text.split("\n"), start=1):
        origin = f"{source}, line {number}"
        line = _without_comment(_straighten(typed)).strip()
        if not line:
            continue
        if heading := _SECTION.fullmatch(line):
            section, is_open = canonical(heading[1]), False
        elif assignment := _ASSIGNMENT.fullmatch(line):
            if section is None:
                raise LyapxError(f"{origin}: '{line[:80]}' comes before any [section]")
            entries.append(Entry(section, canonical(assignment[1]), assignment[2], origin))
            is_open = True
        elif is_open and (typed[0].isspace() or entries[-1].value.endswith(("\\", ","))):
            entries[-1].value = entries[-1].value.removesuffix("\\") + "\n" + line
        else:
            raise LyapxError(
                f"{origin}: expected [section] or key = value, got '{line[:80]}'. "
                "Indent a line to continue the value above it"
            )
    return entries


def read_override(text: str) -> Entry:
    """The entry given by --set section.key=value."""
    name, equals, value = text.partition("=")
    section, dot, key = name.partition(".")
    if not (equals and dot):
        raise LyapxError(f"--set needs section.key=value, got '{text}'")
    return Entry(canonical(section), canonical(key), value.strip(), "--set")


def _straighten(line: str) -> str:
    """Typographic quotes around a word become plain ones; an apostrophe inside a name stays."""
    pattern = rf"{_WORD_IN_QUOTES}|(?<=[\s=:,])[“„‘]([^“”‘’]*)[”“’]"
    return re.sub(pattern, lambda m: m[0] if m[1] is None else m[0].translate(_STRAIGHT_QUOTES), line)


def _without_comment(line: str) -> str:
    start = next((match.start() for match in _COMMENT.finditer(line) if match["comment"]), len(line))
    return line[:start]
