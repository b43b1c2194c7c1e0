"""Stage 4: from the Px likelihood in px.h5 to the P3D likelihood in p3d.h5."""

import logging
import time
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.hdf5 import read_header
from lyapx.files.models import flux_power
from lyapx.files.p3d import write_p3d
from lyapx.files.px import read_px
from lyapx.maths.inference.conversions import ROUTES
from lyapx.maths.inference.source import Source
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.p3d import FluxPower
from lyapx.stages.provenance import make_header, output_path
from lyapx.stages.world import World

log = logging.getLogger("lyapx")


def run(config: Config, world: World) -> None:
    """Write p3d.h5 (serial)."""
    start = time.monotonic()
    source = load_source(config, output_path(config, "correlate"))
    p3d, *others = configured_spectra(config, source)
    header = make_header(config, "convert", world, blinding=source.blinding, seconds=time.monotonic() - start)
    write_p3d(output_path(config, "convert"), p3d, others, header)


def load_source(config: Config, path: Path, model: FluxPower | None = None) -> Source:
    """A px.h5, with the config's covariance and side band, and by default its model."""
    blinding, sideband = read_header(path, "px").blinding, None
    if (sideband_path := config.systematics.sideband) is not None:
        sideband = read_px(sideband_path)
        check_same_blinding(path, sideband_path)
    return Source(
        read_px(path), model or flux_power(config.model), config.errors.covariance, sideband, blinding
    )


def check_same_blinding(first: Path, other: Path) -> None:
    ours, theirs = read_header(first).blinding, read_header(other).blinding
    if ours != theirs:
        raise LyapxError(f"{other} has the blinding tag {theirs!r}, but {first} has {ours!r}")


def configured_spectra(config: Config, source: Source) -> list[Spectrum]:
    """P3D, Px, then the other kinds of band that the config asks for."""
    whole = Spectrum.of(source)
    cross = whole if config.convert.use_p1d else whole.without_p1d()
    p3d = convert(config, cross, "p3d")
    _report(config, p3d)
    return [p3d, whole] + [
        convert(config, cross if kind == "xi" else p3d.without_zero_modes(), kind)
        for kind in dict.fromkeys(config.convert.also)
    ]


def convert(config: Config, spectrum: Spectrum, kind: str) -> Spectrum:
    """Another kind of band, on the config's nodes."""
    nodes = vars(config.convert) | {"k_perp": config.bins.k_perp}
    return spectrum.convert(
        kind, **{name: nodes[name] for name in ROUTES[kind][1] if nodes[name] is not None}
    )


def _report(config: Config, p3d: Spectrum) -> None:
    measured, n_theta = p3d.measured, np.count_nonzero(p3d.source.measurement.n_pairs[1:])
    log.info(
        "convert: %d of %d P3D bands measured, %d degrees of freedom, %s",
        *(measured.sum(), measured.size, p3d.dof, p3d.source.describe()),
    )
    if 0 < n_theta < len(config.bins.k_perp) - 1:
        log.warning(
            "%d θ bins hold pairs, too few to tell %d k⊥ bands apart. The likelihood is right, but single "
            "bands have large errors: use fewer nodes in bins.k_perp",
            *(n_theta, len(config.bins.k_perp)),
        )
