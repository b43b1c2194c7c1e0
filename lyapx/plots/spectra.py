"""The forests' bands, over what the theories predict for them."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from lyapx.display.bands import DrawnBands
from lyapx.display.style import comoving_axis, panel_below, spread
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array
from lyapx.plots import style
from lyapx.plots.results import NothingToDrawError, Results

BAO_RANGE = (0.02, 0.4)  # h/Mpc
# A redshift is not drawn beside one whose signal to noise is this many times higher.
OUTSHONE = 4.0
# The signal to noise at which the BAO is worth a figure, and that at which a series shows its shape.
DETECTION, CLEAR = 3.0, 8.0


def p1d(results: Results) -> Figure:
    """P1D, and its ratio to the fiducial."""
    if not results.px.measured[results.px.grid.is_p1d].any():
        raise NothingToDrawError("no P1D band is measured")
    spectrum = results.px.p1d
    bands = results.drawn(spectrum)
    # Those bands are k∥ P / π, and k∥ = 0 is not among them.
    k = spectrum.labels["k_par"]
    fiducial = (k / np.pi * spectrum.fiducial)[spectrum.measured & (k > 0)]
    ratio = bands.over(fiducial, r"$P_\mathrm{1D}$ / fiducial")
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    grid = figure.add_gridspec(2, 2, height_ratios=(3, 1))
    upper, right = figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[:, 1])
    left = style.Panel(upper, panel_below(upper, grid[1, 0]))
    order = np.unique(bands["z"])
    left.draw(bands.legible(), x="k_par", series="z", order=order)
    ratio.legible().draw(right, x="k_par", series="z", order=order)
    style.guide(right, 1)
    style.legend(figure)
    return figure


def px(results: Results) -> Figure:
    """Px against k∥ in up to six θ bins, at the best measured redshifts."""
    labels = results.px.labels
    bands = results.drawn(results.px, (labels["theta"] > 0) & (labels["k_par"] > 0))
    bands = at_clear_redshifts(bands, 4)
    rows = clear_nodes(bands, "theta", 6)
    figure, panels = style.residual_panels(len(rows), columns=2 if len(rows) == 4 else 3, size=(4.2, 3.9))
    for panel, theta in zip(panels, rows, strict=True):
        row = bands.where(bands["theta"] == theta)
        panel.draw(row.legible(), x="k_par", series="z", order=np.unique(bands["z"]))
        panel.axes.set_title(row.name_of("theta"))
    style.legend(figure)
    return figure


def p3d(results: Results) -> Figure:
    """P3D against k∥ for up to five k⊥, at the best measured redshifts."""
    spectrum = results.p3d
    bands = at_clear_redshifts(results.drawn(spectrum), 3)
    bands = bands.legible()
    k_perp = clear_nodes(bands, "k_perp", 5)
    bands = bands.where(np.isin(bands["k_perp"], k_perp))
    redshifts = np.unique(bands["z"])
    figure, panels = style.residual_panels(len(redshifts), size=(4.4, 5))
    for panel, z in zip(panels, redshifts, strict=True):
        panel.draw(bands.where(bands["z"] == z), x="k_par", series="k_perp", order=k_perp)
        comoving_axis(panel.axes, speed_at(spectrum, z), r"$q_\parallel$")
        panel.axes.text(
            0.96, 0.95, f"$z$ = {z:.2f}", transform=panel.axes.transAxes, ha="right", va="top", size="large"
        )
    low, high = np.transpose([panel.axes.get_ylim() for panel in panels])
    for panel in panels:
        panel.axes.set_ylim(low.min(), high.max())
    style.legend(figure)
    return figure


def polar(results: Results) -> Figure:
    """P3D′ against k̃ for each μ̃."""
    spectrum = results.polar
    bands = at_clear_redshifts(results.drawn(spectrum, spectrum.labels["k"] > 0), 1)
    bands, z = bands.legible(), bands["z"][0]
    bands = bands.where(np.isin(bands["mu"], spread(np.unique(bands["mu"]), 5)))
    figure, (panel,) = style.residual_panels(1, size=(8, 5.6))
    panel.draw(bands, x="k", series="mu")
    comoving_axis(panel.axes, speed_at(spectrum, z), f"$q$ at $z$ = {z:.2f}")
    style.legend(figure)
    return figure


def bao(results: Results) -> Figure:
    """P3D′ over the best fit, or else the reference, without its wiggles."""
    # The wiggles need every k̃, and more nodes in μ̃ would only share out their signal.
    spectrum = results.polar_on(mu=[0, 1])
    fiducial, likelihood = spectrum.source.fiducial, spectrum.likelihood
    wiggles = spectrum.predicted(fiducial) - spectrum.predicted(fiducial.without_wiggles())
    significance = np.linalg.norm(likelihood.whitened_changes(wiggles[None]))
    if results.skips_noise and significance < DETECTION:
        raise NothingToDrawError(
            f"the model expects the BAO at only {significance:.1f}σ, so it is noise. --only bao draws it"
        )

    *_, theory = results.theories_of(spectrum).values()
    # A user's own theory cannot be smoothed, but its fiducial can.
    smooth = (theory if isinstance(theory, FluxPower) else theory.fiducial).without_wiggles()
    *_, (name, curve) = results.curves(spectrum).items()
    # The curve has the fit's broadband terms, if there are any.
    divisor = curve + spectrum.expected(smooth) - spectrum.expected(theory)
    q = spectrum.labels["q"]
    kept = spectrum.measured & (q > BAO_RANGE[0]) & (q < BAO_RANGE[1]) & (divisor > 0)
    bands = results.drawn(spectrum, kept, otherwise="no band is measured on the scale of the BAO")
    bands = at_clear_redshifts(bands.over(divisor[kept], r"$P_\mathrm{3D}'$ / smooth"), 1)
    linear_k = {"k": bands.coordinates["k"]._replace(is_logarithmic=False)}
    # Beside a fit, the config's model would show only that its bias is another.
    curves = {label: each for label, each in bands.curves.items() if label in (name, "truth")}
    bands = replace(bands, coordinates=bands.coordinates | linear_k, curves=curves)

    z, chosen = bands["z"][0], _clear(bands, "mu", 3, within=2)
    speed, fine = speed_at(spectrum, z), np.linspace(*BAO_RANGE, 400)
    distance = spectrum.grid.cosmology.comoving_distance(z)
    figure, panels = style.residual_panels(len(chosen), columns=1, size=(8, 3.2 if len(chosen) > 1 else 4.5))
    for panel, mu in zip(panels, chosen, strict=True):
        point = z, fine * np.sqrt(1 - mu**2) * distance, fine * mu / speed
        panel.axes.plot(fine / speed, theory(*point) / smooth(*point), "0.75", label="unbinned")
        row = bands.where(bands["mu"] == mu)
        row = row.where(row.error <= OUTSHONE * np.quantile(row.error, 0.25))
        panel.draw(row, x="k", series="mu", order=chosen, level=1)
        panel.axes.set_xlim(0, BAO_RANGE[1] / speed)
    comoving_axis(panels[0].axes, speed, f"$q$ at $z$ = {z:.2f}")
    style.legend(figure)
    return figure


def at_clear_redshifts(bands: DrawnBands, count: int) -> DrawnBands:
    """The bands at up to this many redshifts, none of which is far noisier than the best."""
    return bands.where(np.isin(bands["z"], _clear(bands, "z", count)))


def _clear(bands: DrawnBands, name: str, count: int, *, within: float = OUTSHONE) -> Array:
    """The best nodes of a coordinate, whose signal to noise is within a factor of the highest."""
    nodes = bands.best(name, count)
    significance = np.array([bands.where(bands[name] == node).significance for node in nodes])
    return nodes[within * significance >= significance.max()]


def clear_nodes(bands: DrawnBands, name: str, count: int) -> Array:
    """Up to `count` nodes of a coordinate, spread over those where a signal is expected to show.

    If there are fewer of those, the next best make up the number.
    """
    nodes = np.unique(bands[name])
    n_clear = sum(bands.where(bands[name] == node).significance >= CLEAR for node in nodes)
    return spread(bands.best(name, max(n_clear, count)), count)


def speed_at(spectrum: Spectrum, z: float) -> float:
    """H / (1 + z) in km/s per Mpc/h."""
    return float(spectrum.grid.cosmology.hubble(z) / (1 + z))
