"""The kinds of value that a key can take."""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from lyapx.files.config.options import Parser
from lyapx.files.config.words import split_words, unquote
from lyapx.files.text import to_number
from lyapx.maths.units import Array

MAX_LIST = 10_000

_RUN = re.compile(r"(linear|log)\s*\(([^()]*)\)", re.IGNORECASE)
_TRUTH = dict.fromkeys(("yes", "y", "true", "on", "1"), True)
_TRUTH |= dict.fromkeys(("no", "n", "false", "off", "0"), False)


def number(
    low: float = -math.inf, high: float = math.inf, *, infinite: bool = False, hint: str = ""
) -> Parser:
    """A float in [low, high]. `hint` is added to the message when it is outside, to name the unit."""

    def read(text: str, _: Path) -> float:
        return _within(_number(unquote(text), infinite), low, high, hint)

    return Parser(read, "number")


def positive(high: float = math.inf, *, infinite: bool = False, hint: str = "") -> Parser:
    """A float in (0, high]."""
    parser = checked(number(0, high, infinite=infinite, hint=hint), lambda x: x > 0, "must be above 0")
    return Parser(parser.read, "number > 0")


def integer(low: float = -math.inf, high: float = math.inf) -> Parser:
    """A whole number in [low, high]; 1e5 will do."""

    def read(text: str, _: Path) -> int:
        word = unquote(text)
        value = int(word) if re.fullmatch(r"[+-]?\d+(_\d{3})*", word) else _number(word)
        if value != int(value):
            raise ValueError("expected a whole number")
        return int(_within(value, low, high))

    return Parser(read, "integer")


def boolean() -> Parser:
    """yes or no, in any of the usual spellings."""

    def read(text: str, _: Path) -> bool:
        if (word := unquote(text).lower()) not in _TRUTH:
            raise ValueError("expected yes or no")
        return _TRUTH[word]

    return Parser(read, "yes or no")


def choice(*names: str) -> Parser:
    """One of some lower-case names, typed in any case."""

    def read(text: str, _: Path) -> str:
        if (word := unquote(text).lower()) not in names:
            raise ValueError(f"expected one of {', '.join(names)}")
        return word

    return Parser(read, ", ".join(names))


def text() -> Parser:
    """Free text on one line."""
    return Parser(lambda typed, _: unquote(typed).replace("\n", " "), "text")


def path() -> Parser:
    """An absolute Path, from the config's folder. Expands ~ and $VARIABLE; $$ is a dollar sign."""
    return Parser(lambda typed, folder: _path(unquote(typed), folder), "path")


def paths() -> Parser:
    """A tuple of Paths, empty for "none". Names with spaces need quotes, unless the whole line exists."""

    def read(typed: str, folder: Path) -> tuple[Path, ...]:
        names = []
        for line in typed.split("\n") if unquote(typed).lower() != "none" else ():
            words = split_words(line)
            names += [line] if len(words) > 1 and os.path.exists(_path(line, folder)) else words
        return tuple(_path(name, folder) for name in names)

    return Parser(read, "paths")


def several(item: Parser) -> Parser:
    """A tuple of items, empty for "none"."""

    def read(typed: str, folder: Path) -> tuple[Any, ...]:
        words = [] if unquote(typed).lower() == "none" else split_words(typed)
        if len(words) == 1:
            words = split_words(words[0])
        return tuple(item.read(word, folder) for word in words)

    return Parser(read, f"list of {item.kind}")


def numbers(
    low: float = -math.inf,
    high: float = math.inf,
    *,
    count: tuple[int, int] = (1, MAX_LIST),
    increasing: bool = True,
    hint: str = "",
) -> Parser:
    """An array of count[0] to count[1] floats in [low, high], which may hold linear() and log() runs."""

    def read(typed: str, _: Path) -> Array:
        values = np.array(_expand(unquote(typed)))
        if not count[0] <= len(values) <= count[1]:
            wanted = count[0] if count[0] == count[1] else f"{count[0]} to {count[1]}"
            raise ValueError(f"expected {wanted} numbers, got {len(values)}")
        for value in values:
            _within(value, low, high, hint)
        if increasing and len(falls := np.flatnonzero(np.diff(values) <= 0)):
            raise ValueError(f"must increase, but {values[falls[0] + 1]:g} follows {values[falls[0]]:g}")
        values.flags.writeable = False
        return values

    return Parser(read, "numbers")


def keywords(parser: Parser, **values: Any) -> Parser:
    """What `parser` reads, or a word that stands for a fixed value: keywords(integer(), auto=None)."""

    def read(typed: str, folder: Path) -> Any:
        word = unquote(typed).lower()
        if word in values:
            return values[word]
        try:
            return parser.read(typed, folder)
        except ValueError as error:
            if word.isalpha():
                raise ValueError(f"expected {kind}") from None
            raise error

    kind = f"{', '.join(values)} or {parser.kind}"
    return Parser(read, kind, next((word for word, value in values.items() if value is None), parser.nothing))


def optional(parser: Parser, word: str = "none") -> Parser:
    """What `parser` reads, or None for `word`."""
    return keywords(parser, **{word: None})


def checked(parser: Parser, condition: Callable[[Any], Any], message: str) -> Parser:
    """What `parser` reads, refused with `message` unless it meets the condition."""

    def read(typed: str, folder: Path) -> Any:
        if not condition(value := parser.read(typed, folder)):
            raise ValueError(message)
        return value

    return Parser(read, parser.kind, parser.nothing)


def _number(word: str, infinite: bool = False) -> float:
    value = to_number(word)
    if value is None or math.isnan(value) or (math.isinf(value) and not infinite):
        advice = "; write decimals with a point" if re.fullmatch(r"-?\d+,\d+", word) else ""
        raise ValueError(f"'{word[:40]}' is not a finite number{advice}")
    return value


def _within(value: float, low: float, high: float, hint: str = "") -> float:
    if not low <= value <= high:
        bound = f"below the minimum, {low:g}" if value < low else f"above the maximum, {high:g}"
        raise ValueError(f"{value} is {bound}" + (f". {hint}" if hint else ""))
    return value


def _path(name: str, folder: Path) -> Path:
    if not name or not name.isprintable() or "\ufffd" in name:
        raise ValueError("expected one path, on one line, in a file saved as UTF-8")
    try:
        name = Template(name).substitute(os.environ)
    except KeyError as error:
        raise ValueError(f"the environment variable ${error.args[0]} is not set") from None
    except ValueError:
        raise ValueError("write $NAME for an environment variable, and $$ for a dollar sign") from None
    full = folder / os.path.expanduser(name)
    # ".." must follow links as the shell does; otherwise the path stays as the user knows it.
    return Path(os.path.realpath(full)) if ".." in full.parts else full


def _expand(typed: str) -> list[float]:
    """The numbers of a list. A value that both ends one piece and starts the next counts once."""
    typed = typed.strip()
    if typed[:1] + typed[-1:] in ("[]", "()", "{}"):
        typed = typed[1:-1]
    if "." not in typed and re.search(r"\d,\d+[\s;]+\d", typed):
        raise ValueError("write decimals with a point, and separate numbers with either spaces or commas")
    pieces = _RUN.split(typed)
    values = _plain(pieces[0])
    for kind, arguments, after in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        for piece in (_run(kind.lower(), _plain(arguments)), _plain(after)):
            values += piece[1:] if values and piece[:1] == values[-1:] else piece
        if len(values) > MAX_LIST:
            break
    return values


def _plain(typed: str) -> list[float]:
    return [_number(word) for word in split_words(typed.replace(";", " "))]


def _run(kind: str, arguments: list[float]) -> list[float]:
    if len(arguments) != 3 or not 2 <= arguments[2] <= MAX_LIST or arguments[2] % 1:
        raise ValueError(f"write {kind}(first, last, count), with a whole count from 2 to {MAX_LIST}")
    first, last, count = arguments
    if kind == "log" and min(first, last) <= 0:
        raise ValueError("a log run needs ends above 0; put the 0 before it: 0 log(first, last, count)")
    run = (np.geomspace if kind == "log" else np.linspace)(first, last, int(count))
    # Rounding makes linear(2, 3, 6) the same as the list typed out.
    return [first, *(float(f"{value:.12g}") for value in run[1:-1]), last]
