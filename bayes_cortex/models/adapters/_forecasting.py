"""An updater over a world, as a forecaster of symbols."""

from bayes_cortex.core._abilities import KnowsWorld
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Tree
from bayes_cortex.models.adapters._adapter import Adapter
from bayes_cortex.models.updating._filter import FilterState, WorldFilter


class Forecasting(Adapter, KnowsWorld):
    """Its belief is over the next symbol, where the inner model's is over the world's states."""

    _wrapped: WorldFilter

    def step(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        state, output = self._wrapped.step(state, observation)
        return state, Output(self.peek(state), output.surprise)

    def skip(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        state, output = self._wrapped.skip(state, observation)
        return state, Output(self.peek(state), output.surprise)

    def peek(self, state: FilterState) -> Categorical:
        return self._wrapped._forecast(state)

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        return self._wrapped.prepare(observations, steps)

    def environment(self) -> tuple[Tree, Tree]:
        return self._wrapped.environment()

    def shortcut(self, state: FilterState, observations: Tree) -> tuple[FilterState, Flag] | None:
        return self._wrapped.shortcut(state, observations)
