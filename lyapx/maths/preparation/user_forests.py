"""Checks on forests that a user builds from arrays, which no file reader has seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest


def checked_forests(forests: Sequence[Forest]) -> list[Forest]:
    """The forests with float arrays, and δ = 0 where masked. Raises for the first that is malformed."""
    if not len(forests):
        raise LyapxError("there are no forests to measure")
    checked = []
    for forest in forests:
        try:
            checked.append(_checked(forest))
        except ValueError as error:
            raise LyapxError(f"forest {forest.id}: {error}") from None
    if len({forest.delta.shape[:-1] for forest in checked}) > 1:
        raise LyapxError("every forest must have the same number of realisations")
    if len(checked) > 1 and len({forest.id for forest in checked}) == 1:
        raise LyapxError(
            f"every forest has the id {checked[0].id}, so none would be paired: give each its own"
        )
    return checked


def _checked(forest: Forest) -> Forest:
    wavelength, delta, noise = (
        np.asarray(x, dtype=float) for x in (forest.wavelength, forest.delta, forest.noise)
    )
    n = wavelength.size
    if (
        wavelength.ndim != 1
        or n < 2
        or delta.ndim > 2
        or delta.shape[-1:] != (n,)
        or noise.shape not in ((), (n,))
    ):
        raise ValueError(
            f"wavelength, delta and noise have shapes {wavelength.shape}, {delta.shape}, {noise.shape}"
        )
    if not (abs(forest.ra) <= 2 * np.pi and abs(forest.dec) <= np.pi / 2):
        raise ValueError(f"ra and dec must be in radians; got {forest.ra}, {forest.dec}")
    if not 1215 < wavelength.min() < 15000:
        raise ValueError(f"wavelength must be observed, in Å; it starts at {wavelength[0]}")
    steps = np.diff(wavelength), np.diff(np.log(wavelength))
    if not any(step.min() > 0 and np.ptp(step) < 0.02 * step.min() for step in steps):
        raise ValueError("wavelength must rise evenly in λ or ln λ; keep masked pixels, with infinite noise")
    if not np.all(noise >= 0):
        raise ValueError("noise is a variance: zero or more, and infinite where masked")
    delta = np.where(np.isfinite(noise), delta, 0.0)
    if not np.isfinite(delta).all():
        raise ValueError("delta is not finite in a pixel that is not masked")
    resolution = np.asarray(forest.resolution, dtype=float)
    if resolution.shape not in ((), (n,)) or not np.all((resolution >= 0) & (resolution < 1000)):
        raise ValueError(f"resolution is a Gaussian σ in km/s, one value or one per pixel; got {resolution}")
    matrix = np.asarray(forest.resolution_matrix).shape
    if matrix and (len(matrix) != 2 or matrix[0] != n or matrix[1] % 2 == 0):
        raise ValueError(f"resolution_matrix must have the shape ({n}, 2h + 1); got {matrix}")
    if forest.native_grid is not None:
        grid = np.asarray(forest.native_grid, dtype=float)
        if grid.shape != (2,) or not np.isfinite(grid).all() or not 0 < grid[1] < 1.01 * steps[0].max():
            raise ValueError(f"native_grid is a wavelength and a step below the pixels', in Å; got {grid}")
    return replace(forest, wavelength=wavelength, delta=delta, noise=np.broadcast_to(noise, n).copy())
