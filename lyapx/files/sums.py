"""sums/: the gradient and Fisher sums of each tile, for restarts and for the jackknife."""

from pathlib import Path

import numpy as np

from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.files.tiles import TileFolder
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.sums import PatchSums
from lyapx.maths.units import Array

_UNITS = {
    "gradient": "s/km",
    "patch_gradient": "s/km",
    "remainder": "s/km",
    "patch_remainder": "s/km",
    "trace": "s/km",
    "fisher": "(s/km)^2",
    "patch_information": "(s/km)^2",
    "theta_moment": "rad",
}


# The sums of the forests' own spectrum lie in sums/ itself, and those of the others in folders below it.
SPECTRA = ("forest", "tracers", "exposures")


def sums_folder(directory: Path, spectrum: str = "forest") -> TileFolder:
    """Each spectrum has its own, so that a new catalogue of tracers leaves the others as they are."""
    root = directory / "sums"
    return TileFolder(root if spectrum == "forest" else root / spectrum, "sums")


def write_sums(folder: TileFolder, key: str, sums: PatchSums, binning: Binning, header: Header) -> None:
    """Only the bands that a row measures are stored, and one triangle of its Fisher matrix."""
    with create(folder.path(key), folder.kind, header) as file:
        file.attrs["key"] = key
        for name, values in sums.arrays().items():
            put(file, name, values[_stored(name, values, sums.measured(binning))], _UNITS.get(name, ""))


def read_sums(folder: TileFolder, key: str, sums: PatchSums, binning: Binning) -> None:
    """Fill sums that are zero."""
    measured = sums.measured(binning)
    with open_file(folder.path(key), folder.kind) as file:
        for name, values in sums.arrays().items():
            values[_stored(name, values, measured)] = file[name][:]
            if name == "fisher":
                fisher = values.reshape(len(values), measured[0].size, measured[0].size)
                fisher += np.tril(fisher, -1).mT


def _stored(name: str, values: Array, measured: Array) -> tuple:
    """The index of the elements of a sum that its file holds."""
    if name == "fisher":
        by_band = measured.reshape(len(measured), -1)[: len(values)]
        return (np.tril(by_band[:, :, None] & by_band[:, None, :]).reshape(values.shape),)
    if name in ("gradient", "remainder") or name.startswith("patch"):
        return ..., measured
    return (...,)
