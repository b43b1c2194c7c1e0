"""Quasars, duplicates, plates and blinding."""

from dataclasses import replace

import delta_files as df
import numpy as np
import pytest
from delta_files import read, read_tables, spectra

from lyapx.errors import LyapxError
from lyapx.runtime.world import World
from lyapx.stages import decompose, project

ARCSECOND = np.radians(1 / 3600)
KEYS = ("input.resolution=40", "input.var_lss_mod=1")


def test_one_quasar_is_known_by_id_or_by_position(tmp_path, caplog):
    places = {
        "same ID, apart": [(2**62 + 1, 1.0), (2**62 + 1, 1.001)],
        "the next ID": [(2**62 + 2, 1.1)],
        "two IDs across RA = 0": [(5, 0.4 * ARCSECOND), (6, -0.4 * ARCSECOND)],
        "a close pair": [(7, 5 * ARCSECOND)],
        "negative ID": [(-77, 2.0), (-77, 2.001)],
        "no ID": [(-1, 3.0)],
        "no ID either": [(-1, 3.001)],
    }
    names, pairs = zip(*[(name, pair) for name, group in places.items() for pair in group], strict=True)
    made = [
        replace(s, id=i, ra=ra, dec=0.0) for s, (i, ra) in zip(spectra(10, pixels=900), pairs, strict=True)
    ]
    catalogue = read_tables(tmp_path, map(df.p1d, made))[0].catalogue
    labels = [catalogue["quasar"][np.argmin(abs(catalogue["ra"] - s.ra % (2 * np.pi)))] for s in made]
    np.testing.assert_array_equal(np.equal.outer(labels, labels), np.equal.outer(names, names))
    assert "separate exposures" in caplog.text


def test_a_forest_given_twice_is_caught_across_layouts(tmp_path):
    made = spectra(4)
    df.write_attributes(tmp_path)
    df.write_images(tmp_path / "Delta/delta-2.fits", [made[3], replace(made[1], id=999)])
    with pytest.raises(LyapxError, match="2 forest.s. are given twice.*delta-1.fits.*delta-2.fits"):
        read_tables(tmp_path, map(df.bao, made), *KEYS)
    survey, forests = read(tmp_path, *KEYS, "input.duplicates=drop")
    df.assert_same(forests, made)
    assert survey.dropped == {"given twice": 2}


@pytest.mark.parametrize(
    ("one", "other", "shared"),
    [
        ({"PLATE": "3655"}, {"PLATE": 3655}, True),
        ({"PLATE": "3655-7000"}, {"PMF": "7000-55240-0434"}, True),
        ({"PLATE": "3655"}, {"PMF": "7000-55240-3655"}, False),
        ({"TILEID": "[1],[20]", "PETAL": "[3],[4]"}, {"TILEID": "20", "PETAL": "4"}, True),
        ({"TILEID": "[1],[20]", "PETAL": "[3],[4]"}, {"TILEID": "20-1", "PETAL": "3-4"}, False),
        ({"TILEID": "20", "FIBER": "2499"}, {"TILEID": 20, "PETAL": 4}, True),
        ({"TILE": "80605-80606", "PETAL": "0-3"}, {"TILEID": 80605, "PETAL_LOC": 0}, True),
        ({"TILEID": "[0],[7]", "PETAL": "[0],[1]"}, {"TILEID": "[0],[8]", "PETAL": "[0],[1]"}, False),
        ({"TILEID": 7, "PETAL": 0, "FIBER": 600}, {"TILEID": 7, "PETAL": 0, "FIBER": 1600}, False),
        ({"TILEID": "[np.int32(7)]", "PETAL": "[np.int16(1)]"}, {"TILEID": 32, "PETAL": 16}, False),
        ({"PLATE": 204}, {"TILEID": 20, "PETAL": 4}, False),
    ],
)
def test_plates_and_petals(tmp_path, one, other, shared):
    tables = [df.p1d(replace(s, header=h)) for s, h in zip(spectra(2), (one, other), strict=True)]
    plates = read_tables(tmp_path, tables, "systematics.exclude_same_plate=yes")[0].catalogue["plates"]
    assert bool(set(plates[0]) & set(plates[1]) - {-1}) == shared
    assert np.all(read(tmp_path)[0].catalogue["plates"] == -1)


def test_leaving_out_plates_needs_them(tmp_path):
    with pytest.raises(LyapxError, match="needs PLATE"):
        read_tables(tmp_path, map(df.p1d, spectra()), "systematics.exclude_same_plate=yes")


@pytest.mark.parametrize("header", [{"TILEID": "[0],[0]", "PETAL": "[0],[0]"}, {"TILE": 0}, {"PLATE": 0}])
def test_placeholders_are_not_taken_for_a_shared_plate(tmp_path, header):
    tables = [df.p1d(replace(s, header=header)) for s in spectra()]
    with pytest.raises(LyapxError, match="is 0, picca's placeholder"):
        read_tables(tmp_path, tables, "systematics.exclude_same_plate=yes")


def test_a_run_is_refused_if_leaving_out_plates_leaves_no_pair(tmp_path):
    made = [replace(s, header={"PLATE": 5}) for s in spectra(4)]
    made[3] = replace(made[3], ra=1.05, header={"PLATE": 6})
    df.write_tables(tmp_path / "Delta/delta-1.fits", map(df.p1d, made))

    def run(theta):
        bins = "bins.z=2.1 2.5", "bins.k_par=0 0.002", f"bins.theta={theta}"
        config = df.config_for(tmp_path, *bins, "systematics.exclude_same_plate=yes")
        for stage in (decompose, project):
            stage.run(config, World())

    with pytest.raises(LyapxError, match="exclude_same_plate leaves no pair: all those within 0.02 rad"):
        run("0 0.02")
    run("0 0.06")
    run("0")


@pytest.mark.parametrize(
    ("tags", "column", "expected", "released"),
    [
        ([None], "DELTA", "none", True),
        (["none"], "DELTA_BLIND", "none", True),
        (["desi_m2 "], "DELTA_BLIND", "desi_m2", True),
        (["DESI_Y1"], "DELTA_BLIND", "desi_y1", True),
        (["desi_y3"], "DELTA_BLIND", "desi_y3", True),
        (["desi_dr3"], "DELTA_BLIND", "desi_dr3", False),
        (["desi_y9"], "DELTA", "desi_y9", False),
        ([None], "DELTA_BLIND", "unknown", False),
        (["none", "desi_y1"], "DELTA_BLIND", "desi_y1+none", False),
    ],
)
@pytest.mark.parametrize("images", [False, True])
def test_blinding(tmp_path, tags, column, expected, released, images):
    df.write_attributes(tmp_path)
    for s, tag in zip(spectra(len(tags)), tags, strict=True):
        path = tmp_path / f"Delta/delta-{s.id}.fits"
        if images:
            df.write_images(path, [s], blinding=tag, delta=column)
        else:
            header, columns = df.bao(s)
            df.write_tables(
                path, [(header | {"BLINDING": tag}, columns | {"DELTA": None} | {column: s.delta})]
            )
    if not released:
        with pytest.raises(LyapxError, match="input.allow_blinded"):
            read(tmp_path, *KEYS)
    assert read(tmp_path, *KEYS, f"input.allow_blinded={not released}")[0].blinding == expected
