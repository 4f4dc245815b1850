"""Parameters that follow a formula, on their unconstrained scale."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import Leaf
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Tree
from bayes_cortex.models.adapters._adapter import Adapter
from bayes_cortex.study._formulas import Coding, matrix_of
from bayes_cortex.study._trials import Trials

_RANGES = {"real": (-math.inf, math.inf), "unit_interval": (0.0, 1.0), "correlation": (-1.0, 1.0)}
# Of a coefficient's default prior, for a change of one `size` in its term.
COEFFICIENT_SD = 1.5


class Design(eqx.Module):
    """One parameter's formula on a study.

    Attributes:
        matrix: It has an axis for the steps only if a term changes within a block.
        names: Of the coefficients, such as "gamma:age".
        sizes: A usual change in each term: 1 for a level, and else its standard deviation.
        ends: The parameter's range, which decides its unconstrained scale.
    """

    matrix: Float[Array, "blocks *steps terms"]
    coding: Coding = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[float, ...] = eqx.field(static=True)
    ends: tuple[float, float] = eqx.field(static=True)

    @property
    def by_trial(self) -> bool:
        return self.matrix.ndim == 3

    @property
    def leaves(self) -> dict[str, Leaf]:
        zero = jnp.zeros((), self.matrix.dtype)
        return {
            name: Leaf(zero, "real", True, (0.0, COEFFICIENT_SD / size))
            for name, size in zip(self.names, self.sizes, strict=True)
        }

    def with_terms(self, places: list[int]) -> "Design":
        names, sizes = (tuple(x[i] for i in places) for x in (self.names, self.sizes))
        matrix = self.matrix[..., np.array(places, int)]
        return dataclasses.replace(self, matrix=matrix, names=names, sizes=sizes)  # type: ignore[arg-type]

    def moved(self, value: Array, coefficients: Mapping[str, Array]) -> Float[Array, "blocks ..."]:
        """`value` and each coefficient are one number, or one for each block."""

        def wide(x: Array) -> Array:
            return x[..., None] if self.by_trial else x

        shift = jnp.zeros(self.matrix.shape[:-1], value.dtype)
        for place, name in enumerate(self.names):
            shift += wide(coefficients.get(name, jnp.zeros(()))) * self.matrix[..., place]
        (low, high), value = self.ends, wide(value)
        if math.isinf(high):
            return value + shift if math.isinf(low) else low + (value - low) * jnp.exp(shift)
        if math.isinf(low):
            return high - (high - value) * jnp.exp(shift)
        up, down = (value - low) * jax.nn.sigmoid(shift), (high - value) * jax.nn.sigmoid(-shift)
        return low + (high - low) * up / (up + down)


def usual_change(term: Float[np.ndarray, " rows"]) -> float:
    return 1.0 if np.isin(term, (0, 1)).all() else float(term.std()) or 1.0


def design_of(trials: Trials, coding: Coding, leaf: Leaf) -> Design:
    if leaf.value.ndim:
        raise checks.InputError(
            f"'{coding}' needs a parameter that is one number, and in no other formula or by="
        )
    terms, rows = matrix_of(trials, coding)
    sizes = tuple(map(usual_change, rows.T))
    matrix = trials._by_block(rows)
    matrix = matrix[:, 0] if (matrix == matrix[:, :1]).all() else matrix
    names = tuple(f"{coding.parameter}:{term}" for term in terms)
    return Design(
        jnp.asarray(matrix, float), coding, names, sizes, _RANGES.get(leaf.support, (0.0, math.inf))
    )


class Schedule(NamedTuple):
    """The usual observations, with the values of some parameters at each step."""

    observations: Tree
    values: dict[str, Array]


class Scheduled(Adapter):
    """A model that observes a `Schedule`."""

    def __init__(self, model: Updater) -> None:
        self._wrapped = model

    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return _parameters.replace(self._wrapped, observation.values).step(
            state, observation.observations
        )

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return _parameters.replace(self._wrapped, observation.values).skip(
            state, observation.observations
        )

    def peek(self, state: Tree) -> Any:
        return self._wrapped.peek(state)

    def _prepare(self, observations: Tree, steps: Steps) -> Tree:
        return observations
