"""Px at one redshift, for codes that evaluate their theory there and window it in k∥ alone."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.bands import PAIR_ROWS
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array
from lyapx.maths.window import spline_weights

# A cut on the theory's grid is safe for a band if it drops no more than this much of the window.
WINDOW_TOLERANCE = 0.002


@dataclass(frozen=True, eq=False)
class Slice:
    """The A bins in θ and M bands in k∥ that are measured at a z node. The mean of `power` is window · Px(z).

    A band averages over the redshifts around its node. It has been divided by its response to a power
    that is flat in k∥ and evolves as the fiducial model does. That is close to 1, except just below a
    row's last band: its hat falls to zero where such a power goes on, and the misfit rings downwards.

    Attributes:
        rows: (A,) the rows of the measurement; P1D is not among them.
        k_par: (M,) the nodes in s/km.
        measured: (A, M). The other three are zero where it is false.
        power: (A, M) in km/s.
        covariance: (A, M, M) within each θ bin.
        window: (A, M, len(k)) on the measurement's `window.k`. Each row sums to 1.
        k_needed: (M,) in s/km, how far a theory must reach to predict each band in every θ bin.
    """

    z: float
    rows: Array
    k_par: Array
    measured: Array
    power: Array
    covariance: Array
    window: Array
    k_needed: Array


def redshift_slices(px: Spectrum) -> list[Slice]:
    """One slice for each z node at which some pairs are measured."""
    predictor = px.source.predictor
    fiducial = np.tensordot(predictor.hankel_of_bins, predictor.evaluate(px.source.fiducial), axes=1)
    nodes = np.flatnonzero(px.measured[PAIR_ROWS].any(axis=(0, 2)))
    return [_slice(px, int(node), fiducial) for node in nodes]


def _slice(px: Spectrum, node: int, fiducial: Array) -> Slice:
    measured = px.measured
    has_pairs = measured & ~px.grid.is_p1d
    rows = np.flatnonzero(has_pairs[:, node].any(axis=1))
    n_k = 1 + np.flatnonzero(measured[rows, node].any(axis=0))[-1]
    chosen = rows, node, slice(n_k)
    window = np.array([_window(px, int(row), node, fiducial[row])[:n_k] for row in rows])
    scale = np.where(measured[chosen], reciprocal(window.sum(axis=2)), 0.0)
    window = window * scale[:, :, None]
    # Where each band stands in the covariance of the measured ones.
    position = (np.cumsum(measured) - 1).reshape(measured.shape)[chosen]
    covariance = px.covariance[position[:, :, None], position[:, None, :]]
    return Slice(
        z=float(px.axes["z"][node]),
        rows=rows,
        k_par=px.axes["k_par"][:n_k],
        measured=measured[chosen],
        power=np.nan_to_num(px.power[chosen]) * scale,
        covariance=covariance * scale[:, :, None] * scale[:, None, :],
        window=window,
        k_needed=_k_needed(window, px.source.measurement.window.k),
    )


def _k_needed(window: Array, k: Array) -> Array:
    """(M,) the lowest cut in k above which every cut is safe for each band's windows (A, M, len(k)).

    A window has lobes of alternating sign beyond the next nodes, so its tail is not monotonic.
    """
    from_here_on = np.cumsum(window[..., ::-1], axis=-1)[..., ::-1]
    is_needed = np.abs(from_here_on).max(axis=0) > WINDOW_TOLERANCE
    # Just above a point of the grid, so that it is kept whichever way a cut treats equality.
    return 1.001 * np.where(is_needed, k, 0).max(axis=1)


def _window(px: Spectrum, row: int, node: int, fiducial: Array) -> Array:
    """(N_k, len(k)) the response to Px at the node, if its size evolves as that of `fiducial` (z, k)."""
    measurement = px.source.measurement
    window, bands = measurement.window, measurement.bands
    at_node = spline_weights(np.log1p(window.z), np.log1p(bands.z))[node] @ fiducial
    evolution = fiducial @ at_node / (at_node @ at_node) if at_node.any() else np.ones(len(window.z))
    projector = window.projector(int(measurement.n_bands[row])).reshape(*bands.shape, *fiducial.shape)
    return np.einsum("mzk,z->mk", projector[node], evolution)
