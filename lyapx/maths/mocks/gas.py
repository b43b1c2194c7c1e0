"""What a mock's gas may have beyond a Gaussian field: a bounded flux, metal lines and single absorbers."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.mocks import hcds
from lyapx.maths.mocks.bounded_flux import BoundedFlux
from lyapx.maths.mocks.sight_lines import SightLines
from lyapx.maths.preparation.absorbers import Absorbers
from lyapx.maths.theory.base import P3D, Theory
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.theory.terms.metals import SILICON, Metals
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array, redshift_of_velocity

# The quasars' own power is raised by at most this factor, to leave the forest room for its higher orders.
_MOST_BOOST = 1.15


@dataclass(frozen=True, eq=False)
class Gas:
    """A theory, and how its gas absorbs. A mock takes this in place of the theory.

    Attributes:
        bounded: Whether the flux lies between 0 and 1. See `bounded_flux`.
        metals: Whether to draw the theory's metal lines. Each silicon line is a shifted copy of the forest,
            so it has the forest's β and D. C IV's gas lies far in front, and its power joins the field's.
        absorbers: Whether single absorbers take the place of the theory's HCD term. See `hcds`.
        completeness: The fraction of the DLAs among them that their catalogue lists.
    """

    theory: Theory
    bounded: bool = False
    metals: bool = False
    absorbers: bool = False
    completeness: float = 0.8

    def __post_init__(self) -> None:
        if not 0 <= self.completeness <= 1:
            raise LyapxError(f"the absorbers' completeness must be from 0 to 1; got {self.completeness:g}")
        if (self.metals or self.absorbers) and not (isinstance(self.theory, FluxPower) and self.theory.bias):
            raise LyapxError(
                "a mock's metals and absorbers follow the built-in forest, and need its bias. They cannot "
                "join a theory of your own, or a bias of 0"
            )
        if self.metals and not any(self.theory.parameters.get(key) for key in Metals.amplitudes):
            raise LyapxError(
                f"the mock is to have metals, but {', '.join(Metals.amplitudes)} are all 0. Set some in "
                "the model, or take a preset"
            )

    @cached_property
    def field(self) -> Theory:
        """The theory of Lyα and C IV: without the terms that are drawn in another way."""
        theory = self.theory.updated(**dict.fromkeys(SILICON, 0.0)) if self.metals else self.theory
        return theory.updated(hcd_bias=0.0) if self.absorbers else theory

    @cached_property
    def silicon(self) -> dict[float, float]:
        """The bias of each line at the pivot, by how many km/s redward its gas lies."""
        biases = self.theory.term(Metals).parameters if self.metals else {}
        return {
            SPEED_OF_LIGHT * np.log(LYMAN_ALPHA / wavelength): biases[key]
            for key, wavelength in SILICON.items()
            if biases.get(key)
        }

    @cached_property
    def census(self) -> hcds.Census | None:
        """That of the absorbers, if there are any."""
        return hcds.Census(self.theory.fiducial, self.completeness) if self.absorbers else None

    @property
    def departures(self) -> dict[str, Any]:
        """The keys in which the theory nearest to the mock differs from `theory`."""
        model, values = self.theory.fiducial, {}
        metals = self.theory.term(Metals)
        if self.silicon and metals.metal_beta != model.beta:
            values["metal_beta"] = model.beta
            if metals.c4_bias and metals.c4_beta is None:
                values["c4_beta"] = metals.metal_beta
        if self.census is not None:
            values["hcd_bias"] = -hcds.BIAS * float(self.census.missed_absorption(model.z_pivot))
        return values

    def __call__(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        """The P3D of Lyα and the metals in km/s rad², at k⊥ [1/rad] and k∥ [s/km]. It lacks the absorbers."""
        z, k_par = np.asarray(z), np.asarray(k_par)
        power = np.zeros(())
        for first in (0.0, *self.silicon):
            for second in (0.0, *self.silicon):
                z_gas = (1 + z) * np.exp((first + second) / (2 * SPEED_OF_LIGHT)) - 1
                strength = self._strength(first, z_gas, k_par) * self._strength(second, z_gas, k_par)
                power = power + strength * np.cos(k_par * (first - second)) * self.field(z_gas, k_perp, k_par)
        return power

    def silicon_per_bias(self, z_gas: Array) -> Array:
        """A line's δ over that of the same gas in Lyα, for a unit bias at the pivot."""
        model = self.theory.fiducial
        return model.evolved(z_gas, self.theory.term(Metals).metal_evolution) / model.bias_at(z_gas)

    def silicon_window(self, k_par: Array) -> Array:
        """The lines' own smoothing."""
        return np.exp(-0.5 * (k_par * self.theory.term(Metals).metal_smoothing) ** 2)

    @property
    def shifts(self) -> tuple[float, float]:
        """The bluest and the reddest gas that absorbs in a pixel, in km/s from that of its Lyα."""
        return min([0.0, *self.silicon]), max([0.0, *self.silicon])

    def reach(self, lines: SightLines) -> SightLines:
        """The sight lines, lengthened to hold that gas."""
        return replace(lines, v_first=lines.v_first + self.shifts[0], v_last=lines.v_last + self.shifts[1])

    def for_quasars(self, lines: SightLines) -> Theory:
        """The `field`, for drawing quasars that trace it over this range of v.

        The theory's forest and quasars are perfectly correlated on large scales. The higher orders of a
        bounded flux are not correlated with the quasars, which need a few per cent more power to make up.
        """
        if not (self.bounded and isinstance(self.field, FluxPower)):
            return self.field
        values = {item.name: getattr(self.field, item.name) for item in fields(FluxPower)}
        return _BoostedTracers(**values, higher_orders=BoundedFlux(self.field, lines).higher_orders)

    def _strength(self, shift: float, z_gas: Array, k_par: Array) -> Array | float:
        """Of the line with this shift, relative to Lyα."""
        if shift == 0:
            return 1.0
        return self.silicon[shift] * self.silicon_per_bias(z_gas) * self.silicon_window(k_par)


@dataclass(frozen=True, kw_only=True)
class _BoostedTracers(FluxPower):
    """Tracers whose own power is too high by the factor by which the forest's exceeds its linear part."""

    higher_orders: P3D

    def tracer_auto(self, z: ArrayLike, k_perp: ArrayLike, k_par: ArrayLike) -> Array:
        added = self.higher_orders(np.asarray(z), np.asarray(k_perp), np.asarray(k_par))
        share = np.clip(added / np.maximum(self(z, k_perp, k_par), 1e-300), 0, 1)
        room = 1 - 1 / _MOST_BOOST
        return super().tracer_auto(z, k_perp, k_par) / (1 - room * np.tanh(share / room))


class Absorption:
    """From the linear fields along some sight lines to the contrast of all that absorbs there.

    Args:
        untraced: The part of the power of `gas.field` that quasars do not trace, or None if there are none.
        grid: (cells,) v in km/s, over one period of `lines`.

    Attributes:
        gaussian_power: The P3D with which to draw that part.
        flux, absorbers: None unless the gas has them.
    """

    def __init__(self, gas: Gas, lines: SightLines, *, untraced: P3D | None, grid: Array, seed: int) -> None:
        self._gas, self._untraced = gas, untraced or gas.field
        self.gaussian_power, self.flux, self.absorbers = self._untraced, None, None
        if gas.bounded:
            self.flux = BoundedFlux(self._untraced, lines, traced=self._traced_power if untraced else None)
            self.gaussian_power, self._map = self.flux.gaussian_power, self.flux.on_grid(grid)
        if gas.census is not None:
            self.absorbers = hcds.ClusteredAbsorbers(
                gas.census, gas.theory.fiducial, self._linear_power, grid=grid, seed=seed
            )

        k_par = 2 * np.pi * fft.rfftfreq(len(grid), grid[1] - grid[0])
        self._smoothing = hcds.smoothing_window(k_par).astype(np.float32)
        if gas.silicon:
            shifts = sum(bias * np.exp(1j * k_par * shift) for shift, bias in gas.silicon.items())
            self._shifts = (shifts * gas.silicon_window(k_par)).astype(np.complex64)
            self._per_bias = gas.silicon_per_bias(redshift_of_velocity(grid)).astype(np.float32)

    def contrast(self, gaussian: Array, traced: Array | float) -> Array:
        """(..., cells) δ of Lyα and the metals, from the two parts of the linear field."""
        delta = gaussian + traced if self.flux is None else self._map.contrast(gaussian, traced)
        if not self._gas.silicon:
            return delta
        silicon = fft.irfft(fft.rfft(delta * self._per_bias) * self._shifts, delta.shape[-1])
        return (1 + delta) * (1 + silicon) - 1

    def add_absorbers(
        self, delta: Array, field: Array, indices: Array, blanks: list[Forest]
    ) -> list[Absorbers]:
        """Put absorbers into δ (lines, cells), where they follow `field`. Returns those that are listed."""
        assert self.absorbers is not None
        smoothed = fft.irfft(fft.rfft(field) * self._smoothing, field.shape[-1])
        listed = []
        for line, (index, forest) in enumerate(zip(indices, blanks, strict=True)):
            drawn = self.absorbers.draw(
                smoothed[line],
                index=index,
                quasar=forest.id,
                pixels=forest.velocity,
                z_quasar=forest.z_quasar,
            )
            delta[line] = (1 + delta[line]) * drawn.transmission - 1
            listed.append(drawn.listed)
        return listed

    def _traced_power(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        return self._gas.field(z, k_perp, k_par) - self._untraced(z, k_perp, k_par)

    def _linear_power(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        return self._traced_power(z, k_perp, k_par) + self.gaussian_power(z, k_perp, k_par)
