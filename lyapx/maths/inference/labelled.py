"""What can be done to the bands of one spectrum, or of several with one likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import chdtrc

from lyapx.display.table import Table
from lyapx.errors import LyapxError
from lyapx.maths.inference import tabulation
from lyapx.maths.inference.band_grid import POWER_UNITS, ROUNDING, BandGrid, Condition
from lyapx.maths.inference.conversions import MADE_FROM, Conversion, conversion, p1d_alone, rebinning
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.px_likelihood import check_size, last_bands
from lyapx.maths.inference.row_likelihood import RowLikelihood, RowSolution
from lyapx.maths.inference.solution import Solution
from lyapx.maths.inference.source import SPECTRA, NoTracersError, SpectrumSource
from lyapx.maths.theory.base import P3D, Theory
from lyapx.maths.units import Array

if TYPE_CHECKING:
    from lyapx.maths.fitting.result import Fit
    from lyapx.maths.inference.joint import JointSpectrum
    from lyapx.maths.inference.spectrum import Spectrum

# The prior that settles unconstrained bands for display, in units of the largest fiducial power nearby.
DISPLAY_PRIOR = 1000.0

Method = TypeVar("Method", bound=Callable[..., Any])


class NoP1DError(LyapxError, AttributeError):
    """Also an AttributeError, so that hasattr and inspect.getmembers work on a Spectrum with no P1D."""


@dataclass(frozen=True, eq=False)
class History:
    """The calls that led from the measured Px to a likelihood, so that they can be made on other spectra.

    Attributes:
        steps: Each call, with the one spectrum that it was limited to, if any.
        is_chosen: Whether the user named the spectra, and did not just take the default.
    """

    likelihood: Likelihood
    keep_last: bool
    steps: tuple[tuple[methodcaller, str | None], ...] = ()
    is_chosen: bool = False


def _recorded(method: Method) -> Method:
    """Add a method's calls to the history. A mask fits only its own grid, and ends the history."""

    @wraps(method)
    def recording(self: "LabelledLikelihood", *args: Any, **kwargs: Any) -> Any:
        result = method(self, *args, **kwargs)
        has_mask = any(np.ndim(mask) > 0 for mask in (*args, kwargs.get("mask", False)))
        if self.history is None or self.history.likelihood is not self.likelihood or has_mask:
            return result
        step = methodcaller(method.__name__, *args, **kwargs), kwargs.get("only")
        history = replace(self.history, likelihood=result.likelihood, steps=(*self.history.steps, step))
        return replace(result, history=history)

    return cast(Method, recording)


class LabelledLikelihood(ABC):
    """A likelihood whose bands are those of one or more grids, flattened and joined in order.

    Methods return a new object. A theory is a function p3d(z, k⊥, k∥) in km/s rad², whose arguments
    broadcast, or its values on `theory_grid`.
    """

    source: SpectrumSource
    fiducial: Array
    likelihood: Likelihood
    history: History | None

    @property
    @abstractmethod
    def grids(self) -> tuple[BandGrid, ...]:
        """One for each spectrum, all of one kind."""

    @abstractmethod
    def _with_bands(self, conversions: list[Conversion], likelihood: Likelihood) -> Self:
        """The same source, on the grids of these conversions."""

    @property
    def kind(self) -> str:
        """p1d, px, p3d, polar, multipoles or xi."""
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

    def expected(self, theory: "P3D | Array | Fit") -> Array:
        """The mean of `power` if the theory is true, with the pull of any prior on the bands.

        A Fit stands for its best model together with its best broadband terms.
        """
        from lyapx.maths.fitting.result import Fit  # It imports this module.

        px = theory.predicted(self) if isinstance(theory, Fit) else self.predicted(theory)
        return self.fiducial + self._on_grid(self._solution.expected(px))

    def table(self, units: str = "observed", *, model: "P3D | Array | Fit | None" = None) -> Table:
        """One row for each measured band, with its coordinates, power and error, and their covariance.

        Args:
            units: observed, or comoving for h/Mpc and Mpc/h.
            model: A theory or a Fit, whose `expected` bands become the column "model".
        """
        return tabulation.band_table(self, units, None if model is None else self.expected(model))

    def _repr_html_(self) -> str:
        return tabulation.as_html(self)

    def by_spectrum(self, values: Array) -> list[Array]:
        """Split an array shaped like `power` into one for each spectrum, with the shape of its grid."""
        pieces = np.split(values.ravel(), np.cumsum([grid.size for grid in self.grids])[:-1])
        return [piece.reshape(grid.shape) for piece, grid in zip(pieces, self.grids, strict=True)]

    @cached_property
    def p1d(self) -> "Spectrum":
        """P1D alone, in km/s, on a grid of z and k∥ that has only the measured nodes.

        That of Px keeps its cuts. Any other kind of band gives the whole P1D of its run.
        """
        from lyapx.maths.inference.spectrum import Spectrum  # It imports this module.

        if self.kind == "p1d":
            return cast(Spectrum, self)
        if self.kind != "px" or "forest" not in self.spectra:
            return Spectrum.of(self.source).p1d
        try:
            row = self.forest.select(theta=0)
        except LyapxError as error:
            raise NoP1DError(str(error)) from None
        if not row.measured.any():
            raise NoP1DError("no band of P1D is left: take .p1d before the cuts that remove it")
        return row._in_new_basis([p1d_alone(row.grid, row.fiducial, row.measured)])

    @property
    def forest(self) -> "Spectrum":
        """The forests' own spectrum, with the same cuts and conversions."""
        return cast("Spectrum", self.with_spectra("forest"))

    @property
    def tracers(self) -> "Spectrum":
        """The spectrum of tracers × forest, with the same cuts and conversions."""
        return cast("Spectrum", self.with_spectra("tracers"))

    @property
    def joint(self) -> "JointSpectrum":
        """Both of those with their joint covariance, and the same cuts and conversions."""
        return cast("JointSpectrum", self.with_spectra("joint"))

    @property
    def spectra_chosen(self) -> bool:
        """Whether these spectra were asked for by name, and are not just the default."""
        if self.kind == "p1d" or self.spectra != ("forest",):
            return True
        return self.history is not None and self.history.is_chosen

    def with_spectra(self, spectra: str) -> "Spectrum | JointSpectrum":
        """What the same cuts and conversions make of "forest", "tracers" or "joint"."""
        from lyapx.maths.inference.joint import px_of  # It imports this module.

        history = self.history
        if SPECTRA.get(spectra) == self.spectra:
            same: Any = self if history is None else self._replaced(history=replace(history, is_chosen=True))
            return same
        if self.kind == "p1d":
            raise NoTracersError("P1D is of the forests alone: take the tracers from Px")
        if history is None or history.likelihood is not self.likelihood:
            raise LyapxError(
                "a mask or a prior cannot be carried over to other spectra. Choose the spectra first, with "
                f'lyapx.open(..., spectra="{spectra}")'
            )
        other = px_of(self.source, spectra, keep_last=history.keep_last)
        for step, only in history.steps:
            if only is None or only in other.spectra:
                other = step(other)
        # The steps that were skipped stay in the history, for a change back to their spectrum.
        return other._replaced(history=replace(history, likelihood=other.likelihood, is_chosen=True))

    def predicted(self, theory: P3D | Array) -> Array:
        """The Px bands that a theory predicts, in km/s, as the likelihood takes them.

        For the tracers alone, a plain function or array is their complex spectrum. A function can give both
        spectra by holding that one as its attribute `tracer_cross`.
        """
        predictor = self.source.predictor
        if self.spectra == ("forest",):
            return predictor(theory)
        tracer_theory = theory if isinstance(theory, Theory) else getattr(theory, "tracer_cross", theory)
        if self.spectra == ("tracers",):
            return predictor.tracers(tracer_theory)
        if isinstance(theory, Theory):
            return self.stacked(*predictor.both(theory))
        if tracer_theory is theory:
            raise LyapxError(
                "a theory of both spectra must be a function with the attribute tracer_cross, another such "
                "function that gives the spectrum of tracers × forest"
            )
        return self.stacked(forest=predictor(theory), tracers=predictor.tracers(tracer_theory))

    def stacked(self, forest: Array | None = None, tracers: Array | None = None) -> Array:
        """Px bands of the forests (..., T, P) and of the tracers (..., B, 2P), as the likelihood takes them.

        None stands for zeros, and a spectrum that the likelihood lacks is ignored.
        """
        given = {"forest": forest, "tracers": tracers}
        leading = next((bands.shape[:-2] for bands in given.values() if bands is not None), ())
        flat = []
        for name in self.spectra:
            bands, size = given[name], self.source.sums(name).gradient.size
            flat.append(np.zeros((*leading, size)) if bands is None else bands.reshape(*leading, size))
        return np.concatenate(flat, axis=-1).reshape(*leading, *self.likelihood.origin.shape)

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

    @_recorded
    def marginalise(
        self, mask: ArrayLike | None = None, *, only: str | None = None, **conditions: Condition
    ) -> Self:
        """Integrate over the bands in a mask, or those with given labels: `k_par=0`, `z=(3, 4)`.

        Of several spectra, `only` names the one to act on. The default is all.
        """
        return self._without(lambda grid: self._chosen(grid, mask, conditions), only=only)

    @_recorded
    def select(
        self, mask: ArrayLike | None = None, *, only: str | None = None, **conditions: Condition
    ) -> Self:
        """Keep those bands, and marginalise the rest."""
        return self._without(lambda grid: ~self._chosen(grid, mask, conditions), only=only)

    @_recorded
    def cut(self, k_max: float, *, only: str | None = None) -> Self:
        """Marginalise the bands with k̃ above `k_max`, in s/km."""
        if not 0 < k_max <= 0.2 and k_max != np.inf:
            raise LyapxError(f"k_max is in s/km, about 1/100 of its value in h/Mpc; got {k_max}")
        return self._without(lambda grid: grid.wavenumber > k_max * (1 + ROUNDING), only=only)

    @_recorded
    def without_p1d(self) -> Self:
        """Marginalise each forest's correlation with itself."""
        if "theta" not in self.grids[0].axes and self.kind != "p1d":
            raise LyapxError(f"P1D is already mixed into {self.kind}: leave it out of Px, then convert")
        return self._without(lambda grid: grid.is_p1d)

    @_recorded
    def without_zero_modes(self, *, only: str | None = None) -> Self:
        """Marginalise k∥ = 0 and k⊥ = 0, which continuum errors and smooth sky errors contaminate."""
        names = {"k_par", "k_perp"} & self.grids[0].axes.keys()
        if not names:
            raise LyapxError(f"{self.kind} has no zero modes of its own: marginalise them before converting")
        return self._without(
            lambda grid: np.any([grid.labels[name] == 0 for name in names], axis=0), only=only
        )

    @_recorded
    def rebin(self, **nodes: ArrayLike) -> Self:
        """Px or P3D on fewer nodes of `z`, `k_par` or `k_perp`, or on some of the edges of `theta`."""
        return self._in_new_basis([rebinning(self.source, grid, nodes) for grid in self.grids])

    @_recorded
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
        covered = self.likelihood.marginalised(joined([each.outside for each in conversions]))
        return self._with_bands(conversions, covered.in_basis(_derivative(conversions)))

    def _without(self, unwanted: Callable[[BandGrid], Array], *, only: str | None = None) -> Self:
        """Marginalise the bands that a function flags in each grid."""
        if only is not None and only not in self.spectra:
            raise LyapxError(f"only must be {' or '.join(self.spectra)}; got {only!r}")
        masks = [
            unwanted(grid) if only in (None, grid.spectrum) else np.zeros(grid.shape, dtype=bool)
            for grid in self.grids
        ]
        return self._replaced(likelihood=self.likelihood.marginalised(joined(masks)))

    def _chosen(self, grid: BandGrid, mask: ArrayLike | None, conditions: dict[str, Condition]) -> Array:
        """The bands of one grid that meet the conditions, in a mask shaped like `power` or like the grid."""
        if mask is None and not conditions:
            raise LyapxError("say which bands, by a mask or by their labels")
        if mask is None:
            return grid.matching(conditions)
        flags = np.asarray(mask)
        if flags.dtype != bool:
            raise LyapxError(f"a mask must be boolean; got {flags.dtype}")
        if flags.shape == self.fiducial.shape:
            flags = self.by_spectrum(flags)[self.spectra.index(grid.spectrum)]
        return grid.matching(conditions) & per_band(grid, "mask", flags)

    def _opened(self, *, keep_last: bool) -> Self:
        """The measured Px as users get it, with the last k∥ band of each row marginalised by default."""
        px = self if keep_last else self._without(lambda grid: last_bands(self.source.sums(grid.spectrum)))
        return px._replaced(history=History(likelihood=px.likelihood, keep_last=keep_last))

    @cached_property
    def _solution(self) -> Solution | RowSolution:
        if isinstance(self.likelihood, RowLikelihood):
            return self.likelihood.solution()
        if self.kind in ("p1d", "px"):
            return Solution(self.likelihood)
        fiducials = zip(self.grids, self.by_spectrum(self.fiducial), strict=True)
        width = joined([_display_prior(grid, fiducial) for grid, fiducial in fiducials])
        return Solution(self.likelihood, width[self.likelihood.bands])

    def _on_grid(self, values: Array) -> Array:
        """Values of the likelihood's bands (n,), shaped like `fiducial`."""
        full = np.full(self.fiducial.shape, np.nan)
        full.flat[self.likelihood.bands] = np.where(self._solution.measured, values, np.nan)
        return full

    def _replaced(self, **changes: Any) -> Self:
        return replace(cast(Any, self), **changes)


def per_band(grid: BandGrid, name: str, values: ArrayLike) -> Array:
    """One value, or one for each band, as an array with the grid's shape."""
    if np.ndim(values) and np.shape(values) != grid.shape:
        raise LyapxError(f"{name} must have the grid's shape, {grid.shape}; got {np.shape(values)}")
    return np.broadcast_to(values, grid.shape)


def joined(arrays: list[Array]) -> Array:
    """One array for each grid, in the order of the likelihood's bands."""
    return np.concatenate([array.ravel() for array in arrays])


def _display_prior(grid: BandGrid, fiducial: Array) -> Array:
    """Its width. The fiducial is zero at k = 0 and changes sign in ξ, so take its largest nearby value."""
    names = {"k_perp", "k", "delta_v"}
    if grid.is_complex:
        names |= {"part", "ell"}  # The imaginary part may be zero too.
    axes = tuple(i for i, name in enumerate(grid.axes) if name in names)
    scale = np.broadcast_to(np.abs(fiducial).max(axis=axes, keepdims=True), grid.shape)
    return DISPLAY_PRIOR * np.where(scale > 0, scale, np.inf)


def _derivative(conversions: list[Conversion]) -> sparse.sparray:
    """The bands of each spectrum depend only on its own new ones."""
    check_size(sum(each.grid.size for each in conversions), conversions[0].grid.kind)
    return sparse.block_diag([each.derivative for each in conversions], format="csr")
