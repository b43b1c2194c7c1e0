"""p3d.h5: the P3D likelihood, and the measurement that it was made from."""

from pathlib import Path

import h5py
import numpy as np

from lyapx.files import px
from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.files.models import stored_linear_power, write_linear_power
from lyapx.maths.inference.band_grid import COMOVING_UNITS, LABEL_UNITS
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.linear import LinearPower


def write_p3d(path: Path, spectra: list[Spectrum], header: Header) -> None:
    """Write P3D at the root, and each other kind of band in a group of its name. So too in tracers/."""
    source = spectra[0].source
    with create(path, "p3d", header) as file:
        file.attrs.update(covariance=source.covariance, sideband_subtracted=source.sideband is not None)
        file.attrs["p1d_covariance"] = source.p1d_kind
        for spectrum in spectra:
            root = file if spectrum.grid.spectrum == "forest" else file.require_group(spectrum.grid.spectrum)
            group = root if spectrum.kind == "p3d" else root.create_group(spectrum.kind)
            _store_bands(group, spectrum)
            # That of Px is large, and follows from the measurement.
            if spectrum.kind != "px":
                _store_likelihood(group, spectrum)
        px.store(file.create_group("measurement"), source.measurement)
        if source.sideband is not None:
            px.store(file.create_group("sideband"), source.sideband)
        write_linear_power(file, source.fiducial.linear)


def read_measurement(path: Path) -> Measurement:
    """The sums of the px.h5 that a p3d.h5 was made from."""
    with open_file(path, "p3d") as file:
        return px.load(file["measurement"])


def read_sideband_copy(path: Path) -> Measurement | None:
    """The side band that was subtracted, if any was."""
    with open_file(path, "p3d") as file:
        return px.load(file["sideband"]) if "sideband" in file else None


def read_linear_copy(path: Path, z: float) -> LinearPower:
    """The linear power of the fiducial model, whose table was for this redshift."""
    with open_file(path, "p3d") as file:
        return stored_linear_power(file, z)


def _store_bands(group: h5py.Group, spectrum: Spectrum) -> None:
    grid, units = spectrum.grid, spectrum.units
    group.attrs.update(axes=" ".join(grid.axes), dof=spectrum.dof)
    for name, nodes in grid.axes.items():
        put(group, name, nodes, LABEL_UNITS[name])
    if "theta" in grid.axes:
        put(group, "theta_edges", grid.theta_edges, "rad")
    for name, label in grid.labels.items():
        put(group, f"labels/{name}", label, LABEL_UNITS[name])
    factor_units = f"{COMOVING_UNITS[grid.kind]} / ({units})" if units else ""
    put(group, "comoving_factor", grid.comoving_factor, factor_units)
    for name in ("fiducial", "power", "error"):
        put(group, name, getattr(spectrum, name), units)


def _store_likelihood(group: h5py.Group, spectrum: Spectrum) -> None:
    """The derivatives of Eqs. (36) and (37) of the paper, with zeros in the bands that have none."""
    likelihood, units, size = spectrum.likelihood, spectrum.units, spectrum.grid.size
    gradient, fisher = np.zeros(size), np.zeros((size, size))
    gradient[likelihood.bands] = likelihood.gradient
    fisher[np.ix_(likelihood.bands, likelihood.bands)] = likelihood.fisher
    put(group, "gradient", gradient.reshape(spectrum.grid.shape), f"({units})^-1" if units else "")
    put(group, "fisher", fisher, f"({units})^-2" if units else "")
