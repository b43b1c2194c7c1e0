"""Fits of a theory's parameters to any representation of a measurement."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW
from lyapx.maths.blinding import is_shifted
from lyapx.maths.fitting import posterior as posteriors
from lyapx.maths.fitting import profiles, scales
from lyapx.maths.fitting.broadband import BROADBAND_PRIOR, MULTIPOLES
from lyapx.maths.fitting.chi_square import ChiSquare
from lyapx.maths.fitting.minimum import Minimum, minimise
from lyapx.maths.fitting.parameters import AUTO, Bounds, Priors, chosen_names, free_parameters
from lyapx.maths.fitting.result import Fit
from lyapx.maths.inference.band_grid import ROUNDING, theta_centres
from lyapx.maths.inference.labelled import LabelledLikelihood
from lyapx.maths.theory.base import P3D, Theory
from lyapx.maths.theory.function import FunctionTheory, as_theory
from lyapx.maths.theory.terms.hcd import LINEAR_ANGLE
from lyapx.maths.units import Array

log = logging.getLogger("lyapx")


@dataclass(frozen=True)
class Extras:
    """What is to be done after the best fit has been found.

    Attributes:
        profiles: The parameters to profile.
        scan_points: The number along each scale of the BAO peak. Zero for no scan.
        max_steps: Of each walker of a chain. Zero for no posterior.
        seed: Of that chain.
    """

    profiles: Sequence[str] = ()
    scan_points: int = 0
    max_steps: int = 0
    seed: int = 0


def fit(
    spectrum: LabelledLikelihood,
    parameters: str | Sequence[str] = AUTO,
    *,
    model: Theory | P3D | None = None,
    priors: Priors | None = None,
    bounds: Bounds | None = None,
    broadband: int | None = None,
    broadband_prior: float = BROADBAND_PRIOR,
    spectra: str = AUTO,
    tracer_parameters: str | Sequence[str] = AUTO,
    profile: str | Sequence[str] = (),
    scan: bool | int = False,
    posterior: bool | int = False,
    seed: int = 0,
) -> Fit:
    """Fit parameters of a theory to all the bands that a spectrum has left.

    It logs each of the result's `warnings`.

    Args:
        parameters: Their names. "auto" among them stands for bias and beta, for those of the model's preset,
            or for all those of a function.
        model: The starting point, and the values of the fixed parameters. Default: the spectrum's own. It may
            be a function p3d(z, k_perp, k_par, ...), whose keywords with defaults are the parameters.
        priors: The mean and σ of a Gaussian, by parameter. None removes the prior of a preset.
        bounds: The ends of a flat prior, by parameter.
        broadband: The number of broadband powers. Default: three in a fit of the BAO peak, else none.
        broadband_prior: The σ of each broadband term, as a fraction of the smooth power; may be infinite.
        spectra: "forest", "tracers" or "joint". Default: joint if the run has tracers, with the spectrum's
            cuts made on both.
        tracer_parameters: What is fitted besides, if the tracers are. Default: their usual parameters, unless
            `parameters` names one of those.
        profile: Parameters whose profile likelihood is wanted.
        scan: Whether to scan χ² over the BAO scales, or the number of points along each.
        posterior: Whether to sample the posterior, or the largest number of steps to take.
        seed: Of those samples.
    """
    theory = spectrum.source.model if model is None else as_theory(model, fiducial=spectrum.source.model)
    chi_square = chi_square_of(
        _with_spectra(spectrum, spectra),
        theory,
        parameters,
        tracer_names=_words(tracer_parameters),
        priors=priors or {},
        bounds=bounds or {},
        broadband=broadband,
        broadband_prior=broadband_prior,
    )
    extras = Extras(
        profiles=_words(profile),
        scan_points=profiles.SCAN_POINTS if scan is True else int(scan),
        max_steps=posteriors.MAX_STEPS if posterior is True else int(posterior),
        seed=seed,
    )
    return best_fit(chi_square, extras)


def chi_square_of(
    spectrum: LabelledLikelihood,
    theory: Theory,
    names: str | Sequence[str],
    *,
    tracer_names: Sequence[str],
    priors: Priors,
    bounds: Bounds,
    broadband: int | None,
    broadband_prior: float,
) -> ChiSquare:
    """The χ² of these parameters, with the arguments of `fit`."""
    names = chosen_names(
        theory, names, spectra=spectrum.spectra, has_p1d=has_p1d(spectrum), tracer_names=tracer_names
    )
    n_z = len(spectrum.source.measurement.bands.z)
    theory, free = free_parameters(theory, names, n_z=n_z, priors=priors, bounds=bounds)
    return ChiSquare.of(spectrum, theory, free, broadband=broadband, broadband_prior=broadband_prior)


def best_fit(chi_square: ChiSquare, extras: Extras, *, keep: Callable[[Fit], None] | None = None) -> Fit:
    """Minimise χ², and then make the extras.

    Args:
        keep: Called with the result so far after each step, so that a job that is killed leaves it behind.
    """
    spectrum, names = chi_square.spectrum, [parameter.name for parameter in chi_square.parameters]
    if chi_square.dof < 0:
        raise LyapxError(f"only {spectrum.dof} independent bands are left, too few to fit {', '.join(names)}")
    _check_extras(chi_square, extras)
    log.info(
        "fit: %s to %d independent bands of %s (%s)",
        ", ".join(names),
        spectrum.dof,
        spectrum.kind,
        " and ".join(spectrum.spectra),
    )
    logged: set[str] = set()

    def kept(result: Fit) -> Fit:
        if keep is not None:
            keep(result)
        return result

    def reported(result: Fit) -> Fit:
        for warning in result.warnings:
            if warning not in logged:
                log.warning("%s", warning)
                logged.add(warning)
        return kept(result)

    result = reported(_result(chi_square, minimise(chi_square)))
    best, covariance = result.values, result.covariance
    for name in extras.profiles:
        profile = profiles.profile(chi_square, best, covariance, name)
        result = reported(replace(result, profiles={**result.profiles, name: profile}))
    if extras.scan_points:
        scan = profiles.scan(chi_square, best, covariance, n_points=extras.scan_points)
        result = reported(replace(result, scan=scan))
    if extras.max_steps:
        posterior = posteriors.sample(
            chi_square,
            best,
            covariance,
            redshifts={part: distances.z for part, distances in result.distances.items()},
            max_steps=extras.max_steps,
            seed=extras.seed,
            keep=lambda so_far: kept(replace(result, posterior=so_far)),
        )
        result = reported(replace(result, posterior=posterior))
    return result


def has_p1d(spectrum: LabelledLikelihood) -> bool:
    """Whether P1D is among the bands, or among those from which they were made."""
    change = np.zeros((1, *spectrum.source.measurement.gradient.shape))
    change[:, P1D_ROW] = 1.0  # km/s
    return _responds(spectrum, spectrum.stacked(forest=change))


def _has_close_tracers(spectrum: LabelledLikelihood) -> bool:
    """The same for the tracers' θ bins whose centres are below LINEAR_ANGLE."""
    if "tracers" not in spectrum.spectra:
        return False
    tracers = spectrum.source.sums("tracers")
    change = np.zeros((1, *tracers.gradient.shape))
    change[:, theta_centres(tracers.theta_edges, p1d=False) < LINEAR_ANGLE * (1 - ROUNDING)] = 1.0  # km/s
    return _responds(spectrum, spectrum.stacked(tracers=change))


def _responds(spectrum: LabelledLikelihood, change: Array) -> bool:
    return bool(np.linalg.norm(spectrum.likelihood.whitened_changes(change)) > 1e-6)


def _with_spectra(spectrum: LabelledLikelihood, spectra: str) -> LabelledLikelihood:
    """The spectrum with its cuts made on the spectra that are to be fitted."""
    if spectra != AUTO:
        return spectrum.with_spectra(spectra)
    if spectrum.spectra_chosen or not spectrum.source.has_tracers:
        return spectrum
    try:
        return spectrum.with_spectra("joint")
    except LyapxError as error:
        raise LyapxError(f'{error}. To fit the forest alone, pass spectra="forest"') from None


def _words(names: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(names.split() if isinstance(names, str) else names)


def _check_extras(chi_square: ChiSquare, extras: Extras) -> None:
    """Mistakes show before the fit, not after it."""
    for name in extras.profiles:
        profiles.check_profiled(chi_square, name)
    if extras.scan_points:
        profiles.scanned_names(chi_square, extras.scan_points)
    if extras.max_steps:
        posteriors.check_sampled(chi_square, max_steps=extras.max_steps, seed=extras.seed)


def _result(chi_square: ChiSquare, minimum: Minimum) -> Fit:
    spectrum = chi_square.spectrum
    names = tuple(parameter.name for parameter in chi_square.parameters)
    best = chi_square.theory.updated(**dict(zip(names, minimum.values.tolist(), strict=True)))
    on_bands = minimum.slopes[: len(spectrum.likelihood.data)]
    gain = minimum.inverse_fisher[: len(names)] @ on_bands.T
    distances = scales.distances(spectrum, best, names, covariance=minimum.covariance, gain=gain)

    remarks = [minimum.doubt] if minimum.doubt else []
    if distances and isinstance(best, FunctionTheory):
        remarks.append(
            "the distances hold only if your theory's template has the cosmology and r_d of [model]"
        )
    if is_shifted(spectrum.source.blinding) and has_p1d(spectrum):
        remarks.append(
            "blinding shifts Px but not P1D, so they disagree slightly, and this fit hints at the shift"
        )
    if best.parameters.get("hcd_bias") and _has_close_tracers(spectrum):
        remarks.append(
            f"within {LINEAR_ANGLE} rad of a tracer, absorbers cluster more than the linear HCD term allows, "
            "which raises tracer_bias by a few per cent. Leave those bins out, as with "
            f"fit.theta = {LINEAR_ANGLE} 0.5"
        )
    return Fit(
        names=names,
        values=minimum.values,
        covariance=minimum.covariance,
        chi2=minimum.chi2,
        dof=chi_square.dof,
        space=spectrum.kind,
        covariance_kind=spectrum.source.covariance,
        broadband=chi_square.n_broadband_powers,
        blinding=spectrum.source.blinding,
        model=best,
        spectra=tuple(spectrum.spectra),
        free=chi_square.parameters,
        at_bound=minimum.at_bound,
        remarks=tuple(remarks),
        broadband_values=minimum.broadband.reshape(
            len(spectrum.spectra), chi_square.n_broadband_powers, len(MULTIPOLES)
        ),
        distances=distances,
    )
