"""Catalogues of DLAs and BALs: which pixels they mask, what the log says, and what is refused."""

from dataclasses import replace

import delta_files as df
import numpy as np
import pytest
from delta_files import LINEAR, assert_same, read, spectra

from lyapx.errors import LyapxError
from lyapx.files.catalogues import read_absorbers
from lyapx.maths.preparation.absorbers import damped_transmission

LARGE_ID = 39633560331617317
DLA = {"Z_DLA": [2.25], "NHI": [20.5]}


@pytest.fixture
def made(tmp_path):
    """Forests from 1067 to 1177.6 Å in the rest frame, with the IDs −1, 100 and 101."""
    made = [
        replace(s, wavelength=LINEAR[300:800], z=2.6, id=identifier)
        for s, identifier in zip(spectra(3, pixels=500), (-1, 100, 101), strict=True)
    ]
    df.write_tables(tmp_path / "Delta/delta-1.fits", map(df.p1d, made))
    return made


@pytest.fixture
def catalogue(tmp_path):
    """Writes text, or a FITS table of columns."""

    def write(content, name="catalogue"):
        if isinstance(content, str):
            (tmp_path / name).write_text(content)
        else:
            df.write_tables(
                tmp_path / name, [({}, {key: np.array(column) for key, column in content.items()})]
            )
        return tmp_path / name

    return write


def outside_dla(s):
    return damped_transmission(s.wavelength, 2.25, 20.5) >= 0.8


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("TARGETID Z Z_ABS NHI\n100 2.6 2.25 20.5\n", "auto"),
        ("TARGETID Z_QSO Z ZERR NHI\n100 2.6 2.25 0.01 20.5\n", "auto"),
        ("ID TARGETID Z_DLA NHI\n101 100 2.25 20.5\n", "auto"),
        ("TARGETID Z Z_CNN NHI\n100 2.6 2.25 20.5\n", "targetid z_cnn nhi"),
        ("100 2.25 20.5\n-1 2.25 20.5\n0 2.3 21\n", "auto"),
        ("100 2.25 20.5\n100 2.25 20.5\n", "auto"),
        ("1.000000000000000000e+02 2.25e+00 2.05e+01\n", "auto"),
        ({"THING_ID": [100.0, np.nan], "Z": [2.25, 2.3], "NHI": [20.5, 21]}, "auto"),
        ({"THING_ID": np.float32([100]), "LOS_ID": [100], **DLA}, "auto"),
        ({"TARGETID": ["100"], **DLA}, "auto"),
        ({"TARGETID": [101], "THING_ID": [100], **DLA}, "THING_ID Z_DLA NHI"),
    ],
)
def test_a_dla_masks_its_own_forest_and_the_log_counts_it(
    tmp_path, made, catalogue, caplog, content, columns
):
    keys = f"dla_catalogue={catalogue(content)}", f"dla_columns={columns}", "dla_correct_wings=no"
    with caplog.at_level("INFO", "lyapx"):
        forests = read(tmp_path, *(f"cuts.{key}" for key in keys))[1]
    clear = outside_dla(made[1])
    assert_same(forests, [made[0], made[1].rows(clear), made[2]])
    assert f"masked or dropped in 1; those that are kept lost {np.sum(~clear)} pixels" in caplog.text


def test_a_dla_beyond_its_forest_is_not_counted_as_masked(tmp_path, made, catalogue, caplog):
    with caplog.at_level("INFO", "lyapx"):
        read(tmp_path, f"cuts.dla_catalogue={catalogue('100 1.9 20.5')}")
    assert "listed for 1 forests, masked or dropped in 0" in caplog.text and "none is masked" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("TARGETID Z Z_CNN NHI\n100 2.6 2.25 20.5\n", "Z and Z_CNN. Say which to use in cuts.dla_columns"),
        ("TARGETID Z_DLA Z_ABS NHI\n100 2.3 2.25 20.5\n", "Z_DLA and Z_ABS"),
        ("TARGETID Z_DLA NHI LOG_NHI\n100 2.3 21 20.5\n", "NHI and LOG_NHI"),
        ("TARGETID Z Z NHI\n100 2.6 2.25 20.5\n", "Z and Z"),
        ("TARGETID Z_QSO NHI\n100 2.6 20.5\n", "absorber redshift"),
        ("TARGETID Z NHI\n100 2.6 20.5\n", "quasar's own redshift"),
        ({"TARGETID": [101], "THING_ID": [100], **DLA}, "TARGETID and THING_ID"),
        ({"TARGETID": [float(LARGE_ID)], **DLA}, "float64, which rounds"),
        ({"THING_ID": np.float32([123456789]), **DLA}, "float32, which rounds"),
        ({"THING_ID": [100.5], **DLA}, "whole numbers"),
        ({"THING_ID": ["J1234+56"], **DLA}, "whole numbers"),
        ({"THING_ID": [100], "Z_DLA": [[2.25, 2.3]], "NHI": [20.5]}, "as many Z_DLA as NHI"),
        (f"{float(LARGE_ID):.18e} 2.25 20.5\n", "all its digits"),
        ("1.23457E+08 2.25 20.5\n", "all its digits"),
        ("".join(f"{int(float(LARGE_ID + 37 * i))} 2.25 20.5\n" for i in range(20)), "last digits were lost"),
        ("100 2.25 20.5\nTotal 2.25 20.5\n", "line 2: 'Total'"),
    ],
)
def test_a_doubtful_dla_catalogue_is_refused(tmp_path, made, catalogue, content, message):
    with pytest.raises(LyapxError, match=f"catalogue.*{message}"):
        read(tmp_path, f"cuts.dla_catalogue={catalogue(content)}")


def test_large_ids_keep_every_digit(catalogue):
    ids = [LARGE_ID + 37 * i for i in range(20)]
    assert read_absorbers(catalogue("".join(f"{i} 2.25 20.5\n" for i in ids))).id.tolist() == ids
    assert read_absorbers(catalogue(f"{LARGE_ID}.0 2.25 20.5\n")).id.tolist() == [LARGE_ID]


def test_rf_dla_lines_are_masked_in_the_frame_of_each_dla(tmp_path, made, catalogue, caplog):
    mask = f"cuts.mask_file={catalogue('SiII 1259 1262 RF_DLA', 'mask')}"
    dlas = catalogue("100 2.25 20.5\n100 2.1 17\n")
    forests = read(tmp_path, mask, f"cuts.dla_catalogue={dlas}", "cuts.dla_correct_wings=no")[1]
    w = made[1].wavelength
    lines = (np.abs(w / 3.25 - 1260.5) <= 1.5) | (np.abs(w / 3.1 - 1260.5) <= 1.5)
    assert lines.sum() == 24
    assert_same(forests, [made[0], made[1].rows(outside_dla(made[1]) & ~lines), made[2]])
    assert "mask nothing" not in caplog.text
    assert_same(read(tmp_path, mask)[1], made)
    assert "RF_DLA lines" in caplog.text and "mask nothing" in caplog.text


DESI_BALS = {
    "TARGETID": [-1, 100, 101],
    "Z": [2.6, 2.6, 2.6],
    "AI_CIV": [900.0, 2500.0, 0.0],
    "BI_CIV": [0.0, 800.0, 0.0],
    "VMIN_CIV_450": [[3000.0, -1, -1], [12_000, 0, -1], [-1, -1, -1]],
    "VMAX_CIV_450": [[5000.0, -1, -1], [15_000, 600, -1], [-1, -1, -1]],
    "VMIN_CIV_2000": [[-1.0, -1], [12_000, -1], [-1, -1]],
    "VMAX_CIV_2000": [[-1.0, -1], [15_000, -1], [-1, -1]],
}
# The trough at 12,000 to 15,000 km/s in Lyα, C III*, P V and N V, and that below 600 km/s, in rest-frame Å.
FAST = [(1154.84, 1167.01), (1116.87, 1128.64), (1062.04, 1082.86), (1176.84, 1193.06)]
SLOW = [(1173.35, 1175.7), (1115.74, 1117.98), (1125.75, 1128.01), (1070.82, 1072.97)]


@pytest.mark.parametrize(
    ("content", "index", "ranges"),
    [
        (DESI_BALS, "ai", FAST + SLOW),
        (DESI_BALS, "bi", FAST),
        ("THING_ID,VMIN_CIV_450,VMAX_CIV_450\n100,0,600\n101,0,0\n100,12000,15000\n", "ai", FAST + SLOW),
    ],
)
def test_bal_troughs_are_masked_in_every_line(tmp_path, made, catalogue, caplog, content, index, ranges):
    with caplog.at_level("INFO", "lyapx"):
        forests = read(tmp_path, f"cuts.bal_catalogue={catalogue(content)}", f"cuts.bal_index={index}")[1]
    rest = made[1].wavelength / 3.6
    masked = np.any([(low < rest) & (rest < high) for low, high in ranges], axis=0)
    assert_same(forests, [made[0], made[1].rows(~masked), made[2]])
    assert (
        f"BALs: listed for 1 forests, masked or dropped in 1; those that are kept lost {masked.sum()}"
        in caplog.text
    )


@pytest.mark.parametrize(
    ("content", "settings", "reason"),
    [
        (DESI_BALS, ["bal_action=drop"], "a BAL quasar"),
        ({"THING_ID": [100, 101], "BI_CIV": [50.0, -1]}, ["bal_action=drop", "bal_index=bi"], "a BAL quasar"),
        ("name AI_CIV\n100 500\n101 0\n", ["bal_action=drop", "bal_id_column=name"], "a BAL quasar"),
        (
            "TARGETID AI_CIV VMIN_CIV_450 VMAX_CIV_450\n100 500 -1 -1\n",
            [],
            "a BAL quasar whose troughs are not given",
        ),
    ],
)
def test_bal_quasars_are_dropped(tmp_path, made, catalogue, content, settings, reason):
    survey, forests = read(
        tmp_path, f"cuts.bal_catalogue={catalogue(content)}", *(f"cuts.{s}" for s in settings)
    )
    assert_same(forests, [made[0], made[2]])
    assert survey.dropped == {reason: 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"THING_ID": [100], "BI_CIV": [50.0]}, "cuts.bal_index = bi with cuts.bal_action = drop"),
        ("TARGETID VMIN_CIV_450 VMAX_CIV_450\n100 -15000 -12000\n", "positive for an outflow"),
        ("TARGETID VMIN_CIV_450 VMAX_CIV_450\n100 0.04 0.05\n", "must be in km/s"),
        ("NAME VMIN_CIV_450 VMAX_CIV_450\n100 0 600\n", "cuts.bal_id_column"),
        ("100 0 600\n", "lacks VMIN_CIV_450"),
    ],
)
def test_a_doubtful_bal_catalogue_is_refused(tmp_path, made, catalogue, content, message):
    with pytest.raises(LyapxError, match=f"catalogue.*{message}"):
        read(tmp_path, f"cuts.bal_catalogue={catalogue(content)}")
