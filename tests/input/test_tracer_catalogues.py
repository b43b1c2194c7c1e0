"""Catalogues of tracers as people have them, and their mistakes."""

import logging

import fitsio
import numpy as np
import pytest

from lyapx.errors import LyapxError
from lyapx.files.config import parse_config
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths.sphere import unit_vectors
from lyapx.stages.tracers import checked_tracers
from lyapx.tasks.inspection import describe, inspect, starting_config

RNG = np.random.default_rng(0)
RA, DEC, Z = RNG.uniform(150, 153, 40), RNG.uniform(20, 23, 40), RNG.uniform(2.1, 2.9, 40)
IDS = 39628000000000001 + 7 * np.arange(40)


def config_for(path, *settings):
    text = f"[input]\ndeltas = x\n[output]\ndirectory = y\n[tracers]\ncatalogue = {path}\n[bins]\nz = 2 3"
    return parse_config(text, settings)


def written(tmp_path, **columns):
    fitsio.write(tmp_path / "tracers.fits", columns, clobber=True)
    return tmp_path / "tracers.fits"


def assert_read(path, *settings, ids=None):
    catalogue = read_tracers(config_for(path, *settings))
    tracers = catalogue.tracers
    np.testing.assert_allclose([np.degrees(tracers.ra), np.degrees(tracers.dec), tracers.z], [RA, DEC, Z])
    assert tracers.id.tolist() == ([-1] * 40 if ids is None else ids.tolist())
    return catalogue


@pytest.mark.parametrize(
    "columns",
    [
        {
            "TARGETID": IDS,
            "Z": Z,
            "ZERR": Z / 100,
            "RA": RA + 1,
            "DEC": DEC + 1,
            "TARGET_RA": RA,
            "TARGET_DEC": DEC,
        },
        {"RA": RA, "DEC": DEC, "THING_ID": IDS, "Z_VI": Z + 0.01, "Z": Z, "Z_PIPE": Z + 0.02},
        {"RA": RA, "DEC": DEC, "Z_QSO_NO_RSD": Z + 0.001, "Z_QSO_RSD": Z, "MOCKID": IDS},
        {"ra": RA, "dec": DEC, "z_dla": Z, "targetid": IDS},
    ],
)
def test_the_usual_layouts(tmp_path, columns):
    assert assert_read(written(tmp_path, **columns), ids=IDS).warnings == []


@pytest.mark.parametrize(("header", "delimiter"), [("", " "), ("# RA DEC Z", "\t"), ("ra,dec,redshift", ",")])
def test_text_tables(tmp_path, header, delimiter):
    np.savetxt(tmp_path / "a.txt", np.c_[RA, DEC, Z], delimiter=delimiter, header=header, comments="")
    assert_read(tmp_path / "a.txt")


def test_other_columns_and_weights_can_be_named(tmp_path):
    path = written(tmp_path, X=RA, Y=DEC, Z=Z + 0.3, Z_DLA=Z, W=Z**2, N=IDS)
    catalogue = assert_read(path, "tracers.columns=x y z_dla n", "tracers.weight=w", ids=IDS)
    np.testing.assert_allclose(catalogue.tracers.weight, Z**2)


def test_placeholders_and_duplicates_are_left_out_with_a_warning(tmp_path):
    extra = [
        (151, 21, -1, 1),
        (151, 22, 99, 2),
        (151, 22.5, np.nan, 3),
        (0, 0, 2.5, 4),
        (RA[3], DEC[3] + 1e-4, Z[3] + 0.002, 5),
        (RA[4] + 0.01, DEC[4], Z[4], IDS[4]),
    ]
    ra, dec, z = (np.r_[column, [row[i] for row in extra]] for i, column in enumerate((RA, DEC, Z)))
    path = written(tmp_path, RA=ra, DEC=dec, Z=z, TARGETID=np.r_[IDS, [row[3] for row in extra]])
    no_z, no_position, repeats = assert_read(path, ids=IDS).warnings
    assert "3 tracer(s) have no redshift, such as Z = -1" in no_z
    assert "1 tracer(s) have no position" in no_position and "2 tracer(s) repeat" in repeats


def test_two_absorbers_of_one_quasar_are_both_kept(tmp_path):
    path = written(tmp_path, RA=RA[[0, 0]], DEC=DEC[[0, 0]], Z_DLA=np.array([2.3, 2.4]), TARGETID=IDS[[0, 0]])
    assert len(read_tracers(config_for(path)).tracers) == 2


def test_a_redshift_that_many_share_is_reported(tmp_path):
    path = written(tmp_path, RA=RA, DEC=DEC, Z=np.r_[Z[:15], np.full(25, 2.5)])
    assert "25 tracers have exactly z = 2.5" in read_tracers(config_for(path)).warnings[0]


@pytest.mark.parametrize(
    ("columns", "setting", "message"),
    [
        ({"RA": RA, "DEC": DEC, "VEL": Z}, [], "must have the columns RA, DEC and Z.*RA DEC VEL"),
        ({"RA": RA, "DEC": DEC, "Z": Z, "Z_DLA": Z}, [], "Z and Z_DLA. Say which to use in tracers.columns"),
        ({"RA": DEC, "DEC": RA, "Z": Z}, [], "beyond ±90°. Are RA and DEC swapped"),
        ({"RA": RA, "DEC": DEC, "Z": Z - 2}, [], "between the outer nodes of bins.z, 2 and 3"),
        ({"RA": RA, "DEC": DEC, "Z": 0 * Z}, [], "Z holds no usable value"),
        ({"RA": RA, "DEC": DEC, "Z": Z}, ["tracers.weight=W"], "tracers.weight: .* has no column W"),
        ({"RA": RA, "DEC": DEC, "Z": Z, "W": Z - 2.5}, ["tracers.weight=W"], "a weight in W is -0"),
        ({"RA": np.radians(RA), "DEC": np.radians(DEC), "Z": Z}, [], "seem to be in radians"),
        ({"RA": RA / 15, "DEC": DEC, "Z": Z}, [], "RA seems to be in hours"),
        ({"RA": RA + 40, "DEC": DEC, "Z": Z}, [], "misses the forests' footprint"),
    ],
)
def test_mistakes_are_refused_by_name(tmp_path, columns, setting, message):
    forests = unit_vectors(np.radians(RA + 0.1), np.radians(DEC))
    with pytest.raises(LyapxError, match=message):
        checked_tracers(config_for(written(tmp_path, **columns), *setting), forests)


def test_radians_are_found_by_the_own_quasars_even_where_both_readings_overlap_the_forests(tmp_path):
    ra, dec = np.radians(RA - 150), np.radians(DEC - 20)
    with pytest.raises(LyapxError, match="radians"):
        checked_tracers(config_for(written(tmp_path, RA=ra, DEC=dec, Z=Z)), unit_vectors(ra, dec))
    path = written(tmp_path, RA=RA - 150, DEC=DEC - 20, Z=Z)
    assert len(checked_tracers(config_for(path), unit_vectors(ra, dec))) == 40


def test_a_catalogue_that_covers_part_of_the_forests_gets_a_warning(tmp_path, caplog):
    forests = unit_vectors(np.radians(np.r_[RA[:10], RA[10:] + 30]), np.radians(DEC))
    with caplog.at_level(logging.WARNING):
        checked_tracers(config_for(written(tmp_path, RA=RA, DEC=DEC, Z=Z)), forests)
    assert "25% of the forests have a tracer in reach" in caplog.text


def test_half_of_the_cut_near_the_own_quasar_is_refused():
    with pytest.raises(LyapxError, match="set both, or neither"):
        config_for("x", "tracers.own_quasar_angle=0.0058")


@pytest.mark.parametrize(
    ("deltas", "catalogue", "columns", "preset"),
    [
        ("desi_table", "QSO_cat_fuji_dark_healpix.fits.gz", "TARGET_RA TARGET_DEC Z TARGETID", "desi"),
        ("desi_mock", "desi_mock_test_catalogue.fits", "RA DEC Z TARGETID", "desi"),
        ("boss_bao", "cat_for_clustering_plate3655.fits.gz", "RA DEC Z THING_ID", "eboss"),
        ("clamato", "../clamato/galaxies.txt", "RA DEC Z", None),
    ],
)
def test_inspect_finds_real_catalogues_on_their_forests_and_names_the_survey(
    shared, deltas, catalogue, columns, preset
):
    overrides = [f"tracers.catalogue={shared / 'data' / 'quasars' / catalogue}"]
    inspection = inspect([shared / "data" / deltas], overrides, None)
    text = " ".join(describe(inspection).split())
    assert f"from the columns {columns}. 100% of the forests" in text and "tracers miss" not in text
    config = starting_config(inspection, overrides)
    assert (f"preset = {preset}" in config) if preset else ("preset" not in config)
