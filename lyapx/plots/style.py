"""What the figures of a run share: panels, their residuals, and one legend."""

from math import ceil
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lyapx.display.bands import DrawnBands, legend_entries
from lyapx.display.style import panel_below

DIVERGING = "RdBu_r"

K_PAR = r"$k_\parallel$ [s/km]"
THETA = r"$\theta$ [arcmin]"


def panels(count: int, columns: int = 3, size: tuple[float, float] = (4.2, 3.4)) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each of this size in inches."""
    figure, lines, columns = _figure(count, columns, size)
    return figure, [figure.add_subplot(lines, columns, i + 1) for i in range(count)]


class Panel(NamedTuple):
    """Axes for bands, and those under them for their residuals."""

    axes: Axes
    residuals: Axes

    def draw(self, bands: DrawnBands, *, level: float = 0, **options: Any) -> None:
        """With a guide at this level, if the axis is linear. The options are those of `DrawnBands.draw`."""
        bands.draw(self.axes, residuals=self.residuals if bands.curves else None, **options)
        if not bands.curves:
            self.residuals.set_visible(False)
            self.axes.tick_params(axis="x", labelbottom=True)
        if not bands.is_logarithmic:
            guide(self.axes, level)


def residual_panels(count: int, columns: int = 3, *, size: tuple[float, float]) -> tuple[Figure, list[Panel]]:
    """As `panels`, with the lowest quarter of each for residuals."""
    figure, lines, columns = _figure(count, columns, size)
    grid, pairs = figure.add_gridspec(2 * lines, columns, height_ratios=(3, 1) * lines), []
    for line, column in (divmod(i, columns) for i in range(count)):
        axes = figure.add_subplot(grid[2 * line, column])
        pairs.append(Panel(axes, panel_below(axes, grid[2 * line + 1, column])))
    return figure, pairs


def _figure(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, int, int]:
    columns = min(columns, count)
    lines = ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 6.5), size[1] * lines + 0.8), layout="constrained")
    return figure, lines, columns


def guide(axes: Axes, height: float) -> None:
    axes.axhline(height, color="0.6", linewidth=0.8, zorder=1)


def legend(figure: Figure) -> None:
    """One legend above all panels, with each series and each theory once."""
    entries = legend_entries(figure.axes)
    if entries:
        lines = ceil(len(entries) / int(figure.get_figwidth() / 1.9))
        columns = ceil(len(entries) / lines)
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
