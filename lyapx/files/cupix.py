"""Px in the layout that cupix reads: k∥ in 1/Å of observed wavelength, θ in arcmin, and Px in Å."""

import logging
from pathlib import Path

import h5py
import numpy as np

from lyapx.files.hdf5 import Header, create, put
from lyapx.maths.inference.slices import Slice
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.measurement import Measurement
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

log = logging.getLogger("lyapx")

# cupix evaluates its theory at the centres of these parts of each θ bin, which are weighted by their pairs.
FINE_BINS = 4
# Å². Every θ bin must have every band, and cupix cannot take NaN.
UNMEASURED_VARIANCE = 1e20
ARCMIN = np.pi / (180 * 60)


def write_cupix(path: Path, px: Slice, source: SpectrumSource, header: Header) -> None:
    """Write one redshift. The model of a θ bin is the V-weighted mean of U · theory(k_m) over its parts."""
    length = _length(px)
    k_theory = source.measurement.window.k
    bins, low, high, weights = _fine_bins(source.measurement, px.rows)
    edges = source.measurement.theta_edges / ARCMIN
    with create(path, "cupix", header) as file:
        file.attrs.update(covariance=source.covariance, sideband_subtracted=source.sideband is not None)
        file.create_group("metadata").attrs.update(
            z_centers=[px.z],
            k_m=k_theory / length,
            k_M_edges=_band_edges(source.measurement.bands.k_par)[: len(px.k_par) + 1] / length,
            theta_min_a=low / ARCMIN,
            theta_max_a=high / ARCMIN,
            theta_min_A=edges[px.rows - 1],
            theta_max_A=edges[px.rows],
            N_fft=len(k_theory),
            L_fft=2 * np.pi * length / k_theory[1],
        )
        put(file, "metadata/B_A_a", 1.0 * (bins == np.arange(len(px.rows))[:, None]))
        put(file, "metadata/k_M_nodes", px.k_par / length, "1/Angstrom")
        put(file, "metadata/k_m_needed_M", px.k_needed / length, "1/Angstrom")
        put(file, "metadata/measured_AM", px.measured)
        _store_bands(file, px, length)
        nearest = np.eye(len(k_theory))[np.abs(px.k_par[:, None] - k_theory).argmin(axis=1)]
        windows = np.where(px.measured[:, :, None], px.window, nearest)
        for fine, (wide, weight) in enumerate(zip(bins, weights, strict=True)):
            put(file, f"U_Z_aMn/z_0/theta_{fine}", windows[wide])
            put(file, f"V_Z_aM/z_0/theta_{fine}", np.full(len(px.k_par), weight))
    _warn_of_cut(path, px)


def _length(px: Slice) -> float:
    """Å per km/s."""
    return LYMAN_ALPHA * (1 + px.z) / SPEED_OF_LIGHT


def _warn_of_cut(path: Path, px: Slice) -> None:
    """cupix's fits cut the theory grid at 1.1-1.2 times the highest k, and do not renormalise U."""
    log.warning(
        "%s: do not cut cupix's theory grid k_m below %.3g /Å to fit all bands, up to %.3g /Å: the usual "
        "1.1-1.2 times the highest k biases the model. metadata/k_m_needed_M has the safe cut for each band",
        path.name,
        _rounded_up(px.k_needed.max() / _length(px)),
        px.k_par[-1] / _length(px),
    )


def _rounded_up(value: float) -> float:
    """To three figures."""
    unit = 10 ** (np.floor(np.log10(value)) - 2)
    return np.ceil(value / unit) * unit


def _store_bands(file: h5py.File, px: Slice, length: float) -> None:
    for wide, measured in enumerate(px.measured):
        covariance = px.covariance[wide] * length**2 + np.diag(UNMEASURED_VARIANCE * ~measured)
        put(file, f"P_Z_AM/z_0/theta_rebin_{wide}", px.power[wide] * length, "Angstrom")
        put(file, f"C_Z_AMN/z_0/theta_rebin_{wide}", covariance, "Angstrom^2")


def _band_edges(nodes: Array) -> Array:
    """(n + 1,) halfway between the nodes. They only label the bands, which U defines."""
    return np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]


def _fine_bins(measurement: Measurement, rows: Array) -> tuple[Array, Array, Array, Array]:
    """For each part that holds pairs: its bin's position in `rows`, its edges in radians, and its weight.

    A part is narrowed on one side, until its centre is the mean angle of its pairs.
    """
    n_parts, found = measurement.theta_weight.shape[1], []
    for position, row in enumerate(rows):
        low, high = measurement.theta_edges[row - 1 : row + 1]
        # Px has a cusp at θ = 0, so the first bin keeps all the parts that were measured.
        count = FINE_BINS if low else n_parts
        weights, angles = (
            x[row - 1].reshape(count, -1) for x in (measurement.theta_weight, measurement.theta_mean)
        )
        for part in np.flatnonzero(weights.any(axis=1)):
            mean = np.average(angles[part], weights=weights[part])
            half = np.abs(low + (high - low) * np.array([part, part + 1]) / count - mean).min()
            found.append((position, mean - half, mean + half, weights[part].sum() / weights.sum()))
    bins, lows, highs, shares = np.transpose(found)
    return bins.astype(int), lows, highs, shares
