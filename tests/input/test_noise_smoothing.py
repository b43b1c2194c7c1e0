"""weights.noise_smoothing = auto, and what it means for runs that were made when the default was 0."""

import json
from dataclasses import replace

import delta_files as df
import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from lyapx.maths.preparation.noise_coupling import SMOOTHING
from lyapx.runtime.world import World
from lyapx.stages import pipeline

STAGES = "decompose", "project", "correlate"
BINS = "bins.z=2.1 2.5", "bins.k_par=0 0.002", "bins.theta=0", "accuracy.longest_cell=500"


def observe(count, *, photons):
    """Forests whose variance varies from pixel to pixel, and rises with the flux by the share `photons`."""
    rng, made = np.random.default_rng(0), []
    for s in df.spectra(count, pixels=40):
        flux = np.exp(gaussian_filter1d(rng.normal(0, 0.8, 40), 2))
        noise = 0.05 * rng.uniform(0.8, 1.2, 40) * (1 - photons + photons * flux)
        made.append(replace(s, delta=flux - 1 + rng.normal(0, np.sqrt(noise)), noise=noise))
    return [df.old_p1d(s) for s in made]


@pytest.mark.parametrize(
    ("count", "photons", "key", "expected"),
    [
        (100, 0.3, "auto", SMOOTHING),
        (100, 0, "auto", 0),
        (99, 0.3, "auto", 0),
        (100, 0.3, 0, 0),
        (20, 0, 700, 700),
    ],
)
def test_auto_smooths_noise_that_follows_the_flux(tmp_path, caplog, count, photons, key, expected):
    survey, _ = df.read_tables(tmp_path, observe(count, photons=photons), f"weights.noise_smoothing={key}")
    assert survey.noise_smoothing == expected
    assert ("biases P1D and Px" in caplog.text) == (key == 0)


@pytest.mark.parametrize("photons", [0, 0.3])
def test_a_run_with_the_former_default_is_stale_only_if_auto_would_change_it(tmp_path, photons):
    df.write_tables(tmp_path / "Delta/delta-1.fits", observe(100, photons=photons))
    former, auto = (df.config_for(tmp_path, *BINS, *keys) for keys in (["weights.noise_smoothing=0"], []))
    pipeline.run(former, World(), STAGES)
    for name in ("px.h5", "spectra/index.h5"):
        with h5py.File(tmp_path / "out" / name, "r+") as file:
            file.attrs.pop("noise"), file.attrs.pop("noise_smoothing", None)

    def gradient():
        with h5py.File(tmp_path / "out/px.h5") as file:
            return file["gradient"][:], json.loads(file.attrs.get("noise", "{}"))

    before, _ = gradient()
    assert pipeline.status(former, World())["correlate"].done
    states = pipeline.status(auto, World())
    assert states["project"].done == states["correlate"].done == (photons == 0)
    assert ("the former default" in states["correlate"].reason) == (photons > 0)
    pipeline.run(auto, World(), STAGES)
    after, record = gradient()
    assert record == ({"smoothing": SMOOTHING} if photons else {})
    assert np.allclose(before, after, rtol=1e-3) == (photons == 0)
    assert pipeline.status(auto, World())["correlate"].done
