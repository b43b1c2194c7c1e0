"""Smooth terms that are marginalised, so that the BAO scales do not depend on the shape of the model."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.special import eval_legendre

from lyapx.errors import LyapxError
from lyapx.maths.fitting.result import BAO_SCALES
from lyapx.maths.inference.band_grid import transverse_scale
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.linear import LinearPower

BAO_BROADBAND = 3
BROADBAND_PRIOR = 0.2
# Broadband terms are polynomials in k̃ / (k̃ + this), in s/km: the middle of the BAO range.
BROADBAND_PIVOT = 1.5e-3
MULTIPOLES = (0, 2, 4)


def broadband_powers(requested: int | None, *, free: Collection[str]) -> int:
    """The number of powers of k̃: as requested, or by default three if a BAO scale is free and else none."""
    if requested is not None:
        return requested
    return BAO_BROADBAND if set(free) & set(BAO_SCALES) else 0


def without_broadband(spectrum: Spectrum, *, n_powers: int, prior: float) -> Spectrum:
    """Marginalise the terms P_smooth x L_i(2x − 1) L_ℓ(μ̃), for i < n_powers and ℓ = 0, 2, 4.

    P_smooth is the fiducial P3D without its wiggles, L a Legendre polynomial, and x = k̃ / (k̃ + pivot), with
    k̃ and μ̃ from Eqs. (14) and (15) of the paper. The terms vanish on large scales, where the bias and β are
    defined. Each amplitude has a Gaussian prior of width `prior`, which may be infinite.
    """
    if n_powers < 0 or not prior > 0:
        raise LyapxError(f"broadband must be 0 or more, and its prior above 0; got {n_powers} and {prior}")
    if not n_powers:
        return spectrum
    model, predictor, likelihood = spectrum.source.model, spectrum.source.predictor, spectrum.likelihood
    q = np.geomspace(1e-5, 1e3, 2000)
    smooth = predictor.evaluate(replace(model, linear=LinearPower(q, model.linear.smooth(q), model.linear.z)))
    z, k_perp, k_par = predictor.grid
    k = np.hypot(k_par, k_perp / transverse_scale(model.cosmology, z))
    mu = k_par / k
    x = k / (k + BROADBAND_PIVOT)
    without_power = likelihood.whitened(predictor(np.zeros_like(smooth)))
    columns = []
    for i in range(n_powers):
        radial = smooth * x * eval_legendre(i, 2 * x - 1)
        for ell in MULTIPOLES:
            columns.append(likelihood.whitened(predictor(radial * eval_legendre(ell, mu))) - without_power)
    templates = np.transpose(columns)
    if np.isinf(prior):
        return replace(spectrum, likelihood=likelihood.without(templates))
    return replace(spectrum, likelihood=likelihood.with_nuisance(prior * templates))
