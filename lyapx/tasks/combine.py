"""Add the likelihoods of independent runs, and write the sum as a run folder."""

import logging
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config.ini import read_override
from lyapx.files.config.schema import find_option
from lyapx.files.hdf5 import Header, StepLog, read_header
from lyapx.files.p3d import write_p3d
from lyapx.files.px import write_px
from lyapx.maths.bands import P1D_ROW
from lyapx.maths.inference.combination import combine
from lyapx.maths.inference.source import SpectrumSource
from lyapx.runtime import journal
from lyapx.runtime.loader import as_recorded, check_same_blinding
from lyapx.runtime.provenance import READING
from lyapx.stages.convert import configured_spectra
from lyapx.tasks.overlap import PARTS, record_of_sum

log = logging.getLogger("lyapx")


@journal.listening("combine")
def run(inputs: list[Path], folder: Path, overrides: list[str]) -> None:
    """Write px.h5 and p3d.h5 in `folder`, with the settings of the first input and any overrides.

    An input is a px.h5, or the folder that holds one.
    """
    overridden = [f"{entry.section}.{entry.key}" for entry in map(read_override, overrides)]
    _check_overridden(overridden)
    paths = [path / "px.h5" if path.is_dir() else path for path in inputs]
    headers = [read_header(path, "px") for path in paths]
    _check_destination(folder, paths)
    for path in paths[1:]:
        check_same_blinding(paths[0], path)
    record = record_of_sum(paths, headers)
    runs = [as_recorded(paths[0], overrides)] + [as_recorded(path) for path in paths[1:]]
    config = runs[0].config
    measurements = [each.measurement() for each in runs]
    total = combine(measurements, [str(path) for path in paths])
    source = SpectrumSource(
        measurement=total,
        model=runs[0].model(),
        covariance=config.errors.covariance,
        p1d_covariance=config.errors.p1d_covariance,
        sideband=runs[0].sideband(),
        blinding=headers[0].blinding,
    )
    spectra = configured_spectra(config, source)
    versions = dict(headers[0].versions)
    if any(READING not in each.versions for each in headers):
        versions.pop(READING, None)
    header = replace(
        headers[0],
        config=config.text(),
        settings=headers[0].settings | config.by_content(overridden) | record,
        versions=versions,
        noise={"parts": [each.noise for each in headers]},
        inputs={name: checksum for each in headers for name, checksum in each.inputs.items()},
        created=datetime.now(UTC).isoformat(),
        source="",
        log=_logs_of_parts(paths, headers) | journal.record_of("combine"),
    )
    write_px(folder / "px.h5", total, header)
    write_p3d(folder / "p3d.h5", spectra, replace(header, source=header.created))
    count = sum(len(measurement.realisations) for measurement in measurements)
    n_forests = total.n_pairs[P1D_ROW]
    log.info("combine: added %d measurements, %d forests in all, into %s", count, n_forests, folder)


def _logs_of_parts(paths: list[Path], headers: list[Header]) -> dict[str, StepLog]:
    """What was logged of each input, under the step and the input's folder."""
    unknown: StepLog = {"warnings": [journal.NO_RECORD], "notes": []}
    return {
        f"{step} of {path.parent}": logged
        for path, header in zip(paths, headers, strict=True)
        for step, logged in (header.log or {"project": unknown}).items()
    }


def _check_overridden(names: list[str]) -> None:
    """The inputs' sums are made, so only the keys of the conversion can change anything."""
    for name in names:
        option = find_option(name)
        if option is None or option.stage == "convert":
            continue
        advice = "Run the inputs again with it" if option.stage else "Give it to the command that uses it"
        raise LyapxError(
            f"--set {name} has no effect on a sum. {advice}. lyapx-combine takes only the keys of the "
            "conversion: [model], [convert], bins.k_perp, errors.covariance, errors.p1d_covariance and "
            "systematics.sideband"
        )


def _check_destination(folder: Path, inputs: list[Path]) -> None:
    """Only an earlier sum may be replaced."""
    if folder.suffix == ".h5":
        raise LyapxError(f"the output is a folder, in which px.h5 and p3d.h5 are written; got {folder}")
    for path in (folder / "px.h5", folder / "p3d.h5"):
        if path.exists() and (any(map(path.samefile, inputs)) or PARTS not in read_header(path).settings):
            raise LyapxError(f"{path} exists and would be lost: write the sum to another folder")
