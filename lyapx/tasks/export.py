"""Write a run's bands in the formats that other codes read."""

import logging
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.band_tables import BandTable, write_fits, write_text
from lyapx.files.config import Config
from lyapx.files.config.schema import keys_of
from lyapx.files.cupix import write_cupix
from lyapx.files.hdf5 import Header
from lyapx.files.models import load_theory
from lyapx.maths.inference.joint import px_of
from lyapx.maths.inference.slices import redshift_slices
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.runtime import loader
from lyapx.stages.convert import ConfiguredBands

log = logging.getLogger("lyapx")

TABLE_WRITERS = {"fits": (write_fits, "fits"), "text": (write_text, "txt")}
FORMATS = ("cupix", *TABLE_WRITERS)


def run(
    config: Config,
    file_format: str,
    *,
    kind: str = "px",
    spectra: str = "forest",
    units: str = "observed",
    px_path: Path | None = None,
    folder: Path | None = None,
) -> list[Path]:
    """Export the run's px.h5, or another one, by default to export/ beside it. Returns the files (serial)."""
    if file_format == "cupix" and (kind, units) != ("px", "observed"):
        raise LyapxError(f"cupix reads Px in observed units, not {kind} in {units} units: use fits or text")
    if file_format == "cupix" and spectra != "forest":
        raise LyapxError("cupix's layout has no place for the tracers' spectrum: use fits or text")
    measured = loader.current(config, px_path)
    folder = folder or measured.path.with_name("export")
    header = measured.header_for("export", config.by_content(keys_of("convert")))
    source = measured.source(load_theory(config))
    if source.has_tracers and spectra == "forest":
        log.info("export: this leaves out the tracers. --spectra writes them, as fits or text")
    px = px_of(source, spectra)
    spectrum = px if kind == "px" else ConfiguredBands(config, px).of_kind(kind)
    if not spectrum.measured.any():
        raise LyapxError(f"{measured.path} measures no band of {kind}")
    log.info("export: %s", spectrum.source.describe())
    if file_format == "cupix":
        return _to_cupix(spectrum.forest, header, folder)
    write, suffix = TABLE_WRITERS[file_format]
    prefix = "" if spectra == "forest" else f"{spectra}_"
    return write(folder / f"{prefix}{kind}_{units}.{suffix}", BandTable.of(spectrum, units, header))


def _to_cupix(px: Spectrum, header: Header, folder: Path) -> list[Path]:
    slices = {folder / f"cupix_z{each.z:.3f}.h5": each for each in redshift_slices(px)}
    if not slices:
        raise LyapxError("no θ bin holds a measured band, and cupix's layout has no place for P1D")
    earlier = set(folder.glob("cupix_z*.h5"))
    for path, each in slices.items():
        write_cupix(path, each, px.source, header)
    log.warning(
        "cupix's layout drops the correlations across θ and z, so a fit to several bins or files will not "
        "have the right errors. lyapx-fit, the Cobaya likelihood and the other formats keep them"
    )
    if stale := sorted(path.name for path in earlier - slices.keys()):
        log.warning("%s also holds %s, from an export with other z nodes", folder, ", ".join(stale))
    return list(slices)
