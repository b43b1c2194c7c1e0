"""The secret that hides the BAO and full-shape scales."""

from dataclasses import dataclass
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option


@dataclass(frozen=True, eq=False)
class BlindingSection:
    """A secret shift of the BAO and full-shape scales. No collaboration has approved the scheme."""

    seed_file: Path | None = option(
        "none",
        parse.optional(parse.path()),
        "A file of 32 or more random characters, from which the shift is drawn. Blind deltas are then read.",
        "correlate",
    )
    template: str = option(
        "default",
        parse.choice("default", "desi", "eboss"),
        "The fixed model whose scales are shifted: that of an empty [model] section, or a survey's preset.",
        "correlate",
    )
