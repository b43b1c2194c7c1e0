"""The section [lyb]."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option, options_of
from lyapx.files.config.sections.cuts import Cuts
from lyapx.files.config.sections.data import Input
from lyapx.files.config.sections.estimator import Weights
from lyapx.maths.units import Array

SAME = "same"


def _like(section: type, key: str) -> Any:
    """A key that takes the place of one in another section, or has the same value."""
    parser = parse.keywords(options_of(section)[key].parser, same=SAME)
    return option(SAME, parser, f"As {section.__name__.lower()}.{key}, which it is by default.", "project")


@dataclass(frozen=True, eq=False)
class LybSection:
    """A second set of deltas, from the Lyβ region. But for these keys, they are treated as the first."""

    deltas: tuple[Path, ...] = option(
        "none", parse.paths(), "Folders, files or globs of delta files, blueward of Lyβ.", "project"
    )
    attributes: Path | None = option(
        "auto", options_of(Input)["attributes"].parser, "The attributes file of these deltas.", "project"
    )
    noise: str = _like(Input, "noise")
    var_lss_mod: float | str | None = _like(Input, "var_lss_mod")
    var_lss: float | str | None = _like(Input, "var_lss")
    resolution: float | str | None = _like(Input, "resolution")
    continuum_order: int | str | None = _like(Weights, "continuum_order")
    rest_frame: Array | None = option(
        "none", options_of(Cuts)["rest_frame"].parser, "In place of cuts.rest_frame.", "project"
    )
    p1d: Path | None = option(
        "auto",
        parse.optional(parse.path(), "auto"),
        "The P1D that weights them, as a table. auto adds Lyβ's absorption to weights.p1d.",
        "project",
    )

    def replacing(self, *keys: str) -> dict[str, Any]:
        """Those of the keys that have a value of their own."""
        return {key: getattr(self, key) for key in keys if getattr(self, key) != SAME}
