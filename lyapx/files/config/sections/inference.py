"""The model of P3D, the conversion to it, and fits."""

from dataclasses import dataclass
from pathlib import Path

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import option


@dataclass(frozen=True, eq=False)
class Model:
    """The flux power spectrum: the truth of a mock, and the starting point of a fit."""

    linear_power: Path | None = option(
        "default",
        parse.optional(parse.path(), "default"),
        "Table of k [h/Mpc] and P [(Mpc/h)³]. The default comes with the package.",
        "convert",
    )
    linear_power_z: float = option("2.25", parse.number(0, 100), "Redshift of that table.", "convert")
    omega_m: float = option("0.27", parse.positive(1), "Ωm of flat ΛCDM.", "convert")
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


@dataclass(frozen=True, eq=False)
class Convert:
    """From Px to P3D."""

    use_p1d: bool = option("no", parse.boolean(), "Whether the P1D row enters P3D.", "convert")


@dataclass(frozen=True, eq=False)
class Fit:
    """What lyapx-fit varies, and on which bands."""

    parameters: tuple[str, ...] = option("bias beta", parse.several(parse.text()), "The free parameters.")
    k_max: float = option(
        "0.005",
        parse.positive(0.2, hint="k_max is in s/km, about 1/100 of its value in h/Mpc"),
        "Largest k̃ fitted, in s/km.",
    )
    use_p1d: bool = option("no", parse.boolean(), "Whether the P1D row is fitted too.")
