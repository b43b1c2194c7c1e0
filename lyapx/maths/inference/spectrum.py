"""The bands of one spectrum, with their labels and their likelihood: the object that users hold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j0

from lyapx.errors import LyapxError
from lyapx.maths.inference.band_grid import POWER_UNITS, BandGrid
from lyapx.maths.inference.conversions import Conversion
from lyapx.maths.inference.labelled import LabelledLikelihood, per_band
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.px_likelihood import last_bands
from lyapx.maths.inference.solution import Solution
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array

# The prior that settles unconstrained bands for display, in units of the largest fiducial power nearby.
DISPLAY_PRIOR = 1000.0


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(LabelledLikelihood):
    """Bands of Px, P3D, P3D′, multipoles or ξ on a grid, with their likelihood.

    Methods return a new Spectrum. Arrays have the grid's shape, with NaN in the bands that are not
    measured or have been marginalised. A theory is a function p3d(z, k⊥, k∥) in km/s rad², whose
    arguments broadcast, or its values on `theory_grid`.

    Attributes:
        fiducial: The bands about which the likelihood is expanded, as in Eqs. (13), (16) and (17).
    """

    source: SpectrumSource
    grid: BandGrid
    fiducial: Array
    likelihood: Likelihood

    @classmethod
    def of(cls, source: SpectrumSource, *, keep_last: bool = False) -> "Spectrum":
        """Px, with the last k∥ band of each row marginalised unless `keep_last`."""
        grid = source.px_grid()
        fiducial = source.measurement.fiducial.reshape(grid.shape)
        px = cls(source=source, grid=grid, fiducial=fiducial, likelihood=source.likelihood())
        return px if keep_last else px.marginalise(last_bands(source.measurement))

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(nodes)} {name}" for name, nodes in self.axes.items())
        return f"<Spectrum {self.kind}: {axes}, {self.dof} degrees of freedom, {self.source.describe()}>"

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

    @property
    def units(self) -> str:
        return POWER_UNITS[self.kind]

    @property
    def power(self) -> Array:
        """The bands at the maximum of the likelihood."""
        return self.fiducial + self._on_grid(self._solution.best)

    @property
    def error(self) -> Array:
        """Their standard deviations, with all other bands marginalised."""
        return self._on_grid(np.sqrt(self._solution.variance))

    @property
    def measured(self) -> Array:
        """Whether each band has a value."""
        return np.isfinite(self.error)

    @property
    def covariance(self) -> Array:
        """The covariance of `power[measured]`."""
        measured = self._solution.measured
        return self._solution.scatter[np.ix_(measured, measured)]

    def expected(self, theory: P3D | Array) -> Array:
        """The mean of `power` if the theory is true, with the pull of any prior on the bands."""
        return self.fiducial + self._on_grid(self._solution.expected(self.predicted(theory)))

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
        """(*shape, len(k_perp)) the window W of each band, in radians if the bands are of P3D.

        A change δP3D(k⊥) that is the same at all z and k∥ moves the band by ∫ dk⊥ W δP3D. This is Eq. (B11)
        of the paper, with the data's weights as in Eqs. (B7) to (B10).
        """
        k = np.atleast_1d(k_perp)
        predictor = self.source.predictor
        px_by_power = predictor.average @ j0(np.outer(predictor.angles, k)) * k / (2 * np.pi)
        n_rows, n_bands = self.likelihood.origin.shape
        # One change for each row: all of its bands rise by 1 km/s.
        changes = np.repeat(np.eye(n_rows), n_bands, axis=0)[self.likelihood.inputs]
        bands_by_px = [self._on_grid(change) for change in self._solution.change(changes).T]
        return np.stack(bands_by_px, axis=-1) @ px_by_power

    def _with_bands(self, conversions: list[Conversion], likelihood: Likelihood) -> "Spectrum":
        (new,) = conversions
        return Spectrum(source=self.source, grid=new.grid, fiducial=new.fiducial, likelihood=likelihood)

    @cached_property
    def _solution(self) -> Solution:
        if self.kind == "px":
            return Solution(self.likelihood)
        # The fiducial is zero at k = 0 and changes sign in ξ, so take the largest along those axes.
        axes = tuple(i for i, name in enumerate(self.axes) if name in ("k_perp", "k", "delta_v"))
        scale = np.broadcast_to(np.abs(self.fiducial).max(axis=axes, keepdims=True), self.grid.shape)
        width = DISPLAY_PRIOR * np.where(scale > 0, scale, np.inf)
        return Solution(self.likelihood, width.ravel()[self.likelihood.bands])

    def _on_grid(self, values: Array) -> Array:
        """Values of the likelihood's bands (n,), with the grid's shape."""
        full = np.full(self.grid.shape, np.nan)
        full.flat[self.likelihood.bands] = np.where(self._solution.measured, values, np.nan)
        return full
