"""The few forests that keep their whole W: a random sample of the survey, and its closest pairs."""

from collections.abc import Sequence

import numpy as np

from lyapx.maths.bands import Bands, hats
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.catalogue import ForestList, Sample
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


def draw_sample(
    forests: ForestList, bands: Bands, p1d: P1D, accuracy: Accuracy, *, also: Sequence[Array] = ()
) -> Sample:
    """Choose the way to the Fisher matrix, and the forests that keep their W.

    A forest's luck depends on that forest alone, so no order, tiling or number of ranks changes the sample.
    The forests in the lists `also` keep their W in any case.
    """
    n = len(forests)
    if not accuracy.uses_local_weights(n):
        return Sample(is_local=False, weight=np.zeros(n), has_matrix=np.ones(n, bool))
    share = EVEN_SHARE / n + (1 - EVEN_SHARE) * _information_share(forests, bands, p1d)
    chance = _chances(share, size=max(SMALLEST_SAMPLE, SAMPLE_FRACTION * n))
    is_drawn = forests.digest.astype(float) / 2.0**64 <= chance
    finder = PairFinder(
        vectors=forests.vectors,
        start=forests.extent[:, 0],
        quasar=forests.quasar,
        plates=forests.plates,
        theta_edges=np.array([0, WIDEST_ANGLE]),
        among=np.arange(n),
    )
    close = finder.closest(CLOSE_PAIRS)
    has_matrix = is_drawn.copy()
    has_matrix[close.owner] = True
    has_matrix[close.partner] = True
    for listed in also:
        has_matrix[listed] = True
    return Sample(is_local=True, weight=np.where(is_drawn, 1 / chance, 0), has_matrix=has_matrix)


def _information_share(forests: ForestList, bands: Bands, p1d: P1D) -> Array:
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
