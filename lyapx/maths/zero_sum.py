"""What it does to Px that δ was forced to sum to zero at each wavelength.

picca divides every forest by the stack of them all, and `systematics.remove_mean_delta` subtracts it. All
forests then lose one function of wavelength, which lowers Px by the same amount at every θ, P1D included.
That amount depends on the weights of the stack, and on the forests that went into it. Neither needs to be
known: it is the mean of the measured Px over all pairs, at any separation, less the mean of the true one. So

    expected Px(θ) = (1 − 2s) [Px(θ) − mean of the true Px] + mean of the measured Px.

The factor is there since the two forests of a pair are themselves in the stack, each with a share s ≈ 1/n.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class ZeroSum:
    """The two means over all pairs, for a measurement with T rows of P bands.

    Attributes:
        realisations: (R, T, P) the gradient in s/km that the measured mean gives each row, in each
            realisation of a mock. The first belongs to the measurement's own gradient.
        angles: (n,) in radians.
        shares: (T, n) weights that give the mean of the true Px from its values at those angles. They add
            up to less than 1, since pairs that are further apart count as uncorrelated.
        own_share: (T, P) s. It is zero for P1D, whose whole loss is in the measured mean.
    """

    realisations: Array
    angles: Array
    shares: Array
    own_share: Array

    @property
    def gradient(self) -> Array:
        """(T, P)."""
        return self.realisations[0]

    def of_realisations(self, chosen: list[int]) -> "ZeroSum":
        """For the sum of some realisations."""
        return replace(self, realisations=self.realisations[chosen].sum(axis=0, keepdims=True))


def added_zero_sums(parts: Sequence[ZeroSum | None], information: Array) -> ZeroSum | None:
    """For the sum of independent surveys, each of which has some `information` (surveys, T) in each row."""
    fractions = information * reciprocal(information.sum(axis=0))
    present = [(part, fraction) for part, fraction in zip(parts, fractions, strict=True) if part is not None]
    if not present:
        return None
    angles, place = np.unique(np.concatenate([part.angles for part, _ in present]), return_inverse=True)
    shares = np.hstack([part.shares * fraction[:, None] for part, fraction in present])
    return ZeroSum(
        realisations=np.sum([part.realisations[:1] for part, _ in present], axis=0),
        angles=angles,
        shares=shares @ np.eye(len(angles))[place],
        own_share=np.sum([part.own_share * fraction[:, None] for part, fraction in present], axis=0),
    )
