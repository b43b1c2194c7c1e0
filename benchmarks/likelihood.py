"""The CPU time of a likelihood call with every term, and of a fit of 15 parameters, on the BAO bins.

The measurement is the expected one of a DESI-like survey (validation/bao_bins.py), with Gaussian noise.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import yardstick

import lyapx
from lyapx.files.models import preset_flux_power
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.tasks.fit import fitted_bands

sys.path.append(str(Path(__file__).with_name("validation")))
import bao_bins
from evidence import size, write_table

CALLS = size(100, tiny=3)
TRUTH = preset_flux_power("desi").updated(
    uv_bias=0.1,
    metal_smoothing=30.0,
    alpha_smooth=1.01,
    phi_smooth=0.99,
    hcd_p1d_lls=0.05,
    hcd_p1d_large_dla=0.001,
    p1d_resolution=0.01,
    p1d_continuum=5.0,
)
FREE = (
    "bias beta alpha_par alpha_perp phi_smooth alpha_smooth hcd_bias hcd_beta hcd_length uv_bias "
    "si3_bias si2_1190_bias si2_1193_bias si2_1260_bias c4_bias"
)


def survey_bands(rng):
    """What the config's fit would use of a measurement of TRUTH."""
    config, survey = bao_bins.bao_config(), bao_bins.SURVEYS["desi"]
    weights = bao_bins.mean_weights(survey, count=size(300, tiny=20))
    empty = bao_bins.expected_measurement(survey, weights, config.bins.bands, config.bins.theta)
    values, vectors = np.linalg.eigh(empty.fisher)
    noise = np.einsum("tab,tb->ta", vectors, np.sqrt(values.clip(0)) * rng.normal(size=values.shape))
    gradient = np.einsum("tab,tb->ta", empty.fisher, Predictor(empty)(TRUTH)) + noise
    n_pairs = np.r_[survey.forests, empty.n_pairs[1:]]
    measurement = replace(empty, gradient=gradient * empty.fisher.any(axis=2), n_pairs=n_pairs)
    return fitted_bands(config, lyapx.Spectrum.of(SpectrumSource(measurement, TRUTH, "gaussian")))


def milliseconds(bands, model, rng):
    """(CALLS,) the time of each call, for a model in which every parameter has just changed."""
    times = []
    for _ in range(CALLS):
        values = {name: value * rng.uniform(0.99, 1.01) for name, value in model.parameters.items()}
        start = time.process_time()
        bands.log_likelihood(model.updated(**values))
        times.append(time.process_time() - start)
    return 1e3 * np.array(times)


def main():
    rng = np.random.default_rng(1)
    bands = survey_bands(rng)
    rows = [
        [f"A log-likelihood {label}", f"{np.median(milliseconds(bands, model, rng)):.1f} ms"]
        for label, model in (("of the clean forest", lyapx.flux_model()), ("with all terms", TRUTH))
    ]
    start = time.process_time()
    guess = TRUTH.updated(bias=-0.14, beta=1.2, hcd_bias=-0.03, phi_smooth=1.0)
    result = lyapx.fit(bands, size(FREE, tiny="bias beta"), model=guess)
    rows.append([f"A fit of {len(result.names)} parameters", f"{time.process_time() - start:.1f} s"])
    rows.append(["The yardstick, for a side of 1000", f"{1e3 * yardstick([1000] * 5):.1f} ms"])
    print(result)
    write_table("speed_likelihood", ["Task", "CPU time"], rows)


if __name__ == "__main__":
    main()
