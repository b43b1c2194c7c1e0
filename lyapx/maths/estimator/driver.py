"""The estimator's recipe, from forests to a Measurement.

`measure` runs it in one process, for surveys that fit in memory. The stages take the same steps on many
ranks, and keep the weighted forests and the sums of each tile in files.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.accuracy import PRESETS, Accuracy
from lyapx.maths.estimator.all_pairs import AllPairs, sum_stack
from lyapx.maths.estimator.basis import Basis, decompose
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import SUMMARY, Catalogue, ForestList, with_lyb_label
from lyapx.maths.estimator.data_window import data_window, window_of_bands, window_sample
from lyapx.maths.estimator.estimator import ForestEstimator, TileEstimator
from lyapx.maths.estimator.exposures import ExposureEstimator, exposure_groups
from lyapx.maths.estimator.group_sums import GroupEstimator
from lyapx.maths.estimator.local.estimator import LocalEstimator
from lyapx.maths.estimator.local.sample import draw_sample
from lyapx.maths.estimator.pairwise.estimator import PairwiseEstimator
from lyapx.maths.estimator.storage import Fetch, fetch_from_memory
from lyapx.maths.estimator.sums import PatchSums
from lyapx.maths.estimator.tracers.assembly import tracer_measurements
from lyapx.maths.estimator.tracers.estimator import TracerEstimator
from lyapx.maths.estimator.tracers.pairs import TracerOptions
from lyapx.maths.estimator.weighting.forest import RegionWeighting, WeightedForest
from lyapx.maths.estimator.weighting.outliers import MAX_CHI2, find_outliers
from lyapx.maths.estimator.weighting.spectrograph_sums import spectrograph_sums
from lyapx.maths.forest import Forest
from lyapx.maths.measurement import Measurement
from lyapx.maths.preparation.noise_coupling import automatic_smoothing
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.theory.p1d import P1D, pd2013, with_lyman_beta
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array

# Gives a `Fetch` that is valid inside a `with` block, which all ranks enter together.
Serving = Callable[[], AbstractContextManager[Fetch]]
SPECTROGRAPH_SAMPLE = 200
DEFAULT_TRACER_OPTIONS = TracerOptions()


class Ranks(Protocol):
    """The processes that share the work. lyapx.runtime.world.World is one, under MPI."""

    rank: int
    size: int

    def sum(self, array: ArrayLike) -> Array: ...

    def gather(self, value: Any) -> list[Any]: ...

    def share(self, items: Iterable[Any], costs: ArrayLike | None = None) -> list[Any]: ...


class _OneProcess:
    rank, size = 0, 1

    def sum(self, array: ArrayLike) -> Array:
        return np.asarray(array)

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def share(self, items: Iterable[Any], costs: ArrayLike | None = None) -> list[Any]:
        return list(items)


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
    lyb_p1d: P1D | None = None,
    exposure_pairs: bool = True,
    zero_sum: str = "auto",
    accuracy: Accuracy = PRESETS["default"],
    limit_k: bool = True,
    regions: int | None = None,
    noise_smoothing: float | None = None,
    min_pixels: int = 20,
    max_chi2: float = MAX_CHI2,
    plates: Array | None = None,
    signal: P3D | None = None,
    basis: Basis | None = None,
    tracers: Tracers | None = None,
    tracer_options: TracerOptions = DEFAULT_TRACER_OPTIONS,
    tracer_signal: P3D | None = None,
) -> list[Measurement]:
    """A measurement, with its own sums by region, for each of the first `count` realisations of a mock.

    Args:
        theta_edges: In radians, from 0.
        p1d, lyb_p1d: The fiducial power in km/s, and that of the Lyβ region. Default: with Lyβ added.
        limit_k: Whether wide pairs measure fewer k∥ bands.
        exposure_pairs, noise_smoothing, max_chi2: As the keys of [weights]. None is auto.
        zero_sum: Whether δ was forced to sum to zero at each wavelength: yes, no, or auto to find out.
        plates: (forests, m) labels, padded with −1. Forests that share one are not a pair.
        signal: A typical P3D, on which local weights check themselves.
        basis: One made for the same bands and accuracy saves time.
        tracers: A catalogue whose cross-spectrum with the forests is to be measured too.
        tracer_signal: The real part of a typical such spectrum, as `signal`.
    """
    inside = within_nodes(forests, bands, min_pixels)
    if not inside:
        raise LyapxError(f"no forest has {min_pixels} pixels between z = {bands.z[0]:g} and {bands.z[-1]:g}")
    forests = list(inside.values())
    if all(forest.is_lyb for forest in forests):
        raise LyapxError("Lyβ forests are paired only with those of the Lyα region, and there is none")
    listed = _list_forests(forests, plates=None if plates is None else plates[list(inside)])

    # The stage decompose.
    basis = basis or decompose(bands, accuracy)

    # The stage project.
    exposures = exposure_groups(listed, among=np.arange(len(listed))) if exposure_pairs else []
    sample = draw_sample(listed, bands, p1d, accuracy, also=exposures)
    if noise_smoothing is None:
        noise_smoothing = automatic_smoothing(forests)
    weighting = RegionWeighting.of(
        basis, p1d, lyb_p1d or with_lyman_beta(p1d), noise_smoothing=noise_smoothing, local=sample.is_local
    )
    weighted = weighting.each(forests, keep_matrix=sample.has_matrix)
    summary = summarise(weighted)
    catalogue = Catalogue.of(
        listed,
        sample,
        summary,
        grids=basis.grids,
        n_realisations=len(np.atleast_2d(forests[0].delta)),
        is_outlier=find_outliers(listed.quasar, summary["reduced_chi2"], max_chi2),
    )

    # The stage correlate.
    estimator = estimator_for(
        basis, accuracy, catalogue, theta_edges, limit_k=limit_k, n_regions=regions, n_by_region=count
    )
    fetch = fetch_from_memory([forest.arrays for forest in weighted])

    def serving() -> AbstractContextManager[Fetch]:
        return nullcontext(fetch)

    def sum_all(each: TileEstimator) -> PatchSums:
        total = each.empty_total()
        for _ in sum_tiles(each, tiles_of(catalogue), serving, total=total):
            pass
        return total

    measurements = correlate(
        estimator,
        TracerEstimator(estimator, tracers, tracer_options) if tracers is not None else None,
        sum_all=sum_all,
        serving=serving,
        ranks=_OneProcess(),
        p1d=p1d,
        signal=signal,
        tracer_signal=tracer_signal,
        exposure_pairs=exposure_pairs,
        zero_sum=zero_sum,
    )
    sums = sample_spectrograph(listed, lambda chosen: [forests[index] for index in chosen], bands, p1d)
    return [replace(each, spectrograph_sums=sums, same_plate_pairs=plates is None) for each in measurements]


def sample_spectrograph(
    forests: ForestList, load: Callable[[Array], Sequence[Forest]], bands: Bands, p1d: P1D
) -> Array:
    """The `spectrograph_sums` of a Measurement, scaled up from the few forests that `load` is asked for."""
    lya = np.flatnonzero(forests.has_p1d)
    by_content = lya[np.argsort(forests.digest[lya], kind="stable")]
    chosen = np.sort(by_content[window_sample(forests.z_quasar[by_content], SPECTROGRAPH_SAMPLE)])
    return spectrograph_sums(load(chosen), bands, p1d) * len(lya) / len(chosen)


def within_nodes(forests: Sequence[Forest], bands: Bands, min_pixels: int) -> dict[int, Forest]:
    """The forests that keep `min_pixels` between the outer z nodes, by their place in the list."""
    inside = {}
    for place, forest in enumerate(forests):
        is_inside = (forest.velocity >= bands.velocity[0]) & (forest.velocity <= bands.velocity[-1])
        masked = replace(forest, noise=np.where(is_inside, forest.noise, np.inf))
        if masked.usable.sum() >= min_pixels:
            inside[place] = masked
    return inside


def summarise(weighted: Sequence[WeightedForest]) -> dict[str, Array]:
    """An array (forests, ...) for each name in SUMMARY."""
    return {name: np.array([getattr(forest, name) for forest in weighted]) for name in SUMMARY}


def estimator_for(
    basis: Basis,
    accuracy: Accuracy,
    catalogue: Catalogue,
    theta_edges: ArrayLike,
    *,
    limit_k: bool,
    n_regions: int | None = None,
    n_by_region: int = 1,
) -> ForestEstimator:
    """The estimator that suits what the catalogue's forests have stored."""
    if catalogue.storage.is_local and not accuracy.allows_local_weights:
        raise LyapxError("accuracy.dk_off and the paper's cuts need accuracy.fisher = pairwise")
    binning = Binning.of(
        basis.bands, np.asarray(theta_edges, float), limit_k=limit_k, pixel_width=catalogue.pixel_width.min()
    )
    kind = LocalEstimator if catalogue.storage.is_local else PairwiseEstimator
    return kind(basis, accuracy, binning, catalogue, n_regions=n_regions, n_by_region=n_by_region)


def tiles_of(catalogue: Catalogue) -> list[Array]:
    """The sorted indices of the forests in each tile, for a catalogue in any order."""
    return sky.tiles_of(catalogue.vectors, catalogue.storage.nbytes(catalogue.kept), catalogue.kept)


def sum_tiles(
    estimator: TileEstimator, tiles: Iterable[Array], serving: Serving, *, total: PatchSums
) -> Iterator[PatchSums]:
    """Add this rank's tiles to `total`. Each tile's own sums are yielded, so that they can be kept."""
    with serving() as fetch:
        for owners in tiles:
            sums = estimator.sum_tile(owners, fetch)
            estimator.add_tile(total, owners, sums)
            yield sums


def correlate(
    estimator: ForestEstimator,
    tracer_estimator: TracerEstimator | None,
    *,
    sum_all: Callable[[TileEstimator], Any],
    serving: Serving,
    ranks: Ranks,
    p1d: P1D,
    signal: P3D | None,
    tracer_signal: P3D | None,
    exposure_pairs: bool,
    zero_sum: str,
) -> list[Measurement]:
    """The measurements, which only rank 0 gets (collective).

    `sum_all` gives this rank's part of an estimator's total over all tiles. The rest is as in
    `measure_realisations`.
    """
    total = sum_all(estimator)
    with serving() as fetch:
        sample = estimator.sum_sample(fetch, part=ranks.rank, n_parts=ranks.size)
    total, sample = total.mapped(ranks.sum), sample.mapped(ranks.sum)
    if zero_sum != "no":
        with serving() as fetch:
            stack = sum_stack(estimator, ranks.share(tiles_of(estimator.catalogue)), fetch)
        stack = stack.mapped(ranks.sum)
    group_estimator = GroupEstimator(estimator, p1d)
    with serving() as fetch:
        by_group = group_estimator.sum(fetch, part=ranks.rank, n_parts=ranks.size)
    by_group = by_group.mapped(ranks.sum)

    # The sky's statistics take one rank about as long as all bands of the window would.
    basis = estimator.basis
    sky_job = n_bands = basis.bands.size
    jobs = ranks.share(range(n_bands + 1), costs=np.r_[np.ones(n_bands), n_bands])
    statistics = estimator.sky_statistics() if sky_job in jobs else None
    response, fisher = window_of_bands(basis, sample.weight, [job for job in jobs if job != sky_job])
    window = data_window(basis, ranks.sum(response), ranks.sum(fisher))
    from_each_rank = ranks.gather(statistics)

    if tracer_estimator is not None:
        tracer_total = sum_all(tracer_estimator)
        with serving() as fetch:
            tracer_sample = tracer_estimator.sum_sample(fetch, sample, part=ranks.rank, n_parts=ranks.size)
        tracer_total, tracer_sample = tracer_total.mapped(ranks.sum), tracer_sample.mapped(ranks.sum)
        if not tracer_total.n_pairs.any():
            widest = estimator.binning.theta_edges[-1]
            raise LyapxError(f"no tracer lies within θ = {widest:g} of a forest, other than its own quasar")
    exposure_estimator = ExposureEstimator(estimator, p1d) if exposure_pairs else None
    if exposure_estimator is not None and exposure_estimator.groups:
        exposure_total = sum_all(exposure_estimator).mapped(ranks.sum)
    if ranks.rank != 0:
        return []

    (statistics,) = (found for found in from_each_rank if found is not None)
    measurements = estimator.measurements(total, sample, window, statistics, p1d=p1d, signal=signal)
    if zero_sum != "no":
        all_pairs = AllPairs(estimator, measurements[0], stack, sample)
        if zero_sum == "yes" or all_pairs.shows_zero_sum():
            measurements = all_pairs.with_zero_sum(measurements)
    measurements = [
        replace(each, p1d_groups=group_estimator.groups(by_group, each, realisation))
        for realisation, each in enumerate(measurements)
    ]
    if exposure_estimator is not None and exposure_estimator.groups:
        measurements = [
            replace(each, exposures=exposure_estimator.measurement(exposure_total, each, realisation))
            for realisation, each in enumerate(measurements)
        ]
    if tracer_estimator is None:
        return measurements
    of_tracers = tracer_measurements(
        tracer_estimator,
        tracer_total,
        sample,
        tracer_sample,
        signal=tracer_signal,
        has_zero_sum=measurements[0].zero_sum is not None,
    )
    return [replace(each, tracers=tracers) for each, tracers in zip(measurements, of_tracers, strict=True)]


def _list_forests(forests: Sequence[Forest], plates: Array | None) -> ForestList:
    def digest(forest: Forest) -> int:
        identity = np.array([forest.id, forest.ra, forest.dec, forest.wavelength[0]])
        return int.from_bytes(hashlib.sha256(identity.tobytes()).digest()[:8])

    ra, dec = np.transpose([(forest.ra, forest.dec) for forest in forests])
    is_lyb = np.array([forest.is_lyb for forest in forests])
    return ForestList(
        id=np.array([forest.id for forest in forests]),
        vectors=unit_vectors(ra, dec),
        quasar=np.array([forest.id for forest in forests]),
        plates=with_lyb_label(np.zeros((len(forests), 0), int) if plates is None else plates, is_lyb),
        has_p1d=~is_lyb,
        z_quasar=np.array([forest.z_quasar for forest in forests]),
        extent=np.array([forest.velocity[forest.usable][[0, -1]] for forest in forests]),
        pixel_width=np.array([np.median(forest.pixel_width[forest.usable]) for forest in forests]),
        noise_power=np.array([np.median((f.noise * f.pixel_width)[f.usable]) for f in forests]),
        digest=np.array([digest(forest) for forest in forests], np.uint64),
    )
