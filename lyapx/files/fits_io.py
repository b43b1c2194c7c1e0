"""Opening FITS files so that damage is named, never read past."""

import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import fitsio
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.text import open_binary
from lyapx.maths.units import Array

BLOCK = 2880


def is_fits(path: Path) -> bool:
    """Whether a file, gzipped or not, starts as FITS files do."""
    with _named_damage(path), open_binary(path) as file:
        return file.read(6) == b"SIMPLE"


@contextmanager
def open_fits(path: Path) -> Iterator[list[Any]]:
    """The HDUs of a whole file; none if it has no bytes. Damage met inside the block is named too."""
    with _named_damage(path), ExitStack() as stack:
        with open_binary(path) as file:
            start = file.read(6)
        if not start:
            yield []
            return
        if start != b"SIMPLE":
            raise LyapxError(f"{path} is not a FITS file")
        name = str(path)
        if not re.fullmatch(r"[\w/.+-]*[a-zA-Z]", name, re.ASCII) or re.search(r"\.Z|\.bz2", name):
            # CFITSIO would take brackets, parentheses and the like in the name for instructions.
            name = f"/dev/fd/{stack.enter_context(open(path, 'rb')).fileno()}"
        stack.enter_context(warnings.catch_warnings(action="ignore", category=fitsio.FITSRuntimeWarning))
        hdus = list(stack.enter_context(fitsio.FITS(name)))
        _check_length(path, hdus[-1].get_offsets()["data_end"])
        yield hdus


@contextmanager
def _named_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, UnicodeError, zlib.error) as error:
        if isinstance(error, OSError) and error.strerror:
            raise LyapxError(f"cannot read {path}: {error.strerror}") from None
        raise LyapxError(f"{path} is truncated or corrupt: {str(error).strip().splitlines()[0]}") from None


def _check_length(path: Path, expected: int) -> None:
    """CFITSIO takes a broken header for the end of the file, and does not notice that a gzip is cut short."""
    with open(path, "rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
        size = file.seek(-4, os.SEEK_END) + 4
        if is_gzipped and int.from_bytes(file.read(4), "little") == expected % 2**32:
            return
    with open_binary(path) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(min(expected, size))
        if size < expected or file.read(BLOCK).strip(b"\0 \n"):
            raise EOFError(f"it holds {size} bytes, but its readable headers describe {expected}")


def header_of(hdu: Any) -> dict[str, Any]:
    """The header by upper-case keyword, with strings stripped. Blank values are left out."""
    header = {}
    for card in hdu.read_header_list():
        value = card.get("value")
        if isinstance(value, str):
            value = value.strip()
        if card["name"] and value is not None and value != "":
            header[card["name"].upper()] = value
    return header


def name_of(hdu: Any) -> str:
    return hdu.get_extname().strip().upper()


def column_names(hdu: Any) -> list[str]:
    """In upper case; none for an image."""
    return [] if hdu.get_exttype() == "IMAGE_HDU" else [name.strip().upper() for name in hdu.get_colnames()]


def columns_of(hdu: Any) -> dict[str, Array]:
    """The columns of a table, by upper-case name."""
    table = hdu.read() if hdu.get_nrows() else np.zeros(0, hdu.get_rec_dtype()[0])
    return {name.strip().upper(): table[name] for name in table.dtype.names or ()}


def verify(hdu: Any) -> None:
    """Check the data against DATASUM, if there is one. A header that was edited later is no fault."""
    try:
        if "DATASUM" in header_of(hdu):
            hdu.verify_checksum()
    except ValueError as error:
        if "data" in str(error):
            raise OSError(f"the data of HDU {hdu.get_extnum()} do not match their checksum") from None
