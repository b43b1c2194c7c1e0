"""Px and the forest's bias from the real forests of CLAMATO and eBOSS, beside published values.

DATA holds the folders listed in docs/validation/real_data.rst.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from evidence import CHECKOUT, TINY, size, write_table

import lyapx
from lyapx.files.config import parse_config
from lyapx.files.px import read_px
from lyapx.maths.inference.prediction import predict
from lyapx.runtime.world import World
from lyapx.stages import pipeline

CONFIG = """
[bins]
k_par = 0 0.0004 0.0008 0.0012 0.0018 0.0027 0.004 0.006 0.009
k_par_limit = none
[errors]
regions = 20
"""
SAMPLES = {
    "clamato": (
        "CLAMATO",
        "bins.z=2.0 2.3 2.6",
        "bins.theta=0 0.0002 0.0004 0.0007 0.001 0.0015 0.0023 0.0035 0.005",
    ),
    "eboss_p1d": (
        "eBOSS",
        "bins.z=1.93 2.3 2.7 3.2",
        "bins.theta=0 0.001 0.0015 0.0023 0.0035 0.005 0.008",
        "input.noise_calibration=diff",
    ),
}
# The rows of θ bins that each panel of the figure joins.
PANELS = {"clamato": ((1, 2, 3), (4, 5), (6, 7, 8)), "eboss_p1d": ((1, 2), (3, 4), (5, 6))}
K_MAX, Z, BETA, EVOLUTION = 0.0041, 2.25, 1.4, 2.9
# b (1 + β), its error, and the redshift: arXiv:1104.5244 and 1504.06656.
SLOSAR, BLOMQVIST = (-0.336, 0.012, 2.25), (-0.374, 0.007, 2.3)
# The prior that ForestFlow derives from DESI DR1's P1D: b, its error, and the redshift, with β = 1.416.
FORESTFLOW = (-0.124, 0.007, 2.33)
COLOURS = "#0072B2", "#D55E00", "#009E73"


def at_pivot(value, error, z):
    return np.array([value, error]) * ((1 + Z) / (1 + z)) ** EVOLUTION


def measure(deltas, out, *settings):
    short = size([], tiny=["cuts.rest_frame=1160 1200", "input.min_pixels=10", "errors.regions=4"])
    config = parse_config(
        CONFIG, [f'input.deltas="{deltas}"', f'output.directory="{out}"', *settings, *short]
    )
    pipeline.run(config, World(), ("decompose", "project", "correlate"), force=False)
    return out / "px.h5"


def fit_bias(path, model, covariance="gaussian"):
    return lyapx.fit(
        lyapx.open(path, covariance=covariance).without_p1d().without_zero_modes().cut(K_MAX),
        ["bias"],
        model=model,
    )


def joining(measurement, rows, model):
    """(N_k, T, P) the weights that take bands to Px at Z, in the mean of some rows.

    The bands (T, P) of `model` say how Px changes with z and among the rows.
    """
    n_z, n_k = measurement.bands.shape
    shape = model.reshape(-1, n_z, n_k)[rows, :, 2]
    at_z = [np.interp(Z, measurement.bands.z, each) for each in shape]
    shape /= np.average(at_z, weights=measurement.n_pairs[rows])
    design = np.array([np.kron(each[:, None], np.eye(n_k)) for each in shape])
    weighted = design.mT @ measurement.fisher[rows]
    weights = np.zeros((n_k, *model.shape))
    weights[:, rows] = (np.linalg.pinv(np.sum(weighted @ design, axis=0)) @ weighted).transpose(1, 0, 2)
    return weights


def draw_sample(axes, name, path, theories):
    """`theories` holds the P3D of each curve, by its label and line style. The first is the best fit."""
    measurement, spectrum = read_px(path), lyapx.open(path, covariance="gaussian", keep_last=True)
    expected = {key: predict(measurement, theory) for key, theory in theories.items()}
    # A zero sum adds the same to every prediction.
    shape = next(iter(expected.values())) - predict(measurement, np.zeros((1, 1, 1)))
    bands = np.einsum("tab,tb->ta", measurement.inverse_fisher[0], measurement.gradient)
    k = measurement.bands.k_par
    shown = (k > 0) & (k <= K_MAX)
    for axis, rows in zip(axes, map(list, PANELS[name]), strict=True):
        weights = joining(measurement, rows, shape)[shown].reshape(shown.sum(), -1)
        on_measured = weights[:, spectrum.measured.ravel()]
        error = np.sqrt(np.diag(on_measured @ spectrum.covariance @ on_measured.T))
        axis.axhline(0, color="0.75", lw=0.8)
        axis.errorbar(k[shown], weights @ bands.ravel(), error, fmt="o", ms=4, color="k", label="measured")
        for ((label, style), curve), colour in zip(expected.items(), COLOURS, strict=True):
            axis.plot(k[shown], weights @ curve.ravel(), style, color=colour, label=label)
        low, high = 60 * np.degrees(measurement.theta_edges[[rows[0] - 1, rows[-1]]])
        pairs = measurement.n_pairs[rows].sum()
        axis.set_title(f"{SAMPLES[name][0]}, {low:.1f}′–{high:.1f}′, {pairs} pairs", fontsize=10)
    axes[0].set_ylabel(rf"$P_\times$ at z = {Z:g} [km/s]")


def draw(results, from_p1d, path):
    boss = lyapx.flux_model(bias=at_pivot(*BLOMQVIST)[0] / 2.39, beta=1.39)
    figure, grid = plt.subplots(2, 3, figsize=(10, 5.8), sharex=True, sharey="row", layout="constrained")
    for axes, (name, (result, best)) in zip(grid, results.items(), strict=True):
        theories = {
            ("best fit of b", "-"): best,
            ("b and β of BOSS DR11", "--"): boss,
            ("b and β from DESI's P1D, with contaminants", ":"): from_p1d,
        }
        draw_sample(axes, name, result, theories)
    for axis in grid[-1]:
        axis.set(xlabel=r"$k_\parallel$ [s/km]", xticks=[0, 0.002, 0.004])
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder for the runs")
    parser.add_argument("data", type=Path, metavar="DATA")
    args = parser.parse_args()
    plain = lyapx.flux_model(beta=BETA)
    contaminated = lyapx.flux_model(preset="eboss", sky_amplitude=0.0)

    def cells(value, error, beta=BETA):
        return f"{value:.3f} ± {error:.3f}", f"{value * (1 + beta):.3f} ± {error * (1 + beta):.3f}"

    rows, clean_rows, results, figures = [], [], {}, {}
    for name, (label, *settings) in SAMPLES.items():
        path = measure(args.data.resolve() / name, args.work.resolve() / name, *settings)
        fit, clean = fit_bias(path, plain), fit_bias(path, contaminated)
        rows.append([label, *cells(fit.values[0], fit.errors[0]), f"{fit.chi2:.0f} / {fit.dof}"])
        bias = at_pivot(clean.values[0], clean.errors[0], contaminated.z_pivot)
        clean_rows.append(
            [
                f"{label}, less absorbers and metals",
                *cells(*bias, contaminated.beta),
                f"{clean.chi2:.0f} / {clean.dof}",
            ]
        )
        prior, width = at_pivot(*FORESTFLOW)
        figures[f"{name}_clean_sigmas"] = f"{abs(bias[0] - prior) / np.hypot(bias[1], width):.1f}"
        results[name] = path, plain.updated(**fit.parameters)
        figures[name] = cells(fit.values[0], fit.errors[0])[0]
        figures[f"{name}_sigmas"] = (
            f"{abs(fit.values[0] * (1 + BETA) - at_pivot(*BLOMQVIST)[0]) / (fit.errors[0] * (1 + BETA)):.1f}"
        )
    for label, value in (
        ("BOSS, first year (Slosar et al. 2011)", SLOSAR),
        ("BOSS DR11 (Blomqvist et al. 2015)", BLOMQVIST),
    ):
        rows.append([label, "", "{:.3f} ± {:.3f}".format(*at_pivot(*value))])
    clean_rows.append(["DESI DR1 P1D (ForestFlow's prior)", cells(*at_pivot(*FORESTFLOW))[0]])
    write_table(
        "real_data_bias", ["At z = 2.25", "b", "b (1 + β)", "χ²/ν"], rows + clean_rows, figures=figures
    )
    draw(results, contaminated, (args.work if TINY else CHECKOUT / "docs/validation") / "real_data_px.png")


if __name__ == "__main__":
    main()
