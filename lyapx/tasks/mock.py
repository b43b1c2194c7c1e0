"""Write a mock survey: the truth is [model], the survey is [mock], and the files go to input.deltas.

If tracers.catalogue names a file, the quasars trace the field, and their catalogue goes there. If
mock.spectra names a folder, raw spectra go there, from which picca and QSOnic can make deltas.
With mock.absorbers, the DLAs that a survey would find go to cuts.dla_catalogue.
"""

import logging
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path

import healpy
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.config.options import options_of
from lyapx.files.config.sections.mock import Mock
from lyapx.files.mock_deltas import MockFolder, is_mock_dla_catalogue
from lyapx.files.mock_spectra import SpectraFolder
from lyapx.files.models import mock_truth
from lyapx.maths.forest import Forest
from lyapx.maths.mocks import BOSS, DESI, Gas, InventedSurvey, Recipe
from lyapx.maths.mocks.hcds import joined
from lyapx.maths.mocks.quasars import Population, QuasarMock
from lyapx.maths.mocks.sight_lines import Geometry, SightLines
from lyapx.maths.mocks.spectrograph import highest_wavenumber
from lyapx.maths.mocks.survey import MockSurvey
from lyapx.maths.preparation.absorbers import Absorbers
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.terms.sky import SkyResidual
from lyapx.maths.units import SPEED_OF_LIGHT, Array
from lyapx.runtime.lock import locked
from lyapx.runtime.progress import Progress
from lyapx.runtime.world import World
from lyapx.stages.ingest import Survey, ingest
from lyapx.version import __version__

log = logging.getLogger("lyapx")

_FEWEST_FILES, _MOST_TILES_PER_FILE = 8, 8
_FORESTS_AT_ONCE = 256
# A bounded flux that misses the model's spectra by more than this fraction gets a warning.
_TOLERATED_MISS = 0.02


def run(config: Config, world: World, *, resume: bool = False) -> None:
    """Collective. The files do not depend on the number of ranks, nor on whether the mock was resumed."""
    if resume and (config.mock.geometry or config.mock.spectra is not None):
        raise LyapxError("a mock with mock.geometry or mock.spectra cannot be resumed. Leave out --resume")
    folder = MockFolder(
        _destination(config), catalogue=config.tracers.catalogue, dla_catalogue=_dla_catalogue(config)
    )
    theory = mock_truth(config, warn=world.is_root)
    recipe = _with_sky(_recipe(config.mock), theory, config)
    truth = _with_gas(theory, config)
    population = _population(config, recipe, truth)
    settings = _settings(config)
    with locked(folder.path, world), ExitStack() as stack:
        kept = world.on_root(lambda: folder.prepare(settings, resume=resume))
        if resume:
            log.info("keeping %d files of an interrupted mock with these settings", len(kept))
        spectra = stack.enter_context(_raw_spectra(config, recipe, world))
        if population is None:
            geometry = stack.enter_context(_geometry(config, recipe, folder.scratch, world))
            mock = MockSurvey(
                geometry,
                truth,
                seed=config.mock.seed,
                realisations=config.mock.realisations,
                continuum_error=config.mock.continuum_error,
            )
        else:
            mock = _quasar_mock(population, config, world)
        if isinstance(truth, Gas):
            config = replace(config, model=replace(config.model, **truth.departures))
            if world.is_root:
                _report_gas(truth, mock)
        world.on_root(lambda: folder.begin(settings))
        n_files, absorbers = _write_forests(mock, folder, spectra, config, world, kept=kept)
        tracers = mock.tracers if isinstance(mock, QuasarMock) else None
        world.on_root(lambda: folder.publish(n_files, tracers, absorbers))
    log.info("wrote %d forests to %s", mock.n_forests, folder.path)
    if tracers is not None:
        log.info("wrote %d quasars to %s", len(tracers), folder.catalogue)
    if folder.dla_catalogue is not None:
        log.info("wrote %d DLAs to %s", len(absorbers.id), folder.dla_catalogue)


def _settings(config: Config) -> str:
    """All that the files depend on. The model's own files count by their content."""
    model = config.by_content(f"model.{key}" for key in options_of(config.model))
    return f"{__version__}\n{config.text()}\n{model}"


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
    if section.realisations > 1 and (section.photon_noise or section.diff):
        key = "photon_noise" if section.photon_noise else "diff"
        raise LyapxError(f"mock.{key} needs mock.realisations = 1: a file has one IVAR and one DIFF for all")
    if section.spectra is not None:
        if section.geometry or section.realisations > 1:
            raise LyapxError("mock.spectra needs one realisation, and no mock.geometry")
        changes = {"has_continua": True, "resolution_matrix": True} | changes
    elif unused := changes.keys() & {"continuum_diversity", "line_shift"}:
        raise LyapxError(f"mock.{min(unused)} shapes the raw spectra, so it needs mock.spectra")
    if section.geometry and changes:
        raise LyapxError(f"mock.geometry fixes the survey, so mock.{min(changes)} must be left auto")
    return replace(DESI if section.survey == "desi" else BOSS, **changes)


def _with_sky(recipe: Recipe, truth: Theory, config: Config) -> Recipe:
    """The recipe with the model's sky residual, whose amplitudes are at the nodes of bins.z."""
    sky = truth.term(SkyResidual)
    if not sky.sky_amplitude:
        return recipe
    if config.mock.geometry:
        raise LyapxError("mock.geometry copies no plates, so model.sky_amplitude must be 0")
    amplitudes = sky.sky_amplitude.at_nodes(len(config.bins.z), "sky_amplitude")
    return replace(
        recipe, sky_amplitude=tuple(amplitudes), sky_z=tuple(config.bins.z), sky_field=sky.sky_field
    )


@contextmanager
def _raw_spectra(config: Config, recipe: Recipe, world: World) -> Iterator[SpectraFolder | None]:
    """The folder mock.spectra, if it is set. The forests that it is given are written out at the end."""
    if config.mock.spectra is None:
        yield None
        return
    spectra = SpectraFolder(config.mock.spectra, recipe, seed=config.mock.seed)
    catalogues = {
        "tracers.catalogue": config.tracers.catalogue,
        "cuts.dla_catalogue": config.cuts.dla_catalogue,
    }
    spectra.check_apart_from(_destination(config), catalogues)
    with locked(spectra.path, world):
        world.on_root(spectra.prepare)
        yield spectra
        rows = world.each(spectra.write_cell, world.on_root(spectra.cells))
        world.on_root(lambda: spectra.publish(rows))
    log.info("wrote the raw spectra to %s", spectra.path)


# The gas


def _with_gas(theory: Theory, config: Config) -> Theory | Gas:
    """The theory, with whatever [mock] adds to a Gaussian field."""
    section = config.mock
    if section.flux == "gaussian" and not (section.metals or section.absorbers):
        return theory
    return Gas(
        theory,
        bounded=section.flux == "bounded",
        metals=section.metals,
        absorbers=section.absorbers,
        completeness=0.0 if config.cuts.dla_catalogue is None else section.absorber_completeness,
    )


def _dla_catalogue(config: Config) -> Path | None:
    """Where the mock lists its DLAs, if anywhere."""
    path = config.cuts.dla_catalogue
    if path is None or config.mock.absorbers:
        return path
    if is_mock_dla_catalogue(path):
        raise LyapxError(
            f"cuts.dla_catalogue is {path}, which lists the DLAs of an earlier mock. This one would have "
            "none, so set it to none, or mock.absorbers = yes"
        )
    return None


def _report_gas(gas: Gas, mock: MockSurvey) -> None:
    """Say how the truth differs from [model]."""
    if gas.departures:
        keys = ", ".join(f"{key} = {value:.3g}" for key, value in gas.departures.items())
        log.info("the mock's gas has, in place of the model's: %s", keys)
    if mock.absorption is None or (flux := mock.absorption.flux) is None:
        return
    if (miss := flux.largest_miss()) > _TOLERATED_MISS:
        log.warning(
            "no flux between 0 and 1 has all of the model's spectrum: the mock's is off by up to %.0f%%",
            100 * miss,
        )
    if flux.traced_fraction < 1 - _TOLERATED_MISS:
        log.warning(
            "the quasars are too dense for a flux between 0 and 1: their cross-power with the forests falls "
            "to %.0f%% of the model's at the lowest redshift. Lower mock.density or mock.tracers_per_forest",
            100 * flux.traced_fraction,
        )


# Quasars that trace the field


def _population(config: Config, recipe: Recipe, truth: Theory | Gas) -> Population | None:
    """What draws them, or None if there is to be no catalogue."""
    section = config.mock
    if config.tracers.catalogue is None:
        return None
    fixes_the_quasars = {
        "geometry": bool(section.geometry),
        "realisations": section.realisations > 1,
        "survey_seed": section.survey_seed not in (None, section.seed),
    }
    for key, is_set in fixes_the_quasars.items():
        if is_set:
            raise LyapxError(
                f"mock.{key} keeps the quasars in place whatever the field, so they cannot trace it. "
                "Leave it out, or set tracers.catalogue = none"
            )
    return Population(recipe, truth, tracers_per_forest=section.tracers_per_forest, seed=section.seed)


def _quasar_mock(population: Population, config: Config, world: World) -> QuasarMock:
    if world.is_root and not population.power.is_exact:
        log.warning(
            "the quasars are too dense for the model: above k_perp = %.0f or k_par = %.2g, their cross-power "
            "with the forests falls to %.0f%% of the model's. Lower mock.density or mock.tracers_per_forest",
            population.power.field.k_perp_max / 3,
            population.power.field.k_par_max / 3,
            100 * population.power.small_scale_fraction,
        )
    log.info("drawing the quasars")
    drawn = world.each(population.draw, population.blocks)
    return QuasarMock(population, drawn, continuum_error=config.mock.continuum_error)


# Quasars that do not


@dataclass(frozen=True, eq=False)
class CopiedSurvey:
    """Real forests, whose δ is to be replaced."""

    survey: Survey
    sight_lines: SightLines

    def load(self, indices: Array) -> list[Forest]:
        return self.survey.load(indices)


@contextmanager
def _geometry(config: Config, recipe: Recipe, scratch: Path, world: World) -> Iterator[Geometry]:
    """The recipe's survey, or the forests of mock.geometry as a run with this config would see them."""
    section = config.mock
    if not section.geometry:
        yield InventedSurvey(recipe, section.seed if section.survey_seed is None else section.survey_seed)
        return
    # No δ of theirs reaches the mock, so blind files may lend their geometry.
    source = replace(
        config,
        input=replace(config.input, deltas=section.geometry, allow_blinded=True),
        cuts=replace(config.cuts, dla_catalogue=None) if section.absorbers else config.cuts,
        output=replace(config.output, directory=scratch),
    )
    try:
        try:
            survey = ingest(source, world)
        except LyapxError as error:
            raise LyapxError(str(error).replace("input.deltas", "mock.geometry")) from None
        yield CopiedSurvey(survey, _sight_lines(survey, world))
    finally:
        if world.is_root:
            shutil.rmtree(scratch, ignore_errors=True)


def _sight_lines(survey: Survey, world: World) -> SightLines:
    catalogue, k_max = survey.catalogue, 0.0
    for first in world.share(range(0, len(catalogue), _FORESTS_AT_ONCE)):
        for forest in survey.load(np.arange(first, min(first + _FORESTS_AT_ONCE, len(catalogue)))):
            wavelength, _, step = forest.native_pixels()
            width = SPEED_OF_LIGHT * np.min(step / wavelength)
            k_max = max(k_max, highest_wavenumber(float(np.min(forest.resolution)), width))
    return SightLines(
        vectors=healpy.ang2vec(np.pi / 2 - catalogue["dec"], catalogue["ra"]),
        v_first=catalogue["v_first"].min(),
        v_last=catalogue["v_last"].max(),
        k_max=max(world.allgather(k_max)),
    )


# The forests


def _write_forests(
    mock: MockSurvey,
    folder: MockFolder,
    spectra: SpectraFolder | None,
    config: Config,
    world: World,
    *,
    kept: dict[int, Absorbers],
) -> tuple[int, Absorbers]:
    """Each rank writes some of the files, which then wait to be published.

    Those in `kept` are written already. Returns how many there are, and the absorbers that a catalogue lists.
    """
    size = int(np.clip(len(mock.tiles) // _FEWEST_FILES, 1, _MOST_TILES_PER_FILE))
    tiles_of_file = [mock.tiles[first : first + size] for first in range(0, len(mock.tiles), size)]
    n_forests = [sum(len(tile) for tile in tiles) for tiles in tiles_of_file]
    missing = [number for number in range(len(tiles_of_file)) if number not in kept]
    my_files = world.share(missing, costs=[n_forests[number] for number in missing])
    my_tiles = [tile for number in my_files for tile in tiles_of_file[number]]
    indices = np.sort(np.concatenate(my_tiles)) if my_tiles else np.zeros(0, int)

    shells = _large_scales(mock, indices, world)
    listed = []
    with Progress(world, "small scales and spectra", len(indices)) as progress:
        for number in my_files:
            tiles = [
                mock.tile(each, shells[..., indices.searchsorted(each)]) for each in tiles_of_file[number]
            ]
            forests = [forest for tile in tiles for forest in tile.forests]
            listed.append(joined([tile.absorbers for tile in tiles]))
            folder.write(number, forests, config, listed[-1])
            if spectra is not None:
                spectra.add(number, forests)
            progress.advance(n_forests[number])
    return len(tiles_of_file), joined([*kept.values(), *world.allgather(joined(listed))])


def _large_scales(mock: MockSurvey, indices: Array, world: World) -> Array:
    """(realisations, shells, fields, len(indices)). In each round, every rank computes one block for all."""
    wanted = world.allgather(indices)
    shells = mock.empty_shells(len(indices))
    with Progress(world, "large scales", len(mock.blocks)) as progress:
        for first in range(0, len(mock.blocks), world.size):
            blocks = mock.blocks[first : first + world.size]
            field = mock.shells(blocks[world.rank]) if world.rank < len(blocks) else None
            pieces = world.alltoall([None if field is None else field[..., theirs] for theirs in wanted])
            for block, piece in zip(blocks, pieces, strict=False):
                shells[block.realisations, block.shells] = piece
            progress.advance(len(blocks))
    return shells
