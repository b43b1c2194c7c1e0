"""The measured bands, over what the theories predict for them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array
from lyapx.plots import style
from lyapx.plots.results import LARGEST_ERROR, NothingToDrawError, Results, informative

BAO_RANGE = (0.02, 0.4)  # h/Mpc


@dataclass(frozen=True, eq=False)
class DrawnBands:
    """Values, errors and each theory's prediction, on a spectrum's grid."""

    power: Array
    error: Array
    curves: dict[str, Array]

    @classmethod
    def of(cls, results: Results, spectrum: Spectrum) -> "DrawnBands":
        return cls(spectrum.power, spectrum.error, results.curves(spectrum))

    @property
    def shown(self) -> Array:
        return np.isfinite(self.power)

    def times(self, factor: Array) -> "DrawnBands":
        curves = {name: curve * factor for name, curve in self.curves.items()}
        return DrawnBands(self.power * factor, self.error * np.abs(factor), curves)

    def only(self, kept: Array, otherwise: str) -> "DrawnBands":
        if not (kept & self.shown).any():
            raise NothingToDrawError(otherwise)
        return replace(self, power=np.where(kept, self.power, np.nan))

    def informative(self, spectrum: Spectrum) -> "DrawnBands":
        return self.only(
            informative(spectrum), f"no band has an error below {LARGEST_ERROR:g} times the model"
        )

    def draw(self, axes: Axes, number: int, x: Array, index: Any, label: str) -> None:
        curves = {name: curve[index] for name, curve in self.curves.items()}
        style.series(axes, number, x, self.power[index], self.error[index], curves, label)


def p1d(results: Results) -> Figure:
    """P1D, and its ratio to the fiducial."""
    spectrum = results.px
    z, k = spectrum.axes["z"], spectrum.axes["k_par"]
    bands = DrawnBands.of(results, spectrum).only(spectrum.grid.is_p1d & (k > 0), "no P1D band is measured")
    ratio = bands.times(1 / spectrum.fiducial[P1D_ROW])
    figure, (left, right) = style.panels(2, size=(5.5, 4.2))
    for number, i in enumerate(results.best_redshifts(len(style.COLOURS))):
        shifted = k * (1 + 0.012 * number)
        bands.times(k / np.pi).draw(left, number, shifted, (P1D_ROW, i), f"$z$ = {z[i]:.2f}")
        ratio.draw(right, number, shifted, (P1D_ROW, i), "")
    right.axhline(1, color="0.6", linewidth=0.8)
    typical = ratio.power[ratio.shown & (ratio.error <= np.percentile(ratio.error[ratio.shown], 75))]
    right.set_ylim(min(typical.min(), 1) - 0.2, max(typical.max(), 1) + 0.2)
    _logarithmic(left, (k / np.pi * spectrum.fiducial[P1D_ROW])[bands.shown[P1D_ROW]])
    left.set_ylabel(r"$k_\parallel P_\mathrm{1D} / \pi$")
    right.set_ylabel(r"$P_\mathrm{1D}$ / fiducial")
    for axes in (left, right):
        style.wavenumber_axis(axes, k[bands.shown[P1D_ROW].any(axis=0)], style.K_PAR)
    style.legend(figure, list(bands.curves))
    return figure


def px(results: Results) -> Figure:
    """Px against k∥ in up to six θ bins, at the best measured redshifts."""
    spectrum, redshifts = results.px, results.best_redshifts(4)
    z, k = spectrum.axes["z"], spectrum.axes["k_par"]
    bands = DrawnBands.of(results, spectrum).only(
        ~spectrum.grid.is_p1d & (k > 0), "no θ bin holds a measured band"
    )
    rows = style.spread(np.flatnonzero(bands.shown.any(axis=(1, 2))), 6)
    figure, panels = style.panels(len(rows))
    for axes, row in zip(panels, rows, strict=True):
        for number, i in enumerate(redshifts):
            bands.draw(axes, number, k * (1 + 0.025 * number), (row, i), f"$z$ = {z[i]:.2f}")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(ylabel=r"$P_\times$ [km/s]", title=theta_title(spectrum, row))
        style.wavenumber_axis(axes, k[bands.shown[row].any(axis=0)], style.K_PAR)
    style.legend(figure, list(bands.curves))
    return figure


def p3d(results: Results) -> Figure:
    """P3D against k∥ for up to five k⊥, at the best measured redshifts."""
    spectrum = results.p3d
    z, k_perp, k = spectrum.axes.values()
    bands = DrawnBands.of(results, spectrum).informative(spectrum)
    redshifts = np.sort([i for i in np.argsort(-bands.shown.sum(axis=(1, 2)))[:3] if bands.shown[i].any()])
    figure, panels = style.panels(len(redshifts), size=(4.4, 4.2))
    chosen = style.spread(np.flatnonzero(bands.shown[redshifts].any(axis=(0, 2))), 5)
    for axes, i in zip(panels, redshifts, strict=True):
        for number, j in enumerate(chosen):
            label = rf"$k_\perp$ = {k_perp[j]:.0f}/rad"
            bands.draw(axes, number, k * (1 + 0.015 * number), (i, j), label)
        _logarithmic(axes, spectrum.fiducial[i][bands.shown[i]])
        axes.set(ylabel=r"$P_\mathrm{3D}$ [km/s rad$^2$]", title=f"$z$ = {z[i]:.2f}")
        style.wavenumber_axis(axes, k[bands.shown[i].any(axis=0)], style.K_PAR)
        style.comoving_axis(axes, speed_at(spectrum, z[i]), r"$q_\parallel$")
    style.legend(figure, list(bands.curves))
    return figure


def polar(results: Results) -> Figure:
    """P3D′ against k̃ for each μ̃."""
    spectrum = results.polar
    z, k, mu = spectrum.axes.values()
    bands = DrawnBands.of(results, spectrum).informative(spectrum)
    i = np.argmax(bands.shown.sum(axis=(1, 2)))
    figure, (axes,) = style.panels(1, size=(7.5, 5))
    for number, j in enumerate(style.spread(np.flatnonzero(bands.shown[i].any(axis=0)), 5)):
        bands.draw(axes, number, k * (1 + 0.012 * number), np.s_[i, :, j], rf"$\tilde\mu$ = {mu[j]:.2g}")
    _logarithmic(axes, spectrum.fiducial[i][bands.shown[i]])
    axes.set(ylabel=r"$P_\mathrm{3D}'$ [km/s rad$^2$]", title=f"$z$ = {z[i]:.2f}")
    style.wavenumber_axis(axes, k[bands.shown[i].any(axis=1)], style.K_TILDE)
    style.comoving_axis(axes, speed_at(spectrum, z[i]), "$q$")
    style.legend(figure, list(bands.curves))
    return figure


def bao(results: Results) -> Figure:
    """P3D′ over the best fit, or else the reference, without its wiggles."""
    spectrum, theory = results.polar, list(results.theories_of("forest").values())[-1]
    z, k, mu = spectrum.axes.values()
    # A user's own theory cannot be smoothed, but its fiducial can.
    smooth = (theory if isinstance(theory, FluxPower) else theory.fiducial).without_wiggles()
    q = spectrum.labels["q"]
    bands = DrawnBands.of(results, spectrum).informative(spectrum)
    bands = bands.only((q > BAO_RANGE[0]) & (q < BAO_RANGE[1]), "no band is measured on the scale of the BAO")
    nodes = (spectrum.labels[name] for name in ("z", "k_perp", "k_par"))
    bands = bands.times(1 / np.where(bands.shown, smooth(*nodes), np.nan))
    i = np.argmax(bands.shown.sum(axis=(1, 2)))
    chosen = np.flatnonzero(bands.shown[i].any(axis=0))[-4:]
    speed, fine = speed_at(spectrum, z[i]), np.linspace(*BAO_RANGE, 400)
    distance = spectrum.grid.cosmology.comoving_distance(z[i])
    figure, panels = style.panels(len(chosen), columns=1, size=(7.5, 2.0 if len(chosen) > 1 else 3.5))
    for number, (axes, j) in enumerate(zip(panels, chosen, strict=True)):
        point = z[i], fine * np.sqrt(1 - mu[j] ** 2) * distance, fine * mu[j] / speed
        axes.plot(fine / speed, theory(*point) / smooth(*point), "0.7", label="unbinned")
        axes.axhline(1, color="0.6", linewidth=0.8)
        bands.draw(axes, number, k, np.s_[i, :, j], rf"$\tilde\mu$ = {mu[j]:.2g}")
        reach = 0.1 + 2.5 * np.median(bands.error[i, :, j][bands.shown[i, :, j]])
        axes.set(
            ylabel=r"$P_\mathrm{3D}'$ / smooth", ylim=(1 - reach, 1 + reach), xlim=(0, BAO_RANGE[1] / speed)
        )
    panels[-1].set_xlabel(style.K_TILDE)
    style.comoving_axis(panels[0], speed, f"$q$ at $z$ = {z[i]:.2f}")
    style.legend(figure, list(bands.curves))
    return figure


def theta_title(spectrum: Spectrum, row: int) -> str:
    low, high = spectrum.grid.theta_limits
    return rf"{low[row]:.2g} ≤ $\theta$ < {high[row]:.2g} rad"


def speed_at(spectrum: Spectrum, z: float) -> float:
    """H / (1 + z) in km/s per Mpc/h."""
    return float(spectrum.grid.cosmology.hubble(z) / (1 + z))


def _logarithmic(axes: Axes, typical: Array) -> None:
    """A logarithmic y axis around typical values. The error bars of negative bands rise from its foot."""
    axes.set_ylim(typical.min() / 4, typical.max() * 4)
    axes.set_yscale("log")
