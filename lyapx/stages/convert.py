"""Stage 4: from the Px likelihood in px.h5 to the P3D likelihood in p3d.h5."""

import logging
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from lyapx.files.config import Config
from lyapx.files.p3d import write_p3d
from lyapx.maths.bands import PAIR_ROWS
from lyapx.maths.inference.conversions import NODE_NAMES
from lyapx.maths.inference.labelled import LabelledLikelihood
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.tracer_measurement import N_PARTS
from lyapx.runtime.loader import Run
from lyapx.runtime.provenance import make_header, output_path
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")

# The P3D of this many bands takes a few seconds. The time grows as their cube.
QUICK_TRACER_BANDS = 2500

AnySpectrum = TypeVar("AnySpectrum", bound=LabelledLikelihood)


def run(config: Config, world: World) -> None:
    """Write p3d.h5 (serial)."""
    start = time.monotonic()
    source = Run(config, output_path(config, "correlate")).source()
    spectra = configured_spectra(config, source)
    header = make_header(config, "convert", world, blinding=source.blinding, seconds=time.monotonic() - start)
    write_p3d(output_path(config, "convert"), spectra, header)


@dataclass(frozen=True, eq=False)
class ConfiguredBands(Generic[AnySpectrum]):
    """Each kind of band that comes from a Px spectrum, on a config's nodes. Every command takes this route.

    Attributes:
        use_p1d: Whether P1D is kept. Default: convert.use_p1d.
        zero_modes: Whether k∥ = 0 and k⊥ = 0 enter P3D′ and the multipoles.
    """

    config: Config
    px: AnySpectrum
    use_p1d: bool | None = None
    zero_modes: bool = False

    def of_kind(self, kind: str) -> AnySpectrum:
        """px, p3d, polar, multipoles or xi."""
        if kind == "px":
            return self._chosen_px
        if kind == "p3d":
            return self._p3d
        if kind == "xi":
            return _converted(self.config, self._chosen_px, kind)
        p3d = self._p3d if self.zero_modes else self._p3d.without_zero_modes()
        return _converted(self.config, p3d, kind)

    @cached_property
    def _chosen_px(self) -> AnySpectrum:
        use_p1d = self.config.convert.use_p1d if self.use_p1d is None else self.use_p1d
        return self.px if use_p1d else self.px.without_p1d()

    @cached_property
    def _p3d(self) -> AnySpectrum:
        return _converted(self.config, self._chosen_px, "p3d")


def _converted(config: Config, spectrum: AnySpectrum, kind: str) -> AnySpectrum:
    """One step to another kind of band, on the config's nodes."""
    if kind == "p3d":
        return spectrum.convert(kind, k_perp=config.bins.k_perp)
    nodes = {name: getattr(config.convert, name) for name in NODE_NAMES[kind]}
    return spectrum.convert(kind, **{name: values for name, values in nodes.items() if values is not None})


def configured_spectra(config: Config, source: SpectrumSource) -> list[Spectrum]:
    """What p3d.h5 holds of each spectrum: P3D, all of Px, then the other kinds that the config asks for."""
    spectra = _of_every_kind(config, Spectrum.of(source))
    if not source.has_tracers:
        return spectra
    tracers = Spectrum.of(source, "tracers")
    n_bands = N_PARTS * source.measurement.bands.size * len(config.bins.k_perp)
    if config.convert.tracers or (config.convert.tracers is None and n_bands <= QUICK_TRACER_BANDS):
        return spectra + _of_every_kind(config, tracers)
    log.info("convert: the tracers get only Px. convert.tracers = yes adds their %d bands of P3D", n_bands)
    return [*spectra, tracers]


def _of_every_kind(config: Config, px: Spectrum) -> list[Spectrum]:
    bands = ConfiguredBands(config, px)
    p3d = bands.of_kind("p3d")
    _report(config, p3d)
    return [p3d, px] + [bands.of_kind(kind) for kind in dict.fromkeys(config.convert.also)]


def resolves_k_perp(config: Config, source: SpectrumSource) -> bool:
    """Whether there are as many θ bins with pairs as k⊥ nodes."""
    return _bins_with_pairs(source) >= len(config.bins.k_perp)


def _bins_with_pairs(source: SpectrumSource) -> int:
    return int(np.count_nonzero(source.measurement.n_pairs[PAIR_ROWS]))


def _report(config: Config, p3d: Spectrum) -> None:
    log.info(
        "convert: %d of %d P3D bands%s measured, %d degrees of freedom, %s",
        np.count_nonzero(p3d.measured),
        p3d.grid.size,
        " of the tracers" if p3d.grid.is_complex else "",
        p3d.dof,
        p3d.source.describe(),
    )
    n_bins = _bins_with_pairs(p3d.source)
    if n_bins and not p3d.grid.is_complex and not resolves_k_perp(config, p3d.source):
        log.warning(
            "%d θ bins hold pairs, too few to tell %d k⊥ bands apart. The likelihood is right, but single "
            "bands have large errors: use fewer nodes in bins.k_perp",
            n_bins,
            len(config.bins.k_perp),
        )
