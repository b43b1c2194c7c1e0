"""The whole estimator in one process, for surveys that fit in memory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import PRESETS, Accuracy
from lyapx.maths.estimator.basis import Basis, decompose
from lyapx.maths.estimator.correlator import Correlator, Forests, Summaries
from lyapx.maths.estimator.data_window import data_window, total_weight, window_rows
from lyapx.maths.estimator.geometry import PairFinder, unit_vectors
from lyapx.maths.estimator.sky import Regions
from lyapx.maths.estimator.spectra import Spectra
from lyapx.maths.estimator.sums import Binning, Sums
from lyapx.maths.estimator.weighting import Weighting
from lyapx.maths.forest import Forest
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p1d import P1D, pd2013
from lyapx.maths.units import Array

OWNERS_AT_ONCE = 256


def within_nodes(forests: Sequence[Forest], bands: Bands, min_pixels: int) -> list[Forest]:
    """Mask the pixels outside the outer z nodes, and drop the forests left with fewer than `min_pixels`."""
    first, last = bands.velocity[[0, -1]]
    masked = (
        replace(
            forest,
            noise=np.where((forest.velocity >= first) & (forest.velocity <= last), forest.noise, np.inf),
        )
        for forest in forests
    )
    return [forest for forest in masked if forest.usable.sum() >= min_pixels]


def measure(
    forests: Sequence[Forest],
    bands: Bands,
    theta_edges: Array,
    *,
    p1d: P1D = pd2013,
    accuracy: Accuracy = PRESETS["default"],
    limit_k: bool = True,
    regions: int | None = None,
    noise_smoothing: float = 0.0,
    min_pixels: int = 20,
    basis: Basis | None = None,
) -> Measurement:
    """The Px likelihood of the forests. A `basis` made for the same bands and accuracy saves time."""
    forests = within_nodes(forests, bands, min_pixels)
    if not forests:
        raise LyapxError(f"no forest has {min_pixels} pixels between z = {bands.z[0]:g} and {bands.z[-1]:g}")
    basis = basis or decompose(bands, accuracy)
    weighted = list(map(Weighting(basis, p1d, noise_smoothing=noise_smoothing), forests))
    rows = np.arange(len(forests))
    levels = [Spectra.joined(parts) for parts in zip(*(forest.levels for forest in weighted), strict=True)]
    z_weight = np.array([forest.z_weight for forest in weighted])

    pixel_width = min(np.median(forest.pixel_width[forest.usable]) for forest in forests)
    binning = Binning.of(bands, np.asarray(theta_edges, float), limit_k=limit_k, pixel_width=pixel_width)
    extent = np.array([forest.velocity[forest.usable][[0, -1]] for forest in forests])
    n_terms = np.array([forest.n_terms for forest in weighted])
    correlator = Correlator(basis, accuracy, binning, Summaries(extent, z_weight, n_terms))
    vectors = unit_vectors(*np.array([(forest.ra, forest.dec) for forest in forests]).T)
    ids = np.array([forest.id for forest in forests])
    finder = PairFinder(
        vectors, levels[0].start, extent[:, 1], ids, np.zeros((len(rows), 0), int), binning.theta_edges, rows
    )
    sky = Regions.of(vectors, z_weight.sum(axis=1), regions)

    sums = Sums.zeros(binning, levels[0].data.shape[1], len(sky.centres))
    neighbours = {level: Forests(rows, spectra) for level, spectra in enumerate(levels)}
    for group in np.array_split(rows, -(-len(rows) // OWNERS_AT_ONCE)):
        owners = Forests(group, Spectra.joined([weighted[row].levels[0] for row in group]))
        correlator.add(sums, owners, sky.region[group], finder.owned_by(group), neighbours, with_self=True)
    sums.subtract_noise_bias(binning, np.array([forest.noise_bias for forest in weighted]), sky.region)
    window = data_window(basis, *window_rows(basis, total_weight(basis, levels[:1]), range(bands.size)))
    return sums.measurement(binning, accuracy, p1d, window, sky.centres)
