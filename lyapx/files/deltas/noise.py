"""The noise variance N of δ, by the route that each layout needs.

picca's weight is 1/WEIGHT = η v + m var_lss + fudge / v, where v is the pipeline's variance of δ and
m is its option `var lss mod`. N is η v.
"""

from dataclasses import dataclass

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config.sections.data import Input
from lyapx.files.deltas import layouts
from lyapx.files.deltas.layouts import Record
from lyapx.files.deltas.missing import MissingKeys
from lyapx.files.deltas.origin import Attributes, Origin
from lyapx.maths.units import Array

ROUTES = {
    "none": "noiseless",
    "ivar": "1/IVAR",
    "eta_ivar": "η/IVAR",
    "flux_ivar": "η/(IVAR (CONT·STACK)²)",
    "weights": "from WEIGHT",
}

_NO_ATTRIBUTES = {
    "eta_ivar": "QSOnic's attributes.fits, which holds η, was not found. Or set input.noise = ivar for η = 1",
    "picca": "the noise needs picca's Log/delta_attributes.fits.gz, which is neither inside nor beside the "
    "delta folder. Without it, set input.var_lss, or input.noise if the files hold no noise or a plain IVAR",
}
_NO_VAR_LSS_MOD = (
    "the noise must come from the weights, which depend on picca's `var lss mod`, and the run's ini was not "
    "found. It is 1 by default and for SDSS DR16, and 7.5 in DESI's production runs"
)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a forest, and the evidence of its weights.

    Attributes:
        variance: (n,) NaN or infinite where masked.
        var_lss_mod: The m that was given or recorded, if the weights can test it; otherwise NaN.
        largest_mod: The largest m that the weights allow, min 1/(WEIGHT var_lss); or NaN.
        disagrees: Whether WEIGHT contradicts the noise taken from IVAR, whatever m is.
    """

    route: str
    variance: Array
    var_lss_mod: float = np.nan
    largest_mod: float = np.nan
    disagrees: bool = False


def read_noise(record: Record, wavelength: Array, origin: Origin, options: Input) -> Noise:
    """The noise of the record's pixels, which lie at these wavelengths."""
    route = _route(record, origin, options)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if route == "none":
            return Noise(route, np.zeros(len(wavelength)))
        if route == "ivar":
            return Noise(route, _inverse(record, "IVAR"))
        if route == "eta_ivar":
            eta = _attributes(origin, route).variances(wavelength)[0]
            return Noise(route, np.where(eta > 0, eta, np.nan) * _inverse(record, "IVAR"))
        mod = origin.var_lss_mod if options.var_lss_mod is None else options.var_lss_mod
        if route == "flux_ivar":
            return _from_flux_ivar(record, wavelength, _attributes(origin, "picca"), mod)
        return _from_weights(record, wavelength, origin, options.var_lss, mod)


def _route(record: Record, origin: Origin, options: Input) -> str:
    if options.noise != "auto":
        return options.noise
    if record.layout in (layouts.RAW_MOCK, layouts.TRANSMISSIONS):
        return "none"
    if record.layout in (layouts.P1D_TABLES, layouts.QSONIC):
        return "ivar" if record.layout == layouts.P1D_TABLES else "eta_ivar"
    return "flux_ivar" if "IVAR" in record.columns and options.var_lss is None else "weights"


def _attributes(origin: Origin, kind: str) -> Attributes:
    if origin.attributes is None:
        raise MissingKeys({"input.attributes": _NO_ATTRIBUTES[kind]})
    return origin.attributes


def _column(record: Record, name: str) -> Array:
    if name not in record.columns:
        raise LyapxError(f"the noise needs {name}, but there is only {', '.join(record.columns)}")
    return record.columns[name].astype(float)


def _inverse(record: Record, name: str) -> Array:
    values = _column(record, name)
    return np.where(values > 0, 1 / values, np.nan)


def _from_flux_ivar(record: Record, wavelength: Array, attributes: Attributes, mod: float | None) -> Noise:
    pipeline = _inverse(record, "IVAR") / (_column(record, "CONT") * attributes.stack(wavelength)) ** 2
    if not attributes.weights_hold_noise:
        return Noise("flux_ivar", pipeline)
    eta, var_lss, fudge = attributes.variances(wavelength)
    variance = np.where(eta > 0, eta, np.nan) * pipeline
    if "WEIGHT" not in record.columns:
        return Noise("flux_ivar", variance)
    total = _inverse(record, "WEIGHT")
    # What the noise leaves of 1/WEIGHT must be one multiple of var_lss, best seen where the noise is least.
    rest = total - variance - fudge / pipeline
    best = np.argmin(np.where((var_lss > 0) & np.isfinite(rest), variance / var_lss, np.inf))
    misfit = np.abs(rest - var_lss * (rest[best] / var_lss[best] if var_lss[best] > 0 else 0))
    disagrees = np.count_nonzero(misfit > 0.02 * total) > len(total) / 4
    mod = np.nan if mod is None else mod
    return Noise("flux_ivar", variance, mod, _largest_mod(total, var_lss), bool(disagrees))


def _from_weights(
    record: Record, wavelength: Array, origin: Origin, constant: float | None, mod: float | None
) -> Noise:
    """N = (y + √(y² − 4 η fudge))/2, with y = 1/WEIGHT − m var_lss."""
    total = _inverse(record, "WEIGHT")
    if constant is not None:
        eta, var_lss, fudge = np.outer([1.0, constant, 0.0], np.ones(len(total)))
        mod = 1.0 if mod is None else mod
    else:
        attributes = _attributes(origin, "picca")
        if not attributes.weights_hold_noise:
            raise LyapxError(f"{attributes.path} has η = 0, so WEIGHT is constant and holds no noise")
        if mod is None:
            raise MissingKeys({"input.var_lss_mod": _NO_VAR_LSS_MOD})
        eta, var_lss, fudge = attributes.variances(wavelength)
    y = np.maximum(total - mod * var_lss, 0)
    variance = (y + np.sqrt(np.maximum(y**2 - 4 * eta * fudge, 0))) / 2
    return Noise("weights", variance, mod, _largest_mod(total, var_lss))


def _largest_mod(total: Array, var_lss: Array) -> float:
    largest = np.fmax.reduce(var_lss / total)
    return 1 / largest if largest > 0 else np.nan
