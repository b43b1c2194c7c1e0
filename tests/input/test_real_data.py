"""The readers on real BOSS and DESI files."""

import delta_files as df
import numpy as np
import pytest

KEYS = "input.resolution=50", "input.var_lss_mod=1"


def read(shared, tmp_path, name):
    return df.read(tmp_path, *KEYS, deltas=shared / "data" / name)


@pytest.mark.parametrize(
    ("name", "count", "order"),
    [
        ("boss_p1d", 54, 0),
        ("boss_bao", 43, 1),
        ("desi_p1d", 26, 0),
        ("desi_mock", 189, 1),
        ("raw_mock", 51, None),
        ("white_noise", 936, 1),
    ],
)
def test_every_folder_is_read_with_no_warning(shared, tmp_path, caplog, name, count, order):
    survey, forests = read(shared, tmp_path, name)
    assert (len(forests), survey.dropped, survey.blinding) == (count, {}, "none")
    assert {forest.continuum_order for forest in forests} == {order}
    assert any(forest.noise[forest.usable].any() for forest in forests) == (name != "raw_mock")
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_flux_ivar_in_tables_and_weights_in_images_give_the_same_noise(shared, tmp_path):
    tables, images = (read(shared, tmp_path, name)[1] for name in ("desi_table", "desi_image"))
    assert len(tables) == 54
    for table, image in zip(tables, images, strict=True):
        np.testing.assert_allclose(table.delta, image.delta)
        np.testing.assert_allclose(table.noise, image.noise, rtol=1e-4)


def test_the_rows_of_desis_matrix_sum_to_one(shared, tmp_path):
    """Its columns, which are the rows of RESOMAT, sum to anything from 0.74 to 1.15."""
    forests = read(shared, tmp_path, "desi_p1d")[1]
    sums = np.concatenate([forest.resolution_matrix[forest.usable].sum(axis=1) for forest in forests])
    assert np.abs(sums - 1).max() < 0.05
    assert sum(np.sum(~forest.usable) for forest in forests) == 3
