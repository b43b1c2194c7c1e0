"""The noise factor from DIFF and from high k∥, on spectra whose stated variance is known to be wrong."""

import json
import shutil
from dataclasses import dataclass, replace

import delta_files as df
import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from lyapx.commands import inspect
from lyapx.errors import LyapxError
from lyapx.files.hdf5 import read_header
from lyapx.maths.forest import Forest
from lyapx.maths.preparation.noise_ratios import ratios_at_high_k
from lyapx.maths.theory.p1d import pd2013

PIXEL = 299792.458 * np.log(10) * 1e-4
SIGMA = 75.0


@dataclass
class Observed(df.Spectrum):
    diff: np.ndarray | None = None


def absorption(rng, size, z=2.3, sigma=SIGMA):
    """pd2013 on cells 5 times finer than the pixels, smoothed, then averaged over each pixel."""
    k = 2 * np.pi * np.fft.rfftfreq(5 * size, PIXEL / 5)
    amplitude = np.sqrt(5 * pd2013(z, k) / PIXEL) * np.exp(-0.5 * (k * sigma) ** 2)
    return np.fft.irfft(np.fft.rfft(rng.normal(size=5 * size)) * amplitude).reshape(-1, 5).mean(axis=1)


def observe(factor, count=60, size=480, seed=0):
    """Coadds of three equal exposures, whose variance is factor(wavelength, S/N) times the stated one."""
    rng, made = np.random.default_rng(seed), []
    for index in range(count):
        wavelength = df.LOGARITHMIC[rng.integers(50, 700) :][:size]
        snr = np.exp(rng.uniform(0, 1.5))
        stated = rng.uniform(0.7, 1.3, size) * (4000 / wavelength) ** 4 / snr**2
        noise = rng.normal(size=(3, size)) * np.sqrt(3 * stated * factor(wavelength, snr))
        exposures = absorption(rng, size) + noise
        # Half the difference of the even and odd exposures, scaled as picca does for an odd number.
        diff = (exposures[::2].mean(axis=0) - exposures[1]) / 2 * np.sqrt(8 / 9)
        position = *rng.uniform(0, 0.03, 2), wavelength[-1] / 1195 - 1
        made.append(
            Observed(index + 1, *position, wavelength, exposures.mean(axis=0), stated, {"MEANSNR": snr}, diff)
        )
    return made


def table(spectrum):
    header, columns = df.old_p1d(spectrum)
    return header, columns | {"DIFF": spectrum.diff}


def calibrated(folder, made, witness, *keys, layout=table):
    survey, forests = df.read_tables(folder, map(layout, made), f"input.noise_calibration={witness}", *keys)
    return survey.noise_record["calibration"], forests


@pytest.fixture(scope="module")
def noisier():
    return observe(lambda *_: 1.2)


@pytest.mark.parametrize(("witness", "precision"), [("diff", 0.015), ("high_k", 0.035)])
def test_a_wrong_variance_is_found_and_applied(tmp_path, caplog, noisier, witness, precision):
    record, forests = calibrated(tmp_path, noisier, witness)
    (factor,), (error,) = record["factor"], record["error"]
    assert error < precision and abs(factor - 1.2) < 3 * error
    df.assert_same(forests, [replace(s, noise=factor * s.noise) for s in noisier])
    assert "WARNING" not in caplog.text


def test_the_signal_that_is_left_at_high_k_is_subtracted_with_its_aliases():
    """With no noise drawn, the modes hold just the signal, which must leave a ratio of 0."""
    rng, wavelength = np.random.default_rng(1), df.LOGARITHMIC[400:560]
    z = wavelength.mean() / 1215.67 - 1
    delta = np.array([absorption(rng, 160, z, sigma=60.0) for _ in range(400)])
    forest = Forest(1, 0, 0, 2.5, wavelength, delta, np.full(160, 0.1), resolution=60.0)
    rows = ratios_at_high_k(forest, pd2013, snr=3)
    signal = np.average(rows["signal"], weights=rows["dof"])
    assert signal > 0.02 and abs(np.average(rows["ratio"], weights=rows["dof"])) < 0.08 * signal


@pytest.mark.parametrize(
    ("variable", "factor"),
    [("wavelength", lambda w, _: 1 + 2 * np.log(w / 3600)), ("snr", lambda _, snr: 0.9 + 0.3 * np.log(snr))],
)
def test_a_trend_is_reported_and_can_be_followed(tmp_path, caplog, variable, factor):
    made = observe(factor, seed=2)
    calibrated(tmp_path, made, "diff")
    assert f"input.noise_calibration_by = {variable}" in caplog.text
    caplog.clear()
    record, forests = calibrated(tmp_path, made, "diff", f"input.noise_calibration_by={variable}")
    nodes, errors = np.array(record["nodes"]), np.array(record["error"])
    assert len(nodes) == 4 and errors.max() < 0.05 and "WARNING" not in caplog.text
    assert np.all(np.abs(record["factor"] - factor(nodes, nodes)) < 3 * errors)
    true = np.concatenate([s.noise * factor(s.wavelength, s.header["MEANSNR"]) for s in made])
    assert np.std(np.concatenate([forest.noise for forest in forests]) / true) < 0.03


def test_gaps_offsets_and_cosmic_rays_leave_diff_right(tmp_path, noisier):
    rng = np.random.default_rng(3)
    made = [replace(s, diff=(s.diff + 0.5) * (rng.random(480) > 0.002)) for s in noisier]
    made[0].diff[:] = 0
    made[1].diff[100] = 1e4
    clean = calibrated(tmp_path, noisier, "diff")[0]
    record, _ = calibrated(tmp_path, made, "diff", "cuts.mask_observed=4000 4030")
    assert record["forests"] == 59 and record["factor"] == pytest.approx(clean["factor"], abs=0.01)


def test_diff_holds_on_rebinned_pixels_where_high_k_is_refused(tmp_path, noisier):
    def rebinned(s):
        weight = 1 / s.noise.reshape(-1, 3)
        delta, diff = (np.average(x.reshape(-1, 3), axis=1, weights=weight) for x in (s.delta, s.diff))
        return table(
            replace(s, wavelength=s.wavelength[1::3], delta=delta, diff=diff, noise=1 / weight.sum(1))
        )

    record, _ = calibrated(tmp_path, noisier, "diff", layout=rebinned)
    assert record["error"][0] < 0.025 and abs(record["factor"][0] - 1.2) < 3 * record["error"][0]
    with pytest.raises(LyapxError, match=r"noise_calibration = high_k, but .* too coarse"):
        calibrated(tmp_path, noisier, "high_k", layout=rebinned)


def test_noise_that_is_not_white_is_reported(tmp_path, caplog, noisier):
    calibrated(tmp_path, [replace(s, diff=gaussian_filter1d(s.diff, 0.5)) for s in noisier], "diff")
    assert "The noise is not white" in caplog.text


@pytest.mark.parametrize(
    ("change", "count", "message"),
    [
        (lambda diff: None, 20, "no forest has both noise and a DIFF"),
        (lambda diff: 0 * diff, 20, "no forest has both noise and a DIFF"),
        (lambda diff: 10 * diff, 20, "units of δ"),
        (lambda diff: diff, 5, "only 5 forest"),
    ],
)
def test_files_that_cannot_give_the_factor_are_refused(tmp_path, noisier, change, count, message):
    with pytest.raises(LyapxError, match=message):
        calibrated(tmp_path, [replace(s, diff=change(s.diff)) for s in noisier[:count]], "diff")


def test_a_given_factor_is_applied_and_cannot_vary(tmp_path, noisier):
    df.assert_same(
        calibrated(tmp_path, noisier[:2], 1.5)[1], [replace(s, noise=1.5 * s.noise) for s in noisier[:2]]
    )
    with pytest.raises(LyapxError, match="noise_calibration_by needs"):
        calibrated(tmp_path, noisier[:2], 1.5, "input.noise_calibration_by=snr")


@pytest.mark.parametrize("factor", [1.0, 1.2])
def test_inspect_says_when_diff_disagrees_with_ivar(tmp_path, capsys, factor):
    path = df.write_tables(tmp_path / "delta-1.fits", map(table, observe(lambda *_: factor, count=30)))
    assert inspect.main([str(path)]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert "from DIFF in 30 forests" in report
    assert ("input.noise_calibration = diff corrects it" in report) == (factor > 1)


@pytest.mark.slow
def test_the_result_records_a_factor_that_depends_on_neither_ranks_nor_files(tmp_path, lyapx):
    made = observe(lambda *_: 1.5, size=120)
    config = tmp_path / "run.ini"
    config.write_text(
        "[input]\ndeltas = Delta\nnoise_calibration = diff\nnoise_calibration_by = wavelength\n[output]\n"
        "directory = out\n[bins]\nz = 1.95 2.6\nk_par = 0 0.004 0.008 0.012 0.016\ntheta = 0"
    )
    stages = "--stages", "decompose,project,correlate"

    def run(n_files, ranks, *more):
        shutil.rmtree(tmp_path / "Delta", ignore_errors=True)
        for part in range(n_files):
            df.write_tables(tmp_path / f"Delta/delta-{part}.fits", map(table, made[part::n_files]))
        log = lyapx("run", config, *stages, *more, ranks=ranks).stderr
        with h5py.File(tmp_path / "out/px.h5") as file:
            gradient, fisher = file["gradient"][0].ravel(), file["fisher"][0]
            return log, json.loads(file.attrs["noise"]), gradient @ np.linalg.solve(fisher, gradient)

    log, alone, chi2 = run(1, 1)
    assert f"noise calibration: {alone['calibration']['factor'][0]:.3f} ±" in log
    assert run(3, 2)[1] == alone == read_header(tmp_path / "out/spectra/index.h5").noise
    off = "--set", "input.noise_calibration=none", "--set", "input.noise_calibration_by=none"
    # χ² of the 10 bands against the true P1D.
    assert chi2 < 30 and run(3, 1, *off)[2] > 100


def test_both_witnesses_agree_on_real_forests(shared, tmp_path):
    (diff, one), (high_k, other) = (
        (record["factor"][0], record["error"][0])
        for witness in ("diff", "high_k")
        for survey, _ in [
            df.read(tmp_path, f"input.noise_calibration={witness}", deltas=shared / "data/eboss_p1d")
        ]
        for record in [survey.noise_record["calibration"]]
    )
    assert abs(diff - high_k) < 2.5 * np.hypot(one, other) < 0.08
    assert min(diff, high_k) > 1.05
