"""The group tracers/ of px.h5: the likelihood of the tracer × forest spectrum."""

import h5py

from lyapx.files.hdf5 import put
from lyapx.maths.bands import Bands
from lyapx.maths.tracer_measurement import N_PARTS, TracerMeasurement, TracerWindow

_PLAIN = {
    "theta_edges": "rad",
    "n_pairs": "",
    "n_bands": "",
    "fisher": "(s/km)^2",
    "theta_weight": "",
    "theta_mean": "rad",
    "mean_share": "",
    "is_pairwise": "",
    "fisher_error": "",
}
# Their last axis, the band, is stored as (2, N_z, N_k).
_BY_BAND = {
    "gradient": "s/km",
    "region_gradient": "s/km",
    "region_information": "(s/km)^2",
    "realisations": "s/km",
}
_WINDOW = {"z": "", "k": "s/km", "response": "", "fisher": ""}


def store_tracers(group: h5py.Group, tracers: TracerMeasurement) -> None:
    """Write the raw sums into a group of their own."""
    group.attrs["weight_scale"] = tracers.weight_scale
    for name, units in _PLAIN.items():
        put(group, name, getattr(tracers, name), units)
    for name, units in _BY_BAND.items():
        values = getattr(tracers, name)
        put(group, name, values.reshape(*values.shape[:-1], N_PARTS, *tracers.bands.shape), units)
    for name, units in _WINDOW.items():
        put(group, f"window/{name}", getattr(tracers.window, name), units)


def load_tracers(group: h5py.Group, bands: Bands) -> TracerMeasurement:
    """What `store_tracers` wrote."""
    return TracerMeasurement(
        bands=bands,
        weight_scale=float(group.attrs["weight_scale"]),
        window=TracerWindow(bands, **{name: group["window"][name][:] for name in _WINDOW}),
        **{name: group[name][:] for name in _PLAIN},
        **{name: group[name][:].reshape(*group[name].shape[:-3], N_PARTS * bands.size) for name in _BY_BAND},
    )
