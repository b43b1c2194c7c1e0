"""Do the quoted errors match the scatter of many realisations of one survey?

Each realisation gets its own covariance, from its own data, starting from a model that is not the truth.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from evidence import kept, size, write_table

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from patchy_scatter import BiasFit

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import PAPER_THETA, Bands
from lyapx.maths.estimator import driver
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.mocks import DESI, mock_forests
from lyapx.maths.uncertainty.covariance import KINDS, jackknife_error

RECIPE = replace(DESI, forests=size(1500, tiny=80), z_quasar=(2.15, 2.9))
REALISATIONS = size(100, tiny=2)
BANDS = Bands(np.array([2.0, 2.3, 2.6]), np.array([0, 2, 4, 7, 10, 15, 22, 33, 50, 75]) * 1e-4)
THETA = np.r_[0, PAPER_THETA[2::2]]
K_PERP = [0, 60, 120, 240, 450, 800, 1500, 3000]
K_MAX = 0.005  # s/km, of the fits
TRUTH = default_flux_power()
FIDUCIAL = TRUTH.updated(bias=-0.12, beta=1.0, bias_evolution=2.0)
# The ranges that are pooled.
RANGES = {
    "px": (
        "theta",
        {
            "P1D": (0, 0),
            "Px, θ < 0.003": (1e-6, 0.003),
            "Px, θ 0.003–0.015": (0.003, 0.015),
            "Px, θ > 0.015": (0.015, 1),
        },
    ),
    "p3d": ("k_perp", {"P3D, k⊥ < 200": (0, 200), "P3D, k⊥ > 200": (200, np.inf)}),
}
K_RANGES = {"low k∥": (0, 8e-4), "mid k∥": (8e-4, 3e-3), "high k∥": (3e-3, 1)}


def simulate():
    """One measurement per realisation."""
    forests = mock_forests(RECIPE, TRUTH, seed=1, realisations=REALISATIONS, continuum_error=0.1)
    # As for a real survey, which is larger than these.
    accuracy = replace(PRESETS["default"], fisher="local")
    return driver.measure_realisations(forests, BANDS, THETA, count=REALISATIONS, accuracy=accuracy)


def analyse(measurement, kind, bias_fit):
    """For each quantity, its deviation from the truth and its error; χ² and ν; and the bands' labels."""
    cross = Spectrum.of(SpectrumSource(measurement, FIDUCIAL, kind))
    pairs = cross.without_p1d()
    p3d, fitted = pairs.convert("p3d", k_perp=K_PERP), pairs.without_zero_modes().cut(K_MAX)
    found = {each.kind: (each.power - each.expected(TRUTH), each.error) for each in (cross, p3d)}
    found["fit"] = bias_fit(fitted.likelihood)
    for name, each in ("Px", cross), ("P3D", p3d), ("fitted bands", fitted):
        found[f"χ²/ν, {name}"] = each.chi2(TRUTH), each.dof
    return found, {each.kind: each.labels for each in (cross, p3d)}


def pooled(deviation, error, chosen):
    """Scatter about the truth over rms error, as an rms over the chosen bands, and its standard error."""
    ratios = deviation / np.sqrt(np.mean(error**2, axis=0))
    squares = np.mean(ratios[:, chosen & np.isfinite(ratios).all(axis=0)] ** 2, axis=1)
    return np.sqrt(squares.mean()), squares.std() / (2 * np.sqrt(squares.mean() * len(squares)))


def by_range(kind, deviation, error, labels):
    """Scatter over error in each pool of bands."""
    axis, ranges = RANGES[kind]

    def within(name, limits):
        return (labels[name] >= limits[0]) & (labels[name] <= limits[1])

    pools = {
        f"{name}, {k_name}": within(axis, limits) & within("k_par", k_limits)
        for name, limits in ranges.items()
        for k_name, k_limits in K_RANGES.items()
    }
    measured = np.isfinite(deviation / error).all(axis=0)
    return {name: pooled(deviation, error, pool) for name, pool in pools.items() if (pool & measured).any()}


def column(measurements, kind, bias_fit):
    """Every figure for one covariance, each with its standard error."""
    results, labels = zip(*(analyse(each, kind, bias_fit) for each in measurements), strict=True)
    stacked = {name: np.array([each[name] for each in results]).swapaxes(0, 1) for name in results[0]}
    figures = {}
    for space in RANGES:
        figures |= by_range(space, *stacked.pop(space), labels[0][space])
    deviation, error = stacked.pop("fit")
    for name, chosen in zip(("b", "β"), np.eye(2, dtype=bool), strict=True):
        figures[name] = pooled(deviation, error, chosen)
    scatter = 100 * deviation[:, 0].std() / abs(TRUTH.bias)
    figures["Scatter of b, per cent"] = scatter, scatter / np.sqrt(2 * len(deviation))
    for name, (chi2, dof) in stacked.items():
        figures[name] = np.mean(chi2 / dof), np.std(chi2 / dof) / np.sqrt(len(chi2))
    return figures


def stored_errors(measurements):
    """The same for `power` and `error_jackknife` as px.h5 holds them."""
    first = measurements[0]
    cross = Spectrum.of(SpectrumSource(first, FIDUCIAL, "fisher"))
    deviation = np.array([each.power for each in measurements]) - cross.expected(TRUTH)
    return by_range(
        "px", deviation, np.array([jackknife_error(each, TRUTH) for each in measurements]), cross.labels
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder that keeps the finished pieces")
    work = parser.parse_args().work
    measurements = kept(work / "measurements.pkl", simulate)
    bias_fit = BiasFit(Predictor(measurements[0]), TRUTH.updated)
    columns = {
        kind: kept(work / f"{kind}.pkl", lambda kind=kind: column(measurements, kind, bias_fit))
        for kind in KINDS
    }
    columns["error_jackknife"] = stored_errors(measurements)
    rows = []
    for name, (_, noise) in columns["gaussian"].items():
        style = ".3f" if name.startswith("χ²") else ".2f"
        cells = [format(each[name][0], style) if name in each else "" for each in columns.values()]
        rows.append([name, *cells, format(noise, style)])
    write_table(
        "errors_kinds",
        ["Quantity", *(f"``{name}``" for name in columns), "Noise"],
        rows,
        figures={kind: f"{columns[kind]['χ²/ν, Px'][0]:.2f}" for kind in ("fisher", "gaussian")},
    )


if __name__ == "__main__":
    main()
