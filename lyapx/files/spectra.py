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
from lyapx.maths.estimator.catalogue import SUMMARY, Catalogue, ForestList, Sample, with_lyb_label
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.weighted_forests import offsets
from lyapx.maths.estimator.weighting.forest import WeightedForest
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.units import Array

_CATALOGUE_UNITS = {"ra": "rad", "dec": "rad", "v_first": "km/s", "v_last": "km/s", "pixel_width": "km/s"}
# Format 1 lacks these datasets of the index, and its forests all have these values.
_LATER_ARRAYS = {"sample_weight": 0.0, "has_matrix": True, "reduced_chi2": np.nan, "is_outlier": False}
# Elements under one checksum: small enough to read a single forest, large enough to read many quickly.
_CHUNK = 2**15


@dataclass(frozen=True, eq=False)
class Index:
    """Every forest, ordered so that those of a tile follow one another.

    Attributes:
        catalogue: (n,) structured, as the reader gives it.
        summary: An array (n, ...) for each name in SUMMARY. `reduced_chi2` is NaN in files of format 1.
        is_outlier: (n,) whether that χ²/ν keeps a forest out of the sums.
        tile_edges: (tiles + 1,) the first forest of each tile.
        keys: The key of each tile's file.
        dropped: How many forests were left out, by reason.
        noise_smoothing: The σ in km/s with which the weights smoothed the noise.
        spectrograph_sums: As in a Measurement.
    """

    catalogue: Array
    summary: dict[str, Array]
    sample: Sample
    is_outlier: Array
    tile_edges: Array
    keys: Sequence[str]
    n_realisations: int
    blinding: str
    dropped: dict[str, int]
    noise_smoothing: float
    spectrograph_sums: Array | None = None

    def weighted(self, grids: VelocityGrids) -> Catalogue:
        """The forests as the estimator knows them."""
        return Catalogue.of(
            forest_list(self.catalogue),
            self.sample,
            self.summary,
            grids=grids,
            n_realisations=self.n_realisations,
            is_outlier=self.is_outlier,
        )


@dataclass(frozen=True, eq=False)
class Part:
    """The forests at the sorted `places` of a tile, to be read from one of its arrays into `target`.

    `lengths` is what each forest of the tile takes of that array.
    """

    name: str
    lengths: Array
    places: Array
    target: Array


def forest_list(table: Array) -> ForestList:
    """What the estimator needs of the readers' catalogue."""
    snr = np.nan_to_num(table["snr"], nan=1.0).clip(1e-3, 1e3)
    is_lyb = table["is_lyb"] if "is_lyb" in (table.dtype.names or ()) else np.zeros(len(table), bool)
    return ForestList(
        id=table["id"],
        vectors=unit_vectors(table["ra"], table["dec"]),
        quasar=table["quasar"],
        plates=with_lyb_label(table["plates"], is_lyb),
        has_p1d=~is_lyb,
        z_quasar=table["z_quasar"],
        extent=np.c_[table["v_first"], table["v_last"]],
        pixel_width=table["pixel_width"],
        noise_power=table["pixel_width"] / snr**2,
        digest=table["digest"],
    )


def index_path(directory: Path) -> Path:
    return directory / "spectra" / "index.h5"


def tile_folder(directory: Path) -> TileFolder:
    return TileFolder(directory / "spectra" / "tiles", "spectra")


def write_index(directory: Path, index: Index, header: Header) -> None:
    with create(index_path(directory), "index", header) as file:
        file.attrs.update(n_realisations=index.n_realisations, dropped=json.dumps(index.dropped))
        file.attrs["noise_smoothing"] = index.noise_smoothing
        file.attrs["fisher_method"] = "local" if index.sample.is_local else "pairwise"
        columns = file.create_group("catalogue", track_order=True)
        for name in index.catalogue.dtype.names or ():
            put(columns, name, index.catalogue[name], _CATALOGUE_UNITS.get(name, ""))
        for name, values in index.summary.items():
            put(file, name, values)
        put(file, "sample_weight", index.sample.weight)
        put(file, "has_matrix", index.sample.has_matrix)
        put(file, "is_outlier", index.is_outlier)
        put(file, "tile_edges", index.tile_edges)
        if index.spectrograph_sums is not None:
            put(file, "spectrograph_sums", index.spectrograph_sums)
        put(file, "keys", np.array(index.keys, "S"))


def read_index(directory: Path) -> Index:
    """The index of the run whose output is in `directory`."""
    with open_file(index_path(directory), "index") as file:
        n_forests, columns = len(file["start"]), file["catalogue"]
        catalogue = np.empty(
            n_forests, [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
        )
        for name, column in columns.items():
            catalogue[name] = column[:]

        def read(name: str) -> Array:
            if name in _LATER_ARRAYS and name not in file:
                return np.full(n_forests, _LATER_ARRAYS[name])
            return file[name][:]

        return Index(
            catalogue=catalogue,
            summary={name: read(name) for name in SUMMARY},
            sample=Sample(
                is_local=file.attrs.get("fisher_method") == "local",
                weight=read("sample_weight"),
                has_matrix=read("has_matrix"),
            ),
            is_outlier=read("is_outlier"),
            tile_edges=read("tile_edges"),
            spectrograph_sums=read("spectrograph_sums") if "spectrograph_sums" in file else None,
            keys=file["keys"][:].astype(str).tolist(),
            n_realisations=int(file.attrs["n_realisations"]),
            blinding=file.attrs["blinding"],
            dropped=json.loads(file.attrs["dropped"]),
            noise_smoothing=_noise_smoothing(file),
        )


def _noise_smoothing(index: h5py.File) -> float:
    """Before the key could be auto, its setting was the only record."""
    if "noise_smoothing" in index.attrs:
        return float(index.attrs["noise_smoothing"])
    return float(json.loads(index.attrs["settings"])["weights.noise_smoothing"])


def write_tile(
    folder: TileFolder, key: str, ids: Array, forests: Sequence[WeightedForest], header: Header
) -> None:
    """Each array of the estimator's `Storage` is one dataset."""
    with create(folder.path(key), folder.kind, header) as file:
        file.attrs["key"] = key
        put(file, "id", ids)
        for name in SUMMARY:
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
            places, source = part.places, file[part.name]
            stored, wanted = offsets(part.lengths), offsets(part.lengths[places])
            gaps = np.flatnonzero(stored[places[1:]] > stored[places[:-1] + 1])
            breaks = np.r_[0, gaps + 1, len(places)]
            low, high = stored[places[0]], stored[places[-1] + 1]
            # Each read verifies whole chunks, so one long read beats many that are close together.
            if (high - low) * part.target[0].size < 2 * (part.target.size + _CHUNK * len(breaks)):
                source, stored = source[low:high], stored - low
            for first, last in pairwise(breaks):
                run = slice(stored[places[first]], stored[places[last - 1] + 1])
                part.target[wanted[first] : wanted[last]] = source[run]


def _check_key(file: h5py.File, key: str) -> None:
    if file.attrs["key"] != key:
        raise DamagedFileError(f"{file.filename} holds another tile than its name says", file.filename)
