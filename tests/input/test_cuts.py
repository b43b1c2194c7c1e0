"""Cuts, masks, DLAs and templates, and the count of what is dropped."""

from dataclasses import replace

import delta_files as df
import healpy
import numpy as np
import pytest
from delta_files import LINEAR, assert_same, read, read_tables, spectra

from lyapx.errors import LyapxError
from lyapx.maths.preparation.absorbers import damped_transmission


@pytest.fixture
def long(tmp_path):
    """One forest from 3840 to 4239.2 Å, of a quasar at z = 2.6."""
    s = replace(spectra(1, pixels=500)[0], wavelength=LINEAR[300:800], z=2.6, id=39633560331617317)
    df.write_tables(tmp_path / "Delta/delta-1.fits", [df.p1d(s)])
    return s


def between(wavelength, low, high):
    return (wavelength > low - 1e-6) & (wavelength < high + 1e-6)


@pytest.mark.parametrize(
    ("setting", "kept"),
    [
        ("cuts.observed=3900 4000", lambda w: between(w, 3900, 4000)),
        ("cuts.rest_frame=1100, 1150", lambda w: between(w / 3.6, 1100, 1150)),
        ("bins.z=2.2 2.3 2.4", lambda w: between(w / 1215.67 - 1, 2.2, 2.4)),
        ("cuts.mask_observed=4100 4110, 3800 3900", lambda w: ~between(w, 4100, 4110) & (w > 3900.1)),
        ("cuts.mask_rest_frame=1120 1125", lambda w: ~between(w / 3.6, 1120, 1125)),
    ],
)
def test_wavelength_cuts(tmp_path, long, setting, kept):
    assert_same(read(tmp_path, setting)[1], [long.rows(kept(long.wavelength))])


@pytest.mark.parametrize(
    "text",
    [
        "# type wave_min wave_max frame\nCa2 3930.5 3940 OBS\nO6 1120 1125 RF\n",
        "\ufeffname,low,high,frame\r\nCa,3930.5,3940,obs\r\n\r\nX,1120,1125,rf\r\n",
        "3930,5;3940\n1120;1125;RF  # a comment with 2 numbers, 3\n",
    ],
)
def test_mask_files(tmp_path, long, text):
    (tmp_path / "mask.txt").write_text(text)
    masked = between(long.wavelength, 3930.5, 3940) | between(long.wavelength / 3.6, 1120, 1125)
    assert_same(read(tmp_path, f"cuts.mask_file={tmp_path}/mask.txt")[1], [long.rows(~masked)])


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
def test_every_dropped_forest_is_counted_by_reason(tmp_path, caplog, nest, partial):
    made = [replace(s, header={"MEANSNR": 3.0}, z=2.5) for s in spectra(9)]
    made[0].header["MEANSNR"] = 0.5
    made[1].z = 3.1
    made[2].ra = 4.0
    made[3] = made[3].rows(slice(19))
    made[4].wavelength = LINEAR[2340:]
    made[5].wavelength = LINEAR[:60]
    made[6].header["Z"] = "nan"
    footprint = np.full(768, healpy.UNSEEN)
    footprint[healpy.query_disc(8, healpy.ang2vec(np.pi / 2 - 0.3, 1), 0.2, nest=nest)] = 1
    healpy.write_map(tmp_path / "map.fits", footprint, nest=nest, partial=partial, dtype=float)
    cuts = ["min_snr=1", "z_quasar=2 3", f"footprint={tmp_path}/map.fits", "observed=3700 6000"]
    with caplog.at_level("INFO", "lyapx"):
        survey, forests = read_tables(tmp_path, map(df.p1d, made), *(f"cuts.{cut}" for cut in cuts))
    assert_same(forests, made[7:])
    assert list(survey.dropped.values()) == [1] * 7
    assert "kept 2 of 9" in caplog.text and all(f"1: {reason}" in caplog.text for reason in survey.dropped)
    with pytest.raises(LyapxError, match="(?s)no forest is left.*dropped 8: S/N below"):
        read(tmp_path, "cuts.min_snr=10")


def test_snr_is_computed_where_none_is_recorded(tmp_path, long):
    assert read(tmp_path)[0].catalogue["snr"] == pytest.approx(np.mean(long.noise**-0.5))


def test_a_dla_has_the_textbook_equivalent_width():
    """W = 7.3 Å (N / 10²⁰ cm⁻²)^½ in the rest frame, on the square-root part of the curve of growth."""
    rest = np.arange(1100, 1331, 0.01)
    width = 0.01 * np.sum(1 - damped_transmission(3.5 * rest, 2.5, 20.0))
    beyond = 2 * 7.3**2 / (4 * np.pi) / 115.5
    assert width + beyond == pytest.approx(7.3, rel=0.01)


@pytest.mark.parametrize("form", ["fits", "slots", "named", "bare"])
def test_dlas_are_masked_and_their_wings_corrected(tmp_path, long, form):
    ids, z, column = np.array([long.id, long.id - 1, long.id]), np.array([2.25, 2.3, 2.4]), [20.5, 21.0, 20.3]
    path = tmp_path / "dlas"
    if form == "fits":
        df.write_tables(path, [({}, {"Z": z + 1, "targetid": ids, "Z_DLA": z, "NHI": np.array(column)})])
    elif form == "slots":
        slots = {"Z_DLA": np.array([[2.25, 2.4, -1]]), "NHI_DLA": np.array([[20.5, 20.3, -1]])}
        df.write_tables(path, [({}, {"THING_ID": ids[:1], **slots})])
    else:
        rows = zip(column, ids, z, strict=True) if form == "named" else zip(ids, z, column, strict=True)
        path.write_text(
            "NHI,LOS_ID,Z_DLA\n" * (form == "named") + "".join(f"{a},{b},{c}\n" for a, b, c in rows)
        )
    passed = damped_transmission(long.wavelength, 2.25, 20.5) * damped_transmission(
        long.wavelength, 2.4, 20.3
    )
    clear = long.rows(passed >= 0.8)
    assert_same(read(tmp_path, f"cuts.dla_catalogue={path}", "cuts.dla_correct_wings=no")[1], [clear])
    (forest,) = read(tmp_path, f"cuts.dla_catalogue={path}")[1]
    np.testing.assert_allclose((1 + forest.delta[forest.usable]) * passed[passed >= 0.8], 1 + clear.delta)
    np.testing.assert_allclose(
        forest.noise[forest.usable] * passed[passed >= 0.8] ** 2, clear.noise, rtol=1e-6
    )


def test_a_dla_catalogue_that_matches_nothing_gives_a_warning(tmp_path, long, caplog):
    (tmp_path / "dlas").write_text("12 2.3 20.5\n")
    assert_same(read(tmp_path, f"cuts.dla_catalogue={tmp_path}/dlas")[1], [long])
    assert "no DLA is masked" in caplog.text


def test_templates_are_interpolated_in_their_frame_and_zero_beyond(tmp_path, long):
    (tmp_path / "sky").write_text("4000 0 5\n4100 1 5\n")
    (tmp_path / "far").write_text("5000 1\n5100 2\n")
    (tmp_path / "line").write_text("wavelength shape\n1150 3\n1100 1\n")
    keys = f"observed_templates={tmp_path}/sky {tmp_path}/far", f"rest_frame_templates={tmp_path}/line"
    (forest,) = read(tmp_path, *(f"systematics.{key}" for key in keys))[1]
    observed, rest = long.wavelength, long.wavelength / 3.6
    sky, line = between(observed, 4000, 4100), between(rest, 1100, 1150)
    expected = [sky * (observed - 4000) / 100, sky * 5, line * (1 + (rest - 1100) / 25)]
    np.testing.assert_allclose(forest.templates, expected, atol=1e-9)


def test_the_weighted_mean_is_removed_at_each_wavelength(tmp_path):
    made = spectra(30, pixels=300)
    forests = read_tables(tmp_path, map(df.p1d, made), "systematics.remove_mean_delta=yes")[1]
    weight, total = np.zeros((2, len(LINEAR)))
    for s in made:
        weight[LINEAR.searchsorted(s.wavelength)] += 1 / (s.noise + 0.1)
        total[LINEAR.searchsorted(s.wavelength)] += s.delta / (s.noise + 0.1)
    for forest, s in zip(forests, made, strict=True):
        pixels = LINEAR.searchsorted(s.wavelength)
        np.testing.assert_allclose(forest.delta, s.delta - total[pixels] / weight[pixels], atol=1e-6)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("cuts.mask_file", "393 394\n", "line 1: expected"),
        ("cuts.mask_file", "3930 3940\n1120 1125\n", "line 2: .* RF"),
        ("cuts.mask_file", "Ca 3930 3940 AIR\n", "line 1: expected"),
        (
            "cuts.mask_file",
            "Ca 3930 3940\nHg 4355 4362\ntotal 8285 8302\n",
            "line 3: 'total' marks a summary",
        ),
        ("cuts.mask_file", "Ca,3930,3940\nHg,4355,4362\n,8285,8302\n", "line 3: it is the total"),
        ("cuts.mask_file", "# nothing\n", "no wavelength ranges"),
        ("cuts.dla_catalogue", "12 2.3 3e20\n", "log10 N_HI is 3e.20"),
        ("cuts.dla_catalogue", "3.96336E+16 2.3 20.5\n", "all its digits"),
        ("cuts.dla_catalogue", "12 2.9 2.3 20.5\n", "three columns"),
        ("cuts.footprint", "1 0 1\n", "not a FITS file"),
        ("systematics.observed_templates", "1100 1\n1150 2\n", "must be observed Å"),
        ("systematics.rest_frame_templates", "3.04 1\n3.05 2\n", "must be rest-frame Å"),
        ("systematics.observed_templates", "4000\n4100\n", "one per template"),
    ],
)
def test_a_bad_file_of_cuts_is_named(tmp_path, long, key, text, message):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(LyapxError, match=f"bad.*{message}"):
        read(tmp_path, f"{key}={tmp_path}/bad")
