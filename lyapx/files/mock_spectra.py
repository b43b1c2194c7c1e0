"""A mock's raw spectra, in the layout of DESI's mocks, from which picca and QSOnic make deltas."""

import os
import pickle
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import fitsio
import healpy
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.hdf5 import atomic
from lyapx.files.mock_deltas import CREATOR, by_column, is_mock, tile_and_petal
from lyapx.maths.forest import Forest
from lyapx.maths.mocks.mean_flux import mean_flux
from lyapx.maths.mocks.observer import ObservedForest
from lyapx.maths.mocks.raw_spectra import continuum_of, raw_spectrum, spectrum_grid
from lyapx.maths.mocks.recipe import Recipe
from lyapx.maths.units import LYMAN_ALPHA, Array
from lyapx.version import __version__

NSIDE = 16
SPECTRA, CATALOGUE, MEAN_FLUX = f"spectra-{NSIDE}", "zcat.fits", "mean_flux.fits"
# The catalogue comes last, so that a folder that has one is whole.
_CONTENTS = SPECTRA, MEAN_FLUX, CATALOGUE
_RED_ARM = 5800.0  # Å


class SpectraFolder:
    """The folder mock.spectra. Forests wait in it, sorted by HEALPix cell, until all have been made.

    Only `_CONTENTS` are ever replaced, so a writer's output may lie beside them.
    """

    def __init__(self, path: Path, recipe: Recipe, *, seed: int) -> None:
        self.path, self._recipe, self._seed = path, recipe, seed
        self._new = path / ".lyapx-mock-new"

    def check_apart_from(self, deltas: Path, others: Mapping[str, Path | None]) -> None:
        """Refuse a place among the deltas, or one that would replace the `others`, which are by key."""
        if self.path.resolve().is_relative_to(deltas.resolve()):
            raise LyapxError(f"mock.spectra is {self.path}, inside input.deltas. Put it beside that folder")
        ours = [(self.path / name).resolve() for name in _CONTENTS]
        for key, path in {"input.deltas": deltas, **others}.items():
            if path is not None and any(path.resolve().is_relative_to(place) for place in ours):
                raise LyapxError(f"{key} is {path}, which the raw spectra would replace. Name another place")

    def prepare(self) -> None:
        """Refuse to replace anybody else's files, and clear up after an interrupted run."""
        self._check_owner()
        shutil.rmtree(self._new, ignore_errors=True)

    def add(self, number: int, forests: Iterable[Forest]) -> None:
        """Keep a batch of forests, whose `number` is its own, until `write_cell` takes them."""
        by_cell: dict[int, list[Forest]] = {}
        for forest in forests:
            # From the degrees in the catalogue, as picca and QSOnic find it.
            cell = healpy.ang2pix(NSIDE, *np.degrees([forest.ra, forest.dec]), nest=True, lonlat=True)
            by_cell.setdefault(int(cell), []).append(forest)
        for cell, batch in by_cell.items():
            with atomic(self._new / "waiting" / str(cell) / f"{number}.pickle") as partial:
                partial.write_bytes(pickle.dumps(batch))

    def cells(self) -> list[int]:
        return sorted(int(folder.name) for folder in (self._new / "waiting").iterdir())

    def write_cell(self, cell: int) -> Array:
        """Write the spectra and the truth of one cell. Returns its rows of the catalogue."""
        batches = (self._new / "waiting" / str(cell)).glob("*.pickle")
        forests = [forest for path in batches for forest in pickle.loads(path.read_bytes())]
        forests.sort(key=lambda forest: forest.id)
        rows, wavelength = _catalogue_rows(forests), spectrum_grid(self._recipe)
        folder = self._new / SPECTRA / str(cell // 100) / str(cell)

        spectra = [raw_spectrum(forest, self._recipe, seed=self._seed) for forest in forests]
        flux, ivar = np.array(spectra, np.float32).transpose(1, 0, 2)
        fibres = {"TARGETID": rows["TARGETID"], "TARGET_RA": rows["RA"], "TARGET_DEC": rows["DEC"]}
        fibres |= {name: rows[name] for name in ("TILEID", "PETAL_LOC") if name in (rows.dtype.names or ())}
        write_spectra(folder / f"spectra-{NSIDE}-{cell}.fits", fibres, wavelength, flux=flux, ivar=ivar)

        continua = [continuum_of(forest) for forest in forests]
        coarse = truth_grid(wavelength)
        write_truth(
            folder / f"truth-{NSIDE}-{cell}.fits",
            {"TARGETID": rows["TARGETID"], "Z": np.array([continuum.z for continuum in continua])},
            wavelength,
            continua=np.array([continuum(coarse) for continuum in continua], np.float32),
            matrix=self._recipe.shared_matrix(wavelength),
        )
        return rows

    def publish(self, rows: list[Array]) -> None:
        """Put the new spectra in the place of the old ones, given the rows from `write_cell`."""
        with _new_fits(self._new / CATALOGUE) as file:
            file.write_table(np.sort(np.concatenate(rows), order="TARGETID"), extname="ZCATALOG")
        wavelength = spectrum_grid(self._recipe)
        with _new_fits(self._new / MEAN_FLUX) as file:
            table = {"LAMBDA": wavelength, "MEANFLUX": mean_flux(wavelength / LYMAN_ALPHA - 1)}
            file.write_table(table, extname="STATS")
        self._check_owner()
        for name in reversed(_CONTENTS):
            if (self.path / name).exists():
                (self.path / name).rename(self._new / f"old-{name}")
        for name in _CONTENTS:
            (self._new / name).rename(self.path / name)
        shutil.rmtree(self._new)

    def _check_owner(self) -> None:
        for name in _CONTENTS:
            place = self.path / name
            for path in [place, *place.rglob("*")]:
                is_folder = path.is_dir() and not path.is_symlink()
                if os.path.lexists(path) and not is_folder and not is_mock(path):
                    raise LyapxError(
                        f"mock.spectra holds {path}, which lyapx-mock did not write. Nothing was changed; "
                        "give the spectra a folder of their own"
                    )


def arms(wavelength: Array) -> dict[str, slice]:
    """The pixels of each arm. Both programs need two, so a short spectrum is split too."""
    split = int(np.clip(wavelength.searchsorted(_RED_ARM), len(wavelength) // 5, len(wavelength) * 4 // 5))
    return {"B": slice(0, split), "R": slice(split, None)}


def truth_grid(wavelength: Array) -> Array:
    """The whole numbers of Å at which the true continua of spectra on these pixels are stored."""
    return np.arange(np.floor(wavelength[0]) - 2, wavelength[-1] + 3)


def write_spectra(
    path: Path,
    fibres: Mapping[str, Array],
    wavelength: Array,
    *,
    flux: Array,
    ivar: Array,
    matrix: Array | None = None,
) -> None:
    """`flux` and `ivar` are (spectra, pixels). A `matrix` (pixels, diagonals) is repeated for each."""
    with _new_fits(path) as file:
        file.write_table(dict(fibres), extname="FIBERMAP")
        for arm, pixels in arms(wavelength).items():
            images = {"WAVELENGTH": wavelength[pixels], "FLUX": flux[:, pixels], "IVAR": ivar[:, pixels]}
            images["MASK"] = np.zeros(images["FLUX"].shape, np.int32)
            if matrix is not None:
                images["RESOLUTION"] = np.tile(_diagonals(matrix)[:, pixels], (len(flux), 1, 1))
            for name, image in images.items():
                file.write_image(np.ascontiguousarray(image), extname=f"{arm}_{name}")


def write_truth(
    path: Path, quasars: Mapping[str, Array], wavelength: Array, *, continua: Array, matrix: Array
) -> None:
    """`continua` are on `truth_grid`, and the `matrix` (pixels, diagonals) is that of every spectrum."""
    grid = truth_grid(wavelength)
    with _new_fits(path) as file:
        file.write_table(dict(quasars), extname="TRUTH")
        file.write_table(
            {"TARGETID": quasars["TARGETID"], "TRUE_CONT": continua},
            extname="TRUE_CONT",
            header={"WMIN": grid[0], "WMAX": grid[-1], "DWAVE": 1.0},
        )
        for arm, pixels in arms(wavelength).items():
            file.write_image(_diagonals(matrix)[:, pixels].copy(), extname=f"{arm}_RESOLUTION")


def _diagonals(matrix: Array) -> Array:
    """DESI stores R[j + d − h, j] at [d, j]."""
    return by_column(matrix).T.astype(np.float32)


def _catalogue_rows(forests: list[ObservedForest]) -> Array:
    columns = {
        "TARGETID": np.array([forest.id for forest in forests], np.int64),
        "RA": np.degrees([forest.ra for forest in forests]),
        "DEC": np.degrees([forest.dec for forest in forests]),
        "Z": np.array([forest.z_quasar for forest in forests]),
    }
    if labels := [tile_and_petal(forest.petal) for forest in forests if forest.petal is not None]:
        columns["TILEID"], columns["PETAL_LOC"] = np.array(labels, np.int32).T
    return np.rec.fromarrays(columns.values(), dtype=[(name, x.dtype) for name, x in columns.items()])


@contextmanager
def _new_fits(path: Path) -> Iterator[fitsio.FITS]:
    # In memory, so that no character of the path is taken for CFITSIO's extended syntax.
    with fitsio.FITS("mem://", "rw") as file:
        file.write(None, header={"CREATOR": CREATOR, "VERSION": __version__})
        yield file
        content = file.read_raw()
    with atomic(path) as partial:
        partial.write_bytes(content)
