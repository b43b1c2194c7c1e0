"""Fit the flux model to a run, and write fit.h5."""

import logging
import time
from pathlib import Path

from lyapx.files.config import Config
from lyapx.files.fit import write_fit
from lyapx.files.hdf5 import read_header
from lyapx.maths.fitting.fit import check_parameters, fit
from lyapx.maths.fitting.result import Fit
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.runtime import loader
from lyapx.runtime.freshness import fit_settings
from lyapx.runtime.world import World
from lyapx.stages.convert import convert, resolves_k_perp

log = logging.getLogger("lyapx")


def run(config: Config, world: World, px_path: Path | None = None, output: Path | None = None) -> Fit:
    """Fit the run's px.h5, or another one. By default fit.h5 is written beside it (serial)."""
    start = time.monotonic()
    measured = loader.current(config, px_path)
    output = output or measured.path.with_name("fit.h5")
    if output.exists():
        read_header(output, "fit")  # Refuses to replace any other kind of file.
    log.info("fit: building the likelihood of %s", measured.path)
    settings, source = fit_settings(config), measured.source()
    priors = {name: (mean, width) for name, mean, width in config.fit.priors}
    check_parameters(source.model, config.fit.parameters, priors)
    bands = fitted_bands(config, Spectrum.of(source))
    result = fit(
        bands,
        config.fit.parameters,
        priors=priors,
        broadband=config.fit.broadband,
        broadband_prior=config.fit.broadband_prior,
    )
    write_fit(output, result, measured.header_for("fit", settings, time.monotonic() - start))
    return result


def fitted_bands(config: Config, cross: Spectrum) -> Spectrum:
    """What [fit] leaves of a Px spectrum, as the kind of band that it names."""
    options = config.fit
    spectrum = cross if options.use_p1d else cross.without_p1d()
    if options.space == "px" or (options.space == "auto" and not resolves_k_perp(config, cross.source)):
        if options.use_p1d:
            log.warning("in a fit to Px, k_max limits only k∥ of P1D, which depends on the model at all k⊥")
    else:
        spectrum = convert(config, spectrum, "p3d")
    if not options.zero_modes:
        spectrum = spectrum.without_zero_modes()
    if options.space == "polar":
        spectrum = convert(config, spectrum, "polar")
    return spectrum.cut(options.k_max)
