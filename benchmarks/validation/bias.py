"""The paper's table of b and β, from P3D and P3D′ of a BOSS-like mock on the paper's bins.

Give the config of a finished run on a mock, such as configs/paper_boss.ini: its [model] is the truth. Or give
a folder, to make a mock there whose truth is not the fiducial, with many realisations on one geometry.
"""

import argparse
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from bao_bins import TINY_BINS
from evidence import kept, size, write_table

import lyapx
from lyapx.files.config import load_config
from lyapx.files.models import flux_power

TRUTH = {"bias": -0.12, "beta": 1.65}
CUTS = size((0.02, 0.01, 0.005), tiny=(0.005,))  # s/km
# The paper's errors on b and β at each cut, by bands and use of P1D. It has 40 mocks, so they are times √40.
PAPER_ERRORS = {
    ("P3D", "yes"): {0.02: "0.0003, 0.007", 0.01: "0.0011, 0.025", 0.005: "0.0013, 0.027"},
    ("P3D′", "yes"): {0.02: "0.0003, 0.007", 0.01: "0.0011, 0.025", 0.005: "0.0013, 0.029"},
    ("P3D", "no"): {0.02: "0.0012, 0.025", 0.01: "0.0012, 0.026", 0.005: "0.0013, 0.028"},
    ("P3D′", "no"): {0.02: "0.0013, 0.027", 0.01: "0.0013, 0.028", 0.005: "0.0014, 0.030"},
}
HEADER = ["Bands", "P1D", "k̃ max", "b", "β", "χ² (dof)"]

CONFIG = """
[input]
deltas = deltas
[output]
directory = run
[mock]
survey = boss
forests = {forests}
realisations = {realisations}
continuum_error = 0.1
seed = {seed}
"""


def command(name, *arguments):
    subprocess.run([sys.executable, "-m", f"lyapx.commands.{name}", *map(str, arguments)], check=True)


def measure(folder, forests, realisations, seed):
    """Make the mock, measure it, and add its realisations."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    config = folder / "bias.ini"
    config.write_text(CONFIG.format(forests=forests, realisations=realisations, seed=seed))
    command("mock", config, *(f"--set=model.{name}={value}" for name, value in TRUTH.items()))
    bins = [f"--set={setting}" for setting in size([], tiny=TINY_BINS)]
    command("run", config, "--stages", "decompose,project,correlate", *bins)
    command("combine", folder / "run", "--output", folder / "sum")


def analyses(whole, truth):
    """The rows of the paper's table, and the figures that go with them."""
    rows, pulls = [], []
    for has_p1d, cross in (("yes", whole), ("no", whole.without_p1d())):
        p3d = cross.convert("p3d").without_zero_modes()
        for kind, spectrum in (("P3D", p3d), ("P3D′", p3d.convert("polar"))):
            for k_max in CUTS:
                bands = spectrum.cut(k_max)
                result = lyapx.fit(bands, tuple(TRUTH))
                pulls.append((result.values - [truth.parameters[name] for name in TRUTH]) / result.errors)
                cells = map("{:.4f} ± {:.4f} ({:+.1f}σ)".format, result.values, result.errors, pulls[-1])
                rows.append([kind, has_p1d, k_max, *cells, f"{bands.chi2(truth):.0f} ({bands.dof})"])
    figures = {
        "forests": f"{whole.source.measurement.n_pairs[0]:,}",
        "worst": f"{max(abs(pull).max() for pull in pulls):.1f}σ",
    }
    for name, spectrum in (("p1d", whole.select(theta=0)), ("px", whole.without_p1d())):
        figures[name] = f"{spectrum.chi2(truth):.0f} for {spectrum.dof}"
    return rows, figures


def paper_table(config):
    """For a finished run on a mock, whose [model] is the truth."""
    rows, figures = analyses(lyapx.open(config), flux_power(load_config(config).model))
    rows = [[*row, PAPER_ERRORS[row[0], row[1]][row[2]]] for row in rows]
    write_table("bias_paper", [*HEADER, "The paper's errors"], rows, figures=figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a config, or a scratch folder")
    parser.add_argument("--forests", type=int, default=size(3000, tiny=100))
    parser.add_argument("--realisations", type=int, default=size(24, tiny=2))
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if args.path.is_file():
        return paper_table(args.path)
    folder = args.path / f"{args.realisations}x{args.forests}-seed{args.seed}"
    kept(folder / "done.pickle", partial(measure, folder, args.forests, args.realisations, args.seed))
    rows, figures = analyses(lyapx.open(folder / "sum"), lyapx.flux_model(**TRUTH))
    figures["mock"] = f"{args.realisations} realisations of {args.forests} forests"
    write_table("bias_other_truth", HEADER, rows, figures=figures)


if __name__ == "__main__":
    main()
