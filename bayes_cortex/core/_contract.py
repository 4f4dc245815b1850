"""The contract between a model and everything that runs, fits or compares it."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._parameters import Checked
from bayes_cortex.core._protocols import Checks
from bayes_cortex.core._types import Flag, Key, Tree


class Output(eqx.Module):
    """What one step yields. A model adds fields by subclassing.

    Attributes:
        belief: The belief after the observation.
        surprise: -log P(observation | past), in nats.
    """

    belief: Categorical | Gaussian
    surprise: Float[Array, "*steps"]


class Updater(Checked):
    """A model that updates a belief, one observation at a time.

    It is an immutable pytree whose continuous parameters are leaves. Whatever changes online is in
    the state. Subclasses define `init` and `step`; `skip` and `peek` are optional.
    `bc.check_updater` tests a subclass against this contract.
    """

    @abc.abstractmethod
    def init(self, key: Key) -> Tree:
        """Return the state before the first observation."""

    @abc.abstractmethod
    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        """Take in one observation. Values are not checked here, as this runs under `jax.jit`."""

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        """Let one step pass without evidence. Of `observation`, only an action may be read."""
        raise checks.InputError(
            f"{type(self).__name__} cannot take unobserved steps: define its skip method, "
            "or leave those steps out with mask="
        )

    def peek(self, state: Tree) -> Categorical | Gaussian | None:
        """Return the belief that `state` holds, to be reported at padded steps."""
        return None

    _prepare = Checks._prepare  # A subclass that checks its observations may call on this.


class LargeUpdater(Updater):
    """A model that steps `InPlace`. All three kinds of step follow from its `_advance`."""

    _in_place: ClassVar[bool] = True

    @abc.abstractmethod
    def _advance(
        self, state: Tree, observation: Tree, real: Flag, observed: Flag
    ) -> tuple[Tree, Output]:
        """One step. Where it is not `real`, the state must come back as it was."""

    def _masked_step(
        self, state: Tree, observation: Tree, real: Flag, observed: Flag
    ) -> tuple[Tree, Output]:
        return self._advance(state, observation, jnp.asarray(real), jnp.asarray(observed))

    def step(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return self._advance(state, observation, jnp.ones((), bool), jnp.ones((), bool))

    def skip(self, state: Tree, observation: Tree) -> tuple[Tree, Output]:
        return self._advance(state, observation, jnp.ones((), bool), jnp.zeros((), bool))
