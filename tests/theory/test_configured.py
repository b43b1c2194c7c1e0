"""Theories from a config: the keys of the terms, presets, and the user's own function."""

import shutil

import h5py
import numpy as np
import pytest
from tiny_run import FIXTURES

import lyapx as api
from lyapx.errors import LyapxError
from lyapx.files.config import load_config, parse_config
from lyapx.files.models import (
    flux_power,
    load_theory,
    mock_truth,
    preset_flux_power,
    read_theory,
    write_theory,
)
from lyapx.maths.theory.function import as_theory

BASE = "[input]\ndeltas = .\n[output]\ndirectory = out\n[model]\n"
CLEAN = api.flux_model()
POINT = 2.4, np.array([[50.0], [500.0]]), np.array([1e-4, 1e-3, 1e-2])
THEORY = """
from pathlib import Path
import numpy as np
import lyapx

Path(__file__).with_name("ran").touch()
FOREST = lyapx.flux_model()

def p3d(z, k_perp, k_par, amplitude=2.0, *, width=30, label="a word", flag=True):
    return amplitude * FOREST(z, k_perp, k_par) * np.exp(-((k_par * width) ** 2))

def negative(z, k_perp, k_par):
    return -p3d(z, k_perp, k_par)

def filtered(z, k_perp, k_par):
    return p3d(z, k_perp, k_par) * (1 + 0.3 * np.cos(2270 * k_par))

def with_metals(z, k_perp, k_par):
    return p3d(z, k_perp, k_par) * (1 + 0.5 * np.cos(2270 * k_par) * np.exp(-k_perp / 5000))

def scalar_only(z, k_perp, k_par):
    return float(k_par)

def two_arguments(z, k):
    return k
"""


def config_with(folder, keys):
    (folder / "my theory.py").write_text(THEORY)
    (folder / "run.ini").write_text(BASE + keys)
    return load_config(folder / "run.ini")


def test_an_empty_section_is_the_clean_forest():
    assert flux_power(parse_config(BASE).model) == CLEAN
    assert CLEAN.terms == ()


def test_keys_are_the_arguments_of_flux_model_and_survive_their_record():
    config = parse_config(
        BASE + "hcd_bias = -0.05\nsky_amplitude = 0.3 0.1\ntracer_dispersion_form = Gaussian"
    )
    expected = api.flux_model(hcd_bias=-0.05, sky_amplitude=[0.3, 0.1], tracer_dispersion_form="gaussian")
    assert flux_power(config.model) == flux_power(parse_config(config.text()).model) == expected
    with pytest.raises(LyapxError, match=r"si3_bias = -9\.8: .* below the minimum"):
        parse_config(BASE + "si3_bias = -9.8")


@pytest.mark.parametrize("name", ["desi", "eboss"])
def test_a_preset_sets_the_defaults_and_a_key_wins(name):
    config = parse_config(BASE + f"preset = {name.upper()}")
    model = flux_power(config.model)
    assert model == preset_flux_power(name) == flux_power(parse_config(config.text()).model)
    assert (model.cosmology.omega_m, model.nonlinear) == (0.3152, "arinyo2015")
    assert model.parameter("hcd_beta").prior == (0.5, 0.09)
    assert CLEAN.parameter("hcd_beta").prior is None
    freed, names = model.freed(model.usual_parameters(tracers=True, p1d=True), n_z=2)
    for parameter in map(freed.parameter, names):
        assert parameter.bounds[0] <= parameter.value <= parameter.bounds[1]

    keys = f"hcd_bias = 0\nnonlinear = mcdonald2003\nlinear_power = default\npreset = {name}"
    own = flux_power(parse_config(BASE + keys, ["model.bias=-0.14"]).model)
    assert (own.parameter("hcd_bias").value, own.bias, own.cosmology.omega_m) == (0, -0.14, 0.27)
    assert own.coefficients == CLEAN.coefficients
    assert own.parameters["si3_bias"] == model.parameters["si3_bias"] < 0


def test_a_function_has_its_numeric_keywords_and_the_terms_without_a_p3d(tmp_path):
    config = config_with(tmp_path, "theory = my theory.py:p3d\nsky_amplitude = 0.2\nhcd_bias = -0.05")
    theory = load_theory(config)
    assert theory.parameters == {"amplitude": 2, "width": 30, "sky_amplitude": 0.2}
    assert theory.usual_parameters() == ("amplitude", "width")
    assert theory.updated(amplitude=3.0, width=0.0)(*POINT) == pytest.approx(3 * CLEAN(*POINT))
    assert theory.fiducial == CLEAN.updated(hcd_bias=-0.05)
    with pytest.raises(LyapxError, match="p3d has no parameter 'hcd_bias'"):
        theory.updated(hcd_bias=0.0)
    with pytest.raises(LyapxError, match="no spectrum with tracers"):
        theory.tracer_cross(*POINT)


def test_terms_that_a_theory_replaces_are_named(tmp_path, caplog):
    load_theory(config_with(tmp_path, "theory = my theory.py:p3d\nsky_amplitude = 0.1"))
    assert not caplog.text
    load_theory(config_with(tmp_path, "theory = my theory.py:p3d\nsi3_bias = -0.01"))
    assert "fits leave out its si3_bias" in caplog.text


def test_a_function_may_bring_its_spectrum_with_tracers():
    def p3d(z, k_perp, k_par, bias=-0.1):
        return bias**2 + 0 * k_par

    p3d.tracer_cross = lambda z, k_perp, k_par, bias=-0.1, other=2.0: 1j * bias * other
    theory = as_theory(p3d, fiducial=CLEAN)
    assert theory.usual_parameters() == ("bias",)
    assert theory.usual_parameters(tracers=True) == ("bias", "other")
    assert theory.updated(bias=3.0).tracer_cross(*POINT) == pytest.approx(np.full((2, 3), 6j))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("my theory.py", "a file and the name of a function"),
        ("absent.py:p3d", "cannot read"),
        ("my theory.py:p4d", "has no function p4d; it defines p3d"),
        ("my theory.py:two_arguments", "must take z, k_perp and k_par"),
        ("my theory.py:scalar_only", "raised TypeError"),
        ("broken.py:p3d", "line 2, raised ZeroDivisionError"),
    ],
)
def test_a_bad_theory_is_named(tmp_path, value, message):
    (tmp_path / "broken.py").write_text("x = 0\n1 / x\n")
    with pytest.raises(LyapxError, match=message):
        load_theory(config_with(tmp_path, f"theory = {value}"))(*POINT)


def test_the_content_of_the_file_is_a_setting(tmp_path):
    config = config_with(tmp_path, "theory = my theory.py:p3d")
    before = config.settings("convert")
    (tmp_path / "my theory.py").write_text(THEORY.replace("2.0", "3.0"))
    assert config.settings("convert")["model.theory"] != before["model.theory"]
    assert load_theory(config).parameters["amplitude"] == 3


def test_a_record_gives_numbers_and_never_runs_code(tmp_path):
    config = config_with(tmp_path, "theory = my theory.py:p3d\nsky_amplitude = 0.2")
    theory = load_theory(config).updated(width=12.0, sky_amplitude_1=0.4)
    (tmp_path / "ran").unlink()
    recorded = parse_config(config.text())
    assert recorded.model.theory == config.model.theory
    with pytest.raises(LyapxError, match="never runs the code"):
        load_theory(recorded)
    with h5py.File(tmp_path / "fit.h5", "w") as file:
        write_theory(file, theory)
        stored = read_theory(file, recorded.model)
    assert (stored.parameters, stored.values, stored.terms) == (
        theory.parameters,
        theory.values,
        theory.terms,
    )
    with pytest.raises(LyapxError, match="never runs code"):
        stored(*POINT)
    assert not (tmp_path / "ran").exists()


def test_a_stored_built_in_model_comes_back_whole(tmp_path):
    section = parse_config(BASE + "preset = desi").model
    model = flux_power(section).freed(["sky_amplitude", "tracer_beta", "phi"], n_z=2)[0].updated(phi=1.02)
    with h5py.File(tmp_path / "fit.h5", "w") as file:
        write_theory(file, model)
        assert read_theory(file, section) == model


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("hcd_bias = -0.05\nsigma_par = 6\nuv_bias = 0.1\nphi_full = 1.05\nmetal_beta = 1", None),
        ("theory = my theory.py:filtered", None),
        ("si3_bias = -0.01\np1d_noise = 0 0.1", "Set si3_bias, p1d_noise to 0"),
        ("preset = desi", "c4_bias to 0 in .model., or leave out model.preset"),
        ("theory = my theory.py:negative", "nowhere negative"),
        ("theory = my theory.py:with_metals", "ripples in k∥"),
    ],
)
def test_a_mock_takes_only_a_truth_that_it_can_hold(tmp_path, keys, message):
    config = config_with(tmp_path, keys)
    if message is None:
        assert np.array_equal(mock_truth(config)(*POINT), load_theory(config)(*POINT))
    else:
        with pytest.raises(LyapxError, match=message):
            mock_truth(config)


def test_a_users_theory_goes_from_mock_to_fit_and_its_results_open_without_it(tmp_path, lyapx):
    ini, out = tmp_path / "tiny.ini", tmp_path / "out"
    shutil.copy(FIXTURES / "tiny.ini", ini)
    (tmp_path / "mine.py").write_text(THEORY.replace("amplitude=2.0", "amplitude=5.0"))
    with ini.open("a") as file:
        file.write(
            "\n[model]\ntheory = mine.py:p3d\n[fit]\nparameters = amplitude\nspace = px\nuse_p1d = yes\n"
        )
    for command in ("mock", "run", "fit"):
        lyapx(command, ini)
    (tmp_path / "ran").unlink()

    result = api.open(out / "fit.h5")
    assert abs(result.values[0] - 5) < 3 * result.errors[0] < 4
    assert result.model.values["amplitude"] == result.values[0]
    for path in (out, out / "px.h5", out / "p3d.h5"):
        assert api.open(path).dof
    assert not (tmp_path / "ran").exists()
