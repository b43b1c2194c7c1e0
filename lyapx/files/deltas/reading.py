"""From the records of a delta file to forests."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.deltas import labels, layouts
from lyapx.files.deltas.layouts import Record, read_records
from lyapx.files.deltas.missing import MissingKeys
from lyapx.files.deltas.noise import Noise, read_noise
from lyapx.files.deltas.origin import Origin
from lyapx.files.deltas.resolution import read_resolution
from lyapx.maths.forest import Forest
from lyapx.maths.preparation.pixels import regular_grid, spread
from lyapx.maths.preparation.selection import TOO_FEW_IN_FILE
from lyapx.maths.units import Array

# A pixel noisier than this has no weight at any precision.
MAX_NOISE = 1e20
# A transmission spans the whole spectrograph. This is its forest, in Å, unless cuts.rest_frame is set.
TRANSMISSION_REST_FRAME = np.array([1040.0, 1200.0])

_VECTOR_COLUMNS = ("RESOMAT", "DELTA_REALISATIONS")
_PIXEL_COLUMNS = ("LAMBDA", "LOGLAM", "DELTA", "DELTA_BLIND", "IVAR", "WEIGHT", "CONT", "RESO")


@dataclass(frozen=True, eq=False)
class Reading:
    """A forest before any cut, and how it was read."""

    forest: Forest
    layout: str
    blinding: str
    noise: Noise
    resolution_source: str
    snr: float
    plates: list[int]


def read_forests(
    path: Path, origin: Origin, config: Config, part: int = 0, parts: int = 1
) -> Iterator[Reading | str]:
    """Each forest of a file (or of a share of it), or the reason why it cannot be used."""
    for record in read_records(path, part, parts):
        try:
            yield _read(record, origin, config)
        except MissingKeys as error:
            raise MissingKeys(error.reasons, f"{path} ({record.layout})") from None
        except LyapxError as error:
            raise LyapxError(f"{path}, {record.place}: {error}") from None


def _read(record: Record, origin: Origin, config: Config) -> Reading | str:
    quasar, position = labels.read_id(record), labels.read_position(record)
    if position is None:
        return "no valid position or redshift"
    record, wavelength = _with_wavelengths(record)
    if record.layout == layouts.TRANSMISSIONS and len(wavelength) > 1:
        record, wavelength = _rebinned(record, wavelength, position[2], config)
    delta = _delta(record)
    present = np.asarray(np.isfinite(delta).all(axis=1)) & _has_weight(record)
    if np.count_nonzero(present) < 2:
        return TOO_FEW_IN_FILE
    grid, index = regular_grid(wavelength)
    present = spread(present, index, False)
    order = config.weights.continuum_order
    blinding, noise, resolution, order = _all_or_missing(
        lambda: _checked_blinding(record, config),
        lambda: read_noise(record, wavelength, origin, config.input),
        lambda: read_resolution(record, grid, index, present, config.input),
        lambda: labels.read_continuum_order(record, origin) if order == "auto" else order,
    )
    variance = spread(noise.variance, index, np.inf)
    usable = present & resolution.sound & (variance < MAX_NOISE)
    delta = np.where(usable, spread(delta, index, 0).T, 0)
    forest = Forest(
        quasar,
        *position,
        wavelength=grid,
        delta=delta[0] if len(delta) == 1 else delta,
        noise=np.where(usable, variance, np.inf),
        resolution=resolution.sigma,
        resolution_includes_pixel=resolution.includes_pixel,
        resolution_matrix=resolution.matrix,
        continuum_order=order,
    )
    plates = labels.read_plates(record) if config.systematics.exclude_same_plate else []
    return Reading(forest, record.layout, blinding, noise, resolution.source, _snr(record, forest), plates)


def _all_or_missing(*steps: Callable[[], Any]) -> list[Any]:
    """The result of each step. If some need keys, one error asks for them all."""
    results, reasons = [], {}
    for step in steps:
        try:
            results.append(step())
        except MissingKeys as error:
            reasons.update(error.reasons)
    if reasons:
        raise MissingKeys(reasons)
    return results


def _checked_blinding(record: Record, config: Config) -> str:
    tag = labels.read_blinding(record)
    if tag not in labels.RELEASED and not config.input.allow_blinded:
        reason = (
            f"its blinding tag is {tag}, not a released one ({', '.join(labels.RELEASED)}). The deltas are "
            "unaltered, so a P3D would reveal the BAO position. Set yes only if you may unblind them"
        )
        raise MissingKeys({"input.allow_blinded": reason})
    return tag


def _with_wavelengths(record: Record) -> tuple[Record, Array]:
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


def _rebinned(record: Record, wavelength: Array, z_quasar: float, config: Config) -> tuple[Record, Array]:
    """The forest of a transmission, averaged over groups of pixels that are the same for all forests."""
    factor = config.input.transmission_rebin
    count = len(wavelength) // factor
    wavelength, delta = (
        values[: count * factor].reshape(count, factor) @ np.full(factor, 1 / factor)
        for values in (wavelength, record.columns["DELTA"])
    )
    limits = TRANSMISSION_REST_FRAME if config.cuts.rest_frame is None else config.cuts.rest_frame
    span = slice(*wavelength.searchsorted(limits * (1 + z_quasar)))
    return replace(record, columns={"DELTA": delta[span]}), wavelength[span]


def _delta(record: Record) -> Array:
    """(rows, realisations), in the precision of the file."""
    name = next(name for name in ("DELTA_REALISATIONS", "DELTA", "DELTA_BLIND") if name in record.columns)
    column = record.columns[name]
    column = column.astype(np.float32 if column.dtype.itemsize == 4 else float)
    return column if column.ndim == 2 else column[:, None]


def _has_weight(record: Record) -> Array | bool:
    """A P1D table takes its noise from IVAR, and may leave all of WEIGHT blank."""
    if "WEIGHT" not in record.columns:
        return True
    weighted = record.columns["WEIGHT"] > 0
    return weighted if weighted.any() or record.layout != layouts.P1D_TABLES else True


def _snr(record: Record, forest: Forest) -> float:
    """MEANSNR, or else the mean of 1/√N."""
    if (snr := record.number("MEANSNR")) is not None:
        return snr
    with np.errstate(divide="ignore"):
        return float(np.sum(1 / np.sqrt(forest.noise))) / max(int(forest.usable.sum()), 1)
