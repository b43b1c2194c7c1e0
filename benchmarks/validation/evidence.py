"""Write a measured table for the manual, stamped with the code, the command and the CPU time that made it.

A page shows it with ``.. include:: tables/NAME.rst``, and can then quote its figures as ``|NAME.key|``.
With LYAPX_TINY=1 a script runs at a size that only shows that it works, and writes its tables elsewhere.
"""

import ast
import hashlib
import os
import pickle
import re
import shlex
import subprocess
import sys
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

CHECKOUT = Path(__file__).resolve().parents[2]
MANUAL_TABLES = CHECKOUT / "docs" / "validation" / "tables"
TINY_TABLES = CHECKOUT / "runs" / "validation-tiny" / "tables"
TINY = os.environ.get("LYAPX_TINY") == "1"
TABLES = TINY_TABLES if TINY else MANUAL_TABLES
PACKAGE = ("lyapx", "configs")


def size(full: T, *, tiny: T) -> T:
    """A count or a setting: `full` for the manual, and `tiny` to try the script."""
    return tiny if TINY else full


@cache
def fingerprint(path: Path) -> bytes:
    """A hash of a file. Python's comments, docstrings and layout are left out: they change no result."""
    content = path.read_bytes() if path.exists() else b""
    if path.suffix == ".py":
        tree = ast.parse(content)
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
                del node.body[0]
        content = ast.unparse(tree).encode()
    return hashlib.sha256(content).digest()


@cache
def package_files() -> list[Path]:
    paths = (path for folder in PACKAGE for path in (CHECKOUT / folder).rglob("*"))
    return sorted(p for p in paths if p.is_file() and p.suffix != ".pyc" and not p.name.startswith("."))


def source_digest(scripts: Iterable[str] = ()) -> str:
    """A hash of the package and of `scripts`, which are paths from the top of the checkout."""
    paths = [*package_files(), *(CHECKOUT / script for script in sorted(scripts))]
    return hashlib.sha256(b"".join(map(fingerprint, paths))).hexdigest()[:16]


def scripts_in_use() -> list[str]:
    """The running script, and what it has imported from benchmarks/ and tests/."""
    names = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    paths = {Path(name).resolve() for name in names if isinstance(name, str)} - {Path(__file__).resolve()}
    ours = (path.relative_to(CHECKOUT) for path in paths if path.is_relative_to(CHECKOUT))
    return sorted(path.as_posix() for path in ours if path.parts[0] in ("benchmarks", "tests"))


def present_commit() -> str:
    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", "-C", CHECKOUT, *arguments], text=True).strip()

    try:
        commit = git("rev-parse", "--short=7", "HEAD")
        changes = git("--no-optional-locks", "status", "--porcelain", "--", *PACKAGE)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return f"{commit} with uncommitted changes" if changes else commit


# Taken at the start, since the checkout may move on during a long run.
COMMIT = present_commit()
source_digest(scripts_in_use())
_earlier_seconds: dict[Path, float] = {}


def cpu_used() -> float:
    """CPU seconds of this process and its finished children, and of the pieces that `kept` has loaded."""
    return sum(os.times()[:4]) + sum(_earlier_seconds.values())


def kept(path: Path, compute: Callable[[], T]) -> T:
    """The result of `compute()`, stored whole at `path` so that a killed run resumes.

    It is computed again if the package or the running scripts have changed. `path` must name any arguments.
    """
    state = source_digest(scripts_in_use()), TINY
    if path.exists():
        with path.open("rb") as file:
            made_by, seconds, process = pickle.load(file)
            if made_by == state:
                if process != os.getpid():
                    _earlier_seconds[path] = seconds
                return pickle.load(file)
    start = cpu_used()
    result = compute()
    write_whole(path, pickle.dumps((state, cpu_used() - start, os.getpid())) + pickle.dumps(result))
    return result


def write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    draft.write_bytes(content)
    draft.replace(path)


def portable(argument: str) -> str:
    """An argument of the command as a reader would type it, with no path of this machine."""
    option, equals, value = argument.partition("=")
    if equals and option.startswith("--"):
        return f"{option}={portable(value)}"
    path = Path(argument)
    if not path.is_absolute():
        return shlex.quote(argument)
    for variable in ("LYAPX_TEST_DATA", "LYAPX_WRITERS"):
        if (folder := os.environ.get(variable)) and path.is_relative_to(Path(folder).absolute()):
            return str(f"${variable}" / path.relative_to(Path(folder).absolute()))
    if path.is_relative_to(CHECKOUT) and not path.is_relative_to(CHECKOUT / "runs"):
        return shlex.quote(str(path.relative_to(CHECKOUT)))
    return "WORK"


def duration(seconds: float) -> str:
    return f"{seconds:.0f} CPU seconds" if seconds < 120 else f"{seconds / 60:.0f} CPU minutes"


def typeset(cell: object) -> str:
    """A cell as text, with true minus signs."""
    text = " ".join(str(cell).split())
    return text if "``" in text else re.sub(r"(?<![\w-])-(?=\d)", "−", text)


def span(values: Iterable[float], style: str) -> str:
    """The smallest and the largest value in a format, such as "1.6% to 2.6%"."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(value, style) for value in (ordered[0], ordered[-1])))


def simple_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A table in reStructuredText. A short row is filled with empty cells."""
    lines = [[typeset(cell) for cell in row] for row in (header, *rows)]
    if len(lines) == 1 or max(map(len, lines)) > len(header):
        raise ValueError(f"The table {list(header)} has no rows, or a row that is longer than its header.")
    # An empty first cell would continue the row above.
    lines = [[line[0] or "..", *line[1:], *[""] * (len(header) - len(line))] for line in lines]

    def width(text: str) -> int:
        return sum(not unicodedata.combining(letter) for letter in text)

    widths = [max(2, *map(width, column)) for column in zip(*lines, strict=True)]
    rule = ["=" * n for n in widths]
    return "\n".join(
        "  ".join(cell + " " * (n - width(cell)) for cell, n in zip(line, widths, strict=True)).rstrip()
        for line in (rule, lines[0], rule, *lines[1:], rule)
    )


def write_table(
    name: str,
    header: Sequence[object],
    rows: Iterable[Sequence[object]],
    *,
    figures: Mapping[str, object] | None = None,
    cpu_seconds: float | None = None,
) -> Path:
    """Print the table, and write it to docs/validation/tables/`name`.rst.

    Cells are text in reStructuredText. Each of `figures` becomes the substitution ``|name.key|``, for the
    page's prose. `cpu_seconds` is for work that `cpu_used` does not see.
    """
    table, scripts = simple_table(header, rows), scripts_in_use()
    command = " ".join(["python", *map(portable, [str(Path(sys.argv[0]).resolve()), *sys.argv[1:]])])
    cost = duration(cpu_used() if cpu_seconds is None else cpu_seconds)
    stamp = f"Made at commit {COMMIT}, in {cost}, by ``{command}``."
    substitutions = [f".. |{name}.{key}| replace:: {typeset(text)}" for key, text in (figures or {}).items()]
    parts = [
        f".. Generated: do not edit.\n   scripts: {' '.join(scripts)}\n   digest: {source_digest(scripts)}",
        "\n".join(substitutions),
        ".. The table.",
        table,
        f".. container:: stamp\n\n{textwrap.indent(stamp, '   ')}",
    ]
    path = TABLES / f"{name}.rst"
    write_whole(path, ("\n\n".join(filter(None, parts)) + "\n").encode())
    print("", name, table, *substitutions, sep="\n", flush=True)
    return path


@dataclass(frozen=True)
class Stamp:
    """What a table's file says of itself. One that no script wrote has no digest."""

    commit: str
    command: str | None
    scripts: list[str]
    digest: str | None
    figures: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "Stamp":
        text = path.read_text(encoding="utf-8")

        def found(pattern: str) -> str | None:
            match = re.search(pattern, text, re.MULTILINE)
            return match[1] if match else None

        return cls(
            commit=found(r"^   Made at commit ([^,.]+)") or "unknown",
            command=found(r"^   Made at .* by ``(.*)``\.$"),
            scripts=(found(r"^   scripts: (.*)") or "").split(),
            digest=found(r"^   digest: (\w+)"),
            figures=dict(re.findall(r"^\.\. \|\w+\.(.+?)\| replace:: (.*)", text, re.MULTILINE)),
        )

    @property
    def is_current(self) -> bool:
        """Whether the package and the scripts are as they were when the table was made."""
        return self.digest == source_digest(self.scripts)
