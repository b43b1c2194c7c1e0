"""Errors and null tests with tracers: benchmarks/validation/tracers.py in small, and lyapx-null."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tracer_scatter as scatter

from lyapx.commands import mock as mock_command
from lyapx.commands import null, run
from lyapx.files.models import default_flux_power
from lyapx.files.px import read_px
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.driver import measure
from lyapx.maths.inference.joint import JointSpectrum
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.mocks import BOSS
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.uncertainty.covariance import KINDS, estimator_covariance, joint_covariance
from lyapx.maths.uncertainty.null_statistics import shuffled_tracers_test, tracer_split_test
from lyapx.maths.uncertainty.tracer_gaussian import fit_power
from lyapx.maths.uncertainty.tracer_statistics import close_correlation
from lyapx.tasks.null_tests import with_shuffled_redshifts

RECIPE = replace(
    BOSS, forests=300, density=100, noise=0.15, pixel=250.0, resolution=(170.0, 200.0), z_quasar=(2.15, 2.7)
)
THEORY = default_flux_power().updated(tracer_bias=2.5, tracer_offset=300.0, tracer_dispersion=400.0)
BANDS = Bands(np.array([2.0, 2.25, 2.5]), np.array([0, 4, 8, 13, 19, 27, 37, 50]) * 1e-4)
THETA = np.array([0, 1, 2, 3.5, 6, 10, 15]) * 1e-3


@pytest.fixture(scope="module")
def mock():
    return scatter.weighted_mock(RECIPE, THEORY, tracers_per_forest=3, seed=1)


@pytest.fixture(scope="module")
def whole(mock):
    return scatter.measured(mock, THEORY, BANDS, THETA)


def test_chi2_is_right_and_the_parameters_come_back(whole):
    joint = scatter.joint_spectrum(whole, "gaussian")
    chi2, dof = scatter.chi2_and_dof(joint, whole)
    assert chi2 == pytest.approx(dof, abs=3 * np.sqrt(2 * dof))
    assert scatter.chi2_and_dof(scatter.joint_spectrum(whole, "fisher"), whole)[0] > 2 * dof
    score, fisher = scatter.score_and_fisher(joint.without_p1d(), whole)
    covariance = np.linalg.inv(fisher)
    assert np.abs(covariance @ score / np.sqrt(np.diag(covariance))).max() < 3
    # The covariance starts from no offset, and finds it.
    assert fit_power(whole.measurement, scatter.START).offset == pytest.approx(300, abs=150)


@pytest.mark.parametrize("kind", KINDS)
def test_tracers_leave_the_forests_errors_alone_and_their_weights_have_no_scale(whole, kind):
    measurement, n_rows = whole.measurement, len(THETA)
    relative = joint_covariance(measurement, kind, scatter.START).relative
    assert np.linalg.eigvalsh(relative).min() > 0
    alone = estimator_covariance(measurement, kind, scatter.START).relative
    np.testing.assert_allclose(relative[:, :n_rows, :n_rows], alone, atol=1e-8)

    names = "gradient", "fisher", "region_gradient", "region_information", "weight_scale"
    lighter = replace(
        measurement.tracers, **{name: 1e-8 * getattr(measurement.tracers, name) for name in names}
    )
    scaled = joint_covariance(replace(measurement, tracers=lighter), kind, scatter.START).relative
    # Rows that lack a band have the identity at any scale.
    differs = ~np.isclose(1e8 * scaled, relative, atol=1e-3)[:, n_rows:, n_rows:]
    assert np.all(scaled[:, n_rows:, n_rows:][differs] == 1)


def test_the_joint_likelihood_has_the_resampled_p1d_of_the_forests_own(whole):
    source = SpectrumSource(whole.measurement, scatter.START, "gaussian")
    joint, alone = JointSpectrum.of(source).forest, Spectrum.of(source)
    np.testing.assert_allclose(joint.error, alone.error, rtol=1e-5)
    assert np.nanmax(np.abs(joint.power - alone.power) / alone.error) < 1e-5
    gaussian = Spectrum.of(replace(source, p1d_covariance="gaussian"))
    assert np.nanmax(np.abs(joint.error[0] / gaussian.error[0] - 1)) > 0.02


def test_shuffled_tracers_pass_and_the_true_ones_do_not(mock, whole):
    tracers = with_shuffled_redshifts(mock.tracers.between(BANDS.z[0], BANDS.z[-1]), seed=0)
    shuffled = measure(mock.forests, BANDS, THETA, tracers=tracers)
    results = shuffled_tracers_test(whole.measurement, shuffled, "gaussian", scatter.START)
    assert [result.statistic for result in results] == ["tracer Px", "tracer amplitude"]
    assert all(0.001 < result.probability < 0.999 for result in results)
    _, amplitude = shuffled_tracers_test(whole.measurement, whole.measurement, "gaussian", scatter.START)
    assert amplitude.probability < 1e-10


def test_halves_agree_unless_one_has_the_wrong_sign(mock, whole):
    first, second = (measure(mock.forests[start::2], BANDS, THETA, tracers=mock.tracers) for start in (0, 1))
    results = tracer_split_test(
        whole.measurement, [first, second], "gaussian", scatter.START, interleaved=True
    )
    assert all(0.001 < result.probability < 0.999 for result in results)
    flipped = replace(second, tracers=replace(second.tracers, gradient=-second.tracers.gradient))
    _, amplitude = tracer_split_test(
        whole.measurement, [first, flipped], "gaussian", scatter.START, interleaved=True
    )
    assert amplitude.value == pytest.approx(2, abs=0.6)


def test_the_close_correlation_counts_companions():
    """Each of n points has one companion, 0.0003 rad and 250 km/s away."""
    rng, n, side, length = np.random.default_rng(0), 4000, 0.1, 60_000.0
    ra, dec, velocity = rng.uniform(0, side, n), rng.uniform(0, side, n), rng.uniform(0, length, n)
    vectors = unit_vectors(np.r_[ra, ra + 3e-4], np.r_[dec, dec])
    xi = close_correlation(vectors, np.r_[velocity, velocity + 250], np.ones(2 * n))
    by_chance = 2 * n * np.pi * 5e-4**2 / side**2 * 200 / length
    assert xi[0, 2] == pytest.approx(1 / by_chance, rel=0.1)
    assert xi[2:, 4:].mean() == pytest.approx(0, abs=0.05)


@pytest.mark.slow
def test_the_command_tests_the_tracers_and_blinding_does_not_show(tmp_path):
    config = shutil.copy(Path(__file__).parents[1] / "fixtures" / "tiny.ini", tmp_path)
    assert mock_command.main([config]) == 0
    rng = np.random.default_rng(0)
    points = np.c_[
        rng.uniform(-0.6, 0.6, 200) % 360, rng.uniform(29.4, 30.6, 200), rng.uniform(2.1, 2.4, 200)
    ]
    np.savetxt(tmp_path / "tracers.txt", points, header="RA DEC Z")
    (tmp_path / "seed.txt").write_text("a secret that is long enough to be a seed\n")
    clear = [config, "--set", f"tracers.catalogue={tmp_path / 'tracers.txt'}"]
    blinded = [*clear, "--set", f"blinding.seed_file={tmp_path / 'seed.txt'}"]

    found = []
    for name, arguments in ("clear", clear), ("blinded", blinded):
        arguments = [*arguments, "--set", f"output.directory={tmp_path / name}"]
        assert run.main([*arguments, "--stages", "decompose,project,correlate"]) == 0
        assert null.main([*arguments, "--tests", "snr,shuffle_tracers"]) == 0
        with h5py.File(tmp_path / name / "null.h5") as file, h5py.File(tmp_path / name / "px.h5") as px:
            assert list(file["statistic"][3:]) == [b"tracer Px", b"tracer amplitude"] * 2
            assert file["probability"][:].min() > 1e-4
            assert np.isfinite(px["tracers/error_jackknife"][:]).any()
            # An amplitude's template is fitted to px.h5, and for these random tracers it is only noise.
            chi2 = file["chi2"][:][file["dof"][:] > 1]
            found.append((chi2, read_px(tmp_path / name / "px.h5").tracers.gradient))
    (clear_chi2, clear_gradient), (blinded_chi2, blinded_gradient) = found
    assert not np.allclose(clear_gradient, blinded_gradient)
    np.testing.assert_allclose(blinded_chi2, clear_chi2, rtol=0.01)
