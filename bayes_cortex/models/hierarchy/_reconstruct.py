"""From beliefs back to an input (George 2008, Appendix B)."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.hierarchy import _passes as passes
from bayes_cortex.models.hierarchy._batches import over_inputs, positive_levels
from bayes_cortex.models.hierarchy._level import Mode
from bayes_cortex.models.hierarchy._network import Network
from bayes_cortex.models.hierarchy._rows import Rows
from bayes_cortex.models.hierarchy._units import require_units
from bayes_cortex.models.parts._logic import choose


class Found(NamedTuple):
    """Each object's top group, and its reconstruction [..., objects, *input]."""

    groups: Int[Array, "*batch objects"]
    parts: Float[Array, "..."]


def render(network: Network, coincidences: Numbers) -> Float[Array, "..."]:
    """Return the input that the bottom nodes' coincidences, [..., nodes], stand for.

    A position that no node reads is NaN. One that several read comes from the last of them.
    """
    chosen = checks.indices("coincidences", coincidences, network.levels[0]._size, "coincidences")
    batch, nodes = chosen.shape[:-1], network.shape[0]
    checks.require_shape("coincidences", chosen, (*batch, nodes), "one per bottom node")
    return _render(network, chosen)


@eqx.filter_jit
def _render(network: Network, chosen: Int[Array, "*batch nodes"]) -> Array:
    stored, batch = network._stored.astype(network.prior.dtype), chosen.shape[:-1]
    own = jnp.broadcast_to(
        jnp.arange(chosen.shape[-1], dtype=jnp.int32) % len(stored), chosen.shape
    )
    parts = stored[own, chosen].reshape(*batch, -1)
    positions = network._inputs.ravel()
    reader = jnp.full(int(np.prod(network.input_shape)), -1, jnp.int32)
    reader = reader.at[positions].max(
        jnp.arange(len(positions), dtype=jnp.int32), mode="drop", wrap_negative_indices=False
    )
    flat = jnp.take(parts, reader, axis=-1)
    return jnp.where(jnp.broadcast_to(reader < 0, flat.shape), jnp.nan, flat).reshape(
        *batch, *network.input_shape
    )


def _best(
    network: Network, weights: list[Rows], bottom: Rows, mode: Mode, positive: Any, feedback: bool
) -> Any:
    """The most believed bottom coincidences and top group, and the log evidence."""
    # Plain zeros would have the compiler work out the whole pass, which it does slowly.
    heard = bottom if feedback else jnp.where(network.levels[0]._always, 0, bottom[..., :1])
    up = passes.upward(network, weights, heard, mode, positive)
    coincidences, groups = passes.posteriors(network, weights, up, positive)
    beliefs, evidence = coincidences[0], passes.conclude(network, up)[1]
    if not feedback:
        beliefs = jnp.log(beliefs) + bottom
        evidence = beliefs.max(axis=1).sum(axis=0)
    top = jnp.broadcast_to(groups[-1][0].argmax(axis=0), evidence.shape)
    return beliefs.argmax(axis=1), top, evidence


def _believed(network: Network, inputs: Numbers, feedback: bool) -> tuple[Array, Array]:
    settings = positive_levels(network), bool(feedback)
    best, top, evidence = over_inputs(_best, network, inputs, None, "sum", *settings)
    impossible = jnp.isneginf(evidence).reshape(evidence.shape + (1,) * len(network.input_shape))
    return top, jnp.where(impossible, jnp.nan, _render(network, best))


def reconstruct(network: Network, inputs: Numbers, *, feedback: bool = True) -> Float[Array, "..."]:
    """Clean up and complete an input with each bottom node's most believed coincidence.

    An input that the network holds impossible comes back as NaN, which stands for unknown. Without
    `feedback`, a node has just its own input and its prior, as at tick 0 of `propagate_in_time`.
    """
    require_units(network, inputs)
    return _believed(network, inputs, feedback)[1]


def explain_away(network: Network, inputs: Numbers, count: int = 2, *, rounds: int = 2) -> Found:
    """Find several overlapping objects, on a background of 0. This is not in the thesis.

    Each is reconstructed in turn, while whatever the others have drawn counts as missing. A later
    round reconsiders each object in the light of all the others. That search is greedy, so it is
    begun again with half of the input hidden, along each axis, and the closest result is kept.
    """
    if not isinstance(network, Network) or network.patterns is None:
        raise checks.InputError(f"give a Network of real patterns, not {network!r:.60}")
    require_units(network, inputs)
    data, faint = network._checked(inputs), abs(network.patterns).max() / 2
    turns = checks.count("count", count) * checks.count("rounds", rounds)
    axes = tuple(range(data.ndim - len(network.input_shape), data.ndim))

    def search(hidden: Array) -> tuple[Found, Array]:
        found: dict[int, tuple[Array, Array]] = {}
        for turn in range(turns):
            found.pop(turn % count, None)
            if found:
                hidden = (abs(jnp.stack([part for _, part in found.values()])) > faint).any(axis=0)
            found[turn % count] = _believed(network, jnp.where(hidden, jnp.nan, data), True)
        groups, parts = zip(*found.values(), strict=True)
        known = jnp.nan_to_num(jnp.stack(parts))
        drawn = jnp.take_along_axis(known, abs(known).argmax(axis=0)[None], axis=0)[0]
        result = Found(jnp.stack(groups, axis=-1), jnp.stack(parts, axis=groups[0].ndim))
        return result, jnp.nansum((drawn - data) ** 2, axis=axes)

    lit = abs(data) > faint
    best, least = search(jnp.zeros_like(lit))
    for axis in axes if count > 1 else ():
        before = lit.sum(axis=tuple(set(axes) - {axis}), keepdims=True).cumsum(axis=axis)
        other, misfit = search(lit & (2 * before <= lit.sum(axis=axes, keepdims=True)))
        closer, least = misfit < least, jnp.minimum(misfit, least)
        best = jax.tree.map(partial(choose, closer), other, best)
    return best
