"""Stage 3: the gradient and Fisher matrix of P1D and of every θ bin, in px.h5."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.basis import read_basis
from lyapx.files.config import Config, parse_config
from lyapx.files.hdf5 import Header, read_header
from lyapx.files.models import default_flux_power, fiducial_p1d
from lyapx.files.px import write_px
from lyapx.files.spectra import Index, read_index
from lyapx.files.sums import SPECTRA, read_sums, sums_folder, write_sums
from lyapx.files.tiles import content_key
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.estimator import driver
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.catalogue import Catalogue
from lyapx.maths.estimator.estimator import ForestEstimator, TileEstimator
from lyapx.maths.estimator.sums import PatchSums
from lyapx.maths.estimator.tracers.estimator import TracerEstimator
from lyapx.maths.estimator.tracers.pairs import TracerOptions
from lyapx.maths.measurement import Measurement
from lyapx.maths.preparation.identity import ARCSECOND
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array
from lyapx.runtime.blinding import Blinding
from lyapx.runtime.progress import Progress
from lyapx.runtime.provenance import make_header, output_path
from lyapx.runtime.world import World
from lyapx.stages.halo import Halo, deal
from lyapx.stages.project import tile_header, weight_settings
from lyapx.stages.tracers import checked_tracers

log = logging.getLogger("lyapx")


def run(config: Config, world: World) -> None:
    """Write the sums of the tiles that have none yet, then px.h5 (collective)."""
    start = time.monotonic()
    index, basis = read_index(config.output.directory), read_basis(output_path(config, "decompose"))
    blinding = world.on_root(lambda: Blinding.of(config, index.blinding))
    estimator = configured_estimator(config, basis, index.weighted(basis.grids))
    tracers = None
    if config.tracers.catalogue is not None:
        tracers = world.on_root(lambda: checked_tracers(config, estimator.catalogue.vectors))
    else:
        world.on_root(lambda: sums_folder(config.output.directory, "tracers").remove_all_but(()))
    measurement = _measure(config, world, index, estimator, tracers, _sum_and_keep_tiles)

    def write() -> None:
        assert measurement is not None
        seconds = time.monotonic() - start
        header = make_header(config, "correlate", world, blinding=blinding.tag, seconds=seconds)
        _write_exposures(config, measurement, replace(header, blinding=index.blinding))
        write_px(output_path(config, "correlate"), blinding.applied_to(measurement), header, index.dropped)
        _, measured = measurement.inverse_fisher
        log.info(
            "correlate: %d forests and %d pairs measure %d of %d bands",
            measurement.n_pairs[P1D_ROW],
            measurement.n_pairs[PAIR_ROWS].sum(),
            measured.sum(),
            measured.size,
        )
        if measurement.tracers is not None:
            log.info("correlate: %d pairs of a tracer and a forest", measurement.tracers.n_pairs.sum())

    world.on_root(write)


def correlate(
    config: Config,
    world: World,
    *,
    selected: Array | None = None,
    positions: Array | None = None,
    tracers: Tracers | None = None,
) -> Measurement | None:
    """The measurement, on rank 0, of a changed survey. Nothing is written (collective).

    Args:
        selected: A mask or the indices of the forests of the index's catalogue that are to be used.
        positions: (n, 2) other RA and declinations in radians, for every forest of it.
        tracers: A catalogue to correlate too. Default: the configured one, if there is any.
    """
    index, basis = read_index(config.output.directory), read_basis(output_path(config, "decompose"))
    catalogue = index.weighted(basis.grids)
    if selected is not None:
        chosen = np.arange(len(catalogue))[selected]
        catalogue = replace(catalogue, kept=np.intersect1d(catalogue.kept, chosen))
    if positions is not None:
        catalogue = replace(catalogue, vectors=unit_vectors(ra=positions[:, 0], dec=positions[:, 1]))
    if not len(catalogue.kept):
        raise LyapxError("no forest is selected")

    estimator = configured_estimator(config, basis, catalogue)
    if tracers is None and config.tracers.catalogue is not None:
        tracers = world.on_root(lambda: read_tracers(config).tracers)
    return _measure(config, world, index, estimator, tracers, _sum_tiles)


def _write_exposures(config: Config, measurement: Measurement, header: Header) -> None:
    """exposures/px.h5, which every command takes as a run of P1D alone. That needs no blinding."""
    path = config.output.directory / "exposures" / "px.h5"
    if measurement.exposures is None:
        if path.exists():
            read_header(path, "px")  # Refuses to remove any other kind of file.
            path.unlink()
        return
    p1d_only = ["bins.theta=0", "tracers.catalogue=none", "systematics.sideband=none", "fit.use_p1d=yes"]
    header = replace(header, config=parse_config(header.config, p1d_only).text())
    write_px(path, replace(measurement.exposures, spectrograph_sums=measurement.spectrograph_sums), header)
    log.info("correlate: wrote %s, from %d pairs of exposures", path, measurement.exposures.n_pairs[P1D_ROW])


def discard(config: Config) -> None:
    """Delete the tiles' sums."""
    for spectrum in SPECTRA:
        sums_folder(config.output.directory, spectrum).remove_all_but(())


def configured_estimator(config: Config, basis: Basis, catalogue: Catalogue) -> ForestEstimator:
    return driver.estimator_for(
        basis,
        config.accuracy.knobs,
        catalogue,
        config.bins.theta,
        limit_k=config.bins.k_par_limit == "auto",
        n_regions=config.errors.regions,
    )


def configured_tracer_estimator(
    config: Config, forests: ForestEstimator, tracers: Tracers
) -> TracerEstimator:
    options = TracerOptions(
        match_radius=config.input.match_radius * ARCSECOND,
        own_quasar_angle=config.tracers.own_quasar_angle,
        own_quasar_velocity=config.tracers.own_quasar_velocity,
        remove_mean=config.tracers.remove_mean,
    )
    return TracerEstimator(forests, tracers, options)


def _sum_tiles(config: Config, world: World, index: Index, estimator: TileEstimator) -> PatchSums:
    """This rank's part of the total, over tiles that are made anew for the estimator's catalogue."""
    tiles = driver.tiles_of(estimator.catalogue)
    costs = np.array(world.each(estimator.cost, tiles))
    halo = Halo(config.output.directory, index, estimator.catalogue.storage, world)
    halo.check_present()
    total, mine = estimator.empty_total(), deal(costs, world.size)[world.rank]
    with Progress(world, "correlate", costs[mine].sum()) as progress:
        made = driver.sum_tiles(estimator, [tiles[tile] for tile in mine], halo.serving, total=total)
        for _, tile in zip(made, mine, strict=True):
            progress.advance(costs[tile])
    return total


def _sum_and_keep_tiles(config: Config, world: World, index: Index, estimator: TileEstimator) -> PatchSums:
    """This rank's part of the total over the stored tiles. Sums are read, or else made and kept."""
    folder = sums_folder(config.output.directory, estimator.spectrum)
    binning, kept = estimator.binning, estimator.catalogue.kept
    owners = np.split(kept, np.searchsorted(kept, index.tile_edges[1:-1]))
    tiles = [tile for tile in range(len(owners)) if len(owners[tile])]
    settings = (
        weight_settings(config, is_local=index.sample.is_local, noise_smoothing=index.noise_smoothing),
        replace(config.accuracy.knobs, fisher=""),
        binning.theta_edges,
        binning.n_bands,
        binning.limit_k,
    )
    total = estimator.empty_total()

    def add_if_stored(tile: int) -> tuple[str, float]:
        """The tile's key, and its cost: 0 if its sums were there, and have gone into the total."""
        key = content_key(*settings, *estimator.dependencies(owners[tile]))
        if not folder.holds(key):
            return key, estimator.cost(owners[tile])
        regions, _ = estimator.patches(owners[tile])
        sums = estimator.zeros(len(regions))
        read_sums(folder, key, sums, binning)
        estimator.add_tile(total, owners[tile], sums)
        return key, 0.0

    keys, costs = {}, np.zeros(len(owners))
    for tile, (key, cost) in zip(tiles, world.each(add_if_stored, tiles), strict=True):
        keys[tile], costs[tile] = key, cost
    world.on_root(lambda: folder.remove_all_but(keys.values()))
    pending = np.flatnonzero(costs)
    name = "tiles" if estimator.spectrum == "forest" else f"tiles with {estimator.spectrum}"
    log.info("correlate: %d %s, %d of them already done", len(tiles), name, len(tiles) - len(pending))

    shares = [pending[share] for share in deal(costs[pending], world.size)]
    halo = Halo(config.output.directory, index, estimator.catalogue.storage, world, shares=shares)
    halo.check_present()
    header, mine = tile_header(config, "correlate", index.blinding), shares[world.rank]
    with Progress(world, "correlate", costs[mine].sum()) as progress:
        made = driver.sum_tiles(estimator, [owners[tile] for tile in mine], halo.serving, total=total)
        for sums, tile in zip(made, mine, strict=True):
            write_sums(folder, keys[tile], sums, binning, header)
            progress.advance(costs[tile])
    return total


def _measure(
    config: Config,
    world: World,
    index: Index,
    estimator: ForestEstimator,
    tracers: Tracers | None,
    sum_tiles: Callable[[Config, World, Index, TileEstimator], PatchSums],
) -> Measurement | None:
    """The measurement, on rank 0 (collective)."""
    measurements = driver.correlate(
        estimator,
        None if tracers is None else configured_tracer_estimator(config, estimator, tracers),
        sum_all=lambda each: sum_tiles(config, world, index, each),
        serving=Halo(config.output.directory, index, estimator.storage, world).serving,
        ranks=world,
        exposure_pairs=config.weights.exposure_pairs,
        zero_sum=_zero_sum_choice(config),
        p1d=fiducial_p1d(config.weights),
        signal=default_flux_power(),
        tracer_signal=lambda z, k_perp, k_par: default_flux_power().tracer_cross(z, k_perp, k_par).real,
    )
    if not world.is_root:
        return None
    return replace(
        measurements[0],
        spectrograph_sums=index.spectrograph_sums,
        same_plate_pairs=not config.systematics.exclude_same_plate,
    )


def _zero_sum_choice(config: Config) -> str:
    choice = config.systematics.zero_sum
    return "yes" if choice == "auto" and config.systematics.remove_mean_delta else choice
