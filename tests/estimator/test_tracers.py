"""The tracer × forest sums, against a loop over pairs in pixel space, closed forms, and each other."""

import logging
from dataclasses import replace
from functools import cache

import dense
import numpy as np
import pytest
from dense_forests import BANDS, THETA, basis, make_forests, p1d, reference
from scipy.integrate import trapezoid

from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.local.checks import LARGEST_ERROR, shift_in_sigma
from lyapx.maths.estimator.tracers import estimator
from lyapx.maths.estimator.tracers.pairs import TracerOptions
from lyapx.maths.forest import Forest
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.linalg import reciprocal, scaled_eigh
from lyapx.maths.tracers import Tracers

KEEP_MEAN = TracerOptions(remove_mean="no")


def catalogue(rows):
    ra, dec, z, weight, ids = np.transpose(rows)
    return Tracers(ra=ra, dec=dec, z=z, weight=weight, id=ids.astype(int))


def few_tracers():
    """Some beyond the z nodes and the last θ edge, one on a forest, and one with a forest's id."""
    rng = np.random.default_rng(4)
    rows = [
        (rng.normal(0, 0.012) % (2 * np.pi), rng.normal(0.3, 0.006), z, rng.uniform(0.3, 2), -1)
        for z in np.r_[rng.uniform(2.17, 2.45, 14), 2.2, 2.42]
    ]
    return [*rows, (0.0005, 0.3, 2.25, 1.0, -1), (0.02, 0.3, 2.3, 1.0, -1), (0.0012, 0.301, 2.33, 1.5, 1)]


def fast(
    forests, rows, preset="default", *, fisher=None, options=KEEP_MEAN, limit_k=False, theta=THETA, **more
):
    accuracy = replace(PRESETS[preset], fisher=fisher or PRESETS[preset].fisher)
    return measure(
        forests,
        BANDS,
        theta,
        p1d=p1d,
        accuracy=accuracy,
        basis=basis(preset),
        limit_k=limit_k,
        tracers=catalogue(rows),
        tracer_options=options,
        **more,
    ).tracers


@cache
def plain():
    return dense.DenseTracers(reference(), BANDS.k_par)


def worst_errors(result, gradient, fisher, only=True):
    """Each part is judged as a spectrum of its own would be."""
    information = np.einsum("taa->ta", fisher).reshape(result.shape)
    judged = information > 0.02 * information.max(axis=2, keepdims=True)
    scale = np.where(judged, reciprocal(np.sqrt(information)), 0).reshape(gradient.shape) * only
    return (
        np.abs((result.gradient - gradient) * scale).max(),
        np.abs((result.fisher - fisher) * scale[:, :, None] * scale[:, None, :]).max(),
    )


@pytest.mark.parametrize(
    ("kind", "order", "noise"),
    [
        ("log", 0, 0.3),
        ("log", None, 0.02),
        ("linear", 1, 1.2),
        ("per pixel", 1, 0.1),
        ("matrix", 2, 0.1),
        ("templates", 1, 0.3),
    ],
)
def test_the_sums_match_a_loop_over_pairs(kind, order, noise):
    forests, rows = make_forests(kind, order, noise), few_tracers()
    counts, gradient, fisher = plain().sums(forests, rows, THETA)
    assert counts.min() > 1 and counts.sum() < len(forests) * len(rows)
    for preset, limits in {"default": (0.012, 0.005), "exact": (0.006, 0.003)}.items():
        result = fast(forests, rows, preset)
        assert result.n_pairs.tolist() == counts.tolist()
        errors = worst_errors(result, gradient, fisher)
        assert errors[0] <= limits[0] and errors[1] <= limits[1], (preset, errors)


def test_a_cubic_continuum_on_short_forests_limits_only_the_lowest_band():
    """Of the band at k∥ = 0 it leaves just the kinks of the z hats, which no grid holds whole."""
    forests, rows = make_forests("per pixel", 3, 0.1), few_tracers()
    _, gradient, fisher = plain().sums(forests, rows, THETA)
    result = fast(forests, rows)
    above = np.tile(BANDS.k_par > 0, 2 * len(BANDS.z))
    assert max(worst_errors(result, gradient, fisher, only=above)) < 0.02
    assert max(worst_errors(result, gradient, fisher, only=~above)) < 0.03


def test_wide_bins_on_a_coarse_grid_keep_their_bands():
    forests, rows = make_forests("log"), few_tracers()
    result = fast(forests, rows, limit_k=True)
    assert result.n_bands.tolist() == [8, 8, 5]
    kept = np.array([np.tile(BANDS.first(n_k), 2) for n_k in result.n_bands])
    _, gradient, fisher = plain().sums(forests, rows, THETA)
    assert max(worst_errors(result, gradient * kept, fisher * kept[:, :, None] * kept[:, None, :])) < 0.02
    assert np.isnan(result.power[2, :, :, 5:]).all() and not result.gradient[~kept].any()


def test_pairs_near_the_forests_own_quasar_can_be_left_out():
    forests = [replace(forest, z_quasar=2.4) for forest in make_forests("log")[:1]]
    near_in_both, near_in_angle, near_in_z = (0.001, 0.3, 2.39), (0.001, 0.3, 2.3), (0.0, 0.31, 2.39)
    rows = [(*place, 1.0, -1) for place in (near_in_both, near_in_angle, near_in_z)]
    cut = fast(forests, rows, options=replace(KEEP_MEAN, own_quasar_angle=0.006, own_quasar_velocity=4000))
    assert fast(forests, rows).n_pairs.tolist() == [2, 1, 0]
    np.testing.assert_array_equal(cut.gradient, fast(forests, rows[1:]).gradient)


def test_the_scale_of_the_weights_changes_neither_the_power_nor_its_error():
    forests, rows = make_forests("log"), few_tracers()
    one, other = fast(forests, rows), fast(forests, [(*row[:3], 64 * row[3], row[4]) for row in rows])
    np.testing.assert_allclose(other.power, one.power, rtol=1e-6)
    np.testing.assert_allclose(other.error, one.error, rtol=1e-6)


@pytest.mark.parametrize(
    ("rows", "theta", "message"),
    [
        ([(0.001, 0.3, 3.0, 1.0, -1)], THETA, "between z = 2.2 and 2.42"),
        ([(2.0, 0.3, 2.3, 1.0, -1)], THETA, "no tracer lies within"),
        ([(0.001, 0.3, 2.3, 1.0, -1)], THETA[:1], "one or more θ bins"),
    ],
)
def test_a_catalogue_with_no_pairs_is_refused(rows, theta, message):
    with pytest.raises(LyapxError, match=message):
        fast(make_forests("log"), rows, theta=theta)


# Larger surveys, of forests that are made by hand.

WIDE = Bands(np.array([2.1, 2.3, 2.5]), np.array([0, 5e-4, 1e-3, 1.6e-3, 2.3e-3, 3.2e-3, 4.4e-3, 6e-3]))
EDGES = np.array([0, 0.002, 0.006, 0.015])


@cache
def empty_survey(n=260):
    """Forests of uneven length and noise with δ = 0, and 1.5 tracers for each."""
    rng, forests = np.random.default_rng(8), []
    for index in range(n):
        wavelength = 10 ** (2e-4 * (rng.integers(17860, 18030) + np.arange(rng.integers(110, 200))))
        noise = np.full(len(wavelength), 0.1 * np.exp(rng.normal()))
        noise[rng.integers(5, len(noise) - 20) :][: rng.integers(12)] = np.inf
        ra, dec = rng.uniform(0, 0.05, 2)
        forests.append(
            Forest(index + 1, ra, dec, 3.0, wavelength, np.zeros(len(noise)), noise, 60.0, continuum_order=1)
        )
    m = 3 * n // 2
    places = np.c_[rng.uniform(0, 0.05, (m, 2)), rng.triangular(2.1, 2.2, 2.5, m)]
    return forests, catalogue(np.c_[places, np.ones(m), np.zeros(m)])


def wide(forests, tracers, fisher, options=KEEP_MEAN, **more):
    accuracy = replace(PRESETS["default"], fisher=fisher)
    return measure(
        forests, WIDE, EDGES, accuracy=accuracy, tracers=tracers, tracer_options=options, **more
    ).tracers


def typical_power(z, k_perp, k_par):
    """It makes a Px of −200 km/s at small θ and k∥, as quasars do."""
    return -200 * 4 * np.pi * 0.002**2 * np.exp(-((k_perp * 0.002) ** 2) - (k_par / 0.004) ** 2) + 0 * z


@pytest.fixture(scope="module")
def both_ways():
    forests, tracers = empty_survey()
    rng = np.random.default_rng(9)
    forests = [replace(forest, delta=rng.normal(0, 0.4, len(forest.delta))) for forest in forests]
    return {how: wide(forests, tracers, how, tracer_signal=typical_power) for how in ("pairwise", "local")}


def test_local_weights_give_the_pairwise_likelihood(both_ways):
    local, pairwise = both_ways["local"], both_ways["pairwise"]
    assert pairwise.is_pairwise.all() and not local.is_pairwise.any()
    np.testing.assert_allclose(local.gradient, pairwise.gradient, atol=1e-5 * np.abs(pairwise.gradient).max())
    shape = np.r_[np.tile(np.exp(-((WIDE.k_par / 0.004) ** 2)), 3), np.zeros(WIDE.size)]
    for theta_bin, amplitude in enumerate([-180, -70, -2]):
        ours, exact = local.fisher[theta_bin], pairwise.fisher[theta_bin]
        assert shift_in_sigma(ours, exact, amplitude * shape) < LARGEST_ERROR
        # The gradient's true variance, in the directions in which the local matrix says that it is 1.
        scale, values, vectors = scaled_eigh(ours)
        whitening = vectors * reciprocal(scale)[:, None] / np.sqrt(values)
        assert np.trace(whitening.T @ exact @ whitening) / len(values) == pytest.approx(1, abs=0.05)


def test_the_regions_add_up_to_the_whole(both_ways):
    for result in both_ways.values():
        np.testing.assert_allclose(result.region_gradient.sum(axis=0), result.gradient, atol=1e-9)
        np.testing.assert_allclose(result.region_information.sum(axis=0), np.einsum("taa->ta", result.fisher))


def test_auto_sums_the_sparse_bins_pairwise_and_records_what_local_weights_would_do(both_ways, monkeypatch):
    pairwise = both_ways["pairwise"]
    monkeypatch.setattr(estimator, "MOST_PAIRWISE_PAIRS", pairwise.n_pairs[0] + 10)
    result = wide(*empty_survey(), "auto", tracer_signal=typical_power)
    assert result.is_pairwise.tolist() == [True, False, False]
    np.testing.assert_allclose(result.fisher[0], pairwise.fisher[0], rtol=1e-10)
    assert 0 < result.fisher_error[0] < LARGEST_ERROR and np.isnan(result.fisher_error[1:]).all()
    assert 0 < both_ways["local"].fisher_error[0] < LARGEST_ERROR


@pytest.mark.parametrize("fisher", ["pairwise", "local"])
def test_a_trough_beside_each_tracer_gives_its_fourier_transform(fisher):
    """ξ = −A exp(−(Δv − d)²/2s²) has Px = −A s √2π exp(−k²s²/2 − ikd), in the convention of the bands."""
    depth, width, displacement = 0.3, 400.0, -250.0
    forests, tracers = empty_survey()
    # Each forest gets one tracer of its own, far from all others, at a typical redshift.
    forests = [replace(forest, ra=0.02 * index) for index, forest in enumerate(forests)]
    tracers = replace(tracers.where(np.arange(len(forests))), ra=0.02 * np.arange(len(forests)) + 0.001)
    tracers = replace(tracers, dec=np.array([forest.dec for forest in forests]))
    observed = []
    for forest, velocity in zip(forests, tracers.velocity, strict=True):
        blurred = np.sqrt(width**2 + 60**2 + 138**2 / 12)
        trough = np.exp(-0.5 * ((forest.velocity - velocity - displacement) / blurred) ** 2)
        observed.append(replace(forest, delta=-depth * width / blurred * trough))
    result = wide(observed, tracers, fisher)

    def px(k):
        return -depth * width * np.sqrt(2 * np.pi) * np.exp(-0.5 * (k * width) ** 2 - 1j * k * displacement)

    k = np.linspace(0, 0.03, 3001)
    xi = trapezoid(px(k).real * np.cos(k * displacement) - px(k).imag * np.sin(k * displacement), k) / np.pi
    assert xi == pytest.approx(-depth)
    expected = result.window.project(np.tile(px(result.window.k), (len(result.window.z), 1)))
    residual = (result.power[0] - expected.reshape(result.shape[1:])) / result.error[0]
    assert np.sqrt(np.mean(residual**2)) < (0.03 if fisher == "pairwise" else LARGEST_ERROR)
    if fisher == "pairwise":
        # With no window at all, the bands are still near the transform at their nodes.
        np.testing.assert_allclose(result.power[0, 0, 1, 2:-1], px(WIDE.k_par).real[2:-1], atol=12)
        np.testing.assert_allclose(result.power[0, 1, 1, 2:-1], px(WIDE.k_par).imag[2:-1], atol=12)
        assert px(WIDE.k_par).imag.min() < -60


@pytest.mark.parametrize("fisher", ["auto", "local"])
def test_a_mean_delta_does_not_leak_in_through_the_redshift_distribution(fisher, caplog):
    forests, tracers = empty_survey()
    # Half of the tracers crowd at one redshift, where every spectrum has the same dip.
    crowded = np.where(np.arange(len(tracers)) % 2, tracers.z, 2.27 + (tracers.z - 2.27) / 100)
    tracers = replace(tracers, z=crowded)
    dip = [
        replace(f, delta=-0.4 * np.exp(-0.5 * ((f.wavelength - 1215.67 * 3.27) / 8) ** 2)) for f in forests
    ]

    def chi2(result):
        return np.einsum("ta,tab,tb->", result.gradient, result.inverse_fisher[0], result.gradient)

    leaking = wide(dip, tracers, fisher)
    with caplog.at_level(logging.INFO, "lyapx"):
        cleaned = wide(dip, tracers, fisher, TracerOptions())
    assert "the forests have a mean δ" in caplog.text
    assert chi2(leaking) > 1000 and chi2(cleaned) < 0.005 * chi2(leaking)
    np.testing.assert_allclose(cleaned.mean_share, cleaned.n_pairs / len(forests) / len(tracers), rtol=0.15)
    np.testing.assert_allclose(cleaned.region_gradient.sum(axis=0), cleaned.gradient, atol=1e-9)
    assert not leaking.mean_share.any()


def test_a_power_that_is_the_same_at_every_angle_goes_with_the_mean():
    """Four fifths of the pairs lie beyond the last bin, and they too are in the mean."""
    forests, tracers = empty_survey()
    measured = measure(
        forests[:100], WIDE, EDGES, tracers=tracers, tracer_options=TracerOptions(remove_mean="yes")
    )
    assert measured.tracers.mean_share.sum() < 0.25

    def everywhere_one(z, k_perp, k_par):
        return 4 * np.pi * np.exp(-(k_perp**2)) + 0 * (z + k_par)

    assert np.abs(Predictor(measured).tracers(everywhere_one)).max() < 0.03
