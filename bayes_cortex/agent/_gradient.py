"""The loop's likelihood, in tiles that fit the cache, with a fast derivative.

This is the hot path of every fit.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.agent._agent import Agent, Part, Script
from bayes_cortex.agent._loop import play
from bayes_cortex.agent._modes import Mode, Score
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._run import outline

Logs = Float[Array, "blocks steps"]

# Up to this many parameters a block, of the learner and of the response, forward mode is faster.
_FORWARD_LIMITS = 6, 12
# On a CPU, blocks run in tiles whose states hold about this many numbers, to stay in the cache.
_TILE_NUMBERS = 8_000
# A state of up to this many numbers costs little but dispatches, so one pass takes all tangents.
_FEW_NUMBERS = 8


def log_likelihood(agent: Agent, script: Script) -> Logs:
    terms: Logs = _differentiable((agent, script))
    return terms


def _state_size(learner: Updater) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(outline(learner, jax.random.key(0))))


def play_in_tiles(agent: Agent, script: Script, mode: Mode) -> Tree:
    blocks = len(jax.tree.leaves(script)[0])
    tiles = min(blocks, math.ceil(blocks * _state_size(agent.learner.module) / _TILE_NUMBERS))
    if tiles <= 1 or jax.default_backend() != "cpu":
        return play(agent, script, mode)
    size = math.ceil(blocks / tiles)
    tiles = math.ceil(blocks / size)
    places = jnp.minimum(jnp.arange(tiles * size), blocks - 1).reshape(tiles, size)

    # Under reverse mode, the checkpoint keeps one tile's history in memory at a time.
    @jax.checkpoint
    def tile(rows: Tree) -> Tree:
        return play(agent.with_rows(rows[0]), rows[1], mode)

    result = jax.lax.map(tile, jax.tree.map(lambda x: x[places], (agent.rows, script)))
    return jax.tree.map(lambda x: x.reshape(tiles * size, *x.shape[2:])[:blocks], result)


def _score(inputs: tuple[Agent, Script]) -> Logs:
    terms: Logs = play_in_tiles(*inputs, Score())
    return terms


class _Directions:
    """The parameters of a part that move, and one direction for each number of one block's.

    Blocks are independent, so a tangent of ones on a parameter that has a row for each block gives
    every block's own derivative at once.
    """

    def __init__(self, part: Part, tangent: Part) -> None:
        is_moving = jax.tree.map(lambda _, x: x is not None, part, tangent)
        moving, self._still = eqx.partition(part, is_moving)
        self.leaves, self._structure = jax.tree.flatten(moving)
        self._tangents, shared = jax.tree.leaves(tangent), len(jax.tree.leaves(moving.module))
        self._shapes = [x.shape[(index >= shared) :] for index, x in enumerate(self.leaves)]
        self._ends = [0, *itertools.accumulate(map(math.prod, self._shapes))]
        self.count = self._ends[-1]

    def part(self, leaves: list[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(self._structure, leaves), self._still)

    def tangents(self, direction: Float[Array, " count"]) -> list[Array]:
        pieces = (direction[a:b] for a, b in itertools.pairwise(self._ends))
        return [
            jnp.broadcast_to(piece.reshape(shape), leaf.shape).astype(leaf.dtype)
            for piece, shape, leaf in zip(pieces, self._shapes, self.leaves, strict=True)
        ]

    def changes(self, jacobian: Float[Array, "count blocks steps"]) -> list[Logs]:
        """What each direction adds to the result. It is linear, so JAX can transpose it."""
        blocks, weights = jacobian.shape[1], []
        for tangent, shape in zip(self._tangents, self._shapes, strict=True):
            weights += list(jnp.broadcast_to(tangent, (blocks, *shape)).reshape(blocks, -1).T)
        return [x * y[:, None].astype(x.dtype) for x, y in zip(jacobian, weights, strict=True)]


def _jvp(primals: Tree, tangents: Tree) -> Any:
    """One forward pass for each of the learner's parameters. The response's ride along."""
    ((agent, script),), ((change, of_script),) = primals, tangents
    learner = _Directions(agent.learner, change.learner)
    response = _Directions(agent.response, change.response)
    counts = zip((learner.count, response.count), _FORWARD_LIMITS, strict=True)
    if jax.tree.leaves(of_script) or any(count > limit for count, limit in counts):
        return eqx.filter_jvp(_score, primals, tangents)

    def with_response(leaves: list[Array]) -> Any:
        def score(others: list[Array]) -> Logs:
            parts = {"learner": learner.part(leaves), "response": response.part(others)}
            return _score((dataclasses.replace(agent, **parts), script))

        def along(direction: Array) -> Any:
            return jax.jvp(score, (response.leaves,), (response.tangents(direction),))

        if not response.count:
            return (terms := score(response.leaves)), jnp.zeros((0, *terms.shape), terms.dtype)
        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(response.count))

    def along(direction: Array, leaves: list[Array]) -> Any:
        return jax.jvp(with_response, (leaves,), (learner.tangents(direction),), has_aux=True)

    axes = jnp.eye(learner.count)
    if not learner.count:
        terms, of_response = with_response(learner.leaves)
        of_learner = of_response[:0]
    elif learner.count == 1:
        terms, of_learner, of_response = along(axes[0], learner.leaves)
        of_learner = of_learner[None]
    elif _state_size(agent.learner.module) <= _FEW_NUMBERS:
        terms, of_learner, of_response = jax.vmap(along, (0, None), (None, 0, None))(
            axes, learner.leaves
        )
    else:
        # With a copy for each pass, JAX cannot hoist the shared work and store every step of it.
        copies = [jnp.broadcast_to(x, (learner.count, *x.shape)) for x in learner.leaves]
        terms, of_learner, of_response = jax.lax.map(lambda x: along(*x), (axes, copies))
        terms, of_response = terms[0], of_response[0]
    changes = learner.changes(of_learner) + response.changes(of_response)
    return terms, functools.reduce(jnp.add, changes)


_differentiable: Any = eqx.filter_custom_jvp(_score)
_differentiable.def_jvp(_jvp)
