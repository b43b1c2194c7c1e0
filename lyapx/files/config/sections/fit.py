"""What lyapx-fit varies, and on which bands."""

from dataclasses import dataclass
from math import inf
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import Parser, option
from lyapx.files.config.words import split_words
from lyapx.maths.theory.p3d import LINEAR_PARAMETERS, NONLINEAR_COEFFICIENTS

_COEFFICIENTS = tuple(dict.fromkeys(name for names in NONLINEAR_COEFFICIENTS.values() for name in names))
_PARAMETER = parse.choice(*LINEAR_PARAMETERS, *_COEFFICIENTS)
_IN_S_PER_KM = "It is in s/km, about 1/100 of its value in h/Mpc"


def _read_priors(typed: str, folder: Path) -> tuple[tuple[str, float, float], ...]:
    words = [] if typed.lower() == "none" else split_words(typed)
    if len(words) % 3 or len(set(words[::3])) < len(words) // 3:
        raise ValueError("expected a name, a mean and a width for each parameter, such as: beta 1.4 0.2")
    parsers = (_PARAMETER, parse.number(), parse.positive())
    columns = ([parser.read(word, folder) for word in words[i::3]] for i, parser in enumerate(parsers))
    return tuple(zip(*columns, strict=True))


@dataclass(frozen=True, eq=False)
class FitSection:
    """What lyapx-fit varies, and on which bands."""

    parameters: tuple[str, ...] = option("bias beta", parse.several(_PARAMETER), "The free parameters.")
    space: str = option(
        "auto",
        parse.choice("auto", "px", "p3d", "polar"),
        "The bands that are fitted: Px, P3D, or P3D′(z, k̃, μ̃). auto: P3D, or Px with too few θ bins.",
    )
    k_max: float = option("0.005", parse.positive(0.2, hint=_IN_S_PER_KM), "Largest k̃ fitted, in s/km.")
    use_p1d: bool = option("no", parse.boolean(), "Whether the P1D row is fitted too.")
    zero_modes: bool = option(
        "no", parse.boolean(), "Whether to fit the bands at k∥ = 0 and k⊥ = 0, or to marginalise them."
    )
    broadband: int | None = option(
        "auto",
        parse.keywords(parse.integer(0, 10), auto=None, none=0),
        "Number of powers of k̃ in the smooth terms that are marginalised. auto: 3 if an α is free, else 0.",
    )
    broadband_prior: float = option(
        "0.2",
        parse.keywords(parse.positive(), none=inf),
        "The σ of each of those terms, as a fraction of the smooth power. none: a flat prior.",
    )
    priors: tuple[tuple[str, float, float], ...] = option(
        "none",
        Parser(_read_priors, "list of name, mean, width"),
        "Gaussian priors on free parameters, such as: beta 1.4 0.2, bias_evolution 2.9 0.5.",
    )
