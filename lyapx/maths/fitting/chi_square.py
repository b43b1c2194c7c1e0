"""The χ² of a theory's parameters, which lyapx-fit, `lyapx.fit` and Cobaya share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.fitting.broadband import BAO_BROADBAND, BROADBAND_PRIOR, MULTIPOLES, broadband_templates
from lyapx.maths.fitting.parameters import FreeParameter
from lyapx.maths.fitting.scales import moved_parts
from lyapx.maths.inference.labelled import LabelledLikelihood
from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.theory.base import Theory
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class ChiSquare:
    """χ² = −2 ln(likelihood × Gaussian priors), as a function of the n parameters that are `varied`.

    The l others, and the broadband amplitudes, change the bands through fixed templates. Integrating over
    them, as in Eqs. (A5) to (A7) of the paper, is then the same as setting them to their best values, up to
    a constant. That takes from the residual its part along the templates.

    A residual has M entries: the m whitened data, then one for each Gaussian prior.

    Attributes:
        theory: It gives the values of the parameters that are not free.
        broadband: (m, b) the whitened broadband templates.
        broadband_prior: The σ of each of their amplitudes; may be infinite.
    """

    spectrum: LabelledLikelihood
    theory: Theory
    parameters: tuple[FreeParameter, ...]
    broadband: Array
    broadband_prior: float

    @classmethod
    def of(
        cls,
        spectrum: LabelledLikelihood,
        theory: Theory,
        parameters: Sequence[FreeParameter],
        *,
        broadband: int | None = None,
        broadband_prior: float = BROADBAND_PRIOR,
    ) -> "ChiSquare":
        """With this many broadband powers: by default three in a fit of the BAO peak's scales, else none.

        A fit of the smooth part's scales gets none, since they would take up what it measures.
        """
        n_powers = broadband
        if n_powers is None:
            parts = moved_parts(theory, [parameter.name for parameter in parameters])
            n_powers = BAO_BROADBAND if list(parts) == ["peak"] else 0
        if n_powers < 0 or not broadband_prior > 0:
            raise LyapxError(
                f"broadband must be 0 or more, and its prior above 0; got {n_powers} and {broadband_prior}"
            )
        if not spectrum.dof:
            raise LyapxError("the cuts leave no independent bands to fit")
        return cls(
            spectrum=spectrum,
            theory=theory,
            parameters=tuple(parameters),
            broadband=broadband_templates(spectrum, n_powers),
            broadband_prior=broadband_prior,
        )

    @cached_property
    def varied(self) -> tuple[FreeParameter, ...]:
        """The parameters that a minimiser or a sampler has to move."""
        return tuple(parameter for parameter in self.parameters if not parameter.is_marginalised)

    @cached_property
    def marginalised(self) -> tuple[FreeParameter, ...]:
        """The linear parameters."""
        return tuple(parameter for parameter in self.parameters if parameter.is_marginalised)

    @cached_property
    def is_varied(self) -> Array:
        """(n + l,) whether each of `parameters` is among `varied`."""
        return np.array([not parameter.is_marginalised for parameter in self.parameters], dtype=bool)

    @property
    def n_broadband_powers(self) -> int:
        return self.broadband.shape[1] // (len(MULTIPOLES) * len(self.spectrum.spectra))

    @property
    def dof(self) -> int:
        """The independent bands and the Gaussian priors, less all that is fitted."""
        n_priors = len(self.templates) - len(self.broadband)
        return self.spectrum.dof + n_priors - len(self.varied) - self._inverse_root.shape[1]

    def __call__(self, values: Array) -> float:
        """χ² at these values (n,). It is infinite where the theory is not finite."""
        return sum_of_squares(self.residual(values))

    def residual_of(self, theory: Theory) -> Array:
        """(M,) of a whole theory, without the varied parameters' priors, for a sampler that has its own."""
        return self._projected(self._raw_residual(theory, np.zeros(self._n_varied_priors)))

    def theory_at(self, values: Array) -> Theory:
        """The theory with these values (n,), and the linear parameters at their start."""
        names = [parameter.name for parameter in self.varied]
        return self.theory.updated(**dict(zip(names, map(float, values), strict=True)))

    def residual(self, values: Array) -> Array:
        """(M,) χ² is the sum of their squares."""
        return self._projected(self.raw_residual(values))

    def raw_residual(self, values: Array) -> Array:
        """(M,) the same, before the templates are fitted."""
        pulls = [(mean - values[i]) / width for i, mean, width in self._priors(self.varied)]
        return self._raw_residual(self.theory_at(values), np.array(pulls))

    def solve(self, values: Array) -> tuple[float, Array, Array]:
        """χ², and the best values there of the linear parameters (l,) and the broadband amplitudes (b,)."""
        raw = self.raw_residual(values)
        changes = self._inverse_root @ (self._directions.T @ raw)
        linear, broadband = np.split(changes, [len(self.marginalised)])
        start = np.array([parameter.start for parameter in self.marginalised])
        return sum_of_squares(self._projected(raw)), start + linear, broadband

    def all_values(self, varied: Array, linear: Array) -> Array:
        """(..., n + l) the values (..., n) and (..., l) in the order of `parameters`."""
        values = np.empty((*varied.shape[:-1], len(self.parameters)))
        values[..., self.is_varied] = varied
        values[..., ~self.is_varied] = linear
        return values

    def linear_scatter(self, rng: np.random.Generator, count: int) -> Array:
        """(count, l) draws of the linear parameters about their best values, the varied ones being fixed."""
        root = self._inverse_root[: len(self.marginalised)]
        return rng.normal(size=(count, root.shape[1])) @ root.T

    def varying(self, name: str) -> "ChiSquare":
        """The same χ², with this parameter among `varied` even if it is linear."""
        parameters = [replace(p, is_marginalised=False) if p.name == name else p for p in self.parameters]
        return replace(self, parameters=tuple(parameters))

    @cached_property
    def templates(self) -> Array:
        """(M, l + b) the fall of the raw residual with each linear parameter and broadband amplitude."""
        on_bands = self.broadband
        if self.marginalised:
            names = [parameter.name for parameter in self.marginalised]
            changes = self.spectrum.stacked(
                forest=self.spectrum.source.predictor.templates(self.theory, names)
            )
            on_bands = np.hstack([self.spectrum.likelihood.whitened_changes(changes), self.broadband])
        count = on_bands.shape[1]
        on_varied_priors = np.zeros((self._n_varied_priors, count))
        on_own_priors = np.zeros((len(self._template_priors), count))
        for line, (column, _, width) in zip(on_own_priors, self._template_priors, strict=True):
            line[column] = 1 / width
        return np.vstack([on_bands, on_varied_priors, on_own_priors])

    @cached_property
    def _template_priors(self) -> list[tuple[int, float, float]]:
        """For each template with a Gaussian prior: its column, and the mean and σ of its amplitude."""
        linear = self.marginalised
        priors = [(i, mean - linear[i].start, width) for i, mean, width in self._priors(linear)]
        if np.isfinite(self.broadband_prior):
            priors += [(len(linear) + i, 0.0, self.broadband_prior) for i in range(self.broadband.shape[1])]
        return priors

    @cached_property
    def _inverse_root(self) -> Array:
        """(l + b, r) R, for which R Rᵗ is a generalised inverse of the templates' Fisher matrix."""
        scale, eigenvalues, eigenvectors = scaled_eigh(self.templates.T @ self.templates)
        return reciprocal(scale)[:, None] * eigenvectors / np.sqrt(eigenvalues)

    @cached_property
    def _directions(self) -> Array:
        """(M, r) orthonormal columns that span the templates."""
        return self.templates @ self._inverse_root

    def _projected(self, raw: Array) -> Array:
        with np.errstate(all="ignore"):
            return raw - self._directions @ (self._directions.T @ raw)

    def _raw_residual(self, theory: Theory, pulls: Array) -> Array:
        # A trial far from the data may overflow the non-linear term; the minimiser then steps back.
        with np.errstate(all="ignore"):
            on_bands = self.spectrum.likelihood.residual(self.spectrum.predicted(theory))
        return np.r_[on_bands, pulls, [mean / width for _, mean, width in self._template_priors]]

    @property
    def _n_varied_priors(self) -> int:
        return len(self._priors(self.varied))

    @staticmethod
    def _priors(parameters: Sequence[FreeParameter]) -> list[tuple[int, float, float]]:
        """For each parameter with a Gaussian prior: its position, the mean and the σ."""
        return [(i, p.prior[0], p.prior[1]) for i, p in enumerate(parameters) if p.prior is not None]


def sum_of_squares(residual: Array) -> float:
    """χ², or infinity if the residual is not finite."""
    with np.errstate(all="ignore"):
        total = float(residual @ residual)
    return total if np.isfinite(total) else np.inf
