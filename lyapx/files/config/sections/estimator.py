"""The bands to measure, and how forests are weighted."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option
from lyapx.maths.bands import PAPER_K_PAR, PAPER_K_PERP, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator import accuracy
from lyapx.maths.estimator.weighting.outliers import MAX_CHI2
from lyapx.maths.preparation.noise_coupling import FEWEST_FORESTS, SMOOTHING
from lyapx.maths.units import Array

MAX_BANDS = 2000  # N_z N_k; the paper has 147
MAX_FISHER_BYTES = 4e9

_Z = parse.numbers(0.5, 8, count=(2, 60), hint="These are redshifts of the absorbing gas")
_K_PAR = parse.numbers(0, 0.2, count=(2, 300), hint="k_par is in s/km, about 1/100 of its value in h/Mpc")
_THETA = parse.checked(
    parse.numbers(0, 0.25, count=(1, 500), hint="theta is in radians: 1° is 0.01745, and 1′ is 0.000291"),
    lambda edges: edges[0] == 0,
    "the edges must start at 0",
)
_K_PERP = parse.checked(
    parse.numbers(0, 1e6, count=(2, 300)),
    lambda nodes: nodes[-1] >= 30,
    "k_perp is in 1/rad, about 4000 times its value in h/Mpc",
)
_KNOB = parse.optional(parse.number(0, infinite=True), "preset")
_FRACTION = parse.optional(parse.number(0, 0.5), "preset")
_NSIDE = parse.checked(parse.integer(1, 1024), lambda n: n & (n - 1) == 0, "must be a power of 2")


@dataclass(frozen=True, eq=False)
class Bins:
    """The bands. The defaults are those of Font-Ribera, McDonald & Slosar (2018)."""

    z: Array = option("paper", parse.keywords(_Z, paper=PAPER_Z), "Redshift nodes.", "decompose")
    k_par: Array = option(
        "paper", parse.keywords(_K_PAR, paper=PAPER_K_PAR), "Nodes in k∥, in s/km.", "decompose"
    )
    theta: Array = option(
        "paper",
        parse.keywords(_THETA, paper=PAPER_THETA),
        "Edges of the θ bins in radians, from 0. A lone 0 measures P1D only.",
        "correlate",
    )
    k_perp: Array = option(
        "paper", parse.keywords(_K_PERP, paper=PAPER_K_PERP), "Nodes in k⊥, in 1/rad.", "convert"
    )
    k_par_limit: str = option(
        "auto",
        parse.choice("auto", "none"),
        "auto measures fewer k∥ bands at wide angles, where they hold no signal; none measures all.",
        "correlate",
    )

    def __post_init__(self) -> None:
        size = len(self.z) * len(self.k_par)
        if size > MAX_BANDS:
            raise ValueError(f"{len(self.z)} z by {len(self.k_par)} k_par nodes is over {MAX_BANDS} bands")
        if 8 * len(self.theta) * size**2 > MAX_FISHER_BYTES:
            raise ValueError(
                f"{len(self.theta)} theta edges by {size} bands is a Fisher matrix "
                f"of over {MAX_FISHER_BYTES / 1e9:g} GB"
            )

    @property
    def bands(self) -> Bands:
        """The nodes in z and k∥."""
        return Bands(self.z, self.k_par)


@dataclass(frozen=True, eq=False)
class Weights:
    """The covariance that weights each forest."""

    p1d: str | Path = option(
        "pd2013",
        parse.keywords(parse.path(), pd2013="pd2013"),
        "The fiducial P1D: Palanque-Delabrouille et al. (2013), or a table of z, k [s/km], P [km/s].",
        "project",
    )
    continuum_order: int | str | None = option(
        "auto",
        parse.keywords(parse.integer(0, 10), auto="auto", none=None),
        "Order of the polynomial in ln λ marginalised in each forest. auto takes it from the files.",
        "project",
    )
    noise_smoothing: float | None = option(
        "auto",
        parse.optional(parse.number(0, 1e5), "auto"),
        "Weight with the noise smoothed by a Gaussian of this σ in km/s. The true noise bias is still "
        f"subtracted. auto is {SMOOTHING:g} if there are {FEWEST_FORESTS} or more forests and their noise "
        "follows the flux, and otherwise 0.",
        "project",
    )
    exposure_pairs: bool = option(
        "yes",
        parse.boolean(),
        "If quasars have several exposures, also measure P1D from pairs of them. Their W must then be kept.",
        "project",
    )
    max_chi2: float = option(
        f"{MAX_CHI2:g}",
        parse.keywords(parse.number(2, infinite=True), none=math.inf),
        "Leave out, and name, the forests whose own χ²/ν is more than this many times the median (or 1).",
        "project",
    )


@dataclass(frozen=True, eq=False)
class AccuracySection:
    """Speed against accuracy. Each knob overrides the preset's value."""

    preset: str = option(
        "default", parse.choice("default", "paper", "exact"), "A set of values for the knobs.", "decompose"
    )
    fisher: str = option(
        "auto",
        parse.choice("auto", "pairwise", "local"),
        "How the Fisher matrix is summed. pairwise contracts the weight matrices of all neighbours; local "
        f"needs a small table for each forest. auto is pairwise up to {accuracy.MOST_PAIRWISE_FORESTS} "
        "forests, for the presets paper and exact, and with dk_off.",
        "project",
    )
    e_min: float | None = option(
        "preset", _FRACTION, "Smallest eigenvalue of S_α that is kept, over the largest.", "decompose"
    )
    f_norm: float | None = option(
        "preset",
        parse.optional(parse.number(0.5, 1), "preset"),
        "Fraction of each eigenmode's squared norm that is kept when its Fourier tails are cut.",
        "decompose",
    )
    dk_off: float | None = option(
        "preset", _KNOB, "Drop the weights between wavenumbers further apart than this, in s/km.", "correlate"
    )
    f_z: float | None = option(
        "preset", _KNOB, "Drop Fisher elements of bands further apart than this in ln(1 + z).", "correlate"
    )
    f_k: float | None = option(
        "preset", _KNOB, "Drop Fisher elements of bands further apart than this in s/km.", "correlate"
    )
    subspace_tolerance: float | None = option(
        "preset",
        _FRACTION,
        "Fraction of its norm that S_α may lose when it is reduced to a few functions on one forest.",
        "correlate",
    )
    longest_cell: float | None = option(
        "preset",
        parse.optional(parse.number(10, 2000), "preset"),
        "Longest cell of the velocity grid, in km/s. If k_par stops below 0.005, 480 saves nine tenths of "
        "the disk, and costs accuracy only in the k∥ = 0 band.",
        "decompose",
    )

    def __post_init__(self) -> None:
        if self.fisher == "local" and not self.knobs.allows_local_weights:
            raise ValueError("dk_off and the paper's cuts on the gradient need fisher = pairwise, not local")

    @property
    def knobs(self) -> accuracy.Accuracy:
        """The preset, with the knobs that are set."""
        chosen = {name: value for name, value in vars(self).items() if name != "preset" and value is not None}
        if self.fisher == "auto":
            del chosen["fisher"]
        return replace(accuracy.PRESETS[self.preset], **chosen)


@dataclass(frozen=True, eq=False)
class Tiles:
    """How the sky is shared among ranks."""

    nside: int | None = option(
        "auto", parse.optional(_NSIDE, "auto"), "HEALPix resolution of the tiles.", "project"
    )
