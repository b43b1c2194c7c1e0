"""Submit the unfinished stages to Slurm as a chain of jobs, sized by the config's [slurm] section."""

import argparse
import os
import shutil
import sys
from collections.abc import Sequence

from lyapx.commands.common import execute
from lyapx.commands.stage import stage_parser
from lyapx.errors import LyapxError
from lyapx.files.config import Config, load_config
from lyapx.files.job_script import job_script, log_folder
from lyapx.runtime import slurm_queue
from lyapx.runtime.lock import locked
from lyapx.runtime.world import World
from lyapx.stages import pipeline


def main(argv: Sequence[str] | None = None) -> int:
    parser = stage_parser(__doc__, choose=True)
    parser.add_argument("--print", "--dry-run", action="store_true", help="print the scripts; submit nothing")
    args = parser.parse_args(argv)
    return execute(lambda _: _submit(args))


def _submit(args: argparse.Namespace) -> None:
    config = load_config(args.config, args.set)
    arguments = [str(config.path), *(f"--set={override}" for override in args.set)]
    # This very Python, so that the jobs need no environment to be activated.
    python = [sys.executable, "-P", "-m"]
    pending = pipeline.plan(config, args.stages, force=args.force)
    if not pending:
        print("Everything is up to date: nothing to submit.", file=sys.stderr if args.print else sys.stdout)
        return
    # Mistakes would otherwise show only after hours in the queue.
    pipeline.check(config, pending, needs_deltas=not args.print)
    scripts = {
        stage: job_script(config, stage, [*python, f"lyapx.commands.{stage}", *arguments], force=args.force)
        for stage in pending
    }
    if args.print:
        print("\n".join(scripts.values()), end="")
    else:
        _queue(config, scripts)


def _queue(config: Config, scripts: dict[str, str]) -> None:
    setup, logs = config.slurm.setup, log_folder(config)
    if setup and not (setup.is_file() and os.access(setup, os.R_OK)):
        raise LyapxError(f"slurm.setup: {setup} does not exist, or cannot be read")
    if shutil.which("sbatch") is None:
        raise LyapxError("sbatch was not found. Use --print to see the scripts, or lyapx-run without Slurm")
    # Holding logs/ keeps a second lyapx-submit out, and leaves the output folder free for the first job.
    with locked(logs, World()):
        slurm_queue.refuse_if_queued(logs)
        with locked(config.output.directory, World()):
            slurm_queue.record(logs, [])
        jobs: list[slurm_queue.Job] = []
        for stage, script in scripts.items():
            job = slurm_queue.submit(stage, script, after=jobs[-1] if jobs else None)
            jobs.append(job)
            slurm_queue.record(logs, jobs)
            print(f"{stage}: job {job.id}, log {logs / f'{stage}-{job.id}.log'}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
