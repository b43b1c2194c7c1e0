"""Stage 1: the eigenmodes of each S_α, in basis.h5."""

import logging
import time

from lyapx.files.basis import write_basis
from lyapx.files.config import Config
from lyapx.maths.estimator.basis import Basis, Eigenmodes, decompose_band, expected_modes
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.signal import BandSignal
from lyapx.runtime.progress import Progress
from lyapx.runtime.provenance import make_header, output_path
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")


def run(config: Config, world: World) -> None:
    """Write basis.h5 (collective)."""
    start = time.monotonic()
    grids = VelocityGrids.of(config.bins.bands, config.accuracy.knobs)
    shares = world.gather(share_of_modes(config, world, grids))

    def write() -> None:
        basis = assemble(grids, shares)
        n_modes = sum(len(modes.values) for modes in basis.modes)
        log.info(
            "decompose: %d bands on %d cells of %.0f km/s, %s",
            grids.bands.size,
            grids.grid.size,
            grids.grid.step,
            f"{n_modes} modes" if n_modes else "used whole",
        )
        header = make_header(config, "decompose", world, seconds=time.monotonic() - start)
        write_basis(output_path(config, "decompose"), basis, header)

    world.on_root(write)


def share_of_modes(config: Config, world: World, grids: VelocityGrids) -> dict[int, Eigenmodes]:
    """The modes of this rank's bands, by band index."""
    accuracy, signal = config.accuracy.knobs, BandSignal(grids.bands, grids.grid)
    n_bands = grids.bands.size if accuracy.decomposes else 0
    # Making S_α costs about as much as finding 70 of its modes.
    costs = [expected_modes(grids.bands, band) + 70 for band in range(n_bands)]
    mine = world.share(range(len(costs)), costs)
    modes = {}
    with Progress(world, "decompose", sum(costs[band] for band in mine)) as progress:
        for band in mine:
            modes[band] = decompose_band(grids, signal, band, accuracy)
            progress.advance(costs[band])
    return modes


def assemble(grids: VelocityGrids, shares: list[dict[int, Eigenmodes]]) -> Basis:
    """The basis that all ranks' shares make."""
    modes = {band: item for share in shares for band, item in share.items()}
    return Basis(grids, [modes[band] for band in sorted(modes)])
