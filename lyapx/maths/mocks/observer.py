"""What observing adds to a forest's δ: noise, the error of the sky model and that of the continuum."""

from dataclasses import dataclass, fields

import numpy as np

from lyapx.maths.forest import Forest
from lyapx.maths.mocks.continua import Continuum
from lyapx.maths.mocks.petals import petal_numbers
from lyapx.maths.mocks.recipe import InventedSurvey, Recipe
from lyapx.maths.mocks.sight_lines import Geometry, Stream, generator
from lyapx.maths.mocks.spectrograph import continuum_shapes
from lyapx.maths.units import Array, velocity_of_redshift

# The read noise: no variance falls below this fraction of that at the mean flux.
_LEAST_VARIANCE = 0.05
_ETA_PIVOT = 4000.0  # Å


@dataclass(frozen=True, eq=False)
class ObservedForest(Forest):
    """A mock forest, whose `noise` is the variance that the pipeline reports.

    Attributes:
        true_noise: (n,) the variance from which the noise was drawn. None if that is `noise`.
        diff: (n,) a second, independent draw from it, as half the difference of two exposures is.
        petal: The number of the group of fibres whose sky residual it shares.
        continuum: Its quasar's, if the mock has raw spectra.
    """

    true_noise: Array | None = None
    diff: Array | None = None
    petal: int | None = None
    continuum: Continuum | None = None


class Observer:
    """Observes the forests of a survey. One that has no recipe gets plain white noise.

    `continuum_error` is the rms of each coefficient of a polynomial that is added to every forest. Quasars
    that have continua get none: their errors come from fitting them.
    """

    def __init__(self, geometry: Geometry, *, seed: int, continuum_error: float) -> None:
        self._survey = geometry if isinstance(geometry, InventedSurvey) else None
        self._recipe = self._survey.recipe if self._survey else Recipe()
        self._seed = seed
        self._continuum_error = 0.0 if self._recipe.has_continua else continuum_error
        self._petals = None
        if np.any(self._recipe.sky_amplitude):
            vectors = geometry.sight_lines.vectors @ self._recipe.axes.T
            self._petals = petal_numbers(vectors, self._recipe.sky_field)

    def observe(self, forest: Forest, index: int, signal: Array) -> ObservedForest:
        """The forest of a sight line, given its δ through the spectrograph, (realisations, pixels)."""
        recipe, usable = self._recipe, forest.usable
        shapes, n_pixels = continuum_shapes(forest), len(forest.wavelength)
        white = generator(self._seed, Stream.NOISE, index).standard_normal(
            (len(signal), n_pixels + len(shapes))
        )
        at_mean_flux = np.where(usable, forest.noise, 0)
        true_noise = variance_at_flux(at_mean_flux, signal, photon_noise=recipe.photon_noise)
        delta = signal + white[:, :n_pixels] * np.sqrt(true_noise)

        counted = delta if recipe.variance_from_counts else signal
        reported = variance_at_flux(at_mean_flux, counted, photon_noise=recipe.photon_noise)[0]
        values = {field.name: getattr(forest, field.name) for field in fields(Forest)}
        if recipe.photon_noise or recipe.eta != 1 or recipe.eta_slope or recipe.eta_scatter:
            values["noise"] = np.where(usable, reported / self._eta(forest, index), np.inf)
            values["true_noise"] = np.where(usable, true_noise[0], np.inf)
        if recipe.diff:
            second_draw = generator(self._seed, Stream.DIFF, index).standard_normal(n_pixels)
            values["diff"] = (second_draw * np.sqrt(true_noise[0])).astype(np.float32)
        if self._survey and recipe.has_continua:
            values["continuum"] = self._survey.continuum(index)
        if self._petals is not None:
            values["petal"] = int(self._petals[index])
            delta += self._sky_residual(forest, values["petal"], len(signal))

        delta += self._continuum_error * white[:, n_pixels:] @ shapes
        delta = (delta * usable).astype(np.float32)
        values["delta"] = delta if len(delta) > 1 else delta[0]
        return ObservedForest(**values)

    def _eta(self, forest: Forest, index: int) -> Array:
        """(pixels,) the true variance over the pipeline's. The forest's own factor has a mean of 1."""
        recipe = self._recipe
        own = recipe.eta_scatter * generator(self._seed, Stream.PIPELINE, index).standard_normal()
        trend = (forest.wavelength / _ETA_PIVOT) ** recipe.eta_slope
        return recipe.eta * trend * np.exp(own - recipe.eta_scatter**2 / 2)

    def _sky_residual(self, forest: Forest, petal: int, realisations: int) -> Array:
        """(realisations, pixels) white noise of the power A(z), the same for all the petal's forests."""
        recipe = self._recipe
        pixels = recipe.pixel_numbers(forest.wavelength)
        # Pixel by pixel, so that forests of different lengths draw the same numbers.
        white = generator(self._seed, Stream.SKY, petal).standard_normal((pixels[-1] + 1, realisations))
        power = np.asarray(recipe.sky_amplitude)
        if recipe.sky_z:
            power = np.interp(forest.velocity, velocity_of_redshift(recipe.sky_z), power)
        return white[pixels].T * np.sqrt(power / forest.pixel_width)


def variance_at_flux(at_mean_flux: Array, delta: Array, *, photon_noise: float) -> Array:
    """(realisations, pixels) the variance N (1 + s δ), given N (pixels,) and δ (realisations, pixels).

    s is the share of N that comes from the quasar's photons. With n of those over a background of B,
    N = (n + B)/n² and s = n/(n + B). B is the same for all, and is set by `photon_noise`, the s at N = 1.
    """
    if not photon_noise:
        return np.broadcast_to(at_mean_flux, delta.shape)
    background = (1 - photon_noise) / photon_noise**2
    share = 2 / (1 + np.sqrt(1 + 4 * at_mean_flux * background))
    return at_mean_flux * np.maximum(1 + share * delta, _LEAST_VARIANCE)
