"""What all drawings share: colours, markers, and axes of wavenumbers and angles."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import LogLocator

from lyapx.errors import LyapxError

# Okabe and Ito's palette for colour-blind readers. Each series has its own marker as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^D<>p"
LINE_STYLES = ("-", "--", ":", "-.")
# A logarithmic axis that spans less than this factor needs ticks between the powers of ten.
_NARROW = 50


def colours(count: int) -> list[str]:
    """For this many series in order. More than the palette holds get a colour map."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.9, count))]


def logarithmic_x(axes: Axes, x: np.ndarray) -> None:
    """Logarithmic, but linear below the first node above zero if zero is shown."""
    if x.min() > 0:
        axes.set_xscale("log")
        _tick_plainly(axes.xaxis, span=x.max() / x.min())
    else:
        threshold = 10 ** np.ceil(np.log10(x[x > 0].min(initial=1.0)))
        axes.set_xscale("symlog", linthresh=threshold, linscale=0.6)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlim(-0.1 * threshold, max(1.3 * x.max(), threshold))


def logarithmic_y(axes: Axes) -> None:
    """Logarithmic between the present limits."""
    low, high = axes.get_ylim()
    axes.set_yscale("log")
    if high < 2 * _NARROW * low and low > 1e-4:
        _tick_plainly(axes.yaxis, span=1)


def comoving_axis(axes: Axes, speed: float, label: str) -> None:
    """Repeat the wavenumbers on top in h/Mpc, given H / (1 + z) in km/s per Mpc/h."""
    top = axes.secondary_xaxis(
        "top", functions=(lambda k: np.multiply(k, speed), lambda q: np.divide(q, speed))
    )
    if axes.get_xscale() == "log":
        low, high = axes.get_xlim()
        _tick_plainly(top.xaxis, span=high / low)
    top.set_xlabel(f"{label} [$h$/Mpc]")


def _tick_plainly(axis: Axis, *, span: float) -> None:
    if span < _NARROW:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def residual_panel(axes: Axes) -> Axes:
    """Give the lowest quarter of these axes to new ones, which share their x."""
    place = axes.get_subplotspec()
    if place is None:
        raise LyapxError("these axes are in no grid, so they cannot be split: pass other axes as residuals")
    halves = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.04)
    axes.set_subplotspec(halves[0])
    return panel_below(axes, halves[1])


def panel_below(axes: Axes, place: SubplotSpec) -> Axes:
    """New axes in a place under these, which take over the numbers along x."""
    axes.tick_params(axis="x", labelbottom=False)
    return axes.figure.add_subplot(place, sharex=axes)


def spread(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the values, evenly spaced in their order, with the first and the last."""
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")
