"""Changes of representation: Px → P3D → P3D′ or multipoles, Px → ξ, and rebinning.

Each function here says what the new bands of one spectrum are. `LabelledLikelihood` then applies the chain
rule, Eqs. (36) to (38) of the paper.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lyapx.errors import LyapxError
from lyapx.maths.bands import P1D_ROW, PAPER_K_PERP
from lyapx.maths.inference import derivatives
from lyapx.maths.inference.band_grid import AXES, ROUNDING, TYPING_TOLERANCE, BandGrid, checked_nodes
from lyapx.maths.inference.hat_transforms import interpolation
from lyapx.maths.inference.px_likelihood import check_size
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.units import Array
from lyapx.maths.window import spline_weights

DEFAULT_MU = np.linspace(0, 1, 5)
DEFAULT_ELL = (0, 2, 4)

# What each kind of band is made from, and the nodes that can be chosen for it.
MADE_FROM = {"p3d": "px", "xi": "px", "polar": "p3d", "multipoles": "p3d"}
NODE_NAMES = {
    "p3d": ("k_perp",),
    "xi": ("delta_v",),
    "polar": ("z", "k", "mu"),
    "multipoles": ("z", "k", "ell"),
}
# Nodes at or above these betray a mistake of units.
_LIMITS = {"z": 10.0, "k": 0.5, "k_par": 0.5, "mu": 1 + 1e-12, "theta": np.pi}


class Conversion(NamedTuple):
    """New bands for one spectrum.

    Attributes:
        fiducial: Their values at the point of expansion, with the grid's shape.
        derivative: Of the old bands with respect to them. For P3D and ξ, that of the measured Px bands.
        outside: The old bands that the new ones do not cover, which must be marginalised first.
    """

    grid: BandGrid
    fiducial: Array
    derivative: sparse.sparray
    outside: Array


def conversion(source: SpectrumSource, old: BandGrid, kind: str, nodes: dict[str, ArrayLike]) -> Conversion:
    """To another kind of band, expanded about the source's fiducial model."""
    if old.kind != MADE_FROM[kind]:
        raise LyapxError(f"{kind} is made from {MADE_FROM[kind]}, not from {old.kind}")
    chosen = _checked(nodes, NODE_NAMES[kind], kind)
    if kind == "p3d":
        return _to_p3d(source, old, chosen.get("k_perp", np.array(PAPER_K_PERP)))
    if kind == "xi":
        return _to_xi(source, old, chosen.get("delta_v", _default_delta_v(source)))
    return _to_polar(source, old, kind, chosen)


def rebinning(source: SpectrumSource, old: BandGrid, nodes: dict[str, ArrayLike]) -> Conversion:
    """To Px or P3D on other nodes. All z are kept; bands outside the range of other axes are not."""
    if old.kind == "p1d":
        raise LyapxError("only px and p3d can be rebinned; rebin Px, and then take its p1d")
    if old.kind not in ("px", "p3d"):
        raise LyapxError(f"only px and p3d can be rebinned; convert to {old.kind} again with other nodes")
    chosen = _checked(nodes, AXES[old.kind], old.kind)
    factors = [
        _new_kernels(source, old, name, chosen[name]) if name in chosen else np.eye(len(old_nodes))
        for name, old_nodes in old.axes.items()
    ]
    derivative = derivatives.along_axes(factors)
    outside = np.asarray(derivative.sum(axis=1)).reshape(old.shape) == 0
    edges = chosen.pop("theta", None)
    grid = old.changed(old.kind, edges, **chosen)
    if grid.kind == "p3d":
        fiducial = derivatives.fiducial_power(grid, source.fiducial)
    else:
        fiducial = _fiducial_px(source, grid)
    return Conversion(grid, fiducial, derivative, outside)


def p1d_alone(px: BandGrid, fiducial: Array, measured: Array) -> Conversion:
    """To the P1D row of Px, on just those nodes that have a `measured` band. Arrays have the old shape."""
    at_z, at_k = measured[P1D_ROW].any(axis=1), measured[P1D_ROW].any(axis=0)
    grid = px.changed("p1d", z=px.axes["z"][at_z], k_par=px.axes["k_par"][at_k])
    kept = px.is_p1d & at_z[:, None] & at_k
    derivative = sparse.eye_array(px.size, format="csr")[:, np.flatnonzero(kept)]
    return Conversion(grid, fiducial[kept].reshape(grid.shape), derivative, outside=~kept)


def _checked(nodes: dict[str, ArrayLike], names: tuple[str, ...], kind: str) -> dict[str, Array]:
    checked = {}
    for name, values in nodes.items():
        if name not in names:
            raise LyapxError(f"{kind} takes nodes of {', '.join(names)}, not of {name}")
        checked[name] = checked_nodes(name, values, below=_LIMITS.get(name, np.inf), signed=name == "delta_v")
    return checked


def _to_p3d(source: SpectrumSource, px: BandGrid, k_perp: Array) -> Conversion:
    if k_perp[-1] < 5:
        raise LyapxError(f"k_perp is in 1/rad, about 4000 times its value in h/Mpc; got {k_perp}")
    # The nodes of the measurement, even if Px has been rebinned.
    bands = source.measurement.bands
    grid = px.changed("p3d", z=bands.z, k_perp=k_perp, k_par=bands.k_par)
    check_size(grid.size, "P3D")
    return Conversion(
        grid=grid,
        fiducial=derivatives.fiducial_power(grid, source.fiducial),
        derivative=derivatives.px_by_p3d(grid, source.fiducial, source.predictor),
        outside=np.zeros(px.shape, dtype=bool),
    )


def _to_xi(source: SpectrumSource, px: BandGrid, delta_v: Array) -> Conversion:
    if len(delta_v) < 2:
        raise LyapxError(f"delta_v needs two or more nodes; got {delta_v}")
    if px.is_complex and delta_v[0] >= 0:
        delta_v = np.union1d(delta_v, -delta_v[delta_v > 0])
    if not px.is_complex and delta_v[0] < 0:
        raise LyapxError(f"the forests' ξ is even, so delta_v must not be negative; got {delta_v}")
    sums = source.sums(px.spectrum)
    grid = px.changed("xi", sums.theta_edges, z=sums.bands.z, delta_v=delta_v)
    check_size(grid.size, "ξ")
    return Conversion(
        grid=grid,
        fiducial=derivatives.fiducial_xi(grid, source.fiducial, source.predictor),
        derivative=derivatives.px_by_xi(grid, source.predictor),
        outside=np.zeros(px.shape, dtype=bool),
    )


def _default_delta_v(source: SpectrumSource) -> Array:
    """The spacing that the k∥ bands of every row resolve, for as many nodes as they can tell apart."""
    measurement = source.measurement
    # The last band of a row is marginalised.
    k_par = measurement.bands.k_par[: max(measurement.n_bands.min() - 1, 2)]
    n_steps = max(2, round(k_par[-1] / np.diff(k_par).max()))
    return np.pi / k_par[-1] * np.arange(n_steps + 1)


def _to_polar(source: SpectrumSource, p3d: BandGrid, kind: str, chosen: dict[str, Array]) -> Conversion:
    """To P3D′ or to multipoles."""
    wavenumber = p3d.wavenumber
    z = chosen.get("z", p3d.axes["z"])
    k = chosen.get("k", _continued(source.measurement.bands.k_par, wavenumber.max()))
    if kind == "polar":
        grid = p3d.changed(kind, z=z, k=k, mu=chosen.get("mu", DEFAULT_MU))
    else:
        grid = p3d.changed(kind, z=z, k=k, ell=_orders(p3d, chosen.get("ell", np.array(DEFAULT_ELL))))
    check_size(grid.size, kind)
    return Conversion(
        grid=grid,
        fiducial=derivatives.fiducial_power(grid, source.fiducial),
        derivative=derivatives.p3d_by_polar(p3d, grid, source.fiducial),
        outside=(wavenumber < k[0] * (1 - ROUNDING)) | (wavenumber > k[-1] * (1 + ROUNDING)),
    )


def _orders(grid: BandGrid, ell: Array) -> Array:
    """The orders of the multipoles. Given only even ones, the tracers also get the odd one below each."""
    are_even = not np.any(ell % 2)
    if not are_even and (not grid.is_complex or np.any(ell % 1)):
        raise LyapxError(f"ell must be even, or for the tracers whole numbers; got {ell}")
    if are_even and grid.is_complex:
        ell = np.union1d(ell, ell[ell > 0] - 1)
    return ell.astype(int)


def _continued(nodes: Array, reach: float) -> Array:
    """The nodes, continued in steps of e^0.2 until they pass `reach`."""
    steps = np.arange(1, np.log(reach / nodes[-1]) / 0.2 + 1)
    return np.r_[nodes, nodes[-1] * np.exp(0.2 * steps)]


def _new_kernels(source: SpectrumSource, grid: BandGrid, name: str, new: Array) -> Array:
    """(old, new) the value of each new kernel at each old node of one axis."""
    old = grid.axes[name]
    if name == "theta":
        distance = np.abs(new[:, None] - grid.theta_edges).min(axis=1)
        if new[0] != 0 or np.any(distance > TYPING_TOLERANCE * new):
            raise LyapxError(f"theta must start at 0 and be among the edges {grid.theta_edges}; got {new}")
        low, high = grid.changed(grid.kind, new).theta_limits
        is_inside = (old[:, None] > low) & (old[:, None] < high)
        both_are_p1d = (old[:, None] == 0) & (high == 0)
        return np.where(is_inside | both_are_p1d, 1.0, 0.0)
    if name == "z" and grid.kind == "p3d":
        return derivatives.evolving(grid, new, old, source.fiducial)
    if name == "z":
        return interpolation(np.log1p(new), np.log1p(old))
    is_inside = (old >= new[0] * (1 - TYPING_TOLERANCE)) & (old <= new[-1] * (1 + TYPING_TOLERANCE))
    return np.where(is_inside[:, None], interpolation(new, old), 0.0)


def _fiducial_px(source: SpectrumSource, grid: BandGrid) -> Array:
    """The fiducial P1D for each forest with itself, and zero for pairs: Eq. (21) of the paper."""
    if grid.is_complex:
        return np.zeros(grid.shape)
    window = source.measurement.window
    along_z = spline_weights(np.log1p(window.z), np.log1p(grid.axes["z"]))
    along_k = spline_weights(window.k, grid.axes["k_par"])
    return np.where(grid.is_p1d, along_z @ source.measurement.fiducial_p1d @ along_k.T, 0.0)
