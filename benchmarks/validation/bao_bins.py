"""What do the bins cost in the errors of the BAO scales?

Every pair of forests gets the survey's mean inverse covariance W, a dense matrix on a grid in velocity.
With no bins, the Fisher matrix of the parameters is then an integral over k⊥ of Tr W ∂S W ∂S. With bins, the
same W gives the Fisher matrix and the window of the bands, and lyapx fits them as it would a measurement.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from evidence import size, write_table
from scipy.interpolate import CubicSpline
from scipy.special import eval_legendre

import lyapx
from lyapx.files.config import load_config
from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, Bands, hats
from lyapx.maths.fitting import broadband
from lyapx.maths.inference.band_grid import transverse_scale
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.measurement import Measurement
from lyapx.maths.mocks import BOSS, DESI, InventedSurvey
from lyapx.maths.theory.p1d import pd2013
from lyapx.maths.units import redshift_of_velocity, velocity_of_redshift
from lyapx.maths.window import Window, spline_weights, theory_grid
from lyapx.tasks.fit import fitted_bands

CONFIG = Path(__file__).parents[2] / "configs" / "paper_bao.ini"
TINY_BINS = [
    "bins.z=2.1 2.5",
    "bins.k_par=linear(0, 0.0024, 9) 0.003 0.004 0.005",
    "bins.theta=0 0.002 0.004 0.008 0.014 0.02 0.025 0.03 0.035",
    "bins.k_perp=0 log(100, 6400, 4)",
]
SURVEYS = {"desi": replace(DESI, forests=820_000), "boss": replace(BOSS, forests=134_386)}
MODEL = lyapx.flux_model()
PARAMETERS = ("bias", "beta", "alpha_par", "alpha_perp")
Z_RANGE = (1.96, 3.4)
CELL = size(300.0, tiny=500.0)  # km/s
V = np.arange(*velocity_of_redshift(Z_RANGE), CELL)
K = np.arange(0.5, 2000) * np.pi / CELL / 2000  # s/km, up to the cells' Nyquist frequency
ROWS, COLUMNS = np.indices((len(V), len(V)))
# A matrix S[a, b] depends on the midpoint of a and b, and on their lag.
MIDDLE, LAG = ROWS + COLUMNS, np.abs(ROWS - COLUMNS)
V_MIDDLE = V[0] + CELL / 2 * np.arange(2 * len(V) - 1)
COSINES = np.cos(np.outer(K, V - V[0])) * (K[1] - K[0]) / np.pi


def bao_config(*settings):
    """configs/paper_bao.ini, with some settings changed."""
    return load_config(CONFIG, [*size([], tiny=TINY_BINS), *settings])


def pairs_per_steradian(survey):
    return survey.forests * survey.density * np.degrees(1) ** 2 / 2


def mean_weights(survey, count=2000):
    """(cells, cells) the mean of C⁻¹ over mock forests, with a continuum slope marginalised."""
    signal = (pd2013(redshift_of_velocity(V_MIDDLE)[:, None], K) @ COSINES)[MIDDLE, LAG]
    total = np.zeros_like(signal)
    edges = np.r_[V, V[-1] + CELL] - CELL / 2
    for forest in InventedSurvey(replace(survey, forests=count), 1).load(np.arange(count)):
        inverse_noise = np.histogram(forest.velocity, edges, weights=1 / forest.noise)[0]
        cells = np.flatnonzero(inverse_noise)
        if len(cells) > 2:
            inverse = np.linalg.inv(signal[np.ix_(cells, cells)] + np.diag(1 / inverse_noise[cells]))
            continuum = np.vander(cells - cells.mean(), 2)
            weighted = inverse @ continuum
            inverse -= weighted @ np.linalg.solve(continuum.T @ weighted, weighted.T)
            total[np.ix_(cells, cells)] += inverse
    return total / count


def templates(z, k_perp, k_par):
    """The derivatives of P3D by `PARAMETERS`, then by a fit's broadband terms in units of their prior."""
    terms = []
    for name in PARAMETERS:
        above, below = (MODEL.updated(**{name: MODEL.parameters[name] + step}) for step in (1e-3, -1e-3))
        terms.append((above(z, k_perp, k_par) - below(z, k_perp, k_par)) / 2e-3)
    smooth = replace(MODEL, linear=MODEL.linear.without_wiggles())(z, k_perp, k_par)
    k = np.hypot(k_par, k_perp / transverse_scale(MODEL.cosmology, z))
    x = k / (k + broadband.BROADBAND_PIVOT)
    for i in range(broadband.BAO_BROADBAND):
        radial = broadband.BROADBAND_PRIOR * smooth * x * eval_legendre(i, 2 * x - 1)
        terms += [radial * eval_legendre(ell, k_par / k) for ell in (0, 2, 4)]
    return np.array(terms)


def alpha_errors(fisher):
    """σ(α∥) and σ(α⊥), from the Fisher matrix of the templates."""
    prior = np.where(np.arange(len(fisher)) < len(PARAMETERS), 0.0, 1.0)
    return np.sqrt(np.diag(np.linalg.inv(fisher + np.diag(prior))))[2:4]


def unbinned_errors(survey, weights):
    """All angles, redshifts and k∥. By Parseval, ∫ 2πθ dθ Px Px′ = ∫ k⊥ dk⊥ P3D P3D′ / 2π."""
    k_perp = np.r_[np.arange(0, 1500, size(25.0, tiny=250.0)), np.geomspace(1500, 1e5, size(25, tiny=3))]
    nodes = np.linspace(V[0], V[-1], 16)
    along_z = CubicSpline(nodes, np.eye(len(nodes)))(V_MIDDLE)
    integrand = []
    for k in k_perp:
        tables = along_z @ (templates(redshift_of_velocity(nodes)[:, None], k, K) @ COSINES)
        products = (weights @ tables[:, MIDDLE, LAG]).astype(np.float32)
        transposed = products.transpose(0, 2, 1).reshape(len(products), -1)
        integrand.append(k / (2 * np.pi) * products.reshape(len(products), -1).astype(float) @ transposed.T)
    return alpha_errors(pairs_per_steradian(survey) * np.trapezoid(integrand, k_perp, axis=0))


def pair_window(weights, bands):
    """The Fisher matrix Tr W S_α W S_β of one pair, and its response to any Px."""
    z, k = theory_grid(bands)
    along_z, along_k = hats(bands.velocity, V_MIDDLE), hats(bands.k_par, K) @ COSINES
    theory_z = spline_weights(velocity_of_redshift(z), V_MIDDLE).T
    covered = k[-1] >= K
    theory_k = spline_weights(k, K[covered]).T @ COSINES[covered]
    fisher, response = [], []
    for in_z in along_z:
        for in_k in along_k:
            product = weights @ (in_z[MIDDLE] * in_k[LAG]) @ weights
            table = np.bincount((MIDDLE * len(V) + LAG).ravel(), product.ravel(), len(V_MIDDLE) * len(V))
            table = table.reshape(len(V_MIDDLE), len(V))
            fisher.append((along_z @ table @ along_k.T).ravel())
            response.append(theory_z @ table @ theory_k.T)
    return Window(bands, z, k, np.array(response), np.array(fisher))


def expected_measurement(survey, weights, bands, edges):
    """The model's own Px in these bins, with the pairs spread evenly on the sky and no P1D."""
    window = pair_window(weights, bands)
    n_pairs = np.r_[0, pairs_per_steradian(survey) * np.pi * np.diff(edges**2)]
    n_bands = bands.counts_with_signal(edges)
    live = np.array([bands.first(count) for count in n_bands])
    fisher = n_pairs[:, None, None] * window.fisher * (live[:, :, None] & live[:, None, :])
    parts = np.linspace(edges[:-1], edges[1:], 17).T
    zeros = np.zeros(live.shape)
    empty = Measurement(
        bands=bands,
        theta_edges=edges,
        n_pairs=n_pairs,
        n_bands=n_bands,
        gradient=zeros,
        fisher=fisher,
        fiducial=zeros,
        fiducial_p1d=np.zeros((len(window.z), len(window.k))),
        trace=np.zeros(bands.size),
        theta_weight=np.diff(parts**2),
        theta_mean=2 / 3 * np.diff(parts**3) / np.diff(parts**2),
        window=window,
        region_gradient=zeros[None],
        region_information=np.einsum("taa->ta", fisher)[None],
        region_centres=np.zeros((1, 2)),
        realisations=zeros[None],
    )
    return replace(empty, gradient=np.einsum("tab,tb->ta", fisher, Predictor(empty)(MODEL)))


def band_errors(measurement):
    """The errors from every Px band, with no cut and no conversion."""
    predictor = Predictor(measurement)
    slopes = np.array([predictor(term) for term in templates(*predictor.grid)])
    return alpha_errors(np.einsum("ita,tab,jtb->ij", slopes, measurement.fisher, slopes, optimize=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("survey", choices=SURVEYS, nargs="?", default="desi")
    survey = SURVEYS[parser.parse_args().survey]
    weights, bins = mean_weights(survey, size(2000, tiny=20)), bao_config().bins
    best = unbinned_errors(survey, weights)

    # The paper's higher nodes lie beyond the cells' Nyquist frequency, and hold no BAO.
    paper = Bands(bins.z, PAPER_K_PAR[PAPER_K_PAR < 0.007])
    fine = Bands(bins.z, np.r_[np.linspace(0, 0.004, size(41, tiny=9)), 0.005, 0.006])
    fine_theta = np.r_[0, 2e-4, np.linspace(5e-4, 0.08, size(160, tiny=20))]
    errors = {}
    for label, bands, edges in (
        ("Very fine ones, to check that the two calculations agree", fine, fine_theta),
        ("The paper's", paper, PAPER_THETA),
        ("The config's k∥, with the paper's θ", bins.bands, PAPER_THETA),
        ("The config's", bins.bands, bins.theta),
    ):
        measurement = expected_measurement(survey, weights, bands, edges)
        errors[label] = band_errors(measurement)
    cross = lyapx.Spectrum.of(SpectrumSource(measurement, MODEL, "fisher"))
    for label, settings in (
        ("**The config's, with its cuts and its fit to Px**", []),
        ("The same, with ``fit.space = p3d``", ["fit.space=p3d"]),
        ("The same, with ``fit.zero_modes = yes`` too", ["fit.space=p3d", "fit.zero_modes=yes"]),
    ):
        errors[label] = lyapx.fit(fitted_bands(bao_config(*settings), cross), PARAMETERS).errors[2:]
    rows = [[label, *(f"{ratio:.3f}" for ratio in each / best)] for label, each in errors.items()]
    write_table("bao_bins", ["Bins", "α∥", "α⊥"], [["None: σ", *(f"{error:.4f}" for error in best)], *rows])


if __name__ == "__main__":
    main()
