"""The readers on real BOSS and DESI files."""

import delta_files as df
import fitsio
import numpy as np
import pytest

from lyapx.maths.estimator.weighting.response import PixelWindows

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


def test_desis_matrix_keeps_its_window_when_summed_and_rebinned(shared, tmp_path):
    """The mean of three pixels' responses to a wave, against the response of the pixel made from them."""
    k = np.array([0.003, 0.008, 0.013])

    def response(forest):
        windows = PixelWindows(forest)
        return windows(k) * np.exp(1j * np.outer(windows.velocity, k))

    errors = []
    whole = {forest.id: forest for forest in read(shared, tmp_path, "desi_p1d")[1] if forest.usable.all()}
    with fitsio.FITS(shared / "data/desi_p1d/delta-1.fits.gz") as file:
        tables = [(hdu.read_header(), hdu.read()) for hdu in file[1:]]
    rebinned = []
    for header, rows in tables:
        if header["LOS_ID"] in whole:
            thirds = rows[: len(rows) // 3 * 3].reshape(-1, 3)
            columns = {name: thirds[name].mean(axis=1) for name in rows.dtype.names}
            labels = {name: header[name] for name in ("TARGETID", "RA", "DEC", "Z")}
            rebinned.append((labels | {"ORDER": 0}, columns | {"RESOMAT": 4 * columns["RESOMAT"]}))
    for forest in df.read_tables(tmp_path, rebinned)[1]:
        native = whole[forest.id]
        members = np.abs(native.wavelength - forest.wavelength[forest.usable, None]) < 1.2
        full = members.sum(axis=1) == 3
        errors.append(np.mean(response(forest)[full] / (members[full] @ response(native) / 3), axis=0) - 1)
    assert len(errors) > 10 and np.abs(np.mean(errors, axis=0)).max() < 0.005
