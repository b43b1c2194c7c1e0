"""Mock forests as delta files, in the layout of picca's P1D tables, and the catalogue of their quasars."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import fitsio
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config, parse_config
from lyapx.files.config.sections.model import Model
from lyapx.files.deltas.discovery import UNFINISHED_MOCK
from lyapx.files.fits_io import open_fits
from lyapx.files.hdf5 import atomic
from lyapx.maths.forest import Forest
from lyapx.maths.mocks.hcds import joined
from lyapx.maths.mocks.observer import ObservedForest
from lyapx.maths.preparation.absorbers import Absorbers
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array
from lyapx.version import __version__

CREATOR = "lyapx-mock"
_WAITING = ".lyapx-mock-new"
_CATALOGUE_MARK, _ABSORBER_MARK = "QUASARS", "DLACAT"
_FITS_BLOCK = 2880  # bytes


def write_forests(path: Path, forests: Iterable[Forest], truth: str = "") -> None:
    """One table for each forest. `truth` is the INI text of the [model] that the field was drawn from."""
    # In memory, so that no character of the path is taken for CFITSIO's extended syntax.
    with fitsio.FITS("mem://", "rw") as file:
        file.write(None, header={"CREATOR": CREATOR, "VERSION": __version__, "TRUTH": quote(truth)})
        for forest in forests:
            columns, header = _table(forest)
            file.write_table(columns, extname=str(forest.id), header=header)
        content = file.read_raw()
    with atomic(path) as partial:
        partial.write_bytes(content)


def _catalogue_file(tracers: Tracers) -> bytes:
    columns = {
        "TARGETID": tracers.id.astype(np.int64),
        "RA": np.degrees(tracers.ra),
        "DEC": np.degrees(tracers.dec),
        "Z": tracers.z,
    }
    with fitsio.FITS("mem://", "rw") as file:
        file.write(None, header={"CREATOR": CREATOR, "VERSION": __version__, _CATALOGUE_MARK: True})
        file.write_table(columns, extname="QUASARS", units=["", "deg", "deg", ""])
        return file.read_raw()


def _absorber_file(absorbers: Absorbers) -> bytes:
    """In the layout that picca and QSOnic read too."""
    layout = [("TARGETID", "i8"), ("Z", "f8"), ("NHI", "f8")]
    rows = np.rec.fromarrays([absorbers.id, absorbers.z, absorbers.log_column], dtype=layout)
    with fitsio.FITS("mem://", "rw") as file:
        file.write(None, header={"CREATOR": CREATOR, "VERSION": __version__, _ABSORBER_MARK: True})
        file.write_table(rows, extname="DLACAT")
        return file.read_raw()


class MockFolder:
    """A folder of mock files, and perhaps their `catalogue` of quasars and their `dla_catalogue`.

    A new mock replaces the old one only once it is complete.
    """

    def __init__(
        self, path: Path, *, catalogue: Path | None = None, dla_catalogue: Path | None = None
    ) -> None:
        self.path, self.catalogue, self.dla_catalogue = path, catalogue, dla_catalogue
        self.scratch = path / ".lyapx-mock-scratch"

    def prepare(self, settings: str = "", *, resume: bool = False) -> dict[int, Absorbers]:
        """Refuse to replace anybody else's files, and clear up after an interrupted run.

        With `resume`, the whole files of an interrupted run with the same `settings` stay. Returns the listed
        absorbers of each of those, by its number.
        """
        self._check_catalogues()
        self._own_files()
        record, kept = self._waiting("settings"), {}
        if resume and record.is_file() and record.read_bytes() == settings.encode():
            for path in self.path.glob(f".*{_WAITING}"):
                if (name := path.name[1:].removesuffix(_WAITING)).isdecimal():
                    kept[int(name)] = self._waiting_absorbers(int(name))
        staying = {self._waiting(name) for number in kept for name in (number, f"{number}-absorbers")}
        if kept:
            staying.add(record)
        for path in set(self.path.glob(f".*{_WAITING}*")) - staying:
            path.unlink()
        return kept

    def begin(self, settings: str) -> None:
        """Record the settings of the files that are about to be written."""
        with atomic(self._waiting("settings")) as partial:
            partial.write_bytes(settings.encode())

    def write(
        self, number: int, forests: Iterable[Forest], config: Config, absorbers: Absorbers | None = None
    ) -> None:
        """One file, which then waits to be published. Its absorbers go first, so that it never lacks them."""
        if absorbers is not None and len(absorbers.id):
            with atomic(self._waiting(f"{number}-absorbers")) as partial, partial.open("wb") as file:
                np.savez(file, **vars(absorbers))
        truth = next(block for block in config.text().split("\n\n") if block.startswith("[model]"))
        write_forests(self._waiting(number), forests, truth)

    def truth(self) -> Model | None:
        """The model that the mock in this folder was drawn from, or None if there is no mock."""
        first = self.path / "delta-0.fits"
        if not is_mock(first):
            return None
        with open_fits(first) as hdus:
            text = unquote(hdus[0].read_header().get("TRUTH") or "")
        return parse_config(f"[input]\ndeltas = .\n[output]\ndirectory = .\n{text}").model if text else None

    def publish(
        self, n_files: int, tracers: Tracers | None = None, absorbers: Absorbers | None = None
    ) -> None:
        """Put the files that wait, and the catalogues, in the place of the old ones."""
        self._check_catalogues()
        old = self._own_files()
        # While this file exists no run reads the folder, so old forests never meet new quasars.
        unfinished = self.path / UNFINISHED_MOCK
        with ExitStack() as catalogues:
            if self.catalogue is not None and tracers is not None:
                catalogues.enter_context(atomic(self.catalogue)).write_bytes(_catalogue_file(tracers))
            if self.dla_catalogue is not None and absorbers is not None:
                catalogues.enter_context(atomic(self.dla_catalogue)).write_bytes(_absorber_file(absorbers))
            unfinished.touch()
        for path in old:
            path.unlink()
        for number in range(n_files):
            self._waiting(number).rename(self.path / f"delta-{number}.fits")
        unfinished.unlink()
        for path in self.path.glob(f".*{_WAITING}"):
            path.unlink()

    def _check_catalogues(self) -> None:
        if self.catalogue is not None:
            self._check_catalogue(self.catalogue, "tracers.catalogue", _CATALOGUE_MARK, lacking="tracers")
        if self.dla_catalogue is not None:
            self._check_catalogue(self.dla_catalogue, "cuts.dla_catalogue", _ABSORBER_MARK, lacking="one")
            if self.catalogue is not None and self.catalogue.resolve() == self.dla_catalogue.resolve():
                raise LyapxError(f"tracers.catalogue and cuts.dla_catalogue are both {self.catalogue}")

    def _check_catalogue(self, path: Path, key: str, mark: str, *, lacking: str) -> None:
        if path.resolve().is_relative_to(self.path.resolve()):
            raise LyapxError(
                f"{key} is {path}, inside input.deltas, where it would be read as a delta file. "
                "Put it beside that folder"
            )
        if path.suffix.lower() not in (".fits", ".fit"):
            raise LyapxError(f"lyapx-mock writes {key} as FITS, so it must end in .fits; got {path}")
        if os.path.lexists(path) and not _has_mark(path, mark):
            raise LyapxError(
                f"{key} is {path}, which is not a catalogue that lyapx-mock wrote. Nothing was "
                f"changed; name a new file, or set it to none for a mock without {lacking}"
            )
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise LyapxError(f"{key}: cannot write {path}: {error.strerror}") from None

    def _waiting(self, name: int | str) -> Path:
        return self.path / f".{name}{_WAITING}"

    def _waiting_absorbers(self, number: int) -> Absorbers:
        path = self._waiting(f"{number}-absorbers")
        if not path.exists():
            return joined([])
        with np.load(path) as columns:
            return Absorbers(**columns)

    def _own_files(self) -> list[Path]:
        found = [path for path in sorted(self.path.rglob("*")) if ".fit" in path.name.lower()]
        for path in found:
            if path.parent != self.path or not is_mock(path):
                raise LyapxError(
                    f"input.deltas holds {path}, which is not part of a mock that lyapx-mock wrote there. "
                    "Nothing was changed; give the mock a folder of its own"
                )
        return found


def is_mock(path: Path) -> bool:
    """Whether lyapx-mock wrote this very file."""
    if not path.is_file() or path.is_symlink():
        return False
    return f"CREATOR = '{CREATOR}'".encode() in _start(path)


def is_mock_dla_catalogue(path: Path) -> bool:
    return _has_mark(path, _ABSORBER_MARK)


def _has_mark(path: Path, mark: str) -> bool:
    return is_mock(path) and f"{mark:8}=".encode() in _start(path)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_FITS_BLOCK)


def _table(forest: Forest) -> tuple[dict[str, Array], dict[str, Any]]:
    """The columns and the header of one forest."""
    wavelength, delta = forest.wavelength, np.atleast_2d(forest.delta).astype(np.float32)
    linear = np.ptp(np.diff(wavelength)) < np.ptp(np.diff(np.log(wavelength))) * wavelength[0]
    header = {
        "LOS_ID": int(forest.id),
        "RA": float(forest.ra),
        "DEC": float(forest.dec),
        "Z": float(forest.z_quasar),
        "BLINDING": "none",
        "WAVE_SOLUTION": "lin" if linear else "log",
        "MEANRESO": max(float(np.mean(forest.resolution)), 1e-3),  # 0 would mean unknown
        "PIXINCL": bool(forest.resolution_includes_pixel),
    }
    if forest.continuum_order is not None:
        header["ORDER"] = int(forest.continuum_order)
    if forest.native_grid is not None:
        header["NATIVE0"], header["NATIVEPX"] = forest.native_grid
    columns = {"LAMBDA": wavelength} if linear else {"LOGLAM": np.log10(wavelength)}
    with np.errstate(divide="ignore"):
        columns |= {"DELTA": delta[0], "IVAR": (1 / forest.noise).astype(np.float32)}
    columns["WEIGHT"] = forest.usable.astype(np.float32)
    if isinstance(forest, ObservedForest):
        if forest.diff is not None:
            columns["DIFF"] = forest.diff
        if forest.petal is not None:
            header["TILEID"], header["PETAL"] = tile_and_petal(forest.petal)
    if np.ndim(forest.resolution):
        columns["RESO"] = np.asarray(forest.resolution, np.float32)
    if forest.resolution_matrix is not None:
        matrix = forest.resolution_matrix.astype(np.float32)
        columns["RESOMAT"] = by_column(matrix) if forest.native_grid is None else matrix[:, ::-1].copy()
    if len(delta) > 1:
        columns["DELTA_REALISATIONS"] = np.ascontiguousarray(delta.T)
    return columns, header


def tile_and_petal(number: int) -> tuple[int, int]:
    """DESI's labels for a mock's petal. A tile has ten, and no tile is number 0."""
    return 1 + number // 10, number % 10


def by_column(matrix: Array) -> Array:
    """RESOMAT[j, d] = R[j + d − h, j], from matrix[i, d] = R[i, i + d − h]. The end pixels are repeated."""
    n, width = matrix.shape
    pixels = np.clip(np.arange(n)[:, None] + np.arange(width) - width // 2, 0, n - 1)
    return matrix[pixels, np.arange(width)[::-1]]
