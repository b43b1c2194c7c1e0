"""What a fit, the config and the manual know of a parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.units import Array


@dataclass(frozen=True)
class Parameter:
    """One number that can be fitted.

    Attributes:
        bounds: The range outside which it makes no sense, or that of the preset's flat prior.
        prior: The mean and σ of the preset's Gaussian prior.
        largest_error: An error above this spans every plausible value.
        latex: Its symbol, without dollar signs. Empty if it has none.
        start: Where a fit starts if the value is zero, for a parameter that has no slope there.
    """

    value: float
    meaning: str = ""
    unit: str = "1"
    bounds: tuple[float, float] = (-inf, inf)
    prior: tuple[float, float] | None = None
    largest_error: float = inf
    latex: str = ""
    start: float | None = None


@dataclass(frozen=True)
class ByRedshift:
    """A number at each z node of the bands. Those of `name` are the parameters name_0, name_1 and so on.

    Attributes:
        common: The value at the nodes that have none of their own. None if all must have one.
        own: Pairs of a node's index and its value.
    """

    common: float | None = 0.0
    own: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, values: float | Sequence[float] | Array) -> "ByRedshift":
        """From one value for all the nodes, or from one for each."""
        numbers = np.ravel(values).astype(float).tolist()
        return cls(numbers[0]) if len(numbers) == 1 else cls(None, tuple(enumerate(numbers)))

    def __bool__(self) -> bool:
        return bool(self.common) or any(value for _, value in self.own)

    def with_node(self, index: int, value: float) -> "ByRedshift":
        """A copy with another value at one node."""
        return ByRedshift(self.common, tuple(sorted((dict(self.own) | {index: value}).items())))

    def at_nodes(self, n_z: int, name: str) -> Array:
        """(n_z,) the values. `name` is for the message if there are too few or too many."""
        own = dict(self.own)
        if own and (max(own) >= n_z or (self.common is None and len(own) < n_z)):
            raise LyapxError(
                f"{name} has values up to {name}_{max(own)}, but the bands have {n_z} nodes in z. "
                "Give one value for all of them, or one for each"
            )
        return np.array([own.get(index, self.common) for index in range(n_z)])


def parameter(default: float | ByRedshift | None, meaning: str, **facts: Any) -> Any:
    """Declare a field of a Term as a parameter, and as a key of [model]. `facts` are fields of Parameter.

    A default of None stands for `auto`: a value that follows from the other parameters.
    """
    return field(default=default, metadata={"parameter": Parameter(0.0, meaning, **facts)})


def setting(default: str | float | None, meaning: str, choices: Sequence[str] = ()) -> Any:
    """Declare a field of a Term as a key of [model] that cannot be fitted: a choice, or a positive number."""
    return field(default=default, metadata={"meaning": meaning, "choices": tuple(choices)})
