"""Adding the likelihoods of independent realisations or sky regions."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeVar

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.p1d_groups import P1DGroups
from lyapx.maths.tracer_measurement import TracerMeasurement, TracerWindow
from lyapx.maths.uncertainty.p1d_scatter import groups_or_regions
from lyapx.maths.units import Array
from lyapx.maths.window import Window
from lyapx.maths.zero_sum import added_zero_sums

log = logging.getLogger("lyapx")

Sums = TypeVar("Sums", Measurement, TracerMeasurement)
AnyWindow = TypeVar("AnyWindow", Window, TracerWindow)


def check_same_bins(first: Measurement, other: Measurement, name: str) -> None:
    """Raise an error that names the key, unless two measurements have the same bands."""
    other_bins = _bins(other)
    for key, ours in _bins(first).items():
        theirs = other_bins[key]
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-6, atol=0):
            raise LyapxError(f"{name} has other bins: its {key} is {_listed(theirs)}, not {_listed(ours)}")


def is_repeat(first: Measurement, other: Measurement) -> bool:
    """Whether two measurements on the same bins are of the same data."""
    return bool(np.linalg.norm(first.gradient - other.gradient) < 1e-4 * np.linalg.norm(first.gradient))


def realisation(measurement: Measurement, index: int) -> Measurement:
    """One realisation of a mock. It borrows the first one's scatter between regions."""
    return _of_realisations(measurement, [index])


def add_realisations(measurement: Measurement) -> Measurement:
    """The sum of all the realisations that share one geometry."""
    count = len(measurement.realisations)
    if count == 1:
        return measurement
    return _of_realisations(measurement, list(range(count)))


def combine(measurements: Sequence[Measurement], names: Sequence[str]) -> Measurement:
    """Add independent measurements, and the realisations within each, about the first one's fiducial.

    Each has a covariance of its own, so the sum keeps them as its `parts`.
    """
    first = measurements[0]
    for i, (measurement, name) in enumerate(zip(measurements, names, strict=True)):
        check_same_bins(first, measurement, name)
        for earlier, earlier_name in zip(measurements[:i], names, strict=False):
            if is_repeat(earlier, measurement):
                raise LyapxError(f"{name} holds the same data as {earlier_name}, which would count twice")
    surveys: list[Measurement] = []
    for measurement in measurements:
        surveys.extend(measurement.parts or [add_realisations(measurement)])
    if len(surveys) == 1:
        return surveys[0]
    surveys = _with_common_tracers(surveys)
    parts = [_about(survey, first) for survey in surveys]
    has_pairs = any(part.fisher[PAIR_ROWS].any() for part in parts)
    window_rows = PAIR_ROWS if has_pairs else [P1D_ROW]
    information = np.array([np.einsum("taa->", part.fisher[window_rows]) for part in parts])
    fisher_errors = [part.fisher_error for part in parts if part.fisher_error is not None]
    lacks_spectrograph = any(part.spectrograph_sums is None for part in parts)
    has_groups = any(part.p1d_groups is not None for part in parts)
    tracers = [part.tracers for part in parts if part.tracers is not None]
    return replace(
        _added(parts),
        trace=_total(parts, "trace"),
        window=_mean_window([part.window for part in parts], information),
        region_centres=np.concatenate([part.region_centres for part in parts]),
        fisher_method="local" if any(part.fisher_method == "local" for part in parts) else "pairwise",
        fisher_error=np.fmax.reduce(fisher_errors) if fisher_errors else None,
        sky=None,
        spectrograph_sums=None if lacks_spectrograph else _total(parts, "spectrograph_sums"),
        same_plate_pairs=all(part.same_plate_pairs for part in parts),
        p1d_groups=P1DGroups.joined([groups_or_regions(part) for part in parts]) if has_groups else None,
        tracers=_added_tracers(tracers) if tracers else None,
        zero_sum=added_zero_sums(
            [part.zero_sum for part in parts],
            np.einsum("staa->st", np.array([part.fisher for part in parts])),
        ),
        parts=tuple(surveys),
    )


def _total(parts: Sequence[Sums], name: str) -> Array:
    return reduce(np.add, (getattr(part, name) for part in parts))


def _added(parts: Sequence[Sums]) -> Sums:
    """The first part, with the totals of the sums that every spectrum has."""
    weight = _total(parts, "theta_weight")
    theta_mean = sum(part.theta_weight * part.theta_mean for part in parts) * reciprocal(weight)
    return replace(
        parts[0],
        n_pairs=_total(parts, "n_pairs"),
        gradient=_total(parts, "gradient"),
        fisher=_total(parts, "fisher"),
        theta_weight=weight,
        theta_mean=np.where(weight > 0, theta_mean, parts[0].theta_mean),
        region_gradient=np.concatenate([part.region_gradient for part in parts]),
        region_information=np.concatenate([part.region_information for part in parts]),
        realisations=_total(parts, "gradient")[None],
    )


def _added_tracers(parts: list[TracerMeasurement]) -> TracerMeasurement:
    """The sum of parts whose weights have one scale."""
    information = np.array([np.einsum("taa->", part.fisher) for part in parts])
    shares = information * reciprocal(information.sum())
    return replace(
        _added(parts),
        window=_mean_window([part.window for part in parts], information),
        mean_share=shares @ [part.mean_share for part in parts],
        is_pairwise=np.all([part.is_pairwise for part in parts], axis=0),
        fisher_error=np.fmax.reduce([part.fisher_error for part in parts]),
        statistics=None,
    )


def _with_common_tracers(surveys: list[Measurement]) -> list[Measurement]:
    """With the weights of all tracers on one scale, or with no tracers unless every survey has them."""
    tracers = [survey.tracers for survey in surveys if survey.tracers is not None]
    if len(tracers) == len(surveys):
        return [replace(each, tracers=_unit_scale(own)) for each, own in zip(surveys, tracers, strict=True)]
    if tracers:
        log.warning("only %d of the %d runs have tracers, so the sum has none", len(tracers), len(surveys))
    return [replace(survey, tracers=None) for survey in surveys]


def _unit_scale(tracers: TracerMeasurement) -> TracerMeasurement:
    """With the weights rescaled until the Fisher matrix is the covariance of the gradient from shot noise."""
    scale = tracers.weight_scale
    return replace(
        tracers,
        gradient=tracers.gradient / scale,
        fisher=tracers.fisher / scale,
        weight_scale=1.0,
        theta_weight=tracers.theta_weight / scale,
        region_gradient=tracers.region_gradient / scale,
        region_information=tracers.region_information / scale,
        realisations=tracers.realisations / scale,
    )


def _bins(measurement: Measurement) -> dict[str, Array]:
    return {
        "bins.z": measurement.bands.z,
        "bins.k_par": measurement.bands.k_par,
        "bins.theta": measurement.theta_edges,
        "number of k∥ bands in each row (bins.k_par_limit)": measurement.n_bands,
    }


def _listed(values: Array) -> str:
    return " ".join(f"{value:.7g}" for value in values)


def _of_realisations(measurement: Measurement, chosen: list[int]) -> Measurement:
    """The sum of some realisations, as that many copies of the geometry."""
    copies, sky, tracers = len(chosen), measurement.sky, measurement.tracers
    return replace(
        _copied(measurement, chosen),
        trace=copies * measurement.trace,
        sky=None if sky is None else replace(sky, copies=copies * sky.copies),
        p1d_groups=None if measurement.p1d_groups is None else measurement.p1d_groups.copied(copies),
        tracers=None if tracers is None else _copied(tracers, chosen),
        zero_sum=None if measurement.zero_sum is None else measurement.zero_sum.of_realisations(chosen),
    )


def _copied(sums: Sums, chosen: list[int]) -> Sums:
    """Only the first realisation has sums by region. Their scatter, times √copies, stands for that of all."""
    copies = len(chosen)
    gradient = sums.realisations[chosen].sum(axis=0)
    share = sums.region_information * reciprocal(sums.region_information.sum(axis=0))
    scatter = sums.region_gradient - share * sums.gradient
    return replace(
        sums,
        n_pairs=copies * sums.n_pairs,
        gradient=gradient,
        fisher=copies * sums.fisher,
        theta_weight=copies * sums.theta_weight,
        region_gradient=share * gradient + np.sqrt(copies) * scatter,
        region_information=copies * sums.region_information,
        realisations=gradient[None],
    )


def _about(measurement: Measurement, reference: Measurement) -> Measurement:
    """The same likelihood, expanded about the fiducial P1D of another measurement."""
    step = measurement.gradient - measurement.gradient_about(reference.fiducial_p1d)
    share = measurement.region_information * reciprocal(measurement.region_information.sum(axis=0))
    return replace(
        measurement,
        gradient=measurement.gradient - step,
        region_gradient=measurement.region_gradient - share * step,
    )


def _mean_window(windows: list[AnyWindow], information: Array) -> AnyWindow:
    """The windows of the parts, each weighted by the information in that part."""
    norms = np.array([np.trace(window.fisher) for window in windows])
    weights = information * reciprocal(information.sum() * norms) * norms.mean()
    return replace(
        windows[0],
        response=np.tensordot(weights, [window.response for window in windows], axes=1),
        fisher=np.tensordot(weights, [window.fisher for window in windows], axes=1),
    )
