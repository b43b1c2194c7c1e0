"""Checks on forests and tracers that a user builds from arrays, which no file reader has seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array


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


def checked_tracers(tracers: Tracers) -> Tracers:
    """The tracers with five arrays of one length. One weight or one id stands for all."""
    ra, dec, z = (np.asarray(values, dtype=float) for values in (tracers.ra, tracers.dec, tracers.z))
    weight, ids = np.asarray(tracers.weight, dtype=float), np.asarray(tracers.id)
    shapes = [values.shape for values in (ra, dec, z, weight, ids)]
    if z.ndim != 1 or not z.size or {ra.shape, dec.shape} != {z.shape} or set(shapes) - {z.shape, ()}:
        raise LyapxError(f"the tracers' ra, dec, z, weight and id must be (n,), with n > 0; got {shapes}")
    if not np.all((np.abs(ra) <= 2 * np.pi) & (np.abs(dec) <= np.pi / 2)):
        reach = f"{np.abs(ra).max():g} and {np.abs(dec).max():g}"
        raise LyapxError(f"the tracers' ra and dec must be in radians; they reach {reach}")
    if not np.isfinite(z).all():
        raise LyapxError("a tracer's z is not finite")
    if not (np.all(np.isfinite(weight) & (weight >= 0)) and weight.any()):
        raise LyapxError("the tracers' weights must be finite, none negative, and not all zero")
    if not np.issubdtype(ids.dtype, np.integer):
        raise LyapxError(f"the tracers' id must be integers; got {ids.dtype}")
    weight, ids = np.broadcast_to(weight, z.shape).copy(), np.broadcast_to(ids, z.shape).astype(np.int64)
    return Tracers(ra=ra, dec=dec, z=z, weight=weight, id=ids)


def _checked(forest: Forest) -> Forest:
    wavelength = np.asarray(forest.wavelength, dtype=float)
    delta = np.asarray(forest.delta, dtype=float)
    noise = np.asarray(forest.noise, dtype=float)
    n = wavelength.size
    wavelength_fits = wavelength.ndim == 1 and n >= 2
    delta_fits = delta.ndim in (1, 2) and delta.shape[-1] == n
    if not (wavelength_fits and delta_fits and noise.shape in ((), (n,))):
        raise ValueError(
            f"wavelength, delta and noise have shapes {wavelength.shape}, {delta.shape}, {noise.shape}"
        )
    if not (abs(forest.ra) <= 2 * np.pi and abs(forest.dec) <= np.pi / 2):
        raise ValueError(f"ra and dec must be in radians; got {forest.ra}, {forest.dec}")
    if not 1215 < wavelength.min() < 15000:
        raise ValueError(f"wavelength must be observed, in Å; it starts at {wavelength[0]}")
    if not (_rises_evenly(wavelength) or _rises_evenly(np.log(wavelength))):
        raise ValueError("wavelength must rise evenly in λ or ln λ; keep masked pixels, with infinite noise")
    if not np.all(noise >= 0):
        raise ValueError("noise is a variance: zero or more, and infinite where masked")
    delta = np.where(np.isfinite(noise), delta, 0.0)
    if not np.isfinite(delta).all():
        raise ValueError("delta is not finite in a pixel that is not masked")
    _check_resolution(forest, wavelength)
    return replace(forest, wavelength=wavelength, delta=delta, noise=np.broadcast_to(noise, n).copy())


def _rises_evenly(values: Array) -> bool:
    steps = np.diff(values)
    return bool(steps.min() > 0 and np.ptp(steps) < 0.02 * steps.min())


def _check_resolution(forest: Forest, wavelength: Array) -> None:
    n = len(wavelength)
    resolution = np.asarray(forest.resolution, dtype=float)
    if resolution.shape not in ((), (n,)) or not np.all((resolution >= 0) & (resolution < 1000)):
        raise ValueError(f"resolution is a Gaussian σ in km/s, one value or one per pixel; got {resolution}")
    shape = np.asarray(forest.resolution_matrix).shape
    if shape and (len(shape) != 2 or shape[0] != n or shape[1] % 2 == 0):
        raise ValueError(f"resolution_matrix must have the shape ({n}, 2h + 1); got {shape}")
    if forest.native_grid is not None:
        grid = np.asarray(forest.native_grid, dtype=float)
        widest_pixel = np.diff(wavelength).max()
        if grid.shape != (2,) or not np.isfinite(grid).all() or not 0 < grid[1] < 1.01 * widest_pixel:
            raise ValueError(f"native_grid is a wavelength and a step below the pixels', in Å; got {grid}")
