"""Each layout, and the traps in how files hold pixels."""

import gzip
import shutil
from dataclasses import replace

import delta_files as df
import fitsio
import numpy as np
import pytest
from delta_files import LINEAR, LOGARITHMIC, assert_same, read, read_tables, spectra, write_tables
from hypothesis import given, settings
from hypothesis import strategies as st

from lyapx.errors import LyapxError
from lyapx.files.survey_files import input_files

KEYS = ("input.resolution=40", "input.var_lss_mod=1")
TABLES = [(df.old_p1d, LOGARITHMIC), (df.old_bao, LOGARITHMIC[::2]), (df.bao, LINEAR), (df.p1d, LINEAR - 0.1)]


@pytest.mark.parametrize("name", ["delta-7.fits", "delta-7.fits.gz", "Anything.FITS"])
@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize(("layout", "grid"), TABLES)
def test_tables(tmp_path, layout, grid, case, name):
    made = spectra(grid=grid[: 1900 if layout is not df.old_bao else 800])
    df.write_attributes(tmp_path, old=layout is df.old_bao)
    tables = [(header, {case(k): v for k, v in columns.items()}) for header, columns in map(layout, made)]
    write_tables(tmp_path / "Delta" / name, tables)
    survey, forests = read(tmp_path, *KEYS, "bins.z=1.9 4")
    assert_same(forests, made)
    assert forests[0].continuum_order == (layout in (df.old_bao, df.bao))
    assert survey.catalogue["n_pixels"].tolist() == [60] * 3
    np.testing.assert_allclose(survey.catalogue["v_last"], [f.velocity[-1] for f in forests])
    np.testing.assert_allclose(
        survey.catalogue["pixel_width"], [f.pixel_width[30] for f in forests], rtol=1e-3
    )


@pytest.mark.parametrize(("grid", "axis"), [(LINEAR, "LAMBDA"), (LOGARITHMIC, "LOGLAM")])
@pytest.mark.parametrize("delta", ["DELTA", "DELTA_BLIND"])
def test_images(tmp_path, grid, axis, delta):
    made = [s.rows(np.arange(60) % 7 != 2) for s in spectra(140, grid)]
    df.write_attributes(tmp_path)
    df.write_images(tmp_path / "Delta/delta-1.fits", made, grid, axis=axis, delta=delta)
    assert_same(read(tmp_path, *KEYS)[1], made)


def test_qsonic_with_an_empty_rank_and_two_arms(tmp_path):
    blue = spectra()
    red = replace(blue[0], wavelength=LINEAR[900:960], header={"EXTNAME": "100-R"}, delta=blue[1].delta)
    df.write_qsonic_attributes(tmp_path / "Delta")
    write_tables(tmp_path / "Delta/delta-0.fits", map(df.qsonic, [red, *blue]))
    write_tables(tmp_path / "Delta/delta-1.fits", [])
    (tmp_path / "Delta/delta-2.fits").touch()
    survey, forests = read(tmp_path, "input.resolution=40", "weights.continuum_order=1")
    assert_same(forests, [blue[0], red, *blue[1:]])
    assert survey.catalogue["quasar"][0] == survey.catalogue["quasar"][1] != survey.catalogue["quasar"][2]


def test_a_raw_mock_is_noiseless_and_its_loglam_is_a_linear_grid(tmp_path):
    made = spectra(pixels=900)
    forests = read_tables(tmp_path, map(df.raw_mock, made))[1]
    assert_same(forests, made, noiseless=True)
    np.testing.assert_allclose(np.diff(forests[0].wavelength), 0.8)
    assert forests[0].resolution == 0 and not forests[0].resolution_includes_pixel
    # Its header says ORDER = 1, though nothing was fitted.
    assert forests[0].continuum_order is None
    assert read(tmp_path, "weights.continuum_order=1")[1][0].continuum_order == 1


@pytest.mark.parametrize("image", ["F_LYA", "F"])
def test_transmissions_are_rebinned_and_divided_by_the_mean_flux(tmp_path, image):
    rng = np.random.default_rng(1)
    wavelength, z = 3470 + 0.2 * np.arange(9001), rng.uniform(2.3, 3.2, 60)
    contrast = rng.normal(0, 0.2, (60, 9001))
    flux = np.exp(-0.0023 * (wavelength / 1215.67) ** 3.65) * (1 + contrast)
    path = tmp_path / "Delta/3/301/transmission-16-301.fits"
    path.parent.mkdir(parents=True)
    with fitsio.FITS(path, "rw") as file:
        position = {"RA": np.linspace(350, 359, 60), "DEC": np.full(60, -20.0)}
        file.write(position | {"Z": z, "MOCKID": np.arange(1, 61)}, extname="METADATA")
        file.write(wavelength, extname="WAVELENGTH")
        file.write(flux.astype(np.float32), extname=image)
    write_tables(tmp_path / "Delta/master.fits", [({}, position)])

    forests = read(tmp_path)[1]
    assert len(forests) == 60
    np.testing.assert_allclose([forests[0].ra, forests[0].dec], np.radians([350, -20]))
    centres = wavelength[:-1].reshape(-1, 4).mean(axis=1)
    for forest, true, redshift in zip(forests, contrast, z, strict=True):
        inside = (centres > max(1040 * (1 + redshift), 1215.67 * 2.936)) & (centres < 1200 * (1 + redshift))
        np.testing.assert_allclose(forest.wavelength, centres[inside])
        residual = forest.delta - true[:-1].reshape(-1, 4).mean(axis=1)[inside]
        # The mean of 40,000 pixels with σ = 0.1 is known to 0.0005, and to some times that at the ends.
        assert np.abs(residual).max() < 0.015 and abs(residual.mean()) < 0.003
        assert not forest.noise.any() and forest.continuum_order is None


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(TABLES), st.lists(st.sampled_from("........dwn0"), min_size=60, max_size=60), st.data()
)
def test_any_mixture_of_masks_gives_the_same_pixels(tmp_path_factory, case, marks, data):
    """A pixel is dropped, has no weight, is NaN, or has δ = 0, which is a valid value."""
    (layout, grid), marks = case, np.array(marks)
    marks[30:33] = "."
    folder = tmp_path_factory.mktemp("masks")
    (s,) = spectra(
        1, grid, seed=data.draw(st.integers(0, 99)), first_id=data.draw(st.integers(-(2**63), 2**63 - 1))
    )
    s.delta[marks == "0"] = 0
    header, columns = layout(s)
    columns["DELTA"] = np.where(marks == "n", np.nan, s.delta)
    weight = data.draw(st.sampled_from([name for name in ("IVAR", "WEIGHT") if name in columns]))
    columns[weight] = np.where(marks == "w", data.draw(st.sampled_from([0, np.nan, -1])), columns[weight])
    df.write_attributes(folder)
    table = header, {name: values[marks != "d"] for name, values in columns.items()}
    forests = read_tables(folder, [table], *KEYS, "input.min_pixels=3", "bins.z=1.9 4")[1]
    assert_same(forests, [s.rows((marks == ".") | (marks == "0"))])


def test_the_step_comes_from_all_wavelengths_even_in_single_precision(tmp_path):
    (s,) = spectra(1, LOGARITHMIC, pixels=900)
    kept = np.r_[0, 5:200, 700:900]
    header, columns = df.old_p1d(s.rows(kept))
    columns["LOGLAM"] = columns["LOGLAM"].astype(np.float32)
    (forest,) = read_tables(tmp_path, [(header | {"DLL": 3e-4}, columns)])[1]
    np.testing.assert_array_equal(np.flatnonzero(forest.usable), kept)
    np.testing.assert_allclose(forest.wavelength, s.wavelength, rtol=1e-7)


def test_huge_deltas_with_tiny_weights_are_kept(tmp_path):
    (s,) = spectra(1)
    s.delta[7], s.noise[7] = 1e4, 1e9
    assert_same(read_tables(tmp_path, [df.p1d(s)])[1], [s])


def test_realisations(tmp_path):
    (s,) = spectra(1)
    header, columns = df.p1d(s)
    deltas = np.outer(s.delta, [1, 2, 3])
    survey, (forest,) = read_tables(tmp_path, [(header, columns | {"DELTA_REALISATIONS": deltas})])
    assert survey.n_realisations == 3
    np.testing.assert_array_equal(forest.delta, deltas.T)


def test_several_folders_keep_their_own_records_and_awkward_names(tmp_path):
    made = spectra(4)
    one, other = tmp_path / "one", tmp_path / "other"
    df.write_attributes(one, order=0)
    df.write_attributes(other / "Delta", order=2)
    write_tables(one / "Delta/delta-1.fits", map(df.bao, made[:2]))
    df.write_images(other / "Delta/delta-1.fits.gz", made[2:], mod=7.5)
    (other / "picca_delta.ini").write_text("[expected flux]\nvar lss mod = 7.5\n")
    other = other.rename(tmp_path / "run [2] (é) $x")
    deltas = f'input.deltas={one} {one}/Delta/delta-*.fits "{str(other).replace("$", "$$")}/Delta/*"'
    forests = read(tmp_path, deltas, "input.resolution=40")[1]
    assert_same(forests, made)
    assert [forest.continuum_order for forest in forests] == [0, 0, 2, 2]
    assert len(input_files(df.config_for(tmp_path, deltas))) == 5


def test_the_catalogue_does_not_depend_on_how_files_are_split(tmp_path):
    made = spectra(9)
    whole = read_tables(tmp_path / "whole", map(df.p1d, made), "systematics.remove_mean_delta=yes")[0]
    for part in range(3):
        write_tables(tmp_path / f"Delta/delta-{part}.fits", map(df.p1d, made[::-1][part::3]))
    split = read(tmp_path, "systematics.remove_mean_delta=yes")[0]
    np.testing.assert_array_equal(split.catalogue, whole.catalogue)
    plain = read(tmp_path)[0].catalogue["digest"]
    assert not set(plain) & set(split.catalogue["digest"])
    made[4].noise[3] *= 1.01
    changed = read_tables(tmp_path / "whole", map(df.p1d, made))[0].catalogue["digest"]
    assert np.flatnonzero(changed != plain).tolist() == [4]


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ({"RA": 185.0}, {}, "RA = 185.*radians.*degrees"),
        ({"DEC": 12.0}, {}, "radians"),
        ({"Z": None}, {}, "has no Z"),
        ({"LOS_ID": None, "TARGETID": None}, {}, "has no ID"),
        ({"LOS_ID": 3.96e16}, {}, "not a 64-bit integer"),
        ({}, {"LAMBDA": LINEAR[:60] / 10}, "LAMBDA spans 360 .* Å"),
        ({}, {"LAMBDA": None, "LOGLAM": np.log(LINEAR[:60])}, "log10"),
        ({}, {"LAMBDA": None}, "no column LAMBDA or LOGLAM"),
        ({}, {"LAMBDA": LINEAR[:60][::-1].copy()}, "do not increase"),
        ({}, {"LAMBDA": 4000 + np.linspace(1, 2, 60).cumsum()}, "regular neither"),
        ({}, {"LAMBDA": np.r_[3600 + 0.1 * np.arange(59), 5000]}, "limit is 8000"),
        ({}, {"DELTA": np.zeros((60, 2))}, "DELTA does not hold numbers"),
        ({}, {"DELTA": None}, "holds no deltas"),
        ({"MEANRESO": 2000.0}, {}, "MEANRESO = 2000"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused_by_name(tmp_path, header, columns, message):
    table = df.p1d(spectra(1)[0])
    with pytest.raises(LyapxError, match=f"delta-1.fits.*{message}"):
        read_tables(tmp_path, [(table[0] | header, table[1] | columns)])
    assert not list((tmp_path / "out").rglob("*"))


@pytest.mark.parametrize("deltas", ["nowhere", "Delta/*.fits", "Delta"])
def test_a_path_with_no_files_is_named(tmp_path, deltas):
    (tmp_path / "Delta").mkdir()
    with pytest.raises(LyapxError, match=f"input.deltas: .*{deltas[:5]}"):
        read(tmp_path, deltas=deltas)


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    df.write_attributes(folder)
    tables = write_tables(folder / "tables.fits", map(df.bao, spectra())).read_bytes()
    images = df.write_images(folder / "images.fits", spectra()).read_bytes()
    return folder, {"tables": tables, "images": images}


def read_bytes(folder, data):
    shutil.rmtree(folder / "Delta", ignore_errors=True)
    (folder / "Delta").mkdir()
    (folder / "Delta/delta-1.fits.gz").write_bytes(data)
    return read(folder, *KEYS)[1]


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["tables", "images"]), st.booleans(), st.integers(1, 999))
def test_a_truncated_file_is_named(whole_files, kind, zipped, permille):
    folder, files = whole_files
    data = gzip.compress(files[kind]) if zipped else files[kind]
    # A plain file cut between two HDUs is a valid shorter file, so the length is made odd.
    with pytest.raises(LyapxError, match="delta-1.fits.gz is (truncated or corrupt|not a FITS file)"):
        read_bytes(folder, data[: len(data) * permille // 1000 | 1])


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["tables", "images"]), st.integers(0, 999), st.integers(0, 7))
def test_a_flipped_bit_in_a_gzip_is_named_or_harmless(whole_files, kind, permille, bit):
    folder, files = whole_files
    data = bytearray(gzip.compress(files[kind], mtime=0))
    data[len(data) * permille // 1000] ^= 1 << bit
    try:
        assert_same(read_bytes(folder, data), spectra())
    except LyapxError as error:
        assert "delta-1.fits.gz" in str(error)


def test_damage_inside_a_plain_file_is_named(whole_files):
    folder, files = whole_files
    tables, images = bytearray(files["tables"]), bytearray(files["images"])
    last = tables.rindex(b"XTENSION")
    tables[last : last + 8] = b"????????"
    images[-4000] ^= 1
    for data in (tables, images):
        with pytest.raises(LyapxError, match="delta-1.fits.gz is truncated or corrupt"):
            read_bytes(folder, data)
