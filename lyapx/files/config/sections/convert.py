"""The conversion to P3D."""

from dataclasses import dataclass
from typing import Any

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import Parser, option
from lyapx.maths.units import Array

_IN_S_PER_KM = "It is in s/km, about 1/100 of its value in h/Mpc"


def _nodes(parser: Parser, meaning: str) -> Any:
    return option("auto", parse.optional(parser, "auto"), meaning, "convert")


@dataclass(frozen=True, eq=False)
class Convert:
    """From Px to P3D, and to other kinds of band. Fits on those use the same nodes."""

    use_p1d: bool = option("no", parse.boolean(), "Whether the P1D row enters p3d.h5.", "convert")
    also: tuple[str, ...] = option(
        "none",
        parse.several(parse.choice("polar", "multipoles", "xi")),
        "Further groups of p3d.h5: P3D′(z, k̃, μ̃), Legendre multipoles, the correlation function.",
        "convert",
    )
    tracers: bool | None = option(
        "auto",
        parse.keywords(parse.boolean(), auto=None),
        "Whether p3d.h5 holds P3D and those further groups for the tracers too, besides their Px. That takes "
        "five times as long as for the forests. auto: if their P3D has at most 2500 bands.",
        "convert",
    )
    z: Array | None = _nodes(
        parse.numbers(0, 9), "z nodes of P3D′ and multipoles; one will do. auto: bins.z."
    )
    k: Array | None = _nodes(
        parse.numbers(0, 0.2, count=(2, 500), hint=_IN_S_PER_KM),
        "Their k̃ nodes in s/km. auto: bins.k_par, continued to cover P3D.",
    )
    mu: Array | None = _nodes(parse.numbers(0, 1), "μ̃ nodes of P3D′. auto: five from 0 to 1.")
    ell: Array | None = _nodes(
        parse.checked(parse.numbers(0, 20), lambda ell: not (ell % 2).any(), "expected even numbers"),
        "Orders of the multipoles. The tracers also get the odd order below each. auto: 0 2 4.",
    )
    delta_v: Array | None = _nodes(
        parse.numbers(0, 1e5, count=(2, 500)),
        "Δv nodes of ξ in km/s; for the tracers, with both signs. auto: what the k∥ bands resolve.",
    )
