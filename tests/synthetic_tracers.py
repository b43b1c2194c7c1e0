"""Tracer × forest measurements with a known expectation, made with none of the package's transforms."""

from dataclasses import replace

import numpy as np
from synthetic import bands_of

from lyapx.maths.tracer_measurement import TracerMeasurement, TracerWindow


def complex_bands_of(p3d, bands, edges):
    """(B, 2, N_z, N_k) the least-squares hats through the real and the imaginary part of a model's Px."""
    real = bands_of(lambda *point: p3d(*point).real, bands, edges)
    imaginary = bands_of(lambda *point: p3d(*point).imag, bands, edges)
    return np.stack([real, imaginary], axis=1)[1:]


def with_tracers(measurement, power, *, weight=3.0, weight_scale=1.0, coupling=0.0, seed=None):
    """Add tracers whose bands have the mean `power` (B, 2, N_z, N_k), to a measurement from `synthetic`.

    Args:
        weight: Their Fisher matrix over that of the forests' pairs.
        coupling: The correlation of the gradients of each real band and its imaginary one.
        seed: Of the shot noise, if there is to be any.
    """
    window, bands = measurement.window, measurement.bands
    parts = np.array([[1, coupling], [coupling, 1]])
    fisher = np.array([weight * weight_scale * np.kron(parts, block) for block in measurement.fisher[1:]])
    gradient = np.einsum("tab,tb->ta", fisher, np.reshape(power, fisher.shape[:2]))
    if seed is not None:
        rng = np.random.default_rng(seed)
        for row, block in enumerate(fisher):
            live = block.any(axis=1)
            root = np.linalg.cholesky(weight_scale * block[np.ix_(live, live)])
            gradient[row, live] += root @ rng.normal(size=live.sum())
    response = np.einsum("pq,aij->paqij", parts, window.response).reshape(-1, 2, len(window.z), len(window.k))
    tracers = TracerMeasurement(
        bands=bands,
        theta_edges=measurement.theta_edges,
        n_pairs=3 * measurement.n_pairs[1:],
        n_bands=measurement.n_bands[1:],
        gradient=gradient,
        fisher=fisher,
        weight_scale=weight_scale,
        theta_weight=measurement.theta_weight,
        theta_mean=measurement.theta_mean,
        window=TracerWindow(bands, window.z, window.k, response, np.kron(parts, window.fisher)),
        mean_share=np.zeros(len(fisher)),
        region_gradient=gradient[None],
        region_information=np.einsum("taa->ta", fisher)[None],
        realisations=gradient[None],
        is_pairwise=np.ones(len(fisher), dtype=bool),
        fisher_error=np.full(len(fisher), np.nan),
    )
    return replace(measurement, tracers=tracers)
