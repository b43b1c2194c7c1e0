"""The whole config, checked against its files and a few forests before any stage starts."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.cuts import read_selection, read_templates
from lyapx.files.deltas.discovery import find_deltas
from lyapx.files.deltas.origin import Attributes
from lyapx.files.deltas.reading import Reading
from lyapx.files.hdf5 import read_header
from lyapx.files.models import fiducial_lyb_p1d, fiducial_p1d, flux_power
from lyapx.files.px import read_px
from lyapx.files.survey_files import first_forests, reading_lyb
from lyapx.maths.bands import PAPER_K_PAR
from lyapx.maths.fitting.parameters import check_parameters
from lyapx.maths.forest import Forest
from lyapx.maths.inference.band_grid import BandGrid, theta_centres
from lyapx.maths.inference.conversions import DEFAULT_ELL, DEFAULT_MU
from lyapx.maths.inference.px_likelihood import check_size
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array
from lyapx.runtime import blinding
from lyapx.runtime.provenance import output_path
from lyapx.stages.tracers import check_early

log = logging.getLogger("lyapx")

# The last k∥ node over the pixels' Nyquist frequency. The default bins on 2.4 Å pixels reach 1.3.
SUSPECT_OVER_NYQUIST, MAX_OVER_NYQUIST = 1.5, 2.0


def check(config: Config, pending: Collection[str], *, needs_deltas: bool = True) -> None:
    """Raise, naming the key, if any stage or a fit would fail on this config (serial).

    Args:
        pending: The stages that are about to run. Those after project need no deltas.
        needs_deltas: False if even project may do without them, as when a job is only printed.
    """
    blinding.read_secret(config)
    config.settings("convert")  # Reads every file that a stage depends on.
    with _blaming("[model]"):
        model = flux_power(config.model)
    readings = []
    if "decompose" in pending or "project" in pending:
        with _blaming("weights.p1d"):
            fiducial_p1d(config.weights)
        with _blaming("[cuts]"):
            read_selection(config)
        with _blaming("[systematics]"):
            read_templates(config)
        if config.input.attributes:
            with _blaming("input.attributes"):
                Attributes(config.input.attributes)
        if ("project" in pending and needs_deltas) or _has_deltas(config):
            readings = first_forests(config)
        with reading_lyb():
            fiducial_lyb_p1d(config)
            if config.lyb.attributes:
                Attributes(config.lyb.attributes)
            if config.lyb.deltas and readings:
                first_forests(config.for_lyb())
        check_nyquist("bins.k_par", config.bins.k_par, [reading.forest for reading in readings])
    if config.tracers.catalogue is not None and set(pending) - {"convert"}:
        angles = np.array([(reading.forest.ra, reading.forest.dec) for reading in readings]).reshape(-1, 2)
        check_early(config, unit_vectors(ra=angles[:, 0], dec=angles[:, 1]))
    with _blaming("systematics.sideband"):
        _check_sideband(config, readings)
    _check_conversions(config, model, will_convert="convert" in pending)
    _check_fit(config, model)


def check_nyquist(name: str, k_par: Array, forests: Sequence[Forest]) -> None:
    """Refuse k∥ nodes far beyond what the finest pixels sample. Their bands take hours, and hold nothing."""
    if not forests or k_par[-1] <= 1.01 * PAPER_K_PAR[-1]:
        return
    nyquist = np.pi / min(forest.pixel_width.min() for forest in forests)
    message = (
        f"{name} reaches {k_par[-1]:g}, but the pixels' Nyquist frequency is {nyquist:.2g} s/km. "
        "k_par is in s/km, about 1/100 of its value in h/Mpc"
    )
    if k_par[-1] > MAX_OVER_NYQUIST * nyquist:
        raise LyapxError(message)
    if k_par[-1] > SUSPECT_OVER_NYQUIST * nyquist:
        log.warning("%s", message)


@contextmanager
def _blaming(keys: str) -> Iterator[None]:
    try:
        yield
    except LyapxError as error:
        raise LyapxError(f"{keys}: {error}") from None


def _has_deltas(config: Config) -> bool:
    try:
        return bool(find_deltas(config.input.deltas))
    except LyapxError:
        return False


def _check_sideband(config: Config, readings: list[Reading]) -> None:
    if (path := config.systematics.sideband) is None:
        return
    if path.resolve() == output_path(config, "correlate").resolve():
        raise LyapxError(f"{path} is this run's own measurement")
    sideband, bins = read_px(path), config.bins
    for key, ours, theirs in (
        ("bins.z", bins.z, sideband.bands.z),
        ("bins.k_par", bins.k_par, sideband.bands.k_par),
        ("bins.theta", bins.theta, sideband.theta_edges),
    ):
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-6, atol=0):
            raise LyapxError(f"{path} has other bins: its {key} is {_listed(theirs)}, not {_listed(ours)}")
    blinding.check_sideband(
        path,
        read_header(path).blinding,
        forest_tags={reading.blinding for reading in readings},
        is_forest_shifted=config.blinding.seed_file is not None,
    )


def _check_conversions(config: Config, model: FluxPower, *, will_convert: bool) -> None:
    bins, options = config.bins, config.convert
    n_z = len(bins.z)
    n_polar = _count(options.z, n_z) * _count(options.k, len(bins.k_par))
    sizes = {"P3D": ("bins.k_perp", bins.bands.size * len(bins.k_perp))}
    polar = "polar" in options.also or config.fit.space == "polar"
    if polar:
        sizes["polar"] = "convert.z, k and mu", n_polar * _count(options.mu, len(DEFAULT_MU))
    if "multipoles" in options.also:
        sizes["multipoles"] = "convert.z, k and ell", n_polar * _count(options.ell, len(DEFAULT_ELL))
    if "xi" in options.also:
        sizes["ξ"] = "convert.delta_v", len(bins.theta) * n_z * _count(options.delta_v, 2)
    for name, (keys, size) in sizes.items():
        try:
            with _blaming(keys):
                check_size(size, name)
        except LyapxError as error:
            # Bands too many to convert still give a px.h5, for those who ask for no more.
            if will_convert:
                raise
            log.warning("lyapx-convert will fail. %s", error)
    if polar or "multipoles" in options.also:
        _check_polar_nodes(config, model)


def _check_polar_nodes(config: Config, model: FluxPower) -> None:
    z, k, measured = config.convert.z, config.convert.k, config.bins.z
    if z is not None and len(z) > 1 and (z[0] >= measured[-1] or z[-1] <= measured[0]):
        raise LyapxError(f"convert.z = {_listed(z)} lies outside bins.z = {_listed(measured)}")
    wavenumber = _p3d_wavenumbers(config, model)
    if k is not None and not np.any((wavenumber >= k[0]) & (wavenumber <= k[-1])):
        raise LyapxError(
            f"convert.k = {_listed(k)} holds no band of P3D: bins.k_par and bins.k_perp give k̃ from "
            f"{wavenumber.min():.2g} to {wavenumber.max():.2g} s/km"
        )


def _check_fit(config: Config, model: FluxPower) -> None:
    """Only what was typed is judged: a run need not suit the default fit."""
    options, bins = config.fit, config.bins
    # The parameters of a user's theory are known only once its code has run, which lyapx-fit does.
    if options.parameters and config.model.theory is None:
        with _blaming("[fit]"):
            check_parameters(
                model,
                options.parameters,
                tracer_names=options.tracer_parameters,
                n_z=len(bins.z),
                priors=options.priors_by_name,
                bounds=options.bounds_by_name,
            )
    if options.space != "auto" and len(bins.theta) == 1 and not options.use_p1d:
        raise LyapxError(
            f"fit.space = {options.space} has no band to fit, since bins.theta = 0 measures only P1D. "
            "Set fit.use_p1d = yes"
        )
    lowest = _lowest_fitted_wavenumber(config, model)
    if not config.has_default("fit.k_max") and options.k_max < (1 - 1e-9) * lowest:
        raise LyapxError(
            f"fit.k_max = {options.k_max:g} leaves no band: the lowest has k̃ = {lowest:.2g} s/km"
        )


def _lowest_fitted_wavenumber(config: Config, model: FluxPower) -> float:
    """A lower limit, in s/km, over the kinds of band that [fit] may come to use."""
    options, bins = config.fit, config.bins
    if options.zero_modes or options.space == "polar":
        return 0.0
    k_par, lowest = bins.k_par[bins.k_par > 0], []
    if options.space != "p3d":
        theta = theta_centres(bins.theta)[0 if options.use_p1d or len(bins.theta) == 1 else 1 :]
        lowest.append(BandGrid("px", (theta, bins.z, k_par), model.cosmology, bins.theta).wavenumber.min())
    if options.space != "px":
        lowest.append(_p3d_wavenumbers(config, model).min())
    return min(lowest)


def _p3d_wavenumbers(config: Config, model: FluxPower) -> Array:
    """k̃ of the P3D bands, without the zero modes."""
    bins = config.bins
    nodes = bins.z, bins.k_perp[bins.k_perp > 0], bins.k_par[bins.k_par > 0]
    return BandGrid("p3d", nodes, model.cosmology).wavenumber


def _count(nodes: Array | None, automatic: int) -> int:
    return automatic if nodes is None else len(nodes)


def _listed(values: Array) -> str:
    return " ".join(f"{value:.7g}" for value in values)
