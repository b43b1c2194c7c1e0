"""How a section declares its keys."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from lyapx.files.config.words import quote


@dataclass(frozen=True)
class Parser:
    """Turns typed text into a value.

    Attributes:
        read: Takes the text and the config's folder. Raises ValueError, saying what it expected.
        kind: What the user may type, for messages and the manual.
        nothing: The word that stands for None.
    """

    read: Callable[[str, Path], Any]
    kind: str
    nothing: str = "none"

    def write(self, value: Any) -> str:
        """Text that reads back as exactly this value."""
        if value is None:
            return self.nothing
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, Path):
            return quote(str(value).replace("$", "$$"))
        if isinstance(value, str):
            return quote(value)
        if isinstance(value, tuple | np.ndarray):
            return " ".join(self.write(item) for item in value) or self.nothing
        return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Option:
    """One key. `default` is text as a user would type it, or None if the key is required."""

    default: str | None
    parser: Parser
    help: str
    stage: str | None


def option(default: str | None, parser: Parser, help: str, stage: str | None = None) -> Any:
    """Declare a field of a section. `stage` is the first one whose result depends on the key."""
    return field(metadata={"option": Option(default, parser, help, stage)})


def options_of(section: Any) -> dict[str, Option]:
    """The keys of a section class or instance, in order."""
    return {item.name: item.metadata["option"] for item in fields(section)}
