"""What can be done to the bands of one spectrum, or of several with one likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import chdtrc

from lyapx.errors import LyapxError
from lyapx.maths.inference.band_grid import ROUNDING, BandGrid, Condition
from lyapx.maths.inference.conversions import MADE_FROM, Conversion, conversion, rebinning
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.theory.p3d import P3D
from lyapx.maths.units import Array


class LabelledLikelihood(ABC):
    """A likelihood whose bands are those of one or more grids, flattened and joined in order.

    Methods return a new object. A theory is a function p3d(z, k⊥, k∥) in km/s rad², whose arguments
    broadcast, or its values on `theory_grid`.
    """

    source: SpectrumSource
    likelihood: Likelihood

    @property
    @abstractmethod
    def grids(self) -> tuple[BandGrid, ...]:
        """One for each spectrum, all of one kind."""

    @abstractmethod
    def _with_bands(self, conversions: list[Conversion], likelihood: Likelihood) -> Self:
        """The same source, on the grids of these conversions."""

    @property
    def kind(self) -> str:
        """px, p3d, polar, multipoles or xi."""
        return self.grids[0].kind

    @property
    def spectra(self) -> tuple[str, ...]:
        """The name of each spectrum."""
        return tuple(grid.spectrum for grid in self.grids)

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ²: the rank of the Fisher matrix."""
        return self.likelihood.dof

    @property
    def theory_grid(self) -> tuple[Array, Array, Array]:
        """The z, k⊥ and k∥ on which theories are evaluated, shaped to broadcast."""
        return self.source.predictor.grid

    def predicted(self, theory: P3D | Array) -> Array:
        """The Px bands that a theory predicts, in km/s, as the likelihood takes them."""
        return self.source.predictor(theory)

    def stacked(self, forest: Array | None = None, tracers: Array | None = None) -> Array:
        """Px bands of the forests (..., T, P), as the likelihood takes them."""
        assert forest is not None
        return forest

    def chi2(self, theory: P3D | Array) -> float:
        """χ² of a theory, projected onto the bands with the data's weights."""
        if not self.dof:
            raise LyapxError("no band is left to compare with the theory")
        residual = self.likelihood.residual(self.predicted(theory))
        if not np.isfinite(residual).all():
            raise LyapxError("the theory is not finite everywhere on theory_grid")
        return float(residual @ residual)

    def log_likelihood(self, theory: P3D | Array) -> float:
        """−χ² / 2."""
        return -0.5 * self.chi2(theory)

    def probability(self, theory: P3D | Array) -> float:
        """The chance of a larger χ² if the theory is true."""
        return float(chdtrc(self.dof, self.chi2(theory)))

    def marginalise(
        self, mask: ArrayLike | None = None, *, only: str | None = None, **conditions: Condition
    ) -> Self:
        """Integrate over the bands in a mask, or those with given labels: `k_par=0`, `z=(3, 4)`.

        Of several spectra, `only` names the one to act on. The default is all.
        """
        return self._without(lambda grid: _chosen(grid, mask, conditions), only=only)

    def select(
        self, mask: ArrayLike | None = None, *, only: str | None = None, **conditions: Condition
    ) -> Self:
        """Keep those bands, and marginalise the rest."""
        return self._without(lambda grid: ~_chosen(grid, mask, conditions), only=only)

    def cut(self, k_max: float, *, only: str | None = None) -> Self:
        """Marginalise the bands with k̃ above `k_max`, in s/km."""
        if not 0 < k_max <= 0.2 and k_max != np.inf:
            raise LyapxError(f"k_max is in s/km, about 1/100 of its value in h/Mpc; got {k_max}")
        return self._without(lambda grid: grid.wavenumber > k_max * (1 + ROUNDING), only=only)

    def without_p1d(self) -> Self:
        """Marginalise each forest's correlation with itself."""
        if "theta" not in self.grids[0].axes:
            raise LyapxError(f"P1D is already mixed into {self.kind}: leave it out of Px, then convert")
        return self._without(lambda grid: grid.is_p1d)

    def without_zero_modes(self, *, only: str | None = None) -> Self:
        """Marginalise k∥ = 0 and k⊥ = 0, which continuum errors and smooth sky errors contaminate."""
        names = {"k_par", "k_perp"} & self.grids[0].axes.keys()
        if not names:
            raise LyapxError(f"{self.kind} has no zero modes of its own: marginalise them before converting")
        return self._without(
            lambda grid: np.any([grid.labels[name] == 0 for name in names], axis=0), only=only
        )

    def rebin(self, **nodes: ArrayLike) -> Self:
        """Px or P3D on fewer nodes of `z`, `k_par` or `k_perp`, or on some of the edges of `theta`."""
        return self._in_new_basis([rebinning(self.source, grid, nodes) for grid in self.grids])

    def convert(self, kind: str, **nodes: ArrayLike) -> Self:
        """Change to "p3d" (k_perp), "polar" (z, k, mu), "multipoles" (z, k, ell) or "xi" (delta_v).

        From Px to P3D this is Eqs. (36) to (38) of the paper.
        """
        if kind not in MADE_FROM:
            raise LyapxError(f"cannot convert to {kind!r}; choose from {', '.join(MADE_FROM)}")
        if self.kind == "px" and MADE_FROM[kind] == "p3d":
            return self.convert("p3d").convert(kind, **nodes)
        conversions = [conversion(self.source, grid, kind, nodes) for grid in self.grids]
        if self.kind != "px":
            return self._in_new_basis(conversions)
        # Px is expanded about zero power between forests, and the new bands about the model: Eq. (38).
        about_model = self.likelihood.shifted(self.predicted(self.source.fiducial))
        # Eqs. (36) and (37), with the derivative of Eq. (39).
        return self._with_bands(conversions, about_model.in_px_basis(_derivative(conversions)))

    def _in_new_basis(self, conversions: list[Conversion]) -> Self:
        """The chain rule between two sets of bands that have the same fiducial model."""
        covered = self.likelihood.marginalised(_joined([each.outside for each in conversions]))
        return self._with_bands(conversions, covered.in_basis(_derivative(conversions)))

    def _without(self, unwanted: Callable[[BandGrid], Array], *, only: str | None = None) -> Self:
        """Marginalise the bands that a function flags in each grid."""
        if only is not None and only not in self.spectra:
            raise LyapxError(f"only must be {' or '.join(self.spectra)}; got {only!r}")
        masks = [
            unwanted(grid) if only in (None, grid.spectrum) else np.zeros(grid.shape, dtype=bool)
            for grid in self.grids
        ]
        dataclass: Any = self
        return replace(dataclass, likelihood=self.likelihood.marginalised(_joined(masks)))


def per_band(grid: BandGrid, name: str, values: ArrayLike) -> Array:
    """One value, or one for each band, as an array with the grid's shape."""
    if np.ndim(values) and np.shape(values) != grid.shape:
        raise LyapxError(f"{name} must have the grid's shape, {grid.shape}; got {np.shape(values)}")
    return np.broadcast_to(values, grid.shape)


def _chosen(grid: BandGrid, mask: ArrayLike | None, conditions: dict[str, Condition]) -> Array:
    if mask is None and not conditions:
        raise LyapxError("say which bands, by a mask or by their labels")
    if mask is None:
        return grid.matching(conditions)
    if np.asarray(mask).dtype != bool:
        raise LyapxError(f"a mask must be boolean; got {np.asarray(mask).dtype}")
    return grid.matching(conditions) & per_band(grid, "mask", mask)


def _joined(masks: list[Array]) -> Array:
    return np.concatenate([mask.ravel() for mask in masks])


def _derivative(conversions: list[Conversion]) -> sparse.sparray:
    """The bands of each spectrum depend only on its own new ones."""
    return sparse.block_diag([each.derivative for each in conversions], format="csr")
