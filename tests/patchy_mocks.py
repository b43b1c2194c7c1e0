"""Cheap Gaussian mocks of uneven surveys, in which every radial mode is drawn from its exact covariance.

They share only the model and its Hankel transform with lyapx's own mocks. All forests lie on one periodic
grid of coarse pixels. The field has the shape of the default model at one redshift, and grows as a power of
1 + z, which is exact for a power that is evaluated at the mean velocity of two pixels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist

from lyapx.files.models import default_flux_power
from lyapx.maths.forest import Forest
from lyapx.maths.theory.hankel import cross_power
from lyapx.maths.units import LYMAN_ALPHA, SPEED_OF_LIGHT

Z_SHAPE, GROWTH = 2.3, 1.8
MODEL = default_flux_power()
PER_SQUARE_DEGREE = (180 / np.pi) ** 2
NUGGET = 1e-4  # keeps a mode's covariance positive where two forests nearly coincide


def theory(**parameters):
    """P3D(z, k⊥, k∥) of the mocks, or of the same family with another bias or β."""
    model = MODEL.updated(**parameters)
    return lambda z, k_perp, k_par: model(Z_SHAPE, k_perp, k_par) * ((1 + z) / (1 + Z_SHAPE)) ** (2 * GROWTH)


@dataclass(frozen=True)
class Layout:
    """Positions (n, 2) in radians, noise powers (n,) in km/s, and plates (n, m)."""

    position: np.ndarray
    noise: np.ndarray
    plates: np.ndarray


def uniform(n, *, density, noise, seed):
    """A square with `density` forests per deg². Their noise powers scatter by e^±1 about `noise`."""
    rng = np.random.default_rng(seed)
    position = rng.uniform(0, np.sqrt(n / density / PER_SQUARE_DEGREE), (n, 2))
    return Layout(position, noise * np.exp(rng.normal(size=n)), np.zeros((n, 0), int))


def with_plates(layout, *, side, passes, seed):
    """Square plates that overlap a little, in shifted `passes`. Each forest is seen in up to two of them."""
    rng, n = np.random.default_rng(seed), len(layout.noise)
    plates = []
    for _ in range(min(passes, 2)):
        turn = rng.integers(passes, size=n)
        blurred = layout.position + side * (1 + turn[:, None] / passes + 0.05 * rng.normal(size=(n, 2)))
        plates.append(np.c_[blurred // side, turn].astype(int) @ [10**6, 10**3, 1])
    return Layout(layout.position, layout.noise, np.transpose(plates))


def deep_and_shallow(n, *, seed):
    """A third of the forests in a dense, quiet field inside a sparse, noisy survey. Holes take a quarter."""
    rng = np.random.default_rng(seed)
    wide = uniform(round(n * 8 / 9), density=25, noise=50, seed=seed + 1)
    deep = uniform(round(n * 4 / 9), density=120, noise=4, seed=seed + 2)
    side = wide.position.max()
    position = np.r_[wide.position, deep.position + side / 5]
    to_hole = cdist(position, rng.uniform(0, side, (30, 2))).min(axis=1)
    kept = np.sort(np.argsort(-to_hole)[:n])
    return Layout(position[kept], np.r_[wide.noise, deep.noise][kept], np.zeros((n, 0), int))


def forests(layout, *, realisations, seed, pixel=200.0, sigma=140.0, z_quasar=(2.3, 2.8)):
    """Forests from 1040 to 1200 Å and above z = 2, with continuum errors. `pixel` and `sigma` are in km/s."""
    rng, n = np.random.default_rng(seed), len(layout.noise)
    length = SPEED_OF_LIGHT * np.log((1 + z_quasar[1]) / 3) + 5000
    wavelength = (
        3 * LYMAN_ALPHA * np.exp(pixel * np.arange(fft.next_fast_len(int(length / pixel))) / SPEED_OF_LIGHT)
    )
    field = _field(layout.position, len(wavelength), pixel, sigma, realisations, rng)
    growth = (wavelength / LYMAN_ALPHA / (1 + Z_SHAPE)) ** GROWTH
    made = []
    for i, z in enumerate(rng.uniform(*z_quasar, n)):
        seen = (wavelength > 1040 * (1 + z)) & (wavelength < 1200 * (1 + z))
        noise = np.full(seen.sum(), layout.noise[i] / pixel)
        delta = field[i][:, seen] * growth[seen] + np.sqrt(noise) * rng.normal(
            size=(realisations, len(noise))
        )
        delta += (
            0.1 * rng.normal(size=(realisations, 2)) @ [np.ones_like(noise), np.linspace(-1, 1, len(noise))]
        )
        ra, dec = layout.position[i]
        made.append(
            Forest(
                id=i,
                ra=ra,
                dec=dec,
                z_quasar=z,
                wavelength=wavelength[seen],
                delta=delta.astype(np.float32),
                noise=noise,
                resolution=sigma,
                continuum_order=1,
            )
        )
    return made


def _field(position, n_pixels, pixel, sigma, realisations, rng):
    """(n, realisations, n_pixels) the field at Z_SHAPE, through the pixels' window."""
    ra, dec = position.T
    vectors = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    theta, k = np.r_[0, np.geomspace(1e-5, 0.5, 600)], 2 * np.pi * fft.rfftfreq(n_pixels, pixel)
    power = 0
    for alias in k, 2 * np.pi / pixel - k:
        window = np.exp(-((alias * sigma) ** 2)) * np.sinc(alias * pixel / (2 * np.pi)) ** 2
        power = power + cross_power(MODEL, Z_SHAPE, theta, alias) * window
    place = np.interp(cdist(vectors, vectors), theta, np.arange(len(theta)))
    below = place.astype(int)
    fraction = place - below
    modes = np.empty((len(k), len(vectors), realisations), np.complex64)
    for index, px in enumerate(power.T):
        covariance = px[below] + fraction * np.diff(px)[below]
        np.fill_diagonal(covariance, px[0] * (1 + NUGGET))
        root = cholesky(covariance * n_pixels / pixel / 2, lower=True, check_finite=False).astype(np.float32)
        modes[index] = (root @ rng.standard_normal((len(root), 2 * realisations), np.float32)).view(
            np.complex64
        )
    # The real part alone carries k = 0 and the Nyquist mode.
    modes[[0] if n_pixels % 2 else [0, -1]] *= np.sqrt(2)
    return fft.irfft(modes.transpose(1, 2, 0), n_pixels)
