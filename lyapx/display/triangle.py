"""The distribution of each parameter, and the 68% and 95% regions of each pair."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from lyapx.display import style
from lyapx.errors import LyapxError

# The probability within each contour, and its opacity.
REGIONS = {0.95: 0.25, 0.68: 0.6}
# Samples are counted in this many bins along each axis, and smoothed over one bin.
_BINS = 50


def parameter_label(name: str, latex: str, unit: str = "") -> str:
    symbol = f"${latex}$" if latex else style.literal(name)
    return symbol if unit in ("", "1") else f"{symbol} [{style.literal(unit)}]"


def delta_chi2(probability: float) -> float:
    """That which encloses a probability, for two parameters."""
    return -2 * np.log(1 - probability)


class Triangle:
    """The lower half of an (n, n) grid of axes. Each distribution drawn on it takes the next colour.

    Args:
        labels: Of the n parameters.
        axes: The grid, or a figure to fill. Default: a new figure of pyplot's.
    """

    def __init__(self, labels: Sequence[str], axes: Any = None) -> None:
        n = len(labels)
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.figure(figsize=self.size_for(n), layout="constrained")
        grid = axes.subplots(n, n, squeeze=False) if isinstance(axes, Figure) else np.atleast_2d(axes)
        if grid.shape != (n, n):
            raise LyapxError(f"{n} parameters need a grid of {n} × {n} axes; got the shape {np.shape(axes)}")
        self.axes, self._n = grid, n
        self._number = sum(line.get_gid() == "density" for line in grid[0, 0].lines)
        self._colour = style.COLOURS[self._number % len(style.COLOURS)]
        for i, label in enumerate(labels):
            grid[i, i].set_yticks([])
            grid[-1, i].set_xlabel(label)
            grid[i, i].xaxis.set_major_locator(MaxNLocator(3, prune="both"))
            grid[i, i].tick_params(labelbottom=i == n - 1)
        for i, j in combinations(range(n), 2):
            grid[i, j].set_visible(False)
            grid[j, i].sharex(grid[i, i])
            grid[j, i].tick_params(labelbottom=j == n - 1, labelleft=i == 0)
            grid[j, 0].set_ylabel(labels[j])
            if i:
                grid[j, i].sharey(grid[j, 0])
        self._symbols = [label.partition(" [")[0] for label in labels]

    @staticmethod
    def size_for(n: int) -> tuple[float, float]:
        """Of a figure, in inches."""
        return max(2.0 * n + 1, 6.5), max(2.0 * n + 1, 5.5)

    def draw_gaussian(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        errors, x = np.sqrt(np.diag(covariance)), np.linspace(-4, 4, 101)
        for i in range(self._n):
            self._draw_density(i, mean[i] + errors[i] * x, np.exp(-(x**2) / 2), mean[i], errors[i])
        for i, j in combinations(range(self._n), 2):
            draw_ellipses(self.axes[j, i], mean[[i, j]], covariance[np.ix_([i, j], [i, j])], self._colour)

    def draw_samples(self, samples: np.ndarray) -> None:
        """From equally weighted samples (m, n). The bins end where they do, so a bound stays sharp."""
        edges = [np.histogram_bin_edges(column, _BINS) for column in samples.T]
        centres = [(each[1:] + each[:-1]) / 2 for each in edges]
        for i, column in enumerate(samples.T):
            density = gaussian_filter(np.histogram(column, edges[i])[0].astype(float), 1)
            self._draw_density(i, centres[i], density / density.max(), column.mean(), column.std())
        for i, j in combinations(range(self._n), 2):
            counts = np.histogram2d(samples[:, j], samples[:, i], [edges[j], edges[i]])[0]
            density = gaussian_filter(counts, 1.5)
            # The levels count the samples themselves, so the smoothing does not widen the regions.
            order = np.argsort(-density, axis=None)
            enclosed = np.cumsum(counts.flat[order]) / counts.sum()
            for probability, opacity in REGIONS.items():
                levels = density.flat[order[np.searchsorted(enclosed, probability)]], 2 * density.max()
                panel = self.axes[j, i]
                panel.contourf(centres[i], centres[j], density, levels, colors=self._colour, alpha=opacity)
                panel.fill([], [], color=self._colour, alpha=opacity, lw=0, label=f"{probability:.0%}")

    def mark(self, values: np.ndarray) -> None:
        """Known values (n,), with NaN for none."""
        for i, value in enumerate(values):
            if np.isfinite(value):
                self.axes[i, i].axvline(value, linestyle="--", linewidth=1, color="black")
        for i, j in combinations(range(self._n), 2):
            self.axes[j, i].plot(values[i], values[j], "X", markersize=7, color="black")

    def _draw_density(self, i: int, x: np.ndarray, density: np.ndarray, mean: float, error: float) -> None:
        self.axes[i, i].plot(x, density, color=self._colour, gid="density")
        self.axes[i, i].set_ylim(0, 1.08)
        if not self._number:
            digits = max(0, 1 - int(np.floor(np.log10(error)))) if error else 3
            title = f"{self._symbols[i]} = {mean:.{digits}f} ± {error:.{digits}f}".replace(" -", " −")
            self.axes[i, i].set_title(title, fontsize="medium")


def draw_ellipses(
    axes: Axes, centre: np.ndarray, covariance: np.ndarray, colour: str, *, label: str = ""
) -> None:
    turn = np.linspace(0, 2 * np.pi, 200)
    variances, directions = np.linalg.eigh(covariance)
    unit = directions * np.sqrt(variances.clip(min=0)) @ [np.cos(turn), np.sin(turn)]
    for probability, opacity in REGIONS.items():
        x, y = centre[:, None] + np.sqrt(delta_chi2(probability)) * unit
        axes.fill(x, y, color=colour, alpha=opacity, linewidth=0, label=f"{label}{probability:.0%}")
