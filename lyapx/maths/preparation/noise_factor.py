"""The factor by which a survey's stated noise variance is wrong, from the ratios of all its forests."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from lyapx.errors import LyapxError
from lyapx.maths.bands import hats
from lyapx.maths.forest import Forest
from lyapx.maths.units import Array

# A factor that varies has up to this many nodes, and each needs this many forests for its error.
MAX_NODES, FORESTS_PER_NODE = 6, 15
# The fiducial signal that was subtracted is taken to be wrong by this share of itself.
SIGNAL_ERROR = 0.5
# A stretch is left out if even noise of twice the typical variance would give its ratio this seldom.
OUTLIER_CHANCE = 1e-6
# What a trend is looked for in, and by how many σ and what change of the factor it counts.
VARIABLES = ("wavelength", "snr", "frequency")
TREND_SIGMAS, TREND_SIZE = 4.0, 0.02
# Beyond these, the witness is not in the units of δ, or the noise is not a variance.
SMALLEST_FACTOR, LARGEST_FACTOR = 0.25, 4.0


@dataclass(frozen=True, eq=False)
class NoiseFactor:
    """True noise variance over stated: linear in the logarithm of a variable between nodes, and flat beyond.

    Attributes:
        variable: "wavelength" (observed, in Å), "snr" (of the forest), or "none" if there is one value.
        nodes, values, errors: (m,) each. The errors are from the scatter among forests.
        trends: For each other variable with which the factor clearly changes, the change from its 10th to
            its 90th percentile, and the error of that. "frequency" means that the noise is not white.
    """

    variable: str
    nodes: Array
    values: Array
    errors: Array
    n_forests: int
    trends: dict[str, tuple[float, float]]

    @classmethod
    def given(cls, value: float) -> "NoiseFactor":
        """One that is not measured."""
        return cls("none", np.ones(1), values=np.array([value]), errors=np.zeros(1), n_forests=0, trends={})

    def __call__(self, forest: Forest, snr: float) -> Array:
        """The factor of a forest with this S/N: one value, or (n,)."""
        x = forest.wavelength if self.variable == "wavelength" else np.array(snr)
        return np.interp(_logarithm(x), np.log(self.nodes), self.values)

    @property
    def is_plausible(self) -> bool:
        return bool(np.all((self.values > SMALLEST_FACTOR) & (self.values < LARGEST_FACTOR)))

    def describe(self) -> str:
        place = {"none": "", "wavelength": " at {:.0f} Å", "snr": " at S/N {:.2g}"}[self.variable]
        return ", ".join(
            f"{value:.3f} ± {error:.3f}{place.format(node)}"
            for node, value, error in zip(self.nodes, self.values, self.errors, strict=True)
        )


def fit_noise_factor(ratios: Array, forest: Array, *, variable: str = "none") -> NoiseFactor:
    """The weighted least-squares fit to rows of RATIO, which `forest` (rows,) labels by their forest."""
    ratios, forest = _without_outliers(ratios, forest)
    n_forests = len(np.unique(forest))
    needed = FORESTS_PER_NODE * (1 if variable == "none" else 2)
    if n_forests < needed:
        raise LyapxError(f"only {n_forests} forest(s) measure the noise, and the factor needs {needed}")
    nodes, design = np.ones(1), np.ones((len(ratios), 1))
    if variable != "none":
        x = _logarithm(ratios[variable])
        count = min(MAX_NODES, n_forests // FORESTS_PER_NODE)
        log_nodes = np.unique(np.quantile(x, np.linspace(0.02, 0.98, count)))
        nodes = np.exp(log_nodes)
        if len(nodes) > 1:
            design = hats(log_nodes, x.clip(log_nodes[0], log_nodes[-1])).T
    values, errors = _least_squares(design, ratios, forest)
    trends = {name: _trend(design, ratios, forest, name) for name in VARIABLES if name != variable}
    clear = {
        name: (change, error)
        for name, (change, error) in trends.items()
        if abs(change) > max(TREND_SIGMAS * error, TREND_SIZE)
    }
    return NoiseFactor(variable, nodes, values=values, errors=errors, n_forests=n_forests, trends=clear)


def _logarithm(x: Array) -> Array:
    """A faint forest's MEANSNR can be negative."""
    return np.log(np.clip(np.asarray(x, float), 0.01, 1e6))


def _without_outliers(ratios: Array, forest: Array) -> tuple[Array, Array]:
    """One cosmic ray would outweigh a survey."""
    if not len(ratios):
        return ratios, forest
    dof = np.maximum(ratios["dof"], 2)
    typical = np.nanmedian(ratios["ratio"])
    is_sound = ratios["ratio"] <= 2 * abs(typical) * chdtri(dof, OUTLIER_CHANCE) / dof
    return ratios[is_sound], forest[is_sound]


def _least_squares(design: Array, ratios: Array, forest: Array) -> tuple[Array, Array]:
    """The coefficients of the design (rows, m), and their errors."""
    weighted = design * ratios["dof"].astype(float)[:, None]
    solver = weighted @ np.linalg.pinv(weighted.T @ design, hermitian=True)
    values = ratios["ratio"].astype(float) @ solver
    # Forests are independent, though the stretches of one are not.
    labels = np.unique(forest, return_inverse=True)[1]
    residual = ratios["ratio"] - design @ values
    by_forest = np.array([np.bincount(labels, column * residual) for column in solver.T])
    count = by_forest.shape[1]
    variance = np.sum(by_forest**2, axis=1) * count / (count - len(values))
    return values, np.sqrt(variance + (SIGNAL_ERROR * ratios["signal"].astype(float) @ solver) ** 2)


def _trend(design: Array, ratios: Array, forest: Array, name: str) -> tuple[float, float]:
    x = _logarithm(ratios[name])
    low, high = np.quantile(x, [0.1, 0.9])
    if high - low < 1e-3:
        return 0.0, 0.0
    values, errors = _least_squares(np.c_[design, (x.clip(low, high) - low) / (high - low)], ratios, forest)
    return float(values[-1]), float(errors[-1])
