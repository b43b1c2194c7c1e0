"""The routes to the noise, the resolution and the continuum order."""

from dataclasses import replace

import delta_files as df
import numpy as np
import pytest
from delta_files import LOGARITHMIC, assert_same, read, read_tables, spectra

from lyapx.errors import LyapxError

RESOLUTION = "input.resolution=40"


@pytest.mark.parametrize(
    ("name", "text", "mod"),
    [
        ("picca_delta.ini", "[expected flux]\ntype = Dr16FixedFudgeExpectedFlux\nvar lss mod = 7.5\n", 7.5),
        (".config.ini", "\ufeff[general]\r\nout dir = %x\r\n[Expected Flux]\r\nVar Lss Mod: 3 ; y\r\n", 3),
        ("picca_delta.ini", "[expected flux]\ntype = Dr16ExpectedFlux\n", 1),
    ],
)
def test_var_lss_mod_is_read_from_the_ini(tmp_path, name, text, mod):
    made = spectra()
    df.write_attributes(tmp_path)
    df.write_images(tmp_path / "Delta/delta-1.fits", made, mod=mod)
    (tmp_path / name).write_text(text)
    assert_same(read(tmp_path, RESOLUTION)[1], made)


def test_one_message_asks_for_every_missing_key(tmp_path):
    df.write_attributes(tmp_path, order=None)
    df.write_images(tmp_path / "Delta/delta-1.fits", spectra())
    with pytest.raises(LyapxError, match="(?s)input.var_lss_mod.*input.resolution.*weights.continuum_order"):
        read(tmp_path)


@pytest.mark.parametrize("layout", [df.bao, df.old_bao, df.qsonic])
def test_a_missing_attributes_file_is_asked_for_and_can_be_given(tmp_path, layout):
    made, keys = spectra(), (RESOLUTION, "input.var_lss_mod=1", "weights.continuum_order=1")
    with pytest.raises(LyapxError, match="input.attributes"):
        read_tables(tmp_path, map(layout, made), *keys)
    path = (df.write_qsonic_attributes if layout is df.qsonic else df.write_attributes)(
        tmp_path / "elsewhere"
    )
    assert_same(read(tmp_path, *keys, f"input.attributes={path}")[1], made)


def test_weights_with_a_unit_continuum_are_not_taken_for_a_raw_mock(tmp_path):
    (s,) = spectra(1)
    header, columns = df.old_bao(s)
    with pytest.raises(LyapxError, match="input.var_lss"):
        read_tables(tmp_path, [(header, columns | {"CONT": np.ones(60), "WEIGHT": 1 / (s.noise + 0.2)})])
    assert_same(read(tmp_path, RESOLUTION, "input.var_lss=0.2")[1], [s])
    assert_same(read(tmp_path, RESOLUTION, "input.noise=none")[1], [s], noiseless=True)


def test_eta_and_fudge_may_be_absent(tmp_path):
    (s,) = spectra(1)
    header, columns = df.old_bao(s)
    df.write_attributes(tmp_path, ETA=None, FUDGE=None)
    table = header, columns | {"WEIGHT": 1 / (s.noise + df.var_lss(s.wavelength))}
    assert_same(read_tables(tmp_path, [table], RESOLUTION, "input.var_lss_mod=1")[1], [s])


def test_constant_weights_hold_no_noise(tmp_path):
    made = spectra()
    df.write_attributes(tmp_path, ETA=np.zeros(5), VAR_LSS=np.ones(5))
    assert_same(read_tables(tmp_path, map(df.p1d, made))[1], made)
    pipeline = [replace(s, noise=s.noise / df.eta(s.wavelength)) for s in made]
    assert_same(read_tables(tmp_path, map(df.bao, made), RESOLUTION)[1], pipeline)
    with pytest.raises(LyapxError, match="η = 0"):
        read_tables(tmp_path, map(df.old_bao, made), RESOLUTION, "input.var_lss_mod=1")


@pytest.mark.parametrize(("true", "given"), [(1, 1), (7.5, 7.5), (1, 7.5), (7.5, 1)])
@pytest.mark.parametrize("layout", [df.bao, df.old_bao])
def test_weights_that_contradict_var_lss_mod_give_a_warning(tmp_path, caplog, layout, true, given):
    df.write_attributes(tmp_path)
    read_tables(tmp_path, [layout(s, true) for s in spectra(20)], RESOLUTION, f"input.var_lss_mod={given}")
    assert (f"contradict var_lss_mod = {given}" in caplog.text) == (true != given)
    assert "WEIGHT contradicts" not in caplog.text


def test_attributes_of_another_run_are_refused_unless_a_route_is_chosen(tmp_path, caplog):
    df.write_attributes(tmp_path, ETA=np.ones(5))
    with pytest.raises(LyapxError, match="in 3 of 3 forests .* WEIGHT contradicts .* another run"):
        read_tables(tmp_path, map(df.bao, spectra()), RESOLUTION)
    assert len(read(tmp_path, RESOLUTION, "input.noise=flux_ivar")[1]) == 3
    assert "input.noise is followed although WEIGHT contradicts" in caplog.text


def test_the_continuum_order_comes_from_the_config_the_header_the_attributes_or_the_ini(tmp_path):
    def order(in_header, *keys):
        s = replace(spectra(1)[0], header={"ORDER": in_header})
        return read_tables(tmp_path, [df.p1d(s)], *keys)[1][0].continuum_order

    with pytest.raises(LyapxError, match="weights.continuum_order"):
        order(None)
    (tmp_path / "picca_delta.ini").write_text("[expected flux]\norder = 3\n")
    assert order(None) == 3
    df.write_attributes(tmp_path, old=True, order=2)
    assert (order(None), order(0), order(-1)) == (2, 0, None)
    assert (order(0, "weights.continuum_order=4"), order(0, "weights.continuum_order=none")) == (4, None)


def banded(n, seed=0):
    """A matrix R with 11 diagonals and rows that sum to 1, and its RESOMAT."""
    rng = np.random.default_rng(seed)
    matrix = np.triu(np.tril(rng.random((n + 10, n + 10)), 5), -5)
    matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix, np.array([[matrix[j - (5 - d), j] for d in range(11)] for j in range(5, n + 5)])


def test_a_row_of_resomat_is_a_column_of_the_matrix(tmp_path):
    (s,) = spectra(1)
    matrix, resomat = banded(60)
    header, columns = df.p1d(s)
    kept = np.r_[:20, 23:60]
    columns = {name: values[kept] for name, values in (columns | {"RESOMAT": resomat}).items()}
    (forest,) = read_tables(tmp_path, [(header, columns)])[1]
    first = round((forest.wavelength[0] - s.wavelength[0]) / 0.8)
    for i in np.r_[5:15, 28:55]:
        np.testing.assert_allclose(forest.resolution_matrix[i - first], matrix[i + 5, i : i + 11], rtol=1e-6)
    assert forest.resolution_includes_pixel


@pytest.mark.parametrize("blank", [0, np.nan])
def test_rows_next_to_masks_and_ends_are_completed(tmp_path, blank):
    (s,) = spectra(1)
    kernel = np.array([0.05, 0.3, 0.4, 0.2, 0.05])
    header, columns = df.p1d(s)
    resomat = np.tile(kernel[::-1], (60, 1))
    resomat[20:23], columns["IVAR"][20:23] = blank, 0
    (forest,) = read_tables(tmp_path, [(header, columns | {"RESOMAT": resomat})])[1]
    np.testing.assert_allclose(forest.resolution_matrix[forest.usable], np.tile(kernel, (57, 1)), rtol=1e-5)


def test_pixels_whose_matrix_rows_are_damaged_are_masked(tmp_path):
    header, columns = df.p1d(spectra(1)[0])
    resomat = np.tile([0.1, 0.8, 0.1], (60, 1))
    resomat[30] *= 0.3
    (forest,) = read_tables(tmp_path, [(header, columns | {"RESOMAT": resomat})])[1]
    assert np.flatnonzero(~forest.usable).tolist() == [30]


def test_the_best_resolution_is_taken_and_the_pixel_counts_once(tmp_path):
    def resolution(table, *keys, header=(), **columns):
        (forest,) = read_tables(tmp_path, [(table[0] | dict(header), table[1] | columns)], *keys)[1]
        return np.mean(forest.resolution), forest.resolution_includes_pixel, forest.resolution_matrix is None

    desi, sdss = df.p1d(spectra(1)[0]), df.old_p1d(spectra(1, LOGARITHMIC)[0])
    sigma, matrix = np.r_[0, np.nan, np.full(58, 60.0)], np.tile([0.1, 0.8, 0.1], (60, 1))
    assert resolution(desi, RESOLUTION, RESO=sigma, RESOMAT=matrix) == (0, True, False)
    assert resolution(desi, RESOLUTION, RESO=sigma, RESOMAT=0 * matrix) == (60, True, True)
    assert resolution(desi, RESOLUTION) == (50, True, True)
    assert resolution(sdss, RESO=sigma) == (60, False, True)
    assert resolution(sdss) == (75, False, True)
    assert resolution(sdss, header={"PIXINCL": True}) == (75, True, True)
    assert resolution(desi, "input.resolution_includes_pixel=no") == (50, False, True)
    assert resolution(desi, RESOLUTION, "input.resolution_source=config", RESOMAT=matrix) == (40, False, True)
    assert resolution(sdss, RESOLUTION, header={"MEANRESO": ""}) == (40, False, True)
    with pytest.raises(LyapxError, match="input.resolution:"):
        resolution(sdss, header={"MEANRESO": ""})
    with pytest.raises(LyapxError, match="no usable RESOMAT"):
        resolution(sdss, "input.resolution_source=matrix")
