"""How white noise in the pixels shows in bands from which the resolution has been divided out.

A forest with the pixel window R(k∥) and the noise power N gives a mode the weight w = R² / (R² P1D + N).
A pair weights it by w_I w_J, and a forest with itself by w². Power that never passed through the
spectrograph is therefore multiplied by (Σ w/R / Σ w)² in Px, and by Σ w²/R² / Σ w² in P1D.
"""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.units import Array

# Modes that the spectrograph damps by more than this have no weight, and 1/R² there would upset the splines.
SMALLEST_WINDOW = 0.03


@dataclass(frozen=True, eq=False)
class SpectrographMeans:
    """Means over a survey's forests, each (len(window.z), len(window.k)).

    Attributes:
        white_in_pairs, white_in_p1d: The Px and the P1D of a unit white power in the pixels: about 1/R².
        noise_in_p1d: The noise power that was subtracted from P1D, in km/s. None if it is unknown.
    """

    white_in_pairs: Array
    white_in_p1d: Array
    noise_in_p1d: Array | None

    @classmethod
    def from_sums(cls, sums: Array) -> "SpectrographMeans":
        """From `spectrograph_sums`. A redshift that has no forest takes the nearest one's values."""
        covered = np.flatnonzero(sums[0].all(axis=1))
        nearest = covered[np.abs(np.arange(sums.shape[1])[:, None] - covered).argmin(axis=1)]
        weight, over_window, squared, squared_over_window, noise = sums[:, nearest]
        return cls(
            white_in_pairs=(over_window / weight) ** 2,
            white_in_p1d=squared_over_window / squared,
            noise_in_p1d=noise / squared,
        )

    @classmethod
    def gaussian(cls, sigma: float, z: Array, k_par: Array) -> "SpectrographMeans":
        """That of forests which all have R = exp(−k∥²σ²/2), with σ in km/s."""
        window = np.maximum(np.exp(-0.5 * (k_par * sigma) ** 2), SMALLEST_WINDOW)
        white = np.tile(window**-2, (len(z), 1))
        return cls(white_in_pairs=white, white_in_p1d=white, noise_in_p1d=None)
