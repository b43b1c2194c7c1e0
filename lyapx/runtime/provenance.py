"""The record of how a result was made: config, input checksums, versions, ranks and timings."""

import hashlib
import json
import platform
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.config.schema import CHECKSUM_PREFIX, keys_of
from lyapx.files.hdf5 import Header, atomic, read_header
from lyapx.runtime import journal
from lyapx.runtime.world import World
from lyapx.version import __version__

# The file whose presence marks each stage as finished, in running order.
OUTPUTS = {"decompose": "basis.h5", "project": "spectra/index.h5", "correlate": "px.h5", "convert": "p3d.h5"}

# Among a header's versions: the rules by which the deltas were read. The first release recorded none.
READING, READING_REVISION = "reading", "2"

_MADE_FROM = {"project": "decompose", "correlate": "project", "convert": "correlate", "null": "project"}
_LIBRARIES = ("numpy", "scipy", "h5py", "fitsio", "healpy", "pyfftw", "mpi4py", "numba", "ducc0")
_CACHE = ".lyapx-checksums.json"


def output_path(config: Config, stage: str) -> Path:
    return config.output.directory / OUTPUTS[stage]


def make_header(
    config: Config, stage: str, world: World, *, blinding: str = "none", seconds: float = 0.0
) -> Header:
    """The header of a stage's final file, which carries on the record of its input. Not collective."""
    before = Header()
    if stage in _MADE_FROM and output_path(config, _MADE_FROM[stage]).exists():
        before = read_header(output_path(config, _MADE_FROM[stage]))
    settings = config.settings(stage if stage in OUTPUTS else "correlate")
    if stage == "correlate":
        settings |= _later_files(config)
    header = new_header(config, stage, world, before, seconds=seconds)
    if stage == "project":
        versions = header.versions | {READING: READING_REVISION}
        header = replace(header, inputs=input_checksums(config, World()), versions=versions)
    return replace(header, settings=settings, blinding=blinding)


def new_header(config: Config, step: str, world: World, before: Header, *, seconds: float) -> Header:
    """The record of a file made from the one with the header `before`, but for settings and blinding."""
    reading = {READING: before.versions[READING]} if READING in before.versions else {}
    return Header(
        config=config.text(),
        inputs=before.inputs,
        versions=_versions() | reading,
        ranks={**before.ranks, step: world.size},
        timings={**before.timings, step: round(seconds, 3)},
        noise=before.noise,
        created=datetime.now(UTC).isoformat(),
        source=before.created,
        log=before.log | journal.record_of(step),
    )


def _later_files(config: Config) -> dict[str, str]:
    """The checksums of the files that opening a px.h5 will read, such as the side band."""
    checksums: dict[str, str] = {}
    for key in keys_of("convert"):
        # One that has gone since the run began must not cost the sums. convert will name it.
        with suppress(LyapxError):
            checksums |= config.by_content([key])
    return {key: value for key, value in checksums.items() if CHECKSUM_PREFIX in value}


@cache
def _versions() -> dict[str, str]:
    versions = {"lyapx": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def input_checksums(config: Config, world: World, *, remember: bool = True) -> dict[str, str]:
    """The SHA-256 of every input file, by path (collective).

    The ranks share the reading. A file is read again only if its size or times differ from those kept in
    the output folder; `remember` says whether to update that record.
    """
    from lyapx.files.survey_files import input_files

    record = config.output.directory / _CACHE
    stamps, known = world.on_root(
        lambda: ({str(path): _stamp(path) for path in input_files(config)}, _read_cache(record))
    )
    checksums = {path: known[path][1] for path in stamps if known.get(path, [None])[0] == stamps[path]}
    unknown = [path for path in stamps if path not in checksums]
    mine = world.share(unknown, [stamps[path][0] for path in unknown])
    for part in world.allgather(_checksums(mine)):
        if isinstance(part, LyapxError):
            raise part
        checksums.update(part)
    if unknown and remember and world.is_root:
        with atomic(record) as partial:
            partial.write_text(json.dumps({path: [stamps[path], checksums[path]] for path in stamps}))
    return dict(sorted(checksums.items()))


def _stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError as error:
        raise LyapxError(f"cannot read {path}: {error.strerror}") from error
    # ctime also moves when a copy keeps the old mtime.
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _read_cache(path: Path) -> dict[str, list]:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return {}


def _checksums(paths: list[str]) -> dict[str, str] | LyapxError:
    """A failure is returned, so that all ranks can raise it."""
    checksums = {}
    for path in paths:
        try:
            with open(path, "rb") as file:
                checksums[path] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            return LyapxError(f"cannot read {path}: {error.strerror}")
    return checksums
