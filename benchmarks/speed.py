"""CPU time, memory and disk on the paper's bins, beside the yardstick and picca's pair counting.

    python benchmarks/speed.py WORK surveys       # a BOSS-like and a DESI-like mock, and quasars
    python benchmarks/speed.py WORK settings      # other pixels and bins
    python benchmarks/speed.py WORK picca ENV/bin/picca_cf.py
    python benchmarks/speed.py WORK small DELTAS  # the start-up, on a few dozen forests

The parts share their mocks and timings, which take 3 GB in WORK. The machine must be otherwise idle.
"""

import argparse
import configparser
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import fitsio
import numpy as np
from harness import Timing, disk_bytes, processor, timed
from scipy.spatial import KDTree

from lyapx.files.hdf5 import read_header
from lyapx.maths.sphere import chord, unit_vectors
from lyapx.maths.theory.cosmology import Cosmology

sys.path.append(str(Path(__file__).with_name("validation")))
from bao_bins import TINY_BINS, bao_config
from evidence import CHECKOUT, kept, size, write_table

FORESTS = size(6000, tiny=60)
# Changes to configs/paper_boss.ini.
MOCKS = {
    "boss": ["convert.also=none"],
    "desi": ["convert.also=none", "mock.survey=desi", "tracers.catalogue=quasars.fits"],
    "matrices": ["mock.survey=desi", "mock.resolution_matrix=yes"],
    "coarse": ["mock.survey=desi", "mock.pixel=2.4", "mock.noise=0.7"],
}
SURVEYS = {"boss": "BOSS-like", "desi": "DESI-like"}
NO_TRACERS = "--set=tracers.catalogue=none"
# How many forests picca is timed on, by the number of pixels in a bin.
PICCA_FORESTS = size({1: 200, 3: 600}, tiny={3: 60})
CORES_OF_A_NODE = 128  # Perlmutter's


def lyapx(command: str, *arguments: object) -> list[object]:
    return [sys.executable, "-m", f"lyapx.commands.{command}", *arguments]


def node_hours(cpu_seconds: float) -> str:
    return f"{cpu_seconds / 3600 / CORES_OF_A_NODE:.2g}"


@dataclass(frozen=True)
class Cost:
    """One run. `main` is project and correlate as one command, and `disk` the bytes up to px.h5."""

    forests: int
    decompose: Timing
    main: Timing
    project_share: float
    disk: int

    @property
    def milliseconds(self) -> float:
        return 1e3 * self.main.cpu / self.forests

    @property
    def yardsticks(self) -> float:
        return self.main.cpu / self.forests / self.main.yardstick

    def column(self) -> dict[str, str]:
        """The cells that every table of costs has, by their labels."""
        return {
            "CPU for each forest, ms": f"{self.milliseconds:.1f}",
            "Node-hours for a million forests": node_hours(1e3 * self.milliseconds),
            "Yardsticks for each forest": f"{self.yardsticks:.2f}",
            "Disk for each forest, MB": f"{self.disk / self.forests / 1e6:.3f}",
            "Peak memory of a rank, GB": f"{self.main.memory / 1e9:.2f}",
        }


def write_columns(name: str, columns: dict[str, dict[str, object]], **figures: object) -> None:
    labels = dict.fromkeys(label for column in columns.values() for label in column)
    rows = [[label, *(column.get(label, "") for column in columns.values())] for label in labels]
    write_table(name, ["", *columns], rows, figures=figures)


class Case:
    """One mock, and runs on it. Its config is configs/paper_boss.ini with some `settings`."""

    def __init__(self, folder: Path, settings: list[str], n_forests: int = FORESTS) -> None:
        self.folder, self.n_forests = folder, n_forests
        self.config, self.deltas, self.out = (folder / part for part in ("run.ini", "deltas", "out"))
        self.mock = kept(folder / "mock.pickle", partial(self._make, settings))
        lengths = []
        for path in sorted(self.deltas.glob("*.fits"))[:8]:
            with fitsio.FITS(path) as file:
                lengths += [np.count_nonzero(table["IVAR"][:]) for table in file[1:]]
        self.pixels = np.mean(lengths)
        # The yardstick is the mean over the survey's own sizes.
        self.sizes = np.quantile(lengths, (np.arange(6) + 0.5) / 6).astype(int).tolist()

    def _make(self, settings: list[str]) -> Timing:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        config = configparser.ConfigParser(inline_comment_prefixes="#")
        config.read(CHECKOUT / "configs" / "paper_boss.ini", encoding="utf-8")
        own = ["input.deltas=deltas", "output.directory=out", f"mock.forests={self.n_forests}"]
        for setting in [*own, *size([], tiny=TINY_BINS), *settings]:
            section, key, value = re.split("[.=]", setting, maxsplit=2)
            config.read_dict({section: {key: value}})
        with self.config.open("w", encoding="utf-8") as file:
            config.write(file)
        return timed(lyapx("mock", self.config), self.folder / "mock.log")

    def positions(self) -> tuple[list[float], list[float]]:
        """RA and declination of every forest."""
        headers = []
        for path in self.deltas.glob("*.fits"):
            with fitsio.FITS(path) as file:
                headers += [table.read_header() for table in file[1:]]
        return [header["RA"] for header in headers], [header["DEC"] for header in headers]

    def run(self, stages: str, *options: object, sampled: bool = False) -> Timing:
        command = lyapx("run", self.config, "--force", "--stages", stages, *options)
        return timed(command, self.folder / f"{stages}.log", self.sizes if sampled else ())

    def measure(self, *options: object) -> Cost:
        shutil.rmtree(self.out, ignore_errors=True)
        decompose = self.run("decompose", *options)
        main = self.run("project,correlate", *options, sampled=True)
        seconds = read_header(self.out / "px.h5").timings
        share = seconds["project"] / (seconds["project"] + seconds["correlate"])
        return Cost(self.n_forests, decompose, main, share, disk_bytes(self.out))

    def all_stages(self, label: str, *options: object) -> tuple[Cost, Timing]:
        """The cost up to px.h5, and that of convert. They are kept under the label."""
        return kept(
            self.folder / f"{label}.pickle", lambda: (self.measure(*options), self.run("convert", *options))
        )


def warm_up(work: Path) -> None:
    """Fill the cache of compiled code, which the first run on a machine pays for."""
    Case(work / "warm", [*MOCKS["desi"], *TINY_BINS, "accuracy.fisher=local"], 60).all_stages("all")


def survey_column(case: Case) -> dict[str, object]:
    """The four stages, and the forecast of --dry-run."""
    cost, convert = case.all_stages("forests", NO_TRACERS)
    command = lyapx("run", case.config, "--dry-run", NO_TRACERS)
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    cpu, gigabytes, memory = map(float, re.findall(r"total +(\S+) +(\S+)\nMemory: (\S+)", text)[0])
    return cost.column() | {
        "Pixels of a forest": f"{case.pixels:.0f}",
        "The yardstick, ms": f"{1e3 * cost.main.yardstick:.1f}",
        "The part of the time in ``project``": f"{cost.project_share:.0%}",
        "``decompose``, CPU s in all": f"{cost.decompose.cpu:.1f}",
        "``convert``, CPU s in all": f"{convert.cpu:.1f}",
        "``--dry-run`` over measured: CPU": f"{cpu / (cost.decompose.cpu + cost.main.cpu):.2f}",
        "The same, disk": f"{1e9 * gigabytes / cost.disk:.2f}",
        "The same, memory": f"{1e9 * memory / cost.main.memory:.2f}",
    }


def surveys(work: Path) -> None:
    warm_up(work)
    cases = {name: Case(work / name, MOCKS[name]) for name in SURVEYS}
    columns = {SURVEYS[name]: survey_column(case) for name, case in cases.items()}
    boss, desi = (case.all_stages("forests", NO_TRACERS)[0] for case in cases.values())
    write_columns(
        "speed_surveys",
        columns,
        processor=processor(),
        boss=f"{boss.milliseconds:.1f} ms",
        desi=f"{desi.milliseconds:.1f} ms",
        project=f"{desi.milliseconds * desi.project_share:.1f} ms",
        correlate=f"{desi.milliseconds * (1 - desi.project_share):.1f} ms",
    )

    rows, yardsticks = [], []
    for label, options in (("forests", [NO_TRACERS]), ("forests and quasars", [])):
        cost, convert = cases["desi"].all_stages(label, *options)
        cpu = cost.decompose.cpu + cost.main.cpu + convert.cpu
        yardsticks.append(cpu / FORESTS / cost.main.yardstick)
        rows.append([label.capitalize(), f"{cpu:.0f}", f"{yardsticks[-1]:.2f}"])
    figures = {"more": f"{yardsticks[1] / yardsticks[0] - 1:.0%}"}
    write_table("speed_tracers", ["Run", "CPU s", "Yardsticks for each forest"], rows, figures=figures)


def settings(work: Path) -> None:
    warm_up(work)
    runs = {
        "DESI-like, with resolution matrices": ("matrices", []),
        "DESI-like, on pixels of 2.4 Å": ("coarse", []),
        "BOSS-like, ``k_par_limit = none``": ("boss", ["--set=bins.k_par_limit=none"]),
        "BOSS-like, 100 θ bins": ("boss", ["--set=bins.theta=0 log(0.0002, 0.0667, 100)"]),
        "BOSS-like, the k∥ of ``paper_bao.ini``": (
            "boss",
            [f"--set=bins.k_par={bao_config().typed('bins.k_par')}"],
        ),
    }
    rows = []
    for label, (name, options) in list(runs.items())[size(slice(None), tiny=slice(None, None, 2))]:
        case = Case(work / name, MOCKS[name])
        column = kept(case.folder / f"settings-{len(rows)}.pickle", partial(case.measure, *options)).column()
        rows.append([label, *column.values()])
    write_table("speed_settings", ["Run", *column], rows)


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
    positions = case.positions()
    # picca pairs forests within 200 Mpc/h across the line of sight, at the lowest redshift.
    radius = chord(200 / Cosmology(0.315).comoving_distance(1.96))

    def pairs(ra: object, dec: object) -> int:
        tree = KDTree(unit_vectors(np.asarray(ra), np.asarray(dec)))
        return (tree.count_neighbors(tree, radius) - tree.n) // 2

    timed_pairs = pairs([header["RA"] for header in headers], [header["DEC"] for header in headers])
    per_pair, all_pairs = (whole.cpu - start_up.cpu) / timed_pairs, pairs(*positions)
    print(f"  picca_cf: {1e3 * per_pair:.3f} ms for each of {timed_pairs} pairs; the survey has {all_pairs}")
    return per_pair * all_pairs / case.n_forests / whole.yardstick


def against_picca(work: Path, picca: Path) -> None:
    warm_up(work)
    cases = [Case(work / name, MOCKS[name]) for name in size(SURVEYS, tiny=["boss"])]
    ours = np.array([case.all_stages("forests", NO_TRACERS)[0].yardsticks for case in cases])
    rows = [
        [
            rebin,
            *(f"{ratio:.1f}" for ratio in [picca_yardsticks(case, picca, rebin) for case in cases] / ours),
        ]
        for rebin in PICCA_FORESTS
    ]
    write_table("speed_picca", ["Pixels in a bin of picca", *SURVEYS.values()], rows)


def small_run(work: Path, deltas: Path) -> None:
    """lyapx-run and lyapx-fit with the default bins, the second time that they are used."""
    config = work / "small.ini"
    config.write_text(f'[input]\ndeltas = "{deltas.absolute()}"\n[output]\ndirectory = small\n')
    options = [f"--set={setting}" for setting in size([], tiny=TINY_BINS)]
    for _ in range(size(2, tiny=1)):
        shutil.rmtree(work / "small", ignore_errors=True)
        rows = [
            [f"``lyapx-{name}``", f"{timed(lyapx(name, config, *options), work / 'small.log').cpu:.1f}"]
            for name in ("run", "fit")
        ]
    write_table("speed_small", ["Command", "CPU s"], rows)


def main() -> None:
    parts = {"surveys": surveys, "settings": settings, "picca": against_picca, "small": small_run}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("part", choices=parts)
    parser.add_argument("path", type=Path, nargs="?", help="for picca and small")
    args = parser.parse_args()
    if (args.path is None) == (args.part in ("picca", "small")):
        parser.error("picca and small take a path, and the other parts do not")
    args.work.mkdir(parents=True, exist_ok=True)
    parts[args.part](args.work, *filter(None, [args.path]))


if __name__ == "__main__":
    main()
