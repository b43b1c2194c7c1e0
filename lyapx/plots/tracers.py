"""The spectrum of tracers × forest, over what the theories predict for it."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from lyapx.display.style import comoving_axis, spread
from lyapx.maths.tracer_measurement import IMAGINARY, REAL
from lyapx.plots import style
from lyapx.plots.results import Results
from lyapx.plots.spectra import at_clear_redshifts, clear_nodes, speed_at
from lyapx.stages.convert import ConfiguredBands


def px(results: Results) -> Figure:
    """The real part of Px above the imaginary part, in up to three θ bins at the best measured redshifts."""
    spectrum = results.tracers
    bands = at_clear_redshifts(results.drawn(spectrum, spectrum.labels["k_par"] > 0), 3)
    rows = clear_nodes(bands, "theta", 3)
    figure, panels = style.residual_panels(2 * len(rows), columns=len(rows), size=(4.2, 3.7))
    for column, theta in enumerate(rows):
        # Both parts are judged by the real one's signal, since the other may have none.
        row = bands.where(bands["theta"] == theta).legible()
        panels[column].axes.set_title(row.name_of("theta"))
        for panel, part, name in zip(
            panels[column :: len(rows)], (REAL, IMAGINARY), ("Re", "Im"), strict=True
        ):
            one = replace(row.where(row["part"] == part), title=f"{name} {row.title}")
            if len(one):
                panel.draw(one, x="k_par", series="z", order=np.unique(bands["z"]))
    style.legend(figure)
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
    bands = at_clear_redshifts(results.drawn(spectrum, spectrum.labels["ell"] <= 2), 1)
    bands, z = bands.legible(), bands["z"][0]
    orders = np.unique(bands["ell"])
    figure, panels = style.residual_panels(len(orders), size=(4.2, 4.4))
    for panel, ell in zip(panels, orders, strict=True):
        title = rf"$\tilde k$ {'Im' if ell % 2 else 'Re'} $P_{ell}$ [arcmin$^2$]"
        one = replace(bands.where(bands["ell"] == ell), title=title)
        panel.draw(one, x="k", series="ell", order=orders)
        comoving_axis(panel.axes, speed_at(spectrum, z), f"$q$ at $z$ = {z:.2f}")
    style.legend(figure)
    return figure


def xi(results: Results) -> Figure:
    """ξ against r∥ in up to four θ bins, at the best measured redshift."""
    whole = results.tracers
    px_bands = at_clear_redshifts(results.drawn(whole), 1)
    rows, z = spread(clear_nodes(px_bands, "theta", 7), 4), px_bands["z"][0]
    chosen = whole.select(np.isin(whole.labels["theta"], rows))
    spectrum = ConfiguredBands(results.config, chosen).of_kind("xi")
    bands = results.drawn(spectrum, spectrum.labels["z"] == z, units="comoving")
    rows = np.unique(bands["theta"])
    figure, panels = style.residual_panels(len(rows), columns=2, size=(5.0, 3.8))
    for panel, theta in zip(panels, rows, strict=True):
        row = bands.where(bands["theta"] == theta)
        panel.draw(row, x="delta_v", series="z")
        panel.axes.axvline(0, color="0.6", linewidth=0.8, zorder=1)
        angles = px_bands.where(px_bands["theta"] == theta).name_of("theta")
        panel.axes.set_title(f"{angles}, {row.name_of('theta').replace('=', '≈')}")
    style.legend(figure)
    return figure
