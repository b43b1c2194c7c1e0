"""Whether a survey's noise variance follows its flux, as the photon noise of real spectra does.

Weights made from such a variance favour the absorbed pixels, and so depend on the signal that they measure.
"""

from collections.abc import Iterable

import numpy as np

from lyapx.maths.forest import Forest
from lyapx.maths.units import Array

# The σ in km/s with which such noise is smoothed in the weights, unless another is asked for. A smaller one
# leaves more of the bias, and a larger one misses how the depth changes along a spectrum.
SMOOTHING = 3000.0
# Pixels this far apart, in km/s, differ by the forest's absorption, and hardly by the survey's depth.
LAG = 400.0
# The noise follows the flux if the forests' mean correlation is this many of its errors from zero.
SIGMAS = 4.0
# With fewer forests, the bias is below the statistical error of P1D. And picca's stack of so few is a noisy
# pattern in both δ and N, which smoothed weights would no longer suppress.
FEWEST_FORESTS = 100


def flux_coupling(forest: Forest) -> float:
    """The correlation of the steps in δ and in N over LAG, by their signs. 0 if they are unrelated."""
    middle = len(forest.wavelength) // 2
    lag = max(1, round(LAG / forest.pixel_width[middle]))
    both = forest.usable[lag:] & forest.usable[:-lag]
    if np.count_nonzero(both) < 2:
        return 0.0
    noise, delta = forest.noise, np.atleast_2d(forest.delta)[0]
    first, second = noise[:-lag][both], noise[lag:][both]
    # Rounding is no step.
    noise_step = np.sign(second - first) * (np.abs(second - first) > 1e-5 * first)
    delta_step = np.sign(delta[lag:] - delta[:-lag])[both]
    return float(np.mean((noise_step - noise_step.mean()) * delta_step))


def follows_flux(couplings: Array) -> bool:
    """Whether the `flux_coupling` (n,) of a survey's forests differs from zero."""
    if len(couplings) < 10:
        return False
    couplings = np.sort(couplings)  # The sums then do not depend on the order of the forests.
    return bool(abs(couplings.mean()) > SIGMAS * couplings.std(ddof=1) / np.sqrt(len(couplings)))


def smoothing_for(couplings: Array) -> float:
    """The σ in km/s that weights.noise_smoothing = auto stands for, given each forest's `flux_coupling`."""
    return SMOOTHING if len(couplings) >= FEWEST_FORESTS and follows_flux(couplings) else 0.0


def automatic_smoothing(forests: Iterable[Forest]) -> float:
    """The same, from the forests themselves."""
    return smoothing_for(np.array([flux_coupling(forest) for forest in forests]))
