"""spectra/: the weighted spectra u and W in one file for each tile, and the index of all forests."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from lyapx.files.hdf5 import DamagedFileError, Header, create, open_file, put
from lyapx.files.tiles import TileFolder
from lyapx.maths.estimator.spectra import Spectra, offsets, packed_size
from lyapx.maths.estimator.weighting import WeightedForest
from lyapx.maths.units import Array

_CATALOGUE_UNITS = {"ra": "rad", "dec": "rad", "v_first": "km/s", "v_last": "km/s", "pixel_width": "km/s"}
_ARRAYS = ("start", "size", "z_weight", "n_terms", "tile_edges")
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


def index_path(directory: Path) -> Path:
    return directory / "spectra" / "index.h5"


def tile_folder(directory: Path) -> TileFolder:
    return TileFolder(directory / "spectra" / "tiles", "spectra")


def write_index(directory: Path, index: Index, header: Header) -> None:
    with create(index_path(directory), "index", header) as file:
        file.attrs.update(n_realisations=index.n_realisations, dropped=json.dumps(index.dropped))
        columns = file.create_group("catalogue", track_order=True)
        for name in index.catalogue.dtype.names or ():
            put(columns, name, index.catalogue[name], _CATALOGUE_UNITS.get(name, ""))
        for name in _ARRAYS:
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
            keys=file["keys"][:].astype(str).tolist(),
            n_realisations=int(file.attrs["n_realisations"]),
            blinding=file.attrs["blinding"],
            dropped=json.loads(file.attrs["dropped"]),
        )


def write_tile(
    folder: TileFolder, key: str, ids: Array, forests: Sequence[WeightedForest], header: Header
) -> None:
    """Group `level_i` holds the `Spectra` of level i."""
    with create(folder.path(key), folder.kind, header) as file:
        file.attrs["key"] = key
        put(file, "id", ids)
        put(file, "z_weight", [forest.z_weight for forest in forests])
        put(file, "n_terms", [forest.n_terms for forest in forests])
        put(file, "noise_bias", [forest.noise_bias for forest in forests], "s/km")
        for level, parts in enumerate(zip(*(forest.levels for forest in forests), strict=True)):
            spectra, group = Spectra.joined(parts), file.create_group(f"level_{level}")
            put(group, "start", spectra.start)
            put(group, "size", spectra.size)
            for name, values in (("weights", spectra.weights), ("data", spectra.data)):
                chunks = (min(len(values), max(1, _CHUNK // values[0].size)), *values.shape[1:])
                group.create_dataset(name, data=values, chunks=chunks, fletcher32=True).attrs["units"] = ""


def read_columns(folder: TileFolder, key: str, *names: str) -> list[Array]:
    """Whole datasets of a tile."""
    with open_file(folder.path(key), folder.kind) as file:
        _check_key(file, key)
        return [file[name][:] for name in names]


def read_spectra(
    folder: TileFolder, key: str, level: int, sizes: Array, members: Array, target: Spectra
) -> None:
    """Fill `target` with the sorted `members` of a tile whose forests have these `sizes` on the level."""
    breaks = np.r_[0, np.flatnonzero(np.diff(members) > 1) + 1, len(members)]
    with open_file(folder.path(key), folder.kind) as file:
        _check_key(file, key)
        for name, stored, wanted in (
            ("weights", offsets(packed_size(sizes)), target.weight_offsets),
            ("data", offsets(sizes), target.data_offsets),
        ):
            source, values = file[f"level_{level}/{name}"], getattr(target, name)
            low, high = stored[members[0]], stored[members[-1] + 1]
            # Each read verifies whole chunks, so one long read beats many that are close together.
            if (high - low) * values[0].size < 2 * (values.size + _CHUNK * len(breaks)):
                source, stored = source[low:high], stored - low
            for first, last in pairwise(breaks):
                run = slice(stored[members[first]], stored[members[last - 1] + 1])
                values[wanted[first] : wanted[last]] = source[run]


def _check_key(file: h5py.File, key: str) -> None:
    if file.attrs["key"] != key:
        raise DamagedFileError(f"{file.filename} holds another tile than its name says", file.filename)
