"""Do the Gaussian errors hold on uneven surveys, on sums of unlike ones, and in fits of P1D with Px?

Each realisation gets its own covariance, from its own data, starting from a model that is not the truth.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from evidence import kept, size, write_table

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import patchy_mocks as mocks
from patchy_scatter import scatter_over_error

from lyapx.maths.bands import Bands
from lyapx.maths.estimator import driver
from lyapx.maths.theory.p1d import pd2013

BANDS = Bands(np.array([2.0, 2.35, 2.7]), np.array([0, 4, 8, 14, 22, 33, 50, 70]) * 1e-4)
THETA = np.array([0, 0.6, 1.2, 2.4, 4.4, 8, 13, 20, 30, 45, 66]) * 1e-3
# The joint fit draws on P1D at high k∥, so that case goes further in k∥, and less far in θ.
JOINT_BANDS = Bands(BANDS.z, np.array([0, 5, 10, 20, 35, 55, 80, 110]) * 1e-4)
JOINT_THETA = np.array([0, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6]) * 1e-3
DENSE_THETA = np.array([0, 0.3, 0.6, 1, 1.6, 2.5, 3.7, 5.2]) * 1e-3
# The cases of each table, and their numbers of realisations.
TABLES = {"uneven": {"single_pass": 150, "patchy": 150, "sum": 150}, "quiet": {"joint": 300, "dense": 300}}


def measured(layout, realisations, seed, *, bands=BANDS, theta=THETA, p1d=pd2013, **spectrograph):
    forests = mocks.forests(layout, realisations=realisations, seed=seed, **spectrograph)
    return driver.measure(forests, bands, theta, p1d=p1d, plates=layout.plates)


def simulate(case, realisations):
    """The independent measurements of a case."""
    scale = size(1, tiny=20)
    if case == "single_pass":
        even = mocks.uniform(1000 // scale, density=40, noise=10, seed=1)
        return [measured(mocks.with_plates(even, side=0.025, passes=1, seed=1), realisations, seed=1)]
    if case == "patchy":
        return [measured(mocks.deep_and_shallow(1200 // scale, seed=1), realisations, seed=1)]
    if case == "sum":
        wide = mocks.uniform(1000 // scale, density=15, noise=40, seed=1)
        deep = mocks.uniform(300 // scale, density=120, noise=3, seed=2)
        return [
            measured(wide, realisations, seed=1),
            measured(deep, realisations, seed=2, sigma=110.0, p1d=lambda z, k: 1.3 * pd2013(z, k)),
        ]
    if case == "dense":
        dense = mocks.uniform(200 // scale, density=1600, noise=20, seed=1)
        return [measured(dense, realisations, seed=1, theta=DENSE_THETA)]
    quiet = mocks.uniform(400 // scale, density=60, noise=2.8, seed=1)
    return [measured(quiet, realisations, seed=1, bands=JOINT_BANDS, theta=JOINT_THETA, sigma=110.0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder that keeps the finished cases")
    parser.add_argument("table", choices=TABLES)
    args = parser.parse_args()
    columns = {}
    for case, full in TABLES[args.table].items():
        count = size(full, tiny=2)
        columns[f"``{case}``, {count}"] = kept(
            args.work / f"{case}.pkl",
            lambda case=case, count=count: scatter_over_error(simulate(case, count)),
        )
    rows = [
        [
            name,
            *(
                "{:.2f} ± {:.2f}".format(*each[name]) if np.isfinite(each[name][0]) else ""
                for each in columns.values()
            ),
        ]
        for name in next(iter(columns.values()))
    ]
    write_table(f"errors_{args.table}", ["Quantity", *columns], rows)


if __name__ == "__main__":
    main()
