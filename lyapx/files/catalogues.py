"""Catalogues of DLAs and of BAL quasars, in FITS or text."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.deltas.labels import ID_NAMES
from lyapx.files.named_tables import NamedTable, check_digits, open_table
from lyapx.maths.preparation.absorbers import Absorbers, Troughs
from lyapx.maths.preparation.identity import PLACEHOLDER_IDS
from lyapx.maths.units import Array

_ABSORBER_Z = ("Z_DLA", "ZDLA", "Z_DLA_RSD", "Z_ABS", "ZABS", "Z_ABSORBER", "DLA_Z")
_COLUMN_DENSITY = ("NHI", "NHI_DLA", "N_HI_DLA", "LOG_NHI", "LOGNHI", "N_HI")
_ABSORBER_ROW = np.dtype([("id", "i8"), ("z", "f8"), ("log_column", "f8")])
_ANY_Z = re.compile(r"Z.*|.*_Z|.*REDSHIFT.*")
# Columns that look like a redshift, and are the quasar's, an error or a flag.
_NOT_ABSORBER_Z = re.compile(r".*(QSO|QUASAR|ERR|WARN|CONF|SIG).*|Z_?(Q|EM|VI|PCA|PIPE|LYA)")

# For each index of a BAL, its column and the narrowest trough that it counts, in km/s.
_BAL_INDICES = {"ai": ("AI_CIV", 450), "bi": ("BI_CIV", 2000)}
# Catalogues search up to 25,000 km/s, and the fastest known outflows reach about 0.2 c.
MAX_OUTFLOW = 100_000.0


def read_absorbers(path: Path, columns: Sequence[str] | None = None) -> Absorbers:
    """The DLAs in a table of quasar ID, absorber redshift and log10 N_HI, which `columns` may name."""
    rows = absorber_rows(path, columns)
    # A row that is repeated would double the absorber's optical depth.
    rows = np.unique(rows[~np.isin(rows["id"], PLACEHOLDER_IDS)])
    z, log_column = rows["z"].copy(), rows["log_column"].copy()
    for name, values, low, high in (("redshift", z, 0, 10), ("log10 N_HI", log_column, 15, 24)):
        if len(bad := values[~((values >= low) & (values <= high))]):
            raise LyapxError(f"{path}: an absorber's {name} is {bad[0]:g}, outside {low} to {high}")
    return Absorbers(id=rows["id"].copy(), z=z, log_column=log_column)


def absorber_rows(path: Path, columns: Sequence[str] | None = None) -> Array:
    """Every entry of a DLA catalogue as it stands, with the fields id, z and log_column."""
    marks = [columns[2].upper()] if columns else _COLUMN_DENSITY
    with open_table(path, marks, unnamed=("ID", "Z", "NHI")) as table:
        names = [name.upper() for name in columns] if columns else _absorber_columns(table)
        table.require(names, "cuts.dla_columns")
        ids, z, log_column = _by_slot(table, names[0], names[1], names[2])
    # SDSS's quasar catalogue has a row of slots for each quasar, with −1 in the empty ones.
    is_empty = (z == -1) | (~(z > 0) & ~(log_column > 0))
    return np.rec.fromarrays([ids, z, log_column], dtype=_ABSORBER_ROW)[~is_empty]


def absorber_column_names(path: Path) -> list[str]:
    """All the columns of a DLA catalogue, in upper case."""
    with open_table(path, _COLUMN_DENSITY) as table:
        return table.names


def _absorber_columns(table: NamedTable) -> list[str]:
    key = "cuts.dla_columns"
    z = table.choose(_ABSORBER_Z, table.numbers, key)
    if z is None and "Z" in table.names:
        # A plain Z is the absorber's in picca's catalogues, and the quasar's in many others.
        rivals = [
            name for name in table.names if _ANY_Z.fullmatch(name) and not _NOT_ABSORBER_Z.fullmatch(name)
        ]
        if len(rivals) > 1:
            raise table.ambiguous(rivals, key)
        z = "Z"
    found = [table.id_column(key), z, table.choose(_COLUMN_DENSITY, table.numbers, key)]
    if None not in found:
        return [name for name in found if name is not None]
    in_order = len(table.names) == 3 and all(
        name in (None, table.names[place]) for place, name in enumerate(found)
    )
    if in_order and not _NOT_ABSORBER_Z.fullmatch(table.names[1]):
        return table.names
    expected = "; ".join(" or ".join(group) for group in (ID_NAMES, (*_ABSORBER_Z, "Z"), _COLUMN_DENSITY))
    raise LyapxError(
        f"{table.path} must have just the three columns of ID, absorber redshift and log10 N_HI, "
        f"or a header that names them ({expected}). Give any other names in {key}"
    )


def read_troughs(path: Path, *, index: str, id_column: str | None, needs_velocities: bool) -> Troughs:
    """The quasars that are BALs by the index "ai" or "bi", with their troughs where the table has them."""
    strength, width = _BAL_INDICES[index]
    limits = [f"VMIN_CIV_{width}", f"VMAX_CIV_{width}"]
    key = "cuts.bal_id_column"
    with open_table(path, ["AI_CIV", "BI_CIV", "VMAX_CIV_450", "VMAX_CIV_2000"]) as table:
        has_velocities = set(limits) <= set(table.names)
        if not has_velocities and (needs_velocities or strength not in table.names):
            raise _lacking_troughs(table, index, limits)
        id_name = id_column.upper() if id_column else table.id_column(key)
        if id_name is None:
            raise LyapxError(f"{path} has none of the columns {', '.join(ID_NAMES)}. Name its IDs in {key}")
        table.require([id_name], key)
        ids, velocity = np.zeros(0, np.int64), np.zeros((0, 2))
        if has_velocities:
            ids, velocity = _listed_troughs(table, id_name, limits)
        if strength in table.names:
            bals, values = _by_slot(table, id_name, strength)
            unlisted = np.setdiff1d(bals[values > 0], ids)
            ids, velocity = np.r_[ids, unlisted], np.r_[velocity, np.full((len(unlisted), 2), np.nan)]
    order = np.argsort(ids, kind="stable")
    order = order[~np.isin(ids[order], PLACEHOLDER_IDS)]
    return Troughs(id=ids[order], velocity=velocity[order])


def _lacking_troughs(table: NamedTable, index: str, limits: list[str]) -> LyapxError:
    choices = []
    for name, (strength, width) in _BAL_INDICES.items():
        if {f"VMIN_CIV_{width}", f"VMAX_CIV_{width}"} <= set(table.names):
            choices.append(f"cuts.bal_index = {name}")
        elif strength in table.names:
            choices.append(f"cuts.bal_index = {name} with cuts.bal_action = drop")
    advice = f". Its columns allow {', or '.join(choices)}" if choices else ""
    return LyapxError(
        f"{table.path} lacks {' and '.join(limits)}, the troughs of bal_index = {index}{advice}"
    )


def _listed_troughs(table: NamedTable, id_name: str, limits: list[str]) -> tuple[Array, Array]:
    """IDs (n,) and velocities (n, 2). Empty slots hold 0, NaN, or one negative number in both columns."""
    ids, slowest, fastest = _by_slot(table, id_name, *limits)
    velocity = np.sort(np.c_[slowest, fastest], axis=1)
    slowest, fastest = velocity.T
    filled = slowest < fastest
    # A trough is hundreds of km/s wide, so one that ends below 100 is in other units or has the other sign.
    if len(bad := velocity[filled & ((fastest < 100) | (fastest > MAX_OUTFLOW))]):
        raise LyapxError(
            f"{table.path}: a trough spans {bad[0, 0]:g} to {bad[0, 1]:g}. "
            f"{' and '.join(limits)} must be in km/s, and positive for an outflow"
        )
    return ids[filled], velocity[filled]


def _by_slot(table: NamedTable, id_name: str, *names: str) -> list[Array]:
    """The IDs and some columns, with one entry for each slot of a column that has several in a row."""
    ids, columns = table.ids(id_name), [table.numbers(name) for name in names]
    if ids.ndim != 1 or len({column.shape for column in columns}) > 1:
        raise LyapxError(f"{table.path}: each row needs one {id_name}, and as many {' as '.join(names)}")
    check_digits(ids, table.path, id_name)
    slots = int(np.prod(columns[0].shape[1:]))
    return [np.repeat(ids, slots), *(column.ravel() for column in columns)]
