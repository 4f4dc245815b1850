"""The twin of a sequence memory: exact Bayesian prediction of the next symbol."""

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Tree
from bayes_cortex.models.updating._bayes import Bayes
from bayes_cortex.models.updating._filter import FilterState
from bayes_cortex.models.updating._world import World


class Predictor(Updater):
    """Filters a world exactly, as `Bayes` does, but its belief is over the *next* symbol."""

    filter: Bayes

    def __init__(self, world: World) -> None:
        self.filter = Bayes(world)
        if world.emission is None or world.actions:
            raise checks.InputError(
                "a Predictor needs a world with an emission and without actions"
            )

    def init(self, key: Key) -> FilterState:
        return self.filter.init(key)

    def step(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        state, output = self.filter.step(state, observation)
        return state, Output(self.peek(state), output.surprise)

    def skip(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        state, output = self.filter.skip(state, observation)
        return state, Output(self.peek(state), output.surprise)

    def peek(self, state: FilterState) -> Categorical:
        return self.filter._forecast(state)

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        return self.filter.prepare(observations, steps)
