"""sums/: the gradient and Fisher sums of each tile, for restarts and for the jackknife."""

from pathlib import Path

import numpy as np

from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.files.tiles import TileFolder
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.sums import PatchSums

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


def sums_folder(directory: Path) -> TileFolder:
    return TileFolder(directory / "sums", "sums")


def write_sums(folder: TileFolder, key: str, sums: PatchSums, binning: Binning, header: Header) -> None:
    """Only the bands that a row measures are stored, and one triangle of its Fisher matrix."""
    with create(folder.path(key), folder.kind, header) as file:
        file.attrs["key"] = key
        for name, values in sums.arrays().items():
            put(file, name, values[_stored(name, binning)], _UNITS.get(name, ""))


def read_sums(folder: TileFolder, key: str, sums: PatchSums, binning: Binning) -> None:
    """Fill sums that are zero."""
    with open_file(folder.path(key), folder.kind) as file:
        for name, values in sums.arrays().items():
            values[_stored(name, binning)] = file[name][:]
            if name == "fisher":
                fisher = values.reshape(-1, binning.bands.size, binning.bands.size)
                fisher += np.tril(fisher, -1).mT


def _stored(name: str, binning: Binning) -> tuple:
    """The index of the elements of a sum that its file holds."""
    measured, shape = binning.measured, binning.bands.shape
    if name == "fisher":
        return (np.tril(measured[:, :, None] & measured[:, None, :]).reshape(-1, *shape, *shape),)
    if name in ("gradient", "remainder") or name.startswith("patch"):
        return ..., measured.reshape(-1, *shape)
    return (...,)
