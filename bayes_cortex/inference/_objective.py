"""A function to minimise, with a value and a gradient for each row."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bayes_cortex.engine._threads import threads

Points = Float[np.ndarray, "rows size"]
Matrices = Float[np.ndarray, "rows size size"]
Evaluation = tuple[Float[np.ndarray, " rows"], Points]


class Objective(NamedTuple):
    """A sum of functions of the points, whose results stay on the device until they are read.

    Attributes:
        most: How many evaluations may run side by side. None is one for each core.
    """

    terms: tuple[Callable[[Any], tuple[Any, Any]], ...]
    most: int | None = None

    def plus(self, other: "Objective") -> "Objective":
        return Objective(self.terms + other.terms, self.most or other.most)

    def parts(self, points: Any) -> list[tuple[Any, Any]]:
        return [term(points) for term in self.terms]

    def at_each(self, many: Iterable[Points]) -> Evaluation:
        """The values and the gradients, stacked, in float64, after one read."""
        with threads(self.most) as parallel:
            found = jax.device_get(parallel(self.parts, list(map(as_floats, many))))
        values, gradients = (
            np.array([sum(np.asarray(x[at], float) for x in parts) for parts in found])
            for at in range(2)
        )
        return values, gradients

    def __call__(self, points: Points) -> Evaluation:
        values, gradients = self.at_each([points])
        return values[0], gradients[0]


def on_host(function: Callable[[Points], Evaluation]) -> Objective:
    return Objective((lambda points: function(np.asarray(points, float)),), 1)


def as_floats(points: Points) -> Any:
    """A compiled call takes a NumPy array faster than `jnp.asarray` does."""
    return np.asarray(points, jax.dtypes.canonicalize_dtype(float))
