"""Stage 3: the gradient and Fisher matrix of P1D and of every θ bin, in px.h5."""

import logging
import time
from collections.abc import Iterator

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.basis import read_basis
from lyapx.files.config import Config
from lyapx.files.models import fiducial_p1d
from lyapx.files.px import write_px
from lyapx.files.spectra import Index, read_index
from lyapx.files.sums import read_sums, sums_folder, write_sums
from lyapx.files.tiles import TileFolder, content_key
from lyapx.maths.estimator.correlator import Correlator, Summaries
from lyapx.maths.estimator.data_window import data_window, total_weight, window_rows, window_sample
from lyapx.maths.estimator.geometry import PairFinder, unit_vectors
from lyapx.maths.estimator.sky import Regions
from lyapx.maths.estimator.sums import Binning, Sums
from lyapx.maths.measurement import Measurement
from lyapx.maths.units import Array
from lyapx.maths.window import Window
from lyapx.stages.halo import Halo
from lyapx.stages.pairing import Pairing, deal, regroup
from lyapx.stages.progress import Progress
from lyapx.stages.project import tile_header, weight_settings
from lyapx.stages.provenance import make_header, output_path
from lyapx.stages.world import World

log = logging.getLogger("lyapx")


def run(config: Config, world: World) -> None:
    """Write the sums of the tiles that have none yet, then px.h5 (collective)."""
    start = time.monotonic()
    index = read_index(config.output.directory)
    measurement = _Correlation(config, world, index, folder=sums_folder(config.output.directory)).measure()

    def write() -> None:
        assert measurement is not None
        header = make_header(
            config, "correlate", world, blinding=index.blinding, seconds=time.monotonic() - start
        )
        write_px(output_path(config, "correlate"), measurement, header, index.dropped)
        measured = measurement.inverse_fisher[1]
        log.info(
            "correlate: %d forests and %d pairs measure %d of %d bands",
            *(measurement.n_pairs[0], measurement.n_pairs[1:].sum(), measured.sum(), measured.size),
        )

    world.on_root(write)


def correlate(
    config: Config, world: World, *, selected: Array | None = None, positions: Array | None = None
) -> Measurement | None:
    """The measurement, on rank 0, of a changed survey. Nothing is written (collective).

    Args:
        selected: A mask or the rows of the index's catalogue that are to be used.
        positions: (n, 2) other RA and declinations in radians, for every row of it.
    """
    return _Correlation(config, world, read_index(config.output.directory), selected, positions).measure()


def discard(config: Config) -> None:
    """Delete the tiles' sums."""
    sums_folder(config.output.directory).remove_all_but(())


def binning_for(config: Config, catalogue: Array) -> Binning:
    """The rows of px.h5 for these forests."""
    bins, pixel_width = config.bins, catalogue["pixel_width"].min()
    return Binning.of(bins.bands, bins.theta, limit_k=bins.k_par_limit == "auto", pixel_width=pixel_width)


class _Correlation:
    """One pass over the pairs. With a `folder`, each group's sums are kept there and reused."""

    def __init__(
        self,
        config: Config,
        world: World,
        index: Index,
        selected: Array | None = None,
        positions: Array | None = None,
        folder: TileFolder | None = None,
    ) -> None:
        self.config, self.world, self.index, self.folder = config, world, index, folder
        self.basis = read_basis(output_path(config, "decompose"))
        catalogue, ladder = index.catalogue, self.basis.ladder
        everyone = np.arange(len(catalogue))
        self.rows = everyone if selected is None else np.unique(everyone[selected])
        if not len(self.rows):
            raise LyapxError("no forest is selected")
        vectors = unit_vectors(*((catalogue["ra"], catalogue["dec"]) if positions is None else positions.T))
        self.binning = binning_for(config, catalogue)
        finder = PairFinder(
            vectors,
            index.start,
            catalogue["v_last"],
            catalogue["quasar"],
            catalogue["plates"],
            config.bins.theta,
            self.rows,
        )
        self.pairing = Pairing(finder, self.binning, ladder, index.size, index.n_realisations)
        summaries = Summaries(np.c_[catalogue["v_first"], catalogue["v_last"]], index.z_weight, index.n_terms)
        self.correlator = Correlator(self.basis, config.accuracy.knobs, self.binning, summaries)
        self.sky = Regions.of(
            vectors[self.rows], index.z_weight[self.rows].sum(axis=1), config.errors.regions
        )
        self.total = Sums.zeros(self.binning, index.n_realisations, len(self.sky.centres))
        self.groups = np.split(everyone, index.tile_edges[1:-1])
        if folder is None:
            self.groups = regroup(vectors, ladder.stored_bytes(index.size, index.n_realisations), self.rows)

    def measure(self) -> Measurement | None:
        world = self.world
        keys, costs, done = self._take_stock()
        pending = np.flatnonzero(~done)
        log.info("correlate: %d tiles, %d of them already done", len(done), done.sum())
        shares = [pending[share] for share in deal(costs[pending], world.size)]
        homes = np.arange(len(self.index.keys)) % world.size
        if self.folder is not None:
            world.on_root(lambda: sums_folder(self.config.output.directory).remove_all_but(keys))
            for rank, share in enumerate(shares):
                homes[share] = rank
        halo = Halo(self.config.output.directory, self.index, self.basis.ladder, world, homes)
        for tile in np.flatnonzero(homes == world.rank).tolist():
            halo.check_present(tile)

        with Progress(world, "correlate", costs[shares[world.rank]].sum()) as progress:
            rounds = self._rounds(halo, shares[world.rank], keys, costs, progress)
            # A rank with no work left still serves its tiles to the others.
            while any(world.allgather(busy := next(rounds, False))):
                if not busy:
                    halo.exchange({})
        self._subtract_noise_bias(halo, homes)
        window = self._window(halo, homes)
        total = Sums(**{name: world.sum(values) for name, values in self.total.arrays().items()})
        if not world.is_root:
            return None
        p1d = fiducial_p1d(self.config.weights)
        return total.measurement(self.binning, self.config.accuracy.knobs, p1d, window, self.sky.centres)

    def _patches(self, owners: Array) -> tuple[Array, Array]:
        """The patches that a group touches, and which of them each of its forests lies in."""
        return np.unique(self.sky.patch[np.searchsorted(self.rows, owners)], return_inverse=True)

    def _take_stock(self) -> tuple[list[str], Array, Array]:
        """Each group's key, its cost, and whether it is done. Those that are go into the total."""
        settings = (
            weight_settings(self.config),
            self.config.accuracy.knobs,
            self.config.bins.theta,
            self.binning.n_bands,
            self.binning.limit_k,
        )
        digests, found = self.index.catalogue["digest"], {}
        for group in self.world.share(range(len(self.groups))):
            owners = self.groups[group]
            pairs, (patches, patch) = self.pairing.finder.owned_by(owners), self._patches(owners)
            key = content_key(*settings, digests[owners], patch, digests[pairs.owner], digests[pairs.partner])
            done = False
            if self.folder is not None and (done := self.folder.holds(key)):
                self.total.add(read_sums(self.folder, key, self.binning), self.sky.region_of_patch[patches])
            found[group] = key, self.pairing.cost(owners, pairs), done
        found = {group: facts for share in self.world.allgather(found) for group, facts in share.items()}
        keys, costs, finished = zip(*(found[group] for group in sorted(found)), strict=True)
        return list(keys), np.array(costs), np.array(finished)

    def _rounds(
        self, halo: Halo, groups: Array, keys: list[str], costs: Array, progress: Progress
    ) -> Iterator[bool]:
        """Sum this rank's groups, pausing before each halo exchange."""
        header = tile_header(self.config, "correlate", self.index.blinding)
        for group in groups:
            rows = self.groups[group]
            patches, patch = self._patches(rows)
            sums = Sums.zeros(self.binning, self.index.n_realisations, len(patches))
            for turn, step in enumerate(self.pairing.steps(self.pairing.finder.owned_by(rows))):
                yield True
                forests = halo.exchange(
                    {"owners": (0, rows), **{n: (n, r) for n, r in step.partners.items()}}
                )
                self.correlator.add(
                    sums, forests.pop("owners"), patch, step.pairs, forests, with_self=turn == 0
                )
                del forests
            if self.folder is not None:
                write_sums(self.folder, keys[group], sums, self.binning, header)
            self.total.add(sums, self.sky.region_of_patch[patches])
            progress.advance(costs[group])

    def _subtract_noise_bias(self, halo: Halo, homes: Array) -> None:
        regions = self.sky.region
        for tile, first, last in halo.runs(self.rows):
            if homes[tile] == self.world.rank:
                bias = halo.noise_bias(tile, self.rows[first:last])
                self.total.subtract_noise_bias(self.binning, bias, regions[first:last])

    def _window(self, halo: Halo, homes: Array) -> Window:
        world, sample = self.world, self.rows[window_sample(self.index.catalogue["z_quasar"][self.rows])]
        mine = ((tile, sample[a:b]) for tile, a, b in halo.runs(sample) if homes[tile] == world.rank)
        weight = world.sum(total_weight(self.basis, (halo.read(tile, 0, rows) for tile, rows in mine)))
        response, fisher = window_rows(self.basis, weight, world.share(range(self.basis.bands.size)))
        return data_window(self.basis, world.sum(response), world.sum(fisher))
