"""The bands at the maximum of a likelihood, and their errors. χ² and fits do not use them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import cholesky, lapack

from lyapx.maths.linalg import EIGENVALUE_CUT
from lyapx.maths.units import Array

if TYPE_CHECKING:
    from lyapx.maths.inference.likelihood import Likelihood

# Errors are the scatter about a truth that lies within this fraction of the prior's width.
TRUE_WIDTH = 0.01
# A band is measured if the data bring its variance under this fraction of the prior's.
MEASURED_VARIANCE = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """Δp = F⁻¹ gradient, Eq. (5) of the paper. A weak prior Λ settles what the data leave free.

    Attributes:
        width: The prior's σ for each band (n,). It is never taken as more than 10⁵ / √F_αα.
    """

    likelihood: "Likelihood"
    width: Array | float = np.inf

    @cached_property
    def covariance(self) -> Array:
        """(n, n) C = (F + Λ)⁻¹."""
        return self._upper + np.triu(self._upper, 1).T

    @cached_property
    def scatter(self) -> Array:
        """(n, n) the covariance of the maximum about a truth within TRUE_WIDTH of the prior's width.

        It is C F C + TRUE_WIDTH² C Λ C. C itself would count the whole of a prior that is far wider than
        any real spectrum, and overstate the errors wherever F is singular.
        """
        root = self.covariance * np.sqrt((1 - TRUE_WIDTH**2) * self._prior_precision)
        return self.covariance - root @ root.T

    @cached_property
    def variance(self) -> Array:
        """(n,) the diagonal of `scatter`, at a fraction of its cost."""
        from_prior = _symmetric_times(self._upper**2, self._prior_precision)
        return np.diag(self._upper) - (1 - TRUE_WIDTH**2) * from_prior

    @property
    def measured(self) -> Array:
        """(n,) whether the data, and not the prior, settle each band."""
        return np.diag(self._upper) * self._prior_precision < MEASURED_VARIANCE

    @property
    def best(self) -> Array:
        """(n,) Δp at the maximum."""
        return self.deviation(self.likelihood.data)

    def expected(self, px: Array) -> Array:
        """(n,) the mean of `best` over realisations whose Px bands have the mean `px`."""
        return self.deviation(self.likelihood.mean_data(px))

    def change(self, deviations: Array) -> Array:
        """(n, r) how that mean moves with r deviations of the likelihood's inputs, (M, r)."""
        return np.transpose([self.deviation(data) for data in self.likelihood.mean_change(deviations).T])

    def deviation(self, data: Array) -> Array:
        """(n,) the Δp that fit whitened data (m,) best."""
        return _symmetric_times(self._upper, data @ self.likelihood.design)

    @cached_property
    def _prior_precision(self) -> Array:
        """(n,) the diagonal of Λ."""
        floor = EIGENVALUE_CUT * np.diag(self.likelihood.fisher)
        return np.maximum(floor, 1 / np.square(self.width))

    @cached_property
    def _upper(self) -> Array:
        """The upper triangle of `covariance`, which is enough for the bands and their errors."""
        matrix = self.likelihood.fisher.copy()
        if not matrix.size:
            return matrix
        matrix[np.diag_indices_from(matrix)] += self._prior_precision
        inverse, _ = lapack.dpotri(cholesky(matrix.T, overwrite_a=True), overwrite_c=True)
        return inverse


def _symmetric_times(upper: Array, vector: Array) -> Array:
    """A symmetric matrix, given as its upper triangle, times a vector."""
    return upper @ vector + vector @ upper - np.diag(upper) * vector
