"""Changes of representation by the chain rule: Px → P3D → P3D′ or multipoles, Px → ξ, and rebinning."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError
from lyapx.maths.bands import PAPER_K_PERP
from lyapx.maths.inference import derivatives
from lyapx.maths.inference.band_grid import AXES, BandGrid, checked_nodes, theta_centres
from lyapx.maths.inference.hat_transforms import interpolation
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.px_likelihood import check_size
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.units import Array
from lyapx.maths.window import spline_weights

DEFAULT_MU = np.linspace(0, 1, 5)
DEFAULT_ELL = (0, 2, 4)

# What each representation is made from, and the nodes that can be chosen.
ROUTES = {
    "p3d": ("px", ("k_perp",)),
    "xi": ("px", ("delta_v",)),
    "polar": ("p3d", ("z", "k", "mu")),
    "multipoles": ("p3d", ("z", "k", "ell")),
}
# Nodes at or above these betray a mistake of units.
_LIMITS = {"z": 10.0, "k": 0.5, "k_par": 0.5, "mu": 1 + 1e-12, "theta": np.pi}


class Expansion(NamedTuple):
    """A likelihood, the grid of its bands, and their values at the point of expansion."""

    grid: BandGrid
    fiducial: Array
    likelihood: Likelihood


def cross_expansion(source: SpectrumSource) -> Expansion:
    """Px on the measurement's own bins."""
    measurement = source.measurement
    edges, bands = measurement.theta_edges, measurement.bands
    grid = BandGrid("px", (theta_centres(edges), bands.z, bands.k_par), source.model.cosmology, edges)
    return Expansion(grid, measurement.fiducial.reshape(grid.shape), source.likelihood())


def converted(source: SpectrumSource, old: Expansion, kind: str, nodes: dict[str, ArrayLike]) -> Expansion:
    """The same information as another kind of band, expanded about the source's model."""
    if kind not in ROUTES:
        raise LyapxError(f"cannot convert to {kind!r}; choose from {', '.join(ROUTES)}")
    parent, names = ROUTES[kind]
    chosen = _checked(nodes, names, kind)
    if (old.grid.kind, parent) == ("px", "p3d"):
        old = _to_p3d(source, old, PAPER_K_PERP)
    if old.grid.kind != parent:
        raise LyapxError(f"{kind} is made from {parent}, not from {old.grid.kind}")
    if kind == "p3d":
        return _to_p3d(source, old, np.asarray(chosen.get("k_perp", PAPER_K_PERP)))
    if kind == "xi":
        return _to_xi(source, old, chosen.get("delta_v", _default_delta_v(source)))
    return _to_polar(source, old, kind, chosen)


def rebinned(source: SpectrumSource, old: Expansion, nodes: dict[str, ArrayLike]) -> Expansion:
    """Px or P3D on other nodes. All z are kept; bands outside the range of other axes are marginalised."""
    kind = old.grid.kind
    if kind not in ("px", "p3d"):
        raise LyapxError(f"only px and p3d can be rebinned; convert to {kind} again with other nodes")
    chosen = _checked(nodes, AXES[kind], kind)
    factors = [
        _rebinning(source, old.grid, name, chosen[name]) if name in chosen else np.eye(len(values))
        for name, values in old.grid.axes.items()
    ]
    edges = chosen.get("theta", old.grid.theta_edges)
    axes = old.grid.axes | chosen | {"theta": theta_centres(edges)}
    first, second, third = (axes[name] for name in AXES[kind])
    grid = BandGrid(kind, (first, second, third), old.grid.cosmology, edges)
    basis = derivatives.product_basis(factors)
    outside = np.asarray(basis.sum(axis=1)).ravel() == 0
    fiducial = derivatives.fiducial_on(grid, source.model) if kind == "p3d" else _cross_fiducial(source, grid)
    return Expansion(grid, fiducial, old.likelihood.marginalised(outside).in_basis(basis))


def _checked(nodes: dict[str, ArrayLike], names: tuple[str, ...], kind: str) -> dict[str, Array]:
    for name in nodes.keys() - set(names):
        raise LyapxError(f"{kind} takes nodes of {', '.join(names)}, not of {name}")
    return {name: checked_nodes(name, values, _LIMITS.get(name, np.inf)) for name, values in nodes.items()}


def _to_p3d(source: SpectrumSource, cross: Expansion, k_perp: Array) -> Expansion:
    if k_perp[-1] < 5:
        raise LyapxError(f"k_perp is in 1/rad, about 4000 times its value in h/Mpc; got {k_perp}")
    bands, model = source.measurement.bands, source.model
    check_size(bands.size * len(k_perp), "P3D")
    grid = BandGrid("p3d", (bands.z, k_perp, bands.k_par), model.cosmology)
    about_model = cross.likelihood.shifted(source.predictor(model))
    basis = derivatives.p3d_basis(grid, model, source.predictor)
    return Expansion(grid, derivatives.fiducial_on(grid, model), about_model.in_cross_basis(basis))


def _to_xi(source: SpectrumSource, cross: Expansion, delta_v: Array) -> Expansion:
    if len(delta_v) < 2:
        raise LyapxError(f"delta_v needs two or more nodes; got {delta_v}")
    edges, z, model = source.measurement.theta_edges, source.measurement.bands.z, source.model
    check_size(len(edges) * len(z) * len(delta_v), "ξ")
    grid = BandGrid("xi", (theta_centres(edges), z, delta_v), model.cosmology, edges)
    about_model = cross.likelihood.shifted(source.predictor(model))
    likelihood = about_model.in_cross_basis(derivatives.xi_basis(grid, source.predictor))
    return Expansion(grid, derivatives.fiducial_xi(grid, model, source.predictor), likelihood)


def _default_delta_v(source: SpectrumSource) -> Array:
    """The spacing that the k∥ bands of every row resolve, for as many nodes as they can tell apart."""
    k_par = source.measurement.bands.k_par[: max(source.measurement.n_bands.min() - 1, 2)]
    return np.pi / k_par[-1] * np.arange(max(2, round(k_par[-1] / np.diff(k_par).max())) + 1)


def _to_polar(source: SpectrumSource, p3d: Expansion, kind: str, chosen: dict[str, Array]) -> Expansion:
    wavenumber = p3d.grid.wavenumber
    k = chosen.get("k", _continued(source.measurement.bands.k_par, wavenumber.max()))
    angular = chosen.get("mu", DEFAULT_MU) if kind == "polar" else np.asarray(chosen.get("ell", DEFAULT_ELL))
    if kind == "multipoles":
        if np.any(angular % 2):
            raise LyapxError(f"ell must be even; got {angular}")
        angular = angular.astype(int)
    grid = BandGrid(kind, (chosen.get("z", p3d.grid.axes["z"]), k, angular), p3d.grid.cosmology)
    check_size(int(np.prod(grid.shape)), kind)
    outside = (wavenumber < k[0] * (1 - 1e-9)) | (wavenumber > k[-1] * (1 + 1e-9))
    likelihood = p3d.likelihood.marginalised(outside.ravel())
    basis = derivatives.polar_basis(p3d.grid, grid, source.model)
    return Expansion(grid, derivatives.fiducial_on(grid, source.model), likelihood.in_basis(basis))


def _continued(nodes: Array, reach: float) -> Array:
    """The nodes, continued in steps of e^0.2 until they pass `reach`."""
    return np.r_[nodes, nodes[-1] * np.exp(0.2 * np.arange(1, np.log(reach / nodes[-1]) / 0.2 + 1))]


def _rebinning(source: SpectrumSource, grid: BandGrid, name: str, new: Array) -> Array:
    """(old, new) the value of each new kernel at each old node of one axis."""
    old = grid.axes[name]
    if name == "theta":
        distance = np.abs(new[:, None] - grid.theta_edges).min(axis=1)
        if new[0] != 0 or np.any(distance > 2e-3 * new):
            raise LyapxError(f"theta must start at 0 and be among the edges {grid.theta_edges}; got {new}")
        return np.searchsorted(new, old)[:, None] == np.arange(len(new))
    if name == "z" and grid.kind == "p3d":
        return derivatives.evolving(new, old, source.model)
    if name == "z":
        return interpolation(np.log1p(new), np.log1p(old))
    inside = (old >= new[0] * (1 - 2e-3)) & (old <= new[-1] * (1 + 2e-3))
    return interpolation(new, old) * inside[:, None]


def _cross_fiducial(source: SpectrumSource, grid: BandGrid) -> Array:
    """The fiducial P1D in row 0, and zero elsewhere."""
    measurement, (_, z, k_par) = source.measurement, grid.nodes
    along_z = spline_weights(np.log1p(measurement.window.z), np.log1p(z))
    fiducial = np.zeros(grid.shape)
    fiducial[0] = along_z @ measurement.fiducial_p1d @ spline_weights(measurement.window.k, k_par).T
    return fiducial
