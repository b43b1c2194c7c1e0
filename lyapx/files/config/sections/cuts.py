"""Which forests and pixels are kept."""

from dataclasses import dataclass
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import Parser, option
from lyapx.maths.units import Array

_REST_FRAME = (500, 3000, "These are rest-frame wavelengths in Å")
_OBSERVED = (2000, 30_000, "These are observed wavelengths in Å")
_FILE = parse.optional(parse.path())
_THREE_NAMES = parse.checked(
    parse.several(parse.text()),
    lambda names: len(names) == 3,
    "expected the names of three columns, such as: TARGETID Z_DLA NHI",
)


def _range(low: float, high: float, hint: str) -> Parser:
    return parse.optional(parse.numbers(low, high, count=(2, 2), hint=hint))


def _ranges(low: float, high: float, hint: str) -> Parser:
    def in_pairs(values: Array) -> bool:
        return len(values) % 2 == 0 and bool(all(values[::2] < values[1::2]))

    values = parse.numbers(low, high, increasing=False, hint=hint)
    return parse.optional(parse.checked(values, in_pairs, "expected pairs: low high, low high, ..."))


@dataclass(frozen=True, eq=False)
class Cuts:
    """Which forests and pixels to keep."""

    rest_frame: Array | None = option(
        "none", _range(*_REST_FRAME), "Lowest and highest rest-frame wavelength, in Å.", "project"
    )
    observed: Array | None = option(
        "none", _range(*_OBSERVED), "Lowest and highest observed wavelength, in Å.", "project"
    )
    z_quasar: Array | None = option(
        "none", _range(0, 20, "These are redshifts"), "Lowest and highest quasar redshift.", "project"
    )
    min_snr: float = option(
        "0", parse.number(0), "Lowest S/N of a forest: MEANSNR, or else the mean of 1/√noise.", "project"
    )
    footprint: Path | None = option(
        "none", _FILE, "An equatorial HEALPix map in FITS. Forests are kept where it is above 0.", "project"
    )
    mask_observed: Array | None = option(
        "none", _ranges(*_OBSERVED), "Observed ranges to mask, in Å: low high, low high, ...", "project"
    )
    mask_rest_frame: Array | None = option(
        "none", _ranges(*_REST_FRAME), "Rest-frame ranges to mask, likewise.", "project"
    )
    mask_file: Path | None = option(
        "none",
        _FILE,
        "More ranges to mask, one a line as for picca: name, low, high, and OBS, RF or RF_DLA.",
        "project",
    )
    dla_catalogue: Path | None = option(
        "none", _FILE, "A FITS or text table of quasar ID, absorber redshift and log10 N_HI.", "project"
    )
    dla_columns: tuple[str, ...] | None = option(
        "auto",
        parse.optional(_THREE_NAMES, "auto"),
        "The names of those three columns, where the table leaves a choice.",
        "project",
    )
    dla_transmission: float = option(
        "0.8", parse.positive(0.999), "Pixels where a DLA transmits less than this are masked.", "project"
    )
    dla_correct_wings: bool = option(
        "yes",
        parse.boolean(),
        "Divide the other pixels by the DLA's transmission. Set no if that was done before.",
        "project",
    )
    find_dlas: float | None = option(
        "none",
        parse.optional(parse.number(19.5, 22, hint="This is log10 N_HI in cm⁻², such as 20.3")),
        "Search the forests for absorbers that no catalogue lists, and mask those from this log10 N_HI up.",
        "project",
    )
    bal_catalogue: Path | None = option(
        "none", _FILE, "A FITS or text table of quasars, with the C IV troughs of the BALs.", "project"
    )
    bal_id_column: str | None = option(
        "auto",
        parse.optional(parse.text(), "auto"),
        "The name of its column of IDs, where the table leaves a choice.",
        "project",
    )
    bal_index: str = option(
        "ai",
        parse.choice("ai", "bi"),
        "What counts as a BAL: AI_CIV, with troughs over 450 km/s wide, or BI_CIV, with those over 2000.",
        "project",
    )
    bal_action: str = option(
        "mask", parse.choice("mask", "drop"), "Mask the troughs in every line, or drop the quasar.", "project"
    )
