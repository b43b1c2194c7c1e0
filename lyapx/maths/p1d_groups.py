"""How P1D differs between groups of forests. Their scatter gives its covariance, Gaussian or not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import Array

# A group that holds more of a band than this leaves nothing to compare it with.
MAX_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class P1DGroups:
    """n groups, each of one quasar or of neighbours on the sky, and P bands.

    Attributes:
        deviation: (n, P) in s/km, (g_r − f_r g) / √(1 − f_r) for a group with the gradient g_r and the share
            f_r of a band. By Eq. (C9) of docs/errors.rst, their summed products estimate Cov(g).
        information: (n, P) in (s/km)², f_r times the diagonal of the Fisher matrix.
        close_pairs: The fraction of the pairs of close neighbours that lie within one group.
    """

    deviation: Array
    information: Array
    close_pairs: float

    def __len__(self) -> int:
        return len(self.deviation)

    @classmethod
    def of(cls, *, gradient: Array, response: Array, fisher: Array, close_pairs: float) -> Self:
        """From each group's gradient (n, P), its `response` (n, P) to more power, and P1D's F (P, P)."""
        response = np.where(np.diag(fisher) > 0, np.clip(response, 0, None), 0.0)
        shares = response * reciprocal(response.sum(axis=0))
        residual = np.where(response.any(axis=0), gradient - shares * gradient.sum(axis=0), 0.0)
        return cls(
            deviation=residual / np.sqrt(1 - np.minimum(shares, MAX_SHARE)),
            information=shares * np.diag(fisher),
            close_pairs=close_pairs,
        )

    @classmethod
    def joined(cls, parts: Sequence["P1DGroups"]) -> Self:
        """Those of a sum of independent surveys."""
        weights = np.array([part.information.sum() for part in parts])
        return cls(
            deviation=np.concatenate([part.deviation for part in parts]),
            information=np.concatenate([part.information for part in parts]),
            close_pairs=float(weights @ [part.close_pairs for part in parts] * reciprocal(weights.sum())),
        )

    def copied(self, copies: int) -> Self:
        """As a stand-in for the sum of several realisations of one survey."""
        return replace(
            self, deviation=np.sqrt(copies) * self.deviation, information=copies * self.information
        )
