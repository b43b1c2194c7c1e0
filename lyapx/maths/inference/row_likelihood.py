"""A likelihood of Px that stays in blocks when bands are marginalised, for spectra too large to be dense.

Each row has data u = L⁻¹ g with the mean Lᵗ Δp, and all of them together have a sparse covariance X. To
marginalise bands is to give up the directions E of u that they move, and those lie within each row. So a
cut only marks its bands, and all cuts are applied at once when the likelihood is first used. That needs
one dense matrix, whose side is the number of directions given up, or of those kept if they are fewer.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cholesky, lapack, qr, solve_triangular

from lyapx.maths.inference.factors import ABSORBED, Product, independent_columns
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.units import Array


class Row(NamedTuple):
    """P1D or one θ bin of one spectrum, with k data and n bands.

    Attributes:
        positions: (k,) where its data stand in u.
        bands: (n,) where its bands stand in the flattened Px.
        design: (k, n) the change of its data with those bands.
        unknown: (k, r) directions of its data that tell nothing of any band.
    """

    positions: Array
    bands: Array
    design: Array
    unknown: Array


@dataclass(frozen=True, eq=False)
class RowData:
    """All rows, before any cut.

    Attributes:
        data: u, (m,).
        covariance: X, (m, m).
        whitening: (m, m) a sparse matrix M with M X Mᵗ = 1.
        couplings: V, (m, r), where r may be 0. The whole covariance is X + V Vᵗ: Eq. (C18).
        origin: The Px bands for which u is expected to be zero.
    """

    rows: list[Row]
    data: Array
    covariance: sparse.csr_array
    whitening: sparse.csr_array
    couplings: Array
    origin: Array


class _CutRow(NamedTuple):
    """A row after the cuts. The orthonormal columns of `lost` and `kept` together span its data."""

    positions: Array
    bands: Array
    design: Array
    lost: Array
    kept: Array


class RowLikelihood(Likelihood):
    """The likelihood of some rows, with the bands in a mask marginalised. Other steps make it a plain one."""

    def __init__(self, whole: RowData, unwanted: Array | None = None) -> None:
        # The other attributes of a Likelihood are computed when they are first needed.
        self.origin = whole.origin
        self._whole = whole
        self._unwanted = np.zeros(whole.origin.size, dtype=bool) if unwanted is None else unwanted
        self._prior = None
        self._calls = 0

    def marginalised(self, unwanted: Array) -> "RowLikelihood":
        if not np.any(unwanted & ~self._unwanted):
            return self
        return RowLikelihood(self._whole, self._unwanted | unwanted)

    @cached_property
    def dof(self) -> int:
        return sum(row.kept.shape[1] for row in self._rows)

    @cached_property
    def bands(self) -> Array:
        return np.concatenate([row.bands for row in self._rows])

    @cached_property
    def data(self) -> Array:  # type: ignore[override]
        return self._whitening @ self._whole.data

    @property
    def inputs(self) -> Array:  # type: ignore[override]
        return self.bands

    def solution(self) -> "RowSolution":
        """The bands at the maximum, found row by row."""
        return RowSolution(self, self._rows, self._whole)

    @cached_property
    def _rows(self) -> list[_CutRow]:
        return [_cut(row, self._unwanted[row.bands]) for row in self._whole.rows]

    @cached_property
    def _whitening(self) -> "_WithoutLost | _OnKept | _Coupled":
        whole, positions = self._whole, [row.positions for row in self._rows]
        step: _WithoutLost | _OnKept
        if 2 * self.dof > len(whole.data):
            step = _WithoutLost(_Blocks(positions, [row.lost for row in self._rows]), whole.whitening)
        else:
            step = _OnKept(_Blocks(positions, [row.kept for row in self._rows]), whole.covariance)
        return _Coupled(step, whole.couplings) if whole.couplings.size else step

    @cached_property
    def _design(self) -> Product:  # type: ignore[override]
        blocks = _Blocks([row.positions for row in self._rows], [row.design for row in self._rows])
        return Product(blocks.as_sparse(), (self._whitening,))

    @property
    def _response(self) -> Product:  # type: ignore[override]
        return self._design

    @property
    def _bands(self) -> Array:  # type: ignore[override]
        return self.bands

    @property
    def _redundant(self) -> int:  # type: ignore[override]
        return len(self.data) - self.dof


class RowSolution:
    """A `Solution` with no dense matrix. Each row has as many data as bands, so X affects only the errors.

    A band is measured if its row determines it on its own, as in px.h5.
    """

    def __init__(self, likelihood: RowLikelihood, rows: list[_CutRow], whole: RowData) -> None:
        self._likelihood = likelihood
        self._rows = rows
        self._whole = whole
        inverses = [pseudo_inverse(row.design.T @ row.design) for row in rows]
        self.measured = np.concatenate([determined for _, determined in inverses])
        # G, for which the bands are Gᵗ u.
        weights = [row.design @ inverse for row, (inverse, _) in zip(rows, inverses, strict=True)]
        self._weights = _Blocks([row.positions for row in rows], weights)
        self._coupled = self._weights.transposed_times(whole.couplings)

    @property
    def best(self) -> Array:
        """(n,) Δp at the maximum."""
        return self._weights.transposed_times(self._whole.data)

    @cached_property
    def scatter(self) -> Array:
        """(n, n) its covariance."""
        return self._weights.around(self._whole.covariance) + self._coupled @ self._coupled.T

    @cached_property
    def variance(self) -> Array:
        """(n,) the diagonal of that."""
        variances = []
        for positions, block in zip(self._weights.positions, self._weights.blocks, strict=True):
            within_row = self._whole.covariance[positions][:, positions]
            variances.append(np.sum(block * (within_row @ block), axis=0))
        return np.concatenate(variances) + np.sum(self._coupled**2, axis=1)

    def expected(self, px: Array) -> Array:
        """(n,) the mean of `best` over realisations whose Px bands have the mean `px`."""
        return self.change(self._likelihood.deviation(px))

    def change(self, deviations: Array) -> Array:
        """(n, ...) how that mean moves with the likelihood's inputs, (n, ...)."""
        design = _Blocks(self._weights.positions, [row.design for row in self._rows])
        return self._weights.transposed_times(design @ deviations)


def _cut(row: Row, is_gone: Array) -> _CutRow:
    """Split a row's data into what the marginalised bands move, and the rest: Eqs. (A6) and (A7)."""
    templates = np.hstack([row.unknown, row.design[:, is_gone]])
    spanning = templates[:, independent_columns(templates)]
    basis, _ = qr(spanning)
    lost, kept = np.hsplit(basis, [spanning.shape[1]])
    before = row.design[:, ~is_gone]
    design = before - lost @ (lost.T @ before)
    is_live = np.linalg.norm(design, axis=0) > ABSORBED * np.linalg.norm(before, axis=0)
    return _CutRow(
        positions=row.positions,
        bands=row.bands[~is_gone][is_live],
        design=design[:, is_live],
        lost=lost,
        kept=kept,
    )


class _Blocks:
    """A matrix B (m, n) with one dense block for each row: in that row's positions, and its own columns."""

    def __init__(self, positions: list[Array], blocks: list[Array]) -> None:
        self.positions = positions
        self.blocks = blocks
        stops = np.cumsum([block.shape[1] for block in blocks])
        self._columns = [slice(stop - b.shape[1], stop) for stop, b in zip(stops, blocks, strict=True)]
        self.shape = (sum(map(len, positions)), int(stops[-1]))
        self.size = sum(block.size for block in blocks)

    def __matmul__(self, array: Array) -> Array:
        product = np.empty((self.shape[0], *array.shape[1:]))
        for positions, columns, block in zip(self.positions, self._columns, self.blocks, strict=True):
            product[positions] = block @ array[columns]
        return product

    def transposed_times(self, array: Array) -> Array:
        pairs = zip(self.positions, self.blocks, strict=True)
        return np.concatenate([block.T @ array[positions] for positions, block in pairs])

    def as_sparse(self) -> sparse.csr_array:
        in_order = sparse.block_diag([sparse.csr_array(block) for block in self.blocks], format="csr")
        return in_order[np.argsort(np.concatenate(self.positions))]

    def around(self, matrix: sparse.csr_array) -> Array:
        """(n, n) Bᵗ S B, dense, for a sparse S."""
        whole = self.as_sparse()
        pairs = zip(self.positions, self.blocks, strict=True)
        return np.vstack([block.T @ (matrix[positions] @ whole).toarray() for positions, block in pairs])


class _WithoutLost:
    """The step from u to y = (1 − U (UᵗU)⁻¹ Uᵗ) M u, with U = M E. It is as long as u."""

    def __init__(self, lost: _Blocks, whitening: sparse.csr_array) -> None:
        self._lost = lost
        self._whitening = whitening
        self._transposed = whitening.T
        self.shape = whitening.shape
        self.size = 3 * whitening.size + 2 * lost.size + lost.shape[1] ** 2 // 2
        if lost.shape[1]:
            # E is orthonormal, so UᵗU is as well conditioned as X.
            products = lost.around(sparse.csr_array(whitening.T @ whitening))
            self._upper_inverse, _ = lapack.dpotri(cholesky(products.T, overwrite_a=True), overwrite_c=True)

    def __matmul__(self, array: Array) -> Array:
        return self._projected(self._whitening @ array)

    def transposed_times(self, array: Array) -> Array:
        return self._transposed @ self._projected(array)

    def _projected(self, whitened: Array) -> Array:
        overlaps = self._lost.transposed_times(self._transposed @ whitened)
        if not overlaps.size:
            return whitened
        # These read only one triangle, which halves the time of a call.
        if overlaps.ndim == 1:
            amplitudes = blas.dsymv(1.0, self._upper_inverse, overlaps)
        else:
            amplitudes = blas.dsymm(1.0, self._upper_inverse, overlaps)
        return whitened - self._whitening @ (self._lost @ amplitudes)


class _OnKept:
    """The step from u to y = R⁻¹ Kᵗ u, for the directions K that are kept, with Kᵗ X K = R Rᵗ."""

    def __init__(self, kept: _Blocks, covariance: sparse.csr_array) -> None:
        self._kept = kept
        self._root = cholesky(kept.around(covariance).T, lower=True, overwrite_a=True)
        self.shape = (kept.shape[1], kept.shape[0])
        self.size = kept.size + self._root.size // 2

    def __matmul__(self, array: Array) -> Array:
        return solve_triangular(
            self._root, self._kept.transposed_times(array), lower=True, check_finite=False
        )

    def transposed_times(self, array: Array) -> Array:
        return self._kept @ solve_triangular(self._root, array, lower=True, trans="T")


class _Coupled:
    """A step that whitens for X, followed by (1 + W Wᵗ)^(−1/2), where W is what it makes of the couplings."""

    def __init__(self, step: _WithoutLost | _OnKept, couplings: Array) -> None:
        self._step = step
        self._directions, lengths, _ = np.linalg.svd(step @ couplings, full_matrices=False)
        self._shrunk = self._directions * (1 - 1 / np.sqrt(1 + lengths**2))
        self.shape = step.shape
        self.size = step.size + 2 * self._directions.size

    def __matmul__(self, array: Array) -> Array:
        return self._damped(self._step @ array)

    def transposed_times(self, array: Array) -> Array:
        return self._step.transposed_times(self._damped(array))

    def _damped(self, array: Array) -> Array:
        return array - self._shrunk @ (self._directions.T @ array)
