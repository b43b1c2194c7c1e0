"""The whole estimator in one process, for surveys that fit in memory."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.accuracy import PRESETS, Accuracy
from lyapx.maths.estimator.basis import Basis, decompose
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.data_window import data_window, window_rows
from lyapx.maths.estimator.estimator import Estimator
from lyapx.maths.estimator.local.estimator import LocalEstimator
from lyapx.maths.estimator.local.sample import Candidates, draw_sample
from lyapx.maths.estimator.pairwise.estimator import PairwiseEstimator
from lyapx.maths.estimator.storage import Storage, fetch_from_memory
from lyapx.maths.estimator.weighting.forest import Weighting
from lyapx.maths.estimator.weighting.outliers import MAX_CHI2, find_outliers
from lyapx.maths.forest import Forest
from lyapx.maths.measurement import Measurement
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.theory.p1d import P1D, pd2013
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array


def estimator_for(
    basis: Basis, accuracy: Accuracy, binning: Binning, catalogue: Catalogue, **options: Any
) -> Estimator:
    """The estimator that suits what the catalogue's forests have stored."""
    if not catalogue.storage.is_local:
        return PairwiseEstimator(basis, accuracy, binning, catalogue, **options)
    if not accuracy.allows_local_weights:
        raise LyapxError("accuracy.dk_off and the paper's cuts need accuracy.fisher = pairwise")
    return LocalEstimator(basis, accuracy, binning, catalogue, **options)


def _within_nodes(forest: Forest, bands: Bands) -> Forest:
    """The forest, with its pixels outside the outer z nodes masked."""
    inside = (forest.velocity >= bands.velocity[0]) & (forest.velocity <= bands.velocity[-1])
    return replace(forest, noise=np.where(inside, forest.noise, np.inf))


def within_nodes(forests: Sequence[Forest], bands: Bands, min_pixels: int) -> dict[int, Forest]:
    """The forests that keep `min_pixels` between the outer z nodes, by their place in the list."""
    masked = (_within_nodes(forest, bands) for forest in forests)
    return {index: forest for index, forest in enumerate(masked) if forest.usable.sum() >= min_pixels}


def measure(forests: Sequence[Forest], bands: Bands, theta_edges: Array, **options: Any) -> Measurement:
    """The Px likelihood of the forests. The options are those of `measure_realisations`."""
    return measure_realisations(forests, bands, theta_edges, count=1, **options)[0]


def measure_realisations(
    forests: Sequence[Forest],
    bands: Bands,
    theta_edges: Array,
    *,
    count: int,
    p1d: P1D = pd2013,
    accuracy: Accuracy = PRESETS["default"],
    limit_k: bool = True,
    regions: int | None = None,
    noise_smoothing: float = 0.0,
    min_pixels: int = 20,
    max_chi2: float = MAX_CHI2,
    plates: Array | None = None,
    signal: P3D | None = None,
    basis: Basis | None = None,
) -> list[Measurement]:
    """A measurement, with its own sums by region, for each of the first `count` realisations of a mock.

    Args:
        theta_edges: In radians, from 0.
        limit_k: Whether wide pairs measure fewer k∥ bands.
        noise_smoothing, max_chi2: As the keys of [weights].
        plates: (forests, m) labels, padded with −1. Forests that share one are not a pair.
        signal: A typical P3D, on which local weights check themselves.
        basis: One made for the same bands and accuracy saves time.
    """
    kept = within_nodes(forests, bands, min_pixels)
    if not kept:
        raise LyapxError(f"no forest has {min_pixels} pixels between z = {bands.z[0]:g} and {bands.z[-1]:g}")
    forests = list(kept.values())
    known = _candidates(forests, np.zeros((len(kept), 0), int) if plates is None else plates[list(kept)])

    basis, is_local = basis or decompose(bands, accuracy), accuracy.uses_local_weights(len(forests))
    sample_weight, has_matrix = draw_sample(known, bands, p1d, is_local=is_local)
    weighting = Weighting(basis, p1d, noise_smoothing=noise_smoothing, local=is_local)
    weighted = [weighting(forest, keep_matrix=keep) for forest, keep in zip(forests, has_matrix, strict=True)]
    chi2 = np.array([forest.reduced_chi2 for forest in weighted])
    catalogue = Catalogue(
        vectors=known.vectors,
        quasar=known.quasar,
        plates=known.plates,
        z_quasar=np.array([forest.z_quasar for forest in forests]),
        extent=known.extent,
        z_weight=np.array([forest.z_weight for forest in weighted]),
        n_terms=np.array([forest.n_terms for forest in weighted]),
        sample_weight=sample_weight,
        storage=Storage(
            grids=basis.grids,
            start=np.array([forest.start for forest in weighted]),
            size=np.array([forest.size for forest in weighted]),
            has_matrix=has_matrix,
            n_realisations=len(np.atleast_2d(forests[0].delta)),
            is_local=is_local,
        ),
        rows=np.flatnonzero(~find_outliers(known.quasar, chi2, max_chi2)),
    )

    pixel_width = min(np.median(forest.pixel_width[forest.usable]) for forest in forests)
    binning = Binning.of(bands, np.asarray(theta_edges, float), limit_k=limit_k, pixel_width=pixel_width)
    estimator = estimator_for(basis, accuracy, binning, catalogue, n_regions=regions, n_by_region=count)
    fetch, total = fetch_from_memory([forest.arrays for forest in weighted]), estimator.empty_total()
    for owners in sky.tiles_of(catalogue.vectors, catalogue.storage.nbytes(catalogue.rows), catalogue.rows):
        estimator.add_tile(total, owners, estimator.sum_tile(owners, fetch))
    sample = estimator.sum_sample(fetch)
    window = data_window(basis, *window_rows(basis, sample.weight, range(bands.size)))
    return estimator.measurements(total, sample, window, estimator.sky_statistics(), p1d=p1d, signal=signal)


def _candidates(forests: Sequence[Forest], plates: Array) -> Candidates:
    def digest(forest: Forest) -> int:
        identity = np.array([forest.id, forest.ra, forest.dec, forest.wavelength[0]])
        return int.from_bytes(hashlib.sha256(identity.tobytes()).digest()[:8])

    return Candidates(
        vectors=unit_vectors(*np.array([(forest.ra, forest.dec) for forest in forests]).T),
        quasar=np.array([forest.id for forest in forests]),
        plates=plates,
        extent=np.array([forest.velocity[forest.usable][[0, -1]] for forest in forests]),
        noise_power=np.array([np.median((f.noise * f.pixel_width)[f.usable]) for f in forests]),
        digest=np.array([digest(forest) for forest in forests], np.uint64),
    )
