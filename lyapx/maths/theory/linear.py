"""The linear matter power spectrum, split into a smooth part and the baryon acoustic wiggles."""

from copy import copy

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, make_lsq_spline

from lyapx.errors import LyapxError
from lyapx.maths.units import Array

# A table must span these wavenumbers in h/Mpc; power laws continue it.
REQUIRED_RANGE = (0.005, 2.0)
# The wiggles have been tapered to zero at this wavenumber.
WIGGLES_END = 1.0

# Fine enough for linear interpolation to follow the wiggles to 1e-5.
_LOG_Q = np.linspace(np.log(1e-7), np.log(1e4), 20_000)
_STEP = (_LOG_Q[-1] - _LOG_Q[0]) / (len(_LOG_Q) - 1)
# The smooth part is a spline whose pieces are too long to follow the wiggles.
_FIT_RANGE = (1e-3, 2.0)
_KNOTS = (0.003, 0.008, 0.02, 0.1, 0.6)


class LinearPower:
    """P_L(q) = P_smooth(q) (1 + O(q)) in (Mpc/h)³ at redshift `z`, from a table in q [h/Mpc].

    Attributes:
        is_default: Whether this is the table that a model has unless another is named.
        sound_horizon: r_d in Mpc/h, or None if it is unknown.
    """

    def __init__(
        self,
        q: ArrayLike,
        power: ArrayLike,
        z: float,
        *,
        is_default: bool = False,
        sound_horizon: float | None = None,
    ) -> None:
        q, power = np.asarray(q, dtype=float), np.asarray(power, dtype=float)
        _check_table(q, power)
        log_power = _resample(np.log(q), np.log(power))
        log_wiggles = _log_wiggles(log_power)
        self.z = z
        self.is_default = is_default
        self.sound_horizon = sound_horizon
        self._log_smooth = _Table(log_power - log_wiggles)
        self._wiggles = _Table(np.expm1(log_wiggles))

    def __call__(self, q: ArrayLike) -> Array:
        """P_L(q)."""
        return self.smooth(q) * (1 + self.wiggles(q))

    def smooth(self, q: ArrayLike) -> Array:
        """The power without wiggles."""
        return self.smooth_at_log(_safe_log(q))

    def wiggles(self, q: ArrayLike) -> Array:
        """O(q), the fractional oscillation about the smooth power."""
        return self.wiggles_at_log(_safe_log(q))

    def smooth_at_log(self, log_q: Array) -> Array:
        """`smooth`, given ln q."""
        return np.exp(self._log_smooth(log_q))

    def wiggles_at_log(self, log_q: Array) -> Array:
        """`wiggles`, given ln q."""
        return self._wiggles(log_q)

    def without_wiggles(self) -> "LinearPower":
        """The smooth part alone."""
        smooth = copy(self)
        smooth._wiggles = _Table(np.zeros_like(_LOG_Q))
        smooth.is_default = False
        return smooth


class _Table:
    """Linear interpolation between values on _LOG_Q, and constant beyond them.

    The nodes are evenly spaced, so a point's interval needs no search. That halves the time of np.interp.
    """

    def __init__(self, values: Array) -> None:
        slope = np.diff(values) / np.diff(_LOG_Q)
        self._slope = np.r_[0.0, slope, 0.0]
        self._intercept = np.r_[values[0], values[:-1] - slope * _LOG_Q[:-1], values[-1]]

    def __call__(self, log_q: Array) -> Array:
        interval = ((log_q - (_LOG_Q[0] - _STEP)) * (1 / _STEP)).astype(np.intp)
        return self._slope.take(interval, mode="clip") * log_q + self._intercept.take(interval, mode="clip")


def _safe_log(q: ArrayLike) -> Array:
    return np.log(np.clip(q, 1e-30, 1e30))


def _check_table(q: Array, power: Array) -> None:
    if len(q) < 20:
        raise LyapxError(f"a linear power table needs at least 20 rows; got {len(q)}")
    good = np.isfinite(q + power) & (power > 0) & (np.diff(q, prepend=0) > 0)
    if not good.all():
        row = np.argmin(good)
        raise LyapxError(
            "a linear power table needs positive, increasing k and positive P; "
            f"row {row + 1} has k = {q[row]:g}, P = {power[row]:g}"
        )
    low, high = REQUIRED_RANGE
    if q[0] > low or q[-1] < high:
        raise LyapxError(
            f"a linear power table must span k = {low} to {high} h/Mpc; this one spans {q[0]:g} to {q[-1]:g}"
        )


def _resample(log_q: Array, log_power: Array) -> Array:
    """ln P on the fine grid, continued by the slopes over the table's outer 20% in q."""
    spline = CubicSpline(log_q, log_power)
    low, high, step = log_q[0], log_q[-1], 0.2
    below = np.minimum(_LOG_Q - low, 0) * (spline(low + step) - spline(low)) / step
    above = np.maximum(_LOG_Q - high, 0) * (spline(high) - spline(high - step)) / step
    return spline(np.clip(_LOG_Q, low, high)) + below + above


def _log_wiggles(log_power: Array) -> Array:
    """ln(1 + O): what a stiff spline leaves of ln P, tapered to zero where there are no oscillations."""
    low, high = np.log(_FIT_RANGE)
    inside = (low <= _LOG_Q) & (high >= _LOG_Q)
    knots = np.r_[[low] * 4, np.log(_KNOTS), [high] * 4]
    # Dividing by the shape of a baryon-free spectrum (Eisenstein & Hu 1998, Eq. 29) leaves little to fit.
    x = np.exp(_LOG_Q) / 0.16
    logarithm = np.log(2 * np.e + 1.8 * x)
    transfer = logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * x)) * x**2)
    ratio = log_power - _LOG_Q - 2 * np.log(transfer)
    # Where the wiggles have died out, the spline must go through the data.
    weights = 1 + (np.exp(_LOG_Q[inside]) / 0.3).clip(max=2) ** 2
    residual = ratio - make_lsq_spline(_LOG_Q[inside], ratio[inside], knots, w=weights)(_LOG_Q)
    taper = np.interp(_LOG_Q, np.log([0.004, 0.012, 0.5, WIGGLES_END]), [0, 1, 1, 0])
    return residual * np.sin(np.pi / 2 * taper) ** 2
