"""The [model] section. The keys of the model's terms are declared by the terms themselves."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lyapx.files.config import parsers as parse
from lyapx.files.config.options import Parser, option, options_of
from lyapx.files.config.words import quote, unquote
from lyapx.maths.theory.nonlinear import NONLINEAR_COEFFICIENTS
from lyapx.maths.theory.parameters import ByRedshift
from lyapx.maths.theory.presets import PRESETS
from lyapx.maths.theory.terms import TERMS

_COEFFICIENTS = tuple(dict.fromkeys(name for names in NONLINEAR_COEFFICIENTS.values() for name in names))
# The Ωm for which each table in the package was made. None is the default table.
PACKAGED_OMEGA_M = {None: 0.27, "planck2018": 0.3152}


def _coefficient(meaning: str, *, scale: bool = False) -> Any:
    parser = parse.optional(parse.positive(1e4) if scale else parse.number(-100, 100), "default")
    return option("default", parser, meaning + (", in h/Mpc." if scale else "."), "convert")


class TheoryName(NamedTuple):
    """A Python file, and a function in it. As a tuple that holds a path, it counts by the file's content."""

    file: Path
    function: str


class _TheoryParser(Parser):
    def write(self, value: Any) -> str:
        if value is None:
            return self.nothing
        file, function = value
        return quote(f"{str(file).replace('$', '$$')}:{function}")


def _read_theory(typed: str, folder: Path) -> TheoryName | None:
    if unquote(typed).lower() == "none":
        return None
    file, _, function = unquote(typed).rpartition(":")
    if not file or not function.isidentifier():
        raise ValueError("expected a file and the name of a function in it, such as: my_theory.py:p3d")
    return TheoryName(parse.path().read(file, folder), function)


def _term_option(item: Field) -> Any:
    """The key for one field of a term."""
    if "parameter" not in item.metadata:
        choices = item.metadata["choices"]
        parser = parse.choice(*choices) if choices else parse.optional(parse.positive())
        return option(parser.write(item.default), parser, item.metadata["meaning"] + ".", "convert")
    declared, default = item.metadata["parameter"], item.default
    low, high = declared.bounds
    meaning = declared.meaning + ("." if declared.unit == "1" else f", in {declared.unit}.")
    parser = parse.number(low, high)
    if isinstance(default, ByRedshift):
        parser, default = parse.numbers(low, high, increasing=False), default.common
        meaning += " One value, or one for each node of bins.z."
    elif default is None:
        parser = parse.optional(parser, "auto")
    return option(parser.write(default), parser, meaning, "convert")


def _with_keys_of_terms(section: Any) -> Any:
    for kind in TERMS:
        for item in fields(kind):
            section.__annotations__[item.name] = Any
            setattr(section, item.name, _term_option(item))
    return section


@dataclass(frozen=True, eq=False)
@_with_keys_of_terms
class Model:
    """The flux power spectrum: the truth of a mock, and the starting point of a fit."""

    preset: str | None = option(
        "none",
        parse.optional(parse.choice(*PRESETS)),
        "A survey whose terms, cosmology and priors become the defaults of the other keys.",
        "convert",
    )
    theory: TheoryName | None = option(
        "none",
        _TheoryParser(_read_theory, "none or FILE.py:NAME"),
        "Your own P3D(z, k⊥, k∥), for fits and mocks. The other keys still give the fiducial model.",
        "convert",
    )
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
        "Ωm of flat ΛCDM. auto: 0.3152 with planck2018 or a preset and your own table, and otherwise 0.27.",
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
            table: Any = self.linear_power
            if isinstance(table, Path):
                table = PRESETS[self.preset].keys["linear_power"] if self.preset else None
            object.__setattr__(self, "omega_m", PACKAGED_OMEGA_M[table])
        for name in _COEFFICIENTS:
            if getattr(self, name) is not None and name not in NONLINEAR_COEFFICIENTS[self.nonlinear]:
                raise ValueError(f"{name} is not a coefficient of nonlinear = {self.nonlinear}")

    def changed_terms(self) -> dict[str, Any]:
        """The keys of the terms that are not at the terms' own defaults."""
        changed = {}
        for kind in TERMS:
            for item in fields(kind):
                value = getattr(self, item.name)
                as_field = ByRedshift.of(value) if isinstance(value, np.ndarray) else value
                if as_field != item.default:
                    changed[item.name] = value
        return changed


def preset_defaults(typed: Mapping[str, str]) -> dict[str, str]:
    """The defaults that model.preset changes, given the text of the keys that [model] sets."""
    words = {key: unquote(text.strip()).lower() for key, text in typed.items() if text.strip()}
    if (preset := PRESETS.get(words.get("preset", ""))) is None:
        return {}
    defaults = dict(preset.keys)
    if words.get("nonlinear", defaults["nonlinear"]) == defaults["nonlinear"]:
        defaults |= preset.coefficients
    return {key: str(value) for key, value in defaults.items()}


def preset_section(name: str) -> Model:
    """The section that sets nothing but a preset."""
    texts = preset_defaults({"preset": name}) | {"preset": name}
    return Model(
        **{
            key: declared.parser.read(texts.get(key, str(declared.default)), Path())
            for key, declared in options_of(Model).items()
        }
    )
