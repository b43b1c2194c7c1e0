"""The footprint, the noise and the sky residual of mocks, on forests whose signal the test gives."""

from dataclasses import replace

import fitsio
import healpy
import numpy as np
import pytest
from scipy.spatial import KDTree

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.files.models import default_flux_power
from lyapx.maths.mocks import BOSS, DESI, InventedSurvey
from lyapx.maths.mocks.observer import Observer
from lyapx.maths.mocks.petals import PAVING, petal_numbers
from lyapx.maths.mocks.profiles import Points
from lyapx.maths.mocks.quasars import Population, observe_quasars
from lyapx.maths.theory.terms.sky import shared_fraction
from lyapx.runtime.world import World
from lyapx.stages.ingest import ingest
from lyapx.tasks import mock

PLAIN = replace(DESI, forests=300, z_quasar=(2.6, 2.9), noise_spread=0, masked=0)


def observed(recipe, signal=0.0, realisations=1):
    """The blank forests, and the same observed with a constant δ."""
    survey = InventedSurvey(recipe, seed=1)
    observer = Observer(survey, seed=1, continuum_error=0)
    blanks = survey.load(np.arange(recipe.forests))
    return blanks, [
        observer.observe(forest, index, np.full((realisations, len(forest.wavelength)), signal))
        for index, forest in enumerate(blanks)
    ]


def joined(forests, name):
    return np.concatenate([getattr(forest, name) for forest in forests])


def assert_unit_variance(values):
    assert np.mean(values**2) == pytest.approx(1, abs=4 * np.sqrt(2 / values.size))


@pytest.mark.parametrize("counts", [10, 100, 1000])
def test_the_noise_is_that_of_counting_photons(counts):
    """A background of 90 photons has S/N = 1 at 10 from the quasar, which give a tenth of the variance."""
    rms = np.sqrt(counts + 90) / counts
    recipe = replace(PLAIN, blue_limit=3000, z_quasar=(3, 3.1), noise=rms, photon_noise=0.1)
    forests = observed(recipe, signal=-0.6)[1]
    expected = (0.4 * counts + 90) / counts**2
    np.testing.assert_allclose(joined(forests, "noise"), expected, rtol=1e-4)
    assert_unit_variance((joined(forests, "delta") + 0.6) / np.sqrt(expected))


def test_a_variance_from_the_counts_follows_the_noise_and_is_right_on_average():
    recipe = replace(PLAIN, noise=0.3, photon_noise=0.1, variance_from_counts=True)
    forests = observed(recipe)[1]
    ratio = joined(forests, "noise") / joined(forests, "true_noise")
    assert ratio.mean() == pytest.approx(1, abs=1e-3)
    assert np.corrcoef(ratio, joined(forests, "delta"))[0, 1] > 0.99


def test_the_pipeline_is_wrong_by_eta_and_diff_is_right():
    recipe = replace(PLAIN, eta=1.2, eta_slope=-1, eta_scatter=0.1, diff=True)
    blanks, forests = observed(recipe)
    true = joined(blanks, "noise")
    assert_unit_variance(joined(forests, "delta") / np.sqrt(true))
    assert_unit_variance(joined(forests, "diff") / np.sqrt(true))
    assert abs(np.corrcoef(joined(forests, "delta"), joined(forests, "diff"))[0, 1]) < 4 / np.sqrt(true.size)

    own = [forest.true_noise / forest.noise / (1.2 * 4000 / forest.wavelength) for forest in forests]
    assert max(map(np.ptp, own)) < 1e-12
    factors = np.array([values[0] for values in own])
    assert factors.mean() == pytest.approx(1, abs=0.02)
    assert np.log(factors).std() == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("field", PAVING)
def test_two_points_share_a_petal_as_often_as_the_model_says(field):
    rng, n = np.random.default_rng(1), 100_000
    first = replace(DESI, forests=820_000, centre=(0, 0)).scatter(*rng.random((2, n)))[:, [1, 2, 0]]
    sideways = np.cross(first, rng.normal(size=(n, 3)))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    for theta in np.radians(PAVING[field].height * np.array([0.05, 0.15, 0.3, 0.6, 0.9, 1.3, 2.2])):
        second = first * np.cos(theta) + sideways * np.sin(theta)
        shared = np.mean(petal_numbers(first, field) == petal_numbers(second, field))
        assert shared == pytest.approx(shared_fraction(field, theta), abs=0.01)


@pytest.mark.parametrize("survey", [BOSS, DESI])
def test_a_petal_shares_white_noise_of_the_given_power(survey):
    sky = {"sky_amplitude": (0.3, 0.1), "sky_z": (2.2, 2.6)}
    recipe = replace(survey, forests=200, z_quasar=(2.6, 2.9), noise=0, masked=0, **sky)
    by_petal = {}
    for forest in observed(recipe, realisations=3)[1]:
        power = np.interp(np.log(forest.wavelength / 1215.67), np.log([3.2, 3.6]), [0.3, 0.1])
        unit = forest.delta * np.sqrt(forest.pixel_width / power)
        pixels = by_petal.setdefault(forest.petal, {})
        for wavelength, values in zip(forest.wavelength.round(3), unit.T, strict=True):
            assert np.abs(pixels.setdefault(wavelength, values) - values).max() < 1e-3
    distinct = np.array([values for pixels in by_petal.values() for values in pixels.values()])
    assert len(by_petal) > 4 and len(np.unique(distinct)) > 0.99 * distinct.size
    assert_unit_variance(distinct)


UNEVEN = {"holes": 0.3, "depth_variation": 0.5, "density_variation": 0.4}


def test_an_uneven_survey_has_holes_and_deep_dense_patches():
    recipe = replace(PLAIN, forests=30_000, density=100, patch_size=2, **UNEVEN)
    survey = InventedSurvey(recipe, seed=1)
    quasars = KDTree(survey.sight_lines.vectors)
    places = recipe.scatter(*np.random.default_rng(1).random((2, 5000)))
    assert recipe.area == pytest.approx(300 / 0.7)
    assert 0.15 < np.mean(quasars.query(places)[0] > np.radians(0.15)) < 0.35

    some = np.arange(1500)
    ln_noise = np.log([forest.noise[-1] for forest in survey.load(some)]) / 2
    neighbours = quasars.query_ball_point(quasars.data[some], np.radians(0.3), return_length=True)
    assert ln_noise.std() == pytest.approx(0.5, rel=0.15)
    assert np.polyfit(ln_noise, np.log(neighbours), 1)[0] == pytest.approx(-0.4 / 0.5, rel=0.3)


def test_quasars_that_trace_the_field_keep_to_the_footprint():
    recipe = replace(PLAIN, forests=1500, patch_size=1, **UNEVEN)
    population = Population(recipe, default_flux_power(), tracers_per_forest=1.5, seed=1)
    quasars = Points.joined([population.draw(block) for block in population.blocks])
    found = population.footprint.completeness(quasars.vectors[observe_quasars(population, quasars)[0]])
    everywhere = population.footprint.completeness(
        recipe.scatter(*np.random.default_rng(1).random((2, 9999)))
    )
    assert found.min() > 0
    assert found.mean() == pytest.approx(np.average(everywhere, weights=everywhere), rel=0.04)


def test_the_files_hold_diff_and_the_petals(tmp_path):
    (tmp_path / "run.ini").write_text("[input]\ndeltas = deltas\n[output]\ndirectory = out\n")
    keys = ["mock.forests=30", "mock.z_quasar=2.4 2.4", "mock.rest_frame=1150 1200", "mock.diff=yes"]
    keys += ["mock.eta=2", "model.sky_amplitude=0.2", "systematics.exclude_same_plate=yes"]
    config = load_config(tmp_path / "run.ini", keys)
    mock.run(config, World())
    with fitsio.FITS(tmp_path / "deltas/delta-0.fits") as file:
        table = np.concatenate([hdu.read() for hdu in file[1:]])
    table = table[table["IVAR"] > 0]
    assert_unit_variance(table["DIFF"] * np.sqrt(table["IVAR"] / 2))

    catalogue = ingest(config, World()).catalogue
    vectors = healpy.ang2vec(np.pi / 2 - catalogue["dec"], catalogue["ra"])
    petals = petal_numbers(vectors @ BOSS.axes.T, "desi_petal")
    assert len(set(petals)) > 1 and np.ptp(catalogue["plates"][:, 0] - petals) == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["mock.holes=0.2", "mock.forests=30"], "lower patch_size"),
        (["mock.variance_from_counts=yes"], "needs a photon_noise"),
        (["mock.photon_noise=0.1", "mock.realisations=2"], "realisations = 1"),
        (["mock.diff=yes", "mock.realisations=2"], "realisations = 1"),
        (["model.sky_amplitude=-1"], "negative"),
        (["model.sky_amplitude=1", "model.sky_field=sdss_plate"], "desi_petal or sdss_half_plate"),
        (["model.sky_amplitude=1", "mock.geometry=other"], "copies no plates"),
    ],
)
def test_what_cannot_be_observed_is_refused(tmp_path, keys, message):
    (tmp_path / "run.ini").write_text("[input]\ndeltas = deltas\n[output]\ndirectory = out\n")
    with pytest.raises(LyapxError, match=message):
        mock.run(load_config(tmp_path / "run.ini", keys), World())
