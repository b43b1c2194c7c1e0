"""Mock forests: a Gaussian field with a known P3D, seen through a survey's pixels and noise."""

import healpy
import numpy as np
from scipy import fft

from lyapx.maths.forest import Forest
from lyapx.maths.mocks.large_scales import LargeScales, ShellBlock
from lyapx.maths.mocks.observer import Observer
from lyapx.maths.mocks.recipe import InventedSurvey, Recipe
from lyapx.maths.mocks.sight_lines import Geometry
from lyapx.maths.mocks.small_scales import SmallScales
from lyapx.maths.mocks.spectrograph import Spectrograph, fine_grid
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array

FORESTS_PER_TILE = 80
_REALISATIONS_AT_ONCE = 4
_FINEST_ORDER = 12


class MockSurvey:
    """Computes a mock in two steps, each in independent pieces: `shells` by block, then `forests` by tile.

    `continuum_error` is the rms of each coefficient of a polynomial that is added to every forest.

    Attributes:
        blocks: The pieces of the large scales.
        tiles: The sorted indices of the sight lines in each.
    """

    def __init__(
        self, geometry: Geometry, p3d: P3D, *, seed: int, realisations: int, continuum_error: float
    ) -> None:
        self._geometry = geometry
        self._observer = Observer(geometry, seed=seed, continuum_error=continuum_error)
        lines = geometry.sight_lines
        self.realisations = realisations
        self.n_forests = len(lines.vectors)
        self.large_scales = LargeScales(p3d, lines, seed)
        self.small_scales = SmallScales(p3d, lines, seed)
        self.blocks = self.large_scales.blocks(realisations)
        self.tiles = split_into_tiles(lines.vectors)
        self._k_par, self._grid = lines.k_par, fine_grid(lines)
        self._weights = self.small_scales.weights(self._grid).astype(np.float32)

    def empty_shells(self, n_forests: int) -> Array:
        """Room for the large scales: (realisations, shells, forests)."""
        return np.empty((self.realisations, len(self.large_scales.shells), n_forests), np.float32)

    def shells(self, block: ShellBlock) -> Array:
        """One block of the large scales, at all the sight lines."""
        return self.large_scales.compute(block)

    def forests(self, indices: Array, shells: Array) -> list[Forest]:
        """The forests of one tile, given their large scales (realisations, shells, len(indices))."""
        blanks = self._geometry.load(indices)
        spectrographs = [Spectrograph(forest, self._k_par, self._grid) for forest in blanks]
        # The weights of the redshift nodes add up to the growth, so each node takes the same long modes.
        growth = self.small_scales.growth(self.large_scales.shells).astype(np.float32)
        long_modes = fft.rfft(shells.transpose(2, 0, 1) / growth, norm="forward")
        batch_starts = range(_REALISATIONS_AT_ONCE, self.realisations, _REALISATIONS_AT_ONCE)
        batches = np.split(long_modes, batch_starts, axis=1)
        short_modes = self.small_scales.coefficients(indices, [batch.shape[1] for batch in batches])
        added_modes = self._added_modes(indices, blanks)

        signals: list[list[Array]] = [[] for _ in blanks]
        for batch, modes in zip(batches, short_modes, strict=True):
            modes[..., : batch.shape[-1]] += batch
            if added_modes is not None:
                modes += added_modes
            for line, spectrograph in enumerate(spectrographs):
                signals[line].append(spectrograph.observe(modes[:, line], self._weights))
        return [
            self._with_errors(forest, index, np.concatenate(signal))
            for forest, index, signal in zip(blanks, indices, signals, strict=True)
        ]

    def all_forests(self) -> list[Forest]:
        """Both steps in one process. The forests are in the order of the sight lines."""
        shells = self.empty_shells(self.n_forests)
        for block in self.blocks:
            shells[block.realisations, block.shells] = self.shells(block)
        forests = [forest for tile in self.tiles for forest in self.forests(tile, shells[..., tile])]
        return [forests[index] for index in np.argsort(np.concatenate(self.tiles))]

    def _added_modes(self, indices: Array, blanks: list[Forest]) -> Array | None:
        """(len(indices), 1, k) Fourier coefficients of any part of δ / growth that is not Gaussian."""
        return None

    def _with_errors(self, forest: Forest, index: int, signal: Array) -> Forest:
        """The forest with δ = signal (realisations, pixels) + noise + continuum errors."""
        return self._observer.observe(forest, index, signal)


def split_into_tiles(vectors: Array) -> list[Array]:
    """The sorted indices in each of some nested HEALPix cells, which are halved until they are small."""
    cells = healpy.vec2pix(2**_FINEST_ORDER, *vectors.T, nest=True)
    tiles = []
    # Dropping the last bits of a nested cell's number gives a larger cell that holds it.
    pending = [(np.arange(len(cells)), 2 * _FINEST_ORDER)]
    while pending:
        indices, dropped_bits = pending.pop()
        if len(indices) <= FORESTS_PER_TILE or dropped_bits < 0:
            tiles.append(indices)
        else:
            labels = cells[indices] >> dropped_bits
            pending += [(indices[labels == label], dropped_bits - 1) for label in np.unique(labels)]
    return tiles


def mock_forests(
    survey: Recipe | Geometry, p3d: P3D, *, seed: int = 1, realisations: int = 1, continuum_error: float = 0.0
) -> list[Forest]:
    """A mock in memory. With several realisations, each `delta` is (realisations, pixels).

    For new fields on the same quasars, pass `InventedSurvey(recipe, seed)` and vary `seed` here.
    """
    geometry = InventedSurvey(survey, seed) if isinstance(survey, Recipe) else survey
    mock = MockSurvey(geometry, p3d, seed=seed, realisations=realisations, continuum_error=continuum_error)
    return mock.all_forests()
