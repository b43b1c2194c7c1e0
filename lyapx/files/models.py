"""Theory models from the config's sections and the tables that they name."""

from functools import cache
from importlib.resources import files

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config.sections.estimator import Weights
from lyapx.files.config.sections.inference import Model
from lyapx.files.tables import read_table
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.p1d import P1D, pd2013, tabulated_p1d
from lyapx.maths.theory.p3d import LINEAR_PARAMETERS, NONLINEAR_COEFFICIENTS, FluxPower

PACKAGED_REDSHIFT = 2.25
MAX_K_PAR = 0.5  # s/km; a P1D table that goes further is in other units


def default_flux_power() -> FluxPower:
    """The model that an empty [model] section describes."""
    return FluxPower(Cosmology(), _packaged_linear_power())


def flux_power(section: Model) -> FluxPower:
    """The model that a [model] section describes."""
    names = {name for coefficients in NONLINEAR_COEFFICIENTS.values() for name in coefficients}
    return FluxPower(
        Cosmology(section.omega_m),
        _linear_power(section),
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
    z, k, power = read_table(section.p1d, 3, ("z", "k", "p")).T
    try:
        if k.max() > MAX_K_PAR:
            raise LyapxError(f"k reaches {k.max():g}. The columns must be z, k [s/km] and P [km/s]")
        return tabulated_p1d(z, k, power)
    except LyapxError as error:
        raise LyapxError(f"{section.p1d}: {error}") from None


def _linear_power(section: Model) -> LinearPower:
    if section.linear_power is None:
        if section.linear_power_z != PACKAGED_REDSHIFT:
            raise LyapxError(
                f"model.linear_power_z is {section.linear_power_z:g}, but the package's table is at "
                f"z = {PACKAGED_REDSHIFT}. Set it only with a model.linear_power of your own"
            )
        return _packaged_linear_power()
    k, power = read_table(section.linear_power, 2, ("k", "p")).T
    order = np.argsort(k)
    try:
        return LinearPower(k[order], power[order], section.linear_power_z)
    except LyapxError as error:
        raise LyapxError(f"{section.linear_power}: {error}") from None


@cache
def _packaged_linear_power() -> LinearPower:
    with files("lyapx").joinpath("data/linear_power.txt").open() as table:
        k, power = np.loadtxt(table, unpack=True)
    return LinearPower(k, power, PACKAGED_REDSHIFT)
