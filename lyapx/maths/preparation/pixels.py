"""Putting pixels back on their regular grid."""

from dataclasses import replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.units import Array

MAX_GRID = 1_000_000
# In pixels. Wavelengths stored in single precision are off by under 0.01.
GRID_TOLERANCE = 0.05
# Rows of a resolution matrix sum to 1 within a few per cent, unless they are damaged.
ROW_SUM_TOLERANCE = 0.2


def regular_grid(wavelength: Array) -> tuple[Array, Array]:
    """The grid, regular in λ or in ln λ, on which increasing wavelengths lie, and their indices on it."""
    if np.any(wavelength[1:] <= wavelength[:-1]):
        raise LyapxError("the wavelengths do not increase")
    error, grid, index = _fit_line(wavelength)
    if error > 1e-6:
        log_error, log_grid, log_index = _fit_line(np.log(wavelength))
        if log_error < error:
            error, grid, index = log_error, np.exp(log_grid), log_index
    if error > GRID_TOLERANCE:
        raise LyapxError(
            f"the wavelengths are regular neither in λ nor in log λ (off by {error:.2g} pixels): rebin them"
        )
    return grid, index


def _fit_line(x: Array) -> tuple[float, Array, Array]:
    """Least squares of x = first + step · index: the worst residual in steps, the grid and the indices."""
    gaps = x[1:] - x[:-1]
    single = gaps[gaps < 1.4 * gaps.min()]
    index = np.zeros(len(x))
    np.cumsum(np.rint(gaps * (len(single) / single.sum())), out=index[1:])
    if index[-1] > MAX_GRID:
        return np.inf, x, index
    centre, middle = index.sum() / len(x), x.sum() / len(x)
    offset = index - centre
    step = offset @ (x - middle) / (offset @ offset)
    error = np.abs(x - middle - step * offset).max() / step
    return error, middle + step * (np.arange(index[-1] + 1) - centre), index.astype(int)


def spread(values: Array, index: Array, fill: float) -> Array:
    """(index[-1] + 1, ...) the values at their indices, and `fill` in the gaps."""
    if len(index) == index[-1] + 1:
        return values
    full = np.full((index[-1] + 1, *values.shape[1:]), fill, values.dtype)
    full[index] = values
    return full


def fill_gaps(values: Array, known: Array) -> Array:
    """Replace unknown entries by the last known one along axis 0, or by the first if none precedes."""
    rows = np.expand_dims(np.arange(len(values)), tuple(range(1, values.ndim)))
    source = np.maximum.accumulate(np.where(known, rows, known.argmax(axis=0)), axis=0)
    return np.take_along_axis(values, source, axis=0)


def matrix_rows(columns: Array, usable: Array) -> tuple[Array, Array]:
    """The rows of a banded R from its columns, and whether each row can be trusted.

    columns[j, d] = R[j + d − h, j] becomes rows[i, d] = R[i, i + d − h]; both are (n, 2h + 1). A column
    that is blank or lies beyond the ends belongs to a wavelength that was masked later. Its light still
    reached the pixels around it, so they take that entry from a neighbouring pixel, as far as their
    row falls short of 1.
    """
    n, width = columns.shape
    half, ones = width // 2, np.ones(width, columns.dtype)
    total = columns @ ones
    present = np.isfinite(total) & (total != 0)
    padded = np.full((n + 2 * half, width), np.nan, columns.dtype)
    padded[half : half + n] = columns if present.all() else np.where(present[:, None], columns, np.nan)
    rows = np.empty((n, width), columns.dtype)
    for d in range(width):
        rows[:, d] = padded[d : d + n, width - 1 - d]
    known = np.isfinite(rows)
    borrowed = np.where(known, 0, fill_gaps(rows, known & usable[:, None]))
    rows[~known] = 0
    deficit, offered = 1 - rows @ ones, borrowed @ ones
    share = np.divide(deficit, offered, out=np.ones_like(offered), where=offered > 0.01).clip(0, 1)
    rows += borrowed * share[:, None]
    sound = np.abs(rows @ ones - 1) <= ROW_SUM_TOLERANCE
    rows[~sound] = 0
    return rows, sound


def keep_pixels(forest: Forest, keep: Array) -> Forest:
    """The forest from its first to its last kept pixel, with the others masked."""
    span = slice(keep.argmax(), len(keep) - keep[::-1].argmax())
    keep, matrix, sigma = keep[span], forest.resolution_matrix, forest.resolution
    return replace(
        forest,
        wavelength=forest.wavelength[span],
        delta=np.where(keep, forest.delta[..., span], 0),
        noise=np.where(keep, forest.noise[span], np.inf),
        resolution=sigma[span] if isinstance(sigma, np.ndarray) else sigma,
        resolution_matrix=None if matrix is None else matrix[span],
    )
