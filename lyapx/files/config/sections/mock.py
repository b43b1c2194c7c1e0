"""Mock surveys."""

from dataclasses import dataclass

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option


@dataclass(frozen=True, eq=False)
class Mock:
    """The survey that lyapx-mock writes to input.deltas."""

    seed: int = option("1", parse.integer(0), "Seed of the random field, the positions and the noise.")
