"""Tracers in the stages, on files: ranks, tiles and restarts change nothing."""

import shutil

import h5py
import numpy as np
import pytest
from dense_forests import STAGES_CONFIG, scattered_forests

from lyapx.files.config import load_config
from lyapx.files.mock_deltas import write_forests
from lyapx.files.px import read_px
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.tracers.pairs import TracerOptions
from lyapx.maths.linalg import reciprocal
from lyapx.runtime.world import World
from lyapx.stages import pipeline
from lyapx.tasks.forecast import forecast

STAGES = ("decompose", "project", "correlate")


def write_catalogue(path, forests, seed):
    """The forests' own quasars, at redshifts inside the nodes, and as many tracers beside them."""
    rng = np.random.default_rng(seed)
    ra, dec = np.degrees([(forest.ra, forest.dec) for forest in forests]).T
    ra, dec = np.r_[ra, (ra + rng.uniform(-1, 1, len(ra))) % 360], np.r_[dec, 0.998 * dec]
    table = np.c_[ra, dec, rng.uniform(2.05, 2.55, len(ra)), rng.uniform(0.5, 2, len(ra))]
    np.savetxt(path, table, header="RA DEC Z W")


@pytest.fixture(scope="module", params=["pairwise", "local"])
def survey(request, tmp_path_factory):
    folder, forests = tmp_path_factory.mktemp("tracers"), scattered_forests()
    write_forests(folder / "delta-0.fits", forests)
    write_catalogue(folder / "tracers.txt", forests, seed=1)
    sections = f"[accuracy]\nfisher = {request.param}\n[tracers]\ncatalogue = tracers.txt\nweight = W\n"
    (folder / "run.ini").write_text(STAGES_CONFIG + sections + "remove_mean = yes\n")
    config = load_config(folder / "run.ini")
    pipeline.run(config, World(), STAGES)
    return config, forests, read_px(folder / "out" / "px.h5").tracers


def assert_same(result, expected):
    assert result.n_pairs.tolist() == expected.n_pairs.tolist() and expected.n_pairs.min() > 10
    scale = reciprocal(np.sqrt(np.einsum("taa->ta", expected.fisher)))
    assert np.abs((result.gradient - expected.gradient) * scale).max() < 1e-4
    assert np.abs((result.fisher - expected.fisher) * scale[:, :, None] * scale[:, None, :]).max() < 1e-4
    np.testing.assert_allclose(result.mean_share, expected.mean_share, rtol=1e-5)
    response = expected.window.response
    np.testing.assert_allclose(result.window.response, response, atol=1e-5 * np.abs(response).max())


def test_the_stages_give_the_sums_of_the_estimator_in_memory(survey):
    config, forests, result = survey
    expected = measure(
        forests,
        config.bins.bands,
        config.bins.theta,
        noise_smoothing=500,
        accuracy=config.accuracy.knobs,
        tracers=read_tracers(config).tracers,
        tracer_options=TracerOptions(remove_mean="yes"),
    )
    assert_same(result, expected.tracers)


def test_the_file_has_the_documented_shapes(survey):
    with h5py.File(survey[0].output.directory / "px.h5") as file:
        shapes = {
            name: file["tracers"][name].shape for name in ("n_pairs", "fisher", "gradient", "power", "error")
        }
    assert shapes == {"n_pairs": (4,), "fisher": (4, 36, 36)} | dict.fromkeys(
        ("gradient", "power", "error"), (4, 2, 3, 6)
    )


@pytest.mark.slow
def test_ranks_and_tiles_change_nothing(survey, lyapx, tmp_path):
    config, _, expected = survey
    settings = "--set", f"output.directory={tmp_path}", "--set", "tiles.nside=64"
    lyapx("run", config.path, "--stages", ",".join(STAGES), *settings, ranks=3)
    result = read_px(tmp_path / "px.h5").tracers
    assert_same(result, expected)
    np.testing.assert_allclose(result.region_gradient, expected.region_gradient, atol=1e-6)


def test_another_catalogue_repeats_only_the_tracers_sums_and_a_restart_only_the_lost_ones(survey, tmp_path):
    config, forests, expected = survey
    shutil.copytree(config.output.directory, tmp_path / "out")
    write_catalogue(tmp_path / "other.txt", forests, seed=2)

    def rerun(*settings):
        """The result, and which of the folder's files were written."""
        before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.h5")}
        pipeline.run(
            load_config(config.path, [f"output.directory={tmp_path / 'out'}", *settings]), World(), STAGES
        )
        new = [path for path in tmp_path.rglob("*.h5") if before.get(path) != path.stat().st_mtime_ns]
        return read_px(tmp_path / "out" / "px.h5").tracers, [
            path.relative_to(tmp_path / "out") for path in new
        ]

    tiles = sorted((tmp_path / "out" / "sums" / "tracers").rglob("*.h5"))
    for path in (tiles[0], tmp_path / "out" / "px.h5"):
        path.unlink()
    result, written = rerun()
    assert_same(result, expected)
    assert len(written) == 2 and len(tiles) > 2

    result, written = rerun(f"tracers.catalogue={tmp_path / 'other.txt'}")
    assert not np.allclose(result.gradient, expected.gradient)
    assert {path.parts[:2] for path in written} == {("px.h5",), ("sums", "tracers")}

    result, written = rerun("tracers.catalogue=none")
    assert result is None and [path.name for path in written] == ["px.h5"]


def test_the_forecast_counts_the_tracers(survey, tmp_path):
    many_bins = "bins.theta=linear(0, 0.04, 60)"  # The table shows whole megabytes.

    def disk(*settings):
        text = forecast(
            load_config(survey[0].path, [f"output.directory={tmp_path}", many_bins, *settings]), World()
        )
        return float(next(line for line in text.splitlines() if line.startswith("correlate")).split()[2])

    assert disk() > disk("tracers.catalogue=none")


def test_a_catalogue_in_radians_stops_a_run_before_any_work(survey, lyapx, tmp_path):
    table = np.loadtxt(survey[0].tracers.catalogue)
    np.savetxt(tmp_path / "radians.txt", np.c_[np.radians(table[:, :2]), table[:, 2:]], header="RA DEC Z W")
    settings = (
        "--set",
        f"output.directory={tmp_path}",
        "--set",
        f"tracers.catalogue={tmp_path / 'radians.txt'}",
    )
    result = lyapx("run", survey[0].path, *settings, check=False)
    assert result.returncode and "seem to be in radians" in result.stderr
    assert not list(tmp_path.rglob("*.h5"))
