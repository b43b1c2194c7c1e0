"""The fast estimator against the plain equations, on every kind of pixel, node and weighting."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from dense_forests import BANDS, CASES, LIMITS, THETA, WIDER_LIMITS, basis, make_forests, p1d, reference

from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.local import sample
from lyapx.maths.linalg import reciprocal, scaled_eigh


def fast(forests, preset="default", **options):
    options = {"limit_k": False} | options
    return measure(forests, BANDS, THETA, p1d=p1d, accuracy=PRESETS[preset], basis=basis(preset), **options)


def assert_matches(result, gradient, fisher, limits):
    errors = dense.worst_errors(result.gradient, result.fisher, gradient, fisher, len(BANDS.z))
    assert errors[0] <= limits[0] and errors[1] <= limits[1], errors


@pytest.mark.parametrize(("kind", "order", "noise"), CASES)
def test_presets_match_the_dense_sums(kind, order, noise):
    forests = make_forests(kind, order, noise)
    gradient, fisher = reference().sums(forests, THETA)
    for preset, limits in WIDER_LIMITS.get(kind, LIMITS).items():
        result = fast(forests, preset)
        assert result.n_pairs.tolist() == dense.pair_counts(forests, THETA).tolist() == [4, 1, 2, 3]
        assert_matches(result, gradient, fisher, limits)


def test_limiting_k_leaves_the_bands_that_are_kept_unchanged():
    forests = make_forests("log")
    result = fast(forests, limit_k=True)
    assert result.n_bands.tolist() == [8, 8, 8, 5]
    assert basis("default").grids.levels[-1].n_k >= 5 and basis("default").grids.levels[-1].factor > 1
    kept = np.array([BANDS.first(n) for n in result.n_bands])
    gradient, fisher = reference().sums(forests, THETA)
    assert_matches(result, gradient * kept, fisher * kept[:, :, None] * kept[:, None, :], LIMITS["default"])
    assert np.isnan(result.power[3, :, 5:]).all() and np.isnan(result.error[3, :, 5:]).all()


def test_with_local_weights_the_gradient_is_that_of_the_plain_equations(monkeypatch):
    monkeypatch.setattr(sample, "CLOSE_PAIRS", 2)
    kinds = make_forests("log") + make_forests("linear")[:2]
    few = [replace(forest, id=i, ra=0.0011 * i**2) for i, forest in enumerate(kinds)]
    gradient, fisher = reference().sums(few, THETA)
    for limit_k in (False, True):
        result = measure(
            few,
            BANDS,
            THETA,
            p1d=p1d,
            accuracy=replace(PRESETS["default"], fisher="local"),
            basis=basis("default"),
            limit_k=limit_k,
        )
        assert result.n_pairs.tolist() == dense.pair_counts(few, THETA).tolist()
        kept = np.array([result.bands.first(n_k) for n_k in result.n_bands])
        assert dense.worst_errors(result.gradient, fisher, gradient * kept, fisher, 3)[0] < 0.01
        # With every forest in the sample, the Fisher matrix of P1D is exact too.
        assert dense.worst_errors(gradient[:1], result.fisher[:1], gradient[:1], fisher[:1], 3)[1] < 0.007


def test_smoothed_weights_subtract_the_true_noise():
    forests = make_forests("log", noise=0.4)
    # Noise that grows along the forest differs from its mean under each z hat.
    forests = [replace(f, noise=f.noise * np.linspace(0.2, 1.8, len(f.noise))) for f in forests]
    # Smoothing over far more than a forest's length leaves its mean.
    flat = [np.where(f.usable, f.noise[f.usable].mean(), np.inf) for f in forests]
    gradient, fisher = reference().sums(forests, THETA, flat)
    for preset, limits in LIMITS.items():
        assert_matches(fast(forests, preset, noise_smoothing=1e6), gradient, fisher, limits)
    unsubtracted = reference().sums(
        [replace(f, noise=n) for f, n in zip(forests, flat, strict=True)], THETA[:1]
    )
    assert dense.worst_errors(*unsubtracted, gradient[:1], fisher[:1], 3)[0] > 10 * LIMITS["default"][0]


@pytest.mark.parametrize("preset", ["default", "paper", "exact"])
def test_a_constant_and_a_slope_change_nothing(preset):
    forests = make_forests("linear")
    shifts = np.random.default_rng(2).normal(0, 100, (len(forests), 2))
    shifted = [
        replace(f, delta=f.delta + a + 30 * b * np.log(f.wavelength / 4000))
        for f, (a, b) in zip(forests, shifts, strict=True)
    ]
    before = fast(forests, preset)
    assert_matches(fast(shifted, preset), before.gradient, before.fisher, (1e-4, 1e-4))


def test_realisations_equal_separate_runs():
    first = make_forests("log")
    second = [replace(f, delta=f.delta[::-1] * f.usable) for f in first]
    both = fast([replace(a, delta=np.array([a.delta, b.delta])) for a, b in zip(first, second, strict=True)])
    for gradient, forests in zip(both.realisations, (first, second), strict=True):
        assert_matches(fast(forests), gradient, both.fisher, (1e-4, 1e-4))


def test_two_forests_of_one_quasar_are_not_a_pair():
    forests = make_forests("log")
    forests[1] = replace(forests[1], id=0)
    result = fast(forests)
    assert result.n_pairs.tolist() == [4, 0, 2, 3]
    assert not result.fisher[1].any() and np.isnan(result.power[1]).all()


def test_the_fisher_matrix_is_the_covariance_of_the_gradient_even_where_it_is_nearly_singular():
    """Rows with one to three short pairs graze some hats, and cannot tell all k∥ bands apart."""
    rng, forests, n = np.random.default_rng(3), [], 2000
    for forest in make_forests("log"):
        root = np.linalg.cholesky(reference().signal(forest) + np.diag(forest.noise[forest.usable]))
        delta = np.zeros((n, len(forest.noise)))
        delta[:, forest.usable] = rng.standard_normal((n, len(root))) @ root.T
        forests.append(replace(forest, delta=delta))
    result = fast(forests)
    for row, fisher in enumerate(result.fisher):
        scale, values, vectors = scaled_eigh(fisher)
        whitened = (result.realisations[:, row] * reciprocal(scale)) @ vectors / np.sqrt(values)
        # A product of Gaussians has a kurtosis of up to 15, so a variance scatters by up to √(14 / n).
        assert np.abs(np.mean(whitened**2, axis=0) - 1).max() < 4 * np.sqrt(14 / n), (row, values)
