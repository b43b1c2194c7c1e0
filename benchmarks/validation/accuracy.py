"""The largest errors of the presets' gradient and Fisher matrix, against brute force.

With no argument, on the short invented forests of the tests, against tests/dense.py. With the folder of
reference results, on real BOSS forests, against answers that were made outside lyapx.
"""

import argparse
import runpy
import sys
import tempfile
from pathlib import Path

from evidence import CHECKOUT, size, write_table

from lyapx.files.config import load_config
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.driver import measure
from lyapx.runtime.world import World
from lyapx.stages import pipeline

sys.path.append(str(CHECKOUT / "tests"))

import dense
from dense_forests import BANDS, CASES, THETA, basis, make_forests, p1d, reference

KINDS = {
    "log": "Logarithmic pixels",
    "linear": "Linear pixels",
    "per pixel": "A resolution for each pixel",
    "matrix": "A skewed resolution matrix",
    "templates": "A template",
}
RUNS = [("boss_p1d", "default"), ("boss_p1d", "exact"), ("boss_tracers", "default")]
SPECTRA = {"boss_p1d": "Forests", "boss_tracers": "Tracers × forests"}


def cells(errors):
    return [f"{error:.5f}" for error in errors]


def against_dense():
    rows = []
    for kind, order, noise in size(CASES, tiny=CASES[:1]):
        forests = make_forests(kind, order, noise)
        sums = reference().sums(forests, THETA)
        rows.append([KINDS[kind], "none" if order is None else order, noise])
        for preset in ("default", "exact"):
            options = {"p1d": p1d, "accuracy": PRESETS[preset], "basis": basis(preset), "limit_k": False}
            result = measure(forests, BANDS, THETA, **options)
            errors = dense.worst_errors(result.gradient, result.fisher, *sums, len(BANDS.z))
            rows[-1].append(", ".join(cells(errors)))
    write_table("accuracy_dense", ["Forests", "Continuum order", "Noise", "``default``", "``exact``"], rows)


def against_reference(folder):
    worst_errors = runpy.run_path(str(folder / "compare.py"))["worst_errors"]
    rows = []
    for name, preset in size(RUNS, tiny=RUNS[:1]):
        with tempfile.TemporaryDirectory() as work:
            config = load_config(
                folder / f"{name}.ini", [f'output.directory="{work}"', f"accuracy.preset={preset}"]
            )
            pipeline.run(config, World(), ("decompose", "project", "correlate"))
            errors = worst_errors(Path(work) / "px.h5", folder / f"{name}.h5")
        rows.append([SPECTRA[name], f"``{preset}``", *cells(errors)])
    write_table("accuracy_real", ["Spectrum", "Preset", "Gradient", "Fisher matrix"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "reference", type=Path, nargs="?", help="with boss_p1d.ini, its answer and compare.py"
    )
    if folder := parser.parse_args().reference:
        against_reference(folder)
    else:
        against_dense()


if __name__ == "__main__":
    main()
