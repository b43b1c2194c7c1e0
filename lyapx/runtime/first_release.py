"""Results of lyapx's first release, which recorded less than later ones, and misread some input files."""

import logging
import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config, parse_config
from lyapx.files.config.schema import CHECKSUM_PREFIX
from lyapx.files.hdf5 import DamagedFileError, Header, open_file, read_header
from lyapx.files.models import flux_power
from lyapx.files.p3d import read_linear_copy
from lyapx.maths.units import Array
from lyapx.runtime.provenance import READING, output_path

log = logging.getLogger("lyapx")

_TABLE = "model.linear_power"
_SMOOTHING = "weights.noise_smoothing"
UNSMOOTHED = (
    f"with {_SMOOTHING} = 0, the former default, which biases forests like these, whose noise follows the "
    "flux. Set the key to 0 to keep that result"
)


def read_the_deltas_of(header: Header) -> bool:
    """Whether the first release read the deltas behind this file."""
    return bool(header.inputs) and READING not in header.versions


def misreadings(config: Config) -> str:
    """What it got wrong in these input files, in words that follow "which". Empty if nothing."""
    # Only its results pay for these imports.
    from lyapx.files.misread_tables import misread_for_project
    from lyapx.files.survey_files import first_forests

    try:
        mistakes = {mistake for reading in first_forests(config) for mistake in reading.misread_before}
        mistakes |= {f"it {mistake}" for mistake in misread_for_project(config, _forest_ids(config))}
    except LyapxError as error:
        return f"accepted input that is now refused: {error}"
    return f"misread its input: {'; '.join(sorted(mistakes))}" if mistakes else ""


def _forest_ids(config: Config) -> Array | None:
    """Those of the run, if they matter and its index is still there."""
    if config.cuts.dla_catalogue is None:
        return None
    try:
        with open_file(output_path(config, "project")) as index:
            return index["catalogue/id"][:]
    except DamagedFileError:
        return None


def warn_if_misread(path: Path) -> None:
    """For a result that is taken as it is: say so if its deltas were misread, or may have been."""
    header = read_header(path)
    if not read_the_deltas_of(header):
        return
    if not all(map(os.path.exists, header.inputs)):
        warn_unchecked(path)
    elif mistakes := misreadings(parse_config(header.config)):
        log.warning("%s was made by an earlier lyapx, which %s. Make it again with lyapx-run", path, mistakes)


@cache
def warn_unchecked(path: Path) -> None:
    """Say, once in a process, that there was no telling."""
    log.warning(
        "%s is from lyapx's first release, which misread some kinds of delta file (the manual's page on "
        "input lists them). Its deltas are not where it left them, so they were not checked",
        path,
    )


def is_former_default(key: str, recorded: str, now: str, header: Header) -> bool:
    """Whether a setting was 0 before it could be auto. The deltas then decide: see `noise_follows_flux`."""
    return (key, recorded, now) == (_SMOOTHING, "0", "auto") and not header.noise


def left_noise_unsmoothed(header: Header, config: Config) -> bool:
    """Whether a file's weights were made before the config's noise_smoothing = auto existed."""
    return bool(header.inputs) and not header.noise and config.weights.noise_smoothing is None


def noise_follows_flux(config: Config) -> bool:
    """Whether auto would smooth the noise of these deltas, as a sample of them tells."""
    from lyapx.files.survey_files import sampled_forests
    from lyapx.maths.preparation.noise_coupling import automatic_smoothing

    regions = [config, config.for_lyb()] if config.lyb.deltas else [config]
    return any(automatic_smoothing(sampled_forests(region)) for region in regions)


@cache
def warn_smoothing_unchecked(path: Path) -> None:
    """Say, once in a process, that there was no telling."""
    log.warning(
        "%s was made with %s = 0, which biases forests whose noise follows the flux. Its deltas are not "
        "where it left them, so they were not checked",
        path,
        _SMOOTHING,
    )


def misread_linear_power(p3d_path: Path, config: Config) -> bool:
    """Whether a p3d.h5 was made from the config's table of linear power, read in the wrong units."""
    section = config.model
    if not isinstance(section.linear_power, Path) or not section.linear_power.is_file():
        return False
    if read_header(p3d_path).settings.get(_TABLE) != config.by_content([_TABLE])[_TABLE]:
        return False
    from lyapx.files.misread_tables import misread_for_convert

    if not misread_for_convert(config):
        return False
    # The file may be from a later release, though its spectra are not. Its copy of the table tells.
    q = np.geomspace(1e-3, 10, 20)  # h/Mpc
    stored = read_linear_copy(p3d_path, section.linear_power_z)
    return not np.allclose(stored(q), flux_power(section, warn=False).linear(q), rtol=0.01, atol=0)


def with_checksums(fit_path: Path, config: Config) -> Header:
    """The header of a fit.h5. Those of the first release name their files, but hold no checksums of them.

    They borrow those of the p3d.h5 that was made before them, from the same px.h5 and the same paths.
    """
    header, p3d_path = read_header(fit_path, "fit"), fit_path.with_name("p3d.h5")
    if "fit.parameters" in header.settings or not p3d_path.exists():
        return header
    p3d = read_header(p3d_path, "p3d")
    if p3d.source != header.source or p3d.created > header.created:
        return header
    ours, theirs = parse_config(header.config), parse_config(p3d.config)
    checksums = {
        key: value
        for key, value in p3d.settings.items()
        if CHECKSUM_PREFIX in value and ours.typed(key) == theirs.typed(key)
    }
    if misread_linear_power(p3d_path, config):
        checksums.pop(_TABLE, None)
    return replace(header, settings=checksums | header.settings)
