"""From a mock forest to the whole spectrum of its quasar, as a survey's pipeline would deliver it."""

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.mocks.continua import Continuum
from lyapx.maths.mocks.observer import ObservedForest
from lyapx.maths.mocks.recipe import Recipe
from lyapx.maths.mocks.sight_lines import Stream, generator
from lyapx.maths.units import LYMAN_ALPHA, Array

# Every spectrum reaches this far in its rest frame, in Å, so that its S/N can be taken beyond Lyα.
_REDDEST = 1300.0


def spectrum_grid(recipe: Recipe) -> Array:
    """The observed wavelengths in Å that all spectra share."""
    reddest = max(_REDDEST, recipe.rest_frame[1] + 10) * (1 + recipe.z_quasar[1])
    return recipe.blue_limit + recipe.pixel * np.arange(np.ceil((reddest - recipe.blue_limit) / recipe.pixel))


def continuum_of(forest: ObservedForest) -> Continuum:
    if forest.continuum is None:
        raise LyapxError("raw spectra need a recipe with has_continua")
    return forest.continuum


def raw_spectrum(forest: ObservedForest, recipe: Recipe, *, seed: int) -> tuple[Array, Array]:
    """The flux and its inverse variance on `spectrum_grid`. Masked pixels have zero for both.

    In the forest the flux is C F̄ (1 + δ), with the δ of the forest itself, noise included. Elsewhere it is C
    with noise, and times F̄ blueward of Lyα.
    """
    continuum, wavelength = continuum_of(forest), spectrum_grid(recipe)
    inside, usable = recipe.pixel_numbers(forest.wavelength), forest.usable
    expected = continuum.expected_flux(wavelength)
    forest_variance = forest.noise * expected[inside] ** 2

    variance = np.full(len(wavelength), np.median(forest_variance[usable]) if usable.any() else np.inf)
    flux = np.where(wavelength < LYMAN_ALPHA * (1 + forest.z_quasar), expected, continuum(wavelength))
    flux += np.sqrt(variance) * generator(seed, Stream.OUTSIDE_FOREST, forest.id).standard_normal(len(flux))

    flux[inside], variance[inside] = expected[inside] * (1 + forest.delta), forest_variance
    return np.where(np.isfinite(variance), flux, 0), 1 / variance
