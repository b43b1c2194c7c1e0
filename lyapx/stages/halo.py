"""The halo exchange: each tile's arrays are read by its home rank alone, and sent to the ranks that ask."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lyapx.files import spectra
from lyapx.maths.estimator.storage import Fetch, Request, Storage
from lyapx.maths.estimator.weighted_forests import offsets
from lyapx.maths.units import Array
from lyapx.runtime.world import World, wait


def deal(costs: Array, n_ranks: int) -> list[Array]:
    """Each rank's tiles. Ranks wait for one another in every round, so a round gets tiles of like cost."""
    order = np.argsort(-costs, kind="stable")
    return [order[rank::n_ranks] for rank in range(n_ranks)]


class Halo:
    """Fetches the arrays of weighted forests.

    A tile's home is the rank that has it among its `shares`, and will need all of it. The others go in turn.
    """

    def __init__(
        self,
        directory: Path,
        index: spectra.Index,
        storage: Storage,
        world: World,
        *,
        shares: Sequence[Array] = (),
    ) -> None:
        self._index, self._storage = index, storage
        self._folder = spectra.tile_folder(directory)
        self._world = world
        self._homes = np.arange(len(index.keys)) % world.size
        for rank, tiles in enumerate(shares):
            self._homes[tiles] = rank

    def check_present(self) -> None:
        """Fail now if the file of one of this rank's tiles is gone, and not when its turn comes."""
        for tile in np.flatnonzero(self._homes == self._world.rank).tolist():
            spectra.read_columns(self._folder, self._index.keys[tile])

    @contextmanager
    def serving(self) -> Iterator[Fetch]:
        """A `Fetch` that each rank may call any number of times inside the block (collective).

        Each call is one round of all ranks. A rank with no work left still serves its tiles to the others.
        """

        def fetch(wanted: Sequence[Request]) -> list[Array]:
            self._world.allgather(True)
            return self._exchange(wanted)

        yield fetch
        while any(self._world.allgather(False)):
            self._exchange([])

    def _exchange(self, wanted: Sequence[Request]) -> list[Array]:
        """The values of each request (collective).

        Every receive is posted before any rank sends, so no order of sending can deadlock. A rank holds
        only what it asked for, and the messages of the one tile that it is sending.
        """
        world = self._world
        fetched = [self._storage.empty(name, forests) for name, forests in wanted]
        requests: dict[int, list[Request]] = defaultdict(list)
        targets: dict[int, list[Array]] = defaultdict(list)
        for (name, forests), values in zip(wanted, fetched, strict=True):
            cuts = np.searchsorted(forests, self._index.tile_edges)
            places = offsets(self._storage.lengths(name, forests))[cuts]
            for tile in np.flatnonzero(np.diff(places)).tolist():
                requests[tile].append((name, forests[cuts[tile] : cuts[tile + 1]]))
                targets[tile].append(values[places[tile] : places[tile + 1]])

        asked: list[dict[int, list[Request]]] = [{} for _ in range(world.size)]
        receives = []
        for tile, home in zip(requests, self._homes[list(requests)].tolist(), strict=True):
            asked[home][tile] = requests[tile]
            if home != world.rank:
                receives += [world.comm.Irecv(target, home) for target in targets[tile]]
        asked_here = world.alltoall(asked)

        # Each rank starts with the next one, so that they do not all write to rank 0 first.
        for other in np.roll(np.arange(world.size), -world.rank)[1:]:
            for tile, parts in asked_here[other].items():
                messages = [self._storage.empty(name, forests) for name, forests in parts]
                self._read(tile, parts, messages)
                for send in [world.comm.Isend(message, other) for message in messages]:
                    wait(send)
        for tile, parts in asked_here[world.rank].items():
            self._read(tile, parts, targets[tile])
        for receive in receives:
            wait(receive)
        return fetched

    def _read(self, tile: int, requests: Sequence[Request], targets: Sequence[Array]) -> None:
        first, last = self._index.tile_edges[tile : tile + 2]
        parts = [
            spectra.Part(
                name=name,
                lengths=self._storage.lengths(name, np.arange(first, last)),
                places=forests - first,
                target=target,
            )
            for (name, forests), target in zip(requests, targets, strict=True)
        ]
        spectra.read_parts(self._folder, self._index.keys[tile], parts)
