"""Probabilities from a column's cells. A point is *held* if all of its location code is active."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._beliefs import LeadingCategorical
from bayes_cortex.core._types import Index, Scalar
from bayes_cortex.models.column._cycle import Cycle
from bayes_cortex.models.column._objects import Objects
from bayes_cortex.models.parts._logic import Truth


def by_object(objects: Objects, points: Float[Array, "... points"]) -> Float[Array, "... objects"]:
    """Sum over the points of each object."""
    if objects._uniform:
        return points.reshape(*points.shape[:-1], len(objects), -1).sum(axis=-1)
    sums = jax.ops.segment_sum(jnp.moveaxis(points, -1, 0), objects.point_objects, len(objects))
    return jnp.moveaxis(sums, 0, -1)


def belief(
    cycle: Cycle, objects: Objects, held: Truth, voters: Bool[Array, " columns"]
) -> LeadingCategorical:
    """Equal weight on the first column's held points, among the objects that win the vote."""
    weights = held[0].astype(cycle.real)
    fallback = jnp.ones_like(weights)
    if len(held) > 1:
        present = jnp.minimum(by_object(objects, held.astype(cycle.real)), 1)
        winners = cycle.vote(present, voters, cycle.thresholds.votes)[objects.point_objects]
        weights, fallback = weights * winners, _or_else(winners, fallback)
    weights = _or_else(weights, fallback)
    return LeadingCategorical(weights / weights.sum())


def _or_else(weights: Float[Array, " points"], other: Float[Array, " points"]) -> Array:
    return weights + (1 - weights.max()) * other / other.sum()


def surprise(
    cycle: Cycle, objects: Objects, held: Truth, moved: Truth, features: Int[Array, " columns"]
) -> Scalar:
    """-log of the share of held points that moved onto the sensed feature, summed over columns.

    For one column, the points that moved off their objects forecast that it touches nothing.
    """
    held, moved = held.astype(cycle.real), moved.astype(cycle.real)
    total = jnp.maximum(held.sum(axis=-1), moved.sum(axis=-1))
    matching = objects.point_features[None] == features[:, None]
    blank = total == 0
    hits = jnp.where(matching, jnp.where(blank[:, None], 1, moved), 0).sum(axis=-1)
    hits = jnp.where(features >= 0, hits, total - moved.sum(axis=-1))
    logs = logspace.log(jnp.where(blank, objects.points, total)) - logspace.log(hits)
    return logs.sum() if len(features) == 1 else jnp.where(features >= 0, logs, 0).sum()


def only(flags: Bool[Array, "... objects"]) -> Index:
    """The index of the one true flag, or -1 if there are more or none."""
    index = jnp.expand_dims(jnp.arange(flags.shape[-1], dtype=jnp.int32), range(flags.ndim - 1))
    return jnp.where(flags.sum(axis=-1) == 1, jnp.where(flags, index, 0).max(axis=-1), -1)
