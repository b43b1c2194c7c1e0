"""The CPU time and memory of the joint likelihood of forests and tracers, and of converting each spectrum.

The cost depends on the bins and not on the survey, so a small mock with tracers at random places will do.
"""

import argparse
import resource
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import yardstick

import lyapx
from lyapx.files.config import load_config
from lyapx.maths.inference.joint import px_of
from lyapx.maths.mocks import BOSS, InventedSurvey, mock_forests
from lyapx.stages.convert import ConfiguredBands

CONFIGS = Path(__file__).parents[1] / "configs"
FORESTS = 1000
CALLS = 100


def measured(config):
    """The source of a mock with 1.5 tracers for each forest, on the config's bins."""
    forests = mock_forests(InventedSurvey(replace(BOSS, forests=FORESTS), 1), lyapx.flux_model(), seed=1)
    rng = np.random.default_rng(1)
    near = rng.choice(forests, size=3 * FORESTS // 2)
    tracers = lyapx.Tracers(
        ra=np.array([forest.ra for forest in near]) % (2 * np.pi),
        dec=np.array([forest.dec for forest in near]) + rng.normal(0, 0.003, len(near)),
        z=rng.uniform(2.0, 3.4, len(near)),
    )
    bins = config.bins
    return lyapx.measure(forests, tracers=tracers, z=bins.z, k_par=bins.k_par, theta=bins.theta).source


@contextmanager
def timing(label):
    start = time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{label}: {time.process_time() - start:.1f} s; the peak so far is {peak:.1f} GB", flush=True)


def time_likelihood(config, source, spectra):
    with timing(f"{spectra}: building the likelihood of a default fit to Px"):
        bands = px_of(source, spectra).without_p1d().without_zero_modes().cut(config.fit.k_max)
        predicted = bands.predicted(source.model)
        bands.likelihood.residual(predicted)
    times = []
    for _ in range(CALLS):
        start = time.process_time()
        bands.likelihood.residual(predicted)
        times.append(time.process_time() - start)
    print(
        f"    {bands.dof} degrees of freedom; a call takes {1e3 * np.median(times):.1f} ms without the theory"
    )


def time_conversion(config, source, spectrum):
    with timing(f"{spectrum}: the Px and P3D of p3d.h5"):
        px = px_of(source, spectrum)
        p3d = ConfiguredBands(config, px).of_kind("p3d")
        counts = [np.count_nonzero(np.isfinite(each.power + each.error)) for each in (px, p3d)]
    print(f"    {counts[0]} and {counts[1]} bands are measured; P3D has {p3d.dof} degrees of freedom")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", nargs="?", default=CONFIGS / "paper_bao.ini", help="gives the bins")
    config = load_config(parser.parse_args().config)
    with timing("measuring the mock"):
        source = measured(config)
    for spectra in ("forest", "joint"):
        time_likelihood(config, source, spectra)
    for spectrum in ("forest", "tracers"):
        time_conversion(config, replace(source), spectrum)
    print(f"The yardstick, for a side of 1000: {1e3 * yardstick([1000] * 5):.1f} ms")


if __name__ == "__main__":
    main()
