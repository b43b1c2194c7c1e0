"""Mocks whose quasars trace the field, with forests in front of those same quasars.

A population of uniform mean density fills the survey and a border around it, so that the forests' statistics
are the same everywhere. The catalogue is a random part of it, with the recipe's distribution of redshifts.
`tracer_power` explains how the spectra come out right, and defines g, A and H.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import healpy
import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.forest import Forest
from lyapx.maths.mocks.gas import Gas
from lyapx.maths.mocks.harmonics import harmonics_for
from lyapx.maths.mocks.large_scales import (
    REDSHIFT_NODES,
    ShellBlock,
    ShellField,
    fade,
    large_scale_shells,
    long_waves,
)
from lyapx.maths.mocks.profiles import Points, Profiles, profile_reach
from lyapx.maths.mocks.recipe import InventedSurvey, Recipe
from lyapx.maths.mocks.sight_lines import (
    MARGIN,
    SightLines,
    Stream,
    chebyshev_nodes,
    generator,
    polynomial_weights,
)
from lyapx.maths.mocks.survey import MockSurvey
from lyapx.maths.mocks.tracer_power import TracerPower
from lyapx.maths.theory.base import Theory
from lyapx.maths.tracers import Tracers
from lyapx.maths.units import Array, redshift_of_velocity, velocity_of_redshift, velocity_of_wavelength

_NARROWEST_Z_RANGE = 0.05
_MOST_QUASARS = 5e7
# Quasars are proposed in HEALPix cells across which g has at most this rms, at a density that is too low
# only where g exceeds the centre's by this many times that rms.
_CELL_RMS, _HEADROOM = 0.6, 3.0
_FINEST_NSIDE = 2**29
_CELLS_AT_ONCE = 2**24  # cells × shells in a block of work


class Population:
    """Draws all quasars, in independent `blocks` of shells.

    Attributes:
        power: The spectra.
        n_tracers: The size of the catalogue.
        lines: The range of v that the quasars fill. Its vectors are the centres of cells that they fill.
        smooth_field: g, on the shells in which they are drawn.
    """

    def __init__(self, recipe: Recipe, theory: Theory | Gas, *, tracers_per_forest: float, seed: int) -> None:
        self.recipe, self.seed, self.truth = recipe, seed, theory
        self.n_tracers = _catalogue_size(recipe, tracers_per_forest)
        pixels = velocity_of_wavelength(np.concatenate([recipe.wavelength(z) for z in recipe.z_quasar]))
        ends = np.r_[pixels, velocity_of_redshift(np.array(recipe.z_quasar))]
        self.footprint = recipe.footprint(seed)
        density = _mean_density(recipe, max(self.n_tracers, recipe.forests))
        density /= self.footprint.mean_completeness
        if isinstance(theory, Gas):
            theory = theory.for_quasars(
                InventedSurvey(recipe, seed, quasars=_end_quasars(recipe)).sight_lines
            )
        self.power = TracerPower(theory, density=density, v_range=(ends.min() - MARGIN, ends.max() + MARGIN))
        field, errors = self.power.field, self.power.errors

        angle_border, v_border = profile_reach(self.power)
        v_border = max(v_border, 8 * errors.tracer_dispersion + abs(errors.tracer_offset))
        self._nside = 64
        while field.rms_difference(healpy.max_pixrad(self._nside)) > _CELL_RMS:
            self._nside *= 2
        self._headroom = _HEADROOM * field.rms_difference(healpy.max_pixrad(self._nside))
        radius = min(recipe.radius + angle_border, np.pi)
        self._cells = healpy.query_disc(self._nside, recipe.axes[2], radius, inclusive=True, nest=True)
        self.lines = SightLines(
            vectors=np.transpose(healpy.pix2vec(self._nside, self._cells, nest=True)),
            v_first=ends.min() - v_border + MARGIN,
            v_last=ends.max() + v_border - MARGIN,
            k_max=0.0,
        )
        expected = density * self.lines.period * len(self._cells) * healpy.nside2pixarea(self._nside)
        if expected > _MOST_QUASARS:
            raise LyapxError(
                f"this mock needs {expected:.2g} quasars in and around the survey, which is too many. Lower "
                "the density or tracers_per_forest, or widen z_quasar"
            )

        self._harmonics = harmonics_for(self.lines.vectors, field.k_perp_max)
        self._nodes = chebyshev_nodes(
            self.lines.origin, self.lines.origin + self.lines.period, REDSHIFT_NODES
        )
        self._k_par, k_step = long_waves(self.lines, field.k_par_max)
        of_g, self._of_forest = self._amplitudes(k_step)
        shells = self.lines.origin + np.arange(field.shell_width / 2, self.lines.period, field.shell_width)
        self.smooth_field = self._on_shells(of_g, shells, np.ones(len(shells)))
        self.blocks = self.smooth_field.blocks(
            1, fewest=math.ceil(len(self._cells) * len(shells) / _CELLS_AT_ONCE)
        )

    def draw(self, block: ShellBlock) -> Points:
        """The quasars of one block."""
        numbers = range(block.shells.start, block.shells.stop)
        shells = zip(numbers, self.smooth_field.coefficients(block), strict=True)
        return Points.joined([self._draw_shell(number, coefficients) for number, coefficients in shells])

    def forest_field(self, vectors: Array) -> ShellField:
        """(A − H) g along some sight lines, on the shells of the large scales."""
        shells = large_scale_shells(self.lines)
        field = self._on_shells(self._of_forest, shells, fade(self.lines, shells))
        field.harmonics = self._harmonics.at(vectors)
        return field

    def _draw_shell(self, number: int, coefficients: Array) -> Points:
        """Poisson points of density n exp(g − ⟨g²⟩/2): too many in each cell, then thinned by the exact g."""
        random = generator(self.seed, Stream.POPULATION, number)
        field, middle = self.power.field, self.smooth_field.shells[number]
        variance = np.interp(middle, field.velocity, field.variance)
        mean_count = self.power.density * field.shell_width * healpy.nside2pixarea(self._nside)
        ceiling = self._harmonics.synthesise(coefficients)[0] + self._headroom
        counts = random.poisson(mean_count * np.exp(ceiling - variance / 2))
        cell = np.repeat(np.arange(len(counts)), counts)
        if len(cell) == 0:
            return Points(vectors=np.zeros((0, 3)), velocity=np.zeros(0))

        n_within = (_FINEST_NSIDE // self._nside) ** 2
        fine_cell = self._cells[cell] * n_within + random.integers(n_within, size=len(cell))
        vectors = np.transpose(healpy.pix2vec(_FINEST_NSIDE, fine_cell, nest=True))
        g = self._harmonics.at(vectors).synthesise(coefficients)[0]
        vectors = vectors[random.random(len(cell)) < np.exp(g - ceiling[cell])]
        velocity = middle + field.shell_width * random.uniform(-0.5, 0.5, len(vectors))
        return Points(vectors=vectors, velocity=velocity)

    def _amplitudes(self, k_step: float) -> tuple[Array, Array]:
        """(rings, z nodes, k) the amplitudes of g on the shells, and of (A − H) g."""
        k_perp = np.array([self._harmonics.k_perp[ring].mean() for ring in self._harmonics.rings])
        z = redshift_of_velocity(self._nodes)[:, None]
        of_g, linear, in_profiles = self.power.amplitudes(z, k_perp[:, None, None], self._k_par)
        of_forest = self._at_mean_redshift(linear, of_g) - in_profiles
        of_g = of_g / self.power.field.shell_window(self._k_par)
        norm = np.sqrt(k_step / np.pi)
        return (norm * of_g).astype(np.float32), (norm * of_forest).astype(np.complex64)

    def _at_mean_redshift(self, a: Array, b: Array) -> Array:
        """The amplitude a with the small phase that makes its cross-power with b that of the pair's mean v.

        Fields that evolve differently share a(v) b(v′) = ab + (a′b − ab′) Δv/2, and Δv is i ∂/∂k∥.
        """
        step = 100.0  # km/s
        above, below = (polynomial_weights(self._nodes, self._nodes + shift) for shift in (step, -step))
        slope = (above - below) / (2 * step)
        odd_part = np.gradient((slope @ a) * b - a * (slope @ b), self._k_par, axis=-1) / 2
        has_power = b > 1e-3 * b.max(axis=(0, 2), keepdims=True)
        return a - 1j * np.divide(odd_part, b, out=np.zeros_like(odd_part), where=has_power)

    def _on_shells(self, amplitudes: Array, shells: Array, taper: Array) -> ShellField:
        return ShellField(
            harmonics=self._harmonics,
            shells=shells,
            k_par=self._k_par,
            weights=polynomial_weights(self._nodes, shells) * taper[:, None],
            amplitudes=list(amplitudes),
            seed=self.seed,
            stream=Stream.TRACED_FIELD,
        )


class QuasarMock(MockSurvey):
    """The forests and the catalogue `tracers`, given the quasars that `population` drew for each block."""

    def __init__(self, population: Population, drawn: list[Points], *, continuum_error: float) -> None:
        recipe, seed = population.recipe, population.seed
        quasars = Points.joined(drawn)
        chosen, z = observe_quasars(population, quasars)
        colatitude, ra = healpy.vec2ang(quasars.vectors[chosen])
        observed = Tracers(ra=ra, dec=np.pi / 2 - colatitude, z=z, id=1 + np.arange(len(z)))
        self.tracers = observed.where(np.arange(population.n_tracers))

        first = chosen[: recipe.forests]
        hosts = Points(vectors=quasars.vectors[first], velocity=quasars.velocity[first])
        survey = InventedSurvey(
            recipe,
            seed,
            quasars=(hosts.vectors, z[: recipe.forests]),
            z_true=redshift_of_velocity(hosts.velocity),
        )
        lines = replace(population.lines, vectors=hosts.vectors, k_max=survey.sight_lines.k_max)
        survey.sight_lines = lines
        super().__init__(
            survey,
            population.truth,
            seed=seed,
            realisations=1,
            continuum_error=continuum_error,
            untraced=population.power.remainder,
        )
        self._traced = population.forest_field(hosts.vectors)
        self._profiles = Profiles(
            population.power, lines, quasars=quasars, hosts=hosts, growth=self.small_scales.growth
        )
        self._gas_reach = population.truth.shifts if isinstance(population.truth, Gas) else (0.0, 0.0)

    def _added_modes(self, indices: Array, blanks: list[Forest]) -> Array:
        v_ranges = np.array([forest.velocity[[0, -1]] for forest in blanks]) + self._gas_reach
        return self._profiles.coefficients(indices, v_ranges)[:, None]


class MockWithTracers(NamedTuple):
    """Forests, their tracers, and a `truth` with the `tracer_cross` and `tracer_auto` that they have."""

    forests: list[Forest]
    tracers: Tracers
    truth: TracerPower


def mock_with_tracers(
    recipe: Recipe,
    theory: Theory | Gas,
    *,
    tracers_per_forest: float = 1.5,
    seed: int = 1,
    continuum_error: float = 0.0,
) -> MockWithTracers:
    """A mock in memory. A quasar that has a forest shares its id, position and redshift with it."""
    population = Population(recipe, theory, tracers_per_forest=tracers_per_forest, seed=seed)
    drawn = [population.draw(block) for block in population.blocks]
    mock = QuasarMock(population, drawn, continuum_error=continuum_error)
    return MockWithTracers(forests=mock.all_forests(), tracers=mock.tracers, truth=population.power)


def _end_quasars(recipe: Recipe) -> tuple[Array, Array]:
    """Two quasars, whose forests reach the two ends of the survey's."""
    return recipe.axes[[2, 2]], np.array(recipe.z_quasar)


def _catalogue_size(recipe: Recipe, tracers_per_forest: float) -> int:
    low, high = recipe.z_quasar
    if high - low < _NARROWEST_Z_RANGE:
        raise LyapxError(
            f"with tracers, z_quasar must span at least {_NARROWEST_Z_RANGE}; got {low:g} to {high:g}"
        )
    if not 0.5 < tracers_per_forest * recipe.forests < np.inf:
        raise LyapxError(
            f"tracers_per_forest = {tracers_per_forest:g} gives {recipe.forests} forests no tracer"
        )
    return round(tracers_per_forest * recipe.forests)


def _mean_density(recipe: Recipe, n_wanted: int) -> float:
    """n per km/s per steradian: that of the catalogue at its peak, and enough never to run short."""
    low, high = velocity_of_redshift(np.array(recipe.z_quasar))
    abundance = recipe.abundance(redshift_of_velocity(np.linspace(low, high, 1000)))
    n_in_survey = max(n_wanted * abundance.max() / abundance.mean(), 2 * n_wanted + 50)
    return float(n_in_survey / ((high - low) * recipe.solid_angle))


def observe_quasars(population: Population, quasars: Points) -> tuple[Array, Array]:
    """The indices of the quasars that the survey finds, in a random order, and their measured redshifts."""
    recipe, errors = population.recipe, population.power.errors
    random = generator(population.seed, Stream.CATALOGUE)
    n = len(quasars.velocity)
    scatter = random.standard_normal(n)
    if errors.tracer_dispersion_form == "lorentzian":
        # The product of two unit Gaussians has the characteristic function 1/√(1 + k²).
        scatter *= random.standard_normal(n)
    z = redshift_of_velocity(quasars.velocity + errors.tracer_offset + errors.tracer_dispersion * scatter)

    in_footprint = quasars.vectors @ recipe.axes[2] >= np.cos(recipe.radius)
    in_range = (z > recipe.z_quasar[0]) & (z < recipe.z_quasar[1])
    completeness = population.footprint.completeness(quasars.vectors)
    inside = np.flatnonzero(in_footprint & in_range & (completeness > 0))
    n_wanted = max(population.n_tracers, recipe.forests)
    if len(inside) < n_wanted:
        raise LyapxError(
            f"this small survey fell in a void, with {len(inside)} of the {n_wanted} quasars that it needs. "
            "Widen z_quasar, or lower the density"
        )
    # The lowest ranks are a thinning in proportion to the abundance.
    rank = random.random(len(inside)) / (recipe.abundance(z[inside]) * completeness[inside])
    chosen = random.permutation(inside[np.argsort(rank)[:n_wanted]])
    return chosen, z[chosen]
