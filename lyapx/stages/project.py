"""Stage 2: each forest's inverse-covariance weighted spectrum, in spectra/."""

import logging
import time
from dataclasses import dataclass

import numpy as np

from lyapx.files import spectra
from lyapx.files.basis import read_basis
from lyapx.files.config import Config
from lyapx.files.hdf5 import Header
from lyapx.files.models import fiducial_p1d
from lyapx.files.tiles import content_key
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.geometry import unit_vectors
from lyapx.maths.estimator.grid import GridLadder
from lyapx.maths.estimator.weighting import Weighting
from lyapx.maths.units import Array
from lyapx.stages.ingest import Survey, ingest
from lyapx.stages.progress import Progress
from lyapx.stages.provenance import make_header, output_path
from lyapx.stages.world import World

log = logging.getLogger("lyapx")


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tile i holds the survey's rows order[edges[i] : edges[i + 1]]."""

    order: Array
    edges: Array

    @classmethod
    def of(cls, config: Config, survey: Survey, ladder: GridLadder) -> "Tiling":
        catalogue = survey.catalogue
        vectors = unit_vectors(catalogue["ra"], catalogue["dec"])
        order = sky.sky_order(vectors)
        cells = ladder.cells_for(catalogue["v_last"] - catalogue["v_first"])
        nbytes = ladder.stored_bytes(cells, survey.n_realisations)
        return cls(order, sky.tile_edges(vectors[order], nbytes[order], config.tiles.nside))

    @property
    def tiles(self) -> range:
        return range(len(self.edges) - 1)

    def rows(self, tile: int) -> Array:
        return self.order[self.edges[tile] : self.edges[tile + 1]]


def run(config: Config, world: World) -> None:
    """Write the tiles that are not there yet, then spectra/index.h5 (collective)."""
    start = time.monotonic()
    basis = read_basis(output_path(config, "decompose"))
    weighting = Weighting(basis, fiducial_p1d(config.weights), noise_smoothing=config.weights.noise_smoothing)
    survey = ingest(config, world)
    tiling = Tiling.of(config, survey, basis.ladder)
    settings = weight_settings(config)
    keys = [content_key(settings, survey.catalogue["digest"][tiling.rows(tile)]) for tile in tiling.tiles]
    _write_tiles(config, world, survey, tiling, keys, weighting)
    # After a failure the next run removes the staged forests: other ranks may still be reading them.
    world.barrier()
    world.on_root(survey.discard)

    folder, names = (
        spectra.tile_folder(config.output.directory),
        ("level_0/start", "level_0/size", "z_weight", "n_terms"),
    )
    shares = world.gather(
        {t: spectra.read_columns(folder, keys[t], *names) for t in world.share(tiling.tiles)}
    )

    def write_index() -> None:
        columns = {tile: values for share in shares for tile, values in share.items()}
        first, size, z_weight, n_terms = map(
            np.concatenate, zip(*(columns[t] for t in tiling.tiles), strict=True)
        )
        index = spectra.Index(
            *(survey.catalogue[tiling.order], first, size, z_weight, n_terms, tiling.edges, keys),
            *(survey.n_realisations, survey.blinding, survey.dropped),
        )
        seconds = time.monotonic() - start
        header = make_header(config, "project", world, blinding=survey.blinding, seconds=seconds)
        spectra.write_index(config.output.directory, index, header)

    world.on_root(write_index)


def _write_tiles(
    config: Config, world: World, survey: Survey, tiling: Tiling, keys: list[str], weighting: Weighting
) -> None:
    folder = spectra.tile_folder(config.output.directory)
    world.on_root(lambda: folder.remove_all_but(keys))
    absent = [tile for tile in world.share(tiling.tiles) if not folder.holds(keys[tile])]
    missing = sorted(sum(world.allgather(absent), []))
    log.info(
        "project: %d forests in %d tiles, %d of them already done",
        *(len(tiling.order), len(keys), len(keys) - len(missing)),
    )
    costs = np.add.reduceat(forest_costs(survey.catalogue["n_pixels"])[tiling.order], tiling.edges[:-1])
    mine, header = world.share(missing, costs[missing]), tile_header(config, "project", survey.blinding)
    with Progress(world, "project", costs[mine].sum()) as progress:
        for tile in mine:
            rows = tiling.rows(tile)
            weighted = [weighting(forest) for forest in survey.load(rows)]
            spectra.write_tile(folder, keys[tile], survey.catalogue["id"][rows], weighted, header)
            progress.advance(costs[tile])


def discard(config: Config) -> None:
    """Delete the tiles."""
    spectra.tile_folder(config.output.directory).remove_all_but(())


def tile_header(config: Config, stage: str, blinding: str) -> Header:
    """The record in a tile's file. The input checksums are in the stage's final file only."""
    return Header(config=config.text(), settings=config.settings(stage), blinding=blinding)


def weight_settings(config: Config) -> dict[str, str]:
    """The settings on which u and W depend, besides the forest itself."""
    sections = ("bins.", "accuracy.", "weights.")
    return {key: value for key, value in config.settings("project").items() if key.startswith(sections)}


def forest_costs(n_pixels: Array) -> Array:
    """Relative times. Building R and S costs n, and the products n² to n³."""
    x = n_pixels / 500
    return 0.2 + x + x**2 + 0.5 * x**3
