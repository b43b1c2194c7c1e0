"""Scatter that moves all k∥ bands together, which X alone cannot hold."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from lyapx.maths.bands import Bands
from lyapx.maths.inference.combination import combine, realisation
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.uncertainty.couplings import find_couplings
from lyapx.maths.uncertainty.covariance import estimator_covariance
from lyapx.maths.uncertainty.gaussian import GaussianCovariance
from lyapx.maths.uncertainty.null_statistics import split_test
from lyapx.maths.uncertainty.resampling import region_shares

BANDS = Bands(np.array([2.0, 2.4, 2.8]), np.linspace(0.0005, 0.006, 12))
K = np.tile(BANDS.k_par, 3)
N_ROWS, N_REGIONS = 6, 200
# Rows alternate between real and imaginary, if the spectrum is complex.
SIGNAL = np.outer([3, 0, 2, 0, 1, 0], np.exp(-200 * K))
TILT = SIGNAL * (K - np.average(K, weights=SIGNAL[0] ** 2))
OFFSET = np.roll(SIGNAL * K, 1, axis=0)
FIRST_BIN = SIGNAL * (np.arange(N_ROWS) == 0)[:, None]


def unit(shape):
    """Of unit length at each z node."""
    return shape * np.sqrt(3 / np.sum(shape**2))


def found_variances(moving, probes, *, seed):
    """The variance along each probe, over that of X = 1, if each z node's `moving` shape scatters too."""
    rng = np.random.default_rng(seed)
    amplitudes = np.repeat(rng.normal(size=(N_REGIONS, 1, 3)), len(BANDS.k_par), axis=2)
    draws = rng.normal(size=(N_REGIONS, *SIGNAL.shape)) + amplitudes * moving
    couplings = find_couplings(
        (draws - draws.mean(axis=0)) / np.sqrt(N_REGIONS - 1),
        np.full(draws.shape, 1 / N_REGIONS),
        gaussian=np.tile(np.eye(N_ROWS), (BANDS.size, 1, 1)),
        signal=SIGNAL,
        bands=BANDS,
        is_complex=True,
    )
    return [1 + np.sum(np.tensordot(couplings, unit(probe), 2) ** 2) / 3 for probe in probes]


@pytest.mark.parametrize(
    "moving",
    [0 * SIGNAL, unit(SIGNAL), unit(TILT), unit(OFFSET), 2 * unit(FIRST_BIN)],
    ids=["nothing", "amplitude", "tilt", "offset", "one bin"],
)
def test_a_known_scatter_is_found_in_its_own_shape(moving):
    probes = SIGNAL, TILT, OFFSET
    expected = [1 + (np.sum(unit(probe) * moving) / 3) ** 2 for probe in probes]
    found = np.mean([found_variances(moving, probes, seed=seed) for seed in range(20)], axis=0)
    # One estimate has a noise of 6%, and only its positive part is kept.
    np.testing.assert_allclose(found, expected, rtol=0.05)


def with_patchy_power(patch, model, scatter, seed=0):
    """Each region's Px is the mean one, times a factor with this rms. The sum stays as it is."""
    gaussian = GaussianCovariance(patch, model)
    signal = np.einsum("tab,tb->ta", patch.fisher, gaussian.bands(gaussian.amplitudes(patch.gradient)))
    factors = np.random.default_rng(seed).normal(size=len(patch.region_gradient))
    shares = region_shares(patch.region_information)
    extra = shares * signal * (scatter * factors / factors.std(ddof=1))[:, None, None]
    return replace(patch, region_gradient=patch.region_gradient + extra - shares * extra.sum(axis=0))


def amplitude_error(measurement, model, kind="jackknife"):
    px = Spectrum.of(SpectrumSource(measurement, model, kind, p1d_covariance="gaussian")).without_p1d()
    template = px.likelihood.whitened_changes(px.predicted(model)[None])
    return 1 / np.linalg.norm(template)


def test_patchy_power_widens_the_error_of_the_amplitude(patch, model):
    """The mean of 12 regions that scatter by s has the variance s²/12."""
    before, after = (amplitude_error(with_patchy_power(patch, model, s), model) for s in (0, 1.5))
    assert np.sqrt(after**2 - before**2) == pytest.approx(1.5 / np.sqrt(12), rel=0.2)


def test_a_sum_of_surveys_keeps_that_error(patch, model):
    parts = [with_patchy_power(realisation(patch, i), model, 1.5, seed=i) for i in range(2)]
    alone, together = amplitude_error(parts[0], model), amplitude_error(combine(parts, "ab"), model)
    assert together == pytest.approx(alone / np.sqrt(2), rel=0.2)


def test_the_bands_have_the_dense_covariance(patch, model):
    patchy = with_patchy_power(patch, model, 1.5)
    errors = estimator_covariance(replace(patchy, p1d_groups=None), "jackknife", model)
    couplings = errors.couplings.reshape(len(errors.couplings), -1)
    relative = np.einsum("ats,ab->tasb", errors.relative, np.eye(patch.bands.size))
    weights = block_diag(*errors.inverse_roots).T
    dense = weights @ (relative.reshape(weights.shape) + couplings.T @ couplings) @ weights.T

    px = Spectrum.of(SpectrumSource(patchy, model, "jackknife", p1d_covariance="gaussian"))
    kept = px.measured.ravel()
    scale = np.outer(px.error[px.measured], px.error[px.measured])
    np.testing.assert_allclose(px.covariance / scale, dense[np.ix_(kept, kept)] / scale, atol=1e-4)


def test_a_null_test_allows_for_patchy_power(forests, patch, measure_patch, model):
    """The halves' amplitudes differ by the sum of two such variances."""
    ordered = sorted(forests, key=lambda forest: forest.ra)
    halves = [measure_patch(half) for half in (ordered[:65], ordered[65:])]

    def error(scatter):
        patchy = [with_patchy_power(half, model, scatter) for half in halves]
        return split_test(patch, patchy, "jackknife", model, interleaved=False)[-1].error

    assert np.sqrt(error(3) ** 2 - error(0) ** 2) == pytest.approx(3 * np.sqrt(2 / 12), rel=0.25)
