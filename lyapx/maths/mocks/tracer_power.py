"""How a mock shares out the three spectra of its forests and quasars.

A number density 1 + bδ would go negative, so the quasars are Poisson points of density n exp(g − ⟨g²⟩/2).
The Gaussian field g has the power W P_qq, where the filter W keeps only the scales on which ⟨g²⟩ is modest.
Their contrast is then g + ε. The noise ε is uncorrelated with g, and its power is N = 1/n + E: shot noise,
and the excess E of a lognormal field over the Gaussian one. In Fourier space the forest is

    δ = A g + H ε + r,    with    A = P_qF / P_qq    and    H = (1 − W) P_qF / N,

so its cross-power with the quasars is W P_qF + (1 − W) P_qF at every scale. The independent Gaussian field r
has whatever power is left of P_FF. Powers are in km/s rad², k⊥ in 1/rad and k∥ in s/km.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates
from scipy.special import j0

from lyapx.errors import LyapxError
from lyapx.maths.mocks.sight_lines import LARGE_K_PAR, LARGE_K_PERP, large_scale_share
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.theory.terms.tracer import TracerClustering
from lyapx.maths.units import Array, redshift_of_velocity, velocity_of_redshift
from lyapx.maths.window import gauss_points

# W is the large scales' share, shrunk in k by one of these factors.
_FILTER_SCALES = np.geomspace(0.25, 1, 9)
# ⟨g²⟩ stays below the first, unless dense quasars need more scales in g. It never passes the second.
_USUAL_VARIANCE, _HIGHEST_VARIANCE = 1.0, 3.5
# The load is (1 − W) P_qq / N. Above 1, r would need a negative power.
_HIGHEST_LOAD = 0.9
_N_REDSHIFTS = 16
# The wavenumbers at which E is tabulated, in units of those at which W ends.
_EXCESS_STEP = 0.025
_EXCESS_K = _EXCESS_STEP * np.arange(161)


class SmoothField:
    """The statistics of g for one filter, at some evenly spaced redshifts `velocity` in km/s.

    Attributes:
        k_perp_max, k_par_max: Where W reaches zero.
        shell_width: The quasars of a shell this thick, in km/s, all see the g of its middle.
        variance: (z,) ⟨g²⟩ on the shells.
    """

    def __init__(self, theory: Theory, scale: float, velocity: Array) -> None:
        self.scale, self.velocity = scale, velocity
        self.k_perp_max, self.k_par_max = scale * LARGE_K_PERP, scale * LARGE_K_PAR
        self.shell_width = 1.2 / self.k_par_max

        # Wavenumbers are in units of the two maxima, and separations in their inverses.
        self._k, weights = gauss_points(np.linspace(0, 1, 25), order=4)
        k_perp, k_par = self.k_perp_max * self._k[:, None], self.k_par_max * self._k
        z = redshift_of_velocity(velocity)[:, None, None]
        power = self.filter(k_perp, k_par) * theory.tracer_auto(z, k_perp, k_par)
        volume = self.k_perp_max**2 * self.k_par_max / (2 * np.pi**2)
        measure = volume * np.outer(self._k * weights, weights)
        self._mode_variance = power * measure / self.shell_window(k_par) ** 2
        self.variance = self._mode_variance.sum(axis=(1, 2))

    def filter(self, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """W, which falls smoothly from 1 to 0."""
        return large_scale_share(np.divide(k_perp, self.scale), np.divide(k_par, self.scale))

    def shell_window(self, k_par: Array) -> Array:
        """The smoothing from spreading quasars across their shell. The g on shells makes up for it."""
        return np.sinc(k_par * self.shell_width / (2 * np.pi))

    def rms_difference(self, angle: float) -> float:
        """Of g between two points of a shell that are `angle` radians apart, at the worst redshift."""
        decorrelation = 1 - j0(self.k_perp_max * self._k * angle)
        return float(np.sqrt(2 * np.max(self._mode_variance.sum(axis=2) @ decorrelation)))

    def excess(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """E in km/s rad². The arguments broadcast."""
        indices = np.broadcast_arrays(
            np.interp(velocity_of_redshift(z), self.velocity, np.arange(len(self.velocity))),
            np.abs(k_perp) / (self.k_perp_max * _EXCESS_STEP),
            np.abs(k_par) / (self.k_par_max * _EXCESS_STEP),
        )
        values = map_coordinates(self._excess_table, np.reshape(indices, (3, -1)), order=1, cval=0.0)
        return values.reshape(indices[0].shape)

    @cached_property
    def _excess_table(self) -> Array:
        """(z, k⊥, k∥) E, the transform of exp(ξ) − 1 − ξ, at `_EXCESS_K`."""
        r, weights = gauss_points(np.linspace(0, 45, 61), order=4)
        phase = np.outer(r, self._k)
        xi = j0(phase) @ self._mode_variance @ np.cos(phase).T
        phase = np.outer(_EXCESS_K, r)
        excess = (j0(phase) * r * weights) @ (np.expm1(xi) - xi) @ (np.cos(phase) * weights).T
        volume = 4 * np.pi / (self.k_perp_max**2 * self.k_par_max)
        return volume * np.maximum(excess, 0) * self.shell_window(self.k_par_max * _EXCESS_K) ** 2


class TracerPower:
    """The parts of δ, and the spectra that the mock has as a result.

    Args:
        density: n, in quasars per km/s per steradian.
        v_range: The lowest and highest v that matter, in km/s.

    Attributes:
        field: The statistics of g.
        errors: The dispersion and offset that are drawn for each quasar. The parts of δ do not include them.
        small_scale_fraction: The factor on H. It is 1 unless the quasars are too dense for that.
    """

    def __init__(self, theory: Theory, *, density: float, v_range: tuple[float, float]) -> None:
        self.density = density
        self._theory, self.errors = _without_redshift_errors(theory)
        velocity = np.linspace(v_range[0], v_range[1], _N_REDSHIFTS)
        z = redshift_of_velocity(velocity)[:, None, None]
        k = np.geomspace(0.01, 30, 100)
        k_perp, k_par = LARGE_K_PERP * k[:, None], LARGE_K_PAR * k
        _check_spectra(self._theory, z, k_perp, k_par)
        auto = self._theory.tracer_auto(z, k_perp, k_par)

        # A smooth g lacks the quasars' power at high k, and a rough one has too much of it at low k. Take a
        # rougher one only if it is clearly nearer the theory, or if the load demands it.
        least_mismatch = np.inf
        load = np.inf
        for field in _smooth_fields(self._theory, velocity):
            noise = 1 / density + field.excess(z, k_perp, k_par)
            in_g = field.filter(k_perp, k_par) * auto
            mismatch = np.abs(np.log((in_g + noise) / (auto + 1 / density))).max()
            if mismatch > 0.8 * least_mismatch and load <= _HIGHEST_LOAD:
                break
            self.field, least_mismatch = field, mismatch
            load = np.max((auto - in_g) / noise)
        self.small_scale_fraction = float(np.sqrt(_HIGHEST_LOAD / max(load, _HIGHEST_LOAD)))

    # What the mock has

    @property
    def is_exact(self) -> bool:
        """Whether `tracer_cross` is the theory's own."""
        return self.small_scale_fraction == 1

    def tracer_cross(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The complex power of the catalogue × the forests. The arguments broadcast."""
        return self.cross_without_errors(z, k_perp, k_par) * self.errors.redshift_errors(np.asarray(k_par))

    def tracer_auto(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The catalogue's own power without shot noise, W P_qq + E. It is only near the theory's."""
        linear = self.field.filter(k_perp, k_par) * self._theory.tracer_auto(z, k_perp, k_par)
        errors = np.abs(self.errors.redshift_errors(np.asarray(k_par)))
        return (linear + self.field.excess(z, k_perp, k_par)) * errors**2

    def cross_without_errors(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """`tracer_cross` at the quasars' true redshifts."""
        kept = self.field.filter(k_perp, k_par) + self._small_scale_filter(k_perp, k_par)
        return kept * self._theory.tracer_cross(z, k_perp, k_par)

    # The parts of δ = (A − H) g + H (g + ε) + r

    def amplitudes(self, z: Array, k_perp: Array, k_par: Array) -> tuple[Array, Array, Array]:
        """The factors that turn one field of unit power into g, into A g and into H g."""
        auto = self._theory.tracer_auto(z, k_perp, k_par)
        cross = self._theory.tracer_cross(z, k_perp, k_par)
        of_g = np.sqrt(self.field.filter(k_perp, k_par) * auto)
        response = self._small_scale_filter(k_perp, k_par) * cross / self._noise(z, k_perp, k_par)
        return of_g, of_g * cross / np.maximum(auto, 1e-300), of_g * response

    def profile(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        """H / n, the transform of what each quasar adds to δ around it."""
        cross = self._small_scale_filter(k_perp, k_par) * self._theory.tracer_cross(z, k_perp, k_par)
        return cross / (self.density * self._noise(z, k_perp, k_par))

    def remainder(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        """The power of r."""
        auto = np.maximum(self._theory.tracer_auto(z, k_perp, k_par), 1e-300)
        cross_squared = np.abs(self._theory.tracer_cross(z, k_perp, k_par)) ** 2
        of_g = self.field.filter(k_perp, k_par) * cross_squared / auto
        of_noise = (
            self._small_scale_filter(k_perp, k_par) ** 2 * cross_squared / self._noise(z, k_perp, k_par)
        )
        return np.maximum(self._theory(z, k_perp, k_par) - of_g - of_noise, 0)

    def _small_scale_filter(self, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        return self.small_scale_fraction * (1 - self.field.filter(k_perp, k_par))

    def _noise(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        """N."""
        return 1 / self.density + self.field.excess(z, k_perp, k_par)


def _without_redshift_errors(theory: Theory) -> tuple[Theory, TracerClustering]:
    """The theory at true redshifts, and the errors to draw. A user's spectra are taken as they are."""
    if not (hasattr(theory, "tracer_cross") and hasattr(theory, "tracer_auto")):
        raise LyapxError(
            "a function needs the attributes tracer_cross and tracer_auto to give a mock tracers"
        )
    if not isinstance(theory, FluxPower):
        return theory, TracerClustering()
    if theory.parameters.get("proximity_strength", 0) != 0:
        raise LyapxError("a mock's quasars have no proximity effect; set model.proximity_strength = 0")
    return theory.updated(tracer_dispersion=0.0, tracer_offset=0.0), theory.term(TracerClustering)


def _check_spectra(theory: Theory, z: Array, k_perp: Array, k_par: Array) -> None:
    auto = theory.tracer_auto(z, k_perp, k_par)
    limit = theory(z, k_perp, k_par) * auto
    cross_squared = np.abs(theory.tracer_cross(z, k_perp, k_par)) ** 2
    if not np.all((auto >= 0) & (cross_squared <= (1 + 1e-6) * limit + 1e-200)):
        raise LyapxError(
            "no two fields have this theory's spectra: tracer_auto must not be negative, and "
            "|tracer_cross|² must not exceed it times the forest's power"
        )


def _smooth_fields(theory: Theory, velocity: Array) -> list[SmoothField]:
    """The choices for g, from the usual one to the roughest that is allowed."""
    fields = [SmoothField(theory, scale, velocity) for scale in _FILTER_SCALES]
    allowed = [field for field in fields if field.variance.max() <= _HIGHEST_VARIANCE]
    if not allowed:
        raise LyapxError(
            f"the tracers cluster too strongly for a mock: their contrast has an rms of "
            f"{np.sqrt(fields[0].variance.max()):.2g} on the largest scales. Lower model.tracer_bias"
        )
    n_mild = sum(1 for field in allowed if field.variance.max() <= _USUAL_VARIANCE)
    return allowed[max(n_mild - 1, 0) :]
