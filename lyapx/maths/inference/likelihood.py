"""The quadratic likelihood that carries P1D, Px, P3D and ξ alike.

The paper works with the first and second derivatives of ln L. We keep their square root, y and A, for which
L,α = (Aᵗy)_α and L,αβ = −(AᵗA)_αβ. Its equations then read:

    Eqs. (36) and (38)   y → y − A ΔP×                     `Likelihood.shifted`
    Eqs. (36) and (37)   A → A ∂p×/∂p³ᴰ                    `Likelihood.in_px_basis`, `Likelihood.in_basis`
    Eqs. (A6) and (A7)   project the unwanted columns out  `Likelihood.marginalised`
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lyapx.maths.inference.factors import Product, Rotation, independent_columns
from lyapx.maths.inference.solution import Solution
from lyapx.maths.units import Array

# After this many calls, the factors of the response are multiplied out if that makes it smaller.
MANY_CALLS = 200


class PriorShare(NamedTuple):
    """The parts of a likelihood's data (m,) and response (m, M) that come from priors on its bands."""

    data: Array
    response: Product


class Likelihood:
    """ln L = −½ |y − A Δp|², for deviations Δp of n bands from their fiducial values.

    The m numbers y are the data in units of their errors, made independent: "whitened".

    Every step is linear in the measured Px bands, and `response` keeps track of it. A theory therefore
    predicts y exactly, however coarse the bands are: this is the data-weighted projection of Eqs. (B7)
    to (B10) of the paper. The likelihood knows nothing of what the bands mean, or of how many spectra
    they belong to.

    Methods return a new likelihood. They add factors to the two matrices, which are multiplied out only
    when they are needed.

    Args:
        data: y, (m,).
        design: A, (m, n).
        bands: (n,) the position of each band in the flattened grid that labels them.
        response: (m, M) the change of y with each Px band that it depends on. If the bands are those of Px,
            pass `design` itself.
        inputs: (M,) the position of those in the flattened `origin`.
        origin: The Px bands, in km/s, for which y is expected to be zero. It is (T, P) for the forests.
        prior: What `with_prior` has added to `data` and `response`.
        redundant: How many directions have been projected out of y, without making it shorter.
    """

    def __init__(
        self,
        data: Array,
        design: Array | Product,
        bands: Array,
        response: Array | Product,
        inputs: Array,
        origin: Array,
        *,
        prior: PriorShare | None = None,
        redundant: int = 0,
    ) -> None:
        self.data = data
        self.inputs = inputs
        self.origin = origin
        self._design = _as_product(design)
        self._bands = bands
        self._response = self._design if response is design else _as_product(response)
        self._prior = prior
        self._redundant = redundant
        self._calls = 0

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ²: the rank of the Fisher matrix."""
        return len(self.data) - self._redundant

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
        """(n, n) −∂² ln L / ∂p ∂p, which may be singular."""
        return self.design.T @ self.design

    def whitened(self, px: Array) -> Array:
        """(m,) the y for which χ² is zero, if the Px bands are `px`, shaped like `origin`."""
        self._calls += 1
        # After deep cuts the matrix is smaller than its factors, and a chain's many calls repay making it.
        if self._calls > MANY_CALLS and len(self.data) * len(self.inputs) < self._response.size:
            return self.response @ self.deviation(px)
        return self._response @ self.deviation(px)

    def whitened_changes(self, changes: Array) -> Array:
        """(m, r) how `whitened` moves with each of r changes of the Px bands, (r, *origin.shape)."""
        flat = changes.reshape(len(changes), self.origin.size)
        return self._response @ np.ascontiguousarray(flat[:, self.inputs].T)

    def residual(self, px: Array) -> Array:
        """(m,) χ² is the sum of their squares."""
        return self.data - self.whitened(px)

    def deviation(self, px: Array) -> Array:
        """(M,) how far the `inputs` among these Px bands lie from the origin."""
        return (px - self.origin).ravel()[self.inputs]

    def mean_data(self, px: Array) -> Array:
        """(m,) the mean y of realisations whose Px bands have the mean `px`."""
        from_prior = 0.0 if self._prior is None else self._prior.data
        return from_prior + self.mean_change(self.deviation(px))

    def mean_change(self, deviation: Array) -> Array:
        """(m, ...) how that mean moves with the `inputs` (M, ...). A prior stays where it is."""
        change = self._response @ deviation
        if self._prior is None:
            return change
        return change - self._prior.response @ deviation

    def shifted(self, origin: Array) -> "Likelihood":
        """The same likelihood, expanded about a fiducial whose Px bands are `origin`.

        The step is ΔP× of Eq. (38) of the paper. The gradient becomes L,α + L,αβ ΔP×_β, as in Eq. (36).
        """
        step = self.deviation(origin)
        prior = self._prior
        if prior is not None:
            prior = prior._replace(data=prior.data - prior.response @ step)
        return self._replaced(data=self.data - self._response @ step, origin=origin, prior=prior)

    def in_px_basis(self, derivative: Any) -> "Likelihood":
        """The chain rule, Eqs. (36) and (37) of the paper, from the measured Px bands to new ones p′.

        Args:
            derivative: The sparse matrix D = ∂p× / ∂p′, (origin.size, n′). With A → A D, the gradient Aᵗy
                becomes Dᵗ Aᵗy, and the Fisher matrix Dᵗ AᵗA D.
        """
        return self._chained(self._response, derivative.tocsr()[self.inputs])

    def in_basis(self, derivative: Any) -> "Likelihood":
        """The same chain rule, for a sparse matrix ∂p / ∂p′ from the grid of these bands to a new one."""
        return self._chained(self._design, derivative.tocsr()[self._bands])

    def marginalised(self, unwanted: Array) -> "Likelihood":
        """Integrate, with a flat prior, over the bands flagged in the flattened grid: appendix A.

        With U their columns of A, this multiplies y and A by the projector 1 − U (UᵗU)⁻¹ Uᵗ. Then Aᵗy and
        AᵗA are Eqs. (A6) and (A7) of the paper. A singular UᵗU needs no regularisation.
        """
        is_gone = unwanted[self._bands]
        if not is_gone.any():
            return self
        rest = self._with_bands(self._design.columns(~is_gone), self._bands[~is_gone])
        return rest.without(self._design.columns(is_gone).by_columns())

    def without(self, templates: Array) -> "Likelihood":
        """Integrate, with a flat prior, over the amplitudes of whitened templates (m, r)."""
        spanning = templates[:, independent_columns(templates)[: self.dof]]
        if not spanning.size:
            return self
        return self._mapped(Rotation(spanning, along=False))

    def with_nuisance(self, templates: Array) -> "Likelihood":
        """Integrate over the amplitudes of whitened templates (m, r), each with a unit Gaussian prior."""
        count = templates.shape[1]
        # The prior is one more measurement of each amplitude, which found zero.
        rotation = Rotation(np.vstack([templates, np.eye(count)]), along=False)
        return self._extended(np.zeros(count))._mapped(rotation)

    def with_prior(self, chosen: Array, mean: Array, width: Array) -> "Likelihood":
        """Multiply by Gaussians on the Δp that are `chosen`. All three arrays are (n,).

        In χ², the prior judges the bands that a theory predicts, as one more measurement of them would.
        """
        design = np.zeros((np.count_nonzero(chosen), len(chosen)))
        design[:, chosen] = np.diag(1 / width[chosen])
        data = mean[chosen] / width[chosen]
        response = design @ Solution(self).covariance @ self.design.T @ self.response
        earlier = self._prior or PriorShare(np.zeros_like(self.data), Product(np.zeros_like(self.response)))
        share = PriorShare(
            data=np.r_[earlier.data, data],
            response=Product(np.vstack([earlier.response.by_rows(), response])),
        )
        return self._replaced(
            data=np.r_[self.data, data],
            design=np.vstack([self.design, design]),
            bands=self.bands,
            response=np.vstack([self.response, response]),
            prior=share,
        ).compressed()

    def less(self, contaminant: "Likelihood") -> "Likelihood":
        """Subtract an independent measurement of a contaminant that adds to these bands.

        Both are on one grid, and the contaminant's fiducial is zero. Its amplitudes are marginalised,
        which adds the covariances, and gives up any band for which the contaminant is unknown.
        """
        bands = np.union1d(self.bands, contaminant.bands)
        templates = np.vstack([_widened(each.design, each.bands, bands) for each in (self, contaminant)])
        return self._extended(contaminant.data).without(templates)

    def compressed(self) -> "Likelihood":
        """Drop the combinations of y that no band affects. The gradient and the Fisher matrix stay."""
        spanning = independent_columns(self.design)[: self.dof]
        if len(spanning) == len(self.data):
            return self._with_bands(self.design, self.bands)
        if not len(spanning):
            return self._mapped(sparse.csr_array((0, len(self.data))))._replaced(redundant=0)
        rotation = Rotation(self.design[:, spanning], along=True)
        others = np.setdiff1d(np.arange(len(self.bands)), spanning)
        design = np.empty((len(spanning), len(self.bands)), order="F")
        # The rotation has already been applied to the columns that define it.
        design[:, spanning] = rotation.triangle
        design[:, others] = rotation @ self.design[:, others]
        rotated = self._mapped(rotation)._replaced(redundant=0)
        return rotated._with_bands(design, self.bands)

    @property
    def _is_px(self) -> bool:
        """Whether the bands are the measured Px bands themselves."""
        return self._response is self._design

    @cached_property
    def _live_design(self) -> tuple[Array, Array]:
        design = self._design.by_columns()
        is_live = design.any(axis=0)
        if is_live.all():
            return design, self._bands
        return design[:, is_live], self._bands[is_live]

    def _chained(self, matrix: Product, derivative: sparse.csr_array) -> "Likelihood":
        """With the design `matrix` × `derivative`, for those new bands on which anything depends."""
        bands = np.unique(derivative.indices)
        return self._replaced(design=matrix.times(derivative[:, bands]), bands=bands).compressed()

    def _replaced(self, **changes: Any) -> "Likelihood":
        arguments: dict[str, Any] = {
            "data": self.data,
            "design": self._design,
            "bands": self._bands,
            "response": self._response,
            "inputs": self.inputs,
            "origin": self.origin,
            "prior": self._prior,
            "redundant": self._redundant,
        }
        return Likelihood(**arguments | changes)

    def _with_bands(self, design: Array | Product, bands: Array) -> "Likelihood":
        """With this design for these bands. In Px that is also the response."""
        if self._is_px:
            return self._replaced(design=design, bands=bands, response=design, inputs=bands)
        return self._replaced(design=design, bands=bands)

    def _extended(self, data: Array) -> "Likelihood":
        """With further data, on which no band has any effect."""
        size = len(self.data)
        padded = self._mapped(sparse.eye_array(size + len(data), size, format="csr"))
        padded.data[size:] = data
        return padded

    def _mapped(self, step: Any) -> "Likelihood":
        """With y multiplied by a Rotation or a sparse matrix."""
        design = self._design.then(step)
        response = design if self._is_px else self._response.then(step)
        prior = self._prior
        if prior is not None:
            prior = PriorShare(data=step @ prior.data, response=prior.response.then(step))
        return self._replaced(data=step @ self.data, design=design, response=response, prior=prior)


def _as_product(matrix: Array | Product) -> Product:
    return matrix if isinstance(matrix, Product) else Product(matrix)


def _widened(matrix: Array, labels: Array, all_labels: Array) -> Array:
    """The matrix with a column for each of the sorted `all_labels`: zero unless it is among `labels`."""
    wide = np.zeros((len(matrix), len(all_labels)))
    wide[:, np.searchsorted(all_labels, labels)] = matrix
    return wide
