"""The terms, cosmology and priors of DESI's and eBOSS's BAO analyses, as a start for fits to real forests.

The numbers are those of the public code Vega's examples for DESI DR1 and eBOSS DR16, at z = 2.33, where
1 Mpc/h is 105.4 km/s. Those of free parameters only start a fit: they are no published results.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from lyapx.maths.theory.terms.metals import SILICON


@dataclass(frozen=True)
class Preset:
    """A survey's choices.

    Attributes:
        keys: The defaults of [model] that it changes, apart from `coefficients`.
        coefficients: Those of its non-linear form.
        priors, bounds: The mean and σ of Gaussian priors, and the ranges of flat ones, by key.
        free: What a fit to pairs of forests varies.
        free_with_tracers, free_with_p1d: What it varies besides, if those are fitted too.
    """

    keys: Mapping[str, float | str]
    coefficients: Mapping[str, float]
    priors: Mapping[str, tuple[float, float]]
    bounds: Mapping[str, tuple[float, float]]
    free: tuple[str, ...]
    free_with_tracers: tuple[str, ...]
    free_with_p1d: tuple[str, ...] = ("p1d_resolution", "p1d_continuum", "hcd_p1d_lls", "hcd_p1d_small_dla")


_KEYS: dict[str, float | str] = {
    "linear_power": "planck2018",
    "nonlinear": "arinyo2015",
    "z_pivot": 2.33,
    "bias": -0.124,
    "beta": 1.416,
    "sigma_par": 6.37,
    "sigma_perp": 3.24,
}
_COEFFICIENTS = {"q1": 0.8558, "q2": 0.0, "k_v": 1.11454, "a_v": 0.5378, "b_v": 1.607, "k_p": 19.47}
_PRIORS = {
    "hcd_beta": (0.5, 0.09),
    "tracer_offset": (0.0, 105.0),
    # The surveys' BAO fits have no P1D. These three are lyapx's own, and loose.
    "p1d_resolution": (0.0, 0.05),
    "p1d_noise": (0.0, 0.05),
    "p1d_continuum": (0.0, 50.0),
}
_BOUNDS = {
    "hcd_bias": (-1.0, 0.0),
    **dict.fromkeys([*SILICON, "c4_bias"], (-0.5, 0.0)),
    **dict.fromkeys(["hcd_p1d_lls", "hcd_p1d_sub_dla", "hcd_p1d_small_dla", "hcd_p1d_large_dla"], (0.0, 0.4)),
    "tracer_dispersion": (0.0, 1600.0),
    "proximity_strength": (0.0, 2.0),
}
_FREE = ("bias", "beta", "hcd_bias", "hcd_beta", *SILICON, "sky_amplitude")
_FREE_WITH_TRACERS = ("tracer_bias", "tracer_dispersion", "tracer_offset")

NO_PRESET = Preset(
    keys={},
    coefficients={},
    priors={},
    bounds={},
    free=("bias", "beta"),
    free_with_tracers=_FREE_WITH_TRACERS,
    free_with_p1d=(),
)

PRESETS = {
    "desi": Preset(
        keys=_KEYS
        | {
            "hcd_bias": -0.056,
            "hcd_length": 6.51,
            "si3_bias": -0.00979,
            "si2_1190_bias": -0.0045,
            "si2_1193_bias": -0.00305,
            "si2_1260_bias": -0.00402,
            "c4_bias": -0.0243,
            "c4_evolution": 0.0,
            "sky_amplitude": 0.15,
            "sky_field": "desi_petal",
            "sky_resolution": 52.0,
            "tracer_bias": 3.4,
            "tracer_dispersion": 387.0,
            "proximity_strength": 0.395,
        },
        coefficients=_COEFFICIENTS,
        # Those on L and C IV, and a free ionising background, are of Vega's later examples.
        priors=_PRIORS | {"hcd_length": (5.0, 1.0), "c4_bias": (-0.019, 0.005)},
        bounds=_BOUNDS | {"hcd_length": (0.0, 10.0)},
        free=(*_FREE, "hcd_length", "c4_bias", "uv_bias"),
        free_with_tracers=(*_FREE_WITH_TRACERS, "proximity_strength"),
    ),
    "eboss": Preset(
        keys=_KEYS
        | {
            "hcd_bias": -0.0523,
            "hcd_beta": 0.646,
            "hcd_length": 10.0,
            "si3_bias": -0.0087,
            "si2_1190_bias": -0.0057,
            "si2_1193_bias": -0.0039,
            "si2_1260_bias": -0.0052,
            "c4_bias": -0.0187,
            "c4_beta": 0.27,
            "sky_amplitude": 0.05,
            "sky_field": "sdss_half_plate",
            "sky_resolution": 80.0,
            "tracer_bias": 3.73,
            "tracer_dispersion": 819.0,
            "proximity_strength": 0.739,
        },
        coefficients=_COEFFICIENTS,
        priors=_PRIORS,
        bounds=_BOUNDS,
        free=_FREE,
        free_with_tracers=_FREE_WITH_TRACERS,
    ),
}
