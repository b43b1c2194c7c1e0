"""Measurements of the true noise power over the stated one, in stretches of one forest.

There are two witnesses. DIFF is half the difference of two coadds of alternate exposures, which holds the
noise and no signal. And δ itself holds only noise at the k∥ where the resolution has damped the signal away.
Both are cut into short, overlapping, tapered segments, whose Fourier modes are set against the noise.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lyapx.maths.estimator.weighting.response import PixelWindows
from lyapx.maths.forest import Forest
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import Array, redshift_of_velocity

# A segment has this many pixels, and one starts every HOP pixels. Mode j is at j/16 of the Nyquist frequency.
SEGMENT, HOP = 32, 8
SEGMENTS_PER_STRETCH = 16
# The two lowest modes of DIFF hold the exposures' differences in calibration.
DIFF_MODES = np.arange(2, 16)
# SDSS's resampling removes noise above 0.7 of the Nyquist frequency, which says nothing of lower k∥.
DELTA_MODES = np.arange(3, 11)
# A mode of δ is used if the fiducial signal in it is below these shares of the noise, and of P1D at LOW_K
# (s/km). Without the second, noisy forests would be calibrated to the fiducial at the k∥ to be measured.
MAX_SIGNAL_OVER_NOISE, MAX_SIGNAL_OVER_P1D, LOW_K = 0.1, 0.03, 0.002

RATIO = np.dtype(
    [
        ("wavelength", "f4"),  # Å
        ("snr", "f4"),  # of the forest
        ("frequency", "f4"),  # over the Nyquist frequency
        ("ratio", "f4"),  # true noise over stated noise
        ("signal", "f4"),  # the fiducial signal that was subtracted, over the stated noise
        ("dof", "f4"),  # roughly, the independent numbers in the ratio
    ]
)

_TAPER = np.sin(np.pi * (np.arange(SEGMENT) + 0.5) / SEGMENT) ** 2
_TAPER /= np.linalg.norm(_TAPER)
# The signal is summed over these phases k∥ T, up to twice the Nyquist frequency, to hold its aliases.
_PHASES = 2 * np.pi * (np.arange(64) + 0.5) / 64


def _filters(phases: Array) -> Array:
    """(SEGMENT, len(phases)) the tapered waves."""
    return _TAPER[:, None] * np.exp(1j * np.outer(np.arange(SEGMENT), phases))


def _share_of_phases(modes: Array) -> Array:
    """(phases, modes) how much of the power at each of ± _PHASES falls into each mode."""
    centres = 2 * np.pi * modes / SEGMENT
    offsets = [np.subtract.outer(sign * _PHASES, centres) for sign in (1, -1)]
    shares = [np.abs(_filters(offset.ravel()).sum(axis=0)).reshape(offset.shape) ** 2 for offset in offsets]
    return (shares[0] + shares[1]) / len(_PHASES)


_DIFF_FILTERS, _DELTA_FILTERS = (_filters(2 * np.pi * modes / SEGMENT) for modes in (DIFF_MODES, DELTA_MODES))
_DELTA_SHARES = _share_of_phases(DELTA_MODES)


def ratios_from_diff(wavelength: Array, diff: Array, noise: Array, *, snr: float) -> Array:
    """Rows of RATIO, from DIFF (n,) in units of δ and the stated variance (n,), which is infinite if masked.

    The writer has scaled DIFF to the noise of the whole coadd, also for an odd number of exposures, and has
    rebinned it as the flux. A DIFF of exactly 0 is missing. DIFF is white, so gaps in it do no harm.
    """
    known = np.isfinite(noise) & np.isfinite(diff) & (diff != 0)
    if len(diff) < SEGMENT or not known.any():
        return np.zeros(0, RATIO)
    starts = np.flatnonzero(_segments(known).mean(axis=1) >= 0.5)
    stated = _segments(np.where(known, noise, 0))[starts] @ _TAPER**2
    power = np.abs(_segments(np.where(known, diff, 0))[starts] @ _DIFF_FILTERS) ** 2
    rows = []
    for stretch in _stretches(starts, stated):
        centre = wavelength[starts[stretch] * HOP + SEGMENT // 2].mean()
        ratio = power[stretch] / stated[stretch, None]
        rows += _rows(centre, snr, DIFF_MODES, ratio=ratio, signal=np.zeros_like(ratio))
    return np.array(rows, RATIO)


def ratios_at_high_k(forest: Forest, p1d: P1D, *, snr: float) -> Array:
    """Rows of RATIO from δ, less the little that is left of the fiducial P1D (km/s). There may be none.

    Only segments with no mask are used: the edge of one would spread the signal to all k∥.
    """
    if len(forest.noise) < SEGMENT:
        return np.zeros(0, RATIO)
    starts = np.flatnonzero(_segments(forest.usable).all(axis=1))
    stated = _segments(forest.noise)[starts] @ _TAPER**2
    modes = _segments(np.atleast_2d(forest.delta))[:, starts] @ _DELTA_FILTERS
    power = np.mean(np.abs(modes) ** 2, axis=0)
    stretches = _stretches(starts, stated)
    if not stretches:
        return np.zeros(0, RATIO)
    middles = np.array([starts[stretch[len(stretch) // 2]] * HOP + SEGMENT // 2 for stretch in stretches])
    rows = []
    for stretch, middle, signal, at_low_k in zip(
        stretches, middles, *_signal_variance(forest, middles, p1d), strict=True
    ):
        noise = stated[stretch, None]
        is_faint = signal <= min(MAX_SIGNAL_OVER_NOISE / np.mean(1 / noise), MAX_SIGNAL_OVER_P1D * at_low_k)
        rows += _rows(
            forest.wavelength[middle],
            snr,
            DELTA_MODES[is_faint],
            ratio=(power[stretch] - signal)[:, is_faint] / noise,
            signal=signal[is_faint] / noise,
        )
    return np.array(rows, RATIO)


def _signal_variance(forest: Forest, pixels: Array, p1d: P1D) -> tuple[Array, Array]:
    """At m increasing pixels: the fiducial signal's variance in the modes (m, modes), and at LOW_K."""
    only_these = np.full(len(forest.noise), np.inf)
    only_these[pixels] = 0.0
    windows = PixelWindows(replace(forest, noise=only_these))
    z, width = redshift_of_velocity(windows.velocity), windows.width
    # Row i of the windows is wanted only at the k∥ of pixel i.
    k = _PHASES / width[:, None]
    each = np.arange(len(pixels))
    window = windows(k.ravel()).reshape(len(pixels), *k.shape)[each, each]
    power = np.array([np.broadcast_to(p1d(z[i], np.r_[LOW_K, k[i]]), len(_PHASES) + 1) for i in each])
    return (power[:, 1:] * np.abs(window) ** 2) @ _DELTA_SHARES / width[:, None], power[:, 0] / width


def _segments(values: Array) -> Array:
    """(..., segments, SEGMENT) from (..., n)."""
    return sliding_window_view(values, SEGMENT, axis=-1)[..., ::HOP, :]


def _stretches(starts: Array, stated: Array) -> list[Array]:
    """The places of the segments that make each stretch. Noiseless ones are left out."""
    noisy = np.flatnonzero(stated > 0)
    stretch = starts[noisy] // SEGMENTS_PER_STRETCH
    return [noisy[stretch == number] for number in np.unique(stretch)]


def _rows(wavelength: float, snr: float, modes: Array, *, ratio: Array, signal: Array) -> list[tuple]:
    """A row for the lower and one for the upper half of the modes, from arrays (segments, modes)."""
    halves = np.array_split(np.arange(len(modes)), 2)
    return [
        (
            wavelength,
            snr,
            2 * modes[half].mean() / SEGMENT,
            ratio[:, half].mean(),
            signal[:, half].mean(),
            2 * len(half) * len(ratio) * HOP / SEGMENT,
        )
        for half in halves
        if len(half)
    ]
