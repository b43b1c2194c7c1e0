"""The Python interface: open a result, or measure a small survey from arrays."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.files.fit import read_fit
from lyapx.files.hdf5 import open_file
from lyapx.files.models import default_flux_power, load_theory, preset_flux_power
from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.fitting.fit import fit
from lyapx.maths.fitting.result import Fit, fitted_model
from lyapx.maths.forest import Forest
from lyapx.maths.inference.band_grid import checked_nodes
from lyapx.maths.inference.joint import JointSpectrum, px_of
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.preparation.user_forests import checked_forests, checked_tracers
from lyapx.maths.theory.base import P3D, Theory
from lyapx.maths.theory.function import as_theory
from lyapx.maths.theory.p1d import P1D, pd2013
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracers import Tracers
from lyapx.runtime import loader
from lyapx.runtime.first_release import warn_if_misread
from lyapx.stages.convert import ConfiguredBands

__all__ = ["Fit", "Forest", "Spectrum", "Tracers", "fit", "flux_model", "measure", "open"]


def open(
    path: str | Path,
    *,
    spectra: str | None = None,
    covariance: str | None = None,
    p1d_covariance: str | None = None,
    model: P3D | None = None,
    keep_last: bool = False,
) -> Spectrum | JointSpectrum | Fit:
    """Open px.h5 or p3d.h5 as a Spectrum, or fit.h5 as a Fit. A run's config or folder gives its Px.

    A file or folder gives what it records. A config is refused unless its run is up to date with it.

    Args:
        spectra: forest, tracers (× forest), or joint for both with one likelihood. The default shows the
            forests' own spectrum, and lets `fit` add the tracers if there are any.
        covariance: fisher, gaussian, jackknife or bootstrap. Default: as the file or config records.
        p1d_covariance: auto, resampled or gaussian, as errors.p1d_covariance. Default: likewise.
        model: The theory that gives the fiducial P3D, and from which fits start. Default: as recorded.
        keep_last: Whether to keep the last k∥ band of each row, which also absorbs the power beyond it.
    """
    path = Path(path).expanduser()
    path = path / "px.h5" if path.is_dir() else path
    kind = _kind_of(path)
    if kind == "fit":
        warn_if_misread(path)
        return read_fit(path)
    run = loader.current(load_config(path)) if kind == "config" else loader.as_recorded(path, kind=kind)
    source = run.source(_theory(run, model, runs_code=kind == "config"))
    source = replace(source, covariance=covariance or source.covariance)
    source = replace(source, p1d_covariance=p1d_covariance or source.p1d_covariance)
    px = px_of(source, spectra or "forest", keep_last=keep_last)
    if spectra is not None:
        px = px.with_spectra(spectra)
    return ConfiguredBands(run.config, px).of_kind("p3d") if kind == "p3d" else px


def measure(
    forests: Sequence[Forest],
    *,
    tracers: Tracers | None = None,
    z: ArrayLike = PAPER_Z,
    k_par: ArrayLike = PAPER_K_PAR,
    theta: ArrayLike = PAPER_THETA,
    p1d: P1D = pd2013,
    preset: str = "default",
    limit_k_par: bool = True,
    regions: int | None = None,
    covariance: str = "gaussian",
    p1d_covariance: str = "auto",
    model: P3D | None = None,
    keep_last: bool = False,
) -> Spectrum:
    """Measure Px of a survey that fits in memory, on one process and with no files.

    Args:
        tracers: A catalogue whose spectrum with the forests is measured too, as the result's `tracers`.
        z, k_par: Nodes; k∥ in s/km.
        theta: Bin edges in radians, from 0.
        p1d: The fiducial P1D(z, k∥) in km/s, which weights the pixels.
        preset: default, paper or exact.
        limit_k_par: Whether wide pairs measure fewer k∥ bands.
        regions: The number of jackknife regions. Default: chosen from the survey.
    """
    # Imported here, so that opening a result does not wait for the compiler and the FITS readers.
    from lyapx.maths.estimator import driver
    from lyapx.stages.preflight import check_nyquist

    if preset not in PRESETS:
        raise LyapxError(f"preset must be one of {', '.join(PRESETS)}; got {preset!r}")
    bands = Bands(checked_nodes("z", z, below=10), checked_nodes("k_par", k_par, below=0.2))
    edges = checked_nodes("theta", theta, below=0.5)
    if edges[0] != 0:
        raise LyapxError(f"theta holds bin edges, starting at 0; got {edges}")
    forests = checked_forests(forests)
    check_nyquist("k_par", bands.k_par, forests)
    typical = default_flux_power()
    measurement = driver.measure(
        forests,
        bands,
        edges,
        regions=regions,
        signal=typical,
        tracers=None if tracers is None else checked_tracers(tracers),
        tracer_signal=lambda z, k_perp, k_par: typical.tracer_cross(z, k_perp, k_par).real,
        p1d=p1d,
        accuracy=PRESETS[preset],
        limit_k=limit_k_par,
    )
    theory = as_theory(model or typical, fiducial=typical)
    source = SpectrumSource(measurement, theory, covariance, p1d_covariance=p1d_covariance)
    return Spectrum.of(source, keep_last=keep_last)


def flux_model(*, preset: str | None = None, nonlinear: str | None = None, **parameters: float) -> FluxPower:
    """The built-in P3D(z, k⊥, k∥), with any of its parameters changed: `flux_model(bias=-0.12)`.

    The rest are those of `preset`, as for model.preset, or else the defaults, with the non-linear form
    mcdonald2003. Given `**result.parameters` of a Fit, they are those of `result.model`.
    """
    model = preset_flux_power(preset) if preset else fitted_model(parameters) or default_flux_power()
    if nonlinear not in (None, model.nonlinear):
        model = replace(model, nonlinear=str(nonlinear), coefficients={})
    return model.updated(**parameters)


def _theory(run: loader.Run, model: P3D | None, *, runs_code: bool) -> Theory:
    """The user's model, or else the run's. Only a config that the user names may run its model.theory."""
    if isinstance(model, Theory):
        return model
    if model is not None:
        return as_theory(model, fiducial=run.model())
    if runs_code:
        return load_theory(run.config)
    if run.config.model.theory is not None:
        logging.getLogger("lyapx").warning(
            "%s names a model.theory, which opening a result never runs. Fits of it use the built-in model, "
            "unless you pass model= or open the run's config",
            run.path,
        )
    return run.model()


def _kind_of(path: Path) -> str:
    """config, px, p3d or fit."""
    if path.suffix.lower() == ".ini":
        return "config"
    with open_file(path) as file:
        kind = file.attrs["kind"]
    if kind not in ("px", "p3d", "fit"):
        raise LyapxError(f"{path} is a {kind} file; the results are px.h5, p3d.h5 and fit.h5")
    return kind
