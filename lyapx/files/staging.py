"""Compact copies of forests, which one rank writes as it reads and any rank can fetch."""

import hashlib
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.units import Array


class _Head(NamedTuple):
    """What precedes a forest's arrays. `first` and `last` are wavelengths."""

    id: int
    ra: float
    dec: float
    z_quasar: float
    first: float
    last: float
    n_pixels: int
    n_realisations: int
    delta_bytes: int
    n_sigma: int
    n_diagonals: int
    order: int
    is_linear: bool
    includes_pixel: bool
    is_rebinned: bool


_HEAD = struct.Struct("<q5d6i3?x")
_NATIVE_GRID = struct.Struct("<2d")


def checksum(data: bytes) -> int:
    """A 64-bit hash."""
    return int.from_bytes(hashlib.sha1(data, usedforsecurity=False).digest()[:8], "little")


def pack(forest: Forest) -> bytes:
    """The forest without its templates. δ keeps its precision; the noise and resolution become single."""
    wavelength, delta = forest.wavelength, np.atleast_2d(forest.delta)
    matrix = np.zeros((0, 0)) if forest.resolution_matrix is None else forest.resolution_matrix
    sigma = np.atleast_1d(forest.resolution)
    head = _Head(
        id=forest.id,
        ra=forest.ra,
        dec=forest.dec,
        z_quasar=forest.z_quasar,
        first=wavelength[0],
        last=wavelength[-1],
        n_pixels=len(wavelength),
        n_realisations=len(delta),
        delta_bytes=delta.itemsize,
        n_sigma=len(sigma),
        n_diagonals=matrix.shape[1],
        order=-1 if forest.continuum_order is None else forest.continuum_order,
        is_linear=abs((wavelength[-1] - wavelength[-2]) / (wavelength[1] - wavelength[0]) - 1) < 1e-7,
        includes_pixel=forest.resolution_includes_pixel,
        is_rebinned=forest.native_grid is not None,
    )
    native_grid = b"" if forest.native_grid is None else _NATIVE_GRID.pack(*forest.native_grid)
    single = (values.astype(np.float32).tobytes() for values in (forest.noise, sigma, matrix))
    return b"".join([_HEAD.pack(*head), native_grid, delta.tobytes(), *single])


def unpack(data: bytes) -> Forest:
    head = _Head(*_HEAD.unpack_from(data))
    n, first, last = head.n_pixels, head.first, head.last
    start = _HEAD.size + (_NATIVE_GRID.size if head.is_rebinned else 0)
    delta = np.frombuffer(data, f"f{head.delta_bytes}", n * head.n_realisations, start)
    values = np.frombuffer(data, np.float32, offset=start + delta.nbytes).astype(float)
    along = np.arange(n) / (n - 1)
    return Forest(
        id=head.id,
        ra=head.ra,
        dec=head.dec,
        z_quasar=head.z_quasar,
        wavelength=first + (last - first) * along if head.is_linear else first * (last / first) ** along,
        delta=delta.astype(float).reshape((n,) if head.n_realisations == 1 else (-1, n)),
        noise=values[:n],
        resolution=values[n : 2 * n] if head.n_sigma > 1 else float(values[n]),
        resolution_includes_pixel=head.includes_pixel,
        resolution_matrix=values[n + head.n_sigma :].reshape(n, -1) if head.n_diagonals else None,
        continuum_order=None if head.order < 0 else head.order,
        native_grid=_NATIVE_GRID.unpack_from(data, _HEAD.size) if head.is_rebinned else None,
    )


class Staging:
    """A folder with one file for each rank."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, rank: int) -> Path:
        return self.folder / f"{rank // 500:03d}" / f"rank-{rank}.forests"

    @contextmanager
    def writing(self, rank: int) -> Iterator[BinaryIO]:
        path = self.path(rank)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "wb", buffering=2**20) as file:
                yield file
        except OSError as error:
            raise LyapxError(f"cannot write {path}: {error.strerror}") from None

    def read(self, places: Array) -> list[Forest]:
        """The forests at these places, which have fields rank, offset, size and checksum."""
        forests = {}
        for rank in np.unique(places["rank"]):
            path, rows = self.path(rank), np.flatnonzero(places["rank"] == rank)
            try:
                with open(path, "rb", buffering=0) as file:
                    for row in rows[np.argsort(places["offset"][rows])]:
                        file.seek(places["offset"][row])
                        data = file.read(places["size"][row])
                        if checksum(data) != places["checksum"][row]:
                            raise LyapxError(f"{path} is truncated or corrupt: run the stage again")
                        forests[row] = unpack(data)
            except OSError as error:
                raise LyapxError(f"cannot read {path}: {error.strerror}") from None
        return [forests[row] for row in range(len(places))]

    def discard(self) -> None:
        """Remove the files of this run or a killed one, and the folders if nothing else is in them."""
        for path in self.folder.glob("[0-9][0-9][0-9]/rank-*.forests"):
            with suppress(OSError):
                path.unlink()
        for folder in (*self.folder.glob("[0-9][0-9][0-9]"), self.folder, self.folder.parent):
            with suppress(OSError):
                folder.rmdir()
