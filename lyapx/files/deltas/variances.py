"""picca's and QSOnic's variance functions of wavelength: η, var_lss and fudge."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from lyapx.errors import LyapxError
from lyapx.maths.units import Array

NAMES = ("ETA", "VAR_LSS", "FUDGE")


class VarianceFunctions:
    """One table of an attributes file. picca's nodes are in log λ, and QSOnic's in λ."""

    def __init__(self, table: dict[str, Array], name: str, path: Path) -> None:
        self.name, self.has_eta = name, "ETA" in table
        self._path, self._is_log = path, "LOGLAM" in table
        self._nodes = table["LOGLAM" if self._is_log else "LAMBDA"].astype(float)
        columns = table.get("ETA", 1.0), table["VAR_LSS"], table.get("FUDGE", 0.0)
        self._values = np.array(np.broadcast_arrays(*columns), float)
        self._edges = (self._nodes[1:] + self._nodes[:-1]) / 2

    def __call__(self, wavelength: Array, interpolation: str = "spline") -> Array:
        """(3, n) η, var_lss and fudge, by cubic "spline" or at the "nearest" node."""
        if interpolation == "nearest":
            return self._values[:, self.nearest_node(wavelength)]
        return self._spline(self._coordinate(wavelength))

    def nearest_node(self, wavelength: Array) -> Array:
        return self._edges.searchsorted(self._coordinate(wavelength))

    def _coordinate(self, wavelength: Array) -> Array:
        return np.log10(wavelength) if self._is_log else wavelength

    @cached_property
    def _spline(self) -> CubicSpline:
        try:
            return CubicSpline(self._nodes, self._values, axis=1)
        except ValueError as error:
            raise LyapxError(f"{self._path}: cannot interpolate the variance functions: {error}") from None
