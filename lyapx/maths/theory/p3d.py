"""The built-in theory of the three-dimensional power spectra, in observed coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.theory.base import P3D, Theory
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import WIGGLES_END, LinearPower
from lyapx.maths.theory.nonlinear import NONLINEAR_COEFFICIENTS, log_correction
from lyapx.maths.theory.parameters import Parameter
from lyapx.maths.theory.presets import NO_PRESET, PRESETS
from lyapx.maths.theory.terms.scales import LARGEST_SCALE_ERROR, SCALE_RANGE, Scales
from lyapx.maths.theory.terms.term import Addition, Term
from lyapx.maths.theory.terms.tracer import TracerClustering
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import SPEED_OF_LIGHT, Array

__all__ = ["LINEAR_PARAMETERS", "NONLINEAR_COEFFICIENTS", "P3D", "FluxPower"]

_BAO_SCALE = Parameter(1.0, bounds=SCALE_RANGE, largest_error=LARGEST_SCALE_ERROR)
# The parameters of linear theory, which are fields of FluxPower.
LINEAR_PARAMETERS = {
    "bias": Parameter(-0.14, latex="b"),
    "beta": Parameter(1.4, largest_error=1.5, latex=r"\beta"),
    "bias_evolution": Parameter(2.9, largest_error=5.0, latex=r"\gamma_b"),
    "beta_evolution": Parameter(0.0, largest_error=5.0, latex=r"\gamma_\beta"),
    "alpha_par": replace(_BAO_SCALE, latex=r"\alpha_\parallel"),
    "alpha_perp": replace(_BAO_SCALE, latex=r"\alpha_\perp"),
}


class Clustering(NamedTuple):
    """The factors of the spectra at some wavevectors, which have been rescaled as the smooth power is.

    Attributes:
        matter: P_L, in the units of the wavevectors' `to_observed`.
        forest: b (1 + β μ²) √D, the forest's contrast for a unit one of the matter.
    """

    wave: Wavevectors
    matter: Array
    forest: Array


@dataclass(frozen=True)
class FluxPower(Theory):
    """Eq. (41) of the paper, P3D = b²(z) (1 + β(z) μ²)² P_L(q, z) D(q, μ), and the terms beyond it.

    The bias and β are power laws in (1 + z) / (1 + z_pivot). The wiggles of P_L, and nothing else, are
    evaluated at (q∥ / α∥, q⊥ / α⊥).

    Attributes:
        nonlinear: The form of D, a key of `NONLINEAR_COEFFICIENTS`.
        coefficients: Those of D. Any that are not given take their default.
    """

    cosmology: Cosmology
    linear: LinearPower
    bias: float = LINEAR_PARAMETERS["bias"].value
    beta: float = LINEAR_PARAMETERS["beta"].value
    z_pivot: float = 2.25
    bias_evolution: float = LINEAR_PARAMETERS["bias_evolution"].value
    beta_evolution: float = 0.0
    nonlinear: str = "mcdonald2003"
    coefficients: Mapping[str, float] = field(default_factory=dict, hash=False)
    alpha_par: float = 1.0
    alpha_perp: float = 1.0
    terms: tuple[Term, ...] = ()
    preset: str | None = None

    def __post_init__(self) -> None:
        if self.nonlinear not in NONLINEAR_COEFFICIENTS:
            choices = ", ".join(NONLINEAR_COEFFICIENTS)
            raise LyapxError(f"unknown non-linear model {self.nonlinear!r}; choose from {choices}")
        defaults = NONLINEAR_COEFFICIENTS[self.nonlinear]
        for name in self.coefficients.keys() - defaults.keys():
            choices = ", ".join([*LINEAR_PARAMETERS, *defaults])
            raise LyapxError(f"{self._title} has no parameter {name!r}; it has {choices}")
        object.__setattr__(self, "coefficients", {**defaults, **self.coefficients})

    # The spectra

    def __call__(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        z, k_perp, k_par = np.asarray(z, dtype=float), np.asarray(k_perp), np.asarray(k_par)
        return self.forest_power(self.clustering(z, k_perp, k_par)) + self._added_power(z, k_perp, k_par)

    def comoving(self, z: ArrayLike, q_perp: ArrayLike, q_par: ArrayLike) -> Array:
        """The forest's power in (Mpc/h)³ at q⊥ and q∥ in h/Mpc. The arguments broadcast."""
        wave = Wavevectors(z=np.asarray(z, dtype=float), perp=np.asarray(q_perp), par=np.abs(q_par))
        power = self.forest_power(self._clustering(wave))
        if not self.additions():
            return power
        unit = Wavevectors.observed(self.cosmology, z, k_perp=1.0, k_par=1.0)
        return (
            power + self._added_power(wave.z, wave.perp / unit.perp, wave.par / unit.par) / unit.to_observed
        )

    def tracer_cross(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        z, k_perp, k_par = np.asarray(z, dtype=float), np.asarray(k_perp), np.asarray(k_par)
        power = self.tracer_forest_power(self.clustering(z, k_perp, k_par))
        for addition in self.tracer_additions():
            power = power + addition.envelope(z, k_perp, k_par) * np.exp(1j * k_par * addition.delta_v)
        return power * self.redshift_errors(k_par)

    def tracer_auto(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        clustering = self.clustering(z, k_perp, k_par)
        errors = np.abs(self.redshift_errors(np.asarray(k_par)))
        return (self._tracer_kaiser(clustering.wave) * errors) ** 2 * clustering.matter

    # Their parts, which a prediction of the bands takes one by one

    def clustering(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Clustering:
        """What the forest's spectrum and that with tracers share, at k⊥ [1/rad] and k∥ [s/km]."""
        return self._clustering(Wavevectors.observed(self.cosmology, z, k_perp, k_par))

    def _clustering(self, observed: Wavevectors) -> Clustering:
        wave = observed.rescaled(*self.smooth_scales)
        peak = observed.rescaled(*self.peak_scales)

        growth = self.cosmology.growth(wave.z) / self.cosmology.growth(self.linear.z)
        matter = growth**2 * self.linear.smooth_at_log(wave.log_q)
        if np.any(np.abs(peak.perp) < 1.01 * WIGGLES_END):
            wiggles = self.linear.wiggles_at_log(peak.log_q)
            for term in self.terms:
                wiggles = term.on_wiggles(wiggles, peak)
            matter = matter * (1 + wiggles)

        log_d = log_correction(self.nonlinear, self.coefficients, wave, matter)
        forest = self._forest_kaiser(wave) * np.exp(0.5 * log_d)
        return Clustering(wave=wave, matter=matter * wave.to_observed, forest=forest)

    def forest_power(self, clustering: Clustering) -> Array:
        """The forest's P3D in km/s rad², without the `additions`."""
        return clustering.forest**2 * clustering.matter

    def tracer_forest_power(self, clustering: Clustering) -> Array:
        """That of tracer × forest, without the `tracer_additions` and the `redshift_errors`. It is real."""
        return self._tracer_kaiser(clustering.wave) * clustering.forest * clustering.matter

    def additions(self) -> list[Addition]:
        """What the terms add to `forest_power`."""
        return [addition for term in self.terms for addition in term.additions(self)]

    def tracer_additions(self) -> list[Addition]:
        """What the terms add to `tracer_forest_power`."""
        return [addition for term in self.terms for addition in term.tracer_additions(self)]

    def redshift_errors(self, k_par: Array) -> Array:
        """The complex factor by which the tracers' dispersion and offset multiply the cross-power."""
        return self.term(TracerClustering).redshift_errors(k_par)

    def _added_power(self, z: Array, k_perp: Array, k_par: Array) -> Array | float:
        return sum(
            each.envelope(z, k_perp, k_par) * np.cos(k_par * each.delta_v) for each in self.additions()
        )

    def _forest_kaiser(self, wave: Wavevectors) -> Array:
        """b + bβ μ², with what the terms add to each."""
        bias: Array | float = self.bias
        velocity_bias = self.bias * self.beta_at(wave.z)
        for term in self.terms:
            if (extra := term.extra_bias(wave)) is not None:
                extra_bias, extra_velocity_bias = extra
                bias, velocity_bias = bias + extra_bias, velocity_bias + extra_velocity_bias
        return self.evolved(wave.z, self.bias_evolution) * (bias + velocity_bias * wave.mu_squared)

    def _tracer_kaiser(self, wave: Wavevectors) -> Array:
        return self.tracer_bias_at(wave.z) + self.tracer_velocity_bias_at(wave.z) * wave.mu_squared

    # Biases and scales

    def evolved(self, z: ArrayLike, exponent: float) -> Array:
        """[(1 + z) / (1 + z_pivot)]^exponent."""
        return ((1 + np.asarray(z)) / (1 + self.z_pivot)) ** exponent

    def bias_at(self, z: ArrayLike) -> Array:
        """b(z) of the clean forest."""
        return self.bias * self.evolved(z, self.bias_evolution)

    def beta_at(self, z: ArrayLike) -> Array:
        """β(z) of the clean forest."""
        return self.beta * self.evolved(z, self.beta_evolution)

    def tracer_bias_at(self, z: ArrayLike) -> Array:
        """b(z) of the tracers."""
        return self.term(TracerClustering).bias_at(np.asarray(z), self)

    def tracer_beta_at(self, z: ArrayLike) -> Array:
        """β(z) of the tracers."""
        return self.tracer_velocity_bias_at(z) / self.tracer_bias_at(z)

    def tracer_velocity_bias_at(self, z: ArrayLike) -> Array:
        """b(z) β(z) of the tracers."""
        return self.term(TracerClustering).velocity_bias_at(np.asarray(z), self)

    @property
    def peak_scales(self) -> tuple[float, float]:
        """α∥ and α⊥ of the BAO wiggles, from all the parameters that rescale them."""
        return self.term(Scales).of_peak(self.alpha_par, self.alpha_perp)

    @property
    def smooth_scales(self) -> tuple[float, float]:
        """α∥ and α⊥ of the smooth power."""
        return self.term(Scales).of_smooth_power()

    @property
    def sound_horizon(self) -> float | None:
        """r_d of the linear power in Mpc/h, if its table states it."""
        return self.linear.sound_horizon

    def distance_ratios(self, z: float) -> tuple[float, float] | None:
        """D_H/r_d and D_M/r_d of the cosmology, which α∥ and α⊥ multiply. None if r_d is unknown."""
        if self.sound_horizon is None:
            return None
        radial, transverse = SPEED_OF_LIGHT / self.cosmology.hubble(z), self.cosmology.comoving_distance(z)
        return float(radial / self.sound_horizon), float(transverse / self.sound_horizon)

    # Related models, and parameters

    @property
    def fiducial(self) -> "FluxPower":
        smooth = tuple(term for term in self.terms if term.is_smooth)
        return self if smooth == self.terms else replace(self, terms=smooth)

    def without_wiggles(self) -> "FluxPower":
        """The same model with no BAO."""
        return replace(self, linear=self.linear.without_wiggles())

    def usual_parameters(self, *, tracers: bool = False, p1d: bool = False) -> tuple[str, ...]:
        preset = NO_PRESET if self.preset is None else PRESETS[self.preset]
        names = preset.free
        if tracers:
            names += preset.free_with_tracers
        if p1d:
            names += preset.free_with_p1d
        return names

    @property
    def _title(self) -> str:
        return f"the {self.nonlinear} model"

    @property
    def _own_values(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in LINEAR_PARAMETERS} | dict(self.coefficients)

    def _own_parameter(self, name: str) -> Parameter:
        if name in LINEAR_PARAMETERS:
            return replace(LINEAR_PARAMETERS[name], value=getattr(self, name))
        default = NONLINEAR_COEFFICIENTS[self.nonlinear][name]
        return Parameter(
            value=self.coefficients[name],
            unit="h/Mpc" if name.startswith("k_") else "1",
            largest_error=max(default, 1.0),
        )

    def _with(self, own_values: dict[str, Any], terms: tuple[Term, ...]) -> Self:
        linear = {name: value for name, value in own_values.items() if name in LINEAR_PARAMETERS}
        coefficients = {name: own_values.get(name, value) for name, value in self.coefficients.items()}
        return replace(self, coefficients=coefficients, terms=terms, **linear)

    def _can_hold(self, kind: type[Term]) -> bool:
        return True
