"""What only some models can do. A model has an ability by inheriting its class."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Bool

from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Scalar, Tree, Vector


class Checks(Updater):
    """Refuses a run that cannot work, and reports one that failed. None of this is compiled.

    Every method is optional. To check observations, override `Updater.prepare`.
    """

    def check_labels(self, observations: Tree) -> None:
        """Look at a run's observations as they were given, before any labels are dropped."""

    def resumed(self, state: Tree) -> Tree:
        """A state to continue from, with whatever a file of an earlier format could not hold."""
        return state

    def check_length(self, state: Tree, steps: Steps) -> None:
        """Refuse a run that is too long for the model. `state` is None at a fresh start."""

    @property
    def checked_outputs(self) -> tuple[str, ...]:
        """The outputs that `check_result` reads, which every run keeps."""
        return ()

    def check_result(self, trace: Tree) -> None:
        """Raise an error for what went wrong in a finished run."""


class FastForm(Updater):
    """Has a form of its state that steps faster, but is exact on some observations only."""

    @abc.abstractmethod
    def shortcut(self, state: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
        """The fast form of `state`, and whether it is exact on all of `observations`."""

    @abc.abstractmethod
    def restore(self, state: Tree) -> Tree:
        """The usual form of a state that is in either form."""


class Associative(Updater):
    """Can find all its states at once, because its steps compose in any grouping."""

    @property
    @abc.abstractmethod
    def composed_size(self) -> int:
        """The side of the matrices that stand for steps."""

    @abc.abstractmethod
    def all_states(
        self,
        state: Tree,
        observations: Tree,
        real: Bool[Array, " steps"],
        observed: Bool[Array, " steps"],
    ) -> Tree:
        """The state before each step, stacked."""

    @abc.abstractmethod
    def agree(self, first: Tree, second: Tree) -> Flag:
        """True if two stacks of states differ by no more than rounding."""


class InPlace(Updater):
    """Masks its own steps, because its state is too large to copy.

    It defines `advance`, from which `step` and `skip` follow.
    """

    @property
    def in_place(self) -> bool:
        """True if a batch should run its sequences in turn, since `jax.vmap` would copy states."""
        return True

    @abc.abstractmethod
    def advance(
        self, state: Tree, observation: Tree, real: Flag, observed: Flag
    ) -> tuple[Tree, Output]:
        """One step, or a skip if not `observed`. If not `real`, the state stays as it was."""

    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return self.advance(state, observation, jnp.ones((), bool), jnp.ones((), bool))

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return self.advance(state, observation, jnp.ones((), bool), jnp.zeros((), bool))


class KnowsWorld(Updater):
    """Knows where its observations come from, so that `simulate` and `audit` need not be told."""

    @abc.abstractmethod
    def environment(self) -> tuple[Tree, Scalar | float]:
        """The `World`, and its hazard."""

    def log_terms(
        self, belief: Vector, started: Flag, observation: Tree
    ) -> tuple[Vector, Vector] | None:
        """The log prior that a log belief leads to, and the log likelihood of `observation`."""
        return None


class EstimatesNumber(Updater):
    """Says what its belief means as an estimate of a number, such as an arm's mean outcome."""

    def state_values(self) -> Vector | None:
        """The number for which each state of a categorical belief stands."""
        return None

    def share_of_doubt(self, state: Tree) -> Scalar | float:
        """The share of the belief's variance that is doubt about the mean, and not noise."""
        return 1.0


def environment_of(model: Updater) -> tuple[Tree, Scalar | float]:
    return model.environment() if isinstance(model, KnowsWorld) else (None, 0.0)


def runs_in_turn(model: Updater) -> bool:
    return isinstance(model, InPlace) and model.in_place
