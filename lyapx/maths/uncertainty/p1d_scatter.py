"""The covariance of P1D from the scatter between groups of forests: Eqs. (C15) to (C17) of docs/errors.rst.

A forest with a strong absorber has more power at every k∥, so distant bands rise and fall together. Such
couplings are smooth in k∥. The bands of each z node are therefore rotated into shapes, from smooth to rough.
The smoothest get their whole sample covariance, and the others only their variances. That leaves few numbers
to estimate, and the noise that remains in them is allowed for.
"""

from dataclasses import replace

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW
from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.measurement import Measurement
from lyapx.maths.p1d_groups import P1DGroups
from lyapx.maths.uncertainty.blocks import matrix_power
from lyapx.maths.units import Array

P1D_KINDS = ("auto", "resampled", "gaussian")
# `auto` resamples if there are this many groups, and `resampled` needs this many.
ENOUGH_GROUPS, FEWEST_GROUPS = 50, 8
# The mean over redshift counts as this many more groups at each z node, which steadies the thin ones.
PRIOR_GROUPS = 10
# A node with fewer groups than this has no scatter of its own.
FEWEST_AT_NODE = 3
# More shapes are coupled only while the noise of their covariance raises χ² by less than this.
MAX_NOISE = 0.1
# Directions with less than this fraction of their bands' information keep the Gaussian covariance.
WEAKEST = 1e-2
# No direction may get less than this fraction of its Gaussian variance.
MIN_VARIANCE = 0.1


def with_p1d_covariance(measurement: Measurement, kind: str) -> Measurement:
    """The measurement with the groups that one of P1D_KINDS resamples, or with none if it is Gaussian."""
    if kind not in P1D_KINDS:
        raise LyapxError(f"the covariance of P1D must be one of {', '.join(P1D_KINDS)}; got {kind!r}")
    groups = measurement.p1d_groups
    if kind == "resampled":
        groups = groups_or_regions(measurement)
        if len(groups) < FEWEST_GROUPS:
            raise LyapxError(
                f"the resampled covariance of P1D needs {FEWEST_GROUPS} or more groups of forests, and the "
                f"measurement has {len(groups)}: set errors.p1d_covariance = gaussian"
            )
    elif kind == "gaussian" or (groups is not None and len(groups) < ENOUGH_GROUPS):
        groups = None
    return measurement if groups is measurement.p1d_groups else replace(measurement, p1d_groups=groups)


def groups_or_regions(measurement: Measurement) -> P1DGroups:
    """The measurement's groups. Its sky regions serve if it has none, as in files of earlier releases."""
    if measurement.p1d_groups is not None:
        return measurement.p1d_groups
    if measurement.parts:
        return P1DGroups.joined([groups_or_regions(part) for part in measurement.parts])
    return P1DGroups.of(
        gradient=measurement.region_gradient[:, P1D_ROW],
        response=measurement.region_information[:, P1D_ROW],
        fisher=measurement.fisher[P1D_ROW],
        close_pairs=1.0,
    )


def p1d_mixing(
    measurement: Measurement, inverse_root: Array, *, own: Array, gaussian: Array, relative: Array
) -> Array:
    """(P, P) the symmetric M of Eq. (C17): M diag(`relative`) M is the C of Eq. (C15), for P1D's L⁻¹ g.

    Args:
        inverse_root: (P, P) L⁻¹ of P1D.
        own, gaussian: (P,) the Gaussian X_00 of Eq. (C7) without its term for neighbours, and with it.
        relative: (P,) the X_00 to which M will be applied.
    """
    groups, fisher = measurement.p1d_groups, measurement.fisher[P1D_ROW]
    assert groups is not None
    between_groups = (1 - groups.close_pairs) * np.clip(gaussian - own, 0, None)
    expected = np.sqrt(gaussian - between_groups)

    # Whitening magnifies any approximation in a weak direction of F, so only the others are resampled.
    _, values, vectors = scaled_eigh(fisher)
    strong = vectors[:, values > WEAKEST]
    weak = np.eye(len(fisher)) - strong @ strong.T
    deviations = groups.deviation @ inverse_root.T @ strong @ strong.T / expected
    shapes = smooth_shapes(
        signal=inverse_root @ fisher @ measurement.fiducial[P1D_ROW] / expected,
        total=inverse_root @ measurement.trace / expected,
        is_live=(np.diag(fisher) > 0).reshape(measurement.bands.shape),
    )
    ratio = tamed_covariance(
        deviations @ shapes,
        unsampled=shapes.T @ weak @ shapes,
        shares=groups.information * reciprocal(groups.information.sum(axis=0)) @ shapes**2,
        shape=measurement.bands.shape,
    )
    covariance = np.outer(expected, expected) * (shapes @ ratio @ shapes.T) + np.diag(between_groups)

    before, after = (strong.T @ each @ strong for each in (np.diag(relative), covariance))
    root, inverse = matrix_power(before, 0.5), matrix_power(before, -0.5)
    return strong @ inverse @ matrix_power(root @ after @ root, 0.5, floor=0) @ inverse @ strong.T + weak


def smooth_shapes(*, signal: Array, total: Array, is_live: Array) -> Array:
    """(P, P) orthonormal columns: for each z node, N_k shapes in k∥ from smooth to rough.

    The first is the change of the whitened gradient with the amplitude of the `signal` (P,), the second with
    its tilt, and the third with the `total` of signal and noise (P,). The rest are the signal times cosines.
    A node with bands that are not live (N_z, N_k) has as many columns of zeros.
    """
    n_z, n_k = is_live.shape
    shapes = np.zeros((n_z * n_k, n_z * n_k))
    for node, live in enumerate(is_live):
        bands = node * n_k + np.flatnonzero(live)
        if count := len(bands):
            cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
            templates = signal[bands, None] * cosines
            templates = np.c_[templates[:, :2], total[bands], templates[:, 2:]][:, :count]
            orthonormal, triangle = np.linalg.qr(templates)
            # The nodes are averaged, so a shape must have the same sign at each.
            signs = np.where(np.diag(triangle) < 0, -1, 1)
            shapes[np.ix_(bands, node * n_k + np.arange(count))] = orthonormal * signs
    return shapes


def tamed_covariance(
    deviations: Array, *, shares: Array, shape: tuple[int, int], unsampled: Array | float = 0.0
) -> Array:
    """(P, P) Eq. (C16): a covariance of the shapes whose inverse gives χ² its right mean.

    Args:
        deviations: (n, P) of each group. For a Gaussian field their summed products are 1 on average.
        shares: (n, P) each group's fraction of the information on each shape.
        shape: (N_z, N_k).
        unsampled: (P, P) what the deviations lack of that 1.
    """
    n_z, n_k = shape
    sample = deviations.T @ deviations + unsampled
    # The variance of each element of `sample`, off the diagonal, over the product of the two variances.
    noise = shares.T @ shares
    dof = reciprocal(np.diag(noise)) - 1
    dof = np.where(dof >= FEWEST_AT_NODE - 1, dof, 0.0)
    own = np.sqrt(dof / (dof + PRIOR_GROUPS))
    own_weight, pooled_weight = np.outer(own, own), np.sqrt(np.outer(1 - own**2, 1 - own**2))

    # The mean over the nodes. The Gaussian covariance counts as one more degree of freedom in it.
    total_dof = dof.reshape(shape).sum(axis=0) + 1
    root = np.sqrt(dof.reshape(shape) / total_dof)
    pooled = np.einsum("zi,zizj,zj->ij", root, sample.reshape(*shape, *shape), root) + np.diag(1 / total_dof)
    same_node = np.kron(np.eye(n_z), np.ones((n_k, n_k)))
    covariance = own_weight * sample + pooled_weight * np.kron(np.eye(n_z), pooled)
    pooled_noise = same_node * np.tile(np.outer(total_dof, total_dof) ** -0.5, (n_z, n_z))
    noise = own_weight**2 * noise + pooled_weight * (2 * own_weight + pooled_weight) * pooled_noise

    order = np.tile(np.arange(n_k), n_z)
    # One extreme forest correlates all shapes by chance. The fourth moments tell that from a true coupling.
    squares = own**2 * deviations**2 * reciprocal(np.diag(covariance))
    with_tails = np.maximum(noise, squares.T @ squares)
    is_smooth = order < _coupled_count(covariance, with_tails, order, weights=dof)
    is_kept = np.outer(is_smooth, is_smooth) | np.eye(len(order), dtype=bool)
    # For m shapes and n equal groups this is Hartlap's factor, n / (n − m − 1).
    allowance = np.maximum(1 - _excess_chi2(noise, is_kept), 0.5) ** -0.5
    return matrix_power(is_kept * covariance * np.outer(allowance, allowance), 1, floor=MIN_VARIANCE)


def _excess_chi2(noise: Array, is_kept: Array) -> Array:
    """(P,) the fraction by which the noise of the kept elements raises each shape's χ², to first order."""
    return np.sum(noise, axis=1, where=is_kept) + np.diag(noise)


def _coupled_count(covariance: Array, noise: Array, order: Array, *, weights: Array) -> int:
    """How many shapes of each node to couple: the number, of one or more, with the least squared error.

    To keep a correlation adds its noise to that error. To drop it adds its true square, which is on average
    the measured one less the noise.
    """
    scale = reciprocal(np.sqrt(np.diag(covariance)))
    gain = (covariance * np.outer(scale, scale)) ** 2 - 2 * noise
    np.fill_diagonal(gain, 0)
    gains = []
    for count in range(1, order.max() + 2):
        is_smooth = order < count
        is_kept = np.outer(is_smooth, is_smooth)
        excess = _excess_chi2(noise, is_kept)[is_smooth]
        if count > 1 and weights[is_smooth] @ (excess - MAX_NOISE) >= 0:
            break
        gains.append(gain[is_kept].sum())
    return int(np.argmax(gains)) + 1
