"""Learners of numbers in any unit, from learners of symbols and of numbers near 1."""

import jax.numpy as jnp

from bayes_cortex.core._beliefs import Categorical, Gaussian, categorical, with_mean
from bayes_cortex.core._contract import Output, Traits
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Scalar, Tree, Vector
from bayes_cortex.models.adapters._adapter import Adapter, passed_on, shortcut_of
from bayes_cortex.models.updating._gaussian import Measurement, checked_numbers


class _OfNumbers(Adapter):
    _low: Scalar
    _unit: Scalar

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        return checked_numbers(observations, steps).value


class Binned(_OfNumbers):
    """A learner of symbols, each of which is a bin of width `unit`. The first is centred on `low`.

    A bin's probability is spread evenly over it. An outer bin puts half of its own in an
    exponential tail, so that every number has a density.
    """

    def state_values(self) -> Vector:
        return self._low + self._unit * jnp.arange(self.symbols, dtype=self._unit.dtype)

    def _bin(self, observation: Tree) -> tuple[Scalar, Scalar]:
        """Its place among the bins, and the nearest one."""
        place = (observation - self._low) / self._unit
        return place, jnp.clip(jnp.round(place), 0, self.symbols - 1)

    def shortcut(self, state: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
        return shortcut_of(self._wrapped, state, self._bin(observations)[1].astype(jnp.int32))

    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        (place, nearest), last = self._bin(observation), self.symbols - 1
        state, output = self._wrapped.step(state, nearest.astype(jnp.int32))
        beyond = jnp.maximum(abs(place - nearest) - 0.5, 0)
        width = jnp.where((nearest == 0) | (nearest == last), 2, 1) * self._unit
        return state, passed_on(output, self.peek(state), output.surprise + jnp.log(width) + beyond)

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        state, output = self._wrapped.skip(state, jnp.zeros((), jnp.int32))
        return state, passed_on(output, self.peek(state), output.surprise)

    def peek(self, state: Tree) -> Categorical:
        belief = self._wrapped.peek(state)
        assert isinstance(belief, Categorical)
        if belief.mean is None:
            return categorical(belief._held, self.state_values())
        return with_mean(belief._held, self._low + self._unit * belief.mean)


class Rescaled(_OfNumbers):
    """A learner that sees (observation - low) / unit, so that its parameters have no unit."""

    @property
    def traits(self) -> Traits:
        return self._wrapped.traits

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        numbers = checked_numbers(observations, steps)
        return numbers if self.traits.reads_evidence else numbers.value

    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        if isinstance(observation, Measurement):
            value, noise = observation
            scaled: Tree = Measurement(
                (value - self._low) / self._unit, None if noise is None else noise / self._unit
            )
        else:
            scaled = (observation - self._low) / self._unit
        state, output = self._wrapped.step(state, scaled)
        return state, passed_on(output, self.peek(state), output.surprise + jnp.log(self._unit))

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        state, output = self._wrapped.skip(state, jnp.zeros_like(self._unit))
        return state, passed_on(output, self.peek(state), output.surprise)

    def peek(self, state: Tree) -> Gaussian:
        belief = self._wrapped.peek(state)
        assert isinstance(belief, Gaussian)
        return Gaussian(self._low + self._unit * belief.mean, self._unit**2 * belief.cov)
