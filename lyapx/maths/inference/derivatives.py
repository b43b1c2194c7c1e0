"""The derivatives of one set of bands with respect to another, and the fiducial values of each.

A derivative is a sparse matrix from the flattened old grid to the flattened new one, (old, new).
"""

import numpy as np
from scipy import sparse
from scipy.special import eval_legendre

from lyapx.maths.bands import padded_nodes
from lyapx.maths.inference.band_grid import BandGrid, transverse_scale
from lyapx.maths.inference.hat_transforms import (
    cosine_of_hats,
    fourier_of_hats,
    hankel_of_hats,
    interpolation,
)
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.linalg import reciprocal
from lyapx.maths.theory.base import P3D
from lyapx.maths.theory.hankel import k_perp_grid
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.tracer_measurement import IMAGINARY, N_PARTS, REAL, TracerMeasurement
from lyapx.maths.units import Array

# Wavenumbers in s/km that resolve the BAO and reach beyond the thermal cut-off, for the fiducial ξ.
_RADIAL_GRID = np.r_[np.arange(0, 2e-3, 1e-5), np.geomspace(2e-3, 0.5, 300)]


def model_power(grid: BandGrid, model: FluxPower) -> P3D:
    """The model of a grid's spectrum, which for the tracers is complex."""
    return model.tracer_cross if grid.is_complex else model


def angular_average(grid: BandGrid, predictor: Predictor) -> tuple[Array, Array]:
    """Angles in radians (n,), and the weight of each in each measured row of a grid's spectrum (rows, n)."""
    if not grid.is_complex:
        return predictor.angles, predictor.average
    # Taking out the mean δ lowers every bin by the same sum over the bins.
    average = predictor.tracer_average
    return predictor.tracer_angles, average - _tracer_sums(predictor).mean_share @ average


def fiducial_power(grid: BandGrid, model: FluxPower) -> Array:
    """The model in km/s rad², at the nodes of a grid of P3D, P3D′ or multipoles."""
    if grid.kind == "multipoles":
        return _fiducial_multipoles(grid, model)
    labels = grid.labels
    power = model_power(grid, model)(labels["z"], labels["k_perp"], labels["k_par"])
    if grid.is_complex:
        return np.where(labels["part"] == REAL, power.real, power.imag)
    return power


def _fiducial_multipoles(grid: BandGrid, model: FluxPower) -> Array:
    """P_ℓ = (2ℓ + 1) ∫₀¹ dμ̃ L_ℓ(μ̃) P3D′, of the real part for even ℓ and of the imaginary part for odd ℓ."""
    ell = grid.axes["ell"]
    points, weights = np.polynomial.legendre.leggauss(32)
    mu = (points + 1) / 2
    polar = fiducial_power(grid.changed("polar", mu=mu), model)
    poles = polar @ (eval_legendre(ell, mu[:, None]) * weights[:, None] * (ell + 0.5))
    if grid.is_complex:
        return np.where(ell % 2 == 0, poles[REAL], poles[IMAGINARY])
    return poles


def fiducial_xi(grid: BandGrid, model: FluxPower, predictor: Predictor) -> Array:
    """ξ = ∫ dk∥ exp(ik∥Δv) Px / 2π of the model, averaged over each θ bin: the inverse of Eq. (10)."""
    hankel = predictor.tracer_hankel if grid.is_complex else predictor.hankel_of_bins
    power, k_perp = model_power(grid, model), k_perp_grid()[:, None]
    px = np.stack([hankel @ power(z, k_perp, _RADIAL_GRID[:-1]) for z in grid.axes["z"]], axis=1)
    delta_v = grid.axes["delta_v"]
    xi = px.real @ cosine_of_hats(_RADIAL_GRID, delta_v).T / (2 * np.pi)
    if grid.is_complex:
        # −∫₀^∞ dk∥ Im Px sin(k∥Δv) / π. The imaginary part is zero at the first node.
        xi += px.imag[..., 1:] @ fourier_of_hats(_RADIAL_GRID, delta_v).imag.T / np.pi
    return xi


def px_by_p3d(grid: BandGrid, model: FluxPower, predictor: Predictor) -> sparse.sparray:
    """∂p× / ∂p³ᴰ in 1/rad², from all the measured Px bands to `grid`: Eqs. (39) and (B1) of the paper.

    Both have the same hats in z and k∥, so this is the Hankel transform of each hat in k⊥. It is averaged
    over the pairs of each θ bin, where the paper takes one angle. The last band continues beyond its node
    with the model's shape, since P1D and the closest pairs depend on the power there.
    """
    z, k_perp, k_par = grid.axes["z"], grid.axes["k_perp"], grid.axes["k_par"]
    inner, last = k_perp[:-1], k_perp[-1]
    tail = last * np.exp(np.arange(0, np.log(max(k_perp_grid()[-1] / last, 2)), 0.1))
    angles, average = angular_average(grid, predictor)
    transforms = average @ hankel_of_hats(np.r_[inner, tail], angles)
    tail_power = np.abs(model_power(grid, model)(z[:, None, None], tail[:-1, None], k_par))
    tail_shape = tail_power * reciprocal(tail_power[:, :1])

    n_rows = len(transforms)
    values = np.empty((n_rows, len(z), len(k_perp), len(k_par)))
    values[:, :, :-1] = transforms[:, None, : len(inner), None]
    values[:, :, -1] = np.einsum("tj,zjk->tzk", transforms[:, len(inner) :], tail_shape)
    if grid.is_complex:
        # The imaginary part follows the real one in both grids, as further z nodes would.
        values = np.concatenate([values, values], axis=1)

    n_z = values.shape[1]
    row, i_z, i_perp, i_par = np.indices(values.shape).reshape(4, -1)
    px_band = np.ravel_multi_index((row, i_z, i_par), (n_rows, n_z, len(k_par)))
    p3d_band = np.ravel_multi_index((i_z, i_perp, i_par), values.shape[1:])
    return sparse.csr_array((values.ravel(), (px_band, p3d_band)))


def px_by_xi(grid: BandGrid, predictor: Predictor) -> sparse.sparray:
    """∂p× / ∂ξ in km/s: Eq. (10) of the paper for each hat in Δv, projected onto the bands of each row.

    The forests' hats are in |Δv|. The tracers' are in Δv = v_forest − v_tracer, and
    their Px is ∫ dΔv exp(−ik∥Δv) ξ.
    """
    sums = _tracer_sums(predictor) if grid.is_complex else predictor.measurement
    window = sums.window
    knots = padded_nodes(grid.axes["delta_v"])
    along_v = fourier_of_hats(knots, window.k) if grid.is_complex else cosine_of_hats(knots[1:], window.k)
    along_z = interpolation(np.log1p(grid.axes["z"]), np.log1p(window.z))
    px_of_hats = np.einsum("ia,jb->abij", along_z, along_v).reshape(-1, len(window.z), len(window.k))
    blocks = {n_k: window.project(px_of_hats, int(n_k)).T for n_k in np.unique(sums.n_bands)}
    return sparse.block_diag([blocks[n_k] for n_k in sums.n_bands], format="csr")


def p3d_by_polar(p3d: BandGrid, new: BandGrid, model: FluxPower) -> sparse.sparray:
    """∂p³ᴰ / ∂p³ᴰ′ or ∂p³ᴰ / ∂P_ℓ: the kernels w of Eq. (16) of the paper, at the nodes of P3D."""
    labels = {name: label.ravel() for name, label in p3d.labels.items()}
    along_z = evolving(p3d, new.axes["z"], labels["z"], model)
    along_k = interpolation(new.axes["k"], labels["k"])
    if new.kind == "polar":
        along_mu = interpolation(new.axes["mu"], labels["mu"])
    else:
        along_mu = eval_legendre(new.axes["ell"], labels["mu"][:, None])

    if new.is_complex and new.kind == "polar":
        along_z = np.einsum("pa,pb->pab", np.eye(N_PARTS)[labels["part"]], along_z).reshape(len(along_z), -1)
        is_imaginary = labels["part"] == IMAGINARY
        along_mu[is_imaginary] = _odd_interpolation(new.axes["mu"], labels["mu"][is_imaginary])
    elif new.is_complex:
        part_of_order = np.where(new.axes["ell"] % 2 == 0, REAL, IMAGINARY)
        along_mu[labels["part"][:, None] != part_of_order] = 0.0
    kernels = np.einsum("pa,pb,pc->pabc", along_z, along_k, along_mu)
    return sparse.csr_array(kernels.reshape(len(kernels), -1))


def _odd_interpolation(nodes: Array, mu: Array) -> Array:
    """The weights (len(mu), len(nodes)) for a function that is zero at μ̃ = 0. A node there gets none."""
    weights = np.zeros((len(mu), len(nodes)))
    weights[:, nodes > 0] = interpolation(np.r_[0.0, nodes[nodes > 0]], mu)[:, 1:]
    return weights


def evolving(grid: BandGrid, nodes: Array, z: Array, model: FluxPower) -> Array:
    """(len(z), len(nodes)) interpolation in ln(1 + z) of a power that evolves like the grid's model."""
    power = model_power(grid, model)

    def amplitude(z: Array) -> Array:
        k = np.geomspace(5e-4, 5e-3, 16)[:, None]
        return np.mean(k * np.abs(power(z, k * transverse_scale(model.cosmology, z), k)), axis=0)

    ratio = np.outer(amplitude(z), reciprocal(amplitude(nodes)))
    return interpolation(np.log1p(nodes), np.log1p(z)) * ratio


def along_axes(factors: list[Array]) -> sparse.sparray:
    """The derivative for a grid whose axes change separately, each by a matrix (old, new)."""
    product = sparse.csr_array(factors[0])
    for factor in factors[1:]:
        product = sparse.kron(product, factor, format="csr")
    return product


def _tracer_sums(predictor: Predictor) -> TracerMeasurement:
    assert predictor.measurement.tracers is not None
    return predictor.measurement.tracers
