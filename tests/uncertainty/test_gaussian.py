"""The analytic covariance, against exact traces and against the scatter of realisations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh

from lyapx.errors import LyapxError
from lyapx.maths.estimator.driver import measure
from lyapx.maths.inference.combination import realisation
from lyapx.maths.theory.hankel import cross_power
from lyapx.maths.uncertainty.covariance import KINDS, estimator_covariance
from lyapx.maths.uncertainty.gaussian import GaussianCovariance
from lyapx.maths.uncertainty.radial_modes import RadialModes, Rings
from lyapx.maths.uncertainty.resampling import split_regions
from lyapx.maths.uncertainty.uniform_sky import UniformSky

EDGES = np.array([0, 1e-3, 2e-3, 3.5e-3, 6e-3, 0.01, 0.016, 0.025])


class OneMode:
    """Sight lines at 50 per deg², each of which is one number."""

    def __init__(self, model, n=800, side=0.07):
        rng = np.random.default_rng(1)
        self.position = rng.uniform(0, side, (n, 2))
        separation = np.linalg.norm(self.position[:, None] - self.position, axis=-1)
        theta = np.r_[0, np.geomspace(1e-5, 0.1, 300)]
        px = cross_power(model, 2.4, theta, [1e-3])[:, 0]
        self.px = np.interp(Rings(EDGES).theta, theta, px)
        self.weight = 1 / (px[0] + 5 * np.exp(rng.normal(size=n)))
        covariance = np.interp(separation, theta, px)
        np.fill_diagonal(covariance, 1 / self.weight)
        self.covariance = (np.outer(self.weight, self.weight) * covariance).astype(np.float32)
        row = np.searchsorted(EDGES, separation, side="right") * (1 - np.eye(n))
        self.marks = np.array([row == t for t in range(len(EDGES))], dtype=np.float32)
        self.area = side**2

    def analytic(self, chosen):
        marks, weight = self.marks[:, chosen][:, :, chosen], self.weight[chosen]
        scalars = weight.sum() / self.area, weight @ weight / weight.sum(), 1.0
        lines = UniformSky(EDGES, np.r_[len(weight), marks[1:].sum(axis=(1, 2)) / 2])
        return lines, RadialModes(self.px[None], *np.reshape(scalars, (3, 1, 1)))

    def exact(self, first, second):
        """Tr[A U B U] / 2 for two stacks of marks."""
        left, right = first @ self.covariance, self.covariance @ second
        return (left.reshape(len(left), -1) @ right.reshape(len(right), -1).T) / 2

    def root_fisher(self, marks):
        return np.sqrt(marks @ self.weight @ self.weight / 2)


@pytest.fixture(scope="module")
def mode(model):
    return OneMode(model)


def test_the_covariance_matches_the_exact_traces(mode):
    exact = mode.exact(mode.marks, mode.marks) / np.outer(*[mode.root_fisher(mode.marks)] * 2)
    lines, modes = mode.analytic(np.ones(len(mode.weight), bool))
    assert np.linalg.eigvalsh(exact)[-1] > 10
    np.testing.assert_allclose(eigh(exact, lines.relative_covariance(modes)[0])[0], 1, atol=0.15)


def test_interleaved_halves_share_their_cosmic_variance(mode):
    even = np.arange(len(mode.weight)) % 2 == 0
    first, second = (mode.marks * np.outer(half, half) for half in (even, ~even))
    exact = mode.exact(first, second) / np.outer(mode.root_fisher(first), mode.root_fisher(second))
    (lines, ours), (_, theirs) = mode.analytic(even), mode.analytic(~even)
    assert np.linalg.norm(lines.shared(ours, theirs)[0] - exact) < 0.15 * np.linalg.norm(exact)


def test_the_part_within_regions_matches_the_exact_traces(mode):
    n = len(mode.weight)
    labels = split_regions(np.c_[mode.position, np.ones(n)], np.ones(n), 9)
    owned = np.tril(mode.marks, -1)
    owned[0] = np.eye(n) / 2
    parts = (owned * (labels == region)[:, None] for region in range(9))
    exact = sum(np.diag(mode.exact(part + part.mT, part + part.mT)) for part in parts)
    lines, modes = mode.analytic(np.ones(n, bool))
    fraction = np.diag(lines.relative_covariance(modes, 9)[0]) / np.diag(lines.relative_covariance(modes)[0])
    assert fraction[-1] < 0.7
    np.testing.assert_allclose(fraction, exact / np.diag(mode.exact(mode.marks, mode.marks)), atol=0.06)


def whitened_scatter(patch, covariance):
    """(realisations, measured bands) deviations from the mean that should have unit variance."""
    deviations = patch.realisations - patch.realisations.mean(axis=0)
    white = np.einsum("tab,rtb->rat", covariance.inverse_roots, deviations)
    live = covariance.roots.any(axis=1).T
    return np.einsum("ats,ras->rat", np.linalg.inv(np.linalg.cholesky(covariance.relative)), white)[:, live]


def test_chi2_of_realisations_is_right_from_a_wrong_model(patch, model):
    mean = replace(patch, gradient=patch.realisations.mean(axis=0))
    wrong = model.updated(bias=-0.1, beta=1.0)
    assert np.mean(whitened_scatter(patch, estimator_covariance(mean, "fisher", wrong)) ** 2) > 2
    chi2 = np.mean(whitened_scatter(patch, estimator_covariance(mean, "gaussian", wrong)) ** 2)
    assert chi2 == pytest.approx(1, abs=0.1)


def test_the_amplitude_has_the_quoted_error(patch, model):
    mean = replace(patch, gradient=patch.realisations.mean(axis=0))
    errors = estimator_covariance(mean, "gaussian", model)
    signal = np.einsum("tab,ta->bt", errors.roots, GaussianCovariance(mean, model).bands(np.eye(4)[0]))[:, 1:]
    weights = np.linalg.solve(errors.relative[:, 1:, 1:], signal[..., None])[..., 0]
    values = np.einsum("at,tab,rtb->r", weights, errors.inverse_roots[1:], patch.realisations[:, 1:])
    assert values.std() / np.sqrt(np.sum(weights * signal)) == pytest.approx(1, abs=0.15)


def test_the_size_of_the_covariance_does_not_follow_the_largest_modes(patch, model):
    """Its amplitudes are measured as well as the field allows, which Fisher weights do not achieve."""
    wrong = model.updated(bias=-0.12, beta=1.0)
    scatters = []
    # Without sky statistics, the amplitudes have Fisher weights.
    for measurement in patch, replace(patch, sky=None):
        gaussian = GaussianCovariance(measurement, wrong)
        bands = np.array([gaussian.bands(gaussian.amplitudes(each)) for each in patch.realisations])
        truth = GaussianCovariance(measurement, model).bands(np.eye(4)[0])
        ratio = np.sum(bands * truth, axis=(1, 2)) / np.sum(truth**2)
        scatters.append(ratio.std())
        assert ratio.mean() == pytest.approx(1, abs=0.1)
    assert scatters[0] < 0.8 * scatters[1]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_positive_definite_and_roots_give_the_fisher_matrix(patch, model, kind):
    errors = estimator_covariance(realisation(patch, 1), kind, model)
    assert np.linalg.eigvalsh(errors.relative).min() > 0.01
    np.testing.assert_allclose(errors.roots @ errors.roots.mT, patch.fisher, atol=1e-6 * patch.fisher.max())


@pytest.mark.parametrize("kind", KINDS)
def test_p1d_alone_and_empty_bins_have_a_covariance(forests, patch, model, kind):
    for edges in [0.0], [0, 1e-7, 2e-7]:
        sparse = measure(forests[:30], patch.bands, np.array(edges), regions=10)
        relative = estimator_covariance(sparse, kind, model).relative
        assert np.linalg.eigvalsh(relative).min() > 0.01
        np.testing.assert_allclose(relative[:, 1:], np.eye(len(edges))[None, 1:] + 0 * relative[:, 1:])


def test_an_unknown_kind_is_refused(patch, model):
    with pytest.raises(LyapxError, match="got 'sandwich'"):
        estimator_covariance(patch, "sandwich", model)
