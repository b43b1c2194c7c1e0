"""The files that define cuts and templates: footprints, masks, catalogues and shapes."""

import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files import fits_io
from lyapx.files.catalogues import read_absorbers, read_troughs
from lyapx.files.config import Config
from lyapx.files.tables import read_cells, read_lines, refuse_sum_row
from lyapx.files.text import to_number
from lyapx.maths.preparation.corrections import Template
from lyapx.maths.preparation.selection import Selection
from lyapx.maths.units import Array

log = logging.getLogger("lyapx")

_FRAMES = {"obs": "obs", "rf": "rf", "rest": "rf", "rf_dla": "rf_dla"}


def read_selection(config: Config) -> Selection:
    """The cuts of a config, with their files read."""
    cuts = config.cuts
    masks = {"obs": _pairs(cuts.mask_observed), "rf": _pairs(cuts.mask_rest_frame), "rf_dla": _pairs(None)}
    for frame, limits in read_masks(cuts.mask_file) if cuts.mask_file else ():
        masks[frame] = np.vstack([masks[frame], limits])
    absorbers, troughs = None, None
    if cuts.dla_catalogue:
        absorbers = read_absorbers(cuts.dla_catalogue, cuts.dla_columns)
    if cuts.bal_catalogue:
        troughs = read_troughs(
            cuts.bal_catalogue,
            index=cuts.bal_index,
            id_column=cuts.bal_id_column,
            needs_velocities=cuts.bal_action == "mask",
        )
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
        absorber_masks=masks["rf_dla"],
        absorbers=absorbers,
        min_transmission=cuts.dla_transmission,
        correct_wings=cuts.dla_correct_wings,
        find_above=cuts.find_dlas,
        troughs=troughs,
        drop_bals=cuts.bal_action == "drop",
    )


def cut_files(config: Config) -> list[Path]:
    """Every file that the cuts and templates name."""
    cuts, systematics = config.cuts, config.systematics
    paths = [cuts.footprint, cuts.mask_file, cuts.dla_catalogue, cuts.bal_catalogue]
    paths += [*systematics.observed_templates, *systematics.rest_frame_templates]
    return [path for path in paths if path is not None]


def report_cuts(masked: Counter[str], config: Config) -> None:
    """Log what the catalogues did, from the counts that `Selection` keeps."""
    cuts = config.cuts
    if masked["DLA at quasar"] > masked["DLA listed"] / 2:
        raise LyapxError(
            f"{cuts.dla_catalogue} gives the quasar's own redshift for {masked['DLA at quasar']} of "
            f"{masked['DLA listed']} forests. It must give the absorber's: see cuts.dla_columns"
        )
    for kind, path in (("DLA", cuts.dla_catalogue), ("BAL", cuts.bal_catalogue)):
        if path is None:
            continue
        listed, forests, pixels = (masked[f"{kind} {count}"] for count in ("listed", "forests", "pixels"))
        log.info(
            "%ss: listed for %d forests, masked or dropped in %d; those that are kept lost %d pixels",
            kind,
            listed,
            forests,
            pixels,
        )
        if not listed:
            log.warning(
                "no ID in %s, apart from the placeholders −1 and 0, is that of a forest, so no %s is masked",
                path,
                kind,
            )
        elif not forests:
            log.warning("no %s in %s reaches the pixels of its forest, so none is masked", kind, path)
    if cuts.find_dlas is not None:
        counts = (masked[f"found DLA {count}"] for count in ("listed", "forests", "pixels"))
        log.info("DLAs: found %d in %d forests; those that are kept lost %d pixels", *counts)
    elif cuts.mask_file and not cuts.dla_catalogue and "rf_dla" in dict(read_masks(cuts.mask_file)):
        log.warning("the RF_DLA lines of %s mask nothing without a cuts.dla_catalogue", cuts.mask_file)


def _pairs(values: Array | None) -> Array:
    return np.zeros((0, 2)) if values is None else values.reshape(-1, 2)


def read_footprint(path: Path) -> Array:
    """A HEALPix map in ring order: true where the file's first map is above zero."""
    import healpy  # Takes seconds, which only runs with a footprint should pay.

    # healpy would read past damage, and ignore the frame of the map.
    with fits_io.open_fits(path) as hdus:
        tables = [number for number, hdu in enumerate(hdus) if fits_io.column_names(hdu)]
        header = fits_io.header_of(hdus[tables[0]]) if tables else {}
        ordering = str(header.get("ORDERING")).upper()
        if ordering not in ("RING", "NESTED", "NEST"):
            raise LyapxError(f"{path} is not a HEALPix map: it needs a table with ORDERING = RING or NESTED")
        if str(header.get("COORDSYS", "C")).upper() not in ("C", "Q", "CELESTIAL", "EQUATORIAL"):
            raise LyapxError(f"{path} has COORDSYS = {header['COORDSYS']}, and must be equatorial (C)")
        columns = list(fits_io.columns_of(hdus[tables[0]]).values())
    if str(header.get("INDXSCHM")).upper() == "EXPLICIT" and "NSIDE" in header and len(columns) == 1:
        # A list of pixels with no values, which healpy does not read.
        inside = np.isin(np.arange(healpy.nside2npix(header["NSIDE"])), columns[0])
    else:
        try:
            inside = healpy.read_map(path, hdu=tables[0], nest=None, dtype=np.float32) > 0
        except (ValueError, TypeError, IndexError) as error:
            raise LyapxError(f"{path} is not a HEALPix map of 12 nside² values: {error}") from None
    return inside if ordering == "RING" else healpy.reorder(inside.astype(np.int8), n2r=True) > 0


def read_masks(path: Path) -> list[tuple[str, list[float]]]:
    """The frame ("obs", "rf" or "rf_dla") and range of each line `[name] low high [frame]`, as in picca."""
    frames, ranges = [], {}
    for number, line in read_lines(path).items():
        line = line.partition("#")[0]
        if not re.search(r"(?<![a-zA-Z_\d])\d", line):
            continue
        # Where blanks or semicolons part the cells, a comma between digits is a decimal point.
        if re.search(r"\d[\"']?[\s;]+[\"']?\d", line):
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        words = re.findall(r"""[^\s,;|"']+""", line.lower())
        frame = _FRAMES[words.pop()] if words[-1] in _FRAMES else "obs"
        limits = [value for word in words[-2:] if (value := to_number(word)) is not None]
        if len(limits) != 2 or not 500 <= limits[0] < limits[1] <= 30_000:
            raise LyapxError(
                f"{path}, line {number}: expected a name (optional), the lowest and highest wavelength in Å, "
                f"and OBS (the default), RF or RF_DLA; got '{line.strip()[:80]}'"
            )
        if frame == "obs" and limits[1] < 2000:
            raise LyapxError(f"{path}, line {number}: {limits[1]:g} Å is not observed. End the line with RF")
        frames.append(frame)
        ranges[number] = limits
    if not ranges:
        raise LyapxError(f"{path} holds no wavelength ranges")
    refuse_sum_row(path, ranges)
    return list(zip(frames, ranges.values(), strict=True))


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
