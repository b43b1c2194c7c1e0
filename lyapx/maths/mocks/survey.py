"""Mock forests: a field with a known P3D, seen through a survey's pixels and noise."""

from functools import cached_property, reduce
from typing import NamedTuple

import healpy
import numpy as np
from scipy import fft

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.mocks.gas import Absorption, Gas
from lyapx.maths.mocks.hcds import joined
from lyapx.maths.mocks.large_scales import LargeScales, ShellBlock, ShellField
from lyapx.maths.mocks.observer import Observer
from lyapx.maths.mocks.recipe import InventedSurvey, Recipe
from lyapx.maths.mocks.sight_lines import Geometry
from lyapx.maths.mocks.small_scales import SmallScales
from lyapx.maths.mocks.spectrograph import Spectrograph, fine_grid
from lyapx.maths.preparation.absorbers import Absorbers
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array

FORESTS_PER_TILE = 80
_REALISATIONS_AT_ONCE = 4
_FINEST_ORDER = 12


class Tile(NamedTuple):
    """Some forests, and the absorbers in them that a catalogue lists."""

    forests: list[Forest]
    absorbers: Absorbers


class MockSurvey:
    """Computes a mock in two steps, each in independent pieces: `shells` by block, then `tile` by tile.

    Args:
        truth: The P3D of a Gaussian field, or a `Gas`.
        continuum_error: The rms of each coefficient of a polynomial that is added to every forest.
        untraced: With quasars that trace the field, the part of the truth's power that they do not trace. The
            sight lines must then reach as far as the gas does.

    Attributes:
        blocks: The pieces of the large scales.
        tiles: The sorted indices of the sight lines in each.
        absorption: None for a plain Gaussian field.
    """

    def __init__(
        self,
        geometry: Geometry,
        truth: P3D | Gas,
        *,
        seed: int,
        realisations: int,
        continuum_error: float,
        untraced: P3D | None = None,
    ) -> None:
        self._geometry = geometry
        self._observer = Observer(geometry, seed=seed, continuum_error=continuum_error)
        lines, p3d = geometry.sight_lines, untraced or truth
        self.absorption: Absorption | None = None
        if isinstance(truth, Gas):
            if truth.absorbers and realisations > 1:
                raise LyapxError("a mock with absorbers has just one realisation, as it has one catalogue")
            lines = lines if untraced else truth.reach(lines)
            self.absorption = Absorption(truth, lines, untraced=untraced, grid=fine_grid(lines), seed=seed)
            p3d = self.absorption.gaussian_power
        self.realisations = realisations
        self.n_forests = len(lines.vectors)
        self.large_scales = LargeScales(p3d, lines, seed)
        self.small_scales = SmallScales(p3d, lines, seed)
        self.blocks = self.large_scales.blocks(realisations)
        self.tiles = split_into_tiles(lines.vectors)
        self._k_par, self._grid = lines.k_par, fine_grid(lines)
        self._weights = self.small_scales.weights(self._grid).astype(np.float32)
        self._traced: ShellField | None = None

    def empty_shells(self, n_forests: int) -> Array:
        """Room for the large scales: (realisations, shells, fields, forests)."""
        shape = (self.realisations, len(self.large_scales.shells), len(self._shell_fields), n_forests)
        return np.empty(shape, np.float32)

    def shells(self, block: ShellBlock) -> Array:
        """One block of the large scales, at all the sight lines."""
        sums = [
            reduce(np.add, (part.compute(block) for part in parts)) for parts in self._shell_fields.values()
        ]
        return np.stack(sums, axis=2)

    def forests(self, indices: Array, shells: Array) -> list[Forest]:
        """The forests of one tile, given their large scales (realisations, shells, fields, len(indices))."""
        return self.tile(indices, shells).forests

    def tile(self, indices: Array, shells: Array) -> Tile:
        """The same, with their absorbers."""
        blanks = self._geometry.load(indices)
        spectrographs = [Spectrograph(forest, self._k_par, self._grid) for forest in blanks]
        # The weights of the redshift nodes add up to the growth, so each node takes the same long modes.
        growth = self.small_scales.growth(self.large_scales.shells).astype(np.float32)
        long_modes = fft.rfft(shells.transpose(2, 3, 0, 1) / growth, norm="forward")
        batch_starts = range(_REALISATIONS_AT_ONCE, self.realisations, _REALISATIONS_AT_ONCE)
        batches = np.split(long_modes, batch_starts, axis=2)
        short_modes = self.small_scales.coefficients(indices, [batch.shape[2] for batch in batches])
        added_modes = self._added_modes(indices, blanks)

        signals: list[list[Array]] = [[] for _ in blanks]
        listed: list[Absorbers] = []
        for batch, modes in zip(batches, short_modes, strict=True):
            long_of = dict(zip(self._shell_fields, batch, strict=True))
            modes[..., : batch.shape[-1]] += long_of["own"]
            weights = self._weights
            if self.absorption is not None:
                modes, listed = self._absorbed(modes, long_of, added_modes, indices=indices, blanks=blanks)
                weights = np.ones_like(weights[:1])
            elif added_modes is not None:
                modes += added_modes
            for line, spectrograph in enumerate(spectrographs):
                signals[line].append(spectrograph.observe(modes[:, line], weights))
        forests = [
            self._with_errors(forest, index, np.concatenate(signal))
            for forest, index, signal in zip(blanks, indices, signals, strict=True)
        ]
        return Tile(forests=forests, absorbers=joined(listed))

    def all_forests(self) -> list[Forest]:
        """Both steps in one process. The forests are in the order of the sight lines."""
        shells = self.empty_shells(self.n_forests)
        for block in self.blocks:
            shells[block.realisations, block.shells] = self.shells(block)
        forests = [forest for tile in self.tiles for forest in self.forests(tile, shells[..., tile])]
        return [forests[index] for index in np.argsort(np.concatenate(self.tiles))]

    @cached_property
    def _shell_fields(self) -> dict[str, list[ShellField]]:
        """The large-scale fields that a tile needs apart, each as the parts whose sum it is."""
        traced = [] if self._traced is None else [self._traced]
        if self.absorption is None:
            return {"own": [self.large_scales, *traced]}
        fields: dict[str, list[ShellField]] = {"own": [self.large_scales], "traced": traced}
        if (absorbers := self.absorption.absorbers) is not None:
            parts = [self.large_scales, *traced]
            fields["beta"] = [part.filtered(absorbers.beta_correction) for part in parts]
        return {name: parts for name, parts in fields.items() if parts}

    def _absorbed(
        self,
        modes: Array,
        long_of: dict[str, Array],
        added: Array | None,
        *,
        indices: Array,
        blanks: list[Forest],
    ) -> tuple[Array, list[Absorbers]]:
        """The Fourier series (1, lines, realisations, k) of the gas's δ, and the absorbers that are listed.

        The gas absorbs on the fine grid, before the spectrograph.
        """
        assert self.absorption is not None
        growth = self._weights.sum(axis=0)

        def on_grid(series: Array) -> Array:
            return fft.irfft(series, len(self._grid), norm="forward")

        gaussian = np.einsum("tlrc,tc->lrc", on_grid(modes), self._weights)
        traced: Array | float = 0.0
        if added is not None:
            added[..., : long_of["traced"].shape[-1]] += long_of["traced"]
            traced = growth * on_grid(added)
        delta, listed = self.absorption.contrast(gaussian, traced), []
        if "beta" in long_of:
            field = gaussian + traced + growth * on_grid(long_of["beta"])
            listed = self.absorption.add_absorbers(delta[:, 0], field[:, 0], indices, blanks)
        return fft.rfft(delta, norm="forward")[None, ..., : len(self._k_par)], listed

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

    `p3d` is that of a Gaussian field, or a `Gas`. For new fields on the same quasars, pass
    `InventedSurvey(recipe, seed)` and vary `seed` here.
    """
    geometry = InventedSurvey(survey, seed) if isinstance(survey, Recipe) else survey
    mock = MockSurvey(geometry, p3d, seed=seed, realisations=realisations, continuum_error=continuum_error)
    return mock.all_forests()
