"""What a term of the model can do. A term is a frozen dataclass that overrides some of these methods."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.bands import hats
from lyapx.maths.theory.parameters import ByRedshift, Parameter
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import Array, velocity_of_redshift
from lyapx.maths.window import gauss_points, spline_fit

if TYPE_CHECKING:
    from lyapx.maths.spectrograph import SpectrographMeans
    from lyapx.maths.theory.p3d import FluxPower


@dataclass(frozen=True, eq=False)
class Addition:
    """A power that adds to P3D: Σ_i weights_i(z) shapes_i(z, k⊥, k∥) × exp(−k∥²σ²/2) × a ripple.

    The ripple is cos(k∥ Δv) in the forest's own spectrum, and exp(i k∥ Δv) in that with tracers.

    Attributes:
        shapes: Gives (n, ...) powers in km/s rad². It is hashable, so that its transform is made only once.
        weights: Gives (n, *z.shape) factors.
        smoothing, delta_v: σ and Δv, in km/s.
    """

    shapes: Callable[[Array, Array, Array], Array]
    weights: Callable[[Array], Array]
    smoothing: float = 0.0
    delta_v: float = 0.0

    def envelope(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        """The power without its ripple. The arguments broadcast."""
        parts = zip(self.weights(z), self.shapes(z, k_perp, k_par), strict=True)
        return np.exp(-0.5 * (k_par * self.smoothing) ** 2) * sum(weight * shape for weight, shape in parts)


@dataclass(frozen=True, eq=False)
class Observation:
    """What the terms that have no P3D need to know of a measurement.

    Attributes:
        z, k_par: (nz,) and (nk,), the window's grid.
        z_nodes: Those of the bands.
        angles, average: (n,) radians, and (T, n) the weight of each in each row.
        spectrograph: None for a file that does not record it.
        same_plate_pairs: Whether the pairs that share a plate or petal were kept.
    """

    z: Array
    k_par: Array
    z_nodes: Array
    angles: Array
    average: Array
    spectrograph: "SpectrographMeans | None"
    same_plate_pairs: bool

    def along_z(self, values: ByRedshift, name: str) -> Array:
        """(nz, 1) the values at the bands' nodes, interpolated by their hats."""
        return self._hats @ values.at_nodes(len(self.z_nodes), name)[:, None]

    @cached_property
    def _hats(self) -> Array:
        """(nz, nodes) the splines that fit the hats best. Samples of their kinks would mix the nodes."""
        grid, nodes = velocity_of_redshift(self.z), velocity_of_redshift(self.z_nodes)
        points, weights = gauss_points(np.union1d(grid, nodes), order=4)
        return spline_fit(grid, points, weights) @ hats(nodes, points).T


@dataclass(frozen=True)
class Term:
    """One effect, whose fields are declared by `parameter` and `setting`. With its defaults it does nothing.

    Attributes:
        has_p3d: False for a term that is no part of a 3D power, and shows only in the bands. Those apply to
            the user's own theory too.
        is_smooth: Whether it is a P3D with no ripple in k∥, so that a fiducial model and a mock can hold it.
        amplitudes: For a term that is not smooth, the parameters that turn it on.
    """

    has_p3d: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = True
    amplitudes: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for item in fields(self):
            choices, value = item.metadata.get("choices"), getattr(self, item.name)
            if choices and value not in choices:
                raise LyapxError(f"{item.name} must be one of {', '.join(choices)}; got {value!r}")

    def extra_bias(self, wave: Wavevectors) -> tuple[Array | float, Array | float] | None:
        """What it adds to the forest's b and to its bβ, at the pivot redshift."""
        return None

    def on_wiggles(self, wiggles: Array, wave: Wavevectors) -> Array:
        """What it leaves of the BAO wiggles O(q)."""
        return wiggles

    def additions(self, model: "FluxPower") -> Iterable[Addition]:
        """What it adds to the forest's P3D."""
        return ()

    def tracer_additions(self, model: "FluxPower") -> Iterable[Addition]:
        """What it adds to the P3D of tracer × forest, before the tracers' redshift errors."""
        return ()

    def p1d_factor(self, observation: Observation) -> Array | float:
        """(nz, nk) the factor by which it multiplies P1D."""
        return 1.0

    def add_to_px(self, px: Array, observation: Observation) -> None:
        """Add its power in km/s to that of the rows, (T, nz, nk)."""

    def linear_keys(self, free: Collection[str]) -> Collection[str]:
        """The keys in which the bands are linear, with templates that none of the `free` keys changes."""
        return ()

    def automatic(self, key: str, model: "FluxPower") -> float:
        """The number for which `auto` stands."""
        raise NotImplementedError

    @classmethod
    def declared(cls) -> dict[str, Parameter]:
        """Its parameters by key. Their values here mean nothing."""
        return {item.name: item.metadata["parameter"] for item in fields(cls) if "parameter" in item.metadata}

    @property
    def parameters(self) -> dict[str, float]:
        """The numbers that it holds. A key that is `auto` has none."""
        found: dict[str, Any] = {}
        for key in self.declared():
            value = getattr(self, key)
            if isinstance(value, ByRedshift):
                nodes: dict[str, Any] = {f"{key}_{index}": number for index, number in value.own}
                found |= nodes or {key: value.common}
            elif value is not None:
                found[key] = value
        return found

    def with_value(self, key: str, node: int | None, value: Any) -> "Term":
        """A copy with another value of a key, at one z node or at all."""
        old = getattr(self, key)
        if isinstance(old, ByRedshift):
            value = ByRedshift.of(value) if node is None else old.with_node(node, value)
        return replace(self, **{key: value})
