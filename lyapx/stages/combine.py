"""Add the likelihoods of independent runs, and write the sum as a run folder."""

import logging
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import parse_config
from lyapx.files.hdf5 import Header, read_header
from lyapx.files.models import flux_power
from lyapx.files.p3d import write_p3d
from lyapx.files.px import read_px, write_px
from lyapx.maths.inference.combination import combine
from lyapx.maths.inference.source import Source
from lyapx.stages.convert import check_same_blinding, configured_spectra, latest_config, load_sideband

log = logging.getLogger("lyapx")

# The setting that marks a sum, and lists its parts.
PARTS = "combine.parts"


def run(inputs: list[Path], folder: Path, overrides: list[str]) -> None:
    """Write px.h5 and p3d.h5 in `folder`, with the settings of the first input and any overrides.

    An input is a px.h5, or the folder that holds one.
    """
    paths = [path / "px.h5" if path.is_dir() else path for path in inputs]
    headers = [read_header(path, "px") for path in paths]
    _check_destination(folder, paths)
    for path in paths[1:]:
        check_same_blinding(paths[0], path)
    parts = _parts(paths, headers)
    config = parse_config(latest_config(paths[0]), overrides)
    measurements = [read_px(path) for path in paths]
    total = combine(measurements, [str(path) for path in paths])
    sideband = load_sideband(config, paths[0])
    source = Source(total, flux_power(config.model), config.errors.covariance, sideband, headers[0].blinding)
    p3d, *others = configured_spectra(config, source)
    header = replace(
        headers[0],
        config=config.text(),
        settings=headers[0].settings | {PARTS: " ".join(parts)},
        inputs={name: checksum for each in headers for name, checksum in each.inputs.items()},
        created=datetime.now(UTC).isoformat(),
        source="",
    )
    write_px(folder / "px.h5", total, header)
    write_p3d(folder / "p3d.h5", p3d, others, replace(header, source=header.created))
    count = sum(len(measurement.realisations) for measurement in measurements)
    log.info("combine: added %d measurements, %d forests in all, into %s", count, total.n_pairs[0], folder)


def _parts(paths: list[Path], headers: list[Header]) -> list[str]:
    """When each original run was made, which identifies it inside a sum."""
    owners: dict[str, Path] = {}
    for path, header in zip(paths, headers, strict=True):
        for part in header.settings.get(PARTS, header.created).split():
            if part in owners:
                raise LyapxError(f"{path} holds the same data as {owners[part]}, which would count twice")
            owners[part] = path
    return list(owners)


def _check_destination(folder: Path, inputs: list[Path]) -> None:
    """Only an earlier sum may be replaced."""
    if folder.suffix == ".h5":
        raise LyapxError(f"the output is a folder, in which px.h5 and p3d.h5 are written; got {folder}")
    for path in (folder / "px.h5", folder / "p3d.h5"):
        if path.exists() and (any(map(path.samefile, inputs)) or PARTS not in read_header(path).settings):
            raise LyapxError(f"{path} exists and would be lost: write the sum to another folder")
