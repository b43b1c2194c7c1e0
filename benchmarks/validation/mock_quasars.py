"""The correlations of mocks with quasars, from plain pair counts, over those of the model.

    python benchmarks/validation/mock_quasars.py

The errors are from the scatter of the mocks.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from evidence import size, write_table
from scipy.spatial import KDTree

from lyapx.files.models import default_flux_power
from lyapx.maths.forest import Forest
from lyapx.maths.mocks import BOSS, mock_with_tracers
from lyapx.maths.units import Array

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from pair_counts import correlation_function, on_sphere, stacks

THETA = np.array([0, 2e-4, 5e-4, 1e-3, 2e-3, 4e-3, 8e-3])
SEPARATIONS = np.array([-2000, -1200, -700, -400, -150, 150, 400, 700, 1200, 2000])
RESOLUTION = 70.0


def forest_pairs(forests: list[Forest], xi: Callable[[Array], Array]) -> Array:
    """(2, 1 + θ bins) the sums of δδ′ and of ξ over pixels of one wavelength, first within a forest."""
    positions = on_sphere(np.array([f.ra for f in forests]), np.array([f.dec for f in forests]))
    pairs = KDTree(positions).query_pairs(THETA[-1], output_type="ndarray")
    pairs = np.r_[np.c_[np.arange(len(forests)), np.arange(len(forests))], pairs]
    theta = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)

    v = np.unique(np.concatenate([forest.velocity for forest in forests]))
    delta, seen = np.zeros((2, len(forests), len(v)), np.float32)
    for number, forest in enumerate(forests):
        pixels = v.searchsorted(forest.velocity)
        delta[number, pixels], seen[number, pixels] = forest.delta, 1
    found = np.einsum("pv,pv->p", delta[pairs[:, 0]], delta[pairs[:, 1]])
    shared = seen[pairs[:, 0]] * seen[pairs[:, 1]]
    # ξ is smooth in v, so the middle of each group of pixels will do.
    wanted = np.zeros(len(pairs))
    for group in np.array_split(np.arange(len(v)), 40):
        points = np.c_[np.full(len(pairs), v[group].mean()), theta, np.zeros(len(pairs))]
        wanted += shared[:, group].sum(axis=1) * xi(points)
    bins = THETA.searchsorted(theta)
    return np.array([np.bincount(bins, sums, minlength=len(THETA)) for sums in (found, wanted)])


def main() -> None:
    model = default_flux_power().updated(tracer_offset=100, tracer_dispersion=150)
    recipe = replace(
        BOSS,
        forests=size(3000, tiny=150),
        density=60,
        z_quasar=(2.15, 2.9),
        resolution=(RESOLUTION, RESOLUTION),
        noise=0,
        masked=0,
    )
    cross = correlation_function(model.tracer_cross, resolution=RESOLUTION, pixel=BOSS.pixel, widest=0.008)
    auto = correlation_function(
        model, resolution=RESOLUTION * np.sqrt(2), pixel=BOSS.pixel, widest=0.008, pixels=2
    )

    cross_ratios, auto_ratios = [], []
    for seed in range(1, size(8, tiny=2) + 1):
        mock = mock_with_tracers(recipe, model, tracers_per_forest=3.0, seed=seed)
        sums = stacks(mock.forests, mock.tracers, cross, theta_edges=THETA, v_edges=SEPARATIONS, every=5)
        count, found, wanted = sums.sum(axis=1)
        cross_ratios.append((found * wanted / count).sum(axis=1) / (wanted**2 / count).sum(axis=1))
        found, wanted = forest_pairs(mock.forests, auto)
        auto_ratios.append(found / wanted)

    def summary(ratios: list[Array]) -> list[str]:
        errors = np.std(ratios, axis=0, ddof=1) / np.sqrt(len(ratios))
        return [
            f"{mean:.4f} ± {error:.4f}" for mean, error in zip(np.mean(ratios, axis=0), errors, strict=True)
        ]

    labels = ["0 (variance)", *(f"up to {edge:g}" for edge in THETA[1:])]
    rows = zip(labels, ["", *summary(cross_ratios)], summary(auto_ratios), strict=True)
    write_table("mock_quasars", ["θ in radians", "Quasar × forest", "Forest × forest"], rows)


if __name__ == "__main__":
    main()
