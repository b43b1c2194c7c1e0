"""The four stages in order: skip what is up to date, refuse what is not, and clear what a kill left."""

import itertools
import logging
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import STAGES, Config
from lyapx.files.hdf5 import PARTIAL_SUFFIX, DamagedFileError, read_header
from lyapx.files.tiles import content_key
from lyapx.runtime import journal
from lyapx.runtime.freshness import Freshness, State, file_changes, ranks
from lyapx.runtime.lock import locked
from lyapx.runtime.provenance import OUTPUTS, output_path
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")

NEEDS = {
    "decompose": (),
    "project": ("decompose",),
    "correlate": ("decompose", "project"),
    "convert": ("correlate",),
}
TILE_FOLDERS = {"project": "spectra/tiles", "correlate": "sums"}


def run(config: Config, world: World, stages: Collection[str] = STAGES, *, force: bool = False) -> None:
    """Bring these stages up to date (collective). `force` makes them again from nothing."""
    with locked(config.output.directory, world), journal.listening("checks") as checks:
        freshness = Freshness(config, world, remember=True)
        # Mistakes in the config and foreign files in the way show first: the checksums can take minutes.
        outdated = [stage for stage in stages if not freshness.matches_config(stage) or force]
        if outdated:
            world.on_root(lambda: check(config, outdated))
        if "project" in stages:
            freshness.inputs()
        states = {stage: freshness.state(stage) for stage in STAGES if stage in stages}
        pending = _pending(states, stages, force)
        if set(pending) - set(outdated):
            world.on_root(lambda: check(config, pending))
        for needed in _needed_by(pending):
            if needed not in stages:
                freshness.require(needed)
        world.on_root(lambda: _remove_partial_files(config.output.directory))
        before_any_stage = list(checks.warnings)
        for stage, state in states.items():
            if stage not in pending:
                log.info("%s: up to date, skipped", stage)
                continue
            if state.verdict in ("stale", "damaged"):
                log.info("%s: %s", stage, state.reason)
            # The basis outlives most changes to the config, and so would warnings about that.
            earlier = [] if stage == "decompose" else before_any_stage
            key = None if force else _work_key(config, world, stage, freshness)
            with journal.kept(stage, config.output.directory, world, key=key, earlier=earlier):
                if state.verdict == "damaged" and world.is_root:
                    _set_aside(output_path(config, stage))
                _make(config, world, stage, force)
            if stage == "project":
                _check_inputs_held_still(config, world, freshness.inputs())


def require(config: Config, stage: str, world: World) -> None:
    """Raise, naming the key or file that differs, unless a stage's output is up to date (collective)."""
    Freshness(config, world).require(stage)


def check(config: Config, pending: Collection[str], *, needs_deltas: bool = True) -> None:
    """Raise if the config has a mistake that would stop these stages, a later one or a fit (serial)."""
    from lyapx.stages import preflight  # Commands that run no stage should not wait for its imports.

    preflight.check(config, pending, needs_deltas=needs_deltas)


def status(config: Config, world: World) -> dict[str, State]:
    """The state of each stage (collective). Nothing is written."""
    freshness = Freshness(config, world)
    states = {stage: freshness.state(stage) for stage in STAGES}
    if states["convert"].done and not states["correlate"].done:
        states["convert"] = State("stale", "px.h5 has to be made again first")
    return states


def plan(config: Config, stages: Collection[str], *, force: bool = False) -> list[str]:
    """Which of these stages `run` would make. Raises if one needs another that is neither done nor listed."""
    states = status(config, World())
    pending = _pending(states, stages, force)
    for needed in _needed_by(pending):
        states[needed].require(needed)
    return pending


def _pending(states: dict[str, State], stages: Collection[str], force: bool) -> list[str]:
    pending = [stage for stage in STAGES if stage in stages and (force or not states[stage].done)]
    if "correlate" in pending and "convert" in stages and "convert" not in pending:
        pending.append("convert")
    return pending


def _needed_by(pending: list[str]) -> list[str]:
    """The stages whose output must be there already."""
    return [needed for stage in pending for needed in NEEDS[stage] if needed not in pending]


def count_tiles(config: Config, stage: str) -> int:
    """How many tile files a stage has left on disk."""
    if stage not in TILE_FOLDERS:
        return 0
    return sum(1 for _ in (config.output.directory / TILE_FOLDERS[stage]).glob("*/*.h5"))


def _set_aside(path: Path) -> None:
    """A file that cannot be read cannot be shown to be lyapx's own, so it is kept under another name."""
    names = (path.with_name(f"{path.name}.damaged-{number}") for number in itertools.count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    log.warning("the unreadable %s is kept as %s", path.name, kept)


def _work_key(config: Config, world: World, stage: str, freshness: Freshness) -> str | None:
    """A hash of what a stage that can be resumed depends on (collective). None for the others."""
    if stage not in TILE_FOLDERS:
        return None
    deltas = freshness.inputs() if stage == "project" else None
    index = output_path(config, "project")
    return world.on_root(lambda: content_key(config.settings(stage), deltas or read_header(index).inputs))


def _make(config: Config, world: World, stage: str, force: bool) -> None:
    module = import_module(f"lyapx.stages.{stage}")
    path = output_path(config, stage)
    start = time.monotonic()
    log.info("%s: started on %s", stage, ranks(1 if stage == "convert" else world.size))
    if stage == "project":
        # The index vouches for the tiles, which are about to change.
        world.on_root(lambda: path.unlink(missing_ok=True))
    if force and stage in TILE_FOLDERS:
        world.on_root(lambda: module.discard(config))
    if stage == "convert":
        world.on_root(lambda: module.run(config, World()))
    else:
        with _repairable(config):
            module.run(config, world)
    world.barrier()
    log.info("%s: wrote %s in %.1f s", stage, path, time.monotonic() - start)


@contextmanager
def _repairable(config: Config) -> Iterator[None]:
    """Remove a tile that proves damaged, and the index that vouches for it, so that a rerun makes it anew."""
    try:
        yield
    except DamagedFileError as error:
        for stage, folder in TILE_FOLDERS.items():
            if error.path is not None and error.path.is_relative_to(config.output.directory / folder):
                output_path(config, stage).unlink(missing_ok=True)
                error.path.unlink(missing_ok=True)
                raise LyapxError(f"{error}. Run lyapx-run or lyapx-submit again to repair it") from error
        raise


def _check_inputs_held_still(config: Config, world: World, before: dict[str, str]) -> None:
    """The index records the checksums at the end of the stage. They must be those of what was read."""

    def check() -> None:
        path = output_path(config, "project")
        if changes := file_changes(before, read_header(path).inputs):
            path.unlink()
            raise LyapxError(f"the input changed while it was being read: {changes}. Run again")

    world.on_root(check)


def _remove_partial_files(directory: Path) -> None:
    patterns = [f".{name}.*" for name in OUTPUTS.values() if "/" not in name]
    for pattern in [*patterns, "..lyapx-*", "spectra/**/.*", "sums/**/.*"]:
        for path in directory.glob(pattern + PARTIAL_SUFFIX):
            path.unlink(missing_ok=True)
