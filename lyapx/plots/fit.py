"""Figures of a fit's parameters."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lyapx.display.style import COLOURS
from lyapx.display.triangle import REGIONS, Triangle, delta_chi2, draw_ellipses, parameter_label
from lyapx.maths.fitting.parameters import FreeParameter, chosen_for_plot
from lyapx.plots import style
from lyapx.plots.results import NothingToDrawError, Results


def contours(results: Results) -> Figure:
    """The fit's Gaussian approximation, for each parameter and each pair, and its posterior if it has one."""
    fit = results.fit
    usable = [name for name, error in zip(fit.names, fit.errors, strict=True) if np.isfinite(error)]
    if not usable:
        raise NothingToDrawError("no parameter of the fit has an error")
    names, (reference, theory) = chosen_for_plot(usable, None), results.reference
    figure = Figure(figsize=Triangle.size_for(len(names)), layout="constrained")
    grid = fit.plot(figure, parameters=names, truth=theory)
    keys = {"Gaussian": COLOURS[0]}
    if fit.posterior is not None:
        fit.posterior.plot(grid, parameters=names)
        keys["posterior"] = COLOURS[1]
    handles = [
        Patch(color=colour, alpha=opacity, linewidth=0, label=f"{name}, {probability:.0%}")
        for name, colour in keys.items()
        for probability, opacity in reversed(REGIONS.items())
    ]
    mark = Line2D([], [], color="black", linestyle="--", linewidth=1, marker="X", label=reference)
    figure.legend(
        handles=[*handles, mark],
        loc="upper right" if len(names) > 1 else "outside right upper",
        frameon=False,
    )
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
        axes.plot(x, fit.scan.delta_chi2, color=COLOURS[1], label="scan")
        axes.plot(x, (x - best) ** 2 / covariance[0], "--", color=COLOURS[0], label="Gaussian")
        axes.set(ylabel=r"$\Delta\chi^2$", ylim=(-1, 1.1 * max(np.nanmax(fit.scan.delta_chi2), 9)))
    else:
        x, y = fit.scan.axes
        draw_ellipses(axes, best, covariance, COLOURS[0], label="Gaussian, ")
        levels = sorted(delta_chi2(probability) for probability in REGIONS)
        axes.contour(x, y, fit.scan.delta_chi2.T, levels, colors=COLOURS[1])
        axes.plot([], [], color=COLOURS[1], label="scan")
        axes.set(ylabel=_label(fit.free[chosen[1]]), xlim=x[[0, -1]], ylim=y[[0, -1]])
    style.legend(figure)
    return figure


def _label(parameter: FreeParameter) -> str:
    return parameter_label(parameter.name, parameter.latex, parameter.unit)
