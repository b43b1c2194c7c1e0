"""From the records of a delta file to forests."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.deltas import labels, layouts
from lyapx.files.deltas.conventions import find_conventions
from lyapx.files.deltas.layouts import Record, read_records, with_wavelengths
from lyapx.files.deltas.missing import MissingKeys
from lyapx.files.deltas.noise import Conventions, Noise, choose_route, read_noise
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


@dataclass(frozen=True, eq=False)
class Reading:
    """A forest before any cut, and how it was read.

    Attributes:
        diff: The column DIFF on the forest's grid, in units of δ, or None.
        conflict: How its file contradicts itself, if it does in a way that the config does not settle.
        misread_before: What a result that records no version of the readers got wrong in this forest.
    """

    forest: Forest
    layout: str
    blinding: str
    noise: Noise
    diff: Array | None
    resolution_source: str
    snr: float
    plates: list[int]
    conflict: str | None
    misread_before: tuple[str, ...]


def read_forests(
    path: Path,
    origin: Origin,
    config: Config,
    part: int = 0,
    parts: int = 1,
    conventions: Conventions | None = None,
) -> Iterator[Reading | str]:
    """Each forest of a file (or of a share of it), or the reason why it cannot be used.

    `conventions` are those of its folder. By default they are found from this file alone.
    """
    conventions = conventions or find_conventions([path], origin, config.input)
    for record in read_records(path, part, parts):
        try:
            yield _read(record, origin, conventions, config)
        except MissingKeys as error:
            raise MissingKeys(error.reasons, f"{path} ({record.layout})") from None
        except LyapxError as error:
            raise LyapxError(f"{path}, {record.place}: {error}") from None


def _read(record: Record, origin: Origin, conventions: Conventions, config: Config) -> Reading | str:
    quasar, position = labels.read_id(record), labels.read_position(record)
    if position is None:
        return "no valid position or redshift"
    record, wavelength = with_wavelengths(record)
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
        lambda: read_noise(record, wavelength, origin, conventions, config.input),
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
        native_grid=resolution.native_grid,
    )
    plates = labels.read_plates(record) if config.systematics.exclude_same_plate else []
    conflict = resolution.conflict or (noise.conflict if config.input.noise == "auto" else None)
    return Reading(
        forest=forest,
        layout=record.layout,
        blinding=blinding,
        noise=noise,
        diff=_diff(record, index),
        resolution_source=resolution.source,
        snr=_snr(record, forest),
        plates=plates,
        conflict=conflict,
        misread_before=_misread_before(record, forest, conventions, conflict, config),
    )


def _misread_before(
    record: Record, forest: Forest, conventions: Conventions, conflict: str | None, config: Config
) -> tuple[str, ...]:
    route = choose_route(record, config.input)
    is_from_picca = route in ("flux_ivar", "weights")
    stack_was_right = conventions.stack_in_delta == (route == "flux_ivar" or conventions.stack_in_weight)
    faults = {
        "it missed the rebinning of the pixels, which makes P1D too high": forest.native_grid is not None,
        "it applied η twice": route == "eta_ivar" and conventions.eta_in_ivar,
        "it took var_lss from a spline": is_from_picca and conventions.interpolation == "nearest",
        "it mistook whether STACK was applied": is_from_picca and not stack_was_right,
        "it marginalised a continuum that was never fitted": (
            record.layout == layouts.RAW_MOCK and config.weights.continuum_order == "auto"
        ),
        "it used forests whose columns contradict one another": conflict is not None,
    }
    return tuple(fault for fault, applies in faults.items() if applies)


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
    if tag not in labels.RELEASED and not config.may_read_blinded:
        reason = (
            f"its blinding tag is {tag}, not a released one ({', '.join(labels.RELEASED)}). The deltas are "
            "unaltered, so a P3D would reveal the BAO position. Set yes only if you may unblind them, or "
            "else set blinding.seed_file"
        )
        raise MissingKeys({"input.allow_blinded": reason})
    return tag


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


def _diff(record: Record, index: Array) -> Array | None:
    column = record.columns.get("DIFF")
    if column is None or column.dtype.kind != "f" or column.ndim != 1:
        return None
    return spread(column.astype(float), index, 0)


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
