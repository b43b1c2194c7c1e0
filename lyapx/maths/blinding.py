"""A secret shift of the BAO and full-shape scales, added to the gradient.

The gradient is linear in the power, Eqs. (2) and (5) of the paper. Adding F (p_shifted − p_fiducial) to it
therefore adds that difference to every band, and to all that is made from the bands.
"""

import hashlib
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from lyapx.maths.bands import P1D_ROW
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.linalg import reciprocal
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracer_measurement import TracerMeasurement
from lyapx.maths.units import Array

# Each of α∥ and α⊥ is drawn evenly from this far on either side of 1: three or four of DESI's errors.
LARGEST_SHIFT = 0.04
# A blinding tag is that of the deltas, then this and the fingerprint of the secret.
_MARK = "+shifted-"

Sums = TypeVar("Sums", Measurement, TracerMeasurement)


@dataclass(frozen=True)
class Secret:
    """A seed, and the name of the template that it shifts. Printing it shows only that name.

    The scales and the fingerprint are separate hashes of both, so that neither tells anything of the other.
    Another template draws another shift: two blindings by the same shift would give it away together.
    """

    seed: bytes = field(repr=False)
    template: str

    @property
    def scales(self) -> tuple[float, float]:
        """The α∥ and α⊥ by which the template is shifted."""
        uniform = [int.from_bytes(self._digest(axis)[:8]) / 2**64 for axis in ("radial", "transverse")]
        radial, transverse = (1 + LARGEST_SHIFT * (2 * number - 1) for number in uniform)
        return radial, transverse

    def tag(self, of_deltas: str) -> str:
        """The blinding tag of a result, which is the same only for the same secret."""
        return f"{of_deltas}{_MARK}{self._digest('fingerprint').hex()[:12]}"

    def _digest(self, purpose: str) -> bytes:
        return hashlib.sha256(f"lyapx blinding, {purpose}, {self.template}: ".encode() + self.seed).digest()


def is_shifted(tag: str) -> bool:
    """Whether a result with this blinding tag carries a secret shift."""
    return _MARK in tag


def tags_of_deltas(tag: str) -> set[str]:
    """The tags of the delta files behind a result with this blinding tag."""
    return set(tag.partition(_MARK)[0].split("+"))


def shifted(measurement: Measurement, template: FluxPower, scales: tuple[float, float]) -> Measurement:
    """The measurement, with the change of a template under these α∥ and α⊥ added to both spectra.

    The peak and the smooth part move together, as they would in another cosmology. P1D is left as it is:
    anyone may measure it in the open, and the difference would show the shift.
    """
    radial, transverse = scales
    moved = template.updated(alpha_full=float(np.sqrt(radial * transverse)), phi_full=transverse / radial)
    predictor = Predictor(measurement)
    change = predictor(moved) - predictor(template)
    change[P1D_ROW] = 0.0
    result = _with_bands_changed(measurement, change)
    if measurement.tracers is None:
        return result
    change = predictor.tracers(moved) - predictor.tracers(template)
    return replace(result, tracers=_with_bands_changed(measurement.tracers, change))


def _with_bands_changed(sums: Sums, change: Array) -> Sums:
    """With F times a change of the bands added to the gradient of every realisation.

    The regions share it by their information, as they would a true signal. Their scatter stays the same.
    """
    step = np.einsum("tab,tb->ta", sums.fisher, change)
    information = np.clip(sums.region_information, 0, None)
    shares = information * reciprocal(information.sum(axis=0))
    return replace(
        sums,
        gradient=sums.gradient + step,
        region_gradient=sums.region_gradient + shares * step,
        realisations=sums.realisations + step,
    )
