"""An updater over a world, as a forecaster of symbols."""

from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Tree
from bayes_cortex.models.adapters._adapter import Adapter
from bayes_cortex.models.updating._filter import FilterState, WorldFilter


class Forecasting(Adapter):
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

    def _prepare(self, observations: Tree, steps: Steps) -> Tree:
        return self._wrapped._prepare(observations, steps)

    def _environment(self) -> tuple[Tree, Tree]:
        return self._wrapped._environment()

    def _shortcut(self, state: FilterState, observations: Tree) -> tuple[FilterState, Flag] | None:
        return self._wrapped._shortcut(state, observations)

    def _restore(self, state: FilterState) -> FilterState:
        return self._wrapped._restore(state)
