"""Which fibres share a sky model: the sky is paved with petals, so each quasar is on exactly one."""

from typing import NamedTuple

import numpy as np

from lyapx.maths.units import Array


class Trapezoid(NamedTuple):
    """Its height and its two parallel sides, in degrees."""

    height: float
    short: float
    long: float


# Shapes that leave no gaps, with the area and nearly the T(θ) of the fields in `theory.terms.sky`.
PAVING = {
    "desi_petal": Trapezoid(height=1.293, short=0.253, long=0.915),
    "sdss_half_plate": Trapezoid(height=1.4, short=1.99, long=2.99),
}
_MOST_IN_A_ROW = 1000


def petal_numbers(vectors: Array, field: str) -> Array:
    """(n,) the petal of each unit vector (n, 3), whose components are east, north and the survey's centre.

    Petals lie in rows of constant latitude about the centre, and point up and down in turn.
    """
    shape = PAVING[field]
    east, north, forward = vectors.T
    row, height = np.divmod(np.degrees(np.arccos(np.clip(north, -1, 1))) / shape.height, 1)
    circumference = 360 * np.sin(np.radians((row + 0.5) * shape.height))
    n_pairs = np.maximum(np.rint(circumference / (shape.short + shape.long)), 1)
    pair, across = np.divmod(n_pairs * (np.arctan2(east, forward) / (2 * np.pi) + 0.5), 1)

    # The upright petal is centred on the pair. The inverted ones on each side straddle its ends.
    half_width = (shape.short + height * (shape.long - shape.short)) / (shape.short + shape.long) / 2
    side = np.where(np.abs(across - 0.5) < half_width, 0, np.sign(across - 0.5))
    place = (2 * pair + 1 + side) % (2 * n_pairs)
    return (row * _MOST_IN_A_ROW + place).astype(int)
