"""Fit a theory to a run, and write fit.h5 and any chain."""

import logging
import time
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files import chains
from lyapx.files.config import Config
from lyapx.files.fit import write_fit
from lyapx.files.hdf5 import read_header
from lyapx.files.models import load_theory
from lyapx.maths.fitting.fit import Extras, best_fit, chi_square_of, has_p1d
from lyapx.maths.fitting.result import Fit
from lyapx.maths.inference.labelled import LabelledLikelihood
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.runtime import journal, loader
from lyapx.runtime.freshness import fit_settings
from lyapx.runtime.world import World
from lyapx.stages.convert import ConfiguredBands, resolves_k_perp

log = logging.getLogger("lyapx")


@journal.listening("fit")
def run(
    config: Config,
    world: World,
    px_path: Path | None = None,
    output: Path | None = None,
    *,
    extras: Extras | None = None,
) -> Fit:
    """Fit the run's px.h5, or another one. By default fit.h5 is written beside it (serial)."""
    start, extras, options = time.monotonic(), extras or Extras(), config.fit
    measured = loader.current(config, px_path)
    output = output or measured.path.with_name("fit.h5")
    if output.exists():
        read_header(output, "fit")  # Refuses to replace any other kind of file.
    root = chains.chain_root(output)
    if extras.max_steps:
        chains.check_replaceable(root)
    elif chains.chain_path(root).exists():
        log.warning("%s is left as it is, and belongs to an earlier fit", chains.chain_path(root))
    settings, theory = fit_settings(config), load_theory(config)

    log.info("fit: building the likelihood of %s", measured.path)
    chi_square = chi_square_of(
        fitted_bands(config, Spectrum.of(measured.source())),
        theory,
        options.parameters,
        tracer_names=options.tracer_parameters,
        priors=options.priors_by_name,
        bounds=options.bounds_by_name,
        broadband=options.broadband,
        broadband_prior=options.broadband_prior,
    )

    def write(result: Fit) -> None:
        write_fit(output, result, measured.header_for("fit", settings, time.monotonic() - start))
        if result.posterior is not None:
            chains.write_chain(root, result.posterior, blinding=result.blinding)

    result = best_fit(chi_square, extras, keep=write)
    if result.posterior is not None:
        log.info("fit: GetDist reads the chain from the root %s", root)
    return result


def fitted_bands(config: Config, forest: Spectrum) -> LabelledLikelihood:
    """The spectra that [fit] names, with its cuts, as its kind of band. `forest` is the uncut Px."""
    options, source = config.fit, forest.source
    spectra = options.spectra
    if spectra == "auto":
        spectra = "joint" if source.has_tracers else "forest"
    px = _within_ranges(config, forest.with_spectra(spectra))

    space = options.space
    if space == "auto":
        # P3D needs all angles. With tracers it has three times the bands, and takes 27 times as long to make.
        suits_p3d = resolves_k_perp(config, source) and options.theta is None and spectra == "forest"
        space = "p3d" if suits_p3d else "px"
    bands = ConfiguredBands(config, px, use_p1d=options.use_p1d, zero_modes=options.zero_modes).of_kind(space)
    if space != "polar" and not options.zero_modes:
        bands = bands.without_zero_modes()
    bands = bands.cut(options.k_max)
    if not bands.dof:
        raise LyapxError("the cuts in [fit] leave no independent bands")
    if space == "px" and has_p1d(bands):
        log.warning("in a fit to Px, k_max limits only k∥ of P1D, which depends on the model at all k⊥")
    return bands


def _within_ranges(config: Config, px: LabelledLikelihood) -> LabelledLikelihood:
    """Marginalise the Px bands outside the ranges of [fit]."""
    options = config.fit
    if options.k_par is not None:
        px = px.select(k_par=tuple(options.k_par))
    if options.z is not None:
        px = px.select(z=tuple(options.z))
    if options.theta is not None:
        low, high = options.theta
        # The ends are kept, and so is P1D, whose θ is zero.
        px = px.marginalise(theta=(1e-30, low * (1 - 1e-6)))
        px = px.marginalise(theta=(high * (1 + 1e-6), 10.0))
    return px
