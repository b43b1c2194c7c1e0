"""A mock's geometry, copied from real delta files."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import healpy
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.maths.forest import Forest
from lyapx.maths.mocks.sight_lines import SightLines
from lyapx.maths.mocks.spectrograph import highest_wavenumber
from lyapx.maths.units import SPEED_OF_LIGHT, Array
from lyapx.runtime.world import World
from lyapx.stages.ingest import Survey, ingest

_FORESTS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class CopiedSurvey:
    """Real forests, whose δ is to be replaced."""

    survey: Survey
    sight_lines: SightLines

    def load(self, rows: Array) -> list[Forest]:
        return self.survey.load(rows)


@contextmanager
def copied_survey(config: Config, scratch: Path, world: World) -> Iterator[CopiedSurvey]:
    """The forests of mock.geometry, as a run with this config would see them (collective)."""
    # No δ of theirs reaches the mock, so blind files may lend their geometry.
    source = replace(config.input, deltas=config.mock.geometry, allow_blinded=True)
    try:
        try:
            survey = ingest(
                replace(config, input=source, output=replace(config.output, directory=scratch)), world
            )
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
    vectors = healpy.ang2vec(np.pi / 2 - catalogue["dec"], catalogue["ra"])
    return SightLines(
        vectors, catalogue["v_first"].min(), catalogue["v_last"].max(), max(world.allgather(k_max))
    )
