"""Real Fourier transforms by FFTW."""

from functools import lru_cache

import numpy as np
import pyfftw.builders

from lyapx.maths.units import Array

# Timed planning would make the round-off differ from run to run.
PLANNING = {"planner_effort": "FFTW_ESTIMATE", "threads": 1}


def forward(values: Array) -> Array:
    """The real transform along the last axis, in NumPy's convention."""
    return pyfftw.builders.rfft(values.copy(), **PLANNING)()


def backward(spectrum: Array) -> Array:
    """The inverse of `forward`, for rows of an even length."""
    return pyfftw.builders.irfft(spectrum.copy(), **PLANNING)()


@lru_cache(maxsize=16)
def _plan(shape: tuple[int, ...], dtype: np.dtype) -> pyfftw.FFTW:
    return pyfftw.builders.rfft(pyfftw.empty_aligned(shape, dtype), **PLANNING)


def cosine_sums(values: Array) -> Array:
    """The real part of `forward`, for arrays of a shape that recurs: its plan is kept."""
    plan = _plan(values.shape, values.dtype)
    plan.input_array[...] = values
    return plan().real.copy()


def filter_plane(values: Array, kept: Array) -> Array:
    """Keep the 2D Fourier modes of values (..., n, n) that `kept` (n, n/2 + 1) marks."""
    spectrum = np.where(kept, pyfftw.builders.rfft2(values.copy(), **PLANNING)(), 0)
    return pyfftw.builders.irfft2(spectrum, s=values.shape[-2:], **PLANNING)().astype(values.dtype)
