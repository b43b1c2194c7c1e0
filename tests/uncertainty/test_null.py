"""Null tests pass on clean realisations, and fail on contaminated ones."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.stats import chi2

from lyapx.commands import mock, null, run
from lyapx.maths.inference.combination import add_realisations, realisation
from lyapx.maths.uncertainty.null_statistics import shuffle_test, split_test
from lyapx.tasks.null_tests import lower_half

DRAWS = 40


def halves_of(forests, key):
    ordered = sorted(forests, key=key)
    return ordered[: len(forests) // 2], ordered[len(forests) // 2 :]


def permuted(forests):
    others = np.random.default_rng(0).permutation(len(forests))
    return [replace(f, ra=forests[i].ra, dec=forests[i].dec) for f, i in zip(forests, others, strict=True)]


def mean_reduced_chi2(results):
    return {rows[0].statistic: np.mean([r.chi2 / r.dof for r in rows]) for rows in zip(*results, strict=True)}


@pytest.mark.parametrize(("key", "interleaved"), [(lambda f: f.ra, False), (lambda f: f.noise[0], True)])
def test_clean_halves_agree(forests, patch, measure_patch, model, key, interleaved):
    halves = [measure_patch(half) for half in halves_of(forests, key)]
    found = mean_reduced_chi2(
        split_test(
            realisation(patch, i),
            [realisation(h, i) for h in halves],
            "gaussian",
            model,
            interleaved=interleaved,
        )
        for i in range(DRAWS)
    )

    assert found["Px"] == pytest.approx(1, abs=0.15)
    assert found["P1D"] == pytest.approx(1, abs=0.25)
    assert found["amplitude"] == pytest.approx(1, abs=0.6)


def test_a_miscalibrated_half_is_caught(forests, patch, measure_patch, model):
    quiet, noisy = halves_of(forests, lambda f: f.noise[0])
    halves = [measure_patch([replace(f, delta=2 * f.delta) for f in quiet]), measure_patch(noisy)]
    results = {r.statistic: r for r in split_test(patch, halves, "gaussian", model, interleaved=True)}
    assert results["P1D"].probability < 1e-3
    assert results["amplitude"].probability < 1e-3
    assert results["amplitude"].value > 0


def test_shuffled_forests_have_no_cross_power(forests, patch, measure_patch, model):
    shuffled = measure_patch(permuted(forests))
    found = mean_reduced_chi2(
        shuffle_test(realisation(patch, i), realisation(shuffled, i), "gaussian", model) for i in range(DRAWS)
    )

    assert found["Px"] == pytest.approx(1, abs=0.15)
    assert "P1D" not in found


@pytest.mark.slow
def test_a_zero_sum_does_not_fail_the_shuffle(forests, measure_patch, model):
    """Less the stack of so few forests, every θ bin of the shuffle is below the mean of the true Px."""
    few = forests[:40]
    stack = np.mean([forest.delta[:DRAWS] for forest in few], axis=0)
    few = [replace(forest, delta=forest.delta[:DRAWS] - stack) for forest in few]

    # That is under 1σ in each realisation, so they are added.
    whole, shuffled = (add_realisations(measure_patch(each, zero_sum="yes")) for each in (few, permuted(few)))
    allowed, _ = shuffle_test(whole, shuffled, "gaussian", model)
    ignored, _ = shuffle_test(whole, replace(shuffled, zero_sum=None), "gaussian", model)
    assert allowed.probability > 1e-3 and ignored.probability < 1e-6


def test_shuffling_reveals_a_pattern_that_all_forests_share(forests, measure_patch, model):
    pattern = 0.1 * np.random.default_rng(0).normal(size=len(forests[0].wavelength))
    dirty = [replace(forest, delta=forest.delta[0] + pattern) for forest in forests]
    px, _ = shuffle_test(measure_patch(dirty), measure_patch(permuted(dirty)), "gaussian", model)
    assert px.probability < 1e-6


def test_forests_of_one_quasar_stay_together_and_ties_are_split_evenly():
    catalogue = np.zeros(40, [("quasar", int), ("snr", float), ("z_quasar", float)])
    catalogue["quasar"], catalogue["snr"] = np.arange(40) // 2, np.arange(40) + 15 * (np.arange(40) % 2)
    np.testing.assert_array_equal(lower_half(catalogue, "snr"), np.arange(40) < 20)
    tied = lower_half(catalogue, "z_quasar")
    assert tied.sum() == 20
    np.testing.assert_array_equal(tied[::2], tied[1::2])


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "tiny.ini", tmp_path_factory.mktemp("null"))
    assert mock.main([path]) == 0
    assert run.main([path]) == 0
    return path


def read(config):
    with h5py.File(Path(config).parent / "out" / "null.h5") as file:
        return {name: file[name][:] for name in file}


@pytest.mark.slow
def test_the_command_reports_every_test_and_ranks_do_not_matter(config, lyapx, capsys):
    assert null.main([config]) == 0
    printed, serial = capsys.readouterr().out, read(config)
    assert list(dict.fromkeys(serial["test"])) == [b"sky", b"snr", b"z_quasar", b"shuffle"]
    np.testing.assert_allclose(serial["probability"], chi2.sf(serial["chi2"], serial["dof"]))
    assert serial["probability"].min() > 1e-4
    assert all(f"{value:.1f}" in printed for value in serial["chi2"])
    lyapx("null", config, ranks=2)
    np.testing.assert_allclose(read(config)["chi2"], serial["chi2"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--tests", "sky,moon"], "got 'sky,moon'"),
        (["--tests", "shuffle_tracers"], "tracers.catalogue is not set"),
        (["--seed", "-1"], "got -1"),
        (["--set", "bins.theta=0 0.01"], "bins.theta"),
    ],
)
def test_bad_requests_are_refused(config, capsys, arguments, message):
    assert null.main([config, *arguments]) == 1
    assert message in capsys.readouterr().err
