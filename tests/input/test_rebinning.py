"""Pixels that picca rebinned, and matrices that it summed over exposures."""

from dataclasses import replace

import delta_files as df
import numpy as np
import pytest
from white_forests import C, absorption, assert_true_p1d, compare_p1d, kernels, measure_p1d

from lyapx.errors import LyapxError
from lyapx.files.mock_deltas import write_forests
from lyapx.maths.estimator.weighting.response import PixelWindows
from lyapx.maths.mocks.spectrograph import Spectrograph

K = np.linspace(0, 0.02, 9)


def averaging(native, step):
    """(pixels, native pixels) the mean over each full bin of a grid like picca's, and that grid."""
    grid = 3600.13 + step * np.arange(2000)
    inside = np.abs(native - grid[:, None]) < step / 2
    full = np.flatnonzero(inside.any(axis=1))[1:-1]
    return inside[full] / inside[full].sum(axis=1, keepdims=True), grid[full]


def table(step, index=0, pixels=240, rng=None, **changes):
    """A DESI P1D table, rebinned to this step in Å."""
    rng = rng or np.random.default_rng(0)
    native = df.LINEAR[10 + 30 * (index % 28) :][:pixels]
    mean, grid = averaging(native, step) if step != 0.8 else (np.eye(pixels), native)
    rows, sigma = kernels(native)
    columns = {
        "DELTA": absorption(rng, native) + rng.normal(0, 0.05, pixels),
        "RESO": sigma * 0.8 * C / native,
        "RESO_PIX": sigma,
        "RESOMAT": rows,
    }
    columns = {name: mean @ values for name, values in columns.items()}
    columns |= {"LAMBDA": grid, "IVAR": 400.0 * np.count_nonzero(mean, axis=1)}
    header = {"TARGETID": index + 1, "RA": 0.001 * index, "DEC": 0.0, "Z": 2.8, "ORDER": 0}
    header["MEANRESO"] = columns["RESO"].mean()
    return tuple(
        {name: changes.get(name, value) for name, value in part.items()} for part in (header, columns)
    )


def true_response(step):
    """(pixels, k) the δ of table(step) for each wave exp(ikv), by smoothing and averaging the wave."""
    native = df.LINEAR[10:250]
    waves = np.exp(1j * K * C * np.log((native[:, None, None] + 0.8 * np.arange(-5, 6)[:, None]) / 1215.67))
    return averaging(native, step)[0] @ np.einsum("id,idk->ik", kernels(native)[0], waves)


def response(forest):
    windows = PixelWindows(forest)
    return windows(K) * np.exp(1j * np.outer(windows.velocity, K))


@pytest.mark.parametrize("step", [1.0, 1.6, 2.0, 2.4, 3.2, 4.0])
@pytest.mark.parametrize(
    "absent",
    [(), ("RESO_PIX",), ("RESO_PIX", "RESO"), ("RESO", "MEANRESO"), ("RESOMAT",), ("RESOMAT", "RESO_PIX")],
)
def test_the_window_is_that_of_the_mean_of_the_native_pixels(tmp_path, step, absent):
    (forest,) = df.read_tables(tmp_path, [table(step, **dict.fromkeys(absent))])[1]
    np.testing.assert_allclose(response(forest), true_response(step), atol=2e-3)


@pytest.mark.parametrize("source", ["matrix", "pixel"])
def test_the_p1d_of_rebinned_pixels_is_the_true_one(tmp_path, source):
    rng = np.random.default_rng(2)
    df.write_tables(tmp_path / "Delta/delta-1.fits", [table(2.4, index, rng=rng) for index in range(200)])
    chosen = f"input.resolution_source={source}"
    assert_true_p1d(measure_p1d(tmp_path, "Delta", chosen))
    assert compare_p1d(measure_p1d(tmp_path, "Delta", chosen, "input.native_pixel=2.4"))[0] < 1e-10


def test_a_matrix_made_for_wide_pixels_is_not_taken_for_a_rebinned_one(tmp_path):
    header, columns = table(2.4)
    (forest,) = df.read_tables(tmp_path, [(header, columns | {"RESO": 3 * columns["RESO"]})])[1]
    assert forest.native_grid is None


@pytest.mark.parametrize("step", [0.8, 2.4])
def test_widths_that_disagree_are_refused_until_the_config_settles_it(tmp_path, step):
    header, columns = table(step)
    with pytest.raises(LyapxError, match="RESO.* contradicts .*RESOMAT.*input.native_pixel"):
        df.read_tables(tmp_path, [(header, columns | {"RESO": columns["RESO"] / 2})])
    assert df.read(tmp_path, "input.resolution_source=matrix")[1][0].resolution_matrix is not None
    forest = df.read(tmp_path, "input.native_pixel=0.4")[1][0]
    assert set(forest.native_pixels()[1]) == {round(step / 0.4)}
    np.testing.assert_allclose(forest.native_pixels()[0], forest.wavelength)
    for value, message in ((0.7, "not a whole number"), (3, "wider than its pixels")):
        with pytest.raises(LyapxError, match=message):
            df.read(tmp_path, f"input.native_pixel={value}")


def test_one_damaged_forest_in_many_is_dropped_with_a_warning(tmp_path, caplog):
    tables = [table(0.8, index, pixels=30) for index in range(120)]
    tables[7][1]["RESO"] *= 2
    survey, _ = df.read_tables(tmp_path, tables)
    assert 8 not in survey.catalogue["id"] and list(survey.dropped.values()) == [1]
    assert "in 1 of 120 forests" in caplog.text


@pytest.mark.parametrize("step", [0.8, 2.4])
@pytest.mark.parametrize("exposures", [(2, 2), (4, 3), (25, 25)])
def test_a_matrix_summed_over_exposures_is_their_mean(tmp_path, step, exposures):
    header, columns = table(step, pixels=600)
    (one,) = df.read_tables(tmp_path, [(header, columns)])[1]
    count = np.where(columns["LAMBDA"] < 3900, *exposures)[:, None]
    (summed,) = df.read_tables(tmp_path, [(header, columns | {"RESOMAT": count * columns["RESOMAT"]})])[1]
    np.testing.assert_allclose(summed.resolution_matrix, one.resolution_matrix, atol=1e-6)


@pytest.mark.parametrize("factor", [0.5, 1.4])
def test_a_matrix_of_another_normalisation_is_refused_by_name(tmp_path, factor):
    header, columns = table(0.8)
    with pytest.raises(LyapxError, match="rows of RESOMAT sum neither to 1 nor"):
        df.read_tables(tmp_path, [(header, columns | {"RESOMAT": factor * columns["RESOMAT"]})])


@pytest.mark.parametrize("matrix", [{}, {"RESOMAT": None}])
def test_a_mock_on_rebinned_pixels_has_their_windows_and_keeps_them(tmp_path, matrix):
    (forest,) = df.read_tables(tmp_path, [table(2.0, **matrix)])[1]
    grid = forest.velocity[0] - 5000 + 10.0 * np.arange(4096)
    k = 2 * np.pi * np.fft.rfftfreq(4096, 10.0)[:200]
    wave = np.zeros((1, 1, 200), complex)
    wave[..., 70] = 0.5
    seen = Spectrograph(forest, k, grid).observe(wave, np.ones((1, 4096)))[0]
    windows = PixelWindows(forest)
    expected = windows(k[70:71])[:, 0] * np.exp(1j * k[70] * (windows.velocity - grid[0]))
    np.testing.assert_allclose(seen, expected.real, atol=2e-3)

    write_forests(tmp_path / "mock/delta-0.fits", [replace(forest, delta=seen)])
    np.testing.assert_allclose(response(df.read(tmp_path, deltas="mock")[1][0]), response(forest), atol=1e-5)
