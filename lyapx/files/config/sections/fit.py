"""What lyapx-fit varies, and on which bands."""

from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import Parser, option
from lyapx.files.config.words import split_words
from lyapx.maths.units import Array

_IN_S_PER_KM = "It is in s/km, about 1/100 of its value in h/Mpc"
# Only the theory knows its parameters, so their names are checked when it is built.
_NAME = parse.checked(
    Parser(parse.text().read, "names"), str.isidentifier, "expected the name of a parameter"
)

# The name of a parameter, and two numbers.
Triples = tuple[tuple[str, float, float], ...]


def _triples(first: Parser, second: Parser, *, kind: str, example: str) -> Parser:
    def read(typed: str, folder: Path) -> Triples:
        words = [] if typed.lower() == "none" else split_words(typed)
        names = words[::3]
        if len(words) % 3 or len(set(names)) < len(names):
            raise ValueError(f"expected {kind} for each parameter, such as: {example}")
        return tuple(
            (_NAME.read(name, folder), first.read(one, folder), second.read(other, folder))
            for name, one, other in zip(names, words[1::3], words[2::3], strict=True)
        )

    return Parser(read, f"list of {kind}")


def _range(high: float, meaning: str, *, hint: str = "") -> Any:
    return option("all", parse.optional(parse.numbers(0, high, count=(2, 2), hint=hint), "all"), meaning)


@dataclass(frozen=True, eq=False)
class FitSection:
    """What lyapx-fit varies, and on which bands."""

    parameters: tuple[str, ...] = option(
        "auto",
        parse.several(_NAME),
        "The free parameters. auto among them: bias beta, or those of model.preset or model.theory.",
    )
    tracer_parameters: tuple[str, ...] = option(
        "auto",
        parse.several(_NAME),
        "Free besides, if tracers are fitted. auto: their bias, dispersion and offset, unless fit.parameters "
        "names one of those.",
    )
    spectra: str = option(
        "auto",
        parse.choice("auto", "forest", "tracers", "joint"),
        "Forest × forest, tracer × forest, or both together. auto: joint if the run has tracers.",
    )
    space: str = option(
        "auto",
        parse.choice("auto", "px", "p3d", "polar"),
        "The bands that are fitted: Px, P3D, or P3D′(z, k̃, μ̃). auto: P3D, or Px with too few θ bins, with "
        "fit.theta, or with tracers.",
    )
    k_max: float = option("0.005", parse.positive(0.2, hint=_IN_S_PER_KM), "Largest k̃ fitted, in s/km.")
    k_par: Array | None = _range(0.2, "The lowest and highest k∥ nodes fitted, in s/km.", hint=_IN_S_PER_KM)
    theta: Array | None = _range(
        0.5,
        "The range of the centres of the θ bins fitted, in radians. P1D is not cut.",
        hint="θ is in radians",
    )
    z: Array | None = _range(10, "The lowest and highest z nodes fitted.")
    use_p1d: bool = option("no", parse.boolean(), "Whether the P1D row is fitted too.")
    zero_modes: bool = option(
        "no", parse.boolean(), "Whether to fit the bands at k∥ = 0 and k⊥ = 0, or to marginalise them."
    )
    broadband: int | None = option(
        "auto",
        parse.keywords(parse.integer(0, 10), auto=None, none=0),
        "Powers of k̃ in the smooth terms that are marginalised. auto: 3 if only the peak's scales are free.",
    )
    broadband_prior: float = option(
        "0.2",
        parse.keywords(parse.positive(), none=inf),
        "The σ of each of those terms, as a fraction of the smooth power. none: a flat prior.",
    )
    priors: Triples = option(
        "none",
        _triples(
            parse.number(), parse.positive(infinite=True), kind="name, mean, width", example="beta 1.4 0.2"
        ),
        "Gaussian priors, such as: beta 1.4 0.2, bias_evolution 2.9 0.5. A width of inf removes a preset's.",
    )
    bounds: Triples = option(
        "none",
        _triples(
            parse.number(infinite=True),
            parse.number(infinite=True),
            kind="name, low, high",
            example="beta 0 5",
        ),
        "Flat priors on free parameters, such as: beta 0 5, bias -inf 0. They replace the model's own.",
    )

    @property
    def priors_by_name(self) -> dict[str, tuple[float, float]]:
        """The mean and width of each Gaussian prior."""
        return {name: (mean, width) for name, mean, width in self.priors}

    @property
    def bounds_by_name(self) -> dict[str, tuple[float, float]]:
        """The ends of each flat prior."""
        return {name: (low, high) for name, low, high in self.bounds}
