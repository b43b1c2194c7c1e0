"""P1D from pairs of exposures: its sums, its freedom from the noise, and its errors."""

from dataclasses import replace

import numpy as np
import pytest
from dense_forests import BANDS, STAGES_CONFIG, THETA, basis, make_forests, p1d, reference, scattered_forests

import lyapx as api
from lyapx.files.config import load_config
from lyapx.files.mock_deltas import write_forests
from lyapx.files.px import read_px
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.local import sample
from lyapx.maths.forest import Forest
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.uncertainty.covariance import estimator_covariance


def test_the_power_is_that_of_the_plain_sums_over_each_quasars_pairs():
    forests = make_forests("log")
    rng = np.random.default_rng(0)
    exposures = [
        replace(
            forest, delta=forest.delta + rng.normal(0, 0.2, len(forest.delta)), noise=forest.noise * scale
        )
        for forest, scales in zip(forests, [(1, 2), (1, 0.5, 3), (1,), (1, 1)], strict=True)
        for scale in scales
    ]
    result = measure(
        exposures, BANDS, THETA, p1d=p1d, accuracy=PRESETS["exact"], basis=basis("exact")
    ).exposures
    assert result.n_pairs.tolist() == [1 + 3 + 1]
    # With ids of their own, the exposures of a quasar are the only pairs at a tiny angle.
    apart = [replace(forest, id=index) for index, forest in enumerate(exposures)]
    gradient, fisher = reference().sums(apart, [0, 1e-6])
    inverse, _ = pseudo_inverse(fisher[1])
    power = result.power.ravel() - result.fiducial[0] + result.window.project(result.fiducial_p1d)
    difference = (power - inverse @ gradient[1]) / result.error.ravel()
    assert np.abs(difference).max() < 0.01


def test_an_id_that_very_many_forests_share_is_not_taken_for_one_quasar(monkeypatch, caplog):
    monkeypatch.setattr("lyapx.maths.estimator.exposures.MOST_EXPOSURES", 2)
    first, second, *_ = make_forests("log")
    result = measure([first] * 3 + [second] * 2, BANDS, THETA, p1d=p1d, basis=basis("default"))
    assert result.exposures.n_pairs.tolist() == [1] and "3 forests share the quasar 0" in caplog.text


def exposed(n_exposures, *, true_noise, stated_noise, n_realisations=400):
    """Twelve quasars, each of whose exposures holds the same Gaussian field with the fiducial P1D."""
    rng, forests = np.random.default_rng(1), []
    for index in range(12):
        wavelength = (3895 + 2.0 * index) * 10 ** (1e-4 * np.arange(245))
        empty = Forest(
            index, 0.1 * index, 0.0, 3.0, wavelength, np.zeros(245), np.zeros(245), 60.0, continuum_order=0
        )
        if not index:
            root = np.linalg.cholesky(
                reference().signal(replace(empty, wavelength=wavelength * 1.003)) + 1e-9 * np.eye(245)
            )
        field = rng.standard_normal((n_realisations, 245)) @ root.T
        for _ in range(n_exposures):
            delta = field + rng.normal(0, np.sqrt(true_noise), field.shape)
            forests.append(replace(empty, delta=delta, noise=np.full(245, stated_noise)))
    return forests


def pulls(result):
    """(realisations, bands) the bands less the truth, over their errors, and the same for their amplitude."""
    truth = result.fiducial + result.window.project(
        p1d(result.window.z[:, None], result.window.k) - result.fiducial_p1d
    )
    inverse, _ = pseudo_inverse(result.fisher[0])
    residual = result.fiducial[0] + result.realisations[:, 0] @ inverse - truth[0]
    inner = np.tile((BANDS.k_par > 0) & (BANDS.k_par < BANDS.k_par[-1]), len(BANDS.z))
    weights = np.linalg.solve(inverse[np.ix_(inner, inner)], truth[0, inner])
    amplitude = residual[:, inner] @ weights / np.sqrt(truth[0, inner] @ weights)
    return (residual / np.sqrt(np.diag(inverse)))[:, inner], amplitude


@pytest.mark.parametrize(("n_exposures", "noise", "fisher"), [(2, 0.05, "pairwise"), (4, 0.5, "local")])
def test_the_errors_match_the_scatter(n_exposures, noise, fisher, monkeypatch):
    monkeypatch.setattr(sample, "SMALLEST_SAMPLE", 20)
    forests = exposed(n_exposures, true_noise=noise, stated_noise=noise)
    accuracy = replace(PRESETS["default"], fisher=fisher)
    result = measure(forests, BANDS, THETA[:1], p1d=p1d, accuracy=accuracy, basis=basis("default")).exposures
    assert result.n_pairs[0] == 12 * n_exposures * (n_exposures - 1) // 2
    bands, amplitude = pulls(result)
    print(f"pulls: bands {bands.std():.3f}, amplitude {amplitude.mean():.2f} ± {amplitude.std():.3f}")
    # 400 realisations give a standard deviation to 3.5%, and that of 18 bands to about 1%.
    assert bands.std() == pytest.approx(1, abs=0.05) and amplitude.std() == pytest.approx(1, abs=0.11)
    assert abs(amplitude.mean()) < 3 / np.sqrt(400)
    # The power is the fiducial, so the Gaussian covariance has nothing to add.
    mean = replace(result, gradient=result.realisations.mean(axis=0), realisations=result.realisations[:1])
    assert np.abs(estimator_covariance(mean, "gaussian", api.flux_model()).relative - 1).max() < 0.05


def test_noise_that_is_misreported_biases_p1d_but_not_that_of_the_pairs():
    result = measure(
        exposed(2, true_noise=0.3, stated_noise=0.2), BANDS, THETA[:1], p1d=p1d, basis=basis("default")
    )
    ordinary, of_pairs = pulls(result)[1], pulls(result.exposures)[1]
    assert ordinary.mean() > 3 and abs(of_pairs.mean()) < 3 * of_pairs.std() / np.sqrt(400)


@pytest.mark.slow
def test_a_run_writes_them_as_a_result_that_every_command_takes(tmp_path, lyapx):
    rng, forests = np.random.default_rng(2), scattered_forests()
    noise = [0.25 * rng.integers(-2, 3, len(forest.delta)) for forest in forests[:40]]
    forests += [
        replace(forest, delta=(forest.delta + more).astype(np.float32))
        for forest, more in zip(forests, noise, strict=False)
    ]
    write_forests(tmp_path / "delta-0.fits", forests)
    (tmp_path / "run.ini").write_text(STAGES_CONFIG)
    config, path = load_config(tmp_path / "run.ini"), tmp_path / "out" / "exposures" / "px.h5"
    lyapx("run", config.path, ranks=2)

    result, expected = (
        read_px(path),
        measure(forests, config.bins.bands, config.bins.theta, noise_smoothing=500).exposures,
    )
    assert result.n_pairs.tolist() == [40]
    assert np.nanmax(np.abs(result.power - expected.power) / expected.error) < 1e-3
    np.testing.assert_allclose(result.region_gradient.sum(axis=0), result.gradient, atol=1e-9)
    opened = api.open(path, keep_last=True, covariance="fisher")
    np.testing.assert_allclose(opened.error, result.error, rtol=0.01)
    lyapx("fit", config.path, "--input", path, "--set", "fit.use_p1d=yes", "--set", "fit.parameters=bias")
    lyapx("export", config.path, "--input", path, "--format", "text")
    assert (path.parent / "fit.h5").exists() and list((path.parent / "export").iterdir())

    lyapx("run", config.path, "--set", "weights.exposure_pairs=no")
    assert not path.exists()
