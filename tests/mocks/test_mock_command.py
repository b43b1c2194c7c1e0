"""lyapx-mock: its files, as the reader sees them, and what it refuses."""

from dataclasses import replace

import fitsio
import numpy as np
import pytest

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.files.mock_deltas import MockFolder, write_forests
from lyapx.files.models import default_flux_power
from lyapx.files.tracer_catalogue import read_tracers
from lyapx.maths.mocks import BOSS, DESI, mock_forests, mock_with_tracers
from lyapx.maths.tracers import Tracers
from lyapx.runtime.world import World
from lyapx.stages.ingest import ingest
from lyapx.tasks import mock

SMALL = {"forests": 30, "z_quasar": (2.4, 2.4), "rest_frame": (1150, 1200)}
KEYS = ["mock.forests=30", "mock.z_quasar=2.4 2.4", "mock.rest_frame=1150 1200"]
WITH_QUASARS = [*KEYS, "mock.z_quasar=2.3 2.5", "mock.masked=0", "tracers.catalogue=quasars.fits"]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "run.ini").write_text('[input]\ndeltas = "deltas [1]"\n[output]\ndirectory = out\n')
    return tmp_path / "run.ini"


def write_and_read(path, keys):
    config = load_config(path, keys)
    mock.run(config, World())
    survey = ingest(config, World())
    return survey.load(np.arange(len(survey.catalogue)))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize(
    ("recipe", "keys"),
    [
        (replace(BOSS, noise=0), ["mock.noise=0"]),
        (DESI, ["mock.survey=desi"]),
        (
            replace(DESI, resolution_matrix=True, asymmetry=0.2),
            ["mock.survey=desi", "mock.resolution_matrix=yes", "mock.asymmetry=0.2"],
        ),
    ],
)
def test_the_reader_gets_back_the_forests_in_memory(path, recipe, keys):
    read = write_and_read(path, [*KEYS, *keys, "mock.realisations=2", "mock.seed=7"])
    made = mock_forests(
        replace(recipe, **SMALL), default_flux_power(), seed=7, realisations=2, continuum_error=0.1
    )
    for ours, theirs in zip(made, read, strict=True):
        first, last = np.flatnonzero(ours.usable)[[0, -1]]
        for name in ("wavelength", "noise", "delta"):
            np.testing.assert_allclose(
                getattr(theirs, name), getattr(ours, name)[..., first : last + 1], 1e-5
            )
        for name in ("id", "ra", "dec", "z_quasar", "continuum_order", "resolution_includes_pixel"):
            assert getattr(theirs, name) == pytest.approx(getattr(ours, name))
        if recipe.resolution_matrix:
            assert np.array_equal(theirs.usable, ours.usable[first : last + 1])
            difference = theirs.resolution_matrix - ours.resolution_matrix[first : last + 1]
            assert np.abs(difference[theirs.usable]).max() < 1e-3
        else:
            assert theirs.resolution == pytest.approx(ours.resolution)


def test_the_files_do_not_depend_on_the_number_of_ranks(path, lyapx):
    keys = [*KEYS, "mock.forests=250", "mock.realisations=3"]
    mock.run(load_config(path, keys), World())
    lyapx("mock", path, *(f"--set={key}" for key in [*keys, "input.deltas=parallel"]), ranks=3)
    serial = contents(path.parent / "deltas [1]")
    assert len(serial) > 3 and contents(path.parent / "parallel") == serial


def test_a_new_mock_replaces_the_whole_of_an_old_one(path):
    old = write_and_read(path, [*KEYS, "mock.forests=200"])
    (path.parent / "deltas [1]" / "notes.txt").write_text("mine")
    new = write_and_read(path, [*KEYS, "mock.seed=2"])
    assert (len(old), len(new)) == (200, 30) and new[0].ra != old[0].ra
    assert sorted(contents(path.parent / "deltas [1]")) == ["delta-0.fits", "notes.txt"]


def test_a_geometry_is_copied_with_a_new_field(path):
    source = write_and_read(path, [*KEYS, "mock.survey=desi", "input.deltas=source"])
    copy = write_and_read(path, ["mock.geometry=source", "mock.seed=2"])
    for old, new in zip(source, copy, strict=True):
        assert (new.id, new.ra, new.resolution) == pytest.approx((old.id, old.ra, old.resolution))
        np.testing.assert_allclose([new.wavelength, new.noise], [old.wavelength, old.noise], 1e-6)
    old, new = (
        np.concatenate([(f.delta / np.sqrt(f.noise + 0.1))[f.usable] for f in s]) for s in (source, copy)
    )
    assert abs(np.corrcoef(old, new)[0, 1]) < 0.1 and new.std() == pytest.approx(old.std(), rel=0.1)
    assert all(name.startswith("delta-") for name in contents(path.parent / "deltas [1]"))


@pytest.mark.parametrize("name", ["delta-0.fits", "delta-77.fits.gz", "Delta/delta-1.fits"])
def test_other_peoples_files_are_left_alone(path, name):
    theirs = path.parent / "real" / name
    theirs.parent.mkdir(parents=True)
    fitsio.write(theirs, np.ones(3))
    before = theirs.read_bytes()
    with pytest.raises(LyapxError, match=name):
        mock.run(load_config(path, [*KEYS, "input.deltas=real"]), World())
    assert contents(theirs.parent) == {theirs.name: before}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["input.deltas=a b"], "one folder"),
        (["input.deltas=a/*.fits"], "one folder"),
        (["mock.geometry=nowhere"], r"mock\.geometry.*nowhere"),
        (["mock.geometry=nowhere", "mock.noise=1"], r"mock\.noise must be left auto"),
        (["mock.z_quasar=3 2"], "lowest and highest"),
        (["model.si3_bias=-0.01"], "si3_bias"),
        ([*WITH_QUASARS, "mock.realisations=2"], r"mock\.realisations keeps the quasars in place"),
        ([*WITH_QUASARS, "mock.survey_seed=2"], r"mock\.survey_seed keeps"),
        (["tracers.catalogue=q.fits", "mock.geometry=nowhere"], r"mock\.geometry keeps"),
        ([*WITH_QUASARS, "input.deltas=d", "tracers.catalogue=d/q.fits"], r"inside input\.deltas"),
        ([*WITH_QUASARS, "tracers.catalogue=q.txt"], r"must end in \.fits"),
    ],
)
def test_bad_settings_are_refused(path, keys, message):
    with pytest.raises(LyapxError, match=message):
        mock.run(load_config(path, keys), World())
    assert list(path.parent.iterdir()) == [path]


def test_a_mock_records_its_truth(path):
    write_and_read(path, [*KEYS, "model.bias=-0.2", "model.nonlinear=arinyo2015", "model.q1=0.5"])
    truth = MockFolder(path.parent / "deltas [1]").truth()
    assert (truth.bias, truth.nonlinear, truth.q1) == (-0.2, "arinyo2015", 0.5)
    assert MockFolder(path.parent).truth() is None


def test_a_users_theory_is_the_truth(path):
    (path.parent / "mine.py").write_text(
        "import lyapx\nmodel = lyapx.flux_model()\n"
        "def p3d(z, k_perp, k_par, factor=4.0):\n    return factor * model(z, k_perp, k_par)\n"
    )
    keys = [*KEYS, "mock.noise=0", "mock.continuum_error=0"]
    usual, theirs = write_and_read(path, keys), write_and_read(path, [*keys, "model.theory=mine.py:p3d"])
    np.testing.assert_allclose(theirs[0].delta, 2 * usual[0].delta, atol=1e-4)


@pytest.mark.slow
def test_quasars_on_three_ranks_are_those_in_memory(path, lyapx):
    keys = [*WITH_QUASARS, "mock.forests=100", "mock.tracers_per_forest=0.5", "model.tracer_offset=100"]
    lyapx("mock", path, *(f"--set={key}" for key in keys), ranks=3)
    made = mock_with_tracers(
        replace(BOSS, forests=100, z_quasar=(2.3, 2.5), rest_frame=(1150, 1200), masked=0),
        default_flux_power().updated(tracer_offset=100),
        tracers_per_forest=0.5,
        continuum_error=0.1,
    )
    config = load_config(path, keys)
    catalogue, survey = read_tracers(config), ingest(config, World())
    assert len(catalogue.tracers) == 50 and not catalogue.warnings
    for name in ("id", "ra", "dec", "z"):
        np.testing.assert_allclose(getattr(catalogue.tracers, name), getattr(made.tracers, name), 1e-12)
    for ours, theirs in zip(made.forests, survey.load(np.arange(100)), strict=True):
        assert ours.id == theirs.id and np.array_equal(ours.delta, theirs.delta)


def test_only_a_mocks_catalogue_is_replaced(tmp_path):
    def publish(name, z):
        folder = MockFolder(tmp_path / "deltas", catalogue=tmp_path / name)
        folder.path.mkdir(exist_ok=True)
        folder.prepare()
        folder.publish(0, Tracers(ra=np.ones(1), dec=np.ones(1), z=np.array([z])))

    publish("new/quasars.fits", 2.0)
    publish("new/quasars.fits", 3.0)
    assert fitsio.read(tmp_path / "new/quasars.fits")["Z"] == [3.0]
    fitsio.write(tmp_path / "real.fits", np.ones(3))
    write_forests(tmp_path / "delta-0.fits", [])
    for name in ("real.fits", "delta-0.fits"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(LyapxError, match="not a catalogue that lyapx-mock wrote"):
            publish(name, 2.0)
        assert (tmp_path / name).read_bytes() == before
