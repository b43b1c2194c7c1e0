"""A likelihood with its labels: the object that users hold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, j0

from lyapx.errors import LyapxError
from lyapx.maths.inference import conversions
from lyapx.maths.inference.band_grid import POWER_UNITS, BandGrid
from lyapx.maths.inference.conversions import Expansion
from lyapx.maths.inference.likelihood import Likelihood, Solution
from lyapx.maths.inference.px_likelihood import last_bands
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array

Condition = float | tuple[float, float]

# The prior that settles unconstrained bands for display, in units of the largest fiducial power nearby.
DISPLAY_PRIOR = 1000.0


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Bands of Px, P3D, P3D′, multipoles or ξ on a grid, with their likelihood.

    Methods return a new Spectrum. Arrays have the grid's shape, with NaN in the bands that are not
    measured or have been marginalised. A theory is a function p3d(z, k⊥, k∥) in km/s rad², whose
    arguments broadcast, or its values on `theory_grid`.
    """

    source: SpectrumSource
    grid: BandGrid
    fiducial: Array
    likelihood: Likelihood

    @classmethod
    def of(cls, source: SpectrumSource, *, keep_last: bool = False) -> "Spectrum":
        """Px, with the last k∥ band of each row marginalised unless `keep_last`."""
        cross = cls(source, *conversions.cross_expansion(source))
        return cross if keep_last else cross.marginalise(last_bands(source.measurement))

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(nodes)} {name}" for name, nodes in self.axes.items())
        return f"<Spectrum {self.kind}: {axes}, {self.dof} degrees of freedom, {self.source.describe()}>"

    @property
    def kind(self) -> str:
        """px, p3d, polar, multipoles or xi."""
        return self.grid.kind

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
        return self.fiducial + self._on_grid(self._solution.deviation(self.likelihood.data))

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

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ²: the rank of the Fisher matrix."""
        return self.likelihood.dof

    @property
    def theory_grid(self) -> tuple[Array, Array, Array]:
        """The z, k⊥ and k∥ on which theories are evaluated, shaped to broadcast."""
        return self.source.predictor.grid

    def expected(self, theory: P3D | Array) -> Array:
        """The mean of `power` if the theory is true, with the pull of any prior on the bands."""
        mean = self.likelihood.mean_data(self.source.predictor(theory))
        return self.fiducial + self._on_grid(self._solution.deviation(mean))

    def chi2(self, theory: P3D | Array) -> float:
        """χ² of a theory, projected onto the bands with the data's weights."""
        if not self.dof:
            raise LyapxError("no band is left to compare with the theory")
        residual = self.likelihood.residual(self.source.predictor(theory))
        if not np.isfinite(residual).all():
            raise LyapxError("the theory is not finite everywhere on theory_grid")
        return float(residual @ residual)

    def log_likelihood(self, theory: P3D | Array) -> float:
        """−χ² / 2."""
        return -0.5 * self.chi2(theory)

    def probability(self, theory: P3D | Array) -> float:
        """The chance of a larger χ² if the theory is true."""
        return float(chdtrc(self.dof, self.chi2(theory)))

    def marginalise(self, mask: ArrayLike | None = None, **conditions: Condition) -> "Spectrum":
        """Integrate over the bands in a mask, or those with given labels: `k_par=0`, `z=(3, 4)`."""
        return replace(self, likelihood=self.likelihood.marginalised(self._chosen(mask, conditions).ravel()))

    def select(self, mask: ArrayLike | None = None, **conditions: Condition) -> "Spectrum":
        """Keep those bands, and marginalise the rest."""
        return self.marginalise(~self._chosen(mask, conditions))

    def cut(self, k_max: float) -> "Spectrum":
        """Marginalise the bands with k̃ above `k_max`, in s/km."""
        if not 0 < k_max <= 0.2 and k_max != np.inf:
            raise LyapxError(f"k_max is in s/km, about 1/100 of its value in h/Mpc; got {k_max}")
        return self.marginalise(self.grid.wavenumber > k_max * (1 + 1e-9))

    def without_p1d(self) -> "Spectrum":
        """Marginalise each forest's correlation with itself."""
        if "theta" not in self.axes:
            raise LyapxError(f"P1D is already mixed into {self.kind}: leave it out of Px, then convert")
        return self.marginalise(theta=0)

    def without_zero_modes(self) -> "Spectrum":
        """Marginalise k∥ = 0 and k⊥ = 0, which continuum errors and smooth sky errors contaminate."""
        names = {"k_par", "k_perp"} & self.axes.keys()
        if not names:
            raise LyapxError(f"{self.kind} has no zero modes of its own: marginalise them before converting")
        return self.marginalise(np.any([self.labels[name] == 0 for name in names], axis=0))

    def with_prior(self, width: ArrayLike, mean: ArrayLike | None = None) -> "Spectrum":
        """Multiply by a Gaussian on each band whose `width` is finite, about `mean` or the fiducial.

        `power` and `error` become those of the posterior. χ² counts the prior as one more measurement.
        """
        widths = self._per_band("width", width).ravel()[self.likelihood.bands]
        offsets = self._per_band("mean", self.fiducial if mean is None else mean) - self.fiducial
        offsets = offsets.ravel()[self.likelihood.bands]
        chosen = np.isfinite(widths)
        if not (np.all(widths > 0) and np.isfinite(offsets[chosen]).all()):
            raise LyapxError("a prior needs widths above 0 (infinite for none) and finite means")
        return replace(self, likelihood=self.likelihood.with_prior(chosen, offsets, widths))

    def rebin(self, **nodes: ArrayLike) -> "Spectrum":
        """Px or P3D on fewer nodes of `z`, `k_par` or `k_perp`, or on some of the edges of `theta`."""
        return Spectrum(self.source, *conversions.rebinned(self.source, self._expansion, nodes))

    def convert(self, kind: str, **nodes: ArrayLike) -> "Spectrum":
        """Change to "p3d" (k_perp), "polar" (z, k, mu), "multipoles" (z, k, ell) or "xi" (delta_v)."""
        return Spectrum(self.source, *conversions.converted(self.source, self._expansion, kind, nodes))

    def k_perp_window(self, k_perp: ArrayLike) -> Array:
        """(*shape, len(k_perp)) the window W of each band, in radians if the bands are of P3D.

        A change δP3D(k⊥) that is the same at all z and k∥ moves the band by ∫ dk⊥ W δP3D.
        """
        k, predictor, likelihood = np.atleast_1d(k_perp), self.source.predictor, self.likelihood
        kernels = predictor.average @ j0(np.outer(predictor.angles, k)) * k / (2 * np.pi)
        rows = likelihood.inputs // likelihood.origin.shape[1]
        by_row = likelihood.mean_change(np.eye(len(kernels))[rows])
        return np.stack([self._on_grid(self._solution.deviation(y)) for y in by_row.T], axis=-1) @ kernels

    @property
    def _expansion(self) -> Expansion:
        return Expansion(self.grid, self.fiducial, self.likelihood)

    @cached_property
    def _solution(self) -> Solution:
        if self.kind == "px":
            return Solution(self.likelihood)
        # The fiducial is zero at k = 0 and changes sign in ξ, so take the largest along one axis.
        axis = 2 if self.kind == "xi" else 1
        scale = np.broadcast_to(np.abs(self.fiducial).max(axis=axis, keepdims=True), self.grid.shape)
        width = DISPLAY_PRIOR * np.where(scale > 0, scale, np.inf)
        return Solution(self.likelihood, width.ravel()[self.likelihood.bands])

    def _on_grid(self, values: Array) -> Array:
        full = np.full(self.grid.shape, np.nan)
        full.flat[self.likelihood.bands] = np.where(self._solution.measured, values, np.nan)
        return full

    def _chosen(self, mask: ArrayLike | None, conditions: dict[str, Condition]) -> Array:
        if mask is None and not conditions:
            raise LyapxError("say which bands, by a mask or by their labels")
        if mask is not None and np.asarray(mask).dtype != bool:
            raise LyapxError(f"a mask must be boolean; got {np.asarray(mask).dtype}")
        return self.grid.matching(conditions) & (True if mask is None else self._per_band("mask", mask))

    def _per_band(self, name: str, values: ArrayLike) -> Array:
        if np.ndim(values) and np.shape(values) != self.grid.shape:
            raise LyapxError(f"{name} must have the grid's shape, {self.grid.shape}; got {np.shape(values)}")
        return np.broadcast_to(values, self.grid.shape)
