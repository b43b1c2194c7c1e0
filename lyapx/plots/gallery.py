"""Every figure by name, and writing them out."""

import logging
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from lyapx.errors import LyapxError
from lyapx.files.hdf5 import atomic, read_header
from lyapx.maths.fitting.result import Fit
from lyapx.plots import basis, checks, fit, spectra, tracers
from lyapx.plots.results import NothingToDrawError, Results

log = logging.getLogger("lyapx")

FIGURES: dict[str, Callable[[Results], Figure]] = {
    "basis": basis.basis,
    "footprint": checks.footprint,
    "p1d": spectra.p1d,
    "px": spectra.px,
    "p3d": spectra.p3d,
    "polar": spectra.polar,
    "bao": spectra.bao,
    "tracer_px": tracers.px,
    "tracer_multipoles": tracers.multipoles,
    "tracer_xi": tracers.xi,
    "chi2": checks.chi2,
    "correlation": checks.correlation,
    "errors": checks.errors,
    "contours": fit.contours,
    "scan": fit.scan,
}
FORMATS = ("png", "pdf")
OF_THE_FIT = ("contours", "scan")
OF_THE_SURVEY = ("footprint", "errors", "correlation", "chi2", "basis")
_WITHOUT_ERROR_BARS = ("basis", "footprint")

# The PNG file of each figure, or why it was not drawn.
Outcomes = dict[str, Path | str]


def draw(results: Results, name: str) -> Figure:
    """One figure, with the blinding tag and the covariance that it used at its foot."""
    figure = FIGURES[name](results)
    if name in OF_THE_FIT:
        note = _about_fit(results.fit)
    elif name in _WITHOUT_ERROR_BARS:
        note = "" if results.blinding is None else f"blinding {results.blinding}"
    else:
        note = results.px.source.describe()
    figure.supxlabel(note, x=0.99, horizontalalignment="right", fontsize="small", parse_math=False)
    return figure


def _about_fit(result: Fit) -> str:
    warnings = [textwrap.fill(f"warning: {text}", 70) for text in result.warnings]
    bands = f"{result.space} of {' and '.join(result.spectra)}"
    return "\n".join(
        [*warnings, f"fit to {bands}, {result.covariance_kind} covariance, blinding {result.blinding}"]
    )


def write_figures(results: Results, names: Iterable[str] = FIGURES, folder: Path | None = None) -> list[Path]:
    """Write the figures that can be drawn, by default to plots/ beside px.h5, and log why others cannot."""
    return files_of(attempt_figures(results, names, folder))


def attempt_figures(results: Results, names: Iterable[str], folder: Path | None) -> Outcomes:
    """As `write_figures`, and say what became of each."""
    folder, outcomes = folder or results.px_path.with_name("plots"), Outcomes()
    if results.other_px is not None:
        read_header(results.other_px, "px")
    for name in names:
        paths = [folder / f"{name}.{suffix}" for suffix in FORMATS]
        try:
            # A user's matplotlibrc may ask for LaTeX, or for colours that hide ours.
            with matplotlib.style.context("default"):
                _save(draw(results, name), paths)
            outcomes[name] = paths[0]
        except NothingToDrawError as reason:
            log.info("skipped %s: %s", name, reason)
            outcomes[name] = str(reason)
            if paths[0].exists():
                log.warning("%s is from an earlier run", paths[0])
    if not files_of(outcomes):
        raise LyapxError(f"nothing to plot in {results.px_path.parent}")
    return outcomes


def files_of(outcomes: Outcomes) -> list[Path]:
    drawn = [path for path in outcomes.values() if isinstance(path, Path)]
    return [path.with_suffix(f".{suffix}") for path in drawn for suffix in FORMATS]


def _save(figure: Figure, paths: list[Path]) -> None:
    for path in paths:
        with atomic(path) as partial:
            figure.savefig(partial, format=path.suffix[1:], dpi=130)
        # Laying the panels out takes half of the time, and once is enough.
        figure.set_layout_engine("none")
