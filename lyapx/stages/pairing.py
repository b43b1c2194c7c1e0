"""The plan of the pair sums: groups of forests, what each costs, and which neighbours it needs when."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lyapx.maths.estimator import sky
from lyapx.maths.estimator.geometry import PairFinder, Pairs
from lyapx.maths.estimator.grid import GridLadder
from lyapx.maths.estimator.sums import Binning
from lyapx.maths.units import Array

# A group whose neighbours take more than this meets them in several rounds.
HALO_BYTES = 500e6


@dataclass(frozen=True, eq=False)
class Step:
    """One round of one group: some of its pairs, and the sorted rows of their partners on each level."""

    pairs: Pairs
    partners: dict[int, Array]
    nbytes: int


class Pairing:
    """Plans for a catalogue whose forests cover `size` (n,) of the finest cells."""

    def __init__(
        self, finder: PairFinder, binning: Binning, ladder: GridLadder, size: Array, n_realisations: int
    ) -> None:
        self.finder, self.binning, self.ladder = finder, binning, ladder
        self.size, self.n_realisations = size, n_realisations
        self._row_level = binning.levels(ladder)

    def steps(self, pairs: Pairs) -> Iterator[Step]:
        """A group's pairs, split by partner so that no halo exceeds HALO_BYTES. There is at least one."""
        n, levels = len(self.size), self._row_level[pairs.row]
        needed, which = np.unique(levels * n + pairs.partner, return_inverse=True)
        level_of, row_of = np.divmod(needed, n)
        nbytes = np.zeros(len(needed), np.int64)
        for level in np.unique(level_of):
            on_level = level_of == level
            nbytes[on_level] = self.ladder.stored_bytes(
                self.size[row_of[on_level]], self.n_realisations, level
            )
        turn = (np.cumsum(nbytes) // HALO_BYTES).astype(int)
        for current in np.unique(turn) if len(turn) else [0]:
            now = turn == current
            partners = {int(level): row_of[now & (level_of == level)] for level in np.unique(level_of[now])}
            yield Step(pairs.where(now[which]), partners, int(nbytes[now].sum()))

    def cost(self, owners: Array, pairs: Pairs) -> float:
        """A group's relative time: a contraction for each forest and θ bin, and a sum for each pair."""
        reach = np.array([self.binning.bands.k_reach(n_k) for n_k in self.binning.n_bands])
        area = (reach / reach[0]) ** 2
        owner, row = np.divmod(np.unique(pairs.owner * len(reach) + pairs.row), len(reach))
        unit = self.size.max()
        own = np.sum((self.size[owners] / unit) ** 2)
        contractions = np.sum(self.size[owner] / unit * (0.06 + 0.3 * area[row]))
        return float(
            own + contractions + 0.006 * np.sum((self.size[pairs.partner] / unit) ** 2 * area[pairs.row])
        )


def regroup(vectors: Array, nbytes: Array, rows: Array) -> list[Array]:
    """Tiles for some `rows` of a catalogue, whatever its order: the sorted rows of each."""
    rows = rows[sky.sky_order(vectors[rows])]
    edges = sky.tile_edges(vectors[rows], nbytes[rows], None)
    return [np.sort(group) for group in np.split(rows, edges[1:-1])]


def deal(costs: Array, n_ranks: int) -> list[Array]:
    """Each rank's groups. Ranks wait for one another in every round, so a round gets groups of like cost."""
    order = np.argsort(-costs, kind="stable")
    return [order[rank::n_ranks] for rank in range(n_ranks)]
