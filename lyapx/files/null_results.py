"""null.h5: one entry for each statistic of each null test."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.maths.uncertainty.null_statistics import NullResult

_COLUMNS = {"statistic": str, "chi2": float, "dof": int, "probability": float, "value": float, "error": float}


def write_null(
    path: Path,
    results: Mapping[str, Sequence[NullResult]],
    header: Header,
    *,
    covariance: str,
    p1d_covariance: str,
    seed: int,
) -> None:
    """Write the results, which are keyed by test."""
    with create(path, "null", header) as file:
        file.attrs.update(covariance=covariance, p1d_covariance=p1d_covariance, seed=seed)
        tests = [test for test, outcomes in results.items() for _ in outcomes]
        in_order = [result for outcomes in results.values() for result in outcomes]
        put(file, "test", np.array(tests, dtype=str))
        for name, kind in _COLUMNS.items():
            put(file, name, np.array([getattr(result, name) for result in in_order], kind))


def read_null(path: Path) -> tuple[list[tuple[str, NullResult]], str]:
    """Each result with the name of its test, and in words the covariances that were used."""
    with open_file(path, "null") as file:
        names = zip(file["test"].asstr(), file["statistic"].asstr(), strict=True)
        numbers = zip(*(file[name][:].tolist() for name in ("chi2", "dof", "value", "error")), strict=True)
        results = [(test, NullResult(name, *row)) for (test, name), row in zip(names, numbers, strict=True)]
        of_p1d = file.attrs.get("p1d_covariance")
        return results, f"{file.attrs['covariance']} covariance" + (f" (of P1D: {of_p1d})" if of_p1d else "")
