"""The spectrum of tracers × forest, over what the theories predict for it."""

import numpy as np
from matplotlib.figure import Figure

from lyapx.maths.tracer_measurement import IMAGINARY, REAL
from lyapx.maths.units import Array
from lyapx.plots import style
from lyapx.plots.results import NothingToDrawError, Results
from lyapx.plots.spectra import DrawnBands, speed_at, theta_title
from lyapx.stages.convert import ConfiguredBands

# A band whose error is this many times the median of its panel would hide the others.
LARGEST_RELATIVE_ERROR = 5.0


def px(results: Results) -> Figure:
    """The real part of Px above the imaginary part, in up to four θ bins at the best measured redshifts."""
    spectrum = results.tracers
    z, k = spectrum.axes["z"], spectrum.axes["k_par"]
    bands = DrawnBands.of(results, spectrum).only(spectrum.labels["k_par"] > 0, "no tracer band is measured")
    rows = _shown_rows(bands.shown, 4)
    figure, panels = style.panels(2 * len(rows), columns=len(rows), size=(3.9, 3.0))
    for column, row in enumerate(rows):
        upper, lower = panels[column], panels[len(rows) + column]
        upper.set_title(theta_title(spectrum, row))
        for axes, part, name in (upper, REAL, "Re"), (lower, IMAGINARY, "Im"):
            for number, i in enumerate(results.best_redshifts(3)):
                bands.draw(axes, number, k * (1 + 0.025 * number), (row, part, i), f"$z$ = {z[i]:.2f}")
            axes.axhline(0, color="0.6", linewidth=0.8)
            axes.set_ylabel(rf"{name} $P_\times$ [km/s]")
            style.wavenumber_axis(axes, k[bands.shown[row].any(axis=(0, 1))], style.K_PAR)
    style.legend(figure, list(bands.curves))
    return figure


def multipoles(results: Results) -> Figure:
    """ℓ = 0, 1 and 2 against k̃. Unless [convert] names z nodes, the best three are joined at one."""
    options, chosen = results.config.convert, results.tracers
    if options.z is None:
        # They hold most of the information, and converting all would take ten times as long.
        best = chosen.axes["z"][results.best_redshifts(3)]
        chosen = chosen.select(z=(best[0], best[-1]))
    p3d = ConfiguredBands(results.config, chosen).of_kind("p3d").without_zero_modes()
    k_par = p3d.axes["k_par"]
    spectrum = p3d.convert(
        "multipoles",
        z=p3d.axes["z"][results.best_redshifts(1)] if options.z is None else options.z,
        k=np.union1d(k_par[1::2], k_par[-1:]) if options.k is None else options.k,
    )
    z, k, ell = spectrum.axes.values()
    bands = DrawnBands.of(results, spectrum).times(1e6 * spectrum.labels["k"])
    bands = bands.only(ell <= 2, "no multipole of the tracers is measured")
    i = np.argmax(bands.shown.sum(axis=(1, 2)))
    typical = np.median(bands.error[i][bands.shown[i]])
    bands = bands.only(bands.error <= LARGEST_RELATIVE_ERROR * typical, "no multipole is measured well")
    figure, panels = style.panels(3)
    for order, axes in enumerate(panels):
        bands.draw(axes, order, k, np.s_[i, :, order], rf"$\ell$ = {order}, $z$ = {z[i]:.2f}")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set_ylabel(rf"$\tilde k$ {'Im' if order % 2 else 'Re'} $P_{order}$ [mrad$^2$]")
        style.wavenumber_axis(axes, k[bands.shown[i].any(axis=1)], style.K_TILDE)
        style.comoving_axis(axes, speed_at(spectrum, z[i]), "$q$")
    style.legend(figure, list(bands.curves))
    return figure


def xi(results: Results) -> Figure:
    """ξ against r∥ in up to four θ bins, at the best measured redshift."""
    whole = results.tracers
    rows = _shown_rows(whole.measured, 4)
    in_rows = np.isin(whole.labels["theta"], whole.axes["theta"][rows])
    spectrum = ConfiguredBands(results.config, whole.select(in_rows)).of_kind("xi")
    [i] = results.best_redshifts(1)
    z = spectrum.axes["z"][i]
    bands = DrawnBands.of(results, spectrum).only(spectrum.labels["z"] == z, "no band of ξ is measured")
    figure, panels = style.panels(len(rows), columns=2, size=(5.0, 3.2))
    for axes, row in zip(panels, rows, strict=True):
        bands.draw(axes, 0, spectrum.labels["r_par"][row, i], (row, i), f"$z$ = {z:.2f}")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.axvline(0, color="0.6", linewidth=0.8)
        r_perp = spectrum.labels["r_perp"][row, i, 0]
        axes.set(
            xlabel=r"$r_\parallel$, forest − tracer [Mpc/$h$]",
            ylabel=r"$\xi$",
            title=rf"{theta_title(spectrum, row)}; $r_\perp$ ≈ {r_perp:.3g} Mpc/$h$",
        )
    style.legend(figure, list(bands.curves))
    return figure


def _shown_rows(shown: Array, count: int) -> Array:
    """Some of the θ bins that have bands to show."""
    rows = np.flatnonzero(shown.any(axis=(1, 2, 3)))
    if not len(rows):
        raise NothingToDrawError("no tracer band is measured")
    return style.spread(rows, count)
