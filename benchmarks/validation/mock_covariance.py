"""The covariance of the Gaussian mocks' field against the model's.

The generator is linear in its random numbers, so its covariance can be had without drawing any.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from evidence import size, write_table
from scipy.special import eval_legendre

from lyapx.files.models import default_flux_power
from lyapx.maths.mocks import BOSS, InventedSurvey
from lyapx.maths.mocks.large_scales import LargeScales
from lyapx.maths.mocks.survey import MockSurvey
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid

C = 299792.458


def truth(z, k_perp, k_par):
    """The default model, smoothed so that nothing lies beyond the generator's last k∥."""
    return default_flux_power()(z, k_perp, k_par) * np.exp(-((80 * k_par) ** 2))


def wanted_covariance(theta, v, others):
    """(len(theta), len(others)) ∫ dk/2π exp(ik(v − v′)) Px(z at the mean v, θ, k)."""
    k = np.r_[np.arange(0, 0.01, 1e-5), np.arange(0.01, 0.05, 4e-5)]
    hankel = hankel_matrix(k_perp_grid(), theta)
    powers = (hankel @ truth(np.expm1((v + w) / 2 / C), k_perp_grid()[:, None], k) for w in others)
    return np.transpose(
        [np.trapezoid(px * np.cos(k * (v - w)), k) / np.pi for px, w in zip(powers, others, strict=True)]
    )


def on_the_plane(large, quasars, shell, others):
    """(quasars, others) the large scales' covariance with the first quasar, which is at the map's origin."""
    spectra = np.zeros((len(others), len(large.harmonics.k_perp)), np.complex64)
    for ring, mixing in large.mixing(np.r_[shell, others]):
        spectra[:, ring] = (mixing[1:] @ mixing[0])[:, None]
    mode = large.harmonics.synthesise(np.eye(1, spectra.shape[1], dtype=np.complex64)[0])[0, quasars[0]]
    return np.transpose([large.harmonics.synthesise(power)[0, quasars] * mode for power in spectra])


def on_the_sphere(large, theta, shell, others):
    """The same, by the addition theorem."""
    covariance = 0
    for ring, mixing in large.mixing(np.r_[shell, others]):
        k = np.unique(large.harmonics.k_perp[ring])
        kernel = eval_legendre(k.astype(int), np.cos(theta)[:, None]) @ k / (2 * np.pi)
        covariance += np.outer(kernel, mixing[1:] @ mixing[0])
    return covariance


def small_scale_rows(mock, vectors, quasar, v):
    """(len(v), quasars, k) the real factor by which each white mode enters δ, as its own tile computes it."""
    small = mock.small_scales
    tile = next(rows for rows in mock.tiles if quasar in rows)
    rows = np.zeros((len(small.nodes), len(vectors), small.amplitude.shape[1]), np.float32)
    for part in small.ranges:
        members = small.surroundings(tile, part)
        factors = part.factors(vectors[members], members.searchsorted([quasar]))
        for factor, (support, values) in zip(factors, part.splines, strict=True):
            modes = part.modes.start + np.arange(support.start, support.stop, 2) // 2
            rows[:, members[:, None], modes] += factor[..., None] * values[::2]
    return np.tensordot(small.weights(v).T.astype(np.float32), rows * small.amplitude[:, None], 1)


@cache
def line_of_quasars():
    """A dense patch, with a row of quasars from its centre outwards, and their mirror images."""
    survey = InventedSurvey(replace(BOSS, forests=400, density=60, centre=(0, 0), z_quasar=(2.1, 3.6)), 1)
    theta = np.array([0, 1e-4, 5e-4, 0.0012, 0.002, 0.003, 0.005, 0.008, 0.012, 0.018, 0.026, 0.04, 0.066])
    row = np.c_[np.cos(theta), 0.6 * np.sin(theta), 0.8 * np.sin(theta)]
    half = np.r_[survey.sight_lines.vectors[:200], row[1:]]
    vectors = np.r_[half, row[:1], half * [1, -1, -1]]
    survey.sight_lines = replace(survey.sight_lines, vectors=vectors)
    mock = MockSurvey(survey, truth, seed=1, realisations=1, continuum_error=0)
    whole_sky = LargeScales(truth, replace(survey.sight_lines, vectors=np.eye(3)), 1)
    return mock, whole_sky, survey.sight_lines, theta, np.r_[len(half), 200 : len(half)]


def departures(z):
    """θ, and at each θ the peak covariance and the largest error over Δv, on the sphere and on the plane."""
    mock, whole_sky, lines, theta, quasars = line_of_quasars()
    shells = mock.large_scales.shells
    shell = shells.searchsorted(C * np.log1p(z))
    others = shell + np.array([0, 1, 2, 4, 7, 11, 16, 20, 23, 27, 35, 60])
    v, w = shells[shell], shells[others]
    assert len({n for n, rows in enumerate(mock.tiles) for q in quasars if q in rows}) > 1

    small = np.zeros((len(theta), len(w)))
    waves = 4 * np.cos(np.outer(w - v, lines.k_par))
    waves[:, 0] = 1
    centre = small_scale_rows(mock, lines.vectors, quasars[0], np.array([v]))[0]
    for row, quasar in zip(small, quasars, strict=True):
        row += np.einsum("qk,wqk,wk->w", centre, small_scale_rows(mock, lines.vectors, quasar, w), waves)

    wanted = wanted_covariance(theta, v, w)
    peak = np.abs(wanted).max(axis=1)
    sphere = np.abs(small + on_the_sphere(whole_sky, theta, shell, others) - wanted).max(axis=1)
    plane = np.abs(small + on_the_plane(mock.large_scales, quasars, shell, others) - wanted).max(axis=1)
    return theta, peak, sphere, plane


def main():
    theta, peak, sphere, plane = np.stack([departures(z) for z in size((2.0, 2.4, 3.1), tiny=[2.4])], axis=1)
    rows = []
    for low, high in pairwise([-1, 0, 0.008, 0.026, 0.04, 0.066]):
        inside = (theta > low) & (theta <= high)
        errors = (f"{(each / peak)[inside].max():.2%}" for each in (sphere, plane))
        rows.append([f"up to {high}" if high else "0 (P1D)", *errors])
    write_table("mock_covariance", ["θ in radians", "Sphere", "Map"], rows)


if __name__ == "__main__":
    main()
