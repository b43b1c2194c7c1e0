"""CPU time, memory and disk on the paper's bins, beside the yardstick and picca's pair counting.

    python benchmarks/speed.py WORK [--picca ENV/bin/picca_cf.py] [--only boss ranks ...]

Each part prints its figures as it ends. All parts take about an hour, and need 8 GB in WORK.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import fitsio
import numpy as np
from harness import Timing, disk_bytes, timed
from scipy.spatial import KDTree

from lyapx.files.spectra import read_index
from lyapx.maths.estimator.geometry import chord, unit_vectors
from lyapx.maths.theory.cosmology import Cosmology

MOCKS = {
    "boss": "survey = boss\nforests = 3000",
    "small": "survey = boss\nforests = 1000",
    "desi": "survey = desi\nforests = 6000",
    "matrices": "survey = desi\nforests = 6000\nresolution_matrix = yes",
}
PICCA_FORESTS = 200


def lyapx(command: str, *arguments: object) -> list[object]:
    return [sys.executable, "-m", f"lyapx.commands.{command}", *arguments]


class Case:
    """One mock, and runs on it."""

    def __init__(self, work: Path, name: str) -> None:
        self.name, self.folder = name, work / name
        self.config, self.deltas, self.out = (self.folder / part for part in ("run.ini", "deltas", "out"))
        if not self.config.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            draft = self.folder / "draft.ini"
            draft.write_text(f"[input]\ndeltas = deltas\n[output]\ndirectory = out\n[mock]\n{MOCKS[name]}\n")
            timed(lyapx("mock", draft), self.folder / "mock.log")
            draft.rename(self.config)
        lengths = []
        for path in sorted(self.deltas.glob("*.fits")):
            with fitsio.FITS(path) as file:
                lengths += [np.count_nonzero(table["IVAR"][:]) for table in file[1:]]
        self.n_forests, self.pixels = len(lengths), np.mean(lengths)
        # The yardstick is the mean over the survey's own sizes.
        self.sizes = np.quantile(lengths, (np.arange(6) + 0.5) / 6).astype(int).tolist()

    def run(self, stages: str, *options: object, sampled: bool = True) -> Timing:
        command = lyapx("run", self.config, "--force", "--stages", stages, *options)
        return timed(command, self.folder / f"{stages}.log", self.sizes if sampled else ())

    def yardsticks(self, timing: Timing) -> float:
        return timing.cpu / self.n_forests / timing.yardstick

    def report(self, label: str, *timings: Timing) -> None:
        parts = " + ".join(f"{self.yardsticks(timing):.2f}" for timing in timings)
        seconds = sum(timing.cpu for timing in timings) / self.n_forests
        print(
            f"{self.name}, {label}: {parts} = {sum(map(self.yardsticks, timings)):.2f} yardsticks of "
            f"{1e3 * timings[-1].yardstick:.1f} ms; {1e3 * seconds:.0f} ms "
            f"per forest; {max(timing.memory for timing in timings) / 1e9:.2f} GB"
        )


def main_run(case: Case, picca: Path | None) -> None:
    """The four stages, the forecast of --dry-run, and picca on the same files."""
    decompose, project, correlate = (case.run(stage) for stage in ("decompose", "project", "correlate"))
    case.report("project + correlate", project, correlate)
    disk, convert = disk_bytes(case.out), case.run("convert")
    print(
        f"  {case.n_forests} forests of {case.pixels:.0f} pixels, {disk / case.n_forests / 1e6:.3f} MB each"
    )
    print(f"  decompose {decompose.cpu:.1f} CPU s, convert {convert.cpu:.1f} CPU s")
    text = subprocess.run(
        lyapx("run", case.config, "--dry-run"), capture_output=True, text=True, check=True
    ).stdout
    cpu, gigabytes, memory = map(float, re.findall(r"total +(\S+) +(\S+)\nMemory: (\S+)", text)[0])
    stages = decompose, project, correlate
    print(
        f"  --dry-run over measured: CPU {cpu / sum(stage.cpu for stage in stages):.2f}, memory "
        f"{1e9 * memory / max(stage.memory for stage in stages):.2f}, disk {1e9 * gigabytes / disk:.2f}"
    )
    if picca is not None and case.name != "matrices":
        for rebin in (1, 3):
            theirs = picca_yardsticks(case, picca, rebin)
            ratio = theirs / (case.yardsticks(project) + case.yardsticks(correlate))
            print(f"  picca_cf, {rebin} pixel(s) in a bin: {theirs:.1f} yardsticks, {ratio:.2f} times ours")


def write_for_picca(source: Path, target: Path, rebin: int) -> list[fitsio.FITSHDR]:
    """The first forests of a file, with the CONT column that picca_cf needs, and `rebin` pixels in a bin."""
    headers = []
    with fitsio.FITS(source) as old, fitsio.FITS(target, "rw", clobber=True) as new:
        for table in old[1 : PICCA_FORESTS + 1]:
            rows = table.read()
            rows = rows[: len(rows) // rebin * rebin]
            names = {"LOGLAM", "LAMBDA", "DELTA", "WEIGHT"} & set(rows.dtype.names)
            columns = {name: rows[name].reshape(-1, rebin).mean(axis=1, dtype=float) for name in names}
            headers.append(table.read_header())
            cards = {key: headers[-1][key] for key in ("LOS_ID", "RA", "DEC", "Z")}
            new.write(columns | {"CONT": np.ones(len(rows) // rebin)}, header=cards)
    return headers


def picca_yardsticks(case: Case, picca: Path, rebin: int) -> float:
    """picca_cf's cost per forest: timed on part of one file, without its start-up, and scaled by pairs."""
    subset = case.folder / "subset"
    subset.mkdir(exist_ok=True)
    source = max(case.deltas.glob("*.fits"), key=lambda path: path.stat().st_size)
    headers = write_for_picca(source, subset / "delta-0.fits.gz", rebin)
    command = [picca, "--in-dir", subset, "--out", case.folder / "cf.fits", "--nproc", 1, "--no-project"]
    start_up, whole = (
        timed([*command, "--nspec", count], case.folder / "picca.log", case.sizes)
        for count in (10, len(headers))
    )
    catalogue = read_index(case.out).catalogue
    # picca pairs forests within 200 Mpc/h across the line of sight, at the lowest redshift.
    radius = chord(200 / Cosmology(0.315).comoving_distance(1.96))

    def pairs(ra: object, dec: object) -> int:
        tree = KDTree(unit_vectors(np.asarray(ra), np.asarray(dec)))
        return (tree.count_neighbors(tree, radius) - tree.n) // 2

    timed_pairs = pairs([header["RA"] for header in headers], [header["DEC"] for header in headers])
    per_pair, all_pairs = (whole.cpu - start_up.cpu) / timed_pairs, pairs(catalogue["ra"], catalogue["dec"])
    print(f"  picca_cf: {1e3 * per_pair:.3f} ms for each of {timed_pairs} pairs; the survey has {all_pairs}")
    return per_pair * all_pairs / case.n_forests / whole.yardstick


def unlimited(work: Path) -> None:
    """All k∥ bands at all angles."""
    case = Case(work, "small")
    case.run("decompose")
    settings = "--set", "bins.k_par_limit=none"
    case.report("k_par_limit = none", case.run("project"), case.run("correlate", *settings))


def two_ranks(work: Path) -> None:
    """Wall time on two ranks against one. The machine must be otherwise idle."""
    case = Case(work, "boss")
    (case.out / "p3d.h5").unlink(missing_ok=True)
    case.run("decompose")
    one, two = case.run("project,correlate"), case.run("project,correlate", "-n", 2, sampled=False)
    case.report(f"one command, {disk_bytes(case.out) / case.n_forests / 1e6:.3f} MB each", one)
    print(
        f"  {one.wall:.0f} s on one rank, {two.wall:.0f} s on two: {one.wall / two.wall:.2f} times as fast. "
        f"CPU {one.cpu:.0f} and {two.cpu:.0f} s"
    )


def main() -> None:
    parts = ["boss", "desi", "matrices", "none", "ranks"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("--picca", type=Path, help="picca_cf.py, in an environment of its own")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for part in args.only:
        if part in MOCKS:
            main_run(Case(args.work, part), args.picca)
        else:
            (unlimited if part == "none" else two_ranks)(args.work)


if __name__ == "__main__":
    main()
