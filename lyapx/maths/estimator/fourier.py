"""Real Fourier transforms by FFTW."""

from functools import lru_cache

import numpy as np
import pyfftw.builders

from lyapx.maths.units import Array

# Timed planning would make the round-off differ from run to run.
PLANNING = {"planner_effort": "FFTW_ESTIMATE", "threads": 1}
BATCH = 128


def forward(values: Array) -> Array:
    """The real transform along the last axis, in NumPy's convention."""
    return pyfftw.builders.rfft(values.copy(), **PLANNING)()


def backward(spectrum: Array) -> Array:
    """The inverse of `forward`, for rows of an even length."""
    return pyfftw.builders.irfft(spectrum.copy(), **PLANNING)()


@lru_cache(maxsize=64)
def _batch_plan(n_frequencies: int, dtype: np.dtype) -> pyfftw.FFTW:
    return pyfftw.builders.irfft(pyfftw.empty_aligned((BATCH, n_frequencies), dtype), **PLANNING)


def backward_rows(spectra: Array) -> Array:
    """`backward` for many short rows (n, m), with one plan that serves any n."""
    plan = _batch_plan(spectra.shape[1], spectra.dtype)
    rows = np.empty((len(spectra), plan.output_shape[1]), plan.output_dtype)
    for top in range(0, len(spectra), BATCH):
        batch = spectra[top : top + BATCH]
        plan.input_array[: len(batch)] = batch
        plan.input_array[len(batch) :] = 0
        rows[top : top + BATCH] = plan()[: len(batch)]
    return rows


def filter_plane(values: Array, kept: Array) -> Array:
    """Keep the 2D Fourier modes of values (..., n, n) that `kept` (n, n/2 + 1) marks."""
    spectrum = pyfftw.builders.rfft2(values.copy(), **PLANNING)() * kept
    return pyfftw.builders.irfft2(spectrum, s=values.shape[-2:], **PLANNING)().astype(values.dtype)
