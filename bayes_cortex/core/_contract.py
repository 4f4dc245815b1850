"""The contract between a model and everything that runs, fits or compares it."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._parameters import Checked
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Tree


class Output(eqx.Module):
    """What one step yields. A model adds fields by subclassing.

    Attributes:
        belief: The belief after the observation.
        surprise: -log P(observation | past), in nats.
    """

    belief: Categorical | Gaussian
    surprise: Float[Array, "*steps"]


class Traits(NamedTuple):
    """Facts about a model.

    Attributes:
        reads_evidence: It takes a task's evidence, such as a noise for each trial, in place of the
            bare observation. A model that knows its world always does.
        no_forecast: Why exp(-surprise) does not sum to 1 over the observations, if it does not.
            Then `response="evidence"` is refused.
        float64: It computes in float64, which is turned on for it.
    """

    reads_evidence: bool = False
    no_forecast: str | None = None
    float64: bool = False


class Updater(Checked):
    """A model that updates a belief, one observation at a time.

    It is an immutable pytree whose continuous parameters are leaves. Whatever changes online is in
    the state. Subclasses define `init` and `step`; the rest is optional.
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
            f"{type(self).__name__} cannot take unobserved steps: define its method "
            "skip(state, observation), or leave those steps out"
        )

    def peek(self, state: Tree) -> Categorical | Gaussian | None:
        """Return the belief that `state` holds, to be reported at padded steps."""
        return None

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        """Check a run's observations, and return them as `step` takes them.

        The arrays begin with `steps.shape`, and are tracers if the caller is under `jax.jit`.
        """

        def checked(leaf: Tree) -> Array:
            leaf = steps.without_unseen(leaf)
            if not checks.is_traced(leaf):
                rule = "must be finite; mark a missing one with observed="
                checks.require("observations", leaf, np.isfinite(leaf), rule)
            return jnp.asarray(checks.own(leaf))

        return jax.tree.map(checked, observations)

    @property
    def traits(self) -> Traits:
        """What callers need to know about the model before they run it."""
        return Traits()
