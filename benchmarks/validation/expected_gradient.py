"""The mean of the estimator's gradient for a known P3D, with no noise and no use of the fit's window.

The gradient is bilinear in δ. Given vectors with Σ_r δ_I^r δ_J^rᵗ = ⟨δ_I δ_Jᵗ⟩ in place of realisations,
the estimator's own sum over r is therefore its expectation. The covariances of the pixels are computed
here by plain quadrature, with none of the package's transforms.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.interpolate import CubicSpline
from scipy.special import j1

from lyapx.maths.estimator.driver import measure, within_nodes
from lyapx.maths.units import redshift_of_velocity

STEP = 40.0  # km/s; a Gaussian of σ ≥ 40 km/s does not alias
MARGIN = 4000.0  # km/s


class Field:
    """ξ(v, v′) on a fine grid, for P1D and averaged over each annulus."""

    def __init__(self, p3d, bands, edges):
        self.v = np.arange(bands.velocity[0] - MARGIN, bands.velocity[-1] + MARGIN, STEP)
        self._nodes = np.linspace(self.v[0], self.v[-1], 24)
        k = np.r_[np.arange(0, 3e-3, 1.5e-5), np.geomspace(3e-3, np.pi / STEP, 100)]
        k_perp, kernels = _annulus_kernels(edges)
        px = np.array([kernels @ p3d(z, k_perp[:, None], k) for z in redshift_of_velocity(self._nodes)])
        self._px = CubicSpline(k, px, axis=2)

    def correlation(self, row):
        """(cells, cells) ∫ dk/π cos k(v − v′) Px, with z at the midpoint."""
        n, size = len(self.v), 16384
        px = CubicSpline.construct_fast(self._px.c[..., row], self._px.x)(
            np.linspace(0, np.pi / STEP, size + 1)
        )
        by_lag = dct(px, type=1, axis=0)[:n] / (2 * size * STEP)
        table = CubicSpline(self._nodes, by_lag, axis=1)(self.v[0] + STEP / 2 * np.arange(2 * n - 1))
        cells = np.arange(n)
        return table[np.abs(cells[:, None] - cells), cells[:, None] + cells]

    def response(self, forest):
        """(pixels, cells) a Gaussian resolution that includes the pixel."""
        x = (forest.velocity[:, None] - self.v) / forest.resolution
        gaussian = np.where(np.abs(x) < 6, np.exp(-(x**2) / 2), 0)
        return sparse.csr_array(gaussian * STEP / (np.sqrt(2 * np.pi) * forest.resolution))

    def cosines(self, k_max):
        """(cells, modes) an orthonormal basis of the wavenumbers below k_max."""
        n = len(self.v)
        order = np.arange(min(n, int(k_max * n * STEP / np.pi)))
        return np.cos(np.pi * np.outer(np.arange(n) + 0.5, order) / n) * np.sqrt(np.where(order, 2, 1) / n)


def expected_pairs(field, forests, bands, edges, rows, **options):
    """A measurement whose `rows` each hold every pair of two of the forests, with the expected gradient.

    One copy of the forests sits at the origin, and one in each bin. The latter share an identifier, so
    they are not paired with each other.
    """
    forests = list(within_nodes(forests, bands, 20).values())
    reach = bands.k_reach(bands.counts_with_signal(edges)[rows].max())
    modes, responses = field.cosines(min(2 * reach, reach + 0.006)), [field.response(f) for f in forests]

    def copy(identifier, ra, vectors):
        return [
            replace(forest, id=identifier, ra=ra, dec=0.0, delta=(response @ vectors).T.astype(np.float32))
            for forest, response in zip(forests, responses, strict=True)
        ]

    survey = copy(1, 0.0, modes)
    for row in rows:
        correlated = field.correlation(row).astype(np.float32) @ modes.astype(np.float32)
        survey += copy(2, edges[row - 1 : row + 1].mean(), correlated)
    result = measure(survey, bands, edges, regions=1, **options)
    return _with_gradient(result, result.realisations.sum(axis=0))


def expected_p1d(field, forests, bands, **options):
    """A measurement of row 0 with the expected gradient, noise included."""
    forests = list(within_nodes(forests, bands, 20).values())
    correlation, count = field.correlation(0), max(forest.usable.sum() for forest in forests)

    def filled(forest):
        usable, response = forest.usable, field.response(forest)[forest.usable]
        root = np.linalg.cholesky(response @ (response @ correlation).T + np.diag(forest.noise[usable]))
        delta = np.zeros((count, len(usable)), np.float32)
        delta[: len(root), usable] = np.sqrt(count) * root.T
        return replace(forest, delta=delta)

    result = measure([filled(forest) for forest in forests], bands, np.zeros(1), regions=1, **options)
    return _with_gradient(result, result.realisations.mean(axis=0))


def _with_gradient(measurement, gradient):
    return replace(
        measurement, gradient=gradient, realisations=gradient[None], region_gradient=gradient[None]
    )


def _annulus_kernels(edges):
    """k⊥ (n,), and the weights (T, n) that take P3D there to P1D and to the mean Px of each annulus."""
    log_k = np.r_[np.arange(np.log(0.05), np.log(6e5), 0.01)]
    k = np.exp(log_k)
    # Far beyond 1 / θ the spectrum is smooth, and the oscillations cancel.
    discs = 2 * edges[:, None] * j1(np.outer(edges, k)) / k * np.exp(-((np.outer(edges, k) / 180) ** 8))
    kernels = np.r_[[np.ones_like(k)], np.diff(discs, axis=0) / np.diff(edges**2)[:, None]]
    return k, kernels * k**2 * 0.01 / (2 * np.pi)
