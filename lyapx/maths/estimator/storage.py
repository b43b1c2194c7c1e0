"""What is kept of each weighted forest: named arrays, in which the forests follow one another.

Files, messages and memory all hold the same arrays, so one description serves them all.

level_i/weights, level_i/data   The lower triangle of W, and u, on level i of the grid.
compact                         u on every level, then the local weights.
trace                           Tr W S_α.
noise_bias                      What the true noise adds to ⟨uᵗ S_α u⟩, beyond the noise in the weights.

A pairwise run has every level_i. A run with local weights has compact and trace, and level_0 for its sample.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.local.weights import Segments
from lyapx.maths.estimator.weighted_forests import WeightedForests, packed_size
from lyapx.maths.units import Array

# The name of an array, and the sorted indices of the forests whose part of it is wanted.
Request = tuple[str, Array]
Fetch = Callable[[Sequence[Request]], list[Array]]


def matrix_names(level: int) -> tuple[str, str]:
    """The arrays that hold W and u on a level."""
    return f"level_{level}/weights", f"level_{level}/data"


@dataclass(frozen=True, eq=False)
class Storage:
    """The arrays of n forests.

    Attributes:
        start, size: (n,) the finest cells that each forest covers.
        has_matrix: (n,) whether its W is kept.
        is_local: Whether the forests have local weights.
    """

    grids: VelocityGrids
    start: Array
    size: Array
    has_matrix: Array
    n_realisations: int
    is_local: bool

    @cached_property
    def segments(self) -> Segments:
        return Segments(self.grids)

    @property
    def names(self) -> list[str]:
        if self.is_local:
            return ["compact", "trace", "noise_bias", *matrix_names(0)]
        levels = range(len(self.grids.levels))
        return ["noise_bias", *(name for level in levels for name in matrix_names(level))]

    def cells(self, level: int, forests: Array) -> tuple[Array, Array]:
        """The first cell of each forest on a level, and how many it covers."""
        return self.grids.levels[level].extent(self.start[forests], self.size[forests])

    def compact_parts(self, forests: Array) -> tuple[Array, Array]:
        """Each (levels + 1, n): where u on each level, and last w, starts on its whole grid, and its length.

        Both count numbers: a cell holds one for each realisation, and a segment one for each k∥ band.
        """
        levels = range(len(self.grids.levels))
        data = np.array([self.cells(level, forests) for level in levels]) * self.n_realisations
        weights = np.array(self.segments.extent(self.start[forests], self.size[forests]))
        parts = np.concatenate([data, weights[None] * len(self.grids.bands.k_par)])
        return parts[:, 0], parts[:, 1]

    def lengths(self, name: str, forests: Array) -> Array:
        """(n,) how much of the first axis of an array each forest takes."""
        if name == "compact":
            return self.compact_parts(forests)[1].sum(axis=0)
        if name in ("trace", "noise_bias"):
            return np.ones(len(forests), np.int64)
        level, content = name.removeprefix("level_").split("/")
        size = np.where(self.has_matrix[forests], self.cells(int(level), forests)[1], 0)
        return packed_size(size) if content == "weights" else size

    def item(self, name: str) -> np.dtype:
        """The type and shape of one entry along the first axis of an array."""
        if name in ("trace", "noise_bias"):
            return np.dtype((np.float64, self.grids.bands.shape))
        return np.dtype((self.grids.dtype, (self.n_realisations,) if name.endswith("data") else ()))

    def empty(self, name: str, forests: Array) -> Array:
        """Room for some forests' part of an array."""
        return np.empty(self.lengths(name, forests).sum(), self.item(name))

    def nbytes(self, forests: Array, names: Sequence[str] | None = None) -> Array:
        """(n,) what each forest takes in some arrays. Default: in all."""
        sizes = [self.lengths(name, forests) * self.item(name).itemsize for name in names or self.names]
        return np.sum(sizes, axis=0)

    def fetch_matrices(self, wanted: Sequence[tuple[int, Array]], fetch: Fetch) -> list[WeightedForests]:
        """u and W for each level and sorted forests, in one call of `fetch`."""
        arrays = iter(fetch([(name, forests) for level, forests in wanted for name in matrix_names(level)]))
        return [
            self.unpacked(level, forests, weights=next(arrays), data=next(arrays))
            for level, forests in wanted
        ]

    def unpacked(self, level: int, forests: Array, *, weights: Array, data: Array) -> WeightedForests:
        """The forests whose arrays `matrix_names(level)` have been fetched."""
        start, size = self.cells(level, forests)
        return WeightedForests(indices=forests, start=start, size=size, weights=weights, data=data)


def fetch_from_memory(stored: Sequence[Mapping[str, Array]]) -> Fetch:
    """A `Fetch` from each forest's own arrays."""

    def fetch(requests: Sequence[Request]) -> list[Array]:
        return [np.concatenate([stored[index][name] for index in forests]) for name, forests in requests]

    return fetch
