"""The correlations of a flux between 0 and 1, over those of the Gaussian mock with the same random numbers.

Both are plain pair counts, on the same quasars. The errors are from the scatter of the mocks.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from evidence import size, write_table
from mock_quasars import SEPARATIONS, THETA, forest_pairs
from scipy.stats import skew

import lyapx
from lyapx.maths.mocks import DESI, Gas
from lyapx.maths.mocks.mean_flux import mean_flux
from lyapx.maths.units import Array, redshift_of_velocity

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from gas_variants import no_model, on_the_same_quasars
from pair_counts import stacks

RECIPE = replace(DESI, forests=size(1500, tiny=150), z_quasar=(2.15, 2.9), pixel=1.6, noise=0, masked=0)
NEAR_QUASAR = SEPARATIONS[2:-2]


def measure(seed: int) -> dict[str, Array]:
    model = lyapx.flux_model(preset="desi", hcd_bias=0, proximity_strength=0).fiducial
    gases = [Gas(model), Gas(model, bounded=True), Gas(model, bounded=True, absorbers=True)]
    tracers, (gaussian, bounded, absorbed) = on_the_same_quasars(
        RECIPE, gases, tracers_per_forest=1.5, seed=seed
    )
    cross, auto = [], []
    for each in (gaussian, bounded):
        sums = stacks(each.forests, tracers, no_model, theta_edges=THETA, v_edges=NEAR_QUASAR)
        cross.append(sums[1].sum(axis=(0, 2)))
        auto.append(forest_pairs(each.forests, no_model)[0])

    delta = np.concatenate([forest.delta for forest in bounded.forests])
    z = redshift_of_velocity(np.concatenate([forest.velocity for forest in bounded.forests]))
    listed = np.concatenate(
        [
            np.broadcast_to(
                absorbed.absorbers.of(forest.id).transmission(forest.wavelength), forest.delta.shape
            )
            for forest in absorbed.forests
        ]
    )
    kept = listed > 0.8
    corrected = (1 + np.concatenate([forest.delta for forest in absorbed.forests]))[kept] / listed[kept] - 1
    flux = mean_flux(z) * (1 + delta)
    return {
        "cross": np.array(cross),
        "auto": np.array(auto),
        "skewness": skew(delta),
        "range": np.array([flux.min(), flux.max()]),
        "mean": np.array(corrected.mean() - delta.mean()),
    }


def ratios(sums: Array) -> list[str]:
    """Bounded over Gaussian in each bin, from (mocks, 2, bins)."""
    gaussian, bounded = sums[:, 0], sums[:, 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = bounded.sum(axis=0) / gaussian.sum(axis=0)
        scatter = np.std(bounded - ratio * gaussian, axis=0, ddof=1) / np.abs(gaussian.mean(axis=0))
    return [
        f"{value:.3f} ± {error:.3f}" for value, error in zip(ratio, scatter / np.sqrt(len(sums)), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=size(4, tiny=2))
    mocks = [measure(seed) for seed in range(1, parser.parse_args().mocks + 1)]
    found = {name: np.array([mock[name] for mock in mocks]) for name in mocks[0]}
    labels = ["0 (variance)", *(f"up to {edge:g}" for edge in THETA[1:])]
    write_table(
        "mock_gas",
        ["θ in radians", "Quasar × forest", "Forest × forest"],
        zip(labels, ["", *ratios(found["cross"])], ratios(found["auto"]), strict=True),
        figures={
            "mocks": len(mocks),
            "forests": RECIPE.forests,
            "skewness": f"{found['skewness'].mean():.1f}",
            "range": f"{found['range'].min():.3f} to {found['range'].max():.3f}",
            "mean": f"{found['mean'].mean():.4f} ± {found['mean'].std(ddof=1) / np.sqrt(len(mocks)):.4f}",
        },
    )


if __name__ == "__main__":
    main()
