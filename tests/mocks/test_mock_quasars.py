"""Quasars that trace the field, measured by plain pair counts that share nothing with the estimator."""

from dataclasses import replace

import numpy as np
import pytest
from pair_counts import C, correlation_function, on_sphere, stacks
from scipy.spatial import KDTree
from scipy.stats import gamma, kstest

from lyapx.errors import LyapxError
from lyapx.files.models import default_flux_power
from lyapx.maths.mocks import BOSS, DESI, mock_with_tracers
from lyapx.maths.mocks.profiles import Points, Profiles
from lyapx.maths.mocks.quasars import Population, observe_quasars
from lyapx.maths.mocks.tracer_power import TracerPower
from lyapx.maths.theory.function import as_theory

MODEL = default_flux_power()
QUIET = replace(BOSS, forests=1200, density=60, noise=0, masked=0, resolution=(70, 70), z_quasar=(2.15, 2.7))
WITH_ERRORS = MODEL.updated(tracer_offset=250, tracer_dispersion=200)


@pytest.fixture(scope="module")
def mock():
    return mock_with_tracers(QUIET, WITH_ERRORS, tracers_per_forest=4)


@pytest.mark.slow
def test_pairs_give_the_models_cross_correlation(mock):
    xi = correlation_function(WITH_ERRORS.tracer_cross, resolution=70, pixel=QUIET.pixel, widest=0.004)
    count, found, wanted = stacks(
        mock.forests,
        mock.tracers,
        xi,
        theta_edges=[0, 4e-4, 1e-3, 2e-3, 4e-3],
        v_edges=[-2000, -700, -250, 200, 1500],
    )
    # Forests that are far apart are nearly independent, so the errors come from twelve sectors of the patch.
    x, y = QUIET.axes[:2] @ on_sphere(*np.transpose([(f.ra, f.dec) for f in mock.forests])).T
    sector = np.digitize(np.arctan2(y, x), np.linspace(-np.pi, np.pi, 13))
    residual = np.array([(found - wanted)[sector == n].sum(axis=0) for n in range(1, 13)])
    error = residual.std(axis=0, ddof=1) * np.sqrt(12)
    pulls = residual.sum(axis=0) / error
    assert mock.truth.is_exact and count.sum(axis=0).min() > 500
    assert np.abs(wanted.sum(axis=0) / error)[:, 1:3].min() > 7
    assert np.abs(pulls).max() < 4 and np.mean(pulls**2) < 2.5


@pytest.mark.slow
def test_the_forests_keep_the_models_variance(mock):
    xi = correlation_function(MODEL, resolution=70 * np.sqrt(2), pixel=QUIET.pixel, widest=0.005, pixels=2)
    ratios = []
    for forest in mock.forests:
        v = forest.velocity
        ratios.append(np.mean(forest.delta**2 / xi(np.c_[v, 0 * v, 0 * v])))
    error = np.std(ratios) / np.sqrt(len(ratios))
    assert error < 0.006 and np.mean(ratios) == pytest.approx(1, abs=3.5 * error)


@pytest.mark.slow
def test_forests_lie_in_front_of_the_catalogues_quasars(mock):
    tracers = mock.tracers
    assert (len(mock.forests), len(tracers), len(set(tracers.id))) == (1200, 4800, 4800)
    hosts = np.c_[tracers.id, tracers.ra, tracers.dec, tracers.z][:1200]
    assert np.array_equal([(f.id, f.ra, f.dec, f.z_quasar) for f in mock.forests], hosts)
    assert np.degrees(np.arccos(tracers.vectors @ QUIET.axes[2]).max()) ** 2 * np.pi == pytest.approx(
        20, 0.01
    )


@pytest.fixture(scope="module")
def wide():
    """The quasars alone of a survey of 500 deg²."""
    population = Population(replace(DESI, forests=30_000), WITH_ERRORS, tracers_per_forest=1.5, seed=1)
    quasars = Points.joined([population.draw(block) for block in population.blocks])
    return (population, quasars, *observe_quasars(population, quasars))


def test_the_redshifts_follow_the_recipe(wide):
    z = wide[3]
    law = gamma(1.6, loc=2.1, scale=0.27)
    assert kstest(z, lambda x: law.cdf(x) / law.cdf(3.5)).statistic < 0.015


def test_the_quasars_cluster_as_stated(wide):
    population, quasars, chosen, z = wide
    vectors, v = quasars.vectors[chosen], C * np.log1p(z)
    widest = 0.012
    inner = np.flatnonzero(vectors @ DESI.axes[2] > np.cos(population.recipe.radius - widest))
    pairs = KDTree(vectors[inner]).sparse_distance_matrix(KDTree(vectors), widest, output_type="ndarray")
    pairs = pairs[pairs["v"] > 0]
    edges = [0, 0.003, 0.006, widest], [0, 1000, 3000]

    def histogram(v, weigh=None):
        first, second = v[inner[pairs["i"]]], v[pairs["j"]]
        near = np.abs(first - second) < 3000
        points = np.c_[(first + second)[near] / 2, pairs["v"][near], np.abs(first - second)[near]]
        return np.histogram2d(*points[:, 1:].T, edges, weights=weigh(points) if weigh else None)[0]

    shuffled = np.random.default_rng(1).permutation(v)
    xi = correlation_function(population.power.tracer_auto, resolution=0, pixel=0, widest=widest)
    wanted, found = histogram(shuffled, lambda points: 1 + xi(points)), histogram(v)
    assert found[0, 0] > 1.5 * histogram(shuffled)[0, 0]
    assert np.all(np.abs(found / wanted - 1) < 0.01 + 4 * np.sqrt(4 / wanted))


def test_their_power_with_shot_noise_is_near_the_models(wide):
    power = wide[0].power
    k = np.geomspace(0.01, 3, 50)
    point = 2.4, 2300 * k[:, None], 0.0059 * k
    shot_noise = 1 / power.density
    ratio = (power.tracer_auto(*point) + shot_noise) / (WITH_ERRORS.tracer_auto(*point) + shot_noise)
    print(f"\nthe mock's power over the model's: {ratio.min():.3f} to {ratio.max():.3f}")
    assert ratio.min() > 0.85 and ratio.max() < 1.2


@pytest.mark.parametrize("form", ["lorentzian", "gaussian"])
def test_the_redshift_errors_have_the_models_transform(wide, form):
    theory = MODEL.updated(tracer_offset=-150, tracer_dispersion=400, tracer_dispersion_form=form)
    population = Population(wide[0].recipe, theory, tracers_per_forest=1.5, seed=1)
    chosen, z = observe_quasars(population, wide[1])
    k = np.array([0.001, 0.003, 0.006])
    found = np.exp(1j * np.outer(k, C * np.log1p(z) - wide[1].velocity[chosen])).mean(axis=1)
    scatter = np.exp(-0.5 * (400 * k) ** 2) if form == "gaussian" else 1 / np.hypot(1, 400 * k)
    assert found == pytest.approx(scatter * np.exp(-150j * k), abs=0.015)


@pytest.fixture(scope="module")
def sparse():
    """So few quasars that they add nothing to the forests' power: H is 0, but H / n is not."""
    return Population(replace(BOSS, forests=1000, density=0.1), MODEL, tracers_per_forest=1, seed=1)


def test_the_large_scales_share_the_power_of_the_pairs_mean_redshift(sparse):
    """Without drawing. The two fields evolve differently, which alone would add an odd part of 1%."""
    g, forest, field = sparse.smooth_field, sparse.forest_field(np.eye(3)), sparse.power.field
    shell = g.shells.searchsorted(C * np.log(3.4))
    near = np.flatnonzero(np.abs(forest.shells - g.shells[shell]) < 12_000)
    v, separation = forest.shells[near], forest.shells[near] - g.shells[shell]
    k = np.arange(2e-6, field.k_par_max, 4e-6)
    z = np.expm1((v - separation / 2) / C)[:, None]
    rings = list(zip(g.mixing([shell]), forest.mixing(near), strict=True))
    for (ring, of_g), (_, of_forest) in rings[60:140:20]:
        k_perp = g.harmonics.k_perp[ring].mean()
        power = MODEL.tracer_cross(z, k_perp, k).real * field.filter(k_perp, k) / field.shell_window(k)
        wanted = (power * np.cos(np.outer(separation, k))).sum(axis=1) * 4e-6 / np.pi
        assert of_forest @ of_g[0] == pytest.approx(wanted, abs=1e-3 * np.abs(wanted).max())


def test_a_quasar_adds_the_small_scales_and_a_forests_own_adds_nothing(sparse):
    """Without drawing. A thousand quasars at one place average over the choice of nodes in the tables."""
    lines, v_quasar = replace(sparse.lines, k_max=0.05), C * np.log(3.3)
    quasars = Points(np.tile([1.0, 0, 0], (1000, 1)), v_quasar + np.random.default_rng(1).random(1000))
    theta = np.array([1e-4, 1e-3, 5e-3, 0.025, 1])
    hosts = Points(on_sphere(theta, 0 * theta), np.full(5, v_quasar + 13_000))
    v = v_quasar + np.linspace(-9000, 9000, 181)
    waves = np.exp(1j * np.outer(lines.k_par, v - lines.origin) - 0.5 * (70 * lines.k_par[:, None]) ** 2)
    waves[1:] *= 2

    def growth(v):
        return np.exp(2 * (v - v_quasar) / C)

    def small_scales(z, k_perp, k_par):
        return MODEL.tracer_cross(z, k_perp, k_par) * (1 - sparse.power.field.filter(k_perp, k_par))

    profiles = Profiles(sparse.power, lines, quasars=quasars, hosts=hosts, growth=growth)
    delta = growth(v) * (profiles.coefficients(np.arange(5), np.tile(v[[0, -1]], (5, 1))) @ waves).real
    xi = correlation_function(small_scales, resolution=70, pixel=0, widest=0.026)
    for angle, found in zip(theta[:-1], (delta[:-1] - delta[-1]) / 1000, strict=True):
        wanted = xi(np.c_[(v + v_quasar) / 2, np.full(len(v), angle), v - v_quasar])
        print(f"θ = {angle}: {np.abs(found - wanted).max() / np.abs(wanted).max():.2%} of the peak")
        assert found == pytest.approx(wanted, abs=0.01 * np.abs(wanted).max())

    xi = correlation_function(MODEL.tracer_cross, resolution=70, pixel=0, widest=0.005)
    v_host = hosts.velocity[0]
    own = xi(np.c_[(v + v_host) / 2, 0 * v, v - v_host][v > v_quasar])
    assert -delta[-1, v > v_quasar] == pytest.approx(own, abs=0.03 * np.abs(own).max())


@pytest.mark.parametrize(("density", "is_exact"), [(5, True), (100, True), (3000, False)])
def test_the_parts_add_up_to_the_forests_power_at_any_density(density, is_exact):
    power = TracerPower(MODEL, density=density, v_range=(C * np.log(3), C * np.log(4)))
    k = np.geomspace(0.003, 20, 70)
    point = np.array([2.0, 2.5, 3.0])[:, None, None], 2300 * k[:, None], 0.0059 * k
    of_g, linear, _ = power.amplitudes(*point)
    response, noise = density * power.profile(*point), 1 / density + power.tracer_auto(*point) - of_g**2
    total = np.abs(linear) ** 2 + np.abs(response) ** 2 * noise + power.remainder(*point)
    np.testing.assert_allclose(total, MODEL(*point), rtol=1e-6, atol=1e-200)
    np.testing.assert_allclose(linear * of_g + response * noise, power.tracer_cross(*point), rtol=1e-6)
    assert power.is_exact == np.allclose(power.tracer_cross(*point), MODEL.tracer_cross(*point), atol=0)
    assert power.is_exact == is_exact


def too_correlated(z, k_perp, k_par):
    return MODEL(z, k_perp, k_par) / 2


too_correlated.tracer_cross, too_correlated.tracer_auto = MODEL.tracer_cross, MODEL.tracer_auto


@pytest.mark.parametrize(
    ("recipe", "theory", "ratio", "message"),
    [
        (replace(QUIET, z_quasar=(2.4, 2.4)), MODEL, 1, "z_quasar must span"),
        (QUIET, MODEL, 0, "no tracer"),
        (replace(QUIET, density=2000), MODEL, 1000, "too many"),
        (QUIET, MODEL.updated(proximity_strength=0.5), 1, "proximity_strength"),
        (QUIET, MODEL.updated(tracer_bias=30), 1, "tracer_bias"),
        (QUIET, as_theory(too_correlated, fiducial=MODEL), 1, "no two fields"),
        (QUIET, lambda z, k_perp, k_par: MODEL(z, k_perp, k_par), 1, "tracer_cross"),
    ],
)
def test_what_a_mock_cannot_hold_is_refused(recipe, theory, ratio, message):
    with pytest.raises(LyapxError, match=message):
        mock_with_tracers(recipe, theory, tracers_per_forest=ratio)
