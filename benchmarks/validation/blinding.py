"""How far does blinding move the fitted scales, if the data are not just like its template?

The measurement is the expected one of a DESI-like survey (bao_bins.py), with no noise. Its truth is the desi
preset, with all of that preset's contaminants.
"""

import logging
from dataclasses import replace

import bao_bins
import numpy as np
from evidence import size, write_table

import lyapx
from lyapx.files.models import default_flux_power, preset_flux_power
from lyapx.maths.blinding import shifted
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.tasks.fit import fitted_bands

TRUTH = preset_flux_power("desi")
SHIFT = (1.03, 0.97)
FREE = size("auto alpha_par alpha_perp", tiny="alpha_par alpha_perp")


def main():
    logging.disable(logging.WARNING)  # With no noise, every χ² is too low.
    config, survey = bao_bins.bao_config(), bao_bins.SURVEYS["desi"]
    weights = bao_bins.mean_weights(survey, count=size(300, tiny=20))
    empty = bao_bins.expected_measurement(survey, weights, config.bins.bands, config.bins.theta)
    measurement = replace(empty, gradient=np.einsum("tab,tb->ta", empty.fisher, Predictor(empty)(TRUTH)))
    rows = []
    for name, template in (("desi", TRUTH.fiducial), ("default", default_flux_power())):
        source = SpectrumSource(shifted(measurement, template, SHIFT), TRUTH, "fisher")
        result = lyapx.fit(fitted_bands(config, lyapx.Spectrum.of(source)), FREE)
        radial, transverse = result.distances["peak"].scales
        rows.append([f"``{name}``", f"{radial:.3f}", f"{transverse:.3f}", f"{result.chi2:.1f}"])
    write_table("blinding", ["Template", "Fitted α∥", "Fitted α⊥", "Rise of χ²"], rows)


if __name__ == "__main__":
    main()
