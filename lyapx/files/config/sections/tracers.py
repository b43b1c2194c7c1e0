"""The section [tracers]."""

from dataclasses import dataclass
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option


@dataclass(frozen=True, eq=False)
class TracerSection:
    """Quasars, galaxies or absorbers to correlate with the forests."""

    catalogue: Path | None = option(
        "none",
        parse.optional(parse.path()),
        "A FITS or text table of RA and DEC in degrees, Z, and perhaps an ID.",
        "correlate",
    )
    columns: tuple[str, ...] | None = option(
        "auto",
        parse.optional(
            parse.checked(
                parse.several(parse.text()),
                lambda names: len(names) in (3, 4),
                "name the columns of RA, DEC and Z, and perhaps of the ID",
            ),
            "auto",
        ),
        "The names of its columns of RA, DEC, Z and perhaps ID, if they are not the usual ones.",
        "correlate",
    )
    weight: str | None = option(
        "none", parse.optional(parse.text()), "The name of a column of weights.", "correlate"
    )
    own_quasar_angle: float = option(
        "0",
        parse.number(0, 0.1, hint="own_quasar_angle is in radians; 20 arcmin is 0.0058"),
        "Leave out a pair if its tracer is within this many radians of the forest's own quasar, and also "
        "within own_quasar_velocity of it.",
        "correlate",
    )
    own_quasar_velocity: float = option(
        "0", parse.number(0, 1e5), "The same cut's range in km/s.", "correlate"
    )
    remove_mean: str = option(
        "auto",
        parse.choice("auto", "yes", "no"),
        "Keep the forests' mean δ at each wavelength out of the cross-spectrum. auto: with over 1000 "
        "forests, with a zero sum, or if a mean is detected.",
        "correlate",
    )

    def __post_init__(self) -> None:
        if (self.own_quasar_angle > 0) != (self.own_quasar_velocity > 0):
            raise ValueError("own_quasar_angle and own_quasar_velocity make one cut: set both, or neither")
