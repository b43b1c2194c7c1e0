"""What is done to every forest once the whole survey is known."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre

from lyapx.maths.forest import Forest
from lyapx.maths.preparation.noise_factor import NoiseFactor
from lyapx.maths.preparation.stacking import Cells
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False)
class Template:
    """A shape to marginalise: linear between its wavelengths in Å, and zero beyond them."""

    wavelength: Array
    values: Array
    rest_frame: bool

    def __call__(self, forest: Forest) -> Array:
        wavelength = forest.wavelength / (1 + forest.z_quasar * self.rest_frame)
        # The margin keeps a pixel that lies on the first or last wavelength, however it was rounded.
        inside = (wavelength > self.wavelength[0] - 1e-3) & (wavelength < self.wavelength[-1] + 1e-3)
        return np.interp(wavelength, self.wavelength, self.values) * inside


@dataclass(frozen=True, eq=False)
class Corrections:
    """Applied in this order.

    Attributes:
        noise_factor: What the noise variance is multiplied by.
        mean_flux: F̄ − 1 as a function of v, for forests that hold F − 1 in place of δ.
        mean_delta: Cells, and the (realisations, cells) mean δ to subtract.
        templates: Shapes to marginalise in each forest.
    """

    noise_factor: NoiseFactor | None = None
    mean_flux: Legendre | None = None
    mean_delta: tuple[Cells, Array] | None = None
    templates: tuple[Template, ...] = ()

    def __call__(self, forest: Forest, snr: float) -> Forest:
        if self.noise_factor is not None:
            forest = replace(forest, noise=forest.noise * self.noise_factor(forest, snr))
        delta = forest.delta
        if self.mean_flux is not None:
            delta = (1 + delta) / (1 + self.mean_flux(forest.velocity)) - 1
        if self.mean_delta is not None:
            cells, mean = self.mean_delta
            delta = delta - mean[:, cells.index(forest)].reshape(delta.shape)
        shapes = [shape for template in self.templates if (shape := template(forest))[forest.usable].any()]
        return replace(forest, delta=delta * forest.usable, templates=np.array(shapes) if shapes else None)

    def as_bytes(self) -> bytes:
        """Everything on which the result depends, for a checksum."""
        arrays = [np.r_[t.rest_frame, len(t.values), t.wavelength, t.values] for t in self.templates]
        if (factor := self.noise_factor) is not None:
            arrays += [np.array(factor.variable), factor.nodes, factor.values]
        if self.mean_flux is not None:
            arrays += [self.mean_flux.coef, self.mean_flux.domain]
        if self.mean_delta is not None:
            cells, mean = self.mean_delta
            arrays += [np.array([cells.origin, cells.step]), mean]
        return b"".join(array.tobytes() for array in arrays)
