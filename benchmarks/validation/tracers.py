"""Do the tracers' bias, offset and dispersion come back from mocks, and is the joint χ²/ν 1?

Each mock has its own sky, and gets its covariance from its own data and a model that is not the truth.
"""

import argparse
import logging
import pickle
import sys
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import tracer_scatter as scatter

import lyapx
from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.mocks import BOSS, Recipe
from lyapx.maths.uncertainty.covariance import tracer_jackknife_error

K_PAR = np.array([0, 3, 6, 10, 15, 22, 31, 42, 56, 75]) * 1e-4
KINDS = ("fisher", "gaussian", "jackknife")


@dataclass(frozen=True)
class Survey:
    recipe: Recipe
    tracers_per_forest: float
    truth: dict[str, float]
    z: tuple[float, ...]
    theta: np.ndarray


COARSE = replace(BOSS, pixel=150.0, resolution=(100.0, 130.0))
SURVEYS = {
    "quasars": Survey(
        recipe=replace(COARSE, forests=1500, density=60, noise=0.2, z_quasar=(2.15, 2.9)),
        tracers_per_forest=1.5,
        truth={"tracer_bias": 4.5, "tracer_offset": 150.0, "tracer_dispersion": 400.0},
        z=(2.0, 2.35, 2.7),
        theta=np.array([0, 0.8, 1.6, 2.8, 4.5, 7, 11, 17, 25, 36, 50]) * 1e-3,
    ),
    "galaxies": Survey(
        recipe=replace(COARSE, forests=240, density=1600, noise=0.4, z_quasar=(2.1, 2.9)),
        tracers_per_forest=4.0,
        truth={"tracer_bias": 2.0, "tracer_offset": -150.0, "tracer_dispersion": 250.0},
        z=(2.05, 2.3, 2.55),
        theta=np.array([0, 0.3, 0.6, 1, 1.6, 2.5, 3.7, 5.2]) * 1e-3,
    ),
}


def simulate(name, seed, folder):
    """One measured mock. The folder, if there is one, keeps it for the next call."""
    path = folder and folder / f"{name}-{seed}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    survey = SURVEYS[name]
    theory = default_flux_power().updated(**survey.truth)
    mock = scatter.weighted_mock(
        survey.recipe, theory, tracers_per_forest=survey.tracers_per_forest, seed=seed
    )
    result = scatter.measured(mock, theory, Bands(np.array(survey.z), K_PAR), survey.theta)
    if path:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(result))
    return result


def squared_pulls(mock, kind):
    """Figures of one mock whose mean should be 1."""
    joint, figures = scatter.joint_spectrum(mock, kind), {}
    for name, spectrum in {"joint": joint, "forests": joint.forest, "tracers": joint.tracers}.items():
        chi2, dof = scatter.chi2_and_dof(spectrum, mock)
        figures[f"χ²/ν, {name}"] = chi2 / dof
    for name, spectrum in {"tracers": joint.tracers, "joint": joint}.items():
        figures[f"Amplitude at each k∥, {name}"] = np.mean(scatter.amplitude_pulls(spectrum, mock) ** 2)
    score, fisher = scatter.score_and_fisher(joint.without_p1d(), mock)
    figures["The five parameters"] = score @ np.linalg.solve(fisher, score) / len(score)
    return figures


def stored_errors(mock):
    """The mean squared pull of `power` in px.h5, for each of its two errors."""
    tracers = mock.measurement.tracers
    deviation = tracers.power - mock.tracer_bands.reshape(tracers.shape)
    errors = {
        "error": tracers.error,
        "error_jackknife": tracer_jackknife_error(mock.measurement, scatter.START),
    }
    # The last band in k∥ also holds the power beyond it.
    return {name: np.nanmean((deviation / error)[..., :-1] ** 2) for name, error in errors.items()}


def mean_and_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def print_errors(mocks):
    table = defaultdict(list)
    for kind in KINDS:
        figures = [squared_pulls(mock, kind) for mock in mocks]
        for name in figures[0]:
            table[name].append(mean_and_error([each[name] for each in figures]))
    print(f"{'Mean squared pull':32}" + "".join(f"{kind:>17}" for kind in KINDS))
    for name, cells in table.items():
        print(f"{name:32}" + "".join(f"{cell:>17}" for cell in cells))
    stored = [stored_errors(mock) for mock in mocks]
    for name in stored[0]:
        print(f"{'tracers/' + name:32}{mean_and_error([each[name] for each in stored]):>17}")


def print_all_mocks(mocks, kind):
    """The maximum of the product of all the likelihoods, by one Newton step from the truth."""
    spectra = [scatter.joint_spectrum(mock, kind).without_p1d() for mock in mocks]
    scores, fishers = map(np.array, zip(*map(scatter.score_and_fisher, spectra, mocks), strict=True))
    covariance = np.linalg.inv(fishers.sum(axis=0))
    shift = covariance @ scores.sum(axis=0)
    # What each mock adds to the shift gives an error that does not rely on the covariance.
    contributions = (scores - fishers @ shift) @ covariance
    from_scatter = np.sqrt(len(mocks) * np.var(contributions, axis=0, ddof=1))
    print(f"{'All mocks, ' + kind:20}{'truth':>10}{'found':>10}{'scatter':>10}{'quoted':>10}")
    for i, name in enumerate(scatter.STEPS):
        truth, quoted = mocks[0].theory.parameter(name).value, np.sqrt(covariance[i, i])
        print(f"{name:20}{truth:10.4g}{truth + shift[i]:10.4g}{from_scatter[i]:10.2g}{quoted:10.2g}")


def print_each_mock(mocks):
    """What lyapx.fit finds in each mock, from the default model."""
    spectra = [scatter.joint_spectrum(mock, "gaussian").without_p1d() for mock in mocks]
    fits = [lyapx.fit(each, list(scatter.STEPS), model=default_flux_power()) for each in spectra]
    values = np.array([fit.values for fit in fits])
    errors = np.array([np.sqrt(np.diag(fit.covariance)) for fit in fits])
    print(f"{'Each mock':20}{'mean':>24}{'rms pull':>10}")
    for i, name in enumerate(scatter.STEPS):
        pulls = (values[:, i] - mocks[0].theory.parameter(name).value) / errors[:, i]
        print(f"{name:20}{mean_and_error(values[:, i]):>24}{np.sqrt(np.mean(pulls**2)):10.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("survey", choices=SURVEYS)
    parser.add_argument("--mocks", type=int, default=16, help="how many, with the seeds 1, 2, ...")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the measured mocks for the next call")
    parser.add_argument("--only-simulate", action="store_true", help="fill that folder, and stop")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    mocks = [simulate(args.survey, seed, args.keep) for seed in range(1, args.mocks + 1)]
    if not args.only_simulate:
        print(f"{len(mocks)} mocks, ν = {scatter.joint_spectrum(mocks[0], 'fisher').dof}")
        print_errors(mocks)
        for kind in "gaussian", "fisher":
            print_all_mocks(mocks, kind)
        # The dense galaxies' cross-power is not quite the theory's, so only its deviations can be fitted.
        if args.survey == "quasars":
            print_each_mock(mocks)
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
