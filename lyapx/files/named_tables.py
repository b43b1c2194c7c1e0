"""Tables with named columns of numbers and IDs, in FITS or text."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files import fits_io
from lyapx.files.deltas.labels import ID_NAMES
from lyapx.files.tables import EXACT_IN_DOUBLE, read_cells, whole_number
from lyapx.maths.preparation.identity import PLACEHOLDER_IDS
from lyapx.maths.units import Array

_KEEP_DIGITS = "Write the catalogue again, keeping the IDs as 64-bit integers throughout"


@dataclass(frozen=True)
class NamedTable:
    """Upper-case column names, and the functions that read a column of numbers or of IDs by name."""

    path: Path
    names: list[str]
    numbers: Callable[[str], Array]
    ids: Callable[[str], Array]

    def choose(self, spellings: Sequence[str], read: Callable[[str], Array], key: str) -> str | None:
        """The one of these columns that is present. Several must agree."""
        present = [name for name in spellings if name in self.names]
        for other in present[1:]:
            if not np.array_equal(read(present[0]), read(other), equal_nan=True):
                raise self.ambiguous([present[0], other], key)
        return present[0] if present else None

    def id_column(self, key: str) -> str | None:
        """A plain ID is the quasar's only if nothing else is: it may number the absorbers."""
        return self.choose(ID_NAMES, self.ids, key) or self.choose(["ID"], self.ids, key)

    def ambiguous(self, names: Sequence[str], key: str) -> LyapxError:
        return LyapxError(f"{self.path} has the columns {' and '.join(names)}. Say which to use in {key}")

    def require(self, names: Sequence[str], key: str) -> None:
        for name in names:
            if name not in self.names:
                raise LyapxError(f"{key}: {self.path} has no column {name}; it has {' '.join(self.names)}")


def check_digits(ids: Array, path: Path, name: str) -> None:
    """Refuse integers that once passed through a double or a spreadsheet, which rounds all the large ones."""
    large = np.unique(ids[(ids >= EXACT_IN_DOUBLE) & (ids < 2**62)])
    # Twenty true IDs would all be even once in a million catalogues.
    if len(large) >= 20 and (np.all(large.astype(float).astype(np.int64) == large) or not np.any(large % 10)):
        raise LyapxError(
            f"{path}: every large {name} is a rounded number, such as {large[0]}, so their last digits were "
            f"lost. {_KEEP_DIGITS}"
        )


@contextmanager
def open_table(path: Path, marks: Sequence[str], unnamed: Sequence[str] = ()) -> Iterator[NamedTable]:
    """The table of a text file, or that of a FITS file which has one of the columns in `marks`.

    `unnamed` are the columns of a text file that has that many, and no header.
    """
    if not fits_io.is_fits(path):
        yield _text_table(path, unnamed)
        return
    with fits_io.open_fits(path) as hdus:
        tables = [hdu for hdu in hdus if fits_io.column_names(hdu)]
        tables = [hdu for hdu in tables if set(marks) & set(fits_io.column_names(hdu))] or tables[:1]
        tables = [hdu for hdu in tables if fits_io.name_of(hdu) in ("DLACAT", "BALCAT")] or tables
        if len(tables) != 1:
            raise LyapxError(f"{path} must hold one table with {' or '.join(marks)}; it has {len(tables)}")
        yield _fits_table(path, tables[0])


def _text_table(path: Path, unnamed: Sequence[str]) -> NamedTable:
    cells = read_cells(path)
    names = [name.upper().replace(" ", "_") for name in cells.names]
    if not names and len(unnamed) == cells.width:
        names = list(unnamed)

    def column(name: str) -> int:
        if names.count(name) > 1:
            raise LyapxError(f"{path} has {names.count(name)} columns called {name}. Rename all but one")
        return names.index(name)

    return NamedTable(
        path,
        names,
        numbers=lambda name: cells.numbers(column(name)),
        ids=lambda name: cells.integers(column(name)),
    )


def _fits_table(path: Path, hdu: Any) -> NamedTable:
    names = fits_io.column_names(hdu)

    def read(name: str) -> Array:
        # Quasar catalogues have hundreds of columns, so they are read one by one.
        return hdu.read_column(names.index(name)) if hdu.get_nrows() else np.zeros(0)

    def numbers(name: str) -> Array:
        if (values := read(name)).dtype.kind not in "iuf":
            raise LyapxError(f"{path}: {name} must hold numbers, not {values.dtype.name}")
        return values.astype(float)

    return NamedTable(path, names, numbers=numbers, ids=lambda name: _exact_ids(read(name), path, name))


def _exact_ids(values: Array, path: Path, name: str) -> Array:
    """64-bit integers from a FITS column of any type. NaN becomes a placeholder."""
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), PLACEHOLDER_IDS[0], values)
        largest = 2 ** (np.finfo(values.dtype).nmant + 1)
        if len(bad := values[np.abs(values) >= largest]):
            raise LyapxError(
                f"{path}: {name} is stored as {values.dtype.name}, which rounds IDs above {largest}, and it "
                f"holds {bad[0]:.0f}. {_KEEP_DIGITS}"
            )
        bad = values[values != np.rint(values)]
    elif values.dtype.kind in "iu":
        bad = values[values > np.iinfo(np.int64).max]
    else:
        words = values.astype(str).ravel()
        parsed = [whole_number(word) for word in words]
        bad = words[[number is None for number in parsed]]
        values = np.reshape([number or 0 for number in parsed], values.shape)
    if len(bad):
        raise LyapxError(f"{path}: {name} must hold 64-bit whole numbers, and it holds {bad[0]}")
    return values.astype(np.int64)
