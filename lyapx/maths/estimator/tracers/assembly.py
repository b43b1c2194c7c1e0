"""From the tracers' sums to their measurement."""

from typing import Any

import numpy as np

from lyapx.maths.estimator.data_window import window_scale
from lyapx.maths.estimator.estimator import SampleSums
from lyapx.maths.estimator.local import checks
from lyapx.maths.estimator.sums import mean_angles
from lyapx.maths.estimator.tracers.estimator import TracerEstimator, TracerSampleSums
from lyapx.maths.estimator.tracers.local import LocalTracerFisher
from lyapx.maths.estimator.tracers.mean_delta import removes_mean, share_of_all_pairs
from lyapx.maths.estimator.tracers.pairwise import completed_fisher
from lyapx.maths.estimator.tracers.sums import TracerSums
from lyapx.maths.linalg import reciprocal
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.tracer_measurement import TracerMeasurement, TracerWindow
from lyapx.maths.uncertainty.tracer_statistics import TracerStatistics, tracer_statistics
from lyapx.maths.units import Array
from lyapx.maths.window import theory_grid


def tracer_measurements(
    estimator: TracerEstimator,
    total: TracerSums,
    forest_sample: SampleSums,
    sample: TracerSampleSums,
    *,
    signal: P3D | None,
    has_zero_sum: bool,
) -> list[TracerMeasurement]:
    """One for each of the first `n_by_region` realisations. Local weights are checked on `signal`."""
    n_bins = len(estimator.n_bands)
    z, k = theory_grid(estimator.bands)
    window = TracerWindow(bands=estimator.bands, z=z, k=k, response=sample.response, fisher=sample.fisher)
    weights = estimator.tracers.weight
    average_pair = total.stacked_weight / len(estimator.catalogue.kept) * weights.mean()
    local_fisher = LocalTracerFisher(
        estimator.storage,
        window,
        forest_sample,
        tracer_share=estimator.by_segment / weights.sum(),
        average_pair=average_pair,
    )
    fisher = np.array([local_fisher(overlap) for overlap in total.overlap[estimator.n_pairwise :]])
    fisher = np.concatenate([completed_fisher(total), fisher.reshape(-1, *window.fisher.shape)])
    diagonal = np.einsum("taa->ta", fisher)

    def by_band(values: Array) -> Array:
        return np.where(diagonal > 0, values.reshape(*values.shape[:-3], -1), 0.0)

    # The regions share the diagonal as they share the spread overlap.
    region_share = by_band(total.patch_information * reciprocal(total.patch_information.sum(axis=0)))
    # A zero sum has taken out the mean already. Doing so again puts that into the prediction.
    remove_mean = (
        "yes" if has_zero_sum and estimator.options.remove_mean == "auto" else estimator.options.remove_mean
    )
    mean_share, mean_gradient = _from_mean_delta(estimator, total, forest_sample, remove_mean)
    gradients = by_band(total.gradient - mean_gradient)
    region_gradients = by_band(total.patch_gradient)
    region_gradients -= region_share[:, None] * by_band(mean_gradient[: estimator.n_by_region])

    weight_scale = float(weights @ weights / weights.sum())
    checked = sample.checked if estimator.storage.is_local else total
    error = np.full(n_bins, np.nan)
    if signal is not None and estimator.n_pairwise < n_bins:
        error[: len(checked.fisher)] = local_fisher.errors(checked, signal) / np.sqrt(weight_scale)
        checks.report_errors({"the tracers' Px": error})
    shared: dict[str, Any] = {
        "bands": estimator.bands,
        "theta_edges": estimator.binning.theta_edges,
        "n_pairs": total.n_pairs,
        "n_bands": estimator.n_bands,
        "fisher": fisher,
        "weight_scale": weight_scale,
        "theta_weight": total.theta_weight,
        "theta_mean": mean_angles(estimator.binning.theta_edges, total.theta_weight, total.theta_moment),
        "window": window,
        "mean_share": mean_share,
        "region_information": region_share * diagonal,
        "is_pairwise": np.arange(n_bins) < estimator.n_pairwise,
        "fisher_error": error,
        "statistics": _statistics(estimator, window, forest_sample),
    }
    return [
        TracerMeasurement(
            gradient=gradients[realisation],
            region_gradient=region_gradients[:, realisation],
            realisations=np.roll(gradients, -realisation, axis=0),
            **shared,
        )
        for realisation in range(estimator.n_by_region)
    ]


def _statistics(
    estimator: TracerEstimator, window: TracerWindow, forest_sample: SampleSums
) -> TracerStatistics:
    """What the Gaussian covariance needs to know of the tracers and forests."""
    catalogue, kept, tracers = estimator.catalogue, estimator.catalogue.kept, estimator.tracers
    mean_weight = forest_sample.weight / window_scale(forest_sample.weight)
    return tracer_statistics(
        estimator.bands,
        estimator.binning.theta_edges,
        vectors=catalogue.vectors[kept],
        z_weight=catalogue.z_weight[kept],
        extent=catalogue.extent[kept],
        quasar=catalogue.quasar[kept],
        plates=catalogue.plates[kept],
        tracer_vectors=tracers.vectors,
        tracer_velocity=tracers.velocity,
        tracer_weight=tracers.weight,
        own_tracer=estimator.finder.own_tracers(kept),
        profile=estimator.profile.T @ mean_weight @ estimator.profile,
        fisher=window.fisher * tracers.weight.sum(),
    )


def _from_mean_delta(
    estimator: TracerEstimator, total: TracerSums, forest_sample: SampleSums, choice: str
) -> tuple[Array, Array]:
    """Each bin's share (B,) of all pairs, and its share of their gradient. Zeros if the mean δ stays."""
    if not removes_mean(
        choice,
        n_forests=len(estimator.catalogue.kept),
        stack=total.stack[:, 0],
        summed_weight=forest_sample.weight,
    ):
        return np.zeros(len(estimator.n_bands)), np.zeros(total.gradient.shape)
    segments = estimator.storage.segments
    all_overlap = segments.overlap_with_points(total.stacked_weight[None], estimator.by_segment[None, None])[
        0
    ]
    return share_of_all_pairs(
        total, all_overlap=all_overlap, profile=estimator.profile, n_k=estimator.n_bands.min()
    )
