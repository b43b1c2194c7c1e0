"""The model's terms against forests that really hold them, through the estimator and its window.

A clean field is shifted, filtered or badly observed, and the estimator's exact mean (expected_gradient.py)
is compared with the prediction. Only the change is compared, so a misfit is a fraction of the term itself.
"""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from expected_gradient import STEP, Field, Part, expected_p1d, expected_pairs, with_gradient
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

import lyapx
from lyapx.maths.bands import P1D_ROW, PAPER_K_PAR, Bands
from lyapx.maths.estimator import driver
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.mocks import DESI, InventedSurvey

C = 299792.458
# A narrower range would not resolve the paper's lowest k∥ nodes.
BANDS = Bands(np.array([2.1, 2.55]), PAPER_K_PAR)
EDGES = np.array([0, 1e-3, 5e-3, 0.012])
# Copies of the field have the forest's own β and evolution.
LIKE_THE_FOREST = {"metal_beta": 1.4, "metal_evolution": 2.9, "hcd_beta": 1.4, "hcd_length": 6.0}
FOREST = lyapx.flux_model(bias=-0.12, **LIKE_THE_FOREST)
LINEAR = lyapx.flux_model(bias=-0.12, nonlinear="none", **LIKE_THE_FOREST)
LINES = {
    "si3_bias": 1206.5,
    "si2_1190_bias": 1190.4158,
    "si2_1193_bias": 1193.2897,
    "si2_1260_bias": 1260.4221,
}
TERMS = {
    "Si III": {"si3_bias": -0.02},
    "Si II 1260": {"si2_1260_bias": -0.02},
    "silicon": {"si3_bias": -0.02, "si2_1190_bias": -0.03, "si2_1193_bias": -0.015, "si2_1260_bias": -0.025},
    "HCDs": {"hcd_bias": -0.05},
}


def gas(z, k_perp, k_par):
    """The linear field, smoothed over 0.1 Mpc as the metals' is."""
    rate, distance = LINEAR.cosmology.hubble(z) / (1 + z), LINEAR.cosmology.comoving_distance(z)
    return LINEAR(z, k_perp, k_par) * np.exp(-(0.07**2) * ((k_perp / distance) ** 2 + (k_par * rate) ** 2))


def absorbing(field, hcd_bias=0.0, **lines):
    """The field, as seen in forests that also hold shifted copies of it, and one with Lorentzian wings."""
    z = np.expm1(field.v / C)[:, None]
    width = 6.0 * FOREST.cosmology.hubble(z) / (1 + z)
    wings = STEP / np.pi * width / (width**2 + (field.v[:, None] - field.v) ** 2)

    def response(forest):
        total = field.response(forest)
        if hcd_bias:
            total = total + hcd_bias / FOREST.bias * total @ wings
        for key, bias in lines.items():
            of_gas = forest.velocity + C * np.log(1215.67 / LINES[key])
            total = total + bias / FOREST.bias * field.resolution(of_gas, forest.resolution)
        return total

    changed = copy(field)
    changed.response = response
    return changed


def misfit(measurement, found, predicted, *, k_min=1e-4):
    """|found − predicted| / |found|, for a change of the gradient and one of the bands.

    The lengths are √χ² of the bands from k_min up, with the others and the last one marginalised.
    """
    bands, fisher = measurement.bands, measurement.fisher
    is_low = np.tile(bands.k_par < k_min, len(bands.z))

    def chi2(gradient):
        total = 0.0
        for row, n_k in enumerate(measurement.n_bands):
            free = is_low | ~bands.first(n_k - 1)
            own, of_free = gradient[row], gradient[row, free]
            total += own @ measurement.inverse_fisher[0][row] @ own
            total -= of_free @ pseudo_inverse(fisher[row][np.ix_(free, free)])[0] @ of_free
        return total

    return np.sqrt(chi2(found - np.einsum("tab,tb->ta", fisher, predicted)) / chi2(found))


def change(measurement, **parameters):
    predictor = Predictor(measurement)
    return predictor(FOREST.updated(**parameters)) - predictor(FOREST)


def check_term(measurement, found, parameters, *, limit=0.04, wrong_factors=(0, -1, 1.15)):
    """The term matches to `limit`, and would not if it were off, reversed, or 15% too strong."""
    for factor in (1, *wrong_factors):
        predicted = change(measurement, **{key: factor * value for key, value in parameters.items()})
        assert (misfit(measurement, found, predicted) < limit) == (factor == 1), factor


@pytest.fixture(scope="module")
def forests():
    recipe = replace(DESI, forests=2, z_quasar=(2.5, 2.7), noise=0.3, noise_spread=0.3, resolution=(55, 60))
    return InventedSurvey(recipe, 1).load(np.arange(2))


@pytest.fixture(scope="module")
def basis():
    return decompose(BANDS, PRESETS["default"])


@pytest.fixture(scope="module")
def fields():
    """The clean field that each of TERMS copies, with room for the largest shift."""
    of_metals, of_hcds = (Field([Part(p3d)], BANDS, EDGES, margin=12_000) for p3d in (gas, FOREST))
    return {name: of_hcds if name == "HCDs" else of_metals for name in TERMS}


@pytest.fixture(scope="module")
def pairs(forests, fields, basis):
    """A measurement, and its gradient by term, for the two clean fields, and for the example."""
    sources = {name: absorbing(fields[name], **keys) for name, keys in TERMS.items()}
    sources |= {"gas": fields["Si III"], "forest": fields["HCDs"]}
    sources["example"] = absorbing(fields["HCDs"], hcd_bias=-0.04, si3_bias=-0.02)
    measurement = expected_pairs(
        sources.values(), forests, BANDS, EDGES, np.arange(1, len(EDGES)), basis=basis
    )
    return measurement, dict(zip(sources, measurement.realisations, strict=True))


@pytest.fixture(scope="module")
def p1d_of(forests, basis):
    return lambda covariance: expected_p1d(covariance, forests, BANDS, basis=basis)


@pytest.fixture(scope="module")
def clean_p1d(fields, p1d_of):
    return p1d_of(fields["HCDs"].own)


@pytest.mark.parametrize("name", TERMS)
def test_px_of_a_shifted_or_filtered_field(pairs, name):
    measurement, gradients = pairs
    found = gradients[name] - gradients["forest" if name == "HCDs" else "gas"]
    check_term(measurement, found, TERMS[name], limit=0.01)


@pytest.mark.parametrize("name", ["silicon", "HCDs"])
def test_p1d_of_a_shifted_or_filtered_field(fields, p1d_of, name):
    clean, changed = p1d_of(fields[name].own), p1d_of(absorbing(fields[name], **TERMS[name]).own)
    check_term(clean, changed.gradient - clean.gradient, TERMS[name], limit=0.01)


def test_si_ii_1260_is_not_aliased_on_the_papers_bins(pairs):
    measurement, gradients = pairs
    found, predictor = gradients["Si II 1260"] - gradients["gas"], Predictor(measurement)
    metal = FOREST.updated(**TERMS["Si II 1260"])
    sampled = predictor(metal(*predictor.grid)) - predictor(FOREST)
    assert misfit(measurement, found, predictor(metal) - predictor(FOREST), k_min=0.005) < 0.05
    assert misfit(measurement, found, sampled, k_min=0.005) > 0.3


def test_absorbers_and_strong_si_iii_bias_only_a_model_that_lacks_them(pairs):
    measurement, gradients = pairs
    copies = 1e5
    survey = replace(
        with_gradient(measurement, copies * gradients["example"]), fisher=copies * measurement.fisher
    )
    px = lyapx.Spectrum.of(SpectrumSource(survey, FOREST.updated(bias=-0.14), "fisher"))
    px = px.without_p1d().without_zero_modes().cut(0.005)
    assert lyapx.fit(px, "bias beta").model.bias < -0.145
    # These absorbers correlate with Si III, which the model leaves out. The nuisances absorb that.
    complete = lyapx.fit(px, "bias beta hcd_bias si3_bias").model
    assert complete.bias == pytest.approx(-0.12, abs=0.002)


def test_a_resolution_that_is_really_wrong(fields, p1d_of, clean_p1d):
    def covariance(forest):
        pixel = C * 0.8 / forest.wavelength
        sharper = np.sqrt(forest.resolution**2 - 2 * 0.02 * pixel**2)
        return fields["HCDs"].own(replace(forest, resolution=sharper))

    found = p1d_of(covariance).gradient - clean_p1d.gradient
    check_term(clean_p1d, found, {"p1d_resolution": 0.02})


def test_a_noise_that_is_really_wrong(fields, p1d_of, clean_p1d):
    def covariance(forest):
        return fields["HCDs"].own(forest) + np.diag(np.where(forest.usable, 0.1 * forest.noise, 0))

    found = p1d_of(covariance).gradient - clean_p1d.gradient
    check_term(clean_p1d, found, {"p1d_noise": 0.1})


def test_a_continuum_that_is_really_wrong(fields, p1d_of, clean_p1d):
    """Lines of σ = 2000 km/s every 500 km/s, with random equivalent widths. Their power is ⟨W²⟩ / spacing."""
    spacing, rms_width = 500.0, 100.0

    def covariance(forest):
        centres = np.arange(forest.velocity[0] - 1e4, forest.velocity[-1] + 1e4, spacing)
        x = (forest.velocity[:, None] - centres) / 2000
        lines = rms_width * np.exp(-(x**2) / 2) / (2000 * np.sqrt(2 * np.pi))
        return fields["HCDs"].own(forest) + lines @ lines.T

    found = p1d_of(covariance).gradient - clean_p1d.gradient
    check_term(clean_p1d, found, {"p1d_continuum": rms_width**2 / spacing})


@pytest.fixture(scope="module")
def peak(forests):
    """A measurement around the BAO peak, and the change of its gradient if ξ is stretched or blurred."""
    bands = Bands(BANDS.z, np.linspace(0, 0.003, 16))
    edges = np.array([0, 0.004, 0.012, 0.02, 0.024, 0.027, 0.03, 0.034])
    clean = Field([Part(FOREST)], bands, edges)

    # ξ(Δv, θ) = ξ_template(1.03 Δv, 0.96 θ).
    stretched = Field([Part(FOREST)], bands, 0.96 * edges)
    lags = np.arange(len(clean.v))
    stretched.by_lag = CubicSpline(lags, stretched.by_lag, axis=2)(np.minimum(1.03 * lags, lags[-1]))

    # The peak alone is blurred along the line of sight, by 6 Mpc/h at the middle redshift.
    blurred = Field([Part(FOREST.without_wiggles())], bands, edges)
    sigma = 6.0 * FOREST.cosmology.hubble(2.35) / 3.35 / STEP
    blurred.by_lag = blurred.by_lag + gaussian_filter1d(clean.by_lag - blurred.by_lag, sigma, mode="mirror")

    rows = np.arange(1, len(edges))
    measurement = expected_pairs([clean, stretched, blurred], forests, bands, edges, rows)
    return measurement, measurement.realisations[1:] - measurement.realisations[0]


def test_the_scales_stretch_the_correlation_function(peak):
    measurement, (found, _) = peak

    def misfit_of(par, perp):
        scales = {"alpha_full": np.sqrt(par * perp), "phi_full": perp / par}
        return misfit(measurement, found, change(measurement, **scales))

    assert misfit_of(1.03, 0.96) < 0.006
    for wrong in ((0.96, 1.03), (1 / 1.03, 1 / 0.96), (1.03, 1.0), (1.0, 0.96)):
        assert misfit_of(*wrong) > 0.2


def test_damping_blurs_the_peak_of_the_correlation_function(peak):
    measurement, (_, found) = peak
    check_term(measurement, found, {"sigma_par": 6.0}, wrong_factors=(0, 0.85, 1.15))
    assert misfit(measurement, found, change(measurement, sigma_perp=6.0)) > 0.5


@pytest.mark.slow
def test_the_sky_residual_of_a_petals_own_fibres(shared):
    """The petal's fibres share white noise, which is added to their pixels. Other quasars surround them.

    T(θ) counts pairs from each fibre, so twice if both are on the petal, where the estimator counts them
    once. The others make up for that with half the density, and are not paired with each other.
    """
    table = np.radians(np.loadtxt(shared / "data/desi_petal/desi-positioners.csv", delimiter=",", skiprows=1))
    fibres, edges = table[:, :2], np.array([0, 0.004, 0.008, 0.012, 0.016])
    tree = KDTree(fibres)
    pitch = np.median(tree.query(fibres, k=2)[0][:, 1])
    step = pitch * 3**0.25  # a square cell with the area of two of the fibres' hexagons
    grid = np.mgrid[-0.02:0.05:step, -0.02:0.04:step].reshape(2, -1).T
    distance, nearest = tree.query(grid)
    others = grid[(distance > table[nearest, 2]) & (distance < edges[-1])]

    # Each realisation is a spike in one pixel, so that their sum is the mean for a white power of 1 km/s.
    n_pixels, pixel = 40, 100.0
    spikes = np.eye(n_pixels) / np.sqrt(pixel)
    blank = lyapx.Forest(
        id=0,
        ra=0.0,
        dec=0.0,
        z_quasar=2.5,
        wavelength=1215.67 * 3.28 * np.exp(pixel * np.arange(n_pixels) / C),
        delta=np.zeros_like(spikes),
        noise=np.full(n_pixels, 0.1),
        resolution=90.0,
    )
    survey = [replace(blank, id=2 + i, ra=1 + x, dec=y, delta=spikes) for i, (x, y) in enumerate(fibres)]
    survey += [replace(blank, id=1, ra=1 + x, dec=y) for x, y in others]
    bands = Bands(np.array([2.27, 2.33]), np.linspace(0, 0.015, 6))
    measurement = driver.measure(
        survey, bands, edges, limit_k=False, max_chi2=np.inf, regions=1, exposure_pairs=False
    )
    found = measurement.realisations.sum(axis=0)
    # The surrounding quasars have none of the noise, so P1D is left out.
    fisher = measurement.fisher.copy()
    fisher[P1D_ROW] = 0.0
    check_term(replace(measurement, fisher=fisher), found, {"sky_amplitude": 1.0})
