"""Named columns with units, which print well in a terminal and in a notebook."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lyapx.display.markup import Html, element, html_table
from lyapx.errors import LyapxError

# Of a longer table, only the first and the last rows are shown.
SHOWN_ROWS = 20

# Astropy would read h as an hour, and "km/s rad^2" as km / (s rad²).
_FOR_ASTROPY = {
    "km/s rad^2": "km rad2 / s",
    "h/Mpc": "littleh / Mpc",
    "Mpc/h": "Mpc / littleh",
    "(Mpc/h)^3": "Mpc3 / littleh3",
}


class NoColumnError(LyapxError, KeyError):
    __str__ = Exception.__str__  # KeyError would put the message in quotes.


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """One row for each band or parameter. ``table["power"]`` is a column, and ``dict(table)`` all of them.

    Attributes:
        title: What the rows are.
        columns: Arrays of one length, by name.
        units: Of the columns that have one.
    """

    title: str
    columns: dict[str, np.ndarray]
    units: dict[str, str] = field(default_factory=dict)
    _make_covariance: Callable[[], np.ndarray] | None = None

    @cached_property
    def covariance(self) -> np.ndarray | None:
        """(rows, rows) of the power or of the parameters, in the table's order and units."""
        return None if self._make_covariance is None else self._make_covariance()

    def keys(self) -> list[str]:
        """The names of the columns."""
        return list(self.columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> np.ndarray:
        if not isinstance(name, str) or name not in self.columns:
            raise NoColumnError(f"the table has no column {name!r}; it has {', '.join(self.columns)}")
        return self.columns[name]

    def to_pandas(self) -> Any:
        """A DataFrame, with the units and the title in its ``attrs``. It needs pandas."""
        try:
            import pandas
        except ImportError:
            raise LyapxError("to_pandas needs pandas: pip install pandas") from None
        frame = pandas.DataFrame(self.columns)
        frame.attrs.update(title=self.title, units=dict(self.units))
        return frame

    def to_astropy(self) -> Any:
        """An Astropy table with units. h is ``astropy.cosmology.units.littleh``."""
        import astropy.cosmology.units
        import astropy.table
        import astropy.units

        with astropy.units.add_enabled_units(astropy.cosmology.units):
            units = {name: astropy.units.Unit(_FOR_ASTROPY.get(u, u)) for name, u in self.units.items()}
        return astropy.table.Table(self.columns, units=units, meta={"title": self.title})

    def text(self, rows: int | None = None) -> str:
        """Aligned columns under the title. Default: all the rows."""
        units = [[self._unit(name) for name in self]] if self.units else []
        lines = [self.keys(), *units, *self._cells(rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)
        return "\n".join([self.title, *aligned])

    def html(self, rows: int | None = None) -> Html:
        """The table as HTML, without its title. Default: all the rows."""
        return html_table(self._cells(rows), head=[f"{name} {self._unit(name)}".rstrip() for name in self])

    def __repr__(self) -> str:
        return self.text(SHOWN_ROWS)

    def _repr_html_(self) -> str:
        return element("div", element("p", self.title), self.html(SHOWN_ROWS))

    def _unit(self, name: str) -> str:
        return f"[{self.units[name]}]" if name in self.units else ""

    def _cells(self, rows: int | None) -> list[list[str]]:
        def formatted(chosen: range) -> list[list[str]]:
            return [[_cell(column[i]) for column in self.columns.values()] for i in chosen]

        count = len(self)
        if rows is None or count <= rows:
            return formatted(range(count))
        gap = ["..."] * len(self.columns)
        return [*formatted(range(rows // 2)), gap, *formatted(range(count - rows // 2, count))]


def _cell(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)
