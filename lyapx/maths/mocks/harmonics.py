"""Band-limited random fields on the sky, evaluated at the quasars.

Both classes list their modes by increasing `k_perp` [1/rad], in `rings` narrow enough to share one power. If
the real and imaginary part of each coefficient have variance P(k⊥), `synthesise` returns `n_fields`
independent real fields with that power spectrum.
"""

from copy import copy
from itertools import pairwise
from typing import Self

import ducc0
import numpy as np

from lyapx.maths.mocks.sight_lines import LARGE_K_PERP
from lyapx.maths.units import Array

# Within this radius an equal-area map changes no distance by more than 1.6%, and their mean by 1e-4.
PLANE_RADIUS = 0.35
_SMALLEST_BOX, _BOX_PADDING = 0.4, 0.12  # radians; they keep periodic images far away
_ACCURACY = 3e-4


class Sphere:
    """Spherical harmonics, with C_ℓ = P(ℓ + ½), at unit vectors (n, 3)."""

    n_fields = 1

    def __init__(self, vectors: Array, l_max: int = int(LARGE_K_PERP)) -> None:
        self._l_max = l_max
        ell, m = np.tril_indices(l_max + 1)
        self.k_perp = ell + 0.5
        self.rings = _runs(np.log1p(self.k_perp) / 0.03 + self.k_perp / 8)
        healpix_index = m * (2 * l_max + 1 - m) // 2 + ell
        self._order = np.argsort(healpix_index)
        self._angles = _colatitude_and_longitude(vectors)

    def at(self, vectors: Array) -> Self:
        """The same modes at other positions."""
        moved = copy(self)
        moved._angles = _colatitude_and_longitude(vectors)
        return moved

    def synthesise(self, coefficients: Array) -> Array:
        """(1, n) from (modes,) complex64."""
        alm = coefficients[self._order]
        # Those with m = 0 come first, and are real. The others share their variance between two parts.
        alm[: self._l_max + 1].imag = 0
        alm[self._l_max + 1 :] *= np.float32(np.sqrt(0.5))
        return ducc0.sht.synthesis_general(
            alm=alm[None], spin=0, lmax=self._l_max, loc=self._angles, epsilon=_ACCURACY
        )


class Plane:
    """Fourier modes of a periodic box, on Lambert's equal-area map of a patch. Far cheaper than `Sphere`."""

    n_fields = 2

    def __init__(self, vectors: Array, k_max: float = LARGE_K_PERP) -> None:
        # The first axis is along the patch's centre, and the other two across it.
        self._axes = np.linalg.svd(_centre(vectors)[None]).Vh
        width = np.ptp(self._on_map(vectors), axis=0).max()
        self._box = max(width + _BOX_PADDING, _SMALLEST_BOX)

        half = int(k_max * self._box / (2 * np.pi)) + 1
        k = 2 * np.pi / self._box * np.arange(-half, half)
        k_perp = np.hypot(k[:, None], k).ravel()
        self._cells = np.argsort(k_perp, kind="stable")[: np.count_nonzero(k_perp < k_max)]
        self.k_perp = k_perp[self._cells]
        # Narrower than on the sphere: a lattice fills them unevenly, which shows at wide angles.
        self.rings = _runs(np.log1p(self.k_perp) / 0.003 + self.k_perp / 8)
        self._grid = np.zeros((len(k), len(k)), np.complex64)
        self._plan = self._plan_for(vectors)

    def at(self, vectors: Array) -> Self:
        """The same modes at other positions in the patch."""
        moved = copy(self)
        moved._plan = self._plan_for(vectors)
        return moved

    def synthesise(self, coefficients: Array) -> Array:
        """(2, n) from (modes,) complex64."""
        self._grid.ravel()[self._cells] = coefficients
        values = self._plan.u2nu(grid=self._grid, forward=False) / self._box
        return np.array([values.real, values.imag])

    def _on_map(self, vectors: Array) -> Array:
        """(n, 2) in radians."""
        rotated = self._axes @ vectors.T
        along, across = rotated[0], rotated[1:]
        return np.transpose(across * np.sqrt(2 / (1 + np.abs(along))))

    def _plan_for(self, vectors: Array) -> "ducc0.nufft.plan":
        return ducc0.nufft.plan(
            nu2u=False,
            coord=(self._on_map(vectors) / self._box).astype(np.float32, order="C"),
            grid_shape=self._grid.shape,
            epsilon=_ACCURACY,
            periodicity=1.0,
        )


def harmonics_for(vectors: Array, k_max: float = LARGE_K_PERP) -> Sphere | Plane:
    """The cheaper of the two that is accurate for these positions, with modes up to k_max in 1/rad."""
    fits_a_plane = (vectors @ _centre(vectors)).min() > np.cos(PLANE_RADIUS)
    return Plane(vectors, k_max) if fits_a_plane else Sphere(vectors, l_max=int(k_max))


def _colatitude_and_longitude(vectors: Array) -> Array:
    x, y, z = vectors.T
    return np.c_[np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)]


def _centre(vectors: Array) -> Array:
    total = vectors.sum(axis=0)
    return total / max(float(np.linalg.norm(total)), 1e-30)


def _runs(position: Array) -> list[slice]:
    """The stretches over which an increasing position keeps its whole part."""
    edges = np.flatnonzero(np.diff(np.floor(position), prepend=-1, append=-1)).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]
