"""The paper's cuts on W and on the Fisher matrix (its section IV D). The default preset makes neither."""

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator import fourier
from lyapx.maths.linalg import reciprocal
from lyapx.maths.units import SPEED_OF_LIGHT, Array


def drop_distant_modes(weights: Array, step: float, dk_off: float) -> Array:
    """Zero the elements of W̃(k, k') with |k − k'| > dk_off (s/km), for W (..., n, n) on a periodic grid.

    W̃ is the Fourier transform of C_R⁻¹ in Eq. (35).
    """
    size = weights.shape[-1]
    # The second index of W̃ is conjugated, so its diagonal lies where the two frequencies cancel.
    distance = np.add.outer(np.arange(size), np.arange(size // 2 + 1)) % size
    is_near = np.minimum(distance, size - distance) <= dk_off * size * step / (2 * np.pi)
    return fourier.filter_plane(weights, is_near)


def fisher_mask(bands: Bands, f_z: float, f_k: float) -> Array:
    """(P, P) the elements with |Δk| ≤ F_k and |Δ ln(1 + z)| ≤ F_z + 2π/(c k̄), or between neighbours."""
    z_index, k_index = np.divmod(np.arange(bands.size), len(bands.k_par))
    k, log_z = bands.k_par[k_index], np.log1p(bands.z)[z_index]

    def apart(values: Array) -> Array:
        return np.abs(np.subtract.outer(values, values))

    mean_k = np.sqrt(np.outer(k, k))
    near_z = (apart(log_z) <= f_z + 2 * np.pi / SPEED_OF_LIGHT * reciprocal(mean_k)) | (mean_k == 0)
    near_k = apart(k) <= f_k
    return (near_z | (apart(z_index) <= 1)) & (near_k | (apart(k_index) <= 1))
