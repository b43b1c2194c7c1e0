"""Local weights on files: every command works, and ranks, tiles and restarts change nothing."""

import shutil
from dataclasses import replace

import dense
import h5py
import numpy as np
import pytest

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.files.mock_deltas import write_forests
from lyapx.files.px import read_px
from lyapx.files.spectra import read_index
from lyapx.maths.estimator.driver import measure
from lyapx.maths.mocks import BOSS, InventedSurvey
from lyapx.runtime.world import World
from lyapx.stages import pipeline
from lyapx.tasks import null_tests
from lyapx.tasks.forecast import forecast

STAGES = ("decompose", "project", "correlate")
CONFIG = """
[input]
deltas = delta-0.fits
[output]
directory = out
[bins]
z = 2.0 2.3 2.6
k_par = 0 0.001 0.002 0.003 0.005
theta = 0 0.001 0.003 0.012 0.03
k_perp = 0 300
[accuracy]
fisher = local
[weights]
noise_smoothing = 500
"""


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """More forests than the sample holds, with two realisations of white δ."""
    recipe = replace(
        BOSS, forests=700, density=40, pixel=300.0, rest_frame=(1130, 1200), z_quasar=(2.25, 2.6)
    )
    folder, rng = tmp_path_factory.mktemp("local"), np.random.default_rng(2)
    forests = [
        replace(
            f, delta=rng.standard_normal((2, len(f.noise))) * np.sqrt(np.where(f.usable, f.noise + 0.04, 0))
        )
        for f in InventedSurvey(recipe, 3).load(np.arange(recipe.forests))
    ]
    write_forests(folder / "delta-0.fits", forests)
    (folder / "run.ini").write_text(CONFIG)
    config = load_config(folder / "run.ini")
    pipeline.run(config, World(), STAGES)
    return config, forests, read_px(folder / "out" / "px.h5")


@pytest.fixture
def copy(survey, tmp_path):
    shutil.copytree(survey[0].path.parent, tmp_path / "run")
    return tmp_path / "run" / "run.ini"


def assert_same(result, expected):
    assert result.n_pairs.tolist() == expected.n_pairs.tolist()
    assert (
        max(dense.worst_errors(result.gradient, result.fisher, expected.gradient, expected.fisher, 3)) < 1e-4
    )


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.h5")}


def test_only_a_sample_keeps_its_matrix_and_the_result_says_so(survey):
    config, _, result = survey
    index = read_index(config.output.directory)
    assert index.sample.is_local and 250 < index.sample.has_matrix.sum() < 450
    assert result.fisher_method == "local" and np.isfinite(result.fisher_error[:2]).all()
    stored = 0
    for path in (config.output.directory / "spectra" / "tiles").rglob("*.h5"):
        with h5py.File(path) as tile:
            stored += len(tile.get("level_0/weights", ()))
    size = index.summary["size"][index.sample.has_matrix]
    assert stored == np.sum(size * (size + 1) // 2)


def test_the_stages_give_the_gradient_of_the_pairwise_estimator_in_memory(survey):
    config, forests, result = survey
    expected = measure(forests, config.bins.bands, config.bins.theta, noise_smoothing=500)
    assert expected.fisher_method == "pairwise" and result.n_pairs.tolist() == expected.n_pairs.tolist()
    for ours, theirs in zip(result.realisations, expected.realisations, strict=True):
        assert dense.worst_errors(ours, expected.fisher, theirs, expected.fisher, 3)[0] < 0.02
    np.testing.assert_allclose(result.trace, expected.trace, rtol=0.01)


def test_ranks_and_tiles_change_nothing(survey, lyapx, tmp_path):
    config, _, expected = survey
    settings = "--set", f"output.directory={tmp_path}", "--set", "tiles.nside=32"
    lyapx("run", config.path, "--stages", ",".join(STAGES), *settings, ranks=3)
    assert len(read_index(tmp_path).keys) != len(read_index(config.output.directory).keys)
    result = read_px(tmp_path / "px.h5")
    assert_same(result, expected)
    np.testing.assert_allclose(result.region_gradient, expected.region_gradient, atol=1e-6)
    np.testing.assert_allclose(result.fisher_error, expected.fisher_error, atol=1e-4)


def test_a_restart_keeps_the_tiles_that_are_done(survey, copy):
    out = copy.parent / "out"
    lost = [sorted((out / folder).rglob("tile-*.h5"))[0] for folder in ("spectra", "sums")]
    for path in [*lost, out / "px.h5", out / "spectra" / "index.h5"]:
        path.unlink()
    kept = stamps(out)
    pipeline.run(load_config(copy), World(), STAGES)
    assert kept.items() <= stamps(out).items() and all(path.exists() for path in lost)
    assert_same(read_px(out / "px.h5"), survey[2])


def test_new_bins_in_theta_and_new_regions_need_no_new_spectra(survey, copy):
    out = copy.parent / "out"
    before = stamps(out / "spectra")
    pipeline.run(load_config(copy, ["bins.theta=0 0.001 0.012", "errors.regions=9"]), World(), STAGES)
    assert stamps(out / "spectra") == before
    result, fine = read_px(out / "px.h5"), survey[2]
    assert len(result.region_centres) == 9 and result.n_pairs[2] == fine.n_pairs[2:4].sum()
    wide = np.diag(fine.fisher[3]) > 0
    difference = (result.gradient[2] - fine.gradient[2:4].sum(axis=0))[wide]
    assert np.abs(difference / np.sqrt(np.diag(result.fisher[2])[wide])).max() < 0.02


def test_a_cut_on_matrices_that_were_not_kept_is_refused(copy):
    with pytest.raises(LyapxError, match="dk_off"):
        load_config(copy, ["accuracy.dk_off=0.001"])


@pytest.mark.slow
def test_white_noise_passes_the_null_tests(copy):
    results = null_tests.run(load_config(copy, ["errors.covariance=fisher"]), World())
    found = [result for test in results.values() for result in test if result.statistic == "Px"]
    assert len(found) == 4
    chi2, dof = sum(result.chi2 for result in found), sum(result.dof for result in found)
    assert abs(chi2 - dof) < 4 * np.sqrt(2 * dof)


def test_the_forecast_knows_the_disk(survey, tmp_path):
    text = forecast(load_config(survey[0].path, [f"output.directory={tmp_path}"]), World())
    assert "local weights" in text and not [path for path in tmp_path.rglob("*") if path.is_file()]
    predicted = 1e9 * float(next(line for line in text.splitlines() if line.startswith("total")).split()[2])
    used = sum(path.stat().st_size for path in survey[0].output.directory.rglob("*.h5"))
    assert 0.7 < predicted / used < 1.4
