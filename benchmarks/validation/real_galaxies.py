"""CLAMATO's galaxies against its forests: the significance of their cross-spectrum, and their bias.

DATA holds the folders listed in docs/validation/real_data.rst.
"""

import argparse
from pathlib import Path

import numpy as np
from evidence import write_table
from real_px import BETA, K_MAX, SAMPLES, measure

import lyapx


def significance(bands, template):
    """Of the template's amplitude, in σ. χ² is a parabola in it."""
    minus, zero, plus = (bands.chi2(lambda *k, a=a: a * template.tracer_cross(*k)) for a in (-1, 0, 1))
    return (minus - plus) / 4 / np.sqrt((minus + plus) / 2 - zero)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder for the run")
    parser.add_argument("data", type=Path, metavar="DATA")
    args = parser.parse_args()
    folder, (_, *settings) = args.data.resolve() / "clamato", SAMPLES["clamato"]
    path = measure(folder, args.work.resolve(), *settings, f'tracers.catalogue="{folder / "galaxies.txt"}"')

    model = lyapx.flux_model(bias=-0.11, beta=BETA, tracer_bias=1.5)
    cross = lyapx.open(path, spectra="tracers").without_zero_modes().cut(K_MAX)
    joint = lyapx.open(path, spectra="joint").without_p1d().without_zero_modes().cut(K_MAX)
    fit = lyapx.fit(joint, ["bias", "tracer_bias"], model=model)
    (forest, galaxies), (forest_error, galaxy_error) = fit.values, fit.errors
    row = [
        f"{significance(cross, model):.1f}σ",
        f"{galaxies:.2f} ± {galaxy_error:.2f}",
        f"{forest:.3f} ± {forest_error:.3f}",
        f"{fit.chi2:.0f} / {fit.dof}",
    ]
    write_table("real_galaxies", ["Detection", "The galaxies' bias", "The forest's", "χ²/ν"], [row])


if __name__ == "__main__":
    main()
