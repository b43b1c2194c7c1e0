"""The resampled covariance of P1D, against a closed form and against the scatter of non-Gaussian mocks."""

import shutil
from dataclasses import replace
from pathlib import Path

import fitsio
import h5py
import lone_forests as lone
import numpy as np
import pytest

import lyapx as api
from lyapx.commands import export, mock, run
from lyapx.errors import LyapxError
from lyapx.files.px import read_px
from lyapx.maths.estimator import group_sums
from lyapx.maths.inference.combination import combine
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.p1d_groups import P1DGroups
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.uncertainty.p1d_scatter import tamed_covariance

FIXTURES = Path(__file__).parents[1] / "fixtures"


def spectrum(measurement, p1d="auto", kind="gaussian"):
    return Spectrum.of(SpectrumSource(measurement, lone.MODEL, kind, p1d_covariance=p1d), keep_last=True)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def absorbed():
    return lone.forests(150, lone.absorbed, realisations=100, seed=0)


@pytest.fixture(scope="module")
def measured(absorbed):
    return lone.measure_each(absorbed, fisher="local")


def test_forests_of_scattered_amplitude_have_the_covariance_of_the_closed_form():
    found, expected = lone.amplitude_variances(300, realisations=20, seed=0)
    assert np.all(expected["gaussian"] < 0.6 * expected["true"])
    # The mean of 6000 forests knows a variance to 3%, and the allowance for noise adds up to 7%.
    np.testing.assert_allclose(found, expected["true"], rtol=0.15)


def test_errors_match_the_scatter_where_gaussian_ones_do_not(measured):
    gaussian, resampled = (lone.pulls(measured, resampled=choice) for choice in (False, True))
    # 100 realisations know an rms to 7%.
    for name in "amplitude", "amplitude at low k":
        assert rms(gaussian[name]) > 1.3
        assert rms(resampled[name]) == pytest.approx(1, abs=0.25)
    assert resampled["chi2"].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_null_test_of_clean_forests_passes_only_if_it_is_resampled(absorbed, measured):
    gaussian, resampled = lone.null_probabilities(absorbed, measured, fisher="local")
    assert np.mean(gaussian < 0.01) >= 0.05
    assert np.mean(resampled < 0.01) < 0.05
    assert np.mean(resampled) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("fisher", ["pairwise", "local"])
def test_a_group_holds_the_gradient_that_its_forest_adds(absorbed, fisher):
    """Doubling one forest's δ changes the gradient, and so the deviations, by what that forest gains."""
    forests = [replace(forest, delta=forest.delta[:1]) for forest in absorbed[:12]]
    louder = [replace(forests[0], delta=2 * forests[0].delta), *forests[1:]]
    (before,), (after,) = (lone.measure_each(each, fisher=fisher) for each in (forests, louder))
    step, information = (after.gradient - before.gradient)[0], np.diag(before.fisher[0])
    shares = before.p1d_groups.information / information
    change = (after.p1d_groups.deviation - before.p1d_groups.deviation) * np.sqrt(1 - shares) + shares * step
    size = np.linalg.norm(change / np.sqrt(information), axis=1)
    assert np.sort(size)[-2] < 0.01 * size.max()
    assert np.linalg.norm((change[size.argmax()] - step) / np.sqrt(information)) < 0.01 * size.max()


def test_groups_are_few_equal_and_keep_a_quasar_whole_in_any_order():
    rng, n = np.random.default_rng(0), 30_000
    quasar = np.arange(n) // 2
    vectors = unit_vectors(rng.uniform(0, 1, n // 2), rng.uniform(0, 1, n // 2))[quasar]
    digest, order = rng.integers(2**62, size=n), rng.permutation(n)
    groups = group_sums.group_labels(vectors, quasar=quasar, digest=digest)
    assert len(np.bincount(groups)) == group_sums.MAX_GROUPS and np.ptp(np.bincount(groups)) <= 2
    np.testing.assert_array_equal(groups[::2], groups[1::2])
    reordered = group_sums.group_labels(vectors[order], quasar=quasar[order], digest=digest[order])
    np.testing.assert_array_equal(reordered, groups[order])


@pytest.mark.parametrize("n_groups", [40, 150, 2000])
def test_the_noise_of_the_estimate_is_allowed_for_in_chi2(n_groups):
    """For 60 shapes, the raw estimate is singular with 40 groups, and its χ² is 69% too large with 150."""
    rng, shape = np.random.default_rng(0), (4, 15)
    coupled = np.kron(np.ones(4), 0.6 ** np.arange(15))
    truth = np.eye(60) + np.outer(coupled, coupled) * np.kron(np.ones((4, 4)), np.eye(15))
    chi2 = []
    for _ in range(100):
        draws = rng.normal(size=(n_groups, 60)) @ np.linalg.cholesky(truth).T
        deviations = (draws - draws.mean(axis=0)) / np.sqrt(n_groups - 1)
        estimate = tamed_covariance(deviations, shares=np.full(draws.shape, 1 / n_groups), shape=shape)
        chi2.append(np.trace(np.linalg.solve(estimate, truth)) / 60)
    assert np.mean(chi2) == pytest.approx(1, abs=0.025)


def test_neighbours_keep_their_gaussian_covariance(patch, model):
    """In a dense field, forests share modes, which no scatter between them shows."""
    low_k = np.tile(np.arange(7) == 1, 2)
    errors = [spectrum(patch, p1d).error[0].ravel()[low_k] for p1d in ("gaussian", "resampled")]
    alone = spectrum(replace(patch, p1d_groups=replace(patch.p1d_groups, close_pairs=1.0))).error[0]
    np.testing.assert_allclose(errors[1], errors[0], rtol=0.15)
    assert np.all(alone.ravel()[low_k] < 0.9 * errors[1])


@pytest.mark.parametrize("kind", ["gaussian", "jackknife"])
def test_only_the_errors_of_p1d_change(patch, kind):
    louder = replace(patch, p1d_groups=replace(patch.p1d_groups, deviation=3 * patch.p1d_groups.deviation))
    before, after = spectrum(patch, "gaussian", kind), spectrum(louder, kind=kind)
    np.testing.assert_array_equal(after.measured, before.measured)
    assert np.nanmax(np.abs(after.power - before.power) / before.error) < 1e-5
    np.testing.assert_allclose(after.error[1:], before.error[1:], rtol=1e-6)
    assert np.median(after.error[0] / before.error[0]) == pytest.approx(3, rel=0.2)


def test_a_sum_of_two_halves_has_the_errors_of_the_whole(absorbed, measured):
    forests = [replace(forest, delta=forest.delta[:1]) for forest in absorbed]
    halves = [lone.measure_each(half, fisher="local")[0] for half in (forests[::2], forests[1::2])]
    total, whole = spectrum(combine(halves, ["one", "other"])), spectrum(measured[0])
    np.testing.assert_allclose(total.error, whole.error, rtol=0.05)
    np.testing.assert_allclose((total.power - whole.power) / whole.error, 0, atol=0.2)
    assert np.max(total.error / spectrum(measured[0], "gaussian").error) > 1.15


def test_auto_needs_enough_groups_and_bad_choices_are_refused(measured):
    def with_groups(count):
        groups = measured[0].p1d_groups
        return replace(
            measured[0], p1d_groups=P1DGroups(groups.deviation[:count], groups.information[:count], 0)
        )

    assert [spectrum(with_groups(count)).source.p1d_kind for count in (49, 50)] == ["gaussian", "resampled"]
    assert spectrum(measured[0], "resampled", "fisher").source.p1d_kind == "fisher"
    with pytest.raises(LyapxError, match="8 or more groups of forests, and the measurement has 7"):
        spectrum(with_groups(7), "resampled")
    with pytest.raises(LyapxError, match="one of auto, resampled, gaussian; got 'jackknife'"):
        spectrum(measured[0], "jackknife")


def test_a_file_without_groups_is_gaussian_unless_its_regions_are_asked_for(patch):
    released = replace(patch, p1d_groups=None)
    assert spectrum(released).source.p1d_kind == "gaussian"
    ratio = spectrum(released, "resampled").error[0] / spectrum(released).error[0]
    assert np.median(ratio) == pytest.approx(1, abs=0.3) and np.ptp(ratio) > 0.05


@pytest.mark.slow
def test_the_choice_reaches_files_and_exports_and_ranks_do_not_matter(tmp_path, lyapx):
    config = shutil.copy(FIXTURES / "tiny.ini", tmp_path)
    resampled = ["--set", "errors.p1d_covariance=resampled"]
    assert mock.main([config]) == 0 and run.main([config, *resampled]) == 0
    assert export.main([config, "--format", "fits", *resampled]) == 0
    with h5py.File(tmp_path / "out/p3d.h5") as file:
        assert file.attrs["p1d_covariance"] == "resampled"
    opened, gaussian = (api.open(tmp_path / "out", p1d_covariance=each) for each in (None, "gaussian"))
    assert "P1D resampled" in repr(opened) and not np.allclose(opened.covariance, gaussian.covariance)
    exported = tmp_path / "out/export/px_observed.fits"
    assert fitsio.read_header(exported, "BANDS")["COVARP1D"] == "resampled"
    np.testing.assert_allclose(fitsio.read(exported, "COVARIANCE"), opened.covariance)

    lyapx("run", config, "--set", "output.directory=other", "--set", "tiles.nside=32", ranks=2)
    serial, parallel = (read_px(tmp_path / name / "px.h5").p1d_groups for name in ("out", "other"))
    assert len(serial) == 48 and serial.close_pairs == parallel.close_pairs
    np.testing.assert_allclose(
        parallel.deviation, serial.deviation, atol=1e-4 * np.abs(serial.deviation).max()
    )
