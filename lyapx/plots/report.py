"""One HTML page about a run, which needs no other file and no network.

All text goes through `lyapx.display.markup`, which escapes it.
"""

import base64
import math
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

from lyapx.display.markup import Html, bullets, element, fragment, html_table
from lyapx.files.hdf5 import StepLog, atomic
from lyapx.files.null_results import read_null
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS
from lyapx.maths.blinding import is_shifted
from lyapx.maths.inference.tabulation import axes_in_words
from lyapx.plots.gallery import FIGURES, OF_THE_FIT, OF_THE_SURVEY, Outcomes, attempt_figures, files_of
from lyapx.plots.records import Records
from lyapx.plots.results import NothingToDrawError, Results
from lyapx.runtime import journal
from lyapx.version import __version__

# A null test with a lower probability is marked.
SUSPECT = 0.01

# Even markup that slipped through could run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = Html("""
body { font: 16px/1.45 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em;
       color: #1a1a1a; background: white; }
h1, td, li { overflow-wrap: anywhere; }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1.2em; }
table { border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 1.4em 0.2em 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eee; }
td:first-child { overflow-wrap: normal; }
td, li { white-space: pre-line; }
figure { margin: 1.6em 0; }
img { max-width: 100%; max-height: 48em; }
figcaption, .aside { color: #555; }
summary { cursor: pointer; }
.alert { background: #fff4e0; border-left: 4px solid #d55e00; padding: 0.5em 1em; }
b.alert { padding: 0 0.4em; }
.alert th, .alert td { padding-left: 0.8em; }
""")

_HOW_TO_READ = (
    "Lines are what a theory predicts for the bands, through the data's own window. Neighbouring bands are "
    "correlated, so judge a model by χ², and not by its residuals. Bands with very large errors are left out."
)
_BLIND = (
    "This result is blind: its BAO and full-shape scales carry a secret shift, which is not in this page. "
    "Do not compare it with an open measurement of the same data."
)


def write_report(results: Results, folder: Path | None = None) -> list[Path]:
    """Write the figures that can be drawn, and report.html, which holds just those. Returns the files."""
    with journal.listening("plot") as own:
        outcomes = attempt_figures(results, FIGURES, folder)
        written = files_of(outcomes)
        records = Records(results)
        logs = records.logs | {"plot": own.so_far()}
    warnings = _warnings(logs)
    spectra = [name for name in FIGURES if name not in (*OF_THE_FIT, *OF_THE_SURVEY)]
    sections = {
        "Warnings": [
            html_table(warnings, head=("step", "warning"), class_="alert") if warnings else _aside("None.")
        ],
        "What was read": _input(records),
        "Spectra": [_aside(_HOW_TO_READ), *_figures(outcomes, spectra)],
        "Null tests": _null_tests(records),
        "Fit": _fit(results, outcomes),
        "Survey and errors": _figures(outcomes, OF_THE_SURVEY),
        "Settings": _settings(records),
    }
    page = _page(records, {title: fragment(content) for title, content in sections.items()})
    path = written[0].with_name("report.html")
    with atomic(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="backslashreplace")
    return [*written, path]


def _page(records: Records, sections: Mapping[str, Html]) -> str:
    title = f"lyapx: {'/'.join(records.folder.resolve().parts[1:][-2:])}"
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", title),
        element("style", _STYLE),
    )
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    body = element(
        "body",
        element("h1", title),
        _aside(f"Drawn by lyapx {__version__} on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC."),
        element("p", _BLIND, class_="alert") if is_shifted(records.header.blinding) else "",
        element("nav", *(element("a", name, href=f"#{anchor}") for name, anchor in anchors.items())),
        html_table(_summary(records)),
        *(element("section", element("h2", name), sections[name], id=anchors[name]) for name in sections),
    )
    return f"<!DOCTYPE html>\n{element('html', head, body, lang='en')}\n"


def _summary(records: Records) -> Iterator[tuple[str, str]]:
    if records.has_px:
        px = records.results.px
        measurement = px.source.measurement
        yield "Forests", f"{measurement.n_pairs[P1D_ROW]:,}"
        yield "Pairs of forests", f"{measurement.n_pairs[PAIR_ROWS].sum():,}"
        if measurement.tracers is not None:
            yield "Pairs of a tracer and a forest", f"{measurement.tracers.n_pairs.sum():,}"
        axes = axes_in_words(px.grid)
        yield from (("z", axes["z"]), ("k∥", axes["k_par"]), ("θ", axes["theta"]))
        yield "Errors", px.source.describe()
        if isinstance(records.null_tests, Path):
            results, _ = read_null(records.null_tests)
            count = sum(result.probability < SUSPECT for _, result in results)
            verdict = f"{count} of {len(results)} with a probability under {SUSPECT:g}"
            yield "Null tests", element("b", verdict, class_="alert") if count else verdict
    else:
        yield "State", "The run has not reached px.h5."
        yield "Blinding", records.header.blinding


def _warnings(logs: Mapping[str, StepLog | None]) -> list[tuple[str, str]]:
    """Each warning once, with the steps that gave it."""
    steps_of: dict[str, list[str]] = {}
    for step, logged in logs.items():
        for text in [journal.NO_RECORD] if logged is None else logged["warnings"]:
            steps_of.setdefault(text, []).append(step)
    return [(", ".join(steps), text) for text, steps in steps_of.items()]


def _input(records: Records) -> Iterator[Html]:
    for step, logged in records.logs.items():
        if logged and logged["notes"] and step.startswith(("project", "correlate")):
            if step not in ("project", "correlate"):
                yield element("h3", step)
            notes = [note.removeprefix("correlate: ") for note in logged["notes"]]
            # The table below lists those. A sum has none.
            yield bullets(note.partition("\n  dropped")[0] if records.dropped else note for note in notes)
    if records.dropped:
        rows = [(f"{count:,}", reason) for reason, count in records.dropped.items()]
        yield html_table(rows, head=("forests dropped", "reason"))
    elif records.dropped is not None:
        yield element("p", "No forest was dropped.")
    if files := records.header.inputs:
        yield _folded(f"Input files ({len(files):,})", bullets(files))


def _figures(outcomes: Outcomes, names: Iterable[str]) -> Iterator[Html]:
    skipped = []
    for name in names:
        outcome = outcomes[name]
        if isinstance(outcome, str):
            skipped.append(f"{name}: {outcome}")
            continue
        caption = (FIGURES[name].__doc__ or name).partition("\n")[0]
        image = base64.b64encode(outcome.read_bytes()).decode()
        yield element(
            "figure",
            element("img", src=f"data:image/png;base64,{image}", alt=caption),
            element("figcaption", element("b", name), f": {caption}"),
        )
    if skipped:
        yield element("div", "Not drawn:", bullets(skipped), class_="aside")


def _null_tests(records: Records) -> Iterator[Html]:
    if isinstance(records.null_tests, str):
        yield _aside(records.null_tests)
        return
    results, covariance = read_null(records.null_tests)
    rows = []
    for test, result in results:
        probability: str = f"{result.probability:.3g}"
        if result.probability < SUSPECT:
            probability = element("b", probability, class_="alert")
        has_value = math.isfinite(result.value)
        amplitude = f"{result.value:+.3f} ± {result.error:.3f}" if has_value else ""
        rows.append((test, result.statistic, f"{result.chi2:.1f}", result.dof, probability, amplitude))
    yield html_table(rows, head=("test", "statistic", "χ²", "dof", "probability", "share of the signal"))
    yield _aside(
        f"With the {covariance}. A probability under {SUSPECT:g} is marked: by chance, "
        f"{SUSPECT * len(rows):.2g} of these {len(rows)} would be."
    )


def _fit(results: Results, outcomes: Outcomes) -> Iterator[str]:
    try:
        yield results.fit._repr_html_()
    except NothingToDrawError as reason:
        yield _aside(f"No fit is shown: {reason}.")
        return
    yield from _figures(outcomes, OF_THE_FIT)


def _settings(records: Records) -> Iterator[Html]:
    settings = records.settings()
    chosen = [(key, value) for key, (value, is_default) in settings.items() if not is_default]
    yield html_table(chosen, head=("key", "value, where it is not the default"))
    yield _folded("Every key", html_table((key, value) for key, (value, _) in settings.items()))
    header = records.header
    times = [(step, f"{seconds:.1f}", header.ranks.get(step, 1)) for step, seconds in header.timings.items()]
    versions = html_table(header.versions.items(), head=("measured with", "version"))
    yield _folded("Times and versions", html_table(times, head=("stage", "seconds", "ranks")), versions)


def _aside(text: str) -> Html:
    return element("p", text, class_="aside")


def _folded(summary: str, *content: Html) -> Html:
    return element("details", element("summary", summary), *content)
