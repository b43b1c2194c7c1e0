"""The coordinates that label bands, observed and comoving."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.units import Array

AXES = {
    "px": ("theta", "z", "k_par"),
    "p3d": ("z", "k_perp", "k_par"),
    "polar": ("z", "k", "mu"),
    "multipoles": ("z", "k", "ell"),
    "xi": ("theta", "z", "delta_v"),
}
POWER_UNITS = {"px": "km/s", "xi": ""} | dict.fromkeys(("p3d", "polar", "multipoles"), "km/s rad^2")
COMOVING_UNITS = {"px": "Mpc/h", "xi": ""} | dict.fromkeys(("p3d", "polar", "multipoles"), "(Mpc/h)^3")
LABEL_UNITS = (
    {"theta": "rad", "k_perp": "1/rad", "k_par": "s/km", "k": "s/km", "delta_v": "km/s"}
    | dict.fromkeys(("z", "mu", "ell"), "")
    | dict.fromkeys(("q", "q_perp", "q_par"), "h/Mpc")
    | dict.fromkeys(("r_perp", "r_par"), "Mpc/h")
)


def transverse_scale(cosmology: Cosmology, z: Array) -> Array:
    """f(z) = H d_A in km/s per radian, so that k̃² = k∥² + (k⊥ / f)² and μ̃ = k∥ / k̃."""
    return cosmology.hubble(z) * cosmology.comoving_distance(z) / (1 + z)


def checked_nodes(name: str, nodes: ArrayLike, high: float = np.inf) -> Array:
    """Nodes that a user gave, as an array."""
    array = np.atleast_1d(np.asarray(nodes, dtype=float))
    if (
        array.ndim != 1
        or not len(array)
        or not (np.all(np.diff(array) > 0) and 0 <= array[0] <= array[-1] < high)
    ):
        limit = f" and below {high:g} {LABEL_UNITS[name]}".rstrip() if np.isfinite(high) else ""
        raise LyapxError(f"{name} needs increasing nodes, not negative{limit}; got {array}")
    return array


@dataclass(frozen=True, eq=False)
class BandGrid:
    """A product of three axes.

    Attributes:
        kind: A key of `AXES`.
        nodes: The values along each axis. Those of θ are 0 for P1D, then the centres of the bins.
        theta_edges: The edges of those bins, if θ is an axis.
    """

    kind: str
    nodes: tuple[Array, Array, Array]
    cosmology: Cosmology
    theta_edges: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def axes(self) -> dict[str, Array]:
        return dict(zip(AXES[self.kind], self.nodes, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(nodes) for nodes in self.nodes)

    @property
    def labels(self) -> dict[str, Array]:
        """Every coordinate of every band, each with the grid's shape. `LABEL_UNITS` has the units."""
        labels = dict(zip(AXES[self.kind], np.meshgrid(*self.nodes, indexing="ij"), strict=True))
        z = labels["z"]
        distance, speed = self.cosmology.comoving_distance(z), self.cosmology.hubble(z) / (1 + z)
        if self.kind == "p3d":
            labels["k"] = np.hypot(labels["k_par"], labels["k_perp"] / (distance * speed))
            labels["mu"] = labels["k_par"] / np.where(labels["k"] > 0, labels["k"], 1)
        if self.kind == "polar":
            labels["k_par"] = labels["k"] * labels["mu"]
            labels["k_perp"] = labels["k"] * np.sqrt(1 - labels["mu"] ** 2) * distance * speed
        comoving = {
            "k": ("q", speed),
            "k_par": ("q_par", speed),
            "k_perp": ("q_perp", 1 / distance),
            "theta": ("r_perp", distance),
            "delta_v": ("r_par", 1 / speed),
        }
        return labels | {new: labels[old] * scale for old, (new, scale) in comoving.items() if old in labels}

    @property
    def comoving_factor(self) -> Array:
        """What takes each band from `POWER_UNITS` to `COMOVING_UNITS`."""
        z = self.labels["z"]
        if self.kind == "xi":
            return np.ones(self.shape)
        length = (1 + z) / self.cosmology.hubble(z)
        return length if self.kind == "px" else length * self.cosmology.comoving_distance(z) ** 2

    @property
    def wavenumber(self) -> Array:
        """k̃ of each band in s/km. A θ bin counts as k⊥ = 1 / θ, and P1D as k⊥ = 0."""
        labels = self.labels
        if self.kind == "xi":
            raise LyapxError("ξ has no wavenumber to cut on: cut Px before converting, or select in theta")
        if self.kind != "px":
            return labels["k"]
        k_perp = 1 / np.where(labels["theta"] > 0, labels["theta"], np.inf)
        return np.hypot(labels["k_par"], k_perp / transverse_scale(self.cosmology, labels["z"]))

    def matching(self, conditions: dict[str, float | tuple[float, float]]) -> Array:
        """The bands that meet all conditions: a label equals a value, or lies in a closed range."""
        labels, found = self.labels, np.ones(self.shape, dtype=bool)
        for name, condition in conditions.items():
            if name not in labels:
                raise LyapxError(f"{self.kind} has no coordinate {name!r}; it has {', '.join(labels)}")
            limits = np.asarray(condition, dtype=float)
            if limits.shape not in ((), (2,)):
                raise LyapxError(f"give {name} as one value or as (low, high); got {condition}")
            low, high = np.broadcast_to(limits, 2)
            # Nodes are typed to a few digits.
            slack = 1e-9 if limits.ndim else 2e-3
            inside = (labels[name] >= low * (1 - slack)) & (labels[name] <= high * (1 + slack))
            if not limits.ndim and not inside.any():
                nearest = labels[name].flat[np.argmin(np.abs(labels[name] - low))]
                raise LyapxError(f"no band has {name} = {low:g}; the nearest has {nearest:g}")
            found &= inside
        return found


def theta_centres(edges: Array) -> Array:
    """(T,) zero for P1D, then the centre of each bin."""
    return np.r_[0.0, (edges[1:] + edges[:-1]) / 2]
