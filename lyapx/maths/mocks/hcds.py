"""High column density systems (HCDs): single absorbers with Voigt profiles, which cluster with the forest.

Along each sight line they are Poisson points, at a rate in proportion to max(u − t, 0). The unit Gaussian u
is the forest's linear field, smoothed along the line and given the absorbers' own β. The threshold t sets
their bias. A rate of 1 + bδ would go negative, and a lognormal one would pile them up.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lyapx.maths.mocks.sight_lines import Stream, generator, large_scale_share
from lyapx.maths.preparation.absorbers import Absorbers, damped_transmission
from lyapx.maths.theory.base import P3D
from lyapx.maths.theory.hankel import cross_power
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.theory.terms.hcd import HighColumnDensity
from lyapx.maths.theory.wavevectors import Wavevectors
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array, redshift_of_velocity, velocity_of_redshift

BIAS = 2.0
SMOOTHING = 300.0  # km/s, the Gaussian σ
DAMPED = 20.3  # log10 N_HI of the weakest DLA. A catalogue has none below it.
REACH = 2500.0  # km/s. Absorbers are drawn this far beyond the pixels, which their wings reach.
# log10 of d²n / dN dz in cm², at some log10 N_HI. At z = 2.5, a unit of z holds 0.2 DLAs and 1.3 others.
_LOG_COLUMNS = (17.2, 18.0, 20.0, 21.0, 21.5, 22.0)
_LOG_FREQUENCIES = (-17.71, -18.87, -20.76, -22.30, -23.43, -24.98)
_PIVOT = 2.5
# Absorbers overlap, and lie where the forest is dark already or where DLAs are masked. So they take only this
# share of the flux that scattered ones would. benchmarks/validation/mock_gas.py measures what is left.
_CROWDING = 0.68
_FAINT = 16.0  # a log10 N_HI at which neither the core nor the wings of exp(−τ) are lost to rounding


class Drawn(NamedTuple):
    """The transmission (cells,) of a sight line's absorbers, and those of them that the catalogue lists."""

    transmission: Array
    listed: Absorbers


class Census:
    """How many absorbers there are, and how much those that a catalogue misses absorb.

    Their number per unit z grows as (1 + z)^(γ − 1), for the model's `bias_evolution` γ. The mean absorption
    then evolves as the forest's bias does, as the model's HCD term assumes.

    Args:
        completeness: The fraction of DLAs that the catalogue lists.
    """

    def __init__(self, model: FluxPower, completeness: float) -> None:
        self.completeness, self._evolution = completeness, model.bias_evolution
        edges = np.arange(_LOG_COLUMNS[0], _LOG_COLUMNS[-1] + 0.01, 0.05)
        self._log_column, self._width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        frequency = 10 ** np.interp(self._log_column, _LOG_COLUMNS, _LOG_FREQUENCIES)
        per_unit_z = frequency * np.diff(10**edges)
        self._rate = per_unit_z.sum() * (1 + _PIVOT) / SPEED_OF_LIGHT
        self._shares = per_unit_z / per_unit_z.sum()

        offset = np.arange(-30_000.0, 30_000.0, 20.0)
        absorbed = -np.expm1(-np.outer(10**self._log_column, _depth_per_atom(offset)))
        missed = self._shares * np.where(self._log_column > DAMPED, 1 - completeness, 1)
        self._mean_width = float(missed @ absorbed.sum(axis=1)) * 20.0

    def rate(self, z: Array | float) -> Array:
        """The mean number per km/s."""
        return self._rate * ((1 + np.asarray(z)) / (1 + _PIVOT)) ** self._evolution

    def missed_absorption(self, z: Array | float) -> Array:
        """The fraction of the flux that the absorbers outside the catalogue take."""
        return _CROWDING * self.rate(z) * self._mean_width

    def log_columns(self, random: np.random.Generator, n: int) -> Array:
        """(n,) log10 N_HI."""
        bins = np.cumsum(self._shares[:-1]).searchsorted(random.random(n))
        return self._log_column[bins] + self._width * random.uniform(-0.5, 0.5, n)


class ClusteredAbsorbers:
    """Draws the absorbers of each sight line, on the cells of a grid.

    Args:
        linear_power: The P3D of the forest's linear field.
        grid: (cells,) v in km/s.
    """

    def __init__(
        self, census: Census, model: FluxPower, linear_power: P3D, *, grid: Array, seed: int
    ) -> None:
        self._census, self._model, self._grid, self._seed = census, model, grid, seed
        step, z = grid[1] - grid[0], redshift_of_velocity(grid)
        self._depth = _depth_per_atom(step * np.arange(-len(grid), len(grid)))

        nodes = np.linspace(z[0], z[-1], 12)
        rms = np.exp(np.interp(z, nodes, [np.log(self._rms(linear_power, node)) for node in nodes]))
        # Gas absorbs where δ is negative, if the forest's bias is.
        self._to_unit = np.sign(model.bias) / rms
        trial = np.linspace(-30, 6, 1000)
        response = BIAS * rms / np.abs(model.bias_at(z))
        self._threshold = np.interp(response, ndtr(-trial) / _mean_ramp(trial), trial)
        self._rate = census.rate(z) * step / _mean_ramp(self._threshold)
        self._mean_transmission = (1 - census.missed_absorption(z)).astype(np.float32)

    def beta_correction(self, z: Array, k_perp: Array, k_par: Array) -> Array:
        """The factor that takes a mode of the forest to what it lacks of the absorbers' 1 + β μ²."""
        mu_squared = Wavevectors.observed(self._model.cosmology, z, k_perp, k_par).mu_squared
        own_beta, beta = self._model.term(HighColumnDensity).hcd_beta, self._model.beta_at(z)
        return (own_beta - beta) * mu_squared / (1 + beta * mu_squared)

    def draw(self, field: Array, *, index: int, quasar: int, pixels: Array, z_quasar: float) -> Drawn:
        """One sight line, given its smoothed `field` (cells,), and the v of its `pixels` in km/s.

        The transmission is divided by its mean once the listed absorbers are masked, as in a continuum fit.
        """
        random = generator(self._seed, Stream.ABSORBERS, index)
        last = np.fmin(pixels[-1] + REACH, np.fmax(velocity_of_redshift(z_quasar), pixels[-1]))
        cells = slice(*self._grid.searchsorted([pixels[0] - REACH, last]))
        above = np.maximum(field[cells] * self._to_unit[cells] - self._threshold[cells], 0)
        expected = np.cumsum(above * self._rate[cells])
        n = random.poisson(expected[-1])
        centres = cells.start + expected.searchsorted(expected[-1] * random.random(n))
        log_column = self._census.log_columns(random, n)
        is_listed = (log_column > DAMPED) & (random.random(n) < self._census.completeness)

        n_cells = len(self._grid)
        depth = np.zeros(n_cells, np.float32)
        for centre, column in zip(centres, 10**log_column, strict=True):
            depth += column * self._depth[n_cells - centre : 2 * n_cells - centre]
        listed = Absorbers(
            id=np.full(is_listed.sum(), quasar),
            z=redshift_of_velocity(self._grid[centres[is_listed]]),
            log_column=log_column[is_listed],
        )
        return Drawn(transmission=np.exp(-depth) / self._mean_transmission, listed=listed)

    def _rms(self, linear_power: P3D, z: float) -> float:
        """Of the smoothed field. Only its large scales have the absorbers' β."""

        def corrected(z: Array, k_perp: Array, k_par: Array) -> Array:
            change = (1 + self.beta_correction(z, k_perp, k_par)) ** 2 - 1
            return linear_power(z, k_perp, k_par) * (1 + large_scale_share(k_perp, k_par) * change)

        k_par = np.arange(0.5, 80) * 0.05 / SMOOTHING
        p1d = cross_power(corrected, z, 0.0, k_par)[0] * smoothing_window(k_par) ** 2
        return float(np.sqrt(p1d.sum() * (k_par[1] - k_par[0]) / np.pi))


def joined(catalogues: list[Absorbers]) -> Absorbers:
    """All in one, in an order that does not depend on theirs."""
    ids = np.concatenate([np.zeros(0, np.int64), *(each.id for each in catalogues)])
    z = np.concatenate([np.zeros(0), *(each.z for each in catalogues)])
    log_column = np.concatenate([np.zeros(0), *(each.log_column for each in catalogues)])
    order = np.lexsort((log_column, z, ids))
    return Absorbers(id=ids[order], z=z[order], log_column=log_column[order])


def smoothing_window(k_par: Array) -> Array:
    """The smoothing of the field that absorbers follow, at k∥ in s/km."""
    return np.exp(-0.5 * (k_par * SMOOTHING) ** 2)


def _mean_ramp(threshold: Array) -> Array:
    """⟨max(u − t, 0)⟩ for a unit Gaussian u."""
    return np.exp(-(threshold**2) / 2) / np.sqrt(2 * np.pi) - threshold * ndtr(-threshold)


def _depth_per_atom(offset: Array) -> Array:
    """τ / N_HI in cm², at these v from an absorber in km/s."""
    wavelength = LYMAN_ALPHA * np.exp(offset / SPEED_OF_LIGHT)
    return -np.log(damped_transmission(wavelength, 0.0, _FAINT)) / 10**_FAINT
