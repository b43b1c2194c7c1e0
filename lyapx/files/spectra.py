"""spectra/: the weighted forests in one file for each tile, and the index of all forests."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from lyapx.files.hdf5 import DamagedFileError, Header, create, open_file, put
from lyapx.files.tiles import TileFolder
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.estimator.weighted_forests import offsets
from lyapx.maths.estimator.weighting.forest import WeightedForest
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.units import Array

_CATALOGUE_UNITS = {"ra": "rad", "dec": "rad", "v_first": "km/s", "v_last": "km/s", "pixel_width": "km/s"}
_ARRAYS = ("start", "size", "z_weight", "n_terms", "tile_edges")
# Format 1 lacks these, and its forests all have these values.
_LATER_ARRAYS = {"sample_weight": 0.0, "has_matrix": True, "reduced_chi2": np.nan, "is_outlier": False}
# What a tile holds of each forest, besides the arrays of the estimator's Storage.
COLUMNS = ("start", "size", "z_weight", "n_terms", "reduced_chi2")
# Elements under one checksum: small enough to read a single forest, large enough to read many quickly.
_CHUNK = 2**15


@dataclass(frozen=True, eq=False)
class Index:
    """Every forest, ordered so that each tile is a run of rows.

    Attributes:
        catalogue: (n,) structured, as the reader gives it.
        start, size: (n,) the cells that each forest covers on the finest grid.
        z_weight: (n, N_z) rough weights.
        n_terms: (n,) how many smooth shapes were marginalised.
        tile_edges: (tiles + 1,) the first row of each tile.
        keys: The key of each tile's file.
        dropped: How many forests were left out, by reason.
        is_local: Whether the forests have local weights.
        sample_weight, has_matrix: (n,) as in the estimator's Catalogue and Storage.
        reduced_chi2: (n,) each forest's own χ²/ν. NaN in files of format 1.
        is_outlier: (n,) whether that keeps it out of the sums.
    """

    catalogue: Array
    start: Array
    size: Array
    z_weight: Array
    n_terms: Array
    tile_edges: Array
    keys: Sequence[str]
    n_realisations: int
    blinding: str
    dropped: dict[str, int]
    is_local: bool
    sample_weight: Array
    has_matrix: Array
    reduced_chi2: Array
    is_outlier: Array

    def weighted(self, grids: VelocityGrids) -> Catalogue:
        """The forests as the estimator knows them."""
        table = self.catalogue
        storage = Storage(
            grids=grids,
            start=self.start,
            size=self.size,
            has_matrix=self.has_matrix,
            n_realisations=self.n_realisations,
            is_local=self.is_local,
        )
        return Catalogue(
            vectors=unit_vectors(table["ra"], table["dec"]),
            quasar=table["quasar"],
            plates=table["plates"],
            z_quasar=table["z_quasar"],
            extent=np.c_[table["v_first"], table["v_last"]],
            z_weight=self.z_weight,
            n_terms=self.n_terms,
            sample_weight=self.sample_weight,
            storage=storage,
            rows=np.flatnonzero(~self.is_outlier),
        )


@dataclass(frozen=True, eq=False)
class Part:
    """The sorted `members` of a tile, to be read into `target` from an array in which they take `lengths`."""

    name: str
    lengths: Array
    members: Array
    target: Array


def index_path(directory: Path) -> Path:
    return directory / "spectra" / "index.h5"


def tile_folder(directory: Path) -> TileFolder:
    return TileFolder(directory / "spectra" / "tiles", "spectra")


def write_index(directory: Path, index: Index, header: Header) -> None:
    with create(index_path(directory), "index", header) as file:
        file.attrs.update(n_realisations=index.n_realisations, dropped=json.dumps(index.dropped))
        file.attrs["fisher_method"] = "local" if index.is_local else "pairwise"
        columns = file.create_group("catalogue", track_order=True)
        for name in index.catalogue.dtype.names or ():
            put(columns, name, index.catalogue[name], _CATALOGUE_UNITS.get(name, ""))
        for name in (*_ARRAYS, *_LATER_ARRAYS):
            put(file, name, getattr(index, name))
        put(file, "keys", np.array(index.keys, "S"))


def read_index(directory: Path) -> Index:
    """The index of the run whose output is in `directory`."""
    with open_file(index_path(directory), "index") as file:
        columns = file["catalogue"]
        catalogue = np.empty(
            len(file["start"]), [(name, c.dtype, c.shape[1:]) for name, c in columns.items()]
        )
        for name, column in columns.items():
            catalogue[name] = column[:]
        return Index(
            catalogue,
            **{name: file[name][:] for name in _ARRAYS},
            **{
                name: file[name][:] if name in file else np.full(len(catalogue), value)
                for name, value in _LATER_ARRAYS.items()
            },
            is_local=file.attrs.get("fisher_method") == "local",
            keys=file["keys"][:].astype(str).tolist(),
            n_realisations=int(file.attrs["n_realisations"]),
            blinding=file.attrs["blinding"],
            dropped=json.loads(file.attrs["dropped"]),
        )


def write_tile(
    folder: TileFolder, key: str, ids: Array, forests: Sequence[WeightedForest], header: Header
) -> None:
    """Each array of the estimator's `Storage` is one dataset."""
    with create(folder.path(key), folder.kind, header) as file:
        file.attrs["key"] = key
        put(file, "id", ids)
        for name in COLUMNS:
            put(file, name, [getattr(forest, name) for forest in forests])
        for name in forests[0].arrays:
            values = np.concatenate([forest.arrays[name] for forest in forests])
            if not len(values):
                continue
            chunks = (min(len(values), max(1, _CHUNK // values[0].size)), *values.shape[1:])
            dataset = file.create_dataset(name, data=values, chunks=chunks, fletcher32=True)
            dataset.attrs["units"] = "s/km" if name in ("trace", "noise_bias") else ""


def read_columns(folder: TileFolder, key: str, *names: str) -> list[Array]:
    """Whole datasets of a tile."""
    with open_file(folder.path(key), folder.kind) as file:
        _check_key(file, key)
        return [file[name][:] for name in names]


def read_parts(folder: TileFolder, key: str, parts: Sequence[Part]) -> None:
    """Fill the target of each part."""
    with open_file(folder.path(key), folder.kind) as file:
        _check_key(file, key)
        for part in parts:
            members, source = part.members, file[part.name]
            stored, wanted = offsets(part.lengths), offsets(part.lengths[members])
            gaps = np.flatnonzero(stored[members[1:]] > stored[members[:-1] + 1])
            breaks = np.r_[0, gaps + 1, len(members)]
            low, high = stored[members[0]], stored[members[-1] + 1]
            # Each read verifies whole chunks, so one long read beats many that are close together.
            if (high - low) * part.target[0].size < 2 * (part.target.size + _CHUNK * len(breaks)):
                source, stored = source[low:high], stored - low
            for first, last in pairwise(breaks):
                run = slice(stored[members[first]], stored[members[last - 1] + 1])
                part.target[wanted[first] : wanted[last]] = source[run]


def _check_key(file: h5py.File, key: str) -> None:
    if file.attrs["key"] != key:
        raise DamagedFileError(f"{file.filename} holds another tile than its name says", file.filename)
