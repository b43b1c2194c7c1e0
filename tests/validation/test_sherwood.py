"""The figures of docs/validation/sherwood.rst."""

import numpy as np
import pytest
from sherwood import ARINYO, LARGEST_K, SNAPSHOTS, VEGA, Haloes, Simulation, fit_flux, misfit

import lyapx


@pytest.mark.parametrize("z", SNAPSHOTS)
def test_arinyo2015_fits_the_simulation_to_three_per_cent(shared, z):
    simulation = Simulation(shared / "data" / "sherwood", z)
    model, _ = fit_flux(simulation, simulation.model("arinyo2015"), k_max=LARGEST_K, free=ARINYO)
    rms, worst = misfit(simulation, model, k_max=LARGEST_K)
    assert rms < 0.03
    assert worst < 0.07


def test_the_presets_own_coefficients_hold_to_five_h_per_mpc(shared):
    simulation = Simulation(shared / "data" / "sherwood", 2.4)

    def rms_of(model, k_max):
        return misfit(simulation, fit_flux(simulation, model, k_max=k_max)[0], k_max=k_max)[0]

    preset = lyapx.flux_model(preset="desi")
    same = simulation.model(preset.nonlinear, **preset.coefficients)
    assert rms_of(same, 5.0) < 0.03
    assert rms_of(simulation.model("none"), 5.0) > 5 * rms_of(same, 5.0)
    assert rms_of(same, LARGEST_K) < rms_of(simulation.model("arinyo2015", **VEGA), LARGEST_K) / 2


def test_the_spectrum_with_haloes_holds_on_large_scales_only(shared):
    haloes = Haloes(shared / "data" / "sherwood")
    off, k_high = np.abs(haloes.ratio(haloes.fit(k_max=0.3)[0]) - 1), haloes.cross.k_high
    assert off[k_high < 0.4].max() < 0.15
    assert off[k_high < 0.55].max() > 0.2
