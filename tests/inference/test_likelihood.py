"""The square-root likelihood against the dense formulae for a Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

from lyapx.maths.inference.likelihood import MANY_CALLS, Likelihood
from lyapx.maths.inference.px_likelihood import block_likelihood
from lyapx.maths.inference.solution import Solution
from lyapx.maths.uncertainty.blocks import fisher_roots

N = 8


def random_likelihood(seed=0, rank=N):
    """Bands whose errors span twelve decades."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rank, N)) * np.logspace(-6, 6, N)
    return Likelihood(rng.normal(size=rank), design, np.arange(N), design, np.arange(N), np.zeros((1, N)))


def maximum(likelihood):
    inverse = np.linalg.inv(likelihood.design)
    return inverse @ likelihood.data, inverse @ inverse.T


def test_marginalising_gives_the_schur_complement():
    full, gone = random_likelihood(), np.arange(N) % 3 == 0
    rest = full.marginalised(gone)
    coupling = full.fisher[np.ix_(~gone, gone)] @ np.linalg.inv(full.fisher[np.ix_(gone, gone)])
    assert_allclose(rest.gradient, full.gradient[~gone] - coupling @ full.gradient[gone], rtol=1e-8)
    expected = full.fisher[np.ix_(~gone, ~gone)] - coupling @ full.fisher[np.ix_(gone, ~gone)]
    assert_allclose(rest.fisher, expected, rtol=1e-8)
    assert rest.dof == 5


def test_a_marginalised_band_has_no_effect_on_chi2():
    rest = random_likelihood().marginalised(np.arange(N) == 7)
    assert_allclose(rest.residual(1e3 * np.eye(N)[[7]]), rest.data)


def test_the_chain_rule_with_a_shift_of_fiducial():
    old, rng = random_likelihood(), np.random.default_rng(1)
    basis, shift = rng.normal(size=(N, 3)) / np.logspace(-6, 6, N)[:, None], 1 / np.logspace(-6, 6, N)
    new = old.shifted(shift[None]).in_basis(sparse.csr_array(basis))
    assert_allclose(new.gradient, basis.T @ (old.gradient - old.fisher @ shift))
    assert_allclose(new.fisher, basis.T @ old.fisher @ basis)
    assert new.dof == 3


def test_a_singular_fisher_matrix_has_its_rank_as_dof_and_measures_no_band():
    likelihood = random_likelihood(rank=5)
    finer = likelihood.in_basis(sparse.csr_array(np.tile(np.eye(N), 2)))
    assert (finer.dof, len(finer.bands)) == (5, 2 * N)
    assert not Solution(finer).measured.any()
    assert Solution(random_likelihood()).measured.all()


def test_errors_are_the_scatter_of_the_estimate_where_a_wide_prior_settles_some_bands():
    rng = np.random.default_rng(4)
    design = rng.normal(size=(N - 1, N))
    likelihood = Likelihood(np.zeros(N - 1), design, np.arange(N), design, np.arange(N), np.zeros((1, N)))
    solution, n = Solution(likelihood, 1000.0), 20000
    truth = 10 * rng.standard_normal((n, N))
    data = truth @ likelihood.design.T + rng.standard_normal((n, likelihood.dof))
    offsets = np.array([solution.deviation(y) for y in data]) - truth
    assert_allclose(offsets.var(axis=0), np.diag(solution.scatter), rtol=4 * np.sqrt(2 / n))
    assert_allclose(solution.variance, np.diag(solution.scatter))
    assert np.all(np.diag(solution.covariance) > 10 * np.diag(solution.scatter))


def test_a_prior_adds_its_precision():
    old, chosen = random_likelihood(), np.arange(N) < 4
    width = np.where(chosen, np.logspace(6, -6, N), np.inf)
    mean = np.logspace(6, -6, N)
    new = old.with_prior(chosen, mean, width)
    assert_allclose(new.fisher, old.fisher + np.diag(width**-2), rtol=1e-8)
    assert_allclose(new.gradient, old.gradient + mean / width**2, rtol=1e-8)
    # χ² rises as the data's does, plus the prior's.
    truth = mean[None] * np.arange(N)
    rise = np.sum(old.residual(truth) ** 2) - np.sum(old.data**2)
    rise += np.sum(((truth[0] - mean) / width) ** 2 - (mean / width) ** 2)
    assert np.sum(new.residual(truth) ** 2) - np.sum(new.data**2) == pytest.approx(rise, rel=1e-5)


def test_nuisance_terms_add_to_the_covariance():
    old, templates = random_likelihood(), np.random.default_rng(2).normal(size=(N, 3))
    new = old.with_nuisance(templates)
    expected = old.data @ np.linalg.solve(np.eye(N) + templates @ templates.T, old.data)
    assert new.data @ new.data == pytest.approx(expected)
    assert new.dof == N


def test_subtraction_takes_the_difference_and_adds_the_covariances():
    total, contaminant = random_likelihood(0), random_likelihood(1)
    (mean, covariance), (other_mean, other_covariance) = maximum(total), maximum(contaminant)
    found_mean, found_covariance = maximum(total.less(contaminant))
    assert_allclose(found_mean, mean - other_mean, rtol=1e-7)
    assert_allclose(found_covariance, covariance + other_covariance, rtol=1e-7)


def test_a_band_whose_contaminant_is_unknown_is_given_up():
    partial = random_likelihood(1).marginalised(np.arange(N) == 2)
    assert 2 not in random_likelihood().less(partial).bands


def test_the_response_is_the_same_once_it_is_multiplied_out():
    rng = np.random.default_rng(5)
    basis = sparse.csr_array(rng.normal(size=(N, 5)) / np.logspace(-6, 6, N)[:, None])
    cut = random_likelihood().in_basis(basis).marginalised(np.arange(5) > 2).with_nuisance(np.ones((3, 1)))
    cross = (basis @ np.arange(5.0))[None]
    for _ in range(MANY_CALLS + 1):
        assert_allclose(cut.whitened(cross), cut.design @ np.arange(3.0), rtol=1e-9)
    assert_allclose(cut.response @ cross[0], cut.design @ np.arange(3.0), rtol=1e-9)


def test_blocks_give_the_dense_likelihood_with_empty_and_singular_rows():
    rng, n_rows = np.random.default_rng(6), 4
    factors = rng.normal(size=(n_rows, N, N + 2))
    factors[1], factors[2, 5:], factors[3, :, 4:] = 0, 0, 0
    live = factors.any(axis=2)
    gradient = np.einsum("tab,tb->ta", factors, rng.normal(size=(n_rows, N + 2)))
    roots, inverse_roots = fisher_roots(factors @ factors.transpose(0, 2, 1))
    shared = rng.normal(size=(N, n_rows)) * live.T
    inflation = np.eye(n_rows) + shared[:, :, None] * shared[:, None, :]
    found = block_likelihood(
        gradient, roots=roots, inverse_roots=inverse_roots, relative=inflation, origin=0 * gradient
    )
    dense_inflation = np.einsum("ats,ab->tasb", inflation, np.eye(N)).reshape(n_rows * N, -1)
    weighted = (block_diag(*roots) @ np.linalg.inv(dense_inflation))[live.ravel()]
    assert found.dof == N + 5 + 4
    assert_allclose(found.fisher, weighted @ block_diag(*roots).T[:, live.ravel()], atol=1e-10)
    assert_allclose(found.gradient, weighted @ block_diag(*inverse_roots) @ gradient.ravel(), atol=1e-10)
