"""The CPU time and memory of the joint likelihood of forests and tracers, and of converting each spectrum.

The cost depends on the bins and not on the survey, so a small mock with tracers at random places will do.
"""

import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

import lyapx
from lyapx.files.config import load_config
from lyapx.maths.inference.joint import px_of
from lyapx.maths.mocks import BOSS, InventedSurvey, mock_forests
from lyapx.stages.convert import ConfiguredBands

sys.path.append(str(Path(__file__).with_name("validation")))
from bao_bins import TINY_BINS
from evidence import CHECKOUT, size, write_table

FORESTS = size(1000, tiny=60)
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


def cost_since(start):
    """CPU seconds, and the peak GB of this process."""
    # ru_maxrss would include the peak of the parent.
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e6
    return [f"{time.process_time() - start:.1f}", f"{peak:.1f}"]


def time_likelihood(config, source, spectra):
    """Building the likelihood of a default fit to Px, and then a call of it without the theory."""
    start = time.process_time()
    bands = px_of(source, spectra).without_p1d().without_zero_modes().cut(config.fit.k_max)
    predicted = bands.predicted(source.model)
    bands.likelihood.residual(predicted)
    cost, times = cost_since(start), []
    for _ in range(CALLS):
        start = time.process_time()
        bands.likelihood.residual(predicted)
        times.append(time.process_time() - start)
    return [bands.dof, *cost, f"{1e3 * np.median(times):.1f}"]


def time_conversion(config, source, spectrum):
    """The power and errors of Px and P3D, as p3d.h5 has them."""
    start = time.process_time()
    px = px_of(source, spectrum)
    p3d = ConfiguredBands(config, px).of_kind("p3d")
    counts = [np.count_nonzero(np.isfinite(each.power + each.error)) for each in (px, p3d)]
    return [counts[0], *cost_since(start)]


TASKS = {
    "paper_bao.ini": [
        ("The likelihood of the forests' Px", time_likelihood, "forest"),
        ("The joint likelihood of Px", time_likelihood, "joint"),
        ("The forests' P3D", time_conversion, "forest"),
    ],
    "paper_boss.ini": [("The tracers' P3D", time_conversion, "tracers")],
}


def main():
    rows = []
    for name, tasks in TASKS.items():
        config = load_config(CHECKOUT / "configs" / name, size([], tiny=TINY_BINS))
        source = measured(config)
        for label, task, spectra in tasks:
            # A process of its own has nothing cached, and its own peak of memory.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows.append([label, f"``{name}``", *pool.submit(task, config, source, spectra).result()])
    write_table(
        "speed_joint", ["What is built", "Bins", "Bands of Px", "CPU s", "Peak GB", "A call, ms"], rows
    )


if __name__ == "__main__":
    main()
