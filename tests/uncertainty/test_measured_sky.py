"""The covariance on an uneven sky, against exact traces over sight lines that are each one number."""

from dataclasses import fields, replace

import numpy as np
import patchy_mocks as mocks
import pytest
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from lyapx.maths.bands import Bands
from lyapx.maths.sphere import unit_vectors
from lyapx.maths.theory.hankel import cross_power
from lyapx.maths.uncertainty.measured_sky import MeasuredSky
from lyapx.maths.uncertainty.radial_modes import RadialModes, Rings
from lyapx.maths.uncertainty.resampling import split_regions
from lyapx.maths.uncertainty.sky_statistics import RING_AREAS, RING_EDGES, sky_statistics

EDGES = np.array([0, 2e-3, 3.5e-3, 6e-3, 0.01, 0.016, 0.025, 0.04])
BANDS = Bands(np.array([2.2, 2.6]), np.array([0, 1e-3]))
THETA = np.r_[0, np.geomspace(1e-5, 0.3, 300)]
EVEN = mocks.uniform(800, density=50, noise=10, seed=1)
LAYOUTS = {
    "even": EVEN,
    "single pass": mocks.with_plates(EVEN, side=0.02, passes=1, seed=1),
    "four passes": mocks.with_plates(EVEN, side=0.025, passes=4, seed=1),
    "deep, shallow and holes": mocks.deep_and_shallow(800, seed=1),
}


def statistics(position, z_weight, plates, *, quasar=None, region=None, has_p1d=None):
    n = len(position)
    return sky_statistics(
        BANDS,
        unit_vectors(*position.T),
        z_weight=z_weight,
        extent=np.tile(BANDS.velocity, (n, 1)),
        quasar=np.arange(n) if quasar is None else quasar,
        plates=plates,
        region=np.zeros(n, int) if region is None else region,
        has_p1d=has_p1d,
    )


def sums_of(sky):
    return [field for field in fields(sky) if field.name != "p1d_share"]


class OneMode:
    """Sight lines whose weights assume a P1D that is 20% too low."""

    def __init__(self, layout, has_p1d=None):
        self.has_p1d = np.ones(len(layout.noise), bool) if has_p1d is None else has_p1d
        self.layout, self.px = layout, cross_power(mocks.MODEL, 2.4, THETA, [1e-3])[:, 0]
        vectors = unit_vectors(*layout.position.T)
        self.separation, self.regions = (
            cdist(vectors, vectors),
            split_regions(vectors, 1 + 0 * layout.noise, 9),
        )
        self.weight = 1 / (0.8 * self.px[0] + layout.noise)
        covariance = np.interp(self.separation, THETA, self.px) + np.diag(layout.noise)
        self.covariance = (np.outer(self.weight, self.weight) * covariance).astype(np.float32)
        same_plate = (layout.plates[:, None, :, None] == layout.plates[None, :, None, :]).any(axis=(2, 3))
        identity = np.eye(len(vectors), dtype=bool)
        self.kept, row = ~same_plate & ~identity, np.searchsorted(EDGES, self.separation, side="right")
        self.marks = np.array(
            [identity & self.has_p1d] + [self.kept & (row == t) for t in range(1, len(EDGES))], np.float32
        )

    def fisher(self, marks):
        return marks @ self.weight @ self.weight / 2

    def exact(self, first, second):
        """Tr[A U B U] / 2 for two stacks of marks."""
        left, right = first @ self.covariance, self.covariance @ second
        return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T / 2

    def exact_relative(self, first, second):
        return self.exact(first, second) / np.sqrt(np.outer(self.fisher(first), self.fisher(second)))

    def analytic(self, chosen=True):
        chosen = np.broadcast_to(chosen, self.weight.shape)
        marks, weight = self.marks * np.outer(chosen, chosen), self.weight[chosen]
        position, plates = self.layout.position[chosen], self.layout.plates[chosen]
        sky = statistics(
            position, np.c_[weight, weight], plates, region=self.regions[chosen], has_p1d=self.has_p1d[chosen]
        )
        n_pairs = np.r_[len(weight), marks[1:].sum(axis=(1, 2)) / 2]
        typical = weight @ weight / weight.sum()
        modes = RadialModes(
            px=np.tile(np.interp(Rings(EDGES).theta, THETA, self.px), (2, 1)),
            total_weight=np.full((2, 1), weight.sum()),
            typical_weight=np.full((2, 1), typical),
            variance_ratio=np.full((2, 1), 1 + 0.2 * self.px[0] * typical),
        )
        return MeasuredSky(sky, EDGES, n_pairs, np.tile(self.fisher(marks), (2, 1)).T), modes


@pytest.mark.parametrize("name", LAYOUTS)
def test_chi2_and_amplitudes_match_the_exact_traces(name):
    mode = OneMode(LAYOUTS[name])
    sky, modes = mode.analytic()
    exact, found = mode.exact_relative(mode.marks, mode.marks), sky.relative_covariance(modes)[0]
    assert np.linalg.eigvalsh(exact)[-1] > 8
    assert eigh(exact, found)[0].mean() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(np.sqrt(np.diag(exact) / np.diag(found)), 1, atol=0.1)
    signal = np.sqrt(mode.fisher(mode.marks)) * np.r_[mode.px[0], modes.px[0] @ Rings(EDGES).bin_mean]
    for rows in slice(None), slice(1, None):
        weights = np.linalg.solve(found[rows, rows], signal[rows])
        variance = weights @ exact[rows, rows] @ weights / (weights @ signal[rows])
        assert np.sqrt(variance) == pytest.approx(1, abs=0.05)


def test_forests_that_enter_neither_p1d_nor_pairs_with_each_other():
    has_p1d = np.arange(len(EVEN.noise)) % 3 > 0
    mode = OneMode(replace(EVEN, plates=np.where(has_p1d, 1 + np.arange(len(has_p1d)), 0)[:, None]), has_p1d)
    sky, modes = mode.analytic()
    exact, found = mode.exact_relative(mode.marks, mode.marks), sky.relative_covariance(modes)[0]
    assert eigh(exact, found)[0].mean() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(found[0, :4], exact[0, :4], rtol=0.08)


def test_interleaved_halves_share_their_cosmic_variance():
    mode = OneMode(LAYOUTS["single pass"])
    deep = mode.weight > np.median(mode.weight)
    exact = mode.exact_relative(*(mode.marks * np.outer(half, half) for half in (deep, ~deep)))
    (sky, ours), (other, theirs) = mode.analytic(deep), mode.analytic(~deep)
    assert np.linalg.norm(sky.shared(ours, other, theirs)[0] - exact) < 0.15 * np.linalg.norm(exact)


def test_the_part_within_regions_matches_the_exact_traces():
    mode = OneMode(EVEN)
    owned = np.tril(mode.marks, -1)
    owned[0] = mode.marks[0] / 2
    parts = (owned * (mode.regions == region)[:, None] for region in range(9))
    exact = sum(np.diag(mode.exact(part + part.mT, part + part.mT)) for part in parts)
    sky, modes = mode.analytic()
    fraction = np.diag(sky.relative_covariance(modes, 9)[0]) / np.diag(sky.relative_covariance(modes)[0])
    assert fraction[-1] < 0.7
    np.testing.assert_allclose(fraction, exact / np.diag(mode.exact(mode.marks, mode.marks)), atol=0.06)


def test_sampled_sums_match_the_full_ones_at_each_redshift():
    mode = OneMode(LAYOUTS["four passes"])
    # Only half of the sky reaches the second redshift.
    z_weight = np.c_[mode.weight, mode.weight * (mode.layout.position[:, 0] < 0.035)]
    sky = statistics(mode.layout.position, z_weight, mode.layout.plates)
    ring = np.searchsorted(RING_EDGES, mode.separation, side="right") - 1
    np.fill_diagonal(ring, -1)
    for z, share in enumerate((z_weight / z_weight.sum(axis=0)).T):
        for t in 3, 4:
            pairs = np.outer(share, share) * (mode.kept & (ring == t)) / RING_AREAS[t]
            third = (mode.kept * share) @ (ring == 3) / RING_AREAS[3]
            assert sky.pairs[z, t] == pytest.approx(pairs.sum(), rel=0.05)
            assert sky.triangles[z, t, 3] == pytest.approx(np.sum(pairs * third), rel=0.08)


def test_the_order_of_the_forests_does_not_matter():
    layout, order = LAYOUTS["single pass"], np.random.default_rng(0).permutation(200)
    z_weight = np.c_[1 / layout.noise, 1 / (9 + layout.noise)]
    first, second = (
        statistics(layout.position[rows], z_weight[rows], layout.plates[rows])
        for rows in (np.arange(200), order)
    )
    for field in sums_of(first):
        np.testing.assert_allclose(getattr(first, field.name), getattr(second, field.name), rtol=1e-9)


@pytest.mark.parametrize(
    ("n", "plate", "quasar"), [(1, -1, None), (50, 7, None), (50, -1, np.zeros(50, int))]
)
def test_a_survey_without_pairs_has_none(n, plate, quasar):
    sky = statistics(EVEN.position[:n], np.c_[np.ones(n), np.zeros(n)], np.full((n, 1), plate), quasar=quasar)
    assert all(np.isfinite(getattr(sky, field.name)).all() for field in sums_of(sky))
    assert not (sky.pairs.any() or sky.triangles.any() or sky.quadrangles.any())
    # Forests on one plate are still correlated.
    assert sky.neighbours.any() == (plate == 7)
