"""Measured bands as points with error bars, over the lines of theories, with their residuals below."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from lyapx.display import style

# On a logarithmic axis, a band under the first of these many σ is an arrow, from the second above its value.
POINT_SIGMAS, LIMIT_SIGMAS = 1.5, 2
UPPER_LIMIT, NOT_FITTED = rf"{LIMIT_SIGMAS}$\sigma$ upper limit", "not fitted"
_ABOUT = r"1$\sigma$, 2$\sigma$ about "
# Series are moved apart by this fraction of the step between their points.
_SHIFT = 0.06


class Coordinate(NamedTuple):
    """One label of the bands.

    Attributes:
        nodes: (n,) what tells the bands apart.
        values: (n,) the same, in the units that are shown.
        title: Of an axis, with those units.
        names: (n,) each band's value in words, for a legend or a title.
    """

    nodes: np.ndarray
    values: np.ndarray
    title: str
    names: np.ndarray
    is_logarithmic: bool = False


@dataclass(frozen=True, eq=False)
class DrawnBands:
    """n bands of one spectrum, in the units that are shown.

    Attributes:
        signal: What the fiducial model predicts. Bands are chosen by it and by their errors, never by their
            own values, so that no fluctuation is favoured.
        curves: What each theory predicts, by its name. Residuals are from the last.
        is_fitted: The others get open markers.
        title: Of the y axis.
    """

    coordinates: dict[str, Coordinate]
    power: np.ndarray
    error: np.ndarray
    signal: np.ndarray
    curves: dict[str, np.ndarray]
    is_fitted: np.ndarray
    title: str
    is_logarithmic: bool = False

    def __len__(self) -> int:
        return len(self.power)

    def __getitem__(self, name: str) -> np.ndarray:
        """(n,) the nodes of a coordinate."""
        return self.coordinates[name].nodes

    def where(self, kept: np.ndarray) -> "DrawnBands":
        coordinates = {
            name: each._replace(nodes=each.nodes[kept], values=each.values[kept], names=each.names[kept])
            for name, each in self.coordinates.items()
        }
        chosen = self._mapped(lambda values: values[kept])
        return replace(chosen, coordinates=coordinates, is_fitted=self.is_fitted[kept])

    def over(self, divisor: np.ndarray, title: str) -> "DrawnBands":
        """Their ratio to something positive, for a linear axis."""
        return replace(self._mapped(lambda values: values / divisor), title=title, is_logarithmic=False)

    def _mapped(self, change: Any) -> "DrawnBands":
        return replace(
            self,
            power=change(self.power),
            error=change(self.error),
            signal=change(self.signal),
            curves={name: change(curve) for name, curve in self.curves.items()},
        )

    @property
    def significance(self) -> float:
        """The signal to noise that the fiducial model would have, if the bands were independent."""
        return float(np.linalg.norm(self.signal / self.error))

    def best(self, name: str, count: int = 1) -> np.ndarray:
        """The increasing nodes of a coordinate at which that is highest."""
        nodes, index = np.unique(self[name], return_inverse=True)
        weight = np.bincount(index, (self.signal / self.error) ** 2)
        return np.sort(nodes[np.argsort(-weight, kind="stable")[:count]])

    def legible(self) -> "DrawnBands":
        """Without the bands whose error bars would set the scale of a panel, and hide the others.

        On a logarithmic axis those are expected to be upper limits, though the best third always stays. On a
        linear one their errors exceed both half of the largest signal and 2.5 times the median.
        """
        if not len(self):
            return self
        if not self.is_logarithmic:
            return self.where(self.error <= max(np.abs(self.signal).max() / 2, 2.5 * np.median(self.error)))
        significance = self.signal / self.error
        return self.where(significance >= min(POINT_SIGMAS, np.quantile(significance, 2 / 3, method="lower")))

    def name_of(self, coordinate: str) -> str:
        """In words, the value of a coordinate that the bands share."""
        return str(self.coordinates[coordinate].names[0])

    def draw(
        self,
        axes: Axes,
        *,
        x: str,
        series: str,
        residuals: Axes | None = None,
        order: np.ndarray | None = None,
        label: str | None = None,
        colour: Any = None,
    ) -> None:
        """One series for each node of the coordinate `series`, against the coordinate `x`.

        Args:
            order: The nodes of all series of a figure, so that each has one colour in all panels.
            label: Put before the name of each series, or in its place if there is only one.
            colour: For all series. Default: the next ones that these axes have not used.
        """
        order = np.unique(self[series]) if order is None else order
        first, was_empty = len(axes.containers), not axes.has_data()
        palette, along = style.colours(first + len(order)), self.coordinates[x]
        present = np.unique(self[series])
        for place, node in enumerate(present):
            one, number = self.where(self[series] == node), first + int(np.searchsorted(order, node))
            name = one.name_of(series)
            if label is not None:
                name = label if len(order) == 1 else f"{label}, {name}"
            look = {"color": colour or palette[number], "marker": style.MARKERS[number % len(style.MARKERS)]}
            shift = min(_SHIFT, 0.4 / len(present)) * (first + place - (len(present) - 1) / 2)
            positions = _shifted(one.coordinates[x].values, along, shift)
            one._draw_lines(axes, positions, look["color"])
            one._draw_points(axes, positions, look, name)
            if residuals is not None:
                one._draw_residuals(residuals, positions, look)
        self._finish(axes, along, residuals, was_empty=was_empty)

    @property
    def _is_limit(self) -> np.ndarray:
        return (self.power < POINT_SIGMAS * self.error) & self.is_logarithmic

    @property
    def _heights(self) -> np.ndarray:
        """Where each point or arrow stands."""
        return np.where(self._is_limit, self.power.clip(min=0) + LIMIT_SIGMAS * self.error, self.power)

    def _draw_lines(self, axes: Axes, x: np.ndarray, colour: Any) -> None:
        for number, (name, curve) in enumerate(self.curves.items()):
            line = style.LINE_STYLES[number % len(style.LINE_STYLES)]
            # A line through one point would not show.
            marker = "_" if len(x) == 1 else ""
            axes.plot(
                x, curve, line, marker=marker, ms=12, color=colour, lw=1, label=f"_{name}", gid="theory"
            )

    def _draw_points(self, axes: Axes, x: np.ndarray, look: dict[str, Any], name: str) -> None:
        is_limit = self._is_limit
        shown = x[~is_limit], self.power[~is_limit], self.error[~is_limit]
        axes.errorbar(*shown, linestyle="", markersize=4.5, elinewidth=1, label=name, zorder=3, **look)
        _open_markers(axes, x, self.power, ~self.is_fitted & ~is_limit, look)
        if is_limit.any():
            arrow: dict[str, Any] = {
                "marker": _ARROW,
                "markersize": 18,
                "color": look["color"],
                "fillstyle": "none",
            }
            axes.plot(x[is_limit], self._heights[is_limit], linestyle="", gid=UPPER_LIMIT, **arrow)

    def _draw_residuals(self, axes: Axes, x: np.ndarray, look: dict[str, Any]) -> None:
        *_, curve = self.curves.values()
        pulls = (self.power - curve) / self.error
        axes.plot(x, pulls, linestyle="", markersize=4.5, gid="residuals", **look)
        _open_markers(axes, x, pulls, ~self.is_fitted, look)

    def _finish(self, axes: Axes, along: Coordinate, residuals: Axes | None, *, was_empty: bool) -> None:
        """Scales, limits and titles."""
        axes.set_ylabel(self.title)
        if self.is_logarithmic:
            heights = np.concatenate([self._heights, *self.curves.values()])
            earlier = [] if was_empty else [limit for limit in axes.get_ylim() if limit > 0]
            low, high = heights[heights > 0].min() / 2, max(heights.max(), (self.power + self.error).max())
            axes.set_ylim(min([low, *earlier]), max([1.5 * high, *earlier]))
            style.logarithmic_y(axes)
        for each in (axes,) if residuals is None else (axes, residuals):
            if along.is_logarithmic:
                style.logarithmic_x(each, along.values)
        (axes if residuals is None else residuals).set_xlabel(along.title)
        if residuals is not None:
            _frame_residuals(residuals, about=list(self.curves)[-1])


# An arrow that hangs from its point, under a short bar.
_ARROW: Any = [(-0.3, 0), (0.3, 0), (0, 0), (0, -1), (-0.22, -0.65), (0, -1), (0.22, -0.65), (0, -1), (0, 0)]


def _shifted(nodes: np.ndarray, along: Coordinate, fraction: float) -> np.ndarray:
    """Moved by a fraction of the usual step between the points of a series."""
    if along.is_logarithmic and len(nodes) > 1 and nodes.min() > 0:
        return nodes * np.exp(fraction * min(np.median(np.diff(np.log(nodes))), 0.4))
    return nodes + fraction * np.diff(nodes).min() / 2 if len(nodes) > 1 else nodes


def _open_markers(axes: Axes, x: np.ndarray, y: np.ndarray, chosen: np.ndarray, look: dict[str, Any]) -> None:
    if chosen.any():
        axes.plot(x[chosen], y[chosen], ls="", ms=4.5, mfc="white", zorder=4, gid=NOT_FITTED, **look)


def _frame_residuals(axes: Axes, *, about: str) -> None:
    """Grey bands at 1σ and 2σ, and limits that hold every point."""
    pulls = np.concatenate(
        [np.asarray(line.get_ydata()) for line in axes.lines if line.get_gid() == "residuals"]
    )
    reach = max(3.5, 1.15 * np.abs(pulls).max())
    if not axes.patches:
        for sigmas in (1, 2):
            axes.axhspan(
                -sigmas, sigmas, color="0.5", alpha=0.13, linewidth=0, zorder=0, gid=f"{_ABOUT}{about}"
            )
    axes.set(ylim=(-reach, reach), ylabel=r"residual / $\sigma$")
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 10), symmetric=True))


def legend_entries(panels: list[Axes]) -> dict[str, Any]:
    """A handle for each series, theory and special marker of these panels, by its name."""
    entries: dict[str, Any] = {}
    for axes in panels:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    lines = [line for axes in panels for line in axes.lines]
    for line in lines:
        if line.get_gid() == "theory":
            name = str(line.get_label())[1:]
            entries[name] = Line2D([], [], color="0.3", linewidth=1, linestyle=line.get_linestyle())
    for gid in (patch.get_gid() or "" for axes in panels for patch in axes.patches):
        if gid.startswith(_ABOUT):
            entries[gid] = Patch(color="0.85", linewidth=0)
    special = {line.get_gid() for line in lines}
    if NOT_FITTED in special:
        entries[NOT_FITTED] = Line2D([], [], color="0.3", ls="", marker="o", ms=4.5, mfc="white")
    if UPPER_LIMIT in special:
        entries[UPPER_LIMIT] = Line2D([], [], color="0.3", ls="", marker=_ARROW, ms=14, fillstyle="none")
    return entries
