"""The resolution of a forest, from the best source that its file has."""

from dataclasses import dataclass

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config.sections.data import MAX_RESOLUTION, Input
from lyapx.files.deltas import layouts
from lyapx.files.deltas.layouts import Record
from lyapx.files.deltas.missing import MissingKeys
from lyapx.maths.preparation.pixels import fill_gaps, matrix_rows, spread
from lyapx.maths.units import Array

_COLUMNS = {"matrix": "RESOMAT", "pixel": "RESO", "forest": "MEANRESO"}
_NO_RESOLUTION = (
    "the file carries no resolution. Give the spectrograph's Gaussian σ in km/s, without the pixel: "
    "about 80 for SDSS and 45 for DESI"
)


@dataclass(frozen=True, eq=False)
class Resolution:
    """The fields of a Forest, where they came from, and the pixels for which they can be trusted."""

    source: str
    sigma: float | Array = 0.0
    includes_pixel: bool = False
    matrix: Array | None = None
    sound: Array | bool = True


def read_resolution(record: Record, grid: Array, index: Array, usable: Array, options: Input) -> Resolution:
    """The resolution on the full grid, on which the record's rows have these indices."""
    wanted = options.resolution_source
    if wanted in ("auto", "matrix") and (columns := _matrix(record)) is not None:
        matrix, sound = matrix_rows(spread(columns, index, np.nan), usable)
        return Resolution("matrix RESOMAT", includes_pixel=True, matrix=matrix, sound=sound)
    if wanted in ("auto", "pixel") and "RESO" in record.columns:
        sigma = spread(record.columns["RESO"].astype(float), index, np.nan)
        if (known := usable & (sigma > 0) & (sigma <= MAX_RESOLUTION)).any():
            return _gaussian("σ per pixel, RESO", fill_gaps(sigma, known), record, grid, options)
    if wanted in ("auto", "forest") and (mean := record.number("MEANRESO") or 0) > 0:
        if mean > MAX_RESOLUTION:
            raise LyapxError(f"MEANRESO = {mean:g} is not a Gaussian σ in km/s")
        return _gaussian("σ per forest, MEANRESO", mean, record, grid, options)
    if wanted in _COLUMNS:
        raise LyapxError(f"input.resolution_source = {wanted}, but there is no usable {_COLUMNS[wanted]}")
    if options.resolution is not None:
        return Resolution("input.resolution, and the pixel", options.resolution)
    if record.layout in (layouts.RAW_MOCK, layouts.TRANSMISSIONS):
        return Resolution("the pixel alone")
    raise MissingKeys({"input.resolution": _NO_RESOLUTION})


def _matrix(record: Record) -> Array | None:
    if "RESOMAT" not in record.columns:
        return None
    columns = record.columns["RESOMAT"].astype(np.float32)
    columns = columns.reshape(len(columns), -1)
    if columns.shape[1] % 2 == 0:
        raise LyapxError(f"RESOMAT has {columns.shape[1]} diagonals, and must have an odd number")
    return columns if np.any(columns > 0) else None


def _gaussian(source: str, sigma: float | Array, record: Record, grid: Array, options: Input) -> Resolution:
    included = options.resolution_includes_pixel
    if included is None:
        included = bool(record.header["PIXINCL"]) if "PIXINCL" in record.header else _is_desi(record, grid)
    return Resolution(f"{source}, {'which includes' if included else 'and'} the pixel", sigma, included)


def _is_desi(record: Record, grid: Array) -> bool:
    """DESI derives σ from its matrix, which includes the pixel. SDSS's σ does not."""
    if record.layout == layouts.QSONIC or "TARGETID" in record.header:
        return True
    is_linear = abs((grid[-1] - grid[-2]) / (grid[1] - grid[0]) - 1) < 1e-7
    return "THING_ID" not in record.header and bool(is_linear)
