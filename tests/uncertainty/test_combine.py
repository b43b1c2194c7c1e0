"""Sums of runs: their likelihood, their files, and what lyapx-combine refuses."""

import hashlib
from dataclasses import replace

import healpy
import numpy as np
import pytest
from synthetic import bands_of, synthetic

import lyapx
from lyapx.commands import combine as command
from lyapx.files.config import parse_config
from lyapx.files.hdf5 import Header, read_header
from lyapx.files.px import read_px, write_px
from lyapx.maths.inference.combination import combine, realisation
from lyapx.maths.inference.px_likelihood import px_likelihood
from lyapx.maths.uncertainty.gaussian import GaussianCovariance

CONFIG = "[input]\ndeltas = deltas\n[output]\ndirectory = out\n[errors]\ncovariance = fisher\n"


@pytest.fixture(scope="module")
def parts(forests, patch, measure_patch):
    """A dense survey, and a sparse one with a fiducial of its own."""
    sparse = realisation(measure_patch([replace(f, delta=f.delta[:3]) for f in forests[:40]]), 2)
    return [realisation(patch, 1), replace(sparse, fiducial_p1d=1.2 * sparse.fiducial_p1d)]


@pytest.mark.parametrize("kind", ["gaussian", "jackknife"])
def test_the_likelihood_of_a_sum_is_the_product_of_those_of_its_parts(parts, model, kind, monkeypatch):
    monkeypatch.setattr(GaussianCovariance, "amplitudes", lambda *_: np.eye(4)[0])
    # The groups of P1D are pooled instead.
    parts = [replace(part, p1d_groups=None) for part in parts]
    total = combine(parts, "ab")
    step = np.zeros_like(total.fiducial)
    step[0] = parts[1].window.project(parts[0].fiducial_p1d - parts[1].fiducial_p1d)
    first, second = (px_likelihood(part, kind, model) for part in parts)
    second = second.shifted(second.origin + step)
    stacked = px_likelihood(total, kind, model)
    fisher, gradient = np.zeros((step.size, step.size)), np.zeros(step.size)
    for part in first, second:
        fisher[np.ix_(part.bands, part.bands)] += part.fisher
        gradient[part.bands] += part.gradient
    scale = np.sqrt(np.diag(fisher))[stacked.bands]
    difference = stacked.fisher - fisher[np.ix_(stacked.bands, stacked.bands)]
    np.testing.assert_allclose(difference / np.outer(scale, scale), 0, atol=1e-6)
    np.testing.assert_allclose((stacked.gradient - gradient[stacked.bands]) / scale, 0, atol=1e-5)
    assert stacked.dof == first.dof


def test_a_stored_sum_keeps_its_parts_and_can_be_added_to(parts, patch, model, tmp_path):
    write_px(tmp_path / "px.h5", combine(parts, "ab"), Header())
    third = realisation(patch, 5)
    in_turn, at_once = combine([read_px(tmp_path / "px.h5"), third], "ab"), combine([*parts, third], "abc")
    assert len(in_turn.parts) == 3
    np.testing.assert_allclose(
        *(px_likelihood(total, "gaussian", model).gradient for total in (in_turn, at_once)), rtol=1e-6
    )


def test_a_sum_records_local_weights_in_any_part(parts):
    error = np.full(len(parts[1].n_pairs), 0.02)
    total = combine([parts[0], replace(parts[1], fisher_method="local", fisher_error=error)], "ab")
    assert total.fisher_method == "local"
    np.testing.assert_array_equal(total.fisher_error, error)


@pytest.fixture
def make_run(tmp_path, model):
    """Makes a folder with a px.h5 of new numbers, which records these settings and input checksums."""
    power, seeds = bands_of(model), iter(range(1, 100))

    def make(inputs, *overrides):
        seed, config = next(seeds), parse_config(CONFIG, overrides)
        named = [path for path in (config.cuts.footprint, config.cuts.mask_file) if path]
        header = Header(
            config=config.text(),
            settings=config.settings("correlate"),
            inputs=inputs | {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in named},
            created=str(seed),
        )
        write_px(tmp_path / str(seed) / "px.h5", synthetic(power, seed=seed), header)
        return str(tmp_path / str(seed))

    return make


def add(folder, *arguments):
    return command.main([*map(str, arguments), "-o", str(folder)])


def test_the_same_deltas_are_refused_under_other_settings_and_names(make_run, tmp_path, capfd, caplog):
    north, south = make_run({"/n/delta-1.fits": "1" * 64}), make_run({"/s/delta-1.fits": "2" * 64})
    again = make_run({"/copy/d.fits": "2" * 64, "/copy/e.fits": "3" * 64}, "weights.noise_smoothing=500")
    assert add(tmp_path / "sum", north, south) == 0
    for first in south, tmp_path / "sum":
        assert add(tmp_path / "twice", first, again) != 0
        assert "made from the same deltas" in "".join(capfd.readouterr()) + caplog.text
        caplog.clear()
    assert not (tmp_path / "twice").exists()


def test_a_sum_remembers_mocks_that_were_written_to_one_path(make_run, tmp_path):
    first, second, again = (make_run({"/mock/delta-1.fits": digit * 64}) for digit in "121")
    assert add(tmp_path / "sum", first, second) == 0
    assert add(tmp_path / "twice", tmp_path / "sum", again) != 0


def test_runs_may_share_masks_and_the_records_of_picca(make_run, tmp_path):
    (tmp_path / "masks.txt").write_text("5570 5590\n")
    records = {"/p/Log/delta_attributes.fits.gz": "a" * 64, "/p/.config.ini": "b" * 64}
    runs = [
        make_run(records | {f"/p/Delta/delta-{n}.fits": n * 64}, f"cuts.mask_file={tmp_path / 'masks.txt'}")
        for n in "12"
    ]
    assert add(tmp_path / "sum", *runs) == 0


def test_the_same_deltas_may_be_split_by_cuts_that_do_not_overlap(make_run, tmp_path):
    deltas = {"/p/delta-1.fits": "1" * 64}
    blue, red, wide = (
        make_run(deltas, f"cuts.observed={x}") for x in ("3600 4000", "4000 5000", "3900 5000")
    )
    assert add(tmp_path / "sum", blue, red) == 0
    assert add(tmp_path / "twice", blue, wide) != 0

    inner, outer = (make_run(deltas, f"cuts.rest_frame={x}") for x in ("1040 1120", "1120 1200"))
    assert add(tmp_path / "sum", inner, outer) == 0
    inner, outer = (
        make_run(deltas, f"cuts.rest_frame={x}", "lyb.deltas=b") for x in ("1040 1120", "1120 1200")
    )
    assert add(tmp_path / "twice", inner, outer) != 0

    def within(name, nside, low, high):
        latitude = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
        healpy.write_map(tmp_path / name, ((latitude > low) & (latitude < high)).astype(float), dtype=float)
        return make_run(deltas, f"cuts.footprint={tmp_path / name}")

    north, south, belt = (
        within("n.fits", 8, 10, 90),
        within("s.fits", 4, -90, -20),
        within("b.fits", 4, -30, 30),
    )
    assert add(tmp_path / "sum", north, south) == 0
    assert add(tmp_path / "twice", north, belt) != 0
    assert add(tmp_path / "twice", north, make_run(deltas)) != 0


@pytest.mark.parametrize(
    "setting", ["weights.continuum_order=0", "bins.z=2 3", "errors.regions=9", "fit.k_max=0.002"]
)
def test_a_setting_with_no_effect_is_refused(make_run, tmp_path, capfd, caplog, setting):
    assert add(tmp_path / "sum", make_run({}), "--set", setting) != 0
    assert f"{setting.partition('=')[0]} has no effect" in "".join(capfd.readouterr()) + caplog.text
    assert not (tmp_path / "sum").exists()


def test_a_setting_of_the_conversion_is_used_and_recorded(make_run, tmp_path):
    assert add(tmp_path / "sum", make_run({}), "--set", "bins.k_perp=0 300 900") == 0
    assert lyapx.open(tmp_path / "sum" / "p3d.h5").axes["k_perp"].tolist() == [0, 300, 900]
    assert read_header(tmp_path / "sum" / "p3d.h5").settings["bins.k_perp"] == "0 300 900"
