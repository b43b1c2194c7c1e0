"""What all figures share: colours, labels, panels and error bars."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from lyapx.maths.units import Array

# Okabe and Ito's palette for colour-blind readers. Each series has its own marker as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DIVERGING = "RdBu_r"
LINES: dict[str, Any] = {"truth": "-", "model": "-", "best fit": "--"}
# A logarithmic axis that spans less than this factor needs ticks between the powers of ten.
_NARROW = 30

K_PAR = r"$k_\parallel$ [s/km]"
K_TILDE = r"$\tilde k$ [s/km]"
THETA = r"$\theta$ [rad]"


def panels(count: int, columns: int = 3, size: tuple[float, float] = (4.2, 3.4)) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each of this size in inches."""
    columns = min(columns, count)
    lines = ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 6.5), size[1] * lines + 0.8), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, i + 1) for i in range(count)]


def series(
    axes: Axes, number: int, x: Array, y: Array, error: Array, curves: dict[str, Array], label: str
) -> None:
    """Points with error bars, and a line for each theory, in the colour of the series. NaN is left out."""
    colour, shown = COLOURS[number], np.isfinite(y + error)
    if shown.any():
        style: dict[str, Any] = {"color": colour, "markersize": 4, "elinewidth": 1, "label": label}
        axes.errorbar(x[shown], y[shown], error[shown], fmt=MARKERS[number], **style)
        for name, curve in curves.items():
            axes.plot(x[shown], curve[shown], LINES[name], color=colour, linewidth=1, label=f"_{name}")


def legend(figure: Figure, theories: Sequence[str] = ()) -> None:
    """One legend above all panels, with each series and each theory once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    entries.update({name: Line2D([], [], color="0.3", linestyle=LINES[name]) for name in theories})
    columns = int(figure.get_figwidth() / 1.5)
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)


def wavenumber_axis(axes: Axes, k: Array, label: str) -> None:
    """Logarithmic, but linear below the first node above zero if zero is shown."""
    if k.min() > 0:
        axes.set_xscale("log")
        if k.max() < _NARROW * k.min():
            _tick_within_decades(axes.xaxis)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        threshold = 10 ** np.ceil(np.log10(k[k > 0].min(initial=1.0)))
        axes.set_xscale("symlog", linthresh=threshold, linscale=0.6)
        axes.set_xlim(-0.1 * threshold, max(1.3 * k.max(), threshold))
    axes.set_xlabel(label)


def comoving_axis(axes: Axes, speed: float, label: str) -> None:
    """Repeat the wavenumbers on top in h/Mpc, given H / (1 + z) in km/s per Mpc/h."""
    top = axes.secondary_xaxis(
        "top", functions=(lambda k: np.multiply(k, speed), lambda q: np.divide(q, speed))
    )
    low, high = axes.get_xlim()
    if axes.get_xscale() == "log" and high < _NARROW * low:
        _tick_within_decades(top.xaxis)
    top.tick_params(which="minor", labeltop=False)
    top.set_xlabel(f"{label} [$h$/Mpc]")


def _tick_within_decades(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")


def spread(indices: Array, count: int) -> Array:
    """Up to `count` of the indices, evenly spaced, with the first and the last."""
    return indices[np.linspace(0, len(indices) - 1, min(count, len(indices))).round().astype(int)]
