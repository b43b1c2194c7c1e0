"""The bins that are chosen for a survey."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import pdist
from scipy.special import j1

from lyapx.maths import bin_choice
from lyapx.maths.bands import PAPER_THETA, PAPER_Z, Bands, hats
from lyapx.maths.forest import Forest

SQUARE_DEGREE = np.radians(1) ** 2


def forest(pixel, sigma):
    wavelength = 4000 * np.exp(np.arange(50) * pixel / 299792.458)
    return Forest(1, 0.0, 0.0, 2.5, wavelength, np.zeros(50), np.ones(50), resolution=sigma)


def disc(count, radius, seed=0):
    rng = np.random.default_rng(seed)
    distance, angle = radius * np.sqrt(rng.uniform(size=count)), rng.uniform(0, 2 * np.pi, count)
    return distance * np.cos(angle), distance * np.sin(angle)


def test_z_nodes_are_the_papers_and_span_the_range():
    assert bin_choice.z_nodes(2.2, 2.7) == pytest.approx(PAPER_Z[1:5])


def test_k_par_stops_where_the_resolution_has_left_a_tenth():
    expected = brentq(lambda k: np.exp(-((80 * k) ** 2)) * np.sinc(69 * k / 2 / np.pi) ** 2 - 0.1, 0, 0.04)
    # One odd forest does not decide.
    assert (
        0.96 * expected < bin_choice.highest_k_par([forest(69, 80), forest(69, 80), forest(69, 9)]) < expected
    )


def test_k_par_stops_below_the_nyquist_frequency_of_sharp_spectra():
    assert 0.76 < bin_choice.highest_k_par([forest(200, 0)]) * 200 / np.pi <= 0.8
    assert bin_choice.highest_k_par([forest(10, 3)]) == pytest.approx(bin_choice.HIGHEST_K_PAR)


@pytest.mark.parametrize(("count", "bao"), [(100, False), (1e4, False), (1e6, True)])
@pytest.mark.parametrize("k_max", [1e-4, 0.0009, 0.004, 0.02])
def test_k_par_nodes_come_close_to_the_limit(count, bao, k_max):
    nodes = bin_choice.k_par_nodes(k_max, count, bao=bao)
    assert nodes[0] == 0 and np.all(np.diff(nodes) > 0) and 0.66 * k_max < nodes[-1] <= k_max


def test_pairs_are_counted_and_predicted_as_a_double_loop_finds():
    ra, dec = disc(2000, 0.02)
    theta = np.array([0.002, 0.01, 0.03, 0.05])
    expected = np.sum(pdist(np.c_[ra, dec])[:, None] <= theta, axis=0)
    assert bin_choice.counted_pairs(ra, dec)(theta) == pytest.approx(expected, rel=1e-3)
    assert bin_choice.counted_pairs(ra, dec, most_centres=700)(theta) == pytest.approx(expected, rel=0.03)
    assert bin_choice.pairs_in_disc(2000, np.pi * 0.02**2)(theta) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("count", "radius", "fields"), [(60, 0.03, 1), (240, 0.004, 1), (50, 0.001, 2)])
def test_no_theta_bin_is_short_of_pairs(count, radius, fields):
    ra, dec = np.concatenate(
        [np.add(disc(count, radius, i), [[0.02 * i], [0]]) for i in range(fields)], axis=1
    )
    edges = bin_choice.theta_edges(bin_choice.counted_pairs(ra, dec), len(ra), bao=False)
    separations = pdist(np.c_[ra, dec])
    assert len(edges) > 4 and np.histogram(separations, edges)[0].min() >= bin_choice.FEWEST_PAIRS
    assert np.sum((separations > edges[-1]) & (separations < 0.04)) < bin_choice.FEWEST_PAIRS


def test_a_survey_with_no_close_pairs_measures_p1d_alone():
    pairs = bin_choice.counted_pairs(np.arange(6.0), np.zeros(6))
    assert bin_choice.theta_edges(pairs, 6, bao=False).tolist() == [0]
    assert len(bin_choice.k_perp_nodes(np.zeros(1))) == 2


@pytest.mark.parametrize(
    ("count", "density", "expected"),
    [(134_386, 15, True), (820_000, 60, True), (5000, 60, False), (40_000, 1, False), (40_000, 1e5, False)],
)
def test_only_a_large_and_wide_survey_gets_the_bao_bins(count, density, expected):
    pairs = bin_choice.pairs_in_disc(count, count / density * SQUARE_DEGREE)
    assert bin_choice.sees_bao(count, pairs) is expected
    if expected:
        assert bin_choice.theta_edges(pairs, count, bao=True) == pytest.approx(bin_choice.BAO_THETA)


def worst_degeneracy(edges, nodes):
    """The largest factor by which freeing the other k⊥ bands inflates the error of one, for white noise."""
    k = np.linspace(0, 2 * nodes[-1], 40_000)
    annuli = np.diff(edges[:, None] * j1(np.outer(edges, k)), axis=0) / np.sqrt(np.diff(edges**2))[:, None]
    design = annuli @ hats(nodes, k).T
    design /= np.linalg.norm(design, axis=0)
    _, singular, vectors = np.linalg.svd(design)
    return np.sqrt(np.sum((vectors / singular[:, None]) ** 2, axis=0)).max()


@pytest.mark.parametrize("edges", [bin_choice.BAO_THETA, PAPER_THETA, np.r_[0, np.geomspace(0.003, 0.04, 7)]])
def test_the_theta_bins_resolve_the_k_perp_nodes(edges):
    nodes = bin_choice.k_perp_nodes(edges)
    assert len(edges) / 2 < len(nodes) < len(edges)
    assert worst_degeneracy(edges, nodes) < 5
    assert worst_degeneracy(edges, nodes / 2) > 20


def test_z_nodes_are_thinned_only_if_the_likelihood_would_be_too_large():
    k_par, edges = bin_choice.k_par_nodes(0.03, 1e6, bao=True), bin_choice.BAO_THETA
    k_perp = bin_choice.k_perp_nodes(edges)
    assert bin_choice.affordable_z(PAPER_Z, k_par, edges, k_perp) is PAPER_Z
    wide = bin_choice.z_nodes(1.8, 6)
    z = bin_choice.affordable_z(wide, k_par, edges, k_perp)
    assert z[[0, -1]] == pytest.approx(wide[[0, -1]])
    assert 0.8 < len(z) * Bands(z, k_par).counts_with_signal(edges).sum() / bin_choice.MOST_BANDS <= 1
