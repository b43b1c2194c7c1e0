"""CPU time, memory and disk on the paper's bins, beside the yardstick and picca's pair counting.

    python benchmarks/speed.py WORK [--picca ENV/bin/picca_cf.py] [--small DELTAS] [--only boss ranks ...]

Each part prints its figures as it ends. The default parts take 20 minutes and 3 GB in WORK. `ranks_quarter`
takes 10 minutes, and `full`, all of BOSS, 20 minutes and 7 GB. The machine must be otherwise idle.
"""

import argparse
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import fitsio
import numpy as np
from harness import Timing, disk_bytes, timed
from scipy.spatial import KDTree

from lyapx.files.config import load_config
from lyapx.files.hdf5 import read_header
from lyapx.files.spectra import read_index
from lyapx.maths.sphere import chord, unit_vectors
from lyapx.maths.theory.cosmology import Cosmology

MOCKS = {
    "boss": "survey = boss\nforests = 6000",
    "desi": "survey = desi\nforests = 6000",
    "matrices": "survey = desi\nforests = 6000\nresolution_matrix = yes",
    "coarse": "survey = desi\nforests = 6000\npixel = 2.4\nnoise = 0.7",
    "quasars": "survey = desi\nforests = 6000\n[tracers]\ncatalogue = quasars.fits",
    "full": "survey = boss\nforests = 134386",
    "tenth": "survey = boss\nforests = 13439",
    "quarter": "survey = boss\nforests = 33597",
}
# How many forests picca is timed on, by the number of pixels in a bin.
PICCA_FORESTS = {1: 200, 3: 600}
BAO_CONFIG = Path(__file__).parents[1] / "configs" / "paper_bao.ini"
# Other bins, as settings. The last are those of configs/paper_bao.ini.
OTHER_BINS = {
    "k_par_limit = none": ["bins.k_par_limit=none"],
    "100 θ bins": ["bins.theta=0 log(0.0002, 0.0667, 100)"],
    "24 fine k∥ nodes": [f"bins.k_par={load_config(BAO_CONFIG).typed('bins.k_par')}"],
}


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
        for path in sorted(self.deltas.glob("*.fits"))[:8]:
            with fitsio.FITS(path) as file:
                lengths += [np.count_nonzero(table["IVAR"][:]) for table in file[1:]]
        self.n_forests, self.pixels = int(re.findall(r"forests = (\d+)", MOCKS[name])[0]), np.mean(lengths)
        # The yardstick is the mean over the survey's own sizes.
        self.sizes = np.quantile(lengths, (np.arange(6) + 0.5) / 6).astype(int).tolist()

    def run(self, stages: str, *options: object, sampled: bool = True) -> Timing:
        command = lyapx("run", self.config, "--force", "--stages", stages, *options)
        return timed(command, self.folder / f"{stages}.log", self.sizes if sampled else ())

    def yardsticks(self, timing: Timing) -> float:
        return timing.cpu / self.n_forests / timing.yardstick

    def measure(self, label: str, *options: object) -> Timing:
        """Time project + correlate as one command, and print that with the disk of all three stages."""
        shutil.rmtree(self.out, ignore_errors=True)
        self.decompose = self.run("decompose", *options, sampled=False)
        timing = self.run("project,correlate", *options)
        seconds = read_header(self.out / "px.h5").timings
        megabytes = disk_bytes(self.out) / self.n_forests / 1e6
        print(
            f"{self.name}, {label}: {self.yardsticks(timing):.2f} yardsticks of {1e3 * timing.yardstick:.1f} "
            f"ms; {1e3 * timing.cpu / self.n_forests:.1f} ms and {megabytes:.4f} MB for each forest; "
            f"{timing.cpu / 60:.1f} CPU minutes; {timing.memory / 1e9:.2f} GB; "
            f"project is {seconds['project'] / (seconds['project'] + seconds['correlate']):.0%} of the time"
        )
        return timing


def main_run(case: Case, picca: Path | None) -> None:
    """The four stages, the forecast of --dry-run, and picca on the same files."""
    timing, disk = case.measure("the paper's bins"), disk_bytes(case.out)
    print(f"  {case.n_forests} forests of {case.pixels:.0f} pixels; decompose {case.decompose.cpu:.1f} CPU s")
    if case.name not in ("boss", "desi"):
        return
    print(f"  convert {case.run('convert', sampled=False).cpu:.1f} CPU s")
    text = subprocess.run(
        lyapx("run", case.config, "--dry-run"), capture_output=True, text=True, check=True
    ).stdout
    cpu, gigabytes, memory = map(float, re.findall(r"total +(\S+) +(\S+)\nMemory: (\S+)", text)[0])
    print(
        f"  --dry-run over measured: CPU {cpu / (case.decompose.cpu + timing.cpu):.2f}, memory "
        f"{1e9 * memory / timing.memory:.2f}, disk {1e9 * gigabytes / disk:.2f}"
    )
    for rebin in PICCA_FORESTS if picca else ():
        theirs = picca_yardsticks(case, picca, rebin)
        ratio = theirs / case.yardsticks(timing)
        print(f"  picca_cf, {rebin} pixel(s) in a bin: {theirs:.1f} yardsticks, {ratio:.2f} times ours")


def write_for_picca(source: Path, target: Path, rebin: int) -> list[fitsio.FITSHDR]:
    """The first forests of a file, with the CONT column that picca_cf needs, and `rebin` pixels in a bin."""
    headers = []
    with fitsio.FITS(source) as old, fitsio.FITS(target, "rw", clobber=True) as new:
        for table in old[1 : PICCA_FORESTS[rebin] + 1]:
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


def other_bins(work: Path) -> None:
    """What the bins cost."""
    case = Case(work, "boss")
    for label, settings in OTHER_BINS.items():
        case.measure(label, *(f"--set={setting}" for setting in settings))


def with_tracers(work: Path) -> None:
    """All four stages with 1.5 quasars for each forest, against the same forests with none."""
    case, timings = Case(work, "quasars"), []
    for settings in ([], ["--set=tracers.catalogue=none"]):
        shutil.rmtree(case.out, ignore_errors=True)
        timings.append(case.run("decompose,project,correlate,convert", *settings))
        cpu, memory = timings[-1].cpu, timings[-1].memory
        print(f"  {cpu:.0f} CPU s, {disk_bytes(case.out) / 1e6:.0f} MB on disk, {memory / 1e9:.2f} GB")
    with_them, without = map(case.yardsticks, timings)
    print(f"tracers: {with_them:.2f} yardsticks against {without:.2f}: {with_them / without - 1:.0%} more")


def two_ranks(work: Path, name: str) -> None:
    """Wall time on two ranks against one."""
    case = Case(work, name)
    one = case.measure("one rank")
    two = case.run("project,correlate", "-n", 2, sampled=False)
    print(
        f"  {one.wall:.0f} s on one rank, {two.wall:.0f} s on two: {one.wall / two.wall:.2f} times as fast. "
        f"CPU {one.cpu:.0f} and {two.cpu:.0f} s"
    )


def full_survey(work: Path) -> None:
    """All of BOSS on two ranks, and the memory of a rank against that for a tenth of the area."""
    tenth, full = (Case(work, name).measure("two ranks", "-n", 2) for name in ("tenth", "full"))
    print(f"  memory of a rank: {full.memory / tenth.memory:.2f} times that for a tenth of the area")


def small_run(work: Path, deltas: Path) -> None:
    """lyapx-run and lyapx-fit with the default bins, the second time that they are used."""
    config = work / "small.ini"
    config.write_text(f'[input]\ndeltas = "{deltas.absolute()}"\n[output]\ndirectory = small\n')
    for _ in range(2):
        shutil.rmtree(work / "small", ignore_errors=True)
        run, fit = (timed(lyapx(command, config), work / "small.log") for command in ("run", "fit"))
    print(f"{deltas.name}: lyapx-run {run.cpu:.1f} + lyapx-fit {fit.cpu:.1f} = {run.cpu + fit.cpu:.1f} CPU s")


def main() -> None:
    surveys = ["boss", "desi", "matrices", "coarse"]
    others = {
        "bins": other_bins,
        "tracers": with_tracers,
        "ranks": partial(two_ranks, name="tenth"),
        "ranks_quarter": partial(two_ranks, name="quarter"),
        "full": full_survey,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("--picca", type=Path, help="picca_cf.py, in an environment of its own")
    parser.add_argument("--small", type=Path, help="delta files of a few dozen forests, to time start-up on")
    parser.add_argument("--only", nargs="*", choices=[*surveys, *others], default=[*surveys, "bins", "ranks"])
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    args.work.mkdir(parents=True, exist_ok=True)
    if args.small:
        small_run(args.work, args.small)
    for part in args.only:
        if part in surveys:
            main_run(Case(args.work, part), args.picca)
        else:
            others[part](args.work)


if __name__ == "__main__":
    main()
