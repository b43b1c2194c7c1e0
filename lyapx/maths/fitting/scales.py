"""From fitted scales to the distances D_H/r_d and D_M/r_d, and the redshift at which they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lyapx.maths.fitting.broadband import power_on_grid, whitened_change
from lyapx.maths.inference.labelled import LabelledLikelihood
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import SPEED_OF_LIGHT, Array

# The parts of the power spectrum that have scales of their own.
PARTS = ("peak", "smooth")
_SMALL_CHANGE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Distances:
    """What the fitted scales of one part of the spectrum say: D_H/r_d = α∥ (D_H/r_d)_fid, and so for D_M, α⊥.

    Attributes:
        part: "peak" or "smooth". The smooth part has no sharp ruler, so trust only its `ratio`.
        z: The effective redshift.
        scales: (2,) α∥ and α⊥, whichever parameters were fitted.
        scales_covariance: (2, 2).
        fiducial: (2,) D_H and D_M of the model's cosmology at `z`, in Mpc/h.
        sound_horizon: r_d of its linear power in Mpc/h. NaN if the table does not state it.
    """

    part: str
    z: float
    scales: Array
    scales_covariance: Array
    fiducial: Array
    sound_horizon: float

    @property
    def values(self) -> Array:
        """(2,) D_H/r_d and D_M/r_d."""
        return self.scales * self.fiducial / self.sound_horizon

    @property
    def covariance(self) -> Array:
        """(2, 2)."""
        return self.scales_covariance * np.outer(self.fiducial, self.fiducial) / self.sound_horizon**2

    @property
    def errors(self) -> Array:
        """(2,) zero for a scale that was held fixed."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> float:
        """NaN if a scale was held fixed."""
        product = np.prod(np.diag(self.scales_covariance))
        return float(self.scales_covariance[0, 1] / np.sqrt(product)) if product else np.nan

    @property
    def ratio(self) -> tuple[float, float]:
        """The Alcock-Paczynski ratio D_M/D_H and its error, which need no r_d."""
        radial, transverse = self.scales * self.fiducial
        log_slope = np.array([-1.0, 1.0]) / self.scales
        relative_variance = log_slope @ self.scales_covariance @ log_slope
        # If only an isotropic scale is free, all that is left of it is rounding.
        if relative_variance < 1e-9 * np.trace(self.scales_covariance):
            relative_variance = 0.0
        return float(transverse / radial), float(transverse / radial * np.sqrt(relative_variance))

    def __repr__(self) -> str:
        title = "BAO peak" if self.part == "peak" else "smooth part (quote only D_M/D_H)"
        if np.isnan(self.sound_horizon):
            names = ("D_H/r_d over the model's", "D_M/r_d over the model's")
            values, errors = self.scales, np.sqrt(np.diag(self.scales_covariance))
            title += " (the linear power table states no r_d)"
        else:
            names, values, errors = ("D_H/r_d", "D_M/r_d"), self.values, self.errors
        words = [_with_error(*each) for each in zip(names, values, errors, strict=True)]
        if np.isfinite(self.correlation):
            words.append(f"correlation {self.correlation:.3f}")
        words.append(_with_error("D_M/D_H", *self.ratio))
        return f"{title} at z_eff = {self.z:.3f}: {', '.join(words)}"


class Derived(NamedTuple):
    """A column of a chain that follows from the fitted ones."""

    name: str
    latex: str
    values: Array


def moved_parts(theory: Theory, names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """For each part of the spectrum that some of these parameters rescale, the names of those."""
    parts = {}
    for part in PARTS:
        exponents = _exponents(theory, names, part)
        if exponents.any():
            parts[part] = tuple(name for i, name in enumerate(names) if exponents[:, i].any())
    return parts


def distances(
    spectrum: LabelledLikelihood, best: Theory, names: Sequence[str], *, covariance: Array, gain: Array
) -> dict[str, Distances]:
    """The distances from each part of the spectrum whose scales were fitted.

    Args:
        best: The theory with the best values.
        covariance: (n, n) of the parameters in `names`.
        gain: (n, m) how their best values move with the whitened data.
    """
    found = {}
    for part, moving in moved_parts(best, names).items():
        positions = [list(names).index(name) for name in moving]
        scales = _scales(best, part)
        slopes = np.outer(scales, [1 / best.parameters[name] for name in moving]) * _exponents(
            best, moving, part
        )
        z = effective_redshift(spectrum, best, moving, part=part, gain=gain[positions])
        found[part] = Distances(
            part=part,
            z=z,
            scales=scales,
            scales_covariance=slopes @ covariance[np.ix_(positions, positions)] @ slopes.T,
            fiducial=_fiducial_distances(best, z),
            sound_horizon=best.fiducial.sound_horizon or np.nan,
        )
    return found


def effective_redshift(
    spectrum: LabelledLikelihood, best: Theory, names: Sequence[str], *, part: str, gain: Array
) -> float:
    """The redshift at which a fit measures the n scales of one part, whose gains are (n, m).

    Let a true scale be α + s z. The fitted one is then α + s z_eff, with z_eff = gain · (z ∂P/∂α) over
    gain · ∂P/∂α: the mean redshift, weighted by the information on α that the other parameters leave.
    For the peak that is averaged over its scales. For the smooth part it is that of φ, since its isotropic
    scale mostly mimics the bias. Neither depends on the parametrisation.
    """
    z = spectrum.source.predictor.grid[0]
    log_gain = gain / np.array([[best.parameters[name]] for name in names])
    # How the logarithm of each fitted scale follows that of each true one, if that is constant or grows as z.
    response, response_to_z = np.zeros((2, len(names), len(names)))
    for i, name in enumerate(names):
        above = best.updated(**{name: best.parameters[name] * np.exp(_SMALL_CHANGE)})
        below = best.updated(**{name: best.parameters[name] * np.exp(-_SMALL_CHANGE)})
        for each in spectrum.spectra:
            difference = power_on_grid(spectrum, each, above) - power_on_grid(spectrum, each, below)
            slope = difference / (2 * _SMALL_CHANGE)
            response[:, i] += log_gain @ whitened_change(spectrum, each, slope)
            response_to_z[:, i] += log_gain @ whitened_change(spectrum, each, z * slope)

    exponents = _exponents(best, names, part)
    of_phi = exponents[1] - exponents[0]
    if part == "smooth" and of_phi.any():
        along_phi = np.linalg.pinv(exponents) @ [-0.5, 0.5]
        return float(of_phi @ response_to_z @ along_phi / (of_phi @ response @ along_phi))
    return float(np.trace(response_to_z) / np.trace(response))


def distance_samples(
    theory: Theory, names: Sequence[str], samples: Array, redshifts: Mapping[str, float]
) -> list[Derived]:
    """The distances that samples (..., n) of these parameters give, for each part at its redshift.

    One that the parameters cannot change is left out, and so are those of the smooth part that need r_d.
    """
    columns = []
    for part, z in redshifts.items():
        exponents = _exponents(theory, names, part)
        moving = np.flatnonzero(exponents.any(axis=0)).tolist()
        factors = samples[..., moving] / [theory.parameters[names[i]] for i in moving]
        lengths = _fiducial_distances(theory, z) * _scales(theory, part)
        radial, transverse = np.moveaxis(lengths * np.exp(np.log(factors) @ exponents[:, moving].T), -1, 0)
        sound_horizon = theory.fiducial.sound_horizon
        if part == "peak" and sound_horizon is not None:
            if exponents[0].any():
                columns.append(Derived("DH_over_rd", "D_H/r_d", radial / sound_horizon))
            if exponents[1].any():
                columns.append(Derived("DM_over_rd", "D_M/r_d", transverse / sound_horizon))
        if np.any(exponents[0] != exponents[1]):
            columns.append(
                Derived(f"DM_over_DH_{part}", rf"(D_M/D_H)_\mathrm{{{part}}}", transverse / radial)
            )
    return columns


def _scales(theory: Theory, part: str) -> Array:
    """(2,) α∥ and α⊥. A user's theory has those of the peak if it calls them alpha_par and alpha_perp."""
    if isinstance(theory, FluxPower):
        return np.array(theory.peak_scales if part == "peak" else theory.smooth_scales)
    if part == "peak":
        return np.array([theory.parameters.get(name, 1.0) for name in ("alpha_par", "alpha_perp")])
    return np.ones(2)


def _exponents(theory: Theory, names: Sequence[str], part: str) -> Array:
    """(2, n) the powers of these parameters of which α∥ and α⊥ are products."""
    exponents = np.zeros((2, len(names)))
    for i, name in enumerate(names):
        doubled = theory.updated(**{name: 2 * theory.parameter(name).value})
        exponents[:, i] = np.log2(_scales(doubled, part) / _scales(theory, part)).round(9)
    return exponents


def _fiducial_distances(theory: Theory, z: float) -> Array:
    """(2,) D_H = c / H and D_M, in Mpc/h."""
    return np.array([SPEED_OF_LIGHT / theory.cosmology.hubble(z), theory.cosmology.comoving_distance(z)])


def _with_error(name: str, value: float, error: float) -> str:
    return f"{name} = {value:.5g} ± {error:.3g}" if error else f"{name} = {value:.5g} (fixed)"
