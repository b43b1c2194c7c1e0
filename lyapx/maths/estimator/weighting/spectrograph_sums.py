"""The sums over forests from which SpectrographMeans are made."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.weighting.response import PixelWindows
from lyapx.maths.forest import Forest
from lyapx.maths.spectrograph import SMALLEST_WINDOW
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import Array, velocity_of_redshift
from lyapx.maths.window import theory_grid


def spectrograph_sums(forests: Iterable[Forest], bands: Bands, p1d: P1D) -> Array:
    """(5, len(window.z), len(window.k)) the sums of w, w/R, w², w²/R² and w² N/R² over the forests' length.

    They add over ranks and over surveys. `p1d` is the fiducial power that weights the pixels.
    """
    z, k = theory_grid(bands)
    signal, nodes = p1d(z[:, None], k), velocity_of_redshift(z)
    sums = np.zeros((5, len(z), len(k)))
    for forest in forests:
        pixels = np.flatnonzero(forest.usable)
        if not len(pixels):
            continue
        # The pixels nearest to one node in z make a stretch, for which its middle pixel stands.
        nearest = np.searchsorted((nodes[:-1] + nodes[1:]) / 2, forest.velocity[pixels])
        stretches, first, count = np.unique(nearest, return_index=True, return_counts=True)
        middle = pixels[first + count // 2]
        only_middle = np.full(len(forest.noise), np.inf)
        only_middle[middle] = 0.0
        window = np.abs(PixelWindows(replace(forest, noise=only_middle))(k))
        window = np.maximum(window, SMALLEST_WINDOW)

        width = forest.pixel_width[pixels]
        length = np.add.reduceat(width, first)[:, None]
        # Inverse-variance weights see the harmonic mean of the noise.
        inverse_noise = 1 / np.maximum(forest.noise[pixels] * width, 1e-30)
        noise = (count / np.add.reduceat(inverse_noise, first))[:, None]
        weight = window**2 / (window**2 * signal[stretches] + noise)
        deconvolved = (weight / window) ** 2
        sums[:, stretches] += length * np.array(
            [weight, weight / window, weight**2, deconvolved, deconvolved * noise]
        )
    return sums
