"""Up to which k do the non-linear models describe a hydrodynamic simulation?

The flux P3D(k, μ) of the Sherwood simulations (Givans et al. 2022) is fitted at each redshift. The model is
averaged over the very modes of the box that each bin holds. Wavenumbers are in h/Mpc.
"""

import argparse
from dataclasses import replace
from functools import cache
from pathlib import Path

import fitsio
import numpy as np
from evidence import size, span, write_table
from scipy import sparse
from scipy.optimize import least_squares

import lyapx
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import LinearPower

OMEGA_M, LITTLE_H = 0.308, 0.678
SNAPSHOTS = {2.0: 11, 2.4: 10, 2.8: 9, 3.2: 8}
N_K, N_MU, N_WEDGES = 20, 16, 4
LARGEST_K = 12.0  # h/Mpc; the sight lines' grid aliases the power as k nears 20
# The smallest error of a bin. Without it the millions of modes at high k would decide a fit alone.
FLOOR = 0.03
# Misfits are quoted from here up. Below, a wedge has so few modes that they scatter by over 3%.
QUOTED_FROM = 1.4
# The coefficients of arinyo2015 but q2, which the simulation hardly tells from q1.
ARINYO = ("q1", "k_v", "a_v", "b_v", "k_p")
PRESET = lyapx.flux_model(preset="desi").coefficients

# The coefficients in the examples of Vega 1.8, which reads them in h/Mpc. They resemble those of ForestFlow,
# which are in 1/Mpc, and where the place of k_v is taken by k_v^a_v.
VEGA = {"q1": 0.303, "q2": 0.267, "k_v": 0.576, "a_v": 0.443, "b_v": 1.66, "k_p": 11.062}
VEGA_READINGS = {
    "Vega 1.8, read in h/Mpc": VEGA,
    "Vega 1.8, read in 1/Mpc": VEGA | {"k_v": 0.576 / LITTLE_H, "k_p": 11.062 / LITTLE_H},
    "Vega 1.8, read as ForestFlow does": VEGA
    | {"k_v": 0.576 ** (1 / 0.443) / LITTLE_H, "k_p": 11.062 / LITTLE_H},
}


@cache
def modes_of_box(side):
    """The modes below LARGEST_K of a box whose side is in Mpc/h, in groups of nearly equal k and μ.

    Returns:
        q⊥ and q∥ (groups,), and the sparse (N_K · N_MU, groups) count of each group's modes in each bin.
    """
    fundamental = 2 * np.pi / side
    largest = int(LARGEST_K / fundamental)
    n = np.arange(-largest, largest + 1)
    squared_perp, in_ring = np.unique(np.add.outer(n**2, n**2), return_counts=True)
    ring, par = np.nonzero(squared_perp[:, None] + n[largest:] ** 2 <= largest**2)
    ring, par = ring[1:], par[1:]  # without k = 0
    count = in_ring[ring] * np.where(par == 0, 1, 2)
    length = np.sqrt(squared_perp[ring] + par**2)
    k, mu = fundamental * length, par / length

    # The files do not state the edges. These give their counts, which `Simulation` checks.
    lowest, k_parts, mu_parts = 0.9999 * fundamental, 8, 2
    along_k = (k_parts * (N_K - 1) * np.log(k / lowest) / np.log(20 / lowest)).astype(int)
    along_mu = np.minimum((mu_parts * N_MU * mu).astype(int), mu_parts * N_MU - 1)
    labels, group = np.unique(np.ravel_multi_index((along_k, along_mu), (1000, 1000)), return_inverse=True)
    along_k, along_mu = np.unravel_index(labels, (1000, 1000))
    total = np.bincount(group, count)
    k, mu = np.bincount(group, count * k) / total, np.bincount(group, count * mu) / total
    in_bin = along_k // k_parts * N_MU + along_mu // mu_parts
    counts = sparse.csr_array((total, (in_bin, np.arange(len(total)))), shape=(N_K * N_MU, len(total)))
    return k * np.sqrt(1 - mu**2), k * mu, counts


class Simulation:
    """One measured spectrum, in bins of k and N_WEDGES wedges of μ.

    Attributes:
        power: (bins,) in (Mpc/h)³.
        k_high: (bins,) each bin's upper edge.
        n_modes: (bins,) counting both k and −k. The files' three lines of sight share them.
    """

    def __init__(self, folder, z, name=None):
        snapshot = SNAPSHOTS[z]
        name = name or f"p3d_80_1024_{snapshot}_0_512_1024_20_16_20.fits"
        table, self.header = fitsio.read(folder / name, header=True)
        self.z, self.linear = z, LinearPower(*np.loadtxt(folder / f"lin_{snapshot}.dat").T, z)
        side = self.header["L_HMPC"]
        self.q_perp, self.q_par, counts = modes_of_box(side)

        edges = np.geomspace(0.9999 * 2 * np.pi / side, 20, N_K)
        n_k = np.count_nonzero(edges[1:] < LARGEST_K)
        stated = table["COUNTS"][:n_k].ravel() / 3
        # A mode on the very edge of a bin in μ may have been rounded to either side.
        if not np.allclose(counts[: n_k * N_MU].sum(axis=1), stated, rtol=0.02):
            raise ValueError(f"the bins of {name} do not hold the modes that were expected")
        merging = sparse.kron(sparse.eye_array(n_k * N_WEDGES), np.ones((1, N_MU // N_WEDGES))).tocsr()
        is_filled = merging @ stated > 0
        merging = merging[is_filled]
        self.k_high = np.repeat(edges[1 : n_k + 1], N_WEDGES)[is_filled]
        self.n_modes = merging @ stated
        self.power = merging @ (stated * np.nan_to_num(table["P3D_HMPC"][:n_k].ravel())) / self.n_modes
        self._counts = merging @ counts[: n_k * N_MU]

    def averaged(self, values):
        """(bins,) the mean of values at (q_perp, q_par) over each bin's modes."""
        return self._counts @ values / self._counts.sum(axis=1)

    def model(self, nonlinear, **coefficients):
        """The package's model, with this simulation's cosmology and linear power."""
        model = lyapx.flux_model(nonlinear=nonlinear, bias=-0.14 * ((1 + self.z) / 3.4) ** 3, **coefficients)
        return replace(model, cosmology=Cosmology(OMEGA_M), linear=self.linear, z_pivot=self.z)

    def flux_power(self, model):
        """(bins,) what the model predicts."""
        return self.averaged(model.comoving(self.z, self.q_perp, self.q_par))

    def cross_power(self, model):
        """The model's spectrum of tracers × flux at (q_perp, q_par), in (Mpc/h)³."""
        distance = model.cosmology.comoving_distance(self.z)
        rate = model.cosmology.hubble(self.z) / (1 + self.z)
        return model.tracer_cross(self.z, self.q_perp * distance, self.q_par / rate).real * distance**2 / rate


def best_fit(model, names, residuals):
    """The model with the values of `names` that minimise Σ residuals(model)², and that sum."""

    def at(values):
        return model.updated(**dict(zip(names, values, strict=True)))

    start = [model.parameter(name).value for name in names]
    lowest = [-np.inf if name in ("bias", "q1", "q2") else 0.01 for name in names]
    result = least_squares(lambda x: residuals(at(x)), start, bounds=(lowest, np.inf), x_scale="jac")
    return at(result.x), 2 * result.cost


def fit_flux(simulation, model, *, k_max, free=()):
    """The best model, and its χ², with b, β and the coefficients in `free` varied."""
    kept = simulation.k_high <= k_max
    error = np.sqrt(2 / simulation.n_modes + FLOOR**2)

    def residuals(trial):
        return (simulation.power[kept] / simulation.flux_power(trial)[kept] - 1) / error[kept]

    return best_fit(model, ["bias", "beta", *free], residuals)


def misfit(simulation, model, *, k_max):
    """The rms and the largest of |model / simulation − 1|, in the bins from QUOTED_FROM to k_max."""
    kept = (simulation.k_high > QUOTED_FROM) & (simulation.k_high <= k_max)
    off = (simulation.flux_power(model) / simulation.power - 1)[kept]
    return np.sqrt(np.mean(off**2)), np.abs(off).max()


class Haloes:
    """The spectrum of haloes × flux at z = 2.8. The model's flux is fixed to the best fit of the same box."""

    def __init__(self, folder):
        self.flux = Simulation(folder, 2.8, "p3d_160_2048_9_0_1024_2048_20_16_20.fits")
        self.cross = Simulation(folder, 2.8, "cross_160_2048_9_0_1024_2048_11.50_14.00_rsd_20_16_20.fits")
        start = self.flux.model("arinyo2015", tracer_bias=3.0, tracer_dispersion=50.0)
        self._start, _ = fit_flux(self.flux, start, k_max=5.0, free=ARINYO)
        grid = self.flux.z, self.flux.q_perp, self.flux.q_par
        linear = replace(self._start, nonlinear="none", coefficients={})
        self._correction = self._start.comoving(*grid) / linear.comoving(*grid)

    def ratio(self, model, exponent=0.5):
        """(bins,) simulation / model, had the model taken D to this power.

        It is divided by the same ratio for the flux, which cancels most of the scatter of the modes.
        """
        predicted = self.cross.cross_power(model) * self._correction ** (exponent - 0.5)
        scatter = self.flux.power / self.flux.flux_power(model)
        return self.cross.power / self.cross.averaged(predicted) / scatter

    def fit(self, *, k_max, exponent=0.5):
        """The model with the best bias and velocity dispersion of the haloes, and its χ²."""
        expected = self.cross.averaged(self.cross.cross_power(self._start))
        shot_noise = self.cross.header["SHOT_NOISE"] * self.flux.power / expected**2
        error = np.sqrt(shot_noise / self.cross.n_modes + FLOOR**2)
        kept = self.cross.k_high <= k_max
        return best_fit(
            self._start,
            ["tracer_bias", "tracer_dispersion"],
            lambda trial: ((self.ratio(trial, exponent) - 1) / error)[kept],
        )


def rms_of_fit(simulation, start, *, k_max, free=()):
    return misfit(simulation, fit_flux(simulation, start, k_max=k_max, free=free)[0], k_max=k_max)[0]


def write_free(simulations):
    rows, misfits = [], {"arinyo": [], "q2": [], "mcdonald": []}
    for simulation in simulations:
        arinyo, mcdonald = simulation.model("arinyo2015"), simulation.model("mcdonald2003")
        model, _ = fit_flux(simulation, arinyo, k_max=LARGEST_K, free=ARINYO)
        rms, worst = misfit(simulation, model, k_max=LARGEST_K)
        values = (f"{model.parameters[name]:#.3g}" for name in ("bias", "beta", *ARINYO))
        rows.append([simulation.z, *values, f"{rms:.1%}", f"{worst:.1%}"])
        misfits["arinyo"].append(rms)
        for name, start in (("q2", arinyo), ("mcdonald", mcdonald)):
            misfits[name].append(rms_of_fit(simulation, start, k_max=LARGEST_K, free=start.coefficients))
    rows.append(["Preset", "", "", *(f"{PRESET[name]:#.3g}" for name in ARINYO)])
    figures = {name: span(values, ".1%") for name, values in misfits.items()}
    write_table("sherwood_free", ["z", "b", "β", *ARINYO, "rms", "Worst"], rows, figures=figures)


def write_fixed(simulations):
    """The misfit at each redshift, and then b and χ² at the one nearest to the surveys' own."""
    sets = {
        "**The preset's** (DR16 and DR1)": ("arinyo2015", PRESET),
        "``mcdonald2003``, the default": ("mcdonald2003", {}),
    } | {label: ("arinyo2015", coefficients) for label, coefficients in VEGA_READINGS.items()}
    middle = min(simulations, key=lambda simulation: abs(simulation.z - 2.33))
    rows, misfits = [], []
    for label, (nonlinear, coefficients) in sets.items():
        starts = {each: each.model(nonlinear, **coefficients) for each in simulations}
        rms = [[rms_of_fit(*pair, k_max=k_max) for k_max in (2.0, 5.0, LARGEST_K)] for pair in starts.items()]
        misfits.append(rms)
        bias = fit_flux(middle, starts[middle], k_max=2.0)[0].bias
        chi2 = fit_flux(middle, starts[middle], k_max=LARGEST_K)[1]
        cells = (f"{to_five:.1%} ({to_last:.1%})" for _, to_five, to_last in rms)
        rows.append([label, *cells, f"{bias:.3f}", f"{chi2:.0f}"])
    misfits = np.array(misfits)
    figures = {"preset": span(misfits[0, :, 1], ".1%"), "low_k": span(misfits[..., 0].ravel(), ".1%")}
    header = ["Coefficients", *(f"z = {each.z}" for each in simulations), "b", "χ²"]
    write_table("sherwood_fixed", header, rows, figures=figures)


def write_haloes(haloes):
    model, k_high = haloes.fit(k_max=0.3)[0], haloes.cross.k_high
    ratio = haloes.ratio(model)
    edges = [edge for edge in np.unique(k_high) if edge < 2.1 and np.sum(k_high == edge) == N_WEDGES]
    rows = [[f"{edge:.2f}", *(f"{value:.2f}" for value in ratio[k_high == edge])] for edge in edges]
    figures = {
        "worst": f"{np.abs(ratio - 1)[k_high < 0.4].max():.0%}",
        "bias": f"{model.parameters['tracer_bias']:.2f}",
        "dispersion": f"{model.parameters['tracer_dispersion']:.0f} km/s",
        "bins": np.sum(k_high <= 0.55),
    }
    for name, exponent in (("linear", 0.0), ("root", 0.5), ("whole", 1.0)):
        figures[name] = f"{haloes.fit(k_max=0.55, exponent=exponent)[1]:.0f}"
    header = ["k up to, h/Mpc", "μ < 0.25", "to 0.5", "to 0.75", "to 1"]
    write_table("sherwood_haloes", header, rows, figures=figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the files p3d_*.fits, cross_*.fits and lin_*.dat")
    folder = parser.parse_args().folder
    simulations = [Simulation(folder, z) for z in size(SNAPSHOTS, tiny=[2.4])]
    write_free(simulations)
    write_fixed(simulations)
    write_haloes(Haloes(folder))


if __name__ == "__main__":
    main()
