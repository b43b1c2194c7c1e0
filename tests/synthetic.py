"""Measurements with a known expectation, made with no forests and none of the package's transforms."""

import numpy as np
from scipy.special import j1

from lyapx.maths.bands import Bands, hats
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p1d import pd2013
from lyapx.maths.window import uniform_window

BANDS = Bands(np.array([2.3, 2.4, 2.5]), np.array([0, 4e-4, 8e-4, 1.4e-3, 2.2e-3, 3.5e-3, 5e-3]))
EDGES = np.r_[0, np.geomspace(3e-4, 0.03, 13)]
K_PERP = np.array([0, 100, 200, 400, 700, 1200, 2000, 3500.0])
N_PARTS = 16


class GaussianPower:
    """P3D = 2π s² A(z, k∥) exp(−k⊥² s² / 2), whose cross-power is A exp(−θ² / 2s²)."""

    def __init__(self, amplitude=lambda z, k: 20 + 0 * z * k, width=2e-3):
        self.amplitude, self.width = amplitude, width

    def __call__(self, z, k_perp, k_par):
        return (
            2 * np.pi * self.width**2 * self.amplitude(z, k_par) * np.exp(-((k_perp * self.width) ** 2) / 2)
        )

    def profile(self, edges):
        """(T,) Px / A at θ = 0, then averaged over each annulus."""
        x = edges**2 / (2 * self.width**2)
        return np.r_[1, -np.diff(np.exp(-x)) / np.diff(x)]

    def at_nodes(self, bands=BANDS, edges=EDGES):
        """(T, N_z, N_k) Px."""
        return self.profile(edges)[:, None, None] * self.amplitude(bands.z[:, None], bands.k_par)


def synthetic(power, bands=BANDS, edges=EDGES, *, forests=1e5, limit_k=False, p1d=pd2013, seed=None):
    """A survey of 15 forests per deg² with uniform weights, whose bands have the mean `power` (T, N_z, N_k).

    Row 0 is expanded about the projection of `p1d`. With a seed, the Fisher matrix's noise is added.
    """
    window = uniform_window(bands)
    n_pairs = forests * np.r_[1, 15 * 3283 * np.pi * np.diff(edges**2) / 2]
    n_bands = bands.counts_with_signal(edges) if limit_k else np.full(len(edges), len(bands.k_par))
    live = np.array([bands.first(n_k) for n_k in n_bands])
    # Each forest covers a third of the redshifts, with a total power of 80 km/s.
    weight = n_pairs * np.r_[1 / 6, np.full(len(edges) - 1, 1 / 9)] / (np.pi * 80**2)
    fisher = weight[:, None, None] * window.fisher * (live[:, :, None] & live[:, None, :])
    fiducial_p1d = p1d(window.z[:, None], window.k)
    fiducial = np.zeros(live.shape)
    fiducial[0] = window.project(fiducial_p1d)
    gradient = np.einsum("tab,tb->ta", fisher, np.reshape(power, live.shape) - fiducial)
    if seed is not None:
        rng = np.random.default_rng(seed)
        for row, kept in enumerate(live):
            root = np.linalg.cholesky(fisher[row][np.ix_(kept, kept)])
            gradient[row, kept] += root @ rng.normal(size=kept.sum())
    parts = np.linspace(edges[:-1], edges[1:], N_PARTS + 1).T
    return Measurement(
        bands=bands,
        theta_edges=edges,
        n_pairs=n_pairs.round().astype(int),
        n_bands=n_bands,
        gradient=gradient,
        fisher=fisher,
        fiducial=fiducial,
        fiducial_p1d=fiducial_p1d,
        trace=2 * 80 * fisher[0].sum(axis=1),
        theta_weight=np.diff(parts**2),
        theta_mean=2 / 3 * np.diff(parts**3) / np.diff(parts**2),
        window=window,
        region_gradient=gradient[None],
        region_information=np.einsum("taa->ta", fisher)[None],
        region_centres=np.zeros((1, 2)),
        realisations=gradient[None],
    )


def bands_of(p3d, bands=BANDS, edges=EDGES):
    """(T, N_z, N_k) the least-squares hats through a model's Px, by plain quadrature."""
    v, k = np.linspace(*np.log1p(bands.z[[0, -1]]), 21), np.linspace(0, bands.k_reach(), 261)
    px = np.array([annulus_power(p3d, z, k, edges) for z in np.expm1(v)])
    along_z, along_k = _least_squares(np.log1p(bands.z), v), _least_squares(bands.k_par, k)
    return np.einsum("ai,itj,bj->tab", along_z, px, along_k, optimize=True)


def annulus_power(p3d, z, k_par, edges):
    """(T, len(k_par)) P1D, then Px averaged over each annulus."""
    k = np.r_[np.geomspace(0.1, 100, 150, endpoint=False), np.geomspace(100, 5e5, 1500)]
    discs = 2 * edges[:, None] * j1(np.outer(edges, k)) / k
    # Far beyond 1 / θ the spectrum is smooth, and the oscillations cancel.
    discs *= np.exp(-((np.outer(edges, k) / 150) ** 6))
    kernels = np.r_[[np.ones_like(k)], np.diff(discs, axis=0) / np.diff(edges**2)[:, None]]
    steps = np.gradient(np.log(k))
    return (kernels * k**2 * steps / (2 * np.pi)) @ p3d(z, k[:, None], k_par)


def _least_squares(nodes, x):
    kernels = hats(nodes, x)
    weighted = kernels * np.r_[0.5, np.ones(len(x) - 2), 0.5]
    return np.linalg.solve(weighted @ kernels.T, weighted)
