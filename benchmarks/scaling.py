"""Load balance and halo volume of a DESI-size survey on many ranks, from lyapx's own tiles and rounds.

    python benchmarks/scaling.py [--seconds PROJECT CORRELATE START]

Nothing is measured: the catalogue is drawn at random, and the times are projections from the CPU seconds
given, for one forest in each stage and for the start of one rank.
"""

import argparse
from itertools import pairwise

import healpy
import numpy as np

from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator import sky
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.catalogue import Catalogue, ForestList, Sample
from lyapx.maths.estimator.driver import estimator_for
from lyapx.maths.estimator.estimator import ForestEstimator
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.local.sample import SAMPLE_FRACTION
from lyapx.maths.units import LYMAN_ALPHA, Array, velocity_of_wavelength
from lyapx.runtime.world import World
from lyapx.stages.halo import deal
from lyapx.stages.project import forest_costs

N_FORESTS = 820_000


def footprint(rng: np.random.Generator) -> Array:
    """(n, 3) positions like DESI's: 14,000 deg² north of −10° in declination, away from the Milky Way."""
    vectors = rng.standard_normal((4 * N_FORESTS, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    latitude = np.arcsin(healpy.Rotator(coord="CG")(vectors.T)[2])
    inside = (vectors[:, 2] > np.sin(np.radians(-10))) & (np.abs(latitude) > np.radians(24))
    print(f"{N_FORESTS} forests on {41253 * inside.mean():.0f} deg²")
    vectors = vectors[inside][:N_FORESTS]
    return vectors[sky.sky_order(vectors)]


def survey_tiles(estimator: ForestEstimator, edges: Array) -> tuple[Array, list[dict[int, int]]]:
    """The cost of each tile, and at most how many bytes it needs from each other tile."""
    costs, needs = [], []
    nbytes = estimator.storage.nbytes(estimator.catalogue.kept, ["compact"])
    for first, last in pairwise(edges):
        forests = np.arange(first, last)
        costs.append(estimator.cost(forests))
        near = estimator.neighbourhood(forests)
        homes, which = np.unique(np.searchsorted(edges, near, "right") - 1, return_inverse=True)
        needs.append(dict(zip(homes.tolist(), np.bincount(which, nbytes[near]).tolist(), strict=True)))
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
    parser.add_argument("--seconds", nargs=3, type=float, default=[0.0084, 0.0034, 30])
    seconds, rng = parser.parse_args().seconds, np.random.default_rng(1)
    vectors, bands = footprint(rng), Bands(PAPER_Z, PAPER_K_PAR)
    stretch = 1 + np.minimum(2.1 + rng.exponential(0.45, N_FORESTS), 3.5)
    first, last = (
        np.maximum(1040 * stretch, 3600),
        np.minimum(1205 * stretch, LYMAN_ALPHA * (1 + bands.z[-1])),
    )
    start, end = velocity_of_wavelength([first, last])
    grids = VelocityGrids.of(bands, PRESETS["default"])
    is_drawn = rng.random(N_FORESTS) < SAMPLE_FRACTION
    forests = ForestList(
        id=np.arange(N_FORESTS),
        vectors=vectors,
        quasar=np.arange(N_FORESTS),
        plates=np.zeros((N_FORESTS, 0), int),
        has_p1d=np.ones(N_FORESTS, bool),
        z_quasar=stretch - 1,
        extent=np.c_[start, end],
        pixel_width=np.full(N_FORESTS, 60.0),
        noise_power=np.ones(N_FORESTS),
        digest=np.zeros(N_FORESTS, np.uint64),
    )
    summary = {
        "start": ((start - grids.grid.origin) / grids.grid.step).astype(int),
        "size": grids.cells_for(end - start),
        "z_weight": np.ones((N_FORESTS, len(bands.z))),
        "n_terms": np.full(N_FORESTS, 2),
    }
    catalogue = Catalogue.of(
        forests,
        Sample(is_local=True, weight=np.where(is_drawn, 1 / SAMPLE_FRACTION, 0), has_matrix=is_drawn),
        summary,
        grids=grids,
        n_realisations=1,
        is_outlier=np.zeros(N_FORESTS, bool),
    )
    nbytes = catalogue.storage.nbytes(catalogue.kept)
    edges = sky.tile_edges(vectors, nbytes, None)
    print(f"{len(edges) - 1} tiles of up to {np.diff(edges).max()} forests; {nbytes.sum() / 1e9:.0f} GB")
    estimator = estimator_for(Basis(grids, []), PRESETS["default"], catalogue, PAPER_THETA, limit_k=True)
    costs, needs = survey_tiles(estimator, edges)
    for n_ranks in (128, 1024):
        report(
            n_ranks, np.add.reduceat(forest_costs((last - first) / 0.8), edges[:-1]), costs, needs, seconds
        )


if __name__ == "__main__":
    main()
