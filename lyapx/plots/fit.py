"""Figures of a fit's parameters."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lyapx.maths.fitting.parameters import FreeParameter
from lyapx.maths.fitting.result import Fit
from lyapx.maths.theory.terms.scales import FULL_SCALES, PEAK_SCALES, SMOOTH_SCALES
from lyapx.maths.units import Array
from lyapx.plots import style
from lyapx.plots.results import NothingToDrawError, Results

# More than this many could not be read.
MAX_PARAMETERS = 8
# The probability within each contour, and its opacity.
_REGIONS = {0.95: 0.25, 0.68: 0.6}


def contours(results: Results) -> Figure:
    """The fit's Gaussian approximation, for each parameter and each pair."""
    fit = results.fit
    reference, theory = results.reference
    shown = _shown(fit)
    n = len(shown)
    values, errors, covariance = fit.values[shown], fit.errors[shown], fit.covariance[np.ix_(shown, shown)]
    parameters = [fit.free[i] for i in shown]
    names = [parameter.name for parameter in parameters]
    known = [theory.parameter(name).value if name in theory.parameter_names else np.nan for name in names]

    figure = Figure(figsize=(max(2.4 * n + 1, 6.5), max(2.4 * n + 1, 5.5)), layout="constrained")
    grid = figure.subplots(n, n, sharex="col", squeeze=False)
    mark = {"color": style.COLOURS[1], "label": reference}
    x = np.linspace(-4, 4, 101)
    for i, (parameter, value, error) in enumerate(zip(parameters, values, errors, strict=True)):
        grid[i, i].plot(value + error * x, np.exp(-(x**2) / 2), color=style.COLOURS[0])
        grid[i, i].axvline(known[i], linestyle="--", **mark)
        digits = max(0, 1 - int(np.floor(np.log10(error))))
        grid[i, i].set(yticks=[], title=f"{_symbol(parameter)} = {value:.{digits}f} ± {error:.{digits}f}")
        grid[-1, i].set_xlabel(_label(parameter))
        grid[-1, i].xaxis.set_major_locator(MaxNLocator(4))
    for i, j in combinations(range(n), 2):
        grid[i, j].remove()
        _ellipses(grid[j, i], values[[i, j]], covariance[np.ix_([i, j], [i, j])])
        grid[j, i].plot(known[i], known[j], "X", markersize=8, **mark)
        grid[j, 0].set_ylabel(_label(parameters[j]))
    style.legend(figure)
    return figure


def scan(results: Results) -> Figure:
    """χ² over the BAO scales, with the other parameters minimised, beside the Gaussian approximation."""
    fit = results.fit
    if fit.scan is None:
        raise NothingToDrawError("the fit has no scan; run lyapx-fit --scan")
    chosen = [fit.names.index(name) for name in fit.scan.names]
    best, covariance = fit.values[chosen], fit.covariance[np.ix_(chosen, chosen)]
    figure, (axes,) = style.panels(1, size=(6.5, 5))
    axes.set_xlabel(_label(fit.free[chosen[0]]))
    if len(chosen) == 1:
        [x] = fit.scan.axes
        axes.plot(x, fit.scan.delta_chi2, color=style.COLOURS[1], label="scan")
        axes.plot(x, (x - best) ** 2 / covariance[0], "--", color=style.COLOURS[0], label="Gaussian")
        axes.set(ylabel=r"$\Delta\chi^2$", ylim=(-1, 1.1 * max(np.nanmax(fit.scan.delta_chi2), 9)))
    else:
        x, y = fit.scan.axes
        _ellipses(axes, best, covariance, label="Gaussian, ")
        levels = sorted(_delta_chi2(probability) for probability in _REGIONS)
        axes.contour(x, y, fit.scan.delta_chi2.T, levels, colors=style.COLOURS[1])
        axes.plot([], [], color=style.COLOURS[1], label="scan")
        axes.set(ylabel=_label(fit.free[chosen[1]]), xlim=x[[0, -1]], ylim=y[[0, -1]])
    style.legend(figure)
    return figure


def _shown(fit: Fit) -> list[int]:
    """The parameters to draw. Of too many, the scales are kept, and then the first."""
    scales = {*PEAK_SCALES, *SMOOTH_SCALES, *FULL_SCALES}
    by_interest = sorted(range(len(fit.names)), key=lambda i: fit.names[i] not in scales)
    return sorted(i for i in by_interest[:MAX_PARAMETERS] if np.isfinite(fit.errors[i]))


def _symbol(parameter: FreeParameter) -> str:
    return f"${parameter.latex}$" if parameter.latex else parameter.name


def _label(parameter: FreeParameter) -> str:
    unit = "" if parameter.unit in ("", "1") else f" [{parameter.unit}]"
    return _symbol(parameter) + unit


def _delta_chi2(probability: float) -> float:
    """That which encloses a probability, for two parameters."""
    return -2 * np.log(1 - probability)


def _ellipses(axes: Axes, centre: Array, covariance: Array, *, label: str = "") -> None:
    turn = np.linspace(0, 2 * np.pi, 200)
    variances, directions = np.linalg.eigh(covariance)
    unit = directions * np.sqrt(variances.clip(min=0)) @ [np.cos(turn), np.sin(turn)]
    for probability, opacity in _REGIONS.items():
        x, y = centre[:, None] + np.sqrt(_delta_chi2(probability)) * unit
        axes.fill(x, y, color=style.COLOURS[0], alpha=opacity, linewidth=0, label=f"{label}{probability:.0%}")
