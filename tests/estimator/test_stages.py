"""The first three stages, on files: ranks, tiles and halos must not change the sums."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from dense_forests import STAGES_CONFIG, scattered_forests

from lyapx.files.config import load_config
from lyapx.files.mock_deltas import write_forests
from lyapx.files.px import read_px
from lyapx.files.spectra import read_index
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.pairwise import subspace
from lyapx.maths.estimator.pairwise.estimator import PairwiseEstimator
from lyapx.maths.estimator.storage import Storage
from lyapx.runtime.world import World
from lyapx.stages import pipeline
from lyapx.stages.correlate import correlate
from lyapx.tasks.forecast import forecast

STAGES = ("decompose", "project", "correlate")


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder, forests = tmp_path_factory.mktemp("survey"), scattered_forests()
    write_forests(folder / "delta-0.fits", forests)
    (folder / "run.ini").write_text(STAGES_CONFIG)
    config = load_config(folder / "run.ini")
    pipeline.run(config, World(), STAGES)
    return config, forests, read_px(folder / "out" / "px.h5")


def assert_same(result, expected):
    assert result.n_pairs.tolist() == expected.n_pairs.tolist()
    errors = dense.worst_errors(result.gradient, result.fisher, expected.gradient, expected.fisher, 3)
    assert max(errors) < 1e-4


def in_memory(config, forests):
    return measure(forests, config.bins.bands, config.bins.theta, noise_smoothing=500)


def test_every_pair_counts_once(survey):
    config, forests, result = survey
    assert result.n_pairs.tolist() == dense.pair_counts(forests, config.bins.theta).tolist()
    assert result.n_pairs.min() > 5


def test_the_stages_give_the_sums_of_the_estimator_in_memory(survey):
    config, forests, result = survey
    assert_same(result, in_memory(config, forests))
    np.testing.assert_allclose(result.region_gradient.sum(axis=0), result.gradient, atol=1e-9)
    np.testing.assert_allclose(result.region_information.sum(axis=0), np.einsum("taa->ta", result.fisher))


@pytest.mark.parametrize(("ranks", "nside"), [(2, 32), pytest.param(3, 128, marks=pytest.mark.slow)])
def test_ranks_and_tiles_change_nothing(survey, lyapx, tmp_path, ranks, nside):
    config, _, expected = survey
    settings = "--set", f"output.directory={tmp_path}", "--set", f"tiles.nside={nside}"
    lyapx("run", config.path, "--stages", ",".join(STAGES), *settings, ranks=ranks)
    result = read_px(tmp_path / "px.h5")
    assert len(read_index(tmp_path).keys) != len(read_index(config.output.directory).keys)
    assert_same(result, expected)
    np.testing.assert_allclose(result.region_gradient, expected.region_gradient, atol=1e-6)
    np.testing.assert_allclose(
        result.window.fisher, expected.window.fisher, atol=1e-5 * result.window.fisher.max()
    )


def test_a_halo_that_comes_in_several_rounds_changes_nothing(survey, monkeypatch):
    config, _, expected = survey
    fetch, sum_tile, sizes = Storage.fetch_matrices, PairwiseEstimator.sum_tile, []

    def watched(*arguments):
        fetched = fetch(*arguments)
        sizes.append(sum(part.weights.nbytes + part.data.nbytes for part in fetched[1:]))
        return fetched

    def watched_tile(*arguments):
        """Only a tile has a halo. The other passes over the forests have limits of their own."""
        with monkeypatch.context() as patch:
            patch.setattr(Storage, "fetch_matrices", watched)
            return sum_tile(*arguments)

    monkeypatch.setattr("lyapx.maths.estimator.pairwise.estimator.HALO_BYTES", 1e5)
    monkeypatch.setattr(PairwiseEstimator, "sum_tile", watched_tile)
    assert_same(correlate(config, World()), expected)
    assert max(sizes) < 1.5e5 and len(sizes) > 1.5 * len(read_index(config.output.directory).keys)


def test_frames_that_are_dropped_from_memory_come_back_the_same(survey, monkeypatch):
    monkeypatch.setattr(subspace, "FRAME_CACHE_BYTES", 1e5)
    assert_same(correlate(survey[0], World()), survey[2])


def test_a_selection_with_other_positions_equals_a_survey_of_its_own(survey):
    config, forests, _ = survey
    catalogue = read_index(config.output.directory).catalogue
    positions, selected = np.c_[catalogue["ra"], catalogue["dec"]][::-1], catalogue["id"] % 4 > 0
    moved = [
        replace(forests[row["id"] - 1], ra=ra, dec=dec)
        for row, (ra, dec) in zip(catalogue[selected], positions[selected], strict=True)
    ]
    result, expected = (
        correlate(config, World(), selected=selected, positions=positions),
        in_memory(config, moved),
    )
    assert_same(result, expected)


def test_the_forecast_knows_the_disk_and_leaves_nothing(survey, tmp_path):
    config = load_config(survey[0].path, [f"output.directory={tmp_path}"])
    text = forecast(config, World())
    assert "75 forests" in text and not [path for path in tmp_path.rglob("*") if path.is_file()]
    predicted = 1e9 * float(next(line for line in text.splitlines() if line.startswith("total")).split()[2])
    used = sum(path.stat().st_size for path in survey[0].output.directory.rglob("*.h5"))
    assert 0.5 < predicted / used < 2
