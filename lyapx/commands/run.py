"""Take delta files through all four stages to px.h5 and p3d.h5, skipping what is up to date."""

import argparse
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from lyapx.commands.common import execute
from lyapx.commands.stage import stage_parser
from lyapx.errors import LyapxError
from lyapx.files.config import Config, load_config
from lyapx.runtime.lock import holder, locked
from lyapx.runtime.progress import TERMINAL_VARIABLE
from lyapx.runtime.world import World, launched_size
from lyapx.stages import pipeline

# A killed rank cannot speak, and mpiexec gives only a process ID. So a shell stands by each rank.
_WATCH = """"$@"; code=$?
if [ $code -gt 130 ]; then
    rank=${PMI_RANK:-$OMPI_COMM_WORLD_RANK}
    echo "lyapx: error: rank $rank was killed by signal $((code - 128)). Run again to resume" >&2
fi
exit $code"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = stage_parser(__doc__, choose=True)
    parser.add_argument("-n", "--ranks", type=_count, default=1, help="start this many ranks with mpiexec")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--status", action="store_true", help="only show what is done, and what is stale")
    instead.add_argument("--dry-run", action="store_true", help="only predict CPU time, memory and disk")
    args = parser.parse_args(argv)
    if args.ranks > 1 and not args.status and (launched_size() or 1) == 1:
        return execute(lambda _: _launch(args))
    return execute(lambda world: _run(args, world), parallel=True)


def _run(args: argparse.Namespace, world: World) -> None:
    config = load_config(args.config, args.set)
    if args.status:
        _show_status(config, world)
    elif args.ranks not in (1, world.size):
        raise LyapxError(f"-n {args.ranks} contradicts the launcher, which started {world.size} ranks")
    elif args.dry_run:
        _show_forecast(config, world, args)
    else:
        pipeline.run(config, world, args.stages, force=args.force)


def _show_status(config: Config, world: World) -> None:
    states = pipeline.status(config, world)
    if not world.is_root:
        return
    for stage, state in states.items():
        tiles = 0 if state.done else pipeline.count_tiles(config, stage)
        note = f". Tiles on disk, reused where they still match: {tiles}" if tiles else ""
        print(f"{stage:<10} {state.verdict:<8} {state.reason}{note}")
    if running := holder(config.output.directory):
        print(f"A run is in progress: {running}.")


def _show_forecast(config: Config, world: World, args: argparse.Namespace) -> None:
    from lyapx.tasks.forecast import forecast

    pending = world.on_root(lambda: pipeline.plan(config, args.stages, force=args.force))
    # The forecast tries every stage, also those that are done.
    world.on_root(lambda: pipeline.check(config, {*pending, "decompose", "project"}))
    with locked(config.output.directory, world):
        text = forecast(config, world)
    if world.is_root:
        print(f"{text}\nStages that would run: {', '.join(pending) or 'none'}")


def _launch(args: argparse.Namespace) -> None:
    """Become mpiexec, so that signals reach it and its exit code is the command's."""
    load_config(args.config, args.set)
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        raise LyapxError(
            f"-n {args.ranks} needs mpiexec, which was not found. On a laptop run: pip install mpich. "
            "On a cluster use srun or lyapx-submit. Without -n, lyapx runs on one process"
        )
    if sys.stderr.isatty():
        os.environ[TERMINAL_VARIABLE] = str(shutil.get_terminal_size().columns)
    command = [sys.executable, "-P", "-m", "lyapx.commands.run", str(args.config.expanduser().absolute())]
    command += [f"--stages={','.join(args.stages)}", *(f"--set={override}" for override in args.set)]
    command += ["--force"] * args.force + ["--dry-run"] * args.dry_run
    os.execv(mpiexec, [mpiexec, "-n", str(args.ranks), "sh", "-c", _WATCH, "lyapx-rank", *command])


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of ranks from 1, got '{text}'")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
