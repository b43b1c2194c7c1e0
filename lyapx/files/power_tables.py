"""Tables of the linear power and of P1D, read in the units and the cosmology that their headers state."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.tables import read_cells
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

MAX_K_PAR = 0.5  # s/km; a P1D table that goes further is in other units

_UNIT_IN_NAME = r"(_?(h|h?_?inv)?_?([mk]pc|kms|aa?|ang)\w*)?"
_COLUMNS = {
    "z": r"z(_?(lya|eff|abs))?|redshift",
    "k": r"k(_?(par|c|cent(re|er)))?(/?h)?" + _UNIT_IN_NAME,
    "P": r"pk?(_?(1d|lya|lin|l|f|m))?" + _UNIT_IN_NAME,
}

# A quantity's name in a header, where it is not being given a value, and all up to the next one.
_NAME = r"(?<![a-z0-9*^])(?:k(?:_?par)?|wavenumber|pk?(?:_?(?:1d|lya|lin|l|f|m))?|power)(?![a-z0-9])"
_LABEL = re.compile(rf"({_NAME})(.*?)(?={_NAME}|$)")
_UNIT_WORD = r"h?c?[mkg]pch?|kms|skm|km|nm|angstroms?|ang|aa?|inv|per|h|s"
_UNIT = re.compile(
    rf"[\s_:,]*(?:in\s+(?:units\s+of\s+)?)?((?:(?:{_UNIT_WORD})(?![a-z])|[-+\d\s_/*^.()\[\]])*)"
)
_DERIVED = re.compile(r"(log|ln|lg)(10)?_?(k|pk?)?|delta\^?2?|k(\^?3)?\*?p(1d|k)?(/.*)?", re.IGNORECASE)
_VALUE = r"\s*[=:]\s*(\d+[.,]?\d*(?:e[-+]?\d+)?|\.\d+)"


@dataclass(frozen=True)
class Stated:
    """What a table's header says of its cosmology; None where it gives no value, or several.

    Attributes:
        z: The redshift of a linear power table.
        r_d: The sound horizon at the drag epoch, in Mpc.
    """

    z: float | None = None
    omega_m: float | None = None
    h: float | None = None
    r_d: float | None = None

    @property
    def sound_horizon(self) -> float | None:
        """r_d in Mpc/h."""
        return self.r_d * self.h if self.r_d and self.h else None


def read_linear_power(path: Path) -> tuple[Array, Array, Stated]:
    """Increasing k in h/Mpc, P in (Mpc/h)³, and what the header states."""
    table = read_cells(path)
    k, power = table.select({name: _COLUMNS[name] for name in ("k", "P")}).T
    header = _Header(path, table.header, table.names)
    k_length, power_length = (header.comoving_length(unit) for unit in header.units(usual="Mpc/h"))
    order = np.argsort(k)
    return k[order] / k_length, power[order] * power_length**3, header.stated()


def read_p1d(path: Path) -> tuple[Array, Array, Array]:
    """z, k in s/km and P in km/s."""
    table = read_cells(path)
    z, k, power = table.select(_COLUMNS).T
    if z.min() < 0:
        raise LyapxError(f"{path}: a redshift is {z.min():g}. The columns must be z, k and P")
    header = _Header(path, table.header, table.names)
    k_length, power_length = (header.velocity(unit, z) for unit in header.units(usual="km/s"))
    if (largest := np.max(k / k_length)) > MAX_K_PAR:
        raise LyapxError(
            f"{path}: k reaches {largest:g} s/km. The columns must be z, k [s/km] and P [km/s], "
            "unless the header states other units"
        )
    return z, k / k_length, power * power_length


class _Header:
    """A unit is named by its length, since each quantity fixes the power: k in h/Mpc has "Mpc/h"."""

    def __init__(self, path: Path, lines: list[str], names: list[str]) -> None:
        self._path, self._names = path, names
        self._lines = [_plain(line) for line in lines]

    def units(self, usual: str) -> tuple[str, str]:
        """Those of k and of P."""
        found: dict[str, set[str]] = {"k": set(), "P": set()}
        for line in self._lines:
            for name, after in _LABEL.findall(line):
                if unit := self._unit_after(after):
                    found["P" if name.startswith("p") else "k"].add(unit)
        for quantity, units in found.items():
            if len(units) > 1:
                raise self._error(f"gives {quantity} in both {' and '.join(sorted(units))}. Keep one")
        for name in self._names:
            if _DERIVED.fullmatch(name) and not {"p", "pk", "p1d"} & set(self._names):
                raise self._error(f"names a column '{name}'. The table must hold k and P themselves")
        if found["k"] and found["P"]:
            return found["k"].pop(), found["P"].pop()
        others = (found["k"] | found["P"] or self._loose_units()) - {usual}
        if others:
            raise self._error(
                f"mentions {' and '.join(sorted(others))}, but does not give the units of both k and P. "
                "State them beside the names, such as: k [1/Mpc]  P [Mpc^3], or k [s/km]  P [km/s]"
            )
        return usual, usual

    def _unit_after(self, text: str) -> str | None:
        """The unit with which the text after a name starts, unless it is that of a value: k = 10 h/Mpc."""
        if bracket := re.match(r"\s*\[([^\]]*[^\]\d\s.,+e-][^\]]*)\]", text):
            if (unit := _length_in(bracket[1])) is None:
                advice = ", and save the file as UTF-8" if "\ufffd" in bracket[1] else ""
                raise self._error(f"has the unknown unit [{bracket[1]}]. Use Mpc/h, Mpc, km/s or Å{advice}")
            return unit
        match = _UNIT.match(text)
        unit_text = match[1] if match else ""
        # In "P in Mpc^3 h = 0.7", the h is no part of the unit.
        if match and text[match.end() :].startswith(("=", ":")):
            unit_text = re.sub(r"\w+\s*$", "", unit_text)
        return _length_in(unit_text)

    def _loose_units(self) -> set[str]:
        """Units in a line such as "units: 1/Mpc, Mpc^3", which follow no name and belong to no value."""
        units = set()
        for line in self._lines:
            without_values = re.sub(_VALUE + r"\s*\S*(\s*/\s*\S+)*", "", line)
            for phrase in re.split(r"[,;\t]|\]|\band\b", without_values):
                if unit := _length_in(re.sub(r"\ba\b", "", phrase)):
                    units.add(unit)
        return units

    def stated(self) -> Stated:
        hubble = self._value("h_?0", 20, 150)
        return Stated(
            # "sigma_8 = 0.8 at z = 0" is not the table's redshift.
            z=self._value(r"(?:(?:at|redshift) z|redshift|^\W*z)", 0, 1e4, before="sigma"),
            # A value below this range is the physical density Ωm h², which CLASS calls omega_m.
            omega_m=self._value(r"(?:omega_?m|om)(?:_?0|atter)?", 0.18, 1),
            h=self._value("h", 0.2, 1.5) or (hubble / 100 if hubble else None),
            r_d=self._value(r"r_?d(?:rag)?", 0, 1000, unit=r" mpc(?!\s*/?\s*h)"),
        )

    def _value(
        self, name: str, low: float, high: float, *, unit: str = "", before: str = "\n"
    ) -> float | None:
        """The value from `low` to `high` that is given to a name, if there is exactly one."""
        pattern = re.compile(rf"(?<![a-z0-9_/*]){name}{_VALUE}{unit}")
        texts = [text for line in self._lines for text in pattern.findall(line.partition(before)[0])]
        values = {value for text in texts if low <= (value := float(text.replace(",", "."))) <= high}
        return values.pop() if len(values) == 1 else None

    def comoving_length(self, unit: str) -> float:
        """One of a unit in Mpc/h."""
        if "pc" not in unit:
            raise self._error(
                f"has lengths in {unit}. A linear power table needs k [h/Mpc] and P [(Mpc/h)^3]"
            )
        scale = {"k": 1e-3, "M": 1.0, "G": 1e3}[unit[0]]
        if unit.endswith("/h"):
            return scale
        if (h := self.stated().h) is None:
            raise self._error(
                f"has lengths in {unit}, and converting them needs h. "
                "State it once at the top, in a line such as '# h = 0.6736'"
            )
        return scale * h

    def velocity(self, unit: str, z: Array) -> Array | float:
        """One of a unit along the line of sight, in km/s at each redshift."""
        if unit == "km/s":
            return 1.0
        if unit in ("Å", "nm"):
            return SPEED_OF_LIGHT / (LYMAN_ALPHA * (1 + z)) * (10 if unit == "nm" else 1)
        if (omega_m := self.stated().omega_m) is None:
            raise self._error(
                f"has lengths in {unit}, and converting them to km/s needs its cosmology. "
                "State it once at the top, in a line such as '# Omega_m = 0.315, h = 0.6736'"
            )
        return self.comoving_length(unit) * Cosmology(omega_m).hubble(z) / (1 + z)

    def _error(self, message: str) -> LyapxError:
        return LyapxError(f"{self._path}: its header {message}")


def _plain(line: str) -> str:
    """Lower-case ASCII for a line that may have superscripts, Greek or TeX, with P(k) as P."""
    line = unicodedata.normalize("NFKC", line).lower()
    for fancy, plain in (("\u2212", "-"), ("ω", "omega"), ("σ", "sigma"), ("å", "angstrom"), ("∥", "")):
        line = line.replace(fancy, plain)
    line = re.sub(r"\\(rm|mathrm|text)\b|\\[,;]|[$\\{}\"']", "", line)
    line = re.sub(r"[(\[]\s*(z\s*,\s*)?k(\s*,\s*z)?\s*[)\]]", "", line)
    # CLASS numbers its columns, and CAMB's k/h or kh is k in h/Mpc.
    line = re.sub(r"(?<!\w)\d+:", "", line)
    return re.sub(r"\bk/?h\b(\s*[\[(][^\])]*[\])])?", "k [h/mpc]", line)


def _length_in(text: str) -> str | None:
    words = re.findall(r"[a-z]+", text)
    for word in words:
        if match := re.fullmatch(r"(h?)c?([mkg])pc(h?)", word):
            has_h = match[1] or match[3] or "h" in words
            return {"m": "Mpc", "k": "kpc", "g": "Gpc"}[match[2]] + ("/h" if has_h else "")
    for unit, spellings in (
        ("km/s", {"km", "kms", "skm"}),
        ("Å", {"a", "aa", "ang", "angstrom", "angstroms"}),
        ("nm", {"nm"}),
    ):
        if spellings & set(words):
            return unit
    return None
