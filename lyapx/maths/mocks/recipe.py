"""Invented surveys: where the quasars are, and how their spectra are sampled."""

from dataclasses import dataclass

import healpy
import numpy as np
from scipy.special import gammainc, gammaincinv

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.mocks.continua import Continuum
from lyapx.maths.mocks.footprint import Footprint
from lyapx.maths.mocks.petals import PAVING
from lyapx.maths.mocks.sight_lines import SightLines, Stream, generator
from lyapx.maths.mocks.spectrograph import highest_wavenumber
from lyapx.maths.units import SPEED_OF_LIGHT, Array, velocity_of_wavelength

FULL_SKY = 129_600 / np.pi  # deg²
FEWEST_PIXELS = 5
SKY_LINES = np.array([4047.7, 4359.6, 5462.3, 5578.9, 5891.6, 5897.6])  # Hg, O and Na, in Å
# The quasars' z, less the lowest, follows a gamma distribution.
_Z_SHAPE, _Z_SCALE = 1.6, 0.27
_MATRIX_OFFSETS = np.arange(-5, 6)
_FEWEST_PATCHES = 4


@dataclass(frozen=True)
class Recipe:
    """A survey of one round region of sky. The defaults resemble BOSS.

    Attributes:
        forests: How many.
        density: Forests per deg² of the observed area.
        centre: RA and Dec in degrees.
        z_quasar: Lowest and highest redshift. Between them, z − lowest follows a gamma distribution.
        rest_frame: The forest's range in Å.
        blue_limit: The first observed wavelength in Å.
        linear: Whether pixels are regular in λ, with σ including the pixel, or in ln λ, with σ without it.
        pixel: Pixel width: Å if linear, otherwise km/s.
        resolution: Lowest and highest Gaussian σ in km/s. Each forest draws its own.
        resolution_matrix: Whether to describe the resolution by a matrix.
        asymmetry: The share of a pixel's kernel in a wing, which each forest has on a side of its own.
        noise: Median rms of δ in a pixel, away from the blue limit, where it doubles.
        noise_spread: Scatter of ln(rms) between forests.
        masked: Mean fraction of pixels lost to wide gaps and single pixels. Unless 0, sky lines go too.
        continuum_order: The order that the forests ask to have marginalised.
        patch_size: The side in degrees of a square as large as the mean patch of an uneven `footprint`.
        holes: The fraction of the patches that are not observed.
        depth_variation, density_variation: The rms between patches of ln(noise) and of ln(density).
        photon_noise: The share of the variance that follows the quasar's flux, in a pixel whose S/N is 1.
        variance_from_counts: Whether the pipeline takes that flux from the noisy spectrum.
        eta, eta_slope: The true variance is eta (λ / 4000 Å)^eta_slope times the pipeline's.
        eta_scatter: The rms of the logarithm of that ratio between forests.
        diff: Whether each forest has a second draw of its true noise.
        sky_amplitude: The power in km/s of the sky residual: one value, or one for each of `sky_z`.
        sky_field: The fibres that share a residual, a key of `petals.PAVING`.
        has_continua: Whether the quasars have continua, for raw spectra. The noise is then smooth in flux
            and not in δ, and all forests share one resolution matrix, of the mean σ.
        continuum_diversity: What multiplies the scatter of the continua's slopes and emission lines.
        line_shift: The rms in km/s of the emission lines' velocity about their quasar's.
    """

    forests: int = 1000
    density: float = 15.0
    centre: tuple[float, float] = (0.0, 30.0)
    z_quasar: tuple[float, float] = (2.15, 3.5)
    rest_frame: tuple[float, float] = (1040.0, 1200.0)
    blue_limit: float = 3600.0
    linear: bool = False
    pixel: float = SPEED_OF_LIGHT * np.log(10) * 1e-4
    resolution: tuple[float, float] = (60.0, 95.0)
    resolution_matrix: bool = False
    asymmetry: float = 0.0
    noise: float = 0.4
    noise_spread: float = 0.5
    masked: float = 0.02
    continuum_order: int | None = 1
    patch_size: float = 1.5
    holes: float = 0.0
    depth_variation: float = 0.0
    density_variation: float = 0.0
    photon_noise: float = 0.0
    variance_from_counts: bool = False
    eta: float = 1.0
    eta_slope: float = 0.0
    eta_scatter: float = 0.0
    diff: bool = False
    sky_amplitude: float | tuple[float, ...] = 0.0
    sky_z: tuple[float, ...] = ()
    sky_field: str = "desi_petal"
    has_continua: bool = False
    continuum_diversity: float = 1.0
    line_shift: float = 300.0

    def __post_init__(self) -> None:
        self._check_observing()
        if self.area > FULL_SKY:
            raise LyapxError(
                f"{self.forests} forests at {self.density:g} per deg² need more than the whole sky"
            )
        width = self.pixel * (SPEED_OF_LIGHT / self.blue_limit if self.linear else 1)
        if not 10 <= width <= 500:
            unit = "Å" if self.linear else "km/s"
            raise LyapxError(f"pixels must be 10 to 500 km/s wide; got {self.pixel:g} {unit}")
        if self.asymmetry and not self.resolution_matrix:
            raise LyapxError(f"an asymmetry of {self.asymmetry:g} needs resolution_matrix = yes")
        if self.resolution_matrix and self.resolution[0] <= 0:
            raise LyapxError("a resolution matrix needs a resolution above 0")
        if len(self.wavelength(self.z_quasar[0])) < FEWEST_PIXELS:
            raise LyapxError(
                f"a quasar at z = {self.z_quasar[0]:g} has fewer than {FEWEST_PIXELS} forest pixels redward "
                f"of {self.blue_limit:g} Å; raise z_quasar or lower blue_limit"
            )

    def _check_observing(self) -> None:
        if not 0 <= self.holes <= 0.8:
            raise LyapxError(f"holes must be from 0 to 0.8; got {self.holes:g}")
        if self.is_uneven and self.area < _FEWEST_PATCHES * self.patch_size**2:
            raise LyapxError(
                f"a survey of {self.area:.3g} deg² holds fewer than {_FEWEST_PATCHES} patches of "
                f"{self.patch_size:g}°; lower patch_size"
            )
        if not 0 <= self.photon_noise <= 1:
            raise LyapxError(f"photon_noise must be from 0 to 1; got {self.photon_noise:g}")
        if self.variance_from_counts and not self.photon_noise:
            raise LyapxError("variance_from_counts needs a photon_noise above 0")
        if not self.eta > 0:
            raise LyapxError(f"eta must be above 0; got {self.eta:g}")
        if np.shape(self.sky_amplitude) != ((len(self.sky_z),) if self.sky_z else ()):
            raise LyapxError("sky_amplitude must be one number, or one for each of sky_z")
        if np.min(self.sky_amplitude) < 0:
            raise LyapxError(f"a mock's sky_amplitude cannot be negative; got {np.min(self.sky_amplitude):g}")
        if np.any(self.sky_amplitude) and self.sky_field not in PAVING:
            raise LyapxError(f"a mock's sky_field must be {' or '.join(PAVING)}; got {self.sky_field}")

        if self.has_continua and not (self.linear and self.resolution_matrix and self.noise > 0):
            raise LyapxError("raw spectra need survey = desi, resolution_matrix = yes and a noise above 0")

    @property
    def is_uneven(self) -> bool:
        return bool(self.holes or self.depth_variation or self.density_variation)

    @property
    def area(self) -> float:
        """Of the region, holes included, in deg²."""
        return self.forests / self.density / (1 - self.holes)

    @property
    def solid_angle(self) -> float:
        """The same in steradians."""
        return 4 * np.pi * self.forests / self.density / FULL_SKY / (1 - self.holes)

    @property
    def radius(self) -> float:
        """Of the region, in radians."""
        return float(np.arccos(max(1 - self.solid_angle / (2 * np.pi), -1)))

    @property
    def axes(self) -> Array:
        """(3, 3) unit vectors: east and north at the region's centre, then the centre itself."""
        ra, dec = np.radians(self.centre)
        centre = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        east = np.array([-np.sin(ra), np.cos(ra), 0])
        return np.array([east, np.cross(centre, east), centre])

    def scatter(self, area: Array, turn: Array) -> Array:
        """Unit vectors (n, 3) spread evenly over the region, from two sets (n,) of uniform numbers."""
        height = 1 - 2 * area * self.forests / self.density / FULL_SKY / (1 - self.holes)
        across = np.sqrt(1 - height**2) * np.exp(2j * np.pi * turn)
        return np.c_[across.real, across.imag, height] @ self.axes

    def footprint(self, seed: int) -> Footprint:
        """The patches of the region. An even survey has just one."""
        n_patches = round(self.area / self.patch_size**2) if self.is_uneven else 1
        return Footprint(
            self.scatter(*generator(seed, Stream.FOOTPRINT).random((2, n_patches))),
            holes=self.holes,
            depth_variation=self.depth_variation,
            density_variation=self.density_variation,
        )

    def abundance(self, z: Array) -> Array:
        """In proportion to the number of quasars per km/s, at redshifts within `z_quasar`."""
        x = np.maximum(z - self.z_quasar[0], 0) / _Z_SCALE
        return (1 + z) * x ** (_Z_SHAPE - 1) * np.exp(-x)

    def wavelength(self, z_quasar: float) -> Array:
        """The pixel centres in Å of a quasar's forest, on the grid that all share."""
        ends = np.maximum(np.multiply(self.rest_frame, 1 + z_quasar), self.blue_limit)
        if self.linear:
            first, stop = np.ceil((ends - self.blue_limit) / self.pixel)
            return self.blue_limit + self.pixel * np.arange(first, stop)
        first, stop = np.ceil(SPEED_OF_LIGHT * np.log(ends / self.blue_limit) / self.pixel)
        return self.blue_limit * np.exp(self.pixel * np.arange(first, stop) / SPEED_OF_LIGHT)

    def shared_matrix(self, wavelength: Array) -> Array:
        """(pixels, 11) the resolution matrix of all raw spectra."""
        return _matrix(wavelength, float(np.mean(self.resolution)), wing=self.asymmetry)

    def pixel_numbers(self, wavelength: Array) -> Array:
        """The places on that grid of some of its pixels. The blue limit is 0."""
        if self.linear:
            return np.rint((wavelength - self.blue_limit) / self.pixel).astype(int)
        return np.rint(SPEED_OF_LIGHT * np.log(wavelength / self.blue_limit) / self.pixel).astype(int)


BOSS = Recipe()
DESI = Recipe(
    density=60.0,
    z_quasar=(2.1, 3.5),
    rest_frame=(1040.0, 1205.0),
    linear=True,
    pixel=0.8,
    resolution=(40.0, 57.0),
    noise=1.2,
    noise_spread=0.7,
)
# An uneven footprint and an imperfect pipeline, of roughly the size that a real survey has.
DESI_FLAWS = {
    "holes": 0.1,
    "depth_variation": 0.3,
    "density_variation": 0.15,
    "photon_noise": 0.1,
    "eta": 1.03,
    "eta_scatter": 0.03,
    "diff": True,
}


class InventedSurvey:
    """The geometry and noise levels that a recipe and a seed give.

    Args:
        quasars: Unit vectors (n, 3) and redshifts (n,), in place of unclustered ones.
        z_true: (n,) their redshifts without the catalogue's errors.
    """

    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        *,
        quasars: tuple[Array, Array] | None = None,
        z_true: Array | None = None,
    ) -> None:
        self.recipe, self._seed = recipe, seed
        vectors, self._z = quasars or _unclustered_quasars(recipe, seed)
        self._z_true = self._z if z_true is None else z_true
        self._noise_factor = recipe.footprint(seed).noise_factor(vectors)
        colatitude, self._ra = healpy.vec2ang(vectors)
        self._dec = np.pi / 2 - colatitude
        reddest = velocity_of_wavelength(recipe.wavelength(self._z.max()))
        bluest = velocity_of_wavelength(recipe.wavelength(self._z.min()))
        k_max = highest_wavenumber(recipe.resolution[0], reddest[-1] - reddest[-2])
        self.sight_lines = SightLines(vectors, v_first=bluest[0], v_last=reddest[-1], k_max=k_max)

    def load(self, indices: Array) -> list[Forest]:
        """Forests with δ = 0."""
        return [self._forest(int(index)) for index in indices]

    def continuum(self, index: int) -> Continuum:
        """That of one quasar. The noisy forests are those of faint quasars, or of shallow patches."""
        recipe = self.recipe
        faintness = generator(self._seed, Stream.SPECTROGRAPH, index).standard_normal()
        return Continuum.draw(
            generator(self._seed, Stream.CONTINUUM, index),
            z=float(self._z_true[index]),
            amplitude=np.exp(-recipe.noise_spread * faintness),
            diversity=recipe.continuum_diversity,
            line_shift=recipe.line_shift,
        )

    def _forest(self, index: int) -> Forest:
        recipe, random = self.recipe, generator(self._seed, Stream.SPECTROGRAPH, index)
        wavelength = recipe.wavelength(self._z[index])
        rms = (
            recipe.noise * self._noise_factor[index] * np.exp(recipe.noise_spread * random.standard_normal())
        )
        noise = (rms * (1 + np.exp((recipe.blue_limit - wavelength) / 100))) ** 2
        sigma = random.uniform(recipe.resolution[0], recipe.resolution[1])
        side = random.choice((-1, 1))
        matrix = (
            _matrix(wavelength, sigma, wing=side * recipe.asymmetry) if recipe.resolution_matrix else None
        )
        if recipe.has_continua:
            sigma, matrix = float(np.mean(recipe.resolution)), recipe.shared_matrix(wavelength)
            expected = self.continuum(index).expected_flux(wavelength)
            noise *= (np.median(expected) / expected) ** 2
        if recipe.masked:
            noise[_mask(wavelength, recipe.masked, random)] = np.inf
        return Forest(
            id=index + 1,
            ra=float(self._ra[index]),
            dec=float(self._dec[index]),
            z_quasar=float(self._z[index]),
            wavelength=wavelength,
            delta=np.zeros(len(wavelength)),
            noise=noise,
            resolution=sigma,
            resolution_includes_pixel=recipe.linear,
            resolution_matrix=matrix,
            continuum_order=recipe.continuum_order,
        )


def _unclustered_quasars(recipe: Recipe, seed: int) -> tuple[Array, Array]:
    """Unit vectors (n, 3) spread evenly over each patch, and redshifts (n,)."""
    area, turn, quantile = generator(seed, Stream.QUASARS).random((3, recipe.forests))
    vectors = recipe.scatter(area, turn)
    footprint, random = recipe.footprint(seed), generator(seed, Stream.FOOTPRINT, 1)
    unplaced = np.arange(recipe.forests)
    while len(unplaced):
        unplaced = unplaced[random.random(len(unplaced)) >= footprint.completeness(vectors[unplaced])]
        vectors[unplaced] = recipe.scatter(*random.random((2, len(unplaced))))

    low, high = recipe.z_quasar
    below_highest = gammainc(_Z_SHAPE, (high - low) / _Z_SCALE)
    return vectors, low + _Z_SCALE * gammaincinv(_Z_SHAPE, quantile * below_highest)


def _mask(wavelength: Array, fraction: float, random: np.random.Generator) -> Array:
    """Half of the loss is single pixels, and half gaps a quarter of a forest long, as around absorbers."""
    n = len(wavelength)
    masked = random.random(n) < fraction / 2
    if random.random() < 2 * fraction:
        start = random.integers(n - n // 4)
        masked[start : start + n // 4] = True
    return masked | (np.abs(wavelength[:, None] - SKY_LINES) < 1.5).any(axis=1)


def _matrix(wavelength: Array, sigma: float, wing: float) -> Array:
    """(pixels, 11) kernels of unit sum: a Gaussian, and a share |wing| in a copy 1.5 pixels to one side."""
    width_over_sigma = (SPEED_OF_LIGHT * np.gradient(wavelength) / wavelength / sigma)[:, None]
    core = np.exp(-0.5 * (width_over_sigma * _MATRIX_OFFSETS) ** 2)
    side = np.exp(-0.5 * (width_over_sigma * (_MATRIX_OFFSETS - 1.5 * np.sign(wing))) ** 2)
    kernels = (1 - abs(wing)) * core + abs(wing) * side
    return kernels / kernels.sum(axis=1, keepdims=True)
