"""px.h5: the likelihood of the P1D and Px bands."""

import json
from collections.abc import Mapping
from pathlib import Path

import h5py

from lyapx.files.hdf5 import Header, create, open_file, put
from lyapx.files.models import default_flux_power
from lyapx.files.px_tracers import load_tracers, store_tracers
from lyapx.maths.bands import Bands
from lyapx.maths.measurement import Measurement
from lyapx.maths.p1d_groups import P1DGroups
from lyapx.maths.uncertainty.covariance import jackknife_error, tracer_jackknife_error
from lyapx.maths.uncertainty.sky_statistics import SkyStatistics
from lyapx.maths.window import Window
from lyapx.maths.zero_sum import ZeroSum

_PLAIN = {
    "theta_edges": "rad",
    "n_pairs": "",
    "n_bands": "",
    "fisher": "(s/km)^2",
    "fiducial_p1d": "km/s",
    "theta_weight": "",
    "theta_mean": "rad",
    "region_centres": "rad",
}
# Their last axis, the band, is stored as (N_z, N_k).
_BY_BAND = {
    "gradient": "s/km",
    "fiducial": "km/s",
    "trace": "s/km",
    "region_gradient": "s/km",
    "region_information": "(s/km)^2",
    "realisations": "s/km",
}
_GROUPS = {"deviation": "s/km", "information": "(s/km)^2"}
_WINDOW = {"z": "", "k": "s/km", "response": "", "fisher": ""}
_ZERO_SUM = {"realisations": "s/km", "angles": "rad", "shares": "", "own_share": ""}
_SKY = {
    "weight": "",
    "length": "km/s",
    "depth_squared": "",
    "neighbours": "rad^-2",
    "same_region": "",
    "pairs": "rad^-2",
    "deep_pairs": "rad^-2",
    "bystanders": "rad^-4",
    "spokes": "rad^-4",
    "triangles": "rad^-4",
    "quadrangles": "rad^-6",
}


def write_px(
    path: Path, measurement: Measurement, header: Header, dropped: Mapping[str, int] | None = None
) -> None:
    """The raw sums, and the powers and errors that follow from them. `dropped` counts forests by reason."""
    with create(path, "px", header) as file:
        file.attrs["dropped"] = json.dumps(dict(dropped or {}))
        store(file, measurement)
        put(file, "power", measurement.power, "km/s")
        put(file, "error", measurement.error, "km/s")
        put(file, "error_jackknife", jackknife_error(measurement, default_flux_power()), "km/s")
        if measurement.zero_sum is not None:
            put(file, "zero_sum/power", measurement.on_nodes(measurement.mean_of_all_pairs), "km/s")
        if measurement.tracers is not None:
            put(file, "tracers/power", measurement.tracers.power, "km/s")
            put(file, "tracers/error", measurement.tracers.error, "km/s")
            error = tracer_jackknife_error(measurement, default_flux_power())
            put(file, "tracers/error_jackknife", error, "km/s")


def read_px(path: Path) -> Measurement:
    with open_file(path, "px") as file:
        return load(file)


def store(group: h5py.Group, measurement: Measurement) -> None:
    """Write the raw sums into any group."""
    put(group, "z", measurement.bands.z)
    put(group, "k_par", measurement.bands.k_par, "s/km")
    for name, units in _PLAIN.items():
        put(group, name, getattr(measurement, name), units)
    for name, units in _BY_BAND.items():
        values = getattr(measurement, name)
        put(group, name, values.reshape(*values.shape[:-1], *measurement.bands.shape), units)
    group.attrs["fisher_method"] = measurement.fisher_method
    if measurement.fisher_error is not None:
        put(group, "fisher_error", measurement.fisher_error)
    group.attrs["same_plate_pairs"] = measurement.same_plate_pairs
    if measurement.spectrograph_sums is not None:
        put(group, "spectrograph_sums", measurement.spectrograph_sums)
    window = group.create_group("window")
    for name, units in _WINDOW.items():
        put(window, name, getattr(measurement.window, name), units)
    if measurement.sky is not None:
        sky = group.create_group("sky")
        sky.attrs["copies"] = measurement.sky.copies
        for name, units in _SKY.items():
            put(sky, name, getattr(measurement.sky, name), units)
        if measurement.sky.p1d_share is not None:
            put(sky, "p1d_share", measurement.sky.p1d_share)
    if measurement.zero_sum is not None:
        for name, units in _ZERO_SUM.items():
            put(group, f"zero_sum/{name}", getattr(measurement.zero_sum, name), units)
    if measurement.p1d_groups is not None:
        groups = group.create_group("p1d_groups")
        groups.attrs["close_pairs"] = measurement.p1d_groups.close_pairs
        for name, units in _GROUPS.items():
            values = getattr(measurement.p1d_groups, name)
            put(groups, name, values.reshape(-1, *measurement.bands.shape), units)
    if measurement.tracers is not None:
        store_tracers(group.create_group("tracers"), measurement.tracers)
    for number, part in enumerate(measurement.parts):
        store(group.create_group(f"parts/{number}"), part)


def load(group: h5py.Group) -> Measurement:
    """What `store` wrote."""
    bands = Bands(group["z"][:], group["k_par"][:])
    return Measurement(
        bands=bands,
        fisher_method=group.attrs.get("fisher_method", "pairwise"),
        fisher_error=group["fisher_error"][:] if "fisher_error" in group else None,
        spectrograph_sums=group["spectrograph_sums"][:] if "spectrograph_sums" in group else None,
        same_plate_pairs=_has_same_plate_pairs(group),
        sky=_load_sky(group["sky"]) if "sky" in group else None,
        p1d_groups=_load_groups(group["p1d_groups"], bands) if "p1d_groups" in group else None,
        tracers=load_tracers(group["tracers"], bands) if "tracers" in group else None,
        zero_sum=_load_zero_sum(group["zero_sum"]) if "zero_sum" in group else None,
        parts=tuple(load(group[f"parts/{number}"]) for number in range(len(group.get("parts", ())))),
        window=Window(bands, **{name: group["window"][name][:] for name in _WINDOW}),
        **{name: group[name][:] for name in _PLAIN},
        **{name: group[name][:].reshape(*group[name].shape[:-2], bands.size) for name in _BY_BAND},
    )


def _has_same_plate_pairs(group: h5py.Group) -> bool:
    if "same_plate_pairs" in group.attrs:
        return bool(group.attrs["same_plate_pairs"])
    # Files of formats 1 and 2 have it only among their settings.
    return json.loads(group.file.attrs["settings"]).get("systematics.exclude_same_plate") != "yes"


def _load_groups(group: h5py.Group, bands: Bands) -> P1DGroups:
    arrays = {name: group[name][:].reshape(-1, bands.size) for name in _GROUPS}
    return P1DGroups(close_pairs=float(group.attrs["close_pairs"]), **arrays)


def _load_sky(group: h5py.Group) -> SkyStatistics:
    return SkyStatistics(
        copies=int(group.attrs["copies"]),
        p1d_share=group["p1d_share"][:] if "p1d_share" in group else None,
        **{name: group[name][:] for name in _SKY},
    )


def _load_zero_sum(group: h5py.Group) -> ZeroSum:
    return ZeroSum(**{name: group[name][:] for name in _ZERO_SUM})
