"""Stage 4: from the Px likelihood in px.h5 to the P3D likelihood in p3d.h5."""

import logging
import time

import numpy as np

from lyapx.files.config import Config
from lyapx.files.p3d import write_p3d
from lyapx.maths.inference.conversions import ROUTES
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.runtime.loader import Run
from lyapx.runtime.provenance import make_header, output_path
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")


def run(config: Config, world: World) -> None:
    """Write p3d.h5 (serial)."""
    start = time.monotonic()
    source = Run(config, output_path(config, "correlate")).source()
    p3d, *others = configured_spectra(config, source)
    header = make_header(config, "convert", world, blinding=source.blinding, seconds=time.monotonic() - start)
    write_p3d(output_path(config, "convert"), p3d, others, header)


def configured_spectra(config: Config, source: SpectrumSource) -> list[Spectrum]:
    """P3D, Px, then the other kinds of band that the config asks for."""
    whole = Spectrum.of(source)
    cross = cross_bands(config, whole)
    p3d = convert(config, cross, "p3d")
    _report(config, p3d)
    return [p3d, whole] + [
        convert(config, cross if kind == "xi" else p3d.without_zero_modes(), kind)
        for kind in dict.fromkeys(config.convert.also)
    ]


def cross_bands(config: Config, px: Spectrum) -> Spectrum:
    """The bands of Px that [convert] lets into P3D and ξ."""
    return px if config.convert.use_p1d else px.without_p1d()


def convert(config: Config, spectrum: Spectrum, kind: str) -> Spectrum:
    """Another kind of band, on the config's nodes."""
    nodes = vars(config.convert) | {"k_perp": config.bins.k_perp}
    return spectrum.convert(
        kind, **{name: nodes[name] for name in ROUTES[kind][1] if nodes[name] is not None}
    )


def resolves_k_perp(config: Config, source: SpectrumSource) -> bool:
    """Whether there are as many θ bins with pairs as k⊥ nodes."""
    return int(np.count_nonzero(source.measurement.n_pairs[1:])) >= len(config.bins.k_perp)


def _report(config: Config, p3d: Spectrum) -> None:
    measured, n_theta = p3d.measured, np.count_nonzero(p3d.source.measurement.n_pairs[1:])
    log.info(
        "convert: %d of %d P3D bands measured, %d degrees of freedom, %s",
        *(measured.sum(), measured.size, p3d.dof, p3d.source.describe()),
    )
    if n_theta and not resolves_k_perp(config, p3d.source):
        log.warning(
            "%d θ bins hold pairs, too few to tell %d k⊥ bands apart. The likelihood is right, but single "
            "bands have large errors: use fewer nodes in bins.k_perp",
            *(n_theta, len(config.bins.k_perp)),
        )
