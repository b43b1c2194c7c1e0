"""Where the forests come from, which pixels are kept, and where results go."""

from dataclasses import dataclass
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option
from lyapx.maths.units import Array

_ANGSTROM = "Wavelengths are in Å"
_REST_RANGE = parse.numbers(500, 10_000, count=(2, 2), hint=_ANGSTROM)
_OBSERVED_RANGE = parse.numbers(1000, 30_000, count=(2, 2), hint=_ANGSTROM)


@dataclass(frozen=True, eq=False)
class Input:
    """The delta files, and the facts about them that they do not record."""

    deltas: tuple[Path, ...] = option(
        None,
        parse.checked(parse.paths(), len, "expected at least one path"),
        "Folders, files or globs of delta files.",
        "project",
    )
    min_pixels: int = option(
        "20", parse.integer(2, 10_000), "Forests left with fewer usable pixels are dropped.", "project"
    )


@dataclass(frozen=True, eq=False)
class Output:
    """Where results go."""

    directory: Path = option(None, parse.path(), "The folder for every file that the run writes.")


@dataclass(frozen=True, eq=False)
class Cuts:
    """Which forests and pixels to keep."""

    rest_frame: Array | None = option(
        "none", parse.optional(_REST_RANGE), "Lowest and highest rest-frame wavelength, in Å.", "project"
    )
    observed: Array | None = option(
        "none", parse.optional(_OBSERVED_RANGE), "Lowest and highest observed wavelength, in Å.", "project"
    )


@dataclass(frozen=True, eq=False)
class Systematics:
    """Remedies for contaminants. All are off by default."""

    sideband: Path | None = option(
        "none",
        parse.optional(parse.path()),
        "The px.h5 of a run on a side band redward of Lyα, whose metal power is subtracted.",
        "convert",
    )
