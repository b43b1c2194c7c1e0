"""Samples of a posterior, as the text files that GetDist reads."""

from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.hdf5 import atomic
from lyapx.maths.fitting.posterior import Posterior

_FIRST_WORDS = "lyapx chain"


def chain_root(fit_path: Path) -> Path:
    """What GetDist calls the root of a fit's chain: chains/fit for fit.h5."""
    return fit_path.parent / "chains" / fit_path.stem


def chain_path(root: Path) -> Path:
    """The file of the samples."""
    return root.with_name(f"{root.name}.txt")


def check_replaceable(root: Path) -> None:
    """Refuse to write over a chain that something else has made."""
    path = chain_path(root)
    if path.exists():
        with path.open(errors="replace") as file:
            if not file.readline().startswith(f"# {_FIRST_WORDS}"):
                raise LyapxError(
                    f"{path} was not written by lyapx, and would be lost: give the fit another name"
                )


def write_chain(root: Path, posterior: Posterior, *, blinding: str) -> None:
    """Write ROOT.txt, with one walker after another, ROOT.paramnames and ROOT.ranges."""
    names = []
    ranges = []
    for i, (name, label) in enumerate(zip(posterior.names, posterior.labels, strict=True)):
        star = "*" if i >= posterior.n_fitted else ""
        plain = name.replace("_", r"\_")
        names.append(f"{name}{star} " + (label or rf"\mathrm{{{plain}}}"))
        low, high = (repr(float(end)) if np.isfinite(end) else "N" for end in posterior.bounds[i])
        ranges.append(f"{name} {low} {high}")
    for suffix, lines in (("paramnames", names), ("ranges", ranges)):
        with atomic(root.with_name(f"{root.name}.{suffix}")) as partial:
            partial.write_text("\n".join(lines) + "\n", encoding="utf-8")

    samples = posterior.samples.transpose(1, 0, 2).reshape(-1, len(posterior.names))
    table = np.column_stack([np.ones(len(samples)), posterior.chi2.T.ravel() / 2, samples])
    comments = [
        f"{_FIRST_WORDS}, without its burn-in; blinding {blinding}",
        f"{'converged' if posterior.converged else 'NOT converged'}: {posterior.diagnostics}",
        " ".join(["weight", "minuslogpost", *posterior.names]),
    ]
    with atomic(chain_path(root)) as partial:
        np.savetxt(partial, table, fmt="%.10g", header="\n".join(comments), encoding="utf-8")
