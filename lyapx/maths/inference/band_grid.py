"""The coordinates that label bands, observed and comoving."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.tracer_measurement import IMAGINARY, REAL
from lyapx.maths.units import Array

# One value of a label, or a closed range. The label "part" also takes one of PARTS.
Condition = float | str | tuple[float, float]

# The axes of each kind of band. "polar" is the paper's P3D′.
AXES = {
    "p1d": ("z", "k_par"),
    "px": ("theta", "z", "k_par"),
    "p3d": ("z", "k_perp", "k_par"),
    "polar": ("z", "k", "mu"),
    "multipoles": ("z", "k", "ell"),
    "xi": ("theta", "z", "delta_v"),
}
# The spectrum of tracers × forest is complex. Its imaginary part gives the odd multipoles, and the part of ξ
# that is odd in Δv, so those two kinds need no further axis.
TRACER_AXES = AXES | {
    "px": ("theta", "part", "z", "k_par"),
    "p3d": ("part", "z", "k_perp", "k_par"),
    "polar": ("part", "z", "k", "mu"),
}
PARTS = ("real", "imaginary")
KIND_NAMES = {"p1d": "P1D", "px": "Px", "p3d": "P3D", "polar": "P3D′", "multipoles": "Multipoles", "xi": "ξ"}

POWER_UNITS = {
    "p1d": "km/s",
    "px": "km/s",
    "p3d": "km/s rad^2",
    "polar": "km/s rad^2",
    "multipoles": "km/s rad^2",
    "xi": "",
}
COMOVING_UNITS = {
    "p1d": "Mpc/h",
    "px": "Mpc/h",
    "p3d": "(Mpc/h)^3",
    "polar": "(Mpc/h)^3",
    "multipoles": "(Mpc/h)^3",
    "xi": "",
}
LABEL_UNITS = {
    "z": "",
    "mu": "",
    "ell": "",
    "part": "",
    "theta": "rad",
    "delta_v": "km/s",
    "k": "s/km",
    "k_par": "s/km",
    "k_perp": "1/rad",
    "r_perp": "Mpc/h",
    "r_par": "Mpc/h",
    "q": "h/Mpc",
    "q_par": "h/Mpc",
    "q_perp": "h/Mpc",
}
COMOVING_LABELS = {"k": "q", "k_par": "q_par", "k_perp": "q_perp", "theta": "r_perp", "delta_v": "r_par"}

ARCMINUTE = np.pi / (180 * 60)  # radians

# Users type nodes to a few digits, so a value within this fraction of a node means that node.
TYPING_TOLERANCE = 2e-3
# What rounding may add to a value that is meant to lie on a limit.
ROUNDING = 1e-9


def transverse_scale(cosmology: Cosmology, z: Array) -> Array:
    """f(z) = H d_A in km/s per radian, for which k̃² = k∥² + (k⊥ / f)²: Eq. (14) of the paper."""
    return cosmology.hubble(z) * cosmology.comoving_distance(z) / (1 + z)


def checked_nodes(name: str, nodes: ArrayLike, *, below: float = np.inf, signed: bool = False) -> Array:
    """Nodes that a user gave, as an array. They must increase, and not be negative unless `signed`."""
    array = np.atleast_1d(np.asarray(nodes, dtype=float))
    is_increasing = array.ndim == 1 and len(array) > 0 and np.all(np.diff(array) > 0)
    if is_increasing and np.all(np.abs(array) < below) and (signed or array[0] >= 0):
        return array
    sign = "" if signed else ", not negative"
    limit = f" and below {below:g} {LABEL_UNITS[name]}".rstrip() if np.isfinite(below) else ""
    raise LyapxError(f"{name} needs increasing nodes{sign}{limit}; got {array}")


def theta_centres(edges: Array, *, p1d: bool = True) -> Array:
    """The θ in radians that labels each row: zero for P1D, if there is one, then the centre of each bin."""
    centres = (edges[1:] + edges[:-1]) / 2
    return np.r_[0.0, centres] if p1d else centres


@dataclass(frozen=True, eq=False)
class BandGrid:
    """The bands of one spectrum: a product of three axes, or four with "part", or two for P1D.

    Attributes:
        kind: A key of `AXES`.
        nodes: The values along each axis. Those of θ come from `theta_centres`.
        theta_edges: The edges of the θ bins, if θ is an axis.
        spectrum: "forest" for forest × forest, or "tracers" for tracers × forest.
    """

    kind: str
    nodes: tuple[Array, ...]
    cosmology: Cosmology
    theta_edges: Array = field(default_factory=lambda: np.zeros(0))
    spectrum: str = "forest"

    @property
    def is_complex(self) -> bool:
        """Whether the spectrum has an imaginary part."""
        return self.spectrum == "tracers"

    @property
    def axes(self) -> dict[str, Array]:
        """The nodes by name, in order."""
        return dict(zip(self._names(self.kind), self.nodes, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(nodes) for nodes in self.nodes)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def theta_limits(self) -> tuple[Array, Array]:
        """The lowest and the highest θ of each row, in radians. Both are zero for P1D."""
        edges = self.theta_edges
        if self.is_complex:
            return edges[:-1], edges[1:]
        return np.r_[0.0, edges[:-1]], np.r_[0.0, edges[1:]]

    @property
    def is_p1d(self) -> Array:
        """Whether each band of Px or ξ is of a forest with itself."""
        return np.ones(self.shape, dtype=bool) if self.kind == "p1d" else self.labels["theta"] == 0

    @property
    def labels(self) -> dict[str, Array]:
        """Every coordinate of every band, each with the grid's shape. `LABEL_UNITS` has the units.

        k̃ and μ̃ are Eqs. (14) and (15) of the paper, and the comoving coordinates Eq. (40).
        """
        labels = dict(zip(self.axes, np.meshgrid(*self.nodes, indexing="ij"), strict=True))
        z = labels["z"]
        distance = self.cosmology.comoving_distance(z)  # Mpc/h per radian
        speed = self.cosmology.hubble(z) / (1 + z)  # km/s per Mpc/h
        if self.kind == "p3d":
            labels["k"] = np.hypot(labels["k_par"], labels["k_perp"] / (distance * speed))
            labels["mu"] = labels["k_par"] / np.where(labels["k"] > 0, labels["k"], 1)
        if self.kind == "polar":
            labels["k_par"] = labels["k"] * labels["mu"]
            labels["k_perp"] = labels["k"] * np.sqrt(1 - labels["mu"] ** 2) * distance * speed
        factors = {
            "k": speed,
            "k_par": speed,
            "k_perp": 1 / distance,
            "theta": distance,
            "delta_v": 1 / speed,
        }
        for observed, comoving in COMOVING_LABELS.items():
            if observed in labels:
                labels[comoving] = labels[observed] * factors[observed]
        return labels

    @property
    def comoving_factor(self) -> Array:
        """What takes each band from `POWER_UNITS` to `COMOVING_UNITS`."""
        if self.kind == "xi":
            return np.ones(self.shape)
        z = self.labels["z"]
        length = (1 + z) / self.cosmology.hubble(z)
        if self.kind in ("p1d", "px"):
            return length
        return length * self.cosmology.comoving_distance(z) ** 2

    @property
    def wavenumber(self) -> Array:
        """k̃ of each band in s/km. A θ bin counts as k⊥ = 1 / θ, and P1D as k⊥ = 0."""
        if self.kind == "xi":
            raise LyapxError("ξ has no wavenumber to cut on: cut Px before converting, or select in theta")
        labels = self.labels
        if self.kind != "px":
            return labels["k_par" if self.kind == "p1d" else "k"]
        k_perp = 1 / np.where(self.is_p1d, np.inf, labels["theta"])
        return np.hypot(labels["k_par"], k_perp / transverse_scale(self.cosmology, labels["z"]))

    def changed(self, kind: str, theta_edges: Array | None = None, **nodes: Array) -> "BandGrid":
        """A grid of some kind for the same spectrum. Axes that are not named keep this one's nodes."""
        axes = self.axes | nodes
        names = self._names(kind)
        edges = self.theta_edges if theta_edges is None else theta_edges
        if "theta" in names:
            axes["theta"] = theta_centres(edges, p1d=not self.is_complex)
        else:
            edges = np.zeros(0)
        axes["part"] = np.array([REAL, IMAGINARY])
        return BandGrid(kind, tuple(axes[name] for name in names), self.cosmology, edges, self.spectrum)

    def matching(self, conditions: dict[str, Condition]) -> Array:
        """The bands that meet all conditions: a label equals a value, or lies in a closed range.

        "arcmin" is θ in arcminutes. One value of it means the bin that holds that angle.
        """
        labels = self.labels
        found = np.ones(self.shape, dtype=bool)
        for name, condition in conditions.items():
            if name == "arcmin" and "theta" in labels:
                name, condition = "theta", self._in_radians(condition)
            if name not in labels:
                what = f"{self.kind} of the {self.spectrum}"
                raise LyapxError(f"{what} has no coordinate {name!r}; it has {', '.join(labels)}")
            found &= _meets(name, labels[name], condition)
        return found

    def _in_radians(self, arcmin: Condition) -> Condition:
        angles = np.asarray(arcmin, dtype=float) * ARCMINUTE
        if angles.ndim or angles == 0:
            return angles.tolist()
        low, high = self.theta_limits
        if not np.any(is_inside := (low <= angles) & (angles < high)):
            raise LyapxError(f"no θ bin holds {arcmin} arcmin; the last ends at {high[-1] / ARCMINUTE:.4g}")
        return float(self.axes["theta"][is_inside][0])

    def _names(self, kind: str) -> tuple[str, ...]:
        return TRACER_AXES[kind] if self.is_complex else AXES[kind]


def _meets(name: str, label: Array, condition: Condition) -> Array:
    if name == "part" and isinstance(condition, str):
        if condition not in PARTS:
            raise LyapxError(f"part is {' or '.join(PARTS)}; got {condition!r}")
        return label == PARTS.index(condition)
    limits = np.asarray(condition, dtype=float)
    if limits.shape == (2,):
        low, high = limits
        margin = ROUNDING * np.abs(label)
        return (label + margin >= low) & (label - margin <= high)
    if limits.shape != ():
        raise LyapxError(f"give {name} as one value or as (low, high); got {condition}")
    distance = np.abs(label - limits)
    is_equal = distance <= TYPING_TOLERANCE * np.abs(limits)
    # θ = 0 names P1D, which the tracers lack.
    if not is_equal.any() and not (name == "theta" and limits == 0):
        raise LyapxError(
            f"no band has {name} = {limits:g}; the nearest has {label.flat[distance.argmin()]:g}"
        )
    return is_equal
