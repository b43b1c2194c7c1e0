"""Remake the manual's measured tables that the present source has not made.

    python benchmarks/validate.py [--jobs 2] [STEP ...]

With no STEP, it takes all but those that have a target of their own. If it is killed, run it again: finished
steps are skipped, and most others resume. Benchmarks run last and alone, so leave the machine idle.
"""

import argparse
import fcntl
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil
from steps import STEPS, Step

sys.path.append(str(Path(__file__).with_name("validation")))
from evidence import CHECKOUT, MANUAL_TABLES, TINY_TABLES, Stamp, source_digest

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")


def quoted_figures(table: str) -> set[str]:
    """The keys of the table's figures that the manual's pages use."""
    pages = (page for page in (CHECKOUT / "docs").rglob("*.rst") if page.parent != MANUAL_TABLES)
    return {key for page in pages for key in re.findall(rf"\|{table}\.(\S+?)\|", page.read_text("utf-8"))}


def why_stale(step: Step, tables: Path) -> dict[str, str]:
    """The reason for each table of the step that has to be made."""
    reasons = {}
    for name in step.tables.split():
        path = tables / f"{name}.rst"
        if not path.exists():
            reasons[name] = "missing"
        elif not (stamp := Stamp.read(path)).is_current:
            reasons[name] = f"from other source code (commit {stamp.commit})"
        elif stamp.command != step.typed:
            reasons[name] = f"from another command ({stamp.command})"
        elif lacking := quoted_figures(name) - set(stamp.figures):
            reasons[name] = f"without figures that a page quotes ({', '.join(sorted(lacking))})"
    return reasons


def why_skipped(step: Step) -> str | None:
    for variable in step.needs:
        if not os.environ.get(variable):
            return f"set {variable}"
        if not Path(os.environ[variable]).is_dir():
            return f"{variable} is {os.environ[variable]}, which is not a folder"
    return None


def say(step: Step, text: str) -> None:
    print(f"{time.strftime('%H:%M:%S')}  {step.name}: {text}", flush=True)


class Runner:
    """Runs steps, each with a log and a scratch folder in `work`."""

    def __init__(self, work: Path, tables: Path, environment: dict[str, str]) -> None:
        self.work, self.tables, self.environment = work.resolve(), tables, environment
        self.failed: list[Step] = []
        self._running: dict[int, tuple[Step, subprocess.Popen]] = {}
        self.work.mkdir(parents=True, exist_ok=True)
        # The steps inherit the lock, so one that outlives a killed runner is not started twice.
        self._lock = os.open(self.work / "lock", os.O_CREAT | os.O_WRONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise SystemExit(f"Another validation, or a step of one, is still using {self.work}.") from None

    def run(self, steps: Sequence[Step], jobs: int) -> None:
        """The longest first, `jobs` at a time, and then the benchmarks one by one."""
        together = sorted((step for step in steps if not step.alone), key=lambda step: -step.minutes)
        try:
            for group, places in ((together, jobs), ([step for step in steps if step.alone], 1)):
                for step in group:
                    self._wait(until=places - 1)
                    self._start(step)
                self._wait(until=0)
            for folder in {step.folder for step in steps} - {step.folder for step in self.failed}:
                self._clear(folder)
        finally:
            self._stop()
            os.close(self._lock)

    def _clear(self, folder: str) -> None:
        for path in self.work.glob(f"{folder}.scratch-*"):
            shutil.rmtree(path)

    def _start(self, step: Step) -> None:
        script, *arguments = shlex.split(step.command)
        # What a killed step left is reused only with the same source.
        scratch = self.work / f"{step.folder}.scratch-{source_digest([f'benchmarks/{script}'])}"
        if not scratch.exists():
            self._clear(step.folder)
            scratch.mkdir()
        folders = {variable: str(Path(os.environ[variable]).absolute()) for variable in step.needs}
        arguments = [
            re.sub(r"\$(\w+)|\bWORK\b", lambda match: folders.get(match[1], str(scratch)), argument)
            for argument in arguments
        ]
        with (self.work / f"{step.name}.log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-u", CHECKOUT / "benchmarks" / script, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=CHECKOUT,
                env=os.environ | self.environment | folders,
                pass_fds=[self._lock],
            )
        self._running[process.pid] = step, process
        say(step, "started")

    def _wait(self, *, until: int) -> None:
        while len(self._running) > until:
            time.sleep(0.05)
            for pid in list(self._running):
                finished, status, usage = os.wait4(pid, os.WNOHANG)
                if finished:
                    step, process = self._running.pop(pid)
                    process.returncode = os.waitstatus_to_exitcode(status)
                    self._judge(step, process.returncode, usage.ru_utime + usage.ru_stime)

    def _judge(self, step: Step, exit_code: int, cpu_seconds: float) -> None:
        log = self.work / f"{step.name}.log"
        if exit_code:
            ending = "\n".join(log.read_text(errors="replace").splitlines()[-12:])
            say(step, f"FAILED with exit code {exit_code}. {log} ends:\n{ending}")
        elif reasons := why_stale(step, self.tables):
            say(step, "FAILED: " + "; ".join(f"{name} is {why}" for name, why in reasons.items()))
        else:
            say(step, f"done in {cpu_seconds / 60:.1f} CPU minutes")
            return
        self.failed.append(step)

    def _stop(self) -> None:
        """Kill the running steps and all that they started, which may be in other process groups."""
        for pid, (_, process) in self._running.items():
            for each in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
            process.wait()


def print_steps(steps: Sequence[Step], tables: Path) -> None:
    print(f"{'Step':20}{'CPU minutes':>11}  {'State':7}Notes")
    for step in steps:
        notes = [f"needs {variable}" for variable in step.needs]
        notes += ["runs alone"] * step.alone + ["only when named"] * step.own_target
        state = "stale" if why_stale(step, tables) else "done"
        print(f"{step.name:20}{step.minutes:11.1f}  {state:7}{', '.join(notes)}".rstrip())
    usual = sum(step.minutes for step in steps if not step.own_target)
    print(f"{'In all':20}{usual:11.1f}  without the steps that must be named")


def print_stale(steps: Sequence[Step], tables: Path) -> bool:
    """Whether there is any stale table."""
    lines = [
        f"{name} is {why}: step {step.name}"
        for step in steps
        for name, why in why_stale(step, tables).items()
    ]
    listed = {name for step in STEPS for name in step.tables.split()}
    lines += [f"{path.stem} has no step" for path in sorted(tables.glob("*.rst")) if path.stem not in listed]
    print("\n".join(lines) or "The tables are all from the present source.")
    return bool(lines)


def validate(steps: Sequence[Step], runner: Runner, *, jobs: int, force: bool = False) -> bool:
    """Run what is stale and can be run. Whether no step failed."""
    stale = [step for step in steps if force or why_stale(step, runner.tables)]
    skipped = [step for step in stale if why_skipped(step)]
    for step in skipped:
        say(step, f"skipped: {why_skipped(step)}")
    chosen = [step for step in stale if step not in skipped]
    runner.run(chosen, jobs)
    failed = [step.name for step in runner.failed]
    print(
        f"{len(chosen) - len(failed)} made, {len(steps) - len(stale)} already done, {len(skipped)} skipped, "
        f"{len(failed)} failed{': ' * bool(failed)}{' '.join(failed)}"
    )
    return not failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("steps", nargs="*", metavar="STEP", help="only these; --list shows them")
    parser.add_argument("--jobs", type=int, default=1, help="steps at once, each on one core")
    parser.add_argument("--list", action="store_true", help="show the steps and their cost, and run nothing")
    parser.add_argument(
        "--stale", action="store_true", help="list the stale tables, and fail if there are any"
    )
    parser.add_argument("--force", action="store_true", help="run steps that are done too")
    parser.add_argument("--tiny", action="store_true", help="try every script, and leave the manual as it is")
    parser.add_argument("--work", type=Path, help="where validation/ holds logs and scratch (default: runs/)")
    args = parser.parse_args()
    if unknown := set(args.steps) - {step.name for step in STEPS}:
        names = ", ".join(step.name for step in STEPS)
        parser.error(f"there is no step {', '.join(sorted(unknown))}. The steps are {names}.")
    if args.jobs < 1:
        parser.error(f"--jobs must be at least 1, not {args.jobs}")

    steps = [step for step in STEPS if step.name in args.steps or not args.steps]
    tables = TINY_TABLES if args.tiny else MANUAL_TABLES
    if args.list:
        return print_steps(steps, tables)
    if args.stale:
        sys.exit(print_stale(steps, tables))
    if not (args.steps or args.tiny):
        steps = [step for step in steps if not step.own_target]
    work = (args.work or CHECKOUT / "runs") / ("validation-tiny" if args.tiny else "validation")
    environment = ONE_THREAD | {
        "LYAPX_TINY": str(int(args.tiny)),
        # The stamps describe this checkout, so it is this lyapx that must run.
        "PYTHONPATH": os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")])),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)]),
    }
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(not validate(steps, Runner(work, tables, environment), jobs=args.jobs, force=args.force))
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")


if __name__ == "__main__":
    main()
