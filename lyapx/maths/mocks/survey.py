"""Mock forests: a Gaussian field with a known P3D, seen through a survey's pixels and noise."""

from dataclasses import replace

import healpy
import numpy as np
from scipy import fft

from lyapx.maths.forest import Forest
from lyapx.maths.mocks.large_scales import LargeScales
from lyapx.maths.mocks.recipe import InventedSurvey, Recipe
from lyapx.maths.mocks.sight_lines import Geometry, Stream, generator
from lyapx.maths.mocks.small_scales import SmallScales
from lyapx.maths.mocks.spectrograph import Spectrograph, continuum_shapes, fine_grid
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array

FORESTS_PER_TILE = 80
_REALISATIONS_AT_ONCE = 4


class MockSurvey:
    """Computes a mock in two steps, each in independent pieces: the jobs of `large_scales`, then `tiles`.

    `continuum_error` is the rms of each coefficient of a polynomial that is added to every forest.
    """

    def __init__(
        self, geometry: Geometry, p3d: P3D, *, seed: int, realisations: int, continuum_error: float
    ) -> None:
        self._geometry, self._seed, self._continuum_error = geometry, seed, continuum_error
        lines = geometry.sight_lines
        self.realisations = realisations
        self.large_scales = LargeScales(p3d, lines, seed)
        self.small_scales = SmallScales(p3d, lines, seed)
        self.tiles = split_into_tiles(lines.vectors)
        self._k_par, self._grid = lines.k_par, fine_grid(lines)
        self._weights = self.small_scales.weights(self._grid).astype(np.float32)

    def empty_shells(self, n_forests: int) -> Array:
        """Room for the large scales: (realisations, shells, forests)."""
        return np.empty((self.realisations, len(self.large_scales.shells), n_forests), np.float32)

    def forests(self, rows: Array, shells: Array) -> list[Forest]:
        """The forests of one tile, given their large scales (realisations, shells, len(rows))."""
        blanks = self._geometry.load(rows)
        spectrographs = [Spectrograph(forest, self._k_par, self._grid) for forest in blanks]
        # The weights of the redshift nodes add up to the growth, so each node takes the same long modes.
        growth = self.small_scales.growth(self.large_scales.shells).astype(np.float32)
        long_modes = fft.rfft(shells.transpose(2, 0, 1) / growth, norm="forward")
        batches = np.split(
            long_modes, range(_REALISATIONS_AT_ONCE, self.realisations, _REALISATIONS_AT_ONCE), 1
        )
        short_modes = self.small_scales.coefficients(rows, [batch.shape[1] for batch in batches])
        signals = []
        for batch, modes in zip(batches, short_modes, strict=True):
            modes[..., : batch.shape[-1]] += batch
            signals.append([s.observe(modes[:, i], self._weights) for i, s in enumerate(spectrographs)])
        return [
            self._with_errors(forest, row, np.concatenate(parts))
            for forest, row, *parts in zip(blanks, rows, *signals, strict=True)
        ]

    def _with_errors(self, forest: Forest, row: int, signal: Array) -> Forest:
        shapes, n = continuum_shapes(forest), len(forest.wavelength)
        white = generator(self._seed, Stream.NOISE, row).standard_normal((len(signal), n + len(shapes)))
        delta = signal + white[:, :n] * np.sqrt(np.where(forest.usable, forest.noise, 0))
        delta += self._continuum_error * white[:, n:] @ shapes
        delta = (delta * forest.usable).astype(np.float32)
        return replace(forest, delta=delta if self.realisations > 1 else delta[0])


def split_into_tiles(vectors: Array) -> list[Array]:
    """The sorted rows in each of some nested HEALPix cells, which are divided until they are small."""
    cells = healpy.vec2pix(2**12, *vectors.T, nest=True)
    tiles, pending = [], [(np.arange(len(cells)), 24)]
    while pending:
        rows, shift = pending.pop()
        if len(rows) <= FORESTS_PER_TILE or shift < 0:
            tiles.append(rows)
        else:
            labels = cells[rows] >> shift
            pending += [(rows[labels == label], shift - 1) for label in np.unique(labels)]
    return tiles


def mock_forests(
    survey: Recipe | Geometry, p3d: P3D, *, seed: int = 1, realisations: int = 1, continuum_error: float = 0.0
) -> list[Forest]:
    """A mock in memory. With several realisations, each `delta` is (realisations, pixels).

    For new fields on the same quasars, pass `InventedSurvey(recipe, seed)` and vary `seed` here.
    """
    geometry = InventedSurvey(survey, seed) if isinstance(survey, Recipe) else survey
    mock = MockSurvey(geometry, p3d, seed=seed, realisations=realisations, continuum_error=continuum_error)
    shells = mock.empty_shells(len(geometry.sight_lines.vectors))
    for job in mock.large_scales.jobs(realisations):
        shells[job.realisations, job.shells] = mock.large_scales.compute(job)
    forests = [forest for rows in mock.tiles for forest in mock.forests(rows, shells[..., rows])]
    return [forests[index] for index in np.argsort(np.concatenate(mock.tiles))]
