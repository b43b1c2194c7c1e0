"""A blind run differs from an open one by the secret shift, and by nothing else."""

import logging
import shutil

import fitsio
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import synthetic
from synthetic_tracers import with_tracers

import lyapx
from lyapx import LyapxError
from lyapx.commands import combine
from lyapx.files.config import load_config
from lyapx.files.hdf5 import read_header
from lyapx.files.px import read_px
from lyapx.files.spectra import read_index
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS, Bands
from lyapx.maths.blinding import LARGEST_SHIFT, Secret, shifted
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.runtime.world import World
from lyapx.stages.correlate import correlate

MODEL = lyapx.flux_model()
SEED, OTHER_SEED = "3f9c1b7e5a2d48c6b0e1f7a9d4c35e82", "c41d09be77a3f5628e1b4d90a6c2f3e7"
SCALES = Secret(SEED.encode(), "default").scales
BANDS = Bands(np.array([2.2, 2.5]), np.linspace(0, 2.4e-3, 13))
EDGES = np.r_[0, np.geomspace(4e-3, 0.05, 14)]
BLIND = "blinding.seed_file=seed.txt"


def with_seed(run, seed=SEED):
    (run.folder / "seed.txt").write_text(seed + "\n")
    return run


def moved_model():
    radial, transverse = SCALES
    return MODEL.updated(
        alpha_par=radial, alpha_perp=transverse, alpha_par_smooth=radial, alpha_perp_smooth=transverse
    )


def tag_deltas(run, tag):
    for path in (run.folder / "deltas").rglob("*.fits*"):
        with fitsio.FITS(path, "rw") as file:
            for hdu in file:
                if "BLINDING" in hdu.read_header():
                    hdu.write_key("BLINDING", tag)


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]} if hasattr(item, "shape") else {}))
    return found


def test_a_fit_moves_by_the_shift():
    power = Predictor(synthetic(np.zeros((len(EDGES), BANDS.size)), BANDS, EDGES))(MODEL)
    blind = shifted(synthetic(power, BANDS, EDGES, forests=1e7), MODEL, SCALES)
    pairs = Spectrum.of(SpectrumSource(blind, MODEL, "fisher")).without_p1d()
    assert np.abs(np.subtract(SCALES, 1)).max() > 0.01

    full = lyapx.fit(pairs, "bias beta alpha_par alpha_perp alpha_smooth phi_smooth")
    assert full.chi2 < 1e-3
    assert_allclose(full.values[:2], [MODEL.bias, MODEL.beta], rtol=1e-4)
    for part in ("peak", "smooth"):
        assert_allclose(full.distances[part].scales, SCALES, atol=1e-4)
    bao = lyapx.fit(pairs, "bias beta alpha_par alpha_perp")
    assert_allclose((bao.values[2:] - SCALES) / bao.errors[2:], 0, atol=0.2)


def test_the_tracers_carry_the_same_shift_in_regions_and_realisations_too():
    forests = synthetic(np.zeros((len(EDGES), BANDS.size)), BANDS, EDGES, forests=1e7)
    empty = with_tracers(forests, np.zeros((len(EDGES) - 1, 2, *BANDS.shape)))
    measurement = with_tracers(forests, Predictor(empty).tracers(MODEL).reshape(empty.tracers.shape))
    blind = shifted(measurement, MODEL, SCALES)
    result = lyapx.fit(
        Spectrum.of(SpectrumSource(blind, MODEL, "fisher")),
        "tracer_bias alpha_full phi_full",
        spectra="tracers",
    )
    assert_allclose(result.distances["peak"].scales, SCALES, atol=1e-4)
    assert_allclose(blind.tracers.region_gradient.sum(axis=0), blind.tracers.gradient, atol=1e-9)
    assert_allclose(blind.tracers.realisations[0], blind.tracers.gradient)


def test_shifts_fill_their_range_evenly_and_independently():
    draws = np.array([Secret(f"{SEED}{i}".encode(), "default").scales for i in range(2000)]) - 1
    assert np.abs(draws).max() <= LARGEST_SHIFT
    assert_allclose(np.cov(draws.T) * 3 / LARGEST_SHIFT**2, np.eye(2), atol=0.08)


def test_a_blind_run_differs_by_the_shift_and_by_nothing_else(finished, caplog):
    open_px, before = read_px(finished.out / "px.h5"), datasets(finished.out / "px.h5")
    with caplog.at_level(logging.DEBUG, "lyapx"):
        assert with_seed(finished).run(BLIND) == {"px.h5", "p3d.h5"}
    blind, after = read_px(finished.out / "px.h5"), datasets(finished.out / "px.h5")

    predictor = Predictor(open_px)
    change = open_px.on_nodes(predictor(moved_model()) - predictor(MODEL))[PAIR_ROWS]
    assert_allclose((blind.power - open_px.power)[PAIR_ROWS], change, atol=1e-6 * np.nanmax(np.abs(change)))
    assert_allclose(blind.power[P1D_ROW], open_px.power[P1D_ROW], rtol=1e-9)
    assert_allclose(blind.region_gradient.sum(axis=0), blind.gradient, atol=1e-9)
    assert_allclose(blind.realisations - open_px.realisations, [blind.gradient - open_px.gradient], atol=1e-9)
    # The jackknife's part between regions is in proportion to the measured power.
    assert_allclose(after["error_jackknife"], before["error_jackknife"], rtol=0.05)
    changed = {"gradient", "region_gradient", "realisations", "power", "error_jackknife"}
    assert before.keys() == after.keys()
    for name in before.keys() - changed:
        assert_allclose(after[name], before[name], rtol=1e-9, atol=1e-12, err_msg=name)

    assert "+shifted-" in lyapx.open(finished.out / "p3d.h5").source.blinding
    assert "No collaboration has approved" in caplog.text
    secrets = [SEED, *(f"{scale:.4f}"[:-1] for scale in SCALES)]
    assert not any(secret in caplog.text.replace(str(finished.folder), "") for secret in secrets)
    for path in finished.out.rglob("*.h5"):
        content = path.read_bytes()
        assert SEED.encode() not in content
        assert not any(np.float64(scale).tobytes() in content for scale in SCALES)


def test_the_tracers_of_a_run_are_shifted(finished):
    quasars = read_index(finished.out).catalogue
    rng = np.random.default_rng(0)
    ra, dec = (np.degrees(quasars[name]) + rng.normal(0, 0.05, len(quasars)) for name in ("ra", "dec"))
    z = rng.uniform(*read_px(finished.out / "px.h5").bands.z[[0, -1]], len(quasars))
    np.savetxt(finished.folder / "quasars.txt", np.c_[ra % 360, dec, z], header="RA DEC Z")
    measured = []
    # A run from stored sums differs from a fresh one by rounding, so both that are compared use them.
    for blinding in ([BLIND], [], [BLIND]):
        with_seed(finished).run(*blinding, "tracers.catalogue=quasars.txt", stages=["correlate"])
        measured.append(read_px(finished.out / "px.h5"))
    _, open_px, blind = measured
    predictor = Predictor(open_px)
    change = open_px.tracers.on_nodes(predictor.tracers(moved_model()) - predictor.tracers(MODEL))
    assert np.nanmax(np.abs(change)) > 0.01
    assert_allclose(blind.tracers.power - open_px.tracers.power, change, atol=1e-8)


def test_only_the_seed_and_the_template_set_the_shift(finished):
    with_seed(finished).run(BLIND)
    first = read_px(finished.out / "px.h5").gradient
    assert finished.undone(BLIND) == {}
    finished.run(BLIND, "model.bias=-0.01", "model.alpha_par=1.2", stages=["correlate"], force=True)
    assert_allclose(read_px(finished.out / "px.h5").gradient, first, rtol=1e-9)
    assert "blinding.template" in finished.undone(BLIND, "blinding.template=desi")["correlate"]
    assert "blinding.seed_file" in finished.undone()["correlate"]
    assert "content of blinding.seed_file" in with_seed(finished, OTHER_SEED).undone(BLIND)["correlate"]


def test_null_tests_correlate_without_the_shift(finished):
    """Shuffled forests have no signal, so the shift would be all that they showed."""
    open_px = read_px(finished.out / "px.h5")
    with_seed(finished).run(BLIND)
    again = correlate(load_config(finished.ini, [BLIND]), World())
    assert_allclose(again.gradient, open_px.gradient, rtol=1e-6, atol=1e-9)


def test_runs_that_are_blinded_differently_are_not_added(finished, tmp_path, capsys):
    folders = [shutil.copytree(finished.out, tmp_path / "open")]
    for seed in (SEED, OTHER_SEED):
        with_seed(finished, seed).run(BLIND, stages=["correlate"])
        folders.append(shutil.copytree(finished.out, tmp_path / seed[:3]))
    for first, second in (folders[:2], folders[1:]):
        assert combine.main([str(first), str(second), "-o", str(tmp_path / "sum")]) == 1
        assert "blinding tag" in capsys.readouterr().err
    with pytest.raises(LyapxError, match="would undo"):
        finished.run(BLIND, f"systematics.sideband={folders[1] / 'px.h5'}")


def test_blind_deltas_need_a_seed_unless_only_p1d_is_measured(fresh):
    tag_deltas(fresh, "desi_dr3")
    with pytest.raises(LyapxError, match="blinding.seed_file"):
        fresh.run()
    stages = ["decompose", "project", "correlate"]
    fresh.run("bins.theta=0", stages=stages)
    assert read_header(fresh.out / "px.h5").blinding == "desi_dr3"
    # The weighted forests are on disk now, and must not be a way round.
    with pytest.raises(LyapxError, match="reveal the BAO position"):
        fresh.run(stages=["correlate"])
    with_seed(fresh).run(BLIND, stages=stages)
    assert read_header(fresh.out / "px.h5").blinding.startswith("desi_dr3+shifted-")
    with pytest.raises(LyapxError, match="reveal the BAO position"):
        fresh.run(stages=["correlate"])


@pytest.mark.parametrize("seed", ["", "918273645", "ab" * 40])
def test_a_seed_that_could_be_guessed_is_refused_before_anything_is_written(finished, seed):
    before = finished.stamps()
    with pytest.raises(LyapxError, match="could be guessed") as error:
        with_seed(finished, seed).run(BLIND)
    assert finished.stamps() == before
    assert not seed or seed not in str(error.value)
