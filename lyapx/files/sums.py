"""sums/: the gradient and Fisher sums of each tile, for restarts and for the jackknife."""

from pathlib import Path

from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.files.tiles import TileFolder
from lyapx.maths.estimator.sums import Binning, Sums
from lyapx.maths.units import Array

_UNITS = {
    "gradient": "s/km",
    "patch_gradient": "s/km",
    "trace": "s/km",
    "fisher": "(s/km)^2",
    "patch_information": "(s/km)^2",
    "theta_moment": "rad",
}


def sums_folder(directory: Path) -> TileFolder:
    return TileFolder(directory / "sums", "sums")


def write_sums(folder: TileFolder, key: str, sums: Sums, binning: Binning, header: Header) -> None:
    """The Fisher matrix is stored flat, without the bands that its rows do not measure."""
    with create(folder.path(key), folder.kind, header) as file:
        file.attrs["key"] = key
        for name, values in sums.arrays().items():
            stored = values[_measured_elements(binning)] if name == "fisher" else values
            put(file, name, stored, _UNITS.get(name, ""))


def read_sums(folder: TileFolder, key: str, binning: Binning) -> Sums:
    with open_file(folder.path(key), folder.kind) as file:
        sums = Sums.zeros(binning, file["gradient"].shape[1], len(file["patch_gradient"]))
        for name, values in sums.arrays().items():
            values[_measured_elements(binning) if name == "fisher" else ...] = file[name][:]
    return sums


def _measured_elements(binning: Binning) -> Array:
    measured = binning.measured
    return (measured[:, :, None] & measured[:, None, :]).reshape(-1, *binning.bands.shape * 2)
