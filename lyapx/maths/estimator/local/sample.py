"""The few forests that keep their whole W: a random sample of the survey, and its closest pairs."""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.bands import Bands, hats
from lyapx.maths.estimator.pairs import PairFinder
from lyapx.maths.estimator.weighting.fiducial import checked_power
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import Array

SAMPLE_FRACTION = 0.05
SMALLEST_SAMPLE = 250
CLOSE_PAIRS = 64
# No θ bin reaches further, in radians.
WIDEST_ANGLE = 0.25
# This part of the sample is drawn evenly, so that noisy forests are in it too, as null tests need.
EVEN_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Candidates:
    """What is known of n forests before they are weighted.

    Attributes:
        vectors, quasar, plates: As in the Catalogue.
        extent: (n, 2) the first and last usable pixel, in km/s.
        noise_power: (n,) roughly, the noise variance times the pixel's width, in km/s.
        digest: (n,) 64-bit hashes of the forests, which serve as their random numbers.
    """

    vectors: Array
    quasar: Array
    plates: Array
    extent: Array
    noise_power: Array
    digest: Array


def draw_sample(forests: Candidates, bands: Bands, p1d: P1D, *, is_local: bool) -> tuple[Array, Array]:
    """Each (n,): 1 / chance for the forests that are drawn and 0 for the rest, and which keep their W.

    A forest's luck depends on that forest alone, so no order, tiling or number of ranks changes the sample.
    Without local weights there is none, and all keep their W.
    """
    n = len(forests.digest)
    if not is_local:
        return np.zeros(n), np.ones(n, bool)
    share = _information_share(forests, bands, p1d)
    chance = _chances(EVEN_SHARE / n + (1 - EVEN_SHARE) * share, max(SMALLEST_SAMPLE, SAMPLE_FRACTION * n))
    is_drawn = forests.digest.astype(float) / 2.0**64 <= chance
    finder = PairFinder(
        vectors=forests.vectors,
        start=forests.extent[:, 0],
        quasar=forests.quasar,
        plates=forests.plates,
        theta_edges=np.array([0, WIDEST_ANGLE]),
        rows=np.arange(n),
    )
    close, keeps_matrix = finder.closest(CLOSE_PAIRS), is_drawn.copy()
    keeps_matrix[close.owner] = keeps_matrix[close.partner] = True
    return np.where(is_drawn, 1 / chance, 0), keeps_matrix


def _information_share(forests: Candidates, bands: Bands, p1d: P1D) -> Array:
    """(n,) each forest's rough share of the information on P1D, averaged over the z nodes and three k∥.

    The few forests that reach the highest z, and the quiet ones that see the highest k∥, get large shares.
    """
    along = np.linspace(bands.velocity[0], bands.velocity[-1], 400)
    areas = np.cumsum(hats(bands.velocity, along) ** 2, axis=1)
    powers = checked_power(p1d, bands.z, bands.k_par[[1, len(bands.k_par) // 2, -1]])
    share = np.zeros(len(forests.extent))
    for area, powers_at_z in zip(areas, powers, strict=True):
        length = np.diff(np.interp(forests.extent, along, area))[:, 0]
        for power in powers_at_z:
            information = length / (power + forests.noise_power + 1e-6) ** 2
            share += information / max(information.sum(), 1e-300)
    return share / max(share.sum(), 1e-300)


def _chances(share: Array, size: float) -> Array:
    """(n,) chances of at most 1, otherwise in proportion to the shares, that add up to `size`."""
    if size >= len(share):
        return np.ones(len(share))
    ordered = np.sort(share)[::-1]
    # With the i largest taken for certain, the others share what is left.
    scales = (size - np.arange(len(share))) / np.cumsum(ordered[::-1])[::-1]
    return np.minimum(scales[np.argmax(scales * ordered <= 1)] * share, 1)
