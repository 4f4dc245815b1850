"""Belief propagation in one node, from messages that the caller supplies."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core._beliefs import Categorical, from_edges
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.hierarchy._level import Level, Mode, normalized
from bayes_cortex.models.hierarchy._node import Node


class NodeMessages(eqx.Module):
    """One node's variables in George's Eq. A.1 to A.8. All but the belief are logarithms."""

    likelihood: Float[Array, " coincidences"]
    to_parent: Float[Array, " groups"]
    belief: Categorical
    to_children: tuple[Float[Array, " child_groups"], ...]


def propagate_node(
    node: Node, from_children: Sequence[Numbers], from_parent: Numbers = None, *, mode: Mode = "sum"
) -> NodeMessages:
    """Compute one node's belief and outgoing messages.

    Args:
        node: A node with `coincidences`. Its own `children`, if it has any, are not consulted.
        from_children: For each column of the coincidences, log lambda over that child's groups.
        from_parent: log pi over the node's groups, leaving out its own message; flat by default.
        mode: As in `propagate`.
    """
    checks.one_of("mode", mode, "sum", "max", "pool")
    if node.coincidences is None or len(from_children) != node.coincidences.shape[1]:
        raise checks.InputError("from_children needs one message for each column of coincidences")
    below = [checks.floats("from_children", message, 1) for message in from_children]
    sizes = np.array([len(message) for message in below])
    rule = f"the children's messages have {sizes.tolist()} groups"
    checks.require("coincidences", node.coincidences, node.coincidences < sizes, rule)
    groups = node._memory.groups
    above = checks.floats("from_parent", np.zeros(groups) if from_parent is None else from_parent)
    checks.require_shape("from_parent", above, (groups,), "one per group")
    return _propagate(Level([node._memory], [np.cumsum(sizes) - sizes]), below, above, mode)


@eqx.filter_jit
def _propagate(level: Level, messages: list[Array], above: Array, mode: Mode) -> NodeMessages:
    below = edges.settled(jnp.concatenate([*messages, jnp.zeros(1)]))[:, None]
    weights, above = level._log_weights(mode), edges.settled(above)
    likelihood = level._likelihood(below)
    expectation = level._expectation(weights, above[None, :, None], mode)
    ends = np.cumsum([len(message) for message in messages])
    down = jnp.split(level._to_children(expectation, below, mode)[:, 0], ends)[:-1]
    return NodeMessages(
        edges.settled(likelihood[0, :, 0]),
        edges.settled(
            level._pool(edges.times(weights, level._to_states(likelihood)), mode)[0, :, 0]
        ),
        from_edges(normalized(edges.times(expectation, likelihood))[0, :, 0]),
        tuple(edges.settled(edges.normalize(message, 0)[0]) for message in down),
    )
