"""Theory models from the config's sections and the tables that they name."""

import logging
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config.sections.estimator import Weights
from lyapx.files.config.sections.model import PACKAGED_OMEGA_M, Model
from lyapx.files.power_tables import Stated, read_linear_power, read_p1d
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.p1d import P1D, pd2013, tabulated_p1d
from lyapx.maths.theory.p3d import LINEAR_PARAMETERS, NONLINEAR_COEFFICIENTS, FluxPower

log = logging.getLogger("lyapx")

PACKAGED_REDSHIFT = 2.25
_PACKAGED_FILES = {None: "linear_power.txt", "planck2018": "linear_power_planck2018.txt"}
# Differences below these move the BAO scales by under 0.2%, and the power by under 2%.
OMEGA_M_TOLERANCE, REDSHIFT_TOLERANCE = 1e-3, 0.01


def default_flux_power() -> FluxPower:
    """The model that an empty [model] section describes."""
    return FluxPower(Cosmology(), _packaged(None)[0])


def flux_power(section: Model, *, linear: LinearPower | None = None, warn: bool = True) -> FluxPower:
    """The model that a [model] section describes.

    Args:
        linear: A stored copy of the section's table, so that no file is read.
        warn: Whether to log, once in a process, that the table was made for another Ωm.
    """
    if linear is None:
        linear, stated = _linear_power(section)
        if warn and stated.omega_m and abs(stated.omega_m - section.omega_m) > OMEGA_M_TOLERANCE:
            _warn_of_mismatch(section.linear_power, stated.omega_m, stated.r_d, section.omega_m)
    names = {name for coefficients in NONLINEAR_COEFFICIENTS.values() for name in coefficients}
    return FluxPower(
        Cosmology(section.omega_m),
        linear,
        z_pivot=section.z_pivot,
        nonlinear=section.nonlinear,
        coefficients={
            name: value for name, value in vars(section).items() if name in names and value is not None
        },
        **{name: getattr(section, name) for name in LINEAR_PARAMETERS},
    )


def fiducial_p1d(section: Weights) -> P1D:
    """The P1D that a [weights] section names."""
    if isinstance(section.p1d, str):
        return pd2013
    z, k, power = read_p1d(section.p1d)
    try:
        return tabulated_p1d(z, k, power)
    except LyapxError as error:
        raise LyapxError(f"{section.p1d}: {error}") from None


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
        return LinearPower(k, power, z), stated
    except LyapxError as error:
        raise LyapxError(f"{path}: {error}") from None


@cache
def _packaged(name: str | None) -> tuple[LinearPower, Stated]:
    with as_file(files("lyapx") / "data" / _PACKAGED_FILES[name]) as path:
        k, power, stated = read_linear_power(path)
    return LinearPower(k, power, PACKAGED_REDSHIFT, is_default=name is None), stated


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
