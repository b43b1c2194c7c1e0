"""What all of lyapx's HDF5 files share: a header, checksums, and appearing whole or not at all."""

import io
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.version import __version__

FORMAT_VERSION = 2
PARTIAL_SUFFIX = ".lyapx-partial"

_TEXT_FIELDS = ("config", "blinding", "created", "source")
_JSON_FIELDS = ("settings", "inputs", "versions", "ranks", "timings")

# The messages of one step, under "warnings" and "notes".
StepLog = dict[str, list[str]]


class DamagedFileError(LyapxError):
    """A file is missing, truncated or corrupt, and can be made again."""

    def __init__(self, message: str, path: Path | str | None = None) -> None:
        super().__init__(message)
        self.path = None if path is None else Path(path)


@dataclass(frozen=True)
class Header:
    """Where a file came from.

    Attributes:
        config: The resolved INI text.
        settings: Each "section.key" that the content depends on.
        blinding: The blinding tag of the deltas.
        inputs: The SHA-256 of each input file, by path.
        versions: Of Python, lyapx and its libraries.
        ranks: How many ran each stage up to this one.
        timings: Their wall time in seconds.
        noise: How the noise was smoothed in the weights, and calibrated. Earlier releases recorded none.
        created: When the file was made, in UTC.
        source: `created` of the file that it was made from.
        log: What each step up to this one logged. Files of earlier releases have none.
    """

    config: str = ""
    settings: dict[str, str] = field(default_factory=dict)
    blinding: str = "none"
    inputs: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    ranks: dict[str, int] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    noise: dict[str, Any] = field(default_factory=dict)
    created: str = ""
    source: str = ""
    log: dict[str, StepLog] = field(default_factory=dict)


class _Sink(io.FileIO):
    """A file that keeps write errors for later. HDF5 cannot close a file after one, and crashes at exit."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        done = 0
        try:
            while done < len(view) and self.error is None:
                done += super().write(view[done:])
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name to write to. It becomes `path` if the block succeeds, and is removed if not."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise LyapxError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def create(path: Path | str, kind: str, header: Header) -> Iterator[h5py.File]:
    """Write a file of this kind ("px", "basis", ...), which appears only once it is whole."""
    with atomic(Path(path)) as partial, _Sink(partial, "w+") as sink:
        try:
            # The 1.10 layout checksums HDF5's own metadata.
            with h5py.File(sink, "w", libver=("v110", "v110")) as file:
                file.attrs.update(kind=kind, format_version=FORMAT_VERSION, lyapx_version=__version__)
                file.attrs.update({name: getattr(header, name) for name in _TEXT_FIELDS})
                file.attrs.update({name: json.dumps(getattr(header, name)) for name in _JSON_FIELDS})
                if header.log:
                    file.attrs["log"] = json.dumps(header.log)
                if header.noise:
                    file.attrs["noise"] = json.dumps(header.noise)
                yield file
        finally:
            if sink.error is not None:
                raise sink.error


def put(group: h5py.Group, name: str, array: ArrayLike, units: str = "") -> h5py.Dataset:
    """Store an array with its units, and a checksum that every read verifies."""
    data = np.asarray(array)
    if data.dtype.kind == "U":
        data = data.astype(h5py.string_dtype())
    checked = data.ndim > 0 and data.size > 0 and not data.dtype.hasobject
    dataset = group.create_dataset(name, data=data, fletcher32=checked)
    dataset.attrs["units"] = units
    return dataset


@contextmanager
def open_file(path: Path | str, kind: str | None = None) -> Iterator[h5py.File]:
    """Read a file of this kind (None: any). Damage, even if met inside the block, raises DamagedFileError."""
    if not os.path.exists(path):
        raise DamagedFileError(f"{path} is missing", path)
    try:
        with _open_unlocked(path) as file:
            _check_identity(file, path, kind)
            yield file
    except (PermissionError, IsADirectoryError) as error:
        raise LyapxError(f"cannot read {path}: {os.strerror(error.errno or 0)}") from error
    except (OSError, KeyError, RuntimeError, UnicodeError, json.JSONDecodeError) as error:
        detail = " ".join(str(error).split())
        raise DamagedFileError(f"{path} is truncated or corrupt: {detail}", path) from error


def _open_unlocked(path: Path | str) -> h5py.File:
    """NERSC's home and community file systems have no flock."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        # This process has the file open already, with a lock, and HDF5 allows no mixture.
        return h5py.File(path, "r")


def _check_identity(file: h5py.File, path: Path | str, kind: str | None) -> None:
    if "format_version" not in file.attrs or "kind" not in file.attrs:
        raise LyapxError(f"{path} was not written by lyapx")
    version = file.attrs["format_version"]
    if version > FORMAT_VERSION:
        raise LyapxError(
            f"{path} has format version {version}, which is newer than lyapx {__version__} can read "
            f"(up to {FORMAT_VERSION}): upgrade lyapx"
        )
    if kind is not None and file.attrs["kind"] != kind:
        raise LyapxError(f"{path} is a {file.attrs['kind']} file, not a {kind} file")


def read_header(path: Path | str, kind: str | None = None) -> Header:
    with open_file(path, kind) as file:
        fields = {name: file.attrs[name] for name in _TEXT_FIELDS}
        fields["log"] = json.loads(file.attrs.get("log", "{}"))
        fields["noise"] = json.loads(file.attrs.get("noise", "{}"))
        return Header(**fields, **{name: json.loads(file.attrs[name]) for name in _JSON_FIELDS})


def verify(path: Path) -> None:
    """Read every array of a file, which raises DamagedFileError if a checksum fails."""

    def read(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            item[()]

    with open_file(path) as file:
        file.visititems(read)
