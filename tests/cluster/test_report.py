"""report.html: every warning of a run reaches it, text stays text, and it gives no secret away."""

import hashlib
import logging
import re
import shutil
from html.parser import HTMLParser

import h5py
import pytest
from matplotlib.figure import Figure

from lyapx.commands import combine, correlate, fit, mock, null, plot, project, run
from lyapx.files.config import load_config
from lyapx.files.hdf5 import read_header
from lyapx.maths.blinding import Secret
from lyapx.plots import gallery
from lyapx.plots.results import Results
from lyapx.stages import project as project_stage

MARKUP = """<img src=x onerror="alert('1')"> &amp; <b>$\\x$"""
SEED = "3f9c1b7e5a2d48c6b0e1f7a9d4c35e82"


class Page(HTMLParser):
    """The tags of a report, and the text of each section, with a line for each row of a table."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self._section = [], {"top": ""}, "top"
        self.source = (folder / "plots" / "report.html").read_text()
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self._section = dict(attributes)["id"]
        self.handle_data({"tr": "\n", "td": "|"}.get(tag, ""))

    def handle_data(self, data):
        self.text[self._section] = self.text.get(self._section, "") + data


@pytest.fixture(autouse=True)
def blank_figures(monkeypatch):
    """Drawing takes most of the time, and test_plots.py looks at the figures."""
    monkeypatch.setattr(gallery, "draw", lambda *_: Figure(figsize=(0.1, 0.1)))


def command(module, tiny, *keys, options=()):
    assert module.main([str(tiny.ini), *(f"--set={key}" for key in keys), *options]) == 0


def test_warnings_of_separate_commands_and_the_dropped_forests_are_shown(fresh):
    (fresh.folder / "deltas" / "delta-empty.fits").touch()
    keys = ["bins.k_perp=0 100 200 400 600", "fit.use_p1d=yes", "cuts.z_quasar=2 2.45"]
    command(run, fresh, *keys, options=["--stages=decompose"])
    command(project, fresh, *keys)
    command(correlate, fresh, *keys)
    command(run, fresh, *keys)
    command(fit, fresh, *keys)
    command(plot, fresh, *keys)
    page = Page(fresh.out)
    for row in (
        r"project\|.*delta-empty.fits has no bytes",
        r"convert\|3 θ bins hold",
        r"fit\|in a fit to Px",
    ):
        assert re.search(row, page.text["warnings"])
    kept = Results(load_config(fresh.ini, keys)).px.source.measurement.n_pairs[0]
    assert kept < 48 and f"kept {kept} of 48" in page.text["what-was-read"]
    assert f"\n|{48 - kept}|" in page.text["what-was-read"]
    assert "|cuts.z_quasar|2 2.45" in page.text["settings"] and "|bias|" in page.text["fit"]
    assert not list(fresh.out.glob(".lyapx-warnings*"))


@pytest.mark.parametrize(("keys", "is_kept"), [([], True), (["cuts.z_quasar=2 2.45"], False)])
def test_a_warning_of_an_interrupted_attempt_holds_for_the_same_work(fresh, monkeypatch, keys, is_kept):
    def interrupt(*_, **__):
        logging.getLogger("lyapx").warning("said just once")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(project_stage, "sample_spectrograph", interrupt)
        assert run.main([str(fresh.ini)]) == 130
    command(run, fresh, *keys)
    command(plot, fresh, *keys)
    assert ("project|said just once" in Page(fresh.out).text["warnings"]) == is_kept


@pytest.mark.slow
def test_the_warnings_of_every_rank_are_kept(fresh, lyapx):
    # More empty files than whole ones, so that both ranks meet some.
    for number in range(20):
        (fresh.folder / "deltas" / f"delta-empty{number}.fits").touch()
    log = lyapx("run", fresh.ini, "--stages=decompose,project", ranks=2).stderr
    assert "rank 1: warning" in log
    warnings = read_header(fresh.out / "spectra" / "index.h5").log["project"]["warnings"]
    assert sum("has no bytes" in text for text in warnings) == 20


def test_text_stays_text_and_nothing_is_fetched(reference, tmp_path):
    tiny = reference.copy_to(tmp_path / MARKUP.replace("'", ""), finished=False)
    (tiny.folder / "deltas" / f"delta-{MARKUP}.fits").touch()
    command(run, tiny)
    with h5py.File(tiny.out / "px.h5", "r+") as file:
        file.attrs.update(blinding=MARKUP, dropped='{"<script>": 1}')
    command(plot, tiny)
    page = Page(tiny.out)
    assert all(MARKUP in page.text[section] for section in ("top", "warnings", "what-was-read"))
    assert "<script>" in page.text["what-was-read"] and "<img src=x" in page.text["settings"]
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "object"}
    assert not any("onerror" in attributes for _, attributes in page.tags)
    targets = [value for _, each in page.tags for name, value in each.items() if name in ("src", "href")]
    assert targets and all(value.startswith(("data:image/png;base64,", "#")) for value in targets)
    assert "url(" not in page.source and "@import" not in page.source


def test_a_blind_report_holds_neither_the_secret_nor_the_truth(finished):
    (finished.folder / "my-seed.txt").write_text(SEED)
    blind = "blinding.seed_file=my-seed.txt"
    command(fit, finished)
    command(null, finished, options=["--tests=sky"])
    command(run, finished, blind)
    command(plot, finished, blind)
    page = Page(finished.out)
    checksum = hashlib.sha256(SEED.encode()).hexdigest()[:12]
    assert checksum in str(read_header(finished.out / "px.h5").settings)
    scales = [f"{scale:.4f}" for scale in Secret(SEED.encode(), "default").scales]
    assert not [secret for secret in (SEED, "my-seed", checksum, *scales) if secret in page.source]
    assert "This result is blind" in page.text["top"]
    # The open fit beside it would give the shift away.
    assert "No fit is shown" in page.text["fit"]
    assert list(Results(load_config(finished.ini, [blind])).theories) == ["model"]


def test_null_tests_are_shown_until_the_measurement_changes(finished):
    command(null, finished, options=["--tests=sky"])
    command(plot, finished)
    with h5py.File(finished.out / "null.h5") as file:
        chi2, dof, probability = (file[name][0] for name in ("chi2", "dof", "probability"))
        row = f"|sky|{file['statistic'].asstr()[0]}|{chi2:.1f}|{dof}|{probability:.3g}"
        verdict = f"Null tests|{sum(file['probability'][:] < 0.01)} of {len(file['probability'])} with"
    assert row in Page(finished.out).text["null-tests"] and verdict in Page(finished.out).text["top"]
    for module in (run, plot):
        command(module, finished, "bins.theta=0 0.004")
    text = Page(finished.out).text["null-tests"]
    assert "bins.theta was" in text and "|sky" not in text


def test_a_run_of_the_first_release_does_not_claim_to_have_no_warnings(released):
    command(plot, released)
    assert re.search(r"project, correlate.*\|an earlier lyapx ran", Page(released.out).text["warnings"])


@pytest.mark.slow
def test_a_sum_keeps_the_warnings_of_its_parts(finished, tmp_path):
    other = finished.copy_to(tmp_path / "other", finished=False)
    shutil.rmtree(other.folder / "deltas")
    command(mock, other, "mock.seed=2", "mock.centre=40 30")
    (other.folder / "deltas" / "delta-empty.fits").touch()
    command(run, other)
    assert combine.main([str(finished.out), str(other.out), "-o", str(tmp_path / "sum")]) == 0
    command(plot, finished, options=["--input", str(tmp_path / "sum")])
    assert re.search(f"project of {other.out}.*\\|.*has no bytes", Page(tmp_path / "sum").text["warnings"])
