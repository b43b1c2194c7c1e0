"""The group tracers/ of px.h5: the likelihood of the tracer × forest spectrum."""

import h5py

from lyapx.files.hdf5 import put
from lyapx.maths.bands import Bands
from lyapx.maths.tracer_measurement import N_PARTS, TracerMeasurement, TracerWindow
from lyapx.maths.uncertainty.tracer_statistics import TracerStatistics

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
_SKY = {
    "ring_edges": "rad",
    "density": "s/km",
    "close_correlation": "",
    **dict.fromkeys(["shot_noise", "forest_density", "profile_power", "bin_shares", "coverage"], ""),
    **dict.fromkeys(
        ["pairs", "deep_pairs", "forest_pairs", "forest_neighbours", "tracer_neighbours"], "rad^-2"
    ),
    **dict.fromkeys(["two_tracers", "two_forests", "mixed_triangles", "forest_triangles"], "rad^-4"),
    **dict.fromkeys(["spokes", "mixed_spokes", "bystanders"], "rad^-4"),
    **dict.fromkeys(["aligned", "crossed", "mixed_quadrangles", "forest_quadrangles"], "rad^-6"),
}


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
    if tracers.statistics is not None:
        for name, units in _SKY.items():
            put(group, f"sky/{name}", getattr(tracers.statistics, name), units)


def load_tracers(group: h5py.Group, bands: Bands) -> TracerMeasurement:
    """What `store_tracers` wrote."""
    # A sum of surveys has none: its parts do.
    statistics = (
        TracerStatistics(**{name: group["sky"][name][:] for name in _SKY}) if "sky" in group else None
    )
    return TracerMeasurement(
        statistics=statistics,
        bands=bands,
        weight_scale=float(group.attrs["weight_scale"]),
        window=TracerWindow(bands, **{name: group["window"][name][:] for name in _WINDOW}),
        **{name: group[name][:] for name in _PLAIN},
        **{name: group[name][:].reshape(*group[name].shape[:-3], N_PARTS * bands.size) for name in _BY_BAND},
    )
