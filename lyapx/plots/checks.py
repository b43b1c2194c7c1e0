"""Figures about the survey and the errors."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lyapx.display.style import COLOURS, MARKERS, logarithmic_x, spread
from lyapx.files.hdf5 import open_file
from lyapx.files.spectra import read_index
from lyapx.maths.inference.band_grid import ARCMINUTE
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.base import Theory
from lyapx.maths.units import Array
from lyapx.plots import style
from lyapx.plots.results import NothingToDrawError, Results


def footprint(results: Results) -> Figure:
    """Where the quasars are, and at which redshifts."""
    catalogue = read_index(results.file("spectra/index.h5", "project").parents[1]).catalogue
    ra, dec = np.degrees(catalogue["ra"]) % 360, np.degrees(catalogue["dec"])
    # Cut the sky in the widest gap, so that a survey across RA = 0 stays whole.
    ordered = np.sort(ra)
    start = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - 360))]
    figure = Figure(figsize=(11, 5), layout="constrained")
    sky, histogram = figure.subplots(1, 2, width_ratios=(2, 1))
    size = np.clip(150 / np.sqrt(len(ra)), 0.3, 5)
    sky.plot((ra - start) % 360 + start, dec, ".", color=COLOURS[0], markersize=size, mew=0, rasterized=True)
    sky.xaxis.set_major_formatter(lambda x, _: f"{x % 360:g}")
    sky.set(xlabel="RA [deg]", ylabel="Dec [deg]", title=f"{len(ra):,} forests")
    sky.invert_xaxis()
    if np.ptp(dec) < 40 and np.abs(dec).max() < 75:
        sky.set_aspect(1 / np.cos(np.radians(dec.mean())), adjustable="datalim")
    histogram.hist(catalogue["z_quasar"], 30, color=COLOURS[0])
    histogram.set(xlabel="quasar redshift", ylabel="forests per bin")
    return figure


def correlation(results: Results) -> Figure:
    """The correlation matrices of Px and P3D at the best measured redshift."""
    spectra = [(results.px, "theta", style.THETA, r"$P_\times$")]
    if results.has_pairs:
        spectra.append((results.p3d, "k_perp", r"$k_\perp$ [rad$^{-1}$]", r"$P_\mathrm{3D}$"))
    z = results.px.axes["z"][results.best_redshifts(1)[0]]
    spectra = [entry for entry in spectra if (entry[0].labels["z"][entry[0].measured] == z).any()]
    if not spectra:
        raise NothingToDrawError("no band is measured")
    figure, panels = style.panels(len(spectra), size=(6, 5))
    for axes, (spectrum, name, label, title) in zip(panels, spectra, strict=True):
        measured = spectrum.measured
        chosen = spectrum.labels["z"][measured] == z
        error = spectrum.error[measured][chosen]
        matrix = spectrum.covariance[np.ix_(chosen, chosen)] / np.outer(error, error)
        image = axes.imshow(matrix, style.DIVERGING, vmin=-1, vmax=1, origin="lower")
        nodes, starts = np.unique(spectrum.labels[name][measured][chosen], return_index=True)
        ticks = spread(np.arange(len(nodes)), 10)
        names = [_tick_label(node / ARCMINUTE if name == "theta" else node) for node in nodes[ticks]]
        axes.set_xticks(starts[ticks] - 0.5, names, rotation=60)
        axes.set_yticks(starts[ticks] - 0.5, names)
        axes.set(
            xlabel=rf"{label}; $k_\parallel$ rises within each", ylabel=label, title=f"{title}, $z$ = {z:.2f}"
        )
    figure.colorbar(image, ax=panels, label="correlation coefficient", shrink=0.8)
    return figure


def _tick_label(node: float) -> str:
    """Of a θ in arcminutes, or a k⊥ in 1/rad."""
    if node == 0:
        return "P1D"
    return f"{node:.0f}" if node > 10 else f"{node:.2g}"


def errors(results: Results) -> Figure:
    """The jackknife errors of Px over the Fisher errors."""
    spectrum = results.px
    with open_file(results.px_path, "px") as file:
        fisher, jackknife = file["error"][:], file["error_jackknife"][:]
    ratios = {"jackknife": np.where(spectrum.measured, jackknife / fisher, np.nan)}
    shown = np.isfinite(ratios["jackknife"])
    if not shown.any():
        raise NothingToDrawError("px.h5 has no jackknife errors: the survey has too few regions")
    if spectrum.source.covariance != "fisher":
        ratios[f"{spectrum.source.covariance} covariance"] = spectrum.error / fisher
    figure, panels = style.panels(2, size=(5.5, 4))
    for axes, name, label in zip(
        panels, ("theta", "k_par"), (f"{style.THETA}; 0 is P1D", style.K_PAR), strict=True
    ):
        x = spectrum.labels[name][shown] / (ARCMINUTE if name == "theta" else 1)
        axes.plot(x, ratios["jackknife"][shown], ".", color="0.7", markersize=3, label="jackknife, each band")
        for number, (kind, ratio) in enumerate(ratios.items()):
            medians = [np.median(ratio[shown][x == node]) for node in np.unique(x)]
            line = f"{MARKERS[number]}-"
            axes.plot(np.unique(x), medians, line, color=COLOURS[number], label=f"{kind}, median")
        axes.axhline(1, color="0.3", linewidth=0.8)
        axes.set(xlabel=label, ylabel="error / Fisher error", ylim=(0, None))
        logarithmic_x(axes, x)
    style.legend(figure)
    return figure


def cumulative_chi2(spectrum: Spectrum, theory: Theory) -> Array:
    """(realisations,) χ² of the mean of the first N, whose covariance is that of one over N."""
    measurement, likelihood = spectrum.source.measurement, spectrum.likelihood
    inverse_fisher, _ = measurement.inverse_fisher
    # How far each realisation's bands lie from those of the first, which the likelihood holds.
    steps = np.einsum("tab,rtb->rta", inverse_fisher, measurement.realisations - measurement.gradient)
    predicted = spectrum.predicted(theory)
    totals = np.cumsum([likelihood.residual(predicted - step) for step in steps], axis=0)
    return np.sum(totals**2, axis=1) / np.arange(1, len(totals) + 1)


def chi2(results: Results) -> Figure:
    """χ² against the number of realisations combined. A bias makes it rise linearly."""
    if len(results.px.source.measurement.realisations) < 2:
        raise NothingToDrawError("the run has one realisation; see mock.realisations")
    (name, theory), k_max = results.reference, results.config.fit.k_max
    spectra = {r"$P_\times$": results.px.without_zero_modes()}
    if results.has_pairs:
        spectra |= {r"$P_\mathrm{3D}$": results.p3d, r"$P_\mathrm{3D}'$": results.polar}
    figure, panels = style.panels(len(spectra))
    for axes, (title, whole) in zip(panels, spectra.items(), strict=True):
        spectrum = whole.cut(k_max)
        values, dof = cumulative_chi2(spectrum, theory), spectrum.dof
        axes.axhspan(dof - np.sqrt(2 * dof), dof + np.sqrt(2 * dof), color="0.88", label=r"$\pm 1\sigma$")
        axes.axhline(dof, color="0.3", linestyle="--", label="degrees of freedom")
        axes.plot(np.arange(len(values)) + 1, values, "o-", color=COLOURS[0], ms=4, label=f"the {name}")
        axes.set(
            xlabel="realisations combined", ylabel=r"$\chi^2$", title=rf"{title}, $\tilde k$ ≤ {k_max:g} s/km"
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(figure)
    return figure
