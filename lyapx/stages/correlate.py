"""Stage 3: the gradient and Fisher matrix of P1D and of every θ bin, in px.h5."""

import logging
import time
from dataclasses import replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.basis import read_basis
from lyapx.files.config import Config
from lyapx.files.models import default_flux_power, fiducial_p1d
from lyapx.files.px import write_px
from lyapx.files.spectra import Index, read_index
from lyapx.files.sums import read_sums, sums_folder, write_sums
from lyapx.files.tiles import content_key
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.binning import Binning
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.data_window import data_window, window_rows
from lyapx.maths.estimator.driver import estimator_for
from lyapx.maths.estimator.estimator import Estimator
from lyapx.maths.estimator.sums import Sums
from lyapx.maths.measurement import Measurement
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.units import Array
from lyapx.runtime.progress import Progress
from lyapx.runtime.provenance import make_header, output_path
from lyapx.runtime.world import World
from lyapx.stages.halo import Halo, deal
from lyapx.stages.project import tile_header, weight_settings

log = logging.getLogger("lyapx")


def run(config: Config, world: World) -> None:
    """Write the sums of the tiles that have none yet, then px.h5 (collective)."""
    start = time.monotonic()
    index, basis = read_index(config.output.directory), read_basis(output_path(config, "decompose"))
    estimator = configured_estimator(config, basis, index.weighted(basis.grids), index.catalogue)
    total, halo = _sum_and_keep_tiles(config, world, index, estimator)
    measurement = _finish(config, world, estimator, total, halo)

    def write() -> None:
        assert measurement is not None
        seconds = time.monotonic() - start
        header = make_header(config, "correlate", world, blinding=index.blinding, seconds=seconds)
        write_px(output_path(config, "correlate"), measurement, header, index.dropped)
        measured = measurement.inverse_fisher[1]
        log.info(
            "correlate: %d forests and %d pairs measure %d of %d bands",
            measurement.n_pairs[0],
            measurement.n_pairs[1:].sum(),
            measured.sum(),
            measured.size,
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
    index, basis = read_index(config.output.directory), read_basis(output_path(config, "decompose"))
    catalogue = index.weighted(basis.grids)
    if selected is not None:
        chosen = np.arange(len(index.catalogue))[selected]
        catalogue = replace(catalogue, rows=np.intersect1d(catalogue.rows, chosen))
    if positions is not None:
        catalogue = replace(catalogue, vectors=unit_vectors(*positions.T))
    if not len(catalogue.rows):
        raise LyapxError("no forest is selected")

    estimator = configured_estimator(config, basis, catalogue, index.catalogue)
    tiles = sky.tiles_of(catalogue.vectors, catalogue.storage.nbytes(catalogue.rows), catalogue.rows)
    costs = world.each(estimator.cost, tiles)
    homes = np.arange(len(index.keys)) % world.size
    halo = Halo(config.output.directory, index, catalogue.storage, world, homes)
    halo.check_present()
    total, mine = estimator.empty_total(), deal(np.array(costs), world.size)[world.rank]
    with Progress(world, "correlate", sum(costs[tile] for tile in mine)) as progress, halo.serving() as fetch:
        for tile in mine:
            estimator.add_tile(total, tiles[tile], estimator.sum_tile(tiles[tile], fetch))
            progress.advance(costs[tile])
    return _finish(config, world, estimator, total, halo)


def discard(config: Config) -> None:
    """Delete the tiles' sums."""
    sums_folder(config.output.directory).remove_all_but(())


def configured_estimator(config: Config, basis: Basis, catalogue: Catalogue, table: Array) -> Estimator:
    """The estimator for weighted forests, of which `table` is the readers' catalogue."""
    bins = config.bins
    binning = Binning.of(
        bins.bands, bins.theta, limit_k=bins.k_par_limit == "auto", pixel_width=table["pixel_width"].min()
    )
    return estimator_for(basis, config.accuracy.knobs, binning, catalogue, n_regions=config.errors.regions)


def _sum_and_keep_tiles(
    config: Config, world: World, index: Index, estimator: Estimator
) -> tuple[Sums, Halo]:
    """This rank's part of the total over tiles. Those in sums/ are read, and the others made and kept."""
    folder, binning, rows = sums_folder(config.output.directory), estimator.binning, estimator.catalogue.rows
    owners = np.split(rows, np.searchsorted(rows, index.tile_edges[1:-1]))
    tiles = [tile for tile in range(len(owners)) if len(owners[tile])]
    settings = (
        weight_settings(config, is_local=index.is_local),
        replace(config.accuracy.knobs, fisher=""),
        binning.theta_edges,
        binning.n_bands,
        binning.limit_k,
    )
    total = estimator.empty_total()

    def take_stock(tile: int) -> tuple[str, float]:
        """The tile's key, and its cost: 0 if its sums were there, and have gone into the total."""
        digests = index.catalogue["digest"][estimator.neighbourhood(owners[tile])]
        key = content_key(*settings, digests, *estimator.dependencies(owners[tile]))
        if not folder.holds(key):
            return key, estimator.cost(owners[tile])
        sums = estimator.zeros(len(estimator.patches(owners[tile])[0]))
        read_sums(folder, key, sums, binning)
        estimator.add_tile(total, owners[tile], sums)
        return key, 0.0

    keys, costs = {}, np.zeros(len(owners))
    for tile, (key, cost) in zip(tiles, world.each(take_stock, tiles), strict=True):
        keys[tile], costs[tile] = key, cost
    world.on_root(lambda: folder.remove_all_but(keys.values()))
    pending = np.flatnonzero(costs)
    log.info("correlate: %d tiles, %d of them already done", len(tiles), len(tiles) - len(pending))

    shares = [pending[share] for share in deal(costs[pending], world.size)]
    homes = np.arange(len(owners)) % world.size
    for rank, share in enumerate(shares):
        homes[share] = rank
    halo = Halo(config.output.directory, index, estimator.storage, world, homes)
    halo.check_present()
    header, mine = tile_header(config, "correlate", index.blinding), shares[world.rank]
    with Progress(world, "correlate", costs[mine].sum()) as progress, halo.serving() as fetch:
        for tile in mine:
            sums = estimator.sum_tile(owners[tile], fetch)
            write_sums(folder, keys[tile], sums, binning, header)
            estimator.add_tile(total, owners[tile], sums)
            progress.advance(costs[tile])
    return total, halo


def _finish(
    config: Config, world: World, estimator: Estimator, total: Sums, halo: Halo
) -> Measurement | None:
    """The measurement, on rank 0, from each rank's part of the total over tiles (collective)."""
    with halo.serving() as fetch:
        sample = estimator.sum_sample(fetch, world.rank, world.size)
    total, sample, basis = total.mapped(world.sum), sample.mapped(world.sum), estimator.basis
    # The sky's statistics take one rank about as long as all bands of the window would.
    n_bands = basis.bands.size
    jobs = world.share(range(n_bands + 1), np.r_[np.ones(n_bands), n_bands])
    statistics = [estimator.sky_statistics()] if n_bands in jobs else []
    response, fisher = window_rows(basis, sample.weight, [band for band in jobs if band < n_bands])
    window = data_window(basis, world.sum(response), world.sum(fisher))
    statistics = [each for part in world.gather(statistics) for each in part]
    if not world.is_root:
        return None
    p1d, signal = fiducial_p1d(config.weights), default_flux_power()
    return estimator.measurements(total, sample, window, statistics[0], p1d=p1d, signal=signal)[0]
