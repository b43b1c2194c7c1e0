"""A few short forests of every kind of pixel, on which the plain equations of dense.py are quick."""

from functools import cache

import dense
import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.forest import Forest

# The forests here are a quarter of the usual length, so the first k∥ spacing is four times the paper's.
BANDS = Bands(np.array([2.2, 2.27, 2.42]), np.array([0, 8e-4, 1.4e-3, 2.2e-3, 3e-3, 4e-3, 7e-3, 0.011]))
THETA = np.array([0, 0.002, 0.012, 0.03])
# The kind of pixel, the order of the continuum and the noise.
CASES = [
    ("log", 0, 0.3),
    ("log", None, 0.02),
    ("log", 2, 0.1),
    ("linear", 1, 1.2),
    ("per pixel", 3, 0.1),
    ("matrix", 1, 0.1),
    ("templates", 1, 0.3),
]
# On the errors of the gradient and the Fisher matrix: about twice those in docs/validation/accuracy.rst.
LIMITS = {"default": (0.01, 0.015), "exact": (0.002, 0.0003)}
# The case with a cubic continuum, and that with a skewed resolution matrix, are harder.
WIDER_LIMITS = {
    "per pixel": {"default": (0.1, 0.02), "exact": (0.01, 0.0007)},
    "matrix": {"default": (0.02, 0.02), "exact": (0.01, 0.0012)},
}


def p1d(z, k):
    """Zero by the pixels' Nyquist frequency, beyond which a resolution matrix means nothing."""
    return 40 * ((1 + z) / 3.3) ** 4 / (1 + (k / 0.008) ** 2) * np.exp(-((k / 0.025) ** 4))


@cache
def reference():
    return dense.Dense(BANDS.z, BANDS.k_par, p1d)


@cache
def basis(preset):
    return decompose(BANDS, PRESETS[preset])


def make_forests(kind, order=1, noise=0.3):
    rng = np.random.default_rng(1)
    forests = []
    for i, (first, n) in enumerate([(3893, 170), (3990, 150), (3940, 120), (4050, 100)]):
        wavelength = first + 0.8 * np.arange(n) if kind != "log" else first * 10 ** (1e-4 * np.arange(n))
        variance = (noise * rng.uniform(0.5, 1.5, n)) ** 2
        variance[rng.integers(1, n - 1, 4)] = variance[40:47] = np.inf
        options = {"resolution": rng.uniform(50, 90)}
        if kind == "per pixel":
            options = {"resolution": np.linspace(45, 70, n), "resolution_includes_pixel": True}
        if kind == "matrix":
            skewed = np.exp(-0.5 * ((np.arange(-4, 5) - rng.uniform(0.3, 0.9, (n, 1))) / 0.9) ** 2)
            options = {"resolution_matrix": skewed / skewed.sum(axis=1, keepdims=True)}
        if kind == "templates":
            options["templates"] = np.array([np.exp(-0.5 * ((wavelength - wavelength[70]) / 4) ** 2)])
        position = ([0.0, 0.001, 6.2755, 0.02][i], 0.3)
        forest = Forest(
            i, *position, 3.0, wavelength, np.zeros(n), variance, continuum_order=order, **options
        )
        usable = forest.usable
        covariance = reference().signal(forest) + np.diag(variance[usable] + 1e-12)
        forest.delta[usable] = np.linalg.cholesky(covariance) @ rng.standard_normal(usable.sum())
        forests.append(forest)
    return forests


STAGES_CONFIG = """
[input]
deltas = delta-0.fits
[output]
directory = out
[bins]
z = 2.1 2.3 2.5
k_par = 0 0.001 0.002 0.003 0.005 0.008
theta = 0 0.003 0.012 0.02 0.04
[weights]
noise_smoothing = 500
"""


def scattered_forests():
    """Clumps on both poles and across RA = 0, where tiles meet."""
    rng, forests = np.random.default_rng(5), []
    for i in range(75):
        ra = (rng.uniform(0, 2 * np.pi) if i % 3 else rng.uniform(-0.02, 0.02)) % (2 * np.pi)
        dec = [
            rng.uniform(-0.02, 0.02),
            np.pi / 2 - rng.uniform(0, 0.025),
            rng.uniform(0, 0.025) - np.pi / 2,
        ][i % 3]
        n = rng.integers(40, 80)
        wavelength = rng.uniform(3780, 4050) * 10 ** (2e-4 * np.arange(n))
        noise = (2.0 ** rng.integers(-4, 0, n)).astype(float)
        delta = rng.standard_normal(n).astype(np.float32) * 0.5
        forests.append(
            Forest(i + 1, ra, dec, 2.6, wavelength, delta.astype(float), noise, 80.0, continuum_order=0)
        )
    return forests
