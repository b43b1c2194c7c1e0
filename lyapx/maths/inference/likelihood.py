"""The quadratic likelihood that carries P1D, Px, P3D and ξ alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack

from lyapx.maths.inference.factors import Product, Rotation, independent_columns
from lyapx.maths.linalg import EIGENVALUE_CUT
from lyapx.maths.units import Array

TRUE_WIDTH = 0.01
MANY_CALLS = 200


class PriorShare(NamedTuple):
    """The parts of a likelihood's data (m,) and response (m, M) that come from priors on its bands."""

    data: Array
    response: Product


class Likelihood:
    """ln L = −½ |y − A Δp|², for deviations Δp of n bands from their fiducial values.

    This is the square root of the paper's expansion: the gradient is Aᵗy and the Fisher matrix AᵗA.
    The m numbers y are independent with unit variance, and m is the rank of the Fisher matrix.

    Every step is linear in the Px bands, and `response` keeps track of it. A theory therefore predicts
    y exactly, however coarse the bands are: this is the data-weighted projection of the paper's appendix B.

    Methods return a new likelihood. They add factors to the two matrices, which are multiplied out only
    when they are needed.

    Args:
        data: y, (m,).
        design: A, (m, n).
        bands: (n,) the position of each band in the flattened grid that labels them.
        response: (m, M) the change of y with each Px band that it depends on. If the bands are those of Px,
            pass `design` itself.
        inputs: (M,) the position of those in the flattened (T, P) array.
        origin: (T, P) the Px bands for which y is expected to be zero.
    """

    def __init__(
        self,
        data: Array,
        design: Array | Product,
        bands: Array,
        response: Array | Product,
        inputs: Array,
        origin: Array,
        prior: PriorShare | None = None,
    ) -> None:
        self.data, self.inputs, self.origin, self._prior = data, inputs, origin, prior
        self._design, self._bands = _as_product(design), bands
        self._response = self._design if response is design else _as_product(response)
        self._calls = 0

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ²."""
        return len(self.data)

    @property
    def design(self) -> Array:
        """A, (m, n), for the bands that still affect y."""
        return self._live_design[0]

    @property
    def bands(self) -> Array:
        """(n,) the position of those bands in the flattened grid."""
        return self._live_design[1]

    @cached_property
    def response(self) -> Array:
        """(m, M) the change of y with each of the Px bands in `inputs`."""
        return self._response.by_rows()

    @property
    def gradient(self) -> Array:
        """(n,) ∂ ln L / ∂p at the fiducial."""
        return self.data @ self.design

    @cached_property
    def fisher(self) -> Array:
        """(n, n), which may be singular."""
        return self.design.T @ self.design

    def whitened(self, cross: Array) -> Array:
        """(m,) the y for which χ² is zero, if the Px bands are `cross` (T, P)."""
        self._calls += 1
        # After deep cuts the matrix is smaller than its factors, and a chain's many calls repay making it.
        if self._calls > MANY_CALLS and self.dof * len(self.inputs) < self._response.size:
            return self.response @ self._deviation(cross)
        return self._response @ self._deviation(cross)

    def residual(self, cross: Array) -> Array:
        """(m,) χ² is the sum of their squares."""
        return self.data - self.whitened(cross)

    def mean_data(self, cross: Array) -> Array:
        """(m,) the mean y of realisations whose Px bands have the mean `cross` (T, P)."""
        fixed = 0.0 if self._prior is None else self._prior.data
        return fixed + self.mean_change(self._deviation(cross))

    def mean_change(self, deviation: Array) -> Array:
        """(m, ...) how that mean moves with the `inputs` (M, ...). A prior stays where it is."""
        change = self._response @ deviation
        return change if self._prior is None else change - self._prior.response @ deviation

    def shifted(self, origin: Array) -> "Likelihood":
        """The same likelihood, expanded about a fiducial whose Px bands are `origin` (T, P)."""
        step, prior = self._deviation(origin), self._prior
        if prior is not None:
            prior = prior._replace(data=prior.data - prior.response @ step)
        data = self.data - self._response @ step
        return Likelihood(data, self._design, self._bands, self._response, self.inputs, origin, prior)

    def in_basis(self, basis: Any) -> "Likelihood":
        """The chain rule, for a sparse matrix ∂p / ∂p′ from the grid of these bands to that of new ones."""
        design = self._design.times(basis.tocsr()[self._bands])
        return self._with_design(design, np.arange(basis.shape[1])).compressed()

    def in_cross_basis(self, basis: Any) -> "Likelihood":
        """The chain rule, for a sparse matrix ∂p× / ∂p′ from all T·P bands of Px to new ones."""
        design = self._response.times(basis.tocsr()[self.inputs])
        return self._with_design(design, np.arange(basis.shape[1])).compressed()

    def marginalised(self, unwanted: Array) -> "Likelihood":
        """Integrate, with a flat prior, over the bands flagged in the flattened grid."""
        gone = unwanted[self._bands]
        if not gone.any():
            return self
        design, bands = self._design.columns(~gone), self._bands[~gone]
        if self._response is self._design:
            rest = Likelihood(self.data, design, bands, design, bands, self.origin)
        else:
            rest = self._with_design(design, bands)
        return rest.without(self._design.columns(gone).by_columns())

    def without(self, templates: Array) -> "Likelihood":
        """Integrate, with a flat prior, over the amplitudes of whitened templates (m, r)."""
        spanning = templates[:, independent_columns(templates)]
        return self._mapped(Rotation(spanning, along=False)) if spanning.size else self

    def with_nuisance(self, templates: Array) -> "Likelihood":
        """Integrate over the amplitudes of whitened templates (m, r), each with a unit Gaussian prior."""
        count = templates.shape[1]
        rotation = Rotation(np.vstack([templates, np.eye(count)]), along=False)
        return self._extended(np.zeros(count))._mapped(rotation)

    def with_prior(self, chosen: Array, mean: Array, width: Array) -> "Likelihood":
        """Multiply by Gaussians on the Δp that are `chosen`. All three arrays are (n,).

        In χ², the prior judges the bands that a theory predicts, as one more measurement of them would.
        """
        rows = np.zeros((chosen.sum(), len(chosen)))
        rows[:, chosen] = np.diag(1 / width[chosen])
        data = mean[chosen] / width[chosen]
        response = rows @ Solution(self).covariance @ self.design.T @ self.response
        earlier = self._prior or PriorShare(np.zeros(self.dof), Product(np.zeros_like(self.response)))
        share = PriorShare(
            data=np.r_[earlier.data, data],
            response=Product(np.vstack([earlier.response.by_rows(), response])),
        )
        return Likelihood(
            data=np.r_[self.data, data],
            design=np.vstack([self.design, rows]),
            bands=self.bands,
            response=np.vstack([self.response, response]),
            inputs=self.inputs,
            origin=self.origin,
            prior=share,
        ).compressed()

    def less(self, contaminant: "Likelihood") -> "Likelihood":
        """Subtract an independent measurement of a contaminant that adds to these bands.

        Both are on one grid, and the contaminant's fiducial is zero. Its amplitudes are marginalised,
        which adds the covariances, and gives up any band for which the contaminant is unknown.
        """
        bands = np.union1d(self.bands, contaminant.bands)
        templates = np.vstack([_widened(part.design, part.bands, bands) for part in (self, contaminant)])
        return self._extended(contaminant.data).without(templates)

    def compressed(self) -> "Likelihood":
        """Drop the combinations of y that no band affects."""
        spanning = independent_columns(self.design)
        if len(spanning) == self.dof:
            return self._with_dense_design(self, self.design)
        if not len(spanning):
            return self._mapped(sparse.csr_array((0, self.dof)))
        rotation = Rotation(self.design[:, spanning], along=True)
        # The rotation has already been applied to the columns that define it.
        others = np.setdiff1d(np.arange(len(self.bands)), spanning)
        design = np.empty((len(spanning), len(self.bands)), order="F")
        design[:, spanning], design[:, others] = rotation.triangle, rotation @ self.design[:, others]
        return self._with_dense_design(self._mapped(rotation), design)

    @cached_property
    def _live_design(self) -> tuple[Array, Array]:
        design = self._design.by_columns()
        live = design.any(axis=0)
        return (design, self._bands) if live.all() else (design[:, live], self._bands[live])

    def _deviation(self, cross: Array) -> Array:
        return (cross - self.origin).ravel()[self.inputs]

    def _with_design(self, design: Array | Product, bands: Array) -> "Likelihood":
        return Likelihood(self.data, design, bands, self._response, self.inputs, self.origin, self._prior)

    def _with_dense_design(self, other: "Likelihood", design: Array) -> "Likelihood":
        """The other likelihood, given its design in this one's bands. In Px that is also its response."""
        if self._response is self._design:
            return Likelihood(other.data, design, self.bands, design, self.bands, self.origin)
        return other._with_design(design, self.bands)

    def _extended(self, data: Array) -> "Likelihood":
        """With further data, on which no band has any effect."""
        padded = self._mapped(sparse.eye_array(self.dof + len(data), self.dof, format="csr"))
        padded.data[self.dof :] = data
        return padded

    def _mapped(self, step: Any) -> "Likelihood":
        """With y multiplied by a Rotation or a sparse matrix."""
        design, prior = self._design.then(step), self._prior
        response = design if self._response is self._design else self._response.then(step)
        if prior is not None:
            prior = PriorShare(step @ prior.data, prior.response.then(step))
        return Likelihood(step @ self.data, design, self._bands, response, self.inputs, self.origin, prior)


def _as_product(matrix: Array | Product) -> Product:
    return matrix if isinstance(matrix, Product) else Product(matrix)


def _widened(matrix: Array, labels: Array, all_labels: Array) -> Array:
    """The matrix with a column for each of the sorted `all_labels`: zero unless it is among `labels`."""
    wide = np.zeros((len(matrix), len(all_labels)))
    wide[:, np.searchsorted(all_labels, labels)] = matrix
    return wide


@dataclass(frozen=True, eq=False)
class Solution:
    """The maximum of a likelihood, for display. A weak prior settles what the data leave free.

    Attributes:
        width: The prior's σ for each band (n,). It is never taken as more than 10⁵ / √F_αα.
    """

    likelihood: Likelihood
    width: Array | float = np.inf

    @cached_property
    def _prior_precision(self) -> Array:
        floor = EIGENVALUE_CUT * np.diag(self.likelihood.fisher)
        return np.maximum(floor, 1 / np.square(self.width))

    @cached_property
    def _upper(self) -> Array:
        """The upper triangle of `covariance`, which is enough for the bands and their errors."""
        matrix = self.likelihood.fisher.copy()
        if not matrix.size:
            return matrix
        matrix[np.diag_indices_from(matrix)] += self._prior_precision
        return lapack.dpotri(cholesky(matrix.T, overwrite_a=True), overwrite_c=True)[0]

    @cached_property
    def covariance(self) -> Array:
        """(n, n) the inverse of the Fisher matrix, prior included."""
        return self._upper + np.triu(self._upper, 1).T

    @cached_property
    def scatter(self) -> Array:
        """(n, n) the covariance of the maximum about a truth within TRUE_WIDTH of the prior's width.

        With C = (F + Λ)⁻¹ it is C F C + TRUE_WIDTH² C Λ C. C itself would count the whole of a prior that
        is far wider than any real spectrum, and overstate the errors wherever F is singular.
        """
        root = self.covariance * np.sqrt((1 - TRUE_WIDTH**2) * self._prior_precision)
        return self.covariance - root @ root.T

    @cached_property
    def variance(self) -> Array:
        """(n,) the diagonal of `scatter`, at a fraction of its cost."""
        squares, precision = self._upper**2, self._prior_precision
        from_prior = squares @ precision + precision @ squares - np.diag(squares) * precision
        return np.diag(self._upper) - (1 - TRUE_WIDTH**2) * from_prior

    @property
    def measured(self) -> Array:
        """(n,) whether the data bring each band's variance to under a tenth of the prior's."""
        return np.diag(self._upper) * self._prior_precision < 0.1

    def deviation(self, data: Array) -> Array:
        """(n,) the Δp that fit whitened data (m,) best."""
        gradient = data @ self.likelihood.design
        return self._upper @ gradient + gradient @ self._upper - np.diag(self._upper) * gradient
