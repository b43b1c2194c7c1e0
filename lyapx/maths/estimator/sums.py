"""Raw sums over forests and pairs. They add, and are turned into a measurement once."""

from dataclasses import dataclass, fields

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import Accuracy
from lyapx.maths.estimator.contraction import Terms
from lyapx.maths.estimator.fiducial import checked_power
from lyapx.maths.estimator.grid import GridLadder
from lyapx.maths.estimator.remainder import remainder_filter
from lyapx.maths.estimator.truncation import fisher_mask
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p1d import P1D
from lyapx.maths.units import Array
from lyapx.maths.window import Window

THETA_PARTS = 16


@dataclass(frozen=True, eq=False)
class Binning:
    """The rows of a result: the θ edges (T,) in radians, and how many k∥ bands (T,) each row measures.

    With `limit_k`, wide pairs measure only low k∥, and may do so on a coarse grid.
    """

    bands: Bands
    theta_edges: Array
    n_bands: Array
    limit_k: bool

    @classmethod
    def of(cls, bands: Bands, theta_edges: Array, *, limit_k: bool, pixel_width: float) -> "Binning":
        """Leave out bands beyond k∥ = π / `pixel_width` (Nyquist), and if `limit_k` those with no signal."""
        sampled = max(1, int(np.sum(bands.k_par <= np.pi / pixel_width)))
        counts = bands.counts_with_signal(theta_edges) if limit_k else np.full(len(theta_edges), sampled)
        return cls(bands, theta_edges, np.minimum(counts, sampled), limit_k)

    def levels(self, ladder: GridLadder) -> Array:
        """(T,) the index of the coarsest level that serves each row."""
        served = np.array([level.n_k for level in ladder.levels])
        return (np.sum(served >= self.n_bands[:, None], axis=1) - 1) * self.limit_k

    @property
    def measured(self) -> Array:
        """(T, P) whether each row measures each band."""
        return np.array([self.bands.first(n_k) for n_k in self.n_bands])


@dataclass(eq=False)
class Sums:
    """Sums for T rows, in total and for each of several patches of sky.

    Attributes:
        n_pairs: (T,).
        gradient: (2, realisations, T, N_z, N_k) from the reduced S_α, and its remainder.
        fisher: (T, N_z, N_k, N_z, N_k).
        trace: (N_z, N_k) Σ Tr W S_α.
        coverage: (T, N_z) the pairs with any two pixels under each z hat.
        theta_weight, theta_moment: (T − 1, THETA_PARTS) Σ w and Σ w θ of the pairs.
        patch_gradient: (patches, 2, T, N_z, N_k) the first realisation's.
        patch_information: (patches, T, N_z, N_k) the diagonal of the Fisher matrix.
    """

    n_pairs: Array
    gradient: Array
    fisher: Array
    trace: Array
    coverage: Array
    theta_weight: Array
    theta_moment: Array
    patch_gradient: Array
    patch_information: Array

    @classmethod
    def zeros(cls, binning: Binning, n_realisations: int, n_patches: int) -> "Sums":
        """Nothing summed yet."""
        rows, shape = len(binning.theta_edges), binning.bands.shape
        return cls(
            np.zeros(rows, np.int64),
            np.zeros((2, n_realisations, rows, *shape)),
            np.zeros((rows, *shape, *shape)),
            np.zeros(shape),
            np.zeros((rows, shape[0]), np.int64),
            np.zeros((rows - 1, THETA_PARTS)),
            np.zeros((rows - 1, THETA_PARTS)),
            np.zeros((n_patches, 2, rows, *shape)),
            np.zeros((n_patches, rows, *shape)),
        )

    def arrays(self) -> dict[str, Array]:
        """Every sum, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def add_terms(self, rows: Array, patch: int, terms: Terms, whole: Array | None) -> None:
        """Add one forest's terms and `whole` data terms, with a slot for each of the distinct `rows`."""
        z, k = slice(terms.nodes.start, terms.nodes.stop), slice(terms.data.shape[2])
        parts = np.array([terms.data] if whole is None else [terms.data, whole - terms.data])
        information = np.einsum("szkzk->szk", terms.fisher)
        for slot, row in enumerate(rows.tolist()):
            self.gradient[: len(parts), :, row, z, k] += parts[:, slot].transpose(0, 3, 1, 2)
            self.patch_gradient[patch, : len(parts), row, z, k] += parts[:, slot, :, :, 0]
            self.patch_information[patch, row, z, k] += information[slot]
            self.fisher[row, z, k, z, k] += terms.fisher[slot]

    def subtract_noise_bias(self, binning: Binning, bias: Array, patches: Array) -> None:
        """Take from row 0 half of each forest's bias (n, N_z, N_k) in uᵗ S_α u."""
        half = bias / 2 * binning.measured[0].reshape(binning.bands.shape)
        self.gradient[0, :, 0] -= half.sum(axis=0)
        np.subtract.at(self.patch_gradient[:, 0, 0], patches, half)

    def add(self, other: "Sums", patches: Array) -> None:
        """Add other sums, whose patches go to `patches` here."""
        for name, values in other.arrays().items():
            if name.startswith("patch"):
                np.add.at(getattr(self, name), patches, values)
            else:
                getattr(self, name)[...] += values

    def measurement(
        self, binning: Binning, accuracy: Accuracy, p1d: P1D, window: Window, region_centres: Array
    ) -> Measurement:
        """The measurement, with these patches as its regions."""
        bands, edges = binning.bands, binning.theta_edges
        # Truncated modes reach a little beyond their hats, which must not pass for a measurement.
        live = np.repeat(self.coverage > 0, len(bands.k_par), axis=1)

        def flat(values: Array) -> Array:
            return values.reshape(len(values), *live.shape) * live

        fisher = self.fisher.reshape(*live.shape, bands.size) * (live[:, :, None] & live[:, None, :])
        fisher = (fisher + fisher.mT) / 2
        tolerance = max(accuracy.subspace_tolerance, accuracy.e_min, 1e-4)
        filters = np.array([remainder_filter(bands, block, tolerance) for block in fisher])

        def completed(reduced: Array, remainder: Array) -> Array:
            return flat(reduced) + (filters @ flat(remainder).transpose(1, 2, 0)).transpose(2, 0, 1)

        realisations = completed(*self.gradient)
        fiducial = np.zeros(live.shape)
        fiducial[0] = checked_power(p1d, bands.z, bands.k_par).ravel()
        centres = edges[:-1, None] + np.outer(np.diff(edges), (np.arange(THETA_PARTS) + 0.5) / THETA_PARTS)
        return Measurement(
            bands=bands,
            theta_edges=edges,
            n_pairs=self.n_pairs,
            n_bands=binning.n_bands,
            gradient=realisations[0],
            fisher=fisher * fisher_mask(bands, accuracy.f_z, accuracy.f_k),
            fiducial=fiducial,
            fiducial_p1d=np.array(checked_power(p1d, window.z, window.k)),
            trace=self.trace.ravel() * live[0],
            theta_weight=self.theta_weight,
            theta_mean=np.divide(
                self.theta_moment, self.theta_weight, out=centres, where=self.theta_weight > 0
            ),
            window=window,
            region_gradient=completed(*self.patch_gradient.swapaxes(0, 1)),
            region_information=flat(self.patch_information),
            region_centres=region_centres,
            realisations=realisations,
        )
