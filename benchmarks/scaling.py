"""Load balance and halo volume of a DESI-size survey on many ranks, from lyapx's own tiles and rounds.

    python benchmarks/scaling.py [--seconds PROJECT CORRELATE START]

Nothing is measured: the catalogue is drawn at random, and the times are projections from the CPU seconds
given, for one forest in each stage and for the start of one rank.
"""

import argparse

import healpy
import numpy as np

from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.geometry import PairFinder
from lyapx.maths.estimator.grid import GridLadder
from lyapx.maths.estimator.sums import Binning
from lyapx.maths.units import LYMAN_ALPHA, Array, velocity_of_wavelength
from lyapx.stages.pairing import Pairing, deal
from lyapx.stages.project import forest_costs
from lyapx.stages.world import World

N_FORESTS = 820_000
# A tile's cost is scaled up from this many of its forests.
OWNERS_PER_TILE = 12


def footprint(rng: np.random.Generator) -> Array:
    """(n, 3) positions like DESI's: 14,000 deg² north of −10° in declination, away from the Milky Way."""
    vectors = rng.standard_normal((4 * N_FORESTS, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    latitude = np.arcsin(healpy.Rotator(coord="CG")(vectors.T)[2])
    inside = (vectors[:, 2] > np.sin(np.radians(-10))) & (np.abs(latitude) > np.radians(24))
    print(f"{N_FORESTS} forests on {41253 * inside.mean():.0f} deg²")
    vectors = vectors[inside][:N_FORESTS]
    return vectors[sky.sky_order(vectors)]


def survey_tiles(
    pairing: Pairing, edges: Array, rng: np.random.Generator
) -> tuple[Array, list[dict[int, int]]]:
    """The cost of each tile, and the bytes that it needs from each other tile."""
    costs, needs, ladder = [], [], pairing.ladder
    for first, last in zip(edges, edges[1:], strict=False):
        rows = np.arange(first, last)
        sample = np.sort(rng.permutation(rows)[:OWNERS_PER_TILE])
        costs.append(pairing.cost(sample, pairing.finder.owned_by(sample)) * len(rows) / len(sample))
        # An upper bound: every forest within reach of a level's widest θ bin.
        need: dict[int, int] = {}
        levels = pairing.binning.levels(ladder)[1:]
        for level in np.unique(levels):
            near = pairing.finder.candidates(rows, PAPER_THETA[1:][levels == level].max())
            nbytes = ladder.stored_bytes(pairing.size[near], 1, level)
            homes, which = np.unique(np.searchsorted(edges, near, "right") - 1, return_inverse=True)
            for home, total in zip(homes, np.bincount(which, nbytes), strict=True):
                need[home] = need.get(home, 0) + int(total)
        needs.append(need)
    return np.array(costs), needs


def report(
    n_ranks: int, weighting: Array, costs: Array, needs: list[dict[int, int]], seconds: list[float]
) -> None:
    world, loads = World(), []
    world.size = n_ranks
    for world.rank in range(0, n_ranks, n_ranks // 64):
        loads.append(weighting[world.share(range(len(weighting)), weighting)].sum())
    shares, homes = deal(costs, n_ranks), np.zeros(len(costs), int)
    n_rounds = len(shares[0])
    work, sent, received = np.zeros((3, n_rounds, n_ranks))
    for rank, share in enumerate(shares):
        homes[share] = rank
    for rank, share in enumerate(shares):
        for turn, tile in enumerate(share):
            work[turn, rank] = costs[tile]
            for source, nbytes in needs[tile].items():
                sent[turn, homes[source]] += nbytes * (homes[source] != rank)
                received[turn, rank] += nbytes * (homes[source] != rank)
    balance = weighting.sum() / n_ranks / max(loads), costs.sum() / n_ranks / work.max(axis=1).sum()
    wall = (
        sum(N_FORESTS * cpu / n_ranks / part for cpu, part in zip(seconds, balance, strict=False))
        + seconds[2]
    )
    print(
        f"{n_ranks} ranks: {n_rounds} rounds; balance {balance[0]:.2f} and {balance[1]:.2f}; "
        f"halo at most {received.sum() / 1e9:.0f} GB in all, {received.max() / 1e6:.0f} MB into and "
        f"{sent.max() / 1e6:.0f} MB out of a rank in a round; projected {wall / 60:.1f} minutes"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", nargs=3, type=float, default=[0.03, 0.1, 20])
    seconds, rng = parser.parse_args().seconds, np.random.default_rng(1)
    vectors, bands = footprint(rng), Bands(PAPER_Z, PAPER_K_PAR)
    stretch = 1 + np.minimum(2.1 + rng.exponential(0.45, N_FORESTS), 3.5)
    first, last = (
        np.maximum(1040 * stretch, 3600),
        np.minimum(1205 * stretch, LYMAN_ALPHA * (1 + bands.z[-1])),
    )
    start, end = velocity_of_wavelength([first, last])
    ladder = GridLadder.of(bands, PRESETS["default"])
    cells, rows = ladder.cells_for(end - start), np.arange(N_FORESTS)
    nbytes = ladder.stored_bytes(cells, 1)
    edges = sky.tile_edges(vectors, nbytes, None)
    print(f"{len(edges) - 1} tiles of up to {np.diff(edges).max()} forests; {nbytes.sum() / 1e9:.0f} GB")
    finder = PairFinder(vectors, start, end, rows, np.zeros((N_FORESTS, 0), int), PAPER_THETA, rows)
    binning = Binning.of(bands, PAPER_THETA, limit_k=True, pixel_width=60.0)
    costs, needs = survey_tiles(Pairing(finder, binning, ladder, cells, 1), edges, rng)
    for n_ranks in (128, 1024):
        report(
            n_ranks, np.add.reduceat(forest_costs((last - first) / 0.8), edges[:-1]), costs, needs, seconds
        )


if __name__ == "__main__":
    main()
