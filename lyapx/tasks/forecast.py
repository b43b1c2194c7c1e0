"""CPU time, memory and disk of a run, from a trial of its real steps on a few of its forests."""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lyapx.files.config import Config
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.data_window import window_of_bands
from lyapx.maths.estimator.driver import summarise
from lyapx.maths.estimator.estimator import SAMPLE_BATCH, ForestEstimator
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.pairwise.estimator import HALO_BYTES, PairwiseEstimator
from lyapx.maths.estimator.pairwise.subspace import FRAME_CACHE_BYTES
from lyapx.maths.estimator.storage import Request, fetch_from_memory, matrix_names
from lyapx.maths.estimator.weighting.forest import WeightedForest
from lyapx.maths.units import Array
from lyapx.runtime.world import World
from lyapx.stages.correlate import configured_estimator, configured_tracer_estimator
from lyapx.stages.decompose import assemble, share_of_modes
from lyapx.stages.ingest import Survey, ingest
from lyapx.stages.project import Plan, configured_weighting, forest_costs
from lyapx.stages.tracers import checked_tracers

TRIAL_FORESTS = 16
TRIAL_TILES = 4
# The trial of the pair sums stops early after this many CPU seconds.
TRIAL_SECONDS = 20.0
# Measured costs of checksummed HDF5: for a byte read or written, and for each file that is opened.
SECONDS_PER_BYTE, SECONDS_PER_FILE = 2e-9, 2e-3
# The header and the structure of a tile's file.
BYTES_PER_FILE = 14e3


@dataclass(frozen=True)
class _Cost:
    """CPU seconds that ranks share, CPU seconds that each rank spends, and bytes."""

    shared: float
    each: float = 0.0
    disk: float = 0.0
    memory: float = 0.0


def forecast(config: Config, world: World) -> str:
    """A table of what the stages would cost from nothing, on rank 0 (collective). It leaves no files."""
    start_up = time.process_time()
    grids = VelocityGrids.of(config.bins.bands, config.accuracy.knobs)
    survey = ingest(config, world)
    reading = time.process_time() - start_up
    try:
        shares = world.gather(share_of_modes(config, world, grids))
        reading, both = world.sum([reading, time.process_time() - start_up])

        def report() -> str:
            basis = assemble(grids, shares)
            size = sum(modes.vectors.nbytes for modes in basis.modes)
            trial = _Trial(config, survey, basis)
            costs = {
                "decompose": _Cost(shared=both - reading, each=start_up, disk=size),
                "project": trial.project(reading),
                "correlate": trial.correlate(),
            }
            return _table(costs, trial.plan, world.size)

        return world.on_root(report)
    finally:
        if world.is_root:
            survey.discard()


def _seconds(action: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    action(*arguments)
    return time.process_time() - start


class _Trial:
    """A few forests are weighted. Each of the others is stood in for by the one nearest in redshift."""

    def __init__(self, config: Config, survey: Survey, basis: Basis) -> None:
        self.config, self.survey, self.basis = config, survey, basis
        self.plan, table = Plan.of(config, survey, basis.grids), survey.catalogue
        by_redshift = np.lexsort([table["v_last"], table["v_first"]])
        count = min(TRIAL_FORESTS, len(table))
        self.tried = by_redshift[((np.arange(count) + 0.5) * len(table) / count).astype(int)]
        self.stand_in = (np.argsort(by_redshift) * count // len(table))[self.plan.order]
        self.nbytes = self.plan.nbytes[self.plan.order]
        self.largest_tile = np.add.reduceat(self.nbytes, self.plan.edges[:-1]).max()
        self.weighted: list[WeightedForest] = []
        # What the estimator has fetched: the CPU seconds of the stand-ins, the real cost, and the most bytes.
        self.copying = self.fetching = self.largest_fetch = 0.0

    def project(self, reading: float) -> _Cost:
        weighting = configured_weighting(self.config, self.basis, self.survey, self.plan)
        forests = self.survey.load(self.tried)
        cold = _seconds(lambda: self.weighted.extend(map(weighting, forests)))
        warm = _seconds(lambda: [weighting(forest, keep_matrix=False) for forest in forests])
        costs = forest_costs(self.survey.catalogue["n_pixels"])
        writing = SECONDS_PER_BYTE * self.nbytes.sum() + 5 * SECONDS_PER_FILE * len(self.plan.tiles)
        return _Cost(
            shared=reading + warm * costs.sum() / costs[self.tried].sum() + writing,
            each=max(cold - warm, 0),
            disk=self.nbytes.sum() + BYTES_PER_FILE * len(self.plan.tiles),
            memory=2 * self.largest_tile,
        )

    def correlate(self) -> _Cost:
        estimator, bands = self._estimator(), self.basis.bands
        n_tiles, total = len(self.plan.tiles), estimator.empty_total()
        rng = np.random.default_rng(0)
        tiles = [
            np.arange(*self.plan.edges[tile : tile + 2]) for tile in rng.permutation(n_tiles)[:TRIAL_TILES]
        ]
        if isinstance(estimator, PairwiseEstimator):
            pairs, start_up = self._pairwise_sums(estimator, tiles, rng.permutation(len(self.stand_in)))
        else:
            pairs, start_up = self._local_sums(estimator, tiles)

        weight = np.eye(self.basis.grids.grid.size)
        window = (
            _seconds(window_of_bands, self.basis, weight, range(0, bands.size, 8)) * min(bands.size, 8) * 0.8
        )
        n_frames, frame_bytes = estimator.correlator.frames_held()
        held = self.real_extent
        if estimator.storage.is_local:
            # Frames go with their batch of the sample, and the reddest batch needs most.
            held = held[np.argsort(held[:, 0])[-SAMPLE_BATCH:]]
        frames = min(
            estimator.correlator.frames_needed(held) * frame_bytes / max(n_frames, 1),
            FRAME_CACHE_BYTES,
        )
        n_patches = np.mean([len(estimator.patches(forests)[0]) for forests in tiles])
        tile_sums = estimator.zeros(round(n_patches)).arrays()
        measured = estimator.binning.measured.mean()
        tile_bytes = sum(
            values.nbytes * (measured**2 / 2 if name == "fisher" else measured)
            for name, values in tile_sums.items()
        )
        result_bytes = 8.0 * len(total.n_pairs) * bands.size**2 + 2 * total.patch_information.nbytes
        tracers = self._tracers(estimator, tiles)
        return _Cost(
            shared=pairs + window + 3 * SECONDS_PER_FILE * n_tiles + tracers.shared,
            each=start_up + tracers.each,
            disk=n_tiles * (tile_bytes + BYTES_PER_FILE) + result_bytes + tracers.disk,
            memory=self.largest_fetch + frames + 6 * result_bytes + tracers.memory,
        )

    def _tracers(self, forests: ForestEstimator, tiles: list[Array]) -> _Cost:
        """What a catalogue adds to the stage correlate."""
        if self.config.tracers.catalogue is None:
            return _Cost(shared=0.0)
        tracers = checked_tracers(self.config, forests.catalogue.vectors)
        estimator, n_tiles = configured_tracer_estimator(self.config, forests, tracers), len(self.plan.tiles)
        start_up, work, fetching = self._twice(estimator.sum_tile, tiles[0], self._fetch)
        regions, _ = estimator.patches(tiles[0])
        sums = estimator.zeros(len(regions))
        measured = sums.measured(estimator.binning).mean()
        tile_bytes = (
            sum(values.nbytes for values in sums.arrays().values()) * measured
            - sums.fisher.nbytes * measured / 2
        )
        result_bytes = 8.0 * len(sums.n_pairs) * (2 * self.basis.bands.size) ** 2
        return _Cost(
            shared=(work + fetching) * len(self.stand_in) / len(tiles[0]) + 3 * SECONDS_PER_FILE * n_tiles,
            each=start_up,
            disk=n_tiles * (tile_bytes + BYTES_PER_FILE) + 2 * result_bytes,
            memory=3 * result_bytes + 100 * len(tracers),
        )

    def _estimator(self) -> ForestEstimator:
        summary = {name: values[self.stand_in] for name, values in summarise(self.weighted).items()}
        index = self.plan.index(self.survey, summary, keys=[], max_chi2=np.inf)
        ends = self.survey.catalogue[self.tried[self.stand_in]]
        catalogue = index.weighted(self.basis.grids)
        # The real forests need more frames than their stand-ins.
        self.real_extent = catalogue.extent[catalogue.storage.has_matrix]
        catalogue = replace(catalogue, extent=np.c_[ends["v_first"], ends["v_last"]])
        return configured_estimator(self.config, self.basis, catalogue)

    def _fetch(self, requests: Sequence[Request]) -> list[Array]:
        start, fetch = time.process_time(), fetch_from_memory([forest.arrays for forest in self.weighted])
        arrays = fetch([(name, self.stand_in[forests]) for name, forests in requests])
        self.copying += time.process_time() - start
        tiles = np.searchsorted(
            self.plan.edges, np.concatenate([forests for _, forests in requests]), side="right"
        )
        nbytes = sum(values.nbytes for values in arrays)
        self.fetching += SECONDS_PER_FILE * len(np.unique(tiles)) + SECONDS_PER_BYTE * nbytes
        self.largest_fetch = max(self.largest_fetch, nbytes)
        return arrays

    def _twice(self, action: Callable[..., object], *arguments: object) -> tuple[float, float, float]:
        """The CPU seconds of an action's start-up, of the action itself, and of what it would fetch."""
        times = []
        for _ in range(2):
            self.copying = self.fetching = 0.0
            times.append(_seconds(action, *arguments) - self.copying)
        return max(times[0] - times[1], 0), times[1], self.fetching

    def _local_sums(self, estimator: ForestEstimator, tiles: list[Array]) -> tuple[float, float]:
        """The CPU seconds of all tiles and the sample, and of what each rank does once."""
        times = [self._twice(estimator.sum_tile, forests, self._fetch) for forests in tiles]
        extra, work, fetching = np.sum(times, axis=0)
        pairs = (work + fetching) * len(self.stand_in) / sum(map(len, tiles))
        n_matrices = int(estimator.storage.has_matrix.sum())
        n_parts = max(1, n_matrices // 25)
        frames, work, fetching = self._twice(estimator.sum_sample, self._fetch, n_parts // 2, n_parts)
        n_made = max(estimator.correlator.frames_held()[0], 1)
        frames *= estimator.correlator.frames_needed(self.real_extent) / n_made
        per_matrix = estimator.storage.nbytes(np.flatnonzero(estimator.storage.has_matrix), matrix_names(0))
        self.largest_fetch = max(self.largest_fetch, 2 * min(n_matrices, SAMPLE_BATCH) * per_matrix.mean())
        return pairs + (work + fetching) * n_parts + frames, extra

    def _pairwise_sums(
        self, estimator: PairwiseEstimator, tiles: list[Array], owners: Array
    ) -> tuple[float, float]:
        """The same from single forests, since a whole tile would take too long."""
        times, start = [], time.process_time()
        for forest in owners[:TRIAL_FORESTS]:
            times.append(self._twice(estimator.sum_tile, np.array([forest]), self._fetch))
            if time.process_time() - start > TRIAL_SECONDS and len(times) > 2:
                break
        extra, work, _ = np.transpose(times)
        per_frame = extra[1:].sum() / max(estimator.correlator.frames_held()[0] - 1, 1)
        halos = [estimator.halo_bytes(forests) for forests in tiles]
        self.largest_fetch = self.largest_tile + min(max(halos), HALO_BYTES)
        n_files = np.mean([len(estimator.neighbourhood(forests)) / len(forests) for forests in tiles])
        fetching = (SECONDS_PER_BYTE * np.mean(halos) + SECONDS_PER_FILE * n_files) * len(self.plan.tiles)
        pairs = len(owners) * work.mean() + fetching + SECONDS_PER_BYTE * self.nbytes.sum()
        return pairs, extra[0] + per_frame * estimator.correlator.frames_needed(self.real_extent)


def _table(costs: dict[str, _Cost], plan: Plan, n_ranks: int) -> str:
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    seconds = {name: cost.shared + n_ranks * cost.each for name, cost in costs.items()}
    wall = sum(cost.shared / min(n_ranks, len(plan.tiles)) + cost.each for cost in costs.values())
    method = "local weights" if plan.sample.is_local else "a pairwise Fisher matrix"
    ranks = "1 rank" if n_ranks == 1 else f"{n_ranks} ranks"
    lines = [
        f"{len(plan.order)} forests in {len(plan.tiles)} tiles, on {ranks}, with {method}",
        f"{'stage':<10} {'CPU s':>9} {'disk GB':>9}",
        *(f"{name:<10} {seconds[name]:9.0f} {cost.disk / 1e9:9.3f}" for name, cost in costs.items()),
        f"{'total':<10} {sum(seconds.values()):9.0f} {sum(cost.disk for cost in costs.values()) / 1e9:9.3f}",
        f"Memory: {(resident + max(cost.memory for cost in costs.values())) / 1e9:.2f} GB on each rank",
        f"Wall time: {wall / 60:.1f} minutes, and under a minute for convert on the paper's bins",
    ]
    return "\n".join(lines)
