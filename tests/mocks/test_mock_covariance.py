"""The generator is linear in its random numbers, so its covariance can be had without drawing any."""

from dataclasses import replace

import numpy as np
import pytest
from mock_covariance import departures
from scipy.special import eval_legendre

from lyapx.maths.mocks import BOSS, InventedSurvey
from lyapx.maths.mocks.harmonics import Plane, Sphere, harmonics_for


@pytest.mark.parametrize("z", [2.0, 2.4, 3.1])
def test_the_covariance_is_the_models_at_all_separations(z):
    _, peak, sphere, plane = departures(z)
    # Periodic images, radial and on the plane also transverse, add a floor. It shows at the widest angles,
    # where the covariance is 1e-5 of the variance.
    assert np.all(sphere < 3e-3 * peak + 1e-7 * peak[0])
    assert np.all(plane < 3e-3 * peak + 1e-6 * peak[0])


def test_spherical_harmonics_have_the_given_spectrum():
    """Scalar products of the map's columns give its covariance, which must be Σ (2ℓ + 1) C_ℓ P_ℓ / 4π."""
    vectors = np.random.default_rng(1).normal(size=(12, 3))
    vectors /= np.linalg.norm(vectors, axis=1)[:, None]
    sphere = Sphere(vectors, l_max=5)
    root = np.diag(1 / sphere.k_perp).astype(np.complex64)
    columns = np.concatenate([sphere.synthesise(mode) for mode in np.r_[root, np.complex64(1j) * root]])
    ell = np.arange(6)[:, None, None]
    wanted = (
        ((2 * ell + 1) / (ell + 0.5) ** 2 * eval_legendre(ell, vectors @ vectors.T)).sum(axis=0) / 4 / np.pi
    )
    assert columns.T @ columns == pytest.approx(wanted, abs=1e-3 * wanted.max())


@pytest.mark.parametrize(("forests", "kind"), [(15_000, Plane), (25_000, Sphere)])
def test_only_a_small_patch_is_flattened(forests, kind):
    survey = InventedSurvey(replace(BOSS, forests=forests, centre=(10, 89)), 1)
    assert isinstance(harmonics_for(survey.sight_lines.vectors), kind)
