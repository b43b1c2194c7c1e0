"""What a forest's header says of it: ID, position, blinding, plates and continuum order."""

import re
from itertools import product

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.deltas import layouts
from lyapx.files.deltas.layouts import Record
from lyapx.files.deltas.missing import MissingKeys
from lyapx.files.deltas.origin import Origin

ID_NAMES = ("LOS_ID", "TARGETID", "THING_ID", "MOCKID")
RELEASED = ("none", "desi_m2", "desi_y1", "desi_y3")

FIBRES_PER_PETAL = 500
# Keeps DESI's petals apart from SDSS's plates.
FIRST_PETAL = 2**40

_NO_ORDER = (
    "no file records the order of the polynomial that was fitted to each continuum. "
    "It is 1 in most BAO runs and 0 or 1 in P1D runs; none suits true continua"
)


def read_id(record: Record) -> int:
    name = next((name for name in ID_NAMES if name in record.header), None)
    if name is None:
        raise LyapxError(f"it has no ID: expected one of {', '.join(ID_NAMES)}")
    text = str(record.header[name]).strip().removesuffix(".0")
    if not re.fullmatch(r"[+-]?\d+", text) or not -(2**63) <= int(text) < 2**63:
        raise LyapxError(f"{name} = {text} is not a 64-bit integer")
    return int(text)


def read_position(record: Record) -> tuple[float, float, float] | None:
    """RA in [0, 2π), DEC and the quasar's redshift, or None if one is not a finite number."""
    if absent := [name for name in ("RA", "DEC", "Z") if name not in record.header]:
        raise LyapxError(f"it has no {' or '.join(absent)}")
    ra, dec, z = record.number("RA"), record.number("DEC"), record.number("Z")
    if ra is None or dec is None or z is None or z <= 0:
        return None
    if abs(ra) > 2 * np.pi + 1e-6 or abs(dec) > np.pi / 2 + 1e-6:
        if record.layout == layouts.TRANSMISSIONS:
            raise LyapxError(f"RA = {np.degrees(ra):g}°, DEC = {np.degrees(dec):g}° is not on the sky")
        raise LyapxError(f"RA = {ra:g}, DEC = {dec:g} must be in radians. Are they in degrees?")
    return ra % (2 * np.pi), min(max(dec, -np.pi / 2), np.pi / 2), z


def read_blinding(record: Record) -> str:
    untagged = "unknown" if "DELTA_BLIND" in record.columns else "none"
    return str(record.header.get("BLINDING", untagged)).strip().lower()


def read_plates(record: Record) -> list[int]:
    """A code for each SDSS plate, or DESI tile and petal, on which the quasar was observed.

    picca writes 0 for what it does not know. No tile or plate has that number, but a petal does.
    """
    tiles = _integers(record, "TILEID") or _integers(record, "TILE")
    petals = _integers(record, "PETAL") or _integers(record, "PETAL_LOC")
    if not any(petals):
        petals = [fibre // FIBRES_PER_PETAL for fibre in _integers(record, "FIBER")] or petals
    if any(tiles) and petals:
        pairs = zip(tiles, petals, strict=True) if len(tiles) == len(petals) else product(tiles, petals)
        return sorted({FIRST_PETAL + 10 * tile + petal for tile, petal in pairs if tile})
    plates = _integers(record, "PLATE") or _integers(record, "PMF")[:1]
    if any(plates):
        return sorted(set(plates) - {0})
    if plates or (tiles and not any(tiles)):
        raise LyapxError(
            f"its {'PLATE' if plates else 'TILEID or TILE'} is 0, picca's placeholder for an unknown one, so "
            "systematics.exclude_same_plate cannot tell which pairs to leave out"
        )
    raise LyapxError(
        "systematics.exclude_same_plate needs PLATE, or TILEID (or TILE) and PETAL, and it has neither"
    )


def _integers(record: Record, key: str) -> list[int]:
    """picca joins those of several exposures with dashes or commas, with or without brackets."""
    # A NumPy integer inside a list is written with its type, as in [np.int32(80605)].
    text = re.sub(r"int\d+", "", str(record.header.get(key, "")))
    return [int(word) for word in re.findall(r"\d{1,17}", text)]


def read_continuum_order(record: Record, origin: Origin) -> int | None:
    """The order that the run recorded. −1 or "none" means that no continuum was fitted."""
    # picca's converter writes ORDER = 1, though it fits nothing.
    if record.layout in (layouts.TRANSMISSIONS, layouts.RAW_MOCK):
        return None
    order = record.header.get("ORDER")
    if order is None and (order := origin.continuum_order) is None:
        raise MissingKeys({"weights.continuum_order": _NO_ORDER})
    text = str(order).lower().removesuffix(".0")
    if not re.fullmatch(r"none|-1|\d|10", text):
        raise MissingKeys(
            {"weights.continuum_order": f"the recorded order, {order}, is not one from 0 to 10"}
        )
    return int(text) if text.isdigit() else None
