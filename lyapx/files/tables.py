"""Tables of numbers in text files, as codes, people and spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.text import read_text, to_number
from lyapx.maths.units import Array

_COMMENT = re.compile(r"#|%|//|!")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|[A-Z]+[!?])")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class TextTable:
    """The cells of a table.

    Attributes:
        names: Lower-case column names without units, from the last line above the data; may be empty.
        rows: The cells of each data row, by line number. Decimal commas are already points.
    """

    path: Path
    names: list[str]
    rows: dict[int, list[str]]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(next(iter(self.rows.values())))

    def find(self, *spellings: str) -> int | None:
        """The index of the column with the first of these lower-case names that is present."""
        return next((self.names.index(name) for name in spellings if name in self.names), None)

    def numbers(self, column: int) -> Array:
        """(rows,) a column of finite floats."""
        values = np.array([to_number(row[column]) for row in self.rows.values()], dtype=float)
        if not np.isfinite(values).all():
            raise self._bad_cell(int(np.argmin(np.isfinite(values))), column, "a finite number")
        return values

    def integers(self, column: int) -> Array:
        """(rows,) a column of exact 64-bit integers."""
        cells = [row[column].removesuffix(".0").replace("\u2212", "-") for row in self.rows.values()]
        for index, cell in enumerate(cells):
            if not re.fullmatch(r"[+-]?\d{1,19}", cell) or abs(int(cell)) >= 2**63:
                raise self._bad_cell(index, column, "a whole number with all its digits")
        return np.array([int(cell) for cell in cells], dtype=np.int64)

    def _bad_cell(self, index: int, column: int, expected: str) -> LyapxError:
        line, row = list(self.rows.items())[index]
        return LyapxError(
            f"{self.path}, line {line}, column {column + 1}: expected {expected}, got '{row[column][:40]}'"
        )


def read_table(path: Path, n_columns: int, names: Sequence[str] = ()) -> Array:
    """(rows, n_columns) the first columns of a table, or those called `names` if its header has them all."""
    table = read_cells(path)
    if table.width < n_columns:
        raise LyapxError(
            f"{path} has {table.width} column(s), and needs {n_columns} {' '.join(names)}".strip()
        )
    named = [table.names.index(name) for name in names if name in table.names]
    columns = named if len(named) == n_columns else list(range(n_columns))
    for column, name in zip(columns, names, strict=False):
        if name in table.names and table.names.index(name) != column:
            raise LyapxError(
                f"{path}: the columns must be {', '.join(names)}; found {', '.join(table.names)}"
            )
    values = np.column_stack([table.numbers(column) for column in columns])
    first = values[:, 0]
    if (
        columns is not named
        and table.width > n_columns
        and first[0] in (0, 1)
        and np.all(np.diff(first) == 1)
    ):
        raise LyapxError(f"{path}: the first of its {table.width} columns counts the rows. Remove it")
    return values


def read_lines(path: Path) -> dict[int, str]:
    """The lines that hold something, by number. A spreadsheet's error must not pass for a comment."""
    lines = {n: line for n, line in enumerate(read_text(path).split("\n"), 1) if re.search(r"\w", line)}
    for n, line in lines.items():
        if "#" in line and (error := _SPREADSHEET_ERROR.match(line, line.index("#"))):
            raise LyapxError(f"{path}, line {n}: expected a number, got '{error[0]}'")
    return lines


def read_cells(path: Path) -> TextTable:
    """Split a file into a header and rows of equal length, skipping comments, titles and empty rows."""
    lines = read_lines(path)
    bare = {n: _COMMENT.split(line)[0] for n, line in lines.items()}
    start = next((n for n, line in bare.items() if _is_data(line)), None)
    if start is None:
        raise LyapxError(f"{path} holds no rows of numbers")
    data = {n: line for n, line in bare.items() if n >= start and re.search(r"\w", line)}
    delimiter = _delimiter(list(data.values()))
    rows = {n: _split(line, delimiter) for n, line in data.items()}
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows.values())
    rows = {n: row[margin:] for n, row in rows.items()}
    width = len(rows[start])
    for n, row in rows.items():
        if len(row) != width:
            raise LyapxError(f"{path}, line {n}: {len(row)} column(s), but line {start} has {width}")
    above = [_names(line, delimiter, margin) for n, line in lines.items() if n < start]
    names = next((names for names in reversed(above) if len(names) == width), [])
    return TextTable(path, names, _with_decimal_points(rows, path))


def _is_data(line: str) -> bool:
    """Whether numbers make up half of the line. A row with a typing error must not pass for a title."""
    numeric = [to_number(word) is not None for word in re.findall(r"""[^\s,;|"']+""", line)]
    return any(numeric) and (
        sum(numeric) > len(numeric) / 2 or (numeric[0] and 3 * sum(numeric) >= len(numeric))
    )


def _delimiter(lines: list[str]) -> str | None:
    """The character between cells, or None for runs of blanks."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines[:100]]
    for delimiter in ";|":
        if all(delimiter in line for line in sample):
            return delimiter
    blanks_separate = any(re.search(r"\d\s+[-+\u2212]?\d", line) for line in sample)
    if all("," in line for line in sample) and not blanks_separate:
        return ","
    return "\t" if any(re.search(r"[a-zA-Z] \w", line) for line in sample) and "\t" in sample[0] else None


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = (
        next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
        if delimiter
        else line.split()
    )
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _names(line: str, delimiter: str | None, margin: int) -> list[str]:
    line = re.sub(r"\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)", "", line.lstrip("#%/! ")).lower()
    return _split(line, delimiter)[margin:]


def _with_decimal_points(rows: dict[int, list[str]], path: Path) -> dict[int, list[str]]:
    """Turn decimal commas into points, unless they could be separating thousands."""
    cells = [
        (n, cell) for n, row in rows.items() for cell in row if to_number(cell.replace(",", ".")) is not None
    ]
    with_comma = [(n, cell) for n, cell in cells if "," in cell]
    if not with_comma:
        return rows
    if any("." in cell for _, cell in cells) or all(_THOUSANDS.fullmatch(cell) for _, cell in with_comma):
        line, cell = with_comma[0]
        raise LyapxError(
            f"{path}, line {line}: the comma in '{cell}' is ambiguous. "
            "Write decimals with a point, and no thousands separators"
        )
    return {n: [cell.replace(",", ".") for cell in row] for n, row in rows.items()}
