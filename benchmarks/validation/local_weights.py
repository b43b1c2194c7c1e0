"""The Fisher matrix from local weights against the pairwise one, on mocks of patchy depth.

    python benchmarks/validation/local_weights.py WORK [--only boss desi fine sum]

The mock and its pairwise measurement take most of the time. They are kept in WORK, and reused.
"""

import argparse
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from lyapx.files.config import load_config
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

N_FORESTS = 5000
FINE_K_PAR = load_config(Path(__file__).parents[2] / "configs" / "paper_bao.ini").bins.k_par
CASES = {"boss": (BOSS, PAPER_K_PAR), "desi": (DESI, PAPER_K_PAR), "fine": (DESI, FINE_K_PAR)}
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


def kept(path, make):
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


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


def report(local, pairwise, model):
    power = predict(pairwise, model)
    power[0] = P1D_EXCESS * pairwise.fiducial[0]
    shifts = np.array(list(map(shift_in_sigma, local.fisher, pairwise.fisher, power)))
    worst = 1 + np.nanargmax(shifts[1:])
    print(f"  P1D: {shifts[0]:.3f}σ rms. Worst row of Px: {shifts[worst]:.3f}σ, {local.n_pairs[worst]} pairs")
    print("  every row:", *(f"{shift:.3f}" for shift in shifts))
    print(f"  the run's own check: {np.nanmax(local.fisher_error[1:]):.3f}σ in Px")

    ours, theirs = (np.einsum("ta,tab,tb->t", power, each.fisher, power) for each in (local, pairwise))
    p1d = P1D_EXCESS * (theirs[0] / ours[0] - 1) / (1 + P1D_EXCESS)
    print(
        f"  amplitude of Px {100 * (theirs[1:].sum() / ours[1:].sum() - 1):+.3f}%, of P1D {100 * p1d:+.4f}%"
    )

    ratios = np.concatenate(list(map(variance_ratios, local.fisher, pairwise.fisher)))
    print(f"  variance of the gradient over F: mean {ratios.mean():.3f}, largest {ratios.max():.1f}")
    print(
        f"  bands measured: {local.inverse_fisher[1].sum()}, and pairwise {pairwise.inverse_fisher[1].sum()}"
    )
    pulls = [jackknife_pulls(each, model) for each in (local, pairwise)]
    print(f"  rms of (Px − truth) / error_jackknife: {pulls[0]:.3f}, and pairwise {pulls[1]:.3f}")
    for kind in ("gaussian", "jackknife"):
        spectra = [Spectrum.of(SpectrumSource(each, model, kind)).without_p1d() for each in (local, pairwise)]
        found = [f"{spectrum.chi2(model) / spectrum.dof:.3f} ({spectrum.dof})" for spectrum in spectra]
        print(f"  χ²/ν of the truth, {kind}: {found[0]}, and pairwise {found[1]}")


def compare(case, work):
    (recipe, k_par), model = CASES[case], default_flux_power()
    survey = PatchySurvey(replace(recipe, forests=N_FORESTS), seed=1)
    name = "boss" if recipe is BOSS else "desi"
    forests = kept(work / f"{name}_forests.pickle", lambda: mock_forests(survey, model, continuum_error=0.1))

    def measured(fisher):
        accuracy = replace(PRESETS["default"], fisher=fisher)
        return measure(forests, Bands(PAPER_Z, k_par), PAPER_THETA, accuracy=accuracy, signal=model)

    print(f"{case}: {N_FORESTS} forests")
    pairwise = kept(work / f"{case}_pairwise.pickle", lambda: measured("pairwise"))
    report(measured("local"), pairwise, model)


def coherent_part(n_surveys=16, n_forests=600):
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
    print(f"sum: rows to θ = {theta}, in σ")
    print(f"  one survey of {n_forests}, rms:", np.sqrt(np.mean(single**2, axis=0)).round(3))
    print(
        f"  the sum of {n_surveys}:", np.round(list(map(shift_in_sigma, *np.sum(fishers, axis=0), power)), 3)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("--only", nargs="+", choices=[*CASES, "sum"], default=[*CASES, "sum"])
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        for case in args.only:
            if case == "sum":
                coherent_part()
            else:
                compare(case, args.work)


if __name__ == "__main__":
    main()
