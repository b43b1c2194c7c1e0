"""The Fisher matrix from local weights, against the pairwise one and the plain equations."""

import logging
from dataclasses import replace
from functools import cache

import dense
import numpy as np
import pytest

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import driver
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.estimator.catalogue import ForestList, Sample
from lyapx.maths.estimator.driver import measure, measure_realisations
from lyapx.maths.estimator.local import fisher as local_fisher
from lyapx.maths.estimator.local import sample
from lyapx.maths.estimator.local.checks import LARGEST_ERROR, shift_in_sigma
from lyapx.maths.estimator.local.weights import Segments
from lyapx.maths.inference.prediction import predict
from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.mocks import BOSS, InventedSurvey
from lyapx.maths.theory.p1d import pd2013

BANDS = Bands(np.array([2.0, 2.2, 2.4, 2.62]), np.array([0, 2e-4, 4e-4, 8e-4, 1.3e-3, 2e-3, 3e-3, 4.5e-3]))
THETA = np.array([0, 5e-4, 1e-3, 1.2e-3, 1.4e-3, 2e-3, 0.004, 0.012, 0.03])
# The default's own cuts overstate the information at a z node that few forests reach.
TIGHT = replace(
    PRESETS["default"], longest_cell=250.0, e_min=1e-4, subspace_tolerance=1e-3, fisher="pairwise"
)


@cache
def basis():
    return decompose(BANDS, replace(PRESETS["default"], longest_cell=250.0))


def measured(forests, fisher, **options):
    accuracy = replace(PRESETS["default"], longest_cell=250.0, fisher=fisher)
    return measure(forests, BANDS, THETA, accuracy=accuracy, basis=basis(), **options)


@cache
def forests():
    """Patchy in depth, and with few forests under the last z hat. δ is white, with about the right power."""
    recipe = replace(BOSS, forests=600, density=60, pixel=200.0, noise=0.25, z_quasar=(2.15, 2.6))
    rng, made = np.random.default_rng(1), []
    for forest in InventedSurvey(recipe, 1).load(np.arange(recipe.forests)):
        noise = forest.noise * np.exp(1.6 * np.sin(128 * forest.ra) * np.sin(128 * forest.dec))
        delta = rng.standard_normal(len(noise)) * np.sqrt(np.where(forest.usable, noise + 0.06, 0))
        made.append(replace(forest, noise=noise, delta=delta))
    return made


@pytest.fixture(scope="module")
def pairwise():
    return measure(forests(), BANDS, THETA, accuracy=TIGHT)


@pytest.fixture(scope="module")
def local():
    return measured(forests(), "local", signal=default_flux_power())


def variance_ratios(fisher, true_fisher):
    """The variance of the gradient over what `fisher` claims, in each principal direction."""
    scale, values, vectors = scaled_eigh(fisher)
    whitening = vectors * reciprocal(scale)[:, None] / np.sqrt(values)
    return np.linalg.eigvalsh(whitening.T @ true_fisher @ whitening)


def test_local_weights_are_the_sums_that_define_them():
    segments, grid = Segments(basis().grids), basis().grids.grid
    start, size = 37, 45
    root = np.random.default_rng(0).standard_normal((size, size))
    weight = (root[:, :3] @ root[:, :3].T).astype(np.float32)
    xi = dense.Dense(BANDS.z, BANDS.k_par, pd2013).band
    expected = np.zeros((segments.count, len(BANDS.k_par)))
    for a, b in np.ndindex(size, size):
        segment = int((start + (a + b) / 2) // segments.width)
        expected[segment] += weight[a, b] * xi(abs(a - b) * grid.step) / xi(0)
    first, count = segments.extent(start, size)
    assert segments.width > 1 and not expected[:first].any() and not expected[first + count :].any()
    found = segments.local_weights(weight, start)
    assert expected.min() < 0
    clipped = np.maximum(expected, 0)[first : first + count]
    clipped[:, 0] = clipped[:, 1]
    np.testing.assert_allclose(
        found, clipped * expected.sum(axis=0) / clipped.sum(axis=0), atol=1e-4 * found.max()
    )


def test_both_methods_give_the_same_bands_and_errors(local, pairwise):
    assert (local.fisher_method, pairwise.fisher_method) == ("local", "pairwise")
    assert local.n_pairs.tolist() == pairwise.n_pairs.tolist()
    power = predict(pairwise, default_flux_power())
    power[0] = 0.2 * pairwise.fiducial[0]
    assert max(map(shift_in_sigma, local.fisher, pairwise.fisher, power)) < 0.05
    ours, theirs = (np.einsum("ta,tab,tb->t", power, each.fisher, power) for each in (local, pairwise))
    assert abs(ours[1:].sum() / theirs[1:].sum() - 1) < 1e-3
    assert abs(0.2 * (ours[0] / theirs[0] - 1)) < 2e-4
    ratios = np.concatenate(list(map(variance_ratios, local.fisher, pairwise.fisher)))
    assert abs(ratios.mean() - 1) < 0.02 and ratios.max() < 4
    both = local.inverse_fisher[1] & pairwise.inverse_fisher[1]
    assert both.sum() > 0.9 * pairwise.inverse_fisher[1].sum()
    difference = (local.gradient - pairwise.gradient)[both] / np.sqrt(
        np.einsum("taa->ta", pairwise.fisher)[both]
    )
    assert np.sqrt(np.mean(difference**2)) < 0.01


def test_the_regions_add_up(local, pairwise):
    np.testing.assert_allclose(local.region_gradient.sum(axis=0), local.gradient, atol=1e-9)
    np.testing.assert_allclose(local.region_information.sum(axis=0), np.einsum("taa->ta", local.fisher))
    # In the widest row every region has many pairs.
    ours, theirs = (each.region_information[:, -1].sum(axis=1) for each in (local, pairwise))
    np.testing.assert_allclose(ours / ours.sum(), theirs / theirs.sum(), rtol=0.05)


def test_forests_that_do_not_overlap_still_get_a_variance(monkeypatch):
    """The only pair in a row lies end to end, so its overlap is next to nothing."""
    monkeypatch.setattr(sample, "CLOSE_PAIRS", 0)
    template = forests()[0]
    step = np.log(template.wavelength[1] / template.wavelength[0])
    pair = [
        replace(
            template,
            id=10_000 + i,
            ra=2.0,
            dec=4e-4 * i,
            wavelength=3700 * np.exp(step * np.arange(100 * i, 100 * (i + 1))),
            noise=np.full(100, 0.05),
            delta=np.zeros(100),
        )
        for i in range(2)
    ]
    others = [replace(f, ra=0.04 * i) for i, f in enumerate(forests()[:40])]
    true_fisher = measured(pair + others, "pairwise").fisher[1]
    assert variance_ratios(measured(pair + others, "local").fisher[1], true_fisher).max() < 10
    monkeypatch.setattr(local_fisher, "LOWEST_DIAGONAL", 0)
    assert variance_ratios(measured(pair + others, "local").fisher[1], true_fisher).max() > 30


@pytest.mark.parametrize("last_z", [2.385, 2.403])
def test_a_hat_that_the_survey_only_just_misses_or_grazes_spoils_no_other(monkeypatch, last_z):
    monkeypatch.setattr(sample, "CLOSE_PAIRS", 0)
    cut = [
        replace(f, noise=np.where(f.wavelength < 1215.67 * (1 + last_z), f.noise, np.inf)) for f in forests()
    ]
    local = measured(cut[:150], "local")
    pairwise = measure(cut[:150], BANDS, THETA[[0, -3, -2]], accuracy=TIGHT)
    power = predict(pairwise, default_flux_power())
    assert shift_in_sigma(local.fisher[-2], pairwise.fisher[-1], power[-1]) < LARGEST_ERROR
    assert variance_ratios(local.fisher[-2], pairwise.fisher[-1]).max() < 4


def test_a_node_that_the_sample_misses_is_reported(monkeypatch, caplog):
    def only_blue(candidates, *_, **__):
        is_drawn = candidates.extent[:, 1] < BANDS.velocity[2] - 5000
        return Sample(is_local=True, weight=is_drawn.astype(float), has_matrix=is_drawn)

    monkeypatch.setattr(driver, "draw_sample", only_blue)
    with caplog.at_level(logging.WARNING):
        measured(forests()[:150], "local")
    assert "next to no forest at z = 2.62," in caplog.text


def test_a_run_records_the_error_that_local_weights_make_in_its_closest_pairs(local, pairwise, monkeypatch):
    assert pairwise.fisher_error is None and np.isnan(local.fisher_error[-1])
    assert local.n_pairs[1] <= sample.CLOSE_PAIRS
    monkeypatch.setattr(sample, "CLOSE_PAIRS", 0)
    all_local, power = measured(forests(), "local"), predict(pairwise, default_flux_power())
    made = shift_in_sigma(all_local.fisher[1], pairwise.fisher[1], power[1])
    assert local.fisher_error[1] == pytest.approx(made, rel=0.25)


def test_a_run_warns_when_its_error_matters(monkeypatch, caplog):
    """A tiny sample cannot carry a P1D that is many times the fiducial."""
    monkeypatch.setattr(sample, "SMALLEST_SAMPLE", 10)
    with caplog.at_level(logging.WARNING):
        measured([replace(f, delta=2.5 * f.delta) for f in forests()[:300]], "local")
    assert "accuracy.fisher = pairwise" in caplog.text


def test_realisations_equal_separate_runs():
    first = forests()[:60]
    second = [replace(f, delta=f.delta[::-1] * f.usable) for f in first]
    both = [replace(a, delta=np.array([a.delta, b.delta])) for a, b in zip(first, second, strict=True)]
    accuracy = replace(PRESETS["default"], longest_cell=250.0, fisher="local")
    results = measure_realisations(both, BANDS, THETA, count=2, accuracy=accuracy, basis=basis())
    for result, alone in zip(results, (first, second), strict=True):
        expected = measured(alone, "local")
        scale = np.abs(expected.gradient).max()
        np.testing.assert_allclose(result.gradient, expected.gradient, atol=1e-4 * scale)
        np.testing.assert_allclose(result.region_gradient, expected.region_gradient, atol=1e-4 * scale)


def test_the_sample_stands_for_the_survey():
    rng, n = np.random.default_rng(4), 20_000
    first = rng.uniform(BANDS.velocity[0], BANDS.velocity[1], n)
    extent = np.c_[first, first + 2e4]
    extent[0, 1] = BANDS.velocity[-1]
    angles = rng.uniform(0, 0.3, (n, 2))
    vectors = np.c_[angles, np.ones(n)] / np.hypot(1, np.hypot(*angles.T))[:, None]
    vectors[2] = vectors[1]
    candidates = ForestList(
        id=np.arange(n),
        vectors=vectors,
        quasar=np.arange(n),
        plates=np.zeros((n, 0), int),
        has_p1d=np.ones(n, bool),
        z_quasar=np.full(n, 3.0),
        extent=extent,
        pixel_width=np.full(n, 69.0),
        noise_power=np.exp(rng.normal(3, 1, n)),
        digest=rng.integers(0, 2**64, n, dtype=np.uint64),
    )
    drawn = sample.draw_sample(candidates, BANDS, pd2013, PRESETS["default"])
    weight, has_matrix = drawn.weight, drawn.has_matrix
    assert abs(np.count_nonzero(weight) - 1000) < 4 * np.sqrt(1000)
    assert abs(weight.sum() - n) < 4 * np.linalg.norm(weight)
    assert weight[0] == 1, "the one forest that reaches the last z node"
    assert (
        has_matrix[1]
        and has_matrix[2]
        and has_matrix.sum() <= np.count_nonzero(weight) + 2 * sample.CLOSE_PAIRS
    )


@pytest.mark.parametrize(
    ("preset", "changes", "n_forests", "expected"),
    [
        ("default", {}, 2000, False),
        ("default", {}, 2001, True),
        ("default", {"dk_off": 1e-3}, 2001, False),
        ("default", {"fisher": "pairwise"}, 10**6, False),
        ("paper", {}, 10**6, False),
        ("exact", {}, 10**6, False),
        ("exact", {"fisher": "local"}, 10, True),
    ],
)
def test_which_surveys_get_local_weights(preset, changes, n_forests, expected):
    assert replace(PRESETS[preset], **changes).uses_local_weights(n_forests) == expected
