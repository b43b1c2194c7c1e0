"""The mean of the estimator's gradient for a known field, with no noise and no use of the fit's window.

The gradient is bilinear in δ. Given vectors with Σ_r δ_I^r δ_J^rᵗ = ⟨δ_I δ_Jᵗ⟩ in place of realisations,
the estimator's own sum over r is therefore its expectation. The covariances of the pixels are computed
here by plain quadrature, with none of the package's transforms.

A source of correlations has two methods. `paired` gives such vectors for two sets of forests, and `own`
the covariance of one forest's pixels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.interpolate import CubicSpline
from scipy.special import j1

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.estimator.driver import measure, within_nodes
from lyapx.maths.units import redshift_of_velocity

STEP = 40.0  # km/s; a Gaussian of σ ≥ 40 km/s does not alias
MARGIN = 4000.0  # km/s
# The transform to ξ has steps of 5e-6 s/km in k∥: 70 to a period of the metals' fastest ripple.
FINE_K = np.linspace(0, np.pi / STEP, 16385)
# The vectors that stand in for δ are not random, so nothing may be inferred from them.
NOT_DATA = {"regions": 1, "max_chi2": np.inf, "zero_sum": "no", "noise_smoothing": 0.0}


class Part(NamedTuple):
    """A smooth P3D(z, k⊥, k∥) in km/s rad², whose ξ is split and moved to ± a shift in km/s."""

    p3d: Callable
    shift: float = 0.0


class Field:
    """ξ(v, v′) of a sum of parts on a fine grid, for P1D and averaged over each annulus.

    Attributes:
        v: (cells,) in km/s.
        by_lag: (z nodes, T, cells) ξ at lags of whole cells.
    """

    def __init__(self, parts, bands, edges, *, margin=MARGIN):
        self.v = np.arange(bands.velocity[0] - margin, bands.velocity[-1] + margin, STEP)
        nodes = np.linspace(self.v[0], self.v[-1], max(4, round(np.ptp(self.v) / 8000)))
        k = np.r_[np.arange(0, 3e-3, 1.5e-5), np.geomspace(3e-3, FINE_K[-1], 100)]
        k_perp, kernels = _annulus_kernels(edges)
        px = 0.0
        for p3d, shift in parts:
            smooth = np.array([kernels @ p3d(z, k_perp[:, None], k) for z in redshift_of_velocity(nodes)])
            px = px + CubicSpline(k, smooth, axis=2)(FINE_K) * np.cos(FINE_K * shift)
        # ξ = ∫ dk/π cos(k lag) Px.
        self.by_lag = dct(px, type=1)[..., : len(self.v)] * FINE_K[1] / (2 * np.pi)
        midpoints = self.v[0] + STEP / 2 * np.arange(2 * len(self.v) - 1)
        self._along_z = CubicSpline(nodes, np.eye(len(nodes)))(midpoints)

    def correlation(self, row, cells):
        """(cells, cells) ξ between the cells with these indices, with z at their midpoint."""
        count = len(cells)
        table = self._along_z[2 * cells[0] : 2 * cells[-1] + 1] @ self.by_lag[:, row, :count]
        index = np.arange(count, dtype=np.int32)
        return table[index[:, None] + index, np.abs(index[:, None] - index)]

    def response(self, forest):
        """(pixels, cells) what the pixels see of the field: a Gaussian resolution that includes the pixel."""
        return self.resolution(forest.velocity, forest.resolution)

    def resolution(self, centres, sigma):
        """(len(centres), cells) Gaussians of unit area, with the centres and σ in km/s."""
        sigma = np.broadcast_to(sigma, centres.shape)
        x = (centres[:, None] - self.v) / sigma[:, None]
        rows, cells = np.nonzero(np.abs(x) < 6)
        values = np.exp(-(x[rows, cells] ** 2) / 2) * STEP / (np.sqrt(2 * np.pi) * sigma[rows])
        return sparse.csr_array((values, (rows, cells)), shape=x.shape)

    def paired(self, forests, rows, k_max):
        """For the forests at the origin, and then for those of each row: a list of (vectors, pixels)."""
        modes, responses = _cosines(self.v, self.v, k_max), [self.response(forest) for forest in forests]
        yield [(response @ modes).T for response in responses]
        for row in rows:
            correlation = self.correlation(row, np.arange(len(self.v)))
            correlated = correlation.astype(np.float32) @ modes.astype(np.float32)
            yield [(response @ correlated).T for response in responses]

    def own(self, forest):
        """(pixels, pixels) the covariance of one forest."""
        response = self.response(forest)
        seen = np.flatnonzero(abs(response).sum(axis=0))
        cells = np.arange(seen[0], seen[-1] + 1)
        response = response[:, cells]
        return response @ (response @ self.correlation(0, cells)).T


class SharedNoise:
    """Noise that is white in the pixels, and never passed through the spectrograph.

    Args:
        power: A function of z, in km/s.
        shares: (T,) the fraction of each row's pairs that have the same noise.
    """

    def __init__(self, power, shares, bands):
        self._power, self._shares = power, shares
        self._v = np.arange(bands.velocity[0] - MARGIN, bands.velocity[-1] + MARGIN, STEP)

    def paired(self, forests, rows, k_max):
        """As for a Field."""
        vectors = [
            _cosines(self._v, forest.velocity, k_max).T * np.sqrt(self._power_in(forest) / STEP)
            for forest in forests
        ]
        yield vectors
        for row in rows:
            yield [self._shares[row] * each for each in vectors]

    def own(self, forest):
        """As for a Field."""
        return np.diag(self._power_in(forest) / forest.pixel_width)

    def _power_in(self, forest):
        return self._power(redshift_of_velocity(forest.velocity))


def expected_pairs(sources, forests, bands, edges, rows, **options):
    """A measurement whose `rows` each hold every pair of two of the forests, spread evenly over the annulus.

    Its realisations are the expected gradients of the sources, and its gradient is their sum.

    One copy of the forests sits at the origin, and one in each bin. The latter share an identifier, so
    they are not paired with each other.
    """
    forests = list(within_nodes(forests, bands, 20).values())
    reach = bands.k_reach(bands.counts_with_signal(edges)[rows].max())
    k_max = min(2 * reach, reach + 0.006)
    places = [(1, 0.0)] + [(2, edges[row - 1 : row + 1].mean()) for row in rows]
    copies = zip(*(source.paired(forests, rows, k_max) for source in sources), strict=True)
    survey = []
    for (identifier, ra), by_source in zip(places, copies, strict=True):
        for forest, *vectors in zip(forests, *by_source, strict=True):
            delta = np.concatenate(vectors, dtype=np.float32)
            survey.append(replace(forest, id=identifier, ra=ra, dec=0.0, delta=delta))
    result = measure(survey, bands, edges, exposure_pairs=False, **(NOT_DATA | options))
    ends = np.cumsum([len(each) for each in vectors])
    gradients = np.array([part.sum(axis=0) for part in np.split(result.realisations, ends[:-1])])
    # These vectors do not give a forest's covariance with itself.
    fisher = result.fisher.copy()
    gradients[:, P1D_ROW], fisher[P1D_ROW] = 0.0, 0.0

    parts = np.linspace(edges[:-1], edges[1:], result.theta_weight.shape[1] + 1).T
    return replace(
        with_gradient(result, gradients.sum(axis=0)),
        realisations=gradients,
        fisher=fisher,
        theta_weight=np.diff(parts**2),
        theta_mean=2 / 3 * np.diff(parts**3) / np.diff(parts**2),
        sky=None,
    )


def expected_p1d(covariance, forests, bands, **options):
    """A measurement of P1D, if the pixels have a `covariance(forest)` besides their stated noise."""
    forests = list(within_nodes(forests, bands, 20).values())
    count = max(forest.usable.sum() for forest in forests)

    def filled(forest):
        usable = forest.usable
        root = np.linalg.cholesky(covariance(forest)[np.ix_(usable, usable)] + np.diag(forest.noise[usable]))
        delta = np.zeros((count, len(usable)), np.float32)
        delta[: len(root), usable] = np.sqrt(count) * root.T
        return replace(forest, delta=delta)

    survey = [filled(forest) for forest in forests]
    result = measure(survey, bands, np.zeros(1), **(NOT_DATA | options))
    return with_gradient(result, result.realisations.mean(axis=0))


def with_gradient(measurement, gradient):
    """The measurement with another gradient (T, P), in one region."""
    return replace(
        measurement, gradient=gradient, realisations=gradient[None], region_gradient=gradient[None]
    )


def _cosines(grid, v, k_max):
    """(len(v), modes) the values at v of the cosines below k_max that are orthonormal on a grid."""
    n = len(grid)
    order = np.arange(min(n, int(k_max * n * STEP / np.pi)))
    phases = np.pi * np.outer((v - grid[0]) / STEP + 0.5, order) / n
    return np.cos(phases) * np.sqrt(np.where(order, 2, 1) / n)


def _annulus_kernels(edges):
    """k⊥ (n,), and the weights (T, n) that take P3D there to P1D and to the mean Px of each annulus."""
    k = np.exp(np.arange(np.log(0.05), np.log(6e5), 0.01))
    # Far beyond 1 / θ the spectrum is smooth, and the oscillations cancel.
    discs = 2 * edges[:, None] * j1(np.outer(edges, k)) / k * np.exp(-((np.outer(edges, k) / 180) ** 8))
    kernels = np.r_[[np.ones_like(k)], np.diff(discs, axis=0) / np.diff(edges**2)[:, None]]
    # Only the kernels need so many points. A spline through these has 15 to a period of the BAO.
    nodes = np.r_[np.geomspace(k[0], 150, 50)[:-1], np.arange(150, 2400, 15), np.geomspace(2400, k[-1], 110)]
    spline = CubicSpline(np.log(nodes), np.eye(len(nodes)))(np.log(k))
    return nodes, kernels * k**2 * 0.01 / (2 * np.pi) @ spline
