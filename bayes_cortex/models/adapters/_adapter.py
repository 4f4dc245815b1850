"""A model inside another."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from bayes_cortex.core._abilities import Checks, EstimatesNumber, FastForm, environment_of
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Output, Traits, Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Key, Scalar, Tree, Vector
from bayes_cortex.core._weights import matmul


class Adapter(Checks, EstimatesNumber, FastForm):
    """The inner model's parameters keep their own names, and are attributes of the adapter too."""

    _wrapped: Updater

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._wrapped, name)

    def init(self, key: Key) -> Tree:
        return self._wrapped.init(key)

    @property
    def traits(self) -> Traits:
        return self._wrapped.traits._replace(reads_evidence=False)

    def check_length(self, state: Tree, steps: Steps) -> None:
        if isinstance(self._wrapped, Checks):
            self._wrapped.check_length(None, steps)

    def resumed(self, state: Tree) -> Tree:
        return self._wrapped.resumed(state) if isinstance(self._wrapped, Checks) else state

    def share_of_doubt(self, state: Tree) -> Scalar | float:
        return share_of_doubt(self._wrapped, state)

    def shortcut(self, state: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
        return None

    def restore(self, state: Tree) -> Tree:
        return self._wrapped.restore(state) if isinstance(self._wrapped, FastForm) else state


def shortcut_of(model: Updater, state: Tree, observations: Tree) -> tuple[Tree, Flag] | None:
    return model.shortcut(state, observations) if isinstance(model, FastForm) else None


class PortableOutput(Output):
    """Its own fields have no unit, so an adapter keeps them."""


def passed_on(inner: Output, belief: Categorical | Gaussian, surprise: Array) -> Output:
    """An adapter's output."""
    if not isinstance(inner, PortableOutput):
        return Output(belief, surprise)
    output: Output = eqx.tree_at(lambda x: (x.belief, x.surprise), inner, (belief, surprise))
    return output


def state_values(model: Updater) -> Vector | None:
    """The number that each state of a model's belief stands for, if it is known."""
    if isinstance(model, EstimatesNumber) and (values := model.state_values()) is not None:
        return jnp.asarray(values)
    world = environment_of(model)[0]
    return None if world is None else world.values


def moments(model: Updater, belief: Categorical | Gaussian) -> tuple[Array, Array]:
    """The mean and the variance of a belief about one number, or about each of several."""
    if isinstance(belief, Gaussian):
        return belief.mean, jnp.diagonal(belief.cov, axis1=-2, axis2=-1)
    values, probs = state_values(model), belief.probs
    if values is None or len(values) != probs.shape[-1]:
        values = jnp.arange(probs.shape[-1])
    values = values.astype(probs.dtype)
    is_known = belief.mean is not None and isinstance(model, Adapter)
    mean = (belief.mean if is_known else matmul(probs, values))[..., None]  # type: ignore[index]
    return mean, (probs * (jnp.broadcast_to(values, probs.shape) - mean) ** 2).sum(
        axis=-1, keepdims=True
    )


def share_of_doubt(model: Updater, state: Tree) -> Scalar | float:
    return model.share_of_doubt(state) if isinstance(model, EstimatesNumber) else 1.0


def name_of(model: Updater) -> str:
    """The class of the model inside any adapters."""
    return name_of(model._wrapped) if isinstance(model, Adapter) else type(model).__name__
