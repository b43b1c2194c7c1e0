"""From real forests to their bias, by the commands that a user types."""

import h5py
import numpy as np
import pytest
from scipy.special import chdtrc

import lyapx as api

# The forest's bias at z = 2.25 if β = 1.4, to about 10%.
BIAS = -0.125
CONFIG = """
[input]
deltas = "{deltas}"
[output]
directory = out
[bins]
z = {z}
k_par = 0 0.0004 0.0008 0.0012 0.0018 0.0027 0.004 0.006 0.009
theta = {theta}
[fit]
parameters = bias
space = px
k_max = 0.0041
"""
BINS = {
    "clamato": {"z": "2.0 2.3 2.6", "theta": "0 0.0002 0.0004 0.0007 0.001 0.0015 0.0023 0.0035 0.005"},
    "eboss_p1d": {"z": "1.93 2.3 2.7 3.2", "theta": "0 0.001 0.0015 0.0023 0.0035 0.005 0.008"},
}


@pytest.mark.parametrize("name", BINS)
@pytest.mark.slow
def test_px_gives_the_forests_bias(shared, lyapx, tmp_path, name):
    """Only pairs of different quasars are fitted, so neither noise nor P1D can pass for the signal."""
    config = tmp_path / "run.ini"
    config.write_text(CONFIG.format(deltas=shared / "data" / name, **BINS[name]))
    lyapx("run", config)
    lyapx("fit", config)
    with h5py.File(tmp_path / "out/fit.h5") as file:
        bias, error = file["values"][0], file["covariance"][0, 0] ** 0.5
        chi2, dof = file.attrs["chi2"], file.attrs["dof"]
    print(f"{name}: b = {bias:.4f} ± {error:.4f}, χ² = {chi2:.1f} for {dof}")
    assert 0.005 < error < 0.02
    assert abs(bias - BIAS) < 2.5 * error
    assert dof > 50 and 0.005 < chdtrc(dof, chi2) < 0.995


@pytest.mark.slow
def test_real_galaxies_are_detected_and_shuffled_ones_are_not(shared, lyapx, tmp_path):
    config, folder = tmp_path / "run.ini", shared / "data" / "clamato"
    galaxies = np.loadtxt(folder / "galaxies.txt")
    config.write_text(CONFIG.format(deltas=folder, **BINS["clamato"]) + "[tracers]\ncatalogue = galaxies.txt")
    template = api.flux_model(bias=-0.11, tracer_bias=1.5)

    def significance(table):
        """Of the template's amplitude, in σ."""
        np.savetxt(tmp_path / "galaxies.txt", table)
        lyapx("run", config, "--stages", "decompose,project,correlate")
        bands = api.open(tmp_path / "out", spectra="tracers").without_zero_modes().cut(0.0041)
        minus, zero, plus = (bands.chi2(lambda *k, a=a: a * template.tracer_cross(*k)) for a in (-1, 0, 1))
        return (minus - plus) / 4 / np.sqrt((minus + plus) / 2 - zero)

    real, rng = significance(galaxies), np.random.default_rng(0)
    lyapx("fit", config, "--set", "fit.parameters=bias tracer_bias")
    print(api.open(tmp_path / "out" / "fit.h5"))
    shuffled = [significance(np.c_[galaxies[:, :2], rng.permutation(galaxies[:, 2])]) for _ in range(3)]
    print(f"galaxies: {real:.1f}σ; with shuffled redshifts: {np.round(shuffled, 1)}")
    assert real > 4 and np.abs(shuffled).max() < 3
