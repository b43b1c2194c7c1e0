"""Null tests: correlate halves of the survey, or shuffled forests or tracers, and write null.h5."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.hdf5 import read_header
from lyapx.files.models import flux_power
from lyapx.files.null_results import write_null
from lyapx.files.px import read_px
from lyapx.files.spectra import read_index
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.measurement import Measurement
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracers import Tracers
from lyapx.maths.uncertainty.null_statistics import (
    NullResult,
    shuffle_test,
    shuffled_tracers_test,
    split_test,
    tracer_split_test,
)
from lyapx.maths.uncertainty.resampling import along_longest_axis
from lyapx.maths.units import Array
from lyapx.runtime import journal
from lyapx.runtime.lock import locked
from lyapx.runtime.provenance import make_header, output_path
from lyapx.runtime.world import World
from lyapx.stages import pipeline
from lyapx.stages.correlate import correlate

log = logging.getLogger("lyapx")

TESTS = ("sky", "snr", "z_quasar", "shuffle", "shuffle_tracers")
FEWEST_QUASARS = 4


def run(
    config: Config, world: World, tests: Sequence[str] | None = None, *, seed: int = 0
) -> dict[str, list[NullResult]]:
    """Run these tests on a finished run, and return the results of each (collective).

    The default is all of TESTS that the run allows.
    """
    start, directory = time.monotonic(), config.output.directory
    has_tracers = config.tracers.catalogue is not None
    if tests is None:
        tests = [test for test in TESTS if has_tracers or test != "shuffle_tracers"]
    if "shuffle_tracers" in tests and not has_tracers:
        raise LyapxError(
            "the test shuffle_tracers needs a run with tracers, but tracers.catalogue is not set"
        )
    for stage in ("decompose", "project", "correlate"):
        pipeline.require(config, stage, world)
    with locked(directory, world), journal.kept("null", directory, world):
        index, path = read_index(directory), directory / "null.h5"
        world.on_root(lambda: _check(path, index.catalogue))
        results, alike = {}, _with_zero_sum_of_run(config, world)
        for test in dict.fromkeys(tests):
            if test == "shuffle":
                results[test] = _shuffle(alike, world, index.catalogue, seed)
            elif test == "shuffle_tracers":
                results[test] = _shuffle_tracers(alike, world, seed)
            else:
                results[test] = _split(alike, world, index.catalogue, test)

        def write() -> None:
            seconds = time.monotonic() - start
            header = make_header(config, "null", world, blinding=index.blinding, seconds=seconds)
            kinds = {"covariance": config.errors.covariance, "p1d_covariance": p1d_kind(config)}
            write_null(path, results, header, **kinds, seed=seed)

        world.on_root(write)
    return results


def lower_half(catalogue: Array, test: str) -> Array:
    """(n,) whether each forest's quasar is below the median in S/N, in redshift, or along the footprint."""
    key = (
        along_longest_axis(unit_vectors(catalogue["ra"], catalogue["dec"]))
        if test == "sky"
        else catalogue[test]
    )
    quasar = np.unique(catalogue["quasar"], return_inverse=True)[1]
    mean = np.bincount(quasar, key) / np.bincount(quasar)
    # Quasars that tie are dealt out in a fixed order, which does not follow the sky.
    order = np.lexsort((np.random.default_rng(0).random(len(mean)), mean))
    if test != "sky" and mean.min() == mean.max():
        log.warning("null: every quasar has %s = %g, so that split is a random one", test, mean[0])
    return np.isin(quasar, order[: len(order) // 2])


def with_shuffled_redshifts(tracers: Tracers, seed: int) -> Tracers:
    """The same positions, weights and distribution in redshift."""
    return replace(tracers, z=np.random.default_rng(seed).permutation(tracers.z))


def _check(path: Path, catalogue: Array) -> None:
    if path.exists():
        read_header(path, "null")  # Refuses to replace any other kind of file.
    if (count := len(np.unique(catalogue["quasar"]))) < FEWEST_QUASARS:
        raise LyapxError(f"null tests need {FEWEST_QUASARS} or more quasars, and the run has {count}")


def _with_zero_sum_of_run(config: Config, world: World) -> Config:
    """Half of the forests no longer sum to zero, but they have lost the same function of wavelength."""
    choice = world.on_root(lambda: "no" if _finished_run(config)[0].zero_sum is None else "yes")
    return replace(config, systematics=replace(config.systematics, zero_sum=choice))


def _split(config: Config, world: World, catalogue: Array, test: str) -> list[NullResult]:
    lower = lower_half(catalogue, test)
    log.info("null: %s, %d forests against %d", test, lower.sum(), (~lower).sum())
    halves = [correlate(config, world, selected=half) for half in (lower, ~lower)]

    def test_on_root() -> list[NullResult]:
        whole, model = _finished_run(config)
        measured = [half for half in halves if half is not None]
        if whole.sky is None:
            # A run of format 1 is tested with the covariance that its fits have.
            measured = [replace(half, sky=None) for half in measured]
        # The halves are resampled if the whole is.
        if p1d_kind(config) != "resampled":
            measured = [replace(half, p1d_groups=None) for half in measured]
        kind, interleaved = config.errors.covariance, test != "sky"
        results = split_test(whole, measured, kind, model, interleaved=interleaved)
        if whole.tracers is not None:
            results += tracer_split_test(whole, measured, kind, model, interleaved=interleaved)
        return results

    return world.on_root(test_on_root)


def _shuffle(config: Config, world: World, catalogue: Array, seed: int) -> list[NullResult]:
    if len(config.bins.theta) == 1:
        return []
    log.info("null: shuffle")
    positions = np.random.default_rng(seed).permutation(np.c_[catalogue["ra"], catalogue["dec"]])
    shuffled = correlate(config, world, positions=positions)

    def test_on_root() -> list[NullResult]:
        assert shuffled is not None
        whole, model = _finished_run(config)
        return shuffle_test(whole, shuffled, config.errors.covariance, model)

    return world.on_root(test_on_root)


def _shuffle_tracers(config: Config, world: World, seed: int) -> list[NullResult]:
    log.info("null: shuffle_tracers")
    z_nodes = config.bins.bands.z
    tracers = world.on_root(lambda: read_tracers(config).tracers).between(z_nodes[0], z_nodes[-1])
    shuffled = correlate(config, world, tracers=with_shuffled_redshifts(tracers, seed))

    def test_on_root() -> list[NullResult]:
        assert shuffled is not None
        whole, model = _finished_run(config)
        return shuffled_tracers_test(whole, shuffled, config.errors.covariance, model)

    return world.on_root(test_on_root)


def p1d_kind(config: Config) -> str:
    """Where the run's covariance of P1D comes from, as in `SpectrumSource`."""
    errors, (whole, model) = config.errors, _finished_run(config)
    return SpectrumSource(whole, model, errors.covariance, p1d_covariance=errors.p1d_covariance).p1d_kind


def _finished_run(config: Config) -> tuple[Measurement, FluxPower]:
    """The run's px.h5, and the model that shapes its covariance.

    px.h5 may be blinded, and what `correlate` returns is not. So it must never be subtracted from that.
    """
    return read_px(output_path(config, "correlate")), flux_power(config.model).fiducial
