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
from lyapx.files.deltas.variances import NAMES
from lyapx.maths.units import Array

# How far 1/WEIGHT may lie from its formula: this much of itself, and this much of m var_lss.
# Runs with true continua record var_lss at fewer wavelengths than they used.
WEIGHT_TOLERANCE, VAR_LSS_TOLERANCE = 0.01, 0.03

_NO_ATTRIBUTES = {
    "eta_ivar": "QSOnic's attributes.fits, which holds η, was not found. Or set input.noise = ivar for η = 1",
    "picca": "the noise needs picca's Log/delta_attributes.fits.gz, which is neither inside nor beside the "
    "delta folder. Without it, set input.var_lss, or input.noise if the files hold no noise or a plain IVAR",
}
_NO_VAR_LSS_MOD = (
    "the noise must come from the weights, which depend on picca's `var lss mod`, and the run's ini was not "
    "found. It is 1 by default and for SDSS DR16, and 7.5 in DESI's production runs"
)
_CONFLICTS = {
    "ivar": "WEIGHT contradicts IVAR: 1/WEIGHT is below the noise 1/IVAR. Is IVAR in flux units? "
    "Set input.noise to ivar, flux_ivar or weights",
    "flux_ivar": "WEIGHT contradicts the noise from IVAR, CONT and STACK. Are the attributes file and the "
    "ini from another run? If not, set input.noise to flux_ivar or weights",
    "var_pipe": "WEIGHT contradicts the noise from VAR_PIPE, ETA, VAR_LSS and FUDGE. "
    "Set input.noise to var_pipe or weights",
}


@dataclass(frozen=True)
class Conventions:
    """What the writer of a folder did, and no file states. conventions.py finds it out.

    Attributes:
        interpolation: How it took the variance functions between their nodes: "spline" or "nearest".
        stack_in_delta, stack_in_weight: Whether picca multiplied CONT by STACK for δ, and for WEIGHT.
        eta_in_ivar: Whether QSOnic has divided IVAR by η.
        conflict: How the folder contradicts itself, if it does.
        doubt: A warning, if the files leave open something that matters.
    """

    interpolation: str = "spline"
    stack_in_delta: bool = True
    stack_in_weight: bool = True
    eta_in_ivar: bool = False
    conflict: str | None = None
    doubt: str | None = None


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a forest, and the evidence of its weights.

    Attributes:
        source: The formula, for the log.
        variance: (n,) NaN or infinite where masked.
        var_lss_mod: The m that was given or recorded, if the weights can test it; otherwise NaN.
        largest_mod: The largest m that the weights allow, min 1/(WEIGHT var_lss); or NaN.
        conflict: How WEIGHT contradicts that noise whatever m is, if it does.
    """

    source: str
    variance: Array
    var_lss_mod: float = np.nan
    largest_mod: float = np.nan
    conflict: str | None = None


def read_noise(
    record: Record, wavelength: Array, origin: Origin, conventions: Conventions, options: Input
) -> Noise:
    """The noise of the record's pixels, which lie at these wavelengths."""
    route = choose_route(record, options)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if route == "none":
            return Noise("noiseless", np.zeros(len(wavelength)))
        if route == "ivar":
            return _from_ivar(record)
        if route == "eta_ivar":
            return _from_eta_ivar(record, wavelength, origin, conventions)
        mod = known_mod(origin, options)
        if route == "weights":
            return _from_weights(record, wavelength, origin, conventions, options.var_lss, mod)
        return _from_pipeline(route, record, wavelength, origin, conventions, mod)


def choose_route(record: Record, options: Input) -> str:
    """A value of input.noise, other than auto."""
    if options.noise != "auto":
        return options.noise
    if record.layout in (layouts.RAW_MOCK, layouts.TRANSMISSIONS):
        return "none"
    if record.layout in (layouts.P1D_TABLES, layouts.QSONIC):
        return "ivar" if record.layout == layouts.P1D_TABLES else "eta_ivar"
    if options.var_lss is not None:
        return "weights"
    if "VAR_PIPE" in record.columns:
        return "var_pipe"
    return "flux_ivar" if "IVAR" in record.columns else "weights"


def known_mod(origin: Origin, options: Input) -> float | None:
    return origin.var_lss_mod if options.var_lss_mod is None else options.var_lss_mod


def inverse(record: Record, name: str) -> Array:
    """One over a column, and NaN where that is not above zero."""
    values = _column(record, name)
    return 1 / np.where(values > 0, values, np.nan)


def has_varying_weights(record: Record) -> bool:
    """Constant weights say nothing of the noise. Writers make them 1, and 0 where masked."""
    if "WEIGHT" not in record.columns:
        return False
    weight = record.columns["WEIGHT"]
    return bool(((weight > 0) & (np.abs(weight - 1) > 1e-6)).any())


def variance_functions(record: Record, wavelength: Array, origin: Origin, interpolation: str) -> Array:
    """(3, n) η, var_lss and fudge: the record's own columns, or else the attributes file's."""
    own = [name in record.columns for name in NAMES]
    if all(own) or (origin.attributes is None and "VAR_LSS" in record.columns):
        functions = np.outer([1.0, 0.0, 0.0], np.ones(len(wavelength)))
    else:
        functions = _attributes(origin, "picca").variances(wavelength, interpolation)
    for row in np.flatnonzero(own):
        functions[row] = record.columns[NAMES[row]]
    return functions


def pipeline_variance(record: Record, wavelength: Array, origin: Origin, with_stack: bool) -> Array:
    """v, from an IVAR in flux units."""
    expected = _column(record, "CONT")
    if with_stack:
        expected *= _attributes(origin, "picca").stack(wavelength)
    return inverse(record, "IVAR") / expected**2


def weight_misfit(total: Array, pipeline: Array, functions: Array, mod: float | None = None) -> Array:
    """How far each known 1/WEIGHT lies from picca's formula, in units of the tolerance.

    Without `mod`, it is the m that suits the pixel where the noise is least.
    """
    eta, var_lss, fudge = functions
    rest = total - eta * pipeline - fudge / pipeline
    if mod is None:
        best = np.argmin(np.where((var_lss > 0) & np.isfinite(rest), pipeline / var_lss, np.inf))
        mod = max(rest[best] / var_lss[best], 0) if var_lss[best] > 0 else 0
    allowed = WEIGHT_TOLERANCE * total + VAR_LSS_TOLERANCE * mod * np.abs(var_lss)
    misfit = np.abs(rest - mod * var_lss) / allowed
    return misfit[np.isfinite(misfit)]


def noise_from_total(total: Array, functions: Array, mod: float) -> Array:
    """N = (y + √(y² − 4 η fudge))/2, with y = 1/WEIGHT − m var_lss."""
    eta, var_lss, fudge = functions
    y = np.maximum(total - mod * var_lss, 0)
    return (y + np.sqrt(np.maximum(y**2 - 4 * eta * fudge, 0))) / 2


def _attributes(origin: Origin, kind: str) -> Attributes:
    if origin.attributes is None:
        raise MissingKeys({"input.attributes": _NO_ATTRIBUTES[kind]})
    return origin.attributes


def _column(record: Record, name: str) -> Array:
    if name not in record.columns:
        raise LyapxError(f"the noise needs {name}, but there is only {', '.join(record.columns)}")
    return record.columns[name].astype(float)


def _from_ivar(record: Record) -> Noise:
    variance = inverse(record, "IVAR")
    if record.layout == layouts.P1D_TABLES and has_varying_weights(record):
        weight = record.columns["WEIGHT"]
        too_heavy = np.count_nonzero(weight * variance > 1.1) > len(weight) / 2
        if too_heavy and np.ptp(weight[weight > 0]) > 1e-6:
            return Noise("1/IVAR", variance, conflict=_CONFLICTS["ivar"])
    return Noise("1/IVAR", variance)


def _from_eta_ivar(record: Record, wavelength: Array, origin: Origin, conventions: Conventions) -> Noise:
    eta = _attributes(origin, "eta_ivar").variances(wavelength)[0]
    variance = np.where(eta > 0, inverse(record, "IVAR"), np.nan)
    if conventions.eta_in_ivar:
        return Noise("1/IVAR, which includes η", variance)
    return Noise("η/IVAR", eta * variance, conflict=conventions.conflict)


def _from_pipeline(
    route: str, record: Record, wavelength: Array, origin: Origin, conventions: Conventions, mod: float | None
) -> Noise:
    """η v, with v from VAR_PIPE or from an IVAR in flux units, checked against WEIGHT."""
    if route == "var_pipe":
        source = "η VAR_PIPE"
        pipeline = in_weight = 1 / inverse(record, "VAR_PIPE")
    else:
        source = "η/(IVAR (CONT·STACK)²)" if conventions.stack_in_delta else "η/(IVAR CONT²)"
        pipeline = in_weight = pipeline_variance(record, wavelength, origin, conventions.stack_in_delta)
        if conventions.stack_in_weight != conventions.stack_in_delta:
            in_weight = pipeline_variance(record, wavelength, origin, conventions.stack_in_weight)
    functions = variance_functions(record, wavelength, origin, conventions.interpolation)
    eta, var_lss, _ = functions
    if not eta.any():
        # A run with constant weights records η = 0.
        return Noise(source, pipeline)
    variance = np.where(eta > 0, eta, np.nan) * pipeline
    if not has_varying_weights(record):
        return Noise(source, variance)
    total = inverse(record, "WEIGHT")
    misfit = weight_misfit(total, in_weight, functions)
    conflict = _CONFLICTS[route] if np.count_nonzero(misfit > 1) > len(misfit) / 4 else None
    return Noise(
        source,
        variance,
        var_lss_mod=np.nan if mod is None else mod,
        largest_mod=_largest_mod(total, var_lss),
        conflict=conflict or conventions.conflict,
    )


def _from_weights(
    record: Record,
    wavelength: Array,
    origin: Origin,
    conventions: Conventions,
    constant: float | None,
    mod: float | None,
) -> Noise:
    total, source = inverse(record, "WEIGHT"), "from WEIGHT"
    if constant is not None:
        functions = np.outer([1.0, constant, 0.0], np.ones(len(total)))
        mod = 1.0 if mod is None else mod
        return Noise(source, noise_from_total(total, functions, mod), mod, _largest_mod(total, functions[1]))

    functions = variance_functions(record, wavelength, origin, conventions.interpolation)
    if not functions[0].any():
        raise LyapxError("its run has η = 0, so WEIGHT is constant and holds no noise")
    if not has_varying_weights(record):
        raise LyapxError("WEIGHT is 1 in every pixel, and holds no noise")
    if mod is None:
        raise MissingKeys({"input.var_lss_mod": _NO_VAR_LSS_MOD})
    variance = noise_from_total(total, functions, mod)
    if conventions.stack_in_delta and not conventions.stack_in_weight:
        variance /= _attributes(origin, "picca").stack(wavelength) ** 2
    if conventions.interpolation == "nearest":
        source += ", with var_lss at the nearest node"
    return Noise(source, variance, mod, _largest_mod(total, functions[1]))


def _largest_mod(total: Array, var_lss: Array) -> float:
    largest = np.fmax.reduce(var_lss / total)
    return 1 / largest if largest > 0 else np.nan
