"""The amplitude of P1D in a few ranges of k∥, with the gradient and Fisher matrix of each forest kept apart.

The forests are weighted by lyapx. Keeping their terms gives errors from leaving out one forest at a time.
Those assume no Gaussian field, and also serve for the difference between two treatments of the same forests.
"""

from dataclasses import dataclass

import numpy as np

from lyapx.maths.bands import Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import Basis
from lyapx.maths.estimator.grids import VelocityGrids
from lyapx.maths.estimator.storage import matrix_names
from lyapx.maths.estimator.weighting.forest import Weighting
from lyapx.maths.theory.p1d import pd2013

K_RANGES = ((0.001, 0.005), (0.005, 0.01), (0.01, 0.018))
RANGE_NAMES = [f"{low:g}–{high:g}" for low, high in K_RANGES]
BANDS = Bands(np.linspace(1.95, 3.75, 7), np.r_[np.arange(41) * 0.0005, 0.022, 0.024])


def range_shares(nodes):
    """(5, nodes) the share of each node in each range of k∥, then in what lies below and above them."""
    edges = np.r_[-1, K_RANGES[0][0], [high for _, high in K_RANGES], 1]
    below = np.array([(np.sign(np.round(edge - nodes, 9)) + 1) / 2 for edge in edges])
    return np.diff(below, axis=0)[[1, 2, 3, 0, 4]]


@dataclass
class Terms:
    """By the ID of each forest, its gradient (5,) and Fisher matrix (5, 5) about an amplitude of 1."""

    gradient: dict
    fisher: dict

    def of(self, ids):
        return Terms(*({i: terms[i] for i in ids if i in terms} for terms in (self.gradient, self.fisher)))

    @property
    def amplitude(self):
        return 1 + np.linalg.solve(sum(self.fisher.values()), sum(self.gradient.values()))[:3]

    @property
    def gaussian_error(self):
        return np.sqrt(np.diag(np.linalg.inv(sum(self.fisher.values()))))[:3]

    def without_each(self, ids):
        """(len(ids), 3) the amplitudes with one forest left out."""
        fisher, gradient = sum(self.fisher.values()), sum(self.gradient.values())
        fishers = np.array([fisher - self.fisher.get(i, 0) for i in ids])
        gradients = np.array([gradient - self.gradient.get(i, 0) for i in ids])
        return 1 + np.linalg.solve(fishers, gradients[..., None])[:, :3, 0]

    @property
    def error(self):
        return jackknife(self.without_each(list(self.gradient)))

    def minus(self, other):
        """The difference of the amplitudes, and its error."""
        ids = sorted({*self.gradient, *other.gradient})
        return self.amplitude - other.amplitude, jackknife(self.without_each(ids) - other.without_each(ids))


def jackknife(values):
    return np.sqrt((len(values) - 1) * values.var(axis=0))


class Amplitudes:
    """Measures P1D over `shape`(z, k∥), at all redshifts together. The weights assume pd2013."""

    def __init__(self, shape):
        self.basis = Basis(VelocityGrids.of(BANDS, PRESETS["default"]), modes=[])
        z, k = np.meshgrid(BANDS.z, BANDS.k_par, indexing="ij")
        self.design = range_shares(BANDS.k_par)[:, None, :] * shape(z, k)
        self.signals = np.array([self._signal(bands) for bands in (*self.design, shape(z, k) - pd2013(z, k))])

    def _signal(self, bands):
        """Σ_α bands_α S_α on the whole grid."""
        signal, cells = self.basis.signal, np.arange(self.basis.grids.grid.size)
        by_midpoint_and_lag = signal.hats.T @ bands @ signal.correlations
        return by_midpoint_and_lag[cells[:, None] + cells, abs(cells[:, None] - cells)].astype(np.float32)

    def __call__(self, forests, smoothing):
        weighting = Weighting(self.basis, pd2013, noise_smoothing=smoothing)
        terms = Terms({}, {})
        for forest in forests:
            weighted = weighting(forest)
            packed, u = (weighted.arrays[name] for name in matrix_names(0))
            weight = np.zeros((weighted.size,) * 2, np.float32)
            weight[np.tril_indices(weighted.size)] = packed
            weight += np.tril(weight, -1).T
            cells = slice(weighted.start, weighted.start + weighted.size)
            signals = self.signals[:, cells, cells]
            products = weight @ signals
            fisher = products[:5].reshape(5, -1) @ products.mT.reshape(6, -1).T / 2
            mean = np.trace(products[:5], axis1=1, axis2=2, dtype=float)
            mean += np.sum(self.design * weighted.arrays["noise_bias"], axis=(1, 2))
            quadratic = np.mean(np.sum(u * (signals[:5] @ u), axis=1, dtype=float), axis=1)
            terms.gradient[forest.id] = (quadratic - mean) / 2 - fisher[:, 5]
            terms.fisher[forest.id] = fisher[:, :5].astype(float)
        return terms


def cells_of(values, errors, form="{:.2f} ± {:.2f}"):
    return [form.format(value, error) for value, error in zip(values, errors, strict=True)]
