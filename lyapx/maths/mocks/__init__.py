"""Synthetic surveys with a known power spectrum."""

from lyapx.maths.mocks.gas import Gas
from lyapx.maths.mocks.quasars import mock_with_tracers
from lyapx.maths.mocks.recipe import BOSS, DESI, InventedSurvey, Recipe
from lyapx.maths.mocks.survey import mock_forests

__all__ = ["BOSS", "DESI", "Gas", "InventedSurvey", "Recipe", "mock_forests", "mock_with_tracers"]
