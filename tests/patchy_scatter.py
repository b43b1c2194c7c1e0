"""The scatter of the realisations of `patchy_mocks`, set against the errors that lyapx quotes for each."""

from dataclasses import replace

import numpy as np
from patchy_mocks import MODEL, theory
from scipy.optimize import least_squares

from lyapx.maths.inference.combination import combine, realisation
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum

START = MODEL.updated(bias=-0.12, beta=1.0, bias_evolution=2.0)
ANGLES = {"P1D": (0, 0), "θ < 0.003": (1e-6, 0.003), "θ 0.003–0.015": (0.003, 0.015), "θ > 0.015": (0.015, 1)}


class BiasFit:
    """Fits of b and β. Px is linear in b², b²β and b²β², so a few predictions give all the others."""

    def __init__(self, predictor, family):
        betas = np.array([0.0, 1.0, 2.0])
        # With no power at all, the P1D bands still hold what the hats miss of the fiducial.
        self._nothing = predictor(family(bias=0.0))
        bands = np.array([predictor(family(bias=1.0, beta=beta)) - self._nothing for beta in betas])
        self._terms = np.tensordot(np.linalg.inv(np.vander(betas, increasing=True)), bands, axes=1)

    def __call__(self, likelihood):
        """The deviations of b and β from the truth, and their errors."""
        nothing = likelihood.whitened(self._nothing)
        terms = np.array([likelihood.whitened(self._nothing + term) - nothing for term in self._terms])
        data, truth = likelihood.data - nothing, np.array([MODEL.bias, MODEL.beta])
        best = least_squares(lambda x: data - x[0] ** 2 * x[1] ** np.arange(3) @ terms, truth)
        return best.x - truth, np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))


def scatter_over_error(parts, *, family=theory, as_uniform=False, count=None):
    """Figures that should be 1, each with its standard error, for the sum of independent measurements.

    Args:
        family: Gives the true P3D, or one with another bias or β.
        as_uniform: Takes the sum as one uniform survey, as for a file without sky statistics.
        count: How many of the realisations to use.
    """

    def total(index):
        added = combine([realisation(part, index) for part in parts], [str(n) for n in range(len(parts))])
        return replace(added, sky=None, parts=()) if as_uniform else added

    predictor = Predictor(total(0))
    truth, fit = predictor(family()), BiasFit(predictor, family)
    signal = truth - predictor(family(bias=0.0))
    count = count or len(parts[0].realisations)
    squares = [
        _squares(Spectrum.of(SpectrumSource(total(i), START, "gaussian")), truth, signal, fit)
        for i in range(count)
    ]
    figures = {}
    for name in squares[0]:
        values = np.array([each[name] for each in squares])
        mean, error = values.mean(), values.std() / np.sqrt(count)
        figures[name] = (
            (mean, error) if name.startswith("χ²") else (np.sqrt(mean), error / (2 * np.sqrt(mean)))
        )
    return figures


def _squares(cross, truth, signal, fit):
    """Mean squared pulls of one realisation."""
    residual, pairs = cross.likelihood.residual(truth), cross.without_p1d()
    squares = {"χ²/ν": np.mean(residual**2)}
    pulls = (cross.power - truth.reshape(cross.grid.shape)) / cross.error
    theta = cross.labels["theta"]
    for name, (low, high) in ANGLES.items():
        in_range = pulls[(theta >= low) & (theta <= high)]
        squares[f"Bands, {name}"] = np.nanmean(in_range**2) if in_range.size else np.nan

    def amplitude(likelihood, template):
        response = likelihood.whitened(truth + template) - likelihood.whitened(truth)
        return (response @ likelihood.residual(truth)) ** 2 / (response @ response)

    k_index = np.arange(truth.shape[1]) % len(cross.axes["k_par"])
    by_k = [amplitude(pairs.likelihood, signal * (k_index == k)) for k in range(1, k_index.max() - 1)]
    squares["Amplitude of Px at each k∥"] = np.mean(by_k)
    squares["Amplitude of Px"] = amplitude(pairs.likelihood, signal)
    squares["Amplitude of P1D and Px"] = amplitude(cross.likelihood, signal)
    for name, spectrum in ("Px", pairs), ("P1D and Px", cross):
        deviation, error = fit(spectrum.likelihood)
        squares[f"b from {name}"], squares[f"β from {name}"] = (deviation / error) ** 2
    return squares
