"""basis.h5: the eigenmodes of every S_α."""

from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.basis import Basis, Eigenmodes
from lyapx.maths.estimator.grids import VelocityGrids


def write_basis(path: Path, basis: Basis, header: Header) -> None:
    """The modes of all bands follow one another, and `n_modes` (P) counts them."""
    grid = basis.grids.grid
    with create(path, "basis", header) as file:
        file.attrs.update(
            single_precision=basis.grids.single_precision, longest_cell=basis.grids.longest_cell
        )
        put(file, "z", basis.bands.z)
        put(file, "k_par", basis.bands.k_par, "s/km")
        put(file, "velocity", grid.origin + grid.lags, "km/s")
        put(file, "n_modes", np.array([len(modes.values) for modes in basis.modes], int))
        if basis.modes:
            put(file, "eigenvalues", np.concatenate([modes.values for modes in basis.modes]), "s/km")
            put(file, "eigenvectors", np.concatenate([modes.vectors.T for modes in basis.modes]))


def read_basis(path: Path) -> Basis:
    with open_file(path, "basis") as file:
        bands = Bands(file["z"][:], file["k_par"][:])
        grids = VelocityGrids(bands, bool(file.attrs["single_precision"]), float(file.attrs["longest_cell"]))
        stored, expected = file["velocity"][:], grids.grid.origin + grids.grid.lags
        if stored.shape != expected.shape or not np.allclose(stored, expected, rtol=0, atol=1e-3):
            raise LyapxError(f"{path} is not on the grid that its bands need. Run lyapx-decompose --force")
        cuts = np.cumsum(file["n_modes"][:])
        if not len(cuts):
            return Basis(grids, [])
        values, vectors = (np.split(file[name][:], cuts[:-1]) for name in ("eigenvalues", "eigenvectors"))
    return Basis(
        grids, [Eigenmodes(d, np.ascontiguousarray(t.T)) for d, t in zip(values, vectors, strict=True)]
    )
