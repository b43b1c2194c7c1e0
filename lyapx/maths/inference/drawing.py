"""How each kind of band is drawn: what goes on the axes, in which units, and which bands make the series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lyapx.display import style
from lyapx.display.bands import Coordinate, DrawnBands, legend_entries
from lyapx.errors import LyapxError
from lyapx.maths.inference.band_grid import ARCMINUTE, COMOVING_LABELS, KIND_NAMES, BandGrid, Condition
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.inference.tabulation import is_comoving
from lyapx.maths.tracer_measurement import REAL
from lyapx.maths.units import Array

# The usual x axis of each kind, then the axes that may make the series, in order of preference.
LAYOUTS = {
    "p1d": ("k_par", "z"),
    "px": ("k_par", "theta", "z"),
    "p3d": ("k_par", "k_perp", "z"),
    "polar": ("k", "mu", "z"),
    "multipoles": ("k", "ell", "z"),
    "xi": ("delta_v", "theta", "z"),
}
# More series than this are thinned out, unless they are redshifts or the user has chosen them.
MAX_SERIES = 5

# The symbol and the unit of each label.
_SYMBOLS = {
    "z": ("z", ""),
    "mu": (r"\tilde\mu", ""),
    "ell": (r"\ell", ""),
    "theta": (r"\theta", "arcmin"),
    "delta_v": (r"\Delta v", "km/s"),
    "k": (r"\tilde k", "s/km"),
    "k_par": (r"k_\parallel", "s/km"),
    "k_perp": (r"k_\perp", "rad$^{-1}$"),
    "r_perp": (r"r_\perp", "Mpc/$h$"),
    "r_par": (r"r_\parallel", "Mpc/$h$"),
    "q": ("q", "$h$/Mpc"),
    "q_par": (r"q_\parallel", "$h$/Mpc"),
    "q_perp": (r"q_\perp", "$h$/Mpc"),
}
_LOGARITHMIC = ("theta", "k", "k_par", "k_perp")


def drawn_bands(
    spectrum: Spectrum,
    curves: Mapping[str, Array],
    *,
    kept: Array | bool = True,
    is_fitted: Array | bool = True,
    units: str = "observed",
) -> DrawnBands:
    """The measured bands among those that are `kept`. All arrays have the grid's shape."""
    grid, comoving = spectrum.grid, is_comoving(units)
    factor, title = _y_axis(grid, comoving=comoving)
    shown = spectrum.measured & kept & (factor > 0)
    signal = spectrum.expected(spectrum.source.fiducial)
    return DrawnBands(
        coordinates={name: _coordinate(grid, name, shown, comoving=comoving) for name in grid.axes},
        power=(factor * spectrum.power)[shown],
        error=(factor * spectrum.error)[shown],
        signal=(factor * signal)[shown],
        curves={name: (factor * curve)[shown] for name, curve in curves.items()},
        is_fitted=np.broadcast_to(is_fitted, grid.shape)[shown],
        title=title,
        is_logarithmic=grid.kind in ("p1d", "p3d", "polar") and not grid.is_complex,
    )


def plot(
    spectrum: Spectrum,
    axes: Axes | None,
    *,
    curves: Mapping[str, Array],
    residuals: Axes | bool,
    x: str | None,
    units: str,
    label: str | None,
    colour: Any,
    conditions: dict[str, Condition],
) -> Axes:
    """The body of `Spectrum.plot`."""
    grid = spectrum.grid
    x, *others = _layout(grid, x)
    kept = grid.matching(conditions)
    kept &= _usual_bands(grid, kept & spectrum.measured, x)
    bands = drawn_bands(spectrum, curves, kept=kept, units=units)
    if not len(bands):
        raise LyapxError(f"no measured band of {KIND_NAMES[grid.kind]} is left to plot against {x}")

    series = next((name for name in others if len(np.unique(bands[name])) > 1), others[0])
    fixed = [name for name in grid.axes if name not in (x, series)]
    for name in fixed:
        bands = bands.where(bands[name] == bands.best(name))
    is_chosen = _is_named(series, conditions)
    if not is_chosen and series != "z":
        nodes = np.unique(bands.legible()[series])
        bands = bands.where(np.isin(bands[series], style.spread(nodes, MAX_SERIES)))
    if not (is_chosen or _is_named(x, conditions)):
        bands = bands.legible()

    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(layout="constrained").add_subplot()
    lower = style.residual_panel(axes) if residuals is True else residuals or None
    bands.draw(axes, x=x, series=series, residuals=lower, label=label, colour=colour)
    if not axes.get_title():
        blinding = spectrum.source.blinding
        tag = [] if blinding == "none" else [style.literal(f"blinding {blinding}")]
        axes.set_title(", ".join([*map(bands.name_of, fixed), *tag]), fontsize="medium")
    entries = legend_entries([axes, lower] if lower else [axes])
    axes.legend(entries.values(), entries, fontsize="small", ncols=1 + len(entries) // 11, framealpha=0.7)
    return axes


def _is_named(axis: str, conditions: dict[str, Condition]) -> bool:
    """Whether a condition is on this axis, in any units."""
    return bool(conditions.keys() & {axis, COMOVING_LABELS.get(axis), "arcmin" if axis == "theta" else axis})


def _layout(grid: BandGrid, x: str | None) -> list[str]:
    """The x axis, then those that may make the series."""
    names = LAYOUTS[grid.kind]
    if x is not None and x not in names:
        raise LyapxError(f"x must be one of {', '.join(names)}; got {x!r}")
    return list(dict.fromkeys([x or names[0], *names]))


def _usual_bands(grid: BandGrid, available: Array, x: str) -> Array:
    """All but the imaginary part, P1D beside pairs, and zero modes, unless nothing else is `available`."""
    labels = grid.labels
    usual = labels[x] > 0 if x in _LOGARITHMIC else np.ones(grid.shape, dtype=bool)
    for name in ("part", "theta", "k_par", "k_perp"):
        if name in grid.axes:
            preferred = labels[name] == REAL if name == "part" else labels[name] > 0
            if (available & usual & preferred).any():
                usual &= preferred
    return usual


def _y_axis(grid: BandGrid, *, comoving: bool) -> tuple[Array, str]:
    """The factor by which each band is drawn, and the title of the axis."""
    labels, ones = grid.labels, np.ones(grid.shape)
    factor = grid.comoving_factor if comoving else ones
    if grid.kind == "p1d":
        return labels["k_par"] / np.pi, rf"${'q' if comoving else 'k'}_\parallel P_\mathrm{{1D}} / \pi$"
    if grid.kind == "xi":
        return ones, r"$\xi$"
    if grid.kind == "px":
        return factor, rf"$P_\times$ [{'Mpc/$h$' if comoving else 'km/s'}]"
    symbol = {"p3d": r"P_\mathrm{3D}", "polar": r"P_\mathrm{3D}'", "multipoles": r"P_\ell"}[grid.kind]
    if grid.kind != "multipoles" and not grid.is_complex:
        return factor, f"${symbol}$ [{'(Mpc/$h$)$^3$' if comoving else 'km/s rad$^2$'}]"
    # These change sign, so the axis is linear, and one power of the wavenumber keeps all scales in view.
    if comoving:
        return factor * labels["q"], rf"$q\,{symbol}$ [(Mpc/$h$)$^2$]"
    return labels["k"] / ARCMINUTE**2, rf"$\tilde k\,{symbol}$ [arcmin$^2$]"


def _coordinate(grid: BandGrid, name: str, shown: Array, *, comoving: bool) -> Coordinate:
    labels = grid.labels
    nodes = labels[name][shown]
    if name == "part":
        return Coordinate(nodes, nodes, "", np.where(nodes == REAL, "real part", "imaginary part"))
    label = COMOVING_LABELS.get(name, name) if comoving else name
    values = labels[label][shown] / (ARCMINUTE if label == "theta" else 1)
    symbol, unit = _SYMBOLS[label]
    if label == "theta":
        low, high = (
            ends[np.searchsorted(grid.axes["theta"], nodes)] / ARCMINUTE for ends in grid.theta_limits
        )
        names = [
            rf"$\theta$ = {_rounded(a)}′–{_rounded(b)}′" if b else "P1D"
            for a, b in zip(low, high, strict=True)
        ]
    else:
        names = [
            f"${symbol}$ = {f'{value:.2f}' if name == 'z' else _rounded(value)} {unit}".rstrip()
            for value in values
        ]
    if name == "ell" and grid.is_complex:
        names = [f"{text}, imaginary" if ell % 2 else text for text, ell in zip(names, nodes, strict=True)]
    title = f"${symbol}$" + (", forest − tracer" if name == "delta_v" and grid.is_complex else "")
    return Coordinate(
        nodes=nodes,
        values=values,
        title=f"{title} [{unit}]" if unit else title,
        names=np.array(names, dtype=str),
        is_logarithmic=name in _LOGARITHMIC,
    )


def _rounded(value: float) -> str:
    """To two digits, or to a whole number."""
    return f"{value:.0f}" if abs(value) >= 10 else f"{value:.2g}"
