"""Finding damped absorbers in a forest, for surveys whose catalogue of them is missing or incomplete.

The flux 1 + δ is averaged in cells so wide that the forest in them is nearly white. Behind absorbers that
transmit T, a cell has the mean A T and the variance N + (A T)² P1D / width. The level A is above 1 if the
continuum was fitted with the absorbers in it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from lyapx.maths.forest import Forest
from lyapx.maths.preparation.absorbers import Absorbers, damped_transmission
from lyapx.maths.theory.p1d import pd2013
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT, Array, redshift_of_velocity

CELL = 280.0  # km/s
# The k∥ in s/km whose P1D stands for the forest in a cell.
TYPICAL_K = 0.002
# The scatter of the flux in a black trough, from errors of the sky subtraction and of the profile.
FLOOR = 0.05
# The log10 N_HI that are tried. Those below any that is kept let a blend of forest lines be what it is.
LOG_COLUMNS = np.arange(19.0, 22.05, 0.1)
# An absorber must lower −2 ln L by this much.
MIN_IMPROVEMENT = 25.0
MOST_ABSORBERS = 4
# Only a cell with less flux than this can hold a centre, at one of these offsets in cells.
DARK, OFFSETS = 0.4, np.array([-1 / 3, 0, 1 / 3])

_STEP, _REACH = CELL / 9, 1500


@dataclass(frozen=True, eq=False)
class _CellFlux:
    """(m,) each: the centre in km/s, the mean flux, its noise variance, and the variance of the forest."""

    velocity: Array
    flux: Array
    noise: Array
    signal: Array

    @classmethod
    def of(cls, forest: Forest, keep: Array) -> "_CellFlux":
        per_cell = max(1, round(CELL / np.median(forest.pixel_width)))
        cell = np.unique(np.flatnonzero(keep) // per_cell, return_inverse=True)[1]
        noise, width = forest.noise[keep], forest.pixel_width[keep]
        weight = 1 / (noise + 0.1)
        weight /= np.bincount(cell, weight)[cell]
        velocity = np.bincount(cell, weight * forest.velocity[keep])
        return cls(
            velocity=velocity,
            flux=np.bincount(cell, weight * (1 + np.atleast_2d(forest.delta)[0, keep])),
            noise=np.bincount(cell, weight**2 * noise) + FLOOR**2,
            signal=pd2013(redshift_of_velocity(velocity), TYPICAL_K) / np.bincount(cell, width),
        )

    def deviance(self, mean: Array) -> Array:
        """−2 ln L (...) of the mean fluxes (..., m)."""
        variance = self.noise + self.signal * mean**2
        return np.sum((self.flux - mean) ** 2 / variance + np.log(variance), axis=-1)

    def level(self, passed: Array) -> float:
        """The best A behind absorbers that transmit `passed` (m,)."""
        weight = passed / (self.noise + self.signal * passed**2)
        return float(np.clip(weight @ self.flux / max(weight @ passed, 1e-30), 0.5, 2.0))

    def best_absorber(self, mean: Array) -> tuple[float, float, Array]:
        """The velocity, log10 N_HI and transmission (m,) of the likeliest one, in front of `mean` (m,)."""
        dark = self.velocity[self.flux <= max(DARK, self.flux.min())]
        centres = np.add.outer(dark, CELL * OFFSETS).ravel()
        steps = np.rint((self.velocity - centres[:, None]) / _STEP).astype(int)
        passed = _profiles()[:, steps.clip(-_REACH, _REACH) + _REACH]
        column, centre = np.unravel_index(self.deviance(mean * passed).argmin(), passed.shape[:2])
        return centres[centre], LOG_COLUMNS[column], passed[column, centre]


@cache
def _profiles() -> Array:
    """(columns, 2 _REACH + 1) the transmission of Lyα, averaged over a cell, in steps from its centre."""
    wavelength = LYMAN_ALPHA * np.exp(np.arange(-_REACH - 4, _REACH + 5) * _STEP / SPEED_OF_LIGHT)
    profiles = [damped_transmission(wavelength, 0.0, log_column) for log_column in LOG_COLUMNS]
    return np.array([np.convolve(profile, np.full(9, 1 / 9), "valid") for profile in profiles])


def find_absorbers(forest: Forest, keep: Array, *, min_log_column: float) -> tuple[Absorbers, float]:
    """The absorbers of at least this log10 N_HI in the pixels `keep` (n,), and the level A behind them."""
    cells = _CellFlux.of(forest, keep)
    is_fitted = forest.continuum_order is not None
    found, passed, level = [], np.ones(len(cells.flux)), 1.0
    for _ in range(MOST_ABSORBERS):
        velocity, log_column, profile = cells.best_absorber(level * passed)
        new_level = cells.level(passed * profile) if is_fitted else 1.0
        if cells.deviance(level * passed) - cells.deviance(new_level * passed * profile) < MIN_IMPROVEMENT:
            break
        velocity, log_column, profile = cells.best_absorber(new_level * passed)
        if log_column < min_log_column - 0.01:
            break
        found.append((redshift_of_velocity(velocity), log_column))
        passed = passed * profile
        level = cells.level(passed) if is_fitted else 1.0
    z, log_columns = np.array(found, float).reshape(-1, 2).T
    return Absorbers(np.full(len(found), forest.id), z, log_columns), level
