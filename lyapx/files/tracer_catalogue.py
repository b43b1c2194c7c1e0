"""Catalogues of tracers: DESI's, SDSS's DRQ, LyaCoLoRe's master file, and plain tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.deltas.labels import ID_NAMES
from lyapx.files.named_tables import NamedTable, check_digits, open_table
from lyapx.maths.preparation.identity import ARCSECOND
from lyapx.maths.preparation.tracers import first_of_duplicates
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array

# The first name that a table has is taken.
_RA = ("TARGET_RA", "RA", "RA_DEG", "RAJ2000", "RA_J2000", "ALPHA_J2000", "PLUG_RA")
_DEC = ("TARGET_DEC", "DEC", "DEC_DEG", "DEJ2000", "DECJ2000", "DEC_J2000", "DELTA_J2000", "PLUG_DEC")
_Z = ("Z", "Z_QSO_RSD", "Z_VI", "REDSHIFT", "Z_SPEC", "ZSPEC", "Z_QSO", "ZQSO")
_ABSORBER_Z = ("Z_DLA", "ZDLA", "Z_DLA_RSD", "Z_ABS", "ZABS")

# No object has a higher redshift, so 99 and the like stand for a missing one.
HIGHEST_Z = 20.0
_MISSING_ANGLES = (-99.0, -999.0, -9999.0)
# One redshift is suspect if this many tracers have it, and also this fraction of them.
SUSPECT_COUNT, SUSPECT_SHARE = 20, 0.1


@dataclass(frozen=True, eq=False)
class TracerCatalogue:
    """The tracers that a file gives between the z nodes, the columns that were read, and what was wrong."""

    tracers: Tracers
    n_rows: int
    columns: list[str]
    warnings: list[str]

    def describe(self) -> str:
        """One line."""
        z = self.tracers.z
        return (
            f"{len(z)} of {self.n_rows} tracers are used, at z = {z.min():.2f} to {z.max():.2f}, "
            f"from the columns {' '.join(self.columns)}"
        )


def read_tracers(config: Config) -> TracerCatalogue:
    """The catalogue that [tracers] names."""
    section, path = config.tracers, config.tracers.catalogue
    if path is None:
        raise LyapxError("tracers.catalogue names no file")
    marks = [section.columns[0].upper()] if section.columns else _RA
    with open_table(path, marks, unnamed=("RA", "DEC", "Z")) as table:
        names = [name.upper() for name in section.columns] if section.columns else _usual_columns(table)
        table.require(names, "tracers.columns")
        ra, dec, z = (_one_in_each_row(table, name) for name in names[:3])
        ids = table.ids(names[3]) if len(names) > 3 else np.full(len(z), -1)
        check_digits(ids, path, names[-1])
        weight = np.ones(len(z))
        if section.weight is not None:
            names.append(section.weight.upper())
            table.require(names[-1:], "tracers.weight")
            weight = _one_in_each_row(table, names[-1])

    has_z = (z > 0) & (z < HIGHEST_Z)
    has_position = np.isfinite(ra + dec) & ((ra != 0) | (dec != 0)) & ~np.isin(dec, _MISSING_ANGLES)
    warnings = _left_out(~has_z, f"have no redshift, such as {names[2]} =", z)
    warnings += _left_out(has_z & ~has_position, f"have no position, such as {names[1]} =", dec)
    usable = has_z & has_position
    _check_values(path, names, ra=ra[usable], dec=dec[usable], weight=weight[usable])

    tracers = Tracers(ra=np.radians(ra), dec=np.radians(dec), z=z, weight=weight, id=ids).where(usable)
    is_first = first_of_duplicates(tracers, config.input.match_radius * ARCSECOND)
    reason = f"repeat an earlier one's redshift and position or ID, such as {names[0]} ="
    warnings += _left_out(~is_first, reason, ra[usable])
    lowest, highest = config.bins.z[[0, -1]]
    inside = tracers.where(is_first).between(lowest, highest)
    if not inside.weight.sum() > 0:
        found = f"{tracers.z.min():.3g} to {tracers.z.max():.3g}" if len(tracers) else "no usable value"
        raise LyapxError(
            f"{path}: no tracer with any weight lies between the outer nodes of bins.z, {lowest:.3g} and "
            f"{highest:.3g}. Its column {names[2]} holds {found}"
        )
    warnings += _shared_redshift(inside.z)
    return TracerCatalogue(
        inside, n_rows=len(z), columns=names, warnings=[f"{path}: {each}" for each in warnings]
    )


def _usual_columns(table: NamedTable) -> list[str]:
    def first_of(spellings: Sequence[str]) -> str | None:
        return next((name for name in spellings if name in table.names), None)

    z, absorber_z = first_of(_Z), first_of(_ABSORBER_Z)
    if z and absorber_z:
        raise table.ambiguous([z, absorber_z], "tracers.columns")
    names = [first_of(_RA), first_of(_DEC), z or absorber_z]
    if None in names:
        raise LyapxError(
            f"{table.path} must have the columns RA, DEC and Z, or just three with no names. It has "
            f"{' '.join(table.names[:40]) or 'no header'}. Give any other names in tracers.columns"
        )
    return [name for name in (*names, first_of([*ID_NAMES, "ID"])) if name is not None]


def _one_in_each_row(table: NamedTable, name: str) -> Array:
    values = table.numbers(name)
    if values.ndim != 1:
        raise LyapxError(
            f"{table.path}: {name} must have one number in each row, and it has {values[0].size}"
        )
    return values


def _check_values(path: Path, names: list[str], *, ra: Array, dec: Array, weight: Array) -> None:
    if len(bad := dec[np.abs(dec) > 90]):
        raise LyapxError(f"{path}: {names[1]} is {bad[0]:g}, beyond ±90°. Are RA and DEC swapped?")
    if len(bad := ra[np.abs(ra) > 360]):
        raise LyapxError(f"{path}: {names[0]} is {bad[0]:g}, but must be in degrees")
    if len(bad := weight[~(np.isfinite(weight) & (weight >= 0))]):
        raise LyapxError(
            f"{path}: a weight in {names[-1]} is {bad[0]:g}. They must be finite, and not negative"
        )


def _left_out(is_bad: Array, reason: str, values: Array) -> list[str]:
    if not is_bad.any():
        return []
    return [f"{np.count_nonzero(is_bad)} tracer(s) {reason} {values[is_bad][0]:.10g}. They are left out"]


def _shared_redshift(z: Array) -> list[str]:
    values, counts = np.unique(z, return_counts=True)
    if counts.max() < max(SUSPECT_COUNT, SUSPECT_SHARE * len(z)):
        return []
    return [
        f"{counts.max()} tracers have exactly z = {values[counts.argmax()]:g}. If that is a placeholder, "
        "remove them: they would dilute the signal"
    ]
