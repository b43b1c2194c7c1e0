"""Px in the layout that cupix reads: k∥ in 1/Å of observed wavelength, θ in arcmin, and Px in Å."""

import logging
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from lyapx.files.hdf5 import Header, create, put
from lyapx.maths.bands import PAIR_ROWS
from lyapx.maths.inference.slices import Slice
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array

log = logging.getLogger("lyapx")

# cupix evaluates its theory at the centres of these parts of each θ bin, which are weighted by their pairs.
FINE_BINS = 4
# Å². Every θ bin must have every band, and cupix cannot take NaN.
UNMEASURED_VARIANCE = 1e20
ARCMIN = np.pi / (180 * 60)


class _FineBins(NamedTuple):
    """The parts of θ bins that hold pairs: the bin of each, its edges in radians, and its share."""

    wide_bin: Array
    low: Array
    high: Array
    weight: Array


def write_cupix(path: Path, px: Slice, source: SpectrumSource, header: Header) -> None:
    """Write one redshift. The model of a θ bin is the V-weighted mean of U · theory(k_m) over its parts."""
    length = _length(px)
    k_theory = source.measurement.window.k
    fine = _fine_bins(source, px.rows)
    low, high = source.px_grid().theta_limits
    with create(path, "cupix", header) as file:
        file.attrs.update(covariance=source.covariance, sideband_subtracted=source.sideband is not None)
        file.create_group("metadata").attrs.update(
            z_centers=[px.z],
            k_m=k_theory / length,
            k_M_edges=_band_edges(source.measurement.bands.k_par)[: len(px.k_par) + 1] / length,
            theta_min_a=fine.low / ARCMIN,
            theta_max_a=fine.high / ARCMIN,
            theta_min_A=low[px.rows] / ARCMIN,
            theta_max_A=high[px.rows] / ARCMIN,
            N_fft=len(k_theory),
            L_fft=2 * np.pi * length / k_theory[1],
        )
        put(file, "metadata/B_A_a", np.eye(len(px.rows))[:, fine.wide_bin])
        put(file, "metadata/k_M_nodes", px.k_par / length, "1/Angstrom")
        put(file, "metadata/k_m_needed_M", px.k_needed / length, "1/Angstrom")
        put(file, "metadata/measured_AM", px.measured)
        _store_bands(file, px, length)
        # A band that is not measured needs some window too.
        nearest = np.eye(len(k_theory))[np.abs(px.k_par[:, None] - k_theory).argmin(axis=1)]
        windows = np.where(px.measured[:, :, None], px.window, nearest)
        for index, (wide, weight) in enumerate(zip(fine.wide_bin, fine.weight, strict=True)):
            put(file, f"U_Z_aMn/z_0/theta_{index}", windows[wide])
            put(file, f"V_Z_aM/z_0/theta_{index}", np.full(len(px.k_par), weight))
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
        covariance = px.covariance[wide] * length**2 + np.diag(np.where(measured, 0.0, UNMEASURED_VARIANCE))
        put(file, f"P_Z_AM/z_0/theta_rebin_{wide}", px.power[wide] * length, "Angstrom")
        put(file, f"C_Z_AMN/z_0/theta_rebin_{wide}", covariance, "Angstrom^2")


def _band_edges(nodes: Array) -> Array:
    """(n + 1,) halfway between the nodes. They only label the bands, which U defines."""
    return np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]


def _fine_bins(source: SpectrumSource, rows: Array) -> _FineBins:
    """The parts of these rows. Each is narrowed on one side, until its centre is the mean θ of its pairs."""
    measurement = source.measurement
    lows, highs = source.px_grid().theta_limits
    found = []
    for wide_bin, row in enumerate(rows):
        theta_bin = row - PAIR_ROWS.start
        # Px has a cusp at θ = 0, so the first bin keeps all the parts that were measured.
        count = FINE_BINS if lows[row] > 0 else measurement.theta_weight.shape[1]
        edges = np.linspace(lows[row], highs[row], count + 1)
        weights = measurement.theta_weight[theta_bin].reshape(count, -1)
        angles = measurement.theta_mean[theta_bin].reshape(count, -1)
        for part in np.flatnonzero(weights.any(axis=1)):
            mean = np.average(angles[part], weights=weights[part])
            half_width = np.abs(edges[part : part + 2] - mean).min()
            found.append(
                (wide_bin, mean - half_width, mean + half_width, weights[part].sum() / weights.sum())
            )
    wide_bins, low, high, weight = np.transpose(found)
    return _FineBins(wide_bin=wide_bins.astype(int), low=low, high=high, weight=weight)
