"""Batch jobs."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option

_NAME = parse.optional(parse.text())
_TIME = parse.checked(
    parse.text(),
    lambda text: re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", text),
    "expected a Slurm time, such as 90 (minutes), 01:30:00 or 1-12:00:00",
)
_OPTIONS = parse.optional(
    parse.checked(
        parse.text(),
        lambda text: all(word.startswith("-") for word in shlex.split(text)),
        "write each option as --name or --name=value",
    )
)


@dataclass(frozen=True, eq=False)
class Slurm:
    """The jobs that lyapx-submit writes. The defaults suit Perlmutter's CPU nodes."""

    account: str | None = option("none", _NAME, "The project to charge; none takes your default.")
    qos: str | None = option("regular", _NAME, "Quality of service, or none.")
    constraint: str | None = option("cpu", _NAME, "Node features, or none.")
    partition: str | None = option("none", _NAME, "Partition; none takes the site's default.")
    nodes: int = option("1", parse.integer(1, 10_000), "Nodes for project and correlate.")
    ranks_per_node: int = option("128", parse.integer(1, 4096), "MPI ranks on each node: one per core.")
    cpus_per_rank: int = option("2", parse.integer(1, 4096), "Logical CPUs per rank: 2 with hyperthreads.")
    time: str = option("01:00:00", _TIME, "Time limit of project, and of correlate.")
    short_time: str = option("00:15:00", _TIME, "Time limit of decompose, and of convert.")
    modules: tuple[str, ...] = option("none", parse.several(parse.text()), "Modules that each job loads.")
    setup: Path | None = option("none", parse.optional(parse.path()), "A shell file that each job sources.")
    sbatch_options: str | None = option("none", _OPTIONS, "More options for sbatch, such as --mem=0.")
    srun_options: str | None = option("--cpu-bind=cores", _OPTIONS, "Options for srun, such as --mpi=pmi2.")
