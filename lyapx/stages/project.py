"""Stage 2: each forest's inverse-covariance weighted spectrum, in spectra/."""

import logging
import time
from dataclasses import dataclass, replace

import numpy as np

from lyapx.files import spectra
from lyapx.files.basis import read_basis
from lyapx.files.config import Config
from lyapx.files.hdf5 import Header
from lyapx.files.models import fiducial_lyb_p1d, fiducial_p1d
from lyapx.files.spectra import Index
from lyapx.files.tiles import content_key
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.catalogue import SUMMARY, Sample
from lyapx.maths.estimator.driver import sample_spectrograph
from lyapx.maths.estimator.exposures import exposure_groups
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.local.sample import draw_sample
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.estimator.weighting import outliers
from lyapx.maths.estimator.weighting.forest import RegionWeighting
from lyapx.maths.units import Array
from lyapx.runtime.progress import Progress
from lyapx.runtime.provenance import make_header, output_path
from lyapx.runtime.world import World
from lyapx.stages.ingest import Survey, check_pairs_remain, ingest

log = logging.getLogger("lyapx")


@dataclass(frozen=True, eq=False)
class Plan:
    """What is to be stored of the survey's forests, and where.

    Attributes:
        order, edges: Tile i holds the survey's forests order[edges[i] : edges[i + 1]].
        sample: In the survey's order.
        nbytes: (n,) in that order, roughly what each forest will take.
    """

    order: Array
    edges: Array
    sample: Sample
    nbytes: Array

    @classmethod
    def of(cls, config: Config, survey: Survey, grids: VelocityGrids) -> "Plan":
        forests = spectra.forest_list(survey.catalogue)
        exposures = exposure_groups(forests, np.arange(len(forests))) if config.weights.exposure_pairs else []
        sample = draw_sample(
            forests, grids.bands, fiducial_p1d(config.weights), config.accuracy.knobs, also=exposures
        )
        rough_storage = Storage(
            grids=grids,
            start=np.zeros(len(forests), int),
            size=grids.cells_for(forests.extent[:, 1] - forests.extent[:, 0]),
            has_matrix=sample.has_matrix,
            n_realisations=survey.n_realisations,
            is_local=sample.is_local,
        )
        nbytes = rough_storage.nbytes(np.arange(len(forests)))
        order = sky.sky_order(forests.vectors)
        edges = sky.tile_edges(forests.vectors[order], nbytes[order], config.tiles.nside)
        return cls(order=order, edges=edges, sample=sample, nbytes=nbytes)

    @property
    def tiles(self) -> list[Array]:
        """The forests of each tile."""
        return np.split(self.order, self.edges[1:-1])

    def index(self, survey: Survey, summary: dict[str, Array], *, keys: list[str], max_chi2: float) -> Index:
        """The index, from the `summary` of the weighted forests in the tiles' order."""
        table = survey.catalogue[self.order]
        is_outlier = outliers.find_outliers(table["id"], summary["reduced_chi2"], max_chi2)
        dropped = dict(survey.dropped)
        if is_outlier.any():
            dropped[outliers.REASON] = int(np.count_nonzero(is_outlier))
        return Index(
            catalogue=table,
            summary=summary,
            sample=self.sample.reordered(self.order),
            is_outlier=is_outlier,
            tile_edges=self.edges,
            keys=keys,
            n_realisations=survey.n_realisations,
            blinding=survey.blinding,
            dropped=dropped,
            noise_smoothing=survey.noise_smoothing,
        )


def run(config: Config, world: World) -> None:
    """Write the tiles that are not there yet, then spectra/index.h5 (collective)."""
    start = time.monotonic()
    basis = read_basis(output_path(config, "decompose"))
    survey = ingest(config, world)
    world.on_root(lambda: check_pairs_remain(survey, config))
    plan = world.on_root(lambda: Plan.of(config, survey, basis.grids))
    settings = weight_settings(config, is_local=plan.sample.is_local, noise_smoothing=survey.noise_smoothing)
    keys = [
        content_key(settings, survey.catalogue["digest"][forests], plan.sample.has_matrix[forests])
        for forests in plan.tiles
    ]
    _write_tiles(config, world, survey, plan, keys, configured_weighting(config, basis, survey, plan))
    spectrograph = world.on_root(
        lambda: sample_spectrograph(
            spectra.forest_list(survey.catalogue), survey.load, basis.bands, fiducial_p1d(config.weights)
        )
    )
    # After a failure the next run removes the staged forests: other ranks may still be reading them.
    world.barrier()
    world.on_root(survey.discard)

    folder = spectra.tile_folder(config.output.directory)
    by_tile = world.each(lambda key: spectra.read_columns(folder, key, *SUMMARY), keys)

    def write_index() -> None:
        summary = {
            name: np.concatenate([columns[number] for columns in by_tile])
            for number, name in enumerate(SUMMARY)
        }
        index = plan.index(survey, summary, keys=keys, max_chi2=config.weights.max_chi2)
        index = replace(index, spectrograph_sums=spectrograph)
        seconds = time.monotonic() - start
        header = make_header(config, "project", world, blinding=survey.blinding, seconds=seconds)
        spectra.write_index(config.output.directory, index, replace(header, noise=survey.noise_record))

    world.on_root(write_index)


def configured_weighting(config: Config, basis: Basis, survey: Survey, plan: Plan) -> RegionWeighting:
    return RegionWeighting.of(
        basis,
        fiducial_p1d(config.weights),
        fiducial_lyb_p1d(config),
        noise_smoothing=survey.noise_smoothing,
        local=plan.sample.is_local,
    )


def _write_tiles(
    config: Config, world: World, survey: Survey, plan: Plan, keys: list[str], weighting: RegionWeighting
) -> None:
    folder = spectra.tile_folder(config.output.directory)
    world.on_root(lambda: folder.remove_all_but(keys))
    missing = np.flatnonzero(np.logical_not(world.each(folder.holds, keys))).tolist()
    n_forests, n_done = len(plan.order), len(keys) - len(missing)
    log.info("project: %d forests in %d tiles, %d of them already done", n_forests, len(keys), n_done)
    if plan.sample.is_local:
        log.info("project: local weights, with the whole W of %d forests", plan.sample.has_matrix.sum())
    costs = np.add.reduceat(forest_costs(survey.catalogue["n_pixels"])[plan.order], plan.edges[:-1])
    mine, header = world.share(missing, costs[missing]), tile_header(config, "project", survey.blinding)
    tiles = plan.tiles
    with Progress(world, "project", costs[mine].sum()) as progress:
        for tile in mine:
            forests = tiles[tile]
            weighted = weighting.each(survey.load(forests), keep_matrix=plan.sample.has_matrix[forests])
            spectra.write_tile(folder, keys[tile], survey.catalogue["id"][forests], weighted, header)
            progress.advance(costs[tile])


def discard(config: Config) -> None:
    """Delete the tiles."""
    spectra.tile_folder(config.output.directory).remove_all_but(())


def tile_header(config: Config, stage: str, blinding: str) -> Header:
    """The record in a tile's file. The input checksums are in the stage's final file only."""
    return Header(config=config.text(), settings=config.settings(stage), blinding=blinding)


def weight_settings(config: Config, *, is_local: bool, noise_smoothing: float) -> dict[str, str]:
    """The settings on which a forest's stored arrays depend, besides the forest itself."""
    sections = ("bins.", "accuracy.", "weights.")
    config = replace(config, weights=replace(config.weights, noise_smoothing=noise_smoothing))
    settings = {key: value for key, value in config.settings("project").items() if key.startswith(sections)}
    del settings["weights.max_chi2"], settings["weights.exposure_pairs"]
    if config.lyb.deltas:
        settings |= config.by_content(["lyb.p1d"])
    return settings | {"accuracy.fisher": "local" if is_local else "pairwise"}


def forest_costs(n_pixels: Array) -> Array:
    """Relative times. Building R and S costs n, and the products n² to n³."""
    x = n_pixels / 500
    return 0.2 + x + x**2 + 0.5 * x**3
