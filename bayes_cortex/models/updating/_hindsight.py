"""Smoothing and the most probable path, for the exact filter."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _edges as edges
from bayes_cortex.core._beliefs import Categorical, from_edges
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Index, Vector
from bayes_cortex.core._weights import LogWeights
from bayes_cortex.engine._scan import advance
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._filter import WorldFilter


class _Links(NamedTuple):
    """The evidence that the filter used at each step, and whether a transition came before it."""

    log_likelihood: Float[Array, "*steps states"]
    action: Int[Array, "*steps"] | None
    moved: Bool[Array, "*steps"]


def _filter(model: WorldFilter, evidence: Evidence, steps: Steps) -> tuple[Array, _Links]:
    start, inputs = model.init(jax.random.key(0)), (evidence, steps.mask, steps.observed)
    _, outputs = jax.lax.scan(lambda state, now: advance(model, state, *now), start, inputs)
    real = jnp.ones(steps.shape, bool) if steps.mask is None else steps.mask
    evidence = jax.vmap(model.world._evidence)(evidence)[0]
    likelihood, _ = jax.vmap(lambda one: model.world._likelihood(LogWeights, one))(evidence)
    used = jnp.isfinite(outputs.surprise)[:, None]
    logs = steps.without_unseen(jnp.where(used, likelihood.log_probs, 0))
    assert isinstance(outputs.belief, Categorical)
    moved = real & (jnp.cumsum(real) > 1)
    return outputs.belief._held.log_probs, _Links(logs, evidence.action, moved)


@eqx.filter_jit
def smooth(model: WorldFilter, evidence: Evidence, steps: Steps) -> Categorical:
    world, hazard = model.environment()

    def step_back(future: Vector, link: _Links) -> tuple[Vector, Vector]:
        ahead, _ = edges.normalize(edges.times(future, link.log_likelihood), -1)
        kept = ahead
        if world._sources is not None:
            kept = jnp.empty_like(ahead).at[world._sources[link.action]].set(ahead)
        elif world.transition is not None:
            kept = edges.matmul(ahead, world._matrix(link.action).T)
        renewed = jnp.broadcast_to(edges.matmul(ahead, world.prior[:, None]), kept.shape)
        earlier = edges.mix(kept, renewed, jnp.asarray(hazard, kept.dtype))
        return jnp.where(link.moved, earlier, ahead), future

    filtered, links = _filter(model, evidence, steps)
    _, futures = jax.lax.scan(step_back, jnp.zeros_like(world.prior), links, reverse=True)
    return from_edges(edges.normalize(edges.times(filtered, futures), -1)[0], world.values)


@eqx.filter_jit
def most_probable_path(
    model: WorldFilter, evidence: Evidence, steps: Steps
) -> Int[Array, " steps"]:
    world, hazard = model.world, jnp.asarray(model.environment()[1], model.world.prior.dtype)
    own = jnp.arange(world.states, dtype=jnp.int32)
    renewal = jnp.log(hazard) + jnp.log(world.prior)

    def best_source(scores: Vector, action: Index | None) -> tuple[Vector, Array]:
        if world.transition is not None:
            kept = jnp.log1p(-hazard) + jnp.log(world._matrix(action))
            paths = scores[:, None] + jnp.logaddexp(kept, renewal[None])
            return paths.max(axis=0), paths.argmax(axis=0).astype(jnp.int32)
        # Only two sources can win: the state's own, and the best of all through a renewal.
        source = own if world._sources is None else world._sources[action]
        stay = scores[source] + jnp.logaddexp(jnp.log1p(-hazard), renewal)
        jump = scores.max() + renewal
        leader = scores.argmax().astype(jnp.int32)
        return jnp.maximum(stay, jump), jnp.where(stay >= jump, source, leader)

    def step(scores: Vector, link: _Links) -> tuple[Vector, Array]:
        moved, source = best_source(scores, link.action)
        scores = jnp.where(link.moved, moved, scores) + link.log_likelihood
        return scores - scores.max(), jnp.where(link.moved, source, own)

    scores, sources = jax.lax.scan(step, jnp.log(world.prior), _filter(model, evidence, steps)[1])
    last = scores.argmax().astype(jnp.int32)
    return jax.lax.scan(lambda now, source: (source[now], now), last, sources, reverse=True)[1]
