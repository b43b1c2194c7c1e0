"""What the run that made some deltas recorded beside them: its attributes file and its ini."""

import configparser
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files import fits_io
from lyapx.files.deltas.discovery import entries
from lyapx.files.deltas.variances import VarianceFunctions
from lyapx.files.text import read_text, to_number
from lyapx.maths.units import Array

_ATTRIBUTES = ("delta_attributes.fits.gz", "delta_attributes.fits", "attributes.fits", "attributes.fits.gz")
# picca's own copy has every default filled in, so it comes first.
_INI = (".config.ini", "picca_delta.ini")


class Attributes:
    """The variance functions, the stack and the continuum order in an attributes file.

    Old files name their HDUs differently or not at all, so each is known by its columns.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.order: object = None
        self.tables: list[VarianceFunctions] = []
        self._stack: dict[str, Array] = {}
        with fits_io.open_fits(path) as hdus:
            self.has_variance_statistics = any(fits_io.name_of(hdu) == "VAR_STATS" for hdu in hdus)
            # QSOnic keeps each iteration as VAR_FUNC-n. The final one is read last.
            for hdu in sorted(hdus, key=lambda hdu: fits_io.name_of(hdu) == "VAR_FUNC"):
                self.order = fits_io.header_of(hdu).get("FITORDER", self.order)
                names = fits_io.column_names(hdu)
                if "VAR_LSS" in names and ("LOGLAM" in names or "LAMBDA" in names):
                    fits_io.verify(hdu)
                    self.tables.append(VarianceFunctions(fits_io.columns_of(hdu), fits_io.name_of(hdu), path))
                elif "STACK" in names and "LOGLAM" in names:
                    fits_io.verify(hdu)
                    self._stack = fits_io.columns_of(hdu)

    @property
    def variances(self) -> VarianceFunctions:
        """The final ones."""
        if not self.tables:
            raise LyapxError(f"{self.path} has no table with columns VAR_LSS and LOGLAM or LAMBDA")
        return self.tables[-1]

    def stack(self, wavelength: Array) -> Array:
        """(n,) the nearest value of the stacked 1 + δ."""
        edges, loglam = self._stack_edges, np.log10(wavelength)
        if loglam[0] < edges[0] - 1e-3 or loglam[-1] > edges[-1] + 1e-3:
            raise LyapxError(
                f"it spans {wavelength[0]:.0f}–{wavelength[-1]:.0f} Å, but {self.path} only "
                f"{10 ** edges[0]:.0f}–{10 ** edges[-1]:.0f} Å: is that file from another run?"
            )
        return self._stack["STACK"][edges.searchsorted(loglam)]

    @cached_property
    def _stack_edges(self) -> Array:
        if len(self._stack.get("LOGLAM", ())) < 2:
            raise LyapxError(f"{self.path} has no table with columns LOGLAM and STACK")
        return (self._stack["LOGLAM"][1:] + self._stack["LOGLAM"][:-1]) / 2


@dataclass(frozen=True)
class Origin:
    """The records of one run. Each file is read when first needed."""

    attributes_path: Path | None
    ini_path: Path | None

    @cached_property
    def attributes(self) -> Attributes | None:
        return Attributes(self.attributes_path) if self.attributes_path else None

    @cached_property
    def var_lss_mod(self) -> float | None:
        """picca's `var lss mod`, which is 1 if its ini does not set it."""
        if self._options is None:
            return None
        value = to_number(text := self._options.get("var lss mod", "1"))
        if value is None or not 0 <= value < np.inf:
            raise LyapxError(f"{self.ini_path}: var lss mod = {text} is not a number from 0 up")
        return value

    @cached_property
    def has_true_continua(self) -> bool:
        """Whether the ini says that a mock was divided by its true continua, so that nothing was fitted."""
        return (self._options or {}).get("type", "").lower() == "truecontinuum"

    @cached_property
    def forces_stack(self) -> bool | None:
        """picca's `force stack delta to zero`, if its ini sets it."""
        text = (self._options or {}).get("force stack delta to zero")
        if text is not None and text.lower() not in configparser.ConfigParser.BOOLEAN_STATES:
            raise LyapxError(f"{self.ini_path}: force stack delta to zero = {text} is neither true nor false")
        return None if text is None else configparser.ConfigParser.BOOLEAN_STATES[text.lower()]

    @cached_property
    def continuum_order(self) -> object:
        """As recorded, or None."""
        if self.has_true_continua:
            return "none"
        if self.attributes and self.attributes.order is not None:
            return self.attributes.order
        options = self._options or {}
        return options.get("order", 1 if options.get("type", "").lower().startswith("dr16") else None)

    @cached_property
    def _options(self) -> dict[str, str] | None:
        """The section of picca's ini on the continuum fit."""
        if self.ini_path is None:
            return None
        parser = configparser.ConfigParser(
            interpolation=None, strict=False, allow_no_value=True, inline_comment_prefixes=("#", ";")
        )
        try:
            parser.read_string(read_text(self.ini_path))
        except configparser.Error as error:
            raise LyapxError(f"cannot read {self.ini_path}: {' '.join(str(error).split())}") from None
        name = next((name for name in parser if name.lower().replace("_", " ") == "expected flux"), None)
        return {key.replace("_", " "): value or "" for key, value in parser[name].items()} if name else None


def find_origin(folder: Path, attributes: Path | None = None) -> Origin:
    """The records inside or beside a folder of deltas. `attributes` takes the place of the one found."""
    inside, *beside = (entries(place) for place in (folder, folder.parent, folder.resolve().parent))
    logs = [entries(listing["log"]) if "log" in listing else {} for listing in (inside, *beside)]
    return Origin(
        attributes or _first([logs[0], inside, *logs[1:]], _ATTRIBUTES), _first([inside, *beside], _INI)
    )


def _first(listings: list[dict[str, Path]], names: tuple[str, ...]) -> Path | None:
    return next((listing[name] for listing in listings for name in names if name in listing), None)
