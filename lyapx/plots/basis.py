"""The derivatives S_α of the covariance, and their eigenmodes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lyapx.display.style import COLOURS
from lyapx.files.basis import read_basis
from lyapx.maths.bands import padded_nodes
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import Basis, decompose_band
from lyapx.maths.units import Array, redshift_of_velocity
from lyapx.plots import style
from lyapx.plots.results import Results

_FIRST_MODES = 2


def basis(results: Results) -> Figure:
    """Two bands: S_α, its eigenvalues, its first modes, and their Fourier transforms."""
    modes = read_basis(results.file("basis.h5", "decompose"))
    n_z, n_k = modes.bands.shape
    figure, axes = style.panels(8, columns=4, size=(3.9, 3.3))
    _band(figure, axes[:4], modes, n_z // 3, max(n_k // 3, min(2, n_k - 1)))
    _band(figure, axes[4:], modes, 2 * n_z // 3, 1)
    return figure


def _band(figure: Figure, axes: list[Axes], whole: Basis, z: int, k: int) -> None:
    bands, grid = whole.bands, whole.grids.grid
    if whole.modes:
        modes = whole.of(z, k)
    else:
        modes = decompose_band(whole.grids, whole.signal, z * len(bands.k_par) + k, PRESETS["default"])
    redshift, cells = redshift_of_velocity(grid.origin + grid.lags), slice(0, grid.size)
    _matrix(figure, axes[0], whole.signal.block(z, k, cells, cells), grid.origin + grid.lags)
    axes[0].set_title(rf"$z$ = {bands.z[z]:.2f}, $k_\parallel$ = {bands.k_par[k]:.2g} s/km")

    axes[1].plot(np.arange(len(modes.values)) + 1, modes.values, ".", color=COLOURS[0])
    axes[1].axhline(0, color="0.6", linewidth=0.8)
    axes[1].set(xlabel="mode", ylabel="eigenvalue [s/km]", title=f"the {len(modes.values)} largest")

    k_nodes = padded_nodes(bands.k_par)[k : k + 3]
    wavenumber = 2 * np.pi * np.fft.rfftfreq(4 * grid.size, grid.step)
    for i, vector in enumerate(modes.vectors.T[:_FIRST_MODES]):
        line: dict[str, Any] = {"color": COLOURS[i], "linestyle": ("-", "--")[i], "linewidth": 1}
        axes[2].plot(redshift, vector, label=f"mode {i + 1}", **line)
        axes[3].plot(wavenumber, np.abs(np.fft.rfft(vector, 4 * grid.size)), **line)
    for panel, marks in zip(
        axes[2:], (redshift_of_velocity(padded_nodes(bands.velocity)[z : z + 3]), k_nodes), strict=True
    ):
        for mark in marks:
            panel.axvline(mark, color="0.4", linestyle=":", linewidth=1)
        panel.set_title("dotted: the band's node and ends", fontsize="medium")
    axes[2].set(xlabel="$z$", ylabel="unit eigenvector")
    axes[2].legend(frameon=False)
    axes[3].set(xlabel=style.K_PAR, ylabel="|Fourier transform|", xlim=(0, 1.5 * k_nodes[-1]))
    axes[3].ticklabel_format(axis="x", scilimits=(0, 0))


def _matrix(figure: Figure, axes: Axes, matrix: Array, velocity: Array) -> None:
    limit, (low, high) = np.abs(matrix).max(), (velocity[[0, -1]] - velocity[0]) / 1e3
    image = axes.imshow(
        matrix, style.DIVERGING, vmin=-limit, vmax=limit, origin="lower", extent=(low, high, low, high)
    )
    figure.colorbar(image, ax=axes, label=r"$S_\alpha$ [s/km]", shrink=0.8).ax.ticklabel_format(
        axis="y", scilimits=(0, 0)
    )
    axes.set(xlabel="$v - v_0$ [1000 km/s]", ylabel="$v' - v_0$ [1000 km/s]")
