"""Stage 2: each forest's inverse-covariance weighted spectrum, in spectra/."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lyapx.files import spectra
from lyapx.files.basis import read_basis
from lyapx.files.config import Config
from lyapx.files.hdf5 import Header
from lyapx.files.models import fiducial_p1d
from lyapx.files.spectra import Index
from lyapx.files.tiles import content_key
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.local.sample import Candidates, draw_sample
from lyapx.maths.estimator.storage import Storage
from lyapx.maths.estimator.weighting import outliers
from lyapx.maths.estimator.weighting.forest import Weighting
from lyapx.maths.sphere import unit_vectors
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
        order, edges: Tile i holds the survey's rows order[edges[i] : edges[i + 1]].
        storage: In the survey's order, with rough cells.
        sample_weight: (n,) in that order, as in the estimator's Catalogue.
    """

    order: Array
    edges: Array
    storage: Storage
    sample_weight: Array

    @classmethod
    def of(cls, config: Config, survey: Survey, grids: VelocityGrids) -> "Plan":
        table = survey.catalogue
        snr = np.nan_to_num(table["snr"], nan=1.0).clip(1e-3, 1e3)
        forests = Candidates(
            vectors=unit_vectors(table["ra"], table["dec"]),
            quasar=table["quasar"],
            plates=table["plates"],
            extent=np.c_[table["v_first"], table["v_last"]],
            noise_power=table["pixel_width"] / snr**2,
            digest=table["digest"],
        )
        is_local = config.accuracy.knobs.uses_local_weights(len(table))
        p1d = fiducial_p1d(config.weights)
        sample_weight, has_matrix = draw_sample(forests, grids.bands, p1d, is_local=is_local)
        storage = Storage(
            grids=grids,
            start=np.zeros(len(table), int),
            size=grids.cells_for(table["v_last"] - table["v_first"]),
            has_matrix=has_matrix,
            n_realisations=survey.n_realisations,
            is_local=is_local,
        )
        order = sky.sky_order(forests.vectors)
        edges = sky.tile_edges(forests.vectors[order], storage.nbytes(order), config.tiles.nside)
        return cls(order=order, edges=edges, storage=storage, sample_weight=sample_weight)

    @property
    def tiles(self) -> range:
        return range(len(self.edges) - 1)

    def rows(self, tile: int) -> Array:
        return self.order[self.edges[tile] : self.edges[tile + 1]]

    def index(self, survey: Survey, keys: list[str], columns: Mapping[str, Array], max_chi2: float) -> Index:
        """The index, from the tiles' `columns` in the tiles' order."""
        table = survey.catalogue[self.order]
        is_outlier = outliers.find_outliers(table["id"], columns["reduced_chi2"], max_chi2)
        dropped = survey.dropped | ({outliers.REASON: int(is_outlier.sum())} if is_outlier.any() else {})
        return Index(
            catalogue=table,
            tile_edges=self.edges,
            keys=keys,
            n_realisations=survey.n_realisations,
            blinding=survey.blinding,
            dropped=dropped,
            is_local=self.storage.is_local,
            sample_weight=self.sample_weight[self.order],
            has_matrix=self.storage.has_matrix[self.order],
            is_outlier=is_outlier,
            **columns,
        )


def run(config: Config, world: World) -> None:
    """Write the tiles that are not there yet, then spectra/index.h5 (collective)."""
    start = time.monotonic()
    basis = read_basis(output_path(config, "decompose"))
    survey = ingest(config, world)
    world.on_root(lambda: check_pairs_remain(survey, config))
    plan = world.on_root(lambda: Plan.of(config, survey, basis.grids))
    settings = weight_settings(config, is_local=plan.storage.is_local)
    keys = [
        content_key(settings, survey.catalogue["digest"][rows], plan.storage.has_matrix[rows])
        for rows in map(plan.rows, plan.tiles)
    ]
    _write_tiles(config, world, survey, plan, keys, configured_weighting(config, basis, plan))
    # After a failure the next run removes the staged forests: other ranks may still be reading them.
    world.barrier()
    world.on_root(survey.discard)

    folder = spectra.tile_folder(config.output.directory)
    by_tile = world.each(lambda key: spectra.read_columns(folder, key, *spectra.COLUMNS), keys)

    def write_index() -> None:
        columns = dict(zip(spectra.COLUMNS, map(np.concatenate, zip(*by_tile, strict=True)), strict=True))
        index = plan.index(survey, keys, columns, config.weights.max_chi2)
        seconds = time.monotonic() - start
        header = make_header(config, "project", world, blinding=survey.blinding, seconds=seconds)
        spectra.write_index(config.output.directory, index, header)

    world.on_root(write_index)


def configured_weighting(config: Config, basis: Basis, plan: Plan) -> Weighting:
    weights = config.weights
    return Weighting(
        basis, fiducial_p1d(weights), noise_smoothing=weights.noise_smoothing, local=plan.storage.is_local
    )


def _write_tiles(
    config: Config, world: World, survey: Survey, plan: Plan, keys: list[str], weighting: Weighting
) -> None:
    folder = spectra.tile_folder(config.output.directory)
    world.on_root(lambda: folder.remove_all_but(keys))
    missing = np.flatnonzero(np.logical_not(world.each(folder.holds, keys))).tolist()
    n_forests, n_done = len(plan.order), len(keys) - len(missing)
    log.info("project: %d forests in %d tiles, %d of them already done", n_forests, len(keys), n_done)
    if plan.storage.is_local:
        log.info("project: local weights, with the whole W of %d forests", plan.storage.has_matrix.sum())
    costs = np.add.reduceat(forest_costs(survey.catalogue["n_pixels"])[plan.order], plan.edges[:-1])
    mine, header = world.share(missing, costs[missing]), tile_header(config, "project", survey.blinding)
    with Progress(world, "project", costs[mine].sum()) as progress:
        for tile in mine:
            rows = plan.rows(tile)
            weighted = [
                weighting(forest, keep_matrix=keep)
                for forest, keep in zip(survey.load(rows), plan.storage.has_matrix[rows], strict=True)
            ]
            spectra.write_tile(folder, keys[tile], survey.catalogue["id"][rows], weighted, header)
            progress.advance(costs[tile])


def discard(config: Config) -> None:
    """Delete the tiles."""
    spectra.tile_folder(config.output.directory).remove_all_but(())


def tile_header(config: Config, stage: str, blinding: str) -> Header:
    """The record in a tile's file. The input checksums are in the stage's final file only."""
    return Header(config=config.text(), settings=config.settings(stage), blinding=blinding)


def weight_settings(config: Config, *, is_local: bool) -> dict[str, str]:
    """The settings on which a forest's stored arrays depend, besides the forest itself."""
    sections = ("bins.", "accuracy.", "weights.")
    settings = {key: value for key, value in config.settings("project").items() if key.startswith(sections)}
    del settings["weights.max_chi2"]
    return settings | {"accuracy.fisher": "local" if is_local else "pairwise"}


def forest_costs(n_pixels: Array) -> Array:
    """Relative times. Building R and S costs n, and the products n² to n³."""
    x = n_pixels / 500
    return 0.2 + x + x**2 + 0.5 * x**3
