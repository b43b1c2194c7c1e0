"""Submit the unfinished stages to Slurm as a chain of jobs, sized by the config's [slurm] section."""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Sequence

from lyapx.commands.common import execute
from lyapx.commands.stage import stage_parser
from lyapx.errors import LyapxError
from lyapx.files.config import Config, load_config
from lyapx.files.job_script import job_script, log_folder
from lyapx.stages import pipeline
from lyapx.stages.ingest import input_files
from lyapx.stages.lock import locked
from lyapx.stages.world import World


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
    scripts = {
        stage: job_script(config, stage, [*python, f"lyapx.commands.{stage}", *arguments], force=args.force)
        for stage in pipeline.plan(config, args.stages, force=args.force)
    }
    if not scripts:
        print("Everything is up to date: nothing to submit.", file=sys.stderr if args.print else sys.stdout)
    elif args.print:
        print("\n".join(scripts.values()), end="")
    else:
        _prepare(config, scripts)
        job = None
        for stage, script in scripts.items():
            job = _sbatch(stage, script, after=job)
            print(f"{stage}: job {job}, log {log_folder(config) / f'{stage}-{job}.log'}", flush=True)


def _prepare(config: Config, scripts: dict[str, str]) -> None:
    """Make the log folder, and find mistakes that would otherwise show only after hours in the queue."""
    if "project" in scripts:
        input_files(config)
    if config.slurm.setup and not config.slurm.setup.is_file():
        raise LyapxError(f"slurm.setup: {config.slurm.setup} does not exist")
    if shutil.which("sbatch") is None:
        raise LyapxError("sbatch was not found. Use --print to see the scripts, or lyapx-run without Slurm")
    with locked(config.output.directory, World()):
        log_folder(config).mkdir(exist_ok=True)


def _sbatch(stage: str, script: str, after: str | None) -> str:
    """Submit a script, and return its job ID."""
    chain = [f"--dependency=afterok:{after}", "--kill-on-invalid-dep=yes"] if after else []
    result = subprocess.run(["sbatch", "--parsable", *chain], input=script, capture_output=True, text=True)
    if result.returncode or not result.stdout.strip():
        earlier = " The jobs listed above stay queued." if after else ""
        reason = " ".join(result.stderr.split())
        raise LyapxError(f"sbatch refused {stage} ({reason}). Check the [slurm] section.{earlier}")
    return result.stdout.split()[-1].partition(";")[0]


if __name__ == "__main__":
    sys.exit(main())
