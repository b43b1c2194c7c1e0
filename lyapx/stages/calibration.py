"""What a survey's forests say of their noise: the factor that calibrates it, and whether to smooth it."""

import logging
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.maths.preparation.noise_coupling import FEWEST_FORESTS, SMOOTHING, follows_flux, smoothing_for
from lyapx.maths.preparation.noise_factor import NoiseFactor, fit_noise_factor
from lyapx.maths.preparation.noise_ratios import RATIO
from lyapx.maths.units import Array
from lyapx.stages.read_files import Contents

log = logging.getLogger("lyapx")

WITNESSES = ("diff", "high_k")
# A factor this far from 1, in its errors and in itself, is a disagreement.
DISAGREEMENT_SIGMAS, DISAGREEMENT_SIZE = 3.0, 0.02

_NAMES = {"diff": "DIFF", "high_k": "δ at high k∥"}
_VARIABLES = {"wavelength": "wavelength", "snr": "S/N", "frequency": "k∥"}
_NO_EVIDENCE = {
    "diff": "no forest has both noise and a DIFF that is not zero. picca writes DIFF in P1D tables, and for "
    "DESI only with `use non-coadded spectra`",
    "high_k": "in no forest has the signal died away below 0.7 of the Nyquist frequency, in 32 pixels with "
    "no mask. The pixels are too coarse for the resolution, or the noise is too low. Use deltas that are not "
    "rebinned",
}


def witnesses(config: Config) -> tuple[str, ...]:
    """Those that the reading must ask for input.noise_calibration."""
    choice = config.input.noise_calibration
    return (choice,) if isinstance(choice, str) else ()


def chosen_factor(contents: Contents, kept: Array, config: Config) -> NoiseFactor | None:
    """That of input.noise_calibration, from the forests `kept`, whose order does not depend on the ranks."""
    choice = config.input.noise_calibration
    if choice is None:
        return None
    if not isinstance(choice, str):
        log.info("noise calibration: %g, as given", choice)
        return NoiseFactor.given(choice)
    try:
        factor = measured_factor(contents, kept, choice, config.input.noise_calibration_by)
    except LyapxError as error:
        raise LyapxError(f"input.noise_calibration = {choice}, but {error}") from None
    log.info(
        "noise calibration: %s, from %s in %d forests", factor.describe(), _NAMES[choice], factor.n_forests
    )
    for warning in _trend_warnings(factor, choice):
        log.warning("%s", warning)
    return factor


def measured_factor(contents: Contents, kept: Array, witness: str, variable: str = "none") -> NoiseFactor:
    """Raises LyapxError, with the reason, if the forests cannot give it."""
    rows = [contents.ratios[witness][index] for index in kept]
    ratios = np.concatenate([np.zeros(0, RATIO), *rows])
    if not len(ratios):
        raise LyapxError(_NO_EVIDENCE[witness])
    labels = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
    factor = fit_noise_factor(ratios, labels, variable=variable)
    if not factor.is_plausible:
        raise LyapxError(
            f"{_NAMES[witness]} gives the factor {factor.describe()}, which is no error of calibration. "
            "Are the columns in the units of δ, and is input.noise right?"
        )
    return factor


def chosen_smoothing(couplings: Array, config: Config) -> float:
    """The σ in km/s of weights.noise_smoothing, for forests with these values of `flux_coupling`."""
    smoothing = config.weights.noise_smoothing
    if smoothing is None:
        log.info("noise smoothing: %s", _describe_coupling(couplings))
        return smoothing_for(couplings)
    if smoothing == 0 and smoothing_for(couplings):
        log.warning("the noise follows the flux, so weights.noise_smoothing = 0 biases P1D and Px")
    return smoothing


def record_of(factor: NoiseFactor) -> dict[str, Any]:
    """For a header."""
    record = {"by": factor.variable, "factor": factor.values.tolist(), "error": factor.errors.tolist()}
    nodes = {} if factor.variable == "none" else {"nodes": factor.nodes.tolist()}
    return record | nodes | {"forests": factor.n_forests}


def noise_report(contents: Contents, config: Config) -> list[tuple[str, str]]:
    """Topics and their text, for lyapx-inspect. A witness that these forests lack is passed over."""
    lines = [("noise smoothing", _describe_coupling(contents.forests["coupling"]))]
    for witness in WITNESSES:
        if not any(len(rows) for rows in contents.ratios[witness]):
            continue
        try:
            factor = measured_factor(contents, np.arange(len(contents.forests)), witness)
        except LyapxError as error:
            lines.append(("noise factor", f"none from {_NAMES[witness]}: {error}"))
            continue
        lines.append(
            ("noise factor", f"{factor.describe()} from {_NAMES[witness]} in {factor.n_forests} forests")
        )
        excess, error_of_excess = factor.values[0] - 1, factor.errors[0]
        disagrees = abs(excess) > max(DISAGREEMENT_SIGMAS * error_of_excess, DISAGREEMENT_SIZE)
        if config.input.noise_calibration is None and disagrees:
            warning = (
                f"{_NAMES[witness]} says that the noise variance is {abs(excess):.0%} "
                f"{'above' if excess > 0 else 'below'} the stated one, which biases P1D. "
                f"input.noise_calibration = {witness} corrects it"
            )
            lines.append(("warning", warning))
        if config.input.noise_calibration_by == "none":
            lines += [("warning", warning) for warning in _trend_warnings(factor, witness)]
    return lines


def _describe_coupling(couplings: Array) -> str:
    if not follows_flux(couplings):
        return "auto is 0, since the noise is not seen to follow the flux"
    if smoothing_for(couplings):
        return f"auto is {SMOOTHING:g} km/s, since the noise follows the flux"
    return (
        f"the noise follows the flux, but auto is 0 for fewer than {FEWEST_FORESTS} forests. If they are "
        f"part of a larger survey, set weights.noise_smoothing = {SMOOTHING:g}"
    )


def _trend_warnings(factor: NoiseFactor, witness: str) -> list[str]:
    warnings = []
    for name, (change, error) in factor.trends.items():
        if name == "frequency":
            advice = "The noise is not white, or signal remains, so the factor may not hold at low k∥"
        elif factor.variable == "none":
            advice = f"input.noise_calibration_by = {name} follows that"
        else:
            advice = "Run parts of the survey apart, and add them with lyapx-combine"
        warnings.append(
            f"the noise factor from {_NAMES[witness]} changes by {change:+.2f} ± {error:.2f} with "
            f"{_VARIABLES[name]}. {advice}"
        )
    return warnings
