"""Compact copies of forests, which one rank writes as it reads and any rank can fetch."""

import hashlib
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.units import Array

# id; ra, dec, z, first and last wavelength; pixels, realisations, bytes per δ, σ values, diagonals,
# continuum order; whether the grid is linear, and whether σ includes the pixel.
_HEAD = struct.Struct("<q5d6i2?2x")


def checksum(data: bytes) -> int:
    """A 64-bit hash."""
    return int.from_bytes(hashlib.sha1(data, usedforsecurity=False).digest()[:8], "little")


def pack(forest: Forest) -> bytes:
    """The forest without its templates. δ keeps its precision; the noise and resolution become single."""
    wavelength, delta = forest.wavelength, np.atleast_2d(forest.delta)
    matrix = np.zeros((0, 0)) if forest.resolution_matrix is None else forest.resolution_matrix
    sigma = np.atleast_1d(forest.resolution)
    order = -1 if forest.continuum_order is None else forest.continuum_order
    is_linear = abs((wavelength[-1] - wavelength[-2]) / (wavelength[1] - wavelength[0]) - 1) < 1e-7
    head = _HEAD.pack(
        *(forest.id, forest.ra, forest.dec, forest.z_quasar, wavelength[0], wavelength[-1]),
        *(len(wavelength), len(delta), delta.itemsize, len(sigma), matrix.shape[1], order),
        *(is_linear, forest.resolution_includes_pixel),
    )
    single = (values.astype(np.float32).tobytes() for values in (forest.noise, sigma, matrix))
    return b"".join([head, delta.tobytes(), *single])


def unpack(data: bytes) -> Forest:
    quasar, ra, dec, z, first, last, n, realisations, itemsize, *rest = _HEAD.unpack_from(data)
    n_sigma, diagonals, order, is_linear, includes_pixel = rest
    delta = np.frombuffer(data, f"f{itemsize}", n * realisations, _HEAD.size)
    values = np.frombuffer(data, np.float32, offset=_HEAD.size + delta.nbytes).astype(float)
    along = np.arange(n) / (n - 1)
    return Forest(
        *(quasar, ra, dec, z),
        wavelength=first + (last - first) * along if is_linear else first * (last / first) ** along,
        delta=delta.astype(float).reshape((n,) if realisations == 1 else (realisations, n)),
        noise=values[:n],
        resolution=values[n : 2 * n] if n_sigma > 1 else float(values[n]),
        resolution_includes_pixel=includes_pixel,
        resolution_matrix=values[n + n_sigma :].reshape(n, diagonals) if diagonals else None,
        continuum_order=None if order < 0 else order,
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
