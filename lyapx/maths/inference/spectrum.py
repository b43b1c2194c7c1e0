"""The bands of one spectrum, with their labels and their likelihood: the object that users hold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j0

from lyapx.errors import LyapxError
from lyapx.maths.inference.band_grid import KIND_NAMES, BandGrid
from lyapx.maths.inference.conversions import Conversion
from lyapx.maths.inference.derivatives import angular_average
from lyapx.maths.inference.labelled import History, LabelledLikelihood, per_band
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.tabulation import axes_in_words
from lyapx.maths.tracer_measurement import IMAGINARY
from lyapx.maths.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(LabelledLikelihood):
    """Bands of P1D, Px, P3D, P3D′, multipoles or ξ on a grid, with their likelihood.

    Methods return a new Spectrum. Arrays have the grid's shape, with NaN in the bands that are not
    measured or have been marginalised; `table` lists only the others. A theory is a function p3d(z, k⊥, k∥)
    in km/s rad², whose arguments broadcast, or its values on `theory_grid`.

    The bands of tracers × forest are real numbers too. Their axis "part" holds the real, then the imaginary
    part. Of their multipoles, the even ones are real and the odd ones imaginary.

    Attributes:
        fiducial: The bands about which the likelihood is expanded, as in Eqs. (13), (16) and (17).
    """

    source: SpectrumSource
    grid: BandGrid
    fiducial: Array
    likelihood: Likelihood
    history: History | None = None

    @classmethod
    def of(cls, source: SpectrumSource, spectrum: str = "forest", *, keep_last: bool = False) -> "Spectrum":
        """Px of "forest" or "tracers", with the last k∥ band of each row marginalised unless `keep_last`."""
        likelihood = source.likelihood(spectrum)
        grid = source.px_grid(spectrum)
        fiducial = likelihood.origin.reshape(grid.shape)
        return cls(source=source, grid=grid, fiducial=fiducial, likelihood=likelihood)._opened(
            keep_last=keep_last
        )

    def __repr__(self) -> str:
        name = self.kind if self.grid.spectrum == "forest" else f"{self.kind} of {self.grid.spectrum}"
        axes = " × ".join(f"{len(nodes)} {name}" for name, nodes in self.axes.items())
        lines = [f"<Spectrum {name}: {axes}, {self.dof} degrees of freedom, {self.source.describe()}"]
        lines += [f"  {axis:<8} {words}" for axis, words in axes_in_words(self.grid).items()]
        return "\n".join([*lines, f"  {'power':<8} {self.units or 'dimensionless'}>"])

    @property
    def grids(self) -> tuple[BandGrid, ...]:
        return (self.grid,)

    @property
    def axes(self) -> dict[str, Array]:
        """The nodes along each axis, in order."""
        return self.grid.axes

    @property
    def labels(self) -> dict[str, Array]:
        """The observed and comoving coordinates of every band."""
        return self.grid.labels

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        model: Any = None,
        residuals: "Axes | bool" = False,
        x: str | None = None,
        units: str = "observed",
        label: str | None = None,
        color: Any = None,
        **conditions: Any,
    ) -> "Axes":
        """Draw the bands with their errors, and return the axes.

        The series are the θ bins, k⊥, μ̃, ℓ or, for P1D or where just one of those is left, the redshifts.
        Any further axis is held at its best measured node, which the title names. Unless a condition chooses
        the series or the range of x, up to five series are drawn, without the bands whose errors would
        hide the rest. On a logarithmic axis, a band under 1.5σ is an upper limit.

        Args:
            ax: Matplotlib axes. Default: those of a new figure.
            model: A theory or a Fit to draw as lines, or a dictionary of them by label.
            residuals: True to split off a panel of (power − model) / error, or the axes for it. The model is
                the last one given, or else the run's.
            x: The axis to plot against, such as "theta" or "k_perp". Default: the wavenumber, or Δv for ξ.
            units: observed, or comoving for h/Mpc and Mpc/h.
            label: For the legend, to tell several results on the same axes apart.
            color: For all series.
            conditions: Which bands, as for `select`: ``z=2.35, arcmin=(3, 20)``.
        """
        from lyapx.maths.inference import drawing  # It imports Matplotlib, and this module.

        if model is None and residuals:
            model = self.source.model
        theories = model if isinstance(model, Mapping) else {}
        if model is not None and not isinstance(model, Mapping):
            theories = {self._name_of(model): model}
        if residuals and not theories:
            raise LyapxError("residuals need a model")
        is_p1d_row = self.kind == "px" and self.measured.any() and self.grid.is_p1d[self.measured].all()
        shown = self.p1d if is_p1d_row and not conditions.keys() & {"theta", "arcmin"} else self
        return drawing.plot(
            shown,
            ax,
            curves={str(name): shown.expected(theory) for name, theory in theories.items()},
            residuals=residuals,
            x=x,
            units=units,
            label=label,
            colour=color,
            conditions=conditions,
        )

    def with_prior(self, width: ArrayLike, mean: ArrayLike | None = None) -> "Spectrum":
        """Multiply by a Gaussian on each band whose `width` is finite, about `mean` or the fiducial.

        `power` and `error` become those of the posterior. χ² counts the prior as one more measurement.
        """
        bands = self.likelihood.bands
        widths = per_band(self.grid, "width", width).ravel()[bands]
        means = per_band(self.grid, "mean", self.fiducial if mean is None else mean)
        offsets = (means - self.fiducial).ravel()[bands]
        chosen = np.isfinite(widths)
        if not (np.all(widths > 0) and np.isfinite(offsets[chosen]).all()):
            raise LyapxError("a prior needs widths above 0 (infinite for none) and finite means")
        return replace(self, likelihood=self.likelihood.with_prior(chosen, offsets, widths))

    def k_perp_window(self, k_perp: ArrayLike) -> Array:
        """`(*shape, len(k_perp))` the window W of each band, in radians if the bands are of P3D.

        A real change δP3D(k⊥), the same at all z and k∥, moves the band by ∫ dk⊥ W δP3D. This is Eq. (B11)
        of the paper, with the data's weights as in Eqs. (B7) to (B10).
        """
        k = np.atleast_1d(k_perp)
        angles, average = angular_average(self.grid, self.source.predictor)
        px_by_power = average @ j0(np.outer(angles, k)) * k / (2 * np.pi)
        # One change for each row: all of its real bands rise by 1 km/s.
        px = self.source.px_grid(self.grid.spectrum)
        labels = {name: label.ravel()[self.likelihood.inputs] for name, label in px.labels.items()}
        changes = np.where(labels["theta"][:, None] == px.axes["theta"], 1.0, 0.0)
        if px.is_complex:
            changes[labels["part"] == IMAGINARY] = 0.0
        bands_by_px = [self._on_grid(change) for change in self._solution.change(changes).T]
        return np.stack(bands_by_px, axis=-1) @ px_by_power

    def _with_bands(self, conversions: list[Conversion], likelihood: Likelihood) -> "Spectrum":
        (new,) = conversions
        return Spectrum(source=self.source, grid=new.grid, fiducial=new.fiducial, likelihood=likelihood)

    def _name_of(self, model: Any) -> str:
        """For a legend. A Fit says what it was fitted to, which may be other bands than these."""
        if not hasattr(model, "space"):
            return "model"
        others = "" if self.grid.spectrum in model.spectra else f" of the {model.spectra[0]}"
        return f"fit to {KIND_NAMES[model.space]}{others}"
