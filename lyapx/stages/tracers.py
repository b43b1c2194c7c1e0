"""The configured catalogue of tracers, checked against the forests."""

import logging

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths.preparation.tracers import covered_share, misread_angles
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array

# A catalogue that reaches fewer of the forests than this gets a warning.
LOW_COVERAGE = 0.5

log = logging.getLogger("lyapx")


def check_early(config: Config, some_vectors: Array) -> None:
    """Raise for what would stop the stage correlate, as far as a few forests' positions (n, 3) show it."""
    if len(config.bins.theta) == 1:
        raise LyapxError("tracers.catalogue needs one or more θ bins, but bins.theta is only 0")
    tracers = read_tracers(config).tracers
    if not len(some_vectors):
        return
    _check_angles(config, tracers, some_vectors)
    if not covered_share(tracers, some_vectors, config.bins.theta[-1]):
        log.warning(
            "%s has no tracer near the first few forests: does it cover them?", config.tracers.catalogue
        )


def checked_tracers(config: Config, forest_vectors: Array) -> Tracers:
    """The tracers for forests at these positions (n, 3). What is wrong with them is logged, or raised."""
    catalogue, path, theta = read_tracers(config), config.tracers.catalogue, config.bins.theta[-1]
    for warning in catalogue.warnings:
        log.warning("%s", warning)
    _check_angles(config, catalogue.tracers, forest_vectors)
    share = covered_share(catalogue.tracers, forest_vectors, theta)
    if not share:
        raise LyapxError(
            f"{path} misses the forests' footprint: no tracer lies within θ = {theta:g} of a forest"
        )
    if share < LOW_COVERAGE:
        log.warning(
            "%s covers part of the footprint: %.0f%% of the forests have a tracer in reach", path, 100 * share
        )
    log.info("correlate: %s", catalogue.describe())
    return catalogue.tracers


def _check_angles(config: Config, tracers: Tracers, forest_vectors: Array) -> None:
    if mistake := misread_angles(tracers, forest_vectors, config.bins.theta[-1]):
        raise LyapxError(f"{config.tracers.catalogue} misses the forests: {mistake}. Both must be in degrees")
