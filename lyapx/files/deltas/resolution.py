"""The resolution of a forest, from the best source that its file has.

When picca rebins DESI's spectra it averages RESOMAT and RESO, which go on describing the native pixels.
RESO is in km/s, while RESO_PIX and RESOMAT are in native pixels, so their ratio tells how wide those are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from lyapx.errors import LyapxError
from lyapx.files.config.sections.data import MAX_RESOLUTION, Input
from lyapx.files.deltas import layouts
from lyapx.files.deltas.layouts import Record
from lyapx.files.deltas.missing import MissingKeys
from lyapx.maths.preparation.pixels import ROW_SUM_TOLERANCE, fill_gaps, matrix_rows, spread
from lyapx.maths.units import SPEED_OF_LIGHT, Array

# The first pixel of DESI's spectra, and their step, in Å.
DESI_ORIGIN, DESI_STEP = 3600.0, 0.8
# By what factor two measures of one σ may differ. A matrix is not quite Gaussian.
WIDTH_TOLERANCE = 1.3
# About this many pixels of a forest are enough to compare them.
ROWS_COMPARED = 40
# Sums of a matrix's columns scatter by tens of per cent. The median of this many does not.
COLUMNS_PER_MEDIAN = 101

_COLUMNS = {"matrix": "RESOMAT", "pixel": "RESO", "forest": "MEANRESO"}
_NO_RESOLUTION = (
    "the file carries no resolution. Give the spectrograph's Gaussian σ in km/s, without the pixel: "
    "about 80 for SDSS and 45 for DESI"
)
_UNEQUAL_WIDTHS = (
    "σ in km/s (RESO, MEANRESO) contradicts σ in pixels (RESOMAT, RESO_PIX), both for the file's pixels and "
    "for DESI's 0.8 Å. Give the pixel before rebinning as input.native_pixel, or choose one with "
    "input.resolution_source"
)
_BAD_SUMS = (
    "the rows of RESOMAT sum neither to 1 nor to a number of exposures. "
    "input.resolution_source = pixel or forest does without it"
)


@dataclass(frozen=True, eq=False)
class Resolution:
    """The fields of a Forest, and where they came from.

    Attributes:
        sound: The pixels for which they can be trusted.
        conflict: How the file contradicts itself, if it does.
    """

    source: str
    sigma: float | Array = 0.0
    includes_pixel: bool = False
    matrix: Array | None = None
    native_grid: tuple[float, float] | None = None
    sound: Array | bool = True
    conflict: str | None = None


def read_resolution(record: Record, grid: Array, index: Array, usable: Array, options: Input) -> Resolution:
    """The resolution on the full grid, on which the record's rows have these indices."""
    wanted = options.resolution_source
    if wanted in ("auto", "matrix") and (columns := _matrix(record.columns)) is not None:
        return _from_matrix(spread(columns, index, np.nan), record, grid, index, usable, options)
    if wanted in ("auto", "pixel") and "RESO" in record.columns:
        sigma = spread(record.columns["RESO"].astype(float), index, np.nan)
        if (known := usable & (sigma > 0) & (sigma <= MAX_RESOLUTION)).any():
            return _gaussian("σ per pixel, RESO", fill_gaps(sigma, known), record, grid, index, options)
    if wanted in ("auto", "forest") and (mean := record.number("MEANRESO") or 0) > 0:
        if mean > MAX_RESOLUTION:
            raise LyapxError(f"MEANRESO = {mean:g} is not a Gaussian σ in km/s")
        return _gaussian("σ per forest, MEANRESO", mean, record, grid, index, options)
    if wanted in _COLUMNS:
        raise LyapxError(f"input.resolution_source = {wanted}, but there is no usable {_COLUMNS[wanted]}")
    if options.resolution is not None:
        return Resolution("input.resolution, and the pixel", options.resolution)
    if record.layout in (layouts.RAW_MOCK, layouts.TRANSMISSIONS):
        return Resolution("the pixel alone")
    raise MissingKeys({"input.resolution": _NO_RESOLUTION})


def _matrix(table: dict[str, Array]) -> Array | None:
    if "RESOMAT" not in table:
        return None
    columns = table["RESOMAT"].astype(np.float32)
    columns = columns.reshape(len(columns), -1)
    if columns.shape[1] % 2 == 0:
        raise LyapxError(f"RESOMAT has {columns.shape[1]} diagonals, and must have an odd number")
    return columns if np.any(columns > 0) else None


def _from_matrix(
    columns: Array, record: Record, grid: Array, index: Array, usable: Array, options: Input
) -> Resolution:
    source = "matrix RESOMAT"
    sums = columns @ np.ones(columns.shape[1], columns.dtype)
    filled = sums > 0
    total = _median(sums[filled])
    exposures = max(np.rint(total), 1)
    if not abs(total / exposures - 1) <= ROW_SUM_TOLERANCE:
        return Resolution(source, conflict=_BAD_SUMS)
    if exposures > 1:
        # picca adds the exposures' matrices. Their number can change from one arm to the next.
        local = median_filter(fill_gaps(sums, filled), COLUMNS_PER_MEDIAN, mode="reflect")
        columns = columns / np.maximum(np.rint(local), 1)[:, None]
        source += ", summed over exposures"

    native_grid, conflict = _native_grid(record, grid, index, options, is_desi="TARGETID" in record.header)
    if native_grid is None:
        matrix, sound = matrix_rows(columns, usable)
    else:
        matrix, sound = _rows_of_rebinned(columns)
    return Resolution(
        source + _rebinning_note(native_grid),
        includes_pixel=True,
        matrix=matrix,
        native_grid=native_grid,
        sound=sound,
        conflict=conflict,
    )


def _rows_of_rebinned(columns: Array) -> tuple[Array, Array]:
    """Rows of R, and which can be trusted. The native columns that made a row are lost, so it is taken
    for the mean column reversed, which it is where R changes slowly. Like every row, it sums to 1."""
    sums = columns.sum(axis=1)
    sound = np.abs(sums - 1) <= 2 * ROW_SUM_TOLERANCE
    rows = np.zeros_like(columns)
    rows[sound] = columns[sound, ::-1] / sums[sound, None]
    return rows, sound


def _gaussian(
    source: str, sigma: float | Array, record: Record, grid: Array, index: Array, options: Input
) -> Resolution:
    included, is_desi = options.resolution_includes_pixel, False
    if included is None and "PIXINCL" in record.header:
        included = bool(record.header["PIXINCL"])
    elif included is None:
        included = is_desi = _is_desi(record, grid)
    if not included:
        # The mean of several top-hats is the wide pixel's top-hat, so rebinning changes nothing.
        return Resolution(f"{source}, and the pixel", sigma)
    native_grid, conflict = _native_grid(record, grid, index, options, is_desi=is_desi)
    return Resolution(
        f"{source}, which includes the pixel{_rebinning_note(native_grid)}",
        sigma,
        includes_pixel=True,
        native_grid=native_grid,
        conflict=conflict,
    )


def _is_desi(record: Record, grid: Array) -> bool:
    """DESI derives σ from its matrix, which includes the pixel. SDSS's σ does not."""
    if record.layout == layouts.QSONIC or "TARGETID" in record.header:
        return True
    is_linear = abs((grid[-1] - grid[-2]) / (grid[1] - grid[0]) - 1) < 1e-7
    return "THING_ID" not in record.header and bool(is_linear)


def _rebinning_note(native_grid: tuple[float, float] | None) -> str:
    return "" if native_grid is None else f", rebinned from {native_grid[1]:g} Å"


def _native_grid(
    record: Record, grid: Array, index: Array, options: Input, *, is_desi: bool
) -> tuple[tuple[float, float] | None, str | None]:
    """Forest.native_grid, and how the file contradicts itself. `is_desi` decides if nothing else can."""
    if options.native_pixel is not None:
        return _placed(options.native_pixel, record, grid), None
    if "PIXINCL" in record.header:
        origin, step = record.number("NATIVE0"), record.number("NATIVEPX")
        return (None if origin is None or step is None else (origin, step)), None

    own_step = (grid[-1] - grid[0]) / (len(grid) - 1)
    candidates = np.array([own_step, min(DESI_STEP, own_step)])
    if implied := _implied_steps(record, grid[index]):
        misfit = np.abs(np.log(np.divide.outer(candidates, implied)))
        step = candidates[misfit[:, 0].argmin()]
        if misfit[misfit[:, 0].argmin()].max() <= np.log(WIDTH_TOLERANCE):
            return (None if step == own_step else _placed(step, record, grid)), None
        if options.resolution_source == "auto":
            return None, _UNEQUAL_WIDTHS
    return (_placed(DESI_STEP, record, grid) if is_desi and own_step > DESI_STEP else None), None


def _implied_steps(record: Record, wavelength: Array) -> list[float]:
    """The native pixel in Å, as σ in Å over σ in pixels: by RESO_PIX, which is exact, and by RESOMAT."""
    rows = slice(None, None, max(len(wavelength) // ROWS_COMPARED, 1))
    columns, wavelength = {name: values[rows] for name, values in record.columns.items()}, wavelength[rows]
    sigma = columns["RESO"] if np.any(columns.get("RESO", 0) > 0) else record.number("MEANRESO")
    if sigma is None:
        return []
    in_pixels = [columns["RESO_PIX"]] if "RESO_PIX" in columns else []
    if (matrix := _matrix(columns)) is not None and matrix.shape[1] >= 5:
        in_pixels.append(_core_width(matrix))
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = [sigma * wavelength / (SPEED_OF_LIGHT * width) for width in in_pixels]
    known = [step[np.isfinite(step) & (step > 0)] for step in steps]
    return [_median(step) for step in known if len(step) > len(wavelength) / 2]


def _core_width(matrix: Array) -> Array:
    """(n,) σ in diagonals of a Gaussian like the five central ones; NaN where they form no peak."""
    centre = matrix.shape[1] // 2
    peak = matrix[:, centre]
    with np.errstate(divide="ignore", invalid="ignore"):
        # The product of two opposite diagonals does not depend on where the Gaussian is centred.
        near, far = (matrix[:, centre - d] * matrix[:, centre + d] / peak**2 for d in (1, 2))
        return np.where((far < near) & (near < 1), 1 / np.sqrt(-np.log(near)), np.nan)


def _placed(step: float, record: Record, grid: Array) -> tuple[float, float] | None:
    """The native grid with this step, or None if it is the forest's own."""
    factors = np.array([grid[1] - grid[0], grid[-1] - grid[-2]]) / step
    if np.abs(factors - 1).max() < 1e-3:
        return None
    if factors.max() < 1:
        raise LyapxError(f"input.native_pixel = {step:g} Å is wider than its pixels")
    if step == DESI_STEP:
        # A native pixel can lie on the edge between two wide ones. picca then puts it in the bluer if the
        # rounding error of its step, which the header records, is positive.
        recorded = record.number("DELTA_LAMBDA") or 0.0
        return DESI_ORIGIN + (-1e-5 if recorded > round(recorded, 6) else 1e-5), step
    if np.abs(factors - round(factors[0])).max() > 1e-3:
        raise LyapxError(f"its pixels are not a whole number of input.native_pixel = {step:g} Å")
    return float(grid[0] - step * (round(factors[0]) - 1) / 2), step


def _median(values: Array) -> float:
    """The upper middle value, or NaN of none. np.median takes ten times as long on a forest."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle]) if len(values) else np.nan
