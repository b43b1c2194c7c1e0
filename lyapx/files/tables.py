"""Tables of numbers in text files, as codes, people and spreadsheets save them.

NumPy's and astropy's readers take a row of totals for data, and do not read decimal commas.
"""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.text import read_text, to_number
from lyapx.maths.units import Array

_COMMENT = re.compile(r"#|%|//|!")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|[A-Z]+[!?])")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SUMMARY = re.compile(
    r"""[\s,;|"']*((grand |sub-?)?totals?|sum|mean|average|median)(?![^\s,;|"':])[\s,;|"':]*[-+.\d]""",
    re.IGNORECASE,
)
# Double precision holds every whole number below this.
EXACT_IN_DOUBLE = 2**53


@dataclass(frozen=True)
class TextTable:
    """The cells of a table.

    Attributes:
        names: Lower-case column names without units, from the last line above the data; may be empty.
        rows: The cells of each data row, by line number. Decimal commas are already points.
        header: The lines above the data, as they were written.
    """

    path: Path
    names: list[str]
    rows: dict[int, list[str]]
    header: list[str]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(next(iter(self.rows.values())))

    def select(self, spellings: Mapping[str, str]) -> Array:
        """(rows, len(spellings)) the columns whose names match these patterns, or else the first ones."""
        wanted = ", ".join(spellings)
        if self.width < len(spellings):
            raise LyapxError(f"{self.path} has {self.width} column(s), and needs {len(spellings)}: {wanted}")
        named = [self._find(quantity, pattern) for quantity, pattern in spellings.items()]
        if None not in named:
            return np.column_stack([self.numbers(column) for column in named if column is not None])
        if any(column not in (None, place) for place, column in enumerate(named)):
            raise LyapxError(f"{self.path}: the columns must be {wanted}; found {', '.join(self.names)}")
        values = np.column_stack([self.numbers(column) for column in range(len(spellings))])
        first = values[:, 0]
        if self.width > len(spellings) and first[0] in (0, 1) and np.all(np.diff(first) == 1):
            raise LyapxError(f"{self.path}: the first of its {self.width} columns counts the rows. Remove it")
        return values

    def _find(self, quantity: str, pattern: str) -> int | None:
        columns = [column for column, name in enumerate(self.names) if re.fullmatch(pattern, name)]
        # A column with the plain name wins over other spellings.
        columns = [column for column in columns if self.names[column] == quantity.lower()] or columns
        if len(columns) > 1:
            rivals = " and ".join(self.names[column] for column in columns)
            raise LyapxError(f"{self.path}: the columns {rivals} could each be {quantity}. Keep one")
        return columns[0] if columns else None

    def numbers(self, column: int) -> Array:
        """(rows,) a column of finite floats."""
        values = np.array([to_number(row[column]) for row in self.rows.values()], dtype=float)
        if not np.isfinite(values).all():
            raise self._bad_cell(int(np.argmin(np.isfinite(values))), column, "a finite number")
        return values

    def integers(self, column: int) -> Array:
        """(rows,) a column of exact 64-bit integers."""
        values = [whole_number(row[column]) for row in self.rows.values()]
        if None in values:
            raise self._bad_cell(values.index(None), column, "a whole number with all its digits")
        return np.array(values, dtype=np.int64)

    def _bad_cell(self, index: int, column: int, expected: str) -> LyapxError:
        line, row = list(self.rows.items())[index]
        return LyapxError(
            f"{self.path}, line {line}, column {column + 1}: expected {expected}, got '{row[column][:40]}'"
        )


def whole_number(word: str) -> int | None:
    """The 64-bit integer that a word spells. None also if it is a float that may have lost digits."""
    word = word.strip().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?\d{1,19}", word, re.ASCII):
        return int(word) if abs(int(word)) < 2**63 else None
    rounded = to_number(word)
    if rounded is None or not abs(rounded) < 2**63:
        return None
    exact = Decimal(word.lower().replace("d", "e"))
    shows_units_digit = int(exact.as_tuple().exponent) <= 0
    was_a_large_double = abs(rounded) >= EXACT_IN_DOUBLE and exact in (
        Decimal(rounded),
        Decimal(repr(rounded)),
    )
    return int(exact) if exact == int(exact) and shows_units_digit and not was_a_large_double else None


def read_lines(path: Path) -> dict[int, str]:
    """The lines that hold something, by number. A spreadsheet's error must not pass for a comment."""
    lines = {n: line for n, line in enumerate(read_text(path).split("\n"), 1) if re.search(r"\w", line)}
    for n, line in lines.items():
        if "#" in line and (error := _SPREADSHEET_ERROR.match(line, line.index("#"))):
            raise LyapxError(f"{path}, line {n}: expected a number, got '{error[0]}'")
        if summary := _SUMMARY.match(line):
            raise LyapxError(
                f"{path}, line {n}: '{summary[1]}' marks a summary of other rows. Remove the line"
            )
    return lines


def refuse_sum_row(path: Path, rows: Mapping[int, list[float]]) -> None:
    """Refuse a last row that is the sum of the others, as a spreadsheet adds it, with no label."""
    values = np.array(list(rows.values()))
    if len(values) > 2 and values[-1].any() and np.allclose(values[:-1].sum(axis=0), values[-1], atol=0):
        raise LyapxError(f"{path}, line {max(rows)}: it is the total of the rows above. Remove the line")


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
    before = max((n for n, line in bare.items() if n < start and line.strip()), default=None)
    if before and _is_damaged_row(cells := _split(bare[before], delimiter), rows[start]):
        start, rows = before, {before: cells, **rows}
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows.values())
    rows = {n: row[margin:] for n, row in rows.items()}
    width = len(rows[start])
    for n, row in rows.items():
        if len(row) != width:
            raise LyapxError(f"{path}, line {n}: {len(row)} column(s), but line {start} has {width}")
    header = [line for n, line in lines.items() if n < start]
    above = [_names(line, delimiter, margin) for line in header]
    names = next((names for names in reversed(above) if len(names) == width), [])
    rows = _with_decimal_points(rows, path)
    refuse_sum_row(path, {n: [_number_or_zero(cell) for cell in row] for n, row in rows.items()})
    return TextTable(path, names, rows, header)


def _number_or_zero(cell: str) -> float:
    value = to_number(cell)
    return value if value is not None and abs(value) < 1e300 else 0.0


def _is_data(line: str) -> bool:
    """Whether numbers make up half of the line. A row with a typing error must not pass for a title."""
    numeric = [to_number(word) is not None for word in re.findall(r"""[^\s,;|"']+""", line)]
    return any(numeric) and (
        sum(numeric) > len(numeric) / 2 or (numeric[0] and 3 * sum(numeric) >= len(numeric))
    )


def _is_damaged_row(cells: list[str], first_row: list[str]) -> bool:
    """Whether the line above the data is a row with a bad cell, not a title like "Table 1" or "z: 2.4"."""
    has_decimal = any("." in cell and to_number(cell) is not None for cell in cells)
    return len(cells) == len(first_row) and has_decimal and not re.search("[=:]", "".join(cells))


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
    # CLASS numbers its columns, as in 1:k, and puts their powers outside the brackets.
    line = re.sub(r"(?<!\w)\d+:|(?<=\s)\^\d", "", line)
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
