"""Load balance and halo volume of a DESI-size survey on many ranks, from lyapx's own tiles and rounds.

    python benchmarks/scaling.py [--milliseconds PROJECT CORRELATE]

Nothing is measured: the catalogue is drawn at random, and the times are projections from the CPU time
of one forest in each stage. By default those are the DESI-like ones that speed.py has measured.
"""

import argparse
import sys
from itertools import pairwise
from pathlib import Path

import healpy
import numpy as np
from speed import CORES_OF_A_NODE, write_columns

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

sys.path.append(str(Path(__file__).with_name("validation")))
from evidence import TABLES, Stamp, size

N_FORESTS = size(820_000, tiny=30_000)
UNSHARED_SECONDS = 30  # for starting the ranks, and what rank 0 does alone


def footprint(rng: np.random.Generator) -> Array:
    """(n, 3) positions like DESI's: 14,000 deg² north of −10° in declination, away from the Milky Way."""
    vectors = rng.standard_normal((4 * N_FORESTS, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    latitude = np.arcsin(healpy.Rotator(coord="CG")(vectors.T)[2])
    inside = (vectors[:, 2] > np.sin(np.radians(-10))) & (np.abs(latitude) > np.radians(24))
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


def projection(
    n_ranks: int, weighting: Array, costs: Array, needs: list[dict[int, int]], seconds: Array
) -> dict[str, object]:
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
    wall = UNSHARED_SECONDS + N_FORESTS / n_ranks * np.sum(seconds / balance)
    return {
        "Projected wall time, s": f"{wall:.0f}",
        "Projected node-hours": f"{wall * n_ranks / CORES_OF_A_NODE / 3600:.2f}",
        "Rounds": n_rounds,
        "Mean load over the slowest: ``project``": f"{balance[0]:.2f}",
        "The same, ``correlate``, round by round": f"{balance[1]:.2f}",
        "Halo into one rank in a round, at most": f"{received.max() / 1e6:.0f} MB",
        "Halo out of one rank in a round, at most": f"{sent.max() / 1e6:.0f} MB",
        "Halo in all, at most": f"{received.sum() / 1e9:.0f} GB",
    }


def measured_milliseconds() -> list[float]:
    path = TABLES / "speed_surveys.rst"
    if not (path.exists() and (stamp := Stamp.read(path)).is_current):
        raise SystemExit(
            f"{path} is not from the present source. Run the step speed, or give --milliseconds."
        )
    return [float(stamp.figures[stage].removesuffix(" ms")) for stage in ("project", "correlate")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--milliseconds", nargs=2, type=float)
    milliseconds = parser.parse_args().milliseconds or measured_milliseconds()
    seconds, rng = np.array(milliseconds) / 1e3, np.random.default_rng(1)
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
    estimator = estimator_for(Basis(grids, []), PRESETS["default"], catalogue, PAPER_THETA, limit_k=True)
    costs, needs = survey_tiles(estimator, edges)
    weighting = np.add.reduceat(forest_costs((last - first) / 0.8), edges[:-1])
    write_columns(
        "scaling",
        {f"{n} ranks": projection(n, weighting, costs, needs, seconds) for n in (128, 1024)},
        tiles=len(edges) - 1,
        spectra=f"{nbytes.sum() / 1e9:.0f} GB",
    )


if __name__ == "__main__":
    main()
