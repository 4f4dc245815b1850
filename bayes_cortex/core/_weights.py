"""Non-negative weights over states, in two arithmetics with one interface.

`LogWeights` is always exact. `LinearWeights` is several times faster, and exact as long as nothing
underflows and no total is zero; a model switches to it only once it has proved both for the run.
An updating rule is written once, against either.
"""

from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _edges as edges
from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._types import Flag, Scalar, Tree, Vector


def matmul(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """A matrix product at full precision, which GPUs and TPUs would otherwise lower."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


class LogWeights(eqx.Module):
    """Its logarithms are those of `_edges`."""

    log_probs: Float[Array, "*steps states"]

    @property
    def probs(self) -> Float[Array, "*steps states"]:
        return edges.exp(self.log_probs)

    @classmethod
    def of(cls, probs: Vector) -> Self:
        return cls(edges.log(probs))

    @classmethod
    def scaled(cls, logs: Vector) -> tuple[Self, Scalar]:
        """Return the weights with their largest at 1, and the log of the factor taken out."""
        peak = jax.lax.stop_gradient(logspace.finite_or_zero(logs.max()))
        return cls(edges.settled(logs - peak)), peak

    def times(self, other: Self) -> Self:
        return type(self)(edges.times(self.log_probs, other.log_probs))

    def normalize(self, fallback: Self) -> tuple[Self, Scalar]:
        """Return the distribution, or `fallback` if all weights are zero, and the log total."""
        logs, total = edges.normalize(self.log_probs, -1)
        return type(self)(jnp.where(jnp.isneginf(total), fallback.log_probs, logs)), total

    def mix(self, other: Self, weight: Scalar) -> Self:
        weight = weight.astype(self.log_probs.dtype)
        return type(self)(edges.mix(self.log_probs, other.log_probs, weight))

    def gate(self, other: Self, logit: Scalar) -> Self:
        """Mix with weight sigmoid(logit), where the logit may be infinite."""
        closed, opened = jax.nn.log_sigmoid(-logit), jax.nn.log_sigmoid(logit)
        kept = edges.times(self.log_probs, edges.settled(closed))
        return type(self)(edges.add(kept, edges.times(other.log_probs, edges.settled(opened))))

    def through(self, matrix: Float[Array, "states states"]) -> Self:
        return type(self)(edges.matmul(self.log_probs, matrix))

    def expect(self, values: Vector) -> Scalar:
        return matmul(self.probs, values)

    def take(self, sources: Int[Array, " states"]) -> Self:
        return type(self)(self.log_probs[sources])


class LinearWeights(eqx.Module):
    probs: Float[Array, "*steps states"]

    @property
    def log_probs(self) -> Float[Array, "*steps states"]:
        return edges.log(self.probs)

    @classmethod
    def of(cls, probs: Vector) -> Self:
        return cls(probs)

    @classmethod
    def scaled(cls, logs: Vector) -> tuple[Self, Scalar]:
        peak = jax.lax.stop_gradient(logs.max())
        return cls(jnp.exp(logs - peak)), peak

    def times(self, other: Self) -> Self:
        return type(self)(self.probs * other.probs)

    def normalize(self, fallback: Self) -> tuple[Self, Scalar]:
        # On a CPU, XLA's matrix-vector product is about twice as fast as its sum of short rows.
        total = self.expect(jnp.ones(len(self.probs), self.probs.dtype))
        return type(self)(self.probs * (1 / total)), jnp.log(total)

    def mix(self, other: Self, weight: Scalar) -> Self:
        weight = weight.astype(self.probs.dtype)
        return type(self)((1 - weight) * self.probs + weight * other.probs)

    def gate(self, other: Self, logit: Scalar) -> Self:
        closed, opened = jax.nn.sigmoid(-logit), jax.nn.sigmoid(logit)
        return type(self)(closed * self.probs + opened * other.probs)

    def through(self, matrix: Float[Array, "states states"]) -> Self:
        return type(self)(matmul(self.probs, matrix))

    def expect(self, values: Vector) -> Scalar:
        return matmul(self.probs, values)

    def take(self, sources: Int[Array, " states"]) -> Self:
        return type(self)(self.probs[sources])


def in_logs(tree: Tree) -> Tree:
    def is_linear(node: Tree) -> bool:
        return isinstance(node, LinearWeights)

    def converted(node: Tree) -> Tree:
        return LogWeights(jax.tree.map(edges.log, node.probs)) if is_linear(node) else node

    return jax.tree.map(converted, tree, is_leaf=is_linear)


def cannot_underflow(floor: Scalar, least_likelihood: Scalar) -> Flag:
    """Whether beliefs above `floor` keep every digit when multiplied by such likelihoods.

    The evidence is at least `least_likelihood`, and derivatives divide by its square.
    """
    info = jnp.finfo(floor.dtype)
    return (floor * least_likelihood > info.tiny / info.eps) & (least_likelihood**2 > info.tiny)


Weights = TypeVar("Weights", LogWeights, LinearWeights)
