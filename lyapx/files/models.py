"""Theories from the config's sections and the files that they name, and their copies in results."""

import logging
from dataclasses import replace
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path

import h5py
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.config.sections.estimator import Weights
from lyapx.files.config.sections.model import PACKAGED_OMEGA_M, Model, preset_section
from lyapx.files.hdf5 import put
from lyapx.files.power_tables import Stated, read_linear_power, read_p1d
from lyapx.files.user_code import load_function
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.function import FunctionTheory, as_theory
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.mock_truth import check_mock_truth
from lyapx.maths.theory.nonlinear import NONLINEAR_COEFFICIENTS
from lyapx.maths.theory.p1d import P1D, pd2013, tabulated_p1d, with_lyman_beta
from lyapx.maths.theory.p3d import LINEAR_PARAMETERS, FluxPower
from lyapx.maths.theory.presets import PRESETS

log = logging.getLogger("lyapx")

PACKAGED_REDSHIFT = 2.25
_PACKAGED_FILES = {None: "linear_power.txt", "planck2018": "linear_power_planck2018.txt"}
# Differences below these move the BAO scales by under 0.2%, and the power by under 2%.
OMEGA_M_TOLERANCE, REDSHIFT_TOLERANCE = 1e-3, 0.01
# Where a result samples the linear power for its copy, in h/Mpc.
_COPY_Q = np.geomspace(1e-6, 1e3, 4000)


def default_flux_power() -> FluxPower:
    """The model that an empty [model] section describes."""
    return FluxPower(Cosmology(), _packaged(None)[0])


def preset_flux_power(name: str) -> FluxPower:
    """The model of a [model] section that sets nothing but a preset."""
    if name not in PRESETS:
        raise LyapxError(f"preset must be one of {', '.join(PRESETS)}; got {name!r}")
    return flux_power(preset_section(name))


def flux_power(section: Model, *, linear: LinearPower | None = None, warn: bool = True) -> FluxPower:
    """The built-in model that a [model] section describes. It ignores model.theory, and so runs no code.

    Args:
        linear: A stored copy of the section's table, so that no file is read.
        warn: Whether to log, once in a process, that the table was made for another Ωm.
    """
    if linear is None:
        linear, stated = _linear_power(section)
        if warn and stated.omega_m and abs(stated.omega_m - section.omega_m) > OMEGA_M_TOLERANCE:
            _warn_of_mismatch(section.linear_power, stated.omega_m, stated.r_d, section.omega_m)
    coefficients = {name: getattr(section, name) for name in NONLINEAR_COEFFICIENTS[section.nonlinear]}
    clean = FluxPower(
        cosmology=Cosmology(section.omega_m),
        linear=linear,
        preset=section.preset,
        z_pivot=section.z_pivot,
        nonlinear=section.nonlinear,
        coefficients={name: value for name, value in coefficients.items() if value is not None},
        **{name: getattr(section, name) for name in LINEAR_PARAMETERS},
    )
    return clean.updated(**section.changed_terms())


def load_theory(config: Config, *, warn: bool = True) -> Theory:
    """The theory that a config names. This runs the file of model.theory, if there is one.

    Only a config file that the user has named may do that, and never one that a result records.
    """
    built_in, named = flux_power(config.model, warn=warn), config.model.theory
    if named is None:
        return built_in
    if config.path is None:
        raise LyapxError(
            f"model.theory = {config.typed('model.theory')} comes from a result's record, and lyapx never "
            "runs the code that a result names. Give the run's config file instead"
        )
    function = load_function(named.file, named.function)
    theory = as_theory(function, fiducial=built_in, name=f"{named.file.name}:{named.function}")
    plain = replace(built_in, terms=())
    ignored = [name for name in built_in.parameters if name not in plain.parameters | theory.parameters]
    if warn and ignored:
        log.warning("model.theory replaces the built-in P3D, so fits leave out its %s", ", ".join(ignored))
    return theory


def mock_truth(config: Config, *, warn: bool = True) -> Theory:
    """The theory that a config names, if a mock can be drawn from it."""
    theory = load_theory(config, warn=warn)
    check_mock_truth(theory, metals=config.mock.metals)
    return theory


def write_linear_power(file: h5py.Group, linear: LinearPower) -> None:
    """Keep a copy in a result, so that it opens without the table."""
    put(file, "linear_power", [_COPY_Q, linear(_COPY_Q)], "h/Mpc, (Mpc/h)^3")
    if linear.sound_horizon is not None:
        put(file, "sound_horizon", linear.sound_horizon, "Mpc/h")


def stored_linear_power(file: h5py.Group, z: float) -> LinearPower:
    """That copy, of a table at this redshift."""
    q, power = file["linear_power"][()]
    sound_horizon = float(file["sound_horizon"][()]) if "sound_horizon" in file else None
    return LinearPower(q, power, z, sound_horizon=sound_horizon)


def write_theory(file: h5py.Group, theory: Theory) -> None:
    """Store what `read_theory` needs besides the [model] section from which the theory was made."""
    write_linear_power(file, theory.fiducial.linear)
    group = file.create_group("theory")
    values = theory.parameters
    put(group, "names", tuple(values))
    put(group, "values", list(values.values()), " ".join(theory.parameter(name).unit for name in values))
    if isinstance(theory, FunctionTheory):
        group.attrs.update(function=theory.name, own_parameters=len(theory.values))


def read_theory(file: h5py.Group, section: Model) -> Theory:
    """A stored theory. One of the user's own comes back with its parameters, but cannot be evaluated.

    An early file has no copy of the user's linear power, and needs the table itself.
    """
    linear = None
    if isinstance(section.linear_power, Path) and "linear_power" in file:
        linear = stored_linear_power(file, section.linear_power_z)
    built_in = flux_power(section, linear=linear, warn=False)
    if "theory" not in file:
        return built_in
    group = file["theory"]
    values = dict(zip(group["names"].asstr()[()], group["values"][()].tolist(), strict=True))
    if "function" not in group.attrs:
        return built_in.updated(**values)
    own = dict(list(values.items())[: group.attrs["own_parameters"]])
    return FunctionTheory.of(group.attrs["function"], None, own, built_in).updated(**values)


def fiducial_p1d(section: Weights) -> P1D:
    """The P1D that a [weights] section names."""
    return pd2013 if isinstance(section.p1d, str) else _p1d_table(section.p1d)


def fiducial_lyb_p1d(config: Config) -> P1D:
    """The P1D that weights the Lyβ region."""
    return _p1d_table(config.lyb.p1d) if config.lyb.p1d else with_lyman_beta(fiducial_p1d(config.weights))


def _p1d_table(path: Path) -> P1D:
    z, k, power = read_p1d(path)
    try:
        return tabulated_p1d(z, k, power)
    except LyapxError as error:
        raise LyapxError(f"{path}: {error}") from None


def _linear_power(section: Model) -> tuple[LinearPower, Stated]:
    path, z = section.linear_power, section.linear_power_z
    if not isinstance(path, Path):
        if z != PACKAGED_REDSHIFT:
            raise LyapxError(
                f"model.linear_power_z is {z:g}, but the package's tables are at "
                f"z = {PACKAGED_REDSHIFT}. Set it only with a model.linear_power of your own"
            )
        return _packaged(path)
    k, power, stated = read_linear_power(path)
    if stated.z is not None and abs(stated.z - z) > REDSHIFT_TOLERANCE:
        raise LyapxError(
            f"{path}: its header gives z = {stated.z:g}, but model.linear_power_z is {z:g}. "
            f"Set that to {stated.z:g}, or correct the header"
        )
    try:
        return LinearPower(k, power, z, sound_horizon=stated.sound_horizon), stated
    except LyapxError as error:
        raise LyapxError(f"{path}: {error}") from None


@cache
def _packaged(name: str | None) -> tuple[LinearPower, Stated]:
    with as_file(files("lyapx") / "data" / _PACKAGED_FILES[name]) as path:
        k, power, stated = read_linear_power(path)
    linear = LinearPower(
        k, power, PACKAGED_REDSHIFT, is_default=name is None, sound_horizon=stated.sound_horizon
    )
    return linear, stated


@cache
def _warn_of_mismatch(
    table: str | Path | None, table_omega_m: float, r_d: float | None, omega_m: float
) -> None:
    """The cache makes a command that builds its model several times warn once."""
    ours, theirs = Cosmology(omega_m), Cosmology(table_omega_m)
    z = PACKAGED_REDSHIFT
    matching = [name for name, value in PACKAGED_OMEGA_M.items() if abs(value - omega_m) <= OMEGA_M_TOLERANCE]
    other_table = f"= {matching[0] or 'default'}" if matching else f"to a table made for {omega_m:g}"
    sound_horizon = f"r_d = {r_d:g} Mpc" if r_d else "r_d"
    log.warning(
        f"model.omega_m is {omega_m:g}, but the linear power table ({table or 'default'}) was made for "
        f"{table_omega_m:g}. The table fixes {sound_horizon}, so the model is neither cosmology: "
        f"at z = {z}, its D_H/r_d is {theirs.hubble(z) / ours.hubble(z) - 1:+.1%} and its D_M/r_d "
        f"{ours.comoving_distance(z) / theirs.comoving_distance(z) - 1:+.1%} from the table's. "
        f"Set model.omega_m = {table_omega_m:g}, or model.linear_power {other_table}"
    )
