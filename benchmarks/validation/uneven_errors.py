"""Do the Gaussian errors hold on uneven surveys, on sums of unlike ones, and in fits of P1D with Px?

Each realisation gets its own covariance, from its own data, starting from a model that is not the truth.
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import patchy_mocks as mocks
from patchy_scatter import scatter_over_error

from lyapx.files.config import load_config
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import driver
from lyapx.maths.mocks import BOSS, mock_forests
from lyapx.maths.theory.p1d import pd2013

BANDS = Bands(np.array([2.0, 2.35, 2.7]), np.array([0, 4, 8, 14, 22, 33, 50, 70]) * 1e-4)
THETA = np.array([0, 0.6, 1.2, 2.4, 4.4, 8, 13, 20, 30, 45, 66]) * 1e-3
# The joint fit draws on P1D at high k∥, so that case goes as far as configs/demo.ini does, and no wider.
JOINT_BANDS = Bands(BANDS.z, np.array([0, 5, 10, 20, 35, 55, 80, 110]) * 1e-4)
JOINT_THETA = np.array([0, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6]) * 1e-3


def measured(layout, realisations, seed, *, bands=BANDS, theta=THETA, p1d=pd2013, **spectrograph):
    forests = mocks.forests(layout, realisations=realisations, seed=seed, **spectrograph)
    return driver.measure(forests, bands, theta, p1d=p1d, plates=layout.plates)


def demo(realisations, seed):
    """configs/demo.ini, from lyapx's own mocks. With its seed, the first realisation is the demo itself."""
    config = load_config(Path(__file__).parents[2] / "configs" / "demo.ini")
    keys = config.mock
    recipe = replace(
        BOSS, forests=keys.forests, density=keys.density, z_quasar=keys.z_quasar, noise=keys.noise
    )
    forests = mock_forests(
        recipe, mocks.MODEL, seed=seed, realisations=realisations, continuum_error=keys.continuum_error
    )
    return driver.measure(forests, config.bins.bands, config.bins.theta)


def simulate(case, realisations, seed):
    """The independent measurements of a case."""
    if case == "single_pass":
        even = mocks.uniform(1000, density=40, noise=10, seed=seed)
        return [measured(mocks.with_plates(even, side=0.025, passes=1, seed=seed), realisations, seed)]
    if case == "patchy":
        return [measured(mocks.deep_and_shallow(1200, seed=seed), realisations, seed)]
    if case == "sum":
        wide = mocks.uniform(1000, density=15, noise=40, seed=seed)
        deep = mocks.uniform(300, density=120, noise=3, seed=seed + 1)
        return [
            measured(wide, realisations, seed),
            measured(deep, realisations, seed + 1, sigma=110.0, p1d=lambda z, k: 1.3 * pd2013(z, k)),
        ]
    if case == "demo":
        return [demo(realisations, seed)]
    quiet = mocks.uniform(400, density=60, noise=2.8, seed=seed)
    return [measured(quiet, realisations, seed, bands=JOINT_BANDS, theta=JOINT_THETA, sigma=110.0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("single_pass", "patchy", "sum", "joint", "demo"))
    parser.add_argument("--realisations", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    parts = simulate(args.case, args.realisations, args.seed)
    print(
        f"{args.realisations} realisations of", " + ".join(str(part.n_pairs[0]) for part in parts), "forests"
    )
    family = mocks.MODEL.updated if args.case == "demo" else mocks.theory
    columns = [scatter_over_error(parts, family=family, as_uniform=choice) for choice in (False, True)]
    print(f"{'':36}{'measured sky':>17}{'taken as uniform':>17}")
    for name in columns[0]:
        print(f"{name:36}" + "".join("{:9.3f} ± {:.3f}".format(*column[name]) for column in columns))
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
