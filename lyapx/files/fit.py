"""fit.h5: fitted parameters, their covariance, and what the fit held fixed."""

import logging
from pathlib import Path

import h5py
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import parse_config
from lyapx.files.hdf5 import Header, create, open_file, put, read_header
from lyapx.files.models import flux_power
from lyapx.maths.fitting.result import Fit
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.p3d import FluxPower

log = logging.getLogger("lyapx")

_LINEAR_Q = np.geomspace(1e-6, 1e3, 4000)  # h/Mpc


def write_fit(path: Path, fit: Fit, header: Header) -> None:
    """Write a fit that was made with the [model] of the header's config."""
    with create(path, "fit", header) as file:
        units = ["h/Mpc" if name.startswith("k_") else "1" for name in fit.names]
        put(file, "names", fit.names)
        put(file, "values", fit.values, " ".join(units))
        put(file, "errors", fit.errors, " ".join(units))
        put(file, "covariance", fit.covariance, "products of those of the values")
        file.attrs.update(chi2=fit.chi2, dof=fit.dof, space=fit.space, broadband=fit.broadband)
        file.attrs["covariance"] = fit.covariance_kind
        file.attrs["warnings"] = "\n".join(fit.warnings)
        if fit.model is not None:
            put(file, "linear_power", [_LINEAR_Q, fit.model.linear(_LINEAR_Q)], "h/Mpc, (Mpc/h)^3")


def read_fit(path: Path) -> Fit:
    with open_file(path, "fit") as file:
        names, values = tuple(file["names"].asstr()[()]), file["values"][()]
        start = _starting_model(path, file)
        return Fit(
            names=names,
            values=values,
            covariance=file["covariance"][()],
            chi2=float(file.attrs["chi2"]),
            dof=int(file.attrs["dof"]),
            space=file.attrs["space"],
            covariance_kind=file.attrs["covariance"],
            broadband=int(file.attrs["broadband"]),
            blinding=file.attrs["blinding"],
            model=start and start.updated(**dict(zip(names, values.tolist(), strict=True))),
        )


def _starting_model(path: Path, file: h5py.File) -> FluxPower | None:
    """The recorded [model]. A file with no copy of the user's table needs the table itself."""
    section = parse_config(read_header(path).config).model
    if not isinstance(section.linear_power, Path):
        return flux_power(section, warn=False)
    if "linear_power" in file:
        q, power = file["linear_power"][()]
        return flux_power(section, linear=LinearPower(q, power, section.linear_power_z))
    try:
        model = flux_power(section, warn=False)
    except LyapxError as error:
        log.warning("%s has no copy of its linear power, so the fit's model is None: %s", path, error)
        return None
    log.warning(
        "%s has no copy of its linear power: its model uses %s as it is now", path, section.linear_power
    )
    return model
