"""Adding the likelihoods of independent realisations or sky regions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.units import Array
from lyapx.maths.window import Window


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
    return _with_gradient(measurement, measurement.realisations[index], copies=1)


def add_realisations(measurement: Measurement) -> Measurement:
    """The sum of all the realisations that share one geometry."""
    count = len(measurement.realisations)
    if count == 1:
        return measurement
    return _with_gradient(measurement, measurement.realisations.sum(axis=0), copies=count)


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
    parts = [_about(survey, first) for survey in surveys]

    def total(name: str) -> Array:
        return reduce(np.add, (getattr(part, name) for part in parts))

    def joined(name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in parts])

    fisher_errors = [part.fisher_error for part in parts if part.fisher_error is not None]
    weight = total("theta_weight")
    mean = sum(part.theta_weight * part.theta_mean for part in parts) * reciprocal(weight)
    return replace(
        first,
        n_pairs=total("n_pairs"),
        gradient=total("gradient"),
        fisher=total("fisher"),
        trace=total("trace"),
        theta_weight=weight,
        theta_mean=np.where(weight > 0, mean, first.theta_mean),
        window=_mean_window(parts),
        region_gradient=joined("region_gradient"),
        region_information=joined("region_information"),
        region_centres=joined("region_centres"),
        realisations=total("gradient")[None],
        fisher_method="local" if any(part.fisher_method == "local" for part in parts) else "pairwise",
        fisher_error=np.fmax.reduce(fisher_errors) if fisher_errors else None,
        sky=None,
        parts=tuple(surveys),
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


def _with_gradient(measurement: Measurement, gradient: Array, *, copies: int) -> Measurement:
    """Some copies of the geometry, with this gradient.

    Only the first realisation has sums by region. Their scatter, times √copies, stands for that of all.
    """
    information, sky = measurement.region_information, measurement.sky
    share = information * reciprocal(information.sum(axis=0))
    scatter = measurement.region_gradient - share * measurement.gradient
    return replace(
        measurement,
        n_pairs=copies * measurement.n_pairs,
        gradient=gradient,
        fisher=copies * measurement.fisher,
        trace=copies * measurement.trace,
        theta_weight=copies * measurement.theta_weight,
        region_gradient=share * gradient + np.sqrt(copies) * scatter,
        region_information=copies * information,
        realisations=gradient[None],
        sky=sky if sky is None else replace(sky, copies=copies * sky.copies),
    )


def _about(measurement: Measurement, reference: Measurement) -> Measurement:
    """The same likelihood, expanded about the fiducial P1D of another measurement."""
    step = measurement.gradient - measurement.gradient_about(reference.fiducial_p1d)
    information = measurement.region_information
    return replace(
        measurement,
        gradient=measurement.gradient - step,
        region_gradient=measurement.region_gradient
        - step * information * reciprocal(information.sum(axis=0)),
    )


def _mean_window(parts: list[Measurement]) -> Window:
    """The windows, each weighted by the information in its pairs, or in its P1D if none has pairs."""
    has_pairs = any(part.fisher[PAIR_ROWS].any() for part in parts)
    rows = PAIR_ROWS if has_pairs else [P1D_ROW]
    information = np.array([np.einsum("taa->", part.fisher[rows]) for part in parts])
    norms = np.array([np.trace(part.window.fisher) for part in parts])
    weights = information * reciprocal(information.sum() * norms) * norms.mean()
    return replace(
        parts[0].window,
        response=np.tensordot(weights, [part.window.response for part in parts], axes=1),
        fisher=np.tensordot(weights, [part.window.fisher for part in parts], axes=1),
    )
