"""Where the forests come from, how they are corrected, and where results go."""

from dataclasses import dataclass
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option
from lyapx.maths.preparation.noise_factor import LARGEST_FACTOR, SMALLEST_FACTOR

MAX_RESOLUTION = 500.0  # km/s

_SIGMA = "This is a Gaussian σ in km/s, c/(2.355 R), and not R or a width in Å"
_RESOLUTION = parse.checked(parse.number(0, MAX_RESOLUTION, hint=_SIGMA), lambda x: not 0 < x < 2, _SIGMA)
_FILE = parse.optional(parse.path())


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
    resolution: float | None = option(
        "none",
        parse.optional(_RESOLUTION),
        "Gaussian σ in km/s, without the pixel, for files that carry no resolution.",
        "project",
    )
    resolution_source: str = option(
        "auto",
        parse.choice("auto", "matrix", "pixel", "forest", "config"),
        "RESOMAT, RESO, MEANRESO or input.resolution. auto takes the first of these that a forest has.",
        "project",
    )
    resolution_includes_pixel: bool | None = option(
        "auto",
        parse.optional(parse.boolean(), "auto"),
        "Whether RESO and MEANRESO already hold the pixel's width. auto says yes for DESI and no for SDSS.",
        "project",
    )
    native_pixel: float | None = option(
        "auto",
        parse.optional(parse.number(0.01, 100, hint="native_pixel is in Å"), "auto"),
        "The pixel in Å that RESOMAT and RESO describe, before any rebinning. auto compares the two.",
        "project",
    )
    noise: str = option(
        "auto",
        parse.choice("auto", "ivar", "eta_ivar", "flux_ivar", "var_pipe", "weights", "none"),
        "The route to the noise. auto takes the one that suits the layout, and checks it against WEIGHT.",
        "project",
    )
    noise_calibration: str | float | None = option(
        "none",
        parse.keywords(
            parse.number(SMALLEST_FACTOR, LARGEST_FACTOR, hint="This is a factor on the noise variance"),
            none=None,
            diff="diff",
            high_k="high_k",
        ),
        "Multiply the noise variance by this number, or by a factor measured from the column DIFF, or from δ "
        "at the k∥ where the resolution has removed the signal.",
        "project",
    )
    noise_calibration_by: str = option(
        "none",
        parse.choice("none", "wavelength", "snr"),
        "Let a measured factor vary with the observed wavelength, or with the forest's S/N.",
        "project",
    )
    attributes: Path | None = option(
        "auto",
        parse.optional(parse.path(), "auto"),
        "picca's or QSOnic's attributes file. auto looks inside and beside each folder of deltas.",
        "project",
    )
    var_lss_mod: float | None = option(
        "auto",
        parse.optional(parse.number(0, 1000), "auto"),
        "picca's option ``var lss mod``: 1 by default, 7.5 in DESI's production. auto reads the run's ini.",
        "project",
    )
    var_lss: float | None = option(
        "auto",
        parse.optional(parse.number(0, 10), "auto"),
        "For weights with no attributes file: the constant in 1/WEIGHT = noise + var_lss_mod × var_lss.",
        "project",
    )
    variance_interpolation: str | None = option(
        "auto",
        parse.optional(parse.choice("spline", "nearest"), "auto"),
        "How picca took η, var_lss and fudge between nodes: nearest before June 2023. auto asks the weights.",
        "project",
    )
    transmission_rebin: int = option(
        "4", parse.integer(1, 100), "How many pixels of a LyaCoLoRe transmission make one.", "project"
    )
    match_radius: float = option(
        "2",
        parse.number(0, 60, hint="match_radius is in arcseconds"),
        "Forests within this many arcseconds belong to one quasar, whatever their IDs.",
        "project",
    )
    duplicates: str = option(
        "refuse", parse.choice("refuse", "drop"), "What to do if a forest is given twice.", "project"
    )
    allow_blinded: bool = option(
        "no",
        parse.boolean(),
        "Read files whose blinding tag is blind, unknown or mixed. The results reveal the true BAO position, "
        "unless blinding.seed_file is set. That, or a run of P1D alone, needs no such permission.",
        "project",
    )

    def __post_init__(self) -> None:
        if self.noise_calibration_by != "none" and not isinstance(self.noise_calibration, str):
            raise ValueError("noise_calibration_by needs noise_calibration = diff or high_k")


@dataclass(frozen=True, eq=False)
class Output:
    """Where results go."""

    directory: Path = option(None, parse.path(), "The folder for every file that the run writes.")


@dataclass(frozen=True, eq=False)
class Systematics:
    """Remedies for contaminants. All are off by default."""

    observed_templates: tuple[Path, ...] = option(
        "none",
        parse.paths(),
        "Text tables of observed wavelength in Å, then shapes to marginalise in each forest.",
        "project",
    )
    rest_frame_templates: tuple[Path, ...] = option(
        "none", parse.paths(), "The same, with rest-frame wavelengths.", "project"
    )
    remove_mean_delta: bool = option(
        "no", parse.boolean(), "Subtract the mean δ of all forests at each observed wavelength.", "project"
    )
    zero_sum: str = option(
        "auto",
        parse.choice("auto", "yes", "no"),
        "Whether δ was forced to sum to zero at each wavelength, which predictions then allow for. auto: if "
        "the forests show it, or with remove_mean_delta.",
        "correlate",
    )
    exclude_same_plate: bool = option(
        "no", parse.boolean(), "Leave out pairs that share an SDSS plate, or a DESI tile's petal.", "project"
    )
    sideband: Path | None = option(
        "none",
        parse.optional(parse.path()),
        "The px.h5 of a run on a side band redward of Lyα, whose metal power is subtracted.",
        "convert",
    )
