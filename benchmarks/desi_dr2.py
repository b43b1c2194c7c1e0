"""A contaminated mock of the size of DESI DR2, taken to a joint BAO fit: each step's cost, and the result.

Run it again after an interruption, and it goes on from there. With --area, the survey keeps its density and
covers that fraction of DR2's sky.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import psutil
from harness import disk_bytes

import lyapx
from lyapx.files.config import load_config
from lyapx.files.px import read_px
from lyapx.maths.estimator.local.checks import shift_in_sigma

sys.path.append(str(Path(__file__).with_name("validation")))
from contaminated import TINY_KEYS, paths_in, program, widening, with_error
from evidence import CHECKOUT, TABLES, size, write_table, write_whole

CONFIG = CHECKOUT / "configs" / "desi_dr2.ini"
SECONDS_BETWEEN_SAMPLES = 0.5
TINY_FIT = "fit.parameters=bias alpha_par alpha_perp"
# Local weights are compared with the pairwise Fisher matrix on about this many delta files, in these θ bins.
CHECKED_FILES = 24
CHECKED_THETA = 0, 0.0005, 0.001, 0.002, 0.004, 0.008


@dataclass
class Cost:
    """Of one step, over all its attempts. `memory` is the peak of all its processes together, in bytes."""

    cpu: float = 0.0
    wall: float = 0.0
    memory: int = 0
    disk: int = 0
    attempts: int = 0
    is_done: bool = False


class Ledger:
    """The costs so far, in a file that is kept up to date while a step runs."""

    def __init__(self, work: Path, settings: str) -> None:
        self.work, self.path, self.settings = work, work / "costs.json", settings
        self.costs: dict[str, Cost] = {}
        if self.path.exists():
            stored = json.loads(self.path.read_text())
            if stored["settings"] != settings:
                raise SystemExit(
                    f"{work} holds a run with other settings. Give this one a folder of its own."
                )
            self.costs = {step: Cost(**cost) for step, cost in stored["costs"].items()}

    def save(self) -> None:
        costs = {step: asdict(cost) for step, cost in self.costs.items()}
        write_whole(self.path, json.dumps({"settings": self.settings, "costs": costs}, indent=1).encode())

    def run(self, step: str, command: list[str]) -> None:
        """Run a step to its end, unless it is done."""
        cost = self.costs.setdefault(step, Cost())
        if cost.is_done:
            return
        print(f"{time.strftime('%T')} {step}", flush=True)
        cost.attempts += 1
        log = self.work / f"{step}.log"
        with log.open("a") as output:
            process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
            try:
                self._watch(process, cost)
            finally:
                _stop(process)
        if process.returncode:
            raise SystemExit(f"{step} failed:\n{log.read_text()[-2000:]}")
        cost.disk = disk_bytes(self.work) - sum(other.disk for other in self.costs.values())
        cost.is_done = True
        self.save()

    def _watch(self, process: psutil.Popen, cost: Cost) -> None:
        """Sample the processes, so that an attempt counts even if it is killed with this script."""
        cpu, wall, start, children_before = cost.cpu, cost.wall, time.monotonic(), sum(os.times()[2:4])
        used: dict[int, float] = {}
        while process.poll() is None:
            memory = 0
            for member in _family(process):
                with suppress(psutil.Error):
                    used[member.pid] = sum(member.cpu_times()[:2])
                    memory += member.memory_info().rss
            cost.cpu, cost.wall = cpu + sum(used.values()), wall + time.monotonic() - start
            cost.memory = max(cost.memory, memory)
            self.save()
            time.sleep(SECONDS_BETWEEN_SAMPLES)
        cost.cpu = max(cost.cpu, cpu + sum(os.times()[2:4]) - children_before)
        self.save()


def _family(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [process, *process.children(recursive=True)]
    return []


def _stop(process: psutil.Popen) -> None:
    """Leave no rank of an interrupted step running."""
    if process.poll() is None:
        members = _family(process)
        for member in members:
            with suppress(psutil.Error):
                member.terminate()
        psutil.wait_procs(members, timeout=20)


def commands(keys: list[str], ranks: int) -> dict[str, list[str]]:
    """By step."""
    config = [str(CONFIG), *(f"--set={key}" for key in keys)]
    launcher = [] if ranks == 1 else [mpiexec(), "-n", str(ranks)]
    stages = {
        stage: [*launcher, *program("run"), *config, "--stages", stage]
        for stage in ("decompose", "project", "correlate")
    }
    return {
        "mock": [*launcher, *program("mock"), *config, "--resume"],
        **stages,
        "convert": [*program("convert"), *config],
        "fit": [*program("fit"), *config],
        "plot": [*program("plot"), *config, "--only", "bao"],
    }


def mpiexec() -> str:
    """That of this Python's environment, if it has one."""
    found = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    if found is None:
        raise SystemExit("mpiexec is not on the PATH. Give --ranks 1.")
    return found


def write_costs(name: str, costs: dict[str, Cost], figures: dict[str, object]) -> None:
    total = Cost(
        cpu=sum(cost.cpu for cost in costs.values()),
        wall=sum(cost.wall for cost in costs.values()),
        memory=max(cost.memory for cost in costs.values()),
        disk=sum(cost.disk for cost in costs.values()),
    )
    rows = [
        [
            step if cost.attempts < 2 else f"{step}, in {cost.attempts} attempts",
            f"{cost.cpu / 60:.1f}",
            f"{cost.wall / 60:.1f}",
            f"{cost.memory / 1e9:.1f}",
            f"{cost.disk / 1e9:.2f}",
        ]
        for step, cost in (costs | {"All": total}).items()
    ]
    totals = {
        "cpu": f"{total.cpu / 60:.0f} CPU minutes",
        "wall": f"{total.wall / 60:.0f} minutes",
        "memory": f"{total.memory / 1e9:.1f} GB",
        "disk": f"{total.disk / 1e9:.1f} GB",
    }
    header = ["Step", "CPU, minutes", "Wall time, minutes", "Peak memory, GB", "Disk, GB"]
    write_table(name, header, rows, figures=figures | totals, cpu_seconds=total.cpu)


def write_fit(
    name: str, fit: lyapx.Fit, truth: dict[str, float], wider: dict[str, float], cpu: float
) -> None:
    found = {key: (value, error) for key, value, error in zip(fit.names, fit.values, fit.errors, strict=True)}
    rows = [
        [
            f"``{key}``",
            f"{truth[key]:g}",
            with_error(value, error),
            f"{(value - truth[key]) / error:+.1f}",
        ]
        for key in truth
        if key in found
        for value, error in [found[key]]
    ]
    figures = {key: "{:.4f} ± {:.4f}".format(*found[key]) for key in ("alpha_par", "alpha_perp")}
    figures |= {"chi2": f"{fit.chi2 / fit.dof:.3f}", "dof": f"{fit.dof:,}"}
    figures |= {f"{spectrum}_widening": f"{ratio:.2f}" for spectrum, ratio in wider.items()}
    write_table(name, ["Parameter", "Truth", "Fit", "Pull"], rows, figures=figures, cpu_seconds=cpu)


def write_local_weights(name: str, work: Path, keys: list[str]) -> None:
    """What local weights do to the tracers' Px, on a part of the mock that is spread over the sky."""
    config, folder = load_config(CONFIG, keys), work / "check"
    (folder / "deltas").mkdir(parents=True, exist_ok=True)
    files = sorted((work / "deltas").glob("delta*.fits*"))
    for file in files[:: max(len(files) // CHECKED_FILES, 1)]:
        if not (link := folder / "deltas" / file.name).exists():
            link.symlink_to(file)
    keys = [*keys, f"input.deltas={folder / 'deltas'}", f"bins.theta={' '.join(map(str, CHECKED_THETA))}"]
    for method in ("local", "pairwise"):
        own = [*keys, f"output.directory={folder / method}", f"accuracy.fisher={method}"]
        command = [*program("run"), str(CONFIG), *(f"--set={key}" for key in own)]
        subprocess.run([*command, "--stages", "decompose,project,correlate"], check=True)

    local, pairwise = (read_px(folder / method / "px.h5") for method in ("local", "pairwise"))
    px = lyapx.open(folder / "pairwise" / "px.h5", spectra="tracers", covariance="fisher")
    truth = np.nan_to_num(px.predicted(px.source.model)).reshape(len(CHECKED_THETA) - 1, -1)
    rows = [
        [
            f"{CHECKED_THETA[row]:g} to {CHECKED_THETA[row + 1]:g}",
            f"{pairwise.tracers.n_pairs[row]:,}",
            f"{shift_in_sigma(ours, exact, power):.3f}",
            f"{(power @ exact @ power) / (power @ ours @ power) - 1:+.2%}",
        ]
        for row, (ours, exact, power) in enumerate(
            zip(local.tracers.fisher, pairwise.tracers.fisher, truth, strict=True)
        )
    ]
    own_check = np.nanmax(read_px(config.output.directory / "px.h5").tracers.fisher_error, initial=0)
    figures = {"forests": f"{pairwise.n_pairs[0]:,}", "own_check": f"{own_check:.2f}σ"}
    header = ["θ, rad", "Pairs", "Shift of the bands, σ", "Change of the amplitude"]
    write_table(name, header, rows, figures=figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("--area", type=float, default=size(1.0, tiny=3e-4), help="from 0 to 1; default: 1")
    parser.add_argument("--ranks", type=int, default=size(2, tiny=1), help="default: 2")
    args = parser.parse_args()
    if not 0 < args.area <= 1 or args.ranks < 1:
        parser.error("--area must be above 0 and at most 1, and --ranks at least 1")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped. Run it again to go on."))

    work = args.work.absolute()
    forests = round(args.area * load_config(CONFIG).mock.forests)
    keys = [*paths_in(work), f"mock.forests={forests}", *size([], tiny=[*TINY_KEYS, TINY_FIT])]
    config = load_config(CONFIG, keys)
    ledger = Ledger(work, settings=f"{CONFIG.read_text()}{keys}")
    ledger.save()
    for step, command in commands(keys, args.ranks).items():
        ledger.run(step, command)

    figures: dict[str, object] = {
        "forests": f"{forests:,}",
        "quasars": f"{round(config.mock.tracers_per_forest * forests):,}",
        "area": f"{forests / 60:,.0f} deg²",
        "fraction": f"{100 * args.area:.3g}%",
        "ranks": args.ranks,
    }
    write_costs("desi_dr2", ledger.costs, figures)
    names = ("alpha_par", "alpha_perp", "bias", "beta", "tracer_bias", "tracer_dispersion", "tracer_offset")
    truth = {name: getattr(config.model, name) for name in names}
    fit = lyapx.open(config.output.directory / "fit.h5")
    write_fit(
        "desi_dr2_fit",
        fit,
        truth,
        widening(config.output.directory / "px.h5"),
        cpu=sum(cost.cpu for cost in ledger.costs.values()),
    )
    shutil.copyfile(config.output.directory / "plots" / "bao.png", TABLES / "desi_dr2_bao.png")
    write_local_weights("desi_dr2_weights", work, keys)


if __name__ == "__main__":
    main()
