"""What the loop is given: an agent with parameters for each block, and a script of trials."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bayes_cortex.agent._trial import Trial
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._types import Key, Tree
from bayes_cortex.engine._members import Part

Terms = Mapping[str, Float[Array, "... terms"]]


class Trend(eqx.Module):
    """A parameter whose unconstrained form is linear in the terms of a formula.

    Attributes:
        name: Of those terms in a script.
        ends: The parameter's range, which decides its unconstrained scale.
    """

    value: Float[Array, "*blocks"]
    coefficients: Float[Array, "*blocks terms"]
    name: str = eqx.field(static=True)
    ends: tuple[float, float] = eqx.field(static=True)

    def at(self, terms: Float[Array, "*blocks terms"]) -> Float[Array, "*blocks"]:
        shift, value, (low, high) = (self.coefficients * terms).sum(axis=-1), self.value, self.ends
        if math.isinf(high):
            return value + shift if math.isinf(low) else low + (value - low) * jnp.exp(shift)
        if math.isinf(low):
            return high - (high - value) * jnp.exp(shift)
        up, down = (value - low) * jax.nn.sigmoid(shift), (high - value) * jax.nn.sigmoid(-shift)
        return low + (high - low) * up / (up + down)


def values_at(part: Part, terms: Terms | None = None) -> dict[str, Float[Array, "..."]]:
    """Its own parameters at a trial with these terms, or before the first."""

    def now(trend: Trend) -> Array:
        return trend.value if terms is None else trend.at(terms[trend.name])

    return {name: now(x) if isinstance(x, Trend) else x for name, x in part.own.items()}


def at_trial(part: Part, terms: Terms | None = None) -> Any:
    """One block's learner or response."""
    return replace(part.module, values_at(part, terms))


def has_trends(part: Part) -> bool:
    return any(isinstance(x, Trend) for x in part.own.values())


class Agent(eqx.Module):
    """A learner that responds.

    Attributes:
        learner: With `response`, a module and those of its parameters that differ between blocks.
        columns: Those that the response owns, in the order in which they are given.
        responds_first: Whether a response comes before its trial's observation.
    """

    learner: Part
    response: Part
    columns: tuple[str, ...] = eqx.field(static=True)
    responds_first: bool = eqx.field(static=True)

    @property
    def rows(self) -> Tree:
        """All that has a row for each block."""
        return self.learner.own, self.response.own

    def with_rows(self, rows: Tree) -> Self:
        learner, response = self.learner._replace(own=rows[0]), self.response._replace(own=rows[1])
        return dataclasses.replace(self, learner=learner, response=response)


class Script(NamedTuple):
    """Trials as [blocks, steps, ...]. Steps after a block's end are played too, and mean nothing.

    Attributes:
        observation: What the learner's `step` takes.
        observed: False where time passes without evidence. None stands for all true.
        terms: Of the formulas that change within a block.
        scored: The responses to score, if they are not those that the agent is to remember.
        key: For drawing.
        summed: If given, a block's result is the sum over these trials.
    """

    trial: Trial
    observation: Tree
    observed: Bool[Array, "blocks steps"] | None
    terms: Terms
    scored: Trial | None = None
    key: Key | None = None
    summed: Bool[Array, "blocks steps"] | None = None
