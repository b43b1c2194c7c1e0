"""Bands and their covariance as FITS or plain text."""

from dataclasses import dataclass
from pathlib import Path

import fitsio
import numpy as np

from lyapx.files.hdf5 import FORMAT_VERSION, Header, atomic
from lyapx.maths.inference.band_grid import COMOVING_LABELS, COMOVING_UNITS, LABEL_UNITS, BandGrid
from lyapx.maths.inference.labelled import LabelledLikelihood, joined
from lyapx.maths.tracer_measurement import REAL
from lyapx.maths.units import Array
from lyapx.version import __version__

UNIT_SYSTEMS = ("observed", "comoving")


@dataclass(frozen=True, eq=False)
class BandTable:
    """The measured bands, one to a line.

    Attributes:
        columns: The values (n,) and units of each column, by name.
        covariance: (n, n) of the column "power".
        keywords: What the numbers are, under names that suit a FITS header.
        config: The resolved INI text.
    """

    columns: dict[str, tuple[Array, str]]
    covariance: Array
    keywords: dict[str, str | int | float]
    config: str

    @classmethod
    def of(cls, spectrum: LabelledLikelihood, units: str, header: Header) -> "BandTable":
        """The table in one of UNIT_SYSTEMS. Its column "model" is what the source's model predicts."""
        source, measured = spectrum.source, spectrum.measured.ravel()
        comoving = units == "comoving"
        factor = joined(
            [grid.comoving_factor if comoving else np.ones(grid.shape) for grid in spectrum.grids]
        )
        unit = COMOVING_UNITS[spectrum.kind] if comoving else spectrum.units
        columns = _joined_coordinates(spectrum.grids, comoving=comoving)
        columns["power"] = spectrum.power.ravel() * factor, unit
        columns["error"] = spectrum.error.ravel() * factor, unit
        columns["model"] = spectrum.expected(source.model).ravel() * factor, unit
        keywords: dict[str, str | int | float] = {
            "LYAPX": __version__,
            "FORMAT": FORMAT_VERSION,
            "KIND": spectrum.kind,
            "SPECTRA": " ".join(spectrum.spectra),
            "UNITS": units,
            "COVAR": source.covariance,
            "BLINDING": header.blinding,
            "SIDEBAND": "none" if source.sideband is None else "subtracted",
            "OMEGA_M": source.model.cosmology.omega_m,
            "CREATED": header.created,
        }
        return cls(
            columns={name: (values[measured], unit) for name, (values, unit) in columns.items()},
            covariance=spectrum.covariance * np.outer(factor[measured], factor[measured]),
            keywords=keywords,
            config=header.config,
        )


def _joined_coordinates(grids: tuple[BandGrid, ...], *, comoving: bool) -> dict[str, tuple[Array, str]]:
    """The coordinates of all bands, flattened. With both spectra, the column "tracers" tells them apart."""
    each = [_coordinates(grid, comoving=comoving) for grid in grids]
    columns = {}
    if len(grids) > 1:
        columns["tracers"] = joined([np.full(grid.shape, 1 if grid.is_complex else 0) for grid in grids]), ""
        each[0]["part"] = np.full(grids[0].shape, REAL), ""
    for name, (_, unit) in each[-1].items():
        columns[name] = joined([coordinates[name][0] for coordinates in each]), unit
    return columns


def _coordinates(grid: BandGrid, *, comoving: bool) -> dict[str, tuple[Array, str]]:
    """Each axis on the whole grid, with its units. θ is given by its bin's edges, both zero for P1D."""
    labels = grid.labels
    columns = {}
    for axis in grid.axes:
        name = COMOVING_LABELS.get(axis, axis) if comoving else axis
        if axis != "theta":
            columns[name] = labels[name], LABEL_UNITS[name]
            continue
        row = np.searchsorted(grid.axes["theta"], labels["theta"])
        scale = grid.cosmology.comoving_distance(labels["z"]) if comoving else 1.0
        low, high = grid.theta_limits
        columns[f"{name}_min"] = low[row] * scale, LABEL_UNITS[name]
        columns[f"{name}_max"] = high[row] * scale, LABEL_UNITS[name]
    return columns


def write_fits(path: Path, table: BandTable) -> list[Path]:
    """Write the HDUs BANDS, COVARIANCE and CONFIG, and return the file's name."""
    values, units = zip(*table.columns.values(), strict=True)
    names = [name.upper() for name in table.columns]
    _, power_unit = table.columns["power"]
    # FITS text is ASCII.
    keywords = {key: _ascii(x) if isinstance(x, str) else x for key, x in table.keywords.items()}
    config = np.array([_ascii(line) for line in table.config.splitlines() or [""]], dtype="S")
    # Made in memory, since CFITSIO reads brackets in a file name as instructions.
    with fitsio.FITS("mem://", "rw") as fits:
        fits.write(None, header=keywords)
        fits.write(list(values), names=names, units=list(units), header=keywords, extname="BANDS")
        fits.write(
            table.covariance,
            header={"BUNIT": f"({power_unit})^2" if power_unit else ""},
            extname="COVARIANCE",
        )
        fits.write([config], names=["LINE"], extname="CONFIG")
        content = fits.read_raw()
    with atomic(path) as partial:
        partial.write_bytes(content)
    return [path]


def write_text(path: Path, table: BandTable) -> list[Path]:
    """Write the bands and, beside them, the covariance, both for `numpy.loadtxt`. Returns the two names."""
    values, units = zip(*table.columns.values(), strict=True)
    covariance_path = path.with_stem(f"{path.stem}_covariance")
    keywords = [f"{key.lower()}: {_ascii(str(value))}" for key, value in table.keywords.items()]
    legend = [f"{name}: {unit or 'dimensionless'}" for name, unit in zip(table.columns, units, strict=True)]
    about_bands = [
        *keywords,
        "",
        *map(_ascii, table.config.splitlines()),
        "",
        *legend,
        " ".join(table.columns),
    ]
    about_covariance = [*keywords, "", f"The covariance of the column power in {path.name}, in its order."]
    with atomic(path) as bands, atomic(covariance_path) as covariance:
        np.savetxt(bands, np.transpose(values), "%.10e", header="\n".join(about_bands))
        # Neighbouring bands can be almost degenerate, so the inverse needs every digit.
        np.savetxt(covariance, table.covariance, "%.16e", header="\n".join(about_covariance))
    return [path, covariance_path]


def _ascii(text: str) -> str:
    return text.encode("unicode_escape").decode()
