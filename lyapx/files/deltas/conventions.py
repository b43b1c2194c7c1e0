"""Finding out, from a sample of a folder's forests, what its writer did but did not record.

Each question is settled by a fact that the files hold twice. A single forest seldom holds enough of it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lyapx.errors import LyapxError
from lyapx.files.config.sections.data import Input
from lyapx.files.deltas import noise
from lyapx.files.deltas.layouts import Record, read_records, with_wavelengths
from lyapx.files.deltas.noise import Conventions
from lyapx.files.deltas.origin import Attributes, Origin
from lyapx.files.deltas.variances import VarianceFunctions
from lyapx.maths.units import Array

Sample = Sequence[tuple[Record, Array]]

# Forests to read, and how many of them suffice where every pixel holds the fact twice.
SAMPLE_SIZE, FEW = 400, 30
# picca's default `var lss mod`, and DESI's.
USUAL_MODS = (1.0, 7.5)
# A misfit, in units of noise.weight_misfit's tolerance, that rounding can explain.
EXACT = 1e-3
# Pixels on each side of a step in var_lss that measure it.
STEP_PIXELS = 8
# How far QSOnic's 1/WEIGHT may typically lie from its formula. It can rescale CONT after the weights.
QSONIC_TOLERANCE = 0.04

_STACK_CONFLICT = (
    "the run's ini says `force stack delta to zero` = {}, but WEIGHT and IVAR say the opposite. Is the ini "
    "from another run? If not, set input.noise to flux_ivar or weights"
)
_QSONIC_CONFLICT = (
    "WEIGHT contradicts IVAR, whether or not QSOnic divided IVAR by η. Is the attributes file from another "
    "run? If not, set input.noise to ivar (after --eta-calib-ivar) or eta_ivar"
)
_INTERPOLATION_DOUBT = (
    "the weights do not show whether picca took var_lss from a spline (since June 2023) or from the nearest "
    "node. A spline is assumed, and the other would change the noise by {:.0%} in rms. "
    "Set input.variance_interpolation"
)


def find_conventions(files: Sequence[Path], origin: Origin, options: Input) -> Conventions:
    """The conventions of these files of one folder."""
    found = Conventions(interpolation=options.variance_interpolation or "spline")
    if origin.attributes_path is None or options.noise in ("none", "ivar") or options.var_lss is not None:
        return found
    samples = defaultdict(list)
    for record, wavelength in islice(_forests(files), SAMPLE_SIZE):
        route = noise.choose_route(record, options)
        samples[route].append((record, wavelength))
        if route not in ("weights", "eta_ivar") and len(samples[route]) >= FEW:
            break
    if samples.keys() <= {"none", "ivar"} or (attributes := origin.attributes) is None:
        return found

    applied = _stack_by_record(origin, attributes)
    found = replace(found, stack_in_delta=applied, stack_in_weight=applied and not origin.has_true_continua)
    # A forest that cannot be read is met again, and named, when all are read.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"), suppress(LyapxError):
        if samples["eta_ivar"] and options.noise == "auto":
            found = _eta_of_qsonic(found, samples["eta_ivar"], attributes)
        if samples["flux_ivar"]:
            found = _stack_and_interpolation(found, samples["flux_ivar"], origin, options)
        elif samples["weights"] and options.variance_interpolation is None:
            mod = noise.known_mod(origin, options) or 1.0
            found = _interpolation(found, samples["weights"], attributes.variances, mod)
    return found


def _forests(files: Sequence[Path]) -> Iterator[tuple[Record, Array]]:
    """Records with their wavelengths, but for the shortest and the malformed."""
    for path in files:
        for record in read_records(path):
            with suppress(LyapxError):
                record, wavelength = with_wavelengths(record)
                if len(wavelength) > 2:
                    yield record, wavelength


def _stack_by_record(origin: Origin, attributes: Attributes) -> bool:
    """Whether δ was divided by STACK: as the ini says, or else by default. True continua have no η."""
    if origin.forces_stack is not None:
        return origin.forces_stack
    return not origin.has_true_continua and (not attributes.tables or attributes.variances.has_eta)


def _stack_and_interpolation(
    found: Conventions, sample: Sample, origin: Origin, options: Input
) -> Conventions:
    """The choices under which IVAR, in flux units, gives picca's WEIGHT."""
    sample = [(record, wavelength) for record, wavelength in sample if noise.has_varying_weights(record)]
    if not sample:
        return found

    def misfit(with_stack: bool, interpolation: str, mod: float | None) -> float:
        parts = [
            noise.weight_misfit(
                noise.inverse(record, "WEIGHT"),
                noise.pipeline_variance(record, wavelength, origin, with_stack),
                noise.variance_functions(record, wavelength, origin, interpolation),
                mod,
            )
            for record, wavelength in sample
        ]
        return _quantile(parts, 0.75)

    kinds = [options.variance_interpolation] if options.variance_interpolation else ["spline", "nearest"]
    choices = list(product([found.stack_in_weight, not found.stack_in_weight], kinds))
    known = noise.known_mod(origin, options)
    # Where the noise is even, a free m could stand in for STACK. So the likely m are tried first.
    trials = product(choices, USUAL_MODS if known is None else [known])
    best = next((choice for choice, mod in trials if misfit(*choice, mod) < EXACT), None)
    if best is None:
        misfits = np.array([misfit(*choice, None) for choice in choices])
        is_clear = misfits.min() < min(1, misfits[0] / 3) and misfits[0] > EXACT
        best = choices[misfits.argmin() if is_clear else 0]

    with_stack, interpolation = best
    if with_stack == found.stack_in_weight:
        return replace(found, interpolation=interpolation)
    stated = origin.forces_stack
    if stated and origin.attributes and not origin.attributes.variances.has_eta:
        # With true continua, picca leaves STACK out of the weights even when it divides δ by it.
        return replace(found, interpolation=interpolation, stack_in_weight=with_stack)
    return replace(
        found,
        interpolation=interpolation,
        stack_in_delta=with_stack,
        stack_in_weight=with_stack,
        conflict=None if stated is None else _STACK_CONFLICT.format(stated),
    )


def _interpolation(
    found: Conventions, sample: Sample, functions: VarianceFunctions, mod: float
) -> Conventions:
    """Weights made with the nearest node jump half way between two nodes, and the noise does not."""
    steps, changes = [], []
    for record, wavelength in sample:
        total = noise.inverse(record, "WEIGHT")
        wavelength, total = wavelength[np.isfinite(total)], total[np.isfinite(total)]
        if "VAR_LSS" in record.columns or len(total) < 2:
            continue
        spline, nearest = functions(wavelength), functions(wavelength, "nearest")
        variances = [noise.noise_from_total(total, values, mod) for values in (spline, nearest)]
        changes.append(np.mean((variances[1] - variances[0]) ** 2) / np.mean(variances) ** 2)
        for pixel in np.flatnonzero(np.diff(functions.nearest_node(wavelength))) + 1:
            span = slice(max(pixel - STEP_PIXELS, 0), pixel + STEP_PIXELS)
            pipeline = np.median(variances[0][span]) / spline[0, pixel]
            terms = np.array([pipeline, mod, 1 / pipeline if pipeline > 0 else 0])
            steps.append(_amplitude(total[span], terms @ (nearest - spline)[:, span], wavelength[span]))

    amplitude, error = _weighted_mean(np.reshape(steps, (-1, 2)))
    if amplitude > max(0.5, 3 * error):
        return replace(found, interpolation="nearest")
    change = np.sqrt(_quantile([np.array(changes)], 0.5))
    if not amplitude < 1 - 3 * error and 0.01 < change < np.inf:
        return replace(found, doubt=_INTERPOLATION_DOUBT.format(change))
    return found


def _amplitude(values: Array, shape: Array, wavelength: Array) -> tuple[float, float]:
    """The multiple of `shape` in `values`, over a straight line, and its inverse variance."""
    if len(values) <= STEP_PIXELS or not np.isfinite(shape).all():
        return 0.0, 0.0
    line = np.linalg.qr(np.vander(wavelength - wavelength.mean(), 2))[0]
    rest, shape = values - line @ (line.T @ values), shape - line @ (line.T @ shape)
    if not (norm := shape @ shape) > 0:
        return 0.0, 0.0
    amplitude = shape @ rest / norm
    scatter = np.sum((rest - amplitude * shape) ** 2) / (len(values) - 3)
    return amplitude, norm / (scatter + (1e-3 * values.mean()) ** 2)


def _weighted_mean(measured: Array) -> tuple[float, float]:
    """The mean of rows (value, inverse variance), and its error, which grows if they scatter too much."""
    values, weights = measured[measured[:, 1] > 0].T
    if not len(values):
        return 0.0, np.inf
    mean = np.average(values, weights=weights)
    chi2 = weights @ (values - mean) ** 2 / max(len(values) - 1, 1)
    return mean, np.sqrt(max(chi2, 1) / weights.sum())


def _eta_of_qsonic(found: Conventions, sample: Sample, attributes: Attributes) -> Conventions:
    """QSOnic's 1/WEIGHT is η v + m var_lss, with v smoothed. IVAR is 1/v, or 1/(η v) once calibrated."""
    final = attributes.variances
    few = [pair for pair in sample if noise.has_varying_weights(pair[0]) and "CONT" in pair[0].columns][:FEW]
    if final.name.endswith("-FIT") or not few:
        # With a fiducial var_lss, η is fitted only at the end, and enters neither WEIGHT nor IVAR.
        return found
    wavelength = np.concatenate([wavelength for _, wavelength in few])
    total = np.concatenate([noise.inverse(record, "WEIGHT") for record, _ in few])
    raw = np.concatenate([noise.inverse(record, "IVAR") for record, _ in few])
    smoothed = np.concatenate([_smoothed_variance(*pair) for pair in few])

    # The weights date from the start of the last iteration, unless an option made QSOnic compute them again.
    calibration, trials = final(wavelength)[0], []
    for functions, variance, calibrated in product(attributes.tables[-2:], (smoothed, raw), (False, True)):
        eta, var_lss, _ = functions(wavelength)
        rest = total - eta * (variance / calibration if calibrated else variance)
        free_mod = np.nansum(rest * var_lss / total**2) / np.sum((var_lss / total)[np.isfinite(rest)] ** 2)
        misfits = [_quantile([np.abs(rest - mod * var_lss) / total], 0.5) for mod in (1.0, max(free_mod, 0))]
        # m is 1 unless the weights clearly say otherwise, and a tie goes to the final functions.
        misfit = min(misfits[0], misfits[1] + QSONIC_TOLERANCE / 8)
        trials.append((round(misfit, 5), functions is not final, calibrated))
    misfit, _, calibrated = min(trials)
    if misfit > QSONIC_TOLERANCE:
        return replace(found, conflict=_QSONIC_CONFLICT)
    return replace(found, eta_in_ivar=calibrated or _scatter_shows_calibration(sample, attributes))


def _smoothed_variance(record: Record, wavelength: Array) -> Array:
    """1/IVAR, with the error of the flux smoothed over SMSCALE Å. NaN at outliers, which QSOnic spares."""
    variance, scale = noise.inverse(record, "IVAR"), record.number("SMSCALE") or 0.0
    error = np.sqrt(variance) * record.columns["CONT"]
    if scale <= 0 or not np.isfinite(error).any():
        return variance
    typical = np.nanmedian(error)
    is_typical = error - typical <= 5 * np.nanmedian(np.abs(error - typical)) + 1e-6 * typical
    smooth = gaussian_filter1d(np.where(is_typical, error, typical), scale / np.diff(wavelength).min())
    return np.where(is_typical, (smooth / record.columns["CONT"]) ** 2, np.nan)


def _scatter_shows_calibration(sample: Sample, attributes: Attributes) -> bool:
    """Whether δ² − var_lss is 1/IVAR and not η/IVAR, in a run that fitted η to these very deltas.

    With `--coadd-arms after`, QSOnic makes the weights from the calibrated IVAR, so they cannot tell.
    """
    if not attributes.has_variance_statistics:
        return False
    steps = []
    for record, wavelength in sample:
        if "-brz" not in str(record.header.get("EXTNAME")).lower():
            continue
        eta, var_lss, _ = attributes.variances(wavelength)
        variance = noise.inverse(record, "IVAR")
        delta = record.columns["DELTA" if "DELTA" in record.columns else "DELTA_BLIND"]
        expected = eta * variance + var_lss
        # The fraction of the way from η/IVAR to 1/IVAR, by least squares over the forest.
        shape, excess = (1 - eta) * variance / expected, delta**2 / expected - 1
        if (norm := np.nansum(shape**2)) > 0:
            steps.append((np.nansum(shape * excess) / norm, norm / 2))
    amplitude, error = _weighted_mean(np.reshape(steps, (-1, 2)))
    return bool(amplitude > max(0.5, 5 * error))


def _quantile(parts: list[Array], fraction: float) -> float:
    """Of the finite values in some arrays; infinite if there are none."""
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    return float(np.quantile(values, fraction)) if len(values) else np.inf
