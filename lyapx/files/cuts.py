"""The files that define cuts and templates: footprints, masks, DLA catalogues and shapes."""

import logging
import re
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files import fits
from lyapx.files.config import Config
from lyapx.files.deltas.labels import ID_NAMES
from lyapx.files.tables import read_cells, read_lines
from lyapx.files.text import to_number
from lyapx.maths.preparation.absorbers import Absorbers
from lyapx.maths.preparation.corrections import Template
from lyapx.maths.preparation.selection import Selection
from lyapx.maths.units import Array

log = logging.getLogger("lyapx")

_ABSORBER_COLUMNS = (
    (*ID_NAMES, "ID"),
    ("Z_DLA", "ZDLA", "Z_DLA_RSD", "Z"),
    ("NHI", "NHI_DLA", "N_HI_DLA", "LOG_NHI", "LOGNHI", "N_HI"),
)


def read_selection(config: Config) -> Selection:
    """The cuts of a config, with their files read."""
    cuts = config.cuts
    masks = {"obs": _pairs(cuts.mask_observed), "rf": _pairs(cuts.mask_rest_frame)}
    for frame, limits in read_masks(cuts.mask_file) if cuts.mask_file else ():
        masks[frame] = np.vstack([masks[frame], limits])
    return Selection(
        min_pixels=config.input.min_pixels,
        z=(config.bins.z[0], config.bins.z[-1]),
        min_snr=cuts.min_snr or -np.inf,
        z_quasar=cuts.z_quasar,
        footprint=read_footprint(cuts.footprint) if cuts.footprint else None,
        observed=cuts.observed,
        rest_frame=cuts.rest_frame,
        observed_masks=masks["obs"],
        rest_masks=masks["rf"],
        absorbers=read_absorbers(cuts.dla_catalogue) if cuts.dla_catalogue else None,
        min_transmission=cuts.dla_transmission,
        correct_wings=cuts.dla_correct_wings,
    )


def cut_files(config: Config) -> list[Path]:
    """Every file that the cuts and templates name."""
    cuts, systematics = config.cuts, config.systematics
    paths = [cuts.footprint, cuts.mask_file, cuts.dla_catalogue]
    paths += [*systematics.observed_templates, *systematics.rest_frame_templates]
    return [path for path in paths if path is not None]


def report_cuts(catalogue: Array, config: Config) -> None:
    """Log what the catalogues of absorbers did to the forests that were kept."""
    if (path := config.cuts.dla_catalogue) is not None:
        matched = np.isin(catalogue["id"], read_absorbers(path).id).sum()
        log.info("DLAs: masked in %d forests", matched)
        if not matched:
            log.warning("no ID in %s is that of a forest, so no DLA is masked", path)


def _pairs(values: Array | None) -> Array:
    return np.zeros((0, 2)) if values is None else values.reshape(-1, 2)


def read_footprint(path: Path) -> Array:
    """A HEALPix map in ring order: true where the file's first map is above zero."""
    import healpy  # Takes seconds, which only runs with a footprint should pay.

    with fits.open_fits(path) as hdus:
        table = next((hdu for hdu in hdus if fits.column_names(hdu)), None)
        header, columns = (
            (fits.header_of(table), list(fits.columns_of(table).values())) if table else ({}, [])
        )
    ordering = str(header.get("ORDERING")).upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise LyapxError(f"{path} is not a HEALPix map: it needs a table with ORDERING = RING or NESTED")
    if str(header.get("COORDSYS", "C")).upper() not in ("C", "Q", "CELESTIAL", "EQUATORIAL"):
        raise LyapxError(f"{path} has COORDSYS = {header['COORDSYS']}, and must be equatorial (C)")
    inside = columns[0].ravel() > 0
    if str(header.get("INDXSCHM")).upper() == "EXPLICIT" and "NSIDE" in header:
        inside = np.zeros(12 * header["NSIDE"] ** 2, bool)
        inside[columns[0].ravel()] = columns[1].ravel() > 0 if len(columns) > 1 else True
    if not healpy.isnpixok(len(inside)):
        raise LyapxError(f"{path} is not a HEALPix map: it has {len(inside)} values, not 12 nside²")
    return inside if ordering == "RING" else healpy.reorder(inside.astype(np.int8), n2r=True) > 0


def read_masks(path: Path) -> list[tuple[str, list[float]]]:
    """The frame ("obs" or "rf") and range of each line `[name] low high [OBS|RF]`, as picca writes them."""
    masks = []
    for number, line in read_lines(path).items():
        line = line.partition("#")[0]
        if not re.search(r"(?<![a-zA-Z_\d])\d", line):
            continue
        # Where blanks or semicolons part the cells, a comma between digits is a decimal point.
        if re.search(r"\d[\"']?[\s;]+[\"']?\d", line):
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        words = re.findall(r"""[^\s,;|"']+""", line.lower())
        frame = words.pop() if words[-1] in ("obs", "rf", "rest") else "obs"
        limits = [value for word in words[-2:] if (value := to_number(word)) is not None]
        if len(limits) != 2 or not 500 <= limits[0] < limits[1] <= 30_000:
            raise LyapxError(
                f"{path}, line {number}: expected a name (optional), the lowest and highest wavelength in Å, "
                f"and OBS (the default) or RF; got '{line.strip()[:80]}'"
            )
        if frame == "obs" and limits[1] < 2000:
            raise LyapxError(f"{path}, line {number}: {limits[1]:g} Å is not observed. End the line with RF")
        masks.append(("obs" if frame == "obs" else "rf", limits))
    if not masks:
        raise LyapxError(f"{path} holds no wavelength ranges")
    return masks


def read_absorbers(path: Path) -> Absorbers:
    """A FITS or text table of quasar ID, absorber redshift and log10 N_HI."""
    ids, z, log_column = _fits_absorbers(path) if fits.is_fits(path) else _text_absorbers(path)
    for name, values, low, high in (("redshift", z, 0, 10), ("log10 N_HI", log_column, 15, 24)):
        if len(bad := values[~((values >= low) & (values <= high))]):
            raise LyapxError(f"{path}: an absorber's {name} is {bad[0]:g}, outside {low} to {high}")
    order = np.lexsort((log_column, z, ids))
    return Absorbers(ids[order].astype(np.int64), z[order].astype(float), log_column[order].astype(float))


def _fits_absorbers(path: Path) -> list[Array]:
    with fits.open_fits(path) as hdus:
        for hdu in hdus:
            present = fits.column_names(hdu)
            names = [next((name for name in group if name in present), "") for group in _ABSORBER_COLUMNS]
            if all(names):
                table = fits.columns_of(hdu)
                ids, z, log_column = (table[name] for name in names)
                if ids.dtype.kind not in "iu":
                    raise LyapxError(f"{path}: {names[0]} must hold integers, not {ids.dtype.name}")
                if z.ndim == 1:
                    return [ids, z, log_column]
                # SDSS's quasar catalogue has a row of slots for each quasar, with −1 in the empty ones.
                return [np.broadcast_to(ids[:, None], z.shape)[z > 0], z[z > 0], log_column[z > 0]]
    raise LyapxError(f"{path} has no table with the columns {_expected_columns()}")


def _text_absorbers(path: Path) -> list[Array]:
    table = read_cells(path)
    found = [table.find(*(name.lower() for name in group)) for group in _ABSORBER_COLUMNS]
    columns = [column for column in found if column is not None]
    if len(columns) < 3:
        if table.width != 3 or any(column not in (None, place) for place, column in enumerate(found)):
            raise LyapxError(f"{path} must have three columns, or a header that names {_expected_columns()}")
        columns = [0, 1, 2]
    return [table.integers(columns[0]), table.numbers(columns[1]), table.numbers(columns[2])]


def _expected_columns() -> str:
    return "; ".join(" or ".join(group) for group in _ABSORBER_COLUMNS)


def read_templates(config: Config) -> tuple[Template, ...]:
    """One template for each column but the first of each file in [systematics]."""
    files = [(path, False) for path in config.systematics.observed_templates]
    files += [(path, True) for path in config.systematics.rest_frame_templates]
    return tuple(template for path, rest_frame in files for template in _templates(path, rest_frame))


def _templates(path: Path, rest_frame: bool) -> list[Template]:
    table = read_cells(path)
    wavelength = table.numbers(0)
    order = np.argsort(wavelength)
    if table.width < 2 or len(order) < 2 or np.any(np.diff(wavelength[order]) == 0):
        raise LyapxError(f"{path} needs a column of two or more distinct wavelengths, then one per template")
    low, high = wavelength[order[[0, -1]]]
    if not ((low < 3000 and high > 800) if rest_frame else (low < 30_000 and high > 2000)):
        frame = "rest-frame" if rest_frame else "observed"
        raise LyapxError(f"{path}: its first column spans {low:g} to {high:g}, and must be {frame} Å")
    return [Template(wavelength[order], table.numbers(c)[order], rest_frame) for c in range(1, table.width)]
