"""Batch jobs."""

from dataclasses import dataclass

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option


@dataclass(frozen=True, eq=False)
class Slurm:
    """The jobs that lyapx-submit writes."""

    account: str | None = option("none", parse.optional(parse.text()), "The project to charge.")
