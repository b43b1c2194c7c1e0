"""The cross-spectrum measurement: raw sums, with everything that is needed to interpret them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lyapx.maths.bands import P1D_ROW, Bands
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.p1d_groups import P1DGroups
from lyapx.maths.tracer_measurement import TracerMeasurement
from lyapx.maths.uncertainty.sky_statistics import SkyStatistics
from lyapx.maths.units import Array
from lyapx.maths.window import Window
from lyapx.maths.zero_sum import ZeroSum


@dataclass(frozen=True, eq=False)
class Measurement:
    """Derivatives of ln L with respect to the Px bands, at the fiducial: the paper's Eqs. (22) and (23).

    There are T rows: row 0 is each forest with itself (P1D), and row t ≥ 1 the pairs in θ bin t.
    P = N_z N_k. Powers are in km/s.

    Attributes:
        theta_edges: (T,) in radians.
        n_pairs: (T,) forests in row 0, pairs in the others.
        n_bands: (T,) how many k∥ bands each row measures. The sums are zero beyond them.
        gradient: (T, P).
        fisher: (T, P, P).
        fiducial: (T, P), the fiducial P1D at the nodes in row 0 and zero elsewhere.
        fiducial_p1d: (len(window.z), len(window.k)), the same on the window's grid. A theory predicts
            fiducial + window.project(P1D − fiducial_p1d) in row 0.
        trace: (P,) Σ_I Tr W_I S_α, the survey's total weight in each band.
        theta_weight: (T − 1, n) weighted pair counts in n equal parts of each θ bin.
        theta_mean: (T − 1, n) the weighted mean θ in each part, or its centre if it is empty.
        window: The response of the bands to a continuous Px(z, k∥).
        region_gradient: (regions, T, P), which sums to `gradient`. A pair belongs to one region.
        region_information: (regions, T, P), which sums to the diagonal of `fisher`.
        region_centres: (regions, 2) RA and declination in radians.
        realisations: (R, T, P) the gradient of each realisation of a mock. The first is `gradient`.
        fisher_method: How the Fisher matrix was summed: "pairwise", or from "local" weights.
        fisher_error: (T,) the rms shift of each row's bands, in σ, that local weights cause in a sample of
            the survey. NaN in rows that the sample lacks, and None if the sums were pairwise.
        sky: How the forests' weight is spread on the sky. Without it, the covariance takes it as uniform.
        spectrograph_sums: (5, len(window.z), len(window.k)) which give `SpectrographMeans`. They add over
            surveys. None if the forests were weighted by a release that did not record them.
        same_plate_pairs: False if the pairs that share a plate or petal were left out.
        p1d_groups: The scatter of P1D between groups of forests. Without it, P1D's covariance is Gaussian.
        tracers: The spectrum of tracers × these forests, if there was a catalogue.
        exposures: The P1D of pairs of exposures of one quasar, if there are any. It has a file of its own.
        zero_sum: What predictions need if δ was forced to sum to zero at each wavelength.
        parts: For a sum of independent surveys, each of them, about its own fiducial.
    """

    bands: Bands
    theta_edges: Array
    n_pairs: Array
    n_bands: Array
    gradient: Array
    fisher: Array
    fiducial: Array
    fiducial_p1d: Array
    trace: Array
    theta_weight: Array
    theta_mean: Array
    window: Window
    region_gradient: Array
    region_information: Array
    region_centres: Array
    realisations: Array
    fisher_method: str = "pairwise"
    fisher_error: Array | None = None
    sky: SkyStatistics | None = None
    parts: tuple["Measurement", ...] = ()
    spectrograph_sums: Array | None = None
    same_plate_pairs: bool = True
    p1d_groups: P1DGroups | None = None
    tracers: TracerMeasurement | None = None
    exposures: "Measurement | None" = None
    zero_sum: ZeroSum | None = None

    @cached_property
    def inverse_fisher(self) -> tuple[Array, Array]:
        """A generalised F⁻¹ of each row (T, P, P), and (T, P) whether each band is measured."""
        inverses, measured = zip(*(pseudo_inverse(block) for block in self.fisher), strict=True)
        return np.array(inverses), np.array(measured)

    @cached_property
    def mean_of_all_pairs(self) -> Array:
        """(T, P) the measured part of a zero sum, as bands in km/s. Zero if there is none."""
        if self.zero_sum is None:
            return np.zeros(self.gradient.shape)
        inverse, _ = self.inverse_fisher
        return np.einsum("tab,tb->ta", inverse, self.zero_sum.gradient)

    def gradient_about(self, fiducial_p1d: Array) -> Array:
        """(T, P) the gradient of the same likelihood at another fiducial P1D, on the window's grid."""
        gradient = self.gradient.copy()
        gradient[P1D_ROW] -= self.fisher[P1D_ROW] @ self.window.project(fiducial_p1d - self.fiducial_p1d)
        return gradient

    def on_nodes(self, values: Array) -> Array:
        """Reshape (T, P) to (T, N_z, N_k), with NaN in the bands that are not measured."""
        _, measured = self.inverse_fisher
        return np.where(measured, values, np.nan).reshape(-1, *self.bands.shape)

    @property
    def power(self) -> Array:
        """(T, N_z, N_k) fiducial + F⁻¹ gradient, in km/s: Eq. (5)."""
        inverse, _ = self.inverse_fisher
        return self.on_nodes(self.fiducial + np.einsum("tab,tb->ta", inverse, self.gradient))

    @property
    def error(self) -> Array:
        """(T, N_z, N_k) √diag F⁻¹, in km/s."""
        inverse, _ = self.inverse_fisher
        return self.on_nodes(np.sqrt(np.einsum("taa->ta", inverse)))
