"""Do the tracers' bias, offset and dispersion come back from mocks, and is the joint χ²/ν 1?

Each mock has its own sky, and gets its covariance from its own data and a model that is not the truth.

    python benchmarks/validation/tracers.py WORK quasars|galaxies

The measured mocks are kept in WORK, so a run that was stopped goes on where it was.
"""

import argparse
import logging
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from evidence import kept, size, write_table

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import tracer_scatter as scatter

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import Bands
from lyapx.maths.mocks import BOSS, Recipe
from lyapx.maths.uncertainty.covariance import tracer_jackknife_error

K_PAR = np.array([0, 3, 6, 10, 15, 22, 31, 42, 56, 75]) * 1e-4
KINDS = ("fisher", "gaussian", "jackknife")


@dataclass(frozen=True)
class Survey:
    n_mocks: int
    recipe: Recipe
    tracers_per_forest: float
    truth: dict[str, float]
    z: tuple[float, ...]
    theta: np.ndarray


COARSE = replace(BOSS, pixel=150.0, resolution=(100.0, 130.0))
SURVEYS = {
    "quasars": Survey(
        n_mocks=size(12, tiny=2),
        recipe=replace(
            COARSE, forests=size(6000, tiny=120), pixel=200.0, density=60, noise=0.2, z_quasar=(2.15, 2.9)
        ),
        tracers_per_forest=1.5,
        truth={"tracer_bias": 4.5, "tracer_offset": 150.0, "tracer_dispersion": 400.0},
        z=(2.0, 2.35, 2.7),
        theta=np.array([0, 0.8, 1.6, 2.8, 4.5, 7, 11, 17, 25, 36, 50]) * 1e-3,
    ),
    "galaxies": Survey(
        n_mocks=size(8, tiny=2),
        recipe=replace(COARSE, forests=size(240, tiny=60), density=1600, noise=0.4, z_quasar=(2.1, 2.9)),
        tracers_per_forest=4.0,
        truth={"tracer_bias": 2.0, "tracer_offset": -150.0, "tracer_dispersion": 250.0},
        z=(2.05, 2.3, 2.55),
        theta=np.array([0, 0.3, 0.6, 1, 1.6, 2.5, 3.7, 5.2]) * 1e-3,
    ),
}


def simulate(survey, seed):
    """One measured mock."""
    theory = default_flux_power().updated(**survey.truth)
    mock = scatter.weighted_mock(
        survey.recipe, theory, tracers_per_forest=survey.tracers_per_forest, seed=seed
    )
    return scatter.measured(mock, theory, Bands(np.array(survey.z), K_PAR), survey.theta)


def squared_pulls(mock, kind):
    """Figures of one mock whose mean should be 1."""
    joint, figures = scatter.joint_spectrum(mock, kind), {}
    for name, spectrum in {"joint": joint, "forests": joint.forest, "tracers": joint.tracers}.items():
        chi2, dof = scatter.chi2_and_dof(spectrum, mock)
        figures[f"χ²/ν, {name}"] = chi2 / dof
    figures["Amplitude at each k∥"] = np.mean(scatter.amplitude_pulls(joint, mock) ** 2)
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


def table_of_errors(name, mocks):
    by_kind = {kind: [squared_pulls(mock, kind) for mock in mocks] for kind in KINDS}
    cells = {
        quantity: {kind: mean_and_error([each[quantity] for each in by_kind[kind]]) for kind in KINDS}
        for quantity in by_kind["fisher"][0]
    }
    stored = [stored_errors(mock) for mock in mocks]
    write_table(
        f"tracers_{name}_errors",
        ["Mean square", *(f"``{kind}``" for kind in KINDS)],
        [[quantity, *row.values()] for quantity, row in cells.items()],
        figures={
            "mocks": len(mocks),
            "chi2": cells["χ²/ν, joint"]["gaussian"],
            **{dataset: f"{np.mean([each[dataset] for each in stored]):.2f}" for dataset in stored[0]},
        },
    )


def table_of_parameters(name, mocks):
    """The maximum of the product of all the likelihoods, by one Newton step from the truth."""
    spectra = [scatter.joint_spectrum(mock, "gaussian").without_p1d() for mock in mocks]
    scores, fishers = map(np.array, zip(*map(scatter.score_and_fisher, spectra, mocks), strict=True))
    covariance = np.linalg.inv(fishers.sum(axis=0))
    shift = covariance @ scores.sum(axis=0)
    # What each mock adds to the shift gives an error that does not rely on the covariance.
    contributions = (scores - fishers @ shift) @ covariance
    from_scatter = np.sqrt(len(mocks) * np.var(contributions, axis=0, ddof=1))
    rows = []
    for parameter, change, error, quoted in zip(
        scatter.STEPS, shift, from_scatter, np.sqrt(np.diag(covariance)), strict=True
    ):
        truth, digits = (
            mocks[0].theory.parameter(parameter).value,
            max(0, 1 - int(np.floor(np.log10(quoted)))),
        )
        found = f"{truth + change:.{digits}f} ± {error:.{digits}f}"
        rows.append([f"``{parameter}``", f"{truth:g}", found, f"{quoted:.{digits}f}"])
    write_table(f"tracers_{name}_fit", ["Parameter", "Truth", "Found", "Quoted error"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("survey", choices=SURVEYS)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    survey = SURVEYS[args.survey]
    mocks = [
        kept(args.work / f"{args.survey}-{seed}.pickle", partial(simulate, survey, seed))
        for seed in range(1, survey.n_mocks + 1)
    ]
    table_of_errors(args.survey, mocks)
    table_of_parameters(args.survey, mocks)


if __name__ == "__main__":
    main()
