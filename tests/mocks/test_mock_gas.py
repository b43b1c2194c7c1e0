"""A bounded flux, metals and absorbers, against closed forms and against the same field without them."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from gas_variants import no_model, on_the_same_quasars, whole
from pair_counts import stacks
from scipy.special import ndtri, owens_t
from scipy.stats import skew

import lyapx
from lyapx.errors import LyapxError
from lyapx.files.catalogues import read_absorbers
from lyapx.files.config import load_config
from lyapx.files.mock_deltas import MockFolder
from lyapx.maths.mocks import BOSS, Gas, InventedSurvey, mock_forests
from lyapx.maths.mocks.bounded_flux import BoundedFlux
from lyapx.maths.mocks.mean_flux import mean_flux
from lyapx.maths.mocks.survey import MockSurvey
from lyapx.maths.theory.hankel import cross_power
from lyapx.runtime.world import World
from lyapx.tasks import mock

C = 299792.458
MODEL = lyapx.flux_model()
SILICON = {"si3_bias": -0.03, "si2_1260_bias": -0.02}
CLEAN = replace(BOSS, forests=400, z_quasar=(2.6, 2.6), noise=0, masked=0, resolution=(70, 70))
KEYS = [
    "mock.forests=200",
    "mock.z_quasar=2.5 2.6",
    "mock.pixel=150",
    "mock.resolution=100 100",
    "mock.absorbers=yes",
    "cuts.dla_catalogue=dlas.fits",
]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "run.ini").write_text("[input]\ndeltas = deltas\n[output]\ndirectory = out\n")
    return tmp_path / "run.ini"


def deltas(forests):
    return np.array([forest.delta for forest in forests], float)


def along_the_line(forests, lags):
    """ξ at these numbers of pixels."""
    delta = deltas(forests)
    return np.array([np.mean(delta[..., lag:] * delta[..., : delta.shape[-1] - lag]) for lag in lags])


def expected_along_the_line(p3d, forest, lags):
    k = np.arange(1e-5, 0.05, 2e-5)
    window = np.exp(-((70 * k) ** 2)) * np.sinc(k * BOSS.pixel / 2 / np.pi) ** 2 * 2e-5 / np.pi
    z = np.array([part.mean() for part in np.array_split(forest.wavelength, 6)]) / 1215.67 - 1
    p1d = np.mean([cross_power(p3d, each, 0, k)[0] for each in z], axis=0)
    return np.cos(np.outer(lags, k) * BOSS.pixel) @ (p1d * window)


@pytest.mark.parametrize("z", [2.1, 2.47])
def test_the_mapped_field_has_the_models_correlation(z):
    """⟨F F′⟩ is a bivariate normal probability, which Owen's T gives with no series."""
    lines = InventedSurvey(CLEAN, 1).sight_lines
    flux = BoundedFlux(MODEL, lines)
    theta, step = [0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3], lines.k_par[-1] / 400
    k = step * np.arange(0.5, 400)
    waves = np.cos(np.outer(k, np.pi / (4 * k[-1]) * np.arange(0.5, 1600)))

    mapping = flux.on_grid(np.array([C * np.log1p(z)]))
    latent = cross_power(flux.gaussian_power, z, theta, k) @ waves * step / np.pi / mapping.slope**2
    mean = mean_flux(z)
    both = mean - 2 * owens_t(ndtri(mean), np.sqrt((1 - latent) / (1 + latent)))
    found = (both / mean**2 - 1) @ waves.T * 2 * np.pi / (4 * k[-1])

    wanted = cross_power(MODEL, z, theta, k)
    assert np.abs((found - wanted) / wanted.max(axis=1, keepdims=True))[:, k < 0.03].max() < 1e-3
    assert flux.largest_miss() < 2e-3
    # Without the inversion it would be far off.
    assert cross_power(flux.gaussian_power, z, 0, 0.01) < 0.8 * cross_power(MODEL, z, 0, 0.01)


def test_the_map_stays_between_0_and_1_and_keeps_the_traced_part():
    lines = InventedSurvey(CLEAN, 1).sight_lines
    mapping = BoundedFlux(MODEL, lines).on_grid(np.array([C * np.log(3.3)]))
    unit, weights = np.polynomial.hermite_e.hermegauss(150)
    gaussian = unit[:, None] * mapping.slope * np.sqrt(1 - mapping.width**2)
    for traced in (-0.6, 0.0, 0.1):
        delta = mapping.contrast(gaussian, traced)[:, 0]
        flux = mean_flux(2.3) * (1 + delta)
        assert flux.min() == pytest.approx(0, abs=1e-6) and flux.max() == pytest.approx(1, abs=1e-6)
        assert np.all(np.diff(flux) >= 0)
        assert delta @ weights / weights.sum() == pytest.approx(traced, abs=1e-4)


def test_bounded_forests_are_skewed_with_the_gaussian_ones_correlation():
    gaussian, bounded = (
        mock_forests(CLEAN, each, realisations=4) for each in (MODEL, Gas(MODEL, bounded=True))
    )
    flux = mean_flux(bounded[0].wavelength / 1215.67 - 1) * (1 + deltas(bounded))
    assert flux.min() > -0.005 and flux.max() < 1.005
    assert abs(skew(deltas(gaussian), axis=None)) < 0.05 and skew(deltas(bounded), axis=None) < -1.2
    # The two share their random numbers, so most of the sampling noise cancels.
    assert deltas(bounded).mean() == pytest.approx(deltas(gaussian).mean(), abs=5e-4)
    lags = [0, 1, 2, 4, 8]
    variance = along_the_line(gaussian, [0])[0]
    np.testing.assert_allclose(
        along_the_line(bounded, lags), along_the_line(gaussian, lags), atol=0.01 * variance
    )


def test_silicon_echoes_the_forest_at_its_offset():
    gas = Gas(MODEL.updated(**SILICON), metals=True)
    forests = mock_forests(CLEAN, gas, realisations=4)
    lags = [0, 20, 33, 100, 157]  # Si III is 32.9 pixels away, and Si II 1260 is 157
    found, wanted = along_the_line(forests, lags), expected_along_the_line(gas, forests[0], lags)
    np.testing.assert_allclose(found[1:], wanted[1:], atol=5e-4)
    assert found[0] == pytest.approx(wanted[0], rel=0.06) and min(wanted[2], wanted[4]) > 5e-3


def test_on_large_scales_the_metals_are_the_models_with_the_forests_beta():
    gas = Gas(lyapx.flux_model(nonlinear="none", c4_bias=-0.01, **SILICON), metals=True)
    k_perp, k_par = np.geomspace(10, 1000, 9)[:, None], np.linspace(0, 0.003, 40)
    nearest = gas.theory.updated(**gas.departures)
    np.testing.assert_allclose(gas(2.4, k_perp, k_par), nearest(2.4, k_perp, k_par), rtol=5e-3)
    assert gas.departures == {"metal_beta": 1.4, "c4_beta": 0.5}
    assert not np.allclose(gas(2.4, k_perp, k_par), gas.theory(2.4, k_perp, k_par), rtol=0.05)


@pytest.mark.slow
def test_quasars_keep_their_cross_correlation_and_gain_silicon_on_one_side():
    """On the same quasars and random numbers, so that the sampling noise cancels."""
    model = MODEL.updated(tracer_dispersion=100)
    gases = [
        Gas(model),
        Gas(model, bounded=True),
        Gas(model.updated(si3_bias=-0.035, metal_evolution=model.bias_evolution), bounded=True, metals=True),
    ]
    recipe = replace(CLEAN, forests=800, density=60, z_quasar=(2.3, 2.7), pixel=150, resolution=(100, 100))
    tracers, variants = on_the_same_quasars(recipe, gases, tracers_per_forest=2, seed=1)
    bins = {"theta_edges": np.array([0, 0.003]), "v_edges": np.array([-2870, -1670, -600, 600, 1670, 2870])}
    count, _, _ = stacks(variants[0].forests, tracers, no_model, **bins).sum(axis=1)[:, 0]
    gaussian, bounded, with_silicon = (
        stacks(each.forests, tracers, no_model, **bins).sum(axis=1)[1, 0] / count for each in variants
    )
    assert gaussian[2] < -0.04 and bounded[2] == pytest.approx(gaussian[2], rel=0.05)
    echo = (with_silicon - bounded) / bounded[2]
    assert echo[0] == pytest.approx(0.035 / 0.14, rel=0.15) and abs(echo[4]) < 0.04


@pytest.mark.slow
def test_absorbers_cluster_with_the_forest_and_a_catalogue_misses_some():
    recipe = replace(CLEAN, forests=1500, pixel=150, resolution=(100, 100))
    gas = Gas(MODEL, absorbers=True, completeness=0.6)
    forests, absorbers = whole(
        MockSurvey(InventedSurvey(recipe, 1), gas, seed=1, realisations=1, continuum_error=0)
    )
    clean = {forest.id: forest.delta for forest in mock_forests(recipe, MODEL)}
    z = forests[0].wavelength / 1215.67 - 1

    listed = [(absorbers.of(forest.id), forest) for forest in forests]
    n_listed = sum(np.sum((each.z > z[0]) & (each.z < z[-1])) for each, _ in listed)
    expected = 0.6 * 0.19 * np.ptp(z) * np.mean(((1 + z) / 3.5) ** 1.9) * len(forests)
    assert abs(n_listed - expected) < 4 * np.sqrt(expected)

    known = np.array([each.transmission(forest.wavelength) * np.ones(len(z)) for each, forest in listed])
    delta, before = deltas(forests), np.array([clean[forest.id] for forest in forests])
    assert np.abs(1 + delta[known < 1e-4]).mean() < 0.01
    # With the listed ones masked, δ has no mean, though some absorbers as wide as DLAs are left.
    kept = known > 0.8
    assert np.mean(((1 + delta) / np.maximum(known, 0.8) - 1 - before)[kept]) == pytest.approx(0, abs=0.0015)
    is_dark = np.abs(1 + delta) < 0.02
    assert np.sum(np.all([np.roll(is_dark & kept, shift, 1) for shift in range(4)], axis=0).any(axis=1)) > 15
    # They lie where the forest absorbs too.
    assert before[known < 1e-4].mean() < -0.08


@pytest.mark.slow
def test_the_command_lists_the_same_dlas_on_any_number_of_ranks(path, lyapx):
    keys = [*KEYS, "mock.flux=bounded", "mock.metals=yes", "model.si3_bias=-0.01", "model.hcd_bias=-0.1"]
    mock.run(load_config(path, keys), World())
    others = ["input.deltas=parallel", "cuts.dla_catalogue=parallel.fits"]
    lyapx("mock", path, *(f"--set={key}" for key in [*keys, *others]), ranks=2)
    folder = path.parent
    assert (folder / "dlas.fits").read_bytes() == (folder / "parallel.fits").read_bytes()
    assert all(
        file.read_bytes() == (folder / "parallel" / file.name).read_bytes()
        for file in (folder / "deltas").iterdir()
    )
    absorbers = read_absorbers(folder / "dlas.fits")
    assert len(absorbers.id) > 3 and absorbers.log_column.min() > 20.3
    truth = MockFolder(folder / "deltas").truth()
    assert truth.metal_beta == truth.beta and -0.03 < truth.hcd_bias < -0.01


@pytest.mark.slow
def test_an_interrupted_mock_resumes_only_with_the_same_settings(path, monkeypatch):
    written, write = [], MockFolder.write

    def run(name, *keys, stop_after=None, resume=False):
        def counted(self, number, *arguments):
            if len(written) == stop_after:
                raise KeyboardInterrupt
            written.append(number)
            write(self, number, *arguments)

        written.clear()
        monkeypatch.setattr(MockFolder, "write", counted)
        places = [f"input.deltas={name}/deltas", f"cuts.dla_catalogue={name}/dlas.fits"]
        with pytest.raises(KeyboardInterrupt) if stop_after else nullcontext():
            mock.run(load_config(path, [*KEYS, *places, *keys]), World(), resume=resume)
        files = [file for file in (path.parent / name).rglob("*") if file.is_file()]
        return len(written), {file.name: file.read_bytes() for file in files}

    n_files, unbroken = run("unbroken")
    run("broken", "mock.seed=2", stop_after=2)
    run("broken", stop_after=2, resume=True)
    assert n_files > 2 and run("broken", resume=True) == (n_files - 2, unbroken)


def test_a_catalogue_of_dlas_is_never_lost_or_left_stale(path):
    catalogue = path.parent / "dlas.fits"
    catalogue.write_text("mine")
    with pytest.raises(LyapxError, match=r"cuts\.dla_catalogue is .* not a catalogue that lyapx-mock wrote"):
        mock.run(load_config(path, KEYS), World())
    assert catalogue.read_text() == "mine"
    catalogue.unlink()
    mock.run(load_config(path, [*KEYS, "mock.forests=5", "mock.absorber_completeness=0"]), World())
    assert len(read_absorbers(catalogue).id) == 0
    with pytest.raises(LyapxError, match="DLAs of an earlier mock"):
        mock.run(load_config(path, [*KEYS, "mock.absorbers=no"]), World())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["mock.metals=yes"], "are all 0"),
        (["model.si3_bias=-0.01"], "only with mock.metals = yes"),
        (["mock.flux=bounded", "model.bias=-0.4"], "no flux between 0 and 1 has this model's power"),
        (["mock.realisations=2"], "just one realisation"),
        (["model.bias=0"], "a bias of 0"),
        (["tracers.catalogue=dlas.fits"], "are both"),
    ],
)
def test_gas_that_cannot_be_drawn_is_refused(path, keys, message):
    with pytest.raises(LyapxError, match=message):
        mock.run(load_config(path, [*KEYS, *keys]), World())
    assert not list(path.parent.rglob("*.fits"))
