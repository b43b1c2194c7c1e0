"""Band-limited random fields on the sky, evaluated at the quasars.

Both classes list their modes by increasing `k_perp`, in `rings` narrow enough to share one power. If the real
and imaginary part of each coefficient have variance P(k⊥), `synthesise` returns `n_fields` independent real
fields with that power spectrum.
"""

from itertools import pairwise

import ducc0
import numpy as np

from lyapx.maths.mocks.sight_lines import LARGE_K_PERP
from lyapx.maths.units import Array

# Within this radius an equal-area map changes no distance by more than 1.6%, and their mean by 1e-4.
PLANE_RADIUS = 0.35
_SMALLEST_BOX, _BOX_PADDING = 0.4, 0.12  # radians; they keep periodic images far away
_ACCURACY = 3e-4


class Sphere:
    """Spherical harmonics, with C_ℓ = P(ℓ + ½)."""

    n_fields = 1

    def __init__(self, vectors: Array, l_max: int = int(LARGE_K_PERP)) -> None:
        self._l_max = l_max
        ell, m = np.tril_indices(self._l_max + 1)
        self.k_perp = ell + 0.5
        self.rings = _runs(np.log1p(self.k_perp) / 0.03 + self.k_perp / 8)
        self._order = np.argsort(m * (2 * self._l_max + 1 - m) // 2 + ell)
        x, y, z = vectors.T
        self._angles = np.c_[np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)]

    def synthesise(self, coefficients: Array) -> Array:
        """(1, n_quasars) from (n_modes,) complex64."""
        alm = coefficients[self._order]
        alm[: self._l_max + 1].imag = 0
        alm[self._l_max + 1 :] *= np.float32(np.sqrt(0.5))
        return ducc0.sht.synthesis_general(
            alm=alm[None], spin=0, lmax=self._l_max, loc=self._angles, epsilon=_ACCURACY
        )


class Plane:
    """Fourier modes of a periodic box, on Lambert's equal-area map of a patch. Far cheaper than `Sphere`."""

    n_fields = 2

    def __init__(self, vectors: Array) -> None:
        axes = np.linalg.svd(_centre(vectors)[None])[2]
        along, *across = axes @ vectors.T
        position = np.transpose(across * np.sqrt(2 / (1 + np.abs(along))))
        self._box = max(np.ptp(position, axis=0).max() + _BOX_PADDING, _SMALLEST_BOX)
        half = int(LARGE_K_PERP * self._box / (2 * np.pi)) + 1
        k = 2 * np.pi / self._box * np.arange(-half, half)
        k_perp = np.hypot(k[:, None], k).ravel()
        self._cells = np.argsort(k_perp, kind="stable")[: np.count_nonzero(k_perp < LARGE_K_PERP)]
        self.k_perp = k_perp[self._cells]
        # Narrower than on the sphere: a lattice fills them unevenly, which shows at wide angles.
        self.rings = _runs(np.log1p(self.k_perp) / 0.003 + self.k_perp / 8)
        self._grid = np.zeros((len(k), len(k)), np.complex64)
        self._plan = ducc0.nufft.plan(
            nu2u=False,
            coord=(position / self._box).astype(np.float32, order="C"),
            grid_shape=self._grid.shape,
            epsilon=_ACCURACY,
            periodicity=1.0,
        )

    def synthesise(self, coefficients: Array) -> Array:
        """(2, n_quasars) from (n_modes,) complex64."""
        self._grid.ravel()[self._cells] = coefficients
        values = self._plan.u2nu(grid=self._grid, forward=False) / self._box
        return np.array([values.real, values.imag])


def harmonics_for(vectors: Array) -> Sphere | Plane:
    """The cheaper of the two that is accurate for these positions."""
    fits_a_plane = (vectors @ _centre(vectors)).min() > np.cos(PLANE_RADIUS)
    return Plane(vectors) if fits_a_plane else Sphere(vectors)


def _centre(vectors: Array) -> Array:
    total = vectors.sum(axis=0)
    return total / max(float(np.linalg.norm(total)), 1e-30)


def _runs(position: Array) -> list[slice]:
    """The stretches over which an increasing position keeps its whole part."""
    edges = np.flatnonzero(np.diff(np.floor(position), prepend=-1, append=-1)).tolist()
    return [slice(*pair) for pair in pairwise(edges)]
