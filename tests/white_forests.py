"""A known white P1D, and the test that a run on some delta files finds it."""

import delta_files as df
import numpy as np
from scipy.special import chdtrc

from lyapx.files.px import read_px
from lyapx.runtime.world import World
from lyapx.stages import correlate, decompose, project

C = 299792.458
SIGMA = 45.0  # km/s, without the pixel
K_PAR = 0, 0.002, 0.005, 0.008, 0.011, 0.014, 0.017
Z = 1.96, 2.3, 2.7


def true_power(wavelength):
    """P1D in km/s at every k. It is linear in ln(1 + z), as the bands are."""
    return 4 + 40 * np.log(wavelength / 3600)


def kernels(wavelength):
    """(n, 11) rows of a DESI-like matrix on 0.8 Å pixels, and their σ in pixels, with the pixel included."""
    sigma = np.sqrt((SIGMA * wavelength / (C * 0.8)) ** 2 + 1 / 12)
    rows = np.exp(-0.5 * (np.arange(-5, 6) / sigma[:, None]) ** 2)
    return rows / rows.sum(axis=1, keepdims=True), sigma


def absorption(rng, wavelength):
    """δ on these 0.8 Å pixels, seen through the kernels."""
    wider = wavelength[0] + 0.8 * np.arange(-5, len(wavelength) + 5)
    field = rng.normal(0, np.sqrt(true_power(wider) * wider / (C * 0.8)))
    return np.sum(np.lib.stride_tricks.sliding_window_view(field, 11) * kernels(wavelength)[0], axis=1)


def measure_p1d(folder, deltas, *keys):
    """The measurement of a run in `folder`, with the true P1D as its fiducial."""
    redshifts = np.linspace(1.8, 3, 13)
    table = [(z, k, true_power(1215.67 * (1 + z))) for z in redshifts for k in (1e-5, 1e-2, 0.2)]
    np.savetxt(folder / "fiducial.txt", table)
    settings = (
        f"bins.z={' '.join(map(str, Z))}",
        f"bins.k_par={' '.join(map(str, K_PAR))}",
        "bins.theta=0",
        f"weights.p1d={folder}/fiducial.txt",
        "errors.covariance=fisher",
        "errors.regions=2",
    )
    config = df.config_for(folder, *settings, *keys, deltas=deltas)
    for stage in (decompose, project, correlate):
        stage.run(config, World())
    return read_px(folder / "out/px.h5")


def compare_p1d(measurement, k_max=0.011):
    """The probability of χ² against the truth up to `k_max`, and the amplitude with its error."""
    truth = np.repeat(true_power(1215.67 * (1 + np.array(Z))), len(K_PAR))
    judged = np.tile(np.array(K_PAR) <= k_max, len(Z))
    truth, power = truth[judged], measurement.power[0].ravel()[judged]
    weight = np.linalg.inv(measurement.inverse_fisher[0][0][np.ix_(judged, judged)])
    information = truth @ weight @ truth
    chi2 = (power - truth) @ weight @ (power - truth)
    return chdtrc(len(truth), chi2), truth @ weight @ power / information, information**-0.5


def assert_true_p1d(measurement, k_max=0.011):
    probability, amplitude, error = compare_p1d(measurement, k_max)
    print(f"P1D / truth = {amplitude:.3f} ± {error:.3f}, p = {probability:.3f}")
    assert probability > 1e-3 and abs(amplitude - 1) < 3.3 * error < 0.08
