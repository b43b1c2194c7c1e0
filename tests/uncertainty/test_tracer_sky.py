"""The joint covariance against exact dense traces, in one complex radial mode.

Each forest is one number u. The tracers are gathered in columns along the line of sight. Each column is one
number T, with the shot noise and the clustering of the tracers in it.
"""

from dataclasses import fields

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
from lyapx.maths.uncertainty.sky_statistics import sky_statistics
from lyapx.maths.uncertainty.tracer_sky import TracerModes, TracerSky
from lyapx.maths.uncertainty.tracer_statistics import tracer_statistics

BANDS = Bands(np.array([2.2, 2.6]), np.array([0, 1e-3]))
LENGTH = np.ptp(BANDS.velocity)
THETA = np.r_[0, np.geomspace(1e-6, 0.3, 400)]
WIDE = np.array([0, 2e-3, 3.5e-3, 6e-3, 0.01, 0.016, 0.025, 0.04])
NARROW = np.array([0, 0.3, 0.6, 1, 1.6, 2.5, 3.7, 5.2]) * 1e-3
PHASE = 0.4


def spread(n, side, seed):
    return np.random.default_rng(seed).uniform(0, side, (n, 2))


def survey(name):
    """The forests' layout, the tracers' positions, how many of them are the forests' quasars, and θ edges."""
    if name == "galaxies in a tiny field":
        forests = mocks.uniform(300, density=1500, noise=40, seed=1)
        return forests, spread(900, forests.position.max(), 2), 0, NARROW
    if name == "deep, shallow and holes":
        forests = mocks.deep_and_shallow(600, seed=1)
        return forests, spread(900, 0.7 * forests.position.max(), 2), 0, WIDE
    forests = mocks.uniform(600, density=50, noise=10, seed=1)
    if name == "single pass":
        forests = mocks.with_plates(forests, side=0.02, passes=1, seed=1)
    return forests, np.r_[forests.position, spread(300, forests.position.max(), 2)], 600, WIDE


class OneMode:
    """The exact covariance, and lyapx's. The tracers have unequal weights, and an offset in redshift."""

    def __init__(self, name, *, bias=3.5, removes_mean=False, chosen=slice(None), profile=0.0):
        layout, tracers, n_own, self.edges = survey(name)
        self.removes_mean, self.profile = removes_mean, profile
        model = mocks.MODEL.updated(tracer_bias=bias)
        self.px = [
            cross_power(p3d, 2.4, THETA, [1e-3])[:, 0].real
            for p3d in (model, model.tracer_cross, model.tracer_auto)
        ]
        self.forests, self.tracers = unit_vectors(*layout.position.T), unit_vectors(*tracers.T)
        self.plates, n = layout.plates, len(self.forests)
        self.own = np.where(np.arange(n) < n_own, np.arange(n), -1)
        self.weight = 1 / (0.8 * self.px[0][0] + layout.noise)
        self.tracer_weight = np.random.default_rng(3).uniform(0.3, 2, len(tracers))
        self.tracer_weight /= self.tracer_weight @ self.tracer_weight / self.tracer_weight.sum()
        self.regions = split_regions(self.forests, np.ones(n), 9)
        self.chosen = np.isin(np.arange(n), np.arange(n)[chosen])

        # A tracer is not correlated with itself, nor with the forest behind it, which is at a lower z.
        m = self.tracer_weight / LENGTH
        between, across = cdist(self.forests, self.forests), cdist(self.forests, self.tracers)
        is_own = self.own[:, None] == np.arange(len(m))
        forest_px = np.interp(between, THETA, self.px[0]) + np.diag(layout.noise)
        tracer_px = np.interp(cdist(self.tracers, self.tracers), THETA, self.px[2])
        np.fill_diagonal(tracer_px, 0)
        self.uu = np.outer(self.weight, self.weight) * forest_px
        self.ut = np.outer(self.weight, m) * np.where(is_own, 0, np.interp(across, THETA, self.px[1]))
        self.tt = np.outer(m, m) * (tracer_px + profile / m.sum()) + np.diag(m * self.tracer_weight)

        same_plate = (self.plates[:, None, :, None] == self.plates[None, :, None, :]).any(axis=(2, 3))
        identity, bins = np.eye(n, dtype=bool), range(1, len(self.edges))
        kept = ~same_plate & ~identity & np.outer(self.chosen, self.chosen)
        marks = [kept & (np.searchsorted(self.edges, between, side="right") == t) for t in bins]
        self.auto = np.array([identity & self.chosen, *marks], float)
        kept = ~is_own & self.chosen[:, None]
        self.cross = np.array(
            [kept & (np.searchsorted(self.edges, across, side="right") == t) for t in bins], float
        )
        self.auto_fisher, self.cross_fisher = (
            self.auto @ self.weight @ self.weight / 2,
            self.cross @ m @ self.weight,
        )
        if removes_mean:
            share = self.cross_fisher / (self.weight[self.chosen].sum() * m.sum())
            self.cross -= share[:, None, None] * self.chosen[:, None]
        self.root_fisher = np.sqrt(np.r_[self.auto_fisher, np.repeat(self.cross_fisher, 2)])

    def exact_tracers(self, first, second):
        """(2B, 2B) the covariance of the real and imaginary parts of u A T*, for two stacks of marks A."""
        direct = traces(self.uu @ first @ self.tt, second)
        exchanged = traces(first @ self.ut.T, self.ut @ second.mT) * np.exp(2j * PHASE)
        by_part = np.array(
            [[direct + exchanged.real, exchanged.imag], [exchanged.imag, direct - exchanged.real]]
        )
        return by_part.transpose(2, 0, 3, 1).reshape(2 * len(first), -1)

    def exact(self):
        forests = traces(self.auto @ self.uu, self.uu @ self.auto) / 2
        mixed = np.kron(traces(self.uu @ self.auto @ self.ut, self.cross), [np.cos(PHASE), np.sin(PHASE)])
        covariance = np.block([[forests, mixed], [mixed.T, self.exact_tracers(self.cross, self.cross)]])
        return covariance / np.outer(self.root_fisher, self.root_fisher)

    def survey(self):
        weight = self.weight[self.chosen]
        return {
            "z_weight": np.c_[weight, weight],
            "extent": np.tile(BANDS.velocity, (len(weight), 1)),
            "quasar": np.flatnonzero(self.chosen),
            "plates": self.plates[self.chosen],
        }

    def statistics(self, order=slice(None)):
        # What the tracers' sum over the sky has on average, and the profile on top of it.
        power = self.tt.sum() * LENGTH / self.tracer_weight.sum()
        n = len(self.tracers)
        place = np.argsort(np.arange(n)[order])
        return tracer_statistics(
            BANDS,
            self.edges,
            vectors=self.forests[self.chosen],
            tracer_vectors=self.tracers[order],
            tracer_velocity=np.random.default_rng(4).permutation(np.linspace(*BANDS.velocity, n))[order],
            tracer_weight=self.tracer_weight[order],
            own_tracer=np.where(self.own >= 0, place[self.own], -1)[self.chosen],
            profile=power * np.eye(4),
            fisher=np.eye(4),
            **self.survey(),
        )

    def analytic(self):
        weight, theta = self.weight[self.chosen], Rings(self.edges).theta
        forest_px, cross_px, auto_px = (np.tile(np.interp(theta, THETA, px), (2, 1)) for px in self.px)
        typical = weight @ weight / weight.sum()
        forests = RadialModes(
            px=forest_px,
            total_weight=np.full((2, 1), weight.sum()),
            typical_weight=np.full((2, 1), typical),
            variance_ratio=np.full((2, 1), 1 + 0.2 * self.px[0][0] * typical),
        )
        modes = TracerModes(forests=forests, cross_px=cross_px, phase=np.full(2, PHASE), auto_px=auto_px)
        return TracerSky(self.statistics(), self.edges, removes_mean=self.removes_mean), modes

    def found(self, n_regions=1):
        sky = sky_statistics(BANDS, self.forests, region=self.regions, **self.survey())
        n_pairs = np.r_[len(self.weight), self.auto[1:].sum(axis=(1, 2)) / 2]
        forest_sky = MeasuredSky(sky, self.edges, n_pairs, np.tile(self.auto_fisher, (2, 1)).T)
        tracer_sky, modes = self.analytic()
        blocks = tracer_sky.relative_covariance(
            modes,
            root_fisher_ratio=np.tile(np.sqrt(self.cross_fisher / self.auto_fisher[0]), (2, 1)),
            p1d_share=forest_sky.p1d_share,
            same_region=forest_sky.same_region(n_regions),
        )
        forests = forest_sky.relative_covariance(modes.forests, n_regions)
        return blocks.joined(forests, np.ones((len(self.root_fisher), 2), bool)).mean(axis=0)

    def signal(self):
        bin_mean = Rings(self.edges).bin_mean.T
        forest_px, cross_px = (bin_mean @ np.interp(Rings(self.edges).theta, THETA, px) for px in self.px[:2])
        by_part = np.kron(cross_px, [np.cos(PHASE), np.sin(PHASE)])
        return self.root_fisher * np.r_[self.px[0][0], forest_px, by_part]


def traces(left, right):
    """Σ_ij left_ij right_ij for two stacks of matrices."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


T = len(WIDE)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("own quasars", {"bias": 8, "profile": 20}),
        ("single pass", {}),
        ("deep, shallow and holes", {"removes_mean": True}),
        ("galaxies in a tiny field", {"bias": 2}),
    ],
)
def test_chi2_and_amplitudes_match_the_exact_traces(name, options):
    mode = OneMode(name, **options)
    exact, found = mode.exact(), mode.found()
    assert np.linalg.eigvalsh(exact[T:, T:])[-1] > 5
    for rows in slice(None), slice(T, None):
        assert eigh(exact[rows, rows], found[rows, rows])[0].mean() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(np.sqrt(np.diag(exact) / np.diag(found)), 1, atol=0.1)

    # The amplitudes of the two Px, and the tracers' bias that follows from them, which needs the cross terms.
    is_tracer = np.arange(len(exact)) >= T
    design = (mode.signal()[:, None] * np.c_[~is_tracer, is_tracer])[1:]
    weights = np.linalg.solve(found[1:, 1:], design)
    quoted = np.linalg.inv(weights.T @ design)
    true = quoted @ weights.T @ exact[1:, 1:] @ weights @ quoted
    for combination in np.array([[1, 0], [0, 1], [-0.5, 1]]):
        ratio = (combination @ true @ combination) / (combination @ quoted @ combination)
        assert np.sqrt(ratio) == pytest.approx(1, abs=0.06)


def test_a_tiny_field_without_its_mean_errs_on_the_safe_side():
    """Most of the variance goes with the mean, and what is left of the wide bins' is less exact."""
    mode = OneMode("galaxies in a tiny field", bias=2, removes_mean=True)
    exact, found = mode.exact(), mode.found()
    assert eigh(exact, found)[0].mean() == pytest.approx(1, abs=0.04)
    ratio = np.sqrt(np.diag(found) / np.diag(exact))[T:]
    assert ratio.min() > 0.97
    assert ratio.max() < 1.15


def test_halves_share_their_tracers_and_their_cosmic_variance():
    first, second = (OneMode("own quasars", chosen=slice(start, None, 2), profile=5) for start in (0, 1))
    exact = first.exact_tracers(first.cross, second.cross)
    exact /= np.outer(first.root_fisher[T:], second.root_fisher[T:])
    (sky, ours), (other, theirs) = first.analytic(), second.analytic()
    found = sky.shared(ours, other, theirs).mean(axis=0)
    assert np.linalg.norm(found - exact) < 0.1 * np.linalg.norm(exact)


def test_the_part_within_regions_matches_the_exact_traces():
    mode = OneMode("own quasars")
    parts = (mode.cross * (mode.regions == region)[:, None] for region in range(9))
    within = sum(np.diag(mode.exact_tracers(part, part)) for part in parts)
    exact = within / np.diag(mode.exact_tracers(mode.cross, mode.cross))
    fraction = np.diag(mode.found(n_regions=9))[T:] / np.diag(mode.found())[T:]
    assert fraction.min() < 0.85
    np.testing.assert_allclose(fraction, exact, atol=0.06)


def test_the_order_of_the_tracers_does_not_matter():
    mode = OneMode("own quasars", chosen=slice(100))
    first, second = mode.statistics(), mode.statistics(np.random.default_rng(0).permutation(900))
    for field in fields(first):
        np.testing.assert_allclose(getattr(first, field.name), getattr(second, field.name), 1e-8, 1e-12)
