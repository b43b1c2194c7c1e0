"""The quadratic likelihood that carries P1D, Px, P3D and ξ alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, cho_factor, lapack

from lyapx.maths.inference.subspace import independent_columns, rotated
from lyapx.maths.linalg import EIGENVALUE_CUT
from lyapx.maths.units import Array

# What is left of a column below this fraction of its length is round-off.
ABSORBED = 1e-9
TRUE_WIDTH = 0.01


@dataclass(frozen=True, eq=False)
class Likelihood:
    """ln L = −½ |y − A Δp|², for deviations Δp of n bands from their fiducial values.

    This is the square root of the paper's expansion: the gradient is Aᵗy and the Fisher matrix AᵗA.
    The m numbers y are independent with unit variance, and m is the rank of the Fisher matrix.

    Every step is linear in the Px bands, and `response` keeps track of it. A theory therefore predicts
    y exactly, however coarse the bands are: this is the data-weighted projection of the paper's appendix B.

    Attributes:
        data: y, (m,).
        design: A, (m, n).
        bands: (n,) the position of each band in the flattened grid that labels them.
        response: (m, M) the change of y with each Px band that it depends on.
        inputs: (M,) the position of those in the flattened (T, P) array.
        origin: (T, P) the Px bands for which y is expected to be zero.
    """

    data: Array
    design: Array
    bands: Array
    response: Array
    inputs: Array
    origin: Array

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ²."""
        return len(self.data)

    @property
    def gradient(self) -> Array:
        """(n,) ∂ ln L / ∂p at the fiducial."""
        return self.data @ self.design

    @property
    def fisher(self) -> Array:
        """(n, n), which may be singular."""
        return self.design.T @ self.design

    def whitened(self, cross: Array) -> Array:
        """(m,) the expected y if the Px bands are `cross` (T, P)."""
        return self.response @ (cross - self.origin).ravel()[self.inputs]

    def residual(self, cross: Array) -> Array:
        """(m,) y less its expectation. χ² is the sum of the squares."""
        return self.data - self.whitened(cross)

    def shifted(self, origin: Array) -> "Likelihood":
        """The same likelihood, expanded about a fiducial whose Px bands are `origin` (T, P)."""
        return replace(self, data=self.residual(origin), origin=origin)

    def in_basis(self, basis: Any) -> "Likelihood":
        """The chain rule, for a sparse matrix ∂p / ∂p′ from the grid of these bands to that of new ones."""
        return self._with_design(self.design @ basis.tocsr()[self.bands])

    def in_cross_basis(self, basis: Any) -> "Likelihood":
        """The chain rule, for a sparse matrix ∂p× / ∂p′ from all T·P bands of Px to new ones."""
        return self._with_design(self.response @ basis.tocsr()[self.inputs])

    def marginalised(self, unwanted: Array) -> "Likelihood":
        """Integrate, with a flat prior, over the bands flagged in the flattened grid."""
        gone = unwanted[self.bands]
        if not gone.any():
            return self
        rest = replace(self, design=self.design[:, ~gone], bands=self.bands[~gone])
        return rest.without(self.design[:, gone])

    def without(self, templates: Array) -> "Likelihood":
        """Integrate, with a flat prior, over the amplitudes of whitened templates (m, r)."""
        spanning = templates[:, independent_columns(templates)]
        return self._rotated(spanning, slice(spanning.shape[1], None))

    def with_nuisance(self, templates: Array) -> "Likelihood":
        """Integrate over the amplitudes of whitened templates (m, r), each with a unit Gaussian prior."""
        count = templates.shape[1]
        return self._extended(np.zeros(count))._rotated(np.r_[templates, np.eye(count)], slice(count, None))

    def with_prior(self, chosen: Array, mean: Array, width: Array) -> "Likelihood":
        """Multiply by Gaussians on the Δp that are `chosen`. All three arrays are (n,)."""
        rows = np.zeros((chosen.sum(), len(chosen)))
        rows[:, chosen] = np.diag(1 / width[chosen])
        return replace(
            self,
            data=np.r_[self.data, mean[chosen] / width[chosen]],
            design=np.vstack([self.design, rows]),
            response=np.vstack(
                [self.response, rows @ Solution(self).covariance @ self.design.T @ self.response]
            ),
        ).compressed()

    def less(self, contaminant: "Likelihood") -> "Likelihood":
        """Subtract an independent measurement of a contaminant that adds to these bands.

        Both are on one grid, and the contaminant's fiducial is zero. Its amplitudes are marginalised,
        which adds the covariances, and gives up any band for which the contaminant is unknown.
        """
        bands = np.union1d(self.bands, contaminant.bands)
        templates = np.zeros((self.dof + contaminant.dof, len(bands)))
        templates[: self.dof, np.searchsorted(bands, self.bands)] = self.design
        templates[self.dof :, np.searchsorted(bands, contaminant.bands)] = contaminant.design
        return self._extended(contaminant.data).without(templates)

    def compressed(self) -> "Likelihood":
        """Drop the combinations of y that no band affects."""
        spanning = independent_columns(self.design)
        if len(spanning) == self.dof:
            return self
        return self._rotated(self.design[:, spanning], slice(len(spanning)))

    def _extended(self, data: Array) -> "Likelihood":
        """With further data, on which no band has any effect."""
        padding = np.zeros((len(data), 0))
        design, response = block_diag(self.design, padding), block_diag(self.response, padding)
        return replace(self, data=np.r_[self.data, data], design=design, response=response)

    def _with_design(self, design: Array) -> "Likelihood":
        live = design.any(axis=0)
        return replace(self, design=design[:, live], bands=np.flatnonzero(live)).compressed()

    def _rotated(self, columns: Array, kept: slice) -> "Likelihood":
        """Rotate y so that `columns` affect only its first entries, and keep some of the entries."""
        data, design, response = (x[kept] for x in rotated(columns, [self.data, self.design, self.response]))
        bands, inputs = _survives(design, self.design), _survives(response, self.response)
        return Likelihood(
            data, design[:, bands], self.bands[bands], response[:, inputs], self.inputs[inputs], self.origin
        )


def _survives(after: Array, before: Array) -> Array:
    return np.linalg.norm(after, axis=0) > ABSORBED * np.linalg.norm(before, axis=0)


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
        floor = EIGENVALUE_CUT * np.sum(self.likelihood.design**2, axis=0)
        return np.maximum(floor, 1 / np.square(self.width))

    @cached_property
    def covariance(self) -> Array:
        """(n, n) the inverse of the Fisher matrix, prior included."""
        matrix = self.likelihood.fisher
        if not matrix.size:
            return matrix
        matrix[np.diag_indices_from(matrix)] += self._prior_precision
        upper = np.triu(lapack.dpotri(cho_factor(matrix.T, overwrite_a=True)[0], overwrite_c=True)[0])
        return upper + np.triu(upper, 1).T

    @cached_property
    def scatter(self) -> Array:
        """(n, n) the covariance of the maximum about a truth within TRUE_WIDTH of the prior's width.

        With C = (F + Λ)⁻¹ it is C F C + TRUE_WIDTH² C Λ C. C itself would count the whole of a prior that
        is far wider than any real spectrum, and overstate the errors wherever F is singular.
        """
        root = self.covariance * np.sqrt((1 - TRUE_WIDTH**2) * self._prior_precision)
        return self.covariance - root @ root.T

    @property
    def measured(self) -> Array:
        """(n,) whether the data bring each band's variance to under a tenth of the prior's."""
        return np.diag(self.covariance) * self._prior_precision < 0.1

    def deviation(self, data: Array) -> Array:
        """(n,) the Δp that fit whitened data (m,) best."""
        return self.covariance @ (data @ self.likelihood.design)
