"""Are b, β and the tracers' bias right on mocks with all contaminants, is χ²/ν 1, and do the null tests pass?

Each mock of configs/contaminated.ini goes through the commands lyapx-mock, -run, -fit and -null. Then
lyapx-combine adds them all, and the sum is fitted. Run it again with more --mocks to add to them.
The config's mocks are quiet. Those with DESI's noise say little of the parameters, and are not added.
"""

import argparse
import shutil
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from evidence import CHECKOUT, kept, size, write_table
from scipy.stats import kstest

import lyapx
from lyapx.files.config import load_config
from lyapx.files.config.words import quote
from lyapx.files.mock_deltas import MockFolder

CONFIG = CHECKOUT / "configs" / "contaminated.ini"
# Bins coarse enough to try a script in seconds.
TINY_KEYS = [
    "mock.z_quasar=2.3 2.5",
    "mock.patch_size=0.5",
    "bins.z=1.96 2.5",
    "bins.k_par=0 0.0005 0.001 0.002 0.004 0.006",
    "bins.theta=0 0.002 0.004 0.008 0.016",
    "bins.k_perp=0 200 600 2000",
]
DESI_NOISE = "mock.noise=0.69"  # 1.2 in a pixel of 0.8 Å
MAIN = ("bias", "beta", "tracer_bias")
OTHERS = (
    "hcd_bias",
    "uv_bias",
    "si3_bias",
    "si2_1190_bias",
    "si2_1193_bias",
    "si2_1260_bias",
    "c4_bias",
    "tracer_dispersion",
    "tracer_offset",
    "proximity_strength",
)


@dataclass(frozen=True)
class Fitted:
    """Values and errors by name, χ² and its degrees of freedom."""

    values: dict[str, float]
    errors: dict[str, float]
    chi2: float
    dof: int

    @classmethod
    def read(cls, path: Path) -> "Fitted":
        fit = lyapx.open(path)
        return cls(
            values=dict(zip(fit.names, fit.values, strict=True)),
            errors=dict(zip(fit.names, fit.errors, strict=True)),
            chi2=fit.chi2,
            dof=fit.dof,
        )


@dataclass(frozen=True)
class Measured:
    """One mock: its true values, its fit, and the test, statistic, χ², ν and p of its nulls.

    Attributes:
        widening: The jackknife's error of the amplitude over the Gaussian one, for each spectrum.
    """

    truth: dict[str, float]
    fit: Fitted
    nulls: list[tuple[str, str, float, int, float]]
    widening: dict[str, float]


def program(name: str) -> list[str]:
    return [sys.executable, str(CHECKOUT / "bin" / f"lyapx-{name}")]


def paths_in(folder: Path) -> list[str]:
    """The keys that put a mock and its run in a folder."""
    names = {
        "input.deltas": "deltas",
        "tracers.catalogue": "quasars.fits",
        "cuts.dla_catalogue": "dlas.fits",
        "output.directory": "out",
    }
    return [f"{key}={quote(str(folder / name).replace('$', '$$'))}" for key, name in names.items()]


def command(name: str, *arguments: object, log: Path) -> None:
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("a") as output:
        code = subprocess.call([*program(name), *map(str, arguments)], stdout=output, stderr=output)
    if code:
        raise SystemExit(f"lyapx-{name} failed:\n{log.read_text()[-2000:]}")


def keys_of(folder: Path) -> list[str]:
    return [*paths_in(folder), *size([], tiny=[*TINY_KEYS, "mock.forests=250"])]


def measure(folder: Path, seed: int, changes: list[str]) -> Measured:
    """Each command is run only once."""
    keys = [*keys_of(folder), *changes, f"mock.seed={seed}"]
    config, log = [CONFIG, *(f"--set={key}" for key in keys)], folder / "log.txt"
    steps = {
        "mock": [],
        "run": ["--stages=decompose,project,correlate"],
        "fit": [],
        "null": [f"--seed={seed}"],
    }
    for name, options in steps.items():
        kept(folder / f"{name}.pickle", partial(command, name, *config, *options, log=log))
    truth = MockFolder(load_config(CONFIG, keys).input.deltas[0]).truth()
    values = {name: getattr(truth, name) for name in (*MAIN, *OTHERS, "metal_beta", "c4_beta")}
    return Measured(
        truth=values,
        fit=Fitted.read(folder / "out" / "fit.h5"),
        nulls=read_nulls(folder / "out" / "null.h5"),
        widening=kept(folder / "widening.pickle", partial(widening, folder / "out" / "px.h5")),
    )


def widening(path: Path) -> dict[str, float]:
    """The jackknife's error of the amplitude of all pairs, over the Gaussian one, by spectrum."""

    def error(joint, spectrum: str) -> float:
        bands = joint.with_spectra(spectrum)
        return 1 / np.linalg.norm(bands.likelihood.whitened(bands.predicted(bands.source.model)))

    resampled, gaussian = (
        lyapx.open(path, spectra="joint", covariance=kind).without_p1d() for kind in ("jackknife", "gaussian")
    )
    return {name: error(resampled, name) / error(gaussian, name) for name in ("forest", "tracers")}


def read_nulls(path: Path) -> list[tuple[str, str, float, int, float]]:
    with h5py.File(path) as file:
        columns = [file[name].asstr()[()] for name in ("test", "statistic")]
        columns += [file[name][()] for name in ("chi2", "dof", "probability")]
    return list(zip(*columns, strict=True))


def fit_sum(work: Path, folders: list[Path], variants: dict[str, list[str]]) -> dict[str, Fitted]:
    """Fits to the sum of all the mocks' likelihoods, each with some keys."""
    total, log = work / "sum", work / "sum.txt"
    shutil.rmtree(total, ignore_errors=True)
    command("combine", *(folder / "out" for folder in folders), "-o", total, log=log)
    fits = {}
    for label, keys in variants.items():
        settings = [f"--set={key}" for key in [*keys_of(folders[0]), *keys]]
        command("fit", CONFIG, *settings, "--input", total / "px.h5", log=log)
        fits[label] = Fitted.read(total / "fit.h5")
    return fits


def with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def mean_and_error(values: list[float], style: str = ".3f") -> str:
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{np.mean(values):{style}} ± {error:{style}}"


def write_parameters(mocks: list[Measured], sums: dict[str, Fitted]) -> None:
    truth = mocks[0].truth

    def cell(fit: Fitted, name: str) -> str:
        return with_error(fit.values[name], fit.errors[name]) if name in fit.values else "fixed"

    def rms_pull(name: str) -> str:
        pulls = [(mock.fit.values[name] - truth[name]) / mock.fit.errors[name] for mock in mocks]
        return f"{np.sqrt(np.mean(np.square(pulls))):.2f}"

    rows = [
        [f"``{name}``", f"{truth[name]:.4g}", *(cell(fit, name) for fit in sums.values()), rms_pull(name)]
        for name in (*MAIN, *OTHERS)
    ]
    rows.append(["χ²/ν", "", *(f"{fit.chi2 / fit.dof:.3f}" for fit in sums.values())])
    preset = next(iter(sums.values()))
    pull = max(abs(preset.values[name] - truth[name]) / preset.errors[name] for name in MAIN)
    figures = {"pull": f"{pull:.1f}σ"}
    write_table("contaminated", ["Parameter", "Truth", *sums, "Rms pull of one mock"], rows, figures=figures)


def write_nulls(name: str, mocks: list[Measured]) -> None:
    by_statistic = defaultdict(list)
    for mock in mocks:
        for _, statistic, *result in mock.nulls:
            by_statistic[statistic].append(result)
    by_statistic["All"] = [result for results in by_statistic.values() for result in results]
    rows = []
    for statistic, results in by_statistic.items():
        chi2, dof, probability = np.transpose(results)
        rows.append(
            [
                statistic,
                len(results),
                mean_and_error(list(chi2 / dof), ".2f"),
                np.sum(probability < 0.05),
                f"{probability.min():.1g}",
                f"{kstest(probability, 'uniform').pvalue:.2g}",
            ]
        )
    header = ["Statistic", "Tests", "χ²/ν", "With p < 0.05", "Lowest p", "Uniform, by Kolmogorov–Smirnov"]
    reduced = [mock.fit.chi2 / mock.fit.dof for mock in mocks]
    # A few mocks can scatter less than chance gives.
    error = max(np.std(reduced), np.sqrt(2 / mocks[0].fit.dof)) / np.sqrt(len(mocks))
    figures = {
        "mocks": len(mocks),
        "chi2": f"{np.mean(reduced):.3f} ± {error:.3f}",
        "dof": mocks[0].fit.dof,
        "tests": rows[-1][1],
        "low": f"{rows[-1][3] / rows[-1][1]:.1%}",
        "uniform": rows[-1][-1],
    }
    for spectrum in ("forest", "tracers"):
        figures[f"{spectrum}_widening"] = mean_and_error([mock.widening[spectrum] for mock in mocks], ".2f")
    write_table(name, header, rows, figures=figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument(
        "--mocks", type=int, default=size(12, tiny=1), help="how many, with the seeds 1, 2, ..."
    )
    parser.add_argument("--desi-noise", action="store_true", help="in place of the config's")
    args = parser.parse_args()
    if args.mocks < 1:
        parser.error("--mocks must be at least 1")
    work, prefix = args.work.absolute(), "noisy" if args.desi_noise else "seed"
    # The two sets have different seeds, so that they share no field.
    seeds = np.arange(1, args.mocks + 1) + 100 * args.desi_noise
    folders = {int(seed): work / f"{prefix}{seed}" for seed in seeds}
    mocks = [measure(folder, seed, [DESI_NOISE] * args.desi_noise) for seed, folder in folders.items()]
    if args.desi_noise:
        return write_nulls("contaminated_desi_nulls", mocks)

    truth = mocks[0].truth
    known = [
        "fit.parameters=bias beta hcd_bias si3_bias si2_1190_bias si2_1193_bias si2_1260_bias sky_amplitude",
        "fit.tracer_parameters=tracer_bias tracer_dispersion tracer_offset",
        *(f"model.{name}={truth[name]}" for name in ("metal_beta", "c4_beta")),
    ]
    variants = {
        "``preset = desi``": [],
        "Fewer parameters": known,
        "Those, at all θ": [*known, "fit.theta=all"],
    }
    sums = kept(work / f"sum{args.mocks}.pickle", partial(fit_sum, work, list(folders.values()), variants))
    write_parameters(mocks, sums)
    write_nulls("contaminated_nulls", mocks)


if __name__ == "__main__":
    main()
