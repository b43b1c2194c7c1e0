"""The gradient of ln L, Eq. (22) of the paper, from the whole S_α.

With u_I = R_Iᵗ y_I, Eq. (28) turns its first term into u_Iᵗ S_α u_J, and its second into Tr W_I S_α:

    P1D       ½ Σ_I (u_Iᵗ S_α u_I − Tr W_I S_α)
    θ bin     Σ_{I<J} u_Iᵗ S_α u_J

Both are in s/km. The second is linear in u_J, so each forest meets only U_I = Σ_J u_J, the sum of its
partners in the bin. R counts the realisations of a mock.
"""

import numpy as np

from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.signal import BandSignal
from lyapx.maths.units import Array


class WholeSignal:
    """Products with the untruncated S_α, on each level of the grid."""

    def __init__(self, grids: VelocityGrids) -> None:
        self.levels = grids.levels
        self.on_level = [BandSignal(grids.bands, grids.grid.coarser(level.factor)) for level in grids.levels]

    def pair_gradient(
        self, *, level: int, n_k: int, own: Array, own_cells: slice, partners: Array, partner_cells: slice
    ) -> Array:
        """(R, N_z, n_k) Σ_I u_Iᵗ S_α U_I over many forests: the first term of Eq. (22).

        It is Σ_ac S_α[a, c] G[a, c] with G = Σ_I u_I U_Iᵗ. One matrix product gives G, and S_α meets it once.

        Args:
            own: (forests, cells, R) u_I on `own_cells` of the level.
            partners: (forests, cells, R) U_I on `partner_cells`.
        """
        signal, gradients = self.on_level[level], []
        for realisation in range(own.shape[2]):
            outer_product = own[:, :, realisation].T @ partners[:, :, realisation]
            gradients.append(signal.inner_products(n_k, own_cells, partner_cells, outer_product))
        return np.array(gradients)


class ForestGradient:
    """The terms of Eq. (22) for one forest, with W (c, c) and u (c, R) on `cells` of the finest grid."""

    def __init__(self, signal: WholeSignal, cells: slice, weight: Array, data: Array) -> None:
        self._signal, self._cells, self._weight, self._data = signal, cells, weight, data

    def with_itself(self, nodes: range, n_k: int) -> Array:
        """(1, nodes, n_k, R) uᵗ S_α u − Tr W S_α."""
        products = self.with_partners(nodes, n_k, level=0, cells=self._cells, partners=self._data[None])
        traces = self._signal.on_level[0].traces(nodes, n_k, self._cells, self._weight)
        return products - traces[..., None]

    def with_partners(self, nodes: range, n_k: int, *, level: int, cells: slice, partners: Array) -> Array:
        """(sums, nodes, n_k, R) uᵗ S_α U, for several sums U (sums, c, R) on `cells` of a level."""
        own_cells, own = self._signal.levels[level].coarser_data(self._cells.start, self._data)
        return self._signal.on_level[level].products(nodes, n_k, own_cells, cells, own, partners)
