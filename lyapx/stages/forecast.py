"""CPU time, memory and disk of a run, from a trial of its real steps on a few of its forests."""

import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lyapx.files.config import Config
from lyapx.files.models import fiducial_p1d
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.correlator import Correlator, Forests, Summaries
from lyapx.maths.estimator.data_window import total_weight, window_rows
from lyapx.maths.estimator.geometry import PairFinder, Pairs, unit_vectors
from lyapx.maths.estimator.grid import GridLadder
from lyapx.maths.estimator.spectra import Spectra
from lyapx.maths.estimator.subspace import FRAME_CACHE_BYTES, FRAME_QUANTUM
from lyapx.maths.estimator.sums import Sums
from lyapx.maths.estimator.weighting import WeightedForest, Weighting
from lyapx.maths.units import Array
from lyapx.stages.correlate import binning_for
from lyapx.stages.decompose import assemble, share_of_modes
from lyapx.stages.ingest import Survey, ingest
from lyapx.stages.pairing import Pairing
from lyapx.stages.project import Tiling, forest_costs
from lyapx.stages.world import World

SAMPLE_FORESTS = 16
SAMPLE_TILES = 8
# The trial of the pair sums stops early after this many CPU seconds.
TRIAL_SECONDS = 20.0
# Measured costs of checksummed HDF5: for a byte read or written, and for each file that a tile's halo opens.
SECONDS_PER_BYTE, SECONDS_PER_FILE = 3e-9, 4e-3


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
    ladder = GridLadder.of(config.bins.bands, config.accuracy.knobs)
    survey = ingest(config, world)
    reading = time.process_time() - start_up
    try:
        shares = world.gather(share_of_modes(config, world, ladder))
        reading, both = world.sum([reading, time.process_time() - start_up])

        def report() -> str:
            basis = assemble(ladder, shares)
            size = sum(modes.vectors.nbytes for modes in basis.modes)
            trial = _Trial(config, survey, basis)
            costs = {"decompose": _Cost(both - reading, start_up, size), "project": trial.project(reading)}
            return _table(costs | {"correlate": trial.correlate()}, survey, len(trial.tiles), world.size)

        return world.on_root(report)
    finally:
        if world.is_root:
            survey.discard()


def _seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


class _Trial:
    """Sample forests meet their real neighbours, for whom the sample forest nearest in redshift stands in."""

    def __init__(self, config: Config, survey: Survey, basis: Basis) -> None:
        self.config, self.basis, self.catalogue = config, basis, survey.catalogue
        catalogue, ladder = survey.catalogue, basis.ladder
        self.tiling = Tiling.of(config, survey, ladder)
        self.tiles = self.tiling.tiles
        order = np.lexsort([catalogue["v_last"], catalogue["v_first"]])
        count = min(SAMPLE_FORESTS, len(order))
        self.sample = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
        self.forests = survey.load(self.sample)
        self.cells = ladder.cells_for(catalogue["v_last"] - catalogue["v_first"])
        self.n_realisations = survey.n_realisations
        self.nbytes = ladder.stored_bytes(self.cells, survey.n_realisations)
        self.largest_tile = np.add.reduceat(self.nbytes[self.tiling.order], self.tiling.edges[:-1]).max()
        self.weighted: list[WeightedForest] = []

    def project(self, reading: float) -> _Cost:
        weights = self.config.weights
        weighting = Weighting(self.basis, fiducial_p1d(weights), noise_smoothing=weights.noise_smoothing)
        cold = _seconds(lambda: self.weighted.extend(map(weighting, self.forests)))
        warm = _seconds(lambda: list(map(weighting, self.forests)))
        costs = forest_costs(self.catalogue["n_pixels"])
        seconds = (
            reading + warm * costs.sum() / costs[self.sample].sum() + SECONDS_PER_BYTE * self.nbytes.sum()
        )
        return _Cost(seconds, max(cold - warm, 0), self.nbytes.sum(), 2 * self.largest_tile)

    def correlate(self) -> _Cost:
        catalogue, basis, n = self.catalogue, self.basis, len(self.catalogue)
        binning = binning_for(self.config, catalogue)
        vectors, extent = (
            unit_vectors(catalogue["ra"], catalogue["dec"]),
            (catalogue["v_first"], catalogue["v_last"]),
        )
        finder = PairFinder(
            vectors, *extent, catalogue["quasar"], catalogue["plates"], binning.theta_edges, np.arange(n)
        )
        pairing = Pairing(finder, binning, basis.ladder, self.cells, self.n_realisations)
        sums = Sums.zeros(binning, self.n_realisations, 1)
        compiling, per_frame, per_forest, frame_bytes = self._time_pairs(pairing, sums)
        per_tile, halo = np.mean(
            [self._time_halo(pairing, tile) for tile in self.tiles[:: -(-len(self.tiles) // SAMPLE_TILES)]],
            axis=0,
        )

        weight = total_weight(basis, [self.weighted[0].levels[0]])
        window = (
            _seconds(lambda: window_rows(basis, weight, [0, basis.bands.size - 1])) * basis.bands.size / 4
        )
        n_frames = len(np.unique(np.c_[extent] // FRAME_QUANTUM, axis=0))
        fisher_bytes = 8.0 * np.sum((binning.n_bands * len(basis.bands.z)) ** 2)
        return _Cost(
            n * per_forest + len(self.tiles) * per_tile + window + SECONDS_PER_BYTE * self.nbytes.sum(),
            compiling + n_frames * per_frame,
            (len(self.tiles) + 2) * (fisher_bytes + sums.gradient.nbytes + 8 * sums.patch_gradient.nbytes),
            self.largest_tile
            + halo
            + min(n_frames * frame_bytes, FRAME_CACHE_BYTES)
            + 4 * sums.fisher.nbytes,
        )

    def _time_halo(self, pairing: Pairing, tile: int) -> tuple[float, float]:
        """The CPU seconds of finding and fetching one tile's neighbours, and their most bytes at a time."""
        start, rows = time.process_time(), np.sort(self.tiling.rows(tile))
        steps = list(pairing.steps(pairing.finder.owned_by(rows)))
        planning, place = time.process_time() - start, np.argsort(self.tiling.order)
        partners = [rows for step in steps for rows in step.partners.values()]
        n_files = 4 + sum(
            len(np.unique(np.searchsorted(self.tiling.edges, place[r], "right"))) for r in partners
        )
        nbytes = [step.nbytes for step in steps]
        return 2 * planning + SECONDS_PER_FILE * n_files + SECONDS_PER_BYTE * sum(nbytes), max(nbytes)

    def _time_pairs(self, pairing: Pairing, sums: Sums) -> tuple[float, float, float, float]:
        """The CPU seconds of compiling, of a frame and of a forest, and the bytes of a frame."""
        order = np.argsort([forest.levels[0].start[0] for forest in self.weighted], kind="stable")
        weighted, rows = [self.weighted[i] for i in order], self.sample[order]
        extent = np.c_[self.catalogue["v_first"], self.catalogue["v_last"]][rows]
        summaries = Summaries(
            extent, np.array([f.z_weight for f in weighted]), np.array([f.n_terms for f in weighted])
        )
        correlator = Correlator(self.basis, self.config.accuracy.knobs, pairing.binning, summaries)
        levels = zip(*(forest.levels for forest in weighted), strict=True)
        neighbours = {
            i: Forests(np.arange(len(rows)), Spectra.joined(parts)) for i, parts in enumerate(levels)
        }
        cold, warm = [], []
        for i in np.random.default_rng(0).permutation(len(rows)):
            pairs = self._stand_ins(pairing.finder.owned_by(rows[[i]]), i, extent)
            owner = Forests(np.array([i]), weighted[i].levels[0])
            add = partial(correlator.add, sums, owner, np.zeros(1, int), pairs, neighbours, with_self=True)
            cold.append(_seconds(add))
            warm.append(_seconds(add))
            if sum(cold + warm) > TRIAL_SECONDS and len(warm) > 2:
                break
        extra, (n_frames, nbytes) = np.maximum(np.subtract(cold, warm), 0), correlator.frames_held()
        per_frame = extra[1:].sum() / max(n_frames - 1, 1) * (n_frames > 0)
        return extra[0], per_frame, float(np.mean(warm)), nbytes / max(n_frames, 1)

    def _stand_ins(self, pairs: Pairs, owner: int, extent: Array) -> Pairs:
        distance = np.abs(self.catalogue["v_first"][pairs.partner, None] - extent[owner:, 0])
        partner = owner + distance.argmin(axis=1)
        ends = np.zeros(len(self.config.bins.theta))
        np.maximum.at(ends, pairs.row, extent[partner, 1])
        return Pairs(np.full(len(partner), owner), partner, pairs.theta, pairs.row, ends[pairs.row])


def _table(costs: dict[str, _Cost], survey: Survey, n_tiles: int, n_ranks: int) -> str:
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    seconds = {name: cost.shared + n_ranks * cost.each for name, cost in costs.items()}
    wall = sum(cost.shared / min(n_ranks, n_tiles) + cost.each for cost in costs.values())
    lines = [
        f"{len(survey.catalogue)} forests in {n_tiles} tiles, on {n_ranks} rank{'s' * (n_ranks > 1)}",
        f"{'stage':<10} {'CPU s':>9} {'disk GB':>9}",
        *(f"{name:<10} {seconds[name]:9.0f} {cost.disk / 1e9:9.3f}" for name, cost in costs.items()),
        f"{'total':<10} {sum(seconds.values()):9.0f} {sum(cost.disk for cost in costs.values()) / 1e9:9.3f}",
        f"Memory: {(resident + max(cost.memory for cost in costs.values())) / 1e9:.2f} GB on each rank",
        f"Wall time: {wall / 60:.1f} minutes, and under a minute for convert on the paper's bins",
    ]
    return "\n".join(lines)
