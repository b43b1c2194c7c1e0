"""Jackknife and bootstrap over sky regions, from the regions' sums alone: Eqs. (C9) and (C10).

A pair belongs to one region, wherever its other end lies, so its noise is counted once. Both methods are
linearised: leaving a region out, or drawing it twice, needs no new inverse of F.

There are fewer regions than bands, so the raw covariance is singular. The samples are therefore whitened by
the expected covariance. Each band's T × T sample covariance is then the identity, plus noise, plus whatever
the expectation lacks, and an empirical Bayes filter keeps the last. The result is the mean of the true
covariance given the samples. χ² and parameter variances are linear in the true covariance, so they come out
right with no further factor for the number of samples.
"""

import numpy as np

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.linalg import reciprocal
from lyapx.maths.p1d_groups import MAX_SHARE
from lyapx.maths.uncertainty.blocks import matrix_power, positive_definite, restricted
from lyapx.maths.units import Array

MAX_DEFAULT_REGIONS = 200
BOOTSTRAP_SAMPLES = 1000
# No direction may get less than this fraction of its expected variance.
MIN_VARIANCE = 0.1


def default_region_count(n_forests: int) -> int:
    """√n, which lets both the number of regions and their size grow with the survey."""
    return int(np.clip(round(np.sqrt(n_forests)), 1, MAX_DEFAULT_REGIONS))


def split_regions(vectors: Array, weights: Array, n_regions: int) -> Array:
    """(n,) compact regions 0, 1, ... for unit vectors (n, 3) with weights (n,); min(n, n_regions) of them.

    The set is cut across its longest axis, again and again, with the weight shared in proportion to
    the number of regions on each side.
    """
    labels = np.zeros(len(vectors), dtype=np.int64)
    pending = [(np.arange(len(vectors)), 0, min(n_regions, len(vectors)))]
    while pending:
        members, first_label, count = pending.pop()
        if count <= 1:
            labels[members] = first_label
            continue
        members = members[np.argsort(along_longest_axis(vectors[members]), kind="stable")]
        n_left = count // 2
        n_right = count - n_left
        cumulative = np.cumsum(weights[members])
        cut = np.argmin(np.abs(cumulative - cumulative[-1] * n_left / count)) + 1
        # Every region needs a member.
        cut = np.clip(cut, n_left, len(members) - n_right)
        pending.append((members[:cut], first_label, n_left))
        pending.append((members[cut:], first_label + n_left, n_right))
    return labels


def along_longest_axis(vectors: Array) -> Array:
    """(n,) the coordinate of each vector (n, 3) on the direction in which they spread most."""
    centred = vectors - vectors.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    # LAPACK leaves the sign open, and rounding would order the cells of one HEALPix ring by chance.
    return np.round(centred @ axis * np.sign(axis @ [1.0, np.e, np.pi]), 12)


def region_shares(region_information: Array) -> Array:
    """(regions, T, P) each region's fraction f_r of the information on each band."""
    information = np.clip(region_information, 0, None)
    return information * reciprocal(information.sum(axis=0))


def can_resample(shares: Array) -> Array:
    """(T, P) whether each band is spread over more than one region."""
    largest = shares.max(axis=0)
    return (largest > 0) & (largest < MAX_SHARE)


def jackknife_deviations(region_gradient: Array, shares: Array, transform: Array) -> Array:
    """(regions, T, P) Eq. (C9): deviations whose summed squares estimate the variance of x = transform · g.

    Leaving region r out moves x by −(x_r − f_r x) / (1 − f_r), and that shift has the weight 1 − f_r:
    the usual (n − 1) / n, for regions that need not be equal. `transform` is (T, P, P).
    """
    by_region = (transform @ region_gradient.transpose(1, 2, 0)).transpose(2, 0, 1)
    residuals = by_region - shares * by_region.sum(axis=0)
    return np.where(can_resample(shares), residuals / np.sqrt(1 - np.minimum(shares, MAX_SHARE)), 0.0)


def bootstrap_deviations(jackknife: Array) -> Array:
    """(samples, T, P) the same, from seeded draws of as many regions as there are, with replacement."""
    n = len(jackknife)
    counts = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), size=BOOTSTRAP_SAMPLES)
    return np.tensordot(counts - 1, jackknife, axes=1) / np.sqrt(BOOTSTRAP_SAMPLES)


def resampled_covariance(
    deviations: Array,
    shares: Array,
    *,
    gaussian: Array,
    expected: Array,
    bootstrap: bool,
    shape: tuple[int, int],
    n_tracer_rows: int = 0,
) -> Array:
    """(P, T, T) X of Eq. (C10): the Gaussian one, corrected by the scatter between regions.

    Args:
        deviations: (regions, T, P) the jackknife deviations of the whitened gradient.
        gaussian, expected: (P, T, T) the Gaussian X, and what the jackknife would find for it on average.
        shape: (N_z, N_k).
        n_tracer_rows: How many of the rows, at the end, are the tracers'.
    """
    usable = can_resample(shares)
    whitening = matrix_power(restricted(expected, usable), -0.5)
    jackknife = np.einsum("ats,rsa->rta", whitening, deviations, optimize=True)
    samples = bootstrap_deviations(jackknife) if bootstrap else jackknife
    effective_regions = reciprocal(np.sum(shares**2, axis=0))
    ratio = shrunk_covariance(
        samples, jackknife, np.where(usable, effective_regions - 1, 0), shape, n_tracer_rows
    )
    root = matrix_power(gaussian, 0.5)
    return restricted(root @ ratio @ root, shares.sum(axis=0) > 0)


def shrunk_covariance(
    samples: Array, jackknife: Array, dof: Array, shape: tuple[int, int], n_tracer_rows: int = 0
) -> Array:
    """(P, T, T) the covariance across rows of each band, with what is only noise shrunk to the identity.

    Args:
        samples: (n, T, P) whitened deviations, whose summed squares estimate it.
        jackknife: (regions, T, P) the regions' own deviations, which tell the noise of that estimate.
        dof: (T, P) the degrees of freedom of each variance; zero where there is no estimate.
        shape: (N_z, N_k).
        n_tracer_rows: How many of the rows, at the end, are the tracers'.
    """
    identity, kinds = np.eye(len(dof)), _kinds_of_element(len(dof), n_tracer_rows)
    weight = np.minimum(dof.T[:, :, None], dof.T[:, None, :])
    sample = _summed_products(samples)
    residual = sample - identity
    # Sparse bins have heavier tails than a Gaussian, and the fourth moment shows it.
    noise = _summed_products(jackknife**2) - sample**2 / (weight + 1)

    # First, what all elements of one kind share, in all bands.
    common = _mean_of_each_kind(residual, weight, np.maximum(noise, _gaussian_noise(identity, weight)), kinds)
    noise = np.maximum(noise, _gaussian_noise(identity + common, weight))

    # Then, element by element: what all bands share, what those of one k∥ share, and what is left in each.
    by_node = (*shape, *identity.shape)
    weight, noise, residual = weight.reshape(by_node), noise.reshape(by_node), residual.reshape(by_node)
    correction = common + np.zeros(by_node)
    over_z_and_k, over_z, over_nothing = (0, 1), (0,), ()
    for axes in over_z_and_k, over_z, over_nothing:
        fractions = weight * reciprocal(weight.sum(axis=axes, keepdims=True))
        mean = np.sum(fractions * (residual - correction), axis=axes, keepdims=True)
        noise_of_mean = np.sum(fractions**2 * noise, axis=axes, keepdims=True)
        correction += _wiener_filtered(mean, noise_of_mean, kinds)
    return positive_definite(identity + correction.reshape(sample.shape), floor=MIN_VARIANCE)


def _summed_products(samples: Array) -> Array:
    """(P, T, T) Σ_n x_t x_t′ for samples (n, T, P)."""
    by_band = np.ascontiguousarray(samples.transpose(2, 1, 0))
    return by_band @ by_band.mT


def _gaussian_noise(covariance: Array, dof: Array) -> Array:
    """The variance of each element of a sample covariance, if the samples are Gaussian."""
    return (np.outer(np.diag(covariance), np.diag(covariance)) + covariance**2) * reciprocal(dof)


def _kinds_of_element(n_rows: int, n_tracer_rows: int) -> list[Array]:
    """Masks (T, T) of the elements of a covariance that are expected to behave alike."""
    first, second = np.indices((n_rows, n_rows))
    is_variance = first == second
    is_tracer = np.arange(n_rows) >= n_rows - n_tracer_rows
    of_tracers = is_tracer[first] & is_tracer[second]
    of_forests = ~is_tracer[first] & ~is_tracer[second]
    has_p1d = (first == P1D_ROW) | (second == P1D_ROW)
    # The tracers' rows are real and imaginary in turn.
    same_part = (first - second) % 2 == 0
    kinds = {
        "variance of P1D": of_forests & is_variance & has_p1d,
        "variance of pairs": of_forests & is_variance & ~has_p1d,
        "P1D with pairs": of_forests & ~is_variance & has_p1d,
        "pairs with pairs": of_forests & ~is_variance & ~has_p1d,
        "variance of tracers": of_tracers & is_variance,
        "tracers with tracers": of_tracers & ~is_variance & same_part,
        "real with imaginary": of_tracers & ~same_part,
        "forests with tracers": ~of_forests & ~of_tracers,
    }
    return [members for members in kinds.values() if members.any()]


def _mean_of_each_kind(values: Array, weight: Array, noise: Array, kinds: list[Array]) -> Array:
    """(T, T) the mean of each kind of element over all bands, shrunk toward zero by its own noise."""
    means = np.zeros(values.shape[-2:])
    # An element off the diagonal appears twice, with the same noise.
    noise = noise * (2 - np.eye(len(means)))
    for members in kinds:
        fractions = weight[..., members] * reciprocal(weight[..., members].sum())
        mean = np.sum(fractions * values[..., members])
        variance = np.sum(fractions**2 * noise[..., members])
        means[members] = mean - variance / mean if mean**2 > variance else 0
    return means


def _wiener_filtered(values: Array, noise: Array, kinds: list[Array]) -> Array:
    """Shrink (..., T, T) estimates toward zero by signal / (signal + noise).

    The signal variance is their scatter beyond the noise, for each kind of element.
    """
    precision = reciprocal(noise)
    excess = precision * (values**2 - noise)
    signal = np.zeros(values.shape[-2:])
    for members in kinds:
        total = precision[..., members].sum()
        signal[members] = max(excess[..., members].sum(), 0) / total if total else 0
    return values * signal * reciprocal(signal + noise)
