"""A forest that its own covariance cannot explain is left out, by name."""

import json
import logging
from dataclasses import replace

import dense
import h5py
import numpy as np
import pytest

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.files.mock_deltas import write_forests
from lyapx.files.px import read_px
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.weighting import outliers
from lyapx.maths.estimator.weighting.forest import Weighting
from lyapx.maths.forest import Forest
from lyapx.maths.theory.p1d import pd2013
from lyapx.runtime.world import World
from lyapx.stages import pipeline

BANDS = Bands(np.array([2.0, 2.6]), np.array([0, 0.002, 0.004]))
THETA = np.array([0, 0.02])
CONFIG = """
[input]
deltas = d.fits
[output]
directory = out
[bins]
z = 2 2.6
k_par = 0 0.002 0.004
theta = 0 0.02
"""


def forests(spoilt=(), value=1e6):
    rng, made = np.random.default_rng(0), []
    for i in range(12):
        delta = rng.normal(0, 0.35, 100).astype(np.float32).astype(float)
        delta[50] = value if i in spoilt else delta[50]
        wavelength, noise = 3800 * 10 ** (2e-4 * np.arange(100)), np.full(100, 0.0625)
        made.append(Forest(100 + i, 1e-3 * i, 0.0, 2.5, wavelength, delta, noise, 70.0, continuum_order=1))
    return made


def test_a_forests_chi2_is_that_of_the_plain_equations():
    forest = forests()[0]
    inverse = dense.Dense(BANDS.z, BANDS.k_par, pd2013).inverse_covariance(forest, forest.noise)
    weighted = Weighting(decompose(BANDS, PRESETS["default"]), pd2013)(forest)
    assert weighted.reduced_chi2 == pytest.approx(forest.delta @ inverse @ forest.delta / 98, rel=1e-3)


@pytest.mark.parametrize(
    ("fisher", "value"), [("pairwise", 1e6), ("local", 1e6), ("local", 1e36), ("pairwise", 30)]
)
def test_one_absurd_pixel_costs_its_forest_and_nothing_else(tmp_path, caplog, fisher, value):
    write_forests(tmp_path / "d.fits", forests([4], value))
    (tmp_path / "run.ini").write_text(CONFIG)
    config = load_config(tmp_path / "run.ini", [f"accuracy.fisher={fisher}"])
    with caplog.at_level(logging.WARNING):
        pipeline.run(config, World(), ("decompose", "project", "correlate"))
    assert "1 of 12 forests" in caplog.text and ": 104 (" in caplog.text
    with h5py.File(tmp_path / "out" / "px.h5") as file:
        assert json.loads(file.attrs["dropped"]) == {outliers.REASON: 1}
    result, expected = (
        read_px(tmp_path / "out" / "px.h5"),
        measure(forests()[:4] + forests()[5:], BANDS, THETA),
    )
    assert result.n_pairs.tolist() == [11, 55]
    np.testing.assert_allclose(result.power / expected.error, expected.power / expected.error, atol=0.02)


def test_many_outliers_are_refused_and_the_check_can_be_turned_off():
    with pytest.raises(LyapxError, match=r"5 of 12 forests .*: 10\d .* too many to drop"):
        measure(forests(range(5)), BANDS, THETA)
    with pytest.raises(LyapxError, match="12 of 12"):
        measure(forests(range(12)), BANDS, THETA)
    assert measure(forests(range(5), 100), BANDS, THETA, max_chi2=np.inf).n_pairs[0] == 12


def test_a_fault_that_all_forests_share_drops_none_but_is_reported(caplog):
    with caplog.at_level(logging.WARNING):
        result = measure([replace(f, delta=6 * f.delta) for f in forests()], BANDS, THETA)
    assert result.n_pairs[0] == 12 and "a typical forest" in caplog.text
