"""The terms that have no P3D: the sky residual, and those of P1D alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from synthetic import BANDS, EDGES, synthetic

import lyapx
from lyapx.errors import LyapxError
from lyapx.maths.bands import Bands
from lyapx.maths.estimator import driver
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.theory.terms.sky import shared_fraction

C = 299792.458
CLEAN = lyapx.flux_model()
NOTHING = CLEAN.updated(bias=0.0)
DEGREES = np.array([0.05, 0.15, 0.3, 0.55, 0.8, 1.2, 2.0, 3.1])


def still_inside(points, is_inside, rng):
    """The share of points that stay in a field when each moves by each of DEGREES in a random direction."""
    step = np.exp(2j * np.pi * rng.random(len(points)))
    return np.array([is_inside(points + distance * step).mean() for distance in DEGREES])


def test_a_plate_overlaps_itself_as_two_discs_do():
    x = np.minimum(DEGREES / 2.98, 1)
    expected = 2 / np.pi * (np.arccos(x) - x * np.sqrt(1 - x**2))
    assert shared_fraction("sdss_plate", np.radians(DEGREES)) == pytest.approx(expected, abs=1e-4)


def test_half_a_plate_matches_random_pairs():
    def is_inside(points):
        return (np.abs(points) < 1.49) & (points.imag > 0)

    rng = np.random.default_rng(1)
    points = rng.uniform(-1.5, 1.5, (400_000, 2)) @ [1, 1j]
    expected = still_inside(points[is_inside(points)], is_inside, rng)
    assert shared_fraction("sdss_half_plate", np.radians(DEGREES)) == pytest.approx(expected, abs=0.005)


def test_a_petal_matches_the_reach_of_desis_own_fibres(shared):
    table = np.loadtxt(shared / "data" / "desi_petal" / "desi-positioners.csv", delimiter=",", skiprows=1)
    tree = KDTree(table[:, :2])

    def is_inside(points):
        distance, nearest = tree.query(np.c_[points.real, points.imag])
        return distance < table[nearest, 2]

    rng = np.random.default_rng(1)
    points = rng.uniform(-0.1, 1.7, (200_000, 2)) @ [1, 1j]
    expected = still_inside(points[is_inside(points)], is_inside, rng)
    found = shared_fraction("desi_petal", np.radians(DEGREES))
    # Gaps between the fibres and a scalloped edge lower the real T at once, which only rescales A.
    assert found[0] == pytest.approx(expected[0], rel=0.02)
    assert found / found[0] == pytest.approx(expected / expected[0], abs=0.01)


@pytest.fixture(scope="module")
def white():
    """A measurement, and the exact mean bands of a white power of 1 km/s in the pixels of all its forests.

    Realisation i is a spike in pixel i. The gradient is quadratic, so their sum is its mean for white noise.
    """
    velocity = C * np.log(3.2) + 69.0 * np.arange(200)
    spikes = np.vstack([np.zeros(200), np.eye(200) / np.sqrt(69.0)])
    forests = [
        lyapx.Forest(
            id=index,
            ra=1 + 2e-5 * index,
            dec=0.0,
            z_quasar=2.5,
            wavelength=1215.67 * np.exp(velocity / C),
            delta=spikes,
            noise=np.full(200, 0.1),
            resolution=sigma,
        )
        for index, sigma in enumerate(np.linspace(55, 75, 12))
    ]
    bands = Bands(np.array([2.19, 2.36]), np.linspace(0, 0.024, 13))
    measurement = driver.measure(forests, bands, np.array([0, 4e-4]), limit_k=False, max_chi2=np.inf)
    gradient = np.sum(measurement.realisations - measurement.realisations[0], axis=0)
    return measurement, np.linalg.solve(measurement.fisher, gradient[..., None])[..., 0]


def added(measurement, base=NOTHING, **parameters):
    predictor = Predictor(measurement)
    return predictor(base.updated(**parameters)) - predictor(base)


def inner(bands):
    """Without the last two in k∥, which hold the power beyond the window's grid."""
    return bands.reshape(-1, 2, 13)[..., :-2]


def test_the_sky_is_white_noise_that_the_estimator_deconvolves(white):
    measurement, exact = white
    found = added(measurement, sky_amplitude=1.0, sky_field="sdss_plate")
    assert inner(exact).max() > 4
    assert inner(found) == pytest.approx(inner(exact), rel=0.02)


def test_an_error_of_the_noise_is_white_noise_in_p1d_alone(white):
    measurement, exact = white
    found = added(measurement, p1d_noise=0.1)
    assert inner(found)[0] == pytest.approx(0.1 * 0.1 * 69 * inner(exact)[0], rel=0.02)
    assert not found[1].any()


def test_the_sky_leaves_the_pairs_if_those_of_one_plate_were_left_out(white):
    with_pairs = added(white[0], sky_amplitude=1.0)
    without = added(replace(white[0], same_plate_pairs=False), sky_amplitude=1.0)
    assert np.array_equal(without[0], with_pairs[0])
    assert not without[1:].any()


def test_a_file_with_no_record_of_the_spectrograph_needs_a_resolution(white):
    early, exact = replace(white[0], spectrograph_sums=None), white[1]
    for key in ("sky_amplitude", "p1d_noise"):
        with pytest.raises(LyapxError, match=f"{key} needs the survey's"):
            added(early, **{key: 0.1})
    found = added(early, sky_amplitude=1.0, sky_resolution=np.hypot(63, 69 / 12**0.5))
    assert inner(found) == pytest.approx(inner(exact), rel=0.1)


@pytest.fixture(scope="module")
def uniform():
    return synthetic(np.zeros((len(EDGES), BANDS.size)))


def test_each_redshift_has_its_own_amplitude_and_each_bin_its_own_share(uniform):
    model = NOTHING.updated(sky_amplitude=[0.3, 0.1, 0.2], sky_resolution=1e-6, sky_field="sdss_plate")
    predictor = Predictor(uniform)
    bands = predictor(model).reshape(-1, *BANDS.shape)[..., 1]
    theta = np.linspace(EDGES[:-1], EDGES[1:], 2001)
    x = np.degrees(theta) / 2.98
    share = np.trapezoid(theta * 2 / np.pi * (np.arccos(x) - x * np.sqrt(1 - x**2)), axis=0)
    share /= np.trapezoid(theta, axis=0)
    assert bands == pytest.approx(np.outer(np.r_[1, share], [0.3, 0.1, 0.2]), abs=0.012)

    names = [f"sky_amplitude_{node}" for node in range(3)]
    summed = np.tensordot([0.3, 0.1, 0.2], predictor.templates(model, names), axes=1)
    assert summed == pytest.approx(predictor(model) - predictor(NOTHING), abs=1e-10)
    with pytest.raises(LyapxError, match="bands have 3 nodes"):
        predictor(model.updated(sky_amplitude=[0.3, 0.1]))


def _wings(a, a_power, b, b_power):
    def factor(z, k):
        x = (1 + z) / 3
        return 0.1 / (a * x**a_power * np.exp(b * x**b_power * np.maximum(k, 1e-3)) - 1) ** 2

    return factor


@pytest.mark.parametrize(
    ("key", "factor"),
    [
        ("hcd_p1d_lls", _wings(2.2001, 0.0134, 36.449, -0.0674)),
        ("hcd_p1d_sub_dla", _wings(1.5083, 0.0994, 81.388, -0.2287)),
        ("hcd_p1d_small_dla", _wings(1.1415, 0.0937, 162.95, 0.0126)),
        ("hcd_p1d_large_dla", _wings(0.8633, 0.2943, 429.58, -0.4964)),
        ("hcd_p1d_constant", lambda z, k: 0.1 + 0 * z * k),
        # A Gaussian of 0.8 Å that was divided out, but is truly narrower: to first order in the error.
        ("p1d_resolution", lambda z, k: 2 * 0.1 * (k * C * 0.8 / (1215.67 * (1 + z))) ** 2),
    ],
)
def test_a_factor_on_p1d_is_that_on_p3d_in_its_row_alone(uniform, key, factor):
    predictor = Predictor(uniform)
    z, _, k_par = predictor.grid
    expected = predictor(CLEAN(*predictor.grid) * factor(z, k_par)) - predictor(NOTHING)
    found = added(uniform, base=CLEAN.updated(**{key: 0.0}), **{key: 0.1})
    assert found[0] == pytest.approx(expected[0], abs=1e-5 * np.abs(expected[0]).max())
    assert not found[1:].any()


def test_continuum_errors_have_the_power_of_random_gaussian_lines():
    bands = Bands(BANDS.z, np.linspace(0, 2e-3, 81))
    found = added(synthetic(np.zeros((2, bands.size)), bands, EDGES[:2]), p1d_continuum=3.0)
    v = np.arange(-20_000, 20_000, 50.0)
    line = np.exp(-0.5 * (v / 2000) ** 2)
    expected = 3 * np.abs(np.exp(1j * np.outer(bands.k_par, v)) @ line / line.sum()) ** 2
    assert found[0] == pytest.approx(np.tile(expected, 3), abs=0.003)
    assert not found[1].any()
