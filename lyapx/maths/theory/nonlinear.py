"""The non-linear correction D(q, μ) in Eq. (41) of the paper."""

from collections.abc import Mapping

import numpy as np

from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import Array

# Wavenumbers are in h/Mpc. The values are those of the public codes baofit and lyaforecast.
NONLINEAR_COEFFICIENTS = {
    "mcdonald2003": {
        "k_nl": 6.40,
        "a_nl": 0.569,
        "k_p": 15.3,
        "a_p": 2.01,
        "k_v0": 1.22,
        "a_v0": 1.5,
        "k_v1": 0.923,
        "a_v1": 0.451,
    },
    "arinyo2015": {"q1": 0.851, "q2": 0.0, "k_v": 1.1122, "a_v": 0.548, "b_v": 1.61, "k_p": 19.5},
    "none": {},
}


def log_correction(form: str, coefficients: Mapping[str, float], wave: Wavevectors, matter: Array) -> Array:
    """ln D, given the linear matter power at these wavevectors in (Mpc/h)³."""
    if form == "mcdonald2003":
        return _mcdonald2003(wave, **coefficients)
    if form == "arinyo2015":
        return _arinyo2015(wave, matter, **coefficients)
    return np.zeros(())


def _mcdonald2003(
    wave: Wavevectors,
    *,
    k_nl: float,
    a_nl: float,
    k_p: float,
    a_p: float,
    k_v0: float,
    a_v0: float,
    k_v1: float,
    a_v1: float,
) -> Array:
    """ln D = (q/k_nl)^a_nl − (q/k_p)^a_p − (q∥/k_v)^a_v0, with k_v = k_v0 (1 + q/k_v1)^a_v1."""
    growth = _power_law(wave, scale=k_nl, exponent=a_nl)
    pressure = _power_law(wave, scale=k_p, exponent=a_p)
    velocities = (wave.par / k_v0) ** a_v0 * np.exp(-a_v0 * a_v1 * np.log(1 + wave.q / k_v1))
    return growth - pressure - velocities


def _arinyo2015(
    wave: Wavevectors, matter: Array, *, q1: float, q2: float, k_v: float, a_v: float, b_v: float, k_p: float
) -> Array:
    """ln D = (q1 Δ² + q2 Δ⁴) [1 − (q/k_v)^a_v μ^b_v] − (q/k_p)², with Δ² = q³ P_L / 2π²."""
    variance = wave.q_squared * wave.q * matter * (0.5 / np.pi**2)
    velocities = _power_law(wave, scale=k_v, exponent=a_v - b_v) * (wave.par / k_v) ** b_v
    return (q1 + q2 * variance) * variance * (1 - velocities) - wave.q_squared * k_p**-2


def _power_law(wave: Wavevectors, *, scale: float, exponent: float) -> Array:
    """(q / scale)^exponent. With ln q at hand, an exponential is a third of the cost of a power."""
    return np.exp(exponent * (wave.log_q - np.log(scale)))
