"""The cross-spectrum of tracers and forests: raw sums, with everything that is needed to interpret them.

With Δv = v_forest − v_tracer, ξ(Δv) = ∫₀^∞ dk/π [Re Px cos kΔv − Im Px sin kΔv]. Both parts have bands. The
band index is α = (part · N_z + z index) · N_k + k index. So there are 2P bands in each of B θ bins.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.uncertainty.tracer_statistics import TracerStatistics
from lyapx.maths.units import Array
from lyapx.maths.window import REGULARISATION, uniform_window

REAL, IMAGINARY = 0, 1
N_PARTS = 2


@dataclass(frozen=True, eq=False)
class TracerWindow:
    """The expected gradient of a typical pair for any complex Px, which makes the bands p = F⁻¹ G Px.

    Attributes:
        z, k: The grid on which a theory is sampled, that of the forests' Window; k in s/km.
        response: G, (2P, 2, len(z), len(k)), to the real and to the imaginary part of Px.
        fisher: F, (2P, 2P), with the same weights as G.
    """

    bands: Bands
    z: Array
    k: Array
    response: Array
    fisher: Array
    _projectors: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def projector(self, n_k: int) -> Array:
        """(2P, 2 · len(z) · len(k)) F⁻¹ G for a bin that measures `n_k` k∥ bands, and zero in the rest."""
        if n_k not in self._projectors:
            kept = np.tile(self.bands.first(n_k), N_PARTS)
            fisher, response = self._regularised
            projector = np.zeros(response.shape)
            projector[kept] = np.linalg.solve(fisher[np.ix_(kept, kept)], response[kept])
            self._projectors[n_k] = projector
        return self._projectors[n_k]

    def project(self, power: Array, n_k: int | None = None) -> Array:
        """(..., 2P) the bands that a complex power (..., len(z), len(k)) gives, in the same units."""
        parts = np.stack([power.real, power.imag], axis=-3)
        return parts.reshape(*power.shape[:-2], -1) @ self.projector(n_k or len(self.bands.k_par)).T

    @cached_property
    def _regularised(self) -> tuple[Array, Array]:
        """F and G, with a little of the uniform window added, to settle bands that the data leave free."""
        uniform = uniform_window(self.bands)
        uniform_fisher = np.kron(np.eye(N_PARTS), uniform.fisher)
        uniform_response = np.kron(np.eye(N_PARTS), uniform.response.reshape(self.bands.size, -1))
        weight = REGULARISATION * ((np.diag(self.fisher) / np.diag(uniform_fisher)).max() or 1.0)
        response = self.response.reshape(len(self.fisher), -1)
        return self.fisher + weight * uniform_fisher, response + weight * uniform_response


@dataclass(frozen=True, eq=False)
class TracerMeasurement:
    """Derivatives of ln L with respect to the bands of the tracer × forest spectrum, at zero power.

    The gradient is Σ w_q u_Iᵗ s_α and the Fisher matrix Σ w_q s_αᵗ W_I s_β, over the pairs of a forest I and
    a tracer q. Both are linear in the tracers' weights. Powers are in km/s.

    Attributes:
        theta_edges: (B + 1,) in radians.
        n_pairs: (B,).
        n_bands: (B,) how many k∥ bands each θ bin measures. The sums are zero beyond them.
        gradient: (B, 2P).
        fisher: (B, 2P, 2P).
        weight_scale: Σ w² / Σ w of the tracers. From shot noise, the gradient's covariance is this times F.
        theta_weight, theta_mean: (B, n) as in a Measurement.
        window: The response of the bands to a continuous Px(z, k∥).
        mean_share: (B,) if the forests' mean δ was taken out, the expected Px of every bin is lower by
            Σ_t mean_share[t] Px_t. Otherwise zeros.
        region_gradient: (regions, B, 2P), which sums to `gradient`. A pair is in the region of its forest.
        region_information: (regions, B, 2P), which sums to the diagonal of `fisher`.
        realisations: (R, B, 2P) the gradient of each realisation of a mock. The first is `gradient`.
        is_pairwise: (B,) whether a bin's Fisher matrix was summed pairwise, and not from local weights.
        fisher_error: (B,) the rms shift of the bands, in σ, that local weights cause in a sample of a bin's
            pairs. NaN where that was not measured.
        statistics: What the Gaussian covariance needs to know of the tracers' sky.
    """

    bands: Bands
    theta_edges: Array
    n_pairs: Array
    n_bands: Array
    gradient: Array
    fisher: Array
    weight_scale: float
    theta_weight: Array
    theta_mean: Array
    window: TracerWindow
    mean_share: Array
    region_gradient: Array
    region_information: Array
    realisations: Array
    is_pairwise: Array
    fisher_error: Array
    statistics: TracerStatistics | None = None

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(B, 2, N_z, N_k)."""
        return len(self.n_pairs), N_PARTS, *self.bands.shape

    @cached_property
    def inverse_fisher(self) -> tuple[Array, Array]:
        """A generalised F⁻¹ of each θ bin (B, 2P, 2P), and (B, 2P) whether each band is measured."""
        inverses, measured = zip(*(pseudo_inverse(block) for block in self.fisher), strict=True)
        return np.array(inverses), np.array(measured)

    def on_nodes(self, values: Array) -> Array:
        """Reshape (B, 2P) to (B, 2, N_z, N_k), with NaN in the bands that are not measured."""
        _, measured = self.inverse_fisher
        return np.where(measured, values, np.nan).reshape(self.shape)

    @property
    def power(self) -> Array:
        """(B, 2, N_z, N_k) F⁻¹ gradient, in km/s: the paper's Eq. (5)."""
        inverse, _ = self.inverse_fisher
        return self.on_nodes(np.einsum("tab,tb->ta", inverse, self.gradient))

    @property
    def error(self) -> Array:
        """(B, 2, N_z, N_k) √(weight_scale · diag F⁻¹) in km/s, for tracers that are not clustered."""
        inverse, _ = self.inverse_fisher
        return self.on_nodes(np.sqrt(self.weight_scale * np.einsum("taa->ta", inverse)))
