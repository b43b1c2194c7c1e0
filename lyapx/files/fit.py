"""fit.h5: fitted parameters, their covariance, what the fit held fixed, and what was made of it."""

import logging
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.config import parse_config
from lyapx.files.hdf5 import Header, create, open_file, put, read_header
from lyapx.files.models import default_flux_power, read_theory, write_theory
from lyapx.maths.fitting.parameters import FreeParameter
from lyapx.maths.fitting.posterior import Posterior
from lyapx.maths.fitting.profiles import Profile, Scan
from lyapx.maths.fitting.result import Fit
from lyapx.maths.fitting.scales import Distances
from lyapx.maths.theory.base import Theory

log = logging.getLogger("lyapx")

# How the mean and σ of a prior are stored if it is flat.
_FLAT = (0.0, np.inf)


def write_fit(path: Path, fit: Fit, header: Header) -> None:
    """Write a fit that was made with the [model] of the header's config."""
    with create(path, "fit", header) as file:
        units = " ".join(parameter.unit for parameter in fit.free)
        put(file, "names", fit.names)
        put(file, "values", fit.values, units)
        put(file, "errors", fit.errors, units)
        put(file, "covariance", fit.covariance, "products of those of the values")
        file.attrs.update(
            chi2=fit.chi2,
            dof=fit.dof,
            space=fit.space,
            spectra=" ".join(fit.spectra),
            covariance=fit.covariance_kind,
            broadband=fit.broadband,
            warnings="\n".join(fit.warnings),
            remarks="\n".join(fit.remarks),
        )
        _write_free(file.create_group("free"), fit, units)
        if fit.model is not None:
            write_theory(file, fit.model)
        if fit.broadband_values is not None:
            put(file, "broadband_values", fit.broadband_values)
        for part, distances in fit.distances.items():
            _write_distances(file.create_group(f"distances/{part}"), distances)
        for name, profile in fit.profiles.items():
            group = file.create_group(f"profiles/{name}")
            put(group, "values", profile.values, fit.free[fit.names.index(name)].unit)
            put(group, "delta_chi2", profile.delta_chi2)
        if fit.scan is not None:
            _write_scan(file.create_group("scan"), fit.scan)
        if fit.posterior is not None:
            _write_posterior(file.create_group("posterior"), fit.posterior)


def read_fit(path: Path) -> Fit:
    """The stored fit. This never runs the code of a user's theory."""
    with open_file(path, "fit") as file:
        names, values = _words(file["names"]), file["values"][()]
        model = _read_model(path, file)
        if model is not None:
            model = model.updated(**dict(zip(names, values.tolist(), strict=True)))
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
            model=model,
            spectra=tuple(file.attrs.get("spectra", "forest").split()),
            remarks=tuple(file.attrs.get("remarks", "").splitlines()),
            broadband_values=file["broadband_values"][()] if "broadband_values" in file else None,
            distances={
                part: _read_distances(part, group) for part, group in file.get("distances", {}).items()
            },
            profiles={
                name: Profile(name, group["values"][()], group["delta_chi2"][()])
                for name, group in file.get("profiles", {}).items()
            },
            scan=_read_scan(file["scan"]) if "scan" in file else None,
            posterior=_read_posterior(file["posterior"]) if "posterior" in file else None,
            **(
                _read_free(file["free"], names)
                if "free" in file
                else _free_of_early_file(names, values, model)
            ),
        )


def _read_model(path: Path, file: h5py.File) -> Theory | None:
    """The recorded theory. A file with no copy of the user's table needs the table itself."""
    section = parse_config(read_header(path).config).model
    if not isinstance(section.linear_power, Path) or "linear_power" in file:
        return read_theory(file, section)
    try:
        model = read_theory(file, section)
    except LyapxError as error:
        log.warning("%s has no copy of its linear power, so the fit's model is None: %s", path, error)
        return None
    log.warning(
        "%s has no copy of its linear power: its model uses %s as it is now", path, section.linear_power
    )
    return model


def _write_free(group: h5py.Group, fit: Fit, units: str) -> None:
    put(group, "start", [parameter.start for parameter in fit.free], units)
    put(group, "bounds", [parameter.bounds for parameter in fit.free], units)
    put(group, "prior", [parameter.prior or _FLAT for parameter in fit.free], units)
    put(group, "largest_error", [parameter.largest_error for parameter in fit.free], units)
    put(group, "unit", [parameter.unit for parameter in fit.free])
    put(group, "latex", [parameter.latex for parameter in fit.free])
    put(group, "is_marginalised", [parameter.is_marginalised for parameter in fit.free])
    put(group, "at_bound", [name in fit.at_bound for name in fit.names])


def _read_free(group: h5py.Group, names: tuple[str, ...]) -> dict[str, Any]:
    """The fields `free` and `at_bound` of a Fit."""
    free = []
    for i, name in enumerate(names):
        prior = tuple(group["prior"][i].tolist())
        free.append(
            FreeParameter(
                name=name,
                start=float(group["start"][i]),
                bounds=tuple(group["bounds"][i].tolist()),
                prior=None if prior == _FLAT else prior,
                largest_error=float(group["largest_error"][i]),
                unit=_words(group["unit"])[i],
                latex=_words(group["latex"])[i],
                is_marginalised=bool(group["is_marginalised"][i]),
            )
        )
    at_bound = [name for name, is_at_bound in zip(names, group["at_bound"][()], strict=True) if is_at_bound]
    return {"free": tuple(free), "at_bound": tuple(at_bound)}


def _free_of_early_file(names: tuple[str, ...], values: np.ndarray, model: Theory | None) -> dict[str, Any]:
    """The same, for a file from when every fit had the model's own bounds."""
    model = model or default_flux_power()
    free, at_bound = [], []
    for name, value in zip(names, values, strict=True):
        is_known = name in model.parameter_names
        free.append(FreeParameter.of(model, name) if is_known else FreeParameter(name, value))
        if np.isclose(value, free[-1].bounds, atol=1e-3).any():
            at_bound.append(name)
    return {"free": tuple(free), "at_bound": tuple(at_bound)}


def _write_distances(group: h5py.Group, distances: Distances) -> None:
    group.attrs.update(z_eff=distances.z, correlation=distances.correlation)
    put(group, "names", ["D_H/r_d", "D_M/r_d"])
    put(group, "values", distances.values)
    put(group, "errors", distances.errors)
    put(group, "covariance", distances.covariance)
    put(group, "ratio", distances.ratio)
    put(group, "scales", distances.scales)
    put(group, "scales_covariance", distances.scales_covariance)
    put(group, "fiducial", distances.fiducial, "Mpc/h")
    put(group, "sound_horizon", distances.sound_horizon, "Mpc/h")


def _read_distances(part: str, group: h5py.Group) -> Distances:
    return Distances(
        part=part,
        z=float(group.attrs["z_eff"]),
        scales=group["scales"][()],
        scales_covariance=group["scales_covariance"][()],
        fiducial=group["fiducial"][()],
        sound_horizon=float(group["sound_horizon"][()]),
    )


def _write_scan(group: h5py.Group, scan: Scan) -> None:
    group.attrs.update(delta_chi2_no_peak=scan.delta_chi2_no_peak, significance=scan.significance)
    put(group, "names", scan.names)
    put(group, "axes", scan.axes)
    put(group, "delta_chi2", scan.delta_chi2)


def _read_scan(group: h5py.Group) -> Scan:
    return Scan(
        names=_words(group["names"]),
        axes=tuple(group["axes"][()]),
        delta_chi2=group["delta_chi2"][()],
        delta_chi2_no_peak=float(group.attrs["delta_chi2_no_peak"]),
    )


def _write_posterior(group: h5py.Group, posterior: Posterior) -> None:
    group.attrs.update(
        n_fitted=posterior.n_fitted,
        converged=posterior.converged,
        autocorrelation_time=posterior.autocorrelation_time,
        r_minus_1=posterior.r_minus_1,
        acceptance=posterior.acceptance,
    )
    for name in ("names", "labels", "bounds", "samples", "chi2"):
        put(group, name, getattr(posterior, name))


def _read_posterior(group: h5py.Group) -> Posterior:
    return Posterior(
        names=_words(group["names"]),
        labels=_words(group["labels"]),
        bounds=group["bounds"][()],
        n_fitted=int(group.attrs["n_fitted"]),
        samples=group["samples"][()],
        chi2=group["chi2"][()],
        autocorrelation_time=float(group.attrs["autocorrelation_time"]),
        r_minus_1=float(group.attrs["r_minus_1"]),
        acceptance=float(group.attrs["acceptance"]),
    )


def _words(dataset: h5py.Dataset) -> tuple[str, ...]:
    return tuple(dataset.asstr()[()])
