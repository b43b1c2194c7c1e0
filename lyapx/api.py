"""The Python interface: open a result, or measure a small survey from arrays."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.files.config import Config, load_config, parse_config
from lyapx.files.fit import read_fit
from lyapx.files.hdf5 import open_file, read_header
from lyapx.files.models import default_flux_power
from lyapx.files.p3d import read_source
from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator import survey
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.forest import Forest
from lyapx.maths.inference.arrays import checked_forests
from lyapx.maths.inference.fitting import Fit, fit
from lyapx.maths.inference.grid import checked_nodes
from lyapx.maths.inference.source import Source
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.p1d import P1D, pd2013
from lyapx.maths.theory.p3d import FluxPower
from lyapx.stages.convert import convert, latest_config, load_source
from lyapx.stages.freshness import setting_changes

__all__ = ["Fit", "Forest", "Spectrum", "fit", "flux_model", "measure", "open"]


def open(
    path: str | Path,
    *,
    covariance: str | None = None,
    model: FluxPower | None = None,
    keep_last: bool = False,
) -> Spectrum | Fit:
    """Open px.h5 or p3d.h5 as a Spectrum, or fit.h5 as a Fit. A run's config or folder gives its Px.

    Args:
        covariance: fisher, gaussian, jackknife or bootstrap. Default: as the file or config records.
        model: The fiducial P3D. Default: as recorded.
        keep_last: Whether to keep the last k∥ band of each row, which also absorbs the power beyond it.
    """
    path = Path(path).expanduser()
    config, kind, path = _identify(path / "px.h5" if path.is_dir() else path)
    if kind == "fit":
        return read_fit(path)
    source = read_source(path) if kind == "p3d" else load_source(config, path, model)
    source = replace(source, covariance=covariance or source.covariance, model=model or source.model)
    cross = Spectrum.of(source, keep_last=keep_last)
    if kind == "px":
        return cross
    return convert(config, cross if config.convert.use_p1d else cross.without_p1d(), "p3d")


def measure(
    forests: Sequence[Forest],
    *,
    z: ArrayLike = PAPER_Z,
    k_par: ArrayLike = PAPER_K_PAR,
    theta: ArrayLike = PAPER_THETA,
    p1d: P1D = pd2013,
    preset: str = "default",
    limit_k_par: bool = True,
    regions: int | None = None,
    covariance: str = "gaussian",
    model: FluxPower | None = None,
    keep_last: bool = False,
) -> Spectrum:
    """Measure Px of a survey that fits in memory, on one process and with no files.

    Args:
        z, k_par: Nodes; k∥ in s/km.
        theta: Bin edges in radians, from 0.
        p1d: The fiducial P1D(z, k∥) in km/s, which weights the pixels.
        preset: default, paper or exact.
        limit_k_par: Whether wide pairs measure fewer k∥ bands.
        regions: The number of jackknife regions. Default: chosen from the survey.
    """
    if preset not in PRESETS:
        raise LyapxError(f"preset must be one of {', '.join(PRESETS)}; got {preset!r}")
    bands = Bands(checked_nodes("z", z, 10), checked_nodes("k_par", k_par, 0.2))
    edges = checked_nodes("theta", theta, 0.5)
    if edges[0] != 0:
        raise LyapxError(f"theta holds bin edges, starting at 0; got {edges}")
    options: dict[str, Any] = {"p1d": p1d, "accuracy": PRESETS[preset], "limit_k": limit_k_par}
    measurement = survey.measure(checked_forests(forests), bands, edges, regions=regions, **options)
    return Spectrum.of(Source(measurement, model or default_flux_power(), covariance), keep_last=keep_last)


def flux_model(*, nonlinear: str = "mcdonald2003", **parameters: float) -> FluxPower:
    """The built-in P3D(z, k⊥, k∥), with any of its parameters changed: `flux_model(bias=-0.12)`."""
    return replace(default_flux_power(), nonlinear=nonlinear, coefficients={}).updated(**parameters)


def _identify(path: Path) -> tuple[Config, str, Path]:
    """The config that applies, the kind of result, and its file."""
    if path.suffix.lower() == ".ini":
        config = load_config(path)
        px_path = config.output.directory / "px.h5"
        _check_settings(config, px_path)
        return config, "px", px_path
    with open_file(path) as file:
        kind = file.attrs["kind"]
    if kind not in ("px", "p3d", "fit"):
        raise LyapxError(f"{path} is a {kind} file; the results are px.h5, p3d.h5 and fit.h5")
    return parse_config(latest_config(path) if kind == "px" else read_header(path).config), kind, path


def _check_settings(config: Config, path: Path) -> None:
    if changes := setting_changes(read_header(path, "px"), config.settings("correlate")):
        raise LyapxError(f"{path} was made with other settings: {changes}. Run lyapx-run")
