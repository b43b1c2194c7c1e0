"""The layouts of delta files, told apart by content and reduced to one record per forest."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files import fits_io
from lyapx.maths.units import Array

log = logging.getLogger("lyapx")

P1D_TABLES = "picca P1D tables"
BAO_TABLES = "picca BAO tables"
IMAGES = "picca images"
QSONIC = "QSOnic tables"
RAW_MOCK = "raw mock tables"
TRANSMISSIONS = "LyaCoLoRe transmissions"

ROWS_PER_READ = 128

_DELTA = ("DELTA", "DELTA_BLIND")
_FLUX = ("F_LYA", "F", "TRANSMISSION")
_PIXEL_IMAGES = (*_DELTA, "WEIGHT", "CONT", "IVAR", "VAR_PIPE", "ETA", "VAR_LSS", "FUDGE")
_PIXEL_COLUMNS = (*_PIXEL_IMAGES, "LAMBDA", "LOGLAM", "RESO", "RESO_PIX")
_VECTOR_COLUMNS = ("RESOMAT", "DELTA_REALISATIONS")


@dataclass(frozen=True, eq=False)
class Record:
    """One forest as its file has it.

    Attributes:
        place: Where it is in the file, for messages.
        header: Values of the whole forest, by upper-case name. RA and DEC are in radians.
        columns: Values of its pixels, by upper-case name.
    """

    layout: str
    place: str
    header: dict[str, Any]
    columns: dict[str, Array]

    def number(self, key: str) -> float | None:
        """A finite number in the header, even if it is written as a string."""
        try:
            value = float(self.header[key])
        except (KeyError, TypeError, ValueError):
            return None
        return value if np.isfinite(value) else None


def read_records(path: Path, part: int = 0, parts: int = 1) -> Iterator[Record]:
    """The forests of a file, or one of several shares of them. A transmission's DELTA holds F − 1."""
    with fits_io.open_fits(path) as hdus:
        named = {fits_io.name_of(hdu): hdu for hdu in hdus}
        images = {name: hdu for name, hdu in named.items() if not fits_io.column_names(hdu)}
        if "METADATA" in named and any(name in images for name in _FLUX):
            yield from _transmissions(path, named, part, parts)
        elif "METADATA" in named and any(name in images for name in _DELTA):
            yield from _images(path, named, part, parts)
        elif any(name in fits_io.column_names(hdu) for hdu in hdus for name in _DELTA):
            yield from (_table(path, hdu) for hdu in hdus[1 + part :: parts])
        elif any(hdu.has_data() for hdu in hdus):
            raise LyapxError(
                f"{path} holds no deltas: expected tables or an image named DELTA or DELTA_BLIND, or an "
                "image F_LYA or F. If it is another kind of file, leave it out of input.deltas with a glob"
            )
        elif not hdus and part == 0:
            log.warning("%s has no bytes. It is taken for a file with no forests", path)


def with_wavelengths(record: Record) -> tuple[Record, Array]:
    """The rows of the record that have a wavelength, and those wavelengths in Å."""
    for name, column in record.columns.items():
        is_bad = column.dtype.kind not in "fiu" or column.ndim > 1 + (name in _VECTOR_COLUMNS)
        if is_bad and name in _PIXEL_COLUMNS + _VECTOR_COLUMNS:
            raise LyapxError(f"the column {name} does not hold numbers with one row for each pixel")
    name = next((name for name in ("LAMBDA", "LOGLAM") if name in record.columns), "")
    if not name:
        raise LyapxError("it has no column LAMBDA or LOGLAM")
    values = record.columns[name].astype(float)
    if not (known := np.isfinite(values)).all():
        record = replace(record, columns={key: column[known] for key, column in record.columns.items()})
        values = values[known]
    low, high = (1000, 30_000) if name == "LAMBDA" else (3, 4.5)
    if len(values) and not low <= values.min() <= values.max() <= high:
        unit = "Å" if name == "LAMBDA" else "log10 of Å"
        raise LyapxError(f"{name} spans {values.min():g} to {values.max():g}, and must be observed {unit}")
    return record, values if name == "LAMBDA" else 10**values


def _table(path: Path, hdu: Any) -> Record:
    place = f"HDU {hdu.get_extnum()}"
    if not any(name in fits_io.column_names(hdu) for name in _DELTA):
        raise LyapxError(f"{path}, {place}: no column DELTA or DELTA_BLIND, unlike the other HDUs")
    header = fits_io.header_of(hdu)
    if "DATASUM" in header:
        fits_io.verify(hdu)
    columns = fits_io.columns_of(hdu)
    return Record(_table_layout(header, columns), place, header, columns)


def _table_layout(header: dict[str, Any], columns: dict[str, Array]) -> str:
    if "RSNR" in header or "SMSCALE" in header:
        return QSONIC
    if "IVAR" in columns:
        for_p1d = "MEANRESO" in header or any(name in columns for name in ("DIFF", "RESO", "RESOMAT"))
        return P1D_TABLES if for_p1d or "CONT" not in columns else BAO_TABLES
    # picca's converter has no plate to record, and writes the ID in its place.
    converted = "THING_ID" in header and str(header.get("PLATE")) == str(header["THING_ID"])
    return RAW_MOCK if converted and np.all(columns.get("CONT", 0) == 1) else BAO_TABLES


def _images(path: Path, named: dict[str, Any], part: int, parts: int) -> Iterator[Record]:
    axis = next((name for name in ("LAMBDA", "LOGLAM") if name in named), None)
    if axis is None:
        raise LyapxError(f"{path} has no HDU LAMBDA or LOGLAM")
    grid = named[axis].read()
    images = {name: named[name] for name in _PIXEL_IMAGES if name in named}
    # The variance functions are the same for all forests, so they may be stored once.
    once = [name for name in ("ETA", "VAR_LSS", "FUDGE") if name in images]
    shared: dict[str, Array] = {
        name: images.pop(name).read() for name in once if list(images[name].get_dims()) == [len(grid)]
    }
    shared[axis] = grid
    for place, header, rows in _rows(path, named["METADATA"], images, len(grid), part, parts):
        inside = np.isfinite(next(iter(rows.values())))
        span = slice(inside.argmax(), len(grid) - inside[::-1].argmax())
        yield Record(IMAGES, place, header, {name: row[span] for name, row in (shared | rows).items()})


def _transmissions(path: Path, named: dict[str, Any], part: int, parts: int) -> Iterator[Record]:
    if "WAVELENGTH" not in named:
        raise LyapxError(f"{path} has no HDU WAVELENGTH")
    grid = named["WAVELENGTH"].read()
    images = {"F_LYA": next(named[name] for name in _FLUX if name in named)}
    for place, header, rows in _rows(path, named["METADATA"], images, len(grid), part, parts):
        header |= {name: np.radians(float(header[name])) for name in ("RA", "DEC") if name in header}
        yield Record(TRANSMISSIONS, place, header, {"LAMBDA": grid, "DELTA": rows["F_LYA"].astype(float) - 1})


def _rows(
    path: Path, metadata: Any, images: dict[str, Any], n_pixels: int, part: int, parts: int
) -> Iterator[tuple[str, dict[str, Any], dict[str, Array]]]:
    """For each forest: its place, its row of METADATA over that HDU's header, and its row of each image."""
    shared, table, count = fits_io.header_of(metadata), fits_io.columns_of(metadata), metadata.get_nrows()
    for name, image in images.items():
        if count and list(image.get_dims()) != [count, n_pixels]:
            raise LyapxError(
                f"{path}: {name} has shape {tuple(image.get_dims())}, "
                f"but there are {count} forests and {n_pixels} wavelengths"
            )
    for hdu in (metadata, *images.values()) if part == 0 else ():
        fits_io.verify(hdu)
    last = count * (part + 1) // parts
    for start in range(count * part // parts, last, ROWS_PER_READ):
        stop = min(start + ROWS_PER_READ, last)
        blocks = {name: image[start:stop, :] for name, image in images.items()}
        for row in range(start, stop):
            header = shared | {name: column[row] for name, column in table.items()}
            yield f"row {row + 1}", header, {name: block[row - start] for name, block in blocks.items()}
