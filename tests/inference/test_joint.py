"""The joint likelihood of forests and tracers against dense linear algebra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from synthetic import bands_of, synthetic
from synthetic_tracers import complex_bands_of, with_tracers

from lyapx import LyapxError
from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.inference import source as sources
from lyapx.maths.inference.combination import combine
from lyapx.maths.inference.conversions import conversion
from lyapx.maths.inference.joint import JointSpectrum
from lyapx.maths.inference.row_likelihood import RowLikelihood
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.inference.tracer_likelihood import row_data
from lyapx.maths.uncertainty.blocks import fisher_roots
from lyapx.maths.uncertainty.covariance import JointCovariance, estimator_covariance

BANDS = Bands(np.array([2.3, 2.5]), np.array([0, 5e-4, 1.2e-3, 2.2e-3, 3.5e-3, 5e-3]))
EDGES = np.r_[0, np.geomspace(5e-4, 0.03, 7)]
K_PERP = [0, 200, 600, 2000]
MODEL = default_flux_power()
TRUTH = MODEL.updated(bias=-0.12, tracer_offset=300.0)


@cache
def true_bands():
    return bands_of(TRUTH, BANDS, EDGES), complex_bands_of(TRUTH.tracer_cross, BANDS, EDGES)


def survey(seed, **options):
    forest_power, power = true_bands()
    forests = synthetic(forest_power, BANDS, EDGES, limit_k=True, seed=seed)
    return with_tracers(forests, power, coupling=0.3, seed=seed + 100, **options)


def made_up_covariance(measurement, kind, model):
    """The forests' Gaussian covariance, with tracers that share a random part of their scatter."""
    forests, tracers = estimator_covariance(measurement, "gaussian", model), measurement.tracers
    roots, inverse_roots = fisher_roots(tracers.fisher)
    n_bands, n_rows, _ = forests.relative.shape
    live = np.r_[forests.roots.any(axis=2), roots.any(axis=2).reshape(-1, n_bands)].T
    sharing = 0.2 * np.random.default_rng(0).normal(size=(n_bands, live.shape[1], n_rows))
    sharing = np.where(live[:, :, None] & live[:, None, :n_rows], sharing, 0.0)
    sharing[:, :n_rows] = np.eye(n_rows)
    shot_noise = np.diag(np.r_[np.zeros(n_rows), np.full(2 * len(roots), tracers.weight_scale)])
    return JointCovariance(
        kind=kind,
        roots=forests.roots,
        inverse_roots=forests.inverse_roots,
        tracer_roots=roots,
        tracer_inverse_roots=inverse_roots,
        relative=sharing @ forests.relative @ sharing.mT + shot_noise,
        tracer_couplings=np.random.default_rng(1).normal(size=(3, *roots.shape[:2])) * roots.any(axis=2),
    )


@pytest.fixture
def joint(monkeypatch):
    monkeypatch.setattr(sources, "joint_covariance", made_up_covariance)
    return JointSpectrum.of(SpectrumSource(survey(1, weight_scale=2.5), MODEL, "gaussian"))


def dense_relative(relative):
    return np.einsum("ats,ab->tasb", relative, np.eye(len(relative))).reshape(2 * [relative[:, 0].size])


def dense_bands(source):
    """The flattened Px of both spectra, and its covariance F⁻¹ L (X + Σ u uᵗ) Lᵗ F⁻¹."""
    forests, tracers = source.measurement, source.measurement.tracers
    errors = made_up_covariance(forests, source.covariance, MODEL)
    inverse = block_diag(*forests.inverse_fisher[0], *tracers.inverse_fisher[0])
    weights = inverse @ block_diag(*errors.roots, *errors.tracer_roots)
    power = np.r_[forests.power.ravel(), tracers.power.ravel()]
    couplings = np.pad(errors.tracer_couplings.reshape(3, -1), ((0, 0), (forests.gradient.size, 0)))
    return power, weights @ (dense_relative(errors.relative) + couplings.T @ couplings) @ weights.T


def dense_chi2(power, covariance, kept):
    return power[kept] @ np.linalg.solve(covariance[np.ix_(kept, kept)], power[kept])


def test_the_bands_and_their_covariance_are_the_dense_ones(joint):
    power, covariance = dense_bands(joint.source)
    kept = joint.measured
    errors = np.sqrt(np.diag(covariance)[kept])
    assert_allclose(joint.power[kept], power[kept], rtol=1e-8)
    assert_allclose(joint.error[kept], errors, rtol=1e-8)
    correlation = joint.covariance / np.outer(errors, errors)
    assert_allclose(correlation, covariance[np.ix_(kept, kept)] / np.outer(errors, errors), atol=1e-9)
    n_forest = np.count_nonzero(joint.forest.measured)
    assert np.abs(correlation[:n_forest, n_forest:]).max() > 0.1


@pytest.mark.parametrize(
    "cut",
    [
        lambda s: s,
        lambda s: s.select(s.error < np.nanmedian(s.error)),
        lambda s: s.without_p1d().without_zero_modes().cut(0.004),
        lambda s: s.select(z=2.3, theta=(0.002, 0.02)),
        lambda s: s.marginalise(part="imaginary", only="tracers").cut(0.002, only="forest"),
    ],
)
def test_chi2_after_cuts_is_that_of_the_bands_that_are_left(joint, cut):
    power, covariance = dense_bands(joint.source)
    left = cut(joint)
    assert left.dof == np.count_nonzero(left.measured) > 0
    expected = dense_chi2(power - joint.predicted(TRUTH), covariance, left.measured)
    assert left.chi2(TRUTH) == pytest.approx(expected, rel=1e-8)


def test_each_spectrum_alone_is_the_joint_one_with_the_other_marginalised(joint):
    left = joint.without_zero_modes().cut(0.004)
    everything = {"z": (0, 9)}
    assert left.marginalise(only="tracers", **everything).chi2(TRUTH) == pytest.approx(
        left.forest.chi2(TRUTH)
    )
    assert left.marginalise(only="forest", **everything).chi2(TRUTH) == pytest.approx(
        left.tracers.chi2(TRUTH)
    )
    assert abs(left.forest.chi2(TRUTH) + left.tracers.chi2(TRUTH) - left.chi2(TRUTH)) > 1


def test_p3d_is_the_least_squares_fit_to_both_spectra_with_their_joint_covariance(joint):
    power, covariance = dense_bands(joint.source)
    px = joint.without_p1d()
    p3d, kept = px.convert("p3d", k_perp=K_PERP), px.measured
    derivative = block_diag(*(px_by_p3d(each, K_PERP) for each in (px.forest, px.tracers)))[kept]
    weighted = np.linalg.solve(covariance[np.ix_(kept, kept)], derivative)
    live = p3d.likelihood.bands
    fisher = (derivative.T @ weighted)[np.ix_(live, live)]
    scale = np.sqrt(np.diag(fisher))
    assert_allclose(
        p3d.likelihood.fisher / np.outer(scale, scale), fisher / np.outer(scale, scale), atol=1e-8
    )
    gradient = ((power - joint.predicted(MODEL))[kept] @ weighted)[live]
    assert_allclose(p3d.likelihood.gradient / scale, gradient / scale, atol=1e-7)
    polar = p3d.without_zero_modes().convert("multipoles", z=[2.4], k=[5e-4, 2e-3, 6e-3], ell=[0, 2])
    assert [list(grid.axes["ell"]) for grid in polar.grids] == [[0, 2], [0, 1, 2]]
    assert polar.dof == 3 * (2 + 3)


def px_by_p3d(px, k_perp):
    return conversion(px.source, px.grid, "p3d", {"k_perp": k_perp}).derivative.toarray()


def test_a_side_band_is_subtracted_from_the_forests_and_adds_its_covariance(joint):
    sideband = synthetic(0.1 * true_bands()[0], BANDS, EDGES, limit_k=True, seed=5)
    clean = JointSpectrum.of(replace(joint.source, sideband=sideband)).without_zero_modes()
    metals = Spectrum.of(SpectrumSource(sideband, MODEL, "gaussian"))
    power, covariance = dense_bands(joint.source)
    own = np.flatnonzero(metals.measured)
    power[own] -= (metals.power - metals.expected(np.zeros((1, 1, 1))))[metals.measured]
    covariance[np.ix_(own, own)] += metals.covariance
    expected = dense_chi2(power - joint.predicted(TRUTH), covariance, clean.measured)
    assert clean.chi2(TRUTH) == pytest.approx(expected, rel=1e-6)
    forest, _ = clean.by_spectrum(clean.power)
    assert_allclose(forest, clean.forest.power, atol=1e-6)


@pytest.mark.parametrize("share_cut", [0.0, 0.2, 0.7])
def test_rows_that_are_empty_or_singular_give_the_pseudo_inverse(share_cut):
    rng, n_bands = np.random.default_rng(2), 6
    factors = [rng.normal(size=shape) for shape in [(6, 8), (6, 8), (12, 7), (12, 15)]]
    factors[1][:] = 0
    factors[3][9:] = 0
    gradients = [factor @ rng.normal(size=factor.shape[1]) for factor in factors]
    fishers = [factor @ factor.T for factor in factors]
    roots, inverse_roots = zip(*([x[0] for x in fisher_roots(f[None])] for f in fishers), strict=True)
    live = np.concatenate([factor.any(axis=1) for factor in factors])
    shared = rng.normal(size=(n_bands, 6)) * live.reshape(6, n_bands).T
    relative = np.eye(6) + shared[:, :, None] * shared[:, None, :]
    whole = row_data(
        gradients=gradients, roots=roots, inverse_roots=inverse_roots, relative=relative, origin=np.zeros(36)
    )
    gone = rng.random(36) < share_cut
    found = RowLikelihood(whole).marginalised(gone)

    fisher, root = block_diag(*fishers), block_diag(*roots)
    weight = np.linalg.pinv(root @ dense_relative(relative) @ root.T, 1e-10)
    lost = weight @ fisher[:, gone]
    weight -= lost @ np.linalg.pinv(fisher[gone] @ lost, 1e-10) @ lost.T
    px = rng.normal(size=36)
    residual = np.concatenate(gradients) - fisher @ px
    assert np.sum(found.residual(px) ** 2) == pytest.approx(residual @ weight @ residual)
    assert found.dof == np.linalg.matrix_rank(weight, 1e-9)
    assert_allclose(found.response @ px[found.inputs], found.whitened(px), atol=1e-10)
    assert not found.solution().measured[(found.bands >= 12) & (found.bands < 24)].any()


def test_templates_are_marginalised_in_the_projected_space(joint):
    power, covariance = dense_bands(joint.source)
    rng = np.random.default_rng(3)
    tracers = rng.normal(size=(2, *joint.source.measurement.tracers.gradient.shape))
    changes = joint.stacked(tracers=tracers)
    templates = joint.likelihood.whitened_changes(changes)
    residual = power - joint.predicted(TRUTH)
    widened = replace(joint, likelihood=joint.likelihood.with_nuisance(templates))
    expected = dense_chi2(residual, covariance + changes.T @ changes, joint.measured)
    assert (widened.dof, widened.chi2(TRUTH)) == (joint.dof, pytest.approx(expected))
    assert joint.likelihood.without(templates).dof == joint.dof - 2


def test_cuts_and_conversions_are_repeated_on_other_spectra(joint):
    def route(px):
        return px.without_p1d().convert("p3d", k_perp=K_PERP).without_zero_modes().cut(0.004)

    forest = route(Spectrum.of(joint.source))
    assert not forest.spectra_chosen and forest.forest.spectra_chosen
    assert forest.joint.chi2(TRUTH) == pytest.approx(route(joint).chi2(TRUTH))
    one_cut = joint.cut(0.002, only="tracers")
    assert one_cut.forest.joint.dof == one_cut.dof < joint.dof
    assert joint.forest.select(theta=0).joint.dof == joint.forest.select(theta=0).dof
    assert joint.forest.select(theta=0).tracers.dof == 0
    for unrepeatable in forest.with_prior(1.0), forest.select(forest.labels["z"] == 2.3).cut(0.003):
        with pytest.raises(LyapxError, match="cannot be carried over"):
            unrepeatable.with_spectra("joint")


def test_a_function_gives_both_spectra_through_its_attribute(joint):
    def theory(z, k_perp, k_par):
        return TRUTH(z, k_perp, k_par)

    with pytest.raises(LyapxError, match="attribute tracer_cross"):
        joint.chi2(theory)
    theory.tracer_cross = TRUTH.tracer_cross
    assert joint.chi2(theory) == pytest.approx(joint.chi2(TRUTH), rel=1e-3)


def test_a_sum_weights_catalogues_by_their_errors_whatever_the_scale_of_their_weights():
    parts = [survey(1, weight_scale=1e4), survey(2, weight=9.0, weight_scale=1e-3)]
    total = combine(parts, ["a", "b"])
    weights = [part.tracers.error**-2 for part in parts]
    mean = np.average([part.tracers.power for part in parts], axis=0, weights=weights)
    found = Spectrum.of(SpectrumSource(total, MODEL, "fisher"), "tracers", keep_last=True)
    assert_allclose(found.power, mean, rtol=1e-7)
    assert_allclose(found.error, sum(weights) ** -0.5, rtol=1e-7)


def test_a_sum_has_tracers_only_if_every_part_has(caplog):
    total = combine([survey(1), replace(survey(2), tracers=None)], ["a", "b"])
    assert "only 1 of the 2 runs have tracers" in caplog.text
    with pytest.raises(LyapxError, match="has no tracers"):
        JointSpectrum.of(SpectrumSource(total, MODEL, "fisher"))
