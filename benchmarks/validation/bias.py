"""The paper's table of b and β, from P3D and P3D′ of a BOSS-like mock on the paper's bins.

Give the config of a finished run on a mock, such as configs/paper_boss.ini: its [model] is the truth. Or give
a folder, to make a mock there whose truth is not the fiducial, with many realisations on one geometry.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import lyapx
from lyapx.files.config import load_config
from lyapx.files.models import flux_power

TRUTH = {"bias": -0.12, "beta": 1.65}
CUTS = (0.02, 0.01, 0.005)  # s/km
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
    folder.mkdir(parents=True, exist_ok=True)
    config = folder / "bias.ini"
    config.write_text(CONFIG.format(forests=forests, realisations=realisations, seed=seed))
    if not (folder / "deltas").exists():
        command("mock", config, *(f"--set=model.{name}={value}" for name, value in TRUTH.items()))
    command("run", config, "--stages", "decompose,project,correlate")
    command("combine", folder / "run", "--output", folder / "sum")


def print_row(label, spectrum, truth):
    result = lyapx.fit(spectrum, tuple(TRUTH))
    cells = (
        f"{value:.4f} ± {error:.4f} ({(value - truth.parameters[name]) / error:+.1f}σ)"
        for name, value, error in zip(result.names, result.values, result.errors, strict=True)
    )
    print(label, *cells, f"{spectrum.chi2(truth):.0f} ({spectrum.dof})", sep="  ", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a config, or a folder; a finished one is reused")
    parser.add_argument("--forests", type=int, default=3000)
    parser.add_argument("--realisations", type=int, default=48)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if args.path.is_file():
        whole, truth = lyapx.open(args.path), flux_power(load_config(args.path).model)
    else:
        if not (args.path / "sum" / "px.h5").exists():
            measure(args.path, args.forests, args.realisations, args.seed)
        whole, truth = lyapx.open(args.path / "sum"), lyapx.flux_model(**TRUTH)
    print(whole.source.measurement.n_pairs[0], "forests;", whole.source.describe())
    for name, spectrum in (("P1D", whole.select(theta=0)), ("Px", whole.without_p1d())):
        print(f"{name}: χ² of the truth {spectrum.chi2(truth):.0f} ({spectrum.dof})")
    print("bands  P1D  k̃ max  b  β  χ² of the truth (dof)")
    for label, cross in (("yes", whole), ("no ", whole.without_p1d())):
        p3d = cross.convert("p3d").without_zero_modes()
        for name, spectrum in (("P3D ", p3d), ("P3D′", p3d.convert("polar"))):
            for k_max in CUTS:
                print_row(f"{name}  {label}  {k_max:<5}", spectrum.cut(k_max), truth)


if __name__ == "__main__":
    main()
