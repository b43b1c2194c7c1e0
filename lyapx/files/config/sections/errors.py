"""Error bars."""

from dataclasses import dataclass

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option


@dataclass(frozen=True, eq=False)
class Errors:
    """How the covariance is estimated."""

    regions: int | None = option(
        "auto",
        parse.optional(parse.integer(2, 5000), "auto"),
        "Number of jackknife regions. auto chooses it from the survey.",
        "correlate",
    )
    covariance: str = option(
        "gaussian",
        parse.choice("fisher", "gaussian", "jackknife", "bootstrap"),
        "The covariance that P3D, χ² and fits use. fisher takes the forests as independent, and gives errors "
        "that are too small. jackknife and bootstrap correct the gaussian one by the regions' scatter.",
        "convert",
    )
    p1d_covariance: str = option(
        "auto",
        parse.choice("auto", "resampled", "gaussian"),
        "resampled takes the covariance of P1D from the scatter between forests, which couples distant k∥ "
        "bands as real data do. gaussian leaves it to errors.covariance. auto resamples 50 or more quasars.",
        "convert",
    )
