"""Bands and their covariance as FITS or plain text."""

from dataclasses import dataclass
from pathlib import Path

import fitsio
import numpy as np

from lyapx.files.hdf5 import FORMAT_VERSION, Header, atomic
from lyapx.maths.inference.labelled import LabelledLikelihood
from lyapx.maths.inference.tabulation import band_columns, band_covariance
from lyapx.maths.units import Array
from lyapx.version import __version__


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
        """The table in observed or comoving units. Its column "model" is what the source's model predicts."""
        source = spectrum.source
        keywords: dict[str, str | int | float] = {
            "LYAPX": __version__,
            "FORMAT": FORMAT_VERSION,
            "KIND": spectrum.kind,
            "SPECTRA": " ".join(spectrum.spectra),
            "UNITS": units,
            "COVAR": source.covariance,
            "BLINDING": header.blinding,
            "SIDEBAND": "none" if source.sideband is None else "subtracted",
            "COVARP1D": source.p1d_kind,
            "OMEGA_M": source.model.cosmology.omega_m,
            "CREATED": header.created,
        }
        return cls(
            columns=band_columns(spectrum, units, spectrum.expected(source.model)),
            covariance=band_covariance(spectrum, units),
            keywords=keywords,
            config=header.config,
        )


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
