"""The Fisher matrix from local weights against the pairwise one, on mocks of patchy depth.

    python benchmarks/validation/local_weights.py WORK

The pairwise measurements take most of the time, in proportion to their pairs. They are kept in WORK.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from bao_bins import bao_config
from evidence import kept, size, write_table

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.local.checks import shift_in_sigma
from lyapx.maths.inference.prediction import predict
from lyapx.maths.inference.px_likelihood import last_bands
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.mocks import BOSS, DESI, InventedSurvey, mock_forests
from lyapx.maths.uncertainty.covariance import jackknife_error

N_FORESTS = size(2500, tiny=100)
# Up to the BAO angle. Wider rows hold most of the pairs, and so of the cost.
THETA = PAPER_THETA[PAPER_THETA < 0.03]
CASES = {
    "BOSS-like": (BOSS, size(Bands(PAPER_Z, PAPER_K_PAR), tiny=bao_config().bins.bands)),
    "DESI-like, fine k∥": (DESI, bao_config().bins.bands),
}
P1D_EXCESS = 0.2


class PatchySurvey(InventedSurvey):
    """The rms of ln(noise) over the sky is 0.4, in patches of 1.4°."""

    def load(self, rows):
        return [
            replace(
                forest, noise=forest.noise * np.exp(1.6 * np.sin(128 * forest.ra) * np.sin(128 * forest.dec))
            )
            for forest in super().load(rows)
        ]


def variance_ratios(fisher, true_fisher):
    """The variance of the gradient over what `fisher` claims, in each principal direction."""
    scale, values, vectors = scaled_eigh(fisher)
    whitening = vectors * reciprocal(scale)[:, None] / np.sqrt(values)
    return np.linalg.eigvalsh(whitening.T @ true_fisher @ whitening)


def jackknife_pulls(measurement, model):
    """Over the bands of Px but the last in k∥, which absorbs the power beyond it."""
    pulls = (measurement.power - measurement.on_nodes(predict(measurement, model))) / jackknife_error(
        measurement, model
    )
    return np.sqrt(np.nanmean(np.where(last_bands(measurement), np.nan, pulls)[1:] ** 2))


def has_same_pairs(local, pairwise):
    """(T, P) whether a band's gradient is the pairwise one, as judged from a few realisations.

    Where pairs only graze a band, local weights leave them out of both g and F. The closest pairs are summed
    exactly and stay, so such a band is right, but its F cannot be compared with that of all pairs.
    """
    difference = np.mean((local.realisations - pairwise.realisations) ** 2, axis=0)
    return difference <= 0.01 * np.einsum("taa->ta", pairwise.fisher)


def comparison(local, pairwise, model):
    """A column of the table, by the labels of its rows."""
    power = predict(pairwise, model)
    power[0] = P1D_EXCESS * pairwise.fiducial[0]
    same = has_same_pairs(local, pairwise)
    comparable = np.where(same[:, :, None] & same[:, None, :], local.fisher, 0.0)
    shifts = np.array(list(map(shift_in_sigma, comparable, pairwise.fisher, power)))
    ours, theirs = (np.einsum("ta,tab,tb->t", power, each.fisher, power) for each in (local, pairwise))
    ratios = np.concatenate(list(map(variance_ratios, comparable, pairwise.fisher)))

    def of_both(statistic, style):
        return ", ".join(format(statistic(each), style) for each in (local, pairwise))

    def reduced_chi2(kind, measurement):
        spectrum = Spectrum.of(SpectrumSource(measurement, model, kind)).without_p1d()
        return spectrum.chi2(model) / spectrum.dof

    return {
        "Forests": N_FORESTS,
        "Largest θ, rad": f"{THETA[-1]:.3f}",
        "Shift of the worst row of Px, σ": f"{np.nanmax(shifts[1:]):.3f}",
        "The run's own estimate of it, ``fisher_error``": f"{np.nanmax(local.fisher_error[1:]):.3f}",
        "Shift of P1D, σ": f"{shifts[0]:.3f}",
        "Amplitude of Px": f"{theirs[1:].sum() / ours[1:].sum() - 1:+.3%}",
        "Amplitude of P1D": f"{P1D_EXCESS * (theirs[0] / ours[0] - 1) / (1 + P1D_EXCESS):+.4%}",
        "Variance of the gradient over F, mean of all directions": f"{ratios.mean():.3f}",
        "The same, in the worst direction": f"{ratios.max():.1f}",
        "Bands measured: local, pairwise": of_both(lambda each: each.inverse_fisher[1].sum(), "d"),
        "Of the first, those without all their pairs": np.sum(local.inverse_fisher[1] & ~same),
        "χ²/ν of the true Px, ``gaussian``: local, pairwise": of_both(
            partial(reduced_chi2, "gaussian"), ".3f"
        ),
        "The same, ``jackknife``": of_both(partial(reduced_chi2, "jackknife"), ".3f"),
        "rms of (Px − truth) / ``error_jackknife``: local, pairwise": of_both(
            partial(jackknife_pulls, model=model), ".2f"
        ),
    }


def compare(recipe, bands):
    model, survey = default_flux_power(), PatchySurvey(replace(recipe, forests=N_FORESTS), seed=1)
    forests = mock_forests(survey, model, continuum_error=0.1, realisations=4)
    options = {"basis": decompose(bands, PRESETS["default"]), "signal": model}
    local, pairwise = (
        measure(forests, bands, THETA, accuracy=replace(PRESETS["default"], fisher=fisher), **options)
        for fisher in ("local", "pairwise")
    )
    return comparison(local, pairwise, model)


def coherent_part(n_surveys, n_forests):
    """A random error keeps its size in σ when surveys are added up. A coherent one grows with the signal."""
    model, bands = default_flux_power(), Bands(np.array([2.0, 2.2, 2.4, 2.62]), PAPER_K_PAR[:9])
    theta = np.array([0, 0.002, 0.004, 0.012])
    recipe = replace(BOSS, forests=n_forests, density=60, pixel=200.0, noise=0.25, z_quasar=(2.15, 2.6))
    local = replace(PRESETS["default"], longest_cell=250.0, fisher="local")
    # With the default cuts, the pairwise matrix has coherent errors of its own at the last z node.
    tight = replace(local, e_min=1e-4, subspace_tolerance=1e-3, fisher="pairwise")
    methods, fishers = [(accuracy, decompose(bands, accuracy)) for accuracy in (local, tight)], []
    for seed in range(n_surveys):
        forests = PatchySurvey(recipe, seed).load(np.arange(n_forests))
        both = [measure(forests, bands, theta, accuracy=accuracy, basis=basis) for accuracy, basis in methods]
        fishers.append([each.fisher for each in both])
    power = predict(both[1], model)
    power[0] = P1D_EXCESS * both[1].fiducial[0]
    single = np.array([list(map(shift_in_sigma, *pair, power)) for pair in fishers])
    single = np.sqrt(np.mean(single**2, axis=0))
    summed = np.array(list(map(shift_in_sigma, *np.sum(fishers, axis=0), power)))
    # In the closest pairs, single² = random² + coherent² / n_surveys, and summed² = random² + coherent².
    coherent = np.sqrt(max(summed[1] ** 2 - single[1] ** 2, 0) * n_surveys / (n_surveys - 1))
    rows = [
        [f"One survey of {n_forests} forests", *(f"{x:.3f}" for x in single)],
        [f"The sum of {n_surveys} surveys", *(f"{x:.3f}" for x in summed)],
    ]
    in_dr2 = coherent * np.sqrt(800_000 / (n_surveys * n_forests))
    return rows, {"coherent": f"{coherent:.2f}σ", "dr2": f"{in_dr2:.1f}σ"}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a scratch folder")
    work = parser.parse_args().work
    columns = [kept(work / f"{name[:4]}.pickle", partial(compare, *case)) for name, case in CASES.items()]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    write_table("local_weights", ["", *CASES], rows)
    rows, figures = kept(work / "sum.pickle", partial(coherent_part, size(16, tiny=2), size(600, tiny=60)))
    header = ["Shift, σ", "P1D", "θ < 0.002", "0.002 – 0.004", "0.004 – 0.012"]
    write_table("local_weights_sum", header, rows, figures=figures)


if __name__ == "__main__":
    main()
