"""Mocks that differ only in their gas, so that their differences have little sampling noise."""

from copy import copy

import numpy as np

from lyapx.maths.mocks.hcds import joined
from lyapx.maths.mocks.quasars import Population, QuasarMock
from lyapx.maths.mocks.survey import Tile


def whole(mock):
    """All the forests of a mock, by ID, and their catalogue of absorbers."""
    shells = np.concatenate([mock.shells(block) for block in mock.blocks], axis=1)
    tiles = [mock.tile(members, shells[..., members]) for members in mock.tiles]
    forests = sorted((forest for tile in tiles for forest in tile.forests), key=lambda forest: forest.id)
    return Tile(forests=forests, absorbers=joined([tile.absorbers for tile in tiles]))


def on_the_same_quasars(recipe, gases, *, tracers_per_forest, seed):
    """The tracers of the last gas, and each gas's `whole` in front of them. All must have one `field`."""
    population = Population(recipe, gases[-1], tracers_per_forest=tracers_per_forest, seed=seed)
    drawn = [population.draw(block) for block in population.blocks]
    variants = []
    for gas in gases:
        same = copy(population)
        same.truth = gas
        mock = QuasarMock(same, drawn, continuum_error=0)
        variants.append(whole(mock))
    return mock.tracers, variants


def no_model(points):
    """A ξ of zero, for pair counts that are compared only with one another."""
    return np.zeros(len(points))
