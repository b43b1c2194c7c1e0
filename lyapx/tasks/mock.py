"""Write a mock survey: the truth is [model], the survey is [mock], and the files go to input.deltas."""

import logging
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.config.sections.mock import Mock
from lyapx.files.mock_deltas import MockFolder
from lyapx.files.models import flux_power
from lyapx.maths.mocks import BOSS, DESI, InventedSurvey, Recipe
from lyapx.maths.mocks.sight_lines import Geometry
from lyapx.maths.mocks.survey import MockSurvey
from lyapx.maths.units import Array
from lyapx.runtime.lock import locked
from lyapx.runtime.progress import Progress
from lyapx.runtime.world import World
from lyapx.tasks.mock_geometry import copied_survey

log = logging.getLogger("lyapx")

_FEWEST_FILES, _MOST_TILES_PER_FILE = 8, 8


def run(config: Config, world: World) -> None:
    """Collective. The files do not depend on the number of ranks."""
    folder, section = MockFolder(_destination(config)), config.mock
    model = flux_power(config.model, warn=world.is_root)
    recipe = _recipe(section)
    with locked(folder.path, world), ExitStack() as stack:
        world.on_root(folder.prepare)
        geometry: Geometry
        if section.geometry:
            geometry = stack.enter_context(copied_survey(config, folder.scratch, world))
        else:
            geometry = InventedSurvey(
                recipe, section.seed if section.survey_seed is None else section.survey_seed
            )
        mock = MockSurvey(
            geometry,
            model,
            seed=section.seed,
            realisations=section.realisations,
            continuum_error=section.continuum_error,
        )
        _write(mock, folder, config, world)
        log.info("wrote %d forests to %s", len(geometry.sight_lines.vectors), folder.path)


def _write(mock: MockSurvey, folder: MockFolder, config: Config, world: World) -> None:
    size = int(np.clip(len(mock.tiles) // _FEWEST_FILES, 1, _MOST_TILES_PER_FILE))
    files = [mock.tiles[first : first + size] for first in range(0, len(mock.tiles), size)]
    mine = world.share(range(len(files)), [sum(map(len, tiles)) for tiles in files])
    rows = np.sort(np.concatenate([np.zeros(0, int), *(tile for n in mine for tile in files[n])]))
    shells = _large_scales(mock, rows, world)
    with Progress(world, "small scales and spectra", len(rows)) as progress:
        for number in mine:
            tiles = (mock.forests(tile, shells[..., rows.searchsorted(tile)]) for tile in files[number])
            folder.write(number, (forest for tile in tiles for forest in tile), config)
            progress.advance(sum(map(len, files[number])))
    world.barrier()
    world.on_root(lambda: folder.publish(len(files)))


def _large_scales(mock: MockSurvey, rows: Array, world: World) -> Array:
    """The large scales at this rank's forests. In each round every rank does one job for all."""
    jobs, wanted = mock.blocks, world.allgather(rows)
    shells = mock.empty_shells(len(rows))
    with Progress(world, "large scales", len(jobs)) as progress:
        for first in range(0, len(jobs), world.size):
            batch = jobs[first : first + world.size]
            field = mock.shells(batch[world.rank]) if world.rank < len(batch) else None
            pieces = world.alltoall([None if field is None else field[..., theirs] for theirs in wanted])
            for job, piece in zip(batch, pieces, strict=False):
                shells[job.realisations, job.shells] = piece
            progress.advance(len(batch))
    return shells


def _destination(config: Config) -> Path:
    folder, *others = config.input.deltas
    looks_like_files = folder.is_file() or any(mark in folder.name.lower() for mark in ("*", "?", ".fit"))
    if others or looks_like_files:
        given = " ".join(map(str, config.input.deltas))
        raise LyapxError(f"lyapx-mock needs input.deltas to be one folder; got {given}")
    return folder


def _recipe(section: Mock) -> Recipe:
    """The named survey, with the keys that depart from it."""
    values = {field.name: getattr(section, field.name, None) for field in fields(Recipe)}
    changes = {name: value for name, value in values.items() if value is not None}
    if section.geometry and changes:
        raise LyapxError(f"mock.geometry fixes the survey, so mock.{min(changes)} must be left auto")
    return replace(DESI if section.survey == "desi" else BOSS, **changes)
