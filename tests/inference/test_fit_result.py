"""What a fit hands back: its whole model, and the reasons not to trust it."""

import json
import logging
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
from synthetic import EDGES, bands_of, synthetic

import lyapx
from lyapx.files.config import parse_config
from lyapx.files.fit import write_fit
from lyapx.files.hdf5 import Header
from lyapx.files.models import flux_power
from lyapx.maths.fitting import minimum
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum

MODEL = lyapx.flux_model()
CONFIG = "[input]\ndeltas = /nowhere\n[output]\ndirectory = /nowhere/out\n[model]\n"


@pytest.fixture(scope="module")
def power():
    return bands_of(MODEL, edges=EDGES[:8])


def pairs(power, **options):
    return Spectrum.of(
        SpectrumSource(synthetic(power, edges=EDGES[:8], **options), MODEL, "fisher")
    ).without_p1d()


@pytest.fixture(scope="module")
def bands(power):
    return pairs(power, seed=1)


@pytest.fixture
def table(tmp_path):
    q = np.geomspace(1e-4, 50, 1500)
    np.savetxt(tmp_path / "pk.txt", np.c_[q, 1.3 * q**0.1 * MODEL.linear(q)])
    return tmp_path / "pk.txt"


def fit_and_store(bands, settings, path):
    result = lyapx.fit(bands, ["bias"], model=flux_power(parse_config(CONFIG + settings).model))
    write_fit(path, result, Header(config=CONFIG + settings))
    return result


def drop_the_table(path):
    """As the first release wrote the file."""
    with h5py.File(path, "r+") as file:
        del file["linear_power"], file.attrs["warnings"]


@pytest.mark.parametrize(
    "settings",
    [
        "beta = 1.9\nk_p = 9",
        "z_pivot = 2.6",
        "nonlinear = arinyo2015\nq1 = 0.5",
        "linear_power = planck2018",
        "linear_power = {table}",
    ],
)
def test_the_best_model_has_the_chi2_of_the_fit(bands, table, tmp_path, settings):
    path = tmp_path / "fit.h5"
    in_memory = fit_and_store(bands, settings.format(table=table), path)
    stored = lyapx.open(path)
    drop_the_table(path)
    for result in in_memory, pickle.loads(pickle.dumps(in_memory)), stored, lyapx.open(path):
        assert json.loads(json.dumps(result.parameters)) == {"bias": in_memory.values[0]}
        for model in result.model, lyapx.flux_model(**result.parameters):
            assert bands.chi2(model) == pytest.approx(in_memory.chi2, abs=0.01)
    # The default model would have been told apart.
    assert abs(bands.chi2(lyapx.flux_model(bias=in_memory.values[0])) - in_memory.chi2) > 1


def test_a_fit_outlives_its_table_and_one_with_no_copy_still_opens(bands, table, tmp_path, caplog):
    path = tmp_path / "fit.h5"
    result = fit_and_store(bands, f"linear_power = {table}", path)
    table.unlink()
    assert bands.chi2(lyapx.open(path).model) == pytest.approx(result.chi2, abs=0.01)
    drop_the_table(path)
    old = lyapx.open(path)
    assert (old.model, old.parameters) == (None, result.parameters)
    assert "pk.txt" in caplog.text


def test_what_is_passed_beside_the_fitted_values_still_counts(bands):
    result = lyapx.fit(bands, ["bias", "beta"], model=MODEL.updated(k_p=9.0))
    assert lyapx.flux_model(k_p=12.0, **result.parameters) == result.model.updated(k_p=12.0)
    assert lyapx.flux_model(nonlinear="none", **result.parameters).coefficients == {}
    assert lyapx.flux_model(bias=result.parameters["bias"]) == MODEL.updated(bias=result.values[0])
    assert {type(value) for value in lyapx.fit(bands).parameters.values()} == {float}


def test_a_good_fit_warns_of_nothing_and_reports_progress(bands, caplog, monkeypatch):
    monkeypatch.setattr(minimum, "PROGRESS_SECONDS", 0.0)
    with caplog.at_level(logging.INFO, "lyapx"):
        result = lyapx.fit(bands)
    assert (result.unconstrained, result.warnings) == ((), [])
    assert {record.levelname for record in caplog.records} == {"INFO"}
    assert f"fit: chi2 = {result.chi2:.2f} after" in caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_to_noise_says_so_and_does_not_wander(power, caplog, seed):
    noise = pairs(0 * power, forests=30, seed=seed)
    try:
        result = lyapx.fit(noise)
    except lyapx.LyapxError as error:
        message = str(error)
    else:
        message = caplog.text
        assert "beta" in result.unconstrained and "not constrained" in repr(result)
    assert "the data do not constrain" in message
    assert noise.likelihood._calls < 200


def test_a_prior_makes_up_for_weak_data(power):
    weak = pairs(power, forests=300)
    assert "beta" in lyapx.fit(weak).unconstrained
    assert lyapx.fit(weak, priors={"beta": (1.4, 0.2)}).unconstrained == ()


@pytest.mark.parametrize(("noise", "message"), [(1.3, "too high"), (0.7, "too low")])
def test_an_unlikely_chi2_is_reported(power, caplog, noise, message):
    exact, noisy = (synthetic(power, edges=EDGES[:8], seed=seed) for seed in (None, 2))
    measurement = replace(exact, gradient=exact.gradient + noise * (noisy.gradient - exact.gradient))
    (warning,) = lyapx.fit(Spectrum.of(SpectrumSource(measurement, MODEL, "fisher"))).warnings
    assert message in warning and warning in caplog.text
