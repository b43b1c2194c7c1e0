"""fit.h5: fitted parameters and their covariance."""

from pathlib import Path

from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.maths.inference.fitting import Fit


def write_fit(path: Path, fit: Fit, header: Header) -> None:
    with create(path, "fit", header) as file:
        units = ["h/Mpc" if name.startswith("k_") else "1" for name in fit.names]
        put(file, "names", fit.names)
        put(file, "values", fit.values, " ".join(units))
        put(file, "errors", fit.errors, " ".join(units))
        put(file, "covariance", fit.covariance, "products of those of the values")
        file.attrs.update(chi2=fit.chi2, dof=fit.dof, space=fit.space, broadband=fit.broadband)
        file.attrs["covariance"] = fit.covariance_kind


def read_fit(path: Path) -> Fit:
    with open_file(path, "fit") as file:
        return Fit(
            names=tuple(file["names"].asstr()[()]),
            values=file["values"][()],
            covariance=file["covariance"][()],
            chi2=float(file.attrs["chi2"]),
            dof=int(file.attrs["dof"]),
            space=file.attrs["space"],
            covariance_kind=file.attrs["covariance"],
            broadband=int(file.attrs["broadband"]),
            blinding=file.attrs["blinding"],
        )
