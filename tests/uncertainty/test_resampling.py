"""Regions, the jackknife, the bootstrap and the shrinkage."""

from dataclasses import replace

import numpy as np
import pytest

from lyapx.errors import LyapxError
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.uncertainty.covariance import estimator_covariance, jackknife_error
from lyapx.maths.uncertainty.resampling import (
    bootstrap_deviations,
    jackknife_deviations,
    region_shares,
    shrunk_covariance,
    split_regions,
)


def deviations_of(patch, transform):
    return jackknife_deviations(patch.region_gradient, region_shares(patch.region_information), transform)


@pytest.mark.parametrize(("radius", "n_regions"), [(0.03, 24), (1.0, 200), (np.pi, 37)])
def test_regions_are_compact_and_of_similar_weight(radius, n_regions):
    """Caps on the pole: 10 deg², 10,000 deg² and the whole sky."""
    rng = np.random.default_rng(0)
    vectors = unit_vectors(rng.uniform(0, 2 * np.pi, 4000), np.arcsin(rng.uniform(np.cos(radius), 1, 4000)))
    weights = rng.uniform(0.5, 1.5, 4000)
    labels = split_regions(vectors, weights, n_regions)
    np.testing.assert_allclose(np.bincount(labels, weights), weights.sum() / n_regions, rtol=0.1)
    spread = [vectors[labels == region].var(axis=0).sum() for region in range(n_regions)]
    # Halving and thirding give sides in ratios up to 3. This is the spread of such a rectangle.
    assert np.mean(spread) < 2 * np.pi * (1 - np.cos(radius)) / n_regions * (3 + 1 / 3) / 12


def test_no_region_is_empty_if_cells_are_few_or_one_holds_all_the_weight():
    vectors = unit_vectors(np.linspace(0, 0.1, 5), np.zeros(5))
    assert sorted(split_regions(vectors, np.array([1e9, 1, 1, 1, 0]), 20)) == [0, 1, 2, 3, 4]


def test_the_jackknife_equals_leaving_each_region_out(patch):
    """With a diagonal Fisher matrix the linearised jackknife is exact."""
    information, gradient = patch.region_information[:, 3, 2], patch.region_gradient[:, 3, 2]
    left_out = (gradient.sum() - gradient) / (information.sum() - information)
    expected = np.sum(
        (1 - information / information.sum()) * (left_out - gradient.sum() / information.sum()) ** 2
    )
    identity = np.broadcast_to(np.eye(patch.bands.size), patch.fisher.shape)
    variance = np.sum(deviations_of(patch, identity / information.sum())[:, 3, 2] ** 2)
    assert variance == pytest.approx(expected)


def test_the_bootstrap_has_the_variance_of_the_jackknife(patch):
    jackknife = deviations_of(patch, patch.inverse_fisher[0])
    live = jackknife.any(axis=0)
    ratio = np.sum(bootstrap_deviations(jackknife) ** 2, axis=0)[live] / np.sum(jackknife**2, axis=0)[live]
    assert np.mean(ratio) == pytest.approx(1, abs=0.03)


def test_jackknife_errors_match_the_scatter_where_fisher_errors_do_not(patch, model):
    scatter = patch.on_nodes(
        np.einsum("tab,rtb->rta", patch.inverse_fisher[0], patch.realisations).std(axis=0)
    )
    assert np.sqrt(np.nanmean((patch.error / scatter)[1:] ** 2)) < 0.75
    error = jackknife_error(patch, model)
    np.testing.assert_array_equal(np.isnan(error), np.isnan(patch.error))
    assert np.sqrt(np.nanmean((error / scatter)[1:] ** 2)) == pytest.approx(1, abs=0.15)


def test_one_region_gives_no_jackknife(patch, model):
    whole = replace(
        patch, region_gradient=patch.gradient[None], region_information=patch.region_information.sum(0)[None]
    )
    assert np.isnan(jackknife_error(whole, model)).all()
    with pytest.raises(LyapxError, match="8 or more regions, and the measurement has 1"):
        estimator_covariance(whole, "jackknife", model)


@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
def test_resampling_sees_scatter_that_the_gaussian_model_lacks(patch, model, kind):
    share = patch.region_information / np.maximum(patch.region_information.sum(axis=0), 1e-300)
    doubled = replace(patch, region_gradient=2 * patch.region_gradient - share * patch.gradient)
    before, after = (
        np.einsum("att->", estimator_covariance(m, kind, model).relative) for m in (patch, doubled)
    )
    assert after / before == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("n_regions", [10, 100])
@pytest.mark.parametrize("common", [0.0, 0.5])
def test_chi2_needs_no_hartlap_factor(n_regions, common):
    """With 20 rows and 10 regions the raw estimate is singular, and with 100 its χ² is 26% too large."""
    rng, shape, n_rows = np.random.default_rng(0), (5, 12), 20
    truth = np.eye(n_rows) + common
    draws = np.einsum("ts,rsa->rta", np.linalg.cholesky(truth), rng.normal(size=(n_regions, n_rows, 60)))
    deviations = (draws - draws.mean(axis=0)) / np.sqrt(n_regions - 1)
    estimate = shrunk_covariance(deviations, deviations, np.full((n_rows, 60), n_regions - 1), shape)
    assert np.einsum("ats,st->", np.linalg.inv(estimate), truth) / (60 * n_rows) == pytest.approx(1, abs=0.05)
    assert estimate.sum() / 60 == pytest.approx(truth.sum(), rel=0.15)
