"""The estimator's equations, written out plainly in pixel space. It imports nothing from lyapx.

Each forest is a matrix R from the field at some points to its pixels. Every covariance is then
R ξ(points, points') R'ᵗ, with ξ from a direct Fourier integral, and every pair is visited in a loop.
"""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

C = 299792.458
STEP = 25.0  # km/s between the points under a Gaussian window


def velocity(wavelength):
    return C * np.log(wavelength / 1215.67)


def hat(nodes, i, x):
    padded = np.r_[2 * nodes[0] - nodes[1], nodes, 2 * nodes[-1] - nodes[-2]]
    rising = (x - padded[i]) / (padded[i + 1] - padded[i])
    falling = (padded[i + 2] - x) / (padded[i + 2] - padded[i + 1])
    return np.maximum(np.minimum(rising, falling), 0)


def cosine_transform(power, k, longest):
    """ξ(τ) = ∫ dk/π P(k) cos(kτ) as a function, for each row of `power` on the midpoints `k`."""
    lags = np.arange(0, longest + 20, 10.0)
    table = np.concatenate([np.cos(np.outer(part, k)) @ power.T for part in np.array_split(lags, 40)])
    return CubicSpline(lags, table * (k[1] - k[0]) / np.pi, bc_type="clamped")


def sampling(forest):
    """The points in km/s, and R (usable pixels, points)."""
    wavelength, usable = forest.wavelength, np.isfinite(forest.noise)
    v = velocity(wavelength)
    if forest.resolution_matrix is not None:
        n, h = len(v), forest.resolution_matrix.shape[1] // 2
        points = velocity(CubicSpline(np.arange(n), wavelength)(np.arange(-h, n + h)))
        matrix = np.zeros((n, n + 2 * h))
        for i in range(n):
            matrix[i, i : i + 2 * h + 1] = forest.resolution_matrix[i]
        return points, matrix[usable]
    points = np.arange(v[0] - 700, v[-1] + 700, STEP)
    x = points[None, :] - v[:, None]
    sigma = np.broadcast_to(forest.resolution, v.shape)[:, None]
    width = (C * np.gradient(wavelength) / wavelength)[:, None]
    if forest.resolution_includes_pixel:
        window = np.exp(-0.5 * (x / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
    else:
        window = (ndtr((x + width / 2) / sigma) - ndtr((x - width / 2) / sigma)) / width
    return points, STEP * window[usable]


def angle(a, b):
    """The haversine formula."""
    h = np.sin((a.dec - b.dec) / 2) ** 2 + np.cos(a.dec) * np.cos(b.dec) * np.sin((a.ra - b.ra) / 2) ** 2
    return 2 * np.arcsin(np.sqrt(h))


def pair_counts(forests, theta_edges):
    angles = [angle(a, b) for a, b in itertools.combinations(forests, 2) if a.id != b.id]
    inside = [
        np.sum((angles >= low) & (angles < high)) for low, high in itertools.pairwise(np.array(theta_edges))
    ]
    return np.array([len(forests), *inside])


class Dense:
    """For nodes z and k_par, and a fiducial p1d(z, k) that is negligible above 0.12 s/km once smoothed."""

    def __init__(self, z, k_par, p1d):
        self.v = C * np.log1p(z)
        longest = self.v[-1] - self.v[0] + 3000
        k = (np.arange(6000) + 0.5) * (2 * k_par[-1] - k_par[-2]) / 6000
        self.band = cosine_transform(np.array([hat(k_par, i, k) for i in range(len(k_par))]), k, longest)
        self.slices = np.linspace(self.v[0] - 1500, self.v[-1] + 1500, 6)
        k = (np.arange(6000) + 0.5) * 0.12 / 6000
        self.fiducial = cosine_transform(p1d(np.expm1(self.slices / C)[:, None], k[None, :]), k, longest)

    def derivatives(self, a, b):
        """(P, pixels of a, pixels of b) ∂C/∂p_α."""
        (x, left), (y, right) = sampling(a), sampling(b)
        mean, xi = np.add.outer(x, y) / 2, self.band(np.abs(np.subtract.outer(x, y)))
        hats = [hat(self.v, i, mean) for i in range(len(self.v))]
        return np.array([left @ (h * xi[..., k]) @ right.T for h in hats for k in range(xi.shape[-1])])

    def signal(self, forest):
        x, matrix = sampling(forest)
        weights = CubicSpline(self.slices, np.eye(len(self.slices)))(np.add.outer(x, x) / 2)
        return matrix @ np.sum(weights * self.fiducial(np.abs(np.subtract.outer(x, x))), axis=-1) @ matrix.T

    def inverse_covariance(self, forest, noise):
        usable = np.isfinite(forest.noise)
        inverse = np.linalg.inv(self.signal(forest) + np.diag(noise[usable]))
        x = np.log(forest.wavelength / forest.wavelength.mean()) * 30
        shapes = [] if forest.continuum_order is None else [x**n for n in range(forest.continuum_order + 1)]
        shapes += [] if forest.templates is None else list(forest.templates)
        if not shapes:
            return inverse
        t = np.array(shapes)[:, usable].T
        return inverse - inverse @ t @ np.linalg.solve(t.T @ inverse @ t, t.T @ inverse)

    def sums(self, forests, theta_edges, weight_noise=None):
        """The gradient (T, P) and Fisher matrix (T, P, P). `weight_noise` replaces N in the weights only."""
        noises = weight_noise or [forest.noise for forest in forests]
        inverses = [self.inverse_covariance(*args) for args in zip(forests, noises, strict=True)]
        data = [inv @ f.delta[np.isfinite(f.noise)] for inv, f in zip(inverses, forests, strict=True)]
        size = len(self.v) * self.band.c.shape[-1]
        gradient, fisher = np.zeros((len(theta_edges), size)), np.zeros((len(theta_edges), size, size))
        for i, j in itertools.combinations_with_replacement(range(len(forests)), 2):
            a, b = forests[i], forests[j]
            row = 0 if i == j else np.sum(angle(a, b) >= np.array(theta_edges))
            if row == len(theta_edges) or (i != j and a.id == b.id):
                continue
            q = self.derivatives(a, b)
            weighted = inverses[i] @ q @ inverses[j]
            half = 0.5 if i == j else 1.0
            gradient[row] += half * (data[i] @ q @ data[j])
            fisher[row] += half * weighted.reshape(size, -1) @ q.reshape(size, -1).T
            if i == j:
                covariance = self.signal(a) + np.diag(a.noise[np.isfinite(a.noise)])
                gradient[0] -= 0.5 * np.sum(weighted * covariance, axis=(1, 2))
        return gradient, fisher


class DenseTracers:
    """The sums over forests and tracers, for the nodes of a Dense. A tracer is (ra, dec, z, weight, id)."""

    def __init__(self, dense, k_par):
        self.dense = dense
        self.k = (np.arange(3000) + 0.5) * (2 * k_par[-1] - k_par[-2]) / 3000
        hats = np.array([hat(k_par, i, self.k) for i in range(len(k_par))])
        longest = dense.v[-1] - dense.v[0] + 3000
        lags = np.arange(-longest, longest, 10.0)
        waves = [np.exp(1j * np.outer(part, self.k)) @ hats.T for part in np.array_split(lags, 40)]
        self.waves = CubicSpline(lags, np.concatenate(waves) * (self.k[1] - self.k[0]) / np.pi)

    def derivatives(self, forest, z):
        """(2P, pixels) the mean δ that each band gives beside a tracer."""
        (x, matrix), v = sampling(forest), C * np.log1p(z)
        waves = self.waves(x - v)
        hats = [hat(self.dense.v, i, (x + v) / 2) for i in range(len(self.dense.v))]
        return np.array(
            [matrix @ (h * xi) for part in (waves.real, -waves.imag) for h in hats for xi in part.T]
        )

    def sums(self, forests, tracers, theta_edges):
        """The pairs (B,), the gradient (B, 2P) and the Fisher matrix (B, 2P, 2P)."""
        n_bins, size = len(theta_edges) - 1, 2 * len(self.dense.v) * self.waves.c.shape[-1]
        counts, gradient, fisher = (
            np.zeros(n_bins, int),
            np.zeros((n_bins, size)),
            np.zeros((n_bins, size, size)),
        )
        for forest in forests:
            inverse = self.dense.inverse_covariance(forest, forest.noise)
            for ra, dec, z, weight, tracer_id in tracers:
                theta = angle(forest, SimpleNamespace(ra=ra, dec=dec))
                is_inside = self.dense.v[0] <= C * np.log1p(z) <= self.dense.v[-1]
                if tracer_id == forest.id or theta < 4.8e-6 or theta >= theta_edges[-1] or not is_inside:
                    continue
                t, s = np.sum(theta >= np.array(theta_edges)) - 1, self.derivatives(forest, z)
                counts[t] += 1
                gradient[t] += weight * s @ inverse @ forest.delta[np.isfinite(forest.noise)]
                fisher[t] += weight * s @ inverse @ s.T
        return counts, gradient, fisher


def worst_errors(gradient, fisher, true_gradient, true_fisher, n_z):
    """The largest errors over √F_aa and √(F_aa F_bb), in bands with 2% of the best information at their k."""
    information = np.einsum("taa->ta", true_fisher).reshape(len(true_fisher), n_z, -1)
    judged = information > 0.02 * information.max(axis=1, keepdims=True)
    scale = (judged / np.sqrt(np.where(judged, information, 1))).reshape(len(true_fisher), -1)
    return (
        np.abs((gradient.reshape(scale.shape) - true_gradient.reshape(scale.shape)) * scale).max(),
        np.abs((fisher - true_fisher) * scale[:, :, None] * scale[:, None, :]).max(),
    )
