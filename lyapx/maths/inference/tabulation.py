"""The measured bands of a spectrum as a table, and a summary of its axes."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lyapx.display.markup import element, html_table
from lyapx.display.table import SHOWN_ROWS, Table
from lyapx.errors import LyapxError
from lyapx.maths.inference.band_grid import (
    ARCMINUTE,
    COMOVING_LABELS,
    COMOVING_UNITS,
    KIND_NAMES,
    LABEL_UNITS,
    PARTS,
    BandGrid,
)
from lyapx.maths.tracer_measurement import REAL
from lyapx.maths.units import Array

if TYPE_CHECKING:
    from lyapx.maths.inference.labelled import LabelledLikelihood

UNIT_SYSTEMS = ("observed", "comoving")

# The values and the unit of each column, by name.
Columns = dict[str, tuple[Array, str]]


def is_comoving(units: str) -> bool:
    if units not in UNIT_SYSTEMS:
        raise LyapxError(f"units must be {' or '.join(UNIT_SYSTEMS)}; got {units!r}")
    return units == "comoving"


def band_columns(spectrum: "LabelledLikelihood", units: str, expected: Array | None) -> Columns:
    """The coordinates, power and error of the measured bands, and a theory's `expected` bands as "model"."""
    comoving, factor = is_comoving(units), _factor(spectrum, units)
    unit = COMOVING_UNITS[spectrum.kind] if comoving else spectrum.units
    columns = _joined_coordinates(spectrum.grids, comoving=comoving)
    for name, values in (("power", spectrum.power), ("error", spectrum.error), ("model", expected)):
        if values is not None:
            columns[name] = values.ravel() * factor, unit
    measured = spectrum.measured.ravel()
    return {name: (values[measured], unit) for name, (values, unit) in columns.items()}


def band_covariance(spectrum: "LabelledLikelihood", units: str) -> Array:
    """That of the column "power"."""
    factor = _factor(spectrum, units)[spectrum.measured.ravel()]
    return spectrum.covariance * np.outer(factor, factor)


def band_table(spectrum: "LabelledLikelihood", units: str, expected: Array | None) -> Table:
    """`band_columns` for a reader: with words in place of codes, and the centre of each θ bin in arcmin."""
    columns = band_columns(spectrum, units, expected)
    if "theta_min" in columns:
        centres = (columns["theta_min"][0] + columns["theta_max"][0]) / 2
        columns = {"arcmin": (centres / ARCMINUTE, "arcmin")} | columns
    if "part" in columns:
        columns["part"] = np.array(PARTS)[columns["part"][0].astype(int)], ""
    if "tracers" in columns:
        columns = {"spectrum": (np.array(spectrum.spectra)[columns.pop("tracers")[0]], "")} | columns
    return Table(
        title=f"{title(spectrum)}: {np.count_nonzero(spectrum.measured)} bands, {spectrum.source.describe()}",
        columns={name: values for name, (values, _) in columns.items()},
        units={name: unit for name, (_, unit) in columns.items() if unit},
        _make_covariance=partial(band_covariance, spectrum, units),
    )


def title(spectrum: "LabelledLikelihood") -> str:
    pairs = "" if spectrum.kind == "p1d" else " and ".join(f"{name} × forest" for name in spectrum.spectra)
    return f"{KIND_NAMES[spectrum.kind]} of {pairs}".removesuffix(" of ")


def axes_in_words(grid: BandGrid) -> dict[str, str]:
    """The nodes of each axis."""
    words = {}
    for name, nodes in grid.axes.items():
        if name == "theta":
            edges = grid.theta_edges
            rows = [] if grid.is_complex else ["P1D"]
            if len(edges) > 1:
                rows.append(
                    f"{len(edges) - 1} bins up to {edges[-1]:.3g} rad ({edges[-1] / ARCMINUTE:.3g} arcmin)"
                )
            words[name] = ", then ".join(rows)
        elif name == "part":
            words[name] = ", ".join(PARTS)
        elif len(nodes) <= 5:
            words[name] = f"{', '.join(f'{node:.4g}' for node in nodes)} {LABEL_UNITS[name]}".rstrip()
        else:
            words[name] = (
                f"{len(nodes)} nodes from {nodes[0]:.4g} to {nodes[-1]:.4g} {LABEL_UNITS[name]}".rstrip()
            )
    return words


def as_html(spectrum: "LabelledLikelihood") -> str:
    """What a notebook shows: the axes, and the ends of the table."""
    table = band_table(spectrum, "observed", None)
    facts = [("degrees of freedom", str(spectrum.dof))]
    for grid in spectrum.grids:
        prefix = f"{grid.spectrum}: " if len(spectrum.grids) > 1 else ""
        facts += [(prefix + name, words) for name, words in axes_in_words(grid).items()]
    return element(
        "div", element("p", element("b", table.title)), html_table(facts), table.html(SHOWN_ROWS // 2)
    )


def _factor(spectrum: "LabelledLikelihood", units: str) -> Array:
    """What takes each band, flattened, to these units."""
    if not is_comoving(units):
        return np.ones(spectrum.fiducial.size)
    return np.concatenate([grid.comoving_factor.ravel() for grid in spectrum.grids])


def _joined_coordinates(grids: tuple[BandGrid, ...], *, comoving: bool) -> Columns:
    """The coordinates of all bands, flattened. With both spectra, the column "tracers" tells them apart."""
    each = [_coordinates(grid, comoving=comoving) for grid in grids]
    columns = {}
    if len(grids) > 1:
        columns["tracers"] = np.repeat([0, 1], [grid.size for grid in grids]), ""
        each[0]["part"] = np.full(grids[0].shape, REAL), ""
    for name, (_, unit) in each[-1].items():
        columns[name] = np.concatenate([coordinates[name][0].ravel() for coordinates in each]), unit
    return columns


def _coordinates(grid: BandGrid, *, comoving: bool) -> Columns:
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
