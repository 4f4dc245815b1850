"""The exact filter."""

from typing import Any

from jaxtyping import Array, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Associative
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, read
from bayes_cortex.core._types import Flag, Index, Numbers, Scalar, Tree
from bayes_cortex.models.updating import _composed, _hindsight
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._filter import Conditioned, FilterState, WorldFilter
from bayes_cortex.models.updating._world import World


class Bayes(WorldFilter, Associative):
    """Exact Bayesian filtering: the ideal observer of `world`.

    Evidence that is impossible gives infinite surprise and leaves the predicted belief as it is.

    Args:
        world: What the observer knows.
        hazard: The chance, between two steps, that the state is drawn afresh from the prior.
    """

    hazard: Scalar = parameter("unit_interval", free=True)

    def __init__(self, world: World, hazard: Numbers = 0.0) -> None:
        self.world = world
        self.hazard = checks.floats("hazard", hazard, 0)

    def _hazard(self) -> Scalar:
        return self.hazard

    def _combine(self, terms: Conditioned[Any], time: Index) -> tuple[Any, dict[str, Any]]:
        return terms.posterior, {}

    @property
    def composed_size(self) -> int:
        return self.world.states

    def all_states(self, *run: Tree) -> FilterState:
        return _composed.all_states(self, *run)

    def agree(self, first: FilterState, second: FilterState) -> Flag:
        return _composed.agree(first, second)

    def smooth(
        self, observations: Tree, *, mask: Numbers = None, observed: Numbers = None
    ) -> Categorical:
        """Return P(state at each step | all observations). Arguments are as in `run`.

        As in the filter, an observation that is impossible after the earlier ones is passed over.
        """
        return _hindsight.smooth(self, *self._sequence(observations, mask, observed))

    def most_probable_path(
        self, observations: Tree, *, mask: Numbers = None, observed: Numbers = None
    ) -> Int[Array, " steps"]:
        """Return the jointly most probable sequence of states (Viterbi). See also `smooth`."""
        return _hindsight.most_probable_path(self, *self._sequence(observations, mask, observed))

    def _sequence(
        self, observations: Tree, mask: Numbers, observed: Numbers
    ) -> tuple[Evidence, Steps]:
        self.check_labels(observations)
        observations, steps = read(observations, 1, mask, observed)
        return self.prepare(observations, steps), steps
