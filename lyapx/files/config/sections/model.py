"""The [model] section."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option
from lyapx.maths.theory.p3d import NONLINEAR_COEFFICIENTS

_COEFFICIENTS = tuple(dict.fromkeys(name for names in NONLINEAR_COEFFICIENTS.values() for name in names))
# The Ωm for which each table in the package was made. None is the default table.
PACKAGED_OMEGA_M = {None: 0.27, "planck2018": 0.3152}


def _coefficient(meaning: str, *, scale: bool = False) -> Any:
    parser = parse.optional(parse.positive(1e4) if scale else parse.number(-100, 100), "default")
    return option("default", parser, meaning + (", in h/Mpc." if scale else "."), "convert")


@dataclass(frozen=True, eq=False)
class Model:
    """The flux power spectrum: the truth of a mock, and the starting point of a fit."""

    linear_power: Path | str | None = option(
        "default",
        parse.keywords(parse.path(), default=None, planck2018="planck2018"),
        "The linear power spectrum: the paper's cosmology (default), Planck 2018, or a table of k and P.",
        "convert",
    )
    linear_power_z: float = option("2.25", parse.number(0, 100), "Redshift of that table.", "convert")
    omega_m: float = option(
        "auto",
        parse.optional(parse.positive(1), "auto"),
        "Ωm of flat ΛCDM. auto: 0.3152 with planck2018, and otherwise 0.27.",
        "convert",
    )
    nonlinear: str = option(
        "mcdonald2003",
        parse.choice("mcdonald2003", "arinyo2015", "none"),
        "Non-linear correction.",
        "convert",
    )
    bias: float = option("-0.14", parse.number(-10, 10), "Flux bias b at the pivot.", "convert")
    beta: float = option("1.4", parse.number(-10, 10), "Redshift-space distortion β.", "convert")
    z_pivot: float = option("2.25", parse.number(0, 10), "Pivot redshift.", "convert")
    bias_evolution: float = option("2.9", parse.number(-20, 20), "Power of 1 + z in b.", "convert")
    beta_evolution: float = option("0", parse.number(-20, 20), "Power of 1 + z in β.", "convert")
    alpha_par: float = option("1", parse.number(0.5, 2), "Radial BAO scale α∥.", "convert")
    alpha_perp: float = option("1", parse.number(0.5, 2), "Transverse BAO scale α⊥.", "convert")
    k_nl: float | None = _coefficient("mcdonald2003: scale of non-linear growth", scale=True)
    a_nl: float | None = _coefficient("mcdonald2003: its exponent")
    k_p: float | None = _coefficient("Both models: scale of pressure smoothing", scale=True)
    a_p: float | None = _coefficient("mcdonald2003: its exponent")
    k_v0: float | None = _coefficient("mcdonald2003: scale of velocity smoothing", scale=True)
    a_v0: float | None = _coefficient("mcdonald2003: its exponent")
    k_v1: float | None = _coefficient("mcdonald2003: where that scale starts to grow", scale=True)
    a_v1: float | None = _coefficient("mcdonald2003: the exponent of its growth")
    q1: float | None = _coefficient("arinyo2015: coefficient of Δ²")
    q2: float | None = _coefficient("arinyo2015: coefficient of Δ⁴")
    k_v: float | None = _coefficient("arinyo2015: scale of velocity smoothing", scale=True)
    a_v: float | None = _coefficient("arinyo2015: its exponent in q")
    b_v: float | None = _coefficient("arinyo2015: its exponent in μ")

    def __post_init__(self) -> None:
        if self.omega_m is None:
            table = None if isinstance(self.linear_power, Path) else self.linear_power
            object.__setattr__(self, "omega_m", PACKAGED_OMEGA_M[table])
        for name in _COEFFICIENTS:
            if getattr(self, name) is not None and name not in NONLINEAR_COEFFICIENTS[self.nonlinear]:
                raise ValueError(f"{name} is not a coefficient of nonlinear = {self.nonlinear}")
