"""From the sums of tracers × forest, alone or with the forests' own, to the likelihood of their Px bands.

The bands of both spectra are flattened and joined, the forests' first. Their gradient has the covariance
L X Lᵗ, as for the forests alone. L holds all that a tracer bin's real and imaginary bands have in common,
and X the correlations between the bins and between the spectra.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from lyapx.maths.inference.px_likelihood import across_rows, null_vectors
from lyapx.maths.inference.row_likelihood import Row, RowData
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.uncertainty.covariance import JointCovariance, estimator_covariance
from lyapx.maths.units import Array


def tracer_rows(measurement: Measurement, errors: JointCovariance) -> RowData:
    """The tracers' θ bins alone. The origin is (B, 2P)."""
    assert measurement.tracers is not None
    gradient = measurement.tracers.gradient
    n_forest_rows = len(measurement.gradient)
    return row_data(
        gradients=list(gradient),
        roots=list(errors.tracer_roots),
        inverse_roots=list(errors.tracer_inverse_roots),
        relative=errors.relative[:, n_forest_rows:, n_forest_rows:],
        origin=np.zeros(gradient.shape),
        couplings=_flat(errors.tracer_couplings, gradient),
    )


def joint_rows(measurement: Measurement, errors: JointCovariance) -> RowData:
    """The forests' rows, then the tracers' bins. The origin is (T·P + B·2P,)."""
    assert measurement.tracers is not None
    gradient = measurement.tracers.gradient
    errors, forest_gradient = errors.without_mixing(measurement.gradient)
    return row_data(
        gradients=[*forest_gradient, *gradient],
        roots=[*errors.roots, *errors.tracer_roots],
        inverse_roots=[*errors.inverse_roots, *errors.tracer_inverse_roots],
        relative=errors.relative,
        origin=np.r_[measurement.fiducial.ravel(), np.zeros(gradient.size)],
        couplings=block_diag(
            _flat(errors.couplings, forest_gradient), _flat(errors.tracer_couplings, gradient)
        ),
    )


def sideband_rows(sideband: Measurement, covariance: str, model: FluxPower, no_power: Array) -> RowData:
    """The rows of a side band, expanded about the bands (T, P) that it would have with no power."""
    shift = np.einsum("tab,tb->ta", sideband.fisher, no_power - sideband.fiducial)
    errors, gradient = estimator_covariance(sideband, covariance, model).without_mixing(
        sideband.gradient - shift
    )
    return row_data(
        gradients=list(gradient),
        roots=list(errors.roots),
        inverse_roots=list(errors.inverse_roots),
        relative=errors.relative,
        origin=no_power,
        couplings=_flat(errors.couplings, gradient),
    )


def row_data(
    *,
    gradients: list[Array],
    roots: list[Array],
    inverse_roots: list[Array],
    relative: Array,
    origin: Array,
    couplings: Array | None = None,
) -> RowData:
    """The data u = L⁻¹ g of rows with P or 2P bands each, without the bands that have none.

    Args:
        roots, inverse_roots: L and a generalised L⁻¹ of each row.
        relative: X, (P, R, R), for the R sets of P bands into which the rows fall.
        couplings: (n, R·P) the u of Eq. (C18). Default: none.
    """
    rows, data, live = [], [], []
    n_bands = n_data = 0
    for gradient, root, inverse in zip(gradients, roots, inverse_roots, strict=True):
        kept = np.flatnonzero(root.any(axis=1))
        block = np.ix_(kept, kept)
        unknown = null_vectors((inverse @ root)[block])
        positions = n_data + np.arange(len(kept))
        rows.append(Row(positions=positions, bands=n_bands + kept, design=root[block].T, unknown=unknown))
        data.append((inverse @ gradient)[kept])
        live.append(root.any(axis=1))
        n_bands += len(gradient)
        n_data += len(kept)
    is_live = np.concatenate(live).reshape(-1, len(relative))
    couplings = np.zeros((0, is_live.size)) if couplings is None else couplings
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(relative)))
    return RowData(
        rows=rows,
        data=np.concatenate(data),
        covariance=across_rows(relative, is_live),
        whitening=across_rows(whitening, is_live),
        couplings=couplings[:, is_live.ravel()].T,
        origin=origin,
    )


def less_sideband(joint: RowData, sideband: RowData) -> RowData:
    """Subtract a side band from the first rows, which are the forests'. See `Likelihood.less`."""
    rows = list(joint.rows)
    for index, metals in enumerate(sideband.rows):
        forest = rows[index]
        # The metals' power moves the data of both, and is marginalised.
        bands = np.union1d(forest.bands, metals.bands)
        metal_power = np.vstack([row.design @ (row.bands[:, None] == bands) for row in (forest, metals)])
        rows[index] = Row(
            positions=np.r_[forest.positions, len(joint.data) + metals.positions],
            bands=forest.bands,
            design=np.pad(forest.design, ((0, len(metals.positions)), (0, 0))),
            unknown=np.hstack([block_diag(forest.unknown, metals.unknown), metal_power]),
        )
    return replace(
        joint,
        rows=rows,
        data=np.r_[joint.data, sideband.data],
        covariance=sparse.block_diag([joint.covariance, sideband.covariance], format="csr"),
        whitening=sparse.block_diag([joint.whitening, sideband.whitening], format="csr"),
        couplings=block_diag(joint.couplings, sideband.couplings),
    )


def _flat(couplings: Array | None, gradient: Array) -> Array:
    """(n, gradient.size), where n may be 0."""
    return np.zeros((0, gradient.size)) if couplings is None else couplings.reshape(-1, gradient.size)
