"""Plain sums over pairs of a pixel and a tracer, and what a model expects of them."""

import numpy as np
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.spatial import KDTree

from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid

C = 299792.458


def on_sphere(ra, dec):
    return np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]


def correlation_function(p3d, *, resolution, pixel, widest, pixels=1):
    """ξ(mean v, θ, Δv) = ∫ dk/π Re[Px exp(ikΔv)], through a Gaussian and the top-hats of some pixels."""
    z = np.linspace(1.8, 3.7, 58)
    theta = np.r_[0, np.geomspace(1e-5, 0.003, 120), np.arange(0.0031, widest + 2e-4, 1e-4)]
    separation = 200 * np.sinh(np.linspace(-5, 5, 401))
    nodes, k = np.r_[np.arange(0, 0.005, 4e-5), np.geomspace(0.005, 0.05, 40)], np.arange(1.5e-5, 0.05, 3e-5)
    weights = 3e-5 / np.pi * np.exp(-0.5 * (k * resolution) ** 2) * np.sinc(k * pixel / 2 / np.pi) ** pixels
    px = hankel_matrix(k_perp_grid(), theta) @ p3d(z[:, None, None], k_perp_grid()[:, None], nodes)
    spline = CubicSpline(nodes, np.eye(len(nodes)))(k).T
    xi = (px @ ((spline * weights) @ np.exp(1j * np.outer(k, separation)))).real
    return RegularGridInterpolator((C * np.log1p(z), theta, separation), xi)


def stacks(forests, tracers, xi, *, theta_edges, v_edges, every=1):
    """(3, forests, θ bins, Δv bins) the number of pairs, their sum of δ, and their sum of ξ.

    The last is estimated from one pair in `every`.
    """
    positions, v_tracers = on_sphere(tracers.ra, tracers.dec), C * np.log1p(tracers.z)
    tree = KDTree(positions)
    shape = (len(theta_edges) - 1, len(v_edges) - 1)
    sums = np.zeros((3, len(forests), shape[0] * shape[1]))
    for number, forest in enumerate(forests):
        here = on_sphere(forest.ra, forest.dec)[0]
        near = np.array(tree.query_ball_point(here, 2 * np.sin(theta_edges[-1] / 2)))
        near = near[tracers.id[near] != forest.id]
        theta = 2 * np.arcsin(np.linalg.norm(positions[near] - here, axis=1) / 2)
        v = C * np.log(forest.wavelength / 1215.67)
        separation = v - v_tracers[near, None]
        tracer, pixel = np.nonzero((separation > v_edges[0]) & (separation < v_edges[-1]))
        separation = separation[tracer, pixel]
        bins = shape[1] * (np.digitize(theta, theta_edges)[tracer] - 1) + np.digitize(separation, v_edges) - 1
        sums[0, number] = np.bincount(bins, minlength=sums.shape[2])
        sums[1, number] = np.bincount(bins, forest.delta[pixel], minlength=sums.shape[2])
        some = slice(number % every, None, every)
        points = np.c_[v[pixel[some]] - separation[some] / 2, theta[tracer[some]], separation[some]]
        sums[2, number] = every * np.bincount(bins[some], xi(points), minlength=sums.shape[2])
    return sums.reshape(3, len(forests), *shape)
