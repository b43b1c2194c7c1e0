"""Mock surveys."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import Parser, option


def _of_survey(parser: Parser, meaning: str, boss: str, desi: str | None = None) -> Any:
    default = f"auto is {boss}." if desi is None else f"auto is {boss} for boss and {desi} for desi."
    return option("auto", parse.optional(parser, "auto"), f"{meaning} {default}")


def _range(low: float, high: float, hint: str = "") -> Parser:
    ends = parse.checked(parse.several(parse.number(low, high, hint=hint)), len, "expected two numbers")
    ordered = parse.checked(ends, lambda x: len(x) == 2 and x[0] <= x[1], "expected the lowest and highest")
    return Parser(ordered.read, "two numbers")


_CENTRE = Parser(
    parse.checked(
        parse.several(parse.number(-360, 360)),
        lambda x: len(x) == 2 and abs(x[1]) <= 90,
        "expected RA and Dec in degrees",
    ).read,
    "two numbers",
)
Pair = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Mock:
    """The survey that lyapx-mock writes to input.deltas. Its power spectrum is that of [model]."""

    seed: int = option("1", parse.integer(0), "Seed of the field, the noise and the continuum errors.")
    realisations: int = option("1", parse.integer(1, 1000), "How many fields to draw on the same forests.")
    continuum_error: float = option(
        "0.1", parse.number(0, 100), "The rms of the constant, and of the slope, added to each forest's δ."
    )
    tracers_per_forest: float = option(
        "1.5", parse.positive(1000), "Quasars for each forest in tracers.catalogue, if that names a file."
    )
    flux: str = option(
        "gaussian",
        parse.choice("gaussian", "bounded"),
        "bounded: a skewed flux between 0 and 1, with the same P3D.",
    )
    metals: bool = option(
        "no", parse.boolean(), "Draw the lines of silicon and C IV whose biases [model] sets."
    )
    absorbers: bool = option(
        "no",
        parse.boolean(),
        "Draw clustered absorbers with Voigt profiles, in place of the model's HCD term.",
    )
    absorber_completeness: float = option(
        "0.8", parse.number(0, 1), "Fraction of their DLAs in cuts.dla_catalogue, if that names a file."
    )
    geometry: tuple[Path, ...] = option(
        "none",
        parse.paths(),
        "Real delta files whose positions, pixels, resolution and noise to copy, in place of the keys below.",
    )
    survey: str = option("boss", parse.choice("boss", "desi"), "The survey that fills in the keys left auto.")
    survey_seed: int | None = _of_survey(parse.integer(0), "Seed of the quasars and their spectra.", "seed")
    forests: int | None = _of_survey(parse.integer(1, 10**7), "Number of forests.", "1000")
    density: float | None = _of_survey(parse.positive(2000), "Forests per deg².", "15", "60")
    centre: Pair | None = _of_survey(_CENTRE, "RA and Dec of the round footprint, in degrees.", "0 30")
    z_quasar: Pair | None = _of_survey(_range(1, 6), "Range of quasar redshifts.", "2.15 3.5", "2.1 3.5")
    rest_frame: Pair | None = _of_survey(
        _range(900, 1600, "Wavelengths are in Å"), "Range of the forest in Å.", "1040 1200", "1040 1205"
    )
    blue_limit: float | None = _of_survey(parse.number(3000, 9000), "First wavelength in Å.", "3600")
    pixel: float | None = _of_survey(
        parse.positive(500), "Pixel width: km/s for boss, Å for desi.", "69.03", "0.8"
    )
    resolution: Pair | None = _of_survey(_range(0, 300), "Range of σ in km/s.", "60 95", "40 57")
    resolution_matrix: bool | None = _of_survey(parse.boolean(), "Give each forest a matrix.", "no")
    asymmetry: float | None = _of_survey(parse.number(0, 0.5), "Share of a matrix row in a wing.", "0")
    noise: float | None = _of_survey(parse.number(0, 100), "Median rms noise in δ.", "0.4", "1.2")
    noise_spread: float | None = _of_survey(parse.number(0, 3), "Scatter of ln(noise).", "0.5", "0.7")
    masked: float | None = _of_survey(parse.number(0, 0.5), "Fraction of masked pixels.", "0.02")
    patch_size: float | None = _of_survey(
        parse.number(0.1, 100), "Typical side of the patches of an uneven survey, in degrees.", "1.5"
    )
    holes: float | None = _of_survey(parse.number(0, 0.8), "Fraction of the patches not observed.", "0")
    depth_variation: float | None = _of_survey(parse.number(0, 2), "Rms of ln(noise) between patches.", "0")
    density_variation: float | None = _of_survey(
        parse.number(0, 1), "Rms of ln(density) between patches. The deep ones are dense.", "0"
    )
    photon_noise: float | None = _of_survey(
        parse.number(0, 1), "Share of the variance that follows the flux, in a pixel of S/N = 1.", "0"
    )
    variance_from_counts: bool | None = _of_survey(
        parse.boolean(), "The pipeline's variance follows the noisy flux, not the true one.", "no"
    )
    eta: float | None = _of_survey(parse.number(0.1, 10), "True variance over the pipeline's at 4000 Å.", "1")
    eta_slope: float | None = _of_survey(parse.number(-5, 5), "Its power-law index in wavelength.", "0")
    eta_scatter: float | None = _of_survey(parse.number(0, 1), "Rms of its logarithm between forests.", "0")
    diff: bool | None = _of_survey(parse.boolean(), "Write DIFF, a second draw of the true noise.", "no")
    spectra: Path | None = option(
        "none",
        parse.optional(parse.path()),
        "A folder for raw spectra in DESI's layout. input.deltas then holds what the true continua give.",
    )
    continuum_diversity: float | None = _of_survey(
        parse.number(0, 3), "With spectra: multiplies the scatter of slopes and emission lines.", "1"
    )
    line_shift: float | None = _of_survey(
        parse.number(0, 5000), "With spectra: rms velocity of the emission lines, in km/s.", "300"
    )
