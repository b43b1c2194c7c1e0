"""The halo exchange: each tile's spectra are read by its home rank alone, and sent to the ranks that ask."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lyapx.files import spectra
from lyapx.maths.estimator.correlator import Forests
from lyapx.maths.estimator.grid import GridLadder
from lyapx.maths.estimator.spectra import Spectra
from lyapx.maths.units import Array
from lyapx.stages.world import World, wait

# A level of the grid, and the sorted catalogue rows wanted on it.
Request = tuple[int, Array]


class Halo:
    """Fetches spectra. `homes` (tiles,) is the rank that reads each tile."""

    def __init__(
        self, directory: Path, index: spectra.Index, ladder: GridLadder, world: World, homes: Array
    ) -> None:
        self._index, self._ladder = index, ladder
        self._folder = spectra.tile_folder(directory)
        self._world, self._homes = world, homes

    def exchange(self, wanted: Mapping[Any, Request]) -> dict[Any, Forests]:
        """The forests of each request, under the same name (collective).

        Every receive is posted before any rank sends, so no order of sending can deadlock. A rank holds
        only what it asked for, and the one message that it is sending.
        """
        world = self._world
        fetched = {name: Forests(rows, self._empty(level, rows)) for name, (level, rows) in wanted.items()}
        asked: list[list[tuple[int, int, Array]]] = [[] for _ in range(world.size)]
        local, receives = [], []
        for name, (level, rows) in wanted.items():
            for tile, first, last in self.runs(rows):
                home, target = int(self._homes[tile]), fetched[name].spectra.part(first, last)
                if home == world.rank:
                    local.append((tile, level, rows[first:last], target))
                else:
                    asked[home].append((tile, level, rows[first:last]))
                    receives += [world.comm.Irecv(buffer, home) for buffer in (target.weights, target.data)]
        requests = world.alltoall(asked)
        # Each rank starts with the next one, so that they do not all write to rank 0 first.
        for other in np.roll(np.arange(world.size), -world.rank):
            for tile, level, rows in requests[other]:
                message = self.read(tile, level, rows)
                for send in [world.comm.Isend(buffer, other) for buffer in (message.weights, message.data)]:
                    wait(send)
        for tile, level, rows, target in local:
            self.read(tile, level, rows, target)
        for receive in receives:
            wait(receive)
        return fetched

    def runs(self, rows: Array) -> Iterator[tuple[int, int, int]]:
        """(tile, first, last) such that rows[first:last] are in that tile."""
        cuts = np.searchsorted(rows, self._index.tile_edges)
        for tile in np.flatnonzero(np.diff(cuts)):
            yield int(tile), int(cuts[tile]), int(cuts[tile + 1])

    def read(self, tile: int, level: int, rows: Array, target: Spectra | None = None) -> Spectra:
        """Some forests of one tile, from its file."""
        first, last = self._index.tile_edges[tile : tile + 2]
        target = target or self._empty(level, rows)
        sizes = self._extent(level, np.arange(first, last))[1]
        spectra.read_spectra(self._folder, self._index.keys[tile], level, sizes, rows - first, target)
        return target

    def noise_bias(self, tile: int, rows: Array) -> Array:
        """(len(rows), N_z, N_k) for some forests of one tile."""
        (bias,) = spectra.read_columns(self._folder, self._index.keys[tile], "noise_bias")
        return bias[rows - self._index.tile_edges[tile]]

    def check_present(self, tile: int) -> None:
        """Fail now if a tile's file is gone, and not when its turn comes."""
        spectra.read_columns(self._folder, self._index.keys[tile])

    def _extent(self, level: int, rows: Array) -> tuple[Array, Array]:
        return self._ladder.levels[level].extent(self._index.start[rows], self._index.size[rows])

    def _empty(self, level: int, rows: Array) -> Spectra:
        return Spectra.empty(*self._extent(level, rows), self._index.n_realisations, self._ladder.dtype)
