"""How much would a fiducial with cross-correlations shrink DESI's errors on b, β and the BAO scales?

A dense calculation on a periodic patch, one radial mode at a time, in which a forest is one number.
It compares several weightings of the same data, by their true errors.
"""

import numpy as np
from evidence import size, write_table

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import PAPER_THETA
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid

PARAMETERS = {"bias": 1e-3, "beta": 1e-2, "alpha_par": 2e-3, "alpha_perp": 2e-3}  # with their steps
METHODS = (
    "Bands weighted by the Fisher matrix",
    "Bands weighted by their full covariance",
    "Third order",
    "Best mixture of second and third order",
    "Exact inverse covariance",
    "Exact inverse covariance, no θ bins",
)
REDSHIFT = 2.3
PIXEL = 60.0  # km/s, 0.8 Å
THETA = np.linspace(0, PAPER_THETA[-1], 1335)
K_STEP = 4.5e-4  # s/km
K_MAX = size(3e-3, tiny=1e-3)
DENSITY = size(30, tiny=15)  # forests per deg² that cover one redshift
NOISE = 1.2  # the median, in δ per pixel


def patch(density, noise, seed):
    """Separations (n, n) on a torus twice as wide as the widest bin, and the noise power (n,) in km/s."""
    rng = np.random.default_rng(seed)
    side = 2 * PAPER_THETA[-1]
    n = round(density * np.degrees(side) ** 2)
    position = rng.uniform(0, side, (n, 2))
    offset = np.abs(position[:, None] - position)
    separation = np.linalg.norm(np.minimum(offset, side - offset), axis=-1)
    return separation, PIXEL * (noise * np.exp(0.6 * rng.normal(size=n))) ** 2


def between_forests(profile, separation):
    """(n, n) a function of θ for each pair, with zeros on the diagonal."""
    values = np.interp(separation, THETA, profile, right=0).astype(np.float32)
    np.fill_diagonal(values, 0)
    return values


def traces(first, second):
    """Tr[A_i B_jᵗ] / 2 for two stacks of matrices."""
    return (first.reshape(len(first), -1) @ second.reshape(len(second), -1).T).astype(float) / 2


def moments(kernels, covariance, derivatives):
    """The response Tr[Q C,i] / 2 and covariance Tr[Q C Q' C] / 2 of the statistics δᵗ Q δ / 2."""
    products = kernels @ covariance
    return traces(kernels, derivatives), traces(products, products.transpose(0, 2, 1))


def best(response, variance, mixing=None):
    """The information, twice, in the best use of some combinations of statistics. P1D is marginalised."""
    if mixing is not None:
        response, variance = mixing @ response, mixing @ variance @ mixing.T
    fisher = response.T @ np.linalg.solve(variance, response)
    return [fisher[1:, 1:] - np.outer(fisher[0, 1:], fisher[0, 1:]) / fisher[0, 0]] * 2


def one_mode(separation, noise, px, slopes):
    """For each method, the response and the covariance of its estimating equations."""
    weight = (1 / (px[0] + noise)).astype(np.float32)
    cross, identity = between_forests(px, separation), np.eye(len(weight), dtype=np.float32)
    covariance = cross + identity / weight
    derivatives = np.array([identity, *(between_forests(slope, separation) for slope in slopes)])
    row = np.searchsorted(PAPER_THETA, separation, side="right")
    np.fill_diagonal(row, 0)
    bands = np.array([np.outer(weight, weight) * (row == t) for t in range(len(PAPER_THETA))])
    # The change of each band with P1D and with each parameter.
    means = traces(derivatives, bands) / (bands.sum(axis=(1, 2)) / 2)
    binned = np.pad(means, ((0, 0), (0, 1))).astype(np.float32)[:, row]

    # To first order in Px, C⁻¹ = W − W Px W.
    correction = (weight[:, None] * cross) @ (np.outer(weight, weight) * binned)
    kernels = np.concatenate([bands, correction + correction.transpose(0, 2, 1)])
    response, variance = moments(kernels, covariance, derivatives)
    plain = np.pad(means[1:], ((0, 0), (0, len(means))))
    inverse = np.linalg.inv(covariance)
    return [
        (plain @ response[:, 1:], plain @ variance @ plain.T),
        best(response, variance, np.eye(len(bands), len(kernels))),
        best(response, variance, np.c_[means, -np.eye(len(means))]),
        best(response, variance),
        best(*moments(inverse @ binned @ inverse, covariance, derivatives)),
        best(*moments(inverse @ derivatives @ inverse, covariance, derivatives)),
    ]


def errors(density, noise, seed):
    """(methods, parameters) true errors, up to one common factor."""
    model, k_perp = default_flux_power(), k_perp_grid()
    separation, noise_power = patch(density, noise, seed)
    hankel = hankel_matrix(k_perp, THETA)

    def px(k_par, name="bias", step=0.0):
        return hankel @ model.updated(**{name: model.parameters[name] + step})(REDSHIFT, k_perp, k_par)

    total = 0
    for k in np.arange(K_STEP / 2, K_MAX, K_STEP):
        slopes = [(px(k, name, step) - px(k, name, -step)) / (2 * step) for name, step in PARAMETERS.items()]
        total += np.array(one_mode(separation, noise_power, px(k), slopes))
    inverse = np.linalg.inv(total[:, 0])
    return np.sqrt(np.einsum("mia,mab,mib->mi", inverse, total[:, 1], inverse))


def main():
    result = errors(DENSITY, NOISE, seed=0)
    ratios = result / result[1]
    rows = [[method, *(f"{value:.3f}" for value in row)] for method, row in zip(METHODS, ratios, strict=True)]
    write_table("errors_third_order", ["Weighting", "b", "β", "α∥", "α⊥"], rows)


if __name__ == "__main__":
    main()
