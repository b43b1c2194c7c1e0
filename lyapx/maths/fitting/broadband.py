"""Smooth terms that are marginalised, so that the BAO scales do not depend on the shape of the model."""

from collections.abc import Iterator

import numpy as np
from scipy.special import eval_legendre

from lyapx.maths.inference.band_grid import transverse_scale
from lyapx.maths.inference.labelled import LabelledLikelihood
from lyapx.maths.theory.base import Theory
from lyapx.maths.units import Array

BAO_BROADBAND = 3
BROADBAND_PRIOR = 0.2
# Broadband terms are polynomials in k̃ / (k̃ + this), in s/km: the middle of the BAO range.
BROADBAND_PIVOT = 1.5e-3
MULTIPOLES = (0, 2, 4)


def broadband_templates(spectrum: LabelledLikelihood, n_powers: int) -> Array:
    """(m, b) the whitened terms P_smooth x L_i(2x − 1) L_ℓ(μ̃), ordered by spectrum, i < n_powers and ℓ.

    P_smooth is the fiducial P3D without its wiggles, L a Legendre polynomial, and x = k̃ / (k̃ + pivot), with
    k̃ and μ̃ from Eqs. (14) and (15) of the paper. The terms vanish on large scales, where the bias and β are
    defined. Each spectrum has terms of its own.
    """
    if not n_powers:
        return np.zeros((len(spectrum.likelihood.data), 0))
    columns = [
        whitened_change(spectrum, name, term)
        for name in spectrum.spectra
        for term in _terms(spectrum, name, n_powers)
    ]
    return np.transpose(columns)


def broadband_bands(spectrum: LabelledLikelihood, name: str, amplitudes: Array) -> Array:
    """What those terms of "forest" or "tracers" add to the predicted Px bands, for amplitudes (powers, 3)."""
    terms = _terms(spectrum, name, len(amplitudes))
    change = sum(amplitude * term for amplitude, term in zip(amplitudes.ravel(), terms, strict=True))
    return _change_of_bands(spectrum, name, np.asarray(change))[0]


def _terms(spectrum: LabelledLikelihood, name: str, n_powers: int) -> Iterator[Array]:
    """Each term of one spectrum, in km/s rad², on the predictor's grid."""
    smooth = spectrum.source.model.fiducial.without_wiggles()
    z, k_perp, k_par = spectrum.source.predictor.grid
    k = np.hypot(k_par, k_perp / transverse_scale(smooth.cosmology, z))
    x = k / (k + BROADBAND_PIVOT)
    power = power_on_grid(spectrum, name, smooth)
    for i in range(n_powers):
        radial = power * x * eval_legendre(i, 2 * x - 1)
        for ell in MULTIPOLES:
            yield radial * eval_legendre(ell, k_par / k)


def power_on_grid(spectrum: LabelledLikelihood, name: str, theory: Theory) -> Array:
    """A theory's P3D of "forest" or "tracers", in km/s rad², on the predictor's grid."""
    predictor = spectrum.source.predictor
    return predictor.evaluate(theory) if name == "forest" else theory.tracer_cross(*predictor.grid)


def whitened_change(spectrum: LabelledLikelihood, name: str, change: Array) -> Array:
    """(m,) how the expected whitened data move if the P3D of "forest" or "tracers" changes on that grid."""
    return spectrum.likelihood.whitened_changes(_change_of_bands(spectrum, name, change))[:, 0]


def _change_of_bands(spectrum: LabelledLikelihood, name: str, change: Array) -> Array:
    """(1, ...) that of the Px bands, as the likelihood takes them."""
    predictor = spectrum.source.predictor
    if name == "forest":
        px = np.tensordot(predictor.hankel, change, axes=1)
        bands = spectrum.stacked(forest=predictor.project(px)[None])
    else:
        px = np.tensordot(predictor.tracer_hankel, change, axes=1)
        bands = spectrum.stacked(tracers=predictor.project_tracers(px)[None])
    return bands
