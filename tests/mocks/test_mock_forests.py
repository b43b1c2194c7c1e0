"""Mock forests, measured by plain periodograms that share nothing with the estimator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from lyapx.errors import LyapxError
from lyapx.maths.mocks import BOSS, DESI, InventedSurvey, mock_forests
from lyapx.maths.mocks.spectrograph import Spectrograph, fine_grid

C = 299792.458
SHORT = replace(BOSS, forests=60, z_quasar=(2.4, 2.4), rest_frame=(1130, 1200))


def no_power(z, k_perp, k_par):
    return 0 * z * k_perp * k_par


def test_periodograms_give_a_closed_form_cross_power():
    """Two Gaussians in k⊥: one for the large scales, and one for the neighbours."""
    widths, strengths = np.array([250.0, 2500.0]), np.array([10.0, 30.0])

    def radial(z, k):
        return ((1 + z) / 3.3) ** 4 * np.exp(-((k / 0.02) ** 2))

    def wide(k):
        return np.exp(-((k / 0.002) ** 2))

    def p3d(z, k_perp, k):
        first, second = (2 * np.pi / w**2 * np.exp(-0.5 * (k_perp / w) ** 2) for w in widths)
        return radial(z, k) * (strengths[0] * wide(k) * first + strengths[1] * second)

    recipe = replace(SHORT, forests=300, density=100, centre=(0, 90), noise=0, masked=0, resolution=(70, 70))
    forests = mock_forests(recipe, p3d, realisations=24)
    v = forests[0].velocity
    waves = np.hanning(len(v)) * np.exp(-1j * np.outer(np.arange(0, 0.025, 2.5e-4), v))
    modes = np.array([forest.delta for forest in forests]) @ waves.T
    ra, dec = np.array([(forest.ra, forest.dec) for forest in forests]).T
    cosine = np.outer(np.sin(dec), np.sin(dec)) + np.outer(np.cos(dec), np.cos(dec)) * np.cos(
        ra[:, None] - ra
    )
    theta = np.arccos(cosine.clip(max=1)) * (1 - np.eye(len(ra)))

    k = np.arange(1e-5, 0.06, 2e-5)
    response = np.exp(-((70 * k) ** 2)) * np.sinc(k * BOSS.pixel / 2 / np.pi) ** 2 * 2e-5 / (2 * np.pi)
    evolution = np.sqrt(radial(np.expm1(v / C), 0))
    window = sum(np.abs(waves * evolution @ np.exp(sign * np.outer(v, k))) ** 2 for sign in (1j, -1j))
    parts = [window @ (response * radial(2.3, k) * shape) for shape in (wide(k), 1)]
    bands = np.digitize(np.arange(len(waves)), [5, 10, 20, 40])[:, None] == np.arange(5)

    pulls, precision = [], []
    for low, high in [(0, 1e-9), (1e-9, 5e-4), (5e-4, 1e-3), (1e-3, 3e-3), (3e-3, 6e-3), (6e-3, 0.012)]:
        pairs = (theta >= low) & (theta < high)
        found = (np.tensordot(pairs, modes, 1) * modes.conj()).real.sum(axis=0) / pairs.sum() @ bands
        shapes = strengths * np.exp(-0.5 * np.outer(theta[pairs], widths) ** 2).mean(axis=0)
        wanted, error = shapes @ parts @ bands, found.std(axis=0, ddof=1) / np.sqrt(len(found))
        pulls.append((found.mean(axis=0) - wanted) / error)
        precision.append(np.min(error / np.maximum(wanted, 1e-30)))
    assert precision[0] < 0.005 and max(precision[:5]) < 0.1
    assert np.abs(pulls).max() < 4
    assert chi2.sf(np.sum(np.square(pulls)), np.size(pulls)) > 1e-3


@pytest.mark.parametrize("kind", ["log", "linear", "top-hat on linear", "per pixel", "matrix"])
def test_a_wave_is_seen_through_the_pixel_window(kind):
    recipe = BOSS if kind in ("log", "per pixel") else DESI
    if kind == "matrix":
        recipe = replace(recipe, resolution_matrix=True, asymmetry=0.3)
    survey = InventedSurvey(replace(recipe, forests=3), 1)
    (forest,), lines = survey.load([1]), survey.sight_lines
    if kind == "per pixel":
        forest = replace(forest, resolution=np.linspace(60, 110, len(forest.wavelength)))
    if kind == "top-hat on linear":
        forest = replace(forest, resolution_includes_pixel=False)

    chosen = lines.k_par.searchsorted([0.001, 0.01, 0.03])
    k, grid = lines.k_par[chosen, None], fine_grid(lines)
    coefficients = 0.5 * np.eye(len(lines.k_par), dtype=np.complex64)[None, chosen]
    found = Spectrograph(forest, lines.k_par, grid).observe(coefficients, np.ones((1, len(grid))))

    window = np.exp(-0.5 * (k * forest.resolution) ** 2)
    if kind == "matrix":
        shifts = C * np.log1p(0.8 * np.arange(-5, 6) / forest.wavelength[:, None])
        window = (forest.resolution_matrix * np.exp(1j * k[..., None] * shifts)).sum(axis=-1)
        assert np.abs(window.imag).max() > 0.1
    elif not forest.resolution_includes_pixel:
        window = window * np.sinc(k * forest.pixel_width / (2 * np.pi))
    assert found == pytest.approx((window * np.exp(1j * k * (forest.velocity - lines.origin))).real, abs=3e-4)


def test_the_noise_is_as_stated_and_masked_pixels_are_empty():
    forests = mock_forests(replace(SHORT, forests=200, masked=0.1), no_power, realisations=2)
    first, second = np.hstack([(f.delta / np.sqrt(f.noise))[:, f.usable] for f in forests])
    assert [first.var(), second.var(), np.mean(first * second)] == pytest.approx([1, 1, 0], abs=0.025)
    assert np.mean([1 - forest.usable.mean() for forest in forests]) == pytest.approx(0.1, abs=0.035)
    assert not any(forest.delta[:, ~forest.usable].any() for forest in forests)


def test_continuum_errors_are_a_constant_and_a_slope_in_log_wavelength():
    forests = mock_forests(replace(SHORT, forests=400, noise=0, masked=0), no_power, continuum_error=0.2)
    x, delta = np.linspace(-1, 1, len(forests[0].delta)), np.array([forest.delta for forest in forests])
    curvature, slope, constant = np.polyfit(x, delta.T, 2)
    assert [curvature.std(), slope.std(), constant.std()] == pytest.approx([0, 0.2, 0.2], rel=0.15, abs=1e-6)


@pytest.mark.parametrize(("recipe", "density", "noise"), [(BOSS, 15, 0.4), (DESI, 60, 1.2)])
def test_a_survey_follows_its_recipe(recipe, density, noise):
    survey = InventedSurvey(replace(recipe, forests=20_000), 1)
    forests, vectors = survey.load(np.arange(1000)), survey.sight_lines.vectors
    near = vectors @ [np.cos(np.pi / 6), 0, 0.5] > np.cos(np.radians(8))
    assert near.sum() / (np.pi * 8**2) == pytest.approx(density, rel=0.06)
    assert np.median([np.sqrt(forest.noise.min()) for forest in forests]) == pytest.approx(noise, rel=0.1)
    rest = np.concatenate([forest.wavelength / (1 + forest.z_quasar) for forest in forests])
    assert (rest.min(), rest.max()) == pytest.approx(recipe.rest_frame, abs=0.1)
    steps = np.diff(forests[0].wavelength if recipe.linear else forests[0].velocity)
    assert steps == pytest.approx(0.8 if recipe.linear else 69.03, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"forests": 10**6}, "whole sky"),
        ({"asymmetry": 0.1}, "resolution_matrix"),
        ({"z_quasar": (1.5, 3)}, "z = 1.5"),
        ({"pixel": 0.8}, "0.8 km/s"),
    ],
)
def test_an_impossible_recipe_is_refused(changes, message):
    with pytest.raises(LyapxError, match=message):
        replace(BOSS, **changes)
