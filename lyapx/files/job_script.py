"""The Slurm script of one stage. Whatever the user typed is quoted, for sbatch or for the shell."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import Config


def log_folder(config: Config) -> Path:
    return config.output.directory / "logs"


def job_script(config: Config, stage: str, command: Sequence[str], *, force: bool = False) -> str:
    """A bash script that runs `command` on the resources that [slurm] gives this stage."""
    slurm = config.slurm
    lines = ["#!/bin/bash", *(f"#SBATCH {_quoted(option)}" for option in _sbatch_options(config, stage))]
    lines += ["", "set -e"]
    if slurm.setup:
        lines.append(shlex.join(["source", str(slurm.setup)]))
    if slurm.modules:
        lines.append(shlex.join(["module", "load", *slurm.modules]))
    lines.append("export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1")
    if force:
        lines.append("# A requeued job resumes; only the first attempt starts afresh.")
        lines.append('if [ "${SLURM_RESTART_COUNT:-0}" = 0 ]; then set -- --force; fi')
    srun = ["srun", "--kill-on-bad-exit=1", f"--cpus-per-task={slurm.cpus_per_rank}"]
    srun += shlex.split(slurm.srun_options or "")
    lines.append(f"{shlex.join(srun)} \\\n    {shlex.join(command)}" + ' "$@"' * force)
    return "\n".join(lines) + "\n"


def _sbatch_options(config: Config, stage: str) -> list[str]:
    slurm = config.slurm
    large = stage in ("project", "correlate")
    useful_ranks = {"decompose": len(config.bins.z) * len(config.bins.k_par), "convert": 1}
    folder = str(log_folder(config))
    if "\\" in folder:
        raise LyapxError(f"Slurm cannot write logs to a path with a backslash: {folder}")
    values = {
        "job-name": f"lyapx-{stage}",
        "account": slurm.account,
        "qos": slurm.qos,
        "constraint": slurm.constraint,
        "partition": slurm.partition,
        "nodes": slurm.nodes if large else 1,
        "ntasks-per-node": min(slurm.ranks_per_node, useful_ranks.get(stage, slurm.ranks_per_node)),
        "cpus-per-task": slurm.cpus_per_rank,
        "time": slurm.time if large else slurm.short_time,
        "output": f"{folder.replace('%', '%%')}/{stage}-%j.log",
        "open-mode": "append",
    }
    options = [f"--{name}={value}" for name, value in values.items() if value is not None]
    return [*options, "--requeue", *shlex.split(slurm.sbatch_options or "")]


def _quoted(option: str) -> str:
    """sbatch has its own rules: double quotes with backslash escapes, and no way to write a line break."""
    if re.search(r"[\x00-\x1f\x7f]", option):
        raise LyapxError(f"a Slurm option cannot hold a line break or control character: {option!r}")
    if re.fullmatch(r"[\w%+,./:=@-]+", option):
        return option
    name, equals, value = option.partition("=") if re.match(r"[\w-]+=", option) else ("", "", option)
    escaped = re.sub(r'(["\\])', r"\\\1", value)
    return f'{name}{equals}"{escaped}"'
