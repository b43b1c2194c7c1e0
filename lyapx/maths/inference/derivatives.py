"""The derivatives of one set of bands with respect to another, and the fiducial values of each."""

import numpy as np
from scipy import sparse
from scipy.special import eval_legendre

from lyapx.maths.inference.band_grid import BandGrid, transverse_scale
from lyapx.maths.inference.hat_transforms import cosine_of_hats, hankel_of_hats, interpolation
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.linalg import reciprocal
from lyapx.maths.theory.hankel import k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array

# Wavenumbers in s/km that resolve the BAO and reach beyond the thermal cut-off, for the fiducial ξ.
_RADIAL_GRID = np.r_[np.arange(0, 2e-3, 1e-5), np.geomspace(2e-3, 0.5, 300)]


def fiducial_on(grid: BandGrid, model: FluxPower) -> Array:
    """The model at the nodes of a grid of P3D, P3D′ or multipoles."""
    if grid.kind != "multipoles":
        labels = grid.labels
        return model(labels["z"], labels["k_perp"], labels["k_par"])
    z, k, ell = grid.nodes
    points, weights = np.polynomial.legendre.leggauss(32)
    mu = (points + 1) / 2
    polar = fiducial_on(BandGrid("polar", (z, k, mu), grid.cosmology), model)
    return polar @ (eval_legendre(ell, mu[:, None]) * weights[:, None] * (ell + 0.5))


def fiducial_xi(grid: BandGrid, model: FluxPower, predictor: Predictor) -> Array:
    """ξ = ∫ dk∥ exp(ik∥Δv) Px / 2π of the model, averaged over each θ bin."""
    _, redshifts, delta_v = grid.nodes
    transform = cosine_of_hats(_RADIAL_GRID, delta_v).T / (2 * np.pi)
    k_perp, k_par = k_perp_grid()[:, None], _RADIAL_GRID[:-1]
    return np.stack([predictor.hankel @ model(z, k_perp, k_par) @ transform for z in redshifts], axis=1)


def p3d_basis(grid: BandGrid, model: FluxPower, predictor: Predictor) -> sparse.sparray:
    """∂Px / ∂P3D: the Hankel transform of each k⊥ hat, averaged over the pairs of each θ bin.

    The last band continues beyond its node with the model's shape, since P1D and the closest pairs
    depend on the power there.
    """
    z, k_perp, k_par = grid.nodes
    last = k_perp[-1]
    tail = last * np.exp(np.arange(0, np.log(max(k_perp_grid()[-1] / last, 2)), 0.1))
    hats = predictor.average @ hankel_of_hats(np.r_[k_perp[:-1], tail], predictor.angles)
    shape = model(z[:, None, None], tail[:-1, None], k_par)
    shape = shape * reciprocal(shape[:, :1])
    n_inner = len(k_perp) - 1
    kernels = np.empty((len(hats), *grid.shape))
    kernels[:, :, :-1] = hats[:, None, :n_inner, None]
    kernels[:, :, -1] = np.einsum("tj,zjk->tzk", hats[:, n_inner:], shape)
    t, i, j, k = np.indices(kernels.shape).reshape(4, -1)
    rows = np.ravel_multi_index((t, i, k), (len(hats), len(z), len(k_par)))
    return sparse.csr_array((kernels.ravel(), (rows, np.ravel_multi_index((i, j, k), grid.shape))))


def xi_basis(grid: BandGrid, predictor: Predictor) -> sparse.sparray:
    """∂Px / ∂ξ: the Fourier transform of each hat in |Δv|, projected onto the bands of each row."""
    measurement, (_, z, delta_v) = predictor.measurement, grid.nodes
    window = measurement.window
    along_v = cosine_of_hats(np.r_[delta_v, 2 * delta_v[-1] - delta_v[-2]], window.k)
    along_z = interpolation(np.log1p(z), np.log1p(window.z))
    shapes = np.einsum("ia,jb->abij", along_z, along_v).reshape(-1, len(window.z), len(window.k))
    blocks = {n_k: window.project(shapes, int(n_k)).T for n_k in np.unique(measurement.n_bands)}
    return sparse.block_diag([blocks[n_k] for n_k in measurement.n_bands], format="csr")


def polar_basis(old: BandGrid, new: BandGrid, model: FluxPower) -> sparse.sparray:
    """∂P3D / ∂P3D′ or ∂P3D / ∂P_ℓ, at the nodes of P3D."""
    labels = {name: label.ravel() for name, label in old.labels.items()}
    z, k, angular = new.nodes
    if new.kind == "polar":
        along_mu = interpolation(angular, labels["mu"])
    else:
        along_mu = eval_legendre(angular, labels["mu"][:, None])
    basis = np.einsum(
        "pa,pb,pc->pabc", evolving(z, labels["z"], model), interpolation(k, labels["k"]), along_mu
    )
    return sparse.csr_array(basis.reshape(len(basis), -1))


def evolving(nodes: Array, z: Array, model: FluxPower) -> Array:
    """(len(z), len(nodes)) interpolation in ln(1 + z) of a power that evolves like the model."""

    def amplitude(z: Array) -> Array:
        k = np.geomspace(5e-4, 5e-3, 16)[:, None]
        return np.mean(k * model(z, k * transverse_scale(model.cosmology, z), k), axis=0)

    ratio = np.outer(amplitude(z), reciprocal(amplitude(nodes)))
    return interpolation(np.log1p(nodes), np.log1p(z)) * ratio


def product_basis(factors: list[Array]) -> sparse.sparray:
    """The basis of a grid whose three axes change separately, each by a matrix (old, new)."""
    return sparse.kron(sparse.kron(factors[0], factors[1], format="csr"), factors[2], format="csr")
